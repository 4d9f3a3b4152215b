"""The significance against the number of categories, beside flat cuts and the limit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.errors import InputError, check_count, listing
from .._util.estimate import number
from .._util.summary import Summarised, Summary
from ..categorizer.thresholds import MAX_CATEGORIES
from ..fit.hypotheses import signal_in_words
from ..histograms.training_sums import TrainingSums
from .result import TrainingResult, in_sample_z
from .train import train


@dataclass(frozen=True, repr=False)
class Scan(Summarised):
    """Trainings with several numbers of categories. `scan` makes one."""

    #: Each `TrainingResult`, by the number of categories.
    results: dict[int, TrainingResult]
    #: Z for C → ∞ from the calibrated p, with unlimited simulation. NaN where it is not known.
    limit: float

    def _headline(self) -> str:
        return f"{listing(self.results)} categories"

    def _summary(self) -> Summary:
        first = next(iter(self.results.values()))
        signal = signal_in_words(first.hypothesis, first.signal_strength)
        if names := list(first.intervals):
            rows = [
                [str(c), *(str(result.errors.get(name, "-")) for name in names)]
                for c, result in self.results.items()
            ]
            return Summary(
                f"Held-out errors with the learned cuts, for {signal}", ["categories", *names], rows
            )
        # With several hypotheses, each result states its figures for the one that loses most.
        is_mixed = len({result.hypothesis for result in self.results.values()}) > 1
        signal = "the signal that each row names" if is_mixed else signal
        rows = [
            [
                f"{c}, for {r.hypothesis}" if is_mixed else str(c),
                *(str(z or "-") for z in (r.significance, r.flat_significance)),
                number(in_sample_z(r)[0]),
            ]
            for c, r in self.results.items()
        ]
        columns = ["categories", "learned, held out", "flat, held out", "learned, in sample"]
        return Summary(
            f"Expected significance Z for {signal}",
            columns,
            rows,
            [
                "With endless categories and simulation, and no systematics, Z is "
                f"{number(self.limit)}."
            ]
            if self.limit > 0 and not is_mixed
            else [],
        )


def scan(sums: TrainingSums, categories: Iterable[int] = range(1, 7), **options: Any) -> Scan:
    """Trains with each of several numbers of categories.

    Args:
        sums: As for `train`.
        categories: The numbers to try.
        options: Those of `train`. A signal strength to be solved for is solved for the first
            number, and kept for the others.

    Returns:
        A `Scan`, which prints the significance against the number of categories.
    """
    counts = [check_count("categories", count, 1, MAX_CATEGORIES) for count in categories]
    results = {}
    for count in counts:
        result = results[count] = train(sums, count, **options)
        if not result.hypotheses:
            options["signal_strength"] = result.signal_strength
    if not results:
        raise InputError("Give scan some numbers of categories, such as range(1, 7).")
    # Categories of the outputs' space have no finer slices that would tell the limit.
    known = not ((sums.outputs and result.errors) or result.intervals)
    distance = (
        sum(region.in_sample.limits["kl"] for region in result.regions.values())
        if known
        else np.nan
    )
    return Scan(results, float(np.sqrt(2 * distance)))
