"""What the Runner does with ROOT files, for Parquet files wherever they lie."""

import hashlib
import uuid
from typing import Any

import cloudpickle
import pyarrow.parquet as pq

from .._io import remote
from .._util.compatibility import parquet_events
from ..processors.parquet_rows import FOOTER, ParquetRows, add_partitions, footer_of


def describe_file(item: Any) -> Any:
    """In place of the Runner's `metadata_fetcher_parquet`."""
    with remote.opened(item.filename) as stream:
        facts = {"numentries": pq.ParquetFile(stream).metadata.num_rows}
    facts["uuid"] = hashlib.md5(item.filename.encode(), usedforsecurity=False).digest()
    return {
        type(item)(item.dataset, item.filename, item.treename, {**(item.metadata or {}), **facts})
    }


def process_chunk(pickled: bytes, schema: Any, checkpointer: Any, item: Any) -> Any:
    """What the Runner does with a chunk of a ROOT file."""
    processor = cloudpickle.loads(pickled)
    fields = ("dataset", "filename", "treename", "entrystart", "entrystop")
    metadata = {name: getattr(item, name) for name in fields} | (item.usermeta or {})
    metadata["fileuuid"] = str(uuid.UUID(bytes=item.fileuuid))
    if checkpointer is not None and (saved := checkpointer.load(metadata, processor)) is not None:
        return saved
    with remote.opened(item.filename) as stream:
        rows = ParquetRows(stream, item.entrystart, item.entrystop)
        events = parquet_events(rows, schema, metadata | {FOOTER: footer_of(rows)}, len(item))
        rows.add_other_columns(events)
        add_partitions(events, item.filename)
        output = {"out": processor.process(events), "processed": {item}}
    if checkpointer is not None:
        checkpointer.save(output, metadata, processor)
    return output
