"""The rules by which analysts bin a score: flat signal, and ATLAS's transformation D (TransfoD).

Both go down from the highest score. A bin closes when it holds its share of the events, and meets
the requirements. Flat signal shares out the signal alone. TransfoD with z_s = z_b counts the
shares of the signal and of the background alike, and so spends bins where the fit measures the
background. Where the requirements widen a bin, the others share what is left.
"""

import numpy as np

from .._util.arrays import Array, divide
from ..histograms.dense import YIELDS, sums_above
from .repair import compact
from .search import Search


def rule_cuts(search: Search, sums: Array, background_weight: float) -> Array:
    """Returns flat cuts that share out the signal and background of some `sums`. The background's
    weight is 0 for flat signal, and 1/2 for TransfoD."""
    cuts = search.closed()
    positions = np.arange(search.width + 1)
    for count in np.unique(search.counts):
        bins = search.counts == count
        tails = search.tails[:, bins].sum(axis=1)
        yields = sums_above(sums[YIELDS][:, bins].sum(axis=1).clip(0))
        above = [1 - background_weight, background_weight] @ divide(yields, yields[:, :1])
        rest_passes = search.reject | search.admits(tails[:, :1] - tails)
        upper = search.width
        for c in reversed(range(search.first_cut, count)):
            wanted = above[upper] + (above[0] - above[upper]) / (c + 1 + search.reject)
            allowed = search.admits(tails - tails[:, [upper]]) & rest_passes & (positions < upper)
            closing = np.flatnonzero(allowed & (above >= wanted - 1e-9))
            # If the rest would be too thin, the bin closes as late as it can.
            upper = int(closing[-1] if len(closing) else allowed.argmax())
            cuts[bins, c] = upper
    is_short = (cuts[:, search.first_cut : -1] == 0).any(axis=1, keepdims=True)
    return np.where(is_short, compact(search, cuts), cuts)
