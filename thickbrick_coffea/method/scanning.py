"""The significance against the number of categories, beside flat cuts and the limit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError
from .result import TrainingResult
from .summary import Summarised, Summary
from .sums import TrainingSums
from .training import train


@dataclass(frozen=True, repr=False)
class Scan(Summarised):
    #: By the number of categories.
    results: dict[int, TrainingResult]
    #: Z for C → ∞ from the calibrated p, with unlimited simulation.
    limit: float

    def _summary(self) -> Summary:
        rows = [
            [
                str(c),
                *(str(z or "-") for z in (r.significance, r.flat_significance)),
                f"{r.in_sample.significance():.4g}",
            ]
            for c, r in self.results.items()
        ]
        columns = ["categories", "held out", "flat, held out", "in sample"]
        return Summary("Expected significance", columns, rows, [f"Limit C → ∞: {self.limit:.4g}"])


def scan(sums: TrainingSums, categories: Iterable[int] = range(1, 7), **options: Any) -> Scan:
    """Trains with each number of categories. The options are `train`'s.

    A signal strength to be solved for is solved for the first number, and kept for the others.
    """
    results = {}
    for count in categories:
        result = results[count] = train(sums, count, **options)
        options["signal_strength"] = result.signal_strength
    if not results:
        raise InputError("Give scan some numbers of categories, such as range(1, 7).")
    return Scan(results, float(np.sqrt(2 * result.in_sample.limits["kl"])))
