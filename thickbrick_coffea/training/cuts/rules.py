"""The rules by which analysts bin a score: flat signal, and ATLAS's transformation D (TransfoD).

Both go down from the highest score. A bin closes when it holds its share of the events, and meets
the requirements. Flat signal shares out the signal alone. TransfoD with z_s = z_b counts the
shares of the signal and of the background alike, and so spends bins where the fit measures the
background. Where the requirements widen a bin, the others share what is left.
"""

import numpy as np

from ..._util.arrays import Array, divide
from ...histograms.dense import YIELDS, sums_above
from .repair import compact
from .search import Search

#: Among coarse slices, a bin closes before it is full if that comes nearer by this part of a share.
_EARLY = 0.2


def rule_cuts(search: Search, sums: Array, background_weight: float) -> Array:
    """Returns flat cuts that share out the signal and background of some `sums`. The background's
    weight is 0 for flat signal, and 1/2 for TransfoD."""
    cuts = search.closed()
    positions = np.arange(search.width + 1)
    for count in np.unique(search.counts):
        bins = search.counts == count
        cumulative = search.cumulative[:, bins].sum(axis=1)
        yields = sums_above(sums[YIELDS][:, bins].sum(axis=1).clip(0))
        shares = -np.diff(
            [1 - background_weight, background_weight] @ divide(yields, yields[:, :1])
        )
        for _ in range(count):
            # A slice cannot be divided, so it counts for one bin at most.
            shares = shares.clip(max=shares.sum() / count)
        above = sums_above(shares)
        rest_passes = search.reject | search.admits(cumulative[:, :1] - cumulative)
        upper = search.width
        for c in reversed(range(search.first_cut, count)):
            wanted = above[upper] + (above[0] - above[upper]) / (c + 1 + search.reject)
            allowed = (
                search.admits(cumulative - cumulative[:, [upper]])
                & rest_passes
                & (positions < upper)
            )
            shortfall = (wanted - above).round(9)
            misses = np.abs(shortfall) + (shortfall > 0) * _EARLY * (wanted - above[upper])
            misses = np.where(allowed, misses, np.inf)
            upper = int(np.flatnonzero(misses == misses.min())[-1]) if allowed.any() else 0
            cuts[bins, c] = upper
    is_short = (cuts[:, search.first_cut : -1] == 0).any(axis=1, keepdims=True)
    return np.where(is_short, compact(search, cuts), cuts)
