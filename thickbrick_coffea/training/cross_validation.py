"""Figures on events that the cuts have not seen, with their uncertainty from MC statistics.

One fold has too few events for a fit, and pooling the folds would blur cuts that differ. So each
fold judges the cuts that were trained without it by its jackknife pseudo-value,

    K·figure(all folds) − (K − 1)·figure(the other folds),

and these are averaged. To first order only the held-out events count in that, and the bias that
noise gives a figure cancels, in the variations too. In the square of a derivative, for one, only
products of different folds' derivatives remain.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from .._util.arrays import Array, add_values, divide
from .._util.estimate import Estimate
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..cuts.search import CellRequirements
from ..fit.background_function import BackgroundFunction
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    merged_cells,
)
from ..objectives.figures import FitFigures, Measure, curvature_in_signal, figure_of_cells
from ..problem.densities import ProcessSmoother
from ..problem.placement import shares_of_slices, to_slice_positions
from ..problem.problem import Cuts, Problem
from ..problem.region import Region
from ..problem.slices import VARIANCE

# A fit cannot use a cell with under five effective background events, so neither do we.
_FITTABLE = CellRequirements(0.0, 5**-0.5)


@dataclass(frozen=True)
class HeldOut:
    """A held-out figure. Sums and differences are paired: events that both treat alike cancel."""

    value: float
    #: How far one standard deviation of each independent sum would move it.
    shifts: dict[Hashable, Array]
    #: From `jackknife`: the same figure on all events, with their noise left in it.
    in_sample: float = 0.0

    def __add__(self, other: HeldOut) -> HeldOut:
        return HeldOut(self.value + other.value, add_values(self.shifts, other.shifts))

    def __mul__(self, factor: float) -> HeldOut:
        return HeldOut(self.value * factor, {k: v * factor for k, v in self.shifts.items()})

    def __sub__(self, other: HeldOut) -> HeldOut:
        return self + other * -1

    @property
    def uncertainty(self) -> float:
        return float(sum(np.vdot(shifts, shifts) for shifts in self.shifts.values()) ** 0.5)

    def estimate(self) -> Estimate:
        """Returns the figure itself."""
        return Estimate(self.value, self.uncertainty)

    def root(self) -> Estimate:
        """Returns Z, if this is Z². Its error stays finite where Z² is compatible with zero."""
        root = max(self.value, 0.0) ** 0.5
        return Estimate(root, self.uncertainty / (max(2 * root, self.uncertainty**0.5) or 1.0))

    def error(self) -> Estimate:
        """Returns the error on a strength, if this is its precision."""
        root, uncertainty = self.root()
        return Estimate(1 / root, uncertainty / root**2) if root else Estimate(np.inf, np.inf)

    def share_of(self, whole: HeldOut) -> Estimate | None:
        """Returns this figure over another that it is a part of."""
        if whole.value <= 0:
            return None
        share = self.value / whole.value
        return Estimate(share, (self - whole * share).uncertainty / whole.value)

    def gain_over(self, other: HeldOut) -> Estimate | None:
        """Returns Z / Z_other − 1, if both are Z²."""
        if self.value <= 0 or other.value <= 0:
            return None
        ratio = (self.value / other.value) ** 0.5
        relative = self * (1 / self.value) - other * (1 / other.value)
        return Estimate(ratio - 1, ratio * relative.uncertainty / 2)


class _Sample(NamedTuple):
    """A process, or all of the signal or background. Its arrays end in (fine bin, slice)."""

    name: Hashable
    is_signal: bool
    #: Σw and Σw² on all folds, and on those that trained the cuts.
    sums: tuple[Array, Array]
    #: The raw Σw² of the held-out fold.
    variance: Array
    smoother: ProcessSmoother | None = None


class _Judged(NamedTuple):
    """A figure under the cuts that were trained without one fold."""

    on_all_folds: float
    on_the_others: float
    shifts: dict[Hashable, Array]


class _RegionInFold:
    """One region's held-out fold, and the cuts that were trained without it."""

    def __init__(self, problem: Problem, region: Region, fold: int, cuts: StoredThresholds) -> None:
        self._problem = problem
        self._region = region
        self._analysis = problem.analysis
        self._fold = fold
        self._cuts = cuts
        self._simulation = region.simulation(cuts.combination)
        self._dense = self._simulation.dense(problem.processes)
        positions = to_slice_positions(Thresholds(cuts), self._dense)
        self._shares = shares_of_slices(positions, self._dense.width)
        self._samples = list(self._all_samples())

    def _all_samples(self) -> Iterator[_Sample]:
        processes = self._problem.processes
        held_out = (self._fold,)
        if not self._analysis.smooths_figures:
            sums = self._dense.total, self._dense.without(held_out)
            for role, variance in ((SIGNAL, SIGNAL_VARIANCE), (BACKGROUND, BACKGROUND_VARIANCE)):
                pair = sums[0][[role, variance]], sums[1][[role, variance]]
                name = processes if role == SIGNAL else "background"
                yield _Sample(name, role == SIGNAL, pair, self._dense.folds[self._fold, variance])
            return
        simulation = self._simulation
        whole = simulation.smoothed(processes, (), held_out)
        rest = simulation.smoothed(processes, held_out, held_out)
        smoothers = simulation.smoothers(processes, held_out) if simulation.smoothable else None
        # The dense sums hold a dip as a peak, and so must these.
        as_peaks = np.ones((2, self._dense.folds.shape[2], 1))
        as_peaks[SUMW, simulation.dips(processes)] = -1
        for i, process in enumerate(simulation.by_process(processes).processes):
            signs = as_peaks if process.role == "signal" else 1
            yield _Sample(
                (process.name, process.year or ""),
                process.role == "signal",
                (signs * whole[i].nominal, signs * rest[i].nominal),
                process.nominal[self._fold, SUMW2],
                smoothers[i] if smoothers else None,
            )

    def _in_cells(self, sums: Array) -> Array:
        return self._dense.grid.sum_fine_bins(np.einsum("qbs,bcs->qbc", sums, self._shares))

    def shifts_in_a_fit(self, slopes: Array, background: Array) -> dict[Hashable, Array]:
        """Like `shifts`, where the background of the cells may be a fitted function."""
        if self._analysis.has_function:
            function = BackgroundFunction(self._dense.grid.divided(1), self._analysis.model)
            slopes = slopes.copy()
            slopes[BACKGROUND] = function.slopes_in_events(background, slopes[BACKGROUND])
        return self.shifts(slopes)

    def without_nuisances(self, measure: Measure) -> _Judged:
        """Returns what the region adds to a figure that is a sum over cells."""
        # For all folds and for the rest: the signal, the background, and the variance of each.
        cells = np.zeros((2, 4, self._dense.grid.size, self._cuts.categories))
        strength = self._problem.signal.strength
        for sample in self._samples:
            by_cell = np.array([self._in_cells(sums) for sums in sample.sums])
            if sample.is_signal:
                cells[:, [SIGNAL, -1]] += by_cell * [[[strength]], [[strength**2]]]
            else:
                cells[:, [BACKGROUND, VARIANCE]] += by_cell
        first = self._cuts.first_of_each_run(self._dense.grid)
        bins = np.arange(cells.shape[2])[:, None] if first is None else first
        merged = np.array([merged_cells(subset, first) for subset in cells])
        joins = _joining_thin_cells(merged[1, BACKGROUND], merged[1, VARIANCE])
        joined = np.einsum("kqbc,bcd->kqbd", merged, joins)

        def by_own_cell(values: Array) -> Array:
            spread = np.einsum("...bd,bcd->...bc", values, joins)
            return spread[..., bins, np.arange(cells.shape[3])]

        (whole, slopes), (rest, _) = (figure_of_cells(measure.statistic, c[:-1]) for c in joined)
        shifts = self.shifts(by_own_cell(slopes))
        if any(sample.smoother for sample in self._samples):
            return _Judged(whole, rest, shifts)
        correction, noise = _against_overfitting(measure, joined, len(self._analysis.folds))
        as_slopes = np.zeros_like(slopes)
        as_slopes[BACKGROUND] = noise
        shifts |= {(key, "curvature"): v for key, v in self.shifts(by_own_cell(as_slopes)).items()}
        return _Judged(whole + correction, rest, shifts)

    def shifts(self, slopes: Array) -> dict[Hashable, Array]:
        """Returns what one σ of each of the fold's sums adds to a figure with these slopes."""
        shifts: dict[Hashable, Array] = {}
        for sample in self._samples:
            if sample.is_signal:
                by_cell = self._problem.signal.strength * slopes[SIGNAL]
            else:
                # A further event adds to the cell's MC variance too.
                yields, variance = self._in_cells(sample.sums[0])
                by_cell = slopes[BACKGROUND] + slopes[VARIANCE] * divide(variance, yields)
            by_slice = np.einsum("bc,bcs->bs", by_cell[self._dense.grid.parent_bins], self._shares)
            if sample.smoother is not None:
                by_slice = sample.smoother.raw_slopes(by_slice)
            shifts[self._region.name, self._fold, sample.name] = self._by_independent_sum(
                sample, by_slice
            )
        return shifts

    def _by_independent_sum(self, sample: _Sample, slopes: Array) -> Array:
        """Scores that are made from several outputs share no slices, so their events pair."""
        events = self._region.events
        if events is None or self._cuts.combination is None:
            return slopes * np.sqrt(sample.variance)
        inside = events.nominal.fold == self._fold
        if isinstance(sample.name, tuple):
            name, year = sample.name
            inside &= np.isin(events.process, events.places([name])) & (events.year == year)
        elif sample.is_signal and self._problem.processes is not None:
            inside &= np.isin(events.process, events.places(self._problem.processes))
        else:
            inside &= events.nominal.label == sample.is_signal
        view = events.subset(inside)
        score = events.score(self._cuts.combination, view)
        slices = np.searchsorted(self._dense.edges[1:-1], score, side="right")
        return slopes[view.bin, slices] * view.weight


