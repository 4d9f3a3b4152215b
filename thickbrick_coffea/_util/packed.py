"""Arrays that are kept without their zeros. Most cells of a dataset's sums hold no event."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .arrays import Array


class _Sparse(NamedTuple):
    shape: tuple[int, ...]
    #: A bit for each element.
    filled: Array
    values: Array


def _pack(array: Array) -> Array | _Sparse:
    filled = array.ravel() != 0
    if filled.sum() >= 0.8 * filled.size:
        return array
    return _Sparse(array.shape, np.packbits(filled), array.ravel()[filled])


class PackedArrays(Mapping[str, Array]):
    """Gives each array in full when it is asked for."""

    def __init__(self, arrays: Iterable[tuple[str, Array]] = ()) -> None:
        self._held = {key: _pack(array) for key, array in arrays}

    def __getitem__(self, key: str) -> Array:
        if not isinstance(held := self._held[key], _Sparse):
            return held
        array = np.zeros(held.shape, held.values.dtype)
        filled = np.unpackbits(held.filled, count=array.size).view(bool)
        array.ravel()[np.flatnonzero(filled)] = held.values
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
