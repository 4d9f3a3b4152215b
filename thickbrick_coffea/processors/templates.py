"""The histograms for the fit."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import cached_property
from typing import Any

import hist
import numpy as np

from ..method.arrays import Array
from ..method.categorizer import Categorizer, Cuts
from ..method.distances import asimov_q0
from ..method.errors import InputError, check_choice
from ..method.grid import Grid
from ..method.held_out import Estimate
from ..method.ledger import Ledger
from ..method.records import NOMINAL, Count
from ..method.storage import Stored
from ..method.summary import Summary
from .channels import Channels, Yields, prepare_channels
from .metadata import ROLES

MAX_TEMPLATE_CELLS = 1_000_000


def array_key(role: str, variations: list[str]) -> str:
    return json.dumps([role, variations])


class TemplatesLayout(Stored):
    """Arrays are shaped (variation, Σw or Σw², category, bin); their keys name the variations."""

    grid: Grid
    categorizer: Cuts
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


class Templates(Ledger):
    """Expected events by process, variation, category and x."""

    _kind = "templates"
    _layout_type = TemplatesLayout
    _layout: TemplatesLayout

    @cached_property
    def _yields(self) -> dict[str, Yields]:
        """By process. A dataset that lacks a variation adds its nominal yields to it."""
        parts: dict[tuple[str, str], list[tuple[str, dict[str, Array]]]] = {}
        for entry in self._entries:
            dataset, scale = entry.record.dataset, entry.record.scale
            if dataset.role is not None and not entry.arrays:
                parts.setdefault((dataset.process, dataset.role), [])
            for key, raw in entry.arrays.items():
                role, variations = json.loads(key)
                scaled = dict(zip(variations, raw * [[[scale]], [[scale**2]]], strict=True))
                parts.setdefault((dataset.process, role), []).append((dataset.variation, scaled))
        zero, yields = np.zeros((2, self._layout.categories, self._layout.grid.size)), {}
        names = [process for process, _ in parts]
        for (process, role), found in sorted(parts.items()):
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

    @property
    def histogram(self) -> Any:
        """A `hist.Hist` with Weight storage: process, variation, category, then x.

        Under a variation that it lacks, a simulated process has its nominal yields; data has none.
        """
        others = {name for process in self._yields.values() for name in process.sums} - {NOMINAL}
        variations, layout = [NOMINAL, *sorted(others)], self._layout
        result = hist.Hist(
            hist.axis.StrCategory(list(self._yields), name="process"),
            hist.axis.StrCategory(variations, name="variation"),
            hist.axis.Integer(0, layout.categories, name="category", flow=False),
            *(component.to_hist() for component in layout.grid.components),
            storage=hist.storage.Weight(),
        )
        view, shape = result.view(), (2, layout.categories, *layout.grid.shape)
        for i, process in enumerate(self._yields.values()):
            for j, name in enumerate([NOMINAL] if process.role == "data" else variations):
                view.value[i, j], view.variance[i, j] = process.of(name).reshape(shape)
        return result

    @property
    def roles(self) -> dict[str, str]:
        """The role of each process."""
        return {name: process.role for name, process in self._yields.items()}

    @property
    def variations(self) -> dict[str, list[str]]:
        """The variations that each process really has."""
        return {name: sorted(set(one.sums) - {NOMINAL}) for name, one in self._yields.items()}

    @property
    def categorizer(self) -> Categorizer:
        return Categorizer._of(self._layout.categorizer)

    @property
    def event_files(self) -> dict[str, list[str]]:
        """The files of stamped events, by dataset."""
        files: dict[str, list[str]] = {}
        for record in (entry.record for entry in self._entries if entry.record.event_files):
            files.setdefault(record.dataset.name, []).extend(record.event_files)
        return files

    def cutflow_of(self, variation: str) -> dict[str, dict[str, Count]]:
        """Like `cutflow`, for shifted observables. A varied weight lists only invalid values."""
        check_choice("variation", variation, {NOMINAL}.union(*self.variations.values()))
        return self._cutflow(variation)

    @cached_property
    def _channels(self) -> Channels:
        return prepare_channels(self._yields, self._layout.grid)

    def significance(self, *, mc_statistics: bool = True) -> float:
        """The Asimov discovery Z of the bins that the exports hold, without systematic errors."""
        total = 0.0
        for channel in self._channels.channels:
            (signal, _), (background, variance) = map(channel.total, ("signal", "background"))
            total += asimov_q0(signal, background, variance * mc_statistics).sum()
        return float(np.sqrt(total))

    def _summary(self) -> Summary:
        return replace(self._table_of_yields(unblind=False), notes=self.warnings)

    def _table_of_yields(self, unblind: bool) -> Summary:
        rows = [
            [name, process.role]
            + [
                "blind" if process.role == "data" and not unblind else str(Estimate(w, w2**0.5))
                for w, w2 in process.sums[NOMINAL].sum(axis=-1).T
            ]
            for name, process in self._yields.items()
        ]
        columns = ["process", "role", *(f"category {c}" for c in range(self._layout.categories))]
        return Summary("Expected events, with their MC error", columns, rows)
