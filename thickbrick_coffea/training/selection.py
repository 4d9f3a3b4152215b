"""Trains the candidates on all folds and without each, and chooses among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from .._util.arrays import divide
from .._util.errors import listing
from .._util.logs import Progress
from ..categorizer.thresholds import StoredThresholds
from ..histograms.dense import LeftOut
from ..histograms.yields import RegionYields
from ..objectives.figures import DISCOVERY, Measure
from ..problem.problem import Cuts, Problem
from .cross_validation import CrossValidation, HeldOut
from .optimise import Optimiser, Trained
from .options import AUTO, CURVES, EFFICIENCY, FLAT, FREE, LLOYD, QUANTILES, Options

_DESCRIPTIONS = {
    FLAT: "flat cuts, moved only where a cell would have too little background",
    EFFICIENCY: "cuts with the same background efficiency in every bin",
    CURVES: "cuts whose background efficiency is a smooth curve in x",
    FREE: "the best cuts in each bin",
}
#: Simpler cuts are taken if they lose no more than this share of Z², which is half as much of Z.
_TOLERANCE = 0.002
#: Cuts of constant efficiency may lose more, since they keep the background's shape.
_WORTH_OF_SHAPE = 0.01
#: Cuts that follow a peak do badly if its true place is another. So for a sampled parameter they
#: must gain this share of the precision, which is half as much of the error.
_WORTH_OF_FLATNESS = 0.04
#: Held-out events overrule the smoothed yields by so many standard deviations.
_EVIDENCE = 3.0
#: So many regions are trained in turn, or each once if there are more.
_TURNS = 6
#: Further categories must add this share of Z², which is half as much of Z.
_WORTH_OF_A_CATEGORY = 0.02


class Training:
    """The candidates for one problem and one number of categories in each region. Each is trained
    on demand, in all regions alike."""

    def __init__(
        self,
        problem: Problem,
        by_region: Sequence[Options],
        categories: Sequence[int],
        progress: Progress,
    ) -> None:
        self.problem = problem
        self.by_region = tuple(by_region)
        #: The first region's options, for those that all regions share.
        self.options = by_region[0]
        self.categories = tuple(categories)
        self.progress = progress
        self.candidates = self.options.candidates(problem.analysis)
        self._trained: dict[LeftOut, dict[str, list[Trained]]] = {}
        self._validations: dict[tuple[str, Problem], CrossValidation] = {}

    def with_options(self, **changes: Any) -> Training:
        """Returns the same training with other options in all regions."""
        by_region = [replace(options, **changes) for options in self.by_region]
        return Training(self.problem, by_region, self.categories, self.progress)

    def trained(self, candidate: str, left_out: LeftOut = ()) -> list[Trained]:
        """Returns a candidate in each region, as trained without some folds."""
        if left_out not in self._trained:
            folds = f"without fold {left_out[0] + 1}" if left_out else "on all folds"
            self.progress(f"Training {listing(self.categories)} categories {folds}")
            places = zip(
                self.problem.analysis.regions, self.by_region, self.categories, strict=True
            )
            optimisers = [Optimiser(self.problem, *place, left_out) for place in places]
            self._trained[left_out] = {
                name: self._region_by_region(optimisers, name, left_out) for name in self.candidates
            }
        return self._trained[left_out][candidate]

    def _region_by_region(
        self, optimisers: Sequence[Optimiser], candidate: str, left_out: LeftOut
    ) -> list[Trained]:
        """Trains each region in turn, with the latest cuts of all the others in its fit."""
        analysis = self.problem.analysis
        is_coupled = len(optimisers) > 1 and self.options.couples_regions(analysis)
        yields: dict[int, RegionYields] = {}

        def keep(i: int, cuts: StoredThresholds) -> None:
            yields[i] = self.problem.yields(analysis.regions[i], cuts, left_out, left_out)

        for i in range(1, len(optimisers) if is_coupled else 0):
            keep(i, optimisers[i].at_quantiles())
        trained: dict[int, Trained] = {}
        # Among few regions, each one's cuts matter much to the others, so they take more turns.
        rounds = max(_TURNS // len(optimisers), 1) if is_coupled else 1
        turns = list(enumerate(optimisers)) * rounds
        for turn, (i, optimiser) in enumerate(turns, 1):
            others = [region for place, region in yields.items() if place != i]
            like = self.cuts(candidate)[i] if left_out else None
            if not self.options.uses_centres(analysis):
                trained[i] = optimiser(candidate, others, like)
            elif analysis.regions[i].events is None:
                trained[i] = optimiser(CURVES if self.options.method == AUTO else LLOYD, others)
            else:
                trained[i] = optimiser.centres(others, self.baseline.cuts(FLAT, left_out)[i], like)
            if is_coupled and turn < len(turns):
                keep(i, trained[i].cuts)
        return list(trained.values())

    def cuts(self, candidate: str, left_out: LeftOut = ()) -> Cuts:
        """Returns a candidate's cuts, as trained without some folds."""
        return tuple(region.cuts for region in self.trained(candidate, left_out))

    def by_fold(self, candidate: str) -> list[Cuts]:
        """Returns a candidate's cuts, as trained without each fold in turn."""
        return [self.cuts(candidate, (fold,)) for fold in self.problem.analysis.folds]

    def objective(self, candidate: str) -> float:
        """Returns a candidate's objective on the smoothed yields. A difference is a share of the
        categorized regions' Z²."""
        regions = self.trained(candidate)
        if len(regions) == 1:
            return regions[0].objective / regions[0].share
        if self.options.couples_regions(self.problem.analysis):
            # The last region that was trained had all the others' cuts in its fit.
            return next(r.objective for r in reversed(regions) if r.objective > -np.inf)
        return float(np.logaddexp.reduce([region.objective for region in regions]))

    def held_out(self, candidate: str, measure: Measure, problem: Problem | None = None) -> HeldOut:
        """Returns a candidate's figure for a problem: by default, the sum over its hypotheses."""
        figures = []
        for single in [problem] if problem else self.problem.hypotheses():
            if (candidate, single) not in self._validations:
                validation = CrossValidation(single, self.by_fold(candidate))
                self._validations[candidate, single] = validation
            figures.append(self._validations[candidate, single].figure(measure))
        return reduce(add, figures)

    def forget(self) -> None:
        """Frees the memory of the figures that were worked out."""
        self._validations.clear()

    @cached_property
    def baseline(self) -> Training:
        """The training that has the best flat cuts among its candidates. Of several outputs, they
        are on whichever of the usual scores does better."""
        analysis = self.problem.analysis
        pairs = list(zip(self.by_region, analysis.regions, strict=True))
        flat = [options.baseline(analysis, region) for options, region in pairs]
        if FLAT in self.candidates and flat == [replace(o, method=FLAT) for o in self.by_region]:
            return self
        frozen = (options.frozen_categories for options in self.by_region)
        rival = Training(self.problem, flat, list(map(add, self.categories, frozen)), self.progress)
        usual = (
            region.combinations
            for options, region in zip(flat, analysis.regions, strict=True)
            if options.usual_score
        )
        if (
            not analysis.folds
            or analysis.strengths
            or all(c and c.summed is c.largest for c in usual)
        ):
            return rival
        rivals = rival, rival.with_options(usual_score="summed", purity=self.options.purity)
        return max(rivals, key=lambda training: training.held_out(FLAT, self.gain_measure).value)

    @cached_property
    def quantiles(self) -> Training:
        """The training whose cuts give each category an equal share of the signal."""
        score = "largest" if self.problem.analysis.strengths else "summed"
        is_measurement = self.problem.analysis.measured
        return self.baseline.with_options(
            method=QUANTILES, usual_score=None if is_measurement else score
        )

    @property
    def gain_measure(self) -> Measure:
        """The figure in which gains are stated: Z², but for errors and for hypotheses."""
        analysis = self.problem.analysis
        several = analysis.of_interest or len(self.problem.signals) > 1
        return self.options.aim(analysis) if several else DISCOVERY

    @cached_property
    def _eligible(self) -> list[str]:
        """The candidates that meet the requirements and whose S/B rises with the category, as far
        as there are any."""
        allowed = [n for n in self.candidates if all(r.allowed for r in self.trained(n))]
        ordered = [n for n in allowed if all(r.ordered for r in self.trained(n))]
        return ordered or allowed or self.candidates

    def simplest(self, worth_of_shape: float = _WORTH_OF_SHAPE) -> str:
        """Returns the simplest candidate that does about as well as any on the smoothed yields."""
        # Free cuts follow the noise of the raw sums, which only held-out events can judge.
        smooth = [name for name in self._eligible if name != FREE] or self.candidates[:1]
        best = max(self.objective(name) for name in smooth)

        def suffices(name: str) -> bool:
            # All of a loss may fall on one hypothesis.
            loss = (best - self.objective(name)) * len(self.problem.signals)
            return not loss > max(_TOLERANCE, worth_of_shape if name == EFFICIENCY else 0)

        return next(filter(suffices, smooth))

    @cached_property
    def presumed(self) -> str:
        """The simplest candidate. A constant efficiency may not lose more than can be measured."""
        if self.problem.analysis.parameters.samples and FLAT in self._eligible:
            return FLAT
        if not {EFFICIENCY, CURVES} <= self.scores.keys():
            return self.simplest()
        lead = self.scores[CURVES] - self.scores[EFFICIENCY]
        noise = float(divide(lead.uncertainty, abs(self.scores[CURVES].value)))
        return self.simplest(min(noise, _WORTH_OF_SHAPE))

    @cached_property
    def scores(self) -> dict[str, HeldOut]:
        """The held-out objective of each candidate, if there is a choice."""
        analysis = self.problem.analysis
        if self.options.method != AUTO or not analysis.folds:
            return {}
        return {
            name: self.held_out(name, self.options.measure(analysis)) for name in self.candidates
        }

    @cached_property
    def chosen(self) -> str:
        """The presumed candidate, unless held-out events clearly favour another."""
        better = []
        tolerance = _WORTH_OF_FLATNESS if self.problem.analysis.parameters.samples else _TOLERANCE
        for name in self._eligible if self.scores else ():
            presumed = self.scores[self.presumed]
            lead = self.scores[name] - presumed
            if lead.value > max(_EVIDENCE * lead.uncertainty, tolerance * abs(presumed.value)):
                better.append(name)
        return max(better, key=lambda name: self.scores[name].value, default=self.presumed)

    @property
    def reason(self) -> str:
        """Why the chosen cuts were taken, in a sentence."""
        trained = self.trained(self.chosen)[0]
        description = _DESCRIPTIONS.get(self.chosen)
        if self.chosen == CURVES and trained.cuts.combination and trained.cuts.combination.scales:
            description = "boundaries that shift smoothly with x"
        if self.options.uses_centres(self.problem.analysis):
            parts = ["Used Lloyd's algorithm on the purities of all processes"]
        elif self.options.method != AUTO:
            parts = [f"Method {self.options.method}, as asked"]
        elif self.chosen != self.presumed:
            parts = [f"Chose {description}: they did clearly best on held-out events"]
        else:
            why = (
                "no simpler cuts do as well"
                if self.chosen == CURVES
                else "no others do clearly better"
            )
            parts = [f"Chose {description}: {why}"]
        if trained.bandwidths:
            parts.append("bandwidth " + ", ".join(f"{width:.3g}" for width in trained.bandwidths))
        if trained.run:
            parts.append(f"stopped: {trained.run.stopped}")
        return "; ".join(parts) + "."


def select_n_categories(trainings: Sequence[Training]) -> Training:
    """Returns the first that neither of the next two beats by both 1% and a standard deviation."""

    def figure(training: Training) -> HeldOut:
        return training.held_out(training.chosen, training.gain_measure)

    for i, training in enumerate(trainings):
        least = _WORTH_OF_A_CATEGORY * abs(figure(training).value)
        leads = (figure(more) - figure(training) for more in trainings[i + 1 : i + 3])
        if not any(lead.value > max(least, lead.uncertainty) for lead in leads):
            break
    return training
