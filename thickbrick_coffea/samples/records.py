"""What was read of one dataset: its files, its normalisation and where its events went."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from pydantic import Field

from .._io.formats import SparselyStored, Stored
from .._util.errors import InputError
from ..binning.folds import FoldRule
from .selection import ACCEPTED, INVALID, MASKED, NOMINAL_WEIGHT, NOT_TRAINED_ON, REJECTED

NOMINAL = "nominal"
#: The dataset of events in memory whose processes have no names.
UNNAMED = "arrays"
SAMPLED_EVENTS = 2000
Role = Literal["signal", "background", "data"]


class Count(NamedTuple):
    """A number of events and the sum of their weights."""

    events: int
    weight: float


class Dataset(SparselyStored):
    """A dataset's metadata. With no role, its events carry labels."""

    optional = ("variation_sums",)

    name: str
    role: Role | None
    process: str
    variation: str = NOMINAL
    xsec: float | None = None
    luminosity: float | None = None
    sum_genweights: float | Literal["runs"] | None = None
    #: The variations that have a sum of generator weights of their own, each with that sum.
    variation_sums: tuple[tuple[str, float], ...] = ()
    year: str | None = None
    #: Whether the luminosity is from its own metadata.
    own_luminosity: bool = False
    #: Whether its metadata says that events were removed from its files.
    skim: bool = False
    normalisation_group: str | None = None
    #: The dataset that an alternative sample stands in for, if its metadata names one.
    varies: str | None = None
    unread_keys: tuple[str, ...] = ()
    #: Whether its metadata says that it is part of a background that comes from collision data.
    data_driven: bool = False
    #: For the events of one process among several in a dataset: that dataset, which has the files
    #: and the normalisation.
    part_of: str | None = None

    def __hash__(self) -> int:
        """Quicker than a hash of all fields, which every merge would take for every dataset."""
        return hash(self.name)


class FileCoverage(Stored):
    """The entries of one file that a result holds, as half-open ranges."""

    path: str
    uuid: str
    tree: str = ""
    ranges: tuple[tuple[int, int], ...]
    entries: int | None = None
    generated_events: float | None = None
    generated_weight: float | None = None

    @property
    def identity(self) -> tuple[str, str]:
        return self.uuid or self.path, self.tree

    @property
    def entries_read(self) -> int:
        return sum(stop - start for start, stop in self.ranges)

    def overlaps(self, other: FileCoverage) -> bool:
        """Jobs that start together can give their files one UUID, so the contents count too."""
        facts = (self.entries, other.entries), (self.generated_weight, other.generated_weight)
        if any(None not in pair and pair[0] != pair[1] for pair in facts):
            return False
        return any(max(a, c) < min(b, d) for a, b in self.ranges for c, d in other.ranges)


def join_files(files: Iterable[FileCoverage], dataset: str) -> tuple[FileCoverage, ...]:
    """One record for each file. Entries that were read twice are refused."""
    groups: dict[tuple[str, ...], list[FileCoverage]] = {}
    for file in files:
        groups.setdefault((file.path, *file.identity), []).append(file)
    joined = []
    for _, parts in sorted(groups.items()):
        ranges: list[tuple[int, int]] = []
        for start, stop in sorted(r for part in parts for r in part.ranges if r[1] > r[0]):
            if ranges and start < ranges[-1][1]:
                raise InputError(
                    f"Dataset {dataset!r} holds entries from {start} of {parts[0].path} twice. "
                    "List each file once. To fill a shift of the same events, call fill with "
                    "variation=."
                )
            touching = ranges and start == ranges[-1][1]
            ranges.append((ranges.pop()[0] if touching else start, stop))
        fullest = max(parts, key=lambda p: (p.generated_weight is not None, p.entries is not None))
        joined.append(fullest.model_copy(update={"ranges": tuple(ranges)}))
    return tuple(joined)


