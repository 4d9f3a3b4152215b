"""Cuts that each have one level in all bins: flat in the score, or in the background's efficiency.

A *table* holds each level's position in each bin, from no cut to closed, shaped (bin, level).
"""

from functools import partial

import numpy as np

from ..._util.arrays import ODD_OFFSET, Array, divide, first_best
from ..._util.numerics import quantile_places
from ...histograms.dense import YIELDS, read_at, sums_above
from .exact import best_partition, node_count
from .layouts import ChosenBins, Layout
from .search import Search

_MOVES = np.array([sign * size for size in (1, 2, 3, 5, 8, 13, 21) for sign in (-1, 1)])
_LEAST_NODES = 20
#: With more categories, the first choice among the nodes is fine enough.
_MOST_TO_MOVE = 16
_TOLERANCE = 1e-4  # a round of moves that gains less is the last


def flat_table(search: Search) -> Array:
    """Returns the table whose levels are the positions themselves."""
    return np.tile(np.arange(search.width + 1), (search.bins, 1))


def best_levels(search: Search, layout: Layout, table: Array) -> Array:
    """Returns the best cuts of a table. They may still need the layout's repair.

    Dynamic programming over a few levels gives a start. Then each cut in turn is moved to where
    the full objective is greatest. Bins that want different numbers of categories have levels of
    their own.
    """
    closed = table.shape[1] - 1
    nodes = _spread_levels(search, table, max(_LEAST_NODES, node_count(search.categories)))
    counts, group = np.unique(search.counts, return_inverse=True)
    bins = np.arange(search.bins)[:, None, None]

    def cuts_of(trials: Array) -> Array:
        """Turns levels shaped (group, trial, C + 1) into cuts."""
        return table[bins, trials[group]]

    levels = np.full((len(counts), search.categories + 1), closed)
    at = read_at(search.cumulative, table[:, nodes])
    for g, count in enumerate(counts):
        inside = at * (group == g)[:, None]
        merit = partial(_merit, search, layout)
        levels[g] = nodes[
            best_partition(inside, merit, count[None], search.categories, search.reject)[0]
        ]

    # With nuisance parameters, the best place may lie far away.
    # Where each trial needs bins of its own, that would take too long.
    anywhere = nodes[:0] if search.objective.is_a_sum or isinstance(layout, ChosenBins) else nodes
    movable = [(g, c) for g, count in enumerate(counts) for c in range(search.first_cut, count)]
    for _ in range(20 if movable and search.categories <= _MOST_TO_MOVE else 0):
        gained = False
        for g, c in reversed(movable):
            places = np.r_[levels[g, c], levels[g, c] + _MOVES, anywhere].clip(0, closed)
            trials = levels[:, None].repeat(len(places), axis=1)
            trials[g, :, c] = places
            trials.sort(axis=-1)
            values = layout.values(search, cuts_of(trials))
            best = first_best(values)
            gained |= bool(values[best] > values[0] + _TOLERANCE)
            levels = trials[:, best]
        if not gained:
            break
    return cuts_of(levels[:, None])[:, 0]


def _merit(search: Search, layout: Layout, sums: Array) -> Array:
    return layout.merit(search, sums)[None]


def _spread_levels(search: Search, table: Array, count: int) -> Array:
    """Returns levels that are dense where events lie, the signal above all."""
    passing = read_at(sums_above(np.abs(search.smoothed[YIELDS])), table).sum(axis=1)
    signal, background = 1 - divide(passing, passing[:, :1])
    reach = np.log(np.maximum(1 - background, 1e-5)) / np.log(1e-5)
    share = 0.6 * signal + 0.2 * background + 0.2 * reach
    inner = quantile_places(share, (np.arange(count) + ODD_OFFSET) / count)
    closed = table.shape[1] - 1
    return np.unique(np.r_[0, inner, closed].clip(max=closed))
