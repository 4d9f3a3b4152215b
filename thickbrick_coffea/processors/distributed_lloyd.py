"""Lloyd's algorithm with a pass over the data for each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from rich.console import Console

from ..method.arrays import Array
from ..method.calibration import Calibration
from ..method.categorizer import Categorizer
from ..method.distances import Distance
from ..method.errors import InputError, check_count, warn
from ..method.evaluation import in_categories
from ..method.ledger import add_by_dataset
from ..method.lloyd import reassigned_share
from ..method.result import TrainingResult, about_cells
from ..method.selection import DEFAULT_SENTINELS
from ..method.settings import DEFAULT_MAX_MC_UNCERTAINTY, make_objective
from ..method.stepping import GuardedSteps, Stepper, thresholds_by_bin
from ..method.stopping import Lloyd, Run
from ..method.sums import TrainingSums
from .observables import Observe
from .running import Plan
from .training import TrainingProcessor


def _batches(chunks: Sequence[Any], size: int) -> list[list[Any]]:
    """Each with its share of every dataset, as far as whole chunks allow."""
    by_dataset: dict[str, list[Any]] = {}
    for chunk in chunks:
        by_dataset.setdefault(chunk.dataset, []).append(chunk)
    spread = [(i / len(own), chunk) for own in by_dataset.values() for i, chunk in enumerate(own)]
    ordered = [chunk for _, chunk in sorted(spread, key=lambda pair: pair[0])]
    return [ordered[start : start + size] for start in range(0, len(ordered), size)]


def _moving_estimate(latest: dict[int, TrainingSums]) -> TrainingSums:
    """The newest sums of every batch, together, whichever thresholds each was filled with."""
    batches = list(latest.values())
    entries = add_by_dataset(entry for sums in batches for entry in sums._entries)
    return TrainingSums(batches[-1]._layout, entries)


def train_distributed(
    runner: Any,
    fileset: Any,
    observe: Observe,
    start: Categorizer,
    *,
    luminosity: float | None = None,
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
    score_range: Any = (0.0, 1.0),
    sentinels: Sequence[float] = DEFAULT_SENTINELS,
    generator_weight: str | None = "genWeight",
) -> TrainingResult:
    """Repeats "pass over the data, reduce, update" from `start` until the thresholds settle.

    It needs no slices, so it can polish a result of `train`. Say how the score relates to p with
    `calibration` or `training_ratio`. With `batch_size`, the first `epochs` passes update a moving
    estimate after every so many chunks. The other options are those of `train`, `Lloyd` and
    `TrainingProcessor`. No events are held out.
    """
    if not isinstance(start, Categorizer):
        raise InputError("start must be a Categorizer, such as tb.Categorizer(axis, [0.5, 0.9]).")
    objective = make_objective(distance, False, min_background, max_mc_uncertainty)
    run = Run(Lloyd(min_reassigned=min_reassigned, min_gain=min_gain, max_steps=max_steps))
    grid, say = start._cuts.grid, Console(stderr=True, quiet=not progress).print
    stepper = Stepper(grid, objective, start.reject, signal_strength, calibration, training_ratio)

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

    thresholds = thresholds_by_bin(start)
    plan = Plan(runner, fileset, processor(thresholds))
    if batch_size is not None:
        batches = _batches(plan.chunks, check_count("batch_size", batch_size, 1, 10**6))
        latest: dict[int, TrainingSums] = {}
        for turn in range(check_count("epochs", epochs, 1, 1000) * len(batches)):
            epoch, i = divmod(turn, len(batches))
            latest[i] = plan.run(processor(thresholds), batches[i])
            estimate = _moving_estimate(latest)
            if (estimate._table.total[:2].sum(axis=(1, 2)) > 0).all():
                thresholds = stepper.step(stepper.table(estimate), thresholds)
            say(f"Epoch {epoch + 1}: batch {i + 1} of {len(batches)}")

    steps, weights = GuardedSteps(stepper, thresholds), None
    while True:
        sums = plan.run(processor(steps.trial))
        table, tried = stepper.table(sums), steps.trial
        steps.update(table)
        before, weights = weights, np.abs(table.total[:2]).sum(axis=0)
        moved = 0.0 if before is None else reassigned_share(before, weights)
        say(f"Pass {len(run.steps) + 1}: distance {steps.distance:.6g}, {moved:.2%} reassigned")
        if not run.goes_on(steps.distance, moved, tried):
            break

    in_sample = in_categories(replace(table, folds=steps.sums[None]))
    notes, warnings = about_cells(in_sample, start.categories, objective.limits, grid)
    warnings += sums.warnings + stepper.warnings(table)
    warn(warnings)
    result = TrainingResult(
        categorizer=stepper.categorizer(steps.best),
        method="lloyd",
        reason=f"Lloyd's algorithm over the data, as asked; stopped: {run.stopped}.",
        signal_strength=float(signal_strength),
        in_sample=in_sample,
        history=run.steps,
        stopped=run.stopped,
        notes=notes,
        warnings=warnings,
    )
    options: dict[str, Any] = {
        "method": "distributed",
        "distance": objective.distance.name,
        "batch_size": batch_size,
    }
    options |= {"training_ratio": training_ratio, "datasets": sums._trained_on}
    return result._recorded(options | vars(objective.limits))
