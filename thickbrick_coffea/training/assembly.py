"""The one place where a training becomes its result."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.errors import listing
from .._util.estimate import Estimate
from .._util.public import wrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.expected import ExpectedFit, about_few_events, expected_fit
from ..fit.model import FitModel
from ..histograms.dense import YIELDS
from ..objectives.distances import rewards_signal
from ..objectives.figures import DISCOVERY, EXCLUSION, FitFigures, Measure
from ..objectives.sceptical import FLOOR, FLOORED, SCEPTICAL_FITS
from ..paper.lloyd_options import Lloyd
from ..problem.calibration import PurityCurves
from ..problem.problem import Problem
from . import diagnostics
from .cross_validation import HeldOut
from .evaluation import CellYields, Evaluation, cell_yields
from .options import AUTO, EFFICIENCY, FLAT
from .result import HypothesisResult, ScepticalFit, TrainingResult
from .selection import Training
from .strength import limit_from
from .tables import naming_x, percent

#: A gain that is smaller than this is not worth a warning about what it rests on.
_NOTABLE_GAIN = 0.02


def build_result(
    training: Training,
    model: FitModel | None,
    *,
    alone: dict[str, Training],
    strength: float,
    notes: list[str],
    warnings: list[str],
) -> TrainingResult:
    """Returns the result of a training, with the notes and warnings that are known so far.

    With several hypotheses, `alone` holds a training for each by itself, and the figures are
    stated for `strength` times each one's signal.
    """
    analysis = training.problem.analysis
    options = training.options
    trained = training.trained(training.chosen)
    flat = training.baseline.trained(FLAT).cuts
    hypotheses = {
        name: _of_hypothesis(training, single, strength) for name, single in alone.items()
    }
    problem = training.problem
    if hypotheses:
        worst = max(hypotheses, key=lambda name: (hypotheses[name].loss or Estimate(0, 0)).value)
        problem = alone[worst].problem.at(strength)
        notes = [f"The figures that are not given by hypothesis are those of {worst!r}.", *notes]

    cells = _cells(problem, trained.cuts)
    figures = _held_out_figures(training, problem) if analysis.folds else {}
    if hypotheses and figures:
        figures["limit"] = hypotheses[worst].limit
    leaks = diagnostics.about_leaks(options, analysis.sums)
    notes, warnings = _remarks(training, cells, notes, warnings + (leaks if figures else []))
    if problem.signal.strength != 1:
        notes.append(f"All figures are for {problem.signal.strength:.4g} times the signal.")
    if cost := figures.get("cost"):
        notes.append(f"Beside the default training, these cuts cost {percent(cost)} in Z.")
    if model is not None:
        channels = problem.channels(trained.cuts)
        fit = expected_fit(channels, poisson=True)
        sceptical = (
            _sceptical_fits(training, problem)
            if set(fit.constraints) - set(analysis.model.free)
            else {}
        )
        figures["expected_fit"] = fit
        figures["flat_expected_fit"] = expected_fit(problem.channels(flat), poisson=True)
        figures["sceptical_fits"] = sceptical
        fit_notes, fit_warnings = diagnostics.about_fit(
            analysis, channels, fit, training.chosen == FLAT
        )
        notes += fit_notes
        (warnings if options.exclusion else notes).extend([] if hypotheses else fit.warnings)
        warnings += fit_warnings + _about_constraints(
            fit, figures.get("gain"), sceptical, analysis.model.free
        )

    elif options.exclusion:
        warnings += about_few_events(*cells.in_the_fit[YIELDS].reshape(2, -1))
    warnings += [
        f"{name}: {text}"
        for name, result in hypotheses.items()
        for text in result.expected_fit.warnings
    ]

    categorizer = _categorizer(training, training.chosen)
    # Flat cuts on the purity of several outputs are not the flat cuts that people know.
    on_purity = training.chosen == FLAT and training.baseline.options.on_largest_output
    return TrainingResult(
        categorizer=categorizer,
        flat_categorizer=_categorizer(training.baseline, FLAT),
        method="purity" if on_purity else training.chosen,
        reason=naming_x(training.reason, categorizer),
        signal_strength=problem.signal.strength,
        model=model,
        in_sample=wrap(Evaluation, cells),
        flat_in_sample=wrap(Evaluation, _cells(problem, flat)),
        hypotheses=hypotheses,
        independent=not leaks,
        candidates={name: score.estimate() for name, score in training.scores.items()},
        history=trained.run.steps if trained.run else [],
        stopped=trained.run.stopped if trained.run else "",
        notes=notes,
        warnings=warnings,
        **figures,
    )


def _cells(problem: Problem, cuts: StoredThresholds) -> CellYields:
    return cell_yields(Thresholds(cuts), problem.dense(cuts.combination))


def _categorizer(training: Training, candidate: str) -> Categorizer:
    """Returns a candidate's cuts on all folds, with those that were trained without each."""
    analysis = training.problem.analysis
    cuts = training.trained(candidate).cuts
    by_fold = training.by_fold(candidate)
    changes: dict[str, Any] = {
        "fold_thresholds": tuple(fold.thresholds for fold in by_fold),
        "fold_rules": analysis.sums.fold_rules,
        "sentinels": analysis.sums.layout.sentinels,
    }
    if cuts.combination and analysis.events:
        sets = tuple(each.combination.sets[0] for each in (cuts, *by_fold) if each.combination)
        changes["combination"] = cuts.combination.model_copy(update={"sets": sets})
        changes["rich_in"] = analysis.events.rich_in(cuts)
    return wrap(Categorizer, Thresholds(cuts.model_copy(update=changes)))


