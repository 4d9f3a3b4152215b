"""The record of one chunk: what was read, and what is needed to check it later."""

import re
from typing import Any

import numpy as np

from ..binning.folds import hash_columns, identifiers
from ..samples.naming import NOMINAL_ENDING, WHOLE_WEIGHT
from ..samples.observables import Observables
from ..samples.records import NOMINAL, SAMPLED_EVENTS, DatasetRecord, FileCoverage
from ..samples.selection import MASKED, NOT_TRAINED_ON, Selection
from .chunk import Chunk, unread_sums
from .columns import split_index

NANOAOD_IDS = ("run", "luminosityBlock", "event")
_GENERATOR_WEIGHT = rf"((gen|generator|mc)_?(event)?_?weights?|weight_?(mc|gen))({NOMINAL_ENDING})?"
#: So many events at the start of a file tell it from all others.
_FIRST_EVENTS = 8


def _event_sample(
    chunk: Chunk, accepted: Selection, given: Observables, events: Any
) -> tuple[int, ...]:
    """With x in the hash, since two runs can share an event number."""
    fields = events.fields if events is not None else ()
    event_id = (
        tuple(events[name] for name in NANOAOD_IDS)
        if set(NANOAOD_IDS) <= set(fields)
        else given.event_id
    )
    if event_id is None:
        return _start_of_file(chunk, accepted)
    keys = hash_columns([*identifiers(event_id, chunk.length, accepted.indices), *accepted.x])
    return tuple(np.unique(keys >> np.uint64(12))[:SAMPLED_EVENTS].tolist())


def _start_of_file(chunk: Chunk, accepted: Selection) -> tuple[int, ...]:
    """Returns a hash of a file's first accepted events, which a retried job would repeat."""
    if chunk.file is None or chunk.file.ranges[0][0]:
        return ()
    columns = (*accepted.x, accepted.score, *accepted.outputs.values())
    first = [column[:_FIRST_EVENTS] for column in columns]
    if max(len(np.unique(column)) for column in first) < _FIRST_EVENTS:
        return ()
    return (int(np.bitwise_xor.reduce(hash_columns(first)) >> np.uint64(12)),)


def facts_of(chunk: Chunk, accepted: Selection, given: Observables, events: Any) -> dict[str, Any]:
    facts: dict[str, Any] = dict(chunk.weight_totals(accepted, given.weight is not None))
    facts["unread_sums"] = unread_sums(events, chunk.dataset)
    if chunk.dataset.role == "data":
        facts["event_sample"] = _event_sample(chunk, accepted, given, events)
        return facts
    facts["event_sample"] = _start_of_file(chunk, accepted)
    if given.weight is None and events is not None:
        # Without a generator weight, a given sum of them can only be right for weights of 1.
        lacks_one = isinstance(chunk.dataset.sum_genweights, float) and chunk.genweights is None
        pattern = WHOLE_WEIGHT + f"|{_GENERATOR_WEIGHT}" * lacks_one
        used = split_index(chunk.genweight_name or "")[0]
        unused = (name for name in events.fields if re.fullmatch(pattern, name, re.I))
        facts["unused_weights"] = tuple(name for name in unused if name != used)
    return facts


def record_of(
    chunk: Chunk, file: FileCoverage, facts: dict[str, Any], variation: str
) -> DatasetRecord:
    """A call for one variation alone adds nothing to the coverage or the normalisation."""
    counts = dict(facts.get("cutflow", {}).get(variation, {}))
    if chunk.cut_before and NOT_TRAINED_ON not in counts:
        events, weight = counts.get(MASKED, (0, 0.0))
        counts[MASKED] = events + chunk.cut_before, weight
    cutflow = {variation: counts} if counts else {}
    if variation != NOMINAL:
        shifted = file.model_copy(update={"tree": f"{file.tree} under {variation}"})
        return DatasetRecord(dataset=chunk.dataset, shifted_files=(shifted,), cutflow=cutflow)
    facts = facts | {"cutflow": facts.get("cutflow", {}) | cutflow, "cut_before": chunk.cut_before}
    return DatasetRecord(dataset=chunk.dataset, files=(file,), **facts)
