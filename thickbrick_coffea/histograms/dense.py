"""The sums as the solvers see them, and the language in which solvers give cuts.

*Sums* are arrays shaped (quantity, bin, slice). *Cuts* are positions along the slices, shaped
(bin, C + 1): category c holds the slices from cuts[:, c] up to cuts[:, c + 1], those below
cuts[:, 0] are rejected, and cuts[:, C] is the number of slices. A fractional position takes that
share of a slice. The scores at which a categorizer divides events are *thresholds*, never cuts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.special import expit

from .._util.arrays import Array
from .._util.errors import InputError
from ..binning.grid import Grid
from ..binning.slices import Slices
from ..categorizer.curves import CLOSED

#: The folds that some cuts are trained without.
LeftOut = tuple[int, ...]

QUANTITIES = 6
SIGNAL, BACKGROUND, SIGNAL_VARIANCE, BACKGROUND_VARIANCE, SIGNAL_P, BACKGROUND_P = range(QUANTITIES)
#: Pairs of quantities, with the signal's before the background's.
YIELDS, VARIANCES, WEIGHTED_P = slice(0, 2), slice(2, 4), slice(4, 6)


def sums_above(sums: Array) -> Array:
    """The sums above each position. Adding from the top keeps the thin tail accurate."""
    result = np.zeros((*sums.shape[:-1], sums.shape[-1] + 1))
    np.cumsum(sums[..., ::-1], axis=-1, out=result[..., -2::-1])
    return result


def read_at(cumulative: Array, positions: Array) -> Array:
    """`sums_above`'s result (quantity, bin, position) at positions shaped (bin, ...)."""
    bins, width = cumulative.shape[-2:]
    offsets = (np.arange(bins) * width).reshape(-1, *[1] * (positions.ndim - 1))
    rows = cumulative.reshape(-1, bins * width)
    if positions.dtype.kind != "f":
        return rows.take(positions + offsets, axis=1)
    whole = np.minimum(positions.astype(np.intp), width - 2)
    share = positions - whole
    whole += offsets
    return rows.take(whole, axis=1) * (1 - share) + rows.take(whole + 1, axis=1) * share


def cell_sums(cumulative: Array, cuts: Array) -> Array:
    """The sums in each category."""
    at = read_at(cumulative, cuts)
    return at[..., :-1] - at[..., 1:]


def score_as_p(sums: Array, training_ratio: float) -> Array:
    """The sums with signal and background taken from the score instead of the labels.

    The score is p in a mixture with S / B = training_ratio. So the events are weighted to that
    mixture, split by p, and scaled back (the paper's §3.1).
    """
    total_signal, total_background = sums[SIGNAL].sum(), sums[BACKGROUND].sum()
    boost = training_ratio * total_background / total_signal
    signal = boost * sums[SIGNAL_P] + sums[BACKGROUND_P]
    result = sums.copy()
    result[SIGNAL], result[BACKGROUND] = signal / boost, boost * sums[SIGNAL] + sums[BACKGROUND]
    result[BACKGROUND] -= signal
    return result


