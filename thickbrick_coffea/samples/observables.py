"""What a user's `observe(events)` returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import Array, is_awkward, named_features, per_event, probabilities_as_outputs
from .._util.compatibility import to_numpy
from .._util.errors import InputError, check_choice, listing
from .records import NOMINAL

_SHIFTABLE = ("x", "score", "weight", "mask", "features")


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
        eft: For weights that are quadratic in EFT coefficients: each event's terms, and the names
            of the coefficients. With c0 = 1, column i(i+1)/2 + j multiplies ci·cj for j ≤ i, as in
            topcoffea's HistEFT. Their sum multiplies the weight.
        features: Up to 30 further arrays by name, from which `train` learns a score for the fit.
            `score` may then be None. NaN, infinity, None and the sentinels mean that an event
            lacks one. A variation gives only those that it changes.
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
    eft: Any = None
    features: Any = None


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


def _plain_field(field: str, value: Any) -> Any:
    if field == "weight" and _is_weights(value):
        return value.weight()
    if field == "mask" and hasattr(type(value), "require"):
        return value.all(*value.names) if value.names else None
    if field == "features":
        return named_features(value) or None
    return probabilities_as_outputs(value) if field == "score" else value


def plain(observables: Observables, default_weight: Any = None) -> Observables:
    """With coffea's Weights and PackedSelection turned into their nominal arrays."""
    fields = {field: _plain_field(field, getattr(observables, field)) for field in _SHIFTABLE}
    if fields["weight"] is None:
        fields["weight"] = default_weight
    return replace(observables, **fields)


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
        for field in shift.keys() - _SHIFTABLE:
            check_choice(f"field of variation {name!r}:", field, _SHIFTABLE)
        given = {field: _plain_field(field, value) for field, value in shift.items()}
        yield name, {field: value for field, value in given.items() if value is not None}


def converted_once(regions: Sequence[Observables], with_variations: bool) -> list[Observables]:
    """Returns the regions with numpy arrays. Most arrays and all variations are the same objects
    in every region, and converting them takes longer than filling them."""
    # Each entry holds its source too, so that no other object can take over its id.
    done: dict[Any, tuple[Any, Any]] = {}

    def converted(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: converted(item) for key, item in value.items()}
        if type(value) is tuple:
            return tuple(map(converted, value))
        if not (is_awkward(value) and len(value) and value.ndim == 1 and not value.fields):
            return value
        if id(value) not in done:
            done[id(value)] = value, value
            with suppress(ValueError):  # refused later, under its name
                done[id(value)] = value, to_numpy(value)
        return done[id(value)][1]

    def region(given: Observables) -> Observables:
        key = id(given.weight), id(given.variations)
        if key not in done:
            done[key] = given, converted(dict(changes(given))) if with_variations else None
        nominal = plain(given)
        fields = {name: converted(getattr(nominal, name)) for name in (*_SHIFTABLE, "event_id")}
        return replace(nominal, **fields, variations=done[key][1])

    try:
        return [region(given) for given in regions]
    finally:
        done.clear()  # `converted` refers to itself, so only the garbage collector would free this


def of_each_region(observed: object, regions: Sequence[str]) -> list[Observables]:
    if list(regions) == [""]:
        return [check(observed)]
    if not isinstance(observed, Mapping) or set(observed) != set(regions):
        returned = listing(observed) if isinstance(observed, Mapping) else type(observed).__name__
        raise InputError(
            f"observe returned {returned}. Return a dict with the Observables of each of the "
            f"regions {listing(regions, 20)}."
        )
    return [check(observed[name]) for name in regions]


def process_names(process: Any, length: int) -> Array:
    """An empty name where there is none."""
    process = [process] * length if isinstance(process, str) else process
    names, missing = per_event("process", process, length)
    if names.dtype.kind == "f" and not (np.nan_to_num(names) % 1).any():
        missing = np.isnan(names) | (missing is not None and missing)
        names = np.nan_to_num(names).astype(np.int64)
    return names.astype(str) if missing is None else np.where(missing, "", names.astype(str))


def as_variation(observables: Observables, name: str, length: int) -> Observables:
    """Observables that accept nothing, and have these as their one variation."""
    shifted = plain(observables)
    mask = np.ones(length, bool) if shifted.mask is None else shifted.mask
    variations = {name: {"mask": mask}}
    return replace(shifted, mask=np.zeros(length, bool), variations=variations, eft=None)
