"""How the cells that some cuts make enter the fit, and so what the requirements apply to."""

import numpy as np

from ..._util.arrays import Array
from ..._util.numerics import cumulative_shares, quantile_places
from ...binning.grid import Grid
from ...categorizer.thresholds import Knots
from ...fit.background_function import BackgroundFunction
from ...fit.description import StoredModel
from ...histograms.dense import BACKGROUND, SIGNAL, YIELDS, cell_sums
from ..problem.slices import MC_VARIANCE
from .rebinning import best_runs, merged_runs
from .repair import merge_thin, with_shown_background
from .search import RAW_BACKGROUND, RAW_VARIANCE, Search

#: The edges to choose from: while cuts are being compared, and in the end.
_FEW_EDGES, _MOST_EDGES = 10, 64


class Layout:
    """Each bin of the axis is a bin of the fit. A cut is loosened where its cell is too thin.

    The methods take the search as an argument, since its objective may be expanded anew.
    """

    def in_the_fit(self, search: Search, sums: Array) -> tuple[Array, Array]:
        """Returns the fit's cells and whether each category is allowed.

        `sums` is shaped (row, bin, ...), with a category at each place of the further axes.
        """
        return sums * search.admits(sums), np.ones(sums.shape[2:], bool)

    def merit(self, search: Search, sums: Array) -> Array:
        """Returns what each category adds to an objective that is a sum."""
        cells, allowed = self.in_the_fit(search, sums)
        gain = np.nan_to_num(search.objective.gain(cells), posinf=0.0, neginf=0.0)
        return np.where(allowed, gain.sum(axis=0), -np.inf)

    def values(self, search: Search, trials: Array) -> Array:
        """Returns the objective of each of some cuts, which are shaped (bin, trial, C + 1)."""
        sums = cell_sums(search.cumulative, self._as_repaired(search, trials))
        cells, allowed = self.in_the_fit(search, sums)
        by_trial = cells.transpose(0, 2, 3, 1).reshape(len(cells), trials.shape[1], -1)
        values = search.objective.value(by_trial, self._free_columns(cells))
        unused = search.empty(sums).all(axis=0)
        return np.where((allowed | unused).all(axis=-1) & np.isfinite(values), values, -np.inf)

    def _as_repaired(self, search: Search, trials: Array) -> Array:
        """Returns about what `repaired` would make of the trials, at far less cost."""
        loosened = trials.copy()
        # A thin top cell gives nothing once it is merged. With nuisance parameters, the best flat
        # cuts are often so tight that it must be loosened in most sidebands instead.
        if search.first_cut < search.categories and len(search.objective.prior):
            top = np.take_along_axis(search.top_cuts, trials[..., -2], axis=1)
            loosened[..., -2] = np.where(
                top > trials[..., :-2].max(axis=-1, initial=0), top, trials[..., -2]
            )
        return merge_thin(search, loosened)

    def _free_columns(self, cells: Array) -> Array | None:
        return None

    def repaired(self, search: Search, cuts: Array, *, flat: bool = False) -> Array:
        """Returns the nearest cuts that meet the requirements.

        A cell without any event is loosened, or closed if the cuts are to stay `flat`.
        """
        unused = (
            search.empty(cell_sums(search.cumulative, cuts))
            if flat
            else cuts[:, :-1] == search.width
        )
        return with_shown_background(search, cuts, unused)

    def bin_edges(self, search: Search, cuts: Array) -> Knots:
        """Returns each category's edges, if they are not the axis's."""
        return ()


class StrictLayout(Layout):
    """Cuts are allowed only if they meet the requirements in every bin as they are."""

    def in_the_fit(self, search: Search, sums: Array) -> tuple[Array, Array]:
        usable = search.admits(search.cumulative[..., 0])
        admitted = search.admits(sums)
        return sums * admitted, np.asarray((admitted | search.empty(sums))[usable].all(axis=0))

    def _as_repaired(self, search: Search, trials: Array) -> Array:
        return trials


class WholeCategories(Layout):
    """The requirements do not apply to single bins of the axis, so no cut is loosened."""

    def _as_repaired(self, search: Search, trials: Array) -> Array:
        return trials

    def repaired(self, search: Search, cuts: Array, *, flat: bool = False) -> Array:
        return cuts


