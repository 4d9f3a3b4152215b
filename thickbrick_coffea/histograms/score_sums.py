"""Sums by dataset, fold, x and score: how events fill them, and how they become dense."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from .._io.formats import Stored
from .._util.arrays import Array
from .._util.errors import InputError, check_count
from .._util.public import unwrap
from ..binning.folds import MAX_FOLDS, FoldRule
from ..binning.grid import Grid
from ..binning.slices import Slices
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..samples.selection import Selection
from .by_dataset import SumsByDataset
from .dense import (
    BACKGROUND,
    BACKGROUND_P,
    BACKGROUND_VARIANCE,
    QUANTITIES,
    SIGNAL,
    SIGNAL_P,
    SIGNAL_VARIANCE,
    DenseSums,
)
from .diagnostics import diagnose

MAX_CELLS_PER_DATASET = 10_000_000
MAX_CELLS = 200_000_000
CLASSES = ("background", "signal")
_BLOCK = 16
# Where a block's Σw, Σw² and Σw·p go in the dense sums.
_QUANTITIES_BY_LABEL = (
    (BACKGROUND, BACKGROUND_VARIANCE, BACKGROUND_P),
    (SIGNAL, SIGNAL_VARIANCE, SIGNAL_P),
)


class SumsLayout(Stored):
    """The cells of the sums: fold × fine bin of x × slice.

    Given a categorizer, the "slices" are its rejected events and then its categories. Slices are
    kept in blocks, one class at a time, and only the blocks that hold events exist. A thin
    slice fixes p, so there Σw·p follows from Σw; leaving it out saves a third of the memory.
    """

    grid: Grid
    slices: Slices
    folds: int = Field(ge=1, le=MAX_FOLDS)
    categorizer: StoredThresholds | None = None

    @classmethod
    def of(
        cls,
        axis: Any,
        folds: int,
        slices: int,
        score_range: Any,
        subdivisions: int,
        clamp: bool,
        categorizer: Categorizer | None,
    ) -> SumsLayout:
        subdivisions = check_count("subdivisions", subdivisions, 1, 1000)
        grid = Grid.of(axis, clamp=clamp, subdivisions=subdivisions)
        stored = None if categorizer is None else unwrap(categorizer).stored
        if stored is not None and not grid.same_bins(stored.grid):
            raise InputError(
                "The categorizer has other axes, or another clamp, than those given. "
                "Pass axis=categorizer.axes."
            )
        layout = cls(
            grid=grid,
            slices=Slices.of(score_range, slices),
            folds=check_count("folds", folds, 1, MAX_FOLDS),
            categorizer=stored,
        )
        layout.check_size(1)
        return layout

    def check_size(self, datasets: int) -> None:
        slices = self.slices.count if self.categorizer is None else self.width
        each = self.fine_bins * slices * self.folds
        if each > MAX_CELLS_PER_DATASET or each * datasets > MAX_CELLS:
            raise InputError(
                f"{self.fine_bins} x-bins × {slices} slices × {self.folds} folds × {datasets} "
                f"dataset(s) is over the limit of {MAX_CELLS_PER_DATASET:,} cells for a dataset or "
                f"{MAX_CELLS:,} in all. Use fewer bins, subdivisions, slices or folds."
            )

    @property
    def fine_bins(self) -> int:
        return self.grid.size * self.grid.subdivisions

    @property
    def width(self) -> int:
        if self.categorizer is None:
            return self.slices.size
        return self.categorizer.categories + 1

    @property
    def blocks(self) -> int:
        return -(-self.width // _BLOCK)

    def place(self, key: str) -> tuple[int, int]:
        """The class and first slice of a block."""
        name, block = key.split("/")
        if not 0 <= int(block) < self.blocks:
            raise ValueError(f"there is no block {key}")
        return CLASSES.index(name), int(block) * _BLOCK

    def shape_of(self, key: str) -> tuple[int, ...]:
        self.place(key)
        return 2 if self.categorizer is None else 3, self.folds, self.fine_bins, _BLOCK

    def difference(self, other: SumsLayout) -> str:
        digests = [one.categorizer and one.categorizer.digest() for one in (self, other)]
        agreements = {
            "axes": self.grid.fine_bins.same_bins(other.grid.fine_bins)
            and self.grid.same_bins(other.grid),
            "score slices": self.slices == other.slices,
            "folds": self.folds == other.folds,
            "categorizers": digests[0] == digests[1],
        }
        return " and ".join(name for name, same in agreements.items() if not same)

    def locate(self, events: Selection, signal: Any, fold: Any) -> tuple[Array, Array]:
        """Each event's block, and its cell within the block."""
        if self.categorizer is None:
            column = self.slices.index(events.score)
        else:
            column = Thresholds(self.categorizer).categorize(events.x, events.score) + 1
        cell = events.bin + fold * self.fine_bins
        cell *= _BLOCK
        cell += column & (_BLOCK - 1)
        column >>= _BLOCK.bit_length() - 1
        column += signal * self.blocks
        return column, cell

    def accumulate(
        self, block: Array, cell: Array, weight: Array, score: Array
    ) -> dict[str, Array]:
        """Σw, Σw² and Σw·p, in the blocks that hold events."""
        occupied = np.bincount(block, minlength=1) > 0
        size, count = self.folds * self.fine_bins * _BLOCK, int(occupied.sum())
        index = ((np.cumsum(occupied) - 1) * size).take(block)
        index += cell
        terms = [weight, weight * weight]
        if self.categorizer is not None:
            terms.append(weight * self.slices.probability(score))
        sums = [np.bincount(index, term, count * size).reshape(count, size) for term in terms]
        keys = [f"{CLASSES[i // self.blocks]}/{i % self.blocks}" for i in np.flatnonzero(occupied)]
        return {
            key: np.stack([term[i] for term in sums]).reshape(self.shape_of(key))
            for i, key in enumerate(keys)
        }


class ScoreSums(SumsByDataset):
    """What `TrainingSums` holds."""

    kind, layout_type = "sums", SumsLayout
    layout: SumsLayout

    @property
    def warnings(self) -> list[str]:
        return super().warnings + self._diagnosis

    @cached_property
    def _diagnosis(self) -> list[str]:
        return diagnose(self.dense) if self.layout.categorizer is None else []

    @cached_property
    def dense(self) -> DenseSums:
        """All datasets together, in expected events."""
        layout = self.layout
        starts = [layout.place(key)[1] for part in self.parts for key in part.arrays] or [0]
        sliced = layout.categorizer is None
        first, last = (min(starts), max(starts)) if sliced else (0, layout.width)
        dense = np.zeros((layout.folds, QUANTITIES, layout.fine_bins, last + _BLOCK - first))
        for part in self.parts:
            scale = part.record.scale
            for key, block in part.arrays.items():
                label, start = layout.place(key)
                slices = slice(start - first, start - first + _BLOCK)
                targets = zip(_QUANTITIES_BY_LABEL[label], (scale, scale**2, scale), strict=True)
                for values, (quantity, factor) in zip(block, targets, strict=False):
                    dense[:, quantity, :, slices] += values * factor
        dense = dense[..., : layout.width - first]
        if sliced:
            return DenseSums.of_slices(dense, first, layout.grid, layout.slices)
        return DenseSums(dense, layout.grid, layout.slices, 0)

    @property
    def trained_on(self) -> list[str]:
        return list(dict.fromkeys(record.dataset.name for record in self.records if record.used))

    @property
    def fold_rules(self) -> tuple[FoldRule, ...]:
        return tuple(sorted({rule for record in self.records for rule in record.fold_rules}))
