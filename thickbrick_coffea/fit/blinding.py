"""Where collision data may be seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, check_count, listing
from ..histograms.yields import RegionYields
from .description import StoredModel, matches


def _window(entry: Any, region: RegionYields) -> Array | None:
    """The cells that one entry of `show_data` opens; None if it is about another region."""
    where = {"region": entry} if isinstance(entry, str) else dict(entry)
    grid, categories = region.grid, region.categories
    if not where or not matches(region.name, [str(where.pop("region", "*"))]):
        return None
    if where.keys() - {"category", *grid.names} or ("category" in where and region.control):
        return None
    wanted = where.pop("category", list(range(categories)))
    chosen = [
        check_count("A category of show_data", c, 0, categories - 1) for c in np.ravel(wanted)
    ]
    inside = [
        c.select(where[c.name]) if c.name in where else np.ones(c.size, bool)
        for c in grid.components
    ]
    cells = np.zeros((categories, *grid.shape), bool)
    cells[np.ix_(np.array(chosen, int), *inside)] = True
    return cells.reshape(categories, -1)


def visible_cells(model: StoredModel | None, regions: Sequence[RegionYields]) -> list[Array]:
    """For each region, which cells show their data, shaped (category, bin)."""
    visible = [np.zeros((region.categories, region.grid.size), bool) for region in regions]
    for entry in model.show_data if model else ():
        windows = [_window(entry, region) for region in regions]
        if all(window is None for window in windows):
            names = [
                name for region in regions for name in (region.name, *region.grid.names) if name
            ]
            raise InputError(
                f"In the model, {entry!r} under show_data matches no region or axis. There are: "
                f"{listing(dict.fromkeys(names), 20)}."
            )
        visible = [
            old if new is None else old | new for old, new in zip(visible, windows, strict=True)
        ]
    return visible
