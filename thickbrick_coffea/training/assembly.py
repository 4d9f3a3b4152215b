"""The one place where a training becomes its result."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from .._util.errors import listing
from .._util.estimate import Estimate
from .._util.public import wrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..fit.channels import Channels
from ..fit.expected import ExpectedFit, about_the_limit, expected_fit
from ..fit.model import FitModel
from ..histograms.dense import YIELDS
from ..objectives.distances import rewards_signal
from ..objectives.figures import DISCOVERY, EXCLUSION, FitFigures, Measure
from ..objectives.sceptical import FLOOR, FLOORED, SCEPTICAL_FITS
from ..paper.lloyd_options import Lloyd
from ..problem.problem import Problem
from . import diagnostics
from .cross_validation import HeldOut
from .evaluation import CellYields, Evaluation, all_cells
from .measurement import about_measurement, measured_figures, precision
from .options import AUTO, EFFICIENCY, FLAT, QUANTILES
from .result import HypothesisResult, RegionResult, ScepticalFit, TrainingResult
from .selection import Training
from .strength import cells_by_region, limit_from
from .tables import naming_x, percent

#: A gain that is smaller than this is not worth a warning about what it rests on.
_NOTABLE_GAIN = 0.02


def build_result(
    training: Training,
    model: FitModel | None,
    *,
    alone: dict[str, Training],
    uncut: dict[str, Categorizer],
    strength: float,
    notes: list[str],
    warnings: list[str],
) -> TrainingResult:
    """Returns the result of a training, with the notes and warnings that are known so far.

    With several hypotheses, `alone` holds a training for each by itself, and the figures are
    stated for `strength` times each one's signal. `uncut` holds the signal regions that were not
    trained.
    """
    analysis = training.problem.analysis
    cuts = training.cuts(training.chosen)
    flat = training.baseline.cuts(FLAT)
    hypotheses = {
        name: _of_hypothesis(training, single, strength) for name, single in alone.items()
    }
    problem = training.problem
    if hypotheses:
        worst = max(hypotheses, key=lambda name: (hypotheses[name].loss or Estimate(0, 0)).value)
        problem = alone[worst].problem.at(strength)

    cells = cells_by_region(problem, cuts)
    figures = _held_out_figures(training, problem) if analysis.folds else {}
    if hypotheses and figures:
        figures["limit"] = hypotheses[worst].limit
    leaks = [
        text
        for options, region in zip(training.by_region, analysis.regions, strict=True)
        for text in diagnostics.about_leaks(options, region.sums)
    ]
    notes = notes + [text for options in training.by_region for text in options.idle(analysis)]
    warnings = warnings + (leaks if figures else [])
    for place, region in enumerate(analysis.regions):
        prefix = f"Region {region.name!r}: " if len(cuts) > 1 else ""
        region_notes, region_warnings = diagnostics.about_region(training, place, cells[place])
        notes += [prefix + text for text in region_notes]
        warnings += [prefix + text for text in region_warnings]
    if cost := figures.get("cost"):
        notes.append(
            f"Beside the default training, these cuts cost {percent(cost)} in sensitivity."
        )

    if model is not None:
        channels = problem.channels(cuts)
        fit = _expected_fit(problem, channels, "learned")
        is_constrained = any(
            sample.systematics or sample.rates
            for channel in channels.channels
            for sample in channel.samples.values()
        )
        sceptical = _sceptical_fits(training, problem) if is_constrained else {}
        figures["expected_fit"] = fit
        figures["flat_expected_fit"] = _expected_fit(problem, problem.channels(flat), "best flat")
        figures["sceptical_fits"] = sceptical
        fit_notes, fit_warnings = diagnostics.about_fit(
            analysis, channels, fit, training.chosen == FLAT
        )
        notes += fit_notes
        if analysis.measured:
            figures |= measured_figures(training, fit)
            measured_notes, measured_warnings = about_measurement(training)
            notes += measured_notes
            warnings += measured_warnings
        (warnings if training.options.exclusion or analysis.measured else notes).extend(
            [] if hypotheses else fit.warnings
        )
        warnings += fit_warnings + _about_constraints(
            fit, figures.get("gain"), sceptical, analysis.model.free
        )
    elif training.options.exclusion:
        warnings += about_the_limit(*all_cells(cells)[YIELDS])
    for name, hypothesis in hypotheses.items():
        warnings += [f"{name}: {text}" for text in hypothesis.expected_fit.warnings]

    categorizers = Categorizers(_categorizers(training, training.chosen) | uncut)
    # Flat cuts on the purity of several outputs are not the flat cuts that people know.
    on_largest = any(options.usual_score for options in training.baseline.by_region)
    run = training.trained(training.chosen)[0].run
    return TrainingResult(
        categorizers=categorizers,
        flat_categorizers=Categorizers(_categorizers(training.baseline, FLAT) | uncut),
        regions=_region_results(training, problem, cells),
        method="purity" if training.chosen == FLAT and on_largest else training.chosen,
        reason=naming_x(training.reason, categorizers.values()),
        signal_strength=problem.signal.strength,
        hypothesis=problem.hypothesis,
        model=model,
        hypotheses=hypotheses,
        independent=not leaks,
        candidates={name: score.estimate() for name, score in training.scores.items()},
        history=run.steps if run else [],
        stopped=run.stopped if run else "",
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys(warnings)),
        **figures,
    )


def _expected_fit(problem: Problem, channels: Channels, kind: str) -> ExpectedFit:
    fit = expected_fit(channels, **problem.analysis.fit_options)
    return replace(fit, subject=f"the {kind} cuts in sample, for {problem.in_words}")


def _region_results(
    training: Training, problem: Problem, cells: list[CellYields]
) -> dict[str, RegionResult]:
    analysis = problem.analysis
    flat_cells = cells_by_region(problem, training.baseline.cuts(FLAT))
    results = {}
    for place, region in enumerate(analysis.regions):
        share = None
        if analysis.folds and len(analysis.regions) > 1:
            measure = training.gain_measure if analysis.measured else DISCOVERY
            whole, without = (
                training.held_out(training.chosen, replace(measure, without=left_out), problem)
                for left_out in (None, place)
            )
            share = (whole - without).share_of(whole)
        movements = (
            diagnostics.movement(problem, region, [cuts[place] for cuts in by_fold])
            for by_fold in (training.by_fold(training.chosen), training.baseline.by_fold(FLAT))
        )
        results[region.name] = RegionResult(
            wrap(Evaluation, cells[place]), wrap(Evaluation, flat_cells[place]), share, *movements
        )
    return results


def _categorizers(training: Training, candidate: str) -> dict[str, Categorizer]:
    """Returns a candidate's cuts on all folds, with those that were trained without each."""
    categorizers = {}
    for place, region in enumerate(training.problem.analysis.regions):
        cuts = training.cuts(candidate)[place]
        by_fold = [fold[place] for fold in training.by_fold(candidate)]
        changes: dict[str, Any] = {
            "fold_thresholds": tuple(fold.thresholds for fold in by_fold),
            "fold_rules": region.sums.fold_rules,
            "sentinels": region.sums.layout.sentinels,
        }
        if cuts.combination and region.events:
            sets = tuple(each.combination.sets[0] for each in (cuts, *by_fold) if each.combination)
            changes["combination"] = cuts.combination.model_copy(update={"sets": sets})
            changes["rich_in"] = () if cuts.combination.scales else region.events.rich_in(cuts)
        categorizers[region.name] = wrap(Categorizer, Thresholds(cuts.model_copy(update=changes)))
    return categorizers


