"""Compares what a pass read with what it was asked to read."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .._io.text_files import decode, parse_json, read_text_bytes
from .._util.compatibility import from_coffea
from .._util.errors import InputError, listing
from ..histograms.by_dataset import DatasetSums
from ..samples.filesets import load_fileset
from ..samples.metadata import Luminosity, read_dataset
from ..samples.records import NOMINAL, Dataset, DatasetRecord
from ..samples.selection import NOT_TRAINED_ON

#: Runs a function on each of some items, where the chunks ran.
OnWorkers = Callable[[Callable[[Any], int], list[Any]], None]


@dataclass(frozen=True)
class Requested:
    #: In one of the Runner's own forms.
    fileset: Mapping[str, Any] = field(default_factory=dict)
    #: Whether the Runner may have passed over files.
    lossy: bool = True
    #: Whether it was told to stop after a few chunks.
    trial: bool = False
    #: Whether the output can only be one processor's.
    alone: bool = False
    #: Why files that were skipped cannot be known, and what to do about it; or nothing.
    unseen: str = ""
    #: Why each file that is known to have been skipped was.
    causes: Mapping[str, str] = field(default_factory=dict)
    #: The entries of each dataset, where preprocessing has counted them.
    entries: Mapping[str, int] = field(default_factory=dict)
    on_workers: OnWorkers | None = None


def of_fileset(fileset: Any) -> Requested:
    entries = {}
    for name, spec in fileset.items() if isinstance(fileset, Mapping) else ():
        spec = spec.model_dump() if hasattr(spec, "model_dump") else spec
        files = spec.get("files") if isinstance(spec, Mapping) else None
        details: list[Any] = list(files.values()) if isinstance(files, Mapping) else [None]
        if all(isinstance(detail, Mapping) and detail.get("steps") for detail in details):
            entries[name] = sum(
                stop - start for detail in details for start, stop in detail["steps"]
            )
    return Requested(load_fileset(fileset), entries=entries)


def of_calling_runner(processor: object) -> Requested:
    """What the Runner that is calling `postprocess` was asked to read.

    coffea tells a processor nothing of files that it skipped, so a partial result would look
    complete. The only witness is the Runner's own call, further up the stack.
    """
    frame, kind = inspect.currentframe(), from_coffea("Runner")
    while frame is not None and kind is not None:
        names = frame.f_locals if frame.f_globals.get("__name__") == kind.__module__ else {}
        if isinstance(runner := names.get("self"), kind) and "fileset" in names:
            fileset, unseen = names["fileset"], ""
            if isinstance(fileset, str):
                fileset = parse_json(decode(read_text_bytes(fileset), fileset), fileset)
            elif not isinstance(fileset, Mapping):
                fileset = fileset_of_chunks(names.get("chunks", ()))
                if runner.skipbadfiles:
                    unseen = "the Runner was given chunks. Give it the fileset, or use tb.run"
            trial = runner.maxchunks is not None
            lossy = bool(runner.skipbadfiles or trial or getattr(runner.executor, "recoverable", 0))
            return Requested(
                fileset, lossy, trial, names.get("processor_instance") is processor, unseen
            )
        frame = frame.f_back
    return Requested(unseen="postprocess was not given the fileset. Pass fileset= to it")


def fileset_of_chunks(chunks: Any) -> dict[str, Any]:
    fileset: dict[str, Any] = {}
    for chunk in chunks:
        dataset = fileset.setdefault(chunk.dataset, {"files": {}, "metadata": chunk.usermeta})
        dataset["files"][chunk.filename] = chunk.treename
    return fileset


def _refreshed(seen: Dataset, wanted: Dataset) -> list[str]:
    """A warning if the raw sums serve the wanted metadata as well; else an error."""

    def affects_filling(dataset: Dataset) -> object:
        total = dataset.sum_genweights
        return dataset.role, dataset.variation, dataset.xsec is None, total is None, total == "runs"

    if seen == wanted:
        return []
    cause = (
        f"Dataset {seen.name!r} was run with the metadata of an earlier run, which the Runner or "
        "its checkpoints had kept"
    )
    if affects_filling(seen) != affects_filling(wanted):
        raise InputError(f"{cause}. Pass metadata_cache={{}} to the Runner, or use tb.run.")
    return [
        f"{cause}. The normalisation uses today's, but observe saw the old. "
        "Pass metadata_cache={} to the Runner, or use tb.run."
    ]


def compare(
    parts: list[DatasetSums],
    requested: Requested,
    luminosity: Luminosity,
    uses: Callable[[Dataset], bool],
) -> tuple[list[DatasetSums], list[str]]:
    """The sums with today's metadata and their absent files, and warnings."""
    audited = [e for e in parts if e.record.dataset.name not in requested.fileset]
    notes = []
    if requested.unseen and any(f.entries is not None for part in parts for f in part.record.files):
        notes.append(
            "If bad files were skipped, collision data among them, they are missing with no "
            f"further warning, because {requested.unseen}."
        )
    for name, listed in requested.fileset.items():
        spec = listed if isinstance(listed, Mapping) else {"files": listed}
        present = [part for part in parts if part.record.dataset.name == name]
        if not (present or requested.lossy):
            continue
        wanted = read_dataset(name, spec.get("metadata") or {}, luminosity)
        cutflow = {} if uses(wanted) else {NOMINAL: {NOT_TRAINED_ON: (0, 0.0)}}
        total = DatasetSums(DatasetRecord(dataset=wanted, cutflow=cutflow), {})
        for part in present:
            notes += _refreshed(part.record.dataset, wanted)
            total += part
        total = replace(total, record=total.record.joined())
        trees = {file.path: file.tree for file in total.record.files}
        if isinstance(spec["files"], Mapping):
            notes += _other_trees(name, spec["files"], trees)
        if requested.lossy and all(file.path != name for file in total.record.files):
            absent = tuple(sorted({str(path) for path in spec["files"]} - set(trees)))
            total = replace(total, record=total.record.model_copy(update={"absent_files": absent}))
        elif (short := requested.entries.get(name, 0) - total.record.entries_read) > 0:
            absent = (f"{short} of its entries, in files that dask-awkward does not name",)
            total = replace(total, record=total.record.model_copy(update={"absent_files": absent}))
        causes = tuple(requested.causes[path] for path in spec["files"] if path in requested.causes)
        audited.append(
            replace(total, record=total.record.model_copy(update={"skip_causes": causes[:3]}))
        )
    return audited, notes


def _other_trees(name: str, listed: Mapping[str, Any], read: Mapping[str, str]) -> list[str]:
    others = [
        f"{read[path]!r} instead of {tree!r} in {path}"
        for path, tree in listed.items()
        if isinstance(tree, str) and read.get(path) and read[path] != tree
    ]
    if not others:
        return []
    return [
        f"Dataset {name!r}: treename overrode the fileset's trees, and read {listing(others, 2)}. "
        "Leave treename out."
    ]
