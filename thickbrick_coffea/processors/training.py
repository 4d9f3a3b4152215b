"""Pass 1: the sums from which categories are trained."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util.arrays import DEFAULT_SENTINELS, Array
from ..binning.slices import DEFAULT_SLICES
from ..categorizer.categorizer import Categorizer
from ..histograms.score_sums import ScoreSums, SumsLayout
from ..histograms.training_sums import TrainingSums
from ..samples.metadata import Luminosity
from ..samples.observables import Observables, Observe
from ..samples.records import NOMINAL, Dataset
from .chunk import Chunk
from .passes import Filled, Pass
from .processor import PassProcessor

# So few events are smaller than their compressed histograms. But they pile up in merging, where
# histograms add: at this limit, 10⁵ chunks bring 300 MB.
_FEW_EVENTS = 128
_BLOCKS = 1 << 16  # more than any layout has, so that one float holds a block and a cell


class TrainingPass(Pass):
    sums_type, result_type = ScoreSums, TrainingSums
    layout: SumsLayout

    def uses(self, dataset: Dataset) -> bool:
        return dataset.role != "data" and dataset.variation == NOMINAL

    def check_datasets(self, datasets: list[Dataset]) -> None:
        self.layout.check_size(sum(map(self.uses, datasets)))

    def _fill(self, chunk: Chunk, nominal: Observables, given: Observables, events: Any) -> Filled:
        layout = self.layout
        accepted = self._select(layout.grid.fine_bins, chunk, nominal)
        rules = (chunk.fold_rule(nominal.event_id),)
        facts = {"cutflow": {NOMINAL: accepted.cutflow()}, "fold_rules": rules}
        signal = chunk.dataset.role == "signal" if accepted.label is None else accepted.label
        fold = chunk.folds(accepted, nominal.event_id, layout.folds)
        block, cell = layout.locate(accepted, signal, fold)
        weight, score = accepted.weight, accepted.score
        if len(accepted) > _FEW_EVENTS:
            return Filled(accepted, facts, layout.accumulate(block, cell, weight, score))
        return Filled(accepted, facts, unbinned=np.c_[cell * _BLOCKS + block, weight, score])

    def _histogram(self, unbinned: Array) -> dict[str, Array]:
        place, weight, score = unbinned.T
        cell, block = np.divmod(place.astype(np.intp), _BLOCKS)
        return self.layout.accumulate(block, cell, weight, score)


class TrainingProcessor(PassProcessor[TrainingPass]):
    """Fills `TrainingSums` from simulation. Collision data is counted, but not read.

    Args:
        observe: Turns a chunk of events into `Observables`. None if you only call `fill`.
        axis: The hist axis of the fit, a list of them, or None for a counting experiment.
        luminosity: In 1/pb, for datasets with an `xsec`. For several years, a dict by the `year` in
            their metadata. A `luminosity` in a dataset's own metadata comes first.
        folds: For held-out figures and `method="auto"`, which need three or more.
        score_range: "auto" serves scores in [0, 1], in [−1, 1] and logits. Else (low, high) or
            "logit".
        slices: How many slices cover that range.
        subdivisions: Finer bins within each of the axis's, for thresholds that are curves.
        clamp: Count an x off the axis in its nearest bin.
        sentinels: Values of x or the score that mean "missing".
        generator_weight: The column whose sum normalises a dataset; None counts events.
        categorizer: Sum in its categories instead of in slices.

    >>> def observe(events):
    ...     return tb.Observables(events.mass, events.bdt)
    >>> axis = hist.axis.Regular(6, 110, 140, name="mass")
    >>> runner(fileset, tb.TrainingProcessor(observe, axis, luminosity=1000))
    <TrainingSums: 6 x-bins, 5 folds>
    """

    def __init__(
        self,
        observe: Observe | None,
        axis: Any,
        *,
        luminosity: Luminosity = None,
        folds: int = 5,
        score_range: Any = "auto",
        slices: int = DEFAULT_SLICES,
        subdivisions: int = 1,
        clamp: bool = False,
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
        generator_weight: str | None = "genWeight",
        categorizer: Categorizer | None = None,
    ) -> None:
        layout = SumsLayout.of(
            axis, folds, slices, score_range, subdivisions, clamp, categorizer, sentinels
        )
        self._inner = TrainingPass(layout, observe, luminosity, generator_weight, sentinels)
