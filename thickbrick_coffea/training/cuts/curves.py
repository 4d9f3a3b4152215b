"""Cuts that are penalised curves in x, in the log-odds of the background's efficiency.

L-BFGS maximises the objective less ∫t′² + 0.1∫t″² times a small factor, where t is a curve and x
runs from −1 to 1. Each curve is a shape that all share plus one of its own, which costs twice as
much. The factor falls as simulation grows, as the weight of a prior does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.optimize import minimize

from ..._util.arrays import Array, divide, without_last_digits
from ..._util.numerics import added_into
from ...binning.grid import Grid
from ...histograms.dense import BACKGROUND, SIGNAL, YIELDS, read_at
from ..objectives.objective import Statistic
from ..problem.slices import MC_VARIANCE
from .efficiency import LOG_ODDS
from .layouts import ChosenBins, Layout
from .search import CellRequirements, Search

_KNOTS = LOG_ODDS[::2]
_SPACING = _KNOTS[1] - _KNOTS[0]
_MOST_SHAPES = 40
#: The penalty's factor at so many effective background events in a bin that has the signal.
_PENALTY = 7e-5
_EVENTS = 1000
#: Where the optimum is flat, this decides: each curve's mean is drawn to a quantile of the signal.
_PULL = 10.0
#: Another optimum must beat the one from the usual start by this share of Z².
_TOLERANCE = 0.005
#: About how fast log Z² falls as all cuts leave their optimum, and the slope at which to stop.
_CURVATURE = 0.1
_GRADIENT = 5e-3
_FIRST_STEPS = 8
_MOST_STEPS = 60
#: With C categories, each has at least exp(_LEAST_RISE / C) times the S/B of the one below.
_LEAST_RISE = 0.6


class Curves:
    """Curves are shaped (bin, cut), and their coefficients (shape, cut)."""

    def __init__(self, search: Search, layout: Layout, table: Array, grid: Grid) -> None:
        """`table` is the efficiency table of the search."""
        self._search = search
        self._layout = layout
        self._table = _rounded(table)
        self._grid = grid
        statistic = partial(_faded, search.objective.statistic, search.requirements)
        fixed = search.objective.fixed
        self._objective = replace(
            search.objective, statistic=statistic, fixed=None if fixed is None else _rounded(fixed)
        )
        self._share = float(_rounded(search.share))
        cumulative = search.cumulative[: search.objective.rows]
        self._uncut = _rounded(cumulative[..., :1])
        self._at_knots = _rounded(read_at(cumulative, table[:, ::2]))
        self._open = np.arange(search.first_cut, search.categories) < search.counts[:, None]

        # Each bin counts by what it adds to the objective when it is cut finely.
        fine = -np.diff(self._at_knots[..., ::4])
        sensitivity = np.abs(np.nan_to_num(search.objective.gain(fine), posinf=0.0)).sum(axis=1)
        importance = _rounded(divide(sensitivity, sensitivity.max()) + 1e-9)
        self._importance = importance / importance.sum()
        self._events = divide(self._uncut[BACKGROUND, :, 0] ** 2, self._uncut[MC_VARIANCE, :, 0])
        events = max(self._importance @ self._events, 10)
        self._penalty = self._share * _PENALTY * np.sqrt(_EVENTS / events)
        self._design, self._cost = smoothest_shapes(grid, search.counts)
        cuts = self._open.shape[1]
        self._metric = np.linalg.inv(np.ones((cuts, cuts)) + np.eye(cuts) / 2)
        self._usual = self._signal_quantiles()
        # In these units, the loss is about equally curved in all coefficients.
        by_bin = _CURVATURE / cuts * (0.9 * self._importance + 0.1 / search.bins)
        curvature = (self._design.T * by_bin) @ self._design
        curvature += np.diag(2 * self._penalty / self._share * self._cost + 1e-9)
        self._units = np.linalg.inv(np.linalg.cholesky(curvature)).T

    def _signal_quantiles(self) -> Array:
        """Returns the log-odds that divide the signal into equal parts."""
        signal = np.abs(self._at_knots[SIGNAL])
        failing = 1 - self._importance @ divide(signal, np.abs(self._uncut[SIGNAL]))
        shares = np.linspace(0, 1, self._open.shape[1] + 2)[1:-1]
        return np.interp(shares, np.maximum.accumulate(failing), _KNOTS)

    def _starts(self) -> Iterator[Array]:
        yield np.tile(self._usual, (self._search.bins, 1))
        peak = np.sqrt(self._importance / self._importance.max())[:, None]
        if len(self._objective.prior):
            # Loose cuts in the sidebands let through the events that measure the background.
            yield self._usual + 3 * (peak - 1)
        if isinstance(self._layout, ChosenBins):
            # A band of equal purity makes the most of a few simulated events.
            yield self._usual + 3 * (1 - peak)

    def best(self, given: Sequence[Array]) -> Array:
        """Returns the cuts of the best curves, which meet the requirements. Any `given` cuts are
        further starts."""
        starts = list(self._starts())
        for start in given:
            pairs = zip(start[:, self._search.first_cut : -1], self._table, strict=True)
            curves = np.array([np.interp(cuts, row, LOG_ODDS) for cuts, row in pairs])
            # A closed cut starts where about ten simulated events would pass it.
            starts.append(np.minimum(curves, np.log(self._events[:, None] / 10 + 1)))
        optima = [self._fitted(start) for start in starts]
        if len(optima) > 1:
            # A few steps tell which start leads furthest.
            optima = [self._descended(start, _FIRST_STEPS) for start in optima]
            values = np.array([self._as_cuts(coefficients)[0] for coefficients in optima])
            values[0] += _TOLERANCE * self._share
            optima = [optima[int(values.argmax())]]
        (coefficients,) = optima
        # The bins depend on the cuts and those on the bins, so they are found by turns.
        for _ in range(2 if isinstance(self._layout, ChosenBins) else 1):
            coefficients = self._descended(coefficients, _MOST_STEPS)
        return self._as_cuts(coefficients)[1]

    def _fitted(self, curves: Array) -> Array:
        """Returns the coefficients that come nearest to some curves."""
        normal = self._design.T @ self._design + np.diag(1e-3 * self._cost + 1e-9)
        return np.linalg.solve(normal, self._design.T @ curves)

    def _as_cuts(self, coefficients: Array) -> tuple[float, Array]:
        """Returns the objective less the penalty, and the cuts, once they meet the requirements."""
        cuts = self._layout.repaired(self._search, self._cuts(coefficients))
        value = self._layout.values(self._search.about(cuts), cuts[:, None])[0]
        return value - self._penalties(coefficients)[0], cuts

    def _joins(self, cuts: Array) -> Array | None:
        """Returns the number of the fit's bin that holds each cell, if it has wider bins."""
        if not isinstance(self._layout, ChosenBins):
            return None
        edges = self._layout.bin_edges(self._search.about(cuts), cuts)
        first = self._grid.first_of_each_run(edges)
        places = (first * len(edges) + np.arange(len(edges))).ravel()
        return np.unique(places, return_inverse=True)[1]

    def _cuts(self, coefficients: Array) -> Array:
        search = self._search
        curves = np.sort(np.where(self._open, self._design @ coefficients, np.inf), axis=1)
        pairs = zip(curves, self._table, strict=True)
        positions = np.rint([np.interp(curve, LOG_ODDS, row) for curve, row in pairs])
        cuts = search.closed()
        cuts[:, search.first_cut : -1] = np.where(self._open, positions, search.width)
        return cuts

    def _descended(self, start: Array, steps: int) -> Array:
        joins = self._joins(self._cuts(start))

        def loss(scaled: Array) -> tuple[float, Array]:
            coefficients = start + self._units @ scaled.reshape(start.shape)
            value, by_curve = self._value(self._design @ coefficients, joins)
            penalty, by_coefficient = self._penalties(coefficients)
            gradient = self._units.T @ (by_coefficient - self._design.T @ by_curve)
            return (penalty - value) / self._share, gradient.ravel() / self._share

        options = {"maxiter": steps, "ftol": 0, "gtol": _GRADIENT}
        fitted = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
        return start + self._units @ fitted.x.reshape(start.shape)

    def _penalties(self, coefficients: Array) -> tuple[float, Array]:
        """Returns the penalty on rough and on unusual curves, and its gradient."""
        roughness = self._cost[:, None] * (coefficients @ self._metric)
        mean_of_shapes = self._importance @ self._design
        offsets = mean_of_shapes @ coefficients - self._usual
        value = (roughness * coefficients).sum() + _PULL * offsets @ offsets
        gradient = 2 * (roughness + _PULL * np.outer(mean_of_shapes, offsets))
        return float(self._penalty * value), self._penalty * gradient

    def _value(self, curves: Array, joins: Array | None) -> tuple[float, Array]:
        """Returns the objective less the penalty on disorder, and its gradient in the curves."""
        bins = np.arange(len(curves))[:, None]
        order = np.argsort(np.where(self._open, curves, np.inf), axis=1)
        above, slopes = self._read(curves[bins, order])
        if not self._search.reject:
            above = np.concatenate([self._uncut, above], axis=-1)
        cells = above.copy()
        cells[..., :-1] -= above[..., 1:]

        in_a_row = cells.reshape(len(cells), -1)
        if joins is None:
            value, by_cell = self._objective.value_and_gradient(in_a_row)
        else:
            value, by_cell = self._objective.value_and_gradient(added_into(joins, in_a_row))
            by_cell = by_cell[:, joins]
        by_cell = by_cell.reshape(cells.shape)
        if self._objective.measured is None:
            disorder, by_total = _disorder(cells[YIELDS].sum(axis=1))
            value -= disorder
            by_cell[YIELDS] -= by_total[:, None]

        by_cell[..., 1:] -= by_cell[..., :-1].copy()
        by_curve = np.empty_like(curves)
        by_curve[bins, order] = (by_cell[..., self._search.first_cut :] * slopes).sum(axis=0)
        return value, by_curve

    def _read(self, curves: Array) -> tuple[Array, Array]:
        """Returns the sums above each curve and their slopes, from a quadratic B-spline."""
        unbounded = (curves - _KNOTS[0]) / _SPACING
        place = unbounded.clip(1, len(_KNOTS) - 2)
        knot = np.rint(place).astype(np.intp)
        offset = place - knot
        near = read_at(self._at_knots, knot[..., None] + [-1, 0, 1])
        low, middle, high = np.moveaxis(near * self._open[..., None], -1, 0)
        slope = (high - low) / 2
        bend = high - 2 * middle + low
        above = middle + offset * slope + (offset * offset + 0.25) * bend / 2
        return above, (slope + offset * bend) * ((place == unbounded) / _SPACING)


