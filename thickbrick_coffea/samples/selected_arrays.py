"""Arrays that hold only the selected events, spread back over the whole chunk.

A classifier is costly, so people run it after their selection.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.arrays import Array, named_outputs, per_event
from .._util.errors import InputError
from .observables import Observables, changes, plain
from .selection import passing

_FIELDS = ("x", "score", "weight", "label", "event_id", "columns", "process", "features")


def _is_group(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(getattr(item, "ndim", 0) for item in value)
    return isinstance(value, Mapping)


def _arrays(value: Any) -> Iterator[Any]:
    if _is_group(value):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _arrays(item)
    elif hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0:
        yield value


def _is_short(value: Any, length: int) -> bool:
    return any(len(array) != length for array in _arrays(value))


def _spread(name: str, value: Any, passed: Array) -> Any:
    """An array of any other length stays as it is, to be refused later."""
    value = (named_outputs(value) if name == "score" else None) or value
    if isinstance(value, Mapping):
        return {key: _spread(str(key), item, passed) for key, item in value.items()}
    if _is_group(value):
        return tuple(_spread(name, item, passed) for item in value)
    if not _is_short(value, len(passed)) or len(value) != passed.sum():
        return value
    values, missing = per_event(name, value, None)
    whole = np.ma.masked_all(len(passed), values.dtype)
    whole.data[:] = np.zeros((), values.dtype)
    whole[passed] = np.ma.array(values, mask=False if missing is None else missing)
    return whole


def over_the_chunk(given: Observables, length: int, with_variations: bool) -> Observables:
    nominal = plain(given)
    short = [name for name in _FIELDS if _is_short(getattr(nominal, name), length)]
    shifts = (given.variations or {}).values() if with_variations else ()
    shifted = (vars(shift) if isinstance(shift, Observables) else shift for shift in shifts)
    suspect = any(
        isinstance(shift, Mapping)
        and (_is_short(shift, length) or not hasattr(shift.get("weight", ()), "__len__"))
        for shift in shifted
    )
    if not short and not suspect:
        return given
    passed, variations = passing(nominal.mask, length), {}
    for name, change in changes(given) if with_variations else ():
        its_mask = passing(change["mask"], length) if "mask" in change else passed
        unknown = [field for field in short if field not in (*change, "columns", "features")]
        moved = change.get("features", ())
        kept = {n: values for n, values in (nominal.features or {}).items() if n not in moved}
        unknown += ["features"] * _is_short(kept, length)
        if unknown and (its_mask & ~passed).any():
            can_shift = unknown[0] in ("x", "score", "weight")
            raise InputError(
                f"variation {name!r} accepts events that the nominal mask does not, but their "
                f"{unknown[0]} is not known. Give the nominal {unknown[0]} for all events"
                + (", or give the variation its own." if can_shift else ".")
            )
        variations[name] = {field: _spread(field, change[field], its_mask) for field in change}
    whole = {name: _spread(name, getattr(nominal, name), passed) for name in short}
    return replace(nominal, variations=variations, **whole)
