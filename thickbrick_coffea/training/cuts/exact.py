"""The best cuts in each bin, by dynamic programming over the slices."""

from collections.abc import Callable

import numpy as np

from ..._util.arrays import ODD_OFFSET, Array, first_best
from ..._util.numerics import cumulative_shares, quantile_places
from ...histograms.dense import YIELDS, read_at
from .search import Search

_BATCH = 40_000  # candidate cells at a time, which keeps their arrays in the cache
_NEARBY = np.array([-8, -5, -3, -2, -1, 0, 1, 2, 3, 5, 8])


def best_partition(
    at: Array, merit: Callable[[Array], Array], counts: Array, categories: int, reject: bool
) -> Array:
    """Returns the nodes at which to cut, for the greatest total merit with at most `counts` cells.

    `at` holds the sums above each node along its last axis, and `merit` turns their differences
    into one value for each problem, shaped (len(counts), from node, to node). Unused categories
    get the last node.
    """
    problems = len(counts)
    nodes = at.shape[-1]
    # best[k, :, i] covers everything above node i with exactly k cells.
    best = np.full((categories + 1, problems, nodes), -np.inf)
    best[0, :, -1] = 0.0
    following = np.full((categories + 1, problems, nodes), nodes - 1)
    step = max(1, min(_BATCH // at[0].size, -(-nodes // 2)))
    for stop in range(nodes - 1, 0, -step):
        start = max(stop - step, 0)
        merits = merit(at[..., start:stop, None] - at[..., None, start + 1 :])
        merits[:, np.arange(start, stop)[:, None] >= np.arange(start + 1, nodes)] = -np.inf
        best[1, :, start:stop] = merits[..., -1]
        for k in range(2, categories + 1):
            totals = merits + best[k - 1, :, None, start + 1 :]
            following[k, :, start:stop] = start + 1 + first_best(totals)
            best[k, :, start:stop] = totals.max(axis=-1)

    # More cells come first, and so win ties.
    starts = nodes if reject else 1
    options = best[:0:-1, :, :starts].transpose(1, 0, 2).copy()
    options[np.arange(categories, 0, -1) > counts[:, None]] = -np.inf
    fewer, node = np.divmod(first_best(options.reshape(problems, -1)), starts)
    left = np.where(np.isfinite(options).any(axis=(1, 2)), categories - fewer, 0)
    path = [np.where(left > 0, node, (nodes - 1) * reject)]
    for _ in range(categories):
        path.append(following[left, np.arange(problems), path[-1]])
        left = np.maximum(left - 1, 0)
    return np.stack(path, axis=1)


def best_among(search: Search, nodes: Array) -> Array:
    """Returns the best cuts that use only these ascending positions, shaped (bin, node)."""
    # Repeated nodes move to the end, where they are cut off.
    repeated = np.diff(nodes, prepend=-1) == 0
    nodes = np.sort(np.where(repeated, search.width, nodes))[:, : (~repeated).sum(axis=1).max()]
    at = read_at(search.cumulative, nodes)
    cuts = search.closed()
    step = max(1, _BATCH // (8 * nodes.shape[1]))
    for start in range(0, search.bins, step):
        bins = slice(start, start + step)
        path = best_partition(
            at[:, bins], search.merit, search.counts[bins], search.categories, search.reject
        )
        cuts[bins] = np.take_along_axis(nodes[bins], path, axis=1)
    return cuts


def gap_middles(search: Search) -> Array:
    """Returns, for each position, the middle of the run of empty slices in which it lies."""
    occupied = search.occupied
    positions = np.arange(search.width + 1)
    ends = np.zeros((search.bins, 1), bool)
    low = np.maximum.accumulate(np.where(np.c_[ends, occupied], positions, 0), axis=1)
    high = np.where(np.c_[occupied, ends], positions, search.width)
    high = np.minimum.accumulate(high[:, ::-1], axis=1)[:, ::-1]
    return np.where(high == search.width, high, np.where(low == 0, 0, (low + high) // 2))


def exact_cuts(search: Search) -> Array:
    """Returns the global optimum."""
    middles = gap_middles(search)
    return np.concatenate(
        [
            best_among(search.part(slice(i, i + 1)), np.unique(np.r_[0, middles[i]])[None])
            if middles[i, 0] < search.width
            else search.closed()[i : i + 1]
            for i in range(search.bins)
        ]
    )


def spread_nodes(search: Search, count: int) -> Array:
    """Returns positions that are dense where events lie, the signal above all."""
    weights = np.stack([*search.smoothed[YIELDS], search.used_slices])
    shares = np.tensordot([0.45, 0.15, 0.4], cumulative_shares(weights), axes=1)
    inner = 1 + quantile_places(shares, (np.arange(count) + ODD_OFFSET) / count)
    return with_both_ends(inner.clip(max=search.width), search.width)


def with_both_ends(positions: Array, width: int) -> Array:
    """Returns each row of positions between no cut and a closed one."""
    return np.pad(positions, [(0, 0), (1, 1)], constant_values=(0, width))


def node_count(categories: int) -> int:
    """Returns four for each category, and fewer beyond 16, as the cost goes with their square."""
    return min(4 * categories, 2 * categories + 32)


def nearly_exact(search: Search) -> Array:
    """Returns the optimum over a few positions, then over all near it. That costs far less."""
    middles = gap_middles(search)

    def best_near(positions: Array) -> Array:
        nodes = np.take_along_axis(middles, positions.clip(0, search.width), axis=1)
        return best_among(search, with_both_ends(np.sort(nodes), search.width))

    cuts = best_near(spread_nodes(search, max(24, node_count(search.categories))))
    # Many categories had many positions to choose from already.
    steps = _NEARBY if search.categories <= 16 else np.array([-1, 0, 1])
    near = cuts[:, search.first_cut : -1, None] + steps
    return best_near(near.reshape(search.bins, -1))
