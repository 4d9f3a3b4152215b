"""Files that workers write, on any storage that fsspec reaches."""

import posixpath
import uuid

import fsspec

DRAFT = ".part"


def put(url: str, content: bytes) -> None:
    """Writes under a hidden name, then renames, so that no reader meets half a file."""
    storage, path = fsspec.core.url_to_fs(url)
    folder = posixpath.dirname(path)
    storage.makedirs(folder, exist_ok=True)
    draft = posixpath.join(folder, f".{uuid.uuid4().hex}{DRAFT}")
    try:
        with storage.open(draft, "wb") as stream:
            stream.write(content)
        if "file" not in storage.protocol and storage.exists(path):
            storage.rm_file(path)  # XRootD does not rename onto an existing file
        storage.mv(draft, path)
    except BaseException:
        if storage.exists(draft):
            storage.rm_file(draft)
        raise


def get(url: str) -> bytes:
    storage, path = fsspec.core.url_to_fs(url)
    with storage.open(path, "rb") as stream:
        return bytes(stream.read())


def absolute(url: object) -> str:
    """Workers have working folders of their own, so a local path must not be relative."""
    storage, path = fsspec.core.url_to_fs(str(url))
    return str(path if "file" in storage.protocol else url).rstrip("/")


def sweep(url: str) -> list[str]:
    """Removes the drafts that killed workers left. Returns the other files, relative to `url`."""
    storage, root = fsspec.core.url_to_fs(url)
    kept = []
    for path in storage.find(root):
        name = posixpath.basename(path)
        if name.startswith(".") and name.endswith(DRAFT) and len(name) == 33 + len(DRAFT):
            storage.rm_file(path)
        else:
            kept.append(posixpath.relpath(path, root))
    return kept
