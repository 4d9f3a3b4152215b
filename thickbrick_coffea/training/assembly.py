"""The one place where a training becomes its result."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.errors import InputError, listing
from .._util.estimate import Estimate
from .._util.notes import Note, by_severity, warning
from .._util.public import wrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..fit.blinding import about_exposure
from ..fit.channels import Channels
from ..fit.expected import ExpectedFit, about_the_limit, expected_fit
from ..fit.model import FitModel
from ..histograms.dense import YIELDS
from . import diagnostics
from .candidates import Candidate
from .evaluation import CellYields, Evaluation, all_cells, by_category
from .held_out import HeldOut
from .measurement import about_measurement, error_on, measured_figures
from .objectives.distances import rewards_signal
from .objectives.figures import ALONG_X, BY_CATEGORY, DISCOVERY, EXCLUSION, FLOOR, FLOORED, Measure
from .options import AUTO, EFFICIENCY, FLAT
from .outcome import HypothesisResult, RegionResult, ScepticalFit
from .paper.lloyd_options import Lloyd
from .problem.problem import Problem
from .problem.region import Region
from .result import TrainingResult
from .selection import SCORE_ALONE, Training, fits_x
from .strength import cells_by_region, limit_from
from .tables import name_of_x, percent

#: A gain that is smaller than this is not worth a warning about what it rests on.
_NOTABLE_GAIN = 0.02
#: The fit with a parameter for each shape and category takes minutes beyond so many.
_MOST_SPLIT_PARAMETERS = 1500


def build_result(
    training: Training,
    model: FitModel | None,
    *,
    alone: dict[str, Candidate],
    uncut: dict[str, Categorizer],
    strength: float,
    notes: list[str],
) -> TrainingResult:
    """Returns the result of a training, with the notes and warnings that are known so far.

    With several hypotheses, `alone` holds cuts for each by itself, and the figures are stated for
    `strength` times each one's signal. `uncut` holds the signal regions that were not trained.
    """
    analysis = training.problem.analysis
    chosen, rival = training.chosen, training.best_rival
    noisy, rivals_noisy = (_noisy_shifts(training, candidate) for candidate in (chosen, rival))
    hypotheses = {n: _of_hypothesis(training, c, strength, noisy) for n, c in alone.items()}
    problem = training.problem
    if hypotheses:
        worst = max(hypotheses, key=lambda name: (hypotheses[name].loss or Estimate(0, 0)).value)
        problem = alone[worst].problem.at(strength)

    cells = cells_by_region(problem, chosen.cuts())
    figures = _held_out_figures(training, problem) if analysis.folds else {}
    if hypotheses and figures:
        figures["limit"] = hypotheses[worst].limit
    places = training.trainer.places
    leaks = [text for r, options in places for text in diagnostics.about_leaks(options, r.sums)]
    notes = notes + [text for region, options in places for text in options.idle(analysis, region)]
    notes += leaks if figures else []
    for place, region in enumerate(analysis.regions):
        about = diagnostics.about_region(training, place, cells[place])
        notes += [Note.of(note, region=region.name if len(cells) > 1 else "") for note in about]
    if cost := figures.get("cost"):
        notes.append(
            f"Beside the default training, these cuts cost {percent(cost)} in sensitivity."
        )

    if model is not None:
        channels = problem.channels(chosen.cuts(), noisy_shifts=noisy)
        flat_channels = problem.channels(rival.cuts(), noisy_shifts=rivals_noisy)
        fit = _expected_fit(problem, channels, "learned")
        sceptical = _sceptical_fits(training, problem)
        figures["expected_fit"] = fit
        figures["flat_expected_fit"] = _expected_fit(problem, flat_channels, "best flat")
        figures["sceptical_fits"] = sceptical
        notes += diagnostics.about_fit(analysis, channels, fit, chosen.is_flat)
        notes += _about_exposure(training)
        if analysis.measured:
            figures |= measured_figures(training, fit)
            notes += about_measurement(training)
        is_the_aim = bool(training.options.exclusion or analysis.measured)
        notes += [Note(text, is_warning=is_the_aim) for text in fit.warnings if not hypotheses]
        notes += _about_constraints(fit, figures.get("gain"), sceptical, analysis.model.free)
    elif training.options.exclusion:
        notes += map(warning, about_the_limit(*all_cells(cells)[YIELDS]))
    for name, hypothesis in hypotheses.items():
        notes += [warning(f"{name}: {text}") for text in hypothesis.expected_fit.warnings]

    method = chosen.family
    if chosen.is_flat and training.options.method in (AUTO, FLAT):
        # Flat cuts on the purity of several outputs are not the flat cuts that people know.
        method = "purity" if any(o.usual_score for o in rival.trainer.by_region) else FLAT
        method = "features" if rival.trainer.by_region[0].without_features else method
    if analysis.learner:
        figures["feature_shares"] = analysis.learner.learned(()).shares
    run = chosen.trained(())[0].run
    categorizers = Categorizers(_categorizers(chosen, noisy) | uncut)
    return TrainingResult(
        categorizers=categorizers,
        flat_categorizers=Categorizers(_categorizers(rival, rivals_noisy) | uncut),
        rival_categorizers={
            name: Categorizers(_categorizers(candidate, rivals_noisy) | uncut)
            for name, candidate in training.rivals.items()
        },
        regions=_region_results(training, problem, cells),
        method=method,
        reason=diagnostics.reason_for(training, name_of_x(categorizers.values())),
        best_rival=rival.family,
        signal_strength=problem.signal.strength,
        hypothesis=problem.hypothesis,
        model=model,
        hypotheses=hypotheses,
        independent=not leaks,
        noisy_shifts=noisy,
        history=run.steps if run else [],
        stopped=run.stopped if run else "",
        **by_severity(notes),
        **figures,
    )


def _about_exposure(training: Training) -> list[Note]:
    analysis = training.problem.analysis
    if not analysis.model.show_data:
        return []
    regions = map(Region.yields, analysis.regions, training.chosen.cuts())
    try:
        return about_exposure(analysis.model, [*regions, *analysis.uncut_regions(())])
    except InputError:  # it names what only the templates have, and is checked against those
        return []


def _noisy_shifts(training: Training, candidate: Candidate) -> list[str]:
    validations = map(candidate.validation, training.problem.hypotheses())
    return sorted({name for v in validations for name in v.noisy_shifts(training.gain_measure)})


def _expected_fit(problem: Problem, channels: Channels, kind: str) -> ExpectedFit:
    fit = expected_fit(channels, **problem.analysis.fit_options)
    return replace(fit, subject=f"the {kind} cuts in sample, for {problem.in_words}")


def _region_results(
    training: Training, problem: Problem, cells: list[CellYields]
) -> dict[str, RegionResult]:
    analysis = problem.analysis
    flat_cells = cells_by_region(problem, training.best_rival.cuts())
    results = {}
    for place, region in enumerate(analysis.regions):
        share = None
        if analysis.folds and len(analysis.regions) > 1:
            measure = training.gain_measure if analysis.measured else DISCOVERY
            whole, without = (
                training.chosen.held_out(replace(measure, without=left_out), problem)
                for left_out in (None, place)
            )
            share = (whole - without).share_of(whole)
        movements = (
            diagnostics.movement(problem, region, [cuts[place] for cuts in candidate.by_fold])
            for candidate in (training.chosen, training.best_rival)
        )
        results[region.name] = RegionResult(
            wrap(Evaluation, cells[place]), wrap(Evaluation, flat_cells[place]), share, *movements
        )
    return results


def _categorizers(candidate: Candidate, noisy_shifts: list[str]) -> dict[str, Categorizer]:
    """Returns a candidate's cuts on all folds, with those that were trained without each."""
    categorizers = {}
    for place, region in enumerate(candidate.problem.analysis.regions):
        cuts = candidate.cuts()[place]
        by_fold = [fold[place] for fold in candidate.by_fold]
        cross_fitted = [by_category(region, of_fold, fold) for fold, of_fold in enumerate(by_fold)]
        record: dict[str, Any] = {
            "noisy_shifts": noisy_shifts,
            "nominal_datasets": region.sums.nominal_datasets,
            "yields": by_category(region, cuts).tolist(),
            "cross_fitted_yields": np.sum(cross_fitted, axis=0).tolist(),
        }
        changes: dict[str, Any] = {
            "fold_thresholds": tuple(fold.thresholds for fold in by_fold),
            "fold_rules": region.sums.fold_rules,
            "sentinels": region.sums.layout.sentinels,
            "training": record,
        }
        if cuts.combination and region.events:
            sets = tuple(each.combination.sets[0] for each in (cuts, *by_fold) if each.combination)
            changes["combination"] = cuts.combination.model_copy(update={"sets": sets})
            is_plain = cuts.combination.scales or region.learns
            changes["rich_in"] = () if is_plain else region.events.rich_in(cuts)
            if not (region.learns or cuts.combination.usual_name):
                record["typical_outputs"] = region.events.typical_outputs(cuts)
        categorizers[region.name] = wrap(Categorizer, Thresholds(cuts.model_copy(update=changes)))
    return categorizers


