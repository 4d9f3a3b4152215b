"""One signal region's simulation, on one score. All that is costly to work out is kept here."""

from collections.abc import Collection, Hashable
from functools import cache, cached_property
from typing import Any

from ..._util.arrays import Array
from ...histograms.dense import DenseSums, LeftOut
from ...histograms.process_sums import ProcessSlices, ProcessSums
from ...histograms.score_sums import ScoreSums
from ...samples.parameters import Parameters
from .densities import ProcessSmoother

#: Some signal processes. None stands for all of them.
Processes = frozenset[str] | None
#: A process's name and year.
ProcessKey = tuple[str, str | None]


class Simulation:
    """Its signals are as they are normalised: a `Problem` applies the strengths."""

    def __init__(
        self,
        sums: ScoreSums,
        training_ratio: float | None,
        smoothable: bool,
        parameters: Parameters,
    ) -> None:
        """A score that joins several scales, or only numbers categories, cannot be smoothed."""
        self.sums = sums
        self.smoothable = smoothable
        self._parameters = parameters
        self.training_ratio = training_ratio
        self.by_process = cache(self._by_process)
        self._signed = cache(self._as_filled)
        self.dense = cache(self._dense)
        #: For the arrays that other parts derive from it, under keys of their own.
        self.derived: dict[Hashable, Any] = {}
        self._smoothers: dict[tuple[ProcessKey, LeftOut], ProcessSmoother] = {}
        self._smoothed: dict[tuple[ProcessKey, LeftOut, LeftOut], Array] = {}

    @cached_property
    def _all_processes(self) -> ProcessSums:
        return ProcessSums(self.sums, self._parameters.coefficients)

    def _by_process(self, signals: Collection[str] | None) -> ProcessSums:
        return self._all_processes if signals is None else self._all_processes.with_signals(signals)

    def _dense(self, signals: Processes) -> DenseSums:
        return self._signed(signals).with_dips_as_peaks()

    def _as_filled(self, signals: Processes) -> DenseSums:
        return self.sums.dense if signals is None else self.by_process(signals).dense_of_processes()

    def dips(self, signals: Processes) -> Array:
        """Returns the fine bins of each bin in which the signal is clearly negative."""
        return self._signed(signals).dips

    def _scale(self, left_out: LeftOut) -> float:
        folds = self.sums.layout.folds
        return folds / (folds - len(left_out))

    def smoothers(self, signals: Processes, unseen: LeftOut) -> list[ProcessSmoother]:
        """Returns each process's smoother, set up without the `unseen` folds."""
        sums = self.by_process(signals)
        keys = [((process.name, process.year), unseen) for process in sums.processes]
        if any(key not in self._smoothers for key in keys):
            for key, process, raw in zip(keys, sums.processes, sums.without(unseen), strict=True):
                if key not in self._smoothers:
                    # Smoothing would bias the derivatives, while the jackknife removes their noise.
                    shifts = process.shifts | process.terms
                    moves = any(shifts[v].any() for v in self._parameters.variations & set(shifts))
                    self._smoothers[key] = ProcessSmoother(sums, raw, self._scale(unseen), moves)
        return [self._smoothers[key] for key in keys]

    def misfit(self, signals: Processes, unseen: LeftOut) -> float:
        """Returns the greatest share of the raw sums that any density model needs beside it."""
        smoothers = self.smoothers(signals, unseen) if self.smoothable else []
        return max((s.density.raw_share for s in smoothers if s.density), default=0.0)

    def slices(
        self, signals: Processes, left_out: LeftOut, unseen: LeftOut | None, shifts: bool = True
    ) -> list[ProcessSlices]:
        """Returns each process without some folds. It is raw, or smoothed by models that were set
        up without the `unseen` folds, if the score allows that. So are its `shifts`, on request."""
        sums = self.by_process(signals)
        slices = sums.without(left_out)
        if unseen is None or not self.smoothable:
            return slices
        for place, smoother in enumerate(self.smoothers(signals, unseen)):
            process, raw = sums.processes[place], slices[place]
            if (key := ((process.name, process.year), left_out, unseen)) not in self._smoothed:
                self._smoothed[key] = smoother.nominal(raw, self._scale(left_out))
            # The shifts are quick to smooth, and too many to keep.
            moved = smoother.shifts(raw, self._smoothed[key]) if shifts else raw.shifts
            slices[place] = ProcessSlices(self._smoothed[key], moved, raw.terms)
        return slices
