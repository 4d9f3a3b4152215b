"""The best bins of x for given cuts, by dynamic programming over the edges of the axis.

*Running* sums are those below each edge, shaped (row, other axes, edge, category). All values of
the other axes get the same bins.
"""

from dataclasses import replace

import numpy as np

from ..._util.arrays import Array, first_best
from ..._util.numerics import added_into
from .search import Search

#: The most bins along x that `rebin` takes.
MAX_BINS_TO_CHOOSE_FROM = 2000


def best_runs(search: Search, running: Array, price: float) -> tuple[Array, Array]:
    """Returns, by edge and category, the edge at which the best bin that ends there begins; and
    whether any bins let each category meet the requirements. Each bin must add its `price`."""
    edges, categories = running.shape[2:]
    start, stop = np.triu_indices(edges, 1)
    cells = running[:, :, stop] - running[:, :, start]
    merit = search.merit(cells, if_empty=0.0).sum(axis=0)
    merits = np.full((edges, edges, categories), -np.inf)
    merits[start, stop] = np.where(search.empty(cells).all(axis=0), -np.inf, merit - price)

    best = np.zeros((edges, categories))
    before = np.zeros((edges, categories), np.intp)
    for edge in range(1, edges):
        totals = best[:edge] + merits[:edge, edge]
        best[edge] = totals.max(axis=0)
        before[edge] = first_best(totals.T)
    return before, np.isfinite(best[-1])


def merged_runs(running: Array, before: Array) -> Array:
    """Returns the sums in the bins that `best_runs` chose, padded with empty ones."""
    edges, categories = before.shape
    category = np.arange(categories)
    path = [np.full(categories, edges - 1)]
    while path[-1].any():
        path.append(before[path[-1], category])
    return -np.diff(running[:, :, np.array(path), category], axis=2)


def joining(wider: Array) -> Array:
    """Returns the matrix that adds bins into the wider ones that these numbers name."""
    return np.equal.outer(np.unique(wider), wider).astype(float)


def on_wider_bins(search: Search, wider: Array) -> Search:
    """Returns the search with its bins added into wider ones."""
    counts = np.array([search.counts[wider == number].min() for number in np.unique(wider)])
    raw, smoothed = (added_into(wider, sums) for sums in (search.raw, search.smoothed))
    return replace(search, counts=counts, raw=raw, smoothed=smoothed)
