"""A chunk's output: only dicts, numbers, sets and hists, each of which means the same when added.

Text and settings sit in keys and sets, since coffea adds every value that it is given.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import hist

from ..method.arrays import Array
from ..method.ledger import Entry
from ..method.records import Dataset, Record, join_files
from ..method.selection import Tally
from .environment import versions

MARK = "thickbrick_coffea "
_TAG_BYTES = 16
_CHUNKS_AT_ONCE = 500  # unpacking takes thrice the room of the packed events


def as_hist(values: Array) -> Any:
    cells = hist.Hist(hist.axis.Integer(0, values.size, flow=False))
    cells.view()[...] = values.ravel()
    return cells


@dataclass
class Output:
    """Collects what one chunk adds."""

    cutflow: dict[str, Tally] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    #: A few events take less room than their histograms.
    packed_events: bytes = b""
    #: Further fields of the chunk's Record.
    facts: dict[str, Any] = field(default_factory=dict)

    def addable(self, key: str, dataset: Dataset) -> dict[str, Any]:
        # A set would silently swallow a chunk that came twice; with a tag, we see both and refuse.
        tag = uuid.uuid4()
        numbers: dict[str, float] = {json.dumps([name]): v for name, v in self.totals.items()}
        for variation, tally in self.cutflow.items():
            for reason, (events, weight) in tally.items():
                numbers[json.dumps([variation, reason, 0])] = events
                numbers[json.dumps([variation, reason, 1])] = weight
        part = {
            "chunks": {json.dumps([tag.hex, self.facts])},
            "numbers": numbers,
            "hists": {name: as_hist(values) for name, values in self.arrays.items()},
            "packed": {tag.bytes + self.packed_events} if self.packed_events else set(),
            "versions": set(versions().items()),
        }
        return {key: {dataset.model_dump_json(): part}}


def find_outputs(holder: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Our outputs, wherever they sit among a user's own."""
    if isinstance(holder, Mapping):
        for key, value in holder.items():
            if isinstance(key, str) and key.startswith(MARK):
                yield key, value
            else:
                yield from find_outputs(value)
    elif isinstance(holder, list | tuple):
        for item in holder:
            yield from find_outputs(item)


def to_entry(
    dataset_json: str,
    part: Mapping[str, Any],
    shape_of: Callable[[str], tuple[int, ...]],
    unpack: Callable[[bytes], dict[str, Array]],
) -> Entry:
    dataset = Dataset.model_validate_json(dataset_json)
    chunks = [Record(dataset=dataset, **json.loads(chunk)[1]) for chunk in part["chunks"]]
    totals: dict[str, Any] = {}
    cutflow: dict[str, dict[str, Any]] = {}
    for key, value in part["numbers"].items():
        name, *place = json.loads(key)
        if place:
            cutflow.setdefault(name, {}).setdefault(place[0], [0, 0.0])[place[1]] = value
        else:
            totals[name] = value
    record = Record(
        dataset=dataset,
        files=join_files((file for chunk in chunks for file in chunk.files), dataset.name),
        fold_rules=tuple(sorted({rule for chunk in chunks for rule in chunk.fold_rules})),
        event_files=tuple(sorted({path for chunk in chunks for path in chunk.event_files})),
        cutflow=cutflow,
        **totals,
    )
    arrays = {key: cells.view().reshape(shape_of(key)) for key, cells in part["hists"].items()}
    # Sorted by content, so that the random tags do not decide the order of the additions.
    packed = sorted(part["packed"], key=lambda item: hashlib.sha256(item[_TAG_BYTES:]).digest())
    for start in range(0, len(packed), _CHUNKS_AT_ONCE):
        events = b"".join(item[_TAG_BYTES:] for item in packed[start : start + _CHUNKS_AT_ONCE])
        arrays |= {key: arrays.get(key, 0) + values for key, values in unpack(events).items()}
    return Entry(record, arrays)
