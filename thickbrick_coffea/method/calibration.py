"""p(x, score), the probability that an event is signal, and whether the labels bear it out."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, expit

from .arrays import Array, divide, flat, flat_floats
from .errors import InputError, check_positive, warn
from .estimates import Estimates
from .summary import Summarised, Summary
from .sums import TrainingSums
from .table import Table

_SCORE_GROUPS, _X_GROUPS = 10, 4


class Closure(NamedTuple):
    """p against the labels, with signal and background weighted to the same total."""

    #: The mean p, the share of signal and its error, in groups of rising score.
    predicted: Array
    observed: Array
    uncertainty: Array
    #: Of the χ² over groups of score and x.
    p_value: float
    #: The mean difference between p and the share of signal in those groups.
    deviation: float

    @property
    def passes(self) -> bool:
        """It fails if the difference is both significant and large enough to matter."""
        return self.p_value > 1e-3 or self.deviation < 0.01


def check_closure(sums: Array, log_ratio: Array) -> Closure:
    totals = sums[:2].sum(axis=(1, 2), keepdims=True)
    (signal, background), variances = sums[:2] / totals, sums[2:4] / totals**2
    p, events = expit(log_ratio + np.log(totals[1] / totals[0])), signal + background
    # Expected, not observed, variances: a group that lacks one class has an error too.
    spread = p * (1 - p) * np.abs(events)
    typical = variances.sum(axis=(1, 2))
    expected = spread * (typical[0] * (1 - p) + typical[1] * p)
    observed = variances[0] * (1 - p) ** 2 + variances[1] * p**2
    terms = np.array([events, signal, events * p, expected, observed])
    for axis, count in ((2, _SCORE_GROUPS), (1, _X_GROUPS)):
        share = np.cumsum(np.abs(terms[0]).sum(axis=2 - axis))
        starts = np.searchsorted(share, np.arange(count) / count * share[-1])
        terms = np.add.reduceat(terms, np.unique(starts), axis=axis)
    excess, variance = terms[1] - terms[2], np.maximum(terms[3], terms[4])
    p_value = chdtrc((variance > 0).sum(), divide(excess**2, variance).sum())
    weight = terms[0].sum(axis=0)
    return Closure(
        divide(terms[2].sum(axis=0), weight),
        divide(terms[1].sum(axis=0), weight),
        divide(np.sqrt(variance.sum(axis=0)), weight),
        float(p_value),
        float(np.abs(excess).sum() / weight.sum()),
    )


def closure_warnings(closure: Closure) -> list[str]:
    if closure.passes:
        return []
    return [
        f"The score is not the probability of signal: the labels differ from it by "
        f"{closure.deviation:.1%} on average (p-value {closure.p_value:.1g}). Check "
        "training_ratio, or use the calibrated p."
    ]


class Calibration(Summarised):
    """Call it with x and score to get p among the expected events. `calibrate` makes one."""

    def __init__(self, estimates: Estimates, purity: str) -> None:
        self._table, self._purity = estimates.table, purity
        self._log_ratio = estimates.log_ratio(purity)
        self._middles = self._table.middles

    def __call__(self, x: Any, score: Any) -> Array:
        """NaN where x is off the axis."""
        grid, score = self._table.grid, flat_floats("score", score, None)
        columns = zip(grid.components, grid.split(x), strict=True)
        bins = grid.index([c.convert(*flat("x", v, len(score))) for c, v in columns], len(score))
        logits, result = self._table.slices.to_logit(score), np.full(len(score), np.nan)
        for i in np.unique(bins[bins >= 0]):
            result[bins == i] = np.interp(logits[bins == i], self._middles, self._log_ratio[i])
        return expit(result)

    def _scores_at(self, log_ratios: Array) -> Array:
        """The inverse, for log(s / b) shaped (bin, boundary)."""
        pairs = zip(log_ratios, self._log_ratio, strict=True)
        return self._table.slices.from_logit(
            np.array([np.interp(*p, self._middles) for p in pairs])
        )

    @cached_property
    def closure(self) -> Closure:
        return check_closure(self._table.total, self._log_ratio)

    @property
    def warnings(self) -> list[str]:
        return closure_warnings(self.closure) if self._purity == "score" else []

    def _summary(self) -> Summary:
        closure = self.closure
        groups = zip(closure.predicted, closure.observed, closure.uncertainty, strict=True)
        return Summary(
            f"Closure of p, with balanced classes: {'passes' if closure.passes else 'FAILS'}",
            ["predicted", "share of signal"],
            [[f"{p:.3f}", f"{share:.3f} ± {error:.3f}"] for p, share, error in groups],
            self.warnings,
        )


def sliced_table(sums: TrainingSums) -> Table:
    """The table of sums that can be trained on."""
    if not isinstance(sums, TrainingSums):
        raise InputError(
            f"Expected TrainingSums, not {type(sums).__name__}. A Runner with savemetrics returns "
            "(sums, metrics); the output of your own processor needs `postprocess`."
        )
    if sums._layout.categorizer is not None:
        raise InputError(
            "These sums hold a categorizer's categories, not slices. Give them to lloyd_step, or "
            "fill them without a categorizer."
        )
    sums._table.require_both_classes()
    return sums._table


def calibrate(sums: TrainingSums, *, training_ratio: float | None = None) -> Calibration:
    """p learned from the labels: smooth, and rising in the score.

    With `training_ratio`, the signal over the background at which the classifier was trained, the
    score itself is taken as p, and a failed closure check gives a warning.
    """
    if training_ratio is not None:
        check_positive("training_ratio", training_ratio)
    estimates = Estimates(sliced_table(sums), training_ratio)
    calibration = Calibration(estimates, "calibrated" if training_ratio is None else "score")
    warn(calibration.warnings)
    return calibration
