"""What sums and templates share: raw arrays by dataset, with an account of their origin."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .arrays import Array
from .errors import InputError
from .records import NOMINAL, Count, Dataset, FileCoverage, Record
from .selection import REASONS
from .storage import PathLike, Stored, atomic, damaged, read_archive, write_archive
from .summary import Summarised


@dataclass(frozen=True)
class Entry:
    """One dataset's raw arrays. They are shared between results, and never changed."""

    record: Record
    arrays: dict[str, Array]

    def __add__(self, other: Entry) -> Entry:
        arrays = {**self.arrays, **other.arrays}
        for key in self.arrays.keys() & other.arrays.keys():
            arrays[key] = self.arrays[key] + other.arrays[key]
        return Entry(self.record + other.record, arrays)


def add_by_dataset(entries: Iterable[Entry]) -> list[Entry]:
    totals: dict[Dataset, Entry] = {}
    for entry in entries:
        dataset = entry.record.dataset
        totals[dataset] = totals[dataset] + entry if dataset in totals else entry
    return list(totals.values())


class _Header(Stored):
    layout: dict[str, Any]
    records: tuple[Record, ...]
    array_keys: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]


def shared_entries(entries: Iterable[Entry], others: Iterable[Entry] | None = None) -> list[str]:
    """Describes the files whose entries stand in both, or (with no others) in one twice."""
    seen: dict[tuple[str, str], list[tuple[str, FileCoverage]]] = {}
    for entry in entries:
        for file in entry.record.files:
            seen.setdefault(file.identity, []).append((entry.record.dataset.name, file))
    pairs = (
        [(a, b) for group in seen.values() for i, a in enumerate(group) for b in group[:i]]
        if others is None
        else [
            ((entry.record.dataset.name, file), earlier)
            for entry in others
            for file in entry.record.files
            for earlier in seen.get(file.identity, [])
        ]
    )
    return [
        f"{first.path} in {first_name!r} and {second.path} in {second_name!r}"
        for (second_name, second), (first_name, first) in pairs
        if first.overlaps(second)
    ]


class Ledger(Summarised):
    """Raw arrays by dataset. Normalisation is applied on reading, so results can be added."""

    _kind: ClassVar[str]
    _layout_type: ClassVar[Any]

    def __init__(self, layout: Any, entries: Iterable[Entry], notes: Iterable[str] = ()) -> None:
        self._layout = layout
        self._entries = sorted(entries, key=lambda e: e.record.dataset.model_dump_json())
        self._notes = tuple(dict.fromkeys(notes))

    @property
    def warnings(self) -> list[str]:
        """Everything about the input that needs a physicist's eye."""
        return [*self._notes, *(text for e in self._entries for text in e.record.findings())]

    @property
    def coverage(self) -> dict[str, dict[str, list[tuple[int, int]]]]:
        """The ranges of entries held, by dataset and file."""
        coverage: dict[str, dict[str, list[tuple[int, int]]]] = {}
        for entry in self._entries:
            files = coverage.setdefault(entry.record.dataset.name, {})
            for file in entry.record.files:
                files.setdefault(file.path, []).extend(file.ranges)
        return coverage

    @property
    def lost_files(self) -> dict[str, list[str]]:
        """The files that were not read in full, by dataset."""
        lost: dict[str, list[str]] = {}
        for record in (e.record for e in self._entries if e.record.used and e.record.lost):
            lost.setdefault(record.dataset.name, []).extend(record.lost)
        return lost

    @property
    def cutflow(self) -> dict[str, dict[str, Count]]:
        """Where every event went, by dataset and reason, in expected events."""
        return self._cutflow(NOMINAL)

    def _cutflow(self, variation: str) -> dict[str, dict[str, Count]]:
        cutflow: dict[str, dict[str, Count]] = {}
        for record in (entry.record for entry in self._entries):
            counts, raw = cutflow.setdefault(record.dataset.name, {}), record.cutflow.get(variation)
            for reason in REASONS:
                if raw and reason in raw:
                    (events, weight), before = raw[reason], counts.get(reason, Count(0, 0.0))
                    weight *= record.scale
                    counts[reason] = Count(before.events + events, before.weight + weight)
        return cutflow

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            return NotImplemented
        if difference := self._layout.difference(other._layout):
            raise InputError(
                f"Cannot add {self._kind} whose {difference} differ. Fill both with the same."
            )
        if shared := shared_entries(self._entries, other._entries):
            raise InputError(
                f"Cannot add {self._kind} that hold the same events: {shared[0]}. "
                "Run each file once."
            )
        # One name at two luminosities is two eras, each with a normalisation of its own.
        entries = self._entries + other._entries
        eras: dict[object, Dataset] = {}
        for dataset in (entry.record.dataset for entry in entries):
            if (earlier := eras.setdefault((dataset.name, dataset.luminosity), dataset)) != dataset:
                raise InputError(
                    f"Dataset {dataset.name!r} has different metadata in the two results: "
                    f"{earlier} and {dataset}. Mend it, or give them two names."
                )
        return type(self)(self._layout, add_by_dataset(entries), self._notes + other._notes)

    def __radd__(self, other: int) -> Self:
        """So that `sum(results)` works."""
        return self if other == 0 else NotImplemented

    def save(self, path: PathLike) -> None:
        """Writes everything to one zip file, which appears only when complete."""
        header = _Header(
            layout=self._layout.model_dump(mode="json"),
            records=tuple(entry.record for entry in self._entries),
            array_keys=tuple(tuple(entry.arrays) for entry in self._entries),
            notes=self._notes,
        )
        arrays = {
            f"{i}-{j}": array
            for i, entry in enumerate(self._entries)
            for j, array in enumerate(entry.arrays.values())
        }
        with atomic(path) as stream:
            write_archive(stream, self._kind, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        header, arrays = read_archive(path, cls._kind, _Header)
        try:
            layout = cls._layout_type.model_validate(header.layout)
            entries = [
                Entry(record, {key: arrays[f"{i}-{j}"] for j, key in enumerate(keys)})
                for i, (record, keys) in enumerate(
                    zip(header.records, header.array_keys, strict=True)
                )
            ]
            for key, array in (item for entry in entries for item in entry.arrays.items()):
                if array.shape != layout.shape_of(key):
                    raise ValueError(f"array {key!r} does not fit the axes")
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, cls._kind, " ".join(str(error).split()[:30])) from None
        return cls(layout, entries, header.notes)
