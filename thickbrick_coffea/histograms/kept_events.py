"""The events that pass 1 keeps of a score with several outputs, which no histogram could hold.

Each dataset keeps a table of bounded size. If its events do not fit, they are thinned by *priority
sampling* (Duffield, Lund and Thorup, J. ACM 54, 32): an event's priority is a hash of its identity
over its weight, and those with the lowest stay. The others' weight is made up for without bias.
This is done within *strata* of like outputs, which all keep equally many. So the rare background
events that look like signal stay, while the common ones are thinned. The result does not depend on
the chunking.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import MAX_OUTPUTS, Array, without_last_digits
from .._util.errors import InputError, listing
from ..binning.folds import hash_columns
from ..categorizer.combination import are_probabilities, features
from ..samples.records import NOMINAL
from ..samples.selection import Selection

KEPT = "events/"
DEFAULT_MEGABYTES = 32.0
#: The first columns. `CAP` is the most events of any stratum that the table can still vouch for.
PRIORITY, SIZE, STRATUM, CAP, LABEL, FOLD, _VIEWS = range(7)
_NO_CAP, _LEAST_CAP, _PARTS_OF_X = 1e18, 4, 8


class KeptColumns(NamedTuple):
    """After the first columns come the nominal view, a weight for each variation that changes only
    that, and a view for each other one. A *view* is the fine bin or -1, the weight, and the
    outputs.
    """

    outputs: list[str]
    reweighted: list[str]
    shifted: list[str]
    megabytes: float

    @classmethod
    def of(cls, key: str) -> KeptColumns:
        return cls(*json.loads(key.removeprefix(KEPT)))

    @property
    def key(self) -> str:
        return KEPT + json.dumps(self)

    @property
    def width(self) -> int:
        return _VIEWS + (2 + len(self.outputs)) * (1 + len(self.shifted)) + len(self.reweighted)

    def view(self, variation: str) -> list[int]:
        width = 2 + len(self.outputs)
        start = _VIEWS
        if variation in self.shifted:
            start += width * (1 + self.shifted.index(variation)) + len(self.reweighted)
        own = list(range(start, start + width))
        if variation in self.reweighted:
            own[1] = _VIEWS + width + self.reweighted.index(variation)
        return own


class View(NamedTuple):
    """The events that are accepted under one variation."""

    bin: Array
    weight: Array
    #: Shaped (output, event).
    outputs: Array
    label: Array
    fold: Array


def _strata(bins: Array, outputs: Array, label: Array, fine_bins: int) -> Array:
    """By the part of x, the two largest outputs, and how far each is above the next."""
    values = np.where(are_probabilities(outputs).all(axis=0), features(outputs, False), outputs)
    values = np.pad(values, [(0, max(3 - len(values), 0)), (0, 0)], constant_values=np.log(0.05))
    order = np.argsort(-values, axis=0, kind="stable")[:3]
    first, second, third = np.take_along_axis(values, order, axis=0)
    gaps = np.minimum((first - second) // 1.5, 3), np.minimum((second - third) // 2, 2)
    places = label, bins * _PARTS_OF_X // fine_bins, *order[:2], *gaps
    shape = 2, _PARTS_OF_X, MAX_OUTPUTS, MAX_OUTPUTS, 4, 3
    return np.ravel_multi_index([one.astype(np.intp) for one in places], shape)


def _uniform(identifiers: list[Array], values: Array) -> Array:
    """Returns a number in [0, 1) for each event, which is the same in every run.

    CPUs round a network's last digits differently, so the values serve only for events that have
    no identifier, and without those digits.
    """
    columns = identifiers or list(without_last_digits(values, 12).view(np.int64))
    # A further column keeps this hash independent of the one that decides the fold.
    salt = np.ones(values.shape[1], np.int64)
    return (hash_columns([salt, *columns]) >> np.uint64(11)) / 2.0**53


def table_of(
    columns: KeptColumns,
    views: dict[str, tuple[Selection, Array]],
    length: int,
    identity: Callable[[Array], list[Array]],
    describe: Callable[[Selection], tuple[Any, Any]],
    fine_bins: int,
) -> Array:
    """`views` holds the events and weights by variation, with the nominal first. `identity` gives
    the identifiers at some indices of the `length` events; `describe` gives labels and folds."""
    used = np.zeros(length, bool)
    for name, (events, _) in views.items():
        if list(events.outputs) != columns.outputs:
            raise InputError(
                f"Variation {name!r} has the outputs {listing(events.outputs) or 'of no dict'}, "
                f"but "
                f"the nominal score has {listing(columns.outputs, 10)}. Give all of them."
            )
        used[events.indices] = True
    place, table = np.cumsum(used) - 1, np.zeros((columns.width, int(used.sum())))
    table[[columns.view(name)[0] for name in views]] = -1
    leading, done = np.zeros((1 + len(columns.outputs), table.shape[1])), set()
    for name, (events, weight) in reversed(views.items()):
        rows, (bin_column, weight_column, *others) = place[events.indices], columns.view(name)
        table[weight_column, rows] = weight
        if (id(events), bin_column) not in done:
            done.add((id(events), bin_column))
            own = [events.bin, *events.outputs.values()]
            table[np.ix_([bin_column, *others], rows)] = leading[:, rows] = own
            table[LABEL, rows], table[FOLD, rows] = describe(events)
    table[SIZE] = np.abs(table[[columns.view(name)[1] for name in views]]).max(axis=0).clip(1e-100)
    chance = _uniform(identity(np.flatnonzero(used)), leading)
    table[PRIORITY], table[CAP] = chance / table[SIZE], _NO_CAP
    table[STRATUM] = _strata(leading[0], leading[1:], table[LABEL], fine_bins)
    return thinned(columns, table.T)


def _ranks(table: Array) -> tuple[Array, Array]:
    """The order by stratum and priority, and each event's rank within its stratum in that order."""
    order = np.argsort(table[:, PRIORITY])
    order = order[np.argsort(table[order, STRATUM].astype(np.uint16), kind="stable")]
    strata = table[order, STRATUM]
    return order, np.arange(len(order)) - np.searchsorted(strata, strata)


