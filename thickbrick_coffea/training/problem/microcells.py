"""Small cells in the space of several outputs, which are to those what slices are to one score.

The outputs may be any real numbers. Each is put on a scale that suits it, and standardised within
each bin of x by the background there, so that the same cells serve all bins.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.cluster.vq import vq

from ..._util.arrays import Array, divide
from ...binning.grid import Grid
from ...categorizer.combination import Scale
from ...histograms.dense import LeftOut
from ...histograms.kept_events import View
from ...histograms.process_sums import ProcessSums
from ...histograms.sums_layout import BLOCK
from ...histograms.yields import RegionYields, Yields
from ...samples.parameters import Parameters
from ...samples.records import NOMINAL
from .events import OutputEvents, slices_of_numbers

_FEWEST, _MOST = 100, 320
_MOST_IN_ALL_BINS = 12_000
_MOST_ALONG_AN_OUTPUT = 64
_EVENTS_OF_EACH_LABEL = 8000
_STEPS = 4
#: The widths to choose from, in simulated events, over which bins share their shapes.
_WINDOWS = (20_000, 6000, 2000, 600, 1)
#: A bin's own mean and spread count as much as those of all bins if it has so many events.
_PRIOR_EVENTS = 20


def _nearby(grid: Grid, events: Array, window: float) -> Array:
    """Returns how much each bin counts for each other. Distances along x are counted in simulated
    events, so that a well-filled bin stands alone."""
    kernel = np.eye(grid.size)
    for bins in () if grid.smooth_axis is None else grid.along_x(np.arange(grid.size)[None])[0]:
        places = (np.cumsum(events[bins]) - events[bins] / 2) / window
        kernel[np.ix_(bins, bins)] = np.exp(-0.5 * np.subtract.outer(places, places) ** 2)
    return kernel


def _pooled(sums: Array, kernel: Array) -> Array:
    """Returns sums shaped (..., cell, bin), with each bin's total shared out as in those nearby."""
    shares = divide(sums @ kernel, (sums @ kernel).sum(axis=-2, keepdims=True))
    return np.where(shares.any(axis=-2, keepdims=True), shares * sums.sum(-2, keepdims=True), sums)


def _smoothed(process: Yields, grid: Grid) -> Yields:
    """Returns a process pooled over the bins, as widely as Mallows's Cp allows."""
    yields, squares = process.sums[NOMINAL]
    totals = yields.sum(axis=0)
    events = divide(totals.clip(0) ** 2, squares.sum(axis=0))
    kernels = [_nearby(grid, events, window) for window in _WINDOWS]
    variance = _pooled(squares, kernels[0]) + 0.1 * squares.mean(axis=0)

    def risk(kernel: Array) -> float:
        misfit = (yields - _pooled(yields, kernel)) ** 2
        return divide(misfit + 2 * divide(totals, totals @ kernel) * squares, variance).sum()

    best = min(kernels, key=risk)
    return process.mapped(lambda sums: _pooled(sums, best))


def _outwards(points: Array) -> Array:
    """Returns points in an order that the names of the outputs and the datasets do not change."""
    return points[np.argsort(np.square(points).sum(axis=1), kind="stable")]


class Microcells:
    """In bin b, cell j lies at the features `means[b] + widths[b] * units * centres[j]`."""

    def __init__(self, events: OutputEvents, parameters: Parameters) -> None:
        self._parameters = parameters
        self._events = events
        self.scales = tuple(map(Scale.of, events.nominal.outputs))
        features = self.features(events.nominal)
        weight = np.abs(events.nominal.weight) * (1 - events.nominal.label)
        totals, squares = (
            np.bincount(events.bin, w, events.grid.size) for w in (weight, weight**2)
        )
        effective = divide(totals**2, squares)
        trust = effective / (effective + _PRIOR_EVENTS)

        def mean_by_bin(values: Array) -> Array:
            local = divide(np.bincount(events.bin, weight * values, events.grid.size), totals)
            return trust * local + (1 - trust) * np.average(values, weights=weight)

        #: Shaped (bin, output).
        self.means = np.array([mean_by_bin(column) for column in features.T]).T
        # Mean deviations, since the outputs may have heavy tails.
        deviations = np.abs(features - self.means[events.bin])
        self.units = np.where(deviations.any(axis=0), deviations.mean(axis=0), 1.0)
        self.widths = mean_by_bin((deviations / self.units).mean(axis=1)).clip(1e-3)
        self._centres = self._k_means(self._standardised(events.nominal))
        self._sums = ProcessSums(
            events.replayed_on(
                self._cell_of, slices_of_numbers(len(self._centres)), variations=True
            ),
            parameters.coefficients,
        )
        blocks = (self._sums.dense.first + self._sums.starts) // BLOCK
        #: Shaped (cell, output), in the order of the categories of `yields`.
        self.centres = self._centres[blocks - 1]
        self.yields = cache(self._yields)

    def features(self, view: View) -> Array:
        """Returns the outputs of some events on their scales, shaped (event, output)."""
        return np.array([s(values) for s, values in zip(self.scales, view.outputs, strict=True)]).T

    def _standardised(self, view: View) -> Array:
        bins = self._events.sums.layout.grid.parent_bins[view.bin]
        return (self.features(view) - self.means[bins]) / (self.widths[bins, None] * self.units)

    def _k_means(self, places: Array) -> Array:
        """Returns centres for some events of each label. No derivative has a say in them, so they
        may be found on all folds."""
        labels = self._events.nominal.label
        by_label = (_outwards(places[labels == label]) for label in (0, 1))
        some = [points[:: len(points) // _EVENTS_OF_EACH_LABEL + 1] for points in by_label]
        points = _outwards(np.unique(np.concatenate(some), axis=0))
        count = np.clip(_MOST_IN_ALL_BINS // self._events.sums.layout.fine_bins, _FEWEST, _MOST)
        count = min(count, _MOST_ALONG_AN_OUTPUT ** points.shape[1])
        centres = np.random.default_rng(0).permutation(points)[:count]
        for _ in range(_STEPS):
            nearest = vq(points, centres, check_finite=False)[0]
            sizes = np.bincount(nearest)
            sums = np.array([np.bincount(nearest, column) for column in points.T]).T
            centres = sums[sizes > 0] / sizes[sizes > 0, None]
        return centres

    def _cell_of(self, view: View) -> Array:
        if not len(view.bin):
            return np.zeros(0)
        return 1.0 * vq(self._standardised(view), self._centres, check_finite=False)[0]

    def _yields(self, left_out: LeftOut) -> RegionYields:
        """Returns the yields without some folds, with each cell as a category. The backgrounds
        are smoothed along x, but for those that the parameters change."""
        raw = self._sums.in_blocks(self._sums.without(left_out))
        processes = [
            process
            if process.role == "signal" or process.terms(self._parameters)
            else _smoothed(process, raw.grid)
            for process in raw.yields
        ]
        return replace(raw, yields=processes)
