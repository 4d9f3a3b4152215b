"""Finds the best cuts of any family, for one region of a problem on one set of folds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.combination import Combination
from ..categorizer.thresholds import Knots, StoredThresholds, Thresholds
from ..cuts.boundaries import Boundaries, grid_of_quantiles
from ..cuts.curves import Curves
from ..cuts.efficiency import LOG_ODDS, efficiency_table, smoothed_along_x
from ..cuts.exact import exact_cuts, nearly_exact, with_both_ends
from ..cuts.layouts import ChosenBins, FunctionLayout, Layout, StrictLayout
from ..cuts.levels import best_levels, flat_table
from ..cuts.partition import BestRow, Partition
from ..cuts.rebinning import on_wider_bins
from ..cuts.repair import copy_from_neighbour, with_safe_curves
from ..cuts.search import Search
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    YIELDS,
    DenseSums,
    LeftOut,
    cell_sums,
    sums_above,
)
from ..histograms.yields import RegionYields
from ..paper.lloyd import lloyd
from ..paper.lloyd_kernel import Smoother, cross_validated, kernel_lloyd
from ..paper.lloyd_runs import LloydRun
from ..problem.placement import to_slice_positions
from ..problem.problem import Problem
from ..problem.region import Region
from ..problem.slices import VARIANCE, rows_of_cells, rows_of_finest, sliced_sums
from .options import AUTO, CURVES, EFFICIENCY, EXACT, FLAT, FREE, QUANTILES, Options

#: Cuts of constant efficiency, if they are asked for, are kept so in thin bins too, unless that
#: costs this share of the objective.
_WORTH_OF_STRICTNESS = 0.2


class Trained(NamedTuple):
    """The best cuts of one family."""

    cuts: StoredThresholds
    #: Their objective on the smoothed yields, which is log Z² of the fit that the search knows.
    objective: float = 0.0
    #: About how much of that Z² this region gives.
    share: float = 1.0
    #: Whether S/B rises from each category to the next.
    ordered: bool = True
    #: Whether every category meets the requirements, where they apply to it as a whole.
    allowed: bool = True
    run: LloydRun | None = None
    bandwidths: list[float] | None = None


class Optimiser:
    """Nothing that it uses has seen the folds that are left out."""

    def __init__(
        self,
        problem: Problem,
        region: Region,
        options: Options,
        categories: int,
        left_out: LeftOut,
        combination: Combination | None = None,
    ) -> None:
        """A `combination` of several outputs replaces the one that the options would choose."""
        self._given_combination = combination
        self._problem = problem
        self._region = region
        self._analysis = problem.analysis
        self._options = options
        self._counts = options.counts(categories)
        self._left_out = left_out
        self._split = options.split and options.split.without(left_out)
        self._grid = self._region.grid.divided(1)
        self._by_function = self._analysis.has_function and not options.is_the_papers
        self._rebin = options.rebin and not self._analysis.has_function
        # Whoever asks for a constant efficiency wants the very templates to keep their shape.
        self._as_sampled = options.method == EFFICIENCY and not (options.rebin or options.smooth)
        self._flat: Array | None = None
        self._boundaries: Boundaries | None = None

    @cached_property
    def _combination(self) -> Combination | None:
        combinations = self._region.combinations
        if combinations is None or self._given_combination:
            return self._given_combination
        if self._split:
            return self._split.frozen.stored.combination
        if self._options.usual_score == "summed":
            return combinations.summed
        if self._options.usual_score or self._analysis.measured:
            return combinations.largest
        return combinations.purity(self._left_out)

    @cached_property
    def _dense(self) -> DenseSums:
        return self._region.simulation(self._combination).sums.dense

    def _search(
        self, purity: str | None, *, by_fine_bin: bool = False, even_out: bool = False
    ) -> Search:
        analysis = self._analysis
        options = self._options
        sliced = sliced_sums(
            self._problem,
            self._region,
            self._combination,
            self._left_out,
            # A score for a measurement need not rise with the purity.
            "labels" if analysis.measured else purity,
            nuisances=options.uses_nuisances(analysis),
            by_fine_bin=by_fine_bin,
            even_out=even_out and not analysis.measured,
        )
        if options.requirements.min_events:
            sliced = sliced._replace(raw=self._with_backgrounds(sliced.raw, by_fine_bin))
        if self._split:
            sliced = self._split.restricted(sliced, self._dense)
        objective = options.objective(analysis, sliced.signals, sliced.prior, sliced.fixed)
        counts = self._counts[self._region.grid.parent_bins] if by_fine_bin else self._counts
        # Bins are chosen for steps. Half of the events leave room for what a curve changes.
        raw = sliced.raw / 2 if self._rebin and options.smooth else sliced.raw
        search = Search(
            objective,
            options.requirements,
            options.reject,
            counts,
            int(counts.max()),
            raw,
            sliced.rows,
        )
        return search if objective.is_a_sum else search.about(search.quantile_cuts())

    def _with_backgrounds(self, raw: Array, by_fine_bin: bool) -> Array:
        """Returns the raw sums, with those of the processes that have a requirement of their own.

        It is waived where no cut could meet it, since that would only lose the bin.
        """
        wanted = self._options.requirements.min_events
        rows = self._region.backgrounds(wanted, self._combination, self._left_out)
        rows = rows if by_fine_bin else self._region.grid.sum_fine_bins(rows)
        is_by_bin = not (self._rebin or self._by_function)
        for sums, least in zip(rows, wanted.values(), strict=True):
            totals = sums.sum(axis=2) if is_by_bin else sums.sum(axis=(1, 2))[:, None]
            waived = np.broadcast_to(totals[0] ** 2 <= least * totals[1] * (1 - 1e-9), raw.shape[1])
            sums[0, waived] = raw[BACKGROUND_VARIANCE, waived]
            sums[1, waived] = 0
        return np.concatenate([raw, *rows])

    @cached_property
    def _smoothed(self) -> tuple[Search, Layout]:
        """The search of all families but the paper's, and how its cells enter the fit."""
        purity = self._options.purity or ("labels" if self._as_sampled else None)
        if self._by_function:
            layout = FunctionLayout(self._region.grid, self._analysis.model)
            search = self._search("labels", by_fine_bin=True)
            raw = search.raw.copy()
            rows = search.smoothed.copy()
            raw[[BACKGROUND, BACKGROUND_VARIANCE]] *= layout.known_bins[:, None]
            rows[[BACKGROUND, VARIANCE]] *= layout.known_bins[:, None]
            return replace(search, raw=raw, smoothed=rows), layout
        search = self._search(purity, even_out=self._rebin and purity is None)
        return search, ChosenBins(search, self._grid) if self._rebin else Layout()

    @cached_property
    def _efficiencies(self) -> Array:
        grid = self._region.grid.fine_bins if self._by_function else self._grid
        search = self._smoothed[0]
        table = efficiency_table(search)
        if self._as_sampled:
            return table
        # A function cannot follow a wiggle in the background, so for one all noise must go.
        misfit = 1.5 if self._by_function else 0.7
        return smoothed_along_x(table, search, grid, self._dense.logits, misfit)

    def at_quantiles(self) -> StoredThresholds:
        """Returns cuts that stand in for this region's, until it has been trained."""
        if not self._problem.has_signal_in(self._region):
            return self._uncut()
        search, _ = self._smoothed
        thresholds = self._dense.to_thresholds(search.quantile_cuts(), self._options.reject)
        stored = StoredThresholds(
            grid=self._region.grid if self._by_function else self._grid,
            reject=self._options.reject,
            thresholds=thresholds.tolist(),
            combination=self._combination,
        )
        return self._split.joined(stored) if self._split else stored

    def _uncut(self) -> StoredThresholds:
        """Returns one category, for a region that a hypothesis does not reach."""
        return StoredThresholds(
            grid=self._grid, reject=False, thresholds=(), combination=self._combination
        )

    def _beside(self, others: Sequence[RegionYields]) -> Search:
        """Returns the search, with the cells of the other categorized regions in its fit."""
        search, _ = self._smoothed
        if not others:
            return search
        assert search.objective.fixed is not None
        cells = [search.objective.fixed, *(rows_of_cells(self._problem, r) for r in others)]
        objective = replace(search.objective, fixed=np.concatenate(cells, axis=1))
        return replace(search, objective=objective).about(search.quantile_cuts())

    def __call__(
        self, family: str, others: Sequence[RegionYields] = (), like: StoredThresholds | None = None
    ) -> Trained:
        """Returns the best cuts of a family, or those of one of the paper's methods. Categories
        that have no order of their own are numbered `like` some others."""
        if not self._problem.has_signal_in(self._region):
            return Trained(self._uncut(), -np.inf)
        if self._analysis.measured and self._region.events:
            return self._with_boundaries(family, others, like)
        if self._options.is_the_papers:
            return self._by_the_paper(family)
        search = self._beside(others)
        layout = self._smoothed[1]
        if family == FLAT or self._flat is None:
            if family == QUANTILES:
                levels = search.quantile_cuts(flat=True)
            else:
                levels = best_levels(search, layout, flat_table(search))
            self._flat = layout.repaired(search, levels, flat=True)
        is_pointless = self._grid.size == 1 and self._options.method == AUTO
        if family in (FLAT, QUANTILES) or is_pointless or search.first_cut == search.categories:
            cuts = self._flat
        elif family == EFFICIENCY:
            cuts = layout.repaired(search, self._constant_efficiency(search))
        elif family == CURVES:
            cuts = Curves(search, layout, self._efficiencies, self._grid).best(
                self._flat if len(search.objective.prior) else None
            )
        else:
            assert family == FREE
            raw = self._search("labels")
            cuts = layout.repaired(
                raw, copy_from_neighbour(raw, nearly_exact(raw), self._grid.shape)
            )
        objective = layout.values(search.about(cuts), cuts[:, None])[0]
        signal, background = cell_sums(sums_above(search.raw[YIELDS]), cuts).sum(axis=1)
        ordered = (np.diff(divide(signal, background)[background > 0]) >= 0).all()
        grid = self._region.grid if self._by_function else self._grid
        return Trained(
            self._stored(search, cuts, grid),
            float(objective),
            search.share,
            bool(ordered or self._analysis.measured),
            objective > -np.inf,
        )

    def _constant_efficiency(self, search: Search) -> Array:
        layout = self._smoothed[1]
        # With a function, a cut that is closed or open in only some bins would be a step.
        levels = np.arange(0, len(LOG_ODDS) - 1, 0.25)
        finer = [np.interp(levels, np.arange(len(row)), row) for row in self._efficiencies]
        inner = np.clip(finer, 1, max(search.width - 1, 1))
        table = with_both_ends(
            inner if self._by_function else np.rint(inner).astype(np.intp), search.width
        )
        cuts = best_levels(search, layout, table)
        if self._options.method == EFFICIENCY and type(layout) is Layout:
            strict = best_levels(search, StrictLayout(), table)
            loose_value, strict_value = layout.values(search, np.stack([cuts, strict], axis=1))
            complete = (strict < search.width).sum() >= (cuts < search.width).sum()
            if complete and strict_value - loose_value > np.log1p(-_WORTH_OF_STRICTNESS):
                return strict
        return cuts

    def _stored(self, search: Search, cuts: Array, grid: Grid) -> StoredThresholds:
        """Returns cuts as a categorizer, with its bins, and joined to the frozen cuts."""
        options = self._options
        edges: Knots = ()
        if self._rebin:
            smoothed, layout = self._smoothed
            steps = grid.sum_fine_bins(cuts) / grid.subdivisions
            edges = layout.bin_edges(smoothed.about(steps), steps)
        stored = StoredThresholds(
            grid=grid,
            reject=options.reject,
            smooth=options.smooth,
            thresholds=self._dense.to_thresholds(cuts, options.reject).tolist(),
            bin_edges=edges,
            combination=self._combination,
        )
        if options.smooth and stored.thresholds and not (self._rebin or self._by_function):
            sums = self._dense.without(self._left_out)
            if self._split:
                sums = sums * self._split.shares(self._dense)[:, self._split.category]
            stored = with_safe_curves(search, stored, self._dense, sums)
        return self._split.joined(stored) if self._split else stored

    def _by_the_paper(self, method: str) -> Trained:
        options = self._options
        purity = options.purity or ("calibrated" if options.lloyd.kernel else "labels")
        search = self._search(purity)
        if options.lloyd.kernel is not None:
            return self._with_kernel(search, purity)
        wider = np.arange(search.bins)
        if self._rebin:
            # These methods cut each bin by itself, so all categories first share wider bins.
            smoothed, layout = self._smoothed
            assert isinstance(layout, ChosenBins)
            (edges,) = layout.bin_edges(smoothed, self._constant_efficiency(smoothed), shared=True)
            wider = np.unique(self._grid.wider_bins(edges), return_inverse=True)[1]
        merged = on_wider_bins(search, wider) if self._rebin else search
        run = None
        if method == EXACT:
            cuts = exact_cuts(merged)
        else:
            start = self._given_start(self._grid, search.categories)
            first_bins = np.unique(wider, return_index=True)[1]
            cuts, run = lloyd(
                merged,
                options.distance,
                options.lloyd,
                None if start is None else start[first_bins],
            )
        cuts = copy_from_neighbour(
            merged, cuts, (merged.bins,) if self._rebin else self._grid.shape
        )
        return Trained(self._stored(search, cuts[wider], self._grid), run=run)

    def _given_start(self, grid: Grid, categories: int) -> Array | None:
        start = self._options.lloyd.start
        reject = self._options.reject
        if isinstance(start, str):
            return None
        if not isinstance(start, Categorizer):
            start = Categorizer(None, start, reject=reject)
        if (start.categories, start.reject) != (categories, reject):
            raise InputError(
                f"start has {start.categories} categories and reject={start.reject}, but "
                f"{categories} and reject={reject} are asked for. Make them agree."
            )
        thresholds = unwrap(start)
        if self._left_out and thresholds.folds == len(self._analysis.folds):
            thresholds = thresholds.without_fold(self._left_out[0])
        return to_slice_positions(thresholds, replace(self._dense, grid=grid)).mean(axis=1)

    def _with_kernel(self, search: Search, purity: str) -> Trained:
        options = self._options.lloyd
        assert options.kernel is not None
        simulation = self._region.simulation(self._combination)
        estimates = simulation.purity(self._problem.processes, True)
        fine_bins = estimates.dense.grid
        if isinstance(options.bandwidth, str):
            steps = copy_from_neighbour(search, nearly_exact(search), self._grid.shape)
            thresholds = self._dense.to_thresholds(steps, search.reject).tolist()
            pilot = StoredThresholds(
                grid=self._grid, reject=search.reject, smooth=True, thresholds=thresholds
            )
            positions = to_slice_positions(Thresholds(pilot), estimates.dense)
            folds = np.delete(estimates.dense.folds, self._left_out, axis=0)
            by_fold = [
                cell_sums(sums_above(fold[YIELDS]), positions).mean(axis=2) for fold in folds
            ]
            smoother = cross_validated(fine_bins, options.kernel, np.array(by_fold))
        else:
            smoother = Smoother(fine_bins, options.kernel, options.bandwidth)
        fine = self._search(purity, by_fine_bin=True)
        # The estimates are of the signal as it is normalised.
        strength = divide(fine.smoothed[0].sum(), estimates.sums(purity, self._left_out)[0].sum())
        log_ratio = estimates.log_ratio(purity, self._left_out) + np.log(strength or 1.0)
        log_ratio = divide(*smoother(np.stack([log_ratio, np.ones_like(log_ratio)])))
        start = self._given_start(fine_bins, search.categories)
        cuts, run = kernel_lloyd(fine, self._options.distance, options, start, smoother, log_ratio)
        stored = self._stored(search, cuts, self._region.grid)
        return Trained(stored, run=run, bandwidths=smoother.bandwidths)

    def centres(
        self,
        others: Sequence[RegionYields],
        baseline: StoredThresholds,
        like: StoredThresholds | None,
    ) -> Trained:
        """Returns the nearest centres, in the coarsest of the flat cuts' bins."""
        options = self._options
        edges = min(baseline.bin_edges, key=len, default=())
        everywhere = np.zeros(self._grid.size, np.intp)
        wider = self._grid.wider_bins(edges) if edges else np.arange(self._grid.size)
        partition = Partition(self._problem, self._region, self._left_out, options.reject)
        # Rows that change from bin to bin would be steps.
        rows, closed = partition.best_rows(
            others,
            everywhere if options.smooth else wider,
            self._counts,
            options.lloyd.seed,
            options.lloyd.restarts,
        )
        required = everywhere if self._analysis.has_function else wider
        stored = partition.categorizer(
            partition.repaired(rows, closed, required, options.requirements), like
        )
        bin_edges = (edges,) * stored.categories if edges else ()
        return Trained(stored.model_copy(update={"smooth": options.smooth, "bin_edges": bin_edges}))

    def _linear_functions(
        self, family: str, closed: Array, others: Sequence[RegionYields]
    ) -> tuple[float, Array, Array]:
        """Returns what `Boundaries.best` does."""
        analysis = self._analysis
        cells = self._region.microcells
        if family == QUANTILES:
            events = self._region.events
            assert events is not None
            weight = np.abs(events.weights(self._left_out)[0]) * events.nominal.label
            features = cells.features(events.subset(weight > 0)).T
            weights, offsets = grid_of_quantiles(features, weight[weight > 0], closed.shape[1])
            return 0.0, weights, np.tile(offsets, (self._grid.size, 1))
        if self._boundaries is None or others:
            rows = rows_of_finest(self._problem, self._region, self._left_out)
            regions = [*others, *analysis.uncut_regions(self._left_out)]
            fixed = np.hstack([rows[:, :0], *(rows_of_cells(self._problem, r) for r in regions)])
            self._boundaries = Boundaries(
                self._options.objective(
                    analysis, len(analysis.measured), analysis.jacobian.prior, fixed
                ),
                rows.reshape(len(rows), -1, self._grid.size).swapaxes(1, 2),
                cells,
                closed,
                self._options.reject,
                self._grid,
            )
        return self._boundaries.best(by_bin=family == CURVES and not self._options.smooth)

    def _with_boundaries(
        self, family: str, others: Sequence[RegionYields], like: StoredThresholds | None
    ) -> Trained:
        """Returns the best straight boundaries between several outputs."""
        options = self._options
        by_cell = not (self._rebin or self._analysis.has_function)
        closed = (
            np.arange(self._counts.max() + options.reject) >= self._counts[:, None] + options.reject
        )
        value, weights, offsets = self._linear_functions(family, closed, others)
        closed = closed[:, : len(weights)]
        best = BestRow.of_boundaries(self._region, weights, offsets, self._left_out, options.reject)
        identity = np.tile(np.eye(len(weights)), (self._grid.size, 1, 1))
        required = np.arange(self._grid.size) * by_cell
        stored = best.categorizer(
            best.repaired(identity, closed, required, options.requirements), like
        )
        if self._rebin:
            numbered = Optimiser(
                self._problem,
                self._region,
                options,
                int(self._counts.max()),
                self._left_out,
                stored.combination,
            )
            stored = stored.model_copy(update={"bin_edges": numbered.bin_edges(stored, others)})
        return Trained(stored.model_copy(update={"smooth": options.smooth}), value)

    def bin_edges(self, stored: StoredThresholds, others: Sequence[RegionYields]) -> Knots:
        """Returns the best bins for some thresholds on its score."""
        cuts = self._dense.to_cuts(
            np.reshape(stored.thresholds, (-1, self._grid.size)), stored.reject
        )
        return self._smoothed[1].bin_edges(self._beside(others).about(cuts), cuts)
