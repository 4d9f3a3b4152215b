"""Where any categorizer's thresholds fall among the rows and slices of any sums."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .arrays import Array
from .categorizer import Categorizer, Cuts
from .errors import InputError, listing
from .objective import Problem
from .repair import compact, loosen
from .table import BACKGROUND, BACKGROUND_VARIANCE, Table, above, cells, read_at

_POINTS_PER_BIN = 8


def steps_with_rows(categorizer: Categorizer, table: Table) -> bool:
    """Whether its thresholds are constant within every row."""
    pairs = zip(categorizer._rows.components, table.grid.rows.components, strict=False)
    return not categorizer.smooth and all(set(own.edges) <= set(row.edges) for own, row in pairs)


def place(categorizer: Categorizer, table: Table) -> Array:
    """Its cuts at evenly spread points of each row, shaped (row, point, C + 1)."""
    names, rows = categorizer._rows.names, table.grid.rows
    if names not in ([], rows.names):
        raise InputError(
            f"The categorizer's axes are {listing(names)}, but those of the sums are "
            f"{listing(rows.names) or 'none'}. Fill the sums with axis=categorizer.axes."
        )
    single = rows.smooth_axis is None or steps_with_rows(categorizer, table)
    points = rows.divided(1 if single else max(2, _POINTS_PER_BIN // table.grid.subdivisions))
    x = tuple(points.rows.centres) if names else np.zeros(points.rows.size)
    cuts = table.to_cuts(categorizer.thresholds(x), categorizer.reject)
    return cuts[np.argsort(points.bin_of_row, kind="stable")].reshape(rows.size, -1, cuts.shape[1])


def placed_cells(table: Table, placed: Array, sums: Array | None = None) -> Array:
    """The sums in each bin and category."""
    tails = above(table.total if sums is None else sums)
    return table.grid.sum_rows(cells(tails, placed).mean(axis=2))


def _unsafe_bins(table: Table, placed: Array, sums: Array, problem: Problem) -> Array:
    """Sums cannot tell exactly what a curve lets pass. A cell is safe if the slices that are
    surely in it keep the limits, or if half of its estimate does."""
    tails, limits = above(sums), problem.objective.limits
    lower = np.ceil(placed.max(axis=1))[:, :-1]
    upper = np.maximum(np.floor(placed.min(axis=1))[:, 1:], lower)
    sure = table.grid.sum_rows(read_at(tails, lower) - read_at(tails, upper))
    estimate = placed_cells(table, placed, sums)
    unsafe = limits.broken(estimate / 2) & ~limits.admit(
        sure[BACKGROUND], sure[BACKGROUND_VARIANCE]
    )
    # A curve that passes over all events of a bin would cost the fit a sideband.
    missed = ~estimate.any(axis=(0, 2)) & ~problem.empty(problem.tails[..., 0])
    return unsafe.any(axis=1) | missed


def keep_limits(curves: Cuts, table: Table, sums: Array, problem: Problem) -> Cuts:
    """Lowers smooth thresholds, bin by bin, until every cell is safe. `problem` is by bin."""
    knots, bin_of_knot = np.array(curves.thresholds), curves.grid.bin_of_row
    possible = problem.admits(problem.tails[..., 0])
    demand, settled = np.ones(problem.bins), np.zeros(problem.bins, bool)
    for _ in range(200):
        placed = place(Categorizer._of(curves), table)
        unsafe = _unsafe_bins(table, placed, sums, problem) & ~settled
        if not unsafe.any():
            break
        demand[unsafe] *= 1.3
        wanted = table.grid.sum_rows(placed.mean(axis=1)) / table.grid.subdivisions
        strict = replace(problem, raw=problem.raw / demand[:, None])
        cuts = compact(strict, loosen(strict, np.rint(wanted).astype(np.intp)))
        cuts[possible & (cuts[:, 0] == problem.width), 0] = 0
        settled |= unsafe & np.isin(cuts, (0, problem.width)).all(axis=1)
        changed = unsafe[bin_of_knot]
        knots[:, changed] = table.to_thresholds(cuts, problem.reject)[:, bin_of_knot[changed]]
        curves = curves.model_copy(update={"thresholds": tuple(map(tuple, knots.tolist()))})
    return curves
