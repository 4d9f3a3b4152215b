"""The paper's algorithm 1 for several strengths: an event has a purity for each process.

A cell with the derivatives d and the variance V adds |L·d|² / V, where L follows from the
covariance of the whole fit. As in the paper, what an event adds is linear in its purities:

    Λ = 2 u·(L·d_event) − |u|²·V_event,  with the cell's *centre* u = L·d / V.

So each category has a *row* of coefficients in each bin, and an event goes to the row that gives it
most. That is the nearest centre, in the metric of L. Yields are shaped (bin, category, process).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._util.arrays import Array, divide
from ..fit.description import StoredModel
from ..fit.likelihood import inverse
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.yields import RegionYields
from ..problem.response import Jacobian
from ..samples.records import NOMINAL
from .search import CellRequirements

_RESTARTS = 12
_FIRST_STEPS = 8
_MOST_STEPS = 40
_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Response:
    """The fit to first order, for one expected event of each process."""

    #: Shaped (bin, process, parameter). The strengths come first.
    slopes: Array
    #: What the event adds to a cell's variance, shaped (bin, process).
    variance: Array
    #: From the constraints and the other regions.
    information: Array
    strengths: int

    @classmethod
    def of(
        cls, regions: Sequence[RegionYields], model: StoredModel, processes: Sequence[str]
    ) -> Response:
        """Returns the response of the first region. The more categories that comes in, the better
        it tells how a systematic depends on the outputs."""
        jacobian = Jacobian(model, regions)
        strengths = model.strengths
        information = np.diag(np.r_[np.zeros(len(strengths)), jacobian.prior])
        for region in regions[1:]:
            names = list({process.process for process in region.yields})
            yields, variance, slopes = _by_process(region, model, jacobian, names)
            rows = slopes.sum(axis=2).reshape(-1, len(information))
            information += divide(rows, (yields + variance).sum(axis=2).reshape(-1, 1)).T @ rows

        yields, variance, slopes = _by_process(regions[0], model, jacobian, processes)
        totals = yields.sum(axis=1)
        per_event = divide(slopes.sum(axis=1), totals[..., None])
        # Rows cannot follow a shift within a process. But events that it moves are told apart by
        # how like other processes they are, so the rest of the shift is put down to those.
        rest = slopes.sum(axis=2) - yields @ per_event
        factors = divide(totals.sum(axis=1, keepdims=True), totals)
        errors = np.sqrt(np.abs(yields + variance).sum(axis=2))[..., None]
        design = divide(yields * factors[:, None], errors).reshape(-1, len(processes))
        target = divide(rest, errors).reshape(len(design), -1)
        per_event += factors[..., None] * np.linalg.lstsq(design, target, rcond=1e-3)[0]
        return cls(per_event, 1 + divide(variance.sum(axis=1), totals), information, len(strengths))

    def on_wider_bins(self, joins: Array, totals: Array) -> Response:
        """Returns the response of added bins, given each process's yield in the present ones."""
        share = divide(totals, joins.T @ joins @ totals)
        slopes = np.tensordot(joins, self.slopes * share[..., None], 1)
        return replace(self, slopes=slopes, variance=joins @ (self.variance * share))

    def _covariance(self, yields: Array) -> tuple[Array, Array, Array]:
        slopes = yields @ self.slopes
        variance = yields @ self.variance[..., None]
        rows = divide(slopes, np.sqrt(variance.clip(0))).reshape(-1, slopes.shape[-1])
        return inverse(rows.T @ rows + self.information)[: self.strengths], slopes, variance

    def precision(self, yields: Array) -> float:
        """Returns one over the geometric mean of the strengths' variances."""
        return float(np.exp(-np.log(np.diag(self._covariance(yields)[0])).mean()))

    def centres(self, yields: Array) -> tuple[Array, Array]:
        """Returns the centre of each cell, and L·d of one event of each process."""
        covariance, slopes, variance = self._covariance(yields)
        metric = covariance.T / np.sqrt(np.diag(covariance))
        return divide(slopes @ metric, variance), self.slopes @ metric

    def rows(self, centres: Array, by_process: Array) -> Array:
        """Returns the coefficients of Λ for these centres."""
        sizes = np.square(centres).sum(axis=-1, keepdims=True)
        return 2 * centres @ by_process.swapaxes(1, 2) - sizes * self.variance[:, None]

    def step(self, yields: Array, reject: bool) -> Array:
        """Returns the next rows. With rejection, category 0 is that of the rejected events."""
        return self.rows(*self.centres(_counted(yields, reject)))


