"""The candidates for a background that is fitted with a function. None has a step."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError
from ..binning.grid import Grid
from ..categorizer.thresholds import StoredThresholds
from ..fit.background_function import BackgroundFunction
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, LeftOut
from ..solvers.curves import polynomial_terms
from ..solvers.levels import best_levels, efficiency_table, flat_table
from ..solvers.objective import Problem, TrialCells
from .candidates import CURVES, EFFICIENCY, FLAT
from .joint_candidates import JointCandidates


class CurveCandidates(JointCandidates):
    """Flat cuts; a parabola through those of constant efficiency; and those, joined by lines.

    The requirements hold for a category as a whole, once for each coefficient of its function.
    """

    @cached_property
    def _function(self) -> BackgroundFunction:
        assert self._model is not None
        settings = self._settings
        if (
            settings.rebin
            or settings.regional.any()
            or settings.method not in ("auto", FLAT, EFFICIENCY)
        ):
            raise InputError(
                "With a background_function, the method must be auto, flat or constant_efficiency, "
                "and there is no rebin or regions."
            )
        return BackgroundFunction(self._grid.divided(1), self._model.model)

    @property
    def _grid(self) -> Grid:
        """That of the fit. The yields, and the cuts, are by its fine bins."""
        assert self._model is not None
        return self._model.sums.own.layout.grid

    @property
    def _known(self) -> Array:
        return self._function.known_bins[self._grid.parent_bins]

    @property
    def names(self) -> list[str]:
        return [FLAT, CURVES, EFFICIENCY]

    def _merit(self, problem: Problem, sums: Array) -> Array:
        assert self._model is not None
        sums = self._grid.sum_fine_bins(sums)
        cells, model = TrialCells.of(sums), self._model.model
        fit = self._function(np.stack([cells.signal, cells.raw_background, cells.raw_variance]))
        coefficients = (model.background_function or 0) + 2
        enough = problem.admits(self._function.grid.along_x(sums).sum(axis=2) / coefficients).all(
            axis=0
        )
        modest = np.abs(fit.spurious_signal) - 2 * fit.spurious_noise <= model.max_spurious_signal
        squared = self._function.discovery(cells.signal, fit.background)
        return np.where(enough & modest, squared, -np.inf)

    def _efficiency_tables(self, problem: Problem) -> tuple[Array, Array]:
        """Through a parabola, and bin by bin. In a blind window both follow the parabola."""
        dense, table = self._yields.dense, efficiency_table(problem)
        known = self._known & (problem.raw[BACKGROUND].sum(axis=-1) > 0)
        weight = np.sqrt(problem.raw[BACKGROUND].sum(axis=-1)[known, None])
        design = polynomial_terms(dense.grid)
        logits = (
            design
            @ np.linalg.lstsq(
                design[known] * weight, dense.logits[table[known]] * weight, rcond=None
            )[0]
        )
        curve = np.interp(
            np.maximum.accumulate(logits, axis=1), dense.logits, np.arange(problem.width + 1)
        )
        curve[:, 0], curve[:, -1] = 0, problem.width
        # No threshold may be closed or open in only some bins: that would be a step.
        tables = curve, np.where(known[:, None], table, curve)
        for one in tables:
            one[:, 1:-1] = one[:, 1:-1].clip(1, max(problem.width - 1, 1))
        return tables

    def _solve(self, left_out: LeftOut) -> dict[str, Array]:
        problem = self.problem("labels", left_out)
        known = problem.raw.copy()
        known[[BACKGROUND, BACKGROUND_VARIANCE]] *= self._known[:, None]
        problem = replace(
            problem, counts=problem.counts[self._grid.parent_bins], raw=known, smoothed=known
        )
        tables = flat_table(problem), *self._efficiency_tables(problem)
        merit = partial(self._merit, problem)
        return {
            name: best_levels(problem, table, merit)
            for name, table in zip(self.names, tables, strict=True)
        }

    def stored(self, cuts: Array, left_out: LeftOut) -> StoredThresholds:
        return (
            super().stored(cuts, left_out).model_copy(update={"grid": self._grid, "smooth": True})
        )

    def sculpting(self, candidate: str, left_out: LeftOut) -> float:
        """Here the simplest curve is the smoothest."""
        return self.names.index(candidate) / 100
