"""A digest of a user's function that survives a restart, but not an edit."""

import functools
import hashlib
import itertools
import os
import pickle
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._version import IMPORTED_AT

_MODEL_FILE = re.compile(
    r"[^\0\n]{1,500}\.(json|json\.gz|onnx|ubj|pt|pth|h5|keras|pb|np[yz]|pkl|joblib|xml|model)"
)
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_DEPTH = 12
_MOST_MODEL_FILES = 100


def is_users(module: ModuleType | None) -> bool:
    """Whether a module is the user's own, rather than installed or ours."""
    if module is None or module.__name__.startswith(__name__.partition(".")[0]):
        return False
    path = getattr(module, "__file__", None)
    return module.__name__ == "__main__" or (path is not None and not path.startswith(_INSTALLED))


def file_stamp(path: str | os.PathLike[str]) -> bytes:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return b""
    return f"{status.st_size} {status.st_mtime_ns}".encode()


def model_files(path: str | os.PathLike[str]) -> list[Path]:
    """The file; or those of a folder, which is how some frameworks save a model."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            return [Path(path)]
        if Path(path).name not in ("", ".."):
            inside = list(itertools.islice(Path(path).rglob("*"), _MOST_MODEL_FILES + 1))
            return sorted(filter(Path.is_file, inside)) if len(inside) <= _MOST_MODEL_FILES else []
    return []


def edited_modules() -> list[tuple[str, bytes]]:
    """The user's modules that changed on disk while we ran. New workers run the new code, though
    this process may still hold the old."""
    edited = []
    for name, module in sorted(sys.modules.copy().items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if path and not name.endswith("main__") and is_users(module):
            with suppress(OSError):
                if Path(path).stat().st_mtime > IMPORTED_AT:
                    edited.append((name, file_stamp(path)))
    return edited


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _of_function(function: FunctionType) -> list[Any]:
    names = sorted(_names(function.__code__))
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:
            parts.append(None)
    parts += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [part for part in parts if isinstance(part, ModuleType) and is_users(part)]
    return parts + [vars(module).get(name) for module in modules for name in names]


def _pieces(value: Any, seen: dict[Any, Any], depth: int) -> Iterator[bytes]:
    parts: Any = ()
    if isinstance(value, str | os.PathLike):
        yield ascii(text := str(value)).encode()
        yield file_stamp(text) if _MODEL_FILE.fullmatch(text) else b""
        seen[text] = None
    elif value is None or isinstance(value, bytes | int | float | complex | np.generic | range):
        yield repr(value).encode()
    elif id(value) in seen or depth > _MOST_DEPTH:
        yield b"again"
    else:
        seen[id(value)] = value
        yield type(value).__qualname__.encode()
        if isinstance(value, np.ndarray) and value.dtype != object:
            yield value.tobytes()
        else:
            parts = _parts(value)
    for part in parts:
        yield from _pieces(part, seen, depth + 1)


def _parts(value: Any) -> Any:
    if isinstance(value, dict):
        return [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, FunctionType | type):
        module = sys.modules.get(value.__module__)
        if module is not None and not is_users(module):
            return value.__module__, value.__qualname__, getattr(value, "__wrapped__", None)
        if isinstance(value, FunctionType):
            return _of_function(value)
        defined = {
            k: v
            for k, v in vars(value).items()
            if not k.startswith(("__", "_abc")) or k == "__call__"
        }
        return value.__bases__, defined
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "__dict__") and is_users(sys.modules.get(type(value).__module__)):
        return type(value), vars(value)
    try:
        # A library's object, such as a trained model. It is only ever written, never loaded.
        return [hashlib.sha256(pickle.dumps(value)).digest()]
    except Exception:
        return [getattr(value, "__dict__", None)]


def fingerprint(value: Any) -> str:
    """Covers its code, the user's functions and values that it names, and their model files."""
    digest = hashlib.sha256()
    for piece in _pieces(value, {}, 0):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()[:24]


def named_files(value: Any) -> dict[str, str]:
    """The files that any text in it names, whatever their suffix, with their stamps."""
    seen: dict[Any, Any] = {}
    for _ in _pieces(value, seen, 0):
        pass
    # A model often lies beside the module, and is named from there.
    folders = {
        Path(item.co_filename).parent for item in seen.values() if isinstance(item, CodeType)
    }
    stamps = {}
    for text in (key for key in seen if isinstance(key, str) and not key.endswith(".py")):
        for path in (Path(text), *(folder / text for folder in folders)):
            with suppress(OSError, ValueError):
                if path.is_file():
                    stamps[str(path)] = file_stamp(path).decode()
    return stamps
