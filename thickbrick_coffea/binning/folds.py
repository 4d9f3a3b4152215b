"""Divides events among folds by their identity, so that chunking and order do not matter."""

import zlib
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._util.arrays import Array, per_event, pieces
from .._util.errors import InputError

MAX_FOLDS = 20

#: What identifies an event: `event_id`, its file's name and entry, or its x and score.
FoldRule = Literal["event_id", "entry", "values"]


def _bits(column: Array) -> Array:
    if column.dtype.kind in "US":
        names, inverse = np.unique(column.astype(str), return_inverse=True)
        return np.array([zlib.crc32(name.encode()) for name in names], np.uint64)[inverse]
    if column.dtype.kind != "f":
        return column.astype(np.uint64)
    return np.ascontiguousarray(column, np.float64).view(np.uint64)


def hash_columns(columns: Sequence[Array]) -> Array:
    """A 64-bit hash of each row. Stored categorizers depend on it: it must never change.

    Each column passes through SplitMix64's finaliser, whose every output bit depends on every
    input bit. That is why only even, or only odd, event numbers still fill all folds.
    """
    keys = np.zeros(len(columns[0]), np.uint64)
    for piece in pieces(len(keys)):
        key = keys[piece]
        for column in columns:
            key += _bits(column[piece])
            key += np.uint64(0x9E3779B97F4A7C15)
            for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
                key ^= key >> np.uint64(shift)
                key *= np.uint64(factor)
            key ^= key >> np.uint64(31)
    return keys


def assign_folds(columns: Sequence[Array], folds: int) -> Array:
    """The fold of each row of identifiers."""
    top = hash_columns(columns) >> np.uint64(32)
    return ((top * np.uint64(folds)) >> np.uint64(32)).astype(np.intp)


def assign_folds_by_values(
    columns: Sequence[Array], tie_breakers: Sequence[Array], folds: int
) -> Array:
    """For events with no identifier. Where values often repeat, the repeats are numbered."""
    sample = hash_columns([column[:: max(1, len(column) // 20_000)] for column in columns])
    if len(np.unique(sample)) >= 0.99 * len(sample):
        return assign_folds(columns, folds)
    keys = hash_columns(columns)
    order = np.lexsort([*tie_breakers, keys])
    repeat = np.empty(len(keys), np.intp)
    repeat[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return assign_folds([keys, repeat], folds)


def identifiers(event_id: Any, length: int | None, indices: Array | slice) -> list[Array]:
    """`event_id`, one array or a tuple of them, as integer columns for these events."""
    columns = []
    for part in event_id if isinstance(event_id, tuple) else (event_id,):
        values, missing = per_event("event_id", part, length)
        values = values[indices]
        whole = values.dtype.kind in "iu" or (
            values.dtype.kind == "f" and np.isfinite(values).all() and not (values % 1).any()
        )
        if not whole or (missing is not None and missing[indices].any()):
            raise InputError(
                "event_id must hold a whole number for every selected event, as events.event does."
            )
        columns.append(values.astype(np.int64))
    return columns
