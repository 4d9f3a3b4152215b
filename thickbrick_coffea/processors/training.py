"""Pass 1: the sums from which categories are trained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..method.arrays import Array
from ..method.categorizer import Categorizer
from ..method.records import NOMINAL, Dataset
from ..method.selection import DEFAULT_SENTINELS, Selection
from ..method.slices import DEFAULT_SLICES
from ..method.sums import SumsLayout, TrainingSums
from .base import Pass
from .chunk import Chunk
from .observables import Observables, Observe
from .output import Output

# So few events are smaller than their compressed histograms. But they pile up in merging, where
# histograms add: at this limit, 10⁵ chunks bring 300 MB.
_FEW_EVENTS = 128
_PACKED = np.dtype([("block", "<i4"), ("cell", "<i4"), ("weight", "<f8"), ("score", "<f8")])


class TrainingProcessor(Pass):
    """Fills `TrainingSums` from simulation. Collision data is counted, but not read.

    Args:
        observe: Turns a chunk of events into `Observables`. None if you only call `fill`.
        axis: The hist axis of the fit, a list of them, or None for a counting experiment.
        luminosity: In 1/pb, for datasets with an `xsec`.
        folds: For held-out figures and `method="auto"`, which need three or more.
        score_range: "auto" serves scores in [0, 1], in [−1, 1] and logits. Else (low, high) or
            "logit".
        slices: How many slices cover that range.
        subdivisions: Finer bins within each of the axis's, for thresholds that are curves.
        clamp: Count an x off the axis in its nearest bin.
        sentinels: Values of x or the score that mean "missing".
        generator_weight: The column whose sum normalises a dataset; None counts events.
        categorizer: Sum in its categories instead of in slices.
    """

    _result_type = TrainingSums
    _layout: SumsLayout

    def __init__(
        self,
        observe: Observe | None,
        axis: Any,
        *,
        luminosity: float | None = None,
        folds: int = 5,
        score_range: Any = "auto",
        slices: int = DEFAULT_SLICES,
        subdivisions: int = 1,
        clamp: bool = False,
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
        generator_weight: str | None = "genWeight",
        categorizer: Categorizer | None = None,
    ) -> None:
        super().__init__(observe, luminosity, generator_weight, sentinels)
        self._layout = SumsLayout.of(
            axis,
            folds=folds,
            slices=slices,
            score_range=score_range,
            subdivisions=subdivisions,
            clamp=clamp,
            categorizer=categorizer,
        )

    def _uses(self, dataset: Dataset) -> bool:
        return dataset.role != "data" and dataset.variation == NOMINAL

    def _fill(
        self, output: Output, chunk: Chunk, nominal: Observables, given: Observables, events: Any
    ) -> Selection:
        layout = self._layout
        accepted = self._select(layout.grid.rows, chunk, nominal)
        output.cutflow[NOMINAL] = accepted.tally()
        output.facts["fold_rules"] = [chunk.fold_rule(nominal.event_id)]
        signal = chunk.dataset.role == "signal" if accepted.label is None else accepted.label
        fold = chunk.folds(accepted, nominal.event_id, layout.folds)
        block, cell = layout.locate(accepted, signal, fold)
        columns = block, cell, accepted.weight, accepted.score
        if len(accepted) > _FEW_EVENTS:
            output.arrays = layout.accumulate(*columns)
        else:
            output.packed_events = np.rec.fromarrays(list(columns), dtype=_PACKED).tobytes()
        return accepted

    def _unpack(self, packed: bytes) -> dict[str, Array]:
        events = np.frombuffer(packed, _PACKED)
        return self._layout.accumulate(*(events[name] for name in _PACKED.names or ()))

    def _check_datasets(self, datasets: list[Dataset]) -> None:
        self._layout.check_size(sum(map(self._uses, datasets)))
