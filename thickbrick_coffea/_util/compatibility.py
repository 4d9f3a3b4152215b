"""All that differs between the releases of coffea, and between awkward 1 and 2.

coffea 0.7 has a Runner of its own kind, on awkward 1 and uproot 4. From 2023 until 2025.7 there is
no Runner, only dask-awkward. Nothing is imported here until it is needed.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

from .errors import InputError
from .public import Public


def _version(package: str) -> str:
    return str(import_module(package).__version__)


@cache
def is_coffea_07() -> bool:
    return _version("coffea").startswith("0.")


@cache
def drops_postprocessed() -> bool:
    """Whether the Runner returns the chunks' added outputs, whatever `postprocess` returns."""
    release = tuple(map(int, re.findall(r"\d+", _version("coffea"))[:3]))
    return from_coffea("Runner") is not None and release < (2025, 10, 1)


@cache
def _is_awkward_1() -> bool:
    return _version("awkward").startswith("1.")


def from_coffea(name: str) -> Any:
    """A class of `coffea.processor`, or None if this release lacks it."""
    return getattr(import_module("coffea.processor"), name, None)


def require(name: str, what: str, remedy: str) -> None:
    if from_coffea(name) is None:
        raise InputError(f"coffea {_version('coffea')} has no {what}. {remedy}")


def require_runner() -> None:
    require(
        "Runner", "Runner", "Use dask-awkward's apply_to_fileset, or another release of coffea."
    )


def require_checkpoints() -> None:
    require("CheckpointerABC", "checkpoints", "Leave them out, or use a newer coffea.")


def to_numpy(values: Any) -> Any:
    return import_module("awkward").to_numpy(values, allow_missing=True)


def row_type(values: Any) -> Any:
    return values.type.type if _is_awkward_1() else values.type.content


def is_typetracer(inputs: Sequence[Any]) -> bool:
    return not _is_awkward_1() and import_module("awkward").backend(*inputs) == "typetracer"


