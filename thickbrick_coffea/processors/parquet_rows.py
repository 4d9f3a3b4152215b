"""What coffea's reader misses of a Parquet file: text, records, None, and its own metadata."""

import re
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .._io import remote
from .._util.compatibility import from_arrow, source_of
from .columns import plain_column_name

#: In the metadata of a chunk that `run` read from a Parquet file: what `footer_of` gives.
FOOTER = "parquet footer"
_LONGEST_VALUE = 100  # pandas and Arrow keep whole schemas there


def footer_of(file: Any) -> dict[str, Any]:
    """Returns the length of a Parquet file, and the short entries of its own metadata."""
    entries = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (file.metadata.metadata or {}).items()
        if len(value) < _LONGEST_VALUE
    }
    return {"rows": file.metadata.num_rows, "metadata": entries}


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def _is_numeric(kind: Any) -> bool:
    kind = getattr(kind, "storage_type", kind)
    if _is_list(kind):
        kind = getattr(kind.value_type, "storage_type", kind.value_type)
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    )


class ParquetRows(pq.ParquetFile):
    """Some rows of a file. It shows coffea only the columns that coffea can read."""

    def __init__(self, stream: Any, start: int, stop: int, footer: Any = None) -> None:
        super().__init__(stream, metadata=footer)
        groups = [self.metadata.row_group(i) for i in range(self.num_row_groups)]
        starts = np.cumsum([0, *(group.num_rows for group in groups)])
        self._groups = np.flatnonzero((starts[:-1] < stop) & (starts[1:] > start)).tolist()
        self._rows = start - int(starts[self._groups[0]] if self._groups else 0), stop - start
        columns = (groups[g].column(i) for g in self._groups for i in range(groups[g].num_columns))
        # Statistics may be absent, and they count an empty list as a None.
        suspects = {
            column.path_in_schema.partition(".list.")[0]
            for column in columns
            if column.statistics is None or column.statistics.null_count != 0
        }
        self._fields = {plain_column_name(field.name): field for field in self.reader.schema_arrow}
        self._others = [
            name
            for name, field in self._fields.items()
            if not _is_numeric(field.type) or (field.name in suspects and self._holds_none(name))
        ]

    def _holds_none(self, name: str) -> bool:
        field = self._fields[name]
        kind = getattr(field.type, "storage_type", field.type)
        if not (field.nullable or (_is_list(kind) and kind.value_field.nullable)):
            return False
        column = self.read([name]).column(0).combine_chunks()
        column = getattr(column, "storage", column)
        return bool(column.null_count or (_is_list(kind) and column.flatten().null_count))

    @property
    def schema_arrow(self) -> Any:
        """Numbers with None among them are shown too, since a schema may need them."""
        return pa.schema(
            field.with_name(name)
            for name, field in self._fields.items()
            if _is_numeric(field.type) and not (name in self._others and "bool" in str(field.type))
        )

    def read(self, columns: list[str], **_: Any) -> Any:
        field = self._fields[columns[0]]
        table = self.read_row_groups(self._groups, [field.name], use_threads=False)
        return pa.table({columns[0]: table.slice(*self._rows).column(0).combine_chunks()})

    def add_other_columns(self, events: Any) -> None:
        """Gives the events their text, their records and their numbers with None among them."""
        for name in self._others:
            column = self.read([name]).column(0)
            if pa.types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
            # A schema may have gathered Jet_pt and its like in Jet.
            collection, _, field = name.partition("_")
            gathered = collection in events.fields and field in events[collection].fields
            place = (collection, field) if gathered and name not in events.fields else name
            events[place] = from_arrow(column)


def add_partitions(events: Any, path: str) -> None:
    """Gives the events the columns that pandas and Arrow store as folders, as in process=ggH/."""
    for name, value in re.findall(r"/(\w+)=([^/]*)(?=/)", path.partition("?")[0]):
        if name not in events.fields:
            typed = int(value) if re.fullmatch(r"-?\d{1,18}", value) else unquote(value)
            events[name] = from_arrow(pa.chunked_array([pa.repeat(typed, len(events))]))


def complete_events(events: Any) -> None:
    """Adds what a plain Runner's own reader missed, if the events are a whole Parquet chunk."""
    metadata = getattr(events, "metadata", None) or {}
    if FOOTER in metadata or "entrystart" not in metadata:
        return
    start, stop = metadata["entrystart"], metadata["entrystop"]
    if isinstance(source := source_of(events), pq.ParquetFile) and len(events) == stop - start:
        with remote.opened(metadata["filename"]) as stream:
            ParquetRows(stream, start, stop, source.metadata).add_other_columns(events)
        add_partitions(events, metadata["filename"])