def _compared(
    training: Training, measure: Measure, problem: Problem | None = None
) -> tuple[HeldOut, HeldOut]:
    """Returns a held-out figure of the chosen cuts, and of their best rival."""
    chosen = training.reported(training.chosen, measure, problem)
    return chosen, training.reported(training.best_rival, measure, problem)


def _held_out_figures(training: Training, problem: Problem) -> dict[str, Any]:
    analysis = problem.analysis
    options, chosen = training.options, training.chosen
    figure = training.reported(chosen, training.gain_measure)

    def gain_over(other: Candidate) -> Estimate | None:
        if other is chosen and analysis.measured:
            return Estimate(0.0, 0.0)
        return figure.gain_over(training.reported(other, training.gain_measure))

    def significance(candidate: Candidate) -> Estimate:
        return training.reported(candidate, DISCOVERY, problem).root()

    figures: dict[str, Any] = {
        "gain": gain_over(training.best_rival),
        "gain_over_quantiles": gain_over(training.quantiles),
        "gains_over_rivals": {name: gain_over(rival) for name, rival in training.rivals.items()},
    }
    if options.method == AUTO:
        figures["candidates"] = {
            name: training.reported(candidate, options.measure(analysis)).estimate()
            for name, candidate in training.candidates.items()
        }
    if not analysis.measured:
        figures["significance"] = significance(chosen)
        figures["flat_significance"] = significance(training.best_rival)
        figures["quantile_significance"] = significance(training.quantiles)
        figures["rivals"] = {name: significance(rival) for name, rival in training.rivals.items()}
    if analysis.learner:
        measure = training.gain_measure
        rival = training.best_rival
        factor = chosen.validation(problem).mismodelling_factor(measure)
        figures["mismodelling_cost"] = 1 - factor**0.5
        if rival.trainer.by_region[0].without_features:
            learned = training.reported(chosen, measure, problem) * factor
            plain = training.reported(rival, measure, problem)
            plain *= rival.validation(problem).mismodelling_factor(measure)
            figures["mismodelled_gain"] = learned.gain_over(plain)
    if training.score_alone:
        figures["gain_over_score_alone"] = gain_over(training.score_alone)
    for key, candidate in (
        ("", chosen),
        ("flat_", training.best_rival),
        ("quantile_", training.quantiles),
    ):
        figures[f"{key}errors"] = {
            n: error_on(training, candidate, n) for n in analysis.of_interest
        }
    if analysis.has_model and not (analysis.has_function or analysis.measured):
        alone = chosen.held_out(Measure(profiled=False), problem)
        figures["significance_without_systematics"] = alone.root()
    if analysis.has_model and options.exclusion and problem == training.problem:
        figures["limit"] = limit_from(training.reported(chosen, EXCLUSION), problem.signal.strength)
    if (options.smooth and not analysis.has_function) or options.method == EFFICIENCY:
        with_mc = analysis.counts_mc if analysis.measured else rewards_signal(options.distance)
        default = training.trainer.with_options(
            method=AUTO, lloyd=Lloyd(), smooth=analysis.has_function, mc_statistics=with_mc
        )
        change = gain_over(Training(default, training.size).chosen)
        figures["cost"] = change and Estimate(-change.value, change.uncertainty)
    return figures


