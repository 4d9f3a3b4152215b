"""Parquet files as NanoEvents. coffea's own reader knows neither URLs nor text columns."""

import hashlib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .._io import remote
from .._util.compatibility import from_arrow, parquet_events
from ..processors.chunk import PARQUET_ROWS
from ..processors.columns import plain_column_name


@contextmanager
def _opened(url: str) -> Iterator[Any]:
    storage, path = remote.storage_of(url)
    with storage.open(path, "rb") as stream:
        yield stream


def _is_numeric(kind: Any) -> bool:
    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        kind = getattr(kind.value_type, "storage_type", kind.value_type)
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    )


class _Rows(pq.ParquetFile):
    """Some rows of a file. It shows coffea only the columns that coffea can read."""

    def __init__(self, stream: Any, start: int, stop: int) -> None:
        super().__init__(stream)
        groups = [self.metadata.row_group(i) for i in range(self.num_row_groups)]
        starts = np.cumsum([0, *(group.num_rows for group in groups)])
        self._groups = np.flatnonzero((starts[:-1] < stop) & (starts[1:] > start)).tolist()
        self._rows = start - int(starts[self._groups[0]] if self._groups else 0), stop - start
        columns = (groups[g].column(i) for g in self._groups for i in range(groups[g].num_columns))
        with_gaps = {c.path_in_schema for c in columns if c.statistics and c.statistics.null_count}
        self._fields = {plain_column_name(field.name): field for field in self.reader.schema_arrow}
        #: Text, records, and numbers with gaps.
        self.others = [
            name
            for name, field in self._fields.items()
            if field.name in with_gaps or not _is_numeric(field.type)
        ]

    @property
    def schema_arrow(self) -> Any:
        return pa.schema([f.with_name(n) for n, f in self._fields.items() if n not in self.others])

    def read(self, columns: list[str], **_: Any) -> Any:
        field = self._fields[columns[0]]
        table = self.read_row_groups(self._groups, [field.name], use_threads=False)
        return pa.table({columns[0]: table.slice(*self._rows).column(0).combine_chunks()})


def describe_file(item: Any) -> Any:
    """In place of the Runner's `metadata_fetcher_parquet`."""
    with _opened(item.filename) as stream:
        facts = {"numentries": pq.ParquetFile(stream).metadata.num_rows}
    facts["uuid"] = hashlib.md5(item.filename.encode(), usedforsecurity=False).digest()
    return {
        type(item)(item.dataset, item.filename, item.treename, {**(item.metadata or {}), **facts})
    }


def process_chunk(pickled: bytes, schema: Any, checkpointer: Any, item: Any) -> Any:
    """What the Runner does with a chunk of a ROOT file."""
    processor = cloudpickle.loads(pickled)
    own = ("dataset", "filename", "treename", "entrystart", "entrystop")
    metadata = {name: getattr(item, name) for name in own} | (item.usermeta or {})
    metadata["fileuuid"] = str(uuid.UUID(bytes=item.fileuuid))
    if checkpointer is not None and (saved := checkpointer.load(metadata, processor)) is not None:
        return saved
    with _opened(item.filename) as stream:
        rows = _Rows(stream, item.entrystart, item.entrystop)
        events = parquet_events(
            rows, schema, metadata | {PARQUET_ROWS: rows.metadata.num_rows}, len(item)
        )
        for name in rows.others:
            column = rows.read([name]).column(0)
            if pa.types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
            events[name] = from_arrow(column)
        output = {"out": processor.process(events), "processed": {item}}
    if checkpointer is not None:
        checkpointer.save(output, metadata, processor)
    return output
