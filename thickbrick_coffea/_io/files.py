"""Files, by path or by URL, that are written whole or not at all."""

import io
import os
import posixpath
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from .._util.errors import InputError, check_flag
from . import remote

PathLike = str | os.PathLike[str]
#: The lists that record what is written, and whether files may be replaced.
_watch: ContextVar[tuple[tuple[list[str], ...], bool]] = ContextVar("watch", default=((), True))
#: What tells apart the kinds of file that we write. A file is only replaced by one of its kind.
_KINDS = (
    rb"\APK\x03\x04.{26}header\.json",
    rb"\Aroot\x00",
    rb"\A%PDF",
    rb"\A\x89PNG",
    rb"\x00",
    rb'\A.{0,20}"format": "thickbrick_coffea\.',
    rb"\A# Written by thickbrick_coffea",
    rb"\A# (Relative paths start at this file|[^\n]*`thickbrick-coffea init`)",
    rb'<p class="quiet">thickbrick_coffea ',
)
_ENDS = 4096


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
    expanded = Path(path).expanduser()
    return expanded if expanded.is_absolute() else within(base, str(expanded))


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
def watching_writes(overwrite: bool = True) -> Iterator[list[str]]:
    """Gives a list that gets the path of each file which `atomic` completes meanwhile. Without
    `overwrite`, none of them may replace a file."""
    paths: list[str] = []
    outer, may_replace = _watch.get()
    token = _watch.set(((*outer, paths), may_replace and check_flag("overwrite", overwrite)))
    try:
        yield paths
    finally:
        _watch.reset(token)


def _kind_of(stream: IO[bytes]) -> bytes | None:
    """Returns the pattern that its ends match. That is empty for plain text, and None if it is
    empty itself."""
    size = stream.seek(0, os.SEEK_END)
    ends = b""
    for start in (0, max(size - _ENDS, 0)):
        stream.seek(start)
        ends += stream.read(_ENDS)
    return next((kind for kind in _KINDS if re.search(kind, ends, re.S)), b"") if size else None


def _refuse_foreign(path: PathLike, content: IO[bytes]) -> None:
    """Refuses to replace a file that we cannot have written, as it is of another kind."""
    if not exists(path):
        return
    with remote.opened(str(path)) if remote.is_url(path) else Path(path).open("rb") as stream:
        if _kind_of(stream) not in (None, _kind_of(content)):
            raise _not_ours(path)


def refuse_unmarked(path: PathLike, companion: PathLike) -> None:
    """The same for a file that bears no mark of ours, by one that we always write beside it."""
    if exists(path) and not exists(companion):
        raise _not_ours(path)


def _not_ours(path: PathLike) -> InputError:
    return InputError(
        f"{path} exists, and is not a file of this kind that thickbrick_coffea wrote. It is never "
        "replaced. Choose another name, or move it away."
    )


def _publish_new(draft: Path, path: Path) -> None:
    try:
        # Unlike a rename, a link fails if another process was first.
        os.link(draft, path)
    except OSError:
        if path.exists():
            kept = draft.replace(path.with_stem(f"{path.stem}-{draft.name[1:9]}"))
            raise InputError(
                f"{path} has appeared since this run began, and is left as it is. What this run "
                f"made is in {kept}. Give each run an output of its own."
            ) from None
        draft.replace(path)  # this storage has no links


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that appears under its name only once it is complete."""
    records, may_replace = _watch.get()
    if remote.is_url(path):
        yield (content := KeptOpen())
        refuse_existing([path], may_replace)
        _refuse_foreign(path, content)
        remote.put(str(path), content.getvalue())
    else:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        draft = Path(path).with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("w+b") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            with draft.open("rb") as stream:
                _refuse_foreign(path, stream)
            (Path.replace if may_replace else _publish_new)(draft, Path(path))
        finally:
            draft.unlink(missing_ok=True)
    for paths in records:
        paths.append(str(path))


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def refuse_existing(paths: Iterable[PathLike], overwrite: bool) -> None:
    for path in () if check_flag("overwrite", overwrite) else paths:
        if exists(path):
            raise InputError(f"{path} exists. Choose another place, or pass overwrite=True.")
