"""The cells of the training sums, and how events fill them."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import expit

from .._io.formats import Stored
from .._util.arrays import (
    DEFAULT_SENTINELS,
    FEATURE,
    Array,
    add_values,
    as_sentinels,
    of_classifier,
)
from .._util.errors import InputError, check_count, check_flag
from .._util.packed import PackedArrays
from .._util.public import unwrap
from ..binning.folds import MAX_FOLDS
from ..binning.grid import Grid, count_bins
from ..binning.slices import Slices
from ..categorizer.categorizer import Categorizer
from ..categorizer.combination import in_order
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..samples.eft import coefficients_of, term_events
from ..samples.observables import Observables, changes
from ..samples.records import NOMINAL
from ..samples.selection import Cutflow, Selection
from ..samples.variations import Varied, moves, varied_events
from .kept_events import KeptColumns, Source, table_of

MAX_CELLS_PER_DATASET = 10_000_000
MAX_CELLS = 200_000_000
#: EFT coefficients × fine bins × folds. Each takes 6 kB with the usual slices.
MAX_SIZE_OF_TERMS = 20_000
#: Events that clamping brought onto the axis are kept apart, for categorizers that reject them.
CLASSES = ("background", "signal", "clamped background", "clamped signal")
OTHER_RANGES, SHIFTS = "/ranges", "/shifts/"
#: Stands before `SHIFTS` in the key of those that are kept by slice.
BY_SLICE = "/slices"
BLOCK = 16


def is_by_slice(key: str) -> bool:
    return key.partition(SHIFTS)[0].endswith(BY_SLICE)


def _check_size(fine_bins: int, slices: int, folds: int, datasets: int) -> None:
    each = fine_bins * slices * folds
    if each > MAX_CELLS_PER_DATASET or each * datasets > MAX_CELLS:
        raise InputError(
            f"{fine_bins} x-bins × {slices} slices × {folds} folds × {datasets} "
            f"datasets is over the limit of {MAX_CELLS_PER_DATASET:,} cells for a dataset or "
            f"{MAX_CELLS:,} in all. Use fewer bins, subdivisions, slices or folds."
        )


class SumsLayout(Stored):
    """The cells of the sums: fold × fine bin of x × slice.

    Given a categorizer, the "slices" are its rejected events and then its categories. Slices are
    kept in blocks, one class at a time, and only the blocks that hold events exist. A thin
    slice fixes p, so there Σw·p follows from Σw; leaving it out saves a third of the memory.
    A variation is kept as its *shift*, Σw less the nominal Σw, for each block as a whole. The
    terms in one EFT coefficient, which the cuts are to follow, are kept for each slice.
    """

    grid: Grid
    slices: Slices
    folds: int = Field(ge=1, le=MAX_FOLDS)
    categorizer: StoredThresholds | None = None
    sentinels: tuple[float, ...] = DEFAULT_SENTINELS
    variations: bool = False
    #: The name of the selection, if the pass had names for them.
    region: str = ""
    control: bool = False
    #: How many slices share a shift.
    shift_step: int = Field(default=BLOCK, ge=1, le=BLOCK)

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
        variations: bool,
    ) -> SumsLayout:
        subdivisions = check_count("subdivisions", subdivisions, 1, 1000)
        folds = check_count("folds", folds, 1, MAX_FOLDS)
        score_slices = Slices.of(score_range, slices)
        stored = None if categorizer is None else unwrap(categorizer).stored
        width = score_slices.count if stored is None else stored.categories + 1
        _check_size(count_bins(axis) * subdivisions, width, folds, 1)
        grid = Grid.of(axis, clamp=clamp, subdivisions=subdivisions)
        if stored is not None and not grid.same_bins(stored.grid):
            raise InputError(
                "The categorizer has other axes, or another clamp, than those given. "
                "Pass axis=categorizer.axes."
            )
        if stored is not None and variations:
            raise InputError(
                "Sums in a categorizer's categories hold no variations. Leave one out."
            )
        return cls(
            grid=grid,
            slices=score_slices,
            folds=folds,
            categorizer=stored,
            variations=check_flag("variations", variations),
            sentinels=as_sentinels(sentinels),
        )

    def check_size(self, datasets: int) -> None:
        slices = self.slices.count if self.categorizer is None else self.width
        _check_size(self.fine_bins, slices, self.folds, datasets)

    @property
    def cells(self) -> int:
        """Those that a dataset can fill. A control region has no score, and so fills one block."""
        slices = self.slices.count if self.categorizer is None else self.width
        return self.fine_bins * self.folds * (BLOCK if self.control else slices)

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
        return -(-self.width // BLOCK)

    def place(self, key: str) -> tuple[int, int]:
        """The class and first slice of a block."""
        name, block = key.split("/")[:2]
        start = int(block) * (self.shift_step if SHIFTS in key else BLOCK)
        if not 0 <= start < self.width:
            raise ValueError(f"there is no block {key}")
        return CLASSES.index(name), start

    @staticmethod
    @lru_cache(maxsize=4096)
    def variations_in(key: str) -> tuple[str, ...]:
        return tuple(json.loads(key.partition(SHIFTS)[2])) if SHIFTS in key else ()

    def total_shifts(self, arrays: PackedArrays, keys: Iterable[str]) -> dict[str, float]:
        """Returns by how much each variation in some arrays changes Σw."""
        by_names: dict[tuple[str, ...], Any] = defaultdict(float)
        for key in keys:
            by_names[self.variations_in(key)] += arrays.row_totals(key)
        totals = (dict(zip(*item, strict=True)) for item in by_names.items())
        return reduce(add_values, totals, {})

    def shape_of(self, key: str) -> tuple[int, ...]:
        self.place(key)
        if SHIFTS in key:
            shape = len(self.variations_in(key)), self.folds, self.fine_bins
            return (*shape, BLOCK) if is_by_slice(key) else shape
        sums = 4 if key.endswith(OTHER_RANGES) else 2 if self.categorizer is None else 3
        return sums, self.folds, self.fine_bins, BLOCK

    def difference(self, other: SumsLayout) -> str:
        digests = [layout.categorizer and layout.categorizer.digest() for layout in (self, other)]
        agreements = {
            "axes": self.grid.fine_bins.same_bins(other.grid.fine_bins)
            and self.grid.same_bins(other.grid),
            "score slices": (self.slices, self.shift_step) == (other.slices, other.shift_step),
            "folds": self.folds == other.folds,
            "variations= settings": self.variations == other.variations,
            "categorizers": digests[0] == digests[1],
        }
        return " and ".join(name for name, same in agreements.items() if not same)

    def scored(self, events: Selection) -> Selection:
        """With the score that its categorizer makes of several outputs."""
        stored = self.categorizer
        if stored and (outputs := in_order(stored.combination, events.outputs)):
            events.score = Thresholds(stored).score_of(events.x, outputs)
        return events

    def beyond_nominal(
        self,
        given: Observables,
        accepted: Selection,
        located: tuple[Array, Array],
        source: Source,
        cutflows: dict[str, Cutflow] | None,
    ) -> PackedArrays:
        """Returns the shifts of the variations and EFT terms, and any kept events. The variations'
        cutflows go into `cutflows`. Without those, only the nominal events count."""
        varied: Any = () if cutflows is None else self._varied(given, accepted, source, cutflows)
        arrays = {}
        if accepted.outputs and self.categorizer is None:
            arrays = self._kept(given, accepted, varied := list(varied), source)

        def locate(events: Selection) -> tuple[Array, Array]:
            return self.locate(events, *source.describe(events))

        return self.shifts(accepted, located, varied, locate) | arrays

    def _varied(
        self, given: Observables, accepted: Selection, source: Source, cutflows: dict[str, Cutflow]
    ) -> Iterator[Varied]:
        nominal, length, select = source[:3]
        if self.variations:
            for varied in varied_events(given, nominal, accepted, length, select, cutflows):
                name, events, _ = varied
                if events is not accepted:
                    cutflows[name] |= moves(accepted, events, length)
                yield varied
        if self.categorizer is None:
            yield from term_events(given, accepted)

    def _kept(
        self, given: Observables, accepted: Selection, varied: Sequence[Varied], source: Source
    ) -> dict[str, Array]:
        changed = changes(given) if varied and self.variations else ()
        shifted = {name: change for name, change in changed if set(change) != {"weight"}}
        reweighted = [name for name, _, _ in varied if name not in shifted]
        outputs = list(accepted.outputs)
        features = list(enumerate(outputs))[len(of_classifier(outputs)) :]
        shared = [
            [
                k
                for k, name in features
                if name.removeprefix(FEATURE) not in change.get("features", ())
            ]
            for change in shifted.values()
        ]
        columns = KeptColumns(outputs, reweighted, [*shifted], *source.megabytes, shared)
        views = {NOMINAL: (accepted, accepted.weight)}
        views |= {name: (events, weight) for name, events, weight in varied}
        return {columns.key: table_of(columns, views, source, self.fine_bins)}

    def locate(self, events: Selection, signal: Any, fold: Any) -> tuple[Array, Array]:
        """Each event's block, and its cell within the block."""
        if self.categorizer is None:
            column = self.slices.index(events.score)
        else:
            column = Thresholds(self.categorizer).categorize(events.x, events.score) + 1
        cell = events.bin + fold * self.fine_bins
        cell *= BLOCK
        cell += column & (BLOCK - 1)
        column >>= BLOCK.bit_length() - 1
        column += signal * self.blocks
        if self.grid.clamp:
            column += self.grid.beyond_ends(events.x, len(events)) * (2 * self.blocks)
        return column, cell

    def _occupied(
        self, located: Sequence[tuple[Array, Array]], size: int
    ) -> tuple[list[str], Array, list[Array]]:
        """Returns the blocks that hold any of some events, the cells of those that do, and each
        event's place among these cells. A block has `size` cells."""
        used = np.zeros(len(CLASSES) * self.blocks, bool)
        for block, _ in located:
            used |= np.bincount(block, minlength=len(used)) > 0
        starts = (np.cumsum(used) - 1) * size
        indices = [starts.take(block) + cell for block, cell in located]
        keys = [f"{CLASSES[i // self.blocks]}/{i % self.blocks}" for i in np.flatnonzero(used)]
        filled = np.zeros(len(keys) * size, bool)
        if len(indices[0]) > len(filled):  # few cells are empty, and finding them would not pay
            return keys, np.arange(len(filled)), indices
        for index in indices:
            filled[index] = True
        cells, places = np.flatnonzero(filled), np.empty(len(filled), np.int32)
        places[cells] = np.arange(len(cells))
        return keys, cells, [places.take(index).astype(np.intp) for index in indices]

    def _in_blocks(
        self, located: tuple[Array, Array], terms: Sequence[Array], ending: str = ""
    ) -> PackedArrays:
        """Returns the sums of some terms by slice, in the blocks that hold events."""
        keys, cells, (places,) = self._occupied([located], self.folds * self.fine_bins * BLOCK)
        sums = np.stack([np.bincount(places, term, len(cells)) for term in terms], 1, dtype=float)
        shape = len(terms), self.folds, self.fine_bins, BLOCK
        return PackedArrays.of_cells([key + ending for key in keys], shape, cells, sums)

    def accumulate(self, block: Array, cell: Array, weight: Array, score: Array) -> PackedArrays:
        """Σw, Σw² and Σw·p, in the blocks that hold events."""
        located, terms = (block, cell), [weight, weight * weight]
        if self.categorizer is None:
            return self._in_blocks(located, terms)
        sums = self._in_blocks(located, [*terms, weight * self.slices.probability(score)])
        return sums | self._in_blocks(located, self._other_ranges(weight, score), OTHER_RANGES)

    def shifts(
        self,
        nominal: Selection,
        located: tuple[Array, Array],
        varied: Iterable[Varied],
        locate: Callable[[Selection], tuple[Array, Array]],
    ) -> PackedArrays:
        """Each variation's shifts, in the blocks that hold events."""
        by_block = []
        by_slice = {}
        for name, events, weight in varied:
            if len(set(coefficients_of(name))) == 1:
                by_slice[name] = weight - nominal.weight
            else:
                by_block.append((name, located if events is nominal else locate(events), weight))
        arrays = self._shifts_by_block(nominal, located, by_block) if by_block else PackedArrays()
        if not by_slice:
            return arrays
        if len(by_slice) // 2 * self.fine_bins * self.folds > MAX_SIZE_OF_TERMS:
            raise InputError(
                f"{len(by_slice) // 2} EFT coefficients × {self.fine_bins} x-bins × {self.folds} "
                f"folds is over the limit of {MAX_SIZE_OF_TERMS:,}. Name "
                "those that you will measure with eft_coefficients=, or use fewer bins."
            )
        ending = BY_SLICE + SHIFTS + json.dumps(list(by_slice))
        return arrays | self._in_blocks(located, list(by_slice.values()), ending)

    def _shifts_by_block(
        self,
        nominal: Selection,
        located: tuple[Array, Array],
        filled: Sequence[tuple[str, tuple[Array, Array], Array]],
    ) -> PackedArrays:
        size = self.folds * self.fine_bins
        if len(filled) * self.cells > MAX_CELLS_PER_DATASET * BLOCK:
            raise InputError(
                f"{len(filled)} variations and EFT terms × {self.fine_bins} x-bins × {self.folds} "
                f"folds × {self.cells // size // BLOCK} blocks of slices is over the limit of "
                f"{MAX_CELLS_PER_DATASET:,} for a dataset. Use fewer of any of these."
            )
        distinct = {id(pair): pair for pair in (located, *(pair for _, pair, _ in filled))}
        # Clamped events need not be told apart here.
        coarse = [(block % (2 * self.blocks), cell // BLOCK) for block, cell in distinct.values()]
        keys, cells, places = self._occupied(coarse, size)
        place_of = dict(zip(distinct, places, strict=True))
        before = np.bincount(places[0], nominal.weight, len(cells))
        shifts = np.empty((len(cells), len(filled)))
        for row, (_, pair, weight) in enumerate(filled):
            shifts[:, row] = np.bincount(place_of[id(pair)], weight, len(cells)) - before
        ending = SHIFTS + json.dumps([name for name, _, _ in filled])
        # Even without events there is a block, so that the variations' names are known.
        keys = [key + ending for key in keys or [f"{CLASSES[0]}/0"]]
        return PackedArrays.of_cells(keys, (len(filled), self.folds, self.fine_bins), cells, shifts)

    def _other_ranges(self, weight: Array, score: Array) -> list[Array]:
        """No chunk can tell what range the score has. So keep Σw·p for the wider two, and Σ|w|
        of the events that lie outside the given range and outside [−1, 1]."""
        low, high = self.slices.bounds or (-np.inf, np.inf)
        outside = (score < low) | (score > high), np.abs(score) > 1
        wider = np.clip((score + 1) / 2, 0, 1), expit(score)
        return [*(weight * p for p in wider), *(np.abs(weight) * beyond for beyond in outside)]