def _rounded(values: Array | float) -> Array:
    """The descent magnifies rounding errors, so the order of a sum would move the cuts."""
    return without_last_digits(values, 16)


def _faded(
    statistic: Statistic,
    requirements: CellRequirements,
    signal: Array,
    background: Array,
    variance: Array,
) -> Array:
    """Returns the statistic, fading where a cell fails the requirements, so that it has a slope."""
    amount = np.maximum(background, 1e-100)
    least_events = (requirements.max_mc_uncertainty or 1.0) ** -2
    whole = requirements.whole(amount, signal)
    shortage = np.maximum(
        requirements.min_background / amount, least_events * variance / whole / whole
    )
    fading = (1 + np.minimum(shortage, 1e15) ** 16) ** -0.125
    value = statistic(signal, background, variance)
    return np.where(value > 0, value * fading, value)


def _disorder(totals: Array) -> tuple[float, Array]:
    """Returns a penalty on S/B that does not rise with the category, and its slopes in S and B."""
    totals = np.maximum(totals, 1e-9 * totals.sum(axis=1, keepdims=True) + 1e-300)
    purity = np.log(totals[SIGNAL] / totals[BACKGROUND])
    shortfall = np.maximum(_LEAST_RISE / len(purity) - (purity[1:] - purity[:-1]), 0)
    by_purity = np.zeros(len(purity))
    by_purity[:-1] += 2 * shortfall
    by_purity[1:] -= 2 * shortfall
    return float(shortfall @ shortfall), by_purity * np.array([[1], [-1]]) / totals


def smoothest_shapes(grid: Grid, counts: Array) -> tuple[Array, Array]:
    """Returns the smoothest shapes, as columns over the bins, and the roughness of each.

    They are products of cosines along each axis. Bins with another number of categories get a
    step for free.
    """
    cosines: list[Array] = [np.ones((1, 1))]
    costs = [np.zeros(1)]
    for component in grid.components:
        order = np.arange(min(component.size, _MOST_SHAPES))
        angles = np.outer(np.arange(component.size) + 0.5, order) * np.pi / component.size
        cosines.append(np.cos(angles) * np.where(order > 0, 2**0.5, 1))
        # The labels of a category axis have no order, so all differences cost the same.
        frequency = np.pi / 2 * (np.sign(order) if component.kind == "category" else order)
        costs.append(2 * (frequency**2 + 0.1 * frequency**4))
    cost = reduce(np.add.outer, costs).ravel()
    smoothest = np.argsort(cost, kind="stable")[:_MOST_SHAPES]
    steps = np.equal.outer(counts, np.unique(counts)[1:])
    design = np.c_[reduce(np.kron, cosines)[:, smoothest], steps]
    return design, np.r_[cost[smoothest], np.zeros(steps.shape[1])]
