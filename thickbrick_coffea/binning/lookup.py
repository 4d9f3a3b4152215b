"""The one routine that turns values into bins, for x and for the score alike."""

import numpy as np

from .._util.arrays import Array, pieces


class EdgeLookup:
    """Counts the edges at or below each value, exactly as `searchsorted(side="right")`.

    A regular table leads to the only edge that a value needs to be compared with. The table's
    arithmetic rises with the value and is applied to the edges too, so rounding cannot misplace
    anything. NaN counts no edges.
    """

    def __init__(self, edges: Array, span: tuple[float, float], cells: int) -> None:
        self._edges, self._last = edges, cells + 2
        self._scale = cells / (span[1] - span[0])
        self._origin = span[0] - 1.5 / self._scale
        cell = self._cell(edges)
        held = np.bincount(cell, minlength=self._last + 1)
        self._below = np.cumsum(held) - held
        self._split = np.full(self._last + 1, np.nan)
        self._split[cell] = edges
        self._below[held > 1] = -2
        self._crowded = bool((held > 1).any())

    def _cell(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            position = values - self._origin
            position *= self._scale
        np.fmax(position, 0.0, out=position)
        np.minimum(position, self._last, out=position)
        return position.astype(np.intp)

    def __call__(self, values: Array) -> Array:
        counts = np.empty(len(values), np.intp)
        for piece in pieces(len(values)):
            part, count = values[piece], counts[piece]
            cell = self._cell(part)
            self._below.take(cell, out=count, mode="wrap")
            count += part >= self._split.take(cell, mode="wrap")
            if self._crowded:
                rest = np.flatnonzero(count < 0)
                count[rest] = self._edges.searchsorted(np.fmax(part[rest], -np.inf), side="right")
        return counts