class ChosenBins(WholeCategories):
    """Each category has the bins that suit it best, along the first continuous axis.

    Every bin lets more of the templates' noise into the fit, so each must add a `price`, which is
    a share of the objective. At a price of 1 each category is one bin, and x is not fitted.
    """

    def __init__(self, search: Search, grid: Grid, price: float) -> None:
        self._grid = grid
        # Where even all events together fail the requirements, no choice of bins can help.
        self._usable = search.admits(grid.along_x(search.cumulative[..., 0]).sum(axis=2))
        sizes = np.abs(grid.along_x(search.cumulative[YIELDS, :, 0])).sum(axis=1)
        self._shares = [0.6, 0.2, 0.2] @ cumulative_shares(np.r_[sizes, np.ones((1, grid.x.size))])
        self._is_one_bin = price >= 1
        self._price = price
        if search.objective.is_a_sum:
            gains = search.objective.gain(cell_sums(search.cumulative, search.quantile_cuts()))
            self._price *= abs(np.nan_to_num(gains, posinf=0.0, neginf=0.0).sum())

    def repaired(self, search: Search, cuts: Array, *, flat: bool = False) -> Array:
        """Lowers a cut alike in all bins, until its category as a whole meets the requirements."""
        cuts = cuts.copy()

        def passes(category: int) -> bool:
            sums = cell_sums(search.cumulative, cuts[:, category : category + 2])
            totals = self._grid.along_x(sums)[:, self._usable].sum(axis=2)
            return bool((search.admits(totals) | search.empty(totals)).all())

        for c in reversed(range(search.first_cut, search.categories)):
            while not passes(c) and (movable := (cuts[:, c] > 0) & (c < search.counts)).any():
                cuts[:, c] -= movable
                cuts[:, :c] = np.minimum(cuts[:, :c], cuts[:, [c]])
        return cuts

    def _edges(self, most: int) -> Array:
        """Returns some of the axis's edges, which are dense where the signal lies."""
        size = self._grid.x.size
        inner = 1 + quantile_places(self._shares, np.arange(1, most) / most)
        inner = inner[:0] if self._is_one_bin else np.arange(size) if size <= most else inner
        return np.unique(np.r_[0, inner, size].clip(max=size))

    def _running(self, sums: Array, edges: Array) -> Array:
        """Returns the sums below some edges, shaped (row, other axes, edge, category)."""
        along_x = self._grid.along_x(sums.reshape(*sums.shape[:2], -1))[:, self._usable]
        return 1.0 * (np.arange(self._grid.x.size) < edges[:, None]) @ along_x

    def in_the_fit(self, search: Search, sums: Array) -> tuple[Array, Array]:
        running = self._running(sums, self._edges(_FEW_EDGES))
        before, allowed = best_runs(search, running, self._price)
        cells = merged_runs(running, before)
        return cells.reshape(len(sums), -1, *sums.shape[2:]), allowed.reshape(sums.shape[2:])

    def bin_edges(self, search: Search, cuts: Array, *, shared: bool = False) -> Knots:
        """With `shared`, returns one set of edges for all categories."""
        places = self._edges(_MOST_EDGES)
        running = self._running(cell_sums(search.cumulative, cuts), places)
        if shared:
            running = running[..., best_runs(search, running, self._price)[1]].swapaxes(2, 3)
            running = running.reshape(len(running), -1, len(places), 1)
        by_category = []
        for before in best_runs(search, running, self._price)[0].T:
            path = [len(places) - 1]
            while path[-1]:
                path.append(before[path[-1]])
            by_category.append(tuple(self._grid.x.edges[places[i]] for i in reversed(path)))
        return tuple(by_category)


class FunctionLayout(WholeCategories):
    """Each category's background is a function. The search is by fine bin.

    The requirements hold for a category as a whole, once for each coefficient and for the signal.
    """

    def __init__(self, grid: Grid, model: StoredModel) -> None:
        self._grid = grid
        self._model = model
        self._function = BackgroundFunction(grid.divided(1), model)

    @property
    def known_bins(self) -> Array:
        """Which fine bins lie outside the blind window."""
        return self._function.known_bins[self._grid.parent_bins]

    def in_the_fit(self, search: Search, sums: Array) -> tuple[Array, Array]:
        cells = self._grid.sum_fine_bins(sums.reshape(*sums.shape[:2], -1)).copy()
        fit = self._function(cells[[SIGNAL, RAW_BACKGROUND, RAW_VARIANCE]])
        totals = self._function.grid.along_x(cells).sum(axis=2)
        enough = search.admits(totals / (self._function.terms.shape[1] + 1)).all(axis=0)
        spurious = np.abs(fit.spurious_signal) - 2 * fit.spurious_noise
        allowed = enough & (spurious <= self._model.max_spurious_signal)
        cells[BACKGROUND] = fit.background
        cells[MC_VARIANCE] = 0
        return cells.reshape(len(sums), -1, *sums.shape[2:]), allowed.reshape(sums.shape[2:])

    def _free_columns(self, cells: Array) -> Array:
        """Returns the derivatives in each coefficient, shaped (trial, coefficient, cell)."""
        return self._function.derivatives(cells[BACKGROUND].transpose(1, 2, 0))
