"""Sums by dataset, variation, category and x, and the yields of each process."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._io.formats import Stored
from .._util.arrays import Array
from .._util.errors import InputError
from .._util.estimate import Estimate
from .._util.summary import Summary
from ..binning.grid import Grid
from ..categorizer.thresholds import StoredThresholds
from ..samples.metadata import ROLES
from ..samples.records import NOMINAL
from .by_dataset import SumsByDataset

MAX_TEMPLATE_CELLS = 1_000_000


def array_key(role: str, variations: list[str]) -> str:
    return json.dumps([role, variations])


class TemplatesLayout(Stored):
    """Arrays are shaped (variation, Σw or Σw², category, bin); their keys name the variations."""

    grid: Grid
    categorizer: StoredThresholds
    cross_fit: bool

    @property
    def categories(self) -> int:
        return self.categorizer.categories

    def check_size(self) -> None:
        if self.categories * self.grid.size > MAX_TEMPLATE_CELLS:
            raise InputError(
                f"{self.categories} categories × {self.grid.size} x-bins is over the limit of "
                f"{MAX_TEMPLATE_CELLS:,} cells. Use fewer bins."
            )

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


@dataclass(frozen=True)
class Yields:
    """One process: Σw and Σw² along the first axis, for each variation that it has."""

    role: str
    sums: dict[str, Array]

    def __add__(self, other: Yields) -> Yields:
        names = self.sums.keys() | other.sums.keys()
        return Yields(self.role, {name: self.of(name) + other.of(name) for name in names})

    def of(self, variation: str) -> Array:
        return self.sums.get(variation, self.sums[NOMINAL])


class TemplateSums(SumsByDataset):
    """What `Templates` holds."""

    kind, layout_type = "templates", TemplatesLayout
    layout: TemplatesLayout

    @cached_property
    def yields(self) -> dict[str, Yields]:
        """By process. A dataset that lacks a variation adds its nominal yields to it."""
        by_process: dict[tuple[str, str], list[tuple[str, dict[str, Array]]]] = {}
        for part in self.parts:
            dataset, scale = part.record.dataset, part.record.scale
            if dataset.role is not None and not part.arrays:
                by_process.setdefault((dataset.process, dataset.role), [])
            for key, raw in part.arrays.items():
                role, variations = json.loads(key)
                scaled = dict(zip(variations, raw * [[[scale]], [[scale**2]]], strict=True))
                by_process.setdefault((dataset.process, role), []).append(
                    (dataset.variation, scaled)
                )
        zero, yields = np.zeros((2, self.layout.categories, self.layout.grid.size)), {}
        names = [process for process, _ in by_process]
        for (process, role), found in sorted(by_process.items()):
            own = [sums for variation, sums in found if variation == NOMINAL]
            by_variation = {
                name: sum((sums.get(name, sums[NOMINAL]) for sums in own), zero)
                for name in {NOMINAL}.union(*own)
            }
            # A dataset that is itself a variation stands in for the whole process.
            for name in {variation for variation, _ in found} - {NOMINAL}:
                by_variation[name] = sum((s[NOMINAL] for v, s in found if v == name), zero)
            name = process if names.count(process) == 1 else f"{process} ({role})"
            yields[name] = Yields(role, by_variation)
        return yields

    def table_of_yields(self, unblind: bool) -> Summary:
        rows = [
            [name, process.role]
            + [
                "blind" if process.role == "data" and not unblind else str(Estimate(w, w2**0.5))
                for w, w2 in process.sums[NOMINAL].sum(axis=-1).T
            ]
            for name, process in self.yields.items()
        ]
        columns = ["process", "role", *(f"category {c}" for c in range(self.layout.categories))]
        return Summary("Expected events, with their MC error", columns, rows)
