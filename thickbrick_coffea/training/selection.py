"""Trains the candidates on all folds and without each, and chooses among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

from .._util.arrays import divide
from .._util.logs import Progress
from ..categorizer.thresholds import StoredThresholds
from ..histograms.dense import LeftOut
from ..objectives.figures import DISCOVERY, Measure
from ..problem.problem import Problem
from .cross_validation import CrossValidation, HeldOut
from .optimise import Optimiser, Trained
from .options import AUTO, CURVES, EFFICIENCY, FLAT, FREE, LLOYD, Options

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
#: Held-out events overrule the smoothed yields by so many standard deviations.
_EVIDENCE = 3.0
#: Further categories must add this share of Z², which is half as much of Z.
_WORTH_OF_A_CATEGORY = 0.02


class Training:
    """The candidates for one problem and one number of categories. Each is trained on demand."""

    def __init__(
        self, problem: Problem, options: Options, categories: int, progress: Progress
    ) -> None:
        self.problem = problem
        self.options = options
        self.categories = categories
        self.progress = progress
        self.candidates = options.candidates(problem.analysis)
        self._trained: dict[LeftOut, dict[str, Trained]] = {}
        self._validations: dict[tuple[str, Problem], CrossValidation] = {}

    def trained(self, candidate: str, left_out: LeftOut = ()) -> Trained:
        """Returns a candidate's cuts, as trained without some folds."""
        if left_out not in self._trained:
            folds = f"without fold {left_out[0] + 1}" if left_out else "on all folds"
            self.progress(f"Training {self.categories} categories {folds}")
            optimiser = Optimiser(self.problem, self.options, self.categories, left_out)
            if self.options.uses_centres(self.problem.analysis):
                like = self.trained(LLOYD).cuts if left_out else None
                baseline = self.baseline.trained(FLAT, left_out).cuts
                self._trained[left_out] = {LLOYD: optimiser.centres(baseline, like)}
            else:
                self._trained[left_out] = {name: optimiser(name) for name in self.candidates}
        return self._trained[left_out][candidate]

    def by_fold(self, candidate: str) -> list[StoredThresholds]:
        """Returns a candidate's cuts, as trained without each fold in turn."""
        return [self.trained(candidate, (fold,)).cuts for fold in self.problem.analysis.folds]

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
        """The training that has the best flat cuts among its candidates."""
        options = self.options.baseline(self.problem.analysis)
        if FLAT in self.candidates and options == replace(self.options, method=FLAT):
            return self
        frozen = self.options.split.frozen.categories - 1 if self.options.split else 0
        return Training(self.problem, options, self.categories + frozen, self.progress)

    @property
    def gain_measure(self) -> Measure:
        """The figure in which gains are stated: Z², but for several strengths or hypotheses."""
        analysis = self.problem.analysis
        several = analysis.strengths or len(self.problem.signals) > 1
        return self.options.aim(analysis) if several else DISCOVERY

    @cached_property
    def _eligible(self) -> list[str]:
        """The candidates whose S/B rises with the category, or all if there are none."""
        return [name for name in self.candidates if self.trained(name).ordered] or self.candidates

    def simplest(self, worth_of_shape: float = _WORTH_OF_SHAPE) -> str:
        """Returns the simplest candidate that does about as well as any on the smoothed yields."""
        # Free cuts follow the noise of the raw sums, which only held-out events can judge.
        smooth = [name for name in self._eligible if name != FREE] or self.candidates[:1]
        best = max(self.trained(name).objective for name in smooth)

        def suffices(name: str) -> bool:
            # All of a loss may fall on one hypothesis.
            loss = (best - self.trained(name).objective) * len(self.problem.signals)
            return not loss > max(_TOLERANCE, worth_of_shape if name == EFFICIENCY else 0)

        return next(filter(suffices, smooth))

    @cached_property
    def presumed(self) -> str:
        """The simplest candidate. A constant efficiency may not lose more than can be measured."""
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
        for name in self._eligible if self.scores else ():
            presumed = self.scores[self.presumed]
            lead = self.scores[name] - presumed
            if lead.value > max(_EVIDENCE * lead.uncertainty, _TOLERANCE * abs(presumed.value)):
                better.append(name)
        return max(better, key=lambda name: self.scores[name].value, default=self.presumed)

    @property
    def reason(self) -> str:
        """Why the chosen cuts were taken, in a sentence."""
        trained = self.trained(self.chosen)
        if self.options.uses_centres(self.problem.analysis):
            parts = ["Used Lloyd's algorithm on the purities of all processes"]
        elif self.options.method != AUTO:
            parts = [f"Method {self.options.method}, as asked"]
        elif self.chosen != self.presumed:
            parts = [
                f"Chose {_DESCRIPTIONS[self.chosen]}: they did clearly best on held-out events"
            ]
        else:
            why = (
                "no simpler cuts do as well"
                if self.chosen == CURVES
                else "no others do clearly better"
            )
            parts = [f"Chose {_DESCRIPTIONS[self.chosen]}: {why}"]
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
