"""Users' arrays as plain numpy, with nothing hidden behind a mask."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from .compatibility import row_type, to_numpy
from .errors import InputError

Array = npt.NDArray[Any]

DEFAULT_SENTINELS = (-999.0,)
MAX_OUTPUTS, MAX_FEATURES = 10, 30
#: Features travel among a score's outputs, under this prefix. A plain score is then one of those.
FEATURE, PLAIN_SCORE = "feature:", "score"
#: Stands for a feature that an event lacks, since files hold no NaN.
UNDEFINED = -1e300
#: Nearly half a step. Being odd, it keeps a running sum of equal weights from landing exactly on a
#: level, where rounding would decide the side.
ODD_OFFSET = 0.4871
_CACHE_SIZED = 1 << 15


def as_sentinels(given: Any) -> tuple[float, ...]:
    try:
        values = np.array([given] if np.isscalar(given) else list(given), float)
    except (TypeError, ValueError):
        raise InputError(f"sentinels must be numbers, such as [-999], not {given!r}.") from None
    return tuple(values[np.isfinite(values)].tolist())


def in_both_precisions(sentinels: Iterable[float]) -> set[float]:
    """A file stores -99.9 as the nearest float32, which is another number."""
    with np.errstate(over="ignore"):
        both = {
            value for sentinel in sentinels for value in (sentinel, float(np.float32(sentinel)))
        }
    return {value for value in both if np.isfinite(value)}


def pieces(length: int) -> Iterator[slice]:
    """Ranges short enough that a chain of numpy calls stays in the processor's cache."""
    return (slice(start, start + _CACHE_SIZED) for start in range(0, length, _CACHE_SIZED))


def is_awkward(values: Any) -> bool:
    # Whoever holds an awkward array has imported awkward; the others need not pay for it.
    awkward = sys.modules.get("awkward")
    return awkward is not None and isinstance(values, awkward.Array)


def is_regular(values: Any) -> bool:
    """Whether an awkward array's second dimension has a fixed size, as a matrix has."""
    return "var" not in str(row_type(values))


def without_lone_columns(inputs: Sequence[Any]) -> list[Any]:
    """Beside a flat array, one shaped (N, 1) would pair every event with every other."""

    def shape(values: Any) -> tuple[int, ...]:
        if not is_awkward(values):
            return np.shape(np.array(values, object) if isinstance(values, list) else values)
        if values.ndim == 2 and is_regular(values):
            return len(values), getattr(row_type(values), "size", 0)
        return (len(values), *[0] * (values.ndim - 1))

    arrays = [
        v
        if is_awkward(v) or isinstance(v, np.ndarray) or not hasattr(v, "shape")
        else np.asarray(v)
        for v in inputs
    ]
    shapes = [shape(values) for values in arrays]
    return [
        (values if hasattr(values, "ndim") else np.asarray(values))[:, 0]
        if its_shape[1:] == (1,) and its_shape[:1] in shapes
        else values
        for values, its_shape in zip(arrays, shapes, strict=True)
    ]


def unmask(values: Any) -> tuple[Array, Array | None]:
    """The values, and where they are None (if anywhere)."""
    if is_awkward(values):
        values = to_numpy(values)
    if isinstance(values, np.ma.MaskedArray):
        return values.data, np.ma.getmaskarray(values)
    array = np.asarray(values)
    if array.dtype != object:
        return array, None
    missing = np.array([item is None for item in array.flat], bool).reshape(array.shape)
    present = np.array(array[~missing].tolist())
    array = np.zeros(array.shape, present.dtype)
    array[~missing] = present
    return array, missing


def nan_for_none(values: Any) -> Any:
    """The same array, of any kind, with NaN in place of None."""
    if is_awkward(values) or hasattr(values, "npartitions"):
        return sys.modules["awkward"].fill_none(values, np.nan)
    return as_floats("a feature", *unmask(values))


