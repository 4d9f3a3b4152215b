"""The paper's algorithm 1 for several strengths: an event has a purity for each process.

A cell with the derivatives d and the variance V adds |L·d|² / V, where L follows from the
covariance of the whole fit. As in the paper, what an event adds is linear in its purities:

    Λ = 2 u·(L·d_event) − |u|²·V_event,  with the cell's *centre* u = L·d / V.

So each category has a *row* of coefficients in each bin, and an event goes to the row that gives it
most. That is the nearest centre, in the metric of L. Yields are shaped (bin, category, process).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._util.arrays import Array, divide
from ..._util.numerics import k_means_plus_plus
from ...fit.description import StoredModel
from ...histograms.by_dataset import SUMW
from ...histograms.dense import BACKGROUND, SIGNAL, YIELDS
from ...histograms.yields import RegionYields
from ...samples.records import NOMINAL
from ..objectives.objective import Objective, fisher_information
from ..problem.response import Jacobian
from ..problem.slices import FURTHER_ROWS, MC_VARIANCE, YIELD_ROWS

_RESTARTS = 12
_FIRST_STEPS = 8
_MOST_STEPS = 40
_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Response:
    """What one expected event of each process adds to the rows of a cell."""

    #: Shaped (bin, process, row).
    per_event: Array
    objective: Objective

    @classmethod
    def of(cls, rows: Array, objective: Objective) -> Response:
        """Takes the rows of each process in some cells, shaped (bin, category, process, row). The
        more categories there are, the better they tell how a systematic depends on the outputs."""
        yields = rows[..., YIELDS].sum(axis=-1)
        totals = yields.sum(axis=1)
        per_event = divide(rows.sum(axis=1), totals[..., None])
        # Rows cannot follow a shift within a process. But events that it moves are told apart by
        # how like other processes they are, so the rest of the shift is put down to those.
        nuisances = slice(objective.rows - len(objective.prior), None)
        rest = (rows.sum(axis=2) - yields @ per_event)[..., nuisances]
        factors = divide(totals.sum(axis=1, keepdims=True), totals)
        errors = np.sqrt(np.abs(yields + rows[..., MC_VARIANCE]).sum(axis=2))[..., None]
        design = divide(yields * factors[:, None], errors).reshape(-1, totals.shape[1])
        target = divide(rest, errors).reshape(len(design), -1)
        per_event[..., nuisances] += (
            factors[..., None] * np.linalg.lstsq(design, target, rcond=1e-3)[0]
        )
        return cls(per_event, objective)

    def on_wider_bins(self, joins: Array, totals: Array) -> Response:
        """Returns the response of added bins, given each process's yield in the present ones."""
        share = divide(totals, joins.T @ joins @ totals)
        return replace(self, per_event=np.tensordot(joins, self.per_event * share[..., None], 1))

    @property
    def variance(self) -> Array:
        """What the event adds to a cell's variance, shaped (bin, process)."""
        return self.per_event[..., YIELD_ROWS].sum(axis=-1)

    def fitted(self, yields: Array) -> tuple[float, Array]:
        """Returns one over the geometric mean of the strengths' variances, and L·d of one event
        of each process, shaped (bin, process, strength)."""
        cells = (yields @ self.per_event).reshape(-1, self.objective.rows).T
        residuals = self.objective.about(cells).residuals
        assert residuals is not None
        by_process = self.per_event[..., FURTHER_ROWS] @ residuals[0].T
        return float(np.exp(self.objective.value(cells))), by_process

    def rows(self, centres: Array, by_process: Array) -> Array:
        """Returns the coefficients of Λ for these centres."""
        sizes = np.square(centres).sum(axis=-1, keepdims=True)
        return 2 * centres @ by_process.swapaxes(1, 2) - sizes * self.variance[:, None]

    def step(self, yields: Array, reject: bool) -> tuple[float, Array]:
        """Returns the precision of some cells, and the next rows. With rejection, category 0 is
        that of the rejected events."""
        yields = yields * (np.arange(yields.shape[1]) >= reject)[:, None]
        precision, by_process = self.fitted(yields)
        centres = divide(yields @ by_process, yields @ self.variance[..., None])
        return precision, self.rows(centres, by_process)


def response_of(
    region: RegionYields,
    model: StoredModel,
    jacobian: Jacobian,
    names: Sequence[str],
    fixed: Sequence[Array] = (),
) -> Response:
    """Returns the response of the named processes in a region, beside the rows of `fixed` cells."""
    strengths = model.strengths
    first = FURTHER_ROWS.start + len(strengths)
    rows = np.zeros((region.grid.size, region.categories, len(names), first + len(jacobian.names)))
    for process in region.yields:
        if process.role == "data" or process.process not in names:
            continue
        of_process = rows[:, :, names.index(process.process)]
        of_process[..., first:] += jacobian(region, process).T
        yields, variance = process.sums[NOMINAL]
        if process.role == "signal":
            place = FURTHER_ROWS.start + strengths.index(model.strength_of(process.process))
            of_process[..., [SIGNAL, place]] += yields.T[..., None]
        else:
            of_process[..., [BACKGROUND, MC_VARIANCE]] += np.array([yields, variance]).T
    others = np.hstack([np.zeros((rows.shape[-1], 0)), *fixed])
    return Response.of(
        rows, Objective(fisher_information, len(strengths), True, jacobian.prior, others)
    )


