"""Turns the errors on several strengths into a sum over cells, which the solvers can maximise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._util.arrays import Array, divide
from ..categorizer.thresholds import StoredThresholds
from ..fit.likelihood import Likelihood, directions
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL, LeftOut
from ..solvers.exact import nearly_exact
from ..solvers.objective import Problem
from .linearised import SlicedFit
from .model_inputs import ModelInputs

_ROUNDS = 4


class StrengthMetric:
    """What a cell is worth depends on the covariance of the whole fit, and so on the cuts. The two
    are found by turns, and the covariance that led to the best cuts is kept."""

    def __init__(self, model: ModelInputs, stored: Callable[[Array], StoredThresholds]) -> None:
        self._model, self._stored = model, stored
        self._found: dict[LeftOut, tuple[Array, Array]] = {}

    def __call__(self, problem: Problem, left_out: LeftOut) -> Problem:
        if left_out not in self._found:
            self._found[left_out] = self._settled(problem, left_out)
        smoothed, signals = self._found[left_out]
        return replace(problem, smoothed=smoothed, signals=signals)

    def _settled(self, problem: Problem, left_out: LeftOut) -> tuple[Array, Array]:
        sliced, strengths = SlicedFit(self._model, left_out), self._model.several
        slopes, problem = sliced.slopes(), replace(problem, smoothed=sliced.smoothed)
        # At first, each strength counts as if the others were known.
        scatter = sliced.smoothed[[SIGNAL, BACKGROUND, BACKGROUND_VARIANCE]].sum(axis=0)
        signals = np.array([slopes[name] for name in strengths])
        alone = divide(signals**2, scatter).sum(axis=(1, 2), keepdims=True)
        signals, tried, rounds = divide(signals, alone**0.5), [], []
        for _ in range(_ROUNDS):
            cuts = self._stored(nearly_exact(replace(problem, signals=signals)))
            fit = Likelihood(self._model.channels(cuts, left_out).channels, poisson=True)
            covariance, own = fit.covariance(), [fit.names.index(name) for name in strengths]
            tried.append((np.log(np.diag(covariance)[own]).sum(), signals))
            by_name = np.array([slopes.get(name, 0 * scatter) for name in fit.names])
            rounds.append(np.tensordot(directions(covariance, own), by_name, 1))
            # The latest two together, since one alone overshoots.
            signals = np.concatenate(rounds[-2:])
        return sliced.smoothed, min(tried, key=lambda pair: pair[0])[1]
