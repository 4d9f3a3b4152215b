"""method="auto": candidates of rising flexibility, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from .._util.arrays import Array
from ..categorizer.thresholds import Knots, StoredThresholds
from ..histograms.dense import YIELDS_AND_VARIANCES, LeftOut, cell_sums, sums_above
from ..solvers.curves import parabolas, polynomial_terms
from ..solvers.distances import rewards_signal
from ..solvers.exact import nearly_exact
from ..solvers.flat import efficiency_where_possible, flat_where_possible
from ..solvers.levels import passing_share
from ..solvers.objective import Problem
from ..solvers.repair import copy_from_neighbour
from .held_out import FoldScorer, HeldOutFigure
from .sculpting import bumpiness, sculpting_of
from .settings import Settings
from .smoothed_yields import SmoothedYields

FLAT, CURVES, CALIBRATED, BLENDED, FREE = "flat", "curves", "calibrated", "blended", "free"
PROFILED, EFFICIENCY, EFFICIENCY_CURVES, PURITY = (
    "profiled",
    "constant_efficiency",
    "efficiency_curves",
    "purity",
)
DESCRIPTIONS = {
    EFFICIENCY: "cuts with the same background efficiency in every bin",
    EFFICIENCY_CURVES: "cuts whose background efficiency is a smooth curve in x",
    PURITY: "cuts that follow the purity in x and the score",
    PROFILED: "the best cuts for the fit with its nuisance parameters",
    FLAT: "flat cuts, loosened only where a cell would have too little background",
    CURVES: "cuts smoothed toward a parabola in x",
    CALIBRATED: "the best cuts in each bin on the smoothed yields",
    BLENDED: "the best cuts in each bin on the smoothed yields blended with the raw ones",
    FREE: "the best cuts in each bin",
}
_SOURCES = {
    FLAT: BLENDED,
    EFFICIENCY: BLENDED,
    EFFICIENCY_CURVES: CALIBRATED,
    CURVES: CALIBRATED,
    CALIBRATED: CALIBRATED,
    BLENDED: BLENDED,
    FREE: "labels",
}

# Free cuts on raw labels learn noise, so they must lead by so many standard deviations. The other
# ones are regularised: asking as much of them loses more than it saves.
_EVIDENCE = 2.0
# The blend lets some noise in, which is not worth it for less than this share of the distance.
_WORTH_BLENDING = 0.005
# The most of the distance that is given up for a smoother background, which is half as much of Z.
_WORTH_SMOOTHNESS = 0.009
# Held-out figures are noisy. The smoothed yields see a loss of this share even where they do not.
_PLAIN_LOSS = 0.015
# A bump of about 5% is too much to keep for what may be noise. With ample simulation, where the
# held-out loss is known to 2%, the smoothed yields can be trusted when they see next to none.
_BUMPY, _WELL_KNOWN, _SLIGHT_LOSS = 0.5, 0.02, 0.004
# Held-out events must then object more strongly, as the leader is the luckiest of several.
_STRONG_EVIDENCE = 3.0
_TRIFLE = 0.002  # of the distance, which is half as much of Z


class Choice(NamedTuple):
    method: str
    reason: str
    #: The held-out objective of every candidate.
    scores: dict[str, HeldOutFigure]

    @property
    def is_harmless(self) -> bool:
        """Whether choosing on all folds can add no more than a trifle of noise to the figure."""
        if (own := self.scores.get(self.method)) is None:
            return False
        leads = (own - other for other in self.scores.values())
        return all(
            one.uncertainty <= _TRIFLE * abs(own.value) or one.value > 4 * one.uncertainty
            for one in leads
        )


class Candidates:
    """The candidates for one number of categories. Each is trained once on each set of folds."""

    def __init__(self, yields: SmoothedYields, settings: Settings, categories: int) -> None:
        self._yields, self._settings, self._categories = yields, settings, categories
        self._counts = settings.counts(categories)
        self._cuts: dict[tuple[str, LeftOut], Array] = {}
        self._problems: dict[tuple[str, LeftOut], Problem] = {}
        #: Changes each problem into that of several strengths, if there are several.
        self.metric: Callable[[Problem, LeftOut], Problem] | None = None

    @cached_property
    def _scorer(self) -> FoldScorer:
        return FoldScorer(self._yields.dense.folds, self._yields.dense.grid)

    @property
    def names(self) -> list[str]:
        grid, settings = self._yields.dense.grid, self._settings
        curves = [] if grid.smooth_axis is None else [EFFICIENCY_CURVES, CURVES]
        by_bin = (
            [FREE]
            if settings.purity
            else [CALIBRATED]
            if settings.smooth
            else [CALIBRATED, BLENDED, FREE]
        )
        return [FLAT, *[EFFICIENCY] * (grid.size > 1), *curves, *by_bin]

    def problem(self, purity: str, left_out: LeftOut) -> Problem:
        if (purity, left_out) not in self._problems:
            self._problems[purity, left_out] = self._new_problem(purity, left_out)
        return self._problems[purity, left_out]

    def _new_problem(self, purity: str, left_out: LeftOut) -> Problem:
        yields, settings = self._yields, self._settings
        raw, smoothed = yields.raw(left_out), yields.estimate(purity, left_out)
        most = int(self._counts.max())
        problem = Problem(settings.objective, settings.reject, self._counts, most, raw, smoothed)
        return self.metric(problem, left_out) if self.metric else problem

    def cuts(self, candidate: str, left_out: LeftOut) -> Array:
        if (candidate, left_out) not in self._cuts:
            problem = self.problem(self._settings.purity or _SOURCES[candidate], left_out)
            if candidate == FLAT:
                cuts = flat_where_possible(problem)
            elif candidate == EFFICIENCY:
                cuts = efficiency_where_possible(problem)
            elif candidate in (CURVES, EFFICIENCY_CURVES):
                free = self.cuts(FREE if self._settings.purity else CALIBRATED, left_out)
                scale = np.tile(self._yields.dense.logits, (problem.bins, 1))
                if candidate == EFFICIENCY_CURVES:
                    scale = -logit(passing_share(problem).clip(1e-9, 1 - 1e-9))
                cuts = parabolas(
                    problem, self._yields.dense.grid, free, scale, held=candidate == CURVES
                )
            else:
                cuts = copy_from_neighbour(
                    problem, nearly_exact(problem), self._yields.dense.grid.shape
                )
            self._cuts[candidate, left_out] = cuts
        return self._cuts[candidate, left_out]

    def bin_edges(self, cuts: Array, left_out: LeftOut) -> Knots:
        """Those of each category, if they are not the axis's."""
        return ()

    def on_which_bins(
        self, solver: Callable[[Problem], Array], problem: Problem, left_out: LeftOut
    ) -> Array:
        """Runs one of the other methods, on the bins that suit it."""
        return copy_from_neighbour(problem, solver(problem), self._yields.dense.grid.shape)

    def stored(self, cuts: Array, left_out: LeftOut) -> StoredThresholds:
        dense, reject = self._yields.dense, self._settings.reject
        thresholds = dense.to_thresholds(cuts, reject).tolist()
        return StoredThresholds(
            grid=dense.grid,
            reject=reject,
            thresholds=thresholds,
            bin_edges=self.bin_edges(cuts, left_out),
        )

    def baseline(self, left_out: LeftOut) -> Array:
        """The best flat cuts for the reported Z, which counts MC statistics."""
        objective = self._settings.objective
        if objective.mc_statistics or not rewards_signal(objective.distance):
            return self.cuts(FLAT, left_out)
        problem = self.problem(self._settings.purity or _SOURCES[FLAT], left_out)
        return flat_where_possible(
            replace(problem, objective=replace(objective, mc_statistics=True))
        )

    def scores(self, left_out: LeftOut) -> dict[str, HeldOutFigure]:
        """By cross-validation among the folds that are not left out."""
        folds = [fold for fold in range(len(self._yields.dense.folds)) if fold not in left_out]
        without = {fold: tuple(sorted((*left_out, fold))) for fold in folds}
        found = {}
        for name in self.names:
            cuts = {fold: self.cuts(name, own)[:, None] for fold, own in without.items()}
            edges = [self.bin_edges(self.cuts(name, own), own) for own in without.values()]
            found[name] = self._scorer.in_own_bins(self._settings.objective.gain, cuts, edges)
        return found

    def choose(self, left_out: LeftOut) -> Choice:
        if len(self._yields.dense.folds) >= 3:
            return self.best_of(self.scores(left_out), left_out)
        safe = (PROFILED, PURITY, BLENDED, CALIBRATED, FREE, EFFICIENCY)
        name = next(name for name in safe if name in self.names)
        return Choice(name, f"Used {DESCRIPTIONS[name]}: choosing needs three folds", {})

    def sculpting(self, candidate: str, left_out: LeftOut) -> float:
        """The most that any category's background is changed, beyond noise. Bumps and steps count
        far more than a smooth change, which a fit can follow."""
        tails = sums_above(self._yields.raw(left_out)[YIELDS_AND_VARIANCES])
        cells, uncut = cell_sums(tails, self.cuts(candidate, left_out)), tails[..., 0]
        changed = max(max(one.distance - one.noise, 0.0) for one in sculpting_of(cells, uncut))
        return changed + 10 * bumpiness(cells, uncut, polynomial_terms(self._yields.dense.grid))

    def promise(self, candidate: str, left_out: LeftOut) -> float:
        """Its objective on the smoothed yields that it was trained on."""
        problem = self.problem(self._settings.purity or CALIBRATED, left_out)
        return float(problem.gain(cell_sums(problem.tails, self.cuts(candidate, left_out))).sum())

    def _falls_short(
        self, candidate: str, other: str, left_out: LeftOut, share: float = _PLAIN_LOSS
    ) -> bool:
        if other == candidate or other not in self.names:
            return False
        own, theirs = (self.promise(name, left_out) for name in (candidate, other))
        return own < theirs - share * self._stake(theirs)

    def _stake(self, objective: float) -> float:
        """What a loss is a share of. All of it may fall on one hypothesis."""
        return abs(objective) / self._settings.hypotheses

    def _may_fail_a_hypothesis(
        self, candidate: str, scores: dict[str, HeldOutFigure], left_out: LeftOut
    ) -> bool:
        """An efficiency that suits most masses can be far off where background is scarce. The
        noise of the other hypotheses hides that on held-out events, but the smoothed yields
        show it."""
        if self._settings.hypotheses == 1 or candidate not in (EFFICIENCY, EFFICIENCY_CURVES):
            return False
        if not self._falls_short(candidate, CURVES, left_out):
            return False
        lead = scores[candidate] - scores[CURVES]
        return lead.value <= _EVIDENCE * lead.uncertainty

    def leader(self, scores: dict[str, HeldOutFigure], left_out: LeftOut) -> tuple[str, str]:
        best, why = FLAT, "no other candidate did better on held-out events"
        for candidate, score in scores.items():
            if self._may_fail_a_hypothesis(candidate, scores, left_out):
                continue
            lead, size = score - scores[best], abs(scores[best].value)
            needed = {BLENDED: _WORTH_BLENDING * size}.get(candidate, 0.0)
            if candidate == FREE and self._settings.purity in (None, "labels"):
                needed = _EVIDENCE * lead.uncertainty
            if candidate == EFFICIENCY and self._falls_short(candidate, CURVES, left_out):
                needed = _EVIDENCE * lead.uncertainty
            if lead.value > needed + 1e-9 * size:
                best, why = candidate, "they did best on held-out events"
            elif lead.value > 1e-9 * size:
                why = "on held-out events, no more flexible candidate did clearly better"
        return best, why

    def best_of(self, scores: dict[str, HeldOutFigure], left_out: LeftOut) -> Choice:
        """Among those that held-out events cannot tell from the leader, the one that sculpts
        least."""
        best, why = self.leader(scores, left_out)
        size = self._stake(scores[best].value)
        losses = {name: (scores[best] - score).estimate() for name, score in scores.items()}
        close = [
            name
            for name, (loss, uncertainty) in losses.items()
            if loss <= min(max(_EVIDENCE * uncertainty, _TRIFLE * size), _WORTH_SMOOTHNESS * size)
            and not self._falls_short(name, best, left_out)
        ]
        sculpting = {name: self.sculpting(name, left_out) for name in close}
        if min(sculpting.values()) > _BUMPY:
            sculpting |= {
                name: self.sculpting(name, left_out)
                for name, (loss, uncertainty) in losses.items()
                if loss <= _STRONG_EVIDENCE * uncertainty
                and uncertainty <= _WELL_KNOWN * size
                and not self._falls_short(name, best, left_out, _SLIGHT_LOSS)
            }
        # The first that is clearly smoother than the best one, and not clearly rougher than any.
        least = min(sculpting.values()) + 0.005
        if sculpting[best] > least:
            best = next(name for name in scores if sculpting.get(name, np.inf) <= least)
            why = "among equals on held-out events, they sculpt the background least"
        return Choice(best, f"Chose {DESCRIPTIONS[best]}: {why}", scores)