def thinned(columns: KeptColumns, table: Array) -> Array:
    rows = int(columns.megabytes * 1e6 / 8 / columns.width)
    cap = table[:, CAP].min(initial=_NO_CAP)
    if len(table) <= rows and cap == _NO_CAP:
        return np.ascontiguousarray(table)
    order, rank = _ranks(table)
    if len(table) > rows:
        affordable = np.searchsorted(np.cumsum(np.bincount(rank)), rows, side="right")
        cap = min(cap, max(affordable, _LEAST_CAP))
    table = table[order[rank < cap]]
    table[:, CAP] = cap
    return table


def add_tables(key: str, first: Array, second: Array) -> Array:
    return thinned(KeptColumns.of(key), np.concatenate([first, second]))


def views_of(key: str, table: Array) -> dict[str, View]:
    """By variation, with weights that make up for the events that were not kept."""
    columns, (order, rank) = KeptColumns.of(key), _ranks(table)
    table = table[order].T
    # The last event of a full stratum only says how low a priority had to be.
    last, strata = rank == table[CAP] - 1, table[STRATUM].astype(np.intp)
    needed = np.full(strata.max(initial=0) + 1, np.inf)
    needed[strata[last]] = table[PRIORITY, last]
    chance, views = np.clip(table[SIZE] * needed[strata], 1e-300, 1), {}
    for name in (NOMINAL, *columns.reweighted, *columns.shifted):
        bin_column, weight_column, *others = columns.view(name)
        own = np.flatnonzero((table[bin_column] >= 0) & ~last)
        views[name] = View(
            table[bin_column, own].astype(np.intp),
            table[weight_column, own] / chance[own],
            table[others][:, own],
            table[LABEL, own].astype(np.intp),
            table[FOLD, own].astype(np.intp),
        )
    return views


def was_thinned(table: Array) -> bool:
    return bool(table[:1, CAP].sum() not in (0, _NO_CAP))
