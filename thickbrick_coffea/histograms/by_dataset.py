"""What sums and templates share: raw arrays by dataset, with an account of their origin."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from .._io.files import PathLike, atomic
from .._io.formats import Stored, damaged, read_archive, write_archive
from .._util.arrays import Array
from .._util.errors import InputError, listing
from .._util.packed import PackedArrays
from ..samples.alternatives import about_unmatched, match_alternatives
from ..samples.eft import coefficients_of
from ..samples.findings import about_spellings, about_variations, data_driven_processes, findings
from ..samples.normalisation import scales, variation_factors, whole_of
from ..samples.records import NOMINAL, Count, Dataset, DatasetRecord, FileCoverage
from ..samples.selection import ACCEPTED, OFF_AXIS, REASONS
from ..samples.totals import about_empty, about_totals
from .kept_events import KEPT, KeptColumns, add_tables, common_cap, share_of_total, under_cap

#: Along the axis of an array that holds Σw and Σw².
SUMW, SUMW2 = range(2)


@dataclass(frozen=True)
class DatasetSums:
    """One dataset's raw arrays. They are shared between results, and never changed."""

    record: DatasetRecord
    arrays: Mapping[str, Array]

    def __add__(self, other: DatasetSums) -> DatasetSums:
        if not (self.arrays and other.arrays):  # packed arrays stay packed
            return DatasetSums(self.record + other.record, self.arrays or other.arrays)
        arrays = dict(self.arrays)
        for key, array in other.arrays.items():
            add = partial(add_tables, key) if key.startswith(KEPT) else np.add
            arrays[key] = add(arrays[key], array) if key in arrays else array
        return DatasetSums(self.record + other.record, arrays)

    @property
    def histogram_keys(self) -> list[str]:
        return [key for key in self.arrays if not key.startswith(KEPT)]

    @property
    def table_keys(self) -> list[str]:
        return sorted(key for key in self.arrays if key.startswith(KEPT))

    @property
    def tables(self) -> dict[str, Array]:
        """Of the kept events, for a score with several outputs."""
        return {key: self.arrays[key] for key in self.table_keys}

    @property
    def accepted_events(self) -> int:
        return self.record.count(ACCEPTED).events

    @cached_property
    def kept_share(self) -> float:
        """The share that its kept events take of the room for those of all datasets."""
        return sum(share_of_total(key, table) for key, table in self.tables.items())

    def __reduce__(self) -> tuple[Any, ...]:
        return DatasetSums, (self.record, self.arrays)

    def packed(self) -> DatasetSums:
        return DatasetSums(self.record, PackedArrays(beside=self.arrays))


def thinned_together(parts: Iterable[DatasetSums]) -> list[DatasetSums]:
    """Returns the sums of one region's datasets, with kept events that fit in their total."""
    parts = list(parts)
    places = [(i, key) for i, part in enumerate(parts) for key in part.table_keys]
    places = [(i, key) for i, key in places if KeptColumns.of(key).total_megabytes]
    if not places:
        return parts
    # One table at a time, since together they may not fit in memory.
    cap = common_cap((key, parts[i].arrays[key]) for i, key in places)
    for i, key in places:
        if (thinned := under_cap(table := parts[i].arrays[key], cap)) is not table:
            arrays = PackedArrays([(key, thinned)], beside=parts[i].arrays)
            parts[i] = replace(parts[i], arrays=arrays)
    return parts


def add_by_dataset(parts: Iterable[DatasetSums]) -> list[DatasetSums]:
    totals: dict[Dataset, DatasetSums] = {}
    for part in parts:
        dataset = part.record.dataset
        totals[dataset] = totals[dataset] + part if dataset in totals else part
    return thinned_together(replace(part, record=part.record.joined()) for part in totals.values())


class _Header(Stored):
    layout: dict[str, Any]
    records: tuple[DatasetRecord, ...]
    array_keys: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]
    others: tuple[_Header, ...] = ()


def shared_events(parts: Iterable[DatasetSums]) -> list[str]:
    """Describes the files whose entries stand in these sums twice."""
    seen: dict[tuple[str, ...], list[tuple[str, FileCoverage]]] = {}
    records = [part.record for part in parts]
    driven = data_driven_processes(records)
    for record in records:
        for file in record.files:
            # A background from collision data takes other events of the same files.
            source = record.dataset.process if record.dataset.process in driven else ""
            seen.setdefault((*file.identity, source), []).append((record.dataset.name, file))
    return [
        f"{first.path} in {first_name!r} and {second.path} in {second_name!r}"
        for group in seen.values()
        for (first_name, first), (second_name, second) in itertools.combinations(group, 2)
        if first.overlaps(second)
    ]


