"""`train`: from sums to a categorizer, with no further look at the events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.errors import InputError, check_flag, warn
from .._util.logs import Progress, log
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds
from ..fit.hypotheses import about_added_signals
from ..fit.model import FitModel, stored_model
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..objectives.distances import Distance
from ..paper.lloyd_options import Lloyd
from ..problem.problem import Analysis, Problem
from .assembly import build_result
from .diagnostics import background_by_fold
from .options import AUTO, CURVES, DEFAULT_MAX_MC_UNCERTAINTY, LLOYD, Options
from .result import TrainingResult, with_record
from .selection import Training, select_n_categories
from .strength import solve_strength

_MOST_AUTOMATIC_CATEGORIES = 10
#: For the first estimate of a strength, while the number of categories is still to be chosen.
_TRIAL_CATEGORIES = 3


def train(
    sums: TrainingSums,
    categories: int | str = "auto",
    *,
    reject: bool = False,
    distance: str | Distance = "kl",
    method: str | Lloyd = "auto",
    min_background: float = 0.0,
    max_mc_uncertainty: float | None = DEFAULT_MAX_MC_UNCERTAINTY,
    mc_statistics: bool | None = None,
    signal_strength: float | str = 1.0,
    purity: str | None = None,
    training_ratio: float | None = None,
    smooth: bool = False,
    regions: Sequence[Mapping[str, Any]] = (),
    freeze: Categorizer | None = None,
    split: int | None = None,
    model: FitModel | None = None,
    rebin: bool = False,
    progress: bool = True,
) -> TrainingResult:
    """Learns score thresholds that depend on x, and judges them on held-out events.

    Args:
        sums: From `TrainingProcessor` or `TrainingSums.from_arrays`.
        categories: How many; "auto" takes the least beyond which the held-out gain is negligible.
        reject: Whether events may be left out of all categories.
        distance: neyman, pearson, kl, reverse_kl, jeffreys, bhattacharyya, classify, or a
            `Distance`.
        method: auto, exact, lloyd (or a `Lloyd` with options), flat, or constant_efficiency.
        min_background: The least expected background in any cell. It must be above zero anyway.
        max_mc_uncertainty: The most relative MC error of the background in any cell, or None.
        mc_statistics: Whether that error enters the objective. By default it does under "auto"
            and "flat".
        signal_strength: A factor on the signal, or "discovery" or "limit" to solve for it.
        purity: Where p_c comes from: labels, calibrated or score. By default exact and lloyd
            take the labels, a kernel the calibrated p, and the other methods a mixture of both.
        training_ratio: For purity="score": the classifier's signal over background in training.
        smooth: Join the thresholds of neighbouring bins, so that they have no steps.
        regions: Other numbers of categories in parts of x, as
            `[{"where": {"mass": (120, 130)}, "categories": 4}]`.
        freeze: A categorizer to keep as it is, but for one category.
        split: That category. It becomes `categories` categories.
        model: The fit to train for. Z then has its nuisance parameters profiled, and control
            regions count. With `signal_strength="limit"`, the limit is minimised instead.
        rebin: Choose each category's bins too. The axis of the sums is the finest allowed.
        progress: Whether a training that takes long shows its steps on the terminal.

    Returns:
        A `TrainingResult`: the categorizer, and its significance beside that of flat cuts.

    >>> toy = tb.toy_sample(20_000, signal=100, background=1000)
    >>> sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=toy.axis)
    >>> result = tb.train(sums, 1, reject=True)
    >>> result.gains, result.categorizer([0.0, 0.0], [0.1, 0.99]).tolist()
    (True, [-1, 0])
    """
    grid = trainable_sums(sums, or_outputs=True).grid
    inner = unwrap(sums)
    options = Options.of(
        grid,
        categories=categories,
        reject=reject,
        distance=distance,
        method=method,
        min_background=min_background,
        max_mc_uncertainty=max_mc_uncertainty,
        mc_statistics=mc_statistics,
        signal_strength=signal_strength,
        purity=purity,
        training_ratio=training_ratio,
        smooth=smooth,
        rebin=rebin,
        regions=regions,
        model=stored_model(model),
        freeze=freeze,
        split=split,
        outputs=inner.outputs,
    )
    if categories == AUTO and sums.folds < 2:
        raise InputError('categories="auto" needs held-out events. Give a number, or fill folds.')
    wanted = signal_strength if isinstance(signal_strength, str) else float(signal_strength)
    analysis = Analysis(inner, stored_model(model), training_ratio, options.smooth)
    steps = Progress(check_flag("progress", progress))
    training, alone = _trainings(analysis, options, categories, wanted, steps)

    notes = []
    if categories == AUTO and training.categories < _MOST_AUTOMATIC_CATEGORIES:
        notes.append(f"Beyond {training.categories} categories, the held-out gain is negligible.")
    warnings = list(sums.warnings)
    (notes if analysis.model.hypotheses else warnings).extend(
        about_added_signals(inner.signals, analysis.model)
    )
    strength = 1.0 if isinstance(wanted, str) else wanted
    result = build_result(
        training, model, alone=alone, strength=strength, notes=notes, warnings=warnings
    )
    warn(text for text in result.warnings if text not in sums.warnings)
    log.info("%s %s", result.reason, result.verdict)
    record = {
        "categories": categories if categories == AUTO else int(categories),
        "distance": options.distance.name,
        "method": options.method,
        "lloyd": _lloyd_record(options.lloyd) if options.method == LLOYD else None,
        **vars(options.requirements),
        "mc_statistics": options.mc_statistics,
        "signal_strength": wanted,
        "purity": purity,
        "training_ratio": training_ratio and float(training_ratio),
        "categories_by_bin": list(options.regional) if regions else None,
        "split": options.split and options.split.category,
        "rebin": options.rebin,
        "model": model and model.to_dict(),
        "datasets": inner.trained_on,
        "background_by_fold": background_by_fold(inner),
    }
    return with_record(result, record)


def _trainings(
    analysis: Analysis,
    options: Options,
    categories: int | str,
    wanted: float | str,
    progress: Progress,
) -> tuple[Training, dict[str, Training]]:
    """Returns the training to report and, with several hypotheses, one for each by itself."""
    first_count = _TRIAL_CATEGORIES if categories == AUTO else int(categories)

    def at_goal(
        problem: Problem, goal: str, options: Options, count: int, tolerance: float
    ) -> Problem:
        def best_cuts(trial: Problem) -> StoredThresholds:
            training = Training(trial, options, count, progress)
            return training.trained(training.simplest()).cuts

        return solve_strength(goal, problem, best_cuts, tolerance)

    def selected(problem: Problem) -> Training:
        if categories != AUTO:
            return Training(problem, options, first_count, progress)
        counts = range(1, _MOST_AUTOMATIC_CATEGORIES + 1)
        return select_n_categories([Training(problem, options, c, progress) for c in counts])

    names = list(analysis.model.hypotheses)
    if len(names) < 2:
        problem = Problem.of(analysis, *names)
        if not isinstance(wanted, str):
            return selected(problem.at(wanted)), {}
        training = selected(at_goal(problem, wanted, options, first_count, 2e-3))
        if training.categories != first_count:
            problem = at_goal(training.problem, wanted, options, training.categories, 2e-3)
            training = Training(problem, options, training.categories, progress)
        return training, {}

    # Added as they are, the signals would be served in proportion to their cross sections. So each
    # is first scaled to its own expected limit, or to its discovery.
    goal = "limit" if options.exclusion else "discovery"
    quick = replace(options, method=CURVES) if options.method == AUTO else options
    problems = {
        name: at_goal(Problem.of(analysis, name), goal, quick, first_count, 0.1) for name in names
    }
    training = selected(Problem(analysis, tuple(problem.signal for problem in problems.values())))
    alone = {
        name: Training(p, quick, training.categories, progress) for name, p in problems.items()
    }
    return training, alone


def _lloyd_record(options: Lloyd) -> dict[str, Any]:
    start = "categorizer" if isinstance(options.start, Categorizer) else options.start
    return {k: np.asarray(v).tolist() for k, v in (vars(options) | {"start": start}).items()}
