"""The background's efficiency, which is the scale on which curves are smooth."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import expit

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..histograms.dense import BACKGROUND, read_at, sums_above
from .search import RAW_BACKGROUND, RAW_VARIANCE, Search

#: The log-odds that a background event fails a cut, from a very loose cut to a very tight one.
LOG_ODDS = np.arange(-6, 14.01, 0.125)
_TELLING = (LOG_ODDS % 1 == 0) & (LOG_ODDS >= -1) & (LOG_ODDS <= 3)
_STIFFNESSES = np.geomspace(1e4, 1e-2, 7)


def passing_share(search: Search) -> Array:
    """Returns the share of each bin's background above each position. An empty bin gets that of
    all bins together."""
    tails = sums_above(search.smoothed[BACKGROUND])
    # Negative weights can make the passing background rise with the cut; this cannot.
    passing = np.maximum.accumulate(tails[:, ::-1], axis=1)[:, ::-1]
    passing = np.where(passing[:, :1] > 0, passing, passing.sum(axis=0))
    return divide(passing, passing[:, :1])


def efficiency_table(search: Search) -> Array:
    """Returns the position in each bin at which the background has each of the `LOG_ODDS`."""
    positions = np.arange(search.width + 1.0)
    return np.array(
        [np.interp(-expit(-LOG_ODDS), -row, positions) for row in passing_share(search)]
    )


def smoothed_along_x(
    table: Array, search: Search, grid: Grid, logits: Array, most_misfit: float
) -> Array:
    """Returns an efficiency table without the noise of each bin's few events.

    Smoothing may move the efficiencies by `most_misfit`, as χ² for each bin; noise alone gives 1.
    It also carries the table through bins with no events. `logits` holds each position's score.
    """
    passing = passing_share(search)
    positions = np.arange(search.width + 1.0)
    whole = search.tails[..., 0]
    events = divide(whole[RAW_BACKGROUND].clip(0) ** 2, whole[RAW_VARIANCE])
    if grid.smooth_axis is None or grid.x.size < 4 or not events.any():
        return table
    scores = np.interp(table, positions, logits)

    def smoothed(levels: Array | slice, stiffness: float) -> Array:
        weights = grid.along_x(events[None] / events.mean())[0]
        pairs = zip(grid.along_x(scores[None, :, levels])[0], weights, strict=True)
        curves = grid.from_along_x(np.array([_whittaker(*pair, stiffness) for pair in pairs]))
        return np.interp(np.maximum.accumulate(curves, axis=1), logits, positions)

    wanted = expit(-LOG_ODDS[_TELLING])
    for stiffness in _STIFFNESSES:
        actual = read_at(passing[None], smoothed(_TELLING, stiffness))[0]
        misfit = events @ ((actual - wanted) ** 2 / (wanted * (1 - wanted))).mean(axis=1)
        if misfit < most_misfit * (events > 0).sum():
            return smoothed(slice(None), stiffness)
    return np.where(events[:, None] > 0, table, smoothed(slice(None), _STIFFNESSES[-1]))


def _whittaker(values: Array, weights: Array, stiffness: float) -> Array:
    """Returns the curves nearest to the columns of `values`, with their bends penalised."""
    weights = weights + 1e-6
    rows = np.ones(len(values) - 2)
    bands = np.zeros((3, len(values)))
    bands[0] = np.convolve(rows, [1, 4, 1])
    bands[1, :-1] = np.convolve(rows, [-2, -2])
    bands[2, :-2] = rows
    bands *= stiffness
    bands[0] += weights
    return solveh_banded(bands, weights[:, None] * values, lower=True)
