"""p(x, score), the probability that an event is signal, and whether the labels bear it out."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, expit

from ..._util.arrays import Array, divide, floats_per_event, per_event
from ..._util.errors import check_positive, warn
from ..._util.numerics import cumulative_shares, quantile_places
from ..._util.public import Public, wrap
from ..._util.summary import Summarised, Summary
from ...histograms.dense import BACKGROUND, SIGNAL, VARIANCES, YIELDS, DenseSums
from ...histograms.training_sums import TrainingSums, trainable_sums
from .purity import log_ratio_of

_SCORE_GROUPS = 10
_X_GROUPS = 4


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
    totals = sums[YIELDS].sum(axis=(1, 2), keepdims=True)
    signal, background = sums[YIELDS] / totals
    variances = sums[VARIANCES] / totals**2
    p = expit(log_ratio + np.log(totals[BACKGROUND] / totals[SIGNAL]))
    events = signal + background
    # Expected, not observed, variances: a group that lacks one class has an error too.
    spread = p * (1 - p) * np.abs(events)
    typical = variances.sum(axis=(1, 2))
    expected = spread * (typical[SIGNAL] * (1 - p) + typical[BACKGROUND] * p)
    observed = variances[SIGNAL] * (1 - p) ** 2 + variances[BACKGROUND] * p**2
    terms = [events, signal, events * p, expected, observed]
    for axis, count in ((1, _SCORE_GROUPS), (0, _X_GROUPS)):
        shares = cumulative_shares(np.abs(events).sum(axis=1 - axis))
        starts = np.unique(quantile_places(shares, np.arange(count) / count))
        terms = [np.add.reduceat(term, starts, axis=axis) for term in terms]
        events, signal, predicted, expected, observed = terms
    excess = signal - predicted
    variance = np.maximum(expected, observed)
    p_value = chdtrc((variance > 0).sum(), divide(excess**2, variance).sum())
    weight = events.sum(axis=0)
    return Closure(
        divide(predicted.sum(axis=0), weight),
        divide(signal.sum(axis=0), weight),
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


class PurityCurves:
    """What a `Calibration` holds: log(s / b) against the score, in each bin."""

    def __init__(self, dense: DenseSums, training_ratio: float | None) -> None:
        """With a `training_ratio`, the score itself is taken as p."""
        by_bin = dense.grid.sum_fine_bins(dense.folds)
        self.dense = replace(dense, folds=by_bin, grid=dense.grid.divided(1))
        self._is_score = training_ratio is not None
        self._log_ratio = log_ratio_of(
            self.dense.total, dense.middles, self.dense.grid, training_ratio
        )

    def purity_at(self, bins: Array, score: Array) -> Array:
        logits = self.dense.slices.to_logit(score)
        result = np.full(len(score), np.nan)
        for i in np.unique(bins[bins >= 0]):
            result[bins == i] = np.interp(logits[bins == i], self.dense.middles, self._log_ratio[i])
        return expit(result)

    def scores_at(self, log_ratios: Array) -> Array:
        """Returns the scores with these values of log(s / b), shaped (bin, boundary)."""
        pairs = zip(log_ratios, self._log_ratio, strict=True)
        logits = np.array([np.interp(*pair, self.dense.middles) for pair in pairs])
        return self.dense.slices.from_logit(logits)

    @cached_property
    def closure(self) -> Closure:
        return check_closure(self.dense.total, self._log_ratio)

    @property
    def warnings(self) -> list[str]:
        return closure_warnings(self.closure) if self._is_score else []


class Calibration(Public[PurityCurves], Summarised):
    """The probability p that an event is signal, as a function. `calibrate` makes one."""

    def __call__(self, x: Any, score: Any) -> Array:
        """p among the expected events.

        Args:
            x: The fitted variable of each event, in the form that the sums were filled with.
            score: The classifier's output for each event.

        Returns:
            p for each event; NaN where x is off the axis.
        """
        grid = self._inner.dense.grid
        score = floats_per_event("score", score, None)
        pairs = zip(grid.components, grid.split(x), strict=True)
        columns = [component.convert(*per_event("x", v, len(score))) for component, v in pairs]
        return self._inner.purity_at(grid.index(columns, len(score)), score)

    @property
    def closure(self) -> Closure:
        """p beside the labels: `predicted`, `observed`, `uncertainty`, `p_value` and `passes`."""
        return self._inner.closure

    @property
    def warnings(self) -> list[str]:
        """Says so if a score that was taken as p fails the closure."""
        return self._inner.warnings

    def _summary(self) -> Summary:
        closure = self.closure
        groups = zip(closure.predicted, closure.observed, closure.uncertainty, strict=True)
        return Summary(
            f"Closure of p, with balanced classes: {'passes' if closure.passes else 'FAILS'}",
            ["predicted", "share of signal"],
            [[f"{p:.3f}", f"{share:.3f} ± {error:.3f}"] for p, share, error in groups],
            self.warnings,
        )


def calibrate(sums: TrainingSums, *, training_ratio: float | None = None) -> Calibration:
    """Learns p, the probability that an event is signal, from the labels.

    Args:
        sums: As for `train`.
        training_ratio: The signal over the background at which the classifier was trained. If
            given, the score itself is taken as p, and a warning says if the labels contradict that.

    Returns:
        A `Calibration`: a smooth function of x and the score, which rises with the score.
    """
    if training_ratio is not None:
        check_positive("training_ratio", training_ratio)
    curves = PurityCurves(trainable_sums(sums), training_ratio)
    warn(curves.warnings)
    return wrap(Calibration, curves)
