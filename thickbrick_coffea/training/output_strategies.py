"""Categories that are regions in the space of several outputs, and no intervals of one score."""

from dataclasses import replace

import numpy as np

from .._util.arrays import Array
from .cuts.boundaries import Boundaries, boundaries_at_quantiles
from .cuts.layouts import ChosenBins
from .cuts.partition import BestRow, Partition
from .problem.slices import rows_of_cells, rows_of_finest
from .task import RegionSums, Task, Trained


def _fixed_rows(task: Task) -> list[Array]:
    problem = task.sums.problem
    uncut = problem.analysis.uncut_regions(task.sums.left_out)
    categorized = (rows[0] for rows in task.others)
    return [*categorized, *(rows_of_cells(problem, region) for region in uncut)]


def _closed(task: Task) -> Array:
    """Returns which categories each bin lacks. With rejection, the first is that of the rest."""
    counts = task.counts + task.options.reject
    return np.arange(counts.max()) >= counts[:, None]


def centres(task: Task) -> Trained:
    """Gives the nearest centres. If bins are to be chosen, all categories share them."""
    sums, options = task.sums, task.options
    grid = sums.grid.divided(1)
    edges: tuple[float, ...] = ()
    if task.price is not None and isinstance(task.layout, ChosenBins):
        (edges,) = task.layout.bin_edges(task.search, task.search.quantile_cuts(), shared=True)
    everywhere = np.zeros(grid.size, np.intp)
    wider = grid.wider_bins(edges) if edges else np.arange(grid.size)
    partition = Partition(sums.problem, sums.region, sums.left_out, options.reject)
    # Rows that change from bin to bin would be steps.
    searched = everywhere if options.smooth else wider
    rows = partition.best_rows(
        _fixed_rows(task), searched, _closed(task), options.lloyd.seed, options.lloyd.restarts
    )
    required = everywhere if sums.problem.analysis.has_function else wider
    rows = partition.repaired(rows, _closed(task), required, options.requirements)
    stored = partition.categorizer(rows, task.like)
    bin_edges = (edges,) * stored.categories if edges else ()
    return Trained(stored.model_copy(update={"smooth": options.smooth, "bin_edges": bin_edges}))


def boundaries(shift_with_x: bool, task: Task) -> Trained:
    """Gives the best straight boundaries for a measurement."""
    sums, options = task.sums, task.options
    analysis = sums.problem.analysis
    rows = rows_of_finest(sums.problem, sums.region, sums.left_out)
    fixed = np.hstack([rows[:, :0], *_fixed_rows(task)])
    key = task.categories, fixed.tobytes()
    if key not in sums.boundaries:
        sums.boundaries[key] = Boundaries(
            options.objective(analysis, len(analysis.measured), analysis.jacobian.prior, fixed),
            rows.reshape(len(rows), -1, sums.grid.size).swapaxes(1, 2),
            sums.region.microcells,
            _closed(task),
            options.reject,
            sums.grid.divided(1),
        )
    return _of_functions(
        task, *sums.boundaries[key].best(by_bin=shift_with_x and not options.smooth)
    )


def grid_of_quantiles(task: Task) -> Trained:
    """Gives an even grid, with equal shares of the signal along each output."""
    region = task.sums.region
    assert region.events is not None
    weight = np.abs(region.events.weights(task.sums.left_out)[0]) * region.events.nominal.label
    features = region.microcells.features(region.events.subset(weight > 0)).T
    weights, offsets = boundaries_at_quantiles(features, weight[weight > 0], _closed(task).shape[1])
    return _of_functions(task, weights, np.tile(offsets, (region.grid.size, 1)))


def _of_functions(task: Task, weights: Array, offsets: Array) -> Trained:
    """Returns the categories of some linear functions, once they meet the requirements."""
    sums, options = task.sums, task.options
    bins = sums.grid.size
    best = BestRow.of_boundaries(sums.region, weights, offsets, sums.left_out, options.reject)
    identity = np.tile(np.eye(len(weights)), (bins, 1, 1))
    by_cell = task.price is None and not sums.by_function
    closed = _closed(task)[:, : len(weights)]
    rows = best.repaired(identity, closed, np.arange(bins) * by_cell, options.requirements)
    stored = best.categorizer(rows, task.like)
    bin_edges = stored.bin_edges
    if task.price is not None:
        numbered = RegionSums(sums.problem, sums.region, options, sums.left_out, stored.combination)
        cuts = numbered.dense.to_cuts(np.reshape(stored.thresholds, (-1, bins)), stored.reject)
        bin_edges = replace(task, sums=numbered).bin_edges(cuts)
    return Trained(stored.model_copy(update={"smooth": options.smooth, "bin_edges": bin_edges}))
