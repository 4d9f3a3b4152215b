"""Training sums from events in memory."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._util.arrays import Array, named_outputs, number_of_events, per_event
from .._util.errors import InputError
from ..binning.folds import assign_folds, identifiers
from ..samples.eft import split_eft, with_eft
from ..samples.observables import Observables, changes, plain
from ..samples.records import NOMINAL, UNNAMED, Dataset, DatasetRecord, FileCoverage
from ..samples.selection import Selection, content_digest, folds_by_values, select
from .by_dataset import DatasetSums
from .kept_events import Source
from .sums_layout import SumsLayout

#: Events in memory are hardly ever thinned.
_MEGABYTES = 1000.0


def sums_of_arrays(layout: SumsLayout, given: Observables, process: Any) -> list[DatasetSums]:
    """A dataset for each process."""
    if process is None:
        return [_dataset(layout, UNNAMED, given)]
    length = number_of_events(given.score, given.features)
    names, missing = per_event(
        "process", [process] * length if isinstance(process, str) else process, length
    )
    if missing is not None and missing.any():
        raise InputError("process must hold a name for every event, but some are None.")
    known, index = np.unique(names, return_inverse=True)
    layout.check_size(len(known))
    whole = replace(plain(given), variations=dict(changes(given)))
    return [
        _dataset(layout, str(name), Observables(**_part(layout, vars(whole), index == i)))
        for i, name in enumerate(known)
    ]


def _part(layout: SumsLayout, fields: dict[str, Any], keep: Array) -> dict[str, Any]:
    """The fields of Observables, or of a variation, for some of the events."""

    def cut(name: str, values: Any) -> Any:
        if values is None or np.isscalar(values):
            return values
        if name == "variations":
            return {variation: _part(layout, change, keep) for variation, change in values.items()}
        if name == "features":
            return {
                feature: cut(f"feature {feature!r}", column) for feature, column in values.items()
            }
        if name == "score" and (outputs := named_outputs(values)):
            return {output: cut(f"output {output!r}", column) for output, column in outputs.items()}
        if name == "eft":
            table, names = split_eft(values)
            return table if table is None or len(table) != len(keep) else table[keep], names
        if name == "x":
            return tuple(cut("each of x", column) for column in layout.grid.split(values))
        if name == "event_id" and isinstance(values, tuple):
            return tuple(cut(name, column) for column in values)
        array, missing = per_event(name, values, len(keep))
        return array[keep] if missing is None else np.ma.array(array[keep], mask=missing[keep])

    return {name: cut(name, values) for name, values in fields.items()}


def _dataset(layout: SumsLayout, name: str, given: Observables) -> DatasetSums:
    def accept(observables: Observables) -> Selection:
        fields = "x", "score", "weight", "label", "mask", "features"
        arrays = {field: getattr(observables, field) for field in fields}
        return layout.scored(select(layout.grid.fine_bins, **arrays, sentinels=layout.sentinels))

    length = number_of_events(given.score, given.features)
    given = with_eft(given, None, length, layout.variations)
    accepted = accept(nominal := plain(given))
    assert accepted.label is not None
    if layout.folds > 1 and given.event_id is None:
        by_values = folds_by_values(
            accepted, length, layout.folds, [accepted.weight, accepted.label]
        )

    def describe(events: Selection) -> tuple[Any, Any]:
        if layout.folds == 1:
            fold: Any = 0
        elif given.event_id is None:
            fold = by_values[events.indices]
        else:
            fold = assign_folds(identifiers(given.event_id, length, events.indices), layout.folds)
        return events.label, fold

    def identity(indices: Array) -> list[Array]:
        return [indices] if given.event_id is None else identifiers(given.event_id, length, indices)

    located, cutflows = layout.locate(accepted, *describe(accepted)), {NOMINAL: accepted.cutflow()}
    source = Source(nominal, length, accept, describe, identity, (_MEGABYTES, None))
    arrays = layout.accumulate(*located, accepted.weight, accepted.score)
    arrays |= layout.beyond_nominal(given, accepted, located, source, cutflows)
    record = DatasetRecord(
        dataset=Dataset(name=name, role=None, process=name),
        files=(
            FileCoverage(
                path=UNNAMED,
                uuid=content_digest(accepted) + name * (name != UNNAMED),
                ranges=((0, length),),
            ),
        ),
        fold_rules=("values" if given.event_id is None else "event_id",),
        cutflow=cutflows,
    )
    return DatasetSums(record, dict(arrays))
