"""Candidates that are solved together, and judged by the fit if there is a model."""

from functools import cached_property

import numpy as np

from .._util.arrays import Array
from ..histograms.dense import LeftOut
from .candidates import FLAT, Candidates
from .held_out import HeldOutFigure
from .model_inputs import ModelInputs
from .settings import Settings
from .several_strengths import StrengthMetric
from .smoothed_yields import SmoothedYields


class JointCandidates(Candidates):
    def __init__(
        self, yields: SmoothedYields, settings: Settings, categories: int, model: ModelInputs | None
    ) -> None:
        super().__init__(yields, settings, categories)
        self._model = model
        #: Whether to search with the nuisance parameters refitted, which serves one strength.
        self._searches = model is not None and not model.several
        if model is not None and model.several and not model.has_function:
            plain = Candidates(yields, settings, categories)
            self.metric = StrengthMetric(model, lambda cuts: plain.stored(cuts, ()))

    def _solve(self, left_out: LeftOut) -> dict[str, Array]:
        """The cuts of all candidates that the method needs."""
        raise NotImplementedError

    def cuts(self, candidate: str, left_out: LeftOut) -> Array:
        if (candidate, left_out) not in self._cuts:
            self._cuts |= {(name, left_out): cuts for name, cuts in self._solve(left_out).items()}
        return self._cuts[candidate, left_out]

    def baseline(self, left_out: LeftOut) -> Array:
        return self.cuts(FLAT, left_out)

    def promise(self, candidate: str, left_out: LeftOut) -> float:
        assert self._model is not None
        stored = self.stored(self.cuts(candidate, left_out), left_out)
        return self._model.figure(stored, left_out, self._model.aim).profiled

    def _best_in_the_fit(self, trials: list[Array], left_out: LeftOut) -> Array:
        """By the likelihood itself, which the search only approximates."""
        model = self._model
        assert model is not None
        deviances = [
            model.figure(self.stored(one, left_out), left_out, model.aim) for one in trials
        ]
        return trials[int(np.argmax([one.profiled for one in deviances]))]

    @cached_property
    def _in_the_fit(self) -> dict[str, HeldOutFigure]:
        model, folds = self._model, range(len(self._yields.dense.folds))
        assert model is not None
        return {
            name: model.held_out(
                [self.stored(self.cuts(name, (f,)), (f,)) for f in folds], model.aim
            )
            for name in self.names
        }

    def scores(self, left_out: LeftOut) -> dict[str, HeldOutFigure]:
        """Fits cost too much to be repeated for every fold's choice. With a model, that choice
        rests on the pseudo-values of the other folds."""
        if self._model is None:
            return super().scores(left_out)
        return {
            n: one.without(*left_out) if left_out else one for n, one in self._in_the_fit.items()
        }
