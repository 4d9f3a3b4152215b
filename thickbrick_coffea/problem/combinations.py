"""The scores that can be made of a classifier's several outputs."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Literal

import numpy as np

from .._util.arrays import Array, divide
from ..categorizer.combination import Combination, coefficients
from ..fit.description import StoredModel, matches
from ..histograms.dense import LeftOut
from .events import OutputEvents
from .recalibration import Recalibrator


class Combinations:
    """Each is made once, so that the sums on its score can be kept."""

    def __init__(self, events: OutputEvents, model: StoredModel, smooth_in_x: bool) -> None:
        self._events = events
        self._model = model
        self._recalibrator = Recalibrator(events, by_bin=not smooth_in_x)
        self.recalibration = cache(self._recalibrator.__call__)
        self.purity = cache(self._purity)

    def _purity(self, left_out: LeftOut) -> Combination:
        """Returns the combination whose score is log(s / b), as fitted without some folds."""
        events = self._events
        fitted = self.recalibration(left_out)
        signal = (
            np.zeros(len(events.processes)) if self._model.hypotheses else 1.0 * events.is_signal
        )
        background = fitted.yields @ ~events.is_signal
        # Each hypothesis counts by what it could give alone, whatever its cross section.
        for patterns in self._model.hypotheses.values():
            members = events.is_signal & [matches(name, patterns) for name in events.processes]
            squared = divide((fitted.yields @ members) ** 2, background).sum()
            signal += members * divide(1.0, np.sqrt(squared))
        rows = np.array([signal, ~events.is_signal]) @ fitted.members
        by_bin = np.tile(rows, (events.grid.size, 1, 1))
        return Combination(
            kind="purity",
            outputs=events.outputs,
            logits=events.logits,
            classes=tuple(events.processes[k] for k in self._recalibrator.classes),
            sets=(coefficients(fitted.weights, fitted.offsets, by_bin),),
        )

    def _untrained(
        self, kind: Literal["purity", "largest"], rows: Array, outputs: Sequence[int]
    ) -> Combination:
        events = self._events
        identity = np.eye(len(events.outputs))
        offsets = np.zeros((events.grid.size, len(identity)))
        return Combination(
            kind=kind,
            outputs=events.outputs,
            logits=events.logits,
            classes=tuple(events.outputs[k] for k in outputs),
            sets=(coefficients(identity, offsets, np.tile(rows, (events.grid.size, 1, 1))),),
        )

    @cached_property
    def largest(self) -> Combination:
        """One usual practice: the largest of the signals' outputs."""
        signals = self._recalibrator.signal_outputs
        return self._untrained("largest", np.eye(len(self._events.outputs))[signals], signals)

    @cached_property
    def usual(self) -> dict[str, Combination]:
        """By name, the scores that need no training: the largest of the signals' outputs, their
        sum, and each output alone that rises with the signal."""
        outputs = self._events.outputs
        signals = self._recalibrator.signal_outputs
        scores = {"largest": self.largest}
        is_signal = np.isin(range(len(outputs)), signals)
        if 1 < len(signals) < len(outputs):
            scores["summed"] = self._untrained(
                "purity", 1.0 * np.array([is_signal, ~is_signal]), signals
            )
        for k in self._recalibrator.rising_outputs:
            if [k] != signals:
                scores[f"output {outputs[k]}"] = self._alone(k)
        return scores

    def _alone(self, output: int) -> Combination:
        alone = self._untrained("largest", np.eye(len(self._events.outputs))[[output]], [output])
        if not self._events.logits:
            return alone
        # The other outputs must not enter a softmax, so a constant takes their place.
        weights = np.eye(len(alone.outputs))[[output]] * [[1], [0]]
        bins = self._events.grid.size
        sets = (coefficients(weights, np.zeros((bins, 2)), np.tile([[1.0, 0.0]], (bins, 1, 1))),)
        return alone.model_copy(update={"sets": sets})
