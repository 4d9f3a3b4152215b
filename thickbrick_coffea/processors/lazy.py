"""A pass on dask-awkward arrays, as `coffea.dataset_tools.apply_to_fileset` gives them."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask
import dask_awkward

from ..samples.observables import Observables, changes, plain
from ..samples.records import Dataset
from .chunk import Chunk, read_genweights, require_runner_for_runs

_FAN_IN = 16


@dataclass(frozen=True)
class _Column:
    name: str


def _replace_arrays(value: Any, kind: type, by: Callable[[Any], Any]) -> Any:
    if isinstance(value, kind):
        return by(value)
    if isinstance(value, dict):
        return {key: _replace_arrays(item, kind, by) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_replace_arrays(item, kind, by) for item in value)
    return value


def _added(outputs: list[dict[str, Any]]) -> dict[str, Any]:
    """The releases of coffea that have no Runner have no `accumulate` either."""
    return {key: reduce(operator.add, (output[key] for output in outputs)) for key in outputs[0]}


def fill_lazily(
    output: Callable[[Chunk, list[Observables] | None, None], Any],
    dataset: Dataset,
    observed: list[Observables],
    generator: Any,
    with_variations: bool,
) -> Any:
    """One delayed output for the dataset. Only the columns behind the observables are read."""
    require_runner_for_runs(dataset)
    needed = [
        vars(plain(region))
        | {"variations": dict(changes(region)) if with_variations else None}
        | {"columns": dict(region.columns or {}) if with_variations else None}
        for region in observed
    ]
    arrays: dict[str, Any] = {}

    def set_aside(array: Any) -> _Column:
        arrays[name := f"column{len(arrays)}"] = array
        return _Column(name)

    recipe = _replace_arrays((needed, generator), dask_awkward.Array, set_aside)

    def fill(partition: Any) -> Any:
        fields, column = _replace_arrays(recipe, _Column, lambda column: partition[column.name])
        length = len(partition)
        chunk = Chunk(dataset, length, None, read_genweights(column, dataset, length))
        return output(
            chunk, [Observables(**of_region) for of_region in fields] if length else None, None
        )

    partitions = dask_awkward.zip(arrays, depth_limit=1).to_delayed(optimize_graph=True)
    outputs = [dask.delayed(fill)(partition) for partition in partitions]
    while len(outputs) > 1:
        groups = [outputs[i : i + _FAN_IN] for i in range(0, len(outputs), _FAN_IN)]
        outputs = [dask.delayed(_added)(group) for group in groups]
    return outputs[0]