class DatasetRecord(SparselyStored):
    """The raw account of one dataset. Weights here are not yet normalised."""

    optional = ("unread_sums",)

    dataset: Dataset
    files: tuple[FileCoverage, ...] = ()
    #: Listed in the fileset, but not read at all.
    absent_files: tuple[str, ...] = ()
    #: The errors for which some of its files or chunks were skipped.
    skip_causes: tuple[str, ...] = ()
    genweight: float = 0.0
    #: Σ|weight| and Σ|genWeight| of the accepted events, to notice a weight without genWeight.
    weight_size: float = 0.0
    genweight_size: float = 0.0
    #: Σ genWeight², to notice a sum that a few events dominate.
    genweight_squares: float = 0.0
    #: How many of the accepted events have a negative weight, and a negative genWeight.
    negative_weights: int = 0
    negative_genweights: int = 0
    #: Entries for which there was neither a weight nor a generator weight.
    unweighted: int = 0
    #: Entries whose Σ genWeight was scaled back to that before a skim, by PocketCoffea's column.
    rescaled: int = 0
    #: Accepted events that an earlier region accepted too.
    in_two_regions: int = 0
    #: Entries that were cut away before `fill` got the chunk.
    cut_before: int = 0
    #: What was filled by calls for one variation alone. The "tree" ends in that variation.
    shifted_files: tuple[FileCoverage, ...] = ()
    #: Columns that look like the events' weight, though no weight was given.
    unused_weights: tuple[str, ...] = ()
    #: Keys in its Parquet files' own metadata that look like a sum of weights, but are not read.
    unread_sums: tuple[str, ...] = ()
    #: To notice events twice: the lowest hashes of the accepted ones, for collision data with
    #: event numbers, and else one hash of the first events of each file.
    event_sample: tuple[int, ...] = ()
    fold_rules: tuple[FoldRule, ...] = ()
    event_files: tuple[str, ...] = ()
    #: By variation and reason.
    cutflow: dict[str, dict[str, tuple[int, float]]] = Field(default_factory=dict)

    def __add__(self, other: DatasetRecord) -> DatasetRecord:
        """Quick, since every merge of two chunks does it. `joined` tidies up afterwards."""
        cutflow = {variation: dict(counts) for variation, counts in self.cutflow.items()}
        for variation, counts in other.cutflow.items():
            for reason, (events, weight) in counts.items():
                before = cutflow.setdefault(variation, {}).get(reason, (0, 0.0))
                cutflow[variation][reason] = before[0] + events, before[1] + weight
        added = vars(self).keys() - {"dataset", "cutflow"}
        totals = {name: getattr(self, name) + getattr(other, name) for name in added}
        totals["event_sample"] = tuple(sorted(totals["event_sample"])[:SAMPLED_EVENTS])
        return self.model_copy(update={**totals, "cutflow": cutflow})

    def joined(self) -> DatasetRecord:
        """With each file and name listed once."""
        files = join_files(self.files, self.dataset.name)
        names: dict[str, set[str]] = {
            "absent_files": set(self.absent_files) - {file.path for file in files},
            "fold_rules": set(self.fold_rules),
            "unused_weights": set(self.unused_weights),
            "unread_sums": set(self.unread_sums),
            "event_files": set(self.event_files),
        }
        tidy = {field: tuple(sorted(values)) for field, values in names.items()}
        shifted = join_files(self.shifted_files, self.dataset.name)
        return self.model_copy(update={"files": files, "shifted_files": shifted, **tidy})

    @property
    def entries_read(self) -> int:
        return sum(file.entries_read for file in self.files)

    @property
    def entries_given(self) -> int:
        return self.entries_read - self.cut_before

    @property
    def separate_shifts(self) -> dict[str, int]:
        """The variations that were filled by calls of their own, and for how many entries."""
        entries: dict[str, int] = {}
        for file in self.shifted_files:
            name = file.tree.partition(" under ")[2]
            entries[name] = entries.get(name, 0) + file.entries_read
        return entries

    def count(self, reason: str, variation: str = NOMINAL) -> Count:
        return Count(*self.cutflow.get(variation, {}).get(reason, (0, 0.0)))

    def on_axis(self, variation: str = NOMINAL) -> Count:
        accepted, rejected = (self.count(reason, variation) for reason in (ACCEPTED, REJECTED))
        return Count(accepted.events + rejected.events, accepted.weight + rejected.weight)

    def lacks(self, variation: str) -> bool:
        """Returns whether the variation was given, but with a value for no selected event."""
        if variation not in self.cutflow:
            return False
        if unweighted := self.count(NOMINAL_WEIGHT, variation).events:
            return unweighted == self.count(ACCEPTED).events
        counts = self.cutflow[variation]
        reasons = {reason for reason, (events, _) in counts.items() if events} - {MASKED}
        return bool(reasons) and reasons <= set(INVALID)

    @property
    def used(self) -> bool:
        return NOT_TRAINED_ON not in self.cutflow.get(NOMINAL, {})

    @property
    def partial_files(self) -> list[FileCoverage]:
        return [file for file in self.files if file.entries_read < (file.entries or 0)]

    @property
    def lost(self) -> list[str]:
        """Files that were not read, or not to their end."""
        return [
            *self.absent_files,
            *(f"{f.path} ({f.entries_read} of {f.entries} entries)" for f in self.partial_files),
        ]
