"""Everything that training needs to know of the events, as sums that add."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import hist
import numpy as np
from pydantic import Field

from .arrays import Array
from .categorizer import Categorizer, Cuts
from .diagnostics import diagnose
from .errors import InputError, check_count, warn
from .folds import MAX_FOLDS, FoldRule, deal, deal_by_values, identifiers, scramble
from .grid import Grid
from .ledger import Entry, Ledger
from .records import NOMINAL, Dataset, FileCoverage, Record
from .selection import ACCEPTED, DEFAULT_SENTINELS, Selection, select
from .slices import DEFAULT_SLICES, Slices
from .storage import Stored
from .summary import Summary
from .table import Table

MAX_CELLS_PER_DATASET = 10_000_000
MAX_CELLS = 200_000_000
CLASSES = ("background", "signal")
_BLOCK = 16


class SumsLayout(Stored):
    """The cells of the sums: fold × row of x × slice.

    Given a categorizer, the "slices" are its rejected events and then its categories. Slices are
    kept in blocks, one class at a time, and only the blocks that hold events exist. A thin
    slice fixes p, so there Σw·p follows from Σw; leaving it out saves a third of the memory.
    """

    grid: Grid
    slices: Slices
    folds: int = Field(ge=1, le=MAX_FOLDS)
    categorizer: Cuts | None = None

    @classmethod
    def of(
        cls,
        axis: Any,
        *,
        folds: int,
        slices: int,
        score_range: Any,
        subdivisions: int,
        clamp: bool,
        categorizer: Categorizer | None,
    ) -> SumsLayout:
        subdivisions = check_count("subdivisions", subdivisions, 1, 1000)
        grid = Grid.of(axis, clamp=clamp, subdivisions=subdivisions)
        if categorizer is not None and not grid.same_bins(categorizer._cuts.grid):
            raise InputError(
                "The categorizer has other axes, or another clamp, than those given. "
                "Pass axis=categorizer.axes."
            )
        layout = cls(
            grid=grid,
            slices=Slices.of(score_range, slices),
            folds=check_count("folds", folds, 1, MAX_FOLDS),
            categorizer=None if categorizer is None else categorizer._cuts,
        )
        layout.check_size(1)
        return layout

    def check_size(self, datasets: int) -> None:
        slices = self.slices.count if self.categorizer is None else self.width
        each = self.rows * slices * self.folds
        if each > MAX_CELLS_PER_DATASET or each * datasets > MAX_CELLS:
            raise InputError(
                f"{self.rows} x-bins × {slices} slices × {self.folds} folds × {datasets} dataset(s)"
                f" is over the limit of {MAX_CELLS_PER_DATASET:,} cells for a dataset or "
                f"{MAX_CELLS:,} in all. Use fewer bins, subdivisions, slices or folds."
            )

    @property
    def rows(self) -> int:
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
        return 2 if self.categorizer is None else 3, self.folds, self.rows, _BLOCK

    def difference(self, other: SumsLayout) -> str:
        digests = [one.categorizer and one.categorizer.digest() for one in (self, other)]
        agreements = {
            "axes": self.grid.rows.same_bins(other.grid.rows) and self.grid.same_bins(other.grid),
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
            column = Categorizer._of(self.categorizer)._categorize(events.x, events.score) + 1
        cell = events.bin + fold * self.rows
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
        size, count = self.folds * self.rows * _BLOCK, int(occupied.sum())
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


class TrainingSums(Ledger):
    """Σw, Σw², Σw·p and Σw·y by fold, x-bin and score slice. `train` needs nothing else."""

    _kind = "sums"
    _layout_type = SumsLayout
    _layout: SumsLayout

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        score: Any,
        label: Any,
        weight: Any = None,
        *,
        axis: Any,
        folds: int = 5,
        event_id: Any = None,
        score_range: Any = "auto",
        slices: int = DEFAULT_SLICES,
        subdivisions: int = 1,
        clamp: bool = False,
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
        categorizer: Categorizer | None = None,
    ) -> Self:
        """From events in memory, with final weights. The options are `TrainingProcessor`'s."""
        layout = SumsLayout.of(
            axis,
            folds=folds,
            slices=slices,
            score_range=score_range,
            subdivisions=subdivisions,
            clamp=clamp,
            categorizer=categorizer,
        )
        if label is None:
            raise InputError("label is needed: 1 for each signal event and 0 for background.")
        events = select(
            layout.grid.rows, x=x, score=score, weight=weight, label=label, sentinels=sentinels
        )
        assert events.label is not None
        length = len(score)
        rule: FoldRule = "values" if event_id is None else "event_id"
        if folds == 1:
            fold: Any = 0
        elif event_id is None:
            fold = deal_by_values([*events.x, events.score], [events.weight, events.label], folds)
        else:
            fold = deal(identifiers(event_id, length, events.rows), folds)
        block, cell = layout.locate(events, events.label, fold)
        record = Record(
            dataset=Dataset(name="arrays", role=None, process="arrays"),
            files=(
                FileCoverage(path="arrays", uuid=content_digest(events), ranges=((0, length),)),
            ),
            fold_rules=(rule,),
            cutflow={NOMINAL: events.tally()},
        )
        sums = cls(
            layout, [Entry(record, layout.accumulate(block, cell, events.weight, events.score))]
        )
        warn(sums.warnings)
        return sums

    @property
    def axes(self) -> tuple[Any, ...]:
        """The hist axes of x."""
        return tuple(component.to_hist() for component in self._layout.grid.components)

    @property
    def folds(self) -> int:
        return self._layout.folds

    @property
    def warnings(self) -> list[str]:
        return super().warnings + self._diagnosis

    @cached_property
    def _diagnosis(self) -> list[str]:
        return diagnose(self._table) if self._layout.categorizer is None else []

    @cached_property
    def _table(self) -> Table:
        """All datasets together, in expected events."""
        layout = self._layout
        keys = {key for entry in self._entries for key in entry.arrays}
        starts = [layout.place(key)[1] for key in keys] or [0]
        first, last = (
            (min(starts), max(starts)) if layout.categorizer is None else (0, layout.width)
        )
        dense = np.zeros((layout.folds, 3, 2, layout.rows, last + _BLOCK - first))
        for entry in self._entries:
            scale = entry.record.scale
            factors = np.array([scale, scale**2, scale])[:, None, None]
            for key, block in entry.arrays.items():
                signal, start = layout.place(key)
                place = slice(start - first, start - first + _BLOCK)
                dense[:, : len(block), 1 - signal, :, place] += (
                    block.swapaxes(0, 1) * factors[: len(block)]
                )
        dense = dense.reshape(layout.folds, 6, layout.rows, -1)[..., : layout.width - first]
        if layout.categorizer is not None:
            return Table(dense, layout.grid, layout.slices, 0)
        return Table.of_slices(dense, first, layout.grid, layout.slices)

    @property
    def _trained_on(self) -> list[str]:
        return list(dict.fromkeys(e.record.dataset.name for e in self._entries if e.record.used))

    @property
    def _fold_rules(self) -> tuple[FoldRule, ...]:
        return tuple(sorted({rule for e in self._entries for rule in e.record.fold_rules}))

    @property
    def histogram(self) -> Any:
        """The normalised sums as a `hist.Hist`: sum (w, w2, wp, wy), fold, x, score or category."""
        table, rows = self._table, self._layout.grid.rows
        if self._layout.categorizer is None:
            last = hist.axis.Variable(table.edges, name="score")
        else:
            last = hist.axis.Integer(-1, self._layout.width - 1, name="category")
        result = hist.Hist(
            hist.axis.StrCategory(["w", "w2", "wp", "wy"], name="sum"),
            hist.axis.Integer(0, self.folds, name="fold"),
            *(component.to_hist() for component in rows.components),
            last,
        )
        both = table.folds[:, 0::2] + table.folds[:, 1::2]
        values = np.concatenate([both, table.folds[:, :1]], axis=1).swapaxes(0, 1)
        result.view()[...] = values.reshape(result.shape)
        return result

    def _summary(self) -> Summary:
        rows = []
        for name, counts in self.cutflow.items():
            events, weight = counts.get(ACCEPTED, (0, 0.0))
            read = sum(count.events for count in counts.values())
            rows.append([name, f"{read:,}", f"{events:,}", f"{weight:.6g}"])
        title = f"Training sums: {self._layout.grid.size} x-bins, {self.folds} folds"
        return Summary(title, ["dataset", "events read", "used", "yield"], rows, self.warnings)


def content_digest(events: Selection) -> str:
    """Stands in for a file's identity, so that the same events cannot be added twice."""
    step = max(1, len(events) // 1000)
    columns = [*events.x, events.score, events.weight, events.label]
    keys = scramble([column[::step] for column in columns if column is not None])
    return hashlib.sha256(keys.tobytes() + repr(events.tally()).encode()).hexdigest()[:32]