def _compared(
    training: Training, measure: Measure, problem: Problem | None = None
) -> tuple[HeldOut, HeldOut]:
    """Returns a held-out figure of the chosen cuts, and of the best flat ones."""
    chosen = training.held_out(training.chosen, measure, problem)
    return chosen, training.baseline.held_out(FLAT, measure, problem)


def _held_out_figures(training: Training, problem: Problem) -> dict[str, Any]:
    analysis = problem.analysis
    options = training.options
    figure, flat_figure = _compared(training, training.gain_measure)
    figures: dict[str, Any] = {"gain": figure.gain_over(flat_figure)}
    quantiles = training.quantiles
    figures["gain_over_quantiles"] = figure.gain_over(
        quantiles.held_out(QUANTILES, training.gain_measure)
    )
    if not analysis.measured:
        figures["quantile_significance"] = quantiles.held_out(QUANTILES, DISCOVERY, problem).root()
        squared, flat_squared = _compared(training, DISCOVERY, problem)
        figures |= {"significance": squared.root(), "flat_significance": flat_squared.root()}
    names = analysis.of_interest
    figures["errors"] = {name: precision(training, training.chosen, name).error() for name in names}
    figures["flat_errors"] = {n: precision(training.baseline, FLAT, n).error() for n in names}
    figures["quantile_errors"] = {n: precision(quantiles, QUANTILES, n).error() for n in names}
    if analysis.has_model and not (analysis.has_function or analysis.measured):
        plain = training.held_out(training.chosen, Measure(profiled=False), problem)
        figures["significance_without_systematics"] = plain.root()
    if analysis.has_model and options.exclusion and problem == training.problem:
        exclusion = training.held_out(training.chosen, EXCLUSION)
        figures["limit"] = limit_from(exclusion, problem.signal.strength)
    if (options.smooth and not analysis.has_function) or options.method == EFFICIENCY:
        with_mc = analysis.counts_mc if analysis.measured else rewards_signal(options.distance)
        default = training.with_options(
            method=AUTO, lloyd=Lloyd(), smooth=analysis.has_function, mc_statistics=with_mc
        )
        change = figure.gain_over(default.held_out(default.chosen, training.gain_measure))
        figures["cost"] = change and Estimate(-change.value, change.uncertainty)
    return figures


