"""Cuts from a family in which each boundary has one level, shared by all bins.

A *table* holds each level's position in each bin, from no cut to closed: (bin, level).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from .._util.arrays import ODD_OFFSET, Array, divide
from ..histograms.dense import BACKGROUND, YIELDS, read_at, sums_above
from .exact import best_partition, with_both_ends
from .objective import Problem

_LEVELS = 160


def passing_share(problem: Problem) -> Array:
    """The share of each bin's background above each position. Empty bins follow all others."""
    # Negative weights can make the passing background rise with the cut; this cannot.
    tails = sums_above(problem.smoothed[BACKGROUND])
    passing = np.maximum.accumulate(tails[:, ::-1], axis=1)[:, ::-1]
    passing = np.where(passing[:, :1] > 0, passing, passing.sum(axis=0))
    return divide(passing, passing[:, :1])


def positions_at(passing: Array, efficiencies: Array) -> Array:
    """Where each bin lets these shares pass, which are shaped (level) or (bin, level)."""
    wanted = np.broadcast_to(efficiencies, (len(passing), efficiencies.shape[-1]))
    middles = (passing[:, :-1] + passing[:, 1:]) / 2
    return np.array([np.searchsorted(-row, -own) for row, own in zip(middles, wanted, strict=True)])


def efficiency_table(problem: Problem, levels: int = _LEVELS) -> Array:
    return with_both_ends(
        positions_at(passing_share(problem), expit(np.linspace(5, -14, levels))), problem.width
    )


def flat_table(problem: Problem) -> Array:
    return np.tile(np.arange(problem.width + 1), (problem.bins, 1))


def ranked_table(problem: Problem, rank: Array) -> Array:
    """Levels of a quantity that is given by bin and slice, and rises with the score."""
    order = np.argsort(rank, axis=None)
    weight = sum(divide(np.abs(one), np.abs(one).sum()) for one in problem.smoothed[YIELDS])
    shares = np.cumsum(np.ravel(weight)[order]) / 2
    chosen = np.searchsorted(shares, expit(np.linspace(-4, 7, _LEVELS))).clip(max=len(order) - 1)
    levels = rank.ravel()[order[chosen]]
    return with_both_ends(np.array([np.searchsorted(row, levels) for row in rank]), problem.width)


def spread_levels(problem: Problem, table: Array, count: int) -> Array:
    """Levels that are dense where events lie, the signal above all."""
    passing = read_at(sums_above(np.abs(problem.smoothed[YIELDS])), table).sum(axis=1)
    signal, background = 1 - divide(passing, passing[:, :1])
    reach = np.log(np.maximum(1 - background, 1e-5)) / np.log(1e-5)
    share = 0.6 * signal + 0.2 * background + 0.2 * reach
    inner = np.searchsorted(share, (np.arange(count) + ODD_OFFSET) / count)
    return np.unique(np.r_[0, inner, table.shape[1] - 1].clip(max=table.shape[1] - 1))


def best_levels(problem: Problem, table: Array, merit: Callable[[Array], Array]) -> Array:
    """The cuts whose categories have the greatest total merit.

    `merit` judges whole categories: it turns differences of `problem.tails`, shaped (quantity, bin,
    category), into one value for each.
    """

    def merits(sums: Array) -> Array:
        return merit(sums.reshape(*sums.shape[:2], -1)).reshape(1, *sums.shape[2:])

    last = table.shape[1] - 1
    nodes = spread_levels(problem, table, max(12, 3 * problem.categories))
    for _ in range(3):
        at, counts = read_at(problem.tails, table[:, nodes]), np.array([problem.categories])
        path = best_partition(at, merits, counts, problem.categories, problem.reject)[0]
        levels, lower, upper = (nodes[(path + side).clip(0, len(nodes) - 1)] for side in (0, -1, 1))
        nearer = np.r_[
            (2 * levels + lower) // 3,
            (2 * levels + upper + 2) // 3,
            (levels + 2 * lower) // 3,
            (levels + 2 * upper) // 3,
        ]
        nodes = np.unique(
            np.r_[0, levels, nearer[np.tile((levels > 0) & (levels < last), 4)], last]
        )
    return table[:, levels]
