"""The achieved figures of some cuts, with their uncertainty from MC statistics.

Each fold judges the cuts that were trained without it, and the fit to the other folds' templates.
That fit is linear. What the full likelihood adds to it is taken over as a factor, from the smoothed
yields of the cuts that were trained on all folds.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._util.arrays import Array, divide
from .._util.numerics import cumulative_shares, quantile_places
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.background_function import BackgroundFunction, with_fitted_background
from ..fit.likelihood import Likelihood
from ..histograms.by_dataset import SUMW
from ..histograms.dense import BACKGROUND, SIGNAL, SIGNAL_VARIANCE, LeftOut, merged_cells
from ..histograms.yields import RegionYields
from ..objectives.achieved import Achieved, Fold, LinearFit
from ..objectives.figures import ALONG_X, BY_CATEGORY, FLOOR, FLOORED, UNPROFILED, Measure
from ..problem.placement import shares_of_slices, to_slice_positions
from ..problem.problem import Analysis, Cuts, Problem
from ..problem.region import Region
from ..problem.slices import VARIANCE, rows_of_cells, rows_of_slices
from ..samples.records import NOMINAL
from .held_out import HeldOut

#: The share of a fit's precision on a parameter that may come from the noise in its shifts.
_MOST_NOISE = 0.1


class _Cells(NamedTuple):
    """Some yields of one region."""

    #: Shaped (row, category, bin). A run of merged bins lies in its first.
    rows: Array
    #: The derivatives in the coefficients of a background function, shaped (coefficient, cell).
    free: Array

    @classmethod
    def of(cls, problem: Problem, region: RegionYields) -> _Cells:
        model = problem.analysis.model
        free = np.zeros((0, region.categories * region.grid.size))
        if problem.analysis.has_function and not region.control:
            region, _ = with_fitted_background(region, model)
            fitted = region.yields[-1].sums[NOMINAL][SUMW]
            free = BackgroundFunction(region.grid, model).derivatives(fitted)
        rows = rows_of_cells(problem, region).reshape(-1, region.categories, region.grid.size)
        first = region.grid.first_of_each_run(region.bin_edges) if region.bin_edges else None
        return cls(merged_cells(rows.swapaxes(1, 2), first).swapaxes(1, 2), free)


class _FoldCells(NamedTuple):
    """What a `Fold` holds of one region."""

    templates: _Cells
    whole: _Cells
    nominal: Array

    @classmethod
    def of(cls, problem: Problem, raw: Sequence[_Cells], smoothed: Sequence[_Cells]) -> _FoldCells:
        """Takes the cells without the fold, and with it. What a fold adds to the smoothed yields
        is its own estimate of them."""
        rest, whole = (cells.rows[: VARIANCE + 1].reshape(VARIANCE + 1, -1) for cells in smoothed)
        return cls(raw[0], raw[1], rest + len(problem.analysis.folds) * (whole - rest))


class _RegionInFold:
    """One region under the cuts that were trained without some folds."""

    def __init__(
        self, problem: Problem, region: Region, left_out: LeftOut, cuts: StoredThresholds
    ) -> None:
        self._problem = problem
        self._region = region
        self._left_out = left_out
        self._cuts = cuts
        self._simulation = region.simulation(cuts.combination)
        self._dense = self._simulation.dense(problem.processes)
        self._positions = to_slice_positions(Thresholds(cuts), self._dense)
        self._first = cuts.first_of_each_run(region.grid)
        shares = shares_of_slices(self._positions, self._dense.width).swapaxes(1, 2)

        def cells(without: LeftOut, unseen: LeftOut | None) -> _Cells:
            if problem.analysis.has_function:
                return _Cells.of(problem, problem.yields(region, cuts, without, None))
            rows = self._rows(without, unseen)
            by_bin = region.grid.sum_fine_bins((rows.swapaxes(0, 1) @ shares).swapaxes(0, 1))
            merged = merged_cells(by_bin, self._first).swapaxes(1, 2)
            return _Cells(merged, np.zeros((0, merged[0].size)))

        raw = cells(left_out, None), cells((), None)
        smoothed = (
            raw
            if problem.analysis.has_function
            else (cells(left_out, left_out), cells((), left_out))
        )
        self.cells = _FoldCells.of(problem, raw, smoothed)

    def _rows(self, without: LeftOut, unseen: LeftOut | None) -> Array:
        unseen = None if self._problem.analysis.has_function else unseen
        return rows_of_slices(
            self._problem, self._simulation, without, unseen, nuisances=unseen is None
        )

    def shifts(self, by_signal: Array, by_background: Array) -> dict[Hashable, Array]:
        """Returns what one σ of each of the fold's sums adds to a figure with these derivatives,
        which are by cell."""
        (fold,) = self._left_out
        categories = np.arange(self._cuts.categories)
        bins = self._region.grid.parent_bins
        home = bins[:, None] if self._first is None else self._first[bins]
        by_cell = np.array([by_background, self._problem.signal.strength * by_signal])
        by_cell = by_cell.reshape(2, len(categories), -1)[:, categories, home]
        shares = shares_of_slices(self._positions, self._dense.width)
        by_slice = (by_cell.swapaxes(0, 1) @ shares).swapaxes(0, 1)
        events = self._region.events
        if events is None or self._cuts.combination is None:
            background = self._rows((), self._left_out)[VARIANCE].clip(0) / len(self._dense.folds)
            shifts = by_slice * np.sqrt([background, self._dense.folds[fold, SIGNAL_VARIANCE]])
            return {
                (self._region.name, fold): shifts[0],
                (self._region.name, fold, self._problem.processes): shifts[1],
            }
        # Scores that are made from several outputs share no slices, so their events pair.
        inside = events.nominal.fold == fold
        view = events.subset(inside)
        score = events.score(self._cuts.combination, view)
        slices = np.searchsorted(self._dense.edges[1:-1], score, side="right")
        wanted = events.places(self._problem.processes or events.processes)
        counts = (view.label == 0) | np.isin(events.process[inside], wanted)
        shifts = by_slice[view.label.astype(np.intp), view.bin, slices] * view.weight * counts
        return {(self._region.name, fold): shifts}


def linear_fit(analysis: Analysis, measure: Measure, prior: Array) -> LinearFit:
    """Returns the fit that gives a figure, for the rows of `_for_measure`."""
    names = analysis.of_interest if measure.strengths else ()
    powers = [
        (name in measure.strengths) / len(measure.strengths) / (1 + (name in analysis.quadratic))
        for name in names
    ]
    profiles = measure.sceptical != UNPROFILED
    return LinearFit(
        measure.signal_share,
        analysis.counts_mc,
        len(names),
        np.array(powers or [1.0]),
        prior,
        profiles,
    )


def without_noise(analysis: Analysis, measure: Measure, folds: Sequence[Fold]) -> HeldOut:
    """Returns the precision that unlimited simulation would give. Noise adds as much to what a fit
    claims as it takes from what the fit achieves, so it is their geometric mean."""
    achieved = linear_fit(analysis, measure, analysis.jacobian.prior).achieved(folds)
    return HeldOut(achieved.value, {"folds": achieved.scatter}) * _noise_factor(achieved)


def _noise_factor(achieved: Achieved) -> float:
    return float(np.sqrt(divide(achieved.claimed, achieved.value)))


class CrossValidation:
    """Gives any figure of a problem's cuts. Without folds, it is in sample."""

    def __init__(self, problem: Problem, cuts: Callable[[LeftOut], Cuts]) -> None:
        """`cuts` gives those that were trained without some folds."""
        self._problem = problem
        self._analysis = problem.analysis
        self._cuts = cuts
        self.figure = cache(self._figure)
        self.expected = cache(self._expected)

    @cached_property
    def _folds(self) -> list[tuple[list[_RegionInFold], list[_FoldCells]]]:
        """For each fold, its categorized regions, and the `cells` of all regions."""
        folds = []
        each: list[LeftOut] = [(fold,) for fold in self._analysis.folds]
        for left_out in each or [()]:
            pairs = zip(self._analysis.regions, self._cuts(left_out), strict=True)
            regions = [_RegionInFold(self._problem, region, left_out, c) for region, c in pairs]
            uncut = zip(self._uncut(left_out), self._uncut(()), strict=True)
            folds.append(
                (
                    regions,
                    [r.cells for r in regions]
                    + [_FoldCells.of(self._problem, pair, pair) for pair in uncut],
                )
            )
        return folds

    def _uncut(self, left_out: LeftOut) -> list[_Cells]:
        return [_Cells.of(self._problem, r) for r in self._analysis.uncut_regions(left_out)]

    def _for_measure(self, regions: Sequence[_Cells], measure: Measure) -> tuple[Array, Array]:
        """Returns the rows of all cells, and the free columns. Uncounted cells are empty."""
        analysis = self._analysis
        controls = [False] * len(analysis.regions) + [r.control for r in analysis.uncut_regions(())]
        counts = [
            i != measure.without and (measure.profiled or not c) for i, c in enumerate(controls)
        ]
        rows = np.hstack(
            [r.rows.reshape(len(r.rows), -1) * c for r, c in zip(regions, counts, strict=True)]
        )
        kept = VARIANCE + 1 + len(analysis.of_interest) * bool(measure.strengths)
        jacobian = rows[VARIANCE + 1 + len(analysis.of_interest) :] * measure.profiled
        free = block_diag(*(region.free for region in regions))
        return np.r_[rows[:kept], jacobian], free

    def _split(self, how: str | None, regions: Sequence[_Cells]) -> Array:
        """Returns the share of a shape uncertainty that each of its parameters has in each cell."""
        categorized = len(self._analysis.regions)
        pieces = []
        for place, (rows, _) in enumerate(regions):
            categories, bins = rows.shape[1:]
            if how == BY_CATEGORY:
                pieces.append(np.eye(categories).repeat(bins, axis=1))
            elif (
                place >= categorized
                or (grid := self._analysis.regions[place].grid).smooth_axis is None
            ):
                # Following both parameters, the uncertainty keeps its size.
                pieces.append(np.full((2, categories * bins), 0.5**0.5))
            else:
                signal = np.abs(grid.along_x(rows[SIGNAL].sum(axis=0)[None])).sum(axis=(0, 1))
                median = max(quantile_places(cumulative_shares(signal), [0.5])[0], 1)
                below = grid.centres[grid.smooth_axis] < grid.x.edges[median]
                pieces.append(np.tile([below, ~below], categories))
        return block_diag(*pieces) if how == BY_CATEGORY else np.hstack(pieces)

    def _achieved(self, measure: Measure) -> tuple[Achieved, list[Fold]]:
        jacobian = self._analysis.jacobian
        is_split = np.isin(jacobian.names, list(jacobian.shapes)) & (
            measure.sceptical in (BY_CATEGORY, ALONG_X)
        )
        prior = jacobian.prior
        folds = []
        for _, regions in self._folds:
            templates, whole, nominal = zip(*regions, strict=True)
            rows, free = self._for_measure(templates, measure)
            fold = Fold(rows, self._for_measure(whole, measure)[0], np.hstack(nominal), free)
            if is_split.any():
                pieces = self._split(measure.sceptical, whole)
                prior = np.r_[jacobian.prior[~is_split], np.ones(is_split.sum() * len(pieces))]
                split = [_with_shapes_split(own, is_split, pieces) for own in fold[:2]]
                fold = fold._replace(templates=split[0], whole=split[1])
            folds.append(fold)
        return linear_fit(self._analysis, measure, prior).achieved(folds), folds

    @cached_property
    def _smoothed(self) -> list[RegionYields]:
        pairs = zip(self._analysis.regions, self._cuts(()), strict=True)
        regions = [self._problem.yields(region, cuts, (), ()) for region, cuts in pairs]
        return [*regions, *self._analysis.uncut_regions(())]

    @cached_property
    def _likelihood(self) -> Likelihood:
        channels = self._problem.channels_of(self._smoothed).channels
        return Likelihood(channels, **self._analysis.fit_options)

    def _expected(self, measure: Measure) -> tuple[float, float]:
        """Returns a figure of the smoothed yields of all folds, in full and in the linear fit."""
        regions = [_Cells.of(self._problem, region) for region in self._smoothed]
        rows, free = self._for_measure(regions, measure)
        prior = self._analysis.jacobian.prior
        linear = linear_fit(self._analysis, measure, prior).claimed(rows, free)
        if measure.strengths:
            return linear, linear
        if measure.profiled and self._analysis.has_nuisances:
            return measure.of_likelihood(self._likelihood), linear
        return measure.of_cells(rows), linear

    def noisy_shifts(self, measure: Measure) -> list[str]:
        """Returns the systematics whose noise a fit would take for a constraint."""
        jacobian = self._analysis.jacobian
        if not (jacobian.shapes and self._analysis.folds):
            return []
        fit = linear_fit(self._analysis, measure, jacobian.prior)
        shares = dict(
            zip(jacobian.names, fit.noise_shares(self._achieved(measure)[1]), strict=True)
        )
        noisy = (names for name, names in jacobian.shapes.items() if shares[name] > _MOST_NOISE)
        return sorted(set().union(*noisy))

    def noise_share(self, measure: Measure) -> float:
        """Returns the share of the precision that a fit claims which is noise."""
        return 1 - float(divide(1, _noise_factor(self._achieved(measure)[0])))

    def _figure(self, measure: Measure) -> HeldOut:
        if measure.sceptical == FLOORED:
            # The variance is (1 − f²) of the profiled one, and f² of the unprofiled one.
            parts = [self.figure(replace(measure, sceptical=name)) for name in (None, UNPROFILED)]
            shares = divide([1 - FLOOR**2, FLOOR**2], [part.value for part in parts])
            value = divide(shares.all(), shares.sum())
            factors = divide(value**2 * shares, [part.value for part in parts]).tolist()
            return parts[0] * factors[0] + parts[1] * factors[1]
        achieved, folds = self._achieved(measure)
        shifts: dict[Hashable, Array] = {"folds": achieved.scatter}
        for k, (regions, cells) in enumerate(self._folds if self._analysis.folds else ()):
            # A further event adds to its cell's MC variance too.
            weight = divide(folds[k].whole[VARIANCE], folds[k].whole[BACKGROUND])
            by_background = achieved.by_variance[k] * (1 + weight * self._analysis.counts_mc)
            by_signal = achieved.by_signal[k] + achieved.by_variance[k] * measure.signal_share
            ends = np.cumsum([own.nominal.shape[1] for own in cells])
            by_region = np.split(np.array([by_signal, by_background]), ends, axis=1)
            for region, derivatives in zip(regions, by_region, strict=False):
                shifts |= region.shifts(*derivatives)
        factor = float(divide(*self.expected(replace(measure, sceptical=None, without=None))))
        factor *= 1.0 if self._analysis.counts_mc else _noise_factor(achieved)
        return HeldOut(achieved.value, shifts) * factor


def _with_shapes_split(rows: Array, is_split: Array, pieces: Array) -> Array:
    first, jacobian = np.split(rows, [len(rows) - len(is_split)])
    split = (jacobian[is_split, None] * pieces).reshape(-1, rows.shape[1])
    return np.r_[first, jacobian[~is_split], split]
