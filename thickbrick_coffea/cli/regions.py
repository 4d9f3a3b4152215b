"""The configuration's regions, each completed from the top-level `observe` and `axis`."""

from dataclasses import dataclass
from typing import Any

from .._util.errors import InputError, listing, warn
from .config import Columns, Config, ControlRegion, SignalRegion

#: The keys of a region that only serve where `observe` names columns.
_OF_COLUMNS = ("x", "score", "features", "mask", "values", "years", "variations")


@dataclass(frozen=True)
class Region:
    #: Where it stands in the configuration.
    key: str
    is_control: bool
    axes: list[Any]
    categories: int | str
    #: The fields of `Columns`, as plain values. It is empty where `observe` is a function.
    columns: dict[str, Any]
    #: Its values in the column `region`.
    values: list[str]
    #: The years that have it. It is empty if all do.
    years: list[str]


def regions_of(config: Config) -> dict[str, Region]:
    """Returns the signal regions and then the control regions. A lone region has the name ""."""
    regions = {
        name: _completed(config, f"signal_regions.{name}", name, given)
        for name, given in config.signal_regions.items()
    }
    if not regions:
        name = config.signal_region if config.control_regions else ""
        regions[name] = _completed(config, "observe", config.signal_region, SignalRegion())
    for name, control in config.control_regions.items():
        if name in regions:
            raise InputError(f"control_regions.{name}: a signal region has that name. Rename one.")
        regions[name] = _completed(config, f"control_regions.{name}", name, control)
    if config.signal_regions and isinstance(config.observe, Columns):
        used = {column for region in regions.values() for column in region.columns["mask"]}
        if unused := [column for column in config.observe.mask if column not in used]:
            raise InputError(
                f"observe.mask: no region uses {listing(unused)}, since a region's mask replaces "
                "this one. List it in each region's mask, or remove it."
            )
    return regions


def _completed(config: Config, key: str, name: str, given: SignalRegion | ControlRegion) -> Region:
    # An axis of null is a counting experiment, so only a missing key falls back.
    if "axis" not in given.model_fields_set | config.model_fields_set:
        place = "axis" if key == "observe" else f"{key}.axis"
        raise InputError(f"{place}: this key is missing. Add it.")
    axes = given.axis if "axis" in given.model_fields_set else config.axis
    columns = {}
    if isinstance(config.observe, Columns):
        columns = _columns(config, config.observe, key, given)
    elif config.signal_regions and (idle := [k for k in _OF_COLUMNS if getattr(given, k, None)]):
        raise InputError(
            f"{key}.{idle[0]}: observe is a function, which must give each region's events itself. "
            "Remove this key."
        )
    categories = getattr(given, "categories", None)
    return Region(
        key=key,
        is_control=isinstance(given, ControlRegion),
        axes=[axis.build() for axis in axes or ()],
        categories=config.train.categories if categories is None else categories,
        columns=columns,
        values=given.values or [name],
        years=given.years,
    )


def _columns(
    config: Config, observe: Columns, key: str, given: SignalRegion | ControlRegion
) -> dict[str, Any]:
    is_control = isinstance(given, ControlRegion)
    shared = observe.model_dump()
    replaced = {f: names for f, names in given if f in ("x", "score", "features", "mask") and names}
    columns = shared | replaced
    if is_control:
        columns["score"] = None
    elif columns["score"] is None and not columns["features"]:
        raise InputError(f"{key}.score: this key is missing. Add it, or list features.")
    needs_selection = is_control or len(config.signal_regions) > 1
    if needs_selection and not (given.mask or observe.region or given.years):
        raise InputError(
            f"{key}: give the mask that selects its events, or name the column that holds each "
            "event's region under observe.region."
        )

    # What a variation gives in place of a column says nothing about another column.
    lost = {f for f, names in replaced.items() if f == "mask" or names != shared[f]}
    variations = {}
    unshifted = []
    for name in shared["variations"] | given.variations:
        change = shared["variations"].get(name, {})
        inherited = {f: names for f, names in change.items() if f not in lost}
        variations[name] = inherited | given.variations.get(name, {})
        unshifted += [f"{name}.{field}" for field in change if field not in variations[name]]
        if not isinstance(variations[name].get("features", {}), dict):
            raise InputError(
                f"The variation {name} must give its features by name, as in {{mt: mt_{name}}}."
            )
        if is_control:
            variations[name].pop("features", None)
            variations[name].pop("score", None)
    if unshifted and config.signal_regions:
        warn(
            f"{key} has columns of its own, which observe.variations does NOT SHIFT: "
            f"{listing(unshifted)}. Give them under {key}.variations. Where nothing shifts, name "
            "the nominal column there."
        )
    moves = any("region" in change for change in variations.values())
    if (given.values or moves) and observe.region is None:
        raise InputError(
            f"{key}: its values, and the region of a variation, need the column that holds each "
            "event's region. Name it under observe.region."
        )
    return columns | {"variations": variations}
