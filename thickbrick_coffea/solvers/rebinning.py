"""The best bins of x for given cuts, by dynamic programming over the edges of the axis."""

from dataclasses import replace

import numpy as np

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..histograms.dense import YIELDS, cell_sums
from .objective import Problem

#: Splitting a bin may cost this share of the distance, over the number of bins: a fit uses
#: sidebands.
_WORTH_OF_A_BIN = 2e-3
_FEW_EDGES = 14


class Rebinner:
    """Bins are merged along the first continuous axis, alike for all values of the others."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid = problem, grid
        whole = grid.along_x(problem.tails[..., 0])
        # Where even all events together fail the requirements, no choice of bins can help.
        self._usable = problem.admits(whole.sum(axis=2))
        sizes = np.abs(grid.along_x(problem.smoothed[YIELDS].sum(axis=-1))).sum(axis=1)
        signal, background = np.cumsum(divide(sizes, sizes.sum(axis=1, keepdims=True)), axis=1)
        inner = np.searchsorted(
            0.75 * signal + 0.25 * background, np.arange(1, _FEW_EDGES) / _FEW_EDGES
        )
        self._few = np.unique(np.r_[0, inner + 1, grid.x.size].clip(max=grid.x.size))

    def _merits(self, sums: Array, edges: Array) -> Array:
        """Of the bin between any two of these edges, shaped (from, to, category)."""
        running = np.cumsum(self._grid.along_x(sums)[:, self._usable], axis=2)
        running = np.pad(running, [(0, 0), (0, 0), (1, 0), (0, 0)])[:, :, edges]
        start, stop = np.triu_indices(len(edges), 1)
        cells = running[:, :, stop] - running[:, :, start]
        found = self._problem.merit(cells, if_empty=0.0).sum(axis=0)
        merits = np.full((len(edges), len(edges), sums.shape[-1]), -np.inf)
        merits[start, stop] = np.where(self._problem.empty(cells).all(axis=0), -np.inf, found)
        return merits

    @staticmethod
    def _best(merits: Array) -> tuple[Array, Array]:
        """The best total up to each edge, and the edge before it."""
        best, before = np.zeros(merits.shape[1:]), np.zeros(merits.shape[1:], np.intp)
        for stop in range(1, len(best)):
            totals = best[:stop] + merits[:stop, stop]
            best[stop], before[stop] = totals.max(axis=0), totals.argmax(axis=0)
        return best, before

    def merit(self, sums: Array) -> Array:
        """What categories would add with good bins. Only a few edges are tried."""
        return self._best(self._merits(sums, self._few))[0][-1]

    def _edges(self, merits: Array) -> list[Array]:
        totals = self._best(merits)[0][-1]
        bonus = _WORTH_OF_A_BIN * np.abs(totals[np.isfinite(totals)]).sum() / len(merits)
        found = []
        for before in self._best(merits + bonus + 1e-300)[1].T:
            path = [len(merits) - 1]
            while path[-1]:
                path.append(before[path[-1]])
            found.append(np.array(path[::-1]))
        return found

    def _all_merits(self, cuts: Array) -> Array:
        return self._merits(cell_sums(self._problem.tails, cuts), np.arange(self._grid.x.size + 1))

    def value(self, cuts: Array) -> float:
        """The distance of these cuts, with their best bins."""
        return float(np.nan_to_num(self._best(self._all_merits(cuts))[0][-1], neginf=0.0).sum())

    def edges(self, cuts: Array) -> list[Array]:
        """For each category, the places of its edges among those of the axis."""
        return self._edges(self._all_merits(cuts))

    def shared_edges(self, cuts: Array) -> Array:
        """The same, if all categories have the same bins."""
        merits = self._all_merits(cuts)
        used = np.isfinite(merits).any(axis=(0, 1))
        return self._edges(merits[..., used].sum(axis=-1, keepdims=True))[0]


def joining(wider: Array) -> Array:
    """The matrix that adds bins into the wider ones that these numbers, from zero, name."""
    return np.equal.outer(np.arange(wider.max() + 1), wider).astype(float)


def on_wider_bins(problem: Problem, wider: Array) -> Problem:
    joins = joining(wider)
    counts = np.full(len(joins), problem.categories)
    return replace(
        problem,
        counts=counts,
        raw=joins @ problem.raw,
        smoothed=joins @ problem.smoothed,
        signals=None if problem.signals is None else joins @ problem.signals,
    )
