"""What a solver maximises, and the limits that every cell must keep."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, divide
from .distances import Distance
from .table import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL, SIGNAL_VARIANCE, above, cells


@dataclass(frozen=True)
class Limits:
    min_background: float
    max_mc_uncertainty: float | None

    def admit(self, background: Array, variance: Array) -> Array:
        """Whether each cell has enough background. None at all is never enough."""
        # The slack keeps a cell that sits on a limit from depending on the order of the sums.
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
    limits: Limits

    def gain(self, signal: Array, background: Array, variance: Array) -> Array:
        """What each cell adds. MC statistics widen the background's variance from b to b + Σw²."""
        with np.errstate(all="ignore"):
            gain = background * self.distance.function(np.maximum(signal, 0.0) / background)
            if self.mc_statistics:
                gain *= background / (background + variance)
        return np.where(background > 0, gain, 0.0)


@dataclass(frozen=True)
class Problem:
    """One training. `guide` is the estimate that is optimised; the limits apply to `raw`."""

    objective: Objective
    reject: bool
    #: The number of categories wanted in each bin, and the most of any.
    counts: Array
    categories: int
    raw: Array
    guide: Array

    @property
    def bins(self) -> int:
        return self.raw.shape[1]

    @property
    def width(self) -> int:
        return self.raw.shape[2]

    def part(self, bins: Array | slice) -> Problem:
        return replace(
            self, counts=self.counts[bins], raw=self.raw[:, bins], guide=self.guide[:, bins]
        )

    @cached_property
    def tails(self) -> Array:
        """Sums above each position: the guide's s, b and variance, then raw b, variance and use."""
        used = self.raw[SIGNAL_VARIANCE] + self.raw[BACKGROUND_VARIANCE] > 0
        guide = self.guide[[SIGNAL, BACKGROUND, BACKGROUND_VARIANCE]]
        return above(np.concatenate([guide, self.raw[[BACKGROUND, BACKGROUND_VARIANCE]], [used]]))

    @property
    def occupied(self) -> Array:
        """Which slices of each bin hold events, or something of the guide."""
        return (self.guide[:2] != 0).any(axis=0) | (np.diff(self.tails[5]) != 0)

    def admits(self, sums: Array) -> Array:
        """For differences of `tails`."""
        return self.objective.limits.admit(sums[3], sums[4])

    @staticmethod
    def empty(sums: Array) -> Array:
        return sums[5] == 0

    def merit(self, sums: Array, *, if_empty: float = -np.inf) -> Array:
        """What cells add, given differences of `tails`; -inf where they break a limit."""
        gain = self.objective.gain(sums[0], sums[1], sums[2])
        merit = np.where(self.admits(sums) & np.isfinite(gain), gain, -np.inf)
        return merit if if_empty == -np.inf else np.where(self.empty(sums), if_empty, merit)

    def value(self, cuts: Array) -> Array:
        """The objective in each bin."""
        return self.merit(cells(self.tails, cuts), if_empty=0.0).sum(axis=-1)

    def closed(self) -> Array:
        """Cuts that reject everything or, where that is not allowed, make one category."""
        cuts = np.full((self.bins, self.categories + 1), self.width)
        cuts[:, 0] *= self.reject
        return cuts


def shares_below(values: Array) -> Array:
    """The share of each bin's total that lies below each position."""
    tails = above(np.abs(values))
    return 1 - divide(tails, tails[..., :1])
