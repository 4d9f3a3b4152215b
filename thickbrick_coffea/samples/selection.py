"""Sorts events into the usable ones and the reasons why the others are not."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._util.arrays import (
    DEFAULT_SENTINELS,
    PLAIN_SCORE,
    UNDEFINED,
    Array,
    floats_per_event,
    in_both_precisions,
    number_of_events,
    of_classifier,
    per_event,
    values_at,
    with_features,
)
from .._util.errors import InputError
from ..binning.folds import assign_folds_by_values, hash_columns
from ..binning.grid import Grid

ACCEPTED, MASKED, OFF_AXIS, REJECTED = "accepted", "failed selection", "x off the axis", "rejected"
NOT_TRAINED_ON = "not trained on"
INVALID = ("invalid weight", "invalid x", "invalid score", "invalid label")
#: Under a variation of the weight alone: accepted events for which it gives no number.
NOMINAL_WEIGHT = "kept its nominal weight"
#: Under a variation: accepted events whose x it changes. With the name of an output after it, or
#: "score", those of them for which that stays the same.
MOVED = "moved in x"
#: An event is counted under the first of these that applies to it.
REASONS = (NOT_TRAINED_ON, MASKED, *INVALID, OFF_AXIS, REJECTED, ACCEPTED)

Cutflow = dict[str, tuple[int, float]]


def _count_of_others(weight: Array, kept: Array) -> tuple[int, float]:
    """Returns the number of events that are not at some indices, and the sum of those of their
    weights that are numbers."""
    with np.errstate(invalid="ignore"):
        total = weight.sum() - weight[kept].sum()
    if not np.isfinite(total):
        others = np.delete(weight, kept)
        total = others[np.isfinite(others)].sum()
    return len(weight) - len(kept), float(total)


@dataclass
class Selection:
    """The events still in use, and a count and weight of the others by reason."""

    #: Their places among all events.
    indices: Array | slice
    x: list[Array]
    score: Array
    weight: Array
    label: Array | None
    bin: Array
    left_out: Cutflow
    #: Of a score with several outputs. `score` is then zero until they are combined, unless
    #: they are a plain score and features.
    outputs: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.score)

    def drop(self, reason: str, unwanted: Array) -> None:
        if not unwanted.any():
            return
        keep, before = np.flatnonzero(~unwanted), self.left_out.get(reason, (0, 0.0))
        count, total = _count_of_others(self.weight, keep)
        self.left_out[reason] = before[0] + count, before[1] + total
        self.indices = keep if isinstance(self.indices, slice) else self.indices[keep]
        self.x = [column[keep] for column in self.x]
        self.score, self.weight = self.score[keep], self.weight[keep]
        self.outputs = {name: values[keep] for name, values in self.outputs.items()}
        self.label = None if self.label is None else self.label[keep]
        self.bin = self.bin[keep] if len(self.bin) else self.bin

    def cutflow(self) -> Cutflow:
        return {**self.left_out, ACCEPTED: (len(self), float(self.weight.sum()))}


def weights_of(name: str, weight: Any, length: int, indices: Array | slice = slice(None)) -> Array:
    if weight is None or isinstance(weight, int | float | np.number):
        return np.full(length, 1.0 if weight is None else float(weight))[indices]
    return floats_per_event(name, weight, length, indices)


def passing(mask: Any, length: int) -> Array:
    if mask is None:
        return np.ones(length, bool)
    passed, missing = per_event("mask", mask, length)
    if missing is not None:
        passed = np.where(missing, False, passed)
    if passed.dtype != bool and passed.any():
        raise InputError(f"mask must be True or False for each event, not {passed.dtype}.")
    return passed.astype(bool, copy=False)


def _unusable(values: Array, sentinels: Sequence[float]) -> Array:
    if values.dtype.kind != "f":
        return values == ""
    unusable = ~np.isfinite(values)
    for sentinel in in_both_precisions(sentinels):
        unusable |= values == sentinel
    return unusable


def defined(feature: Array, sentinels: Sequence[float]) -> Array:
    """Returns a feature with `UNDEFINED` wherever an event lacks it."""
    return np.where(_unusable(feature, sentinels), UNDEFINED, feature)


def select(
    grid: Grid,
    *,
    x: Any,
    score: Any,
    weight: Any,
    label: Any,
    mask: Any = None,
    features: Any = None,
    length: int | None = None,
    sentinels: Sequence[float] = DEFAULT_SENTINELS,
) -> Selection:
    inputs = with_features(score, features)
    length = number_of_events(score, features) if length is None else length
    weight, left_out = weights_of("weight", weight, length), {}
    # Most events fail the mask, so only the others are converted.
    kept: Array | slice = slice(None)
    if mask is not None and not (passed := passing(mask, length)).all():
        kept = np.flatnonzero(passed)
        left_out[MASKED] = _count_of_others(weight, kept)
    weight = weight[kept]
    outputs = {
        name: floats_per_event(f"output {name!r}", inputs[name], length, kept)
        for name in of_classifier(inputs)
    }
    events = Selection(
        indices=kept,
        x=[
            component.convert(*values_at(f"x ({component.name})", values, length, kept))
            for component, values in zip(grid.components, grid.split(x), strict=True)
        ],
        score=np.zeros(len(weight)) if inputs else floats_per_event("score", score, length, kept),
        weight=weight,
        label=None if label is None else floats_per_event("label", label, length, kept),
        bin=np.empty(0, np.intp),
        left_out=left_out,
        outputs=outputs,
    )
    events.drop("invalid weight", ~np.isfinite(events.weight))
    if events.x:
        events.drop("invalid x", np.any([_unusable(c, sentinels) for c in events.x], axis=0))
    for name in outputs:
        events.drop("invalid score", _unusable(events.outputs[name], sentinels))
    if not inputs:
        events.drop("invalid score", _unusable(events.score, sentinels))
    if list(outputs) == [PLAIN_SCORE] != list(inputs):
        events.score = events.outputs[PLAIN_SCORE]
    if events.label is not None:
        events.drop("invalid label", np.isnan(events.label))
        signal = events.label == 1
        if len(other := events.label[~signal & (events.label != 0)]):
            raise InputError(f"label must be 1 for signal and 0 for background, not {other[0]:g}.")
        events.label = signal
    events.bin = grid.index(events.x, len(events))
    events.drop(OFF_AXIS, events.bin < 0)
    for name in list(inputs)[len(outputs) :]:
        feature = floats_per_event(repr(name), inputs[name], length, events.indices)
        events.outputs[name] = defined(feature, sentinels)
    return events


def content_digest(events: Selection) -> str:
    """Stands in for a file's identity, so that the same events cannot be added twice."""
    step = max(1, len(events) // 1000)
    columns = [*events.x, events.score, events.weight, events.label, *events.outputs.values()]
    keys = hash_columns([column[::step] for column in columns if column is not None])
    return hashlib.sha256(keys.tobytes() + repr(events.cutflow()).encode()).hexdigest()[:32]


def folds_by_values(events: Selection, length: int, folds: int, tie_breakers: list[Array]) -> Array:
    """The fold of every event. Those that only a variation accepts go by their place."""
    fold = np.arange(length) % folds
    values = [*events.x, events.score, *events.outputs.values()]
    fold[events.indices] = assign_folds_by_values(values, tie_breakers, folds)
    return fold