def as_floats(name: str, values: Array, missing: Array | None) -> Array:
    """float64, with NaN for None."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, but holds {values.dtype}.")
    floats = values.astype(np.float64, copy=False)
    return floats if missing is None else np.where(missing, np.nan, floats)


def per_event(name: str, values: Any, length: int | None) -> tuple[Array, Array | None]:
    """Like `unmask`, for an array that must have one value for each event."""
    jagged = InputError(
        f"{name} has several values for each event, but one is needed. "
        "Pick or reduce them, as with ak.firsts, ak.max or ak.sum(..., axis=1)."
        if name != "score"
        else "score has a list for each event. If those are the outputs of a multiclass network, "
        'give them as a dict by name, such as {"ggH": nn[:, 0], "DY": nn[:, 1]}. If they are of '
        "several objects, pick one, as with ak.firsts."
    )
    if is_awkward(values) and values.ndim > 2:
        raise jagged
    try:
        array, missing = unmask(values)
    except ValueError:
        raise jagged from None
    if isinstance(values, list) and len(values) == 1 and array.ndim > 1 and array.size > 1:
        raise InputError(f"{name} is a list of one array, as onnxruntime gives. Take its [0].")
    if array.shape[1:] == (1,):  # as a network with one output gives it
        array, missing = array[:, 0], None if missing is None else missing[:, 0]
    if is_awkward(values) and not len(array):
        return np.zeros(0, array.dtype), None
    if array.ndim == 2 and (not is_awkward(values) or is_regular(values)):
        raise InputError(
            f"{name} has {array.shape[1]} columns, but one value is needed for each event. Take "
            "the column that you mean: the signal's in the output of predict_proba is [:, 1]."
            + " Give the outputs of a multiclass network as a dict by name."
            * (name == "score")
        )
    if array.ndim > 1:
        raise jagged
    if array.ndim == 0:
        raise InputError(f"{name} must be an array with one value for each event, not {values!r}.")
    if length is not None and len(array) != length:
        raise InputError(
            f"{name} has {len(array)} values for {length} events. Give arrays as long as the "
            "events, or pass the selection as a mask and give the values of those that pass."
        )
    return array, missing


def values_at(
    name: str, values: Any, length: int | None, indices: Array | slice
) -> tuple[Array, Array | None]:
    """Like `per_event`, for some of the events."""
    array, missing = per_event(name, values, length)
    return array[indices], None if missing is None else missing[indices]


def floats_per_event(
    name: str, values: Any, length: int | None, indices: Array | slice = slice(None)
) -> Array:
    return as_floats(name, *values_at(name, values, length, indices))


def divide(top: Any, bottom: Any) -> Array:
    """top / bottom, and zero where bottom is not positive."""
    quotient = np.zeros(np.broadcast(top, bottom).shape)
    return np.divide(top, bottom, out=quotient, where=np.greater(bottom, 0))


def without_last_digits(values: Any, bits: int) -> Array:
    """Returns the values with so many significant bits, which rounding errors do not reach."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissa, bits)), exponent - bits)


def first_best(values: Array) -> Array:
    """argmax along the last axis. Near ties go to the first, so the order of sums is irrelevant."""
    best = values.max(axis=-1, keepdims=True)
    return np.argmax(values >= best - 1e-11 * np.abs(best), axis=-1)


def add_values(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> dict[Any, Any]:
    """The items of both, with the values of shared keys added. Neither is changed."""
    return {**first, **second} | {key: first[key] + second[key] for key in first if key in second}


def named_outputs(score: Any, most: int = MAX_OUTPUTS) -> dict[str, Any] | None:
    """A score with several outputs as a dict in the order of their names; None for a plain one."""
    names = score if isinstance(score, Mapping) else getattr(score, "columns", None)
    if names is None and (is_awkward(score) or hasattr(type(score), "npartitions")):
        names = score.fields or None
    if names is None or (not isinstance(score, Mapping) and len(names) < 2):
        return None
    if not 1 <= len(names) <= most or not all(isinstance(n, str) and n for n in names):
        raise InputError(
            f"A score may have 1 to {MAX_OUTPUTS} outputs and {MAX_FEATURES} features, each under "
            f"a name, but this has {len(names)}: {list(names)}. Join or drop some, and name each."
        )
    return {name: score[name] for name in sorted(names)}


def named_features(features: Any) -> dict[str, Any]:
    """The features as a dict in the order of their names, which is empty if there are none."""
    if features is None or (isinstance(features, Mapping) and not features):
        return {}
    if (named := named_outputs(features, MAX_FEATURES)) is None:
        raise InputError('Give the features as a dict of arrays by name, such as {"met": met}.')
    return named


def with_features(score: Any, features: Any) -> dict[str, Any]:
    """All that a score is made of, by name. That is nothing for a plain score alone."""
    outputs, named = named_outputs(score) or {}, named_features(features)
    if named and not outputs and score is not None:
        outputs = {PLAIN_SCORE: score}
    return outputs | {FEATURE + name: values for name, values in named.items()}


def of_classifier(names: Iterable[str]) -> list[str]:
    """The names that are no features. They come first."""
    return [name for name in names if not name.startswith(FEATURE)]


def probabilities_as_outputs(score: Any) -> Any:
    """Returns lists of three or more class probabilities as outputs named by their places.

    Any other score stays as it is: lists that do not add up to one may be of several jets.
    """
    if not is_awkward(score) or score.ndim != 2 or score.fields:
        return score
    try:
        values = as_floats("score", *unmask(score))
    except ValueError:
        return score
    if values.ndim != 2 or not 3 <= values.shape[1] <= MAX_OUTPUTS:
        return score
    totals = values.sum(axis=1)
    if not np.allclose(totals[np.isfinite(totals)], 1, atol=0.01):
        return score
    return {f"class_{place}": column for place, column in enumerate(values.T)}


def number_of_events(score: Any, features: Any = None) -> int:
    first = next(iter((with_features(score, features) or {"": score}).values()))
    return len(per_event("score", first, None)[0])
