"""The paper's algorithm 1, a kind of Lloyd's algorithm. Line numbers are those of the paper.

    3   initialize the categorizer η
    4   repeat
    5       categorize the events by η
    6       estimate the purity p_c(x) of each category
    7-20    send each event to the category whose Λ(p_c(x), p) is greatest, or reject it if none
            is positive
    21      update η
    22  until it has converged

Here p_c(x) is estimated bin by bin from the sums, and purities are written as s / b = p / (1 − p).
`lloyd_kernel` estimates it with a kernel, and `training.stepping` takes one step for each pass.
"""

import numpy as np

from .._util.arrays import Array, divide, first_best
from ..histograms.dense import cell_sums
from .distances import Distance, tangent
from .exact import gap_middles
from .lloyd_options import Lloyd
from .lloyd_runs import LloydRun, reassigned_share, starts, weight_by_category
from .objective import Problem, TrialCells
from .repair import merge_thin, nudge, revive_empty


def lloyd(problem: Problem, options: Lloyd, given: Array | None) -> tuple[Array, LloydRun]:
    """Bins are independent, so each keeps the best cuts that any start led to."""
    runs = [_iterate(problem, start, options) for start in starts(problem, options, given)]
    winners = first_best(np.array([problem.value(cuts) for cuts, _ in runs]).T)
    cuts = np.array([cuts for cuts, _ in runs])[winners, np.arange(problem.bins)]
    return cuts, max((run for _, run in runs), key=lambda run: run.steps[-1].distance)


def _iterate(problem: Problem, start: Array, options: Lloyd) -> tuple[Array, LloydRun]:
    cuts = revive_empty(problem, merge_thin(problem, start))  # line 3
    run, moved, middles = LloydRun(options), 0.0, gap_middles(problem)
    while run.goes_on(np.nan_to_num(problem.value(cuts), neginf=0.0).sum(), moved, cuts):
        proposal = _next_categorizer(problem, cuts)  # lines 5 to 20
        proposal = np.take_along_axis(middles, _made_valid(problem, cuts, proposal), axis=1)
        proposal[:, 0] *= problem.reject
        moved = reassigned_share(*(weight_by_category(problem, c) for c in (cuts, proposal)))
        cuts = proposal  # line 21
    return cuts, run


def _next_categorizer(problem: Problem, cuts: Array) -> Array:
    signal, background = problem.yields(cuts)  # line 5
    present = ~problem.empty(cell_sums(problem.tails, cuts))
    ratios = boundary_ratios(
        problem.objective.distance, signal, background, present, problem.reject
    )
    # The events with more than a given s / b are those above the position where the excess of s
    # over it peaks. With noisy labels, this is the paper's step on the best rising estimate of p.
    above = TrialCells.of(problem.tails[:, :, None])
    excess = above.signal - np.minimum(ratios, 1e30)[..., None] * above.background
    moved = cuts.copy()
    moved[:, int(not problem.reject) : -1] = np.where(
        np.isinf(ratios), problem.width, first_best(excess)
    )
    return np.sort(moved, axis=1)


def boundary_ratios(
    distance: Distance, signal: Array, background: Array, present: Array, reject: bool
) -> Array:
    """The s / b at which an event changes category, or infinity where a category is absent."""
    ratios = np.where(background > 0, divide(np.maximum(signal, 0), background), 1e30)  # line 6
    ratios = np.sort(np.where(present, ratios, np.inf), axis=-1)  # line 8
    # Lines 9 to 19. Λ is linear in an event's p, so the best category changes where the lines of
    # two neighbours cross. Rejection is a category of no purity, whose Λ is zero.
    own = np.concatenate([np.zeros_like(ratios[..., : int(reject)]), ratios.clip(max=1e30)], -1)
    per_signal, per_background = tangent(distance, own)
    crossing = divide(-np.diff(per_background), np.diff(per_signal))
    boundaries = np.clip(crossing, own[..., :-1], own[..., 1:])
    return np.where(np.isinf(ratios[..., int(not reject) :]), np.inf, boundaries)


def _made_valid(problem: Problem, cuts: Array, proposal: Array) -> Array:
    """Our addition: where the paper's step would fail a requirement, take a smaller one."""
    value = problem.value(cuts)
    blocked = (problem.value(proposal) < value - 1e-12 * np.abs(value)) | np.isinf(value)
    if blocked.any():
        proposal[blocked] = nudge(problem.part(blocked), cuts[blocked])
    return revive_empty(problem, proposal)
