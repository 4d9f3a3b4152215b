"""One small strategy for each family of cuts, and which of them a region uses."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._util.arrays import Array
from ..categorizer.thresholds import StoredThresholds
from .cross_validation import linear_fit
from .cuts.curves import Curves
from .cuts.efficiency import LOG_ODDS, efficiency_table
from .cuts.exact import nearly_exact, with_both_ends
from .cuts.layouts import Layout, StrictLayout
from .cuts.levels import best_levels, flat_table
from .cuts.polishing import polished
from .cuts.repair import copy_from_neighbour
from .cuts.rules import rule_cuts
from .options import (
    CURVES,
    EFFICIENCY,
    EXACT,
    FLAT,
    FLAT_FAMILIES,
    FLAT_SIGNAL,
    FREE,
    LLOYD,
    MANY_CATEGORIES,
    RULES,
    TRANSFO_D,
    Options,
)
from .output_strategies import boundaries, centres, grid_of_quantiles
from .paper_strategies import by_bin, with_kernel
from .problem.problem import Problem
from .problem.region import Region
from .problem.slices import rows_beside_truth, rows_of_cells
from .task import Task, Trained

Strategy = Callable[[Task], Trained]

#: Cuts of constant efficiency, if they are asked for, are kept so in thin bins too, unless that
#: costs this share of the objective.
_WORTH_OF_STRICTNESS = 0.2


def uncut(task: Task) -> Trained:
    """Gives one category, for a region that a hypothesis does not reach."""
    grid, combination = task.sums.grid.divided(1), task.sums.combination
    return Trained(
        StoredThresholds(grid=grid, reject=False, thresholds=(), combination=combination)
    )


def _by_rule(background_weight: float, task: Task) -> Array:
    raw = task.sums.search("labels", task.sums.by_function).smoothed
    cuts = rule_cuts(task.search, raw, background_weight)
    return task.layout.repaired(task.search, cuts, flat=True)


def _best_flat(task: Task) -> Array:
    cuts = best_levels(task.search, task.layout, flat_table(task.search))
    return task.layout.repaired(task.search, cuts, flat=True)


def _polished(task: Task) -> Trained:
    sums, problem = task.sums, task.sums.problem
    fit = linear_fit(problem.analysis, task.options.aim(problem.analysis))
    rows = rows_beside_truth(problem, sums.simulation, sums.left_out)
    uncut = (
        rows_of_cells(problem, uncut) for uncut in problem.analysis.uncut_regions(sums.left_out)
    )
    others = [*task.others, *(np.array([cells, cells]) for cells in uncut)]
    start = _by_rule(0.5, task) if task.categories >= MANY_CATEGORIES else _best_flat(task)
    return task.trained(polished(task.search, fit, start, rows, others))


def _levels_of(task: Task, efficiencies: Array) -> Array:
    """Returns an efficiency table as levels to choose from."""
    levels = np.arange(0, len(LOG_ODDS) - 1, 0.25)
    finer = [np.interp(levels, np.arange(len(row)), row) for row in efficiencies]
    # With a function, a cut that is closed or open in only some bins would be a step.
    inner = np.clip(finer, 1, max(task.search.width - 1, 1))
    inner = inner if task.sums.by_function else np.rint(inner).astype(np.intp)
    return with_both_ends(inner, task.search.width)


def _constant_efficiency(task: Task) -> Trained:
    cuts = best_levels(task.search, task.layout, _levels_of(task, task.sums.efficiencies))
    return task.trained(task.layout.repaired(task.search, cuts))


def _efficiency_as_sampled(task: Task) -> Trained:
    """Whoever asks for a constant efficiency wants the very templates to keep their shape."""
    search = task.sized(task.sums.search(task.options.purity or "labels", False))
    table = _levels_of(task, efficiency_table(search))
    loose, strict = (best_levels(search, layout, table) for layout in (Layout(), StrictLayout()))
    loose_value, strict_value = Layout().values(search, np.stack([loose, strict], axis=1))
    complete = (strict < search.width).sum() >= (loose < search.width).sum()
    is_cheap = strict_value - loose_value > np.log1p(-_WORTH_OF_STRICTNESS)
    return task.trained(Layout().repaired(search, strict if complete and is_cheap else loose))


def _curves(task: Task) -> Trained:
    curves = Curves(task.search, task.layout, task.sums.efficiencies, task.sums.grid)
    if task.price is not None or not len(task.search.objective.prior):
        return task.trained(curves.best([]))
    # With nuisance parameters there are several optima, which flat cuts may lie near.
    return task.trained(curves.best([_by_rule(0.5, task), _best_flat(task)]))


def _free(task: Task) -> Trained:
    raw = task.sized(task.sums.search("labels", False))
    cuts = copy_from_neighbour(raw, nearly_exact(raw), task.sums.grid.shape)
    return task.trained(task.layout.repaired(raw, cuts))


_ON_ONE_SCORE: dict[str, Strategy] = {
    FLAT_SIGNAL: lambda task: task.trained(_by_rule(0.0, task)),
    TRANSFO_D: lambda task: task.trained(_by_rule(0.5, task)),
    FLAT: lambda task: task.trained(_best_flat(task)),
    EFFICIENCY: _constant_efficiency,
    CURVES: _curves,
    FREE: _free,
    EXACT: partial(by_bin, EXACT),
    LLOYD: partial(by_bin, LLOYD),
}


def strategy_for(
    family: str, problem: Problem, region: Region, options: Options, categories: int
) -> Strategy:
    """Returns how one region gets the cuts of a family, or the nearest that make sense there."""
    analysis = problem.analysis
    if not problem.has_signal_in(region):
        return uncut
    if analysis.measured and region.events and not region.learns:
        return grid_of_quantiles if family in RULES else partial(boundaries, family == CURVES)
    families = options.families(analysis, region)
    if family not in families and family not in FLAT_FAMILIES:
        family = families[-1]
    if family == LLOYD and options.uses_centres(analysis, region):
        return centres
    if family == LLOYD and options.lloyd.kernel is not None:
        return with_kernel
    if (
        family in (EFFICIENCY, CURVES, FREE)
        and options.counts(categories).max() + options.reject < 2
    ):
        family = FLAT
    if family == FLAT and options.avoids_noise(analysis):
        return _polished
    is_plain = not (options.rebin or options.smooth)
    return (
        _efficiency_as_sampled
        if options.method == family == EFFICIENCY and is_plain
        else _ON_ONE_SCORE[family]
    )
