"""The candidates of `rebin=True`, each with the best bins for each of its categories."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..categorizer.thresholds import Knots
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    YIELDS,
    YIELDS_AND_VARIANCES,
    LeftOut,
)
from ..solvers.exact import nearly_exact
from ..solvers.levels import best_levels, efficiency_table, flat_table, ranked_table
from ..solvers.objective import Problem
from ..solvers.rebinning import Rebinner, on_wider_bins
from ..solvers.repair import copy_from_neighbour
from .candidates import CALIBRATED, EFFICIENCY, FLAT, PROFILED, PURITY
from .held_out import HeldOutFigure
from .joint_candidates import JointCandidates
from .profiled_search import ProfiledSearch

#: A thin bin's yield is averaged with its neighbours', over about so many simulated events.
_EVENTS_IN_A_WINDOW = 60
#: How much of the change in purity along x the thresholds make up for. At 1, a category is a band
#: of equal purity, which makes the most of a few simulated events.
_SHARES_OF_X = (0.3, 0.65, 1.0)


class RebinnedCandidates(JointCandidates):
    @cached_property
    def _prepared(self) -> dict[LeftOut, tuple[Problem, Rebinner, Array]]:
        return {}

    @property
    def names(self) -> list[str]:
        return [FLAT, EFFICIENCY, CALIBRATED, PURITY, *[PROFILED] * self._searches]

    def _prepare(self, left_out: LeftOut) -> tuple[Problem, Rebinner, Array]:
        """With the factor by which smoothing along x changed each bin's s / b."""
        if left_out not in self._prepared:
            grid, problem = (
                self._yields.dense.grid,
                self.problem(self._settings.purity or CALIBRATED, left_out),
            )
            smoothed, factors = (
                problem.smoothed[YIELDS_AND_VARIANCES].copy(),
                np.ones((2, problem.bins)),
            )
            for role, variance in ((SIGNAL, SIGNAL_VARIANCE), (BACKGROUND, BACKGROUND_VARIANCE)):
                if self._settings.purity is None:
                    factors[role] = _evening_out(smoothed[[role, variance]].sum(axis=-1), grid)
                smoothed[[role, variance]] *= factors[role, :, None]
            problem = replace(problem, smoothed=smoothed)
            self._prepared[left_out] = problem, Rebinner(problem, grid), divide(*factors)
        return self._prepared[left_out]

    def bin_edges(self, cuts: Array, left_out: LeftOut) -> Knots:
        edges = np.array(self._yields.dense.grid.x.edges)
        return tuple(tuple(edges[own].tolist()) for own in self._prepare(left_out)[1].edges(cuts))

    def _shared_bins(self, cuts: Array, left_out: LeftOut) -> Array:
        """The number of each bin's wider one, if all categories must have the same."""
        grid = self._yields.dense.grid
        edges = np.array(grid.x.edges)[self._prepare(left_out)[1].shared_edges(cuts)]
        return np.unique(grid.wider_bins(edges.tolist()), return_inverse=True)[1]

    def on_which_bins(
        self, solver: Callable[[Problem], Array], problem: Problem, left_out: LeftOut
    ) -> Array:
        wider = self._shared_bins(self.cuts(EFFICIENCY, left_out), left_out)
        merged = on_wider_bins(problem, wider)
        return copy_from_neighbour(merged, solver(merged), (merged.bins,))[wider]

    def _by_purity(self, left_out: LeftOut) -> Array:
        problem, rebinner, factors = self._prepare(left_out)
        log_ratio = self._yields.log_ratio(self._settings.purity or CALIBRATED, left_out)
        inclusive = np.log(divide(*np.abs(problem.smoothed[YIELDS].sum(axis=-1))).clip(1e-12))
        within = log_ratio - (inclusive - np.log(factors))[:, None]
        tables = (
            ranked_table(problem, within + share * inclusive[:, None]) for share in _SHARES_OF_X
        )
        trials = [best_levels(problem, table, rebinner.merit) for table in tables]
        return max(trials, key=rebinner.value)

    def _solve(self, left_out: LeftOut) -> dict[str, Array]:
        problem, rebinner, _ = self._prepare(left_out)
        found = {
            name: best_levels(problem, table(problem), rebinner.merit)
            for name, table in ((FLAT, flat_table), (EFFICIENCY, efficiency_table))
        }
        self._cuts[EFFICIENCY, left_out] = found[EFFICIENCY]
        if choosing := self._settings.method == "auto":
            found[CALIBRATED] = self.on_which_bins(nearly_exact, problem, left_out)
            found[PURITY] = self._by_purity(left_out)
        if self._model is not None and self._searches:
            wider = self._shared_bins(found[EFFICIENCY], left_out)
            search = ProfiledSearch(self._model, problem, left_out, wider)
            flat = search.flat(found[FLAT])
            found[FLAT] = self._best_in_the_fit([found[FLAT], flat], left_out)
            if choosing:
                found[PROFILED] = self._best_in_the_fit(search.local_optima(flat, flat), left_out)
        return found

    def promise(self, candidate: str, left_out: LeftOut) -> float:
        if self._model is not None:
            return super().promise(candidate, left_out)
        return self._prepare(left_out)[1].value(self.cuts(candidate, left_out))

    def leader(self, scores: dict[str, HeldOutFigure], left_out: LeftOut) -> tuple[str, str]:
        """Scarce simulation makes the held-out figures noisy. So the best candidate on the smoothed
        yields stands, unless they contradict it by a standard deviation."""
        if self._model is not None:
            return super().leader(scores, left_out)
        presumed = max(scores, key=lambda name: self.promise(name, left_out))
        best = max(scores, key=lambda name: scores[name].value)
        if (lead := scores[best] - scores[presumed]).value > lead.uncertainty:
            return best, "they did best on held-out events"
        return presumed, "they promise most, and no others did clearly better on held-out events"


def _evening_out(totals: Array, grid: Grid) -> Array:
    """The factors that take the noise out of each bin's yield, given its Σw and Σw²."""
    (yields, variance), widths = grid.along_x(totals), np.diff(grid.x.edges)
    events = divide(np.maximum(yields, 0) ** 2, variance)
    # Distances are counted in simulated events, so that a well-filled bin stands alone.
    places = np.cumsum(events, axis=-1) - events / 2
    near = np.exp(-0.5 * ((places[..., None] - places[:, None]) / _EVENTS_IN_A_WINDOW) ** 2)
    near *= np.exp(
        -0.5 * (np.subtract.outer(*[np.arange(len(widths))] * 2) / (len(widths) / 25)) ** 2
    )
    evened = (near @ yields[..., None])[..., 0] / (near @ widths) * widths
    factors = np.ones(grid.size)
    factors[grid.along_x(np.arange(grid.size)[None])[0]] = np.where(
        yields > 0, divide(evened, yields), 1
    )
    return factors.clip(0.1, 10)
