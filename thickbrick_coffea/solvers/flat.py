"""Cuts that all bins share: flat in the score, or flat in the background's efficiency."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps

import numpy as np

from .._util.arrays import Array, first_best
from ..histograms.dense import cell_sums, read_at
from .exact import best_partition, node_count, spread_nodes
from .levels import efficiency_table, flat_table, spread_levels
from .objective import Problem
from .repair import made_valid, merge_thin

Solver = Callable[[Problem], Array]

_MOVES = np.array([0, *(sign * size for size in (1, 2, 3, 5, 8, 13, 21, 34) for sign in (-1, 1))])
_EFFICIENCIES, _ALL_AT_ONCE = 300, 10
_SETTLED = 1e-4  # a round of moves that gains less than this share is the last


def by_region(solver: Solver) -> Solver:
    """Solves apart the bins that want different numbers of categories."""

    @wraps(solver)
    def solve(problem: Problem) -> Array:
        if (problem.counts == problem.categories).all():
            return solver(problem)
        cuts = problem.closed()
        for count in np.unique(problem.counts).tolist():
            bins = problem.counts == count
            cuts[bins, : count + 1] = solver(replace(problem.part(bins), categories=count))
        return cuts

    return solve


def _best_levels(problem: Problem, at: Array, merit: Callable[[Array], Array]) -> Array:
    def total(sums: Array) -> Array:
        return merit(sums).sum(axis=0, keepdims=True)

    return best_partition(at, total, problem.counts[:1], problem.categories, problem.reject)[0]


def _merging(problem: Problem, positions: Array, nodes: Array) -> Array:
    """The best levels if thin cells are merged. `positions` is each level's place in each bin."""

    def merit(sums: Array) -> Array:
        merits = problem.merit(sums)
        return np.where(merits > -np.inf, merits, 0.0)

    def totals(trials: Array) -> Array:
        merged = cell_sums(problem.tails, merge_thin(problem, positions[:, trials]))
        return merit(merged).sum(axis=(0, 2))

    levels = nodes[_best_levels(problem, read_at(problem.tails, positions[:, nodes]), merit)]
    best, last = (totals(levels[None])[0], levels.copy()), problem.categories
    for _ in range(20):
        for c in range(last - 1, -problem.reject, -1):
            # With many categories, those far from this one count as one on each side.
            near = np.arange(last + 1)
            near = near[(np.abs(near - c) <= 2) | (near % last == 0) | (last <= _ALL_AT_ONCE)]
            trials = np.tile(levels[near], (len(_MOVES), 1))
            trials[:, near == c] = np.clip(levels[c] + _MOVES[:, None], 0, nodes[-1])
            trials.sort(axis=1)
            levels[near] = trials[first_best(totals(trials))]
            levels.sort()
        before, reached = best[0], totals(levels[None])[0]
        best = max(best, (reached, levels.copy()), key=lambda pair: pair[0])
        if not reached > before + _SETTLED * abs(reached):
            break
    return best[1]


def _shared(problem: Problem, positions: Array, nodes: Array) -> Array:
    """The best levels that meet the requirements in every bin as they are.

    One thin bin in a tail can rule out all good levels. Where that would cost a category, or a
    fifth of the distance, thin cells are merged instead.
    """

    def worth(cuts: Array) -> float:
        return float(np.nan_to_num(problem.value(cuts), neginf=0.0).sum())

    few = nodes[np.unique(np.linspace(0, len(nodes) - 1, 64 + 4 * problem.categories).astype(int))]
    merged = merge_thin(problem, positions[:, _merging(problem, positions, few)])
    usable = problem.admits(problem.tails[..., 0])
    if not usable.any():
        return merged
    at = read_at(problem.tails, positions[:, nodes])[:, usable]
    levels = nodes[_best_levels(problem, at, partial(problem.merit, if_empty=0.0))]
    strict = merge_thin(problem, positions[:, levels])
    affordable = worth(strict) >= worth(merged) - 0.2 * abs(worth(merged))
    return strict if affordable and (np.diff(levels) > 0).all() else merged


@by_region
def flat_where_possible(problem: Problem) -> Array:
    """Flat cuts, loosened only in the bins where they fail a requirement.

    One thin bin in a tail can ruin strictly flat cuts, and would flatter whatever is compared
    with them. This is the fair baseline.
    """
    positions = flat_table(problem)
    nodes = np.unique(spread_nodes(problem, max(32, node_count(problem.categories)), shared=True))
    cuts = positions[:, _merging(problem, positions, nodes)]
    return made_valid(problem, cuts)


@by_region
def constant_efficiency(problem: Problem) -> Array:
    """Cuts that give each category the same share of the background in every bin."""
    positions = efficiency_table(problem, _EFFICIENCIES)
    nodes = np.unique(np.r_[np.unique(positions, axis=1, return_index=True)[1], _EFFICIENCIES + 1])
    return _shared(problem, positions, nodes)


@by_region
def efficiency_where_possible(problem: Problem) -> Array:
    """The same, loosened only in the bins where they fail a requirement. It costs far less."""
    table = efficiency_table(problem)
    nodes = spread_levels(problem, table, max(20, node_count(problem.categories)))
    return made_valid(problem, table[:, _merging(problem, table, nodes)])
