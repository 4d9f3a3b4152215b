"""Arrays that are kept without their zeros. Most cells of a dataset's sums hold no event."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .spill import SpillableArray


class _Sparse(NamedTuple):
    shape: tuple[int, ...]
    #: A bit for each element.
    filled: SpillableArray
    values: SpillableArray


def _pack(array: Array) -> SpillableArray | _Sparse:
    filled = array.ravel() != 0
    if np.count_nonzero(filled) >= 0.8 * filled.size:
        return SpillableArray(array)
    values = array.ravel().take(np.flatnonzero(filled))
    return _Sparse(array.shape, SpillableArray(np.packbits(filled)), SpillableArray(values))


class PackedArrays(Mapping[str, Array]):
    """Gives each array in full when it is asked for."""

    def __init__(
        self, arrays: Iterable[tuple[str, Array]] = (), beside: Mapping[str, Array] | None = None
    ) -> None:
        """It holds those of `beside` too, unless `arrays` has the same key."""
        self._held: dict[str, SpillableArray | _Sparse] = {}
        if isinstance(beside, PackedArrays):
            self._held, beside = dict(beside._held), None  # noqa: SLF001
        self._held |= {key: _pack(array) for key, array in chain((beside or {}).items(), arrays)}

    def __getitem__(self, key: str) -> Array:
        if not isinstance(held := self._held[key], _Sparse):
            return held.read()
        values = held.values.read()
        array = np.zeros(held.shape, values.dtype)
        filled = np.unpackbits(held.filled.read(), count=array.size).view(bool)
        array.ravel()[np.flatnonzero(filled)] = values
        return array

    def __contains__(self, key: object) -> bool:
        return key in self._held

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)

    def renamed(self, old_keys: Mapping[str, str]) -> PackedArrays:
        """Some of them, under new keys and without a copy."""
        other = PackedArrays()
        other._held = {new: self._held[old] for new, old in old_keys.items()}
        return other
