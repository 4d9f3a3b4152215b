"""What a user's `observe(events)` returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import Array, per_event, probabilities_as_outputs
from .._util.errors import InputError, check_choice, listing
from .records import NOMINAL

_SHIFTABLE = ("x", "score", "weight", "mask")


@dataclass(frozen=True, eq=False)
class Observables:
    """What `observe` returns: arrays with a value for each event.

    Pass the selection as `mask`. Any other array may then be as long as the events, or hold only
    those that pass.

    Args:
        x: The fitted variable. For several axes, a tuple in their order or a dict by their names.
        score: The classifier's output. Higher means more like signal. For a multiclass
            network, a dict of its outputs by name. A control region needs none.
        weight: An array or coffea's Weights. With `xsec` it includes, and defaults to, genWeight.
        mask: True for the events to use, or a PackedSelection of which all must pass. An event
            whose mask is None is left out.
        label: 1 for signal and 0 for background, where a dataset holds both.
        event_id: Whole numbers that identify an event, or a tuple of such arrays. They decide its
            fold.
        variations: By name: Observables, or a dict of what changes. What is not given is the
            nominal one.
        columns: Further arrays for the stamped events, by name.
        process: The name of each event's process, where a dataset holds several.
    """

    x: Any
    score: Any = None
    _: KW_ONLY
    weight: Any = None
    mask: Any = None
    label: Any = None
    event_id: Any = None
    variations: Mapping[str, Observables | Mapping[str, Any]] | None = None
    columns: Mapping[str, Any] | None = None
    process: Any = None


#: With named regions, it returns their observables by name.
Observe = Callable[[Any], Observables | Mapping[str, Observables]]


def check(observables: object) -> Observables:
    if not isinstance(observables, Observables):
        raise InputError(
            f"observe returned {type(observables).__name__}. "
            "Return tb.Observables(x=..., score=...), or name the regions in the processor."
        )
    return observables


def _is_weights(weight: Any) -> bool:
    return hasattr(type(weight), "partial_weight")


def plain(observables: Observables, default_weight: Any = None) -> Observables:
    """With coffea's Weights and PackedSelection turned into their nominal arrays."""
    weight, mask = observables.weight, observables.mask
    if _is_weights(weight):
        weight = weight.weight()
    if hasattr(type(mask), "require"):
        mask = mask.all(*mask.names) if mask.names else None
    weight = default_weight if weight is None else weight
    score = probabilities_as_outputs(observables.score)
    return replace(observables, score=score, weight=weight, mask=mask)


def changes(observables: Observables) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each variation's name, and the fields in which it differs from the nominal."""
    weights, shifts = observables.weight, observables.variations or {}
    reweighted = sorted(weights.variations) if _is_weights(weights) else []
    for name in reweighted:
        yield name, {"weight": weights.weight(name)}
    for name, shift in shifts.items():
        if not isinstance(name, str) or name == NOMINAL or name in reweighted:
            raise InputError(f"A variation cannot be called {name!r} here. Give it its own name.")
        if not isinstance(shift, Observables | Mapping):
            raise InputError(
                f"Variation {name!r} must be Observables, or a dict like {{'x': ...}}."
            )
        if isinstance(shift, Observables):
            shift = {field: getattr(shift, field) for field in _SHIFTABLE}
        for field in shift:
            check_choice(f"field of variation {name!r}:", field, _SHIFTABLE)
        given = plain(Observables(**{"x": None, "score": None, **shift}))
        yield name, {f: getattr(given, f) for f in shift if getattr(given, f) is not None}


def of_each_region(observed: object, regions: Sequence[str]) -> list[Observables]:
    if list(regions) == [""]:
        return [check(observed)]
    if not isinstance(observed, Mapping) or set(observed) != set(regions):
        found = listing(observed) if isinstance(observed, Mapping) else type(observed).__name__
        raise InputError(
            f"observe returned {found}. Return a dict with the Observables of each of the regions "
            f"{listing(regions, 20)}."
        )
    return [check(observed[name]) for name in regions]


def process_names(process: Any, length: int) -> Array:
    """An empty name where there is none."""
    names, missing = per_event(
        "process", [process] * length if isinstance(process, str) else process, length
    )
    if names.dtype.kind == "f" and not (np.nan_to_num(names) % 1).any():
        missing = np.isnan(names) | (missing is not None and missing)
        names = np.nan_to_num(names).astype(np.int64)
    return names.astype(str) if missing is None else np.where(missing, "", names.astype(str))


def as_variation(observables: Observables, name: str, length: int) -> Observables:
    """Observables that accept nothing, and have these as their one variation."""
    own = plain(observables)
    mask = np.ones(length, bool) if own.mask is None else own.mask
    return replace(own, mask=np.zeros(length, bool), variations={name: {"mask": mask}})
