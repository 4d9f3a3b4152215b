"""Smoothed estimates of the signal and background in each slice, from all folds or from some."""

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

# The share of the labels in "blended". It lets through what the model is too stiff for.
_BLEND = 0.2


class SmoothedYields:
    """By bin, or with `by_fine_bin` by fine bin. Each is worked out once."""

    def __init__(
        self, dense: DenseSums, training_ratio: float | None, *, by_fine_bin: bool = False
    ) -> None:
        grid = dense.grid.fine_bins if by_fine_bin else dense.grid.divided(1)
        folds = dense.folds if by_fine_bin else dense.grid.sum_fine_bins(dense.folds)
        self.dense, self._ratio = replace(dense, folds=folds, grid=grid), training_ratio
        self._raw: dict[LeftOut, Array] = {}
        self._models: dict[LeftOut, LogisticFit] = {}

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.dense.grid, self.dense.middles)

    def raw(self, left_out: LeftOut) -> Array:
        if left_out not in self._raw:
            self._raw[left_out] = self.dense.without(left_out)
        return self._raw[left_out]

    def _model(self, left_out: LeftOut) -> LogisticFit:
        if left_out not in self._models:
            self._models[left_out] = self._regression(self.raw(left_out))
        return self._models[left_out]

    def estimate(self, purity: str, left_out: LeftOut = ()) -> Array:
        raw = self.raw(left_out)
        if purity == "labels":
            return raw
        if purity == "score":
            assert self._ratio is not None
            return score_as_p(raw, self._ratio)
        modelled = self._model(left_out).sums
        return (
            modelled
            if purity == "calibrated"
            else (1 - _BLEND) * modelled + _BLEND * raw[YIELDS_AND_VARIANCES]
        )

    def log_ratio(self, purity: str, left_out: LeftOut = ()) -> Array:
        """log(s / b) in each slice, rising with the score."""
        if purity != "score":
            return self._model(left_out).log_ratio
        raw = self.raw(left_out)
        shift = score_shift(raw, self._ratio or 1.0)
        return np.tile(self.dense.middles + shift, (raw.shape[1], 1))


def score_shift(sums: Array, training_ratio: float) -> float:
    """What to add to the logit of a score that is p, to get log(s / b) of the expected events."""
    return float(np.log(sums[SIGNAL].sum() / sums[BACKGROUND].sum() / training_ratio))
