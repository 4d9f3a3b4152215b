"""A search for cuts on some folds: what it maximises, and what every cell must meet."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.arrays import Array
from ..._util.numerics import cumulative_shares, quantile_places
from ...histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    QUANTITIES,
    SIGNAL,
    SIGNAL_VARIANCE,
    YIELDS,
    cell_sums,
    sums_above,
)
from ..objectives.objective import Objective

#: The rows of `Search.cumulative` after the objective's. They decide whether a cell is allowed.
RAW_BACKGROUND, RAW_VARIANCE, USED_SLICES = range(-3, 0)


@dataclass(frozen=True)
class CellRequirements:
    """How much background, and how well known, every cell must hold."""

    min_background: float
    max_mc_uncertainty: float | None
    #: The least effective simulated events of the backgrounds that each pattern matches.
    min_events: dict[str, float] = field(default_factory=dict)
    #: In a measurement the signal is there, so the MC error is taken relative to the whole yield.
    with_signal: bool = False

    def admit(self, background: Array, variance: Array, signal: Array | float = 0.0) -> Array:
        """Returns whether each cell has enough background. None at all is never enough."""
        # The slack keeps a borderline cell from depending on the order of the sums.
        most = min(self.max_mc_uncertainty or np.inf, 1e6) ** 2 * (1 + 1e-12)
        enough = (background > 0) & (background >= self.min_background * (1 - 1e-12))
        whole = self.whole(background, signal)
        return enough & (variance <= most * whole * whole)

    def whole(self, background: Array, signal: Array | float) -> Array:
        """Returns the yield that the MC error is compared with."""
        return background + np.maximum(signal, 0) if self.with_signal else background

    def broken(self, sums: Array) -> Array:
        """Returns which cells hold events and yet fail."""
        occupied = sums[SIGNAL_VARIANCE] + sums[BACKGROUND_VARIANCE] > 0
        return occupied & ~self.admit(sums[BACKGROUND], sums[BACKGROUND_VARIANCE], sums[SIGNAL])


@dataclass(frozen=True)
class Search:
    """The objective reads `smoothed`, and the requirements apply to `raw`."""

    objective: Objective
    requirements: CellRequirements
    reject: bool
    #: The number of categories wanted in each bin, and the most of any.
    counts: Array
    categories: int
    #: The dense sums, shaped (quantity, bin, slice), and then the rows of some `Guards`.
    raw: Array
    #: The objective's rows, shaped (row, bin, slice).
    smoothed: Array
    #: The least effective events that each of the guards asks for.
    least_events: tuple[float, ...] = ()

    @property
    def bins(self) -> int:
        return self.raw.shape[1]

    @property
    def width(self) -> int:
        return self.raw.shape[2]

    @property
    def first_cut(self) -> int:
        """The lowest cut that can move. Without rejection, cut 0 lies below all events."""
        return int(not self.reject)

    def part(self, bins: Array | slice) -> Search:
        """Returns the search in some of the bins."""
        return replace(
            self, counts=self.counts[bins], raw=self.raw[:, bins], smoothed=self.smoothed[:, bins]
        )

    def with_same_sums(self, **changes: Any) -> Search:
        """Returns another search on these sums, whose cumulative sums are not worked out again."""
        other = replace(self, **changes)
        vars(other)["cumulative"] = self.cumulative
        return other

    def about(self, cuts: Array) -> Search:
        """Returns the search with the fit of these cuts held fixed, so that cells add."""
        if self.objective.is_a_sum:
            return self
        cells = cell_sums(self.cumulative, cuts).reshape(len(self.cumulative), -1)
        return self.with_same_sums(objective=self.objective.about(cells))

    @cached_property
    def share(self) -> float:
        """About how much of the objective these bins give, beside the cells that are fixed."""
        if self.objective.fixed is None or not self.objective.fixed.size:
            return 1.0
        cells = cell_sums(self.cumulative, self.quantile_cuts()).reshape(len(self.cumulative), -1)
        lost = self.objective.value(cells) - self.objective.value(cells[:, :0])
        return float(np.clip(-np.expm1(-abs(lost)), 0.01, 1))

    def quantile_cuts(self) -> Array:
        """Returns cuts that give each category the same share of each bin's signal."""
        ranks = np.arange(self.categories + 1) + self.reject
        levels = ranks / (self.counts[:, None] + self.reject)
        places = quantile_places(cumulative_shares(self.smoothed[SIGNAL]), levels)
        return np.where(levels < 1 - 1e-6, places, self.width)

    @cached_property
    def cumulative(self) -> Array:
        """The objective's rows and the raw ones, summed above each position."""
        raw = self.raw[[*range(QUANTITIES, len(self.raw)), BACKGROUND, BACKGROUND_VARIANCE]]
        return sums_above(np.concatenate([self.smoothed, raw, [self.used_slices]]))

    @cached_property
    def top_cuts(self) -> Array:
        """For each bin and position, the nearest one below that leaves a valid cell above it. A
        position with no events above it stays."""
        positions = np.arange(self.width + 1)
        allowed = self.admits(self.cumulative) | self.empty(self.cumulative)
        return np.maximum.accumulate(np.where(allowed, positions, 0), axis=1)

    @property
    def used_slices(self) -> Array:
        """Which slices of each bin hold simulated events."""
        return self.raw[SIGNAL_VARIANCE] + self.raw[BACKGROUND_VARIANCE] > 0

    @property
    def occupied(self) -> Array:
        """Which slices of each bin hold events, or some smoothed yield."""
        return (self.smoothed[YIELDS] != 0).any(axis=0) | self.used_slices

    def admits(self, cells: Array) -> Array:
        """Returns which cells meet the requirements. Cells are differences of `cumulative`."""
        admitted = self.requirements.admit(
            cells[RAW_BACKGROUND], cells[RAW_VARIANCE], cells[SIGNAL]
        )
        for i, least in enumerate(self.least_events):
            row = len(self.smoothed) + 3 * i
            admitted &= passes_guard(cells[row : row + 3], least)
        return admitted

    @staticmethod
    def empty(cells: Array) -> Array:
        """Returns which cells hold no simulated event."""
        return cells[USED_SLICES] == 0

    def merit(self, cells: Array, *, if_empty: float = -np.inf) -> Array:
        """Returns what each cell adds, or −∞ where it fails a requirement."""
        gain = self.objective.gain(cells)
        merit = np.where(self.admits(cells) & np.isfinite(gain), gain, -np.inf)
        return merit if if_empty == -np.inf else np.where(self.empty(cells), if_empty, merit)

    def value(self, cuts: Array) -> Array:
        """Returns what each bin adds."""
        return self.merit(cell_sums(self.cumulative, cuts), if_empty=0.0).sum(axis=-1)

    def yields(self, cuts: Array) -> Array:
        """Returns the smoothed signal and background of each cell."""
        return cell_sums(self.cumulative[YIELDS], cuts)

    def closed(self) -> Array:
        """Returns cuts that reject everything or, where that is not allowed, make one category."""
        cuts = np.full((self.bins, self.categories + 1), self.width)
        cuts[:, 0] *= self.reject
        return cuts


def passes_guard(sums: Array, least: float) -> Array:
    """Returns which cells have so many effective events, or need none, from a guard's rows."""
    yields, variance, need = sums
    enough = (yields > 0) & (yields * yields >= least * (1 - 1e-12) * variance)
    return np.asarray(enough | (need <= 0))
