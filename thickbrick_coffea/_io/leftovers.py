"""Removes what an earlier run wrote and this one did not replace, and nothing else."""

import hashlib
import json
import posixpath
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._util.errors import InputError, listing, warn
from . import remote
from .documents import read_document
from .files import PathLike, watching_writes, within, write_text


def _files_in(folder: str) -> list[str]:
    storage, root = remote.storage_of(folder)
    paths = storage.find(root) if storage.exists(root) else []
    return sorted(posixpath.relpath(path, root) for path in paths)


def _digest(path: PathLike) -> str:
    return hashlib.sha256(remote.get(str(path))).hexdigest()


def _remove(folder: str, name: str) -> None:
    """Removes a file, and the local folders that this leaves empty."""
    storage, root = remote.storage_of(folder)
    storage.rm_file(posixpath.join(root, name))
    with suppress(OSError):
        for parent in [] if remote.is_url(folder) else Path(name).parents[:-1]:
            Path(folder, parent).rmdir()


def _resolved(path: PathLike) -> str:
    return str(path) if remote.is_url(path) else str(Path(path).resolve())


@contextmanager
def replacing(output: PathLike, name: str, overwrite: bool) -> Iterator[None]:
    """Leaves a subfolder of the output with nothing of ours but what is written meanwhile.

    A hidden list beside it has the digest of each file, so one that was edited since is kept.
    """
    folder, manifest = _resolved(within(output, name)), within(output, f".{name}.json")
    try:
        earlier = dict(read_document(manifest))
    except (InputError, TypeError, ValueError):
        earlier = {}
    with watching_writes(overwrite) as paths:
        yield
    written = set(map(_resolved, paths))
    digests, kept = {}, []
    for file in _files_in(folder):
        path = within(folder, file)
        if _resolved(path) in written:
            digests[file] = _digest(path)
        elif file in earlier and earlier[file] == _digest(path):
            _remove(folder, file)
        else:
            kept.append(file)
    write_text(manifest, json.dumps(digests, indent=1) + "\n")
    if kept:
        warn(
            [
                f"{within(output, name)} also holds {listing(kept, 20)}, which this run did not "
                "write. They may be yours, so they are kept. Remove any that are of an earlier run."
            ]
        )


def remove_files(folder: PathLike, is_ours: Callable[[str], bool]) -> None:
    for file in filter(is_ours, _files_in(str(folder))):
        _remove(str(folder), file)