def at_leaves(function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
    """Broadcasts awkward arrays, and applies a function of numpy arrays to their innermost
    values."""
    ak = import_module("awkward")
    leaf = (ak.layout if _is_awkward_1() else ak.contents).NumpyArray

    def apply(layouts: Any, **_: Any) -> Any:
        layouts = layouts if isinstance(layouts, list | tuple) else [layouts]
        if not all(
            isinstance(layout, leaf) or layout.parameter("__array__") == "string"
            for layout in layouts
        ):
            return None
        result = leaf(function(*(ak.to_numpy(layout) for layout in layouts)))
        return (lambda: (result,)) if _is_awkward_1() else result

    if not _is_awkward_1():
        return ak.transform(apply, *ak.broadcast_arrays(*arrays))
    layouts = [ak.to_layout(ak.Array(array)) for array in arrays]
    return ak.Array(ak._util.broadcast_and_apply(layouts, apply, None, pass_depth=False)[0])  # noqa: SLF001


def source_of(events: Any) -> Any:
    """The open ROOT directory or Parquet file behind NanoEvents; None if it cannot be had."""
    if _is_awkward_1():
        factory = (events.behavior or {}).get("__events_factory__")
    else:
        factory = events.attrs.get("@events_factory")
    if factory is not None and hasattr(factory, "file_handle"):
        return factory.file_handle
    # Before 2025.12, only the factory's cache holds the open tree.
    for opened in getattr(getattr(factory, "_mapping", None), "_cache", {}).values():
        if hasattr(getattr(opened, "file", None), "root_directory"):
            return opened.file.root_directory
    return None


def copy_of_runner(runner: Any, **changes: Any) -> Any:
    """With those of the changes that this release knows."""
    known = {field.name for field in dataclasses.fields(runner)}
    return dataclasses.replace(runner, **{k: v for k, v in changes.items() if k in known})


def find_chunks(
    runner: Any, fileset: Mapping[str, Any], describe_parquet: Callable[[Any], Any]
) -> list[Any]:
    """Each dataset lists its files as {path: tree}. They are of the Runner's format."""
    chunks = (_chunks_on_07 if is_coffea_07() else _chunks)(runner, fileset, describe_parquet)
    # Older releases reverse the files, though mistakes are to show in the first.
    files = ((name, path) for name, spec in fileset.items() for path in spec["files"])
    place = {file: i for i, file in enumerate(files)}
    return sorted(chunks, key=lambda chunk: place[chunk.dataset, chunk.filename])


def _chunks(
    runner: Any, fileset: Mapping[str, Any], describe_parquet: Callable[[Any], Any]
) -> list[Any]:
    runner.metadata_fetcher_parquet = describe_parquet
    try:
        return list(runner.preprocess(fileset))
    except NotImplementedError:
        if runner.format != "parquet":
            raise
    # Before 2026.5 it refuses Parquet, but divides any file that it takes for ROOT.
    runner.format, runner.metadata_fetcher_root = "root", partial(_on_last, describe_parquet)
    return list(runner.preprocess(fileset))


def _chunks_on_07(
    runner: Any, fileset: Mapping[str, Any], describe_parquet: Callable[[Any], Any]
) -> list[Any]:
    # It makes one chunk of each Parquet file, but divides ROOT files as it is told.
    if runner.format == "parquet":
        runner.format, runner.metadata_fetcher = "root", partial(_on_last, describe_parquet)
    else:
        runner.metadata_fetcher = partial(_refusing_rntuple, runner.metadata_fetcher)
    chunks = []
    for tree in dict.fromkeys(t for spec in fileset.values() for t in spec["files"].values()):
        by_tree = {
            name: {
                "files": [path for path, its_tree in spec["files"].items() if its_tree == tree],
                "metadata": None,
            }
            for name, spec in fileset.items()
        }
        chunks += runner.preprocess(by_tree, tree)
    return chunks


def _on_last(describe: Callable[[Any], Any], *given: Any) -> Any:
    return describe(given[-1])


def _refusing_rntuple(fetch: Callable[..., Any], *given: Any) -> Any:
    try:
        return fetch(*given)
    except Exception:
        item = given[-1]
        with import_module("uproot").open({item.filename: None}) as file:
            if "RNTuple" in file.classnames(cycle=False).get(item.treename, ""):
                raise InputError(
                    f"{item.filename} holds an RNTuple, which coffea 0.7 cannot read. Convert it "
                    "to a TTree, or use a newer coffea."
                ) from None
        raise


def from_arrow(column: Any) -> Any:
    ak = import_module("awkward")
    if not _is_awkward_1():
        return ak.from_arrow(column)
    # awkward 1 does not know today's pyarrow.
    if not column.null_count and (values := column.to_numpy()).dtype != object:
        return ak.Array(values)
    return ak.Array(column.to_pylist())


def _numbers(array: Any) -> Any:
    """Numbers or lists of them, in a type that cannot hold None: NanoEvents would skip that."""
    ak = import_module("awkward")
    values = getattr(array, "storage", array)  # awkward writes extension types
    if not hasattr(values, "value_lengths"):
        return ak.Array(values.to_numpy(zero_copy_only=False))
    counts = values.value_lengths().fill_null(0).to_numpy().astype("int64")
    return ak.unflatten(_numbers(values.flatten()), counts)


def parquet_events(rows: Any, schema: Any, metadata: dict[str, Any], length: int) -> Any:
    factory = import_module("coffea.nanoevents").NanoEventsFactory
    options = {"schemaclass": schema, "metadata": metadata, "entry_start": 0, "entry_stop": length}
    if not is_coffea_07():
        # Several releases trip over a file that is already open. They get all its columns at once.
        with suppress(UnboundLocalError):
            return factory.from_parquet(rows, **options).events()
    columns = {
        name: _numbers(rows.read([name]).column(0).combine_chunks())
        for name in rows.schema_arrow.names
    }
    source = import_module("coffea.nanoevents.mapping").SimplePreloadedColumnSource
    return factory.from_preloaded(
        source(columns, metadata["fileuuid"], length, "Events"), **options
    ).events()


def check_root_columns(text_columns: Sequence[str]) -> None:
    if text_columns and _version("uproot").startswith("4."):
        raise InputError(
            f"uproot 4 cannot write the text of {text_columns[0]!r}. Write the events as Parquet."
        )


class PendingResult(Public[Any]):
    """Where the Runner drops what `postprocess` returns, the outputs come in this object, which
    `postprocess` turns into the result."""

    def __init__(self, outputs: Any) -> None:
        self.outputs = outputs

    def __add__(self, other: PendingResult) -> PendingResult:
        return PendingResult(from_coffea("accumulate")([self.outputs, other.outputs]))

    def become(self, result: Any) -> None:
        self.__dict__, self.__class__ = dict(vars(result)), type(result)