def _compared(
    training: Training, measure: Measure, problem: Problem | None = None
) -> tuple[HeldOut, HeldOut]:
    """Returns a held-out figure of the chosen cuts, and of the best flat ones."""
    chosen = training.held_out(training.chosen, measure, problem)
    return chosen, training.baseline.held_out(FLAT, measure, problem)


def _held_out_figures(training: Training, problem: Problem) -> dict[str, Any]:
    analysis = problem.analysis
    options = training.options
    squared, flat_squared = _compared(training, DISCOVERY, problem)
    figure, flat_figure = _compared(training, training.gain_measure)
    figures: dict[str, Any] = {
        "significance": squared.root(),
        "flat_significance": flat_squared.root(),
        "gain": figure.gain_over(flat_figure),
        "movement": diagnostics.movement(problem, training.by_fold(training.chosen)),
        "flat_movement": diagnostics.movement(problem, training.baseline.by_fold(FLAT)),
    }
    by_strength = {
        name: _compared(training, Measure(strengths=(name,))) for name in analysis.strengths
    }
    figures["errors"] = {name: pair[0].error() for name, pair in by_strength.items()}
    figures["flat_errors"] = {name: pair[1].error() for name, pair in by_strength.items()}
    if analysis.has_model and not analysis.has_function:
        plain = training.held_out(training.chosen, Measure(profiled=False), problem)
        figures["significance_without_systematics"] = plain.root()
    if analysis.has_model and options.exclusion and problem == training.problem:
        exclusion = training.held_out(training.chosen, EXCLUSION)
        figures["limit"] = limit_from(exclusion, problem.signal.strength)
    if (options.smooth and not analysis.has_function) or options.method == EFFICIENCY:
        with_mc = rewards_signal(options.distance)
        usual = replace(
            options, method=AUTO, lloyd=Lloyd(), smooth=analysis.has_function, mc_statistics=with_mc
        )
        default = Training(training.problem, usual, training.categories, training.progress)
        change = figure.gain_over(default.held_out(default.chosen, training.gain_measure))
        figures["cost"] = change and Estimate(-change.value, change.uncertainty)
    return figures


