"""`observe` from the configuration: a user's function, or the names of columns."""

import importlib
import operator
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from .._util.arrays import floats_per_event
from .._util.errors import InputError, suggestion
from ..fit.description import matches
from ..processors.columns import MissingColumn, column_of, plain_column_name, split_index
from ..samples.observables import Observables, Observe, process_names
from .config import Config
from .event_files import opened


def _names_in(given: Any) -> Iterator[str]:
    if isinstance(given, str):
        yield given
    else:
        for item in given.values() if isinstance(given, dict) else given or ():
            yield from _names_in(item)


def _has_column(events: Any, name: str) -> bool:
    try:
        column_of(events, name)
    except MissingColumn:
        return False
    return True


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
            if field in ("weight", "mask"):
                product = reduce(operator.mul, (floats_per_event(field, c, None) for c in columns))
                is_mask = field == "mask"
                fields[field] = (
                    np.ma.array(product != 0, mask=np.isnan(product)) if is_mask else product
                )
            else:
                fields[field] = columns[0] if len(columns) == 1 else tuple(columns)
        return fields

    def variation_columns(self, variation: str) -> set[str]:
        """Returns the columns that a variation reads and the nominal does not."""
        nominal = [self.names[field] for field in ("x", "score", "weight", "mask")]
        return set(_names_in(self.names["variations"][variation])) - set(_names_in(nominal))

    def _varied(self, events: Any, variation: str) -> dict[str, Any]:
        """Events with none of its columns get no value for it, which the pass counts."""
        try:
            return self._fields(events, self.names["variations"][variation])
        except MissingColumn:
            if any(_has_column(events, name) for name in self.variation_columns(variation)):
                raise
            return {"weight": np.nan}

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
        shifted = {name: self._varied(events, name) for name in variations}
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
    regions = _column_observers(config, config.observe.model_dump())
    return RegionsObserver(regions) if config.control_regions else regions[config.signal_region]


def _column_observers(config: Config, columns: dict[str, Any]) -> dict[str, ColumnObserver]:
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
    return regions


def check_variation_columns(config: Config, fileset: dict[str, Any]) -> None:
    """Refuses a column that no dataset has, by the first and the last file of each."""
    # Other schemas make up names, and the pass warns of a variation that nothing has.
    plain_names = config.events_schema in (None, "BaseSchema", "NanoAODSchema")
    if isinstance(config.observe, str) or not plain_names:
        return
    unseen = {
        column: variation
        for observer in _column_observers(config, config.observe.model_dump()).values()
        for variation in observer.names["variations"]
        for column in sorted(observer.variation_columns(variation))
    }
    simulated = [spec for spec in fileset.values() if spec["metadata"].get("role") != "data"]
    files = [list(spec["files"].items())[end] for end in (0, -1) for spec in simulated]
    seen: set[str] = set()
    for path, tree in dict.fromkeys(files):
        if not unseen:
            return
        try:
            with opened(path, tree) as file:
                seen.update(file.all)
        except InputError:
            return  # the pass reports that file, or skips it
        unseen = {name: user for name, user in unseen.items() if seen.isdisjoint(_spellings(name))}
    for column, variation in unseen.items() if seen else ():
        raise InputError(
            f"observe.variations.{variation}: no dataset has a column {column!r}. "
            + suggestion(column, sorted(seen))
        )


def _spellings(name: str) -> set[str]:
    """Returns the names that a column may have in a file."""
    column = split_index(name)[0]
    return {name, plain_column_name(name), column, column.replace(".", "_")}
