"""The events that are accepted under each variation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.arrays import Array, of_classifier, per_event
from .._util.errors import InputError, check_choice
from .observables import Observables, changes
from .selection import MOVED, NOMINAL_WEIGHT, Cutflow, Selection, weights_of

#: A variation's name, its events and their weights.
Varied = tuple[str, Selection, Array]


def varied_events(
    given: Observables,
    nominal: Observables,
    accepted: Selection,
    length: int,
    select: Callable[[Observables], Selection],
    cutflows: dict[str, Cutflow],
) -> Iterator[Varied]:
    """Yields each variation. Its cutflow goes into `cutflows`.

    Where only the weights change, the events are `accepted` itself, and need no new binning.
    """
    for name, change in changes(given):
        try:
            if _is_all_none(change.get("mask"), length):
                change = {"weight": np.nan}
            if set(change) == {"weight"}:
                events = accepted
                weight, cutflow = _reweighted(accepted, change["weight"], length)
            else:
                events = select(_changed(nominal, change))
                weight, cutflow = events.weight, events.cutflow()
        except InputError as error:
            raise InputError(f"in variation {name!r}, {error}") from None
        if cutflow:
            cutflows[name] = cutflow
        yield name, events, weight


def _changed(nominal: Observables, change: dict[str, Any]) -> Observables:
    features = nominal.features or {}
    for name in change.get("features", ()):
        check_choice("feature", name, features)
    return replace(nominal, **change | {"features": features | change.get("features", {})})


def moves(nominal: Selection, varied: Selection, length: int) -> Cutflow:
    """Returns counts that show whether the score was evaluated again after x was shifted."""
    indices = (e.indices for e in (nominal, varied))
    first, second = (np.arange(length) if isinstance(i, slice) else i for i in indices)
    _, before, after = np.intersect1d(first, second, assume_unique=True, return_indices=True)
    pairs = zip(nominal.x, varied.x, strict=True)
    moved = np.any([old[before] != new[after] for old, new in pairs], axis=0)
    if not moved.any():
        return {}
    before, after = before[moved], after[moved]
    counts = {MOVED: (len(after), 0.0)}
    scores = nominal.outputs or {"score": nominal.score}
    for name, new in (varied.outputs or {"score": varied.score}).items():
        if name in of_classifier(scores):
            counts[f"{MOVED} {name}"] = int((scores[name][before] == new[after]).sum()), 0.0
    return counts


def _is_all_none(mask: Any, length: int) -> bool:
    missing = None if mask is None else per_event("mask", mask, length)[1]
    return missing is not None and bool(missing.all())


def _reweighted(accepted: Selection, varied: Any, length: int) -> tuple[Array, Cutflow]:
    """Returns the accepted events' weights, and a count of those that keep the nominal one.

    Sets of weights are padded with NaN. Leaving such events out would be a shift of −100%.
    """
    weight = weights_of("weight", varied, length, accepted.indices)
    if np.isfinite(weight.sum()):
        return weight, {}
    missing = ~np.isfinite(weight)
    count = int(missing.sum()), float(accepted.weight[missing].sum())
    return np.where(missing, accepted.weight, weight), {NOMINAL_WEIGHT: count}
