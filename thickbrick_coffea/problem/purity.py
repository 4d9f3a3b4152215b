"""Estimates of the signal and background in each slice, from all folds or from some."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._util.arrays import Array
from ..histograms.dense import (
    BACKGROUND,
    SIGNAL,
    YIELDS_AND_VARIANCES,
    DenseSums,
    LeftOut,
    score_as_p,
)
from .logistic import LogisticFit, Regression

#: The regression takes nearby events to weigh alike. Where they do not, the labels know better.
_LEAST_RAW_SHARE = 0.2


class PurityEstimates:
    """They are by bin, or with `by_fine_bin` by fine bin. Each regression is fitted once."""

    def __init__(
        self, dense: DenseSums, training_ratio: float | None = None, *, by_fine_bin: bool = False
    ) -> None:
        grid = dense.grid.fine_bins if by_fine_bin else dense.grid.divided(1)
        folds = dense.folds if by_fine_bin else dense.grid.sum_fine_bins(dense.folds)
        self.dense = replace(dense, folds=folds, grid=grid)
        self._training_ratio = training_ratio or 1.0
        self._fits: dict[LeftOut, LogisticFit] = {}

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.dense.grid, self.dense.middles)

    def _fit(self, left_out: LeftOut) -> LogisticFit:
        if left_out not in self._fits:
            self._fits[left_out] = self._regression(self.dense.without(left_out))
        return self._fits[left_out]

    def sums(self, purity: str | None, left_out: LeftOut = ()) -> Array:
        """Returns the yields and variances. None mixes the calibrated estimate with the labels:
        the more of them, the more the regression leaves unexplained."""
        raw = self.dense.without(left_out)
        if purity == "labels":
            return raw[YIELDS_AND_VARIANCES]
        if purity == "score":
            return score_as_p(raw, self._training_ratio)[YIELDS_AND_VARIANCES]
        fit = self._fit(left_out)
        if purity == "calibrated":
            return fit.sums
        return fit.sums + max(fit.raw_share, _LEAST_RAW_SHARE) * (
            raw[YIELDS_AND_VARIANCES] - fit.sums
        )

    def log_ratio(self, purity: str | None, left_out: LeftOut = ()) -> Array:
        """Returns log(s / b) in each slice, which rises with the score."""
        if purity != "score":
            return self._fit(left_out).log_ratio
        raw = self.dense.without(left_out)
        shift = score_shift(raw, self._training_ratio)
        return np.tile(self.dense.middles + shift, (raw.shape[1], 1))


def score_shift(sums: Array, training_ratio: float) -> float:
    """Returns what turns the logit of a score that is p into log(s / b) of the expected events."""
    return float(np.log(sums[SIGNAL].sum() / sums[BACKGROUND].sum() / training_ratio))
