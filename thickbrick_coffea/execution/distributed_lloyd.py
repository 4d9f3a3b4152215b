"""Lloyd's algorithm with a pass over the data for each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._util.arrays import DEFAULT_SENTINELS, Array, as_sentinels
from .._util.errors import InputError, check_count, check_positive, warn
from .._util.logs import log, showing_progress
from .._util.notes import by_severity, warning
from .._util.public import unwrap, wrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..histograms.by_dataset import add_by_dataset
from ..histograms.dense import YIELDS
from ..histograms.score_sums import ScoreSums
from ..processors.application import ApplicationProcessor
from ..processors.training import TrainingProcessor
from ..samples.filesets import load_fileset
from ..samples.metadata import Luminosity
from ..samples.observables import Observe
from ..training.diagnostics import about_cells
from ..training.evaluation import Evaluation, in_categories
from ..training.objectives.distances import Distance, as_distance
from ..training.options import DEFAULT_MAX_MC_UNCERTAINTY, checked_requirements
from ..training.outcome import RegionResult
from ..training.paper.lloyd_options import Lloyd
from ..training.paper.lloyd_runs import LloydRun, reassigned_share
from ..training.paper.stepping import GuardedSteps, Stepper
from ..training.problem.calibration import Calibration
from ..training.recording import with_record
from ..training.result import TrainingResult
from .distributed_partition import partition_by_passes
from .run import ChunkPlan


def _batches(chunks: Sequence[Any], size: int) -> list[list[Any]]:
    """Each with its share of every dataset, as far as whole chunks allow."""
    by_dataset: dict[str, list[Any]] = {}
    for chunk in chunks:
        by_dataset.setdefault(chunk.dataset, []).append(chunk)
    spread = [
        (i / len(of_dataset), chunk)
        for of_dataset in by_dataset.values()
        for i, chunk in enumerate(of_dataset)
    ]
    ordered = [chunk for _, chunk in sorted(spread, key=lambda pair: pair[0])]
    return [ordered[start : start + size] for start in range(0, len(ordered), size)]


def _moving_estimate(latest: dict[int, ScoreSums]) -> ScoreSums:
    """The newest sums of every batch, together, whichever thresholds each was filled with."""
    batches = list(latest.values())
    parts = add_by_dataset(part for sums in batches for part in sums.parts)
    return ScoreSums(batches[-1].layout, parts)


def train_distributed(
    runner: Any,
    fileset: Any,
    observe: Observe,
    start: Categorizer,
    *,
    luminosity: Luminosity = None,
    distance: str | Distance = "kl",
    calibration: Calibration | None = None,
    training_ratio: float | None = None,
    signal_strength: float = 1.0,
    min_background: float = 0.0,
    max_mc_uncertainty: float | None = DEFAULT_MAX_MC_UNCERTAINTY,
    min_reassigned: float = 1e-3,
    min_gain: float = 0.0,
    max_steps: int = 30,
    batch_size: int | None = None,
    epochs: int = 1,
    progress: bool = True,
    score_range: Any = "auto",
    sentinels: Sequence[float] = DEFAULT_SENTINELS,
    generator_weight: str | None = "genWeight",
) -> TrainingResult:
    """Runs the paper's algorithm 1 on the events themselves, with one pass for each step.

    It needs no slices, so it can polish a result of `train`. Say how the score relates to p with
    `calibration` or `training_ratio`. A start that was trained for several strengths on several
    outputs needs neither: it is polished on all events, for the model that it was trained with.

    Args:
        runner: Your `coffea.processor.Runner`.
        fileset: Anything that `load_fileset` takes.
        observe: Turns a chunk of events into `Observables`.
        start: The categorizer to start from. It sets the axes and the number of categories.
        luminosity: As for `TrainingProcessor`.
        distance: As for `train`.
        calibration: From `calibrate`. Turns purities into scores.
        training_ratio: Takes the score as p: the classifier's signal over background in training.
        signal_strength: A factor on the signal.
        min_background: As for `train`.
        max_mc_uncertainty: As for `train`.
        min_reassigned: As for `Lloyd`.
        min_gain: As for `Lloyd`.
        max_steps: As for `Lloyd`.
        batch_size: If given, the first passes update the thresholds after every so many chunks.
        epochs: How many passes do that.
        progress: Whether to show each step on the terminal, even if logging is not set up.
        score_range: As for `TrainingProcessor`.
        sentinels: As for `TrainingProcessor`.
        generator_weight: As for `TrainingProcessor`.

    Returns:
        A `TrainingResult`. No events are held out, so its figures are in sample.
    """
    if not isinstance(start, Categorizer):
        raise InputError("start must be a Categorizer, such as tb.Categorizer(axis, [0.5, 0.9]).")
    distance = as_distance(distance)
    requirements = checked_requirements(min_background, max_mc_uncertainty)
    run = LloydRun(Lloyd(min_reassigned=min_reassigned, min_gain=min_gain, max_steps=max_steps))
    grid = unwrap(start).grid

    def say(text: str) -> None:
        with showing_progress(progress):
            log.info(text)

    options: dict[str, Any] = {"method": "distributed", "distance": distance.name}
    options |= {
        "batch_size": batch_size,
        "training_ratio": training_ratio,
        **vars(requirements),
    }
    if combination := unwrap(start).stored.combination:
        if combination.kind != "best" or batch_size is not None:
            raise InputError(
                "With several outputs, start must be trained for several strengths, and there is "
                "no batch_size. For one signal, `train` gives the best cuts already."
            )
        given: dict[str, Any] = {
            "luminosity": luminosity,
            "sentinels": sentinels,
            "generator_weight": generator_weight,
        }
        apply: Any = partial(ApplicationProcessor, observe, **given)
        simulation = {
            n: s for n, s in load_fileset(fileset).items() if s["metadata"].get("role") != "data"
        }
        chunks = ChunkPlan(runner, simulation, apply(start))
        result = partition_by_passes(
            lambda cuts: unwrap(chunks.run(apply(cuts))),
            unwrap(start).stored,
            requirements,
            check_positive("signal_strength", signal_strength),
            run,
            say,
        )
        warn(result.warnings)
        record = options | {"model": start.training["model"], "datasets": list(simulation)}
        return with_record(result, {"": record})

    stepper = Stepper(
        grid, distance, requirements, start.reject, signal_strength, calibration, training_ratio
    )
    stepper.sentinels = as_sentinels(sentinels)

    def processor(thresholds: Array) -> TrainingProcessor:
        return TrainingProcessor(
            observe,
            start.axes,
            luminosity=luminosity,
            folds=1,
            score_range=score_range,
            clamp=grid.clamp,
            sentinels=sentinels,
            generator_weight=generator_weight,
            categorizer=stepper.categorizer(thresholds),
        )

    thresholds = unwrap(start).by_bin()
    plan = ChunkPlan(runner, fileset, processor(thresholds))
    if batch_size is not None:
        batches = _batches(plan.chunks, check_count("batch_size", batch_size, 1, 10**6))
        latest: dict[int, ScoreSums] = {}
        for turn in range(check_count("epochs", epochs, 1, 1000) * len(batches)):
            epoch, i = divmod(turn, len(batches))
            latest[i] = unwrap(plan.run(processor(thresholds), batches[i]))
            estimate = _moving_estimate(latest)
            if (estimate.dense.total[YIELDS].sum(axis=(1, 2)) > 0).all():
                thresholds = stepper.step(stepper.dense(estimate), thresholds)
            say(f"Epoch {epoch + 1}: batch {i + 1} of {len(batches)}")

    steps, weights = GuardedSteps(stepper, thresholds), None
    while True:
        sums: ScoreSums = unwrap(plan.run(processor(steps.trial)))
        dense, tried = stepper.dense(sums), steps.trial
        steps.update(dense)
        before, weights = weights, np.abs(dense.total[YIELDS]).sum(axis=0)
        moved = 0.0 if before is None else reassigned_share(before, weights)
        say(f"Pass {len(run.steps) + 1}: distance {steps.distance:.6g}, {moved:.2%} reassigned")
        if not run.goes_on(steps.distance, moved, tried):
            break

    in_sample = in_categories(replace(dense, folds=steps.sums[None]))
    notes = about_cells(in_sample, start.categories, requirements, grid)
    notes += map(warning, sums.warnings + stepper.warnings(dense))
    result = TrainingResult(
        categorizers=Categorizers({"": stepper.categorizer(steps.best)}),
        method="lloyd",
        reason=f"Lloyd's algorithm over the data, as asked; stopped: {run.stopped}.",
        signal_strength=float(signal_strength),
        regions={"": RegionResult(wrap(Evaluation, in_sample))},
        history=run.steps,
        stopped=run.stopped,
        **by_severity(notes),
    )
    warn(result.warnings)
    return with_record(result, {"": options | {"datasets": sums.trained_on}})
