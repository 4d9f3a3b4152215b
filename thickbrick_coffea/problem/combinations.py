"""The scores that can be made of a classifier's several outputs."""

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

    def _untrained(self, kind: Literal["purity", "largest"], rows: Array) -> Combination:
        events = self._events
        identity = np.eye(len(events.outputs))
        offsets = np.zeros((events.grid.size, len(identity)))
        return Combination(
            kind=kind,
            outputs=events.outputs,
            logits=events.logits,
            classes=tuple(events.outputs[k] for k in self._recalibrator.signal_outputs),
            sets=(coefficients(identity, offsets, np.tile(rows, (events.grid.size, 1, 1))),),
        )

    @cached_property
    def largest(self) -> Combination:
        """One usual practice: the largest of the signals' outputs."""
        identity = np.eye(len(self._events.outputs))
        return self._untrained("largest", identity[self._recalibrator.signal_outputs])

    @cached_property
    def summed(self) -> Combination:
        """The other: their sum. That is the largest too, if there is only one."""
        is_signal = np.isin(range(len(self._events.outputs)), self._recalibrator.signal_outputs)
        if is_signal.sum() < 2 or is_signal.all():
            return self.largest
        return self._untrained("purity", 1.0 * np.array([is_signal, ~is_signal]))
