"""`observe` from the configuration: a user's function, or the names of columns."""

import importlib
import operator
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._util.arrays import Array, floats_per_event, per_event
from .._util.errors import InputError, suggestion
from ..fit.description import matches
from ..processors.columns import MissingColumn, column_of
from ..samples.metadata import generator_weight_of, known_values
from ..samples.naming import has_word
from ..samples.observables import Observables, Observe, process_names
from .config import Config
from .regions import Region


def names_in(given: Any) -> Iterator[str]:
    """Yields the columns in a name, or in nested lists and dicts of names."""
    if isinstance(given, str):
        yield given
    else:
        for item in given.values() if isinstance(given, dict) else given or ():
            yield from names_in(item)


def year_of(metadata: Mapping[str, Any]) -> str | None:
    year = known_values(str(metadata.get("dataset", "")), metadata).get("year")
    return None if year is None else str(year).strip()


class ColumnReader:
    """The columns of some events, for all regions. Each column of text is converted once."""

    def __init__(self, column: Callable[[str], Any]) -> None:
        self.column = column
        self._texts: dict[str, Any] = {}

    def has(self, name: str) -> bool:
        try:
            self.column(name)
        except MissingColumn:
            return False
        return True

    def texts(self, name: str) -> Any:
        """Returns names or whole numbers as a masked array of text."""
        if name not in self._texts:
            values, missing = per_event(f"the column {name!r}", self.column(name), None)
            mask = False if missing is None else missing
            texts = process_names(np.ma.array(values, mask=mask), len(values))
            self._texts[name] = np.ma.array(texts, mask=mask)
        return self._texts[name]

    def distinct_texts(self, name: str) -> set[str]:
        return set(self.texts(name).compressed().tolist())

    def product(self, field: str, names: Any) -> Array:
        factors = (floats_per_event(field, self.column(name), None) for name in names_in(names))
        return reduce(operator.mul, factors)


@dataclass(frozen=True)
class ColumnObserver:
    """Reads one region. Its fields are those of a `Region`."""

    names: dict[str, Any]
    values: list[str]
    years: list[str]

    @classmethod
    def of(cls, region: Region) -> Self:
        return cls(region.columns, region.values, region.years)

    def fields(self, reader: ColumnReader, names: dict[str, Any]) -> dict[str, Any]:
        """Returns the fields of `Observables` that these columns give."""
        fields: dict[str, Any] = {}
        for field, given in names.items():
            if not given:
                continue
            if field in ("mask", "region"):
                fields["mask"] = self._selected(reader, names)
            elif field == "weight":
                fields[field] = reader.product(field, given)
            elif field == "features" and not isinstance(given, dict):
                fields[field] = {name: reader.column(name) for name in given}
            elif isinstance(given, dict):
                fields[field] = {output: reader.column(name) for output, name in given.items()}
            else:
                columns = tuple(map(reader.column, names_in(given)))
                fields[field] = columns[0] if len(columns) == 1 else columns
        return fields

    def _selected(self, reader: ColumnReader, names: dict[str, Any]) -> Array:
        """A variation of the mask alone keeps the nominal region, and the other way round."""
        conditions = []
        if masks := names.get("mask") or self.names["mask"]:
            product = reader.product("mask", masks)
            conditions.append(np.ma.array(product != 0, mask=np.isnan(product)))
        for column in names_in(names.get("region") or self.names["region"]):
            texts = reader.texts(column)
            conditions.append(np.ma.array(np.isin(texts.data, self.values), mask=texts.mask))
        return reduce(operator.and_, conditions)

    def variation_columns(self, variation: str) -> set[str]:
        """Returns the columns that a variation reads and the nominal does not."""
        fields = "x", "score", "features", "weight", "mask", "region"
        nominal = [self.names[field] for field in fields]
        return set(names_in(self.names["variations"][variation])) - set(names_in(nominal))

    def _varied(self, reader: ColumnReader, variation: str) -> dict[str, Any]:
        """Events with none of its columns get no value for it, which the pass counts."""
        try:
            return self.fields(reader, self.names["variations"][variation])
        except MissingColumn:
            if any(map(reader.has, self.variation_columns(variation))):
                raise
            return {"weight": np.nan}

    def observe(self, events: Any, reader: ColumnReader) -> Observables:
        names = dict(self.names)
        variations, signals, eft = names.pop("variations"), names.pop("signals"), names.pop("eft")
        if events.metadata.get("role") == "data":
            # Data has no variations or labels, and no use for the simulation's weights.
            present = (name for name in names["weight"] if name in events.fields)
            weights = [name for name in present if not has_word(name, r"(mc|gen)(weight)?")]
            names |= {"label": None, "process": None, "weight": weights}
            variations, eft = {}, None
        if self.years and year_of(events.metadata) not in self.years:
            # No event passes, so the region's own columns need not exist.
            nothing = np.ma.masked_all(len(events))
            lenient = ColumnReader(lambda n: reader.column(n) if reader.has(n) else nothing)
            fields = self.fields(lenient, names)
            fields["mask"] = np.zeros(len(events), bool)
        else:
            fields = self.fields(reader, names)
            fields["variations"] = {name: self._varied(reader, name) for name in variations}
            if eft:
                fields["eft"] = _eft(reader, events.metadata.get("WCnames"), **eft)
        if signals and "process" in fields:
            processes = process_names(fields["process"], len(events))
            known, place = np.unique(processes, return_inverse=True)
            fields["label"] = np.array([matches(name, signals) for name in known], bool)[place]
        return Observables(fields.pop("x", None), **fields)


def _eft(reader: ColumnReader, of_dataset: Any, column: str, coefficients: list[str]) -> Any:
    """A dataset has no terms if its WCnames are empty, or if it has none and lacks the column."""
    if of_dataset is None:
        return (reader.column(column), coefficients) if reader.has(column) else None
    return (reader.column(column), of_dataset) if len(of_dataset) else None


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
    generator_weight: str | None

    def _column(self, events: Any, name: str) -> Any:
        """Among the weights, the generator's stands for whichever applies to the dataset."""
        if name != (self.generator_weight or "genWeight"):
            return column_of(events, name)
        column = generator_weight_of(events.metadata, name)
        return column_of(events, column) if column else np.ones(len(events))

    def __call__(self, events: Any) -> Observables | dict[str, Observables]:
        reader = ColumnReader(partial(self._column, events))
        observed = {name: region.observe(events, reader) for name, region in self.regions.items()}
        return observed.get("", observed)


def make_observe(config: Config, regions: dict[str, Region], base: Path) -> Observe:
    if isinstance(config.observe, str):
        return _function(config.observe, base)
    observers = {name: ColumnObserver.of(region) for name, region in regions.items()}
    return RegionsObserver(observers, config.generator_weight)
