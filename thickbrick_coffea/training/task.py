"""What a strategy is given: one region of a problem, on some folds, ready to be searched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from ..categorizer.combination import Combination
from ..categorizer.thresholds import Knots, StoredThresholds
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    YIELDS,
    LeftOut,
    cell_sums,
)
from .cuts.boundaries import Boundaries
from .cuts.efficiency import efficiency_table, smoothed_along_x
from .cuts.guards import Guard, guards_of
from .cuts.layouts import ChosenBins, FunctionLayout, Layout
from .cuts.repair import with_safe_curves
from .cuts.search import Search
from .options import Options
from .paper.lloyd_runs import LloydRun
from .problem.problem import Problem
from .problem.region import Region
from .problem.slices import (
    FURTHER_ROWS,
    MC_VARIANCE,
    evening_out,
    rows_for_a_search,
    rows_of_cells,
    single_signals,
)


class Trained(NamedTuple):
    """The best cuts of one family."""

    cuts: StoredThresholds
    #: Whether S/B rises from each category to the next.
    ordered: bool = True
    #: Whether every category meets the requirements, where they apply to it as a whole.
    allowed: bool = True
    run: LloydRun | None = None
    bandwidths: list[float] | None = None


class RegionSums:
    """All that does not depend on the number of categories. None of it has seen `left_out`."""

    def __init__(
        self,
        problem: Problem,
        region: Region,
        options: Options,
        left_out: LeftOut,
        combination: Combination | None = None,
    ) -> None:
        """A `combination` of several outputs replaces the one that the options would choose."""
        self.problem = problem
        self.region = region
        self.options = options
        self.left_out = left_out
        self.split = options.split and options.split.without(left_out)
        self.by_function = problem.analysis.has_function and not options.is_the_papers
        #: The grid of the thresholds that the searches give.
        self.grid = region.grid.divided(region.grid.subdivisions if self.by_function else 1)
        self.combination = combination or self._combination()
        self.simulation = region.simulation(self.combination)
        self.dense = self.simulation.dense(problem.processes)
        self.search = cache(self._search)
        #: Flat boundaries are the start of those that shift with x, so they are kept.
        self.boundaries: dict[tuple[int, bytes], Boundaries] = {}

    def _combination(self) -> Combination | None:
        combinations = self.region.combinations
        if self.region.learns and not (combinations and self.options.without_features):
            by_region = self.problem.analysis.learner.learned(self.left_out).by_region
            learned: Combination = by_region[self.region.name]
            return learned
        if combinations is None:
            return None
        if self.region.learns and len(combinations.largest.outputs) == 1:
            return list(combinations.usual.values())[-1]
        if self.split:
            return self.split.frozen.stored.combination
        if self.options.usual_score or self.problem.analysis.measured:
            return combinations.usual.get(self.options.usual_score or "", combinations.largest)
        return combinations.purity(self.left_out)

    @cached_property
    def _guards(self) -> list[Guard]:
        is_by_bin = not (self.options.rebin or self.by_function)
        guards = guards_of(
            self.simulation, self.options.requirements.min_events, self.left_out, is_by_bin
        )
        return [guard.waived(self.region.grid, is_by_bin) for guard in guards]

    def _search(self, purity: str | None, by_fine_bin: bool) -> Search:
        """Returns the search for one category, on the yields that a `purity` asks for."""
        problem, options, grid = self.problem, self.options, self.region.grid
        analysis = problem.analysis
        nuisances = options.uses_nuisances(analysis)
        # A score for a measurement need not rise with the purity.
        purity = "labels" if analysis.measured else purity
        rows = rows_for_a_search(problem, self.simulation, self.left_out, purity, nuisances)
        raw = self.dense.without(self.left_out)
        if options.rebin and purity is None:
            signal, background = [SIGNAL, SIGNAL_VARIANCE], [BACKGROUND, BACKGROUND_VARIANCE]
            separate = len(single_signals(problem)) > 1
            rows[SIGNAL] *= 1.0 if separate else evening_out(raw[signal], grid.fine_bins)
            rows[[BACKGROUND, MC_VARIANCE]] *= evening_out(raw[background], grid.fine_bins)

        raw = np.concatenate([raw, *(guard.rows for guard in self._guards)])
        uncut = analysis.uncut_regions(self.left_out) if nuisances else []
        fixed = np.hstack([rows[:, :0, 0], *(rows_of_cells(problem, region) for region in uncut)])
        if self.split:
            raw, rows, frozen = self.split.restricted(self.dense, raw, rows)
            fixed = np.hstack([fixed, frozen])
        if not by_fine_bin:
            raw, rows = grid.sum_fine_bins(raw), grid.sum_fine_bins(rows)
        if self.by_function:
            known = FunctionLayout(grid, analysis.model).known_bins[:, None]
            raw = np.where(
                known | np.isin(range(len(raw)), [SIGNAL, SIGNAL_VARIANCE])[:, None, None], raw, 0
            )
            rows[[BACKGROUND, MC_VARIANCE]] *= known

        prior = analysis.jacobian.prior if nuisances else np.zeros(0)
        return Search(
            options.objective(analysis, len(rows[FURTHER_ROWS]) - len(prior), prior, fixed),
            options.requirements,
            options.reject,
            np.ones(rows.shape[1], np.intp),
            1,
            # Bins are chosen for steps. Half of the events leave room for what a curve changes.
            raw / 2 if options.rebin and options.smooth else raw,
            rows,
            tuple(guard.least_events for guard in self._guards),
        )

    @property
    def usual_search(self) -> Search:
        """That of all families but the paper's."""
        return self.search("labels" if self.by_function else self.options.purity, self.by_function)

    @cached_property
    def efficiencies(self) -> Array:
        """The efficiency table of the usual search. A function could not follow any noise in it."""
        search = self.search("calibrated", True) if self.by_function else self.usual_search
        return smoothed_along_x(
            efficiency_table(search), search, self.grid.fine_bins, self.dense.logits
        )


