"""Makes proposed cuts keep the limits, and gives cuts to bins that cannot choose their own."""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .objective import Problem
from .table import SIGNAL, cells, read_at


def merge_thin(problem: Problem, cuts: Array) -> Array:
    """Merges each cell that breaks a limit into the one below. Cuts are shaped (bin, ..., C + 1).

    A thin lowest cell is rejected or, where that is not allowed, merged with the one above.
    """

    def passes(sums: Array) -> Array:
        return problem.admits(sums) | problem.empty(sums)

    at, merged = read_at(problem.tails, cuts), cuts.copy()
    upper = at[..., -1]
    for c in range(cuts.shape[-1] - 2, -problem.reject, -1):
        keep = passes(at[..., c] - upper)
        if not problem.reject:
            keep &= passes(at[..., 0] - at[..., c])
        merged[..., c] = np.where(keep, cuts[..., c], merged[..., c + 1])
        upper = np.where(keep, at[..., c], upper)
    return merged


def loosen(problem: Problem, cuts: Array) -> Array:
    """Lowers each cut, from the top down, as little as its cell's limits need."""
    tails, positions, result = problem.tails, np.arange(problem.width + 1), cuts.copy()
    rest_passes = problem.reject or problem.admits(tails[..., :1] - tails)
    for c in range(problem.categories - 1, -problem.reject, -1):
        upper = result[:, c + 1]
        allowed = problem.admits(tails - read_at(tails, upper[:, None])) & rest_passes
        allowed &= (positions <= cuts[:, c, None]) & (positions < upper[:, None])
        highest = problem.width - np.argmax(allowed[:, ::-1], axis=1)
        result[:, c] = np.where(allowed.any(axis=1) & (c < problem.counts), highest, upper)
    return np.where(problem.empty(tails[..., :1]), cuts, result)


def compact(problem: Problem, cuts: Array) -> Array:
    """The same cells, with the empty categories moved to the top and closed."""
    lower = np.where(problem.empty(cells(problem.tails, cuts)), problem.width, cuts[:, :-1])
    result = np.concatenate([np.sort(lower, axis=1), cuts[:, -1:]], axis=1)
    result[:, 0] *= problem.reject
    return result


def borrow(problem: Problem, cuts: Array, shape: tuple[int, ...]) -> Array:
    """Bins without signal take the cuts of the nearest bin that has some.

    Such bins have no optimum, but a fit needs them as sidebands.
    """
    has_signal = problem.guide[SIGNAL].sum(axis=-1) > 0
    if has_signal.all():
        return cuts
    used = (~problem.empty(cells(problem.tails, cuts))).sum(axis=1) * has_signal
    places = np.stack(np.unravel_index(np.arange(problem.bins), shape or (1,)), axis=1)
    borrowed = cuts.copy()
    for i in np.flatnonzero(~has_signal):
        completeness = np.minimum(used, problem.counts[i])
        donors = np.flatnonzero(completeness == completeness.max())
        borrowed[i] = cuts[donors[np.abs(places[donors] - places[i]).sum(axis=1).argmin()]]
        borrowed[i, problem.counts[i] :] = problem.width
    return np.where(has_signal[:, None], cuts, loosen(problem, borrowed))
