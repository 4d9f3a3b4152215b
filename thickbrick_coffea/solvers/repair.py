"""Makes proposed cuts meet the requirements, and gives cuts to bins that cannot choose any."""

import numpy as np

from .._util.arrays import Array, first_best
from ..histograms.dense import BACKGROUND, SIGNAL, SIGNAL_VARIANCE, cell_sums, read_at
from .levels import passing_share, positions_at
from .objective import Problem


def merge_thin(problem: Problem, cuts: Array) -> Array:
    """Merges each failing cell into the one below. Cuts are shaped (bin, ..., C + 1).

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


def lower_until_valid(problem: Problem, cuts: Array) -> Array:
    """Lowers each cut, from the top down, as little as its cell's requirements need."""
    tails, positions, result = problem.tails, np.arange(problem.width + 1), cuts.copy()
    rest_passes = problem.reject or problem.admits(tails[..., :1] - tails)
    for c in range(problem.categories - 1, -problem.reject, -1):
        upper = result[:, c + 1]
        allowed = problem.admits(tails - read_at(tails, upper[:, None])) & rest_passes
        allowed &= (positions <= cuts[:, c, None]) & (positions < upper[:, None])
        highest = problem.width - np.argmax(allowed[:, ::-1], axis=1)
        result[:, c] = np.where(allowed.any(axis=1) & (c < problem.counts), highest, upper)
    return np.where(problem.empty(tails[..., :1]), cuts, result)


def made_valid(problem: Problem, cuts: Array) -> Array:
    return np.where(
        np.isfinite(problem.value(cuts))[:, None], cuts, lower_until_valid(problem, cuts)
    )


def compact(problem: Problem, cuts: Array) -> Array:
    """The same cells, with the empty categories moved to the top and closed."""
    lower = np.where(problem.empty(cell_sums(problem.tails, cuts)), problem.width, cuts[:, :-1])
    result = np.concatenate([np.sort(lower, axis=1), cuts[:, -1:]], axis=1)
    result[:, 0] *= problem.reject
    return result


def copy_from_neighbour(problem: Problem, cuts: Array, shape: tuple[int, ...]) -> Array:
    """Bins without signal take the background efficiencies of the nearest bin that has some.

    Such bins have no optimum, but a fit needs them as sidebands.
    """
    has_signal = (
        np.minimum(problem.smoothed[SIGNAL].sum(axis=-1), problem.raw[SIGNAL_VARIANCE].sum(axis=-1))
        > 0
    )
    if has_signal.all() or not has_signal.any():
        return cuts
    used = (~problem.empty(cell_sums(problem.tails, cuts))).sum(axis=1) * has_signal
    places = np.stack(np.unravel_index(np.arange(problem.bins), shape or (1,)), axis=1)
    borrowed, passing = cuts.copy(), passing_share(problem)
    has_background = problem.smoothed[BACKGROUND].sum(axis=-1) > 0
    for i in np.flatnonzero(~has_signal):
        completeness = np.minimum(used, problem.counts[i])
        donors = np.flatnonzero(completeness == completeness.max())
        borrowed[i] = own = cuts[
            donor := donors[np.abs(places[donors] - places[i]).sum(axis=1).argmin()]
        ]
        if has_background[i]:
            inner = (own > 0) & (own < problem.width)
            borrowed[i, inner] = positions_at(passing[i : i + 1], passing[donor, own[inner]])[0]
        borrowed[i, problem.counts[i] :] = problem.width
    return np.where(has_signal[:, None], cuts, lower_until_valid(problem, borrowed))


def _best_split(
    problem: Problem, lower: Array, upper: Array, keep_lower: bool
) -> tuple[Array, Array]:
    """The position between two others that gives most, and how much."""
    tails, positions = problem.tails, np.arange(problem.width + 1)
    merits = problem.merit(tails - read_at(tails, upper[:, None]))
    if keep_lower:
        merits += problem.merit(read_at(tails, lower[:, None]) - tails)
    merits[(positions < lower[:, None]) | (positions >= upper[:, None])] = -np.inf
    return first_best(merits), merits.max(axis=1)


def nudge(problem: Problem, cuts: Array) -> Array:
    """Moves each cut to its best allowed place between its neighbours."""
    cuts = cuts.copy()
    for c in range(int(not problem.reject), problem.categories):
        lower = cuts[:, c - 1] if c else np.zeros(problem.bins, np.intp)
        position, merit = _best_split(problem, lower, cuts[:, c + 1], c > 0)
        cuts[:, c] = np.where(
            np.isfinite(merit) & (cuts[:, c] < problem.width), position, cuts[:, c]
        )
    return cuts


def revive_empty(problem: Problem, cuts: Array) -> Array:
    """Where a category is empty, gives it the best part of another or of the rejected events."""
    for _ in range(problem.categories):
        cuts = compact(problem, cuts)
        lacking = (cuts < problem.width).sum(axis=1) < problem.counts
        if not lacking.any():
            break
        present = np.c_[
            np.zeros(problem.bins), problem.merit(cell_sums(problem.tails, cuts), if_empty=0.0)
        ]
        edges = np.c_[np.zeros(problem.bins, np.intp), cuts]
        places, merits = np.array(
            [
                _best_split(problem, edges[:, c], edges[:, c + 1], c > 0)
                for c in range(problem.categories + 1)
            ]
        ).transpose(1, 2, 0)
        gains = merits - np.nan_to_num(present, neginf=0.0)
        lacking &= np.isfinite(gains).any(axis=1)
        if not lacking.any():
            break
        cuts[lacking, -2] = places[np.arange(problem.bins), first_best(gains)][lacking]
        cuts.sort(axis=1)
    return cuts
