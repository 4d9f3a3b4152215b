"""Sums by dataset, variation, category and x, and the yields of each process."""

from __future__ import annotations

import json
from functools import cached_property

import numpy as np

from .._io.formats import Stored
from .._util.arrays import Array
from .._util.errors import InputError
from .._util.estimate import Estimate
from .._util.summary import Summary
from ..binning.grid import MAX_BINS, Grid
from ..categorizer.thresholds import StoredThresholds
from ..samples.metadata import ROLES
from ..samples.records import NOMINAL
from .by_dataset import SumsByDataset
from .yields import RegionYields, Yields, add_years, by_process_and_year

MAX_TEMPLATE_CELLS = MAX_BINS


def check_template_size(categories: int, bins: int) -> None:
    if categories * bins > MAX_TEMPLATE_CELLS:
        raise InputError(
            f"{categories} categories × {bins} x-bins is over the limit of "
            f"{MAX_TEMPLATE_CELLS:,} cells. Use fewer bins."
        )


def array_key(role: str, variations: list[str]) -> str:
    return json.dumps([role, variations])


class TemplatesLayout(Stored):
    """Arrays are shaped (variation, Σw or Σw², category, bin); their keys name the variations."""

    grid: Grid
    categorizer: StoredThresholds
    cross_fit: bool
    #: The name of the selection, if the pass had names for them.
    region: str = ""
    control: bool = False

    @property
    def categories(self) -> int:
        return self.categorizer.categories

    @staticmethod
    def variations_in(key: str) -> list[str]:
        return list(json.loads(key)[1][1:])

    def shape_of(self, key: str) -> tuple[int, ...]:
        role, variations = json.loads(key)
        if role not in ROLES or variations[:1] != [NOMINAL]:
            raise ValueError(f"{key} names no templates")
        return len(variations), 2, self.categories, self.grid.size

    def difference(self, other: TemplatesLayout) -> str:
        agreements = {
            "axes": self.grid.same_bins(other.grid),
            "categorizers": self.categorizer.digest() == other.categorizer.digest(),
            "cross_fit settings": self.cross_fit == other.cross_fit,
        }
        return " and ".join(name for name, same in agreements.items() if not same)


class TemplateSums(SumsByDataset):
    """What `Templates` holds."""

    kind, layout_type = "templates", TemplatesLayout
    layout: TemplatesLayout

    @cached_property
    def yields_by_year(self) -> list[Yields]:
        zero, found = np.zeros((2, self.layout.categories, self.layout.grid.size)), []
        for part, scale in self.scaled_parts:
            dataset = part.record.dataset
            # An alternative sample that could not be read at all must not pass for an empty one.
            present = dataset.variation == NOMINAL or part.record.entries_read
            if dataset.role is not None and not part.arrays and present:
                found.append((dataset, str(dataset.role), {NOMINAL: zero}))
            factors = {NOMINAL: 1.0, **self.variation_factors(part)}
            separate = [name for name in part.record.separate_shifts if name in factors]
            for key, raw in part.arrays.items():
                role, variations = json.loads(key)
                sums = {}
                for name, values in zip(variations, raw, strict=True):
                    if name in factors:
                        factor = scale * factors[name]
                        sums[name] = values * [[[factor]], [[factor**2]]]
                absent = {name: zero for name in separate if name not in sums}
                found.append((dataset, role, sums | absent))
        return by_process_and_year(found)

    @cached_property
    def yields(self) -> dict[str, Yields]:
        return add_years(self.yields_by_year)

    def for_the_fit(self) -> list[RegionYields]:
        """This region, and the others that were filled with it."""
        if self.unmatched_samples:
            raise InputError(self.unmatched_samples[0])
        return [
            RegionYields(
                one.layout.region,
                one.layout.control,
                one.layout.grid,
                one.yields_by_year,
                one.layout.categorizer.bin_edges_on(one.layout.grid),
                one.layout.categorizer.rich_in,
            )
            for one in self.all_regions
        ]

    def table_of_yields(self, visible: Array | None) -> Summary:
        """`visible` marks the cells whose data may be shown."""

        def entry(process: Yields, c: int) -> str:
            shown = np.full(self.layout.grid.size, process.role != "data")
            shown |= visible is not None and visible[c]
            w, w2 = process.sums[NOMINAL][:, c, shown].sum(axis=-1)
            return (
                "blind"
                if not shown.any()
                else str(Estimate(w, w2**0.5)) + " where not blind" * (not shown.all())
            )

        categories, region = range(self.layout.categories), self.layout.region
        rows = [
            [name, one.role, *(entry(one, c) for c in categories)]
            for name, one in self.yields.items()
        ]
        columns = [
            "process",
            "role",
            *(["events"] if self.layout.control else self.layout.categorizer.names),
        ]
        return Summary(
            f"Expected events{f' in {region}' * bool(region)}, with their MC error", columns, rows
        )
