"""The versioned JSON and zip formats, which are read without running anything."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable
from typing import IO, Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_serializer

from .._util.arrays import Array
from .._util.errors import InputError
from .._util.packed import PackedArrays
from .._version import __version__
from .files import PathLike
from .remote import is_url
from .text_files import MAX_TEXT_BYTES, decode, parse_json, read_bytes

#: Each version only adds fields, whose defaults say what the earlier ones meant.
FORMAT_VERSION = 4
MAX_ARRAY_BYTES = 16 << 30


class Stored(BaseModel):
    """A part of a stored file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class SparselyStored(Stored):
    """Its `optional` fields are written only if they hold something, so older releases read it."""

    optional: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused(self, serialise: Any) -> Any:
        fields = serialise(self)
        return {name: value for name, value in fields.items() if value or name not in self.optional}


Model = TypeVar("Model", bound=BaseModel)


def readable_json(value: Any, indent: str = "") -> str:
    """Indented JSON that keeps each list of plain values on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(k)}: {readable_json(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        lines = [inner + readable_json(item, inner) for item in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def to_document(kind: str, content: BaseModel) -> str:
    stamp = {"format": f"thickbrick_coffea.{kind}", "version": FORMAT_VERSION}
    fields = content.model_dump(mode="json")
    return readable_json({**stamp, "written_by": __version__, **fields}) + "\n"


def damaged(path: object, kind: str, cause: object) -> InputError:
    return InputError(f"{path} is not a whole {kind} file: {cause}. Copy or make it again.")


def from_document(raw: bytes, kind: str, model: type[Model], path: object) -> Model:
    try:
        document = parse_json(decode(raw, path), path)
    except InputError as error:
        raise damaged(path, kind, str(error).rstrip(".")) from None
    stated = document.pop("format", None) if isinstance(document, dict) else None
    if stated != f"thickbrick_coffea.{kind}":
        raise InputError(f"{path} is not a {kind} file: its format is {stated!r}. Check the path.")
    version, writer = document.pop("version", None), document.pop("written_by", "unknown")
    if not isinstance(version, int):
        raise damaged(path, kind, f"its version is {version!r}, not a whole number")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, from release {writer}. This release reads "
            f"versions 1 to {FORMAT_VERSION}. Upgrade thickbrick_coffea."
        )
    try:
        return model.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "content"
        raise damaged(path, kind, f"{field}: {first['msg']}") from None


def write_archive(
    stream: IO[bytes], kind: str, header: BaseModel, arrays: Iterable[tuple[str, Array]]
) -> None:
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", to_document(kind, header))
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array, "<f8"), (1, 0))


def _read_array(raw: bytes) -> Array:
    # np.load would allocate whatever shape the header claims before reading a byte.
    stream = io.BytesIO(raw)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if fortran or dtype != "<f8" or 8 * math.prod(shape) != len(raw) - stream.tell():
        raise ValueError("an array is not the plain float64 that its header describes")
    array = np.frombuffer(raw, "<f8", offset=stream.tell()).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("an array holds NaN or infinity")
    return array


def read_archive(
    source: PathLike | IO[bytes], kind: str, model: type[Model]
) -> tuple[Model, PackedArrays]:
    opened = source
    if isinstance(source, str | os.PathLike):
        if is_url(source):
            opened = io.BytesIO(read_bytes(source))
        else:
            read_bytes(source, 1)  # for its message, if the file is not there
    try:
        with zipfile.ZipFile(opened) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            header_size = archive.getinfo("header.json").file_size
            if unpacked > MAX_ARRAY_BYTES or header_size > MAX_TEXT_BYTES:
                raise InputError(
                    f"{source} unpacks to more than we read ({MAX_ARRAY_BYTES >> 30} GiB of arrays,"
                    f" {MAX_TEXT_BYTES >> 20} MiB of header). Save fewer datasets in each file."
                )
            header = from_document(archive.read("header.json"), kind, model, source)
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return header, PackedArrays((n[:-4], _read_array(archive.read(n))) for n in names)
    except InputError:
        raise
    except (
        zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, RuntimeError
    ) as error:  # fmt: skip
        raise damaged(source, kind, error) from None
