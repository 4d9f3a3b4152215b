"""Checkpoints that belong to one pass, one configuration and one version of `observe`."""

import hashlib
import io
import threading
from collections.abc import Mapping
from typing import Any

from .._io import remote
from .._io.files import PathLike
from .._io.formats import Stored, read_archive, write_archive
from .._util.compatibility import (
    PendingResult,
    drops_postprocessed,
    from_coffea,
    require_checkpoints,
)
from .._util.errors import InputError
from .._util.fingerprint import file_stamp, fingerprint
from .._util.logs import log
from .._util.public import unwrap
from .._version import __version__
from ..histograms.by_dataset import DatasetSums
from ..processors.event_output import digest_of_stamped
from ..processors.output import PassOutput, find_outputs
from ..processors.passes import Pass
from ..processors.processor import PassProcessor
from ..samples.filesets import is_parquet
from ..samples.records import DatasetRecord
from .cluster import content_hash, shipped_digest, take_models_used
from .run import RawOutput


class _Saved(Stored):
    #: Each region's records and the keys of their arrays, by the key of its pass.
    regions: dict[str, list[tuple[DatasetRecord, list[str]]]]
    versions: frozenset[tuple[str, str]]
    #: The hash of each file that `load_once` served for the chunk.
    models: dict[str, str]
    #: The stamp of each file that `observe` names, and did not itself write to.
    named_files: dict[str, str]
    #: The digest of each file of stamped events, which a pass with other cuts may replace.
    stamped: dict[str, str]


_before_the_chunk = threading.local()


def _pass_of(processor: Any) -> Pass:
    processor = processor.inner if isinstance(processor, RawOutput) else processor
    if not isinstance(processor, PassProcessor):
        raise InputError(
            "tb.Checkpointer stores only the output of our two processors. For your own, use "
            "coffea's SimpleCheckpointer with a new folder for each pass and configuration."
        )
    return unwrap(processor)


_Base: Any = from_coffea("CheckpointerABC") or object


class Checkpointer(_Base):
    """For `Runner(checkpointer=...)`: an interrupted pass goes on where it stopped.

    A checkpoint is used only for the same chunk, metadata, settings and code of `observe`.

    Args:
        directory: A path or fsspec URL that all workers reach.
        tag: Any text. Change it when something else has changed, such as a remote model or an
            installed package.
    """

    def __init__(self, directory: PathLike, *, tag: str = "") -> None:
        require_checkpoints()
        self._directory, self._tag = remote.absolute(directory), tag

    def _url(self, metadata: Mapping[str, Any], processor: Any) -> str:
        release = __version__, shipped_digest()
        owner = hashlib.sha256(f"{_pass_of(processor).identity} {self._tag} {release}".encode())
        # coffea knows a Parquet file by its name alone, so a rewritten one would look the same.
        path = metadata["filename"]
        stamp = b""
        if is_parquet(path):
            storage, inner = remote.storage_of(path)
            facts = storage.info(inner)
            stamp = repr([facts.get(name) for name in ("size", "mtime", "ETag")]).encode()
        # As bytes, so that a ROOT file is known by its UUID and not by its date.
        facts = {**metadata, "filename": path.encode()}
        chunk = fingerprint([sorted(facts.items(), key=lambda item: str(item[0])), stamp])
        return f"{self._directory}/{owner.hexdigest()[:16]}/{chunk}.zip"

    def load(self, metadata: Mapping[str, Any], processor_instance: Any) -> Any:
        """The Runner calls this before it reads a chunk.

        Args:
            metadata: Of the chunk.
            processor_instance: The processor that would read it.

        Returns:
            The chunk's saved output, or None if it has to be read.
        """
        url = self._url(metadata, processor_instance)
        take_models_used()
        named = _pass_of(processor_instance).named_files
        _before_the_chunk.stamps = {path: file_stamp(path) for path in named}
        try:
            saved, arrays = read_archive(io.BytesIO(remote.get(url)), "checkpoint", _Saved)
        except Exception:  # absent or damaged, in any storage's words: the chunk is read again
            return None
        retrained = any(content_hash(path) != digest for path, digest in saved.models.items())
        if retrained or any(named.get(path, old) != old for path, old in saved.named_files.items()):
            return None
        if any(digest_of_stamped(file) != digest for file, digest in saved.stamped.items()):
            return None
        log.debug("Took the checkpoint %s", url)
        outputs = {}
        for key, parts in saved.regions.items():
            sums, unbinned = {}, {}
            for j, (record, names) in enumerate(parts):
                restored = {name: arrays[f"{key} {j} {i}"] for i, name in enumerate(names)}
                sums[record.dataset] = DatasetSums(record, restored)
                if f"{key} {j}" in arrays:
                    unbinned[record.dataset] = (arrays[f"{key} {j}"],)
            outputs[key] = PassOutput(sums, unbinned, saved.versions)
        is_wrapped = drops_postprocessed() and not isinstance(processor_instance, RawOutput)
        return {
            "out": PendingResult(outputs) if is_wrapped else outputs,
            "processed": set(),
            "metrics": {},
        }

    def save(self, output: Any, metadata: Mapping[str, Any], processor_instance: Any) -> None:
        """The Runner calls this after it has read a chunk.

        Args:
            output: Of the chunk.
            metadata: Of the chunk.
            processor_instance: The processor that read it.
        """
        regions, arrays = {}, dict[str, Any]()
        for key, of_pass in find_outputs(output["out"]):
            regions[key] = [(sums.record, list(sums.arrays)) for sums in of_pass.sums.values()]
            for j, (dataset, sums) in enumerate(of_pass.sums.items()):
                arrays |= {f"{key} {j} {i}": array for i, array in enumerate(sums.arrays.values())}
                if dataset in of_pass.unbinned:
                    (arrays[f"{key} {j}"],) = of_pass.unbinned[dataset]
        named, before = _pass_of(processor_instance).named_files, _before_the_chunk.stamps
        files = (f for parts in regions.values() for record, _ in parts for f in record.event_files)
        header = _Saved(
            stamped={file: digest_of_stamped(file) for file in files},
            regions=regions,
            versions=of_pass.versions,
            models=take_models_used(),
            named_files={
                path: digest for path, digest in named.items() if file_stamp(path) == before[path]
            },
        )
        stream = io.BytesIO()
        write_archive(stream, "checkpoint", header, arrays.items())
        remote.put(self._url(metadata, processor_instance), stream.getvalue())
