"""Keeps arrays in memory up to a limit for the whole process, and the rest in temporary files."""

from __future__ import annotations

import mmap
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
    def append(cls, content: bytes) -> tuple[_SpillFile, int]:
        """Returns the file that now holds the content, and its offset there."""
        with cls._lock:
            file = cls._current.get(os.getpid())
            if file is None or file.stream.tell() > _BYTES_IN_A_FILE:
                file = cls._current[os.getpid()] = cls()
            offset = file.stream.tell()
            if file.stream.write(content) != len(content):
                raise OSError("the disk is full")
        return file, offset


class SpillableArray:
    """An array that is never changed. It stays in memory if there is room, or no disk."""

    _bytes_in_memory = 0

    def __init__(self, array: Array) -> None:
        self._shape = array.shape
        self._dtype = array.dtype
        self._array: Array | None = None
        if array.nbytes and SpillableArray._bytes_in_memory + array.nbytes > BYTES_IN_MEMORY:
            try:
                self._file, self._offset = _SpillFile.append(array.tobytes())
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

    def read(self) -> Array:
        if self._array is not None:
            return self._array
        # Mapped afresh, so that no page stays resident and no reader moves the file's position.
        with mmap.mmap(self._file.stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return np.ndarray(self._shape, self._dtype, content, self._offset).copy()
