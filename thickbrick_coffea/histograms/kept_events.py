"""The events that pass 1 keeps of a score with several outputs, which no histogram could hold.

Each dataset keeps a table of bounded size. If its events do not fit, they are thinned by *priority
sampling* (Duffield, Lund and Thorup, J. ACM 54, 32): an event's priority is a hash of its identity
over its weight, and those with the lowest stay. The others' weight is made up for without bias.
This is done within *strata* of like outputs, which all keep equally many. So the rare background
events that look like signal stay, while the common ones are thinned. If the tables of all datasets
do not fit together, they are thinned in the same way, to one common cap.

A cap follows from the numbers of events in the strata, not from their priorities, and more events
can only lower it. So the result depends neither on the chunking nor on the order of merging.
"""

from __future__ import annotations

import json
import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import MAX_OUTPUTS, Array, of_classifier, without_last_digits
from .._util.errors import InputError, listing
from ..binning.folds import hash_columns
from ..categorizer.combination import are_probabilities, features
from ..samples.eft import is_needed
from ..samples.observables import Observables
from ..samples.records import NOMINAL
from ..samples.selection import Selection

KEPT = "events/"
DEFAULT_MEGABYTES = 32.0
DEFAULT_TOTAL_MEGABYTES = 400.0
#: The first columns. `CAP` is the most events of any stratum that the table can still vouch for.
PRIORITY, SIZE, STRATUM, CAP, LABEL, FOLD, _VIEWS = range(7)
_NO_CAP, _FEWEST_EVENTS, _PARTS_OF_X = 10**18, 4, 8
#: The label, the part of x, the largest and the second output, and how far each is above the next.
_STRATA = 2, _PARTS_OF_X, MAX_OUTPUTS, MAX_OUTPUTS, 4, 3
#: A stratum keeps at least `_FEWEST_EVENTS`. Each step of the cap below that joins strata instead,
#: by dividing one of their coordinates. How much an event looks like signal is given up last.
_JOINS = (1, 2), (1, 2), (1, 2), (5, 3), (3, MAX_OUTPUTS), (4, 4), (2, MAX_OUTPUTS)
_LEAST_CAP = _FEWEST_EVENTS - len(_JOINS)


class KeptColumns(NamedTuple):
    """After the first columns come the nominal view, a weight for each variation that changes only
    that, and a view for each other one. A *view* is the fine bin or -1, the weight, and the
    outputs. It shares the features that it leaves unchanged with the nominal view.
    """

    outputs: list[str]
    reweighted: list[str]
    shifted: list[str]
    megabytes: float
    #: For the tables of all datasets in a region together.
    total_megabytes: float | None = None
    #: For each of `shifted`, the places among `outputs` of the features that it leaves unchanged.
    shared: Sequence[Sequence[int]] = ()

    @classmethod
    def of(cls, key: str) -> KeptColumns:
        return cls(*json.loads(key.removeprefix(KEPT)))

    @property
    def key(self) -> str:
        fields = 6 if any(self.shared) else 5 if self.total_megabytes else 4
        return KEPT + json.dumps(self[:fields])

    def _start(self, place: int) -> int:
        """Returns the first column of a shifted view."""
        before = (2 + len(self.outputs)) * (1 + place) - sum(map(len, self.shared[:place]))
        return _VIEWS + len(self.reweighted) + before

    @property
    def width(self) -> int:
        return self._start(len(self.shifted))

    def view(self, variation: str) -> list[int]:
        columns = list(range(_VIEWS, _VIEWS + 2 + len(self.outputs)))
        if variation in self.reweighted:
            columns[1] = columns[-1] + 1 + self.reweighted.index(variation)
        if variation not in self.shifted:
            return columns
        place = self.shifted.index(variation)
        shared, fresh = self.shared[place] if self.shared else (), count(self._start(place))
        return [column if k in shared else next(fresh) for k, column in enumerate(columns, -2)]


