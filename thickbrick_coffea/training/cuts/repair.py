"""Makes proposed cuts meet the requirements, and gives cuts to bins that cannot choose any."""

from dataclasses import replace

import numpy as np

from ..._util.arrays import Array
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    DenseSums,
    cell_sums,
    read_at,
    sums_above,
)
from ..problem.placement import cells_at, to_slice_positions
from .efficiency import passing_share
from .search import RAW_VARIANCE, Search


def merge_thin(search: Search, cuts: Array) -> Array:
    """Merges each failing cell into the one below. Cuts are shaped (bin, ..., C + 1).

    A thin lowest cell is rejected or, where that is not allowed, merged with the one above.
    """

    def passes(sums: Array) -> Array:
        return search.admits(sums) | search.empty(sums)

    at = read_at(search.cumulative, cuts)
    merged = cuts.copy()
    upper = at[..., -1]
    for c in range(cuts.shape[-1] - 2, -search.reject, -1):
        keep = passes(at[..., c] - upper)
        if not search.reject:
            keep &= passes(at[..., 0] - at[..., c])
        merged[..., c] = np.where(keep, cuts[..., c], merged[..., c + 1])
        upper = np.where(keep, at[..., c], upper)
    return merged


def lower_until_valid(search: Search, cuts: Array, unused: Array | None = None) -> Array:
    """Lowers each cut, from the top down, as little as its cell's requirements need.

    If some cells are marked as `unused`, they stay closed, and no upper category takes a whole bin.
    """
    cumulative = search.cumulative
    positions = np.arange(search.width + 1)
    result = cuts.copy()
    rest_passes = search.admits(cumulative[..., :1] - cumulative)
    for c in range(search.categories - 1, -search.reject, -1):
        upper = result[:, c + 1]
        allowed = search.admits(cumulative - read_at(cumulative, upper[:, None]))
        if not search.reject or (c > 0 and unused is not None):
            allowed &= rest_passes
        allowed &= (positions <= cuts[:, c, None]) & (positions < upper[:, None])
        highest = search.width - np.argmax(allowed[:, ::-1], axis=1)
        wanted = c < search.counts if unused is None else ~unused[:, c]
        result[:, c] = np.where(allowed.any(axis=1) & wanted, highest, upper)
    return np.where(search.empty(cumulative[..., :1]), cuts, result)


def with_shown_background(search: Search, cuts: Array, unused: Array) -> Array:
    """Returns cuts under which every open cell meets the requirements, if its bin can.

    A cut is lowered as little as will do. One that leaves too little below it is raised. A bin
    without simulated background keeps only the lowest category, or none with rejection. The
    cells that are marked as `unused` are closed.
    """
    wanted = cuts.copy()
    if not search.reject:
        enough_below = search.admits(search.cumulative[..., :1] - search.cumulative)
        wanted[:, 1:] = np.maximum(cuts[:, 1:], enough_below.argmax(axis=1)[:, None])
    no_background = search.cumulative[RAW_VARIANCE, :, :1] == 0
    lowered = lower_until_valid(search, wanted, unused)
    return np.where(no_background, search.closed(), lowered)


def compact(search: Search, cuts: Array) -> Array:
    """Returns the same cells, with the empty categories moved to the top and closed."""
    lower = np.where(search.empty(cell_sums(search.cumulative, cuts)), search.width, cuts[:, :-1])
    result = np.concatenate([np.sort(lower, axis=1), cuts[:, -1:]], axis=1)
    result[:, 0] *= search.reject
    return result


def copy_from_neighbour(search: Search, cuts: Array, shape: tuple[int, ...]) -> Array:
    """Bins without signal take the background efficiencies of the nearest bin that has some.

    Such bins have no optimum, but a fit needs them as sidebands.
    """
    has_signal = (
        np.minimum(search.smoothed[SIGNAL].sum(axis=-1), search.raw[SIGNAL_VARIANCE].sum(axis=-1))
        > 0
    )
    if has_signal.all() or not has_signal.any():
        return cuts
    used = (~search.empty(cell_sums(search.cumulative, cuts))).sum(axis=1) * has_signal
    places = np.stack(np.unravel_index(np.arange(search.bins), shape or (1,)), axis=1)
    borrowed = cuts.copy()
    passing = passing_share(search)
    has_background = search.smoothed[BACKGROUND].sum(axis=-1) > 0
    for i in np.flatnonzero(~has_signal):
        completeness = np.minimum(used, search.counts[i])
        donors = np.flatnonzero(completeness == completeness.max())
        donor = donors[np.abs(places[donors] - places[i]).sum(axis=1).argmin()]
        borrowed[i] = cuts[donor]
        if has_background[i]:
            inner = (cuts[donor] > 0) & (cuts[donor] < search.width)
            middles = (passing[i, :-1] + passing[i, 1:]) / 2
            borrowed[i, inner] = np.searchsorted(-middles, -passing[donor, cuts[donor, inner]])
        borrowed[i, search.counts[i] :] = search.width
    return np.where(has_signal[:, None], cuts, lower_until_valid(search, borrowed))


def _unsafe_bins(search: Search, dense: DenseSums, positions: Array, sums: Array) -> Array:
    """Returns the bins in which a curve may leave a cell too thin.

    Sums cannot tell exactly what a curve lets pass. A cell is safe if the slices that are surely
    in it meet the requirements, or if half of its estimate does.
    """
    cumulative = sums_above(sums)
    lower = np.ceil(positions.max(axis=1))[:, :-1]
    upper = np.maximum(np.floor(positions.min(axis=1))[:, 1:], lower)
    sure = dense.grid.sum_fine_bins(read_at(cumulative, lower) - read_at(cumulative, upper))
    estimate = cells_at(dense, positions, sums)
    surely_enough = search.requirements.admit(*sure[[BACKGROUND, BACKGROUND_VARIANCE, SIGNAL]])
    unsafe = search.requirements.broken(estimate / 2) & ~surely_enough
    # A curve that passes over all events of a bin would cost the fit a sideband.
    missed = ~estimate.any(axis=(0, 2)) & ~search.empty(search.cumulative[..., 0])
    return unsafe.any(axis=1) | missed


def with_safe_curves(
    search: Search, curves: StoredThresholds, dense: DenseSums, sums: Array
) -> StoredThresholds:
    """Lowers smooth thresholds, bin by bin, until every cell is safe. `sums` is by fine bin."""
    knots = np.array(curves.thresholds)
    bin_of_knot = curves.grid.parent_bins
    possible = search.admits(search.cumulative[..., 0])
    demand = np.ones(search.bins)
    settled = np.zeros(search.bins, bool)
    for _ in range(200):
        positions = to_slice_positions(Thresholds(curves), dense)
        unsafe = _unsafe_bins(search, dense, positions, sums) & ~settled
        if not unsafe.any():
            break
        demand[unsafe] *= 1.3
        wanted = dense.grid.sum_fine_bins(positions.mean(axis=1)) / dense.grid.subdivisions
        strict = replace(search, raw=search.raw / demand[:, None])
        cuts = compact(strict, lower_until_valid(strict, np.rint(wanted).astype(np.intp)))
        cuts[possible & (cuts[:, 0] == search.width), 0] = 0
        settled |= unsafe & np.isin(cuts, (0, search.width)).all(axis=1)
        changed = unsafe[bin_of_knot]
        knots[:, changed] = dense.to_thresholds(cuts, search.reject)[:, bin_of_knot[changed]]
        curves = curves.model_copy(update={"thresholds": tuple(map(tuple, knots.tolist()))})
    return curves
