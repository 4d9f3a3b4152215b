"""Takes the noise out of shifted templates, which a fit would take for a shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .fit_bins import ChannelBins

#: With more bins in a region, each channel is smoothed by itself.
MOST_BINS_TOGETHER = 1000
_PENALTIES = np.geomspace(1e-4, 1e5, 28)
#: How much a bend along the score may count, beside one along x.
_WEIGHTS_OF_THE_SCORE = (0.01, 1.0)


class Neighbours(NamedTuple):
    """Each row numbers three bins in a line."""

    along_x: Array
    along_the_score: Array = np.zeros((0, 3), np.intp)

    @classmethod
    def in_runs(cls, runs: Array, used: Array | bool = True) -> "Neighbours":
        """Returns those of the used bins, which are neighbours where they have the same number."""
        bins = np.flatnonzero(np.broadcast_to(used, runs.shape))
        first = np.flatnonzero(runs[bins[2:]] == runs[bins[:-2]])
        return cls(bins[first[:, None] + np.arange(3)])

    @classmethod
    def in_region(
        cls, layout: Sequence[ChannelBins], shape: tuple[int, int], is_ordered: bool
    ) -> "Neighbours":
        """Returns those among all channels of a region whose cells are shaped (category, bin)."""
        starts = np.cumsum([0, *(len(bins.starts) for bins in layout)])
        bin_of_cells = np.full(shape, -1)
        along_x = []
        for bins, start in zip(layout, starts, strict=False):
            bin_of_cells.flat[bins.cells] = start + bins.bin_of_cells
            along_x.append(start + cls.in_runs(bins.runs).along_x)
        lines = np.stack([bin_of_cells[:-2], bin_of_cells[1:-1], bin_of_cells[2:]], axis=-1)
        lines = np.unique(lines.reshape(-1, 3), axis=0)
        usable = is_ordered & (lines >= 0).all(axis=1) & np.diff(lines).all(axis=1)
        return cls(np.concatenate(along_x), lines[usable])


def smoothed(shifts: Array, nominal: Array, variance: Array, neighbours: Neighbours) -> Array:
    """Returns rows of shifts, with their ratio to the nominal smoothed, and their totals kept.

    The ratio's second differences are penalised, as strongly as generalised cross-validation asks
    for. So a shift that is smooth already stays as it is.
    """
    used = (nominal > 0) & (variance > 0)
    error = np.sqrt(variance[used])
    # In units of the MC error, each bin has about the same noise.
    units = np.eye(len(nominal))[:, used] * error / nominal[used]
    along_x, along_the_score = (
        np.diff(units[lines[used[lines].all(axis=1)]], 2, axis=1)[:, 0] for lines in neighbours
    )
    if len(along_x) + len(along_the_score) < 2:
        return shifts
    best = np.full(len(shifts), np.inf)
    change = np.zeros((len(shifts), len(error)))
    for weight in _WEIGHTS_OF_THE_SCORE if len(along_x) and len(along_the_score) else (1.0,):
        roughness = along_x.T @ along_x + weight * along_the_score.T @ along_the_score
        stiffness, modes = np.linalg.eigh(roughness)
        stiffness = stiffness.clip(0) / stiffness[-len(along_x) - len(along_the_score) :].mean()
        removed = 1 - 1 / (1 + _PENALTIES[:, None] * stiffness)
        pulls = (shifts[:, used] / error) @ modes
        misfit = pulls**2 @ removed.T**2
        # No more may be taken away than two independent samples could differ by.
        scores = np.where(misfit < 2 * len(error), misfit / removed.sum(axis=1) ** 2, np.inf)
        is_better = scores.min(axis=1) < best
        change[is_better] = -((pulls * removed[scores.argmin(axis=1)]) @ modes.T)[is_better] * error
        best = np.minimum(best, scores.min(axis=1))
    result = shifts.copy()
    share = divide(nominal[used], nominal[used].sum())
    result[:, used] += change - change.sum(axis=1, keepdims=True) * share
    return result
