"""Sums by dataset, fold, x and score: how events fill them, and how they become dense."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import expit

from .._io.formats import Stored
from .._util.arrays import DEFAULT_SENTINELS, Array, as_sentinels, divide
from .._util.errors import InputError, check_count
from .._util.public import unwrap
from ..binning.folds import MAX_FOLDS, FoldRule
from ..binning.grid import Grid
from ..binning.slices import ScoreRange, Slices
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..samples.selection import Selection
from .by_dataset import SUMW, SUMW2, SumsByDataset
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
from .diagnostics import diagnose, padded_scores

MAX_CELLS_PER_DATASET = 10_000_000
MAX_CELLS = 200_000_000
#: Events that clamping brought onto the axis are kept apart, for categorizers that reject them.
CLASSES = ("background", "signal", "clamped background", "clamped signal")
_SCORE_RANGES: tuple[ScoreRange, ...] = ((0.0, 1.0), (-1.0, 1.0), "logit")
_OTHER_RANGES = "/ranges"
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
    sentinels: tuple[float, ...] = DEFAULT_SENTINELS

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
        sentinels: Any,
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
            sentinels=as_sentinels(sentinels),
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
        name, block = key.removesuffix(_OTHER_RANGES).split("/")
        if not 0 <= int(block) < self.blocks:
            raise ValueError(f"there is no block {key}")
        return CLASSES.index(name), int(block) * _BLOCK

    def shape_of(self, key: str) -> tuple[int, ...]:
        self.place(key)
        sums = 4 if key.endswith(_OTHER_RANGES) else 2 if self.categorizer is None else 3
        return sums, self.folds, self.fine_bins, _BLOCK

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
        if self.grid.clamp:
            column += self.grid.beyond_ends(events.x, len(events)) * (2 * self.blocks)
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
            terms += self._other_ranges(weight, score)
        sums = [np.bincount(index, term, count * size).reshape(count, size) for term in terms]
        keys = [f"{CLASSES[i // self.blocks]}/{i % self.blocks}" for i in np.flatnonzero(occupied)]
        return {
            key + end: np.stack([term[i] for term in own]).reshape(self.shape_of(key + end))
            for end, own in (("", sums[:3]), (_OTHER_RANGES, sums[3:]))
            for i, key in enumerate(keys if own else ())
        }

    def _other_ranges(self, weight: Array, score: Array) -> list[Array]:
        """No chunk can tell what range the score has. So keep Σw·p for the wider two, and Σ|w|
        of the events that lie outside the given range and outside [−1, 1]."""
        low, high = self.slices.bounds or (-np.inf, np.inf)
        outside = (score < low) | (score > high), np.abs(score) > 1
        wider = np.clip((score + 1) / 2, 0, 1), expit(score)
        return [*(weight * p for p in wider), *(np.abs(weight) * one for one in outside)]


class ScoreSums(SumsByDataset):
    """What `TrainingSums` holds."""

    kind, layout_type = "sums", SumsLayout
    layout: SumsLayout

    @property
    def warnings(self) -> list[str]:
        return super().warnings + self._diagnosis

    @cached_property
    def _diagnosis(self) -> list[str]:
        slices = self.layout.slices
        if self.layout.categorizer is None:
            return padded_scores(slices, self._effective_events()) or diagnose(self.dense)
        if slices.score_range == "auto" or (share := self._shares_outside[0]) <= 0.01:
            return []
        return [
            f"{share:.0%} of the events have a score outside score_range={slices.score_range}, and "
            'count as if at its ends. Give the true range, or "auto".'
        ]

    def _blocks(self) -> Iterator[tuple[str, Array, float]]:
        """Each with its key, and the factor that normalises it."""
        for part, scale in zip(self.parts, self.scales, strict=True):
            yield from ((key, block, scale) for key, block in part.arrays.items())

    def _effective_events(self) -> Array:
        """In each of the layout's slices."""
        events = np.zeros(self.layout.blocks * _BLOCK)
        for key, block, _ in self._blocks():
            start, (total, squares) = self.layout.place(key)[1], block.sum(axis=(1, 2))
            events[start : start + _BLOCK] += np.maximum(divide(total**2, squares), squares > 0)
        return events[: self.layout.width]

    @cached_property
    def _shares_outside(self) -> Array:
        """Of sums in categories: outside the given range of scores, and outside [−1, 1]."""
        outside, total = np.zeros((2, 2)), np.zeros((2, 1))
        for key, block, scale in self._blocks():
            label = self.layout.place(key)[0] % 2
            if key.endswith(_OTHER_RANGES):
                outside[label] += scale * block[2:].sum(axis=(1, 2, 3))
            else:
                total[label] += scale * np.abs(block[SUMW]).sum()
        return divide(outside, total).max(axis=0).clip(max=1)

    @cached_property
    def dense(self) -> DenseSums:
        """All datasets together, in expected events."""
        return self.dense_of(with_clamped=True)

    def dense_of(self, with_clamped: bool) -> DenseSums:
        layout, slices, sliced = self.layout, self.layout.slices, self.layout.categorizer is None
        starts = [layout.place(key)[1] for key, _, _ in self._blocks()] or [0]
        first, last = (min(starts), max(starts)) if sliced else (0, layout.width)
        wider = 0
        if not sliced and slices.score_range == "auto":
            wider = int((self._shares_outside > 1e-3).sum())
            slices = Slices.of(_SCORE_RANGES[wider], slices.count)
        dense = np.zeros((layout.folds, QUANTITIES, layout.fine_bins, last + _BLOCK - first))
        for key, block, scale in self._blocks():
            kind, start = layout.place(key)
            if kind > 1 and not with_clamped:
                continue
            total, variance, weighted_p = _QUANTITIES_BY_LABEL[kind % 2]
            own = dense[..., start - first : start - first + _BLOCK]
            if key.endswith(_OTHER_RANGES):
                own[:, weighted_p] += block[wider - 1] * scale * (wider > 0)
                continue
            own[:, total] += block[SUMW] * scale
            own[:, variance] += block[SUMW2] * scale**2
            if not sliced and not wider:
                own[:, weighted_p] += block[-1] * scale
        dense = dense[..., : layout.width - first]
        if sliced:
            return DenseSums.of_slices(dense, first, layout.grid, slices)
        return DenseSums(dense, layout.grid, slices, 0)

    @property
    def keeps_clamped_apart(self) -> bool:
        """Sums of format version 1 do not."""
        return any(self.layout.place(key)[0] > 1 for key, _, _ in self._blocks())

    @property
    def trained_on(self) -> list[str]:
        return list(dict.fromkeys(record.dataset.name for record in self.records if record.used))

    @property
    def fold_rules(self) -> tuple[FoldRule, ...]:
        return tuple(sorted({rule for record in self.records for rule in record.fold_rules}))
