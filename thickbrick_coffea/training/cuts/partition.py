"""Categories that are each a region in the space of the classifier's outputs."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._util.arrays import Array, divide
from ...categorizer.combination import Combination, coefficients
from ...categorizer.thresholds import StoredThresholds
from ...histograms.dense import LeftOut
from ..problem.problem import Problem
from ..problem.recalibration import Recalibration
from ..problem.region import Region
from .centres import Mixture, Response, best_rows, meeting_requirements, response_of
from .guards import guards_on_events
from .rebinning import joining
from .search import CellRequirements, passes_guard

#: With more processes than this, the pilot has no category for each pair.
_MOST_FOR_PAIRS = 8


def _admits(requirements: CellRequirements, least_events: Sequence[float], sums: Array) -> Array:
    admitted = requirements.admit(*sums[:3])
    for i, least in enumerate(least_events, 1):
        admitted = admitted & passes_guard(sums[3 * i : 3 * i + 3], least)
    return admitted


class BestRow:
    """Categories that each have a row of coefficients, by which they weigh some densities."""

    def __init__(
        self,
        region: Region,
        form: Combination,
        fitted: Recalibration,
        left_out: LeftOut,
        reject: bool,
    ) -> None:
        """`form` gives the categorizers all but their coefficients."""
        assert region.events is not None
        self._region = region
        self._events = region.events
        self._form = form
        self._fitted = fitted
        self._left_out = left_out
        self._reject = reject
        #: The factor on each density.
        self._strengths = np.ones(len(fitted.members))

    @classmethod
    def of_boundaries(
        cls, region: Region, weights: Array, offsets: Array, left_out: LeftOut, reject: bool
    ) -> BestRow:
        """Returns the categories of some linear functions. Their rows are to be the identity."""
        assert region.events is not None
        scales = region.microcells.scales
        ends = np.array([scale(np.array([scale.low, scale.high])) for scale in scales])
        # Within ±1 their exponentials are nearly linear, so a repair shifts a boundary evenly.
        largest = (np.abs(weights) @ np.abs(ends).max(axis=1) + np.abs(offsets)).max() or 1.0
        identity = np.eye(len(weights))
        none = np.zeros(0)
        fitted = Recalibration(weights / largest, offsets / largest, identity, none, none)
        form = Combination(
            kind="best",
            outputs=region.events.outputs,
            logits=True,
            classes=(),
            sets=(coefficients(weights, offsets, np.tile(identity, (len(offsets), 1, 1))),),
            scales=scales,
        )
        return cls(region, form, fitted, left_out, reject)

    def _stored(self, rows: Array, reject: bool) -> StoredThresholds:
        """Returns the categorizer whose score is the number of the best row."""
        fitted = self._fitted
        grid = self._events.grid
        by_class = (rows * self._strengths) @ fitted.members
        sets = (coefficients(fitted.weights, fitted.offsets, by_class),)
        levels = np.arange(1, rows.shape[1]) - 0.5
        return StoredThresholds(
            grid=grid,
            reject=reject,
            thresholds=np.repeat(levels[:, None], grid.size, axis=1).tolist(),
            combination=self._form.model_copy(update={"kind": "best", "sets": sets}),
        )

    def repaired(
        self, rows: Array, closed: Array, wider: Array, requirements: CellRequirements
    ) -> Array:
        """Returns rows that meet the requirements in each of the `wider` bins."""
        events = self._events
        weight, square = events.weights(self._left_out)
        is_signal = events.nominal.label == 1
        signal = weight * is_signal * requirements.with_signal
        weights = np.array([weight * ~is_signal, square * ~is_signal, signal])
        used = np.flatnonzero(weights.any(axis=0))
        features = self._form.features(events.nominal.outputs[:, used])
        density = self._fitted.density(features, events.bin[used])
        density *= self._strengths[:, None]
        guards = guards_on_events(self._region, requirements.min_events, self._left_out)
        repaired = np.empty_like(rows)
        for number, first in zip(*np.unique(wider, return_index=True), strict=True):
            inside = wider[events.bin[used]] == number
            possible = [g for g in guards if g.is_possible(g.rows[:, used[inside]].sum(axis=1))]
            repaired[wider == number] = meeting_requirements(
                rows[first],
                closed[wider == number].any(axis=0),
                density[:, inside],
                np.vstack(
                    [sums[:, used[inside]] for sums in (weights, *(g.rows for g in possible))]
                ),
                partial(_admits, requirements, [guard.least_events for guard in possible]),
                self._reject,
            )
        return repaired

    def categorizer(self, rows: Array, like: StoredThresholds | None) -> StoredThresholds:
        """Returns the categorizer of these rows, numbered by rising S/B.

        A fold's categories are instead numbered `like` those of all folds, so that they can be
        added. That changes no category.
        """
        events = self._events
        category = events.categories(self._stored(rows, self._reject), events.nominal)
        count = rows.shape[1] - self._reject
        if like is None:
            yields = np.zeros((count + 1, 2))
            np.add.at(yields, (category + 1, events.nominal.label), events.nominal.weight)
            order = np.argsort(divide(yields[1:, 1], yields[1:, 0]), kind="stable")
        else:
            overlap = np.zeros((count + 1, count + 1))
            np.add.at(overlap, (events.categories(like, events.nominal) + 1, category + 1), 1)
            order = linear_sum_assignment(overlap[1:, 1:], maximize=True)[1]
        order = np.r_[np.zeros(int(self._reject), np.intp), order + self._reject]
        return self._stored(rows[:, order], self._reject)


class Partition(BestRow):
    """The nearest centres of a problem's kept events, as fitted without some folds."""

    def __init__(self, problem: Problem, region: Region, left_out: LeftOut, reject: bool) -> None:
        assert region.combinations is not None
        fitted = region.combinations.recalibration(left_out)
        super().__init__(region, region.combinations.purity(left_out), fitted, left_out, reject)
        self._problem = problem
        self._strengths = np.where(self._events.is_signal, problem.signal.strength, 1.0)

    def _response(self, fixed: Sequence[Array]) -> tuple[Response, Array]:
        """Returns the fit's response, and each process's yield in each bin.

        It is measured in a pilot partition: a category for each process, and for each pair.
        """
        events = self._events
        totals = np.zeros((events.grid.size, len(events.processes)))
        np.add.at(totals, (events.bin, events.process), np.abs(events.weights(self._left_out)[0]))
        totals = totals * self._strengths + 1e-300
        rows = list(np.eye(len(events.processes)))
        if len(rows) <= _MOST_FOR_PAIRS:
            rows += [0.62 * (a + b) for a, b in itertools.combinations(rows, 2)]
        balanced = np.array(rows[:100]) / totals.sum(axis=0)
        pilot = self._stored(np.tile(balanced, (events.grid.size, 1, 1)), reject=False)
        region = self._problem.yields(self._region, pilot, self._left_out, None)
        (region,) = self._problem.with_its_signal([region])
        analysis = self._problem.analysis
        return response_of(
            region, analysis.model, analysis.jacobian, events.processes, fixed
        ), totals

    def best_rows(
        self, fixed: Sequence[Array], wider: Array, closed: Array, seed: int, restarts: int
    ) -> Array:
        """Returns the rows of each bin. Bins with the same number in `wider` are one bin to the
        search. `fixed` holds the rows of the other regions' cells."""
        joins = joining(wider)
        index = joins.argmax(axis=0)
        response, totals = self._response(fixed)
        yields = self._fitted.yields * self._strengths
        mixture = Mixture(index[self._fitted.bins], yields, joins @ ~closed == 0)
        response = response.on_wider_bins(joins, totals)
        return best_rows(response, mixture, self._reject, seed, restarts)[index]
