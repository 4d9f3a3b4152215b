"""What a chunk returns. coffea adds the outputs of all chunks, in any order and on any machine."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import Array, add_values
from .._util.compatibility import PendingResult
from ..histograms.by_dataset import DatasetSums, thinned_together
from ..samples.records import Dataset

_CHUNKS_AT_ONCE = 500  # binning takes thrice the room of the events
# Kept events may outgrow their total by this factor, so that not every merge has to thin them.
_SLACK = 2


@dataclass(frozen=True)
class PassOutput:
    """The raw sums and records of some chunks of one pass."""

    sums: dict[Dataset, DatasetSums]
    #: The events of chunks that selected only a few, which take less room than their histograms.
    unbinned: Mapping[Dataset, tuple[Array, ...]]
    #: Of the packages that ran the chunks.
    versions: frozenset[tuple[str, str]]

    def __add__(self, other: PassOutput) -> PassOutput:
        sums = add_values(self.sums, other.sums)
        if sum(part.kept_share for part in sums.values()) > _SLACK:
            sums = dict(zip(sums, thinned_together(sums.values()), strict=True))
        return PassOutput(
            sums,
            add_values(self.unbinned, other.unbinned),
            self.versions | other.versions,
        )

    def packed(self, names: Collection[str]) -> PassOutput:
        """Packs the sums of the datasets with these names, and of the processes within them."""
        chosen = (dataset for dataset in self.sums if (dataset.part_of or dataset.name) in names)
        packed = {dataset: self.sums[dataset].packed() for dataset in chosen}
        return replace(self, sums=self.sums | packed)

    def binned(self, histogram: Callable[[Array], Mapping[str, Array]]) -> Iterator[DatasetSums]:
        """Each dataset's sums, with its unbinned events put in by `histogram`."""
        for dataset, part in self.sums.items():
            # Sorted by content, so that the order of the merges does not decide the rounding.
            chunks = sorted(
                self.unbinned.get(dataset, ()), key=lambda events: zlib.crc32(events.data)
            )
            for start in range(0, len(chunks), _CHUNKS_AT_ONCE):
                events = np.concatenate(chunks[start : start + _CHUNKS_AT_ONCE])
                part = replace(part, arrays=add_values(part.arrays, histogram(events)))
            yield part.packed() if chunks else part


def find_outputs(holder: Any) -> Iterator[tuple[str, PassOutput]]:
    """Our outputs and the keys of their passes, wherever they sit among a user's own."""
    if isinstance(holder, Mapping):
        for key, value in holder.items():
            yield from [(key, value)] if isinstance(value, PassOutput) else find_outputs(value)
    elif isinstance(holder, PendingResult):
        yield from find_outputs(holder.outputs)
    elif isinstance(holder, list | tuple):
        for item in holder:
            yield from find_outputs(item)
