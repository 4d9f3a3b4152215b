"""Keeps arrays in memory up to a limit for the whole process, and the rest in temporary files."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from typing import Any, ClassVar

import numpy as np

from .arrays import Array
from .logs import log

BYTES_IN_MEMORY = 256 << 20
# A file is freed only with the last of its arrays, so none may grow for ever.
_BYTES_IN_A_FILE = 256 << 20


class _SpillFile:
    """A temporary file without a name, which the system removes even after a crash."""

    _lock = threading.Lock()
    #: The file that is being filled, by process: a forked one must not write to its parent's.
    _current: ClassVar[weakref.WeakValueDictionary[int, _SpillFile]] = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.stream.close)

    @classmethod
    def append(cls, content: Array) -> tuple[_SpillFile, int]:
        """Returns the file that now holds the content, and its offset there."""
        with cls._lock:
            file = cls._current.get(os.getpid())
            if file is None or file.stream.tell() > _BYTES_IN_A_FILE:
                file = cls._current[os.getpid()] = cls()
            offset = file.stream.tell()
            if file.stream.write(np.ascontiguousarray(content).data) != content.nbytes:
                raise OSError("the disk is full")
        return file, offset


class SpillableArray:
    """An array that is never changed. It stays in memory if there is room, or no disk."""

    _bytes_in_memory = 0

    def __init__(self, array: Array) -> None:
        self._shape = array.shape
        self._dtype = array.dtype
        self._array: Array | None = None
        is_full = SpillableArray._bytes_in_memory + array.nbytes > BYTES_IN_MEMORY
        if array.nbytes and is_full and hasattr(os, "preadv"):
            try:
                self._file, self._offset = _SpillFile.append(array)
                return
            except OSError as error:
                log.debug("An array stays in memory, for want of a temporary file: %s", error)
        self._array = array
        SpillableArray._bytes_in_memory += array.nbytes

    def __del__(self) -> None:
        if self._array is not None:
            type(self)._bytes_in_memory -= self._array.nbytes  # noqa: SLF001

    def __reduce__(self) -> tuple[Any, ...]:
        return SpillableArray, (self.read(),)

    def read(self, rows: slice = slice(None)) -> Array:
        if self._array is not None:
            return self._array[rows]
        start, stop, _ = rows.indices(self._shape[0])
        array = np.empty((stop - start, *self._shape[1:]), self._dtype)
        offset = self._offset + start * array[:1].nbytes
        # Unlike read, this does not move the file's position, which forked processes share.
        if (
            array.size
            and os.preadv(self._file.stream.fileno(), [array.data], offset) != array.nbytes
        ):
            raise OSError("a temporary file of sums could not be read whole")
        return array
