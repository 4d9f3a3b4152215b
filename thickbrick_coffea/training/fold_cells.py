"""The cells that some cuts make of a region, as the rows that a linear fit reads."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.background_function import BackgroundFunction, with_fitted_background
from ..histograms.by_dataset import SUMW
from ..histograms.dense import BACKGROUND, SIGNAL, SIGNAL_VARIANCE, LeftOut, merged_cells
from ..histograms.yields import RegionYields
from ..samples.records import NOMINAL
from .problem.placement import shares_of_slices, to_slice_positions
from .problem.problem import Problem
from .problem.region import Region
from .problem.slices import MC_VARIANCE, rows_of_cells, rows_of_slices


class Cells(NamedTuple):
    """Some yields of one region."""

    #: Shaped (row, category, bin). A run of merged bins lies in its first.
    rows: Array
    #: The derivatives in the coefficients of a background function, shaped (coefficient, cell).
    free: Array

    @classmethod
    def of(cls, problem: Problem, region: RegionYields) -> Cells:
        model = problem.analysis.model
        free = np.zeros((0, region.categories * region.grid.size))
        if problem.analysis.has_function and not region.control:
            region, _ = with_fitted_background(region, model)
            fitted = region.yields[-1].sums[NOMINAL][SUMW]
            free = BackgroundFunction(region.grid, model).derivatives(fitted)
        rows = rows_of_cells(problem, region).reshape(-1, region.categories, region.grid.size)
        first = region.grid.first_of_each_run(region.bin_edges) if region.bin_edges else None
        return cls(merged_cells(rows.swapaxes(1, 2), first).swapaxes(1, 2), free)


class RegionInFold:
    """One region under the cuts that were trained without a fold."""

    def __init__(
        self, problem: Problem, region: Region, left_out: LeftOut, cuts: StoredThresholds
    ) -> None:
        self._problem = problem
        self._region = region
        self._left_out = left_out
        self._cuts = cuts
        self._simulation = region.simulation(cuts.combination)
        self._dense = self._simulation.dense(problem.processes)
        self._positions = to_slice_positions(Thresholds(cuts), self._dense)
        self._first = cuts.first_of_each_run(region.grid)
        shares = shares_of_slices(self._positions, self._dense.width).swapaxes(1, 2)

        def cells(without: LeftOut, unseen: LeftOut | None) -> Cells:
            if problem.analysis.has_function:
                return Cells.of(problem, problem.yields(region, cuts, without, None))
            rows = rows_of_slices(problem, self._simulation, without, unseen, unseen is None)
            by_bin = region.grid.sum_fine_bins((rows.swapaxes(0, 1) @ shares).swapaxes(0, 1))
            merged = merged_cells(by_bin, self._first).swapaxes(1, 2)
            return Cells(merged, np.zeros((0, merged[0].size)))

        # Cells can lack the few, heavy events of one background among others, which only its
        # density model knows of. A lone background is there, and a function is smooth already.
        is_mixed = len(self._simulation.by_process(frozenset()).processes) > 1
        self._unseen = left_out if is_mixed and not problem.analysis.has_function else None
        #: Without the fold and with it: raw, and then as they are best estimated.
        self.cells = [cells(left_out, None), cells((), None)]
        is_raw = self._unseen is None
        self.cells += self.cells if is_raw else [cells(left_out, left_out), cells((), left_out)]

    def shifts(self, derivatives: Array) -> dict[Hashable, Array]:
        """Returns what one σ of each of the fold's sums adds to a figure with these derivatives
        in the signal and the background of each cell."""
        (fold,) = self._left_out
        problem, region = self._problem, self._region
        categories = np.arange(self._cuts.categories)
        bins = region.grid.parent_bins
        home = bins[:, None] if self._first is None else self._first[bins]
        by_cell = derivatives.reshape(2, len(categories), -1)[:, categories, home]
        by_cell[SIGNAL] *= problem.signal.strength
        if problem.analysis.has_function:
            known = BackgroundFunction(region.grid, problem.analysis.model).known_bins
            by_cell[BACKGROUND] *= known[bins, None]
        shares = shares_of_slices(self._positions, self._dense.width)
        signal, background = (by_cell.swapaxes(0, 1) @ shares).swapaxes(0, 1)
        if region.events is None or self._cuts.combination is None:
            rows = rows_of_slices(problem, self._simulation, (), self._unseen, False)
            background *= np.sqrt(rows[MC_VARIANCE].clip(0) / len(self._dense.folds))
            signal *= np.sqrt(self._dense.folds[fold, SIGNAL_VARIANCE])
            return {(region.name, fold): background, (region.name, fold, problem.processes): signal}

        # Scores that are made from several outputs share no slices, so their events pair.
        inside = region.events.nominal.fold == fold
        view = region.events.subset(inside)
        score = region.events.score(self._cuts.combination, view)
        places = view.bin, np.searchsorted(self._dense.edges[1:-1], score, side="right")
        wanted = region.events.places(problem.processes or region.events.processes)
        of_signal = signal[places] * np.isin(region.events.process[inside], wanted)
        return {
            (region.name, fold): np.where(view.label, of_signal, background[places]) * view.weight
        }