def _sceptical_fits(training: Training, problem: Problem) -> dict[str, ScepticalFit]:
    fits = {}
    for name in SCEPTICAL_FITS:
        discovery = replace(DISCOVERY, sceptical=name)
        if problem.analysis.folds:
            squared, flat_squared = _compared(training, discovery, problem)
            strengths = replace(discovery, strengths=problem.analysis.strengths)
            figure, flat_figure = _compared(training, strengths, problem)
            fits[name] = ScepticalFit(
                squared.root(), flat_squared.root(), figure.gain_over(flat_figure)
            )
            continue
        in_sample = []
        for cuts in (training.trained(training.chosen).cuts, training.baseline.trained(FLAT).cuts):
            shape = cuts.grid.size, cuts.categories
            value = FitFigures(problem.channels(cuts).channels, shape)(discovery).value
            in_sample.append(Estimate(value**0.5, 0.0))
        fits[name] = ScepticalFit(in_sample[0], in_sample[1], None)
    return fits


def _of_hypothesis(training: Training, alone: Training, strength: float) -> HypothesisResult:
    """Returns how a hypothesis fares with the shared cuts. `alone` is at its limit or discovery."""
    training.progress(f"Judging the cuts for {listing(sorted(alone.problem.processes or ()))}")
    at_goal = alone.problem
    as_given = at_goal.at(strength)
    fit = expected_fit(as_given.channels(training.trained(training.chosen).cuts), poisson=True)
    if not at_goal.analysis.folds:
        return HypothesisResult(expected_fit=fit)
    figure, flat_figure = _compared(training, training.gain_measure, at_goal)
    best = alone.held_out(alone.chosen, training.gain_measure)
    alone.forget()
    at_limit = at_goal if training.options.exclusion else at_goal.at(fit.limit * strength)
    exclusion = training.held_out(training.chosen, EXCLUSION, at_limit)
    return HypothesisResult(
        expected_fit=fit,
        significance=training.held_out(training.chosen, DISCOVERY, as_given).root(),
        limit=limit_from(exclusion, at_limit.signal.strength / strength),
        loss=best.gain_over(figure),
        gain=figure.gain_over(flat_figure),
    )


def _remarks(
    training: Training, cells: CellYields, notes: list[str], warnings: list[str]
) -> tuple[list[str], list[str]]:
    """Returns the given notes and warnings, and those on the cells and the options."""
    analysis = training.problem.analysis
    options = training.options
    notes = notes + options.idle(analysis) + diagnostics.about_order(training)
    # A fit with a function needs no single cell.
    if not analysis.has_function:
        frozen = options.split.frozen.categories - 1 if options.split else 0
        wanted = options.counts(training.categories) + frozen
        cell_notes, cell_warnings = diagnostics.about_cells(
            cells, wanted, options.requirements, analysis.grid
        )
        shape_notes, shape_warnings = diagnostics.about_sculpting(cells)
        notes += cell_notes + shape_notes + diagnostics.about_rebinning(training, cells)
        warnings = warnings + cell_warnings + shape_warnings
        if options.smooth and analysis.grid.subdivisions < 4:
            notes.append(
                "Figures for curves are rough unless the sums have subdivisions=4 or more."
            )
    dips = analysis.simulation(analysis.plain_score).dips(training.problem.processes)
    if dips.any():
        bins = analysis.grid.describe(np.unique(analysis.grid.parent_bins[dips]))
        notes.append(
            f"The signal is negative in {bins}. The fit keeps that sign, but the search for cuts, "
            "in_sample and the figures without systematics take the dip as a peak of equal size."
        )
    if options.purity == "score":
        estimates = analysis.simulation().purity(training.problem.processes, False)
        warnings = warnings + PurityCurves(estimates, "score").warnings
    if analysis.events:
        notes += analysis.events.notes
        if not training.baseline.options.on_largest_output:
            notes.append("The flat cuts are those on the combined score.")
    return notes, warnings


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
