"""What was read of one dataset: its files, its normalisation and where its events went."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from pydantic import Field

from .._io.formats import Stored
from .._util.errors import InputError, listing
from ..binning.folds import FoldRule
from .selection import ACCEPTED, INVALID, NOT_TRAINED_ON

NOMINAL = "nominal"
Role = Literal["signal", "background", "data"]


class Count(NamedTuple):
    """A number of events and the sum of their weights."""

    events: int
    weight: float


class Dataset(Stored):
    """A dataset's metadata. With no role, its events carry labels."""

    name: str
    role: Role | None
    process: str
    variation: str = NOMINAL
    xsec: float | None = None
    luminosity: float | None = None
    sum_genweights: float | Literal["runs"] | None = None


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
                    "List each file once."
                )
            touching = ranges and start == ranges[-1][1]
            ranges.append((ranges.pop()[0] if touching else start, stop))
        fullest = max(parts, key=lambda p: (p.generated_weight is not None, p.entries is not None))
        joined.append(fullest.model_copy(update={"ranges": tuple(ranges)}))
    return tuple(joined)


class DatasetRecord(Stored):
    """The raw account of one dataset. Weights here are not yet normalised."""

    dataset: Dataset
    files: tuple[FileCoverage, ...] = ()
    #: Listed in the fileset, but not read at all.
    absent_files: tuple[str, ...] = ()
    genweight: float = 0.0
    #: Σ|weight| and Σ|genWeight| of the accepted events, to notice a weight without genWeight.
    weight_size: float = 0.0
    genweight_size: float = 0.0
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
        return self.model_copy(update={**totals, "cutflow": cutflow})

    def joined(self) -> DatasetRecord:
        """With each file and name listed once."""
        files = join_files(self.files, self.dataset.name)
        names: dict[str, set[str]] = {
            "absent_files": set(self.absent_files) - {file.path for file in files},
            "fold_rules": set(self.fold_rules),
            "event_files": set(self.event_files),
        }
        tidy = {field: tuple(sorted(values)) for field, values in names.items()}
        return self.model_copy(update={"files": files, **tidy})

    @property
    def entries_read(self) -> int:
        return sum(file.entries_read for file in self.files)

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

    @property
    def scale(self) -> float:
        """The factor from raw weights to expected events."""
        dataset = self.dataset
        if dataset.xsec is None or dataset.luminosity is None or not self.used:
            return 1.0
        if not self.entries_read:
            return 0.0
        total = dataset.sum_genweights
        if total == "runs":
            total = sum(file.generated_weight or 0.0 for file in self.files)
        elif total is None:
            total = self.genweight
        if total <= 0:
            raise InputError(
                f"Dataset {dataset.name!r}: the generator weights sum to {total:g}, so xsec cannot "
                "normalise it. Read more of it, or give sum_genweights in its metadata."
            )
        return dataset.xsec * dataset.luminosity / total

    def findings(self) -> list[str]:
        """What a physicist must know before trusting this dataset's yields."""
        if not self.used:
            return []
        found = [*self._about_losses(), *self._about_normalisation()]
        for variation, counts in self.cutflow.items():
            if bad := [f"{counts[r][0]} with an {r}" for r in INVALID if r in counts]:
                where = "" if variation == NOMINAL else f" of variation {variation!r}"
                found.append(
                    f"events were left out{where} for NaN, infinity, None or a sentinel: "
                    f"{listing(bad)}. Mend or mask them."
                )
        return [f"Dataset {self.dataset.name!r}: {text}" for text in found]

    def _about_losses(self) -> list[str]:
        dataset = self.dataset
        if not self.lost:
            return [] if self.entries_read else ["it has no events, so it adds nothing."]
        if not self.entries_read:
            effect = "It is MISSING from the yields."
        elif dataset.xsec is None:
            effect = "Its yields are TOO LOW, because its weights are final."
        elif dataset.sum_genweights is None or (
            dataset.sum_genweights == "runs" and not self.partial_files
        ):
            effect = "Its normalisation holds, since it counts only what was read."
        else:
            effect = "Its yields are TOO LOW, because sum_genweights counts the unread events."
        return [f"{len(self.lost)} file(s) were not read in full: {listing(self.lost)}. {effect}"]

    def _about_normalisation(self) -> list[str]:
        dataset, found = self.dataset, []
        events, weight = self.cutflow.get(NOMINAL, {}).get(ACCEPTED, (0, 0.0))
        if dataset.role == "data" and weight != events:
            found.append(
                "it is collision data, but its events are weighted. Unless that is meant, return "
                "no weight for it."
            )
        if dataset.xsec is None:
            if dataset.luminosity is not None and dataset.role != "data":
                found.append("it has no xsec, so its weights are final and luminosity is unused.")
            return found
        skims = [f for f in self.files if (f.generated_events or 0) > (f.entries or float("inf"))]
        if skims and dataset.sum_genweights is None:
            found.append(
                f"its files hold {sum(f.entries or 0 for f in skims)} of "
                f"{sum(f.generated_events or 0 for f in skims):.0f} generated events. If they are "
                "a skim, its yields are TOO HIGH: set sum_genweights in its metadata to the sum "
                'before the skim, or to "runs".'
            )
        if self.genweight_size and not 0.1 < self.weight_size / self.genweight_size < 10:
            found.append(
                f"its weights are {self.weight_size / self.genweight_size:.3g} times its generator "
                "weights. With xsec, weight must include genWeight and no other normalisation."
            )
        return found
