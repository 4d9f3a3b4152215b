"""Mistakes in a configuration that a look into a few files reveals, before the long pass."""

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing, suggestion, warn
from ..binning.grid import Grid
from ..fit.description import StoredModel, matches
from ..processors.columns import MissingColumn, plain_column_name, split_index
from ..samples.selection import select
from .config import Columns, Config
from .event_files import EventFile, opened
from .observers import ColumnObserver, ColumnReader, names_in, year_of
from .regions import Region

Fileset = dict[str, Any]


def _spellings(name: str) -> set[str]:
    """Returns the names that a column may have in a file."""
    column = split_index(name)[0]
    return {name, plain_column_name(name), column, column.replace(".", "_")}


def check_files(config: Config, regions: dict[str, Region], fileset: Fileset) -> None:
    # Other schemas make up names, and the pass warns of a variation that nothing has.
    plain_names = config.events_schema in (None, "BaseSchema", "NanoAODSchema")
    if isinstance(config.observe, str) or not plain_names:
        return
    _check_variation_columns(config.observe, regions, fileset)
    if config.signal_regions or config.observe.region:
        _check_selections(regions, fileset, config.accumulate.clamp)


def _check_variation_columns(
    observe: Columns, regions: dict[str, Region], fileset: Fileset
) -> None:
    """Refuses a column that no dataset has, by the first and the last file of each."""
    unseen: dict[str, str] = {}
    for region in regions.values():
        for variation in region.columns["variations"]:
            for column in sorted(ColumnObserver.of(region).variation_columns(variation)):
                is_shared = column in names_in(observe.variations.get(variation))
                key = "observe" if is_shared else region.key
                unseen.setdefault(column, f"{key}.variations.{variation}")
    if observe.eft:
        unseen[observe.eft.column] = "observe.eft.column"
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
        unseen = {name: key for name, key in unseen.items() if seen.isdisjoint(_spellings(name))}
    if seen and unseen:
        column, key = next(iter(unseen.items()))
        raise InputError(
            f"{key}: no dataset has a column {column!r}. " + suggestion(column, sorted(seen))
        )


def _check_selections(regions: dict[str, Region], fileset: Fileset, clamp: bool) -> None:
    """Looks at a file of each year and role, and at more while a region has shown no event."""
    empty = dict(regions)
    values: set[str] = set()
    kinds = set()
    saw_all = True
    for dataset, spec in fileset.items():
        role = spec["metadata"].get("role")
        year = year_of(spec["metadata"])
        if (year, role) in kinds and not empty:
            continue
        kinds.add((year, role))
        present = {name: r for name, r in regions.items() if not r.years or year in r.years}
        try:
            with opened(*next(iter(spec["files"].items()))) as file:
                absent = next(_absent_columns(present.values(), file), None)
                # Collision data is not looked at.
                is_read = not absent and role != "data"
                accepted, names = _first_events(present, file, clamp) if is_read else ({}, set())
                saw_all &= role == "data" or (file.is_short and len(spec["files"]) == 1)
        except InputError:
            return  # the pass reports that file, or it reads columns that need a schema
        if absent:
            raise InputError(f"Dataset {dataset!r}: {absent}")
        for first, second in combinations(accepted, 2):
            if np.intersect1d(accepted[first], accepted[second]).size:
                raise InputError(
                    f"{regions[first].key} and {regions[second].key} share events of the dataset "
                    f"{dataset!r}, which the fit would count twice. Fix their mask or values."
                )
        values |= names
        empty = {name: r for name, r in empty.items() if not len(accepted.get(name, ()))}

    unused = sorted(values - {"", *(value for r in regions.values() for value in r.values)})
    for region in empty.values():
        text = f"{region.key}: it has none of the first simulated events of any dataset."
        if unused and values.isdisjoint(region.values):
            text += (
                f" The column {region.columns['region']!r} never holds {listing(region.values)}. "
                + suggestion(region.values[0], unused)
            )
            if saw_all:
                raise InputError(text)
        warn([f"{text} Check its selection and its axis."])


def _absent_columns(regions: Collection[Region], file: EventFile) -> Iterator[str]:
    for region in regions:
        needed = [region.columns[field] for field in ("x", "score", "features", "mask", "region")]
        for column in names_in(needed):
            if _spellings(column).isdisjoint(file.all):
                yield (
                    f"it has no column {column!r}, which {region.key} needs. "
                    f"{suggestion(column, file.flat)} If only some years have that region, list "
                    "them under its key years."
                )


def _first_events(
    regions: dict[str, Region], file: EventFile, clamp: bool
) -> tuple[dict[str, Array], set[str]]:
    """Returns which of the first events each region accepts, and the regions that they name."""

    def column(name: str) -> Array:
        for spelling in (name, plain_column_name(name), name.replace(".", "_")):
            if spelling in file.flat:
                return file.values(spelling)
        raise MissingColumn(f"{name!r} is no flat column.")

    reader = ColumnReader(column)
    accepted = {}
    names: set[str] = set()
    for name, region in regions.items():
        selection = {field: region.columns[field] for field in ("x", "mask", "region")}
        fields = ColumnObserver.of(region).fields(reader, selection)
        rows = np.arange(len(reader.column(next(names_in(selection), file.flat[0]))))
        grid, x, mask = Grid.of(region.axes, clamp=clamp), fields.get("x"), fields.get("mask")
        events = select(grid, x=x, score=rows, weight=None, label=None, mask=mask)
        accepted[name] = rows[events.indices]
        if selection["region"]:
            names |= reader.distinct_texts(selection["region"])
    return accepted, names


def check_names(
    config: Config, regions: dict[str, Region], model: StoredModel | None, fileset: Fileset
) -> None:
    """Refuses the name of a region or a year that there is not."""
    years = {year_of(spec["metadata"]) or "" for spec in fileset.values()}
    if isinstance(config.luminosity, dict):
        years |= set(config.luminosity)
    for region in regions.values():
        if region.years and "" in years:
            raise InputError(f'{region.key}.years: give each dataset a "year" in its metadata.')
        for year in set(region.years) - years:
            raise InputError(
                f"{region.key}.years: no dataset is of {year!r}. {suggestion(year, sorted(years))}"
            )
    if model is None or not config.signal_regions:
        return
    axes = [axis for region in regions.values() for axis in region.axes]
    labels = [str(label) for axis in axes if axis.traits.discrete for label in axis]
    qualifiers = [*regions, *sorted(years - {""}), *labels]
    named = [
        (f"{key}.{parameter}", pattern, qualifiers)
        for key, selectors_of in (("rates", model.rates), ("free", model.free))
        for parameter, selectors in selectors_of.items()
        for selector in selectors
        for pattern in selector.split("@")[1:]
    ]
    for entry in model.show_data:
        pattern = entry if isinstance(entry, str) else str(entry.get("region", "*"))
        named.append(("show_data", pattern, list(regions)))
    for key, pattern, known in named:
        if not any(matches(name, [pattern]) for name in known):
            raise InputError(f"model.{key}: {pattern!r} is unknown. {suggestion(pattern, known)}")
