"""The one place where text files are read and decoded, however an editor saved them."""

import codecs
import gzip
import io
import json
import os
import zlib
from pathlib import Path
from typing import Any

from .._util.errors import InputError
from . import remote

MAX_TEXT_BYTES = 256 << 20
MAX_NESTING = 32

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike[str], most: int = -1) -> bytes:
    if remote.is_url(path):
        try:
            return remote.get(str(path), most)
        except InputError:
            raise
        except Exception as error:  # each kind of storage has errors of its own
            raise InputError(f"Cannot read {path}: {error!r}. Check the URL.") from None
    try:
        with Path(path).open("rb") as stream:
            return stream.read(min(most, os.fstat(stream.fileno()).st_size or most))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text_bytes(path: str | os.PathLike[str]) -> bytes:
    """Unpacked, if the file is gzipped."""
    raw = read_bytes(path, MAX_TEXT_BYTES + 1)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_TEXT_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is not a whole gzip file: {error}. Copy it again.") from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB. Split it up.")
    return raw


def decode(raw: bytes, path: object) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def too_deep(path: object) -> InputError:
    return InputError(f"{path} is nested over {MAX_NESTING} levels deep. Flatten it.")


def check_nesting(document: Any, path: object) -> None:
    """Also bounds the size, since a few YAML aliases can stand for billions of values."""
    level = [document]
    for _ in range(MAX_NESTING):
        holders = [v.values() if isinstance(v, dict) else v for v in level if _holds(v)]
        if not holders:
            return
        if sum(map(len, holders)) > MAX_TEXT_BYTES // 16:
            raise InputError(f"{path} expands to too many values. Split it up.")
        level = [item for holder in holders for item in holder]
    raise too_deep(path)


def _holds(value: Any) -> bool:
    return isinstance(value, dict | list)


def parse_json(text: str, path: object) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise InputError(f"{path} has the key {key!r} twice. Remove or rename one.")
            result[key] = value
        return result

    try:
        document = json.loads(text, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    except RecursionError:
        raise too_deep(path) from None
    check_nesting(document, path)
    return document
