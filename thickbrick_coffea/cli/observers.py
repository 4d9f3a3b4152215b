"""`observe` from the configuration: a user's function, or the names of columns."""

import importlib
import operator
import sys
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from .._util.arrays import floats_per_event
from .._util.errors import InputError, suggestion
from ..fit.description import matches
from ..processors.columns import column_of
from ..samples.observables import Observables, Observe, process_names
from .config import Config


@dataclass(frozen=True)
class ColumnObserver:
    #: The configuration's `Columns`, as plain values.
    names: dict[str, Any]

    def _fields(self, events: Any, names: dict[str, Any]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for field, given in names.items():
            if isinstance(given, dict):
                fields[field] = {output: column_of(events, name) for output, name in given.items()}
                continue
            listed = [given] if isinstance(given, str) else given
            columns = [column_of(events, name) for name in listed or ()]
            if not columns:
                continue
            if field == "weight":
                fields[field] = reduce(
                    operator.mul, (floats_per_event(field, c, None) for c in columns)
                )
            elif field == "mask":
                fields[field] = reduce(operator.and_, (ak.fill_none(c, 0) != 0 for c in columns))
            else:
                fields[field] = columns[0] if len(columns) == 1 else tuple(columns)
        return fields

    def __call__(self, events: Any) -> Observables:
        names = dict(self.names)
        variations, signals = names.pop("variations"), names.pop("signals")
        if events.metadata.get("role") == "data":
            # Data has no variations or labels, and often lacks the simulation's weights.
            names |= {
                "label": None,
                "process": None,
                "weight": [w for w in names["weight"] if w in events.fields],
            }
            variations = {}
        shifted = {name: self._fields(events, one) for name, one in variations.items()}
        fields: dict[str, Any] = {"x": None, **self._fields(events, names)}
        if signals and "process" in fields:
            known, place = np.unique(
                process_names(fields["process"], len(events)), return_inverse=True
            )
            fields["label"] = np.array([matches(name, signals) for name in known], bool)[place]
        return Observables(**fields, variations=shifted)


def _function(reference: str, base: Path) -> Observe:
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        place, name = reference, "observe"
    module, folder = place, base
    if place.endswith(".py"):
        path = (base / place).resolve()
        if not path.is_file():
            raise InputError(f"observe: there is no file {path}. Check the path.")
        module, folder = path.stem, path.parent
        while (folder / "__init__.py").exists():
            module, folder = f"{folder.name}.{module}", folder.parent
    # By name, not by path, so that workers can import it in the same way.
    sys.path[:0] = [str(folder), str(Path.cwd())]
    try:
        loaded = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(f"observe: cannot import {module!r}: {error}. Check the name.") from error
    if place.endswith(".py") and Path(loaded.__file__ or "").resolve() != path:
        raise InputError(f"observe: {module!r} is the name of another module. Rename {path.name}.")
    if not callable(function := getattr(loaded, name, None)):
        functions = [key for key, value in vars(loaded).items() if callable(value)]
        raise InputError(
            f"observe: {place} has no function {name!r}. {suggestion(name, functions)}"
        )
    return function


@dataclass(frozen=True)
class RegionsObserver:
    regions: dict[str, ColumnObserver]

    def __call__(self, events: Any) -> dict[str, Observables]:
        return {name: observe(events) for name, observe in self.regions.items()}


def make_observe(config: Config, base: Path) -> Observe:
    if isinstance(config.observe, str):
        return _function(config.observe, base)
    columns = config.observe.model_dump()
    if not config.control_regions:
        return ColumnObserver(columns)
    regions = {config.signal_region: ColumnObserver(columns)}
    for name, region in config.control_regions.items():
        if not region.mask:
            raise InputError(f"control_regions.{name}: give the mask that selects its events.")
        # A shifted x or mask is the signal region's own, unless the region has the same x.
        kept = {"weight"} | ({"x"} if region.x in ([], columns["x"]) else set())
        variations = {
            variation: {field: own for field, own in change.items() if field in kept}
            for variation, change in columns["variations"].items()
        }
        variations |= {v: variations.get(v, {}) | own for v, own in region.variations.items()}
        own = {
            "x": region.x or columns["x"],
            "mask": region.mask,
            "score": None,
            "variations": variations,
        }
        regions[name] = ColumnObserver(columns | own)
    return RegionsObserver(regions)
