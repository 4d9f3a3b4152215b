"""The training sums by process and variation, and the yields that any cuts would leave of them."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..samples.alternatives import match_alternatives
from ..samples.eft import is_needed
from ..samples.records import NOMINAL, UNNAMED, Dataset
from .by_dataset import SUMW
from .dense import SIGNAL, SIGNAL_P, SIGNAL_VARIANCE, DenseSums, LeftOut, read_at, sums_above
from .score_sums import ScoreSums
from .sums_layout import BLOCK, SHIFTS, is_by_slice
from .yields import RegionYields, Yields, backgrounds_from_data, distinctly_named

_ROLES = ("background", "signal")


class ProcessSlices(NamedTuple):
    """One process in some folds together."""

    #: Σw and Σw², shaped (2, fine bin, slice).
    nominal: Array
    #: Shaped (variation, fine bin, block).
    shifts: Array
    #: The shifts that are known by slice, shaped (variation, fine bin, slice).
    terms: Array


@dataclass
class Process:
    """One process in one year, or in all. Its name is the one that the fit gives it."""

    name: str
    role: str
    year: str | None
    #: Σw and Σw², shaped (fold, 2, fine bin, slice).
    nominal: Array
    #: By variation, shaped (fold, fine bin, block).
    shifts: dict[str, Array] = field(default_factory=dict)
    #: Likewise, shaped (fold, fine bin, slice).
    terms: dict[str, Array] = field(default_factory=dict)
    from_data: bool = False
    #: The variations of each dataset, by its name.
    by_dataset: dict[str, set[str]] = field(default_factory=dict)


class ProcessSums:
    """One region, on the slices of its dense sums."""

    def __init__(self, sums: ScoreSums, measured: Collection[str]) -> None:
        """Of any EFT terms, only those of the `measured` coefficients are taken."""
        self.layout, self.dense = sums.layout, sums.dense
        lower = np.r_[-np.inf, self.layout.slices.edges, np.full(BLOCK, np.inf)]
        positions = np.digitize(lower, np.array(self.dense.slices.edges)) - self.dense.first
        self._slice_of = positions.clip(0, self.dense.width - 1)
        firsts = positions[:: self.layout.shift_step].clip(0)
        # Blocks beyond the last event join the last one, and must not split a slice off it.
        last = max(first for first in firsts if first < self.dense.width)
        #: The position at which each block of slices begins.
        self.starts, self._block_of = np.unique(firsts.clip(max=last), return_inverse=True)
        self.processes = self._gathered(sums, measured)
        self._shifts = [np.array(list(process.shifts.values())) for process in self.processes]
        for process, stacked in zip(self.processes, self._shifts, strict=True):
            process.shifts = dict(zip(process.shifts, stacked, strict=True))

    def _gathered(self, sums: ScoreSums, measured: Collection[str]) -> list[Process]:
        shape, by_key = (self.layout.folds, self.layout.fine_bins), dict[object, Process]()
        datasets = sums.datasets_in_use
        matches = match_alternatives(datasets)
        data_driven = backgrounds_from_data(datasets)

        def process(dataset: Dataset, role: str) -> Process:
            name = role if dataset.process == UNNAMED else dataset.process
            if (key := (name, role, dataset.year or "")) not in by_key:
                empty = np.zeros((shape[0], 2, shape[1], self.dense.width))
                by_key[key] = Process(name, role, dataset.year, empty)
            by_key[key].from_data |= dataset in data_driven
            return by_key[key]

        def shift(owner: Process, variation: str) -> Array:
            if variation not in owner.shifts:
                owner.shifts[variation] = np.zeros((*shape, len(self.starts)))
            return owner.shifts[variation]

        def term(owner: Process, variation: str) -> Array:
            if variation not in owner.terms:
                owner.terms[variation] = np.zeros((*shape, self.dense.width))
            return owner.terms[variation]

        for part, scale in sums.scaled_parts:
            dataset = part.record.dataset
            if dataset.role in _ROLES and dataset.variation == NOMINAL:
                process(dataset, str(dataset.role))
            replaced = {
                sample.variation for sample, targets in matches.items() if dataset in targets
            }
            factors = {
                name: factor
                for name, factor in sums.variation_factors(part).items()
                if name not in replaced and is_needed(name, measured)
            }
            # How much of the nominal events each variation's shift must still be given.
            of_nominal = {name: factor - 1 for name, factor in factors.items() if factor != 1}
            separate = factors.keys() & part.record.separate_shifts.keys()
            of_nominal |= dict.fromkeys(sorted(replaced | separate), -1.0)
            by_block: dict[tuple[str, tuple[str, ...]], Array] = {}
            for key in part.histogram_keys:
                block = part.arrays[key]
                kind, start = self.layout.place(key)
                j, role = self._block_of[start // self.layout.shift_step], _ROLES[kind % 2]
                if dataset.variation != NOMINAL:
                    target = matches[dataset][0]
                    varied = process(target, target.role or role)
                    shift(varied, dataset.variation)[..., j] += scale * block[SUMW].sum(axis=-1)
                    continue
                if SHIFTS in key and not is_by_slice(key):
                    names = self.layout.variations_in(key)
                    if (role, names) not in by_block:
                        by_block[role, names] = np.zeros((*block.shape, len(self.starts)))
                    by_block[role, names][..., j] += block
                    continue
                varied = process(dataset, role)
                slices, first = np.unique(self._slice_of[start : start + BLOCK], return_index=True)
                if SHIFTS in key:
                    for name, values in zip(self.layout.variations_in(key), block, strict=True):
                        if name in factors:
                            term(varied, name)[..., slices] += scale * np.add.reduceat(
                                values, first, -1
                            )
                    continue
                scaled = np.add.reduceat(block, first, axis=-1).swapaxes(0, 1)
                varied.nominal[..., slices] += scaled * [[[scale]], [[scale**2]]]
                for name, share in of_nominal.items():
                    shift(varied, name)[..., j] += share * scale * block[SUMW].sum(axis=-1)
            for (role, names), shifts in by_block.items():
                varied = process(dataset, role)
                for name, values in zip(names, shifts, strict=True):
                    if name in factors:
                        varied.by_dataset.setdefault(dataset.name, set()).add(name)
                        shift(varied, name)[...] += scale * factors[name] * values
        processes = [by_key[key] for key in sorted(by_key, key=str)]
        named = distinctly_named([Yields(process.name, process.role, {}) for process in processes])
        for slices_of_process, yields in zip(processes, named, strict=True):
            slices_of_process.name = yields.process
        return processes

    def with_signals(self, names: Collection[str]) -> "ProcessSums":
        """Returns these sums with the backgrounds, and only the named signals."""
        kept = [
            i
            for i, process in enumerate(self.processes)
            if process.role != "signal" or process.name in names
        ]
        part = copy.copy(self)
        part.processes = [self.processes[i] for i in kept]
        part._shifts = [self._shifts[i] for i in kept]  # noqa: SLF001
        return part

    def _region(
        self, grid: Grid, nominal: Sequence[Array], shifts: Sequence[Array]
    ) -> RegionYields:
        yields = [
            Yields(
                process.name,
                process.role,
                {NOMINAL: sums}
                | dict(
                    zip(
                        [*process.shifts, *process.terms],
                        (sums[SUMW] + moved)[:, None],
                        strict=True,
                    )
                ),
                process.year,
                process.from_data,
                frozenset(map(frozenset, process.by_dataset.values())),
            )
            for process, sums, moved in zip(self.processes, nominal, shifts, strict=True)
        ]
        return RegionYields(self.layout.region, self.layout.control, grid, yields)

    def without(self, left_out: LeftOut) -> list[ProcessSlices]:
        """Each process in the other folds, scaled as `DenseSums.without` scales them."""
        kept = ~np.isin(range(self.layout.folds), left_out)
        weights, none = kept / kept.mean(), np.zeros((0, self.layout.fine_bins, len(self.starts)))
        return [
            ProcessSlices(
                np.tensordot(weights, process.nominal, 1),
                np.tensordot(shifts, weights, (1, 0)) if len(shifts) else none,
                np.reshape(
                    [np.tensordot(weights, term, 1) for term in process.terms.values()],
                    (-1, *process.nominal.shape[2:]),
                ),
            )
            for process, shifts in zip(self.processes, self._shifts, strict=True)
        ]

    def dense_of_processes(self) -> DenseSums:
        """Returns the dense sums with only the signals that are among `processes`."""
        signal = sum(process.nominal for process in self.processes if process.role == "signal")
        folds = self.dense.folds.copy()
        folds[:, [SIGNAL, SIGNAL_VARIANCE]] = signal
        folds[:, SIGNAL_P] = folds[:, SIGNAL] * expit(self.dense.middles)
        return replace(self.dense, folds=folds)

    def by_block(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def in_blocks(self, processes: Sequence[ProcessSlices], *, fine: bool = False) -> RegionYields:
        """With each block of slices as a category, by bin or by `fine` bin."""
        grid = self.layout.grid.fine_bins if fine else self.layout.grid
        nominal = [
            grid.sum_fine_bins(self.by_block(process.nominal)).swapaxes(1, 2)
            for process in processes
        ]
        shifts = (
            np.concatenate([process.shifts, self.by_block(process.terms)]) for process in processes
        )
        by_bin = [grid.sum_fine_bins(values).swapaxes(1, 2) for values in shifts]
        return self._region(grid.divided(1), nominal, by_bin)

    def by_slice(self, shifts: Array, nominal: Array) -> Array:
        """Spreads shifts shaped (shift, fine bin, block) over the slices of one process's Σw."""
        positions = np.tile(np.arange(self.dense.width + 1), (len(nominal), 1, 1))
        above = shifts.swapaxes(0, 1) @ self._shares_above(nominal, positions)
        return -np.diff(above).swapaxes(0, 1)

    def in_categories(
        self, processes: Sequence[ProcessSlices], positions: Array | None
    ) -> RegionYields:
        """For cuts shaped (fine bin, point, C + 1); None makes no cut."""
        grid = self.layout.grid
        if positions is None:
            positions = np.tile([0, self.dense.width], (self.layout.fine_bins, 1, 1))

        def cells(cumulative: Array) -> Array:
            return grid.sum_fine_bins(-np.diff(cumulative)).swapaxes(-1, -2)

        nominal, shifts = [], []
        for sums, moved, terms in processes:
            by_slice = cells(
                read_at(sums_above(np.concatenate([sums, terms])), positions).mean(axis=2)
            )
            by_block = by_slice[:0]
            if len(moved):
                above = moved.swapaxes(0, 1) @ self._shares_above(sums[SUMW], positions)
                by_block = cells(above.swapaxes(0, 1))
            nominal.append(by_slice[: len(sums)])
            shifts.append(np.concatenate([by_block, by_slice[len(sums) :]]))
        return self._region(grid.divided(1), nominal, shifts)

    def _shares_above(self, nominal: Array, positions: Array) -> Array:
        """What each block's shift adds to the shift above each cut: (fine bin, block, C + 1).

        Within a block, the shift follows the nominal events, times a line in the score whose slope
        is fitted to this block and its two neighbours.
        """
        logits, ends = self.dense.middles, np.r_[self.starts, self.dense.width]
        cumulative = sums_above(np.stack([nominal, nominal * logits]))
        sizes, moments = -np.diff(cumulative[..., ends])
        lowest, highest = logits[ends[:-1]], logits[ends[1:] - 1]
        centres = np.where(sizes > 0, divide(moments, sizes), lowest).clip(lowest, highest)
        inside = np.clip(positions[..., None], ends[:-1], ends[1:])
        above, moment = read_at(cumulative, inside) - cumulative[..., None, None, ends[1:]]
        sizes, new_axes = np.maximum(sizes, 0), (slice(None), None, None)
        by_width = (ends[1:] - inside) / np.diff(ends)
        partial = (by_width > 0) & (by_width < 1) & (sizes[new_axes] > 0)
        shares = np.where(partial, divide(above, sizes[new_axes]).clip(0, 1), by_width).mean(axis=1)
        levers = (partial * (moment - above * centres[new_axes])).mean(axis=1)
        near = np.abs(np.subtract.outer(*[np.arange(len(self.starts))] * 2)) <= 1
        offsets = near * (
            centres[:, None] - divide((sizes * centres) @ near, sizes @ near)[..., None]
        )
        spread = (sizes[:, None] * offsets**2).sum(axis=-1) + sizes * (highest - lowest) ** 2 / 50
        offsets *= sizes[:, None] > 0
        return (shares + levers @ divide(offsets, spread[..., None])).swapaxes(1, 2)
