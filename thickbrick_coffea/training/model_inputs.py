"""The sums together with a fit model: the fit that any cuts would lead to, and its held-out
figure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.background_function import BackgroundFunction
from ..fit.channels import Channels, prepare_channels
from ..fit.description import StoredModel
from ..fit.likelihood import Likelihood
from ..histograms.dense import BACKGROUND, DenseSums, LeftOut
from ..histograms.process_sums import ProcessSlices, ProcessSums
from ..histograms.score_sums import ScoreSums
from ..histograms.yields import RegionYields
from .figures import Aim, Figure, figure_of
from .held_out import FoldScorer, HeldOutFigure
from .placement import to_slice_positions
from .smoothed_process import SmoothedProcesses


class ModelSums:
    """The sums by process and variation. They do not depend on the model or the signal's
    strength."""

    def __init__(self, sums: ScoreSums, *, smoothable: bool = True) -> None:
        """A score that joins several scales, or only numbers categories, cannot be smoothed."""
        self.smoothable = smoothable
        if sums.unmatched_samples:
            raise InputError(sums.unmatched_samples[0])
        #: The region that is being categorized. The others enter the fit uncut.
        self.own, *self.others = (ProcessSums(region) for region in sums.all_regions)
        self.uncut, self.smoothed = cache(self._uncut), cache(self._smoothed)

    def _uncut(self, left_out: LeftOut) -> list[RegionYields]:
        return [one.in_categories(one.without(left_out), None) for one in self.others]

    @cached_property
    def smoother(self) -> SmoothedProcesses:
        return SmoothedProcesses(self.own, self.smoothable)

    def _smoothed(self, left_out: LeftOut) -> list[ProcessSlices]:
        return self.smoother.without(left_out)


class ModelInputs:
    def __init__(
        self,
        sums: ModelSums,
        model: StoredModel,
        strength: float,
        exclusion: bool,
        shares: Mapping[str, float] | None = None,
    ) -> None:
        """`exclusion` says that the aim is to exclude the signal, not to discover it. `shares` are
        further factors by signal process; one that they do not name is left out."""
        self.sums, self.model = sums, model.model_copy(update={"show_data": (), "hypotheses": {}})
        self.strength, self.exclusion, self._shares = strength, exclusion, shares
        #: The strengths, if several are measured together.
        self.several = tuple(model.signals) if len(model.signals) > 1 else ()
        self.is_hypothesis = shares is not None
        self.aim: Aim = self.several or ("limit" if exclusion else "discovery")
        self._figures: dict[object, HeldOutFigure] = {}

    def factor_of(self, signal: str) -> float:
        return self.strength * (1.0 if self._shares is None else self._shares.get(signal, 0.0))

    @cached_property
    def dense(self) -> DenseSums:
        own = self.sums.own
        return (
            own.dense.scaled(self.strength)
            if self._shares is None
            else own.dense_with(self.factor_of)
        )

    @property
    def has_function(self) -> bool:
        """Whether the background is fitted with a function, which is smooth already."""
        return self.model.background_function is not None

    def _positions(self, cuts: StoredThresholds) -> Array:
        return to_slice_positions(Thresholds(cuts), self.sums.own.dense)

    def with_others(self, own: RegionYields, left_out: LeftOut) -> list[RegionYields]:
        return [one.with_signal_times(self.factor_of) for one in (own, *self.sums.uncut(left_out))]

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
        if self.has_function or self.several:
            return True
        regions = self.with_others(self.sums.own.in_blocks(self.sums.own.without(())), ())
        channels = prepare_channels(regions, self.model).channels
        samples = [sample for channel in channels for sample in channel.samples.values()]
        return len(regions) > 1 or any(one.systematics or one.rates or one.free for one in samples)

    @cached_property
    def _scorer(self) -> FoldScorer:
        return FoldScorer(self.dense.folds, self.dense.grid)

    def figure(self, cuts: StoredThresholds, left_out: LeftOut, aim: Aim) -> Figure:
        found = figure_of(
            self.channels(cuts, left_out).channels, aim, cuts.grid.size, cuts.categories
        )
        if self.has_function:
            function = BackgroundFunction(cuts.grid.divided(1), self.model)
            found.slopes[BACKGROUND] = function.slopes_in_events(
                found.background, found.slopes[BACKGROUND]
            )
        return found

    def held_out(
        self, by_fold: Sequence[StoredThresholds], aim: Aim = "discovery"
    ) -> HeldOutFigure:
        """The figure, from the cuts that were trained without each fold.

        One fold has too few events for a fit, and pooling the folds would blur cuts that differ.
        So each fold gives its jackknife pseudo-value, K·D(all folds) − (K − 1)·D(the others). To
        first order only the held-out events count in that, and the bias from noise cancels, in
        the variations too.

        The fits are to smoothed yields, which could be off. So without systematics, their figure is
        compared with that of the raw sums, and all is scaled to keep the two within half a σ.
        """
        key = aim, *(cuts.digest() for cuts in by_fold)
        if key not in self._figures:
            self._figures[key] = self._held_out(by_fold, aim)
        return self._figures[key]

    def _held_out(self, by_fold: Sequence[StoredThresholds], aim: Aim) -> HeldOutFigure:
        positions = {f: self._positions(cuts) for f, cuts in enumerate(by_fold)}
        statistic = asimov_exclusion if aim == "limit" else asimov_q0
        raw = self._scorer.in_own_bins(statistic, positions, [one.bin_edges for one in by_fold])
        if not self.matters:
            return raw
        parts, shifts = np.zeros((2, len(by_fold))), []
        for fold, cuts in enumerate(by_fold):
            whole, others = (self.figure(cuts, left_out, aim) for left_out in ((), (fold,)))
            parts[:, fold] = np.array(whole[:2]) - (1 - 1 / len(by_fold)) * np.array(others[:2])
            shifts.append(self._scorer.shifts(whole.slopes, fold, positions[fold]))
        smooth = parts[1].sum()
        allowed = np.clip(smooth, raw.value - raw.uncertainty / 2, raw.value + raw.uncertainty / 2)
        anchor = 1.0 if self.has_function else float(divide(max(allowed, 0), smooth))
        return HeldOutFigure(anchor * parts[0], anchor * np.array(shifts))
