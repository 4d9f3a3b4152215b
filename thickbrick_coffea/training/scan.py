"""The significance against the number of categories, beside flat cuts and the limit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.errors import InputError, check_count, listing
from .._util.estimate import Estimate, number
from .._util.summary import Summarised, Summary
from ..categorizer.thresholds import MAX_CATEGORIES
from ..fit.hypotheses import signal_in_words
from ..histograms.training_sums import TrainingSums
from .options import StrengthAtLimit
from .result import TrainingResult
from .train import train
from .verdict import in_sample_z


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
        rows = [
            [str(c), str(held_out or "-"), str(flat or "-"), number(in_sample)]
            for c, (held_out, flat, in_sample) in significances(self).items()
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
            if self.limit > 0
            else [],
        )


def significances(scan: Scan) -> dict[int, tuple[Estimate | None, Estimate | None, float]]:
    """Returns Z held out, that of the flat cuts, and Z in sample, all for the first result's
    hypothesis. Another result may state its own for another, and then has none for flat cuts."""
    name = next(iter(scan.results.values())).hypothesis
    figures = {}
    for count, result in scan.results.items():
        figures[count] = result.significance, result.flat_significance, in_sample_z(result)[0]
        if name is not None and result.hypothesis != name:
            hypothesis = result.hypotheses[name]
            figures[count] = hypothesis.significance, None, hypothesis.expected_fit.significance
    return figures


def with_solved_strength(options: dict[str, Any], strength: float) -> dict[str, Any]:
    """Returns the options of `train` with the strength as a number, and with the same aim."""
    given = options.get("signal_strength")
    is_limit = given == "limit" or isinstance(given, StrengthAtLimit)
    return options | {"signal_strength": StrengthAtLimit(strength) if is_limit else strength}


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
            options = with_solved_strength(options, result.signal_strength)
    if not results:
        raise InputError("Give scan some numbers of categories, such as range(1, 7).")
    result = results[counts[0]]
    # Categories of the outputs' space have no finer slices that would tell the limit.
    known = not ((sums.outputs and result.errors) or result.intervals)
    distance = (
        sum(region.in_sample.limits["kl"] for region in result.regions.values())
        if known
        else np.nan
    )
    return Scan(results, float(np.sqrt(2 * distance)))
