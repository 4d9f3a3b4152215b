"""Any storage that fsspec reaches."""

import fnmatch
import posixpath
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import fsspec

from .._util.errors import InputError

DRAFT = ".part"


def is_url(path: object) -> bool:
    text = str(path)
    if re.match(r"(roots?|xroot|https?|davs?|s3|gs|memory):/[^/]", text):
        raise InputError(
            f"{text} looks like a URL that lost a slash, as in a pathlib.Path. Give it as text."
        )
    return "://" in text


def storage_of(url: str) -> tuple[Any, str]:
    """The file system, and the path within it."""
    try:
        # Workers write behind our back, so a listing must never come from a cache.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        remedy = "Check its spelling, and install the package that fsspec needs for it."
        if url.startswith("root:"):
            remedy = (
                'Install xrootd and fsspec-xrootd, as the extra ".[xrootd]" does, on workers too.'
            )
        raise InputError(f"Cannot reach {url}: {str(error).rstrip('.')}. {remedy}") from None


def reconnect(url: str) -> None:
    """Drops the open handles to a server, which stay broken even after it has come back."""
    if is_url(url):
        type(storage_of(url)[0]).clear_instance_cache()


def put(url: str, content: bytes) -> None:
    """Writes under a hidden name, then renames, so that no reader meets half a file."""
    storage, path = storage_of(url)
    folder = posixpath.dirname(path)
    draft = posixpath.join(folder, f".{uuid.uuid4().hex}{DRAFT}")
    try:
        storage.makedirs(folder, exist_ok=True)
        with storage.open(draft, "wb") as stream:
            stream.write(content)
        try:
            storage.mv(draft, path)
        except OSError:  # some storage does not rename onto a file
            storage.rm_file(path)
            storage.mv(draft, path)
        return
    except BaseException as error:
        with suppress(Exception):
            storage.rm_file(draft)
        if not isinstance(error, Exception):
            raise
        cause = "this storage is read-only" if isinstance(error, NotImplementedError) else error
    # Raised apart from an OSError, for which skipbadfiles would drop a valid chunk.
    raise InputError(f"Cannot write {url}: {str(cause).strip()}. Choose a place open to writing.")


@contextmanager
def opened(url: str) -> Iterator[Any]:
    storage, path = storage_of(url)
    with storage.open(path, "rb") as stream:
        yield stream


def get(url: str, most: int = -1) -> bytes:
    with opened(url) as stream:
        return bytes(stream.read(most))


def matching(pattern: str) -> list[str]:
    # A question mark would be taken to begin the options of a URL.
    storage, hidden = storage_of(pattern.replace("?", "*"))
    prefix, path = pattern[: -len(hidden)], pattern[-len(hidden) :]
    matches = storage.glob(path)
    if not matches and path.count("/") == 1:  # XRootD lists its top folder as //name
        names = (posixpath.basename(name) for name in storage.ls("/", detail=False))
        matches = fnmatch.filter([f"/{name}" for name in names], path)
    return [prefix + match for match in sorted(matches)]


def absolute(url: object) -> str:
    """Workers have working folders of their own, so a local path must not be relative."""
    return str(url if is_url(url) else storage_of(str(url))[1]).removeprefix("file://").rstrip("/")


def sweep(url: str) -> list[str]:
    """Removes the drafts that killed workers left. Returns the other files, relative to `url`."""
    storage, root = storage_of(url)
    kept = []
    for path in storage.find(root):
        name = posixpath.basename(path)
        if name.startswith(".") and name.endswith(DRAFT) and len(name) == 33 + len(DRAFT):
            storage.rm_file(path)
        else:
            kept.append(posixpath.relpath(path, root))
    return kept