def _sceptical_fits(training: Training, problem: Problem) -> dict[str, ScepticalFit]:
    analysis = problem.analysis
    both = training.cuts(training.chosen), training.baseline.cuts(FLAT)
    in_sample = [
        FitFigures(problem.channels(cuts).channels, cuts, **analysis.fit_options)
        for cuts in (() if analysis.folds else both)
    ]

    def compared(measure: Measure) -> Sequence[HeldOut]:
        unfolded = [HeldOut(figure_of(measure).value, {}) for figure_of in in_sample]
        return unfolded or _compared(training, measure, problem)

    fits = {}
    for name in SCEPTICAL_FITS:
        figure, flat_figure = compared(Measure(strengths=analysis.of_interest, sceptical=name))
        fits[name] = ScepticalFit(gain=figure.gain_over(flat_figure) if analysis.folds else None)
        if analysis.of_interest:
            fits[name] = fits[name]._replace(error=figure.error(), flat_error=flat_figure.error())
        if not analysis.measured:
            z, flat_z = (squared.root() for squared in compared(Measure(sceptical=name)))
            fits[name] = fits[name]._replace(significance=z, flat_significance=flat_z)
    return fits


def _of_hypothesis(training: Training, alone: Training, strength: float) -> HypothesisResult:
    """Returns how a hypothesis fares with the shared cuts. `alone` is at its limit or discovery."""
    training.progress(f"Judging the cuts for {listing(sorted(alone.problem.processes or ()))}")
    at_goal = alone.problem
    as_given = at_goal.at(strength)
    fit = _expected_fit(as_given, as_given.channels(training.cuts(training.chosen)), "learned")
    if not at_goal.analysis.folds:
        return HypothesisResult(expected_fit=fit)
    figure, flat_figure = _compared(training, training.gain_measure, at_goal)
    best = alone.held_out(alone.chosen, training.gain_measure)
    alone.forget()
    at_limit = at_goal if training.options.exclusion else at_goal.at(fit.limit * strength)
    limit, flat_limit = (
        limit_from(exclusion, at_limit.signal.strength / strength)
        for exclusion in _compared(training, EXCLUSION, at_limit)
    )
    return HypothesisResult(
        expected_fit=fit,
        significance=training.held_out(training.chosen, DISCOVERY, as_given).root(),
        limit=limit,
        flat_limit=flat_limit,
        loss=best.gain_over(figure),
        gain=figure.gain_over(flat_figure),
    )


def _about_constraints(
    fit: ExpectedFit,
    gain: Estimate | None,
    sceptical: dict[str, ScepticalFit],
    free: Collection[str],
) -> list[str]:
    """Returns a warning if half of the gain goes when no parameter may be narrowed much."""
    floored = sceptical[FLOORED].gain if sceptical else None
    tight = [
        f"{name} (to {constraint:.0%} of its prior)"
        for name, constraint in fit.constraints.items()
        if constraint < FLOOR and name not in free
    ]
    if not (gain and floored and tight) or gain.value < max(_NOTABLE_GAIN, 2 * floored.value):
        return []
    return [
        f"The gain over flat cuts rests on the fit constraining {listing(tight)}. That holds only "
        "if one parameter really describes this uncertainty in all cells. If in doubt, split it "
        "into several, and train again."
    ]
