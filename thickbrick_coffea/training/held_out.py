"""Figures on events that the cuts have not seen, with their uncertainty from MC statistics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array, divide
from .._util.estimate import Estimate
from ..binning.grid import Grid
from ..categorizer.thresholds import Knots
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    VARIANCES,
    YIELDS,
    YIELDS_AND_VARIANCES,
    cell_sums,
    merged_cells,
    sums_above,
)
from ..solvers.objective import CellRequirements

#: What each cell adds, from its signal, background and background variance.
CellFigure = Callable[[Array, Array, Array], Array]

# A fit cannot use a cell with under five effective background events, so neither do we.
_FITTABLE = CellRequirements(0.0, 5**-0.5)
_STEP = 0.01


@dataclass(frozen=True)
class HeldOutFigure:
    """A held-out figure, fold by fold."""

    #: What the events of each fold add.
    parts: Array
    #: How far one standard deviation of each independent sum would move it.
    shifts: Array

    @classmethod
    def spliced(cls, by_fold: Sequence[HeldOutFigure]) -> HeldOutFigure:
        """Each fold's part from the figure of the candidate that was chosen without that fold.

        Pooling the cells of unlike candidates instead would blur them, and understate all.
        """
        parts = [score.parts[fold] for fold, score in enumerate(by_fold)]
        return cls(np.array(parts), np.array([s.shifts[fold] for fold, s in enumerate(by_fold)]))

    @classmethod
    def total(cls, figures: Sequence[HeldOutFigure]) -> HeldOutFigure:
        return cls(np.sum([f.parts for f in figures], 0), np.sum([f.shifts for f in figures], 0))

    def without(self, fold: int) -> HeldOutFigure:
        return HeldOutFigure(np.delete(self.parts, fold), np.delete(self.shifts, fold, axis=0))

    def __sub__(self, other: HeldOutFigure) -> HeldOutFigure:
        """Paired: events that both treat alike cancel."""
        return HeldOutFigure(self.parts - other.parts, self.shifts - other.shifts)

    @property
    def value(self) -> float:
        return float(self.parts.sum())

    @property
    def uncertainty(self) -> float:
        return float(np.sqrt(np.square(self.shifts).sum()))

    def estimate(self) -> Estimate:
        return Estimate(self.value, self.uncertainty)

    def root(self) -> Estimate:
        """Z, if this is Z². The error stays finite where Z² is within its own of zero."""
        root = max(self.value, 0.0) ** 0.5
        return Estimate(root, self.uncertainty / (max(2 * root, self.uncertainty**0.5) or 1.0))

    def error(self) -> Estimate:
        """The error on a strength, if this is its precision."""
        root, uncertainty = self.root()
        return Estimate(1 / root, uncertainty / root**2) if root else Estimate(np.inf, np.inf)

    def gain_over(self, other: HeldOutFigure) -> Estimate | None:
        """Z / Z_other − 1, if both are Z²."""
        if self.value <= 0 or other.value <= 0:
            return None
        ratio = (self.value / other.value) ** 0.5
        relative = HeldOutFigure(self.parts, self.shifts / self.value - other.shifts / other.value)
        return Estimate(ratio - 1, ratio * relative.uncertainty / 2)


def _merge_thin(sums: Array) -> tuple[Array, Array]:
    """The cells after thin ones have joined the next below, and the cell that each is now in."""
    merged, carried = np.zeros_like(sums), np.zeros_like(sums[..., 0])
    complete = np.zeros(sums.shape[1:], bool)
    for c in reversed(range(sums.shape[-1])):
        carried = carried + sums[..., c]
        done = complete[:, c] = _FITTABLE.admit(carried[BACKGROUND], carried[BACKGROUND_VARIANCE])
        merged[:, done, c], carried[:, done] = carried[:, done], 0.0
    # What is left joins the lowest complete cell. A bin with none has no figure.
    lowest = complete.argmax(axis=1)
    rest = merged[:, np.arange(len(lowest)), lowest] + carried
    joins = _FITTABLE.admit(rest[BACKGROUND], rest[BACKGROUND_VARIANCE])
    merged[:, joins, lowest[joins]] = rest[:, joins]
    home = np.where(complete, np.arange(sums.shape[-1]), np.where(joins, lowest, 0)[:, None])
    return merged, np.maximum.accumulate(home, axis=1)


def _unbiased(figure: CellFigure, sums: Array) -> tuple[float, Array]:
    """The figure less what noise adds to it, and its slopes in each cell's s and b.

    A convex function of noisy sums is too high on average, by half its curvature times their
    variance. At a fixed event weight every figure is homogeneous in s and b, so the derivatives
    in b follow from those in s.
    """
    s, b = np.maximum(sums[SIGNAL], 0.0), sums[BACKGROUND]
    down, value, up = (
        np.nan_to_num(figure(s * factor, b, sums[BACKGROUND_VARIANCE]), posinf=0.0, neginf=0.0)
        for factor in (1 - _STEP, 1.0, 1 + _STEP)
    )
    slope, curvature = (up - down) / (2 * _STEP), (up - 2 * value + down) / _STEP**2
    noise_s = np.minimum(divide(sums[SIGNAL_VARIANCE], s * s), 1.0)
    noise_b = divide(sums[BACKGROUND_VARIANCE], b * b)
    total = value - curvature / 2 * (noise_s + noise_b) / (1 + noise_b)
    return float(total.sum()), np.stack([divide(slope, s), divide(value - slope, b)]) / (
        1 + noise_b
    )


class FoldScorer:
    """Scores cuts on folds, each fold with cuts of its own, by pooling their cells."""

    def __init__(self, folds: Array, grid: Grid) -> None:
        self._grid, self._count = grid, len(folds)
        self._tails = sums_above(folds[:, YIELDS_AND_VARIANCES])
        self._deviations = np.sqrt(folds[:, VARIANCES])

    def score(
        self, figure: CellFigure, cuts: dict[int, Array], first: Array | None = None
    ) -> HeldOutFigure:
        """`cuts` gives, for each fold to be counted, positions shaped (fine bin, point, C + 1)."""
        scale = self._count / len(cuts)
        by_fold = np.array([cell_sums(self._tails[f], one).mean(axis=2) for f, one in cuts.items()])
        by_fold = self._grid.sum_fine_bins(by_fold) * scale
        merged, home = _merge_thin(merged_cells(by_fold.sum(axis=0), first))
        value, slopes = _unbiased(figure, merged)
        slopes = np.take_along_axis(slopes, home[None], axis=2)
        if first is not None:
            slopes = np.take_along_axis(slopes, first[None], axis=1)
        parts = (by_fold[:, YIELDS] * slopes).sum(axis=(1, 2, 3))
        parts += (value - parts.sum()) / len(parts)
        shifts = [self.shifts(slopes * scale, fold, one) for fold, one in cuts.items()]
        return HeldOutFigure(parts, np.array(shifts))

    def in_own_bins(
        self, figure: CellFigure, cuts: dict[int, Array], bin_edges: Sequence[Knots]
    ) -> HeldOutFigure:
        """With rebinning, each fold gives its part of the figure in the bins chosen without it."""
        if not any(bin_edges):
            return self.score(figure, cuts)
        return HeldOutFigure.spliced(
            [self.score(figure, cuts, self._grid.first_of_each_run(own)) for own in bin_edges]
        )

    def shifts(self, slopes: Array, fold: int, cuts: Array) -> Array:
        """What one σ of each of a fold's sums adds to a figure with these slopes in s and b."""
        rises = np.diff(slopes[:, self._grid.parent_bins], prepend=0.0).transpose(1, 0, 2)
        tops = np.arange(1, self._tails.shape[-1])
        passing = np.clip(tops - cuts[..., :-1, None], 0, 1).mean(axis=1)
        return (rises @ passing).transpose(1, 0, 2) * self._deviations[fold]
