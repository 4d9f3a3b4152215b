"""Gets code to dask workers that lack it, and loads a model once in each."""

import hashlib
import inspect
import io
import os
import sys
import threading
import zipfile
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from .._util.environment import version_differences
from .._util.errors import InputError, counted, listing, warn
from .._util.fingerprint import file_stamp, fingerprint, model_files
from .._util.logs import log

MAX_SHIPPED_BYTES = 200 << 20
_PACKAGE = __name__.partition(".")[0]
_EVENT_FILES = (".root", ".parquet", ".pyc")

Loaded = TypeVar("Loaded")
_loaded: dict[str, Any] = {}
_loading = threading.RLock()
_models_used = threading.local()


def load_once(loader: Callable[..., Loaded], *args: Any) -> Loaded:
    """Loads a model once in each worker, and again only if its file changes.

    Args:
        loader: A function or class, such as `onnxruntime.InferenceSession`.
        args: Its arguments, such as the model's path.

    Returns:
        What `loader(*args)` gave.

    >>> tb.load_once(list, "ab") is tb.load_once(list, "ab")
    True
    """
    # By name and code, since a loader defined in a notebook arrives anew with every chunk.
    name = [getattr(loader, attribute, None) for attribute in ("__module__", "__qualname__")]
    closure = [cell.cell_contents for cell in getattr(loader, "__closure__", None) or ()]
    code = [loader.__code__, loader.__defaults__, closure] if inspect.isfunction(loader) else loader
    files = [
        file for arg in args if isinstance(arg, str | os.PathLike) for file in model_files(arg)
    ]
    key = fingerprint([name, code, args, list(map(file_stamp, files))])
    with _loading:
        if key not in _loaded:
            digests = {str(file): content_hash(str(file)) for file in files}
            _loaded[key] = loader(*args), digests
        model, digests = _loaded[key]
        vars(_models_used).setdefault("files", {}).update(digests)
        return model


@lru_cache(maxsize=256)
def _hash_at(path: str, stamp: bytes) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def content_hash(path: str) -> str:
    return _hash_at(path, file_stamp(path)) if Path(path).is_file() else ""


def take_models_used() -> dict[str, str]:
    """The files that `load_once` served in this thread since the last call, and their hashes.

    Shipped ones are left out: they lie elsewhere on each worker, and the shipment has its digest.
    """
    files = vars(_models_used).pop("files", {})
    return {path: digest for path, digest in files.items() if "shipped-code-" not in path}


def shipped_digest() -> str:
    """On a worker, what tells the shipment that it runs from any other; else nothing."""
    folder = Path(__file__).parents[2].name
    return folder if folder.startswith("shipped-code-") else ""


def _location(item: Any) -> Path | None:
    """The file or folder that holds an item; None if it travels inside the processor anyway."""
    if isinstance(item, str | os.PathLike):
        if not Path(item).exists():
            raise InputError(f"Cannot ship {item}: there is no such file or folder.")
        return Path(item).resolve()
    while isinstance(item, partial):
        item = item.func
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    top = sys.modules.get(str(name).partition(".")[0])
    if top is None or top.__name__ == "__main__":
        return None
    return Path(next(iter(top.__path__)) if hasattr(top, "__path__") else str(top.__file__))


def _members(place: Path) -> Iterator[tuple[str, Path]]:
    for path in sorted(place.rglob("*")) if place.is_dir() else [place]:
        name = path.relative_to(place.parent)
        hidden = any(part.startswith(".") for part in name.parts[1:])
        if path == place or (path.is_file() and not hidden and path.suffix not in _EVENT_FILES):
            yield name.as_posix(), path


def _archive(places: list[Path]) -> bytes:
    members = dict(member for place in places for member in _members(place))
    if sum(path.stat().st_size for path in members.values()) > MAX_SHIPPED_BYTES:
        raise InputError(
            f"There is over {MAX_SHIPPED_BYTES >> 20} MiB to ship. Move large files out of the "
            "package, to storage that the workers reach."
        )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, path in members.items():
            # No dates, so that the same content always has the same digest.
            archive.writestr(zipfile.ZipInfo(name), path.read_bytes(), zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _plugin(content: bytes, modules: set[str]) -> Any:
    from distributed import WorkerPlugin

    digest, driver = hashlib.sha256(content).hexdigest()[:16], (os.getpid(), id(sys.modules))

    # A local class is pickled whole, as it must be for workers that cannot import us yet.
    class ShippedCode(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            import importlib
            import sys

            if (os.getpid(), id(sys.modules)) == driver:
                return  # the driver's own process has the code, and objects of it
            folder = Path(worker.local_directory) / f"shipped-code-{digest}"
            if sys.path[0] == str(folder):
                return
            zipfile.ZipFile(io.BytesIO(content)).extractall(folder)
            sys.path[:] = [str(folder), *(p for p in sys.path if "shipped-code-" not in p)]
            for name in [name for name in sys.modules if name.partition(".")[0] in modules]:
                del sys.modules[name]
            importlib.invalidate_caches()

    return ShippedCode()


def ship(client: Any, *code: Any) -> None:
    """Sends this package and your code to a client's workers, those that join later included.

    Call it again after an edit, with the same list.

    Args:
        client: A `distributed.Client`.
        code: Functions, modules, or paths of files and folders. A function brings its whole top-
            level package, data files included.
    """
    places = [place for item in (sys.modules[_PACKAGE], *code) if (place := _location(item))]
    modules = {place.stem for place in places if place.is_dir() or place.suffix == ".py"}
    plugin = _plugin(_archive(places), modules)
    client.register_plugin(plugin, name=_PACKAGE)
    # The scheduler unpickles each task, and with it our Checkpointer or a user's schema.
    client.run_on_scheduler(lambda dask_scheduler: plugin.setup(dask_scheduler))

    def versions_there() -> dict[str, str]:
        from thickbrick_coffea._util.environment import versions

        return versions()

    versions_by_worker = client.run(versions_there).values()
    names = listing(place.name for place in places)
    log.info("Shipped %s to %s", names, counted(len(versions_by_worker), "worker"))
    warn(version_differences(item for versions in versions_by_worker for item in versions.items()))