class Mixture:
    """Events that each stand for some expected events of every process."""

    def __init__(self, bins: Array, yields: Array, closed: Array) -> None:
        """`yields` is shaped (event, process). `closed` marks what categories each bin lacks."""
        order = np.argsort(bins, kind="stable")
        self.bins = bins[order]
        self.yields = yields[order]
        self.closed = closed
        self._by_bin = np.split(self.yields, np.searchsorted(self.bins, np.arange(1, len(closed))))

    def cells(self, rows: Array) -> Array:
        """Returns the yields that these rows give each category."""
        numbers = np.arange(rows.shape[1])[:, None]
        cells = np.zeros(rows.shape)
        for i, events in enumerate(self._by_bin):
            values = rows[i] @ events.T
            values[self.closed[i]] = -np.inf
            cells[i] = (values.argmax(axis=0) == numbers) @ events
        return cells


def _random_rows(response: Response, mixture: Mixture, random: np.random.Generator) -> Array:
    """Returns a start by k-means++, from centres that all bins share but for their scale."""
    bins, count = mixture.closed.shape
    fine = np.zeros((bins, 64, mixture.yields.shape[1]))
    # Six random hyperplanes divide the events into 64 cells, whose fit gives the metric L.
    leading = np.log(mixture.yields.clip(1e-300)) @ random.normal(size=(fine.shape[2], 6))
    cell = (leading > np.median(leading, axis=0)) @ 2 ** np.arange(6)
    np.add.at(fine, (mixture.bins, cell), mixture.yields)
    by_process = response.fitted(fine)[1]
    variance = (mixture.yields * response.variance[mixture.bins]).sum(axis=1)
    slopes = np.einsum("np,npm->nm", mixture.yields, by_process[mixture.bins])
    of_events = divide(slopes, variance[:, None])
    information = np.bincount(mixture.bins, variance * np.square(of_events).sum(axis=1), bins)
    scale = np.sqrt(divide(information, np.bincount(mixture.bins, variance, bins)))
    shared = divide(of_events, scale[mixture.bins, None])
    origin = np.zeros((1, shared.shape[1]))
    centres = k_means_plus_plus(shared, variance * scale[mixture.bins] ** 2, origin, count, random)
    return response.rows(centres * scale[:, None, None], by_process)


def best_rows(
    response: Response, mixture: Mixture, reject: bool, seed: int, restarts: int
) -> Array:
    """Returns the rows after a few steps from several random starts, and more from the best."""

    def iterated(rows: Array, steps: int) -> tuple[float, Array]:
        best = (-np.inf, rows)
        idle = 0
        for _ in range(steps):
            precision, following = response.step(mixture.cells(rows), reject)
            idle = idle + 1 if precision < best[0] * (1 + _TOLERANCE) else 0
            best = max(best, (precision, rows), key=lambda pair: pair[0])
            if idle == 2:
                break
            rows = following
        return best

    random = np.random.default_rng(seed)
    starts = (_random_rows(response, mixture, random) for _ in range(_RESTARTS + restarts))
    _, rows = max((iterated(start, _FIRST_STEPS) for start in starts), key=lambda run: run[0])
    return iterated(rows, _MOST_STEPS)[1]


def positive(rows: Array, closed: Array) -> Array:
    """Returns rows that choose alike, with coefficients above zero, or zero if they are closed."""
    rows = rows - rows.min(axis=-2, keepdims=True)
    rows = divide(rows, rows.max(axis=(-2, -1), keepdims=True)) + 1e-9
    return rows * ~closed[..., None]


def meeting_requirements(
    rows: Array,
    closed: Array,
    density: Array,
    background: Array,
    admits: Callable[[Array], Array],
    reject: bool,
) -> Array:
    """Returns one bin's rows, with each failing category grown as little as will do, or closed.

    `density` is shaped (process, event), and `admits` takes sums of the rows of `background`, of
    which the first is each background event's weight.
    """
    rows = rows.copy()
    closed = closed.copy()
    count = len(rows)
    values = rows @ (density / density.sum(axis=0))
    values[closed] = -np.inf
    for attempt in range(4 * count):
        chosen = values.argmax(axis=0)
        sums = np.array([np.bincount(chosen, weights, count) for weights in background])
        failing = ~admits(sums) & ~closed & (np.arange(count) >= reject)
        if not failing.any() or (~closed).sum() == 1:
            break
        c = np.flatnonzero(failing)[np.argmin(sums[SUMW][failing])]
        margins = np.delete(values, c, axis=0).max(axis=0) - values[c]
        order = np.argsort(margins)
        enough = admits(np.cumsum(background[:, order], axis=1))
        enough = enough[:-1] & (margins[order][:-1] >= 0) & (np.diff(margins[order]) > 0)
        # In a bin with few events, thin categories would only take them from each other.
        has_room = admits(background.sum(axis=1) / (3 * (~closed).sum()))
        may_grow = attempt < 3 * count and (has_room or failing.sum() == 1)
        # It may not grow by more than half of all events, nor be at odds with another for ever.
        if may_grow and enough[: (len(order) + (chosen == c).sum()) // 2].any():
            growth = margins[order[enough.argmax() + np.arange(2)]].mean()
            rows[c] += growth
            values[c] += growth
        else:
            closed[c] = True
            values[c] = -np.inf
    return positive(rows, closed)
