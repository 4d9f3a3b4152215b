"""Arrays that are kept without their zeros. Most cells of a dataset's sums hold no event."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .spill import SpillableArray


class _Sparse(NamedTuple):
    shape: tuple[int, ...]
    #: A bit for each element.
    filled: SpillableArray
    values: SpillableArray


class _Cells(NamedTuple):
    """An array whose rows fill the same few cells. Many such arrays share the two that hold it."""

    shape: tuple[int, ...]
    cells: SpillableArray
    #: Shaped (cell, row).
    values: SpillableArray
    span: slice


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
        self._held: dict[str, SpillableArray | _Sparse | _Cells] = {}
        if isinstance(beside, PackedArrays):
            self._held, beside = dict(beside._held), None  # noqa: SLF001
        self._held |= {key: _pack(array) for key, array in chain((beside or {}).items(), arrays)}

    @classmethod
    def of_cells(
        cls, keys: Sequence[str], shape: tuple[int, ...], cells: Array, values: Array
    ) -> PackedArrays:
        """Returns arrays of one shape without ever making them. The rising `cells` count through a
        row of each array in turn, and the `values` are shaped (cell, row)."""
        size, packed = math.prod(shape[1:]), cls()
        ends = np.searchsorted(cells, np.arange(len(keys) + 1) * size).tolist()
        held = SpillableArray((cells % size).astype(np.int32)), SpillableArray(values)
        for key, span in zip(keys, pairwise(ends), strict=True):
            packed._held[key] = _Cells(shape, *held, slice(*span))
        return packed

    def __or__(self, other: Mapping[str, Array]) -> PackedArrays:
        joined = PackedArrays(beside=other)
        joined._held = self._held | joined._held
        return joined

    def row_totals(self, key: str) -> Array:
        if isinstance(held := self._held[key], _Cells):
            return np.asarray(held.values.read(held.span).sum(axis=0))
        array = self[key]
        return np.asarray(array.reshape(len(array), -1).sum(axis=1))

    def __getitem__(self, key: str) -> Array:
        if isinstance(held := self._held[key], SpillableArray):
            return held.read()
        if isinstance(held, _Cells):
            array = np.zeros((held.shape[0], math.prod(held.shape[1:])))
            array[:, held.cells.read(held.span)] = held.values.read(held.span).T
            return array.reshape(held.shape)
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
