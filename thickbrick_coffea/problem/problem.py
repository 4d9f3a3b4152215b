"""What a training is for: the regions' sums, the fit that they enter, and the signals in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

from .._util.errors import InputError
from ..categorizer.combination import Combination
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.channels import Channels, prepare_channels
from ..fit.description import StoredModel, matches
from ..histograms.dense import SIGNAL, DenseSums, LeftOut
from ..histograms.process_sums import ProcessSums
from ..histograms.score_sums import ScoreSums
from ..histograms.yields import RegionYields
from .combinations import Combinations
from .events import OutputEvents
from .placement import to_slice_positions
from .response import Jacobian
from .simulation import Processes, Simulation

#: Without a model, more background processes than this would take too long to smooth.
_MOST_TO_SMOOTH = 30


class Signal(NamedTuple):
    """Some signal processes, and the factor on them."""

    processes: Processes
    strength: float


class Analysis:
    """The sums and the fit model. The region that is categorized comes first; the others enter the
    fit uncut, and only if there is a model."""

    def __init__(
        self,
        sums: ScoreSums,
        model: StoredModel | None,
        training_ratio: float | None = None,
        smooth_in_x: bool = False,
    ) -> None:
        """With `smooth_in_x`, a score that is made from several outputs has no steps in x."""
        self.sums = sums
        self.grid = sums.layout.grid
        self.folds = range(sums.layout.folds if sums.layout.folds > 1 else 0)
        self.has_model = model is not None
        self.model = model or StoredModel(variations=())
        self.has_function = self.model.background_function is not None
        #: The names of the strengths, if several are measured together.
        self.strengths = tuple(self.model.signals) if len(self.model.signals) > 1 else ()
        self.events = OutputEvents(sums) if sums.outputs else None
        self.combinations = (
            Combinations(self.events, self.model, smooth_in_x) if self.events else None
        )
        self._training_ratio = training_ratio
        self._simulations: dict[int, tuple[Combination | None, Simulation]] = {
            0: (None, Simulation(sums, training_ratio, not sums.outputs))
        }
        self._others = [ProcessSums(other) for other in sums.all_regions[1:]] if model else []
        self.other_regions = cache(self._other_regions)
        if model is not None:
            self._check_model()

    def simulation(self, combination: Combination | None = None) -> Simulation:
        """Returns the simulation on the score that a combination makes of the outputs."""
        # The entry holds the combination too, so that no other can take over its id.
        key = 0 if combination is None else id(combination)
        if key not in self._simulations:
            assert self.events is not None
            assert combination is not None
            sums = self.events.replayed(combination, variations=self.has_model)
            simulation = Simulation(sums, self._training_ratio, combination.kind == "purity")
            self._simulations[key] = (combination, simulation)
        return self._simulations[key][1]

    def _other_regions(self, left_out: LeftOut) -> list[RegionYields]:
        return [other.in_categories(other.without(left_out), None) for other in self._others]

    @property
    def plain_score(self) -> Combination | None:
        """A score that needs no training, for whatever does not depend on the score."""
        return self.combinations.largest if self.combinations else None

    @cached_property
    def _regions_in_blocks(self) -> list[RegionYields]:
        sums = self.simulation(self.plain_score).by_process(None)
        return [sums.in_blocks(sums.without(())), *self.other_regions(())]

    @cached_property
    def jacobian(self) -> Jacobian:
        """The parameters of the fit, and how yields depend on them."""
        return Jacobian(self.model, self._regions_in_blocks if self.has_model else [])

    @cached_property
    def has_nuisances(self) -> bool:
        """Whether the fit is any more than a sum over one region's cells, in each of which the
        signal adds events."""
        parts = self.jacobian.names, self._others, self.has_function, self.strengths
        return any(parts) or (self.events is None and bool(self.sums.dense.dips.any()))

    @cached_property
    def smooths_figures(self) -> bool:
        """Whether held-out figures are of smoothed yields. Raw ones serve a single background
        without nuisance parameters, and a function is smooth already."""
        backgrounds = {
            r.dataset.process for r in self.sums.records if r.dataset.role != "data"
        } - self.sums.signals
        several = 1 < len(backgrounds) <= _MOST_TO_SMOOTH
        return (self.has_nuisances or several) and not self.has_function

    def signal_processes(self, patterns: tuple[str, ...]) -> frozenset[str]:
        """Returns the signals of any region that match."""
        processes = [process for region in self._regions_in_blocks for process in region.yields]
        signals = {process.process for process in processes if process.role == "signal"}
        return frozenset(name for name in signals if matches(name, patterns))

    def _check_model(self) -> None:
        if self.sums.unmatched_samples:
            raise InputError(self.sums.unmatched_samples[0])
        uncut = [region.uncut() for region in self._regions_in_blocks]
        model = self.model.model_copy(update={"show_data": ()})
        prepare_channels(uncut, model, next(iter(model.hypotheses), None))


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
        if problem.dense(analysis.plain_score).total[SIGNAL].sum() <= 0:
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

    def hypotheses(self) -> list[Problem]:
        """Returns a problem for each signal."""
        return [Problem(self.analysis, (signal,)) for signal in self.signals]

    def at(self, strength: float) -> Problem:
        """Returns the same problem with another factor on its signal."""
        return Problem(self.analysis, (Signal(self.signal.processes, strength),))

    def dense(self, combination: Combination | None) -> DenseSums:
        """Returns the sums of the region's signal and background."""
        dense = self.analysis.simulation(combination).dense(self.signal.processes)
        return dense.scaled(self.signal.strength)

    def with_other_regions(self, region: RegionYields, left_out: LeftOut) -> list[RegionYields]:
        """Returns all regions of the fit, with this problem's signal in them and no other."""
        wanted, strength = self.signal
        regions = []
        for whole in (region, *self.analysis.other_regions(left_out)):
            present = [
                process
                for process in whole.yields
                if process.role != "signal" or wanted is None or process.process in wanted
            ]
            regions.append(replace(whole, yields=present).with_signal_times(lambda _: strength))
        return regions

    def channels(
        self, cuts: StoredThresholds, left_out: LeftOut = (), unseen: LeftOut | None = None
    ) -> Channels:
        """Returns the fit that these cuts lead to on some folds.

        The yields are raw, or smoothed by models that were set up without the `unseen` folds. A
        background function is smooth already.
        """
        analysis = self.analysis
        simulation = analysis.simulation(cuts.combination)
        sums = simulation.by_process(self.signal.processes)
        if unseen is None or analysis.has_function:
            processes = sums.without(left_out)
        else:
            processes = simulation.smoothed(self.signal.processes, left_out, unseen)
        region = sums.in_categories(processes, to_slice_positions(Thresholds(cuts), sums.dense))
        regions = self.with_other_regions(replace(region, bin_edges=cuts.bin_edges), left_out)
        model = analysis.model.model_copy(update={"show_data": (), "hypotheses": {}})
        return prepare_channels(regions, model, complete=False)