@dataclass(frozen=True)
class DenseSums:
    """Normalised sums over the occupied slices, shaped (fold, quantity, fine bin, slice)."""

    folds: Array
    grid: Grid
    slices: Slices
    first: int

    @classmethod
    def of_slices(cls, dense: Array, first: int, grid: Grid, slices: Slices) -> DenseSums:
        """From sums whose slices begin at `first`."""
        variance = dense[:, VARIANCES].sum(axis=(0, 2))
        occupancy = np.zeros(slices.size)
        for spread in np.sqrt(variance):
            occupancy[first : first + len(spread)] += spread / (spread.sum() or 1)
        narrow, used = slices.narrowed(occupancy), np.flatnonzero(occupancy)
        if not len(used):
            return cls(dense[..., :1], grid, narrow, 0)
        lower = np.r_[-np.inf, slices.edges][used[0] : used[-1] + 1]
        target = np.searchsorted(narrow.edges, lower, side="right")
        dense = dense[..., used[0] - first : used[-1] + 1 - first]
        if not (np.diff(target) == 1).all():
            dense = np.add.reduceat(dense, np.unique(target, return_index=True)[1], axis=-1)
        result = cls(dense, grid, narrow, int(target[0]))
        dense[:, WEIGHTED_P] = dense[:, YIELDS] * expit(result.middles)
        return result

    @property
    def width(self) -> int:
        return self.folds.shape[-1]

    def untrimmed(self, values: Array) -> Array:
        return np.pad(values, (self.first, self.slices.size - self.first - self.width))

    @cached_property
    def edges(self) -> Array:
        """The score at each position."""
        return np.r_[-CLOSED, self.slices.edges, CLOSED][self.first : self.first + self.width + 1]

    @cached_property
    def logits(self) -> Array:
        """The score at each position, on the scale where it is smooth."""
        return self.slices.to_logit(self.edges)

    @cached_property
    def middles(self) -> Array:
        """Of each slice, on the same scale."""
        return (self.logits[:-1] + self.logits[1:]) / 2

    @cached_property
    def total(self) -> Array:
        """All folds together, by fine bin."""
        return self.folds.sum(axis=0)

    @cached_property
    def dips(self) -> Array:
        """The fine bins of each bin in which the signal is clearly negative."""
        totals = self.grid.sum_fine_bins(self.total).sum(axis=-1)
        return (totals[SIGNAL] < -4 * np.sqrt(totals[SIGNAL_VARIANCE]))[self.grid.parent_bins]

    def with_dips_as_peaks(self) -> DenseSums:
        """A dip stands out as much as a peak, and the same cuts serve it."""
        if not self.dips.any():
            return self
        folds = self.folds.copy()
        for row in (SIGNAL, SIGNAL_P):
            folds[:, row, self.dips] *= -1
        return replace(self, folds=folds)

    def require_both_classes(self) -> None:
        totals = self.with_dips_as_peaks().total
        for quantity, role in ((SIGNAL, "signal"), (BACKGROUND, "background")):
            if (total := totals[quantity].sum()) <= 0:
                raise InputError(
                    f"The sums hold no {role}: its yield on the axis is {total:g}. Give a dataset "
                    f"the role {role!r} (or events that label), and see in the cutflow whether "
                    "the selection or the axis leaves it out."
                )

    def scaled(self, signal_strength: float) -> DenseSums:
        if signal_strength == 1:
            return self
        factors = np.ones(QUANTITIES)
        factors[[SIGNAL, SIGNAL_P]], factors[SIGNAL_VARIANCE] = signal_strength, signal_strength**2
        return replace(self, folds=self.folds * factors[:, None, None])

    def without(self, left_out: LeftOut) -> Array:
        """The other folds' sums by fine bin, scaled to look like a sample of the full size.

        Variances scale like yields, so that requirements and MC errors act as on all folds.
        """
        if not left_out:
            return self.total
        kept = [fold for fold in range(len(self.folds)) if fold not in left_out]
        return reduce(np.add, (self.folds[fold] for fold in kept)) * (len(self.folds) / len(kept))

    def to_thresholds(self, cuts: Array, reject: bool) -> Array:
        """Scores, shaped (boundary, bin)."""
        inner = cuts[:, int(not reject) : -1].T
        scores = np.interp(inner, np.arange(self.width + 1), self.edges)
        return np.where(inner <= 0, -CLOSED, np.where(inner >= self.width, CLOSED, scores))

    def to_cuts(self, thresholds: Array, reject: bool) -> Array:
        """The inverse of `to_thresholds`."""
        inner = np.interp(thresholds.T, self.edges, np.arange(self.width + 1))
        cuts = np.pad(inner, [(0, 0), (int(not reject), 1)])
        cuts[:, -1] = self.width
        return cuts


def merged_cells(cells: Array, first: Array | None) -> Array:
    """Cells shaped (quantity, bin, category), with each run of bins added into its first bin."""
    if first is None:
        return cells
    places = (first * first.shape[1] + np.arange(first.shape[1])).ravel()
    return np.reshape(
        [np.bincount(places, rows.ravel(), first.size) for rows in cells], cells.shape
    )
