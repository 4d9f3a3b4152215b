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
`lloyd_kernel` estimates it with a kernel, and `stepping` takes one step for each pass.
"""

import numpy as np

from ..._util.arrays import Array, divide, first_best
from ...histograms.dense import YIELDS, cell_sums, read_at
from ..cuts.exact import gap_middles
from ..cuts.repair import compact, merge_thin
from ..cuts.search import Search
from ..objectives.distances import Distance, tangent
from .lloyd_options import Lloyd
from .lloyd_runs import LloydRun, reassigned_share, starts, weight_by_category


def lloyd(
    search: Search, distance: Distance, options: Lloyd, given: Array | None
) -> tuple[Array, LloydRun]:
    """Returns the best cuts that any start led to in each bin, and the best run."""
    runs = [_iterate(search, distance, start, options) for start in starts(search, options, given)]
    winners = first_best(np.array([search.value(cuts) for cuts, _ in runs]).T)
    cuts = np.array([cuts for cuts, _ in runs])[winners, np.arange(search.bins)]
    return cuts, max((run for _, run in runs), key=lambda run: run.steps[-1].distance)


def _iterate(
    search: Search, distance: Distance, start: Array, options: Lloyd
) -> tuple[Array, LloydRun]:
    cuts = _revived(search, merge_thin(search, start))  # line 3
    run = LloydRun(options)
    moved = 0.0
    middles = gap_middles(search)
    while run.goes_on(np.nan_to_num(search.value(cuts), neginf=0.0).sum(), moved, cuts):
        proposal = _next_categorizer(search, distance, cuts)  # lines 5 to 20
        proposal = np.take_along_axis(middles, _made_valid(search, cuts, proposal), axis=1)
        proposal[:, 0] *= search.reject
        moved = reassigned_share(*(weight_by_category(search, c) for c in (cuts, proposal)))
        cuts = proposal  # line 21
    return cuts, run


def _next_categorizer(search: Search, distance: Distance, cuts: Array) -> Array:
    signal, background = search.yields(cuts)  # line 5
    present = ~search.empty(cell_sums(search.cumulative, cuts))
    ratios = boundary_ratios(distance, signal, background, present, search.reject)
    # The events with more than a given s / b are those above the position where the excess of s
    # over it peaks. With noisy labels, this is the paper's step on the best rising estimate of p.
    signal_above, background_above = search.cumulative[YIELDS, :, None]
    excess = signal_above - np.minimum(ratios, 1e30)[..., None] * background_above
    moved = cuts.copy()
    moved[:, search.first_cut : -1] = np.where(np.isinf(ratios), search.width, first_best(excess))
    return np.sort(moved, axis=1)


def boundary_ratios(
    distance: Distance, signal: Array, background: Array, present: Array, reject: bool
) -> Array:
    """Returns the s / b at which an event changes category, or ∞ where a category is absent."""
    ratios = np.where(background > 0, divide(np.maximum(signal, 0), background), 1e30)  # line 6
    ratios = np.sort(np.where(present, ratios, np.inf), axis=-1)  # line 8
    # Lines 9 to 19. Λ is linear in an event's p, so the best category changes where the lines of
    # two neighbours cross. Rejection is a category of no purity, whose Λ is zero.
    purities = np.concatenate(
        [np.zeros_like(ratios[..., : int(reject)]), ratios.clip(max=1e30)], -1
    )
    per_signal, per_background = tangent(distance, purities)
    crossing = divide(-np.diff(per_background), np.diff(per_signal))
    boundaries = np.clip(crossing, purities[..., :-1], purities[..., 1:])
    return np.where(np.isinf(ratios[..., int(not reject) :]), np.inf, boundaries)


def _made_valid(search: Search, cuts: Array, proposal: Array) -> Array:
    """Our addition: where the paper's step would fail a requirement, take a smaller one."""
    value = search.value(cuts)
    blocked = (search.value(proposal) < value - 1e-12 * np.abs(value)) | np.isinf(value)
    if blocked.any():
        proposal[blocked] = _nudged(search.part(blocked), cuts[blocked])
    return _revived(search, proposal)


def _best_split(
    search: Search, lower: Array, upper: Array, keep_lower: bool
) -> tuple[Array, Array]:
    """Returns the position between two others that gives most, and how much."""
    cumulative = search.cumulative
    positions = np.arange(search.width + 1)
    merits = search.merit(cumulative - read_at(cumulative, upper[:, None]))
    if keep_lower:
        merits += search.merit(read_at(cumulative, lower[:, None]) - cumulative)
    merits[(positions < lower[:, None]) | (positions >= upper[:, None])] = -np.inf
    return first_best(merits), merits.max(axis=1)


def _nudged(search: Search, cuts: Array) -> Array:
    """Moves each cut to its best allowed place between its neighbours."""
    cuts = cuts.copy()
    for c in range(search.first_cut, search.categories):
        lower = cuts[:, c - 1] if c else np.zeros(search.bins, np.intp)
        position, merit = _best_split(search, lower, cuts[:, c + 1], c > 0)
        cuts[:, c] = np.where(
            np.isfinite(merit) & (cuts[:, c] < search.width), position, cuts[:, c]
        )
    return cuts


def _revived(search: Search, cuts: Array) -> Array:
    """Where a category is empty, gives it the best part of another or of the rejected events."""
    for _ in range(search.categories):
        cuts = compact(search, cuts)
        lacking = (cuts < search.width).sum(axis=1) < search.counts
        if not lacking.any():
            break
        present = np.c_[
            np.zeros(search.bins), search.merit(cell_sums(search.cumulative, cuts), if_empty=0.0)
        ]
        edges = np.c_[np.zeros(search.bins, np.intp), cuts]
        places, merits = np.array(
            [
                _best_split(search, edges[:, c], edges[:, c + 1], c > 0)
                for c in range(search.categories + 1)
            ]
        ).transpose(1, 2, 0)
        gains = merits - np.nan_to_num(present, neginf=0.0)
        lacking &= np.isfinite(gains).any(axis=1)
        if not lacking.any():
            break
        cuts[lacking, -2] = places[np.arange(search.bins), first_best(gains)][lacking]
        cuts.sort(axis=1)
    return cuts
