"""Adds the outputs of chunks, and packs each dataset's sums as soon as its last chunk is in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._util.arrays import add_values
from ..processors.output import PassOutput, find_outputs
from ..samples.filesets import is_parquet
from .guard import SKIPPED, Guard, item_of


@dataclass(frozen=True)
class Gathered:
    """The outputs of some chunks, by the key of their pass."""

    outputs: dict[str, PassOutput]
    #: Each file of which a chunk was skipped, and why.
    skipped: frozenset[tuple[str, str]]
    #: By dataset: the entries of these chunks, and those of the whole run.
    entries: Mapping[str, int]
    planned_entries: Mapping[str, int]

    def __add__(self, other: Gathered) -> Gathered:
        total = Gathered(
            add_values(self.outputs, other.outputs),
            self.skipped | other.skipped,
            add_values(self.entries, other.entries),
            {**self.planned_entries, **other.planned_entries},
        )
        return total.packed_if_complete(self.entries.keys() & other.entries.keys())

    def packed_if_complete(self, names: set[str]) -> Gathered:
        """Packs those of these datasets to which no further chunk will be added."""
        complete = {name for name in names if self.entries[name] == self.planned_entries[name]}
        if not complete:
            return self
        outputs = {key: output.packed(complete) for key, output in self.outputs.items()}
        return Gathered(outputs, self.skipped, self.entries, self.planned_entries)


@dataclass(frozen=True)
class ChunkTask:
    """Stands in for the Runner's `automatic_retries`, through which every chunk passes."""

    guard: Guard
    #: Takes the place of the Runner's work on a chunk of a Parquet file.
    read_parquet: Callable[[Any], Any] | None
    planned_entries: Mapping[str, int]

    def __call__(
        self, retries: int, skip: Any, work: Callable[[Any], Any], task: Any, **_: Any
    ) -> dict[str, Gathered]:
        chunk = item_of(task)
        if self.read_parquet is not None and is_parquet(chunk.filename):
            returned = self.read_parquet(chunk)
        else:
            returned = self.guard(retries, skip, work, task)
        gathered = Gathered(
            dict(find_outputs(returned["out"])),
            frozenset(returned.get(SKIPPED, ())),
            {chunk.dataset: len(chunk)},
            {chunk.dataset: self.planned_entries[chunk.dataset]},
        )
        return {"out": gathered.packed_if_complete({chunk.dataset})}