def _by_process(
    region: RegionYields, model: StoredModel, jacobian: Jacobian, names: Sequence[str]
) -> tuple[Array, Array, Array]:
    """Returns the yields, their MC variance, and their derivatives along a further axis."""
    shape = region.grid.size, region.categories, len(names)
    strengths = model.strengths
    yields = np.zeros(shape)
    variance = np.zeros(shape)
    slopes = np.zeros((*shape, len(strengths) + len(jacobian.names)))
    for process in region.yields:
        if process.role == "data" or process.process not in names:
            continue
        place = names.index(process.process)
        nominal = process.sums[NOMINAL]
        yields[..., place] += nominal[SUMW].T
        slopes[..., place, len(strengths) :] += jacobian(region, process).T
        if process.role == "signal":
            slopes[..., place, strengths.index(model.strength_of(process.process))] += nominal[
                SUMW
            ].T
        else:
            variance[..., place] += nominal[SUMW2].T
    return yields, variance, slopes


def _counted(yields: Array, reject: bool) -> Array:
    return yields * (np.arange(yields.shape[1]) >= reject)[:, None]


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
    leading = np.log(mixture.yields.clip(1e-300)) @ random.normal(size=(fine.shape[2], 6))
    cell = (leading > np.median(leading, axis=0)) @ 2 ** np.arange(6)
    np.add.at(fine, (mixture.bins, cell), mixture.yields)
    by_process = response.centres(fine)[1]
    variance = (mixture.yields * response.variance[mixture.bins]).sum(axis=1)
    slopes = np.einsum("np,npm->nm", mixture.yields, by_process[mixture.bins])
    of_events = divide(slopes, variance[:, None])
    information = np.bincount(mixture.bins, variance * np.square(of_events).sum(axis=1), bins)
    scale = np.sqrt(divide(information, np.bincount(mixture.bins, variance, bins)))
    shared = divide(of_events, scale[mixture.bins, None])
    centres = [np.zeros(shared.shape[1])]
    weight = variance * scale[mixture.bins] ** 2
    distance = np.square(shared).sum(axis=1)
    for _ in range(count - 1):
        # Lone events far out would waste a category.
        chance = weight * np.minimum(distance, np.quantile(distance, 0.98)) + 1e-300
        centres.append(shared[random.choice(len(shared), p=chance / chance.sum())])
        distance = np.minimum(distance, np.square(shared - centres[-1]).sum(axis=1))
    return response.rows(np.array(centres) * scale[:, None, None], by_process)


def best_rows(
    response: Response, mixture: Mixture, reject: bool, seed: int, restarts: int
) -> Array:
    """Returns the rows after a few steps from several random starts, and more from the best."""

    def iterated(rows: Array, steps: int) -> tuple[float, Array]:
        best = (-np.inf, rows)
        idle = 0
        for _ in range(steps):
            cells = mixture.cells(rows)
            precision = response.precision(_counted(cells, reject))
            idle = idle + 1 if precision < best[0] * (1 + _TOLERANCE) else 0
            best = max(best, (precision, rows), key=lambda pair: pair[0])
            if idle == 2:
                break
            rows = response.step(cells, reject)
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
    requirements: CellRequirements,
    reject: bool,
) -> Array:
    """Returns one bin's rows, with each failing category grown as little as will do, or closed.

    `density` is shaped (process, event), and `background` holds each event's w and w² if it is
    background, and its w if it is signal.
    """
    rows = rows.copy()
    closed = closed.copy()
    count = len(rows)
    values = rows @ (density / density.sum(axis=0))
    values[closed] = -np.inf
    for attempt in range(4 * count):
        chosen = values.argmax(axis=0)
        sums = [np.bincount(chosen, weights, count) for weights in background]
        failing = ~requirements.admit(*sums) & ~closed & (np.arange(count) >= reject)
        if not failing.any() or (~closed).sum() == 1:
            break
        c = np.flatnonzero(failing)[np.argmin(sums[SUMW][failing])]
        margins = np.delete(values, c, axis=0).max(axis=0) - values[c]
        order = np.argsort(margins)
        enough = requirements.admit(*np.cumsum(background[:, order], axis=1))
        enough = enough[:-1] & (margins[order][:-1] >= 0) & (np.diff(margins[order]) > 0)
        # In a bin with few events, thin categories would only take them from each other.
        has_room = requirements.admit(*(background.sum(axis=1) / (3 * (~closed).sum())))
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
