"""Where any categorizer's thresholds fall among the fine bins and slices of any sums."""

from dataclasses import replace

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    DenseSums,
    cell_sums,
    read_at,
    sums_above,
)
from ..solvers.objective import Problem
from ..solvers.repair import compact, lower_until_valid

_POINTS_PER_BIN = 8


def constant_in_fine_bins(thresholds: Thresholds, dense: DenseSums) -> bool:
    """Whether its thresholds are constant within every fine bin."""
    pairs = zip(thresholds.fine_bins.components, dense.grid.fine_bins.components, strict=False)
    return not thresholds.smooth and all(
        {e for e in own.edges if fine.edges[:1] < (e,) < fine.edges[-1:]} <= set(fine.edges)
        for own, fine in pairs
    )


def to_slice_positions(thresholds: Thresholds, dense: DenseSums) -> Array:
    """Its cuts at evenly spread points of each fine bin, shaped (bin, point, C + 1)."""
    names, fine_bins = thresholds.fine_bins.names, dense.grid.fine_bins
    if names not in ([], fine_bins.names):
        raise InputError(
            f"The categorizer's axes are {listing(names)}, but those of the sums are "
            f"{listing(fine_bins.names) or 'none'}. Fill the sums with axis=categorizer.axes."
        )
    single = fine_bins.smooth_axis is None or constant_in_fine_bins(thresholds, dense)
    points = fine_bins.divided(1 if single else max(2, _POINTS_PER_BIN // dense.grid.subdivisions))
    x, count = points.fine_bins.centres if names else [], points.fine_bins.size
    cuts = dense.to_cuts(thresholds.at(x, count), thresholds.reject)
    cuts[thresholds.fine_bins.index(x, count) < 0] = dense.width
    return cuts[np.argsort(points.parent_bins, kind="stable")].reshape(
        fine_bins.size, -1, cuts.shape[1]
    )


def cells_at(dense: DenseSums, positions: Array, sums: Array | None = None) -> Array:
    """The sums in each bin and category."""
    tails = sums_above(dense.total if sums is None else sums)
    return dense.grid.sum_fine_bins(cell_sums(tails, positions).mean(axis=2))


def _unsafe_bins(dense: DenseSums, positions: Array, sums: Array, problem: Problem) -> Array:
    """Sums cannot tell exactly what a curve lets pass. A cell is safe if the slices that are
    surely in it meet the requirements, or if half of its estimate does."""
    tails, requirements = sums_above(sums), problem.objective.requirements
    lower = np.ceil(positions.max(axis=1))[:, :-1]
    upper = np.maximum(np.floor(positions.min(axis=1))[:, 1:], lower)
    sure = dense.grid.sum_fine_bins(read_at(tails, lower) - read_at(tails, upper))
    estimate = cells_at(dense, positions, sums)
    unsafe = requirements.broken(estimate / 2) & ~requirements.admit(
        sure[BACKGROUND], sure[BACKGROUND_VARIANCE]
    )
    # A curve that passes over all events of a bin would cost the fit a sideband.
    missed = ~estimate.any(axis=(0, 2)) & ~problem.empty(problem.tails[..., 0])
    return unsafe.any(axis=1) | missed


def keep_requirements(
    curves: StoredThresholds, dense: DenseSums, sums: Array, problem: Problem
) -> StoredThresholds:
    """Lowers smooth thresholds, bin by bin, until every cell is safe. `problem` is by bin."""
    knots, bin_of_knot = np.array(curves.thresholds), curves.grid.parent_bins
    possible = problem.admits(problem.tails[..., 0])
    demand, settled = np.ones(problem.bins), np.zeros(problem.bins, bool)
    for _ in range(200):
        positions = to_slice_positions(Thresholds(curves), dense)
        unsafe = _unsafe_bins(dense, positions, sums, problem) & ~settled
        if not unsafe.any():
            break
        demand[unsafe] *= 1.3
        wanted = dense.grid.sum_fine_bins(positions.mean(axis=1)) / dense.grid.subdivisions
        strict = replace(problem, raw=problem.raw / demand[:, None])
        cuts = compact(strict, lower_until_valid(strict, np.rint(wanted).astype(np.intp)))
        cuts[possible & (cuts[:, 0] == problem.width), 0] = 0
        settled |= unsafe & np.isin(cuts, (0, problem.width)).all(axis=1)
        changed = unsafe[bin_of_knot]
        knots[:, changed] = dense.to_thresholds(cuts, problem.reject)[:, bin_of_knot[changed]]
        curves = curves.model_copy(update={"thresholds": tuple(map(tuple, knots.tolist()))})
    return curves
