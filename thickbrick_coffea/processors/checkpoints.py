"""Checkpoints that belong to one pass, one configuration and one version of `observe`."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from coffea.processor import CheckpointerABC

from ..method.errors import InputError
from ..method.storage import PathLike, Stored, read_archive, write_archive
from ..method.version import __version__
from . import remote
from .base import Pass
from .cluster import shipped_digest
from .filesets import is_parquet
from .fingerprint import file_stamp, fingerprint
from .output import as_hist
from .running import Unfinished


class _Saved(Stored):
    key: str
    dataset: str
    chunks: list[str]
    numbers: dict[str, int | float]
    hists: list[str]
    packed: list[str]
    versions: list[tuple[str, str]]


class Checkpointer(CheckpointerABC):
    """For `Runner(checkpointer=...)`: an interrupted pass goes on where it stopped.

    `directory` is a path or fsspec URL that all workers reach. A checkpoint is used only for the
    same chunk, metadata, settings and code of `observe`. Change `tag` when something else has
    changed, such as a remote model or an installed package.
    """

    def __init__(self, directory: PathLike, *, tag: str = "") -> None:
        self._directory, self._tag = remote.absolute(directory), tag

    def _url(self, metadata: Mapping[str, Any], processor: Any) -> str:
        processor = processor.inner if isinstance(processor, Unfinished) else processor
        if not isinstance(processor, Pass):
            raise InputError(
                "tb.Checkpointer stores only the output of our two processors. For your own, use "
                "coffea's SimpleCheckpointer with a new folder for each pass and configuration."
            )
        release = __version__, shipped_digest()
        owner = hashlib.sha256(f"{processor._identity} {self._tag} {release}".encode())
        # coffea knows a Parquet file by its name alone, so a rewritten one would look the same.
        path = metadata["filename"]
        stamp = file_stamp(path) if is_parquet(path) else b""
        chunk = fingerprint([sorted(metadata.items(), key=lambda item: str(item[0])), stamp])
        return f"{self._directory}/{owner.hexdigest()[:16]}/{chunk}.zip"

    def load(self, metadata: Mapping[str, Any], processor_instance: Any) -> Any:
        url = self._url(metadata, processor_instance)
        try:
            saved, arrays = read_archive(io.BytesIO(remote.get(url)), "checkpoint", _Saved)
        except (OSError, InputError):
            return None  # absent or damaged: the chunk is read again
        part = {
            "chunks": set(saved.chunks),
            "numbers": saved.numbers,
            "hists": {name: as_hist(arrays[str(i)]) for i, name in enumerate(saved.hists)},
            "packed": {bytes.fromhex(item) for item in saved.packed},
            "versions": set(saved.versions),
        }
        return {"out": {saved.key: {saved.dataset: part}}, "processed": set(), "metrics": {}}

    def save(self, output: Any, metadata: Mapping[str, Any], processor_instance: Any) -> None:
        ((key, parts),) = output["out"].items()
        ((dataset, part),) = parts.items()
        header = _Saved(
            key=key,
            dataset=dataset,
            chunks=list(part["chunks"]),
            numbers=part["numbers"],
            hists=list(part["hists"]),
            packed=[item.hex() for item in part["packed"]],
            versions=sorted(part["versions"]),
        )
        stream = io.BytesIO()
        arrays = {str(i): np.asarray(one.view()) for i, one in enumerate(part["hists"].values())}
        write_archive(stream, "checkpoint", header, arrays)
        try:
            remote.put(self._url(metadata, processor_instance), stream.getvalue())
            return
        except OSError as error:
            cause = repr(error)
        # Raised apart from the OSError, for which skipbadfiles would drop a sound chunk.
        raise InputError(f"Cannot write checkpoints to {self._directory}: {cause}. Choose another.")
