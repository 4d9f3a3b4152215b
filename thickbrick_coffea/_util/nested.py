"""Applies a function of flat numpy arrays to awkward arrays of any structure."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from .arrays import without_lone_columns
from .compatibility import at_leaves, is_typetracer
from .errors import InputError


def map_leaves(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """`function` returns an int64 for each value. Inputs broadcast as awkward's do."""
    if lazy := [values for values in inputs if hasattr(values, "npartitions")]:
        import dask_awkward

        if len(lazy) != len(inputs):
            raise InputError("With dask-awkward, x and score must all be dask-awkward arrays.")
        return dask_awkward.map_partitions(partial(_apply, function), *inputs, label="categorize")
    return _apply(function, *inputs)


def _apply(function: Callable[..., Any], *inputs: Any) -> Any:
    if is_typetracer(inputs):
        # dask-awkward asks what type comes out, and which columns are needed.
        blanks = [ak.typetracer.length_zero_if_typetracer(values) for values in inputs]
        return ak.Array(_apply(function, *blanks).layout.to_typetracer(forget_length=True))

    inputs = tuple(without_lone_columns(inputs))
    length = next(len(values) for values in inputs if isinstance(values, ak.Array))
    arrays = [np.full(length, v) if np.isscalar(v) else v for v in inputs]
    try:
        return at_leaves(function, arrays)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"x and score need the same length and nesting: {str(error).splitlines()[0]}."
        ) from None