def _against_overfitting(measure: Measure, cells: Array, folds: int) -> tuple[float, Array]:
    """Returns what leaves only held-out events in a pseudo-value's second order, and its noise.

    Cuts on raw sums seek out the noise of the folds that train them. The jackknife takes that
    noise to be of the usual size, and would subtract too much. A figure scales with the yields,
    so only the noise in s / b counts.
    """
    (signal, background, variance, signal_variance), rest = cells
    curvature = curvature_in_signal(measure.statistic, cells[0, :-1])
    ratio = divide(signal, background)
    observed = (folds - 1) * curvature * (rest[SIGNAL] - ratio * rest[BACKGROUND]) ** 2
    expected = curvature * (signal_variance + ratio**2 * variance)
    noise = divide(np.sqrt(2 * folds) * expected, np.sqrt(variance.clip(0)))
    return float((observed - expected).sum()), noise


def _joining_thin_cells(background: Array, variance: Array) -> Array:
    """Returns, by bin, the matrix that adds each cell that no fit could use to the next below.

    What is left joins the lowest usable cell. A bin with none has no figure.
    """
    bins, categories = background.shape
    carried = np.zeros((2, bins))
    usable = np.zeros((bins, categories), bool)
    for c in reversed(range(categories)):
        carried += [background[:, c], variance[:, c]]
        usable[:, c] = _FITTABLE.admit(*carried)
        carried[:, usable[:, c]] = 0
    home = np.where(usable, np.arange(categories), usable.argmax(axis=1)[:, None])
    return np.eye(categories)[np.maximum.accumulate(home, axis=1)] * usable[:, None]


