"""What the benchmarks share: timing, and ThickBrick 0.1.1 as its tutorial runs it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import thickbrick_coffea as tb


def seconds(*jobs: Callable[[], Any], runs: int) -> Any:
    """Shaped (run, job). The jobs take turns, so that a busy moment hits all alike."""
    times = np.empty((runs, len(jobs)))
    for run, (i, job) in ((run, job) for run in range(runs) for job in enumerate(jobs)):
        start = time.perf_counter()
        job()
        times[run, i] = time.perf_counter() - start
    return times


def fastest(*jobs: Callable[[], Any], runs: int = 3) -> list[float]:
    return seconds(*jobs, runs=runs).min(axis=0).tolist()


def sums_of(toy: Any, score: Any = None, **options: Any) -> tb.TrainingSums:
    score = toy.p if score is None else score
    return tb.TrainingSums.from_arrays(
        toy.x, score, toy.label, toy.weight, **{"axis": toy.axis, **options}
    )


def thickbrick_cuts(toy: Any, score: Any, categories: int, reject: bool) -> Any:
    """Pearson distance, a box kernel one bin wide, and at most 30 steps."""
    import thickbrick
    from thickbrick.KernelRegression import NW_kerreg_1d

    kernel = {"kernel": "rectangular", "bandwidth": float(toy.axis.widths[0] / 2)}
    trainer = thickbrick.Autocategorizer(categories, reject, "Pearson_chisq", NW_kerreg_1d, kernel)
    trainer.set_data(toy.x, score)
    trainer.initialize_categorizer()
    with warnings.catch_warnings(action="ignore"):
        for _ in range(30):
            if not trainer.training_step()["category_reassignment_count"]:
                break
    return np.errstate(all="ignore")(trainer.get_current_categorizer().categorize)
