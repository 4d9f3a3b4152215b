"""The achieved figures of some cuts, with their uncertainty from MC statistics.

Each fold judges the cuts that were trained without it, and the fit to the other folds' templates.
That fit is linear. What the full likelihood makes of the nuisance parameters is taken over as a
factor, from the smoothed yields of the cuts that were trained on all folds.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from .._util.arrays import Array, add_values, divide
from .._util.numerics import cumulative_shares, quantile_places
from ..fit.asimov import asimov_exclusion, gaussian_q0
from ..fit.likelihood import Likelihood
from ..histograms.dense import SIGNAL, LeftOut
from ..histograms.yields import RegionYields
from .fold_cells import Cells, RegionInFold
from .held_out import HeldOut
from .objectives.achieved import Achieved, Fold, LinearFit
from .objectives.figures import (
    ALONG_X,
    BY_CATEGORY,
    DISCOVERY,
    FLOOR,
    FLOORED,
    UNPROFILED,
    Measure,
)
from .objectives.objective import fisher_information
from .problem.problem import Analysis, Cuts, Problem
from .problem.slices import FURTHER_ROWS, YIELD_ROWS

#: The share of a fit's precision on a parameter that may come from the noise in its shifts.
_MOST_NOISE = 0.1


def linear_fit(analysis: Analysis, measure: Measure) -> LinearFit:
    """Returns the fit that gives a figure."""
    names = analysis.of_interest if measure.strengths else ()
    # The error on a parameter that acts through its square is the root of the square's.
    powers = [(name in measure.strengths) / (1 + (name in analysis.quadratic)) for name in names]
    return LinearFit(
        fisher_information if names else measure.statistic,
        analysis.counts_mc,
        len(names),
        np.array(powers) / len(measure.strengths) if names else np.ones(1),
        analysis.jacobian.prior,
        profiles=measure.sceptical != UNPROFILED,
    )


class CrossValidation:
    """Gives any figure of a problem's cuts. Without folds, it is in sample."""

    def __init__(self, problem: Problem, cuts: Callable[[LeftOut], Cuts]) -> None:
        """`cuts` gives those that were trained without some folds."""
        self._problem = problem
        self._analysis = problem.analysis
        self._cuts = cuts
        self._left_out: list[LeftOut] = [(fold,) for fold in self._analysis.folds]
        self.figure = cache(self._figure)
        self.expected = cache(self._expected)
        # Those of many regions take too much memory to keep for every candidate.
        self._smoothed = lru_cache(int(len(self._analysis.regions) < 10))(self._smoothed_without)
        self._factor = cache(self._factor_without)
        self._regions = cache(self._regions_without)

    def _regions_without(self, left_out: LeftOut) -> list[RegionInFold]:
        pairs = zip(self._analysis.regions, self._cuts(left_out), strict=True)
        return [RegionInFold(self._problem, region, left_out, cuts) for region, cuts in pairs]

    def _cells(self, left_out: LeftOut) -> list[list[Cells]]:
        """Returns the four kinds of `RegionInFold.cells`, each of all regions."""
        uncut = [
            [Cells.of(self._problem, region) for region in self._analysis.uncut_regions(without)]
            for without in (left_out, ())
        ]
        regions = self._regions(left_out)
        return [[region.cells[k] for region in regions] + uncut[k % 2] for k in range(4)]

    def _rows(self, regions: Sequence[Cells], measure: Measure) -> Array:
        """Returns the rows of all cells. What a figure does not count is zero."""
        analysis = self._analysis
        by_region = [cells.rows.reshape(len(cells.rows), -1) for cells in regions]
        for place, uncut in enumerate(analysis.uncut_regions(()), len(analysis.regions)):
            by_region[place] = by_region[place] * (measure.profiled or not uncut.control)
        rows = np.hstack(
            [of_region * (place != measure.without) for place, of_region in enumerate(by_region)]
        )
        of_interest = slice(FURTHER_ROWS.start, FURTHER_ROWS.start + len(analysis.of_interest))
        rows[of_interest.stop :] *= measure.profiled
        return rows if measure.strengths else np.delete(rows, of_interest, 0)

    def _pieces(self, how: str | None, regions: Sequence[Cells]) -> Array:
        """Returns the share of a split shape that each of its parameters has in each cell."""
        shapes = [cells.rows.shape[1:] for cells in regions]
        if how == BY_CATEGORY:
            return block_diag(*(np.eye(count).repeat(bins, axis=1) for count, bins in shapes))
        # A region that cannot be split follows both parameters, so its uncertainty keeps its size.
        halves = [np.full((2, count * bins), 0.5**0.5) for count, bins in shapes]
        for place, region in enumerate(self._analysis.regions):
            if (axis := (grid := region.grid).smooth_axis) is not None:
                signal = grid.along_x(np.abs(regions[place].rows[SIGNAL])).sum(axis=(0, 1))
                median = max(quantile_places(cumulative_shares(signal), [0.5])[0], 1)
                below = grid.centres[axis] < grid.x.edges[median]
                halves[place] = np.tile([below, ~below], shapes[place][0])
        return np.hstack(halves)

    def _fit_and_folds(self, measure: Measure) -> tuple[LinearFit, list[Fold]]:
        fit = linear_fit(self._analysis, measure)
        jacobian = self._analysis.jacobian
        is_split = np.isin(jacobian.names, list(jacobian.shapes))
        folds = []
        for left_out in self._left_out or [()]:
            cells = self._cells(left_out)
            raw = [self._rows(regions, measure) for regions in cells[:2]]
            if measure.sceptical in (BY_CATEGORY, ALONG_X):
                pieces = self._pieces(measure.sceptical, cells[1])
                raw = [_with_shapes_split(rows, is_split, pieces) for rows in raw]
                prior = np.r_[jacobian.prior[~is_split], np.ones(is_split.sum() * len(pieces))]
                fit = replace(fit, prior=prior)
            smoothed = [
                np.hstack(
                    [
                        of_region.rows[YIELD_ROWS].reshape(YIELD_ROWS.stop, -1)
                        for of_region in regions
                    ]
                )
                for regions in cells[2:]
            ]
            free = block_diag(*(of_region.free for of_region in cells[0]))
            folds.append(Fold(raw[0], raw[1], np.array(smoothed), free))
        return fit, folds

    def achieved(self, measure: Measure) -> Achieved:
        """Returns a figure of the linear fit."""
        fit, folds = self._fit_and_folds(measure)
        return fit.achieved(folds)

    def noisy_shifts(self, measure: Measure) -> list[str]:
        """Returns the systematics whose noise a fit would take for a constraint."""
        jacobian = self._analysis.jacobian
        if not (jacobian.shapes and self._left_out):
            return []
        fit, folds = self._fit_and_folds(measure)
        shares = dict(zip(jacobian.names, fit.noise_shares(folds), strict=True))
        noisy = (names for name, names in jacobian.shapes.items() if shares[name] > _MOST_NOISE)
        return sorted(set().union(*noisy))

    def _smoothed_without(self, left_out: LeftOut) -> list[RegionYields]:
        pairs = zip(self._analysis.regions, self._cuts(()), strict=True)
        regions = [self._problem.yields(region, cuts, left_out, left_out) for region, cuts in pairs]
        return [*regions, *self._analysis.uncut_regions(left_out)]

    def expected_if_linear(self, measure: Measure, left_out: LeftOut = ()) -> float:
        """Returns what the linear fit claims on the smoothed yields."""
        regions = [Cells.of(self._problem, region) for region in self._smoothed(left_out)]
        rows = self._rows(regions, measure)
        if not (self._analysis.has_nuisances and measure.profiled):
            return float(np.nan_to_num(measure.statistic(*rows[YIELD_ROWS]), posinf=0).sum())
        free = block_diag(*(cells.free for cells in regions))
        return linear_fit(self._analysis, measure).claimed(rows, free)

    def _is_linear(self, measure: Measure) -> bool:
        return bool(measure.strengths or not (measure.profiled and self._analysis.has_nuisances))

    def _expected(self, measure: Measure, left_out: LeftOut = ()) -> float:
        """Returns the same of the full likelihood."""
        if self._is_linear(measure):
            return self.expected_if_linear(measure, left_out)
        channels = self._problem.channels_of(self._smoothed(left_out)).channels
        fit = Likelihood(channels, **self._analysis.fit_options)
        is_exclusion = measure.statistic is asimov_exclusion
        return (fit.exclusion(1.0) if is_exclusion else fit.discovery()).deviance

    def _factor_without(self, measure: Measure, left_out: LeftOut) -> float:
        full = self.expected(measure, left_out) if left_out else self.expected(measure)
        factor = float(divide(full, self.expected_if_linear(measure, left_out)))
        # Smoothing can give the two sides of a shift a difference that the fit seems to profit by.
        return min(factor, 1.0) if self._analysis.jacobian.shapes else factor

    def _noise_of_factor(self, measure: Measure) -> Array:
        """Returns the relative noise of the full likelihood's factor, by the jackknife. It matters
        where both sides of a shift move the yields one way, which the linear fit cannot see."""
        count = len(self._left_out)
        if not (count and self._analysis.jacobian.shapes) or self._is_linear(measure):
            return np.zeros(count)
        factors = np.array([self._factor(measure, left_out) for left_out in self._left_out])
        return divide(factors - factors.mean(), factors.mean()) * np.sqrt((count - 1) / count)

    def stated(self, figure: HeldOut, measure: Measure, scale: "CrossValidation") -> HeldOut:
        """Returns a figure as results state it, with the noise of the full likelihood's factor.

        Two things lower a figure below the linear fit's claim: the noise of the templates, and the
        curvature of the likelihood in parameters that are pulled far. Choices count both. The
        stated figure of the cuts that set the `scale` is the linear fit's achieved one, unless the
        full likelihood gives less even on smoothed yields. Others keep their ratios to it.
        """
        if not self._analysis.jacobian.names:
            return figure
        measure = replace(measure, sceptical=None, without=None)
        figure += HeldOut(0.0, {"factor": figure.value * self._noise_of_factor(measure)})
        if measure != DISCOVERY:
            return figure
        full, linear = scale.expected(measure), scale.expected_if_linear(Measure(gaussian_q0))
        value = scale.figure(measure).value
        return figure * max(min(linear / full, full / value), 1) if full > 0 < value else figure

    def _shifts(self, by_fold: Sequence[Array]) -> dict[Hashable, Array]:
        """Returns `RegionInFold.shifts` of all regions and folds."""
        shifts: dict[Hashable, Array] = {}
        for left_out, derivatives in zip(self._left_out, by_fold, strict=False):
            regions = self._regions(left_out)
            ends = np.cumsum([region.cells[0].rows[0].size for region in regions])
            for region, of_region in zip(
                regions, np.split(derivatives, ends, axis=1), strict=False
            ):
                shifts |= region.shifts(of_region)
        return shifts

    def mismodelling_factor(self, measure: Measure) -> float:
        """Returns what is left of a figure if each feature may be tilted, unknown to the fit."""
        achieved, learner = self.achieved(measure), self._analysis.learner
        of_events = self._shifts([np.array([0 * u[0], u[0]]) for u in achieved.weights])
        biases: dict[str, float] = {}
        for (name, basis), fold in product(learner.bases.items(), self._analysis.folds):
            inside = basis.events.nominal.fold == fold
            moves = {key: tilt[inside] @ of_events[name, fold] for key, tilt in basis.tilts.items()}
            biases = add_values(biases, moves)
        return 1 / (
            1 + achieved.value * learner.mismodelling**2 * sum(b * b for b in biases.values())
        )

    def _figure(self, measure: Measure) -> HeldOut:
        if measure.sceptical == FLOORED:
            # The variance is (1 − f²) of the profiled one, and f² of the unprofiled one.
            parts = [self.figure(replace(measure, sceptical=name)) for name in (None, UNPROFILED)]
            values = [part.value for part in parts]
            variances = divide([1 - FLOOR**2, FLOOR**2], values)
            factors = divide(variances * variances.all(), variances.sum() ** 2 * np.array(values))
            return parts[0] * float(factors[0]) + parts[1] * float(factors[1])
        achieved = self.achieved(measure)
        shifts: dict[Hashable, Array] = {"folds": achieved.scatter}
        shifts |= self._shifts(achieved.derivatives)
        factor = 1.0 if self._analysis.counts_mc else achieved.noise_factor
        if not self._is_linear(measure):
            factor *= self._factor(replace(measure, sceptical=None, without=None), ())
        return HeldOut(achieved.value, shifts) * factor


def _with_shapes_split(rows: Array, is_split: Array, pieces: Array) -> Array:
    first, jacobian = np.split(rows, [len(rows) - len(is_split)])
    split = (jacobian[is_split, None] * pieces).reshape(-1, rows.shape[1])
    return np.r_[first, jacobian[~is_split], split]
