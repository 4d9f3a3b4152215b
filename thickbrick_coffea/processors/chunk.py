"""What is known of a chunk before any physics: its dataset, file and generator weights."""

import math
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from .._util.arrays import Array, floats_per_event
from .._util.compatibility import source_of
from .._util.errors import InputError
from ..binning.folds import FoldRule, assign_folds, identifiers
from ..samples.metadata import LIKE_A_SUM, folded
from ..samples.records import Dataset, FileCoverage
from ..samples.selection import Selection, folds_by_values
from .columns import MissingColumn, column_of
from .parquet_rows import FOOTER, footer_of
from .read_errors import reading_input

#: In a Parquet file's own metadata, Σ genWeight before its selection: HiggsDNA's key, and the name
#: that it has in a Runs tree.
_SUM_BEFORE_SELECTION = ("sum_genw_presel", "genEventSumw")


@dataclass(frozen=True)
class Chunk:
    dataset: Dataset
    length: int
    #: None for events that did not come through a Runner.
    file: FileCoverage | None
    #: None where the dataset's normalisation does not use them.
    genweights: Array | None
    #: PocketCoffea's factors that bring a skim's Σ genWeight back to that before the skim.
    skim_factors: Array | None = None
    #: The column that `genweights` are from.
    genweight_name: str | None = None

    @property
    def cut_before(self) -> int:
        """How many of its entries were cut away before it came to us."""
        return self.file.entries_read - self.length if self.file else 0

    @property
    def knows_entries(self) -> bool:
        return self.file is not None and not self.cut_before

    @property
    def entry_numbers(self) -> Array:
        """Zero for all, where they are not known."""
        return (
            np.arange(*self.file.ranges[0])
            if self.file and self.knows_entries
            else np.zeros(self.length, np.intp)
        )

    def entries(self, events: Selection) -> Array:
        return self.entry_numbers[events.indices]

    def weight_totals(self, accepted: Selection, weighted: bool) -> dict[str, float]:
        """The fields of a `DatasetRecord` that normalise it, and that check its weights."""
        if self.dataset.xsec is None:
            return {}
        totals = {
            "weight_size": float(np.abs(accepted.weight).sum()),
            "negative_weights": int((accepted.weight < 0).sum()),
        }
        if self.genweights is None:
            return totals | {"unweighted": 0 if weighted else self.length}
        selected = np.nan_to_num(self.genweights[accepted.indices], posinf=0, neginf=0)
        totals["genweight_size"] = float(np.abs(selected).sum())
        totals["negative_genweights"] = int((selected < 0).sum())
        return totals | self._generator_totals

    @cached_property
    def _generator_totals(self) -> dict[str, float]:
        """Those of all events, which are the same in every region."""
        assert self.genweights is not None
        sizes, totals = np.where(np.isfinite(self.genweights), self.genweights, 0.0), {}
        if self.skim_factors is not None:
            sizes, totals["rescaled"] = sizes * self.skim_factors, self.length
        return {
            **totals,
            "genweight": float(sizes.sum()),
            "genweight_squares": float(sizes @ sizes),
        }

    def fold_rule(self, event_id: Any) -> FoldRule:
        return "event_id" if event_id is not None else "entry" if self.knows_entries else "values"

    def folds(self, accepted: Selection, event_id: Any, count: int) -> Callable[[Selection], Array]:
        """Gives the folds of the accepted events, and of those that a variation accepts."""
        if event_id is not None:
            return lambda events: assign_folds(
                identifiers(event_id, self.length, events.indices), count
            )
        if self.file is None or not self.knows_entries:
            by_values = folds_by_values(accepted, self.length, count, [accepted.weight])
            return lambda events: by_values[events.indices]
        return lambda events: assign_folds(self.identity(None, events.indices), count)

    def identity(self, event_id: Any, indices: Array | slice) -> list[Array]:
        """Returns whole numbers that tell these events from all others, or [] if there are none."""
        if event_id is not None:
            return identifiers(event_id, self.length, indices)
        if self.file is None or not self.knows_entries:
            return []
        # The name alone, so that a copy at another site keeps its folds.
        name = zlib.crc32(PurePosixPath(self.file.path).name.encode())
        entries = self.entry_numbers[indices]
        return [np.full(len(entries), name), entries]


def _footer(events: Any) -> dict[str, Any] | None:
    """Returns what `footer_of` gives, if the events are a chunk of a Parquet file."""
    metadata = getattr(events, "metadata", None) or {}
    if FOOTER in metadata or "entrystart" not in metadata:
        return metadata.get(FOOTER)
    source = source_of(events)
    return footer_of(source) if hasattr(source, "num_row_groups") else None


