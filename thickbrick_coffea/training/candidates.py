"""method="auto": candidates of rising flexibility, and the choice among them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array
from ..categorizer.thresholds import StoredThresholds
from ..histograms.dense import LeftOut, cell_sums
from ..solvers.distances import rewards_signal
from ..solvers.exact import nearly_exact
from ..solvers.flat import flat_where_possible
from ..solvers.objective import Problem
from ..solvers.repair import copy_from_neighbour, lower_until_valid
from .held_out import FoldScorer, HeldOutFigure
from .settings import Settings
from .smoothed_yields import SmoothedYields

FLAT, CURVES, CALIBRATED, BLENDED, FREE = "flat", "curves", "calibrated", "blended", "free"
PROFILED = "profiled"
DESCRIPTIONS = {
    PROFILED: "the best cuts for the fit with its nuisance parameters",
    FLAT: "flat cuts, loosened only where a limit needs it",
    CURVES: "cuts smoothed toward a parabola in x",
    CALIBRATED: "the best cuts in each bin on the calibrated p",
    BLENDED: "the best cuts in each bin on the calibrated p blended with the labels",
    FREE: "the best cuts in each bin",
}
_SOURCES = {
    FLAT: BLENDED,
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


class Choice(NamedTuple):
    method: str
    reason: str
    #: The held-out objective of every candidate.
    scores: dict[str, HeldOutFigure]


class Candidates:
    """The candidates for one number of categories. Each is trained once on each set of folds."""

    def __init__(self, yields: SmoothedYields, settings: Settings, categories: int) -> None:
        self._yields, self._settings = yields, settings
        self._counts = settings.counts(categories)
        self._cuts: dict[tuple[str, LeftOut], Array] = {}

    @cached_property
    def _scorer(self) -> FoldScorer:
        return FoldScorer(self._yields.dense.folds, self._yields.dense.grid)

    @property
    def names(self) -> list[str]:
        grid, settings = self._yields.dense.grid, self._settings
        names = [FLAT, CURVES, CALIBRATED, BLENDED, FREE]
        if settings.purity is not None:
            names = [FLAT, CURVES, FREE]
        elif settings.smooth:
            names = [FLAT, CURVES, CALIBRATED]
        if grid.smooth_axis is None:
            names.remove(CURVES)
        return names

    def problem(self, purity: str, left_out: LeftOut) -> Problem:
        yields, settings = self._yields, self._settings
        raw, smoothed = yields.raw(left_out), yields.estimate(purity, left_out)
        most = int(self._counts.max())
        return Problem(settings.objective, settings.reject, self._counts, most, raw, smoothed)

    def cuts(self, candidate: str, left_out: LeftOut) -> Array:
        if (candidate, left_out) not in self._cuts:
            problem = self.problem(self._settings.purity or _SOURCES[candidate], left_out)
            if candidate == FLAT:
                cuts = flat_where_possible(problem)
            elif candidate == CURVES:
                free = self.cuts(FREE if self._settings.purity else CALIBRATED, left_out)
                cuts = self._parabolas(problem, free)
            else:
                cuts = copy_from_neighbour(
                    problem, nearly_exact(problem), self._yields.dense.grid.shape
                )
            self._cuts[candidate, left_out] = cuts
        return self._cuts[candidate, left_out]

    def stored(self, cuts: Array) -> StoredThresholds:
        dense, reject = self._yields.dense, self._settings.reject
        thresholds = dense.to_thresholds(cuts, reject).tolist()
        return StoredThresholds(grid=dense.grid, reject=reject, thresholds=thresholds)

    def baseline(self, left_out: LeftOut) -> Array:
        """The best flat cuts for the reported Z, which counts MC statistics."""
        objective = self._settings.objective
        if objective.mc_statistics or not rewards_signal(objective.distance):
            return self.cuts(FLAT, left_out)
        problem = self.problem(self._settings.purity or _SOURCES[FLAT], left_out)
        return flat_where_possible(
            replace(problem, objective=replace(objective, mc_statistics=True))
        )

    def _parabolas(self, problem: Problem, free: Array) -> Array:
        """Fits each boundary of the free cuts, weighting bins by what they add to the distance."""
        dense = self._yields.dense
        terms = [np.ones(problem.bins)]
        for component, values in zip(dense.grid.components, dense.grid.centres, strict=True):
            if component.continuous:
                u = (values - values.mean()) / (component.edges[-1] - component.edges[0])
                terms += [u, u * u]
            else:
                terms += [values == value for value in component.centres[1:]]
        design, cuts = np.array(terms, float).T, free.copy()
        weight = np.sqrt(np.abs(problem.gain(cell_sums(problem.tails, free))).sum(axis=1))
        for count in np.unique(problem.counts):
            region = problem.counts == count
            for c in range(int(not problem.reject), count):
                known = region & (free[:, c] > 0) & (free[:, c] < problem.width) & (weight > 0)
                if known.sum() > design.shape[1]:
                    w, target = weight[known], dense.logits[free[known, c]]
                    curve = np.linalg.lstsq(design[known] * w[:, None], target * w, rcond=None)[0]
                    scatter = np.average((design[known] @ curve - target) ** 2, weights=w * w)
                    # In the sidebands a parabola would run away from the events: hold it near.
                    own, reach = dense.logits[free[region, c]], 3 * np.sqrt(scatter)
                    held = np.where(known[region], reach, np.inf)
                    level = np.clip(design[region] @ curve, own - held, own + held)
                    cuts[region, c] = np.searchsorted(dense.middles, level)
        return lower_until_valid(problem, np.sort(cuts, axis=1))

    def choose(self, left_out: LeftOut) -> Choice:
        """By cross-validation among the folds that are not left out."""
        dense = self._yields.dense
        if len(dense.folds) < 3:
            candidate = next(
                candidate for candidate in (BLENDED, CALIBRATED, FREE) if candidate in self.names
            )
            return Choice(
                candidate, f"Used {DESCRIPTIONS[candidate]}: choosing needs three folds", {}
            )
        folds = [fold for fold in range(len(dense.folds)) if fold not in left_out]
        scores = {
            candidate: self._scorer.score(
                self._settings.objective.gain,
                {f: self.cuts(candidate, tuple(sorted((*left_out, f))))[:, None] for f in folds},
            )
            for candidate in self.names
        }
        return self.best_of(scores)

    def best_of(self, scores: dict[str, HeldOutFigure]) -> Choice:
        best, why = FLAT, "no other candidate did better on held-out events"
        for candidate, score in scores.items():
            lead, size = score - scores[best], abs(scores[best].value)
            needed = {BLENDED: _WORTH_BLENDING * size}.get(candidate, 0.0)
            if candidate == FREE and self._settings.purity in (None, "labels"):
                needed = _EVIDENCE * lead.uncertainty
            if lead.value > needed + 1e-9 * size:
                best, why = candidate, "they did best on held-out events"
            elif lead.value > 1e-9 * size:
                why = "on held-out events, no more flexible candidate did clearly better"
        return Choice(best, f"Chose {DESCRIPTIONS[best]}: {why}", scores)
