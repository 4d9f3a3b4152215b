"""The paper's methods, which cut each bin of x by itself, or by a kernel over its neighbours."""

from dataclasses import replace

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..histograms.dense import SIGNAL, YIELDS, cell_sums, sums_above
from .cuts.exact import exact_cuts, nearly_exact
from .cuts.layouts import ChosenBins
from .cuts.rebinning import on_wider_bins
from .cuts.repair import copy_from_neighbour
from .cuts.search import Search
from .options import EXACT
from .paper.lloyd import lloyd
from .paper.lloyd_kernel import Smoother, cross_validated, kernel_lloyd
from .problem.placement import to_slice_positions
from .problem.purity import log_ratio_of
from .task import Task, Trained


def by_bin(method: str, task: Task) -> Trained:
    """Gives the exact cuts, or Lloyd's. If bins are to be chosen, all categories first share the
    wider ones that suit cuts at quantiles."""
    options, grid = task.options, task.sums.grid
    search = merged = task.sized(task.sums.search(options.purity or "labels", False))
    wider = np.arange(search.bins)
    if isinstance(task.layout, ChosenBins):
        (edges,) = task.layout.bin_edges(task.search, task.search.quantile_cuts(), shared=True)
        wider = np.unique(grid.wider_bins(edges), return_inverse=True)[1]
        merged = on_wider_bins(search, wider)
    run = None
    if method == EXACT:
        cuts = exact_cuts(merged)
    else:
        start = _given_start(task, grid)
        start = None if start is None else start[np.unique(wider, return_index=True)[1]]
        cuts, run = lloyd(merged, options.distance, options.lloyd, start)
    cuts = copy_from_neighbour(merged, cuts, grid.shape if merged is search else (merged.bins,))
    return Trained(task.stored(search, cuts[wider]), run=run)


def with_kernel(task: Task) -> Trained:
    """Gives the cuts of Lloyd's algorithm with a kernel, on fine bins."""
    options = task.options
    purity = options.purity or "calibrated"
    search, fine = (task.sized(task.sums.search(purity, by_fine)) for by_fine in (False, True))
    smoother = _smoother(task, search)
    log_ratio = _log_ratio(task)
    log_ratio = divide(*smoother(np.stack([log_ratio, np.ones_like(log_ratio)])))
    start = _given_start(task, task.sums.region.grid.fine_bins)
    cuts, run = kernel_lloyd(fine, options.distance, options.lloyd, start, smoother, log_ratio)
    return Trained(task.stored(search, cuts), run=run, bandwidths=smoother.bandwidths)


def _log_ratio(task: Task) -> Array:
    """Returns log(s / b) by fine bin and slice, for the problem's signal."""
    dense = task.sums.dense
    sums = dense.without(task.sums.left_out)
    strength = divide(task.sums.search("labels", True).smoothed[SIGNAL].sum(), sums[SIGNAL].sum())
    training_ratio = task.sums.simulation.training_ratio
    log_ratio = log_ratio_of(sums, dense.middles, dense.grid.fine_bins, training_ratio)
    return log_ratio + np.log(strength or 1.0)


def _smoother(task: Task, search: Search) -> Smoother:
    options, sums = task.options.lloyd, task.sums
    assert options.kernel is not None
    fine_bins = sums.region.grid.fine_bins
    if not isinstance(options.bandwidth, str):
        return Smoother(fine_bins, options.kernel, options.bandwidth)
    steps = copy_from_neighbour(search, nearly_exact(search), sums.grid.shape)
    thresholds = sums.dense.to_thresholds(steps, search.reject).tolist()
    pilot = StoredThresholds(
        grid=sums.grid, reject=search.reject, smooth=True, thresholds=thresholds
    )
    positions = to_slice_positions(Thresholds(pilot), replace(sums.dense, grid=fine_bins))
    folds = np.delete(sums.dense.folds, sums.left_out, axis=0)
    by_fold = [cell_sums(sums_above(fold[YIELDS]), positions).mean(axis=2) for fold in folds]
    return cross_validated(fine_bins, options.kernel, np.array(by_fold))


def _given_start(task: Task, grid: Grid) -> Array | None:
    start, reject = task.options.lloyd.start, task.options.reject
    categories = task.counts.max()
    if isinstance(start, str):
        return None
    if not isinstance(start, Categorizer):
        start = Categorizer(None, start, reject=reject)
    if (start.categories, start.reject) != (categories, reject):
        raise InputError(
            f"start has {start.categories} categories and reject={start.reject}, but "
            f"{categories} and reject={reject} are asked for. Make them agree."
        )
    thresholds = unwrap(start)
    if task.sums.left_out and thresholds.folds == len(task.sums.dense.folds):
        thresholds = thresholds.without_fold(task.sums.left_out[0])
    return to_slice_positions(thresholds, replace(task.sums.dense, grid=grid)).mean(axis=1)