class SumsByDataset:
    """Raw arrays by dataset. Normalisation is applied on reading, so results can be added."""

    kind: ClassVar[str]
    layout_type: ClassVar[Any]
    #: Whether the user picked its first region from among the others.
    is_one_region = False

    def __init__(
        self,
        layout: Any,
        parts: Iterable[DatasetSums],
        notes: Iterable[str] = (),
        others: Iterable[Self] = (),
    ) -> None:
        #: `others` are the other regions that the same pass filled.
        self.layout, self.others = layout, list(others)
        self.parts = sorted(parts, key=lambda part: part.record.dataset.model_dump_json())
        self.notes = tuple(dict.fromkeys(notes))
        self.records = [part.record for part in self.parts]

    @property
    def warnings(self) -> list[str]:
        variations = self.all_variations
        return [
            *self.notes,
            *findings(self.records),
            *about_variations(
                [(part.record, self._variations(part)) for part, _ in self.scaled_parts],
                self.records,
            ),
            *self.unmatched_samples,
            *self._about_the_axes(),
            *self._about_totals,
            *about_spellings("variations", (v for v in variations if not coefficients_of(v))),
            *about_spellings(
                "EFT coefficients", (c for v in variations for c in coefficients_of(v))
            ),
            *about_spellings("processes", (dataset.process for dataset in self.datasets_in_use)),
        ]

    def _totals(self, part: DatasetSums, scale: float) -> dict[str, float]:
        """Returns a dataset's yield on the axis by variation, before any cuts reject events."""
        record, factors = part.record, self.variation_factors(part) | {NOMINAL: 1.0}
        keys = list(filter(self.layout.variations_in, part.histogram_keys))
        shifts = self.layout.total_shifts(part.packed().arrays, keys) if keys else {}
        accepted = record.count(ACCEPTED).weight or np.inf
        totals = {}
        for name, factor in factors.items():
            # Only a variation that moves events has a cutflow of its own.
            has_cutflow = ACCEPTED in record.cutflow.get(name, {})
            total = record.on_axis(name if has_cutflow else NOMINAL).weight
            totals[name] = (
                scale * factor * total * (1 if has_cutflow else 1 + shifts.get(name, 0) / accepted)
            )
        return totals

    @cached_property
    def _about_totals(self) -> list[str]:
        yields = {
            part.record.dataset: self._totals(part, scale) for part, scale in self.scaled_parts
        }
        # Only the first region knows of the others.
        regions = self.all_regions if self.others or not self.layout.region else []
        return about_totals(self.records, yields) + about_empty([r.records for r in regions])

    def _about_the_axes(self) -> list[str]:
        wholes = [record for record in self.records if not record.dataset.part_of]
        off_axis = sum(record.count(OFF_AXIS).events for record in wholes)
        grid = self.layout.grid
        lost = {
            r.dataset.name: r.count(OFF_AXIS).events for r in self.records if not r.on_axis().events
        }
        if names := [repr(name) for name, events in lost.items() if events]:
            return [
                f"All {sum(lost.values())} selected events of {listing(names)} are off the axis of "
                f"{listing(grid.names)}. Check its range and its unit, such as GeV against MeV."
            ]
        if off_axis and (
            growing := [component.name for component in grid.components if component.growth]
        ):
            return [
                f"{off_axis} events are off the axis and left out: {listing(growing)} has "
                "growth=True, but the bins are fixed before the pass. Give it all its bins."
            ]
        return []

    @property
    def all_regions(self) -> list[Self]:
        return [self, *self.others]

    def seen_from(self, region: Self) -> Self:
        """The same sums, with another of their regions first."""
        rest = (type(self)(r.layout, r.parts, r.notes) for r in self.all_regions if r is not region)
        view = type(self)(region.layout, region.parts, region.notes, rest)
        view.is_one_region = True
        return view

    @cached_property
    def unmatched_samples(self) -> list[str]:
        return about_unmatched(match_alternatives(self.datasets_in_use))

    @cached_property
    def scales(self) -> list[float]:
        """For each of the parts, the factor from raw weights to expected events."""
        return scales(self.records)

    @cached_property
    def scaled_parts(self) -> list[tuple[DatasetSums, float]]:
        """Each with its factor. A dataset that is divided by process is left to its parts."""
        divided, scaled = {record.dataset.part_of for record in self.records}, []
        for part, scale in zip(self.parts, self.scales, strict=True):
            if part.record.dataset.part_of:
                shifts = {"shifted_files": whole_of(part.record, self.records).shifted_files}
                part = replace(part, record=part.record.model_copy(update=shifts))
            if part.arrays or part.record.dataset.name not in divided:
                scaled.append((part, scale))
        return scaled

    def _variations(self, part: DatasetSums) -> list[str]:
        """Returns those that were filled for a dataset, with values or without."""
        groups = [tuple(self.layout.variations_in(key)) for key in part.histogram_keys]
        groups += [(*c.reweighted, *c.shifted) for c in map(KeptColumns.of, part.table_keys)]
        return list(
            dict.fromkeys(itertools.chain(part.record.separate_shifts, *dict.fromkeys(groups)))
        )

    @property
    def all_variations(self) -> set[str]:
        """Those of any dataset in any region, with the alternative samples and the EFT terms."""
        parts = [(region, part) for region in self.all_regions for part in region.parts]
        filled = {name for region, part in parts for name in region._variations(part)}  # noqa: SLF001
        return filled | {part.record.dataset.variation for _, part in parts} - {NOMINAL}

    def variation_factors(self, part: DatasetSums) -> dict[str, float]:
        """Returns the variations that one of `scaled_parts` has, each with a further factor."""
        present = [name for name in self._variations(part) if not part.record.lacks(name)]
        return variation_factors(part.record, self.records, present)

    @property
    def datasets_in_use(self) -> list[Dataset]:
        return [part.record.dataset for part, _ in self.scaled_parts if part.record.used]

    @property
    def nominal_datasets(self) -> list[str]:
        """The names of the simulated ones that give the nominal yields."""
        simulated = (d for d in self.datasets_in_use if d.role != "data" and d.variation == NOMINAL)
        return sorted({dataset.name for dataset in simulated})

    def cutflow(self, variation: str = NOMINAL) -> dict[str, dict[str, Count]]:
        cutflow: dict[str, dict[str, Count]] = {}
        for record, scale in zip(self.records, self.scales, strict=True):
            if record.dataset.part_of:
                continue
            counts, raw = cutflow.setdefault(record.dataset.name, {}), record.cutflow.get(variation)
            for reason in REASONS:
                if raw and reason in raw:
                    (events, weight), before = raw[reason], counts.get(reason, Count(0, 0.0))
                    weight *= scale
                    counts[reason] = Count(before.events + events, before.weight + weight)
        return cutflow

    def __add__(self, other: Self) -> Self:
        if difference := self.layout.difference(other.layout):
            raise InputError(
                f"Cannot add {self.kind} whose {difference} differ. Fill both with the same."
            )
        theirs = {region.layout.region: region for region in other.others}
        if (self.layout.region, {r.layout.region for r in self.others}) != (
            other.layout.region,
            set(theirs),
        ):
            raise InputError(
                f"Cannot add {self.kind} whose regions differ. Fill both with the same."
            )
        others = [region + theirs[region.layout.region] for region in self.others]
        parts = self.parts + other.parts
        known = Counter(shared_events(self.parts) + shared_events(other.parts))
        if shared := list(Counter(shared_events(parts)) - known):
            raise InputError(
                f"Cannot add {self.kind} that hold the same events: {shared[0]}. "
                "Run each file once."
            )
        # One name at two luminosities is two eras, each with a normalisation of its own.
        eras: dict[object, Dataset] = {}
        for dataset in (part.record.dataset for part in parts):
            if (earlier := eras.setdefault((dataset.name, dataset.luminosity), dataset)) != dataset:
                raise InputError(
                    f"Dataset {dataset.name!r} has different metadata in the two results: "
                    f"{earlier} and {dataset}. Fix it, or give them two names."
                )
        return type(self)(self.layout, add_by_dataset(parts), self.notes + other.notes, others)

    def _header(self) -> _Header:
        return _Header(
            layout=self.layout.model_dump(mode="json"),
            records=tuple(self.records),
            array_keys=tuple(tuple(part.arrays) for part in self.parts),
            notes=self.notes,
            others=tuple(region._header() for region in self.others),  # noqa: SLF001
        )

    def _named_arrays(self) -> Iterator[tuple[str, Array]]:
        for r, region in enumerate(self.all_regions):
            for i, part in enumerate(region.parts):
                for j, array in enumerate(part.arrays.values()):
                    yield f"{r}-" * bool(r) + f"{i}-{j}", array

    def save(self, path: PathLike) -> None:
        with atomic(path) as stream:
            write_archive(stream, self.kind, self._header(), self._named_arrays())

    @classmethod
    def _restored(cls, header: _Header, prefix: str, arrays: PackedArrays) -> Self:
        layout = cls.layout_type.model_validate(header.layout)
        listed = zip(header.records, header.array_keys, strict=True)
        parts = [
            DatasetSums(record, arrays.renamed({k: f"{prefix}{i}-{j}" for j, k in enumerate(keys)}))
            for i, (record, keys) in enumerate(listed)
        ]
        for key, array in (item for part in parts for item in part.arrays.items()):
            wanted = (
                (len(array), KeptColumns.of(key).width)
                if key.startswith(KEPT)
                else layout.shape_of(key)
            )
            if array.shape != wanted:
                raise ValueError(f"array {key!r} does not fit the axes")
        others = (
            cls._restored(region, f"{r}-", arrays) for r, region in enumerate(header.others, 1)
        )
        return cls(layout, parts, header.notes, others)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        header, arrays = read_archive(path, cls.kind, _Header)
        try:
            return cls._restored(header, "", arrays)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, cls.kind, " ".join(str(error).split()[:30])) from None