class _Fold:
    """One held-out fold of all regions, and the cuts that were trained without it."""

    def __init__(self, problem: Problem, fold: int, cuts: Cuts) -> None:
        self._problem = problem
        self._fold = fold
        self._cuts = cuts

    @cached_property
    def _regions(self) -> list[_RegionInFold]:
        pairs = zip(self._problem.analysis.regions, self._cuts, strict=True)
        return [_RegionInFold(self._problem, region, self._fold, cuts) for region, cuts in pairs]

    @cached_property
    def _fits(self) -> list[FitFigures]:
        """The fit on all folds, and on those that trained the cuts."""
        held_out = (self._fold,)
        fits = (self._problem.channels(self._cuts, without, held_out) for without in ((), held_out))
        options = self._problem.analysis.fit_options
        return [FitFigures(fit.channels, self._cuts, **options) for fit in fits]

    def judged(self, measure: Measure) -> list[_Judged]:
        """Returns parts that add up to the figure."""
        if not (measure.profiled and self._problem.analysis.has_nuisances):
            regions = (r for i, r in enumerate(self._regions) if i != measure.without)
            return [region.without_nuisances(measure) for region in regions]
        whole, rest = (figure_of(measure) for figure_of in self._fits)
        shifts: dict[Hashable, Array] = {}
        if not self._problem.analysis.measured:
            for region, *cells in zip(self._regions, whole.slopes, whole.background, strict=True):
                shifts |= region.shifts_in_a_fit(*cells)
        return [_Judged(whole.value, rest.value, shifts)]


class CrossValidation:
    """Gives any figure of a problem, from the cuts that were trained without each fold."""

    def __init__(self, problem: Problem, cuts: Sequence[Cuts]) -> None:
        self._folds = [_Fold(problem, *pair) for pair in enumerate(cuts)]
        self._is_measurement = bool(problem.analysis.measured)
        self.figure = cache(self._figure)

    def _figure(self, measure: Measure) -> HeldOut:
        count = len(self._folds)
        parts = [part for fold in self._folds for part in fold.judged(measure)]
        if self._is_measurement:
            return jackknife(*np.array([(p.on_all_folds, p.on_the_others) for p in parts]).T)
        on_all = sum(part.on_all_folds for part in parts) / count
        # The other folds' sums are scaled up to the size of all.
        optimism = (count - 1) * (sum(part.on_the_others for part in parts) / count - on_all)
        value = on_all - optimism
        if 0 < on_all < 2 * optimism:
            # A held-out event of large weight lowers a figure as 1 / b, which never reaches zero.
            value = on_all**2 / (4 * optimism)
        return HeldOut(value, {key: s for part in parts for key, s in part.shifts.items()})


def jackknife(on_all: Array, on_the_others: Array) -> HeldOut:
    """Returns the mean of the folds' pseudo-values. The sums do not hold the variance of a
    derivative, so the uncertainty is taken from how these scatter, with Student's factor."""
    count = len(on_all)
    values = count * on_all - (count - 1) * on_the_others
    scatter = (values - values.mean()) * stdtrit(count - 1, ndtr(1)) / np.sqrt(count * (count - 1))
    return HeldOut(float(values.mean()), {"folds": scatter}, float(on_all.mean()))
