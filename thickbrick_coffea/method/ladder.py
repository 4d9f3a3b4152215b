"""method="auto": candidates of rising flexibility, and the choice among them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .estimates import Estimates, LeftOut
from .held_out import Judge, Score
from .objective import Problem
from .partition import nearly_exact
from .repair import borrow, loosen
from .settings import Settings
from .shared_cuts import flat_where_possible
from .table import cells

FLAT, CURVES, CALIBRATED, BLENDED, FREE = "flat", "curves", "calibrated", "blended", "free"
DESCRIPTIONS = {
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
# rungs are regularised: asking as much of them loses more than it saves.
_EVIDENCE = 2.0
# The blend lets some noise in, which is not worth it for less than this share of the distance.
_WORTH_BLENDING = 0.005


class Choice(NamedTuple):
    method: str
    reason: str
    #: The held-out objective of every candidate.
    scores: dict[str, Score]


class Ladder:
    """The candidates for one number of categories. Each is trained once on each set of folds."""

    def __init__(self, estimates: Estimates, settings: Settings, categories: int) -> None:
        self._estimates, self._settings = estimates, settings
        self._counts = settings.counts(categories)
        self._cuts: dict[tuple[str, LeftOut], Array] = {}

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self._estimates.table.folds, self._estimates.table.grid)

    @property
    def rungs(self) -> list[str]:
        grid, settings = self._estimates.table.grid, self._settings
        rungs = [FLAT, CURVES, CALIBRATED, BLENDED, FREE]
        if settings.purity is not None:
            rungs = [FLAT, CURVES, FREE]
        elif settings.smooth:
            rungs = [FLAT, CURVES, CALIBRATED]
        if grid.smooth_axis is None:
            rungs.remove(CURVES)
        return rungs

    def problem(self, purity: str, left_out: LeftOut) -> Problem:
        estimates, settings = self._estimates, self._settings
        raw, guide = estimates.raw(left_out), estimates.guide(purity, left_out)
        most = int(self._counts.max())
        return Problem(settings.objective, settings.reject, self._counts, most, raw, guide)

    def cuts(self, rung: str, left_out: LeftOut) -> Array:
        if (rung, left_out) not in self._cuts:
            problem = self.problem(self._settings.purity or _SOURCES[rung], left_out)
            if rung == FLAT:
                cuts = flat_where_possible(problem)
            elif rung == CURVES:
                free = self.cuts(FREE if self._settings.purity else CALIBRATED, left_out)
                cuts = self._parabolas(problem, free)
            else:
                cuts = borrow(problem, nearly_exact(problem), self._estimates.table.grid.shape)
            self._cuts[rung, left_out] = cuts
        return self._cuts[rung, left_out]

    def baseline(self, left_out: LeftOut) -> Array:
        """The best flat cuts for the reported Z, which counts MC statistics."""
        objective = self._settings.objective
        if objective.mc_statistics or not objective.distance._rewards_signal:
            return self.cuts(FLAT, left_out)
        problem = self.problem(self._settings.purity or _SOURCES[FLAT], left_out)
        return flat_where_possible(
            replace(problem, objective=replace(objective, mc_statistics=True))
        )

    def _parabolas(self, problem: Problem, free: Array) -> Array:
        """Fits each boundary of the free cuts, weighting bins by what they add to the distance."""
        table = self._estimates.table
        terms = [np.ones(problem.bins)]
        for component, values in zip(table.grid.components, table.grid.centres, strict=True):
            if component.continuous:
                u = (values - values.mean()) / (component.edges[-1] - component.edges[0])
                terms += [u, u * u]
            else:
                terms += [values == value for value in component.centres[1:]]
        design, cuts = np.array(terms, float).T, free.copy()
        weight = np.sqrt(
            np.abs(problem.objective.gain(*cells(problem.tails[:3], free))).sum(axis=1)
        )
        for count in np.unique(problem.counts):
            region = problem.counts == count
            for c in range(int(not problem.reject), count):
                known = region & (free[:, c] > 0) & (free[:, c] < problem.width) & (weight > 0)
                if known.sum() > design.shape[1]:
                    w, target = weight[known], table.logits[free[known, c]]
                    curve = np.linalg.lstsq(design[known] * w[:, None], target * w, rcond=None)[0]
                    scatter = np.average((design[known] @ curve - target) ** 2, weights=w * w)
                    # In the sidebands a parabola would run away from the events: hold it near.
                    own, reach = table.logits[free[region, c]], 3 * np.sqrt(scatter)
                    held = np.where(known[region], reach, np.inf)
                    level = np.clip(design[region] @ curve, own - held, own + held)
                    cuts[region, c] = np.searchsorted(table.middles, level)
        return loosen(problem, np.sort(cuts, axis=1))

    def choose(self, left_out: LeftOut) -> Choice:
        """By cross-validation among the folds that are not left out."""
        table = self._estimates.table
        if len(table.folds) < 3:
            rung = next(rung for rung in (BLENDED, CALIBRATED, FREE) if rung in self.rungs)
            return Choice(rung, f"Used {DESCRIPTIONS[rung]}: choosing needs three folds", {})
        folds = [fold for fold in range(len(table.folds)) if fold not in left_out]
        scores = {
            rung: self._judge.score(
                self._settings.objective.gain,
                {f: self.cuts(rung, tuple(sorted((*left_out, f))))[:, None] for f in folds},
            )
            for rung in self.rungs
        }
        best, why = FLAT, "no other candidate did better on held-out events"
        for rung, score in scores.items():
            lead, size = score - scores[best], abs(scores[best].value)
            needed = {BLENDED: _WORTH_BLENDING * size}.get(rung, 0.0)
            if rung == FREE and self._settings.purity in (None, "labels"):
                needed = _EVIDENCE * lead.uncertainty
            if lead.value > needed + 1e-9 * size:
                best, why = rung, "they did best on held-out events"
            elif lead.value > 1e-9 * size:
                why = "on held-out events, no more flexible candidate did clearly better"
        return Choice(best, f"Chose {DESCRIPTIONS[best]}: {why}", scores)
