"""What a solver maximises, and the requirements that every cell must meet."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    YIELDS,
    cell_sums,
    sums_above,
)
from .distances import Distance


@dataclass(frozen=True)
class CellRequirements:
    min_background: float
    max_mc_uncertainty: float | None

    def admit(self, background: Array, variance: Array) -> Array:
        """Whether each cell has enough background. None at all is never enough."""
        # The slack keeps a borderline cell from depending on the order of the sums.
        most = min(self.max_mc_uncertainty or np.inf, 1e6) ** 2 * (1 + 1e-12)
        enough = (background > 0) & (background >= self.min_background * (1 - 1e-12))
        return enough & (variance <= most * background * background)

    def broken(self, sums: Array) -> Array:
        """Which cells hold events and yet fail."""
        occupied = sums[SIGNAL_VARIANCE] + sums[BACKGROUND_VARIANCE] > 0
        return occupied & ~self.admit(sums[BACKGROUND], sums[BACKGROUND_VARIANCE])


@dataclass(frozen=True)
class Objective:
    distance: Distance
    mc_statistics: bool
    requirements: CellRequirements

    def gain(self, signal: Array, background: Array, variance: Array) -> Array:
        """What each cell adds. MC statistics widen the background's variance from b to b + Σw²."""
        with np.errstate(all="ignore"):
            gain = background * self.distance.function(np.maximum(signal, 0.0) / background)
            if self.mc_statistics:
                gain *= background / (background + variance)
        return np.where(background > 0, gain, 0.0)


class TrialCells(NamedTuple):
    """What a solver knows of the cells that it tries."""

    #: These three are smoothed, and decide the gain. The variance is the background's.
    signal: Array
    background: Array
    variance: Array
    #: These two decide whether a cell is allowed.
    raw_background: Array
    raw_variance: Array
    used_slices: Array

    @classmethod
    def of(cls, sums: Array) -> TrialCells:
        return cls(*sums[: len(cls._fields)])


@dataclass(frozen=True)
class Problem:
    """One training. `smoothed` is what is optimised; the requirements apply to `raw`."""

    objective: Objective
    reject: bool
    #: The number of categories wanted in each bin, and the most of any.
    counts: Array
    categories: int
    raw: Array
    smoothed: Array
    #: With several strengths, the vector y by bin and slice. A cell then adds |y|² over twice its
    #: variance, instead of the distance.
    signals: Array | None = None

    @property
    def bins(self) -> int:
        return self.raw.shape[1]

    @property
    def width(self) -> int:
        return self.raw.shape[2]

    def part(self, bins: Array | slice) -> Problem:
        return replace(
            self,
            counts=self.counts[bins],
            raw=self.raw[:, bins],
            smoothed=self.smoothed[:, bins],
            signals=None if self.signals is None else self.signals[:, bins],
        )

    @cached_property
    def tails(self) -> Array:
        """The fields of `TrialCells` and then `signals`, summed above each position."""
        smoothed = self.smoothed[[SIGNAL, BACKGROUND, BACKGROUND_VARIANCE]]
        raw = self.raw[[BACKGROUND, BACKGROUND_VARIANCE]]
        signals = [] if self.signals is None else [self.signals]
        return sums_above(np.concatenate([smoothed, raw, [self.used_slices], *signals]))

    @property
    def used_slices(self) -> Array:
        return self.raw[SIGNAL_VARIANCE] + self.raw[BACKGROUND_VARIANCE] > 0

    @property
    def occupied(self) -> Array:
        """Which slices of each bin hold events, or some smoothed yield."""
        return (self.smoothed[YIELDS] != 0).any(axis=0) | self.used_slices

    def admits(self, sums: Array) -> Array:
        """For differences of `tails`."""
        cells = TrialCells.of(sums)
        return self.objective.requirements.admit(cells.raw_background, cells.raw_variance)

    @staticmethod
    def empty(sums: Array) -> Array:
        return TrialCells.of(sums).used_slices == 0

    def gain(self, sums: Array) -> Array:
        cells = TrialCells.of(sums)
        if self.signals is not None:
            scatter = cells.signal + cells.background + cells.variance
            return divide(np.square(sums[len(cells) :]).sum(axis=0), 2 * scatter)
        return self.objective.gain(cells.signal, cells.background, cells.variance)

    def merit(self, sums: Array, *, if_empty: float = -np.inf) -> Array:
        """What cells add, given differences of `tails`; -inf where they fail a requirement."""
        gain = self.gain(sums)
        merit = np.where(self.admits(sums) & np.isfinite(gain), gain, -np.inf)
        return merit if if_empty == -np.inf else np.where(self.empty(sums), if_empty, merit)

    def value(self, cuts: Array) -> Array:
        """The objective in each bin."""
        return self.merit(cell_sums(self.tails, cuts), if_empty=0.0).sum(axis=-1)

    def yields(self, cuts: Array) -> Array:
        """The smoothed signal and background of each cell."""
        cells = TrialCells.of(cell_sums(self.tails, cuts))
        return np.stack([cells.signal, cells.background])

    def closed(self) -> Array:
        """Cuts that reject everything or, where that is not allowed, make one category."""
        cuts = np.full((self.bins, self.categories + 1), self.width)
        cuts[:, 0] *= self.reject
        return cuts


def shares_below(values: Array) -> Array:
    """The share of each bin's total that lies below each position."""
    tails = sums_above(np.abs(values))
    return 1 - divide(tails, tails[..., :1])
