"""The candidates of method="auto" when there is a fit model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._util.arrays import Array
from ..histograms.dense import LeftOut, cell_sums
from ..solvers.lloyd_options import Lloyd
from ..solvers.lloyd_runs import starts
from ..solvers.objective import Problem
from ..solvers.profiled import LinearFit, sweep, sweep_flat
from ..solvers.repair import made_valid
from .candidates import (
    CALIBRATED,
    CURVES,
    DESCRIPTIONS,
    FLAT,
    FREE,
    PROFILED,
    Candidates,
    Choice,
)
from .held_out import HeldOutFigure
from .linearised import SlicedFit
from .model_inputs import ModelInputs
from .settings import Settings
from .smoothed_yields import SmoothedYields

_MOST_SWEEPS = 10


class ModelCandidates(Candidates):
    def __init__(
        self, yields: SmoothedYields, settings: Settings, categories: int, model: ModelInputs
    ) -> None:
        super().__init__(yields, settings, categories)
        self._model, self._unaware = model, Candidates(yields, settings, categories)
        self._sliced: dict[LeftOut, tuple[Problem, SlicedFit]] = {}

    @property
    def names(self) -> list[str]:
        unaware = next(name for name in (CURVES, CALIBRATED, FREE) if name in self._unaware.names)
        return [FLAT, unaware, PROFILED]

    def _search(
        self, left_out: LeftOut, cuts: Array, improve: Callable[[Problem, LinearFit, Array], Array]
    ) -> Array:
        """Fits the parameters and improves the cuts by turns."""
        if left_out not in self._sliced:
            sliced = SlicedFit(self._model, left_out)
            problem = replace(self.problem("labels", left_out), smoothed=sliced.smoothed)
            self._sliced = {left_out: (problem, sliced)}
        problem, sliced = self._sliced[left_out]

        def refitted(fit: LinearFit) -> tuple[float, LinearFit]:
            valid = made_valid(problem, cuts)[:, None]
            # Small steps, since rates are exponential and the expansion holds only nearby.
            for _ in range(4):
                deviance, best = (one[0] for one in fit.solve(valid))
                step = best - fit.parameters
                if (longest := np.abs(step).max(initial=0)) < 0.1:
                    break
                fit = sliced.at(fit.parameters + step / max(longest / 1.5, 1))
            return float(deviance), fit

        deviance, fit = refitted(sliced.at(np.zeros(sliced.size)))
        best = -np.inf, cuts
        for _ in range(_MOST_SWEEPS):
            cuts = improve(problem, fit, cuts)
            deviance, fit = refitted(fit)
            settled = deviance < best[0] * (1 + 1e-3)
            best = max(best, (deviance, cuts), key=lambda pair: pair[0])
            if settled:
                break
        return made_valid(problem, best[1])

    def _deviance(self, left_out: LeftOut, cuts: Array) -> float:
        """From the likelihood itself, which the search only approximates."""
        return self._model.deviance(self.stored(cuts), left_out, self._model.exclusion).profiled

    def _starts(self, left_out: LeftOut, flat: Array) -> list[Array]:
        """The search finds a local optimum. Often the best one has loose cuts where there is little
        signal, since those events measure the background."""
        problem, tight = self._sliced[left_out][0], self._unaware.cuts(self.names[1], left_out)
        loose = made_valid(problem, next(starts(problem, Lloyd(), None)))
        worth = problem.gain(cell_sums(problem.tails, tight)).sum(axis=1, keepdims=True)
        return [flat, loose, np.where(worth >= np.median(worth), tight, loose)]

    def cuts(self, candidate: str, left_out: LeftOut) -> Array:
        if candidate not in (FLAT, PROFILED):
            return self._unaware.cuts(candidate, left_out)
        if (candidate, left_out) not in self._cuts:
            flat = self._unaware.baseline(left_out)
            shared = np.where(self._counts[:, None] == self._counts.max(), flat, 0).max(axis=0)
            flat = self._search(left_out, np.tile(shared, (len(flat), 1)), sweep_flat)
            self._cuts[FLAT, left_out] = flat
            if self._settings.method == "auto":
                found = (self._search(left_out, one, sweep) for one in self._starts(left_out, flat))
                self._cuts[PROFILED, left_out] = max(found, key=partial(self._deviance, left_out))
        return self._cuts[candidate, left_out]

    def baseline(self, left_out: LeftOut) -> Array:
        return self.cuts(FLAT, left_out)

    @cached_property
    def _scores(self) -> dict[str, HeldOutFigure]:
        folds = range(len(self._yields.dense.folds))
        by_fold = [{name: self.cuts(name, (fold,)) for name in self.names} for fold in folds]
        return {
            name: self._model.held_out(
                [self.stored(own[name]) for own in by_fold], self._model.exclusion
            )
            for name in self.names
        }

    def choose(self, left_out: LeftOut) -> Choice:
        """By the held-out figures of the folds that are not left out."""
        if len(self._yields.dense.folds) < 3:
            return Choice(
                PROFILED, f"Used {DESCRIPTIONS[PROFILED]}: choosing needs three folds", {}
            )
        scores = {n: one.without(*left_out) if left_out else one for n, one in self._scores.items()}
        return self.best_of(scores)
