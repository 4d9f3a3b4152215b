"""The scores that can be made of a classifier's several outputs."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np

from ..._util.arrays import divide
from ...categorizer.combination import Combination, coefficients
from ...fit.description import StoredModel, matches
from ...histograms.dense import LeftOut
from .events import OutputEvents
from .recalibration import Recalibrator

#: No output that passes for a probability reaches this.
_JUST_OVER_ONE = 1 + 2e-5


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
        self,
        kind: Literal["purity", "largest"],
        rows: Any,
        outputs: Sequence[int],
        weights: Any = None,
    ) -> Combination:
        """By default each output is a class of its own."""
        events = self._events
        weights = np.eye(len(events.outputs)) if weights is None else weights
        offsets = np.zeros((events.grid.size, len(weights)))
        return Combination(
            kind=kind,
            outputs=events.outputs,
            logits=events.logits,
            classes=tuple(events.outputs[k] for k in outputs),
            sets=(coefficients(weights, offsets, np.tile(rows, (events.grid.size, 1, 1))),),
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
        scores = {"largest": self.largest} if len(signals) > 1 or self._events.logits else {}
        is_signal = np.isin(range(len(outputs)), signals)
        if 1 < len(signals) < len(outputs):
            scores["summed"] = self._untrained(
                "purity", 1.0 * np.array([is_signal, ~is_signal]), signals
            )
        # The second class is the constant 1, which turns a probability into its logit.
        rows = np.eye(2) if self._events.logits else [[1.0, 0.0], [-1.0, _JUST_OVER_ONE]]
        for k in self._recalibrator.rising_outputs:
            weights = np.eye(len(outputs))[k] * [[1], [0]]
            scores[f"output {outputs[k]}"] = self._untrained("purity", rows, [k], weights)
        return scores
