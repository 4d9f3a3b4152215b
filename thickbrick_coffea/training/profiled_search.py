"""The search for the best cuts under a fit model, on one set of folds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._util.arrays import Array
from ..histograms.dense import LeftOut, cell_sums
from ..solvers.lloyd_options import Lloyd
from ..solvers.lloyd_runs import starts
from ..solvers.objective import Problem
from ..solvers.profiled import LinearFit, sweep, sweep_flat
from ..solvers.rebinning import joining, on_wider_bins
from ..solvers.repair import made_valid
from .linearised import SlicedFit
from .model_inputs import ModelInputs

_MOST_SWEEPS = 10


class ProfiledSearch:
    def __init__(
        self, model: ModelInputs, problem: Problem, left_out: LeftOut, wider: Array | None = None
    ) -> None:
        """`wider` numbers the bin of the fit that holds each bin. Cuts are by the axis's bins."""
        self._sliced, self._wider = SlicedFit(model, left_out), wider
        self._problem = replace(problem, smoothed=self._sliced.smoothed)
        if wider is not None:
            self._problem = on_wider_bins(self._problem, wider)
        self._at_nominal = self._at(np.zeros(self._sliced.size))

    def _at(self, parameters: Array) -> LinearFit:
        fit = self._sliced.at(parameters)
        return fit if self._wider is None else replace(fit, tails=joining(self._wider) @ fit.tails)

    def _refitted(self, fit: LinearFit, cuts: Array) -> tuple[float, LinearFit]:
        valid = made_valid(self._problem, cuts)[:, None]
        # Small steps, since rates are exponential and the expansion holds only nearby.
        for _ in range(4):
            deviance, best = (one[0] for one in fit.solve(valid))
            step = best - fit.parameters
            if (longest := np.abs(step).max(initial=0)) < 0.1:
                break
            fit = self._at(fit.parameters + step / max(longest / 1.5, 1))
        return float(deviance), fit

    def _improved(
        self, cuts: Array, improve: Callable[[Problem, LinearFit, Array], Array]
    ) -> Array:
        """Fits the parameters and improves the cuts by turns."""
        fit, best = self._refitted(self._at_nominal, cuts)[1], (-np.inf, cuts)
        for _ in range(_MOST_SWEEPS):
            cuts = improve(self._problem, fit, cuts)
            deviance, fit = self._refitted(fit, cuts)
            settled = deviance < best[0] * (1 + 2e-3)
            best = max(best, (deviance, cuts), key=lambda pair: pair[0])
            if settled:
                break
        cuts = made_valid(self._problem, best[1])
        return cuts if self._wider is None else cuts[self._wider]

    def flat(self, start: Array) -> Array:
        used = (start < self._problem.width).sum(axis=1)
        levels = np.median(start[used == used.max()], axis=0)
        return self._improved(np.tile(levels.astype(np.intp), (self._problem.bins, 1)), sweep_flat)

    def local_optima(self, flat: Array, tight: Array) -> list[Array]:
        """Often the best one has loose cuts where there is little signal, since those events
        measure the background."""
        problem = self._problem
        if self._wider is not None:
            first = np.unique(self._wider, return_index=True)[1]
            flat, tight = flat[first], made_valid(problem, flat[first])
        loose = made_valid(problem, next(starts(problem, Lloyd(), None)))
        worth = problem.gain(cell_sums(problem.tails, tight)).sum(axis=1, keepdims=True)
        mixed = np.where(worth >= np.median(worth), tight, loose)
        return [self._improved(start, sweep) for start in (flat, loose, mixed)]