@dataclass(frozen=True)
class Task:
    """To find so many categories in a region, with the cuts of the others as they are."""

    sums: RegionSums
    categories: int
    #: What a bin of x must add, as `ChosenBins` defines it. None keeps the bins of the axis.
    price: float | None
    #: The `rows_of_cuts` of the other categorized regions.
    others: Sequence[Array] = ()
    #: Categories that have no order of their own are numbered like these.
    like: StoredThresholds | None = None

    @property
    def options(self) -> Options:
        return self.sums.options

    @property
    def counts(self) -> Array:
        """The number of categories in each bin."""
        return self.options.counts(self.categories)

    def sized(self, search: Search) -> Search:
        """Returns one of the region's searches for its categories, beside the other regions."""
        counts = self.counts
        counts = counts if len(counts) == search.bins else counts[self.sums.region.grid.parent_bins]
        objective = search.objective
        if self.others and objective.fixed is not None:
            others = (rows[0, : len(objective.fixed)] for rows in self.others)
            objective = replace(objective, fixed=np.hstack([objective.fixed, *others]))
        sized = search.with_same_sums(
            objective=objective, counts=counts, categories=int(counts.max())
        )
        return sized if objective.is_a_sum else sized.about(sized.quantile_cuts())

    @cached_property
    def search(self) -> Search:
        return self.sized(self.sums.usual_search)

    @cached_property
    def layout(self) -> Layout:
        """How its cells enter the fit."""
        if self.sums.by_function:
            return FunctionLayout(self.sums.region.grid, self.sums.problem.analysis.model)
        return (
            Layout() if self.price is None else ChosenBins(self.search, self.sums.grid, self.price)
        )

    def bin_edges(self, cuts: Array) -> Knots:
        """Returns the best bins of x for some cuts, if they are to be chosen."""
        if not isinstance(self.layout, ChosenBins):
            return ()
        grid = self.sums.region.grid
        steps = cuts if len(cuts) == grid.size else grid.sum_fine_bins(cuts) / grid.subdivisions
        return self.layout.bin_edges(self.search.about(steps), steps)

    def trained(self, cuts: Array) -> Trained:
        """Returns cuts of the usual search as a result."""
        search = self.search
        signal, background = cell_sums(search.cumulative[YIELDS], cuts).sum(axis=1)
        ordered = (np.diff(divide(signal, background)[background > 0]) >= 0).all()
        allowed = (
            type(self.layout) is Layout or self.layout.values(search, cuts[:, None])[0] > -np.inf
        )
        is_measurement = bool(self.sums.problem.analysis.measured)
        return Trained(self.stored(search, cuts), bool(ordered) or is_measurement, bool(allowed))

    def stored(self, search: Search, cuts: Array) -> StoredThresholds:
        """Returns cuts as a categorizer, with its bins, and joined to any frozen cuts."""
        sums, options = self.sums, self.options
        stored = StoredThresholds(
            grid=sums.grid if len(cuts) == sums.grid.fine_bins.size else sums.region.grid,
            reject=options.reject,
            smooth=options.smooth,
            thresholds=sums.dense.to_thresholds(cuts, options.reject).tolist(),
            bin_edges=self.bin_edges(cuts),
            combination=sums.combination,
        )
        if options.smooth and stored.thresholds and type(self.layout) is Layout:
            raw = sums.dense.without(sums.left_out)
            if sums.split:
                raw = raw * sums.split.shares(sums.dense)[:, sums.split.category]
            stored = with_safe_curves(search, stored, sums.dense, raw)
        return sums.split.joined(stored) if sums.split else stored
