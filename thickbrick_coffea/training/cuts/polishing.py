"""Moves the edges of a score's bins to where the fit achieves the most.

Edges that maximise what a fit claims seek out the noise of the shifted templates. Here the fit
takes its weights from the raw sums, as it will, while the smoothed sums stand in for the truth. So
the edges avoid the noise that would mislead it. `objectives.achieved` has the formula.
"""

from collections.abc import Sequence

import numpy as np

from ..._util.arrays import Array, divide
from ...histograms.dense import BACKGROUND, SIGNAL, sums_above
from ..objectives.achieved import LinearFit
from ..problem.slices import FURTHER_ROWS, YIELD_ROWS
from .repair import compact
from .search import Search

_ROUNDS = 3
#: In slices. No move goes further than an eighth of all slices, or than 8 where they are few.
_MOVES = np.array([0, *(s * size for size in (1, 2, 3, 5, 8, 13, 21, 34) for s in (-1, 1))])
#: The share of Z² that a move must add, where there is one region.
_LEAST_GAIN = 0.002


def _moments(fit: LinearFit, cells: Array) -> Array:
    """Takes smoothed and raw rows, shaped (2, row, ..., cell). Returns the sums over the cells
    that give the fit's weights, their response in truth, and their variance."""
    truth, raw = np.moveaxis(cells[:, [SIGNAL, *range(FURTHER_ROWS.start, cells.shape[1])]], 1, -2)
    true_variance, variance = (fit.variance(*rows[YIELD_ROWS])[..., None, :] for rows in cells)
    weighted = divide(raw, variance) * (cells[1, BACKGROUND] > 0)[..., None, :]
    others = raw, truth, weighted * true_variance
    return np.stack([weighted @ other.swapaxes(-1, -2) for other in others], axis=-3)


def _achieved(fit: LinearFit, moments: Array) -> Array:
    """Returns Z² for each trial."""
    fitted, response, variance = moments.swapaxes(0, 1)
    signal = np.eye(len(fit.prior) + 1)[None, :, :1]
    weights = np.linalg.solve(fitted + np.diag([1e-200, *fit.prior]), signal).swapaxes(1, 2)
    moves = (weights @ response)[:, 0]
    statistical = (weights @ variance @ weights.swapaxes(1, 2)).ravel()
    return divide(moves[:, 0].clip(0) ** 2, statistical + moves[:, 1:] ** 2 @ (fit.prior >= 1))


def polished(
    search: Search, fit: LinearFit, cuts: Array, rows: Array, others: Sequence[Array]
) -> Array:
    """Returns better cuts for a search of one bin. `rows` holds the smoothed and the raw rows of
    its slices, and `others` those of the cells of each other region. Edges that meet are merged."""
    cumulative = sums_above(rows[:, :, 0])
    fixed = _moments(fit, np.concatenate([cumulative[..., :0], *others], axis=-1))
    edges, moves = cuts[0], _MOVES[np.abs(_MOVES) <= max(search.width / 8, 8)]
    for _ in range(_ROUNDS):
        before = edges
        for c in reversed(range(1, np.argmax(edges == search.width))):
            trials = np.tile(edges, (len(moves), 1))
            trials[:, c] = (edges[c] + moves).clip(0, search.width)
            trials.sort()
            cells = -np.diff(search.cumulative[:, 0, trials])
            trials = trials[
                (search.admits(cells) | (np.diff(trials) == 0)).all(axis=1) | (moves == 0)
            ]
            values = _achieved(fit, fixed + _moments(fit, -np.diff(cumulative[..., trials])))
            if values.max() > values[0] * (1 + _LEAST_GAIN / (1 + len(others))):
                edges = trials[values.argmax()]
        if edges is before:
            break
    return compact(search, edges[None])
