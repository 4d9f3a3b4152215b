"""The sums together with a fit model: the fit that any cuts would lead to, and its held-out
figure."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.background_function import BackgroundFunction
from ..fit.channels import Channels, prepare_channels
from ..fit.description import StoredModel
from ..fit.likelihood import Likelihood
from ..histograms.dense import BACKGROUND, LeftOut
from ..histograms.process_sums import ProcessSlices, ProcessSums
from ..histograms.score_sums import ScoreSums
from ..histograms.yields import RegionYields
from .held_out import FoldScorer, HeldOutFigure
from .placement import to_slice_positions
from .smoothed_process import SmoothedProcesses


class Deviance(NamedTuple):
    profiled: float
    #: Of the first region alone, without systematics.
    plain: float
    #: Of the profiled one, in the signal and the background of each of that region's cells.
    slopes: Array


class ModelSums:
    """The sums by process and variation. They do not depend on the model or the signal's
    strength."""

    def __init__(self, sums: ScoreSums) -> None:
        if sums.unmatched_samples:
            raise InputError(sums.unmatched_samples[0])
        #: The region that is being categorized. The others enter the fit uncut.
        self.own, *self.others = (ProcessSums(region) for region in sums.all_regions)
        self.uncut, self.smoothed = cache(self._uncut), cache(self._smoothed)

    def _uncut(self, left_out: LeftOut) -> list[RegionYields]:
        return [one.in_categories(one.without(left_out), None) for one in self.others]

    @cached_property
    def smoother(self) -> SmoothedProcesses:
        return SmoothedProcesses(self.own)

    def _smoothed(self, left_out: LeftOut) -> list[ProcessSlices]:
        return self.smoother.without(left_out)


class ModelInputs:
    def __init__(
        self, sums: ModelSums, model: StoredModel, strength: float, exclusion: bool
    ) -> None:
        self.sums, self.model = sums, model.model_copy(update={"show_data": ()})
        #: `exclusion` says that the aim is to exclude the signal, not to discover it.
        self.strength, self.exclusion = strength, exclusion
        self._figures: dict[object, HeldOutFigure] = {}

    @property
    def has_function(self) -> bool:
        """Whether the background is fitted with a function, which is smooth already."""
        return self.model.background_function is not None

    def _positions(self, cuts: StoredThresholds) -> Array:
        return to_slice_positions(Thresholds(cuts), self.sums.own.dense)

    def with_others(self, own: RegionYields, left_out: LeftOut) -> list[RegionYields]:
        return [one.with_signal_times(self.strength) for one in (own, *self.sums.uncut(left_out))]

    def channels(
        self, cuts: StoredThresholds, left_out: LeftOut = (), *, raw: bool = False
    ) -> Channels:
        own = self.sums.own
        processes = (
            own.without(left_out) if raw or self.has_function else self.sums.smoothed(left_out)
        )
        cut = own.in_categories(processes, self._positions(cuts))
        cut = replace(cut, bin_edges=cuts.bin_edges)
        return prepare_channels(self.with_others(cut, left_out), self.model)

    def likelihood(self, cuts: StoredThresholds) -> Likelihood:
        return Likelihood(self.channels(cuts).channels, poisson=True)

    @cached_property
    def matters(self) -> bool:
        """Whether the fit is any more than a sum over the cells of one region."""
        if self.has_function:
            return True
        regions = self.with_others(self.sums.own.in_blocks(self.sums.own.without(())), ())
        channels = prepare_channels(regions, self.model).channels
        samples = [sample for channel in channels for sample in channel.samples.values()]
        return len(regions) > 1 or any(one.systematics or one.rates or one.free for one in samples)

    @cached_property
    def _scorer(self) -> FoldScorer:
        dense = self.sums.own.dense.scaled(self.strength)
        return FoldScorer(dense.folds, dense.grid)

    def deviance(self, cuts: StoredThresholds, left_out: LeftOut, exclusion: bool) -> Deviance:
        channels = self.channels(cuts, left_out).channels
        slopes = np.zeros((2, cuts.categories * cuts.grid.size))
        background = np.zeros(slopes.shape[1])
        if not channels:
            return Deviance(0.0, 0.0, slopes.reshape(2, -1, cuts.categories))
        fit = Likelihood(channels, poisson=True)
        best = fit.exclusion(1.0) if exclusion else fit.discovery()
        ratio = (fit.background + fit.signal * (not exclusion)) / best.mean
        per_event, per_mean = 2 * np.log(ratio), 2 * (1 - ratio)
        per_background = (
            per_event + per_mean * (best.mean - fit.signal * exclusion) / fit.background
        )
        by_bin, start = np.stack([per_mean if exclusion else per_event, per_background]), 0
        for bins in (channel.bins for channel in channels if channel.region == 0):
            slopes[:, bins.cells] = by_bin[:, start + bins.bin_of_cells]
            background[bins.cells] = fit.background[start + bins.bin_of_cells]
            start += len(bins.starts)
        alone = (asimov_exclusion if exclusion else asimov_q0)(
            fit.signal, fit.background, fit.variance
        )
        by_cell = slopes.reshape(2, cuts.categories, -1).swapaxes(1, 2)
        if self.has_function:
            function = BackgroundFunction(cuts.grid.divided(1), self.model)
            fitted = background.reshape(cuts.categories, -1).T
            by_cell[BACKGROUND] = function.slopes_in_events(fitted, by_cell[BACKGROUND])
        return Deviance(best.deviance, float(alone[:start].sum()), by_cell)

    def held_out(
        self, by_fold: Sequence[StoredThresholds], exclusion: bool = False
    ) -> HeldOutFigure:
        """The deviance, from the cuts that were trained without each fold.

        One fold has too few events for a fit, and pooling the folds would blur cuts that differ.
        So each fold gives its jackknife pseudo-value, K·D(all folds) − (K − 1)·D(the others). To
        first order only the held-out events count in that, and the bias from noise cancels, in
        the variations too.

        The fits are to smoothed yields, which could be off. So without systematics, their figure is
        compared with that of the raw sums, and all is scaled to keep the two within half a σ.
        """
        key = exclusion, *(cuts.digest() for cuts in by_fold)
        if key not in self._figures:
            positions = {f: self._positions(cuts) for f, cuts in enumerate(by_fold)}
            parts, shifts = np.zeros((2, len(by_fold))), []
            for fold, cuts in enumerate(by_fold):
                whole, others = (
                    self.deviance(cuts, left_out, exclusion) for left_out in ((), (fold,))
                )
                parts[:, fold] = np.array(whole[:2]) - (1 - 1 / len(by_fold)) * np.array(others[:2])
                shifts.append(self._scorer.shifts(whole.slopes, fold, positions[fold]))
            smooth, anchor = parts[1].sum(), 1.0
            if not self.has_function:
                raw = self._scorer.in_own_bins(
                    asimov_exclusion if exclusion else asimov_q0,
                    positions,
                    [one.bin_edges for one in by_fold],
                )
                allowed = np.clip(
                    smooth, raw.value - raw.uncertainty / 2, raw.value + raw.uncertainty / 2
                )
                anchor = float(divide(max(allowed, 0), smooth))
            self._figures[key] = HeldOutFigure(anchor * parts[0], anchor * np.array(shifts))
        return self._figures[key]
