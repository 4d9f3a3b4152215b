"""Stamped events: one file for each chunk, named after the chunk, so a retry replaces it."""

import hashlib
import io
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import uproot

from .._io import remote
from .._io.files import KeptOpen, PathLike, exists
from .._util.arrays import Array, as_floats, of_classifier, per_event
from .._util.compatibility import check_root_columns
from .._util.errors import InputError, check_choice, counted, listing
from .._util.names import safe_names, tagged
from ..binning.folds import identifiers
from ..samples.normalisation import scales
from ..samples.observables import Observables, process_names
from ..samples.records import DatasetRecord
from ..samples.selection import Selection, content_digest
from .accounting import NANOAOD_IDS
from .audit import OnWorkers
from .chunk import Chunk
from .columns import column_of


@dataclass(frozen=True)
class EventOutput:
    """Where and how `ApplicationProcessor` writes the accepted events, stamped with their category.

    Args:
        directory: A path or fsspec URL that the workers and the driver all reach.
        format: "parquet" or "root".
        columns: Fields of the events to copy, such as "MET.pt".
    """

    directory: PathLike
    _: KW_ONLY
    format: str = "parquet"
    columns: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("format", self.format, ("parquet", "root"))
        columns = (self.columns,) if isinstance(self.columns, str) else tuple(self.columns)
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "directory", remote.absolute(self.directory))


def _encode(output: EventOutput, table: dict[str, Array]) -> bytes:
    stream = KeptOpen()
    if output.format == "parquet":
        pq.write_table(pa.table(table), stream)
    else:
        types = {k: "string" if v.dtype.kind in "UO" else v.dtype for k, v in table.items()}
        check_root_columns([k for k, v in table.items() if v.dtype.kind in "UO"])
        with uproot.recreate(stream) as file:
            columns = {k: v.tolist() if v.dtype.kind in "UO" else v for k, v in table.items()}
            file.mktree("Events", types).extend(columns)
    return stream.getvalue()


def _read(url: str) -> dict[str, Array]:
    content = remote.get(url)
    if url.endswith(".parquet"):
        table = pq.ParquetFile(pa.BufferReader(content)).read()
        return {name: table[name].to_numpy() for name in table.column_names}
    with uproot.open(io.BytesIO(content)) as file:
        return {branch.name: branch.array(library="np") for branch in file["Events"].branches}


def _chosen(output: EventOutput, observables: Observables, events: Any) -> dict[str, Any]:
    if events is None and output.columns:
        raise InputError("With dask-awkward, return the columns to write in Observables.columns.")
    ids = [name for name in NANOAOD_IDS if events is not None and name in events.fields]
    chosen = {}
    for name in (*ids, *output.columns):
        chosen[name.replace(".", "_")] = column_of(events, name)
    return chosen | dict(observables.columns or {})


def write_events(
    output: EventOutput,
    chunk: Chunk,
    axes: list[str],
    accepted: Selection,
    category: Array,
    observables: Observables,
    events: Any,
) -> str:
    if taken := [name for name in axes if re.fullmatch(r"entry|label|event_id(_\d+)?", name)]:
        raise InputError(f"stamped events have a column {taken[0]!r}. Give the axis another name.")
    table = {"category": category, **dict(zip(axes, accepted.x, strict=True))}
    table |= {"score": accepted.score, "raw_weight": accepted.weight}
    table |= {
        f"score_{safe}": accepted.outputs[n]
        for n, safe in safe_names(of_classifier(accepted.outputs)).items()
    }
    if chunk.knows_entries:
        table["entry"] = chunk.entries(accepted)
    if observables.process is not None:
        table["process"] = process_names(observables.process, chunk.length)[accepted.indices]
    if accepted.label is not None:
        table["label"] = accepted.label
    if observables.event_id is not None:
        ids = identifiers(observables.event_id, chunk.length, accepted.indices)
        table |= {"event_id" + f"_{i}" * (len(ids) > 1): column for i, column in enumerate(ids)}
    for name, values in _chosen(output, observables, events).items():
        if name in table or name == "weight":
            raise InputError(f"the stamped events have a column {name!r} already. Rename yours.")
        array, missing = per_event(f"column {name!r}", values, chunk.length)
        if missing is not None and missing[accepted.indices].any():
            array = as_floats(f"column {name!r}", array, missing)
        table[name] = array[accepted.indices]
    if chunk.file is None:
        stem = content_digest(accepted)
    else:
        source = hashlib.sha256(f"{chunk.file.path} {chunk.file.tree}".encode()).hexdigest()
        stem = "{}-{}-{}".format(source[:16], *chunk.file.ranges[0])
    url = f"{output.directory}/{tagged(chunk.dataset.name)}/{stem}.{output.format}"
    remote.put(url, _encode(output, table))
    return url


def is_stamped(path: str) -> bool:
    """Returns whether a path within the folder is of the form that `write_events` gives."""
    stem = r"[0-9a-f]{32}|[0-9a-f]{16}-\d+-\d+"
    return bool(re.fullmatch(rf"(\w+_[0-9a-f]{{8}}/)+({stem})\.(parquet|root)", path))


def digest_of_stamped(url: str) -> str:
    """Returns what tells a file's events and categories from others; nothing if it is gone."""
    if not exists(url):
        return ""
    table = _read(url)
    columns = sorted(table.keys() - {"weight"})
    values = (table[name].tobytes() for name in ("category", "score", "raw_weight"))
    return hashlib.sha256(repr(columns).encode() + b"".join(values)).hexdigest()


def _normalise(output: EventOutput, file: tuple[str, float]) -> int:
    url, factor = file
    table = _read(url)
    remote.put(url, _encode(output, table | {"weight": table["raw_weight"] * factor}))
    return 1


def _in_threads(work: Callable[[Any], int], items: list[Any]) -> None:
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, items))


def finish_events(
    output: EventOutput, records: list[DatasetRecord], on_workers: OnWorkers | None
) -> list[str]:
    """Adds `weight`, which needs the whole dataset's Σ genWeight, and checks the folder."""
    pairs = zip(records, scales(records), strict=True)
    factors = {url: scale for record, scale in pairs for url in record.event_files}
    present = {f"{output.directory}/{name}" for name in remote.sweep(str(output.directory))}

    files = [(url, factors[url]) for url in sorted(present & factors.keys())]
    if files:
        (on_workers or _in_threads)(partial(_normalise, output), files)
    notes = []
    if absent := sorted(factors.keys() - present):
        notes.append(
            f"The stamped events are INCOMPLETE: {counted(len(absent), 'file')} cannot be found "
            f"from here, such as {absent[0]}. Write to storage that the workers and the driver "
            "share, and delete checkpoints along with the events."
        )
    if strays := sorted(url for url in present - factors.keys() if url.endswith(output.format)):
        notes.append(
            f"{output.directory} also holds files of another run: {listing(strays, 2)}. "
            "Their events may count twice. Remove them, or read only the templates' event_files."
        )
    return notes
