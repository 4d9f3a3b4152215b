"""Pass 1: the sums from which categories are trained."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._util.arrays import DEFAULT_SENTINELS, Array
from .._util.errors import InputError, check_positive
from .._util.packed import PackedArrays
from ..binning.slices import DEFAULT_SLICES
from ..categorizer.categorizer import Categorizer
from ..histograms.kept_events import DEFAULT_MEGABYTES, DEFAULT_TOTAL_MEGABYTES, Source
from ..histograms.score_sums import ScoreSums
from ..histograms.sums_layout import MAX_CELLS, SumsLayout
from ..histograms.training_sums import TrainingSums
from ..samples.metadata import Luminosity
from ..samples.observables import Observables, Observe
from ..samples.records import NOMINAL, Dataset
from ..samples.selection import MASKED, Selection
from .chunk import Chunk
from .passes import Filled, Pass, named_regions
from .processor import PassProcessor

# So few events are smaller than their compressed histograms. But they pile up in merging, where
# histograms add: at this limit, 10⁵ chunks bring 300 MB.
_FEW_EVENTS = 128
_BLOCKS = 1 << 16  # more than any layout has, so that one float holds a block and a cell


class TrainingPass(Pass):
    sums_type, result_type = ScoreSums, TrainingSums
    layout: SumsLayout
    #: The bins in which collision data is the background, if it is.
    sidebands: Array | None = None
    #: The room for the kept events of each dataset, and of all in this region.
    kept_megabytes: tuple[float, float]

    def _settings(self) -> list[Any]:
        return [
            *super()._settings(),
            self.sidebands is not None and self.sidebands.tolist(),
            self.kept_megabytes,
        ]

    def uses(self, dataset: Dataset) -> bool:
        if self.sidebands is not None and dataset.role in ("data", "background"):
            return dataset.role == "data"
        return dataset.role != "data" and (dataset.variation == NOMINAL or self.layout.variations)

    def check_datasets(self, datasets: list[Dataset]) -> None:
        for region in self.all_regions:
            region.layout.check_size(sum(map(region.uses, datasets)))
        cells = sum(
            region.layout.cells * sum(map(region.uses, datasets)) for region in self.all_regions
        )
        if cells > MAX_CELLS:
            raise InputError(
                f"The {len(self.all_regions)} regions have {cells:,} cells in all datasets, which "
                f"is over the limit of {MAX_CELLS:,}. Use fewer bins, slices or folds."
            )

    def _fill(self, chunk: Chunk, nominal: Observables, given: Observables, events: Any) -> Filled:
        layout = self.layout

        def select(arrays: Observables) -> Selection:
            return layout.scored(self._select(layout.grid.fine_bins, chunk, arrays))

        accepted = select(nominal)
        if is_data := chunk.dataset.role == "data":
            assert self.sidebands is not None
            # Among those that failed the selection, so that their number stays unknown.
            accepted.drop(MASKED, ~self.sidebands[accepted.bin])
        cutflows = {NOMINAL: accepted.cutflow()}
        filled = Filled(
            accepted, {"cutflow": cutflows, "fold_rules": (chunk.fold_rule(nominal.event_id),)}
        )
        folds = chunk.folds(accepted, nominal.event_id, layout.folds)

        def describe(events: Selection) -> tuple[Any, Any]:
            signal = chunk.dataset.role == "signal" if events.label is None else events.label
            return signal, folds(events)

        block, cell = layout.locate(accepted, *describe(accepted))
        nominal_sums = PackedArrays()
        if len(accepted) > _FEW_EVENTS:
            nominal_sums = layout.accumulate(block, cell, accepted.weight, accepted.score)
        else:
            filled.unbinned = np.c_[cell * _BLOCKS + block, accepted.weight, accepted.score]
        identity = partial(chunk.identity, nominal.event_id)
        source = Source(nominal, chunk.length, select, describe, identity, self.kept_megabytes)
        varies = chunk.dataset.variation == NOMINAL and not is_data
        filled.arrays = nominal_sums | layout.beyond_nominal(
            given, accepted, (block, cell), source, cutflows if varies else None
        )
        return filled

    def _histogram(self, unbinned: Array) -> Mapping[str, Array]:
        place, weight, score = unbinned.T
        cell, block = np.divmod(place.astype(np.intp), _BLOCKS)
        return self.layout.accumulate(block, cell, weight, score)


class TrainingProcessor(PassProcessor[TrainingPass]):
    """Fills `TrainingSums` from simulation. Collision data is counted, but not read.

    Args:
        observe: Turns a chunk of events into `Observables`. None if you only call `fill`.
        axis: The hist axis of the fit, a list of them, or None for a counting experiment. With
            several regions, a dict of the signal regions' axes. `observe` then returns a dict too.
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
        variations: Keep the variations and alternative samples too, for `train(model=)`.
        control_regions: The axis of each, by name. They are fitted, but not categorized.
        blind_window: Two edges of x. The background is then the collision data outside them, and
            no simulation. This is for a `FitModel` with a `background_function`.
        kept_megabytes: Of a score with several outputs, the events themselves are kept. A dataset
            whose events need more room than this is thinned, where its outputs are commonest.
        total_kept_megabytes: The room for the kept events of all datasets together, of which each
            signal region gets an equal part. If they need more, they are thinned further.
        eft_coefficients: Those whose terms are kept, of the ones that `Observables.eft` names. By
            default all are, up to 40.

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
        variations: bool = False,
        control_regions: Mapping[str, Any] | None = None,
        blind_window: tuple[float, float] | None = None,
        kept_megabytes: float = DEFAULT_MEGABYTES,
        total_kept_megabytes: float = DEFAULT_TOTAL_MEGABYTES,
        eft_coefficients: Sequence[str] | None = None,
    ) -> None:
        regions = named_regions(axis, control_regions)
        signal_regions = sum(not control for _, control, _ in regions)
        megabytes = (
            check_positive("kept_megabytes", kept_megabytes),
            check_positive("total_kept_megabytes", total_kept_megabytes) / signal_regions,
        )
        passes = []
        for region, control, its_axis in regions:
            cuts, parts = (None, 1) if control else (categorizer, subdivisions)
            layout = SumsLayout.of(
                its_axis, folds, slices, score_range, parts, clamp, cuts, sentinels, variations
            )
            layout = layout.model_copy(update={"region": region, "control": control})
            passes.append(
                TrainingPass(
                    layout, observe, luminosity, generator_weight, sentinels, eft_coefficients
                )
            )
            passes[-1].kept_megabytes = megabytes
            passes[-1].reads_variations = layout.variations
            if blind_window is not None and not control:
                grid = layout.grid
                if grid.smooth_axis is None:
                    raise InputError("blind_window needs a continuous axis. Leave it out.")
                along = np.unravel_index(grid.parent_bins, grid.shape)[grid.smooth_axis]
                passes[-1].sidebands = ~grid.x.select(blind_window)[along]
        self._inner = passes[0]
        self._inner.others = passes[1:]
