"""`train`: from sums to a categorizer, with no further look at the events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._util.arrays import FEATURE
from .._util.errors import InputError, check_flag, check_positive, suggestion, warn
from .._util.logs import Progress, log
from .._util.notes import Kind, warning
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..fit.description import StoredModel, matches
from ..fit.hypotheses import about_added_signals
from ..fit.model import FitModel, stored_model
from ..histograms.training_sums import TrainingSums
from .assembly import build_result
from .candidates import Candidate, Size, Trainer
from .judging import background_by_fold
from .measurement import for_the_right_terms
from .objectives.distances import Distance
from .options import AUTO, DEFAULT_MAX_MC_UNCERTAINTY, LLOYD, Options
from .paper.lloyd_options import Lloyd
from .problem.learning import ScoreLearner
from .problem.problem import Analysis, Cuts, Problem
from .problem.region import Region
from .recording import with_record
from .result import TrainingResult
from .selection import USUAL_COUNT, USUAL_PRICE, Training, select
from .signal_regions import for_the_model, given_by_region, ranges_in, regions_to_train
from .strength import solve_strength


def train(
    sums: TrainingSums,
    categories: int | str | Mapping[str, int | str] = "auto",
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
    freeze: Categorizer | Mapping[str, Categorizer] | None = None,
    split: int | Mapping[str, int] | None = None,
    model: FitModel | None = None,
    rebin: bool = False,
    progress: bool = True,
    min_events: Mapping[str, float] | None = None,
    mismodelling: float = 0.02,
) -> TrainingResult:
    """Learns the cuts on the score that achieve the most, and judges them on held-out events.

    Args:
        sums: From `TrainingProcessor` or `TrainingSums.from_arrays`.
        categories: How many; "auto" takes the least beyond which the held-out gain is negligible.
            Several signal regions are trained as one fit: this serves for all, or is a dict by
            region. A region that the dict leaves out is one category.
        reject: Whether events may be left out of all categories.
        distance: neyman, pearson, kl, reverse_kl, jeffreys, bhattacharyya, classify, or a
            `Distance`.
        method: auto, exact, lloyd (or a `Lloyd` with options), flat, constant_efficiency, or one of
            the analysts' rules: flat_signal and transfo_d.
        min_background: The least expected background in any cell. It must be above zero anyway.
        max_mc_uncertainty: The most relative MC error of the background in any cell, or None. For a
            measurement, it is relative to the signal and the background together.
        mc_statistics: Whether that error enters the objective. By default it does under "auto"
            and for flat cuts. For measured parameters, False gives the errors of unlimited
            simulation.
        signal_strength: A factor on the signal, or "discovery" or "limit" to solve for it.
        purity: Where p_c comes from: labels, calibrated or score. By default exact and lloyd
            take the labels, a kernel the calibrated p, and the other methods a mixture of both.
        training_ratio: For purity="score": the classifier's signal over background in training.
        smooth: Join the thresholds of neighbouring bins, so that they have no steps.
        regions: Other numbers of categories in parts of x, as
            `[{"where": {"mass": (120, 130)}, "categories": 4}]`. With the key "region", an
            entry holds in that signal region only.
        freeze: A categorizer to keep as it is, but for one category; or a dict by region.
        split: That category. It becomes `categories` categories. It too may be a dict.
        model: The fit to train for. Z then has its nuisance parameters profiled, and control
            regions count. With `signal_strength="limit"`, the limit is minimised instead, and
            if the model measures parameters, their errors are.
        rebin: Choose each category's bins too. The axis of the sums is the finest allowed, and may
            have up to 2,000 bins.
        progress: Whether a training that takes long shows its steps on the terminal.
        min_events: The least number of effective simulated events in any cell, by name or pattern
            of a background, as `{"top": 10}`. It is waived in a bin that has fewer in all.
            Besides, every cell needs events of each main background, unless that has a 0 here.
        mismodelling: With features: how far the simulated background may be tilted in each of
            them, as a share of it at either end. The learned score is made to withstand that.

    Returns:
        A `TrainingResult`: the categorizer, and what it achieves beside its rivals.

    >>> toy = tb.toy_sample(20_000, signal=100, background=1000)
    >>> sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=toy.axis)
    >>> result = tb.train(sums, 1, reject=True)
    >>> result.gains, result.categorizer([0.0, 0.0], [0.1, 0.99]).tolist()
    (True, [-1, 0])
    """
    given, sums = sums, for_the_model(sums, model)
    counts, uncut, notes = regions_to_train(sums, categories)
    by_name = {region.layout.region: region for region in unwrap(sums).all_regions}
    if any(name.startswith(FEATURE) for region in counts for name in by_name[region].outputs):
        _check_for_features(stored_model(model) or StoredModel(), freeze)
    frozen = given_by_region("freeze", freeze, counts)
    by_region = {
        name: Options.of(
            by_name[name].layout.grid,
            categories=count,
            reject=reject,
            distance=distance,
            method=method,
            min_background=min_background,
            max_mc_uncertainty=max_mc_uncertainty,
            min_events=min_events,
            mc_statistics=mc_statistics,
            signal_strength=signal_strength,
            purity=purity,
            training_ratio=training_ratio,
            smooth=smooth,
            rebin=rebin,
            regions=ranges_in(name, regions, counts),
            model=stored_model(model),
            freeze=frozen.get(name),
            split=given_by_region("split", split, frozen or counts, for_all=bool(frozen)).get(name),
            outputs=by_name[name].outputs,
        )
        for name, count in counts.items()
    }
    if AUTO in counts.values() and sums.folds < 2:
        raise InputError('categories="auto" needs held-out events. Give a number, or fill folds.')
    wanted = signal_strength if isinstance(signal_strength, str) else float(signal_strength)
    analysis = Analysis(
        [
            Region(by_name[name], stored_model(model), training_ratio, options.smooth)
            for name, options in by_region.items()
        ],
        [region for name, region in by_name.items() if name not in counts],
        stored_model(model),
        counts_mc=mc_statistics is not False,
    )
    _check_processes(analysis, min_events or {})
    mismodelling = check_positive("mismodelling", mismodelling, or_zero=True)
    if any(region.learns for region in analysis.regions):
        analysis.learner = ScoreLearner(analysis, mismodelling)
    steps = Progress(check_flag("progress", progress))
    training, alone = _trainings(
        analysis, list(by_region.values()), list(counts.values()), wanted, steps
    )

    if AUTO in counts.values():
        chosen = training.size.categories[list(counts.values()).index(AUTO)]
        notes.append(
            f"Beyond {chosen} categories, no measurable gain was found on held-out events."
        )
    # A score for a measurement need not rise with the signal.
    of_input = map(warning, given.warnings)
    notes += [note for note in of_input if not (analysis.measured and note.kind == Kind.BACKWARDS)]
    added = about_added_signals(unwrap(given).signals, analysis.model)
    notes += added if analysis.model.hypotheses else map(warning, added)
    strength = 1.0 if isinstance(wanted, str) else wanted
    result = build_result(training, model, alone=alone, uncut=uncut, strength=strength, notes=notes)
    warn(text for text in result.warnings if text not in given.warnings)
    log.info("%s %s", result.reason, result.verdict)

    described = model and model.to_dict()

    def record(name: str) -> dict[str, Any]:
        options = by_region.get(name, training.options)
        count = counts.get(name, 1)
        return {
            "categories": count if count == AUTO else int(count),
            "distance": options.distance.name,
            "method": options.method,
            "lloyd": _lloyd_record(options.lloyd) if options.method == LLOYD else None,
            "min_background": options.requirements.min_background,
            "max_mc_uncertainty": options.requirements.max_mc_uncertainty,
            "min_events": options.requirements.min_events,
            "mc_statistics": options.mc_statistics,
            "signal_strength": wanted,
            "purity": purity,
            "training_ratio": training_ratio and float(training_ratio),
            "categories_by_bin": list(options.regional) if regions and name in counts else None,
            "split": options.split.category if options.split and name in counts else None,
            "rebin": options.rebin,
            **({"mismodelling": mismodelling} if analysis.learner else {}),
            "model": described,
            "datasets": by_name[name].trained_on,
            "background_by_fold": background_by_fold(by_name[name]) if name in counts else [],
        }

    return with_record(result, {name: record(name) for name in result.categorizers})


def _check_processes(analysis: Analysis, min_events: Mapping[str, float]) -> None:
    regions = analysis.regions if min_events else ()
    processes = [process for region in regions for process in region.in_blocks.yields]
    backgrounds = sorted({process.process for process in processes if process.role == "background"})
    for pattern in min_events:
        if not any(matches(name, [str(pattern)]) for name in backgrounds):
            raise InputError(
                f"{pattern!r} under min_events matches no background. "
                + suggestion(str(pattern), backgrounds)
            )


def _check_for_features(model: StoredModel, freeze: object) -> None:
    reasons = {
        "a background_function, in which a learned score could make a bump": (
            model.background_function is not None
        ),
        "several signals or measured parameters, which need a score each": (
            max(len(model.signals), len(model.measure)) > 1
        ),
        "freeze, whose cuts are on another score": freeze is not None,
    }
    for reason in filter(reasons.get, reasons):
        raise InputError(f"features do not go with {reason}. Leave one of the two out.")


def _trainings(
    analysis: Analysis,
    by_region: Sequence[Options],
    categories: Sequence[int | str],
    wanted: float | str,
    progress: Progress,
) -> tuple[Training, dict[str, Candidate]]:
    """Returns the training to report and, with several hypotheses, cuts for each by itself."""

    def trainer(problem: Problem) -> Trainer:
        return Trainer(problem, by_region, progress)

    def at_goal(problem: Problem, goal: str, like: Candidate, tolerance: float) -> Problem:
        def best_cuts(trial: Problem) -> Cuts:
            return trainer(trial).candidate(like.family, like.size).cuts()

        return solve_strength(goal, problem, best_cuts, tolerance)

    names = list(analysis.model.hypotheses)
    problem = Problem.of(analysis, *names[:1])
    counts = tuple(USUAL_COUNT if count == AUTO else int(count) for count in categories)
    first_size = Size(counts, USUAL_PRICE if by_region[0].rebin else None)
    presumed = Training(trainer(problem), first_size).presumed
    if len(names) < 2 and not isinstance(wanted, str):
        training = select(trainer(problem.at(wanted)), categories)
        return for_the_right_terms(training) if analysis.measured else training, {}
    if len(names) < 2:
        training = select(trainer(at_goal(problem, str(wanted), presumed, 0.02)), categories)
        # The strength is that of the very cuts that were chosen, so the choice is not made again.
        problem = at_goal(training.problem, str(wanted), training.chosen, 2e-3)
        return Training(trainer(problem), training.size, family=training.chosen.family), {}

    # Added as they are, the signals would be served in proportion to their cross sections. So each
    # is first scaled to its own expected limit, or to its discovery.
    goal = "limit" if by_region[0].exclusion else "discovery"
    problems = {name: at_goal(Problem.of(analysis, name), goal, presumed, 0.1) for name in names}
    signals = tuple(problem.signal for problem in problems.values())
    training = select(trainer(Problem(analysis, signals)), categories)
    alone = {n: trainer(p).candidate(presumed.family, training.size) for n, p in problems.items()}
    return training, alone


def _lloyd_record(options: Lloyd) -> dict[str, Any]:
    start = "categorizer" if isinstance(options.start, Categorizer) else options.start
    return {k: np.asarray(v).tolist() for k, v in (vars(options) | {"start": start}).items()}