class Source(NamedTuple):
    """What filling needs to know of a chunk, or of events in memory."""

    #: The observables with plain arrays for their weight and mask.
    nominal: Observables
    length: int
    select: Callable[[Observables], Selection]
    #: Gives the labels and the folds of some events.
    describe: Callable[[Selection], tuple[Any, Any]]
    #: Gives the identifiers of the events at some indices.
    identity: Callable[[Array], list[Array]]
    #: The room for the kept events of one dataset, and of all.
    megabytes: tuple[float, float | None]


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
    return np.ravel_multi_index([place.astype(np.intp) for place in places], _STRATA)


@cache
def _joined_strata(steps: int) -> Array:
    """Returns, for each stratum, the one that it is part of after so many of `_JOINS`."""
    places = np.indices(_STRATA).reshape(len(_STRATA), -1)
    for coordinate, divisor in _JOINS[:steps]:
        places[coordinate] //= divisor
    return np.asarray(np.ravel_multi_index(tuple(places), _STRATA), np.uint16)


def _strata_at(cap: int, strata: Array) -> Array:
    return _joined_strata(max(_FEWEST_EVENTS - cap, 0))[strata.astype(np.intp)]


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
    columns: KeptColumns, views: dict[str, tuple[Selection, Array]], source: Source, fine_bins: int
) -> Array:
    """`views` holds the events and weights by variation, with the nominal first."""
    used = np.zeros(source.length, bool)
    for name, (events, _) in views.items():
        if list(events.outputs) != columns.outputs:
            raise InputError(
                f"Variation {name!r} has the outputs {listing(events.outputs) or 'of no dict'}, "
                f"but the nominal score has {listing(columns.outputs, 10)}. Give all of them."
            )
        used[events.indices] = True
    place, table = np.cumsum(used) - 1, np.zeros((columns.width, int(used.sum())))
    table[[columns.view(name)[0] for name in views]] = -1
    for name, (events, weight) in views.items():
        rows, (bin_column, weight_column, *others) = place[events.indices], columns.view(name)
        table[weight_column][rows] = weight
        if name not in columns.reweighted:
            values = events.bin, *source.describe(events), *events.outputs.values()
            for column, value in zip((bin_column, LABEL, FOLD, *others), values, strict=True):
                table[column][rows] = value
    # Each event's bin and outputs, in the first view that accepts it.
    leading = table[np.delete(columns.view(NOMINAL), 1)]
    for name in columns.shifted:
        absent = np.flatnonzero(leading[0] < 0)
        leading[:, absent] = table[np.ix_(np.delete(columns.view(name), 1), absent)]
    table[SIZE] = np.abs(table[[columns.view(name)[1] for name in views]]).max(axis=0).clip(1e-100)
    chance = _uniform(source.identity(np.flatnonzero(used)), leading)
    table[PRIORITY], table[CAP] = chance / table[SIZE], _NO_CAP
    scores = leading[1 : 1 + len(of_classifier(columns.outputs))]
    table[STRATUM] = _strata(leading[0], scores, table[LABEL], fine_bins)
    return _within_limit(columns, np.ascontiguousarray(table.T))


def _cap_of(table: Array) -> int:
    return int(table[:, CAP].min(initial=_NO_CAP))


def _ranks(table: Array, cap: int) -> tuple[Array, Array]:
    """The order by stratum and priority, and each event's rank within its stratum in that order."""
    strata = _strata_at(cap, table[:, STRATUM])
    order = np.argsort(table[:, PRIORITY])
    order = order[np.argsort(strata[order], kind="stable")]
    strata = strata[order]
    return order, np.arange(len(order)) - np.searchsorted(strata, strata)


class _Size:
    """The megabytes that a table would take under any cap."""

    def __init__(self, table: Array) -> None:
        self._strata, self._counts = np.unique(table[:, STRATUM], return_counts=True)
        self._row_bytes = table.shape[1] * table.itemsize

    def at(self, cap: int) -> float:
        counts = self._counts
        if cap < _FEWEST_EVENTS:
            counts = np.bincount(_strata_at(cap, self._strata), counts)
        return np.minimum(counts, max(cap, _FEWEST_EVENTS)).sum() * self._row_bytes / 1e6


