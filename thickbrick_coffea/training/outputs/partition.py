"""Categories for several strengths, each a region in the space of the outputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._util.arrays import Array, divide
from ...binning.grid import Grid
from ...categorizer.combination import Coefficients, Combination, coefficients
from ...categorizer.thresholds import Knots, StoredThresholds
from ...histograms.by_dataset import SUMW2
from ...histograms.dense import LeftOut
from ...solvers.purity_vectors import Mixture, Response, best_rows, converged, meeting_requirements
from ...solvers.rebinning import joining
from ..model_inputs import ModelInputs
from ..settings import Settings
from .events import OutputEvents
from .recalibration import Recalibration
from .response import response_of


def as_categorizer(
    template: Combination, grid: Grid, reject: bool, own: Coefficients, bin_edges: Knots = ()
) -> StoredThresholds:
    """Its score is the number of the best row. With rejection, row 0 rejects."""
    levels = np.arange(1, len(own.rows[0])) - 0.5
    return StoredThresholds(
        grid=grid,
        reject=reject,
        thresholds=np.repeat(levels[:, None], grid.size, axis=1).tolist(),
        bin_edges=bin_edges,
        combination=template.model_copy(update={"kind": "best", "sets": (own,)}),
    )


class Partitioner:
    def __init__(
        self, events: OutputEvents, template: Combination, fit: ModelInputs, settings: Settings
    ) -> None:
        self._events, self._template, self._fit, self._settings = events, template, fit, settings
        self._first: Array | None = None

    def __call__(
        self, calibrated: Recalibration, left_out: LeftOut, baseline: StoredThresholds
    ) -> StoredThresholds:
        """With as many categories as the baseline, and the coarsest of its bins."""
        events, settings, own = self._events, self._settings, self._fit.sums.own
        grid, reject, edges = (
            events.grid,
            settings.reject,
            min(baseline.bin_edges, key=len, default=()),
        )
        wider = (
            np.unique(grid.wider_bins(edges), return_inverse=True)[1]
            if edges
            else np.arange(grid.size)
        )
        regions = self._fit.with_others(own.in_categories(own.without(left_out), None), left_out)
        fine = response_of(regions, self._fit.model, events.processes)
        strength = np.where(events.is_signal, self._fit.strength, 1.0)
        yields = calibrated.yields * strength
        by_bin = (
            np.array([np.bincount(calibrated.bins, one, grid.size) for one in yields.T]).T + 1e-300
        )
        share, joins = by_bin / (joining(wider) @ by_bin)[wider], joining(wider)
        response = replace(
            fine,
            slopes=np.tensordot(joins, fine.slopes * share[..., None], 1),
            variance=joins @ (fine.variance * share),
        )
        mixture = Mixture(wider[calibrated.bins], yields, len(joins))
        rows = self._rows(response, mixture, baseline.categories, wider)

        weights = events.weights(left_out) * (1 - events.nominal.label)
        used = np.flatnonzero(weights[SUMW2])
        density = calibrated.density(events.features[:, used], events.bin[used]) * strength[:, None]
        bins = wider[events.bin[used]]
        rows = np.array(
            [
                meeting_requirements(
                    one,
                    density[:, bins == i],
                    weights[:, used[bins == i]],
                    settings.objective.requirements,
                    reject,
                )
                for i, one in enumerate(rows)
            ]
        )
        found = coefficients(
            calibrated.weights, calibrated.offsets, (rows * strength)[wider] @ calibrated.members
        )
        return as_categorizer(
            self._template, grid, reject, found, (edges,) * baseline.categories if edges else ()
        )

    def _rows(self, response: Response, mixture: Mixture, categories: int, wider: Array) -> Array:
        """The first call orders the categories by rising purity. Later ones go on from its rows, so
        that a category is the same region in every fold, and the folds can be added."""
        reject, lloyd = self._settings.reject, self._settings.lloyd
        if self._first is not None:
            return converged(
                response, mixture, self._first[np.unique(wider, return_index=True)[1]], reject
            )
        rows = best_rows(response, mixture, categories, reject, lloyd.seed, lloyd.restarts)
        cells = mixture.cells(rows).sum(axis=0)
        purity = divide(cells[:, self._events.is_signal].sum(axis=1), cells.sum(axis=1))
        purity[: int(reject)] = -1
        rows = rows[:, np.argsort(purity, kind="stable")]
        self._first = rows[wider]
        return rows
