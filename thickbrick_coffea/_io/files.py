"""Files, by path or by URL, that are written whole or not at all."""

import io
import os
import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from .._util.errors import InputError, check_flag
from . import remote

PathLike = str | os.PathLike[str]
_written: ContextVar[list[str]] = ContextVar("written")


class KeptOpen(io.BytesIO):
    def close(self) -> None:
        """uproot closes what it writes to, which would discard the bytes."""


def within(folder: PathLike, *names: str) -> Any:
    """A `Path`, or text for a URL, whose double slashes a `Path` would lose."""
    if remote.is_url(folder):
        return posixpath.join(str(folder), *names)
    return Path(folder, *names)


def starting_at(base: PathLike, path: PathLike) -> Any:
    """A path that a user wrote in a file of the folder `base`."""
    if remote.is_url(path):
        return str(path)
    own = Path(path).expanduser()
    return own if own.is_absolute() else within(base, str(own))


def folder_of(path: PathLike) -> Any:
    return (
        str(path).rpartition("/")[0] + "/" if remote.is_url(path) else Path(path).absolute().parent
    )


def exists(path: PathLike) -> bool:
    if not remote.is_url(path):
        return Path(path).exists()
    storage, inner = remote.storage_of(str(path))
    return bool(storage.exists(inner))


@contextmanager
def recording_writes() -> Iterator[list[str]]:
    """Gives a list that gets the path of each file which `atomic` completes meanwhile."""
    paths: list[str] = []
    token = _written.set(paths)
    try:
        yield paths
    finally:
        _written.reset(token)


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that appears under its name only once it is complete."""
    if remote.is_url(path):
        yield (content := KeptOpen())
        remote.put(str(path), content.getvalue())
        _written.get([]).append(str(path))
        return
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
        _written.get([]).append(str(path))
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def refuse_existing(paths: Iterable[PathLike], overwrite: bool) -> None:
    for path in () if check_flag("overwrite", overwrite) else paths:
        if exists(path):
            raise InputError(f"{path} exists. Choose another place, or ask to overwrite it.")
