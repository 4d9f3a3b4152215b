"""Where collision data may be seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util.arrays import Array, add_values, divide
from .._util.errors import InputError, check_count, listing
from .._util.notes import Note
from ..histograms.by_dataset import SUMW
from ..histograms.yields import RegionYields
from ..samples.records import NOMINAL
from .description import StoredModel, matches

#: The share of the sensitivity beyond which an opening no longer leaves a search blind.
_MUCH = 0.2


def _window(entry: Any, region: RegionYields) -> Array | None:
    """The cells that one entry of `show_data` opens; None if it is about another region."""
    where = {"region": entry} if isinstance(entry, str) else dict(entry)
    grid, categories = region.grid, region.categories
    if not where or not matches(region.name, [str(where.pop("region", "*"))]):
        return None
    if where.keys() - {"category", *grid.names} or ("category" in where and region.control):
        return None
    wanted = where.pop("category", list(range(categories)))
    last = categories - 1
    chosen = [check_count("A category of show_data", c, 0, last) for c in np.ravel(wanted)]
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
            names = [name for r in regions for name in (r.name, *r.grid.names) if name]
            raise InputError(
                f"In the model, {entry!r} under show_data matches no region or axis. There are: "
                f"{listing(dict.fromkeys(names), 20)}."
            )
        for cells, window in zip(visible, windows, strict=True):
            cells |= False if window is None else window
    return visible


def about_exposure(model: StoredModel | None, regions: Sequence[RegionYields]) -> list[Note]:
    """Returns a note on how much of the sensitivity `show_data` opens, which is a warning if that
    is much. Of several hypotheses or measured parameters, it is of the most exposed."""
    if model is None or not model.show_data:
        return []
    signals = model.hypotheses or model.signals
    sensitivities: dict[object, Array] = {}
    for region, visible in zip(regions, visible_cells(model, regions), strict=True):
        # Σw and Σw² of the background, and a third of the signal as in the Asimov formula.
        variance = np.zeros(visible.shape)
        effects: dict[object, Array] = {}
        for process in (process for process in region.yields if process.role != "data"):
            sums = process.sums[NOMINAL]
            variance += sums[SUMW].clip(0) / 3 if process.role == "signal" else sums.clip(0).sum(0)
            by_name: dict[Any, Array] = process.terms(model.parameters)
            if process.role == "signal" and not model.measure:
                names = [n for n, members in signals.items() if matches(process.process, members)]
                by_name = dict.fromkeys(names if signals else [""], sums[SUMW])
            effects = add_values(effects, by_name)
        for name, effect in effects.items():
            squared = divide(effect**2, variance)
            parts = np.array([squared[visible].sum(), squared.sum()])
            sensitivities = add_values(sensitivities, {name: parts})
    share = max((float(divide(*parts)) for parts in sensitivities.values()), default=0.0)
    text = f"show_data opens cells that hold {share:.0%} of the sensitivity, before systematics."
    remedy = " The analysis is then NOT BLIND. Open fewer, such as a range of x in that category."
    return [Note(text + remedy * (share > _MUCH), is_warning=share > _MUCH)]
