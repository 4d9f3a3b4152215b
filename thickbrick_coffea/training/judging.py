"""What any cuts achieve under a whole model, by the cross-validation that training uses."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._util.errors import InputError, check_choice, warn
from .._util.estimate import Estimate
from .._util.public import unwrap
from ..categorizer.thresholds import Thresholds
from ..fit.likelihood import Likelihood
from ..fit.model import FitModel, stored_model
from ..histograms.dense import BACKGROUND
from ..histograms.score_sums import ScoreSums
from ..histograms.training_sums import TrainingSums
from .cross_validation import CrossValidation
from .held_out import HeldOut
from .objectives.figures import Measure
from .problem.events import check_inputs
from .problem.problem import Analysis, Cuts, Problem
from .problem.region import Region
from .signal_regions import regions_to_train


def background_by_fold(sums: ScoreSums) -> list[float]:
    """Returns a fingerprint of how the events were dealt into folds."""
    return [float(f"{total:.9g}") for total in sums.dense.folds[:, BACKGROUND].sum(axis=(1, 2))]


def _shares_datasets(cuts: Thresholds, sums: ScoreSums) -> bool:
    record: dict[str, Any] = cuts.stored.training
    return bool(set(record.get("datasets", ())) & set(sums.trained_on))


def may_have_seen(cuts: Thresholds, sums: ScoreSums) -> bool:
    """Returns whether some cuts may have been trained on these events, in other folds."""
    record: dict[str, Any] = cuts.stored.training
    if not _shares_datasets(cuts, sums):
        return False
    if (cuts.folds, cuts.stored.fold_rules) != (sums.layout.folds, sums.fold_rules):
        return True
    now = background_by_fold(sums)
    then = record.get("background_by_fold", now)
    dealt_anew = np.isclose(sum(then), sum(now), rtol=1e-7) and not np.allclose(then, now, 1e-7, 0)
    return bool(dealt_anew) or not record.get("independent", True)


def with_right_terms(problem: Problem, cuts: Cuts, validation: CrossValidation) -> Problem:
    """Returns the problem; or, if these cuts show that a measured coefficient has no interference
    to speak of, one for that coefficient's square."""
    analysis, errors = problem.analysis, None
    if analysis.folds:
        figures = {n: validation.figure(Measure(strengths=(n,))) for n in analysis.measured}
        errors = {name: figure.error().value for name, figure in figures.items()}
    channels = problem.channels(cuts).channels
    fit = Likelihood(channels, mc_statistics=analysis.counts_mc, quadratic=())
    quadratic = fit.without_interference(errors) | analysis.quadratic
    if quadratic == analysis.quadratic:
        return problem
    return Problem(analysis.with_quadratic(quadratic), problem.signals)


class Judged:
    """Some cuts in the whole fit. Signal regions without cuts count as one category each."""

    def __init__(
        self,
        cuts: Mapping[str, Thresholds],
        sums: TrainingSums,
        model: FitModel | None,
        hypothesis: str | None,
        strength: float,
    ) -> None:
        if sums.folds < 2:
            raise InputError("An achieved figure needs held-out events. Fill the sums with folds.")
        description = stored_model(model)
        names = regions_to_train(sums, dict.fromkeys(cuts, 1))[0]
        by_name = {region.layout.region: region for region in unwrap(sums).all_regions}
        self._places = [(cuts[name], by_name.pop(name)) for name in names]
        for thresholds, region in self._places:
            check_inputs(thresholds.stored, region)
        if any(may_have_seen(*place) for place in self._places):
            warn(
                "These cuts may have been trained on these events, divided into other folds, so "
                "the achieved figure is too high. Fill the sums with the folds of the training."
            )
        regions = [Region(region, description, None, False) for _, region in self._places]
        analysis = Analysis(regions, list(by_name.values()), description)
        if hypothesis is not None:
            check_choice("hypothesis", hypothesis, analysis.model.hypotheses)
        hypothesis = hypothesis or analysis.model.first_hypothesis
        self.problem = Problem.of(analysis, hypothesis).at(strength)
        self._cuts = cache(self._without)
        if analysis.measured:
            validation = CrossValidation(self.problem, self._cuts)
            self.problem = with_right_terms(self.problem, self._cuts(()), validation)
        self._validation = CrossValidation(self.problem, self._cuts)

    def _without(self, left_out: tuple[int, ...]) -> Cuts:
        """Cuts that were trained on these events are judged by those that did not see the fold."""
        return tuple(
            cuts.without_fold(*left_out).stored
            if left_out and cuts.folds == sums.layout.folds and _shares_datasets(cuts, sums)
            else cuts.stored
            for cuts, sums in self._places
        )

    def figure(self, *parameters: str) -> HeldOut:
        """Returns Z², or the precision of some parameters of interest."""
        measure = Measure(strengths=parameters)
        return self._validation.stated(self._validation.figure(measure), measure, self._validation)

    @cached_property
    def events(self) -> list[tuple[list[int], bool]]:
        """Figures for which this is the same have their uncertainty in the same pieces."""
        return [
            ([id(part.arrays) for part in sums.parts], cuts.stored.combination is None)
            for cuts, sums in self._places
        ]

    def gain_over(self, other: "Judged") -> Estimate | None:
        """Returns the ratio of Z or of the inverse errors, less one."""
        ours, theirs = self.problem.analysis, other.problem.analysis
        if (ours.of_interest, ours.quadratic) != (theirs.of_interest, theirs.quadratic):
            raise InputError(
                "The two evaluations are not of the same parameters, or only one of them sees a "
                "coefficient's linear term. Give both the same model, and compare their errors."
            )
        names = ours.of_interest
        if self.events == other.events:
            return self.figure(*names).gain_over(other.figure(*names))
        return self.by_fold(*names).gain_over(other.by_fold(*names))

    def by_fold(self, *parameters: str) -> HeldOut:
        """Returns the same as `figure`, with an uncertainty that pairs with that of other sums.
        Those have other slices, but their folds hold the same events."""
        figure = self.figure(*parameters)
        linear = self._validation.achieved(Measure(strengths=parameters))
        folds = len(self.problem.analysis.folds)
        by_fold = linear.by_fold * figure.value / (linear.value or 1)
        of_factor = figure.shifts.get("factor", np.zeros(folds))
        return HeldOut(figure.value, {("linear", folds): by_fold, ("factor", folds): of_factor})
