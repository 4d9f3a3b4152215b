"""The paper's algorithm 1, with p_c estimated bin by bin from the sliced sums."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .arrays import Array, divide, first_best
from .distances import Distance
from .objective import Problem, shares_below
from .partition import gap_middles
from .repair import compact, merge_thin
from .stopping import Lloyd, Run
from .table import above, cells, read_at


def starts(problem: Problem, options: Lloyd, given: Array | None) -> Iterator[Array]:
    """The first cuts of each run."""
    random = np.random.default_rng(options.seed)
    shares = shares_below(problem.guide[:2]).mean(axis=0)
    for run in range(options.restarts + 1):
        if run == 0 and given is not None:
            cuts = np.rint(given).astype(np.intp)
        else:
            ranks = np.arange(problem.categories + 1) + problem.reject
            levels = ranks / (problem.counts[:, None] + problem.reject + 1e-6)
            if run > 0 or options.start == "random":
                levels = np.sort(random.random(levels.shape), axis=1)
            cuts = (shares[:, None, 1:] < levels[..., None]).sum(axis=-1)
            cuts[:, 0] *= problem.reject
        cuts[np.arange(problem.categories + 1) >= problem.counts[:, None]] = problem.width
        yield cuts


def boundary_ratios(
    distance: Distance, signal: Array, background: Array, present: Array, reject: bool
) -> Array:
    """Lines 7 to 20 of algorithm 1: the s / b at each boundary, or infinity for none."""
    ratios = np.where(background > 0, divide(np.maximum(signal, 0), background), 1e30)
    ratios = np.sort(np.where(present, ratios, np.inf), axis=-1)
    boundaries = distance._boundaries(np.minimum(ratios, 1e30), reject)
    return np.where(np.isinf(ratios[..., int(not reject) :]), np.inf, boundaries)


def weight_by_category(problem: Problem, cuts: Array) -> Array:
    """The weight of the rejected events and of each category."""
    weight = above(np.abs(problem.guide[:2]).sum(axis=0, keepdims=True))
    return cells(weight, np.c_[np.zeros_like(cuts[:, 0]), cuts])[0]


def reassigned_share(before: Array, after: Array) -> float:
    """The share of the weight that changed category, given `weight_by_category` of both."""
    old, new = above(before), above(after)
    stayed = np.minimum(old[:, :-1], new[:, :-1]) - np.maximum(old[:, 1:], new[:, 1:])
    moved = 1 - np.maximum(stayed, 0).sum() / old[:, 0].sum()
    return float(moved) if moved > 1e-12 else 0.0


def _step(problem: Problem, cuts: Array) -> Array:
    sums = cells(problem.tails, cuts)
    ratios = boundary_ratios(
        problem.objective.distance, sums[0], sums[1], ~problem.empty(sums), problem.reject
    )
    # The events with more than a given s / b are those above the position where the excess of s
    # over it peaks. With noisy labels, this is the paper's step on the best rising estimate of p.
    limit = np.minimum(ratios, 1e30)[..., None]
    excess = problem.tails[0][:, None] - limit * problem.tails[1][:, None]
    moved = cuts.copy()
    moved[:, int(not problem.reject) : -1] = np.where(
        np.isinf(ratios), problem.width, first_best(excess)
    )
    return np.sort(moved, axis=1)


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


def _nudge(problem: Problem, cuts: Array) -> Array:
    """Moves each cut to its best allowed place between its neighbours."""
    cuts = cuts.copy()
    for c in range(int(not problem.reject), problem.categories):
        lower = cuts[:, c - 1] if c else np.zeros(problem.bins, np.intp)
        position, merit = _best_split(problem, lower, cuts[:, c + 1], c > 0)
        cuts[:, c] = np.where(
            np.isfinite(merit) & (cuts[:, c] < problem.width), position, cuts[:, c]
        )
    return cuts


def _revive(problem: Problem, cuts: Array) -> Array:
    """Where a category is empty, gives it the best part of another or of the rejected events."""
    for _ in range(problem.categories):
        cuts = compact(problem, cuts)
        lacking = (cuts < problem.width).sum(axis=1) < problem.counts
        if not lacking.any():
            break
        present = np.c_[
            np.zeros(problem.bins), problem.merit(cells(problem.tails, cuts), if_empty=0.0)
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


def _run(problem: Problem, cuts: Array, options: Lloyd) -> tuple[Array, Run]:
    middles = gap_middles(problem)
    cuts = _revive(problem, merge_thin(problem, cuts))
    run, moved = Run(options), 0.0
    while run.goes_on(np.nan_to_num(value := problem.value(cuts), neginf=0.0).sum(), moved, cuts):
        proposal = _step(problem, cuts)
        blocked = problem.value(proposal) < value - 1e-12 * np.abs(value)
        blocked |= np.isinf(value)
        if blocked.any():
            proposal[blocked] = _nudge(problem.part(blocked), cuts[blocked])
        proposal = np.take_along_axis(middles, _revive(problem, proposal), axis=1)
        proposal[:, 0] *= problem.reject
        moved = reassigned_share(*(weight_by_category(problem, c) for c in (cuts, proposal)))
        cuts = proposal
    return cuts, run


def lloyd(problem: Problem, options: Lloyd, given: Array | None) -> tuple[Array, Run]:
    """Bins are independent, so each keeps the best cuts that any run found for it."""
    runs = [_run(problem, start, options) for start in starts(problem, options, given)]
    winners = first_best(np.array([problem.value(cuts) for cuts, _ in runs]).T)
    cuts = np.array([cuts for cuts, _ in runs])[winners, np.arange(problem.bins)]
    return cuts, max((run for _, run in runs), key=lambda run: run.steps[-1].distance)