def _highest_cap(size_at: Callable[[int], float], megabytes: float, rows: int) -> int:
    """Returns the highest cap that fits, for tables of at most so many rows."""
    caps = range(_LEAST_CAP + 1, max(rows, _FEWEST_EVENTS) + 1)
    return _LEAST_CAP + bisect_right(caps, megabytes, key=size_at)


def _thinned(table: Array, cap: int) -> Array:
    order, rank = _ranks(table, cap)
    table = table[order[rank < max(cap, _FEWEST_EVENTS)]]
    table[:, CAP] = cap
    return table


def _within_limit(columns: KeptColumns, table: Array) -> Array:
    cap = _cap_of(table)
    if table.nbytes / 1e6 > columns.megabytes:
        cap = min(cap, _highest_cap(_Size(table).at, columns.megabytes, len(table)))
    return table if cap == _NO_CAP else _thinned(table, cap)


def add_tables(key: str, first: Array, second: Array) -> Array:
    return _within_limit(KeptColumns.of(key), np.concatenate([first, second]))


def share_of_total(key: str, table: Array) -> float:
    """Returns the share that a table takes of the room for all datasets."""
    total = KeptColumns.of(key).total_megabytes
    return table.nbytes / 1e6 / total if total else 0.0


def common_cap(tables: Iterable[tuple[str, Array]]) -> int:
    """Returns the highest cap at which the tables of several datasets fit together."""
    measured = [(KeptColumns.of(key), _Size(t), _cap_of(t), len(t)) for key, t in tables]
    total = min(columns.total_megabytes or np.inf for columns, *_ in measured)

    def size_at(cap: int) -> float:
        # Above its own cap a table counts as full. Its true size there is not known any more, and
        # its present size can shrink as events are added, which would let the order matter.
        return math.fsum(
            columns.megabytes if cap > table_cap else size.at(cap)
            for columns, size, table_cap, _ in measured
        )

    most_rows = max(rows for *_, rows in measured)
    return _NO_CAP if size_at(_NO_CAP) <= total else _highest_cap(size_at, total, most_rows)


def under_cap(table: Array, cap: int) -> Array:
    """Returns a table thinned to a common cap, or itself if that changes nothing."""
    size = _Size(table)
    is_whole = not was_thinned(table) and size.at(cap) == size.at(_NO_CAP)
    return table if is_whole or _cap_of(table) <= cap else _thinned(table, cap)


def views_of(key: str, table: Array, measured: Collection[str] = ()) -> dict[str, View]:
    """By variation, with weights that make up for the events that were not kept. Of any EFT terms,
    only those of the `measured` coefficients are given."""
    columns, cap = KeptColumns.of(key), _cap_of(table)
    order, rank = _ranks(table, cap)
    table = table[order].T
    # The last event of a full stratum only says how low a priority had to be.
    last = rank == max(cap, _FEWEST_EVENTS) - 1
    strata = _strata_at(cap, table[STRATUM])
    needed = np.full(strata.max(initial=0) + 1, np.inf)
    needed[strata[last]] = table[PRIORITY, last]
    chance = np.clip(table[SIZE] * needed[strata], 1e-300, 1)
    views: dict[str, View] = {}
    reweighted = [name for name in columns.reweighted if is_needed(name, measured)]
    for name in (NOMINAL, *reweighted, *columns.shifted):
        bin_column, weight_column, *others = columns.view(name)
        rows = np.flatnonzero((table[bin_column] >= 0) & ~last)
        weight = table[weight_column, rows] / chance[rows]
        if name in columns.reweighted:
            views[name] = views[NOMINAL]._replace(weight=weight)
            continue
        views[name] = View(
            table[bin_column, rows].astype(np.intp),
            weight,
            table[others][:, rows],
            table[LABEL, rows].astype(np.intp),
            table[FOLD, rows].astype(np.intp),
        )
    return views


def was_thinned(table: Array) -> bool:
    return _cap_of(table) != _NO_CAP