def _sceptical_fits(training: Training, problem: Problem) -> dict[str, ScepticalFit]:
    """Returns those that differ from the fit as it is stated."""
    analysis = problem.analysis
    has_shapes = bool(analysis.jacobian.shapes)
    split = len(analysis.jacobian.shapes) * sum(training.size.categories)
    differs = {
        BY_CATEGORY: 0 < split <= _MOST_SPLIT_PARAMETERS,
        ALONG_X: has_shapes and fits_x(training.trainer) and training.size.price != SCORE_ALONE,
        FLOORED: bool((analysis.jacobian.prior == 1).any()),
    }
    fits = {}
    for name in filter(differs.get, differs):
        measure = Measure(strengths=analysis.of_interest, sceptical=name)
        figure, flat_figure = _compared(training, measure, problem)
        fits[name] = ScepticalFit(gain=figure.gain_over(flat_figure) if analysis.folds else None)
        if analysis.of_interest:
            fits[name] = fits[name]._replace(error=figure.error(), flat_error=flat_figure.error())
        if not analysis.measured:
            z, flat_z = (z2.root() for z2 in _compared(training, Measure(sceptical=name), problem))
            fits[name] = fits[name]._replace(significance=z, flat_significance=flat_z)
    return fits


def _of_hypothesis(
    training: Training, alone: Candidate, strength: float, noisy_shifts: list[str]
) -> HypothesisResult:
    """Returns how a hypothesis fares with the shared cuts. `alone` is at its limit or discovery."""
    at_goal = alone.problem
    training.trainer.progress(f"Judging the cuts for {listing(sorted(at_goal.processes or ()))}")
    as_given = at_goal.at(strength)
    channels = as_given.channels(training.chosen.cuts(), noisy_shifts=noisy_shifts)
    fit = _expected_fit(as_given, channels, "learned")
    if not at_goal.analysis.folds:
        return HypothesisResult(expected_fit=fit)
    figure, flat_figure, best = (
        candidate.held_out(training.gain_measure, at_goal)
        for candidate in (training.chosen, training.best_rival, alone)
    )
    alone.forget()
    at_limit = at_goal if training.options.exclusion else at_goal.at(fit.limit * strength)
    limit, flat_limit = (
        limit_from(exclusion, at_limit.signal.strength / strength)
        for exclusion in _compared(training, EXCLUSION, at_limit)
    )
    return HypothesisResult(
        expected_fit=fit,
        significance=training.reported(training.chosen, DISCOVERY, as_given).root(),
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
    """Returns a warning if half of the gain goes when no parameter may be constrained much."""
    floored = sceptical[FLOORED].gain if FLOORED in sceptical else None
    tight = [
        f"{name} (to {constraint:.0%} of its prior)"
        for name, constraint in fit.constraints.items()
        if constraint < FLOOR and name not in free
    ]
    if not (gain and floored and tight) or gain.value < max(_NOTABLE_GAIN, 2 * floored.value):
        return []
    text = (
        f"The gain over flat cuts rests on the fit constraining {listing(tight)}. That holds only "
        "if one parameter really describes this uncertainty in all cells. If in doubt, split it "
        "into several, and train again."
    )
    return [warning(text)]