def _stated_sum(footer: dict[str, Any] | None) -> float | None:
    entries = footer["metadata"] if footer else {}
    for key in (key for key in _SUM_BEFORE_SELECTION if key in entries):
        with suppress(ValueError):
            if math.isfinite(total := float(entries[key])):
                return total
        raise InputError(
            f"it has an xsec, but the metadata of a file has {key} {entries[key]!r}, which is no "
            'sum of weights. Give sum_genweights or, if it is collision data, the role "data".'
        )
    return None


def _needs_genweights(events: Any, dataset: Dataset) -> bool:
    """Returns whether the dataset is normalised by the sum over the events that are read."""
    unstated = dataset.xsec is not None and dataset.sum_genweights is None
    return unstated and _stated_sum(_footer(events)) is None


def unread_sums(events: Any, dataset: Dataset) -> tuple[str, ...]:
    """Returns the keys of a Parquet file's metadata that may hold the sum that it needs."""
    if not (_needs_genweights(events, dataset) and (footer := _footer(events))):
        return ()
    return tuple(key for key in footer["metadata"] if LIKE_A_SUM.match(folded(key)))


def genweight_column(events: Any, dataset: Dataset, name: str | None) -> Any:
    """The generator weights that normalise this dataset, still unread; or None."""
    if dataset.xsec is None or name is None:
        return None
    try:
        return column_of(events, name)
    except MissingColumn as error:
        # With a given sum, the usual column may rightly be absent: the events then weigh 1.
        if name == "genWeight" and not _needs_genweights(events, dataset):
            return None
        raise InputError(
            f"it has an xsec but no column {name!r} to normalise by. {error.offer} Name the column "
            "with generator_weight=, or pass generator_weight=None to count events. For this "
            'dataset alone, set "generator_weight" in its metadata, to a name or to null.'
        ) from None


def read_genweights(column: Any, dataset: Dataset, length: int, events: Any = None) -> Array | None:
    if column is not None:
        return floats_per_event("the generator weight", column, length)
    return np.ones(length) if _needs_genweights(events, dataset) else None


def skim_factors(events: Any, dataset: Dataset) -> Array | None:
    name = "skimRescaleGenWeight"
    if dataset.xsec is None or dataset.sum_genweights is not None or name not in events.fields:
        return None
    return floats_per_event(name, events[name], len(events))


def _generated(directory: Any) -> dict[str, float]:
    """From NanoAOD's Runs tree, whose names end in an underscore in some campaigns."""
    if "Runs" not in directory:
        return {}
    runs = directory["Runs"]
    fields = {"generated_events": "genEventCount", "generated_weight": "genEventSumw"}
    return {
        field: float(np.sum(np.asarray(runs[branch + end].array(), float)))
        for field, branch in fields.items()
        for end in ("", "_")
        if branch + end in runs
    }


def require_runner_for_runs(dataset: Dataset) -> None:
    if dataset.sum_genweights == "runs":
        raise InputError('sum_genweights "runs" needs a Runner. Give the number instead.')


def file_coverage(events: Any, dataset: Dataset, normalising: bool) -> FileCoverage | None:
    metadata = getattr(events, "metadata", None) or {}
    facts: dict[str, Any] = {}
    if "entrystart" not in metadata:
        require_runner_for_runs(dataset)
        return None
    start, stop, tree = metadata["entrystart"], metadata["entrystop"], metadata["treename"]
    counts_all = normalising and _needs_genweights(events, dataset)
    if len(events) > stop - start or (counts_all and len(events) < stop - start):
        raise InputError(
            f"{len(events)} events were given of a chunk of {stop - start}. Pass the uncut "
            "events, with the selection as mask: the normalisation counts them all. Or give "
            'sum_genweights in the metadata, as a number or as "runs".'
        )
    source = source_of(events)
    if hasattr(source, "classname_of"):
        with reading_input():
            facts["entries"] = source[tree].num_entries
            if dataset.xsec is not None and (start == 0 or dataset.sum_genweights == "runs"):
                facts |= _generated(source)
    elif footer := _footer(events):
        facts["entries"], tree = footer["rows"], ""
        if dataset.xsec is not None and dataset.sum_genweights in (None, "runs"):
            facts["generated_weight"] = _stated_sum(footer)
    if dataset.sum_genweights == "runs" and facts.get("generated_weight") is None and len(events):
        raise InputError(
            f"{metadata['filename']} has no Runs tree with genEventSumw. "
            "Give sum_genweights as a number."
        )
    return FileCoverage(
        path=str(metadata["filename"]),
        uuid=metadata["fileuuid"],
        tree=tree or "",
        ranges=((start, stop),),
        **facts,
    )
