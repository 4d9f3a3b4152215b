"""The background's efficiency, which is the scale on which curves are smooth."""

import numpy as np
from scipy.special import expit

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..histograms.dense import BACKGROUND, sums_above
from .search import Search

#: The log-odds that a background event fails a cut, from a very loose cut to a very tight one.
LOG_ODDS = np.arange(-6, 14.01, 0.125)


def passing_share(search: Search) -> Array:
    """Returns the share of each bin's background above each position. An empty bin gets that of
    all bins together."""
    tails = sums_above(search.smoothed[BACKGROUND])
    # Negative weights can make the passing background rise with the cut; this cannot.
    passing = np.maximum.accumulate(tails[:, ::-1], axis=1)[:, ::-1]
    passing = np.where(passing[:, :1] > 0, passing, passing.sum(axis=0))
    return divide(passing, passing[:, :1])


def efficiency_table(search: Search, grid: Grid) -> Array:
    """Returns the position in each bin at which the background has each of the `LOG_ODDS`. It runs
    straight through bins of x that have no background, such as a blind window."""
    positions = np.arange(search.width + 1.0)
    wanted = -expit(-LOG_ODDS)
    table = np.array([np.interp(wanted, -row, positions) for row in passing_share(search)])
    is_known = search.smoothed[BACKGROUND].sum(axis=1) > 0
    for bins in () if grid.smooth_axis is None else grid.along_x(np.arange(grid.size)[None])[0]:
        known = bins[is_known[bins]]
        if 0 < len(known) < len(bins):
            table[bins] = np.transpose([np.interp(bins, known, row) for row in table[known].T])
    return table
