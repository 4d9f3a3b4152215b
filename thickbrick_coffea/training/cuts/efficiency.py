"""The background's efficiency, which is the scale on which curves are smooth."""

import numpy as np
from scipy.special import expit

from ..._util.arrays import Array, divide
from ...binning.grid import Grid
from ...fit.smoothing import Neighbours, smoothed
from ...histograms.dense import BACKGROUND, sums_above
from .search import RAW_BACKGROUND, RAW_VARIANCE, Search

#: The log-odds that a background event fails a cut, from a very loose cut to a very tight one.
LOG_ODDS = np.arange(-6, 14.01, 0.125)
_MOST_BINS_TO_SMOOTH = 400
#: Smoothing may move the cuts by about so much of their noise.
_MOST_MISFIT = 0.6


def passing_share(search: Search) -> Array:
    """Returns the share of each bin's background above each position. An empty bin gets that of
    all bins together."""
    cumulative = sums_above(search.smoothed[BACKGROUND])
    # Negative weights can make the passing background rise with the cut; this cannot.
    passing = np.maximum.accumulate(cumulative[:, ::-1], axis=1)[:, ::-1]
    passing = np.where(passing[:, :1] > 0, passing, passing.sum(axis=0))
    return divide(passing, passing[:, :1])


def efficiency_table(search: Search) -> Array:
    """Returns the position in each bin at which the background has each of the `LOG_ODDS`."""
    positions = np.arange(search.width + 1.0)
    wanted = -expit(-LOG_ODDS)
    return np.array([np.interp(wanted, -row, positions) for row in passing_share(search)])


def smoothed_along_x(table: Array, search: Search, grid: Grid, logits: Array) -> Array:
    """Returns an efficiency table without the noise of each bin's few events, and carried through
    bins that have none, such as a blind window. `logits` holds each position's score."""
    if grid.smooth_axis is None or grid.x.size > _MOST_BINS_TO_SMOOTH:
        return table
    positions = np.arange(search.width + 1.0)
    scores = np.interp(table, positions, logits)
    whole = search.cumulative[..., 0]
    events = divide(whole[RAW_BACKGROUND].clip(0) ** 2, whole[RAW_VARIANCE])
    for bins in grid.along_x(np.arange(grid.size)[None])[0]:
        if len(known := bins[events[bins] > 0]):
            counts = events[known]
            lines = Neighbours.in_runs(np.zeros(len(known)))
            # The noise of a score at a given efficiency, for one event.
            slopes = np.gradient(np.average(scores[known], 0, counts), LOG_ODDS)
            noise = _MOST_MISFIT * (slopes / np.sqrt(expit(LOG_ODDS) * expit(-LOG_ODDS)) + 1e-9)
            units = noise[:, None] / counts
            curves = units * smoothed(scores[known].T / units, counts, counts, lines)
            scores[bins] = np.transpose([np.interp(bins, known, curve) for curve in curves])
    return np.interp(np.maximum.accumulate(scores, axis=1), logits, positions)
