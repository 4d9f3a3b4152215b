"""What a training is for: the regions' sums, the fit that they enter, and the signals in it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

from ..._util.errors import InputError
from ...categorizer.combination import Combination
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...fit.channels import Channels, prepare_channels
from ...fit.description import StoredModel, matches
from ...fit.hypotheses import signal_in_words
from ...histograms.dense import SIGNAL, DenseSums, LeftOut
from ...histograms.process_sums import ProcessSums
from ...histograms.score_sums import ScoreSums
from ...histograms.yields import RegionYields
from .placement import to_slice_positions
from .region import Region
from .response import Jacobian
from .simulation import Processes

#: The cuts of each of an analysis's `regions`.
Cuts = tuple[StoredThresholds, ...]


class Signal(NamedTuple):
    """Some signal processes, and the factor on them."""

    processes: Processes
    strength: float


class Analysis:
    """The regions that are categorized, and the fit model. Any other regions enter the fit uncut;
    control regions do so only if there is a model."""

    def __init__(
        self,
        regions: Sequence[Region],
        others: Sequence[ScoreSums],
        model: StoredModel | None,
        counts_mc: bool = True,
    ) -> None:
        """Without `counts_mc`, the errors on measured parameters leave out MC statistics."""
        self.regions = tuple(regions)
        folds = regions[0].sums.layout.folds
        self.folds = range(folds if folds > 1 else 0)
        self.has_model = model is not None
        self.model = model or StoredModel(variations=())
        self.has_function = self.model.background_function is not None
        self.has_outputs = any(region.events and not region.learns for region in regions)
        #: The `ScoreLearner`, if any region has features.
        self.learner: Any = None
        #: The names of the strengths, if several are measured together.
        self.strengths = tuple(self.model.signals) if len(self.model.signals) > 1 else ()
        self.parameters = self.model.parameters
        self.measured = tuple(self.model.measure)
        #: Those whose errors are minimised, if a discovery or a limit is not the aim.
        self.of_interest = self.measured or self.strengths
        #: The measured parameters that act through their squares.
        self.quadratic: frozenset[str] = frozenset()
        self.counts_mc = counts_mc or not self.measured
        coefficients = self.parameters.coefficients
        self._others = [
            ProcessSums(o, coefficients) for o in others if model or not o.layout.control
        ]
        self.uncut_regions = cache(self._uncut_regions)
        if model is not None:
            self._check_model()
        if self.measured:
            processes = (process for region in self._all_yields for process in region.yields)
            terms = {term for process in processes for term in process.terms(self.parameters)}
            slopes = self.parameters.leading_terms(())
            self.quadratic = frozenset(term.names[0] for term in slopes if term not in terms)

    def with_quadratic(self, names: frozenset[str]) -> Analysis:
        """Returns the same analysis, with these parameters acting through their squares."""
        other = copy.copy(self)
        other.quadratic = names
        return other

    @property
    def fit_options(self) -> dict[str, Any]:
        """Those of the `Likelihood` that gives its figures."""
        return {"poisson": True, "mc_statistics": self.counts_mc, "quadratic": self.quadratic}

    def _uncut_regions(self, left_out: LeftOut) -> list[RegionYields]:
        return [other.in_categories(other.without(left_out), None) for other in self._others]

    @property
    def _all_yields(self) -> list[RegionYields]:
        return [*(region.in_blocks for region in self.regions), *self.uncut_regions(())]

    @cached_property
    def jacobian(self) -> Jacobian:
        """The parameters of the fit, and how yields depend on them."""
        return Jacobian(self.model, self._all_yields if self.has_model else [])

    @cached_property
    def has_nuisances(self) -> bool:
        """Whether the fit is any more than a sum over the categorized cells, in each of which the
        signal adds events."""
        parts = self.jacobian.names, self._others, self.has_function, self.of_interest
        # A hypothesis's share of each region depends on the cuts in the others.
        couples_regions = len(self.regions) > 1 and len(self.model.hypotheses) > 1
        has_dips = any(r.events is None and r.sums.dense.dips.any() for r in self.regions)
        return any(parts) or couples_regions or has_dips

    def signal_processes(self, patterns: tuple[str, ...]) -> frozenset[str]:
        """Returns the signals of any region that match."""
        processes = [process for region in self._all_yields for process in region.yields]
        signals = {process.process for process in processes if process.role == "signal"}
        return frozenset(name for name in signals if matches(name, patterns))

    def _check_model(self) -> None:
        if unmatched := self.regions[0].sums.unmatched_samples:
            raise InputError(unmatched[0])
        self.parameters.check(self.regions[0].sums.all_variations)
        uncut = [region.uncut() for region in self._all_yields]
        model = self.model.model_copy(update={"show_data": ()})
        prepare_channels(uncut, model, model.first_hypothesis)


@dataclass(frozen=True)
class Problem:
    """An analysis with its signals. Several signals are hypotheses that share one set of cuts."""

    analysis: Analysis
    signals: tuple[Signal, ...]

    @classmethod
    def of(cls, analysis: Analysis, hypothesis: str | None = None) -> Problem:
        """Returns the problem of one hypothesis, or of all signals together."""
        if hypothesis is None:
            return cls(analysis, (Signal(None, 1.0),))
        processes = analysis.signal_processes(analysis.model.hypotheses[hypothesis])
        problem = cls(analysis, (Signal(processes, 1.0),))
        if not any(problem.has_signal_in(region) for region in analysis.regions):
            raise InputError(
                f"The hypothesis {hypothesis!r} has no signal on the axis. See in the cutflow "
                "where its events went, or leave it out of the model."
            )
        return problem

    @property
    def signal(self) -> Signal:
        """The only signal. A fit holds one hypothesis at a time."""
        (signal,) = self.signals
        return signal

    @property
    def processes(self) -> Processes:
        """The signal processes of its one hypothesis, or None for all."""
        return self.signal.processes if len(self.signals) == 1 else None

    @property
    def hypothesis(self) -> str | None:
        """The name of its one hypothesis, if the model has any."""
        for name, patterns in self.analysis.model.hypotheses.items():
            if self.analysis.signal_processes(patterns) == self.processes:
                return name
        return None

    @property
    def in_words(self) -> str:
        """Its one signal, with the factor on it."""
        return signal_in_words(self.hypothesis, self.signal.strength)

    def hypotheses(self) -> list[Problem]:
        """Returns a problem for each signal."""
        return [Problem(self.analysis, (signal,)) for signal in self.signals]

    def at(self, strength: float) -> Problem:
        """Returns the same problem with another factor on its signal."""
        return Problem(self.analysis, (Signal(self.signal.processes, strength),))

    def has_signal_in(self, region: Region) -> bool:
        """Returns whether any of its signals reaches a region."""
        dense = region.simulation(region.plain_score).dense(self.processes)
        return bool(dense.total[SIGNAL].sum() > 0)

    def dense(self, region: Region, combination: Combination | None) -> DenseSums:
        """Returns the sums of a region's signal and background."""
        dense = region.simulation(combination).dense(self.signal.processes)
        return dense.scaled(self.signal.strength)

    def with_its_signal(self, regions: Sequence[RegionYields]) -> list[RegionYields]:
        """Returns the regions with this problem's signal in them, and no other."""
        wanted, strength = self.signal
        scaled = []
        for region in regions:
            present = [
                process
                for process in region.yields
                if process.role != "signal" or wanted is None or process.process in wanted
            ]
            scaled.append(replace(region, yields=present).with_signal_times(lambda _: strength))
        return scaled

    def yields(
        self, region: Region, cuts: StoredThresholds, left_out: LeftOut, unseen: LeftOut | None
    ) -> RegionYields:
        """Returns what some cuts leave of a region on some folds, as the signals are normalised.

        The yields are raw, or smoothed by models that were set up without the `unseen` folds. A
        background function is smooth already.
        """
        simulation = region.simulation(cuts.combination)
        sums = simulation.by_process(self.processes)
        unseen = None if self.analysis.has_function else unseen
        processes = simulation.slices(self.processes, left_out, unseen)
        yields = sums.in_categories(processes, to_slice_positions(Thresholds(cuts), sums.dense))
        return yields.under(cuts)

    def channels(
        self, cuts: Cuts, unseen: LeftOut | None = None, noisy_shifts: Sequence[str] = ()
    ) -> Channels:
        """Returns the fit that these cuts lead to, from the `yields` of all regions and folds."""
        pairs = zip(self.analysis.regions, cuts, strict=True)
        regions = [replace(self.yields(*p, (), unseen), noisy_shifts=noisy_shifts) for p in pairs]
        return self.channels_of([*regions, *self.analysis.uncut_regions(())])

    def channels_of(self, regions: Sequence[RegionYields]) -> Channels:
        """Returns the fit of its signal to the yields of all regions."""
        model = self.analysis.model.model_copy(update={"show_data": (), "hypotheses": {}})
        return prepare_channels(self.with_its_signal(regions), model, complete=False)
