"""Categories with straight boundaries in the space of several outputs, for any objective.

Each category has a linear function of the outputs, and an event goes to the greatest. So that the
objective has a gradient, L-BFGS shares each microcell among the categories by the softmax of those
functions, and a small penalty keeps them from getting steeper than the cells can resolve. The
boundaries are the same in all bins of x, or else shift with x as penalised curves. The
requirements on cells are left to the repair: within the descent they make local optima.
"""

from __future__ import annotations

import math
from functools import cached_property
from operator import itemgetter

import numpy as np
from scipy.optimize import minimize

from ..._util.arrays import Array, without_last_digits
from ..._util.numerics import k_means_plus_plus, weighted_quantiles
from ...binning.grid import Grid
from ...histograms.dense import BACKGROUND
from ..objectives.objective import Objective
from ..problem.microcells import Microcells
from .curves import smoothest_shapes

_STARTS = 4
_FIRST_STEPS = 8
_MOST_STEPS = 45
_FIRST_STEEPNESS = 2.0
#: The penalties on the steepness of each category's function, and on its changes with x.
_STEEPNESS = 2e-5
_ROUGHNESS = 2e-5
_SHAPES = 6


class Boundaries:
    """The *functions* are shaped (term, category). Their terms are the standardised outputs, and
    then shapes in x, of which the first is a constant."""

    def __init__(
        self,
        objective: Objective,
        rows: Array,
        cells: Microcells,
        closed: Array,
        reject: bool,
        grid: Grid,
    ) -> None:
        """`rows` is shaped (row, bin, microcell). `closed` marks what categories each bin lacks."""
        self._objective = objective
        # The descent magnifies rounding errors, so the order of a sum would move the boundaries.
        self._rows = without_last_digits(rows, 16).swapaxes(0, 1).copy()
        self._cells = cells
        self._closed = closed
        self._first = int(reject)
        self._outputs = cells.centres.shape[1]
        shapes, cost = smoothest_shapes(grid, np.ones(grid.size))
        self._shapes = shapes[:, :_SHAPES]
        self._penalties = np.r_[np.full(self._outputs, _STEEPNESS), _ROUGHNESS * cost[:_SHAPES]]
        finest = rows.reshape(len(rows), -1)
        # What each microcell would add, were it a category.
        gain = np.nan_to_num(objective.about(finest).gain(finest), posinf=0.0).reshape(
            rows.shape[1:]
        )
        self._importance = without_last_digits(np.sqrt(gain.clip(0)) + 1e-100, 16)
        by_bin = np.square(self._importance).sum(axis=1)
        self._mean = np.average(cells.means, axis=0, weights=by_bin)
        self._width = np.average(cells.widths, weights=by_bin)

    def _terms(self, by_bin: bool) -> Array:
        """Returns the terms of each microcell, shaped (bin, term, microcell)."""
        cells = self._cells
        places = np.broadcast_to(cells.centres.T, (len(self._rows), *cells.centres.T.shape))
        if not by_bin:
            shifts = (cells.means - self._mean) / cells.units
            places = (places * cells.widths[:, None, None] + shifts[..., None]) / self._width
        shapes = self._shapes[:, : None if by_bin else 1, None].repeat(len(cells.centres), axis=2)
        return np.concatenate([places, shapes], axis=1)

    def _slabs(self, places: Array) -> Array:
        """Returns the functions of parallel boundaries, across the direction in which the
        information moves away from the events, with equal shares of it between them."""
        information = self._importance.ravel() ** 2
        events = np.abs(self._rows[:, BACKGROUND]).ravel()
        shift = np.average(places, 0, information) - np.average(places, 0, events)
        direction = np.linalg.lstsq(np.atleast_2d(np.cov(places.T, aweights=events)), shift)[0]
        direction /= np.linalg.norm(direction) or 1.0
        along = places @ direction
        count = self._closed.shape[1]
        cuts = weighted_quantiles(along, information, count)
        slopes = np.outer(direction, np.arange(count))
        return 2 * _FIRST_STEEPNESS * np.r_[slopes, [np.r_[0, -np.cumsum(cuts)]]]

    def _nearest_centres(self, places: Array, random: np.random.Generator) -> Array:
        """Returns the functions of the nearest of some centres, which k-means++ draws."""
        count = self._closed.shape[1]
        centres = k_means_plus_plus(places, self._importance.ravel(), places[:0], count, random)
        offsets = -np.square(centres).sum(axis=1) / 2
        return _FIRST_STEEPNESS * np.r_[np.transpose(centres), [offsets]]

    def _descended(self, start: Array, terms: Array, steps: int) -> tuple[float, Array]:
        """Returns the objective less the penalties, and the functions that give it."""
        count = start.shape[1]
        penalties = self._penalties[: len(start), None] / count
        barred = np.where(self._closed, -np.inf, 0.0)[..., None]
        # In these units, the loss is about equally curved in all directions.
        units = 1 / np.sqrt(1e-3 / count + 2 * penalties)

        def loss(scaled: Array) -> tuple[float, Array]:
            functions = start + units * scaled.reshape(start.shape)
            shares = functions.T @ terms + barred
            shares -= shares.max(axis=1, keepdims=True)
            np.exp(shares.clip(-40, out=shares), out=shares)
            shares /= shares.sum(axis=1, keepdims=True)
            sums = (self._rows @ shares[:, self._first :].swapaxes(1, 2)).swapaxes(0, 1)
            value, by_sum = self._objective.value_and_gradient(sums.reshape(len(sums), -1))
            by_share = np.zeros_like(shares)
            by_share[:, self._first :] = by_sum.reshape(sums.shape).transpose(1, 2, 0) @ self._rows
            by_share -= (by_share * shares).sum(axis=1, keepdims=True)
            gradient = (terms @ (by_share * shares).swapaxes(1, 2)).sum(axis=0)
            centred = functions - functions.mean(axis=1, keepdims=True)
            penalty = (penalties * centred**2).sum()
            return penalty - value, (units * (2 * penalties * centred - gradient)).ravel()

        options = {"maxiter": steps, "ftol": 0, "gtol": 2e-3}
        fitted = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
        return -float(fitted.fun), start + units * fitted.x.reshape(start.shape)

    @cached_property
    def _flat(self) -> tuple[float, Array]:
        terms = self._terms(by_bin=False)
        random = np.random.default_rng(0)
        places = terms[:, : self._outputs].swapaxes(1, 2).reshape(-1, self._outputs)
        starts = (self._nearest_centres(places, random) for _ in range(_STARTS))
        # A few steps tell which of these leads furthest, but not whether slabs would.
        tried = (self._descended(start, terms, _FIRST_STEPS) for start in starts)
        finalists = self._slabs(places), max(tried, key=itemgetter(0))[1]
        return max((self._descended(f, terms, _MOST_STEPS) for f in finalists), key=itemgetter(0))

    def best(self, by_bin: bool) -> tuple[Array, Array]:
        """Returns the functions in terms of the features: their weights, shaped
        (category, output), and their offsets, shaped (bin, category)."""
        cells = self._cells
        _, functions = self._flat
        means = np.broadcast_to(self._mean, cells.means.shape)
        widths = np.full(len(means), self._width)
        if by_bin:
            start = np.pad(functions, [(0, self._shapes.shape[1] - 1), (0, 0)])
            _, functions = self._descended(start, self._terms(by_bin), _MOST_STEPS)
            means, widths = cells.means, cells.widths
        slopes, by_shape = np.split(functions, [self._outputs])
        weights = slopes.T / cells.units
        levels = self._shapes[:, : len(by_shape)] @ by_shape
        return weights, widths[:, None] * levels - means @ weights.T


def boundaries_at_quantiles(features: Array, weight: Array, count: int) -> tuple[Array, Array]:
    """Returns the weights and offsets of an even grid of at most so many categories, with equal
    shares of some events along each output. `features` is shaped (output, event)."""
    parts = [1] * len(features)
    while math.prod(parts) // min(parts) * (min(parts) + 1) <= count:
        parts[parts.index(min(parts))] += 1
    steps = np.array(list(np.ndindex(*parts)))
    units = np.where(features.std(axis=1) > 0, features.std(axis=1), 1.0)
    offsets = np.zeros(len(steps))
    for values, unit, pieces, step in zip(features, units, parts, steps.T, strict=True):
        cuts = weighted_quantiles(values, weight, pieces)
        offsets -= np.r_[0, np.cumsum(cuts)][step] / unit
    return steps / units, offsets
