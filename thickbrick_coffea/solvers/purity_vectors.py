"""The paper's algorithm 1 for several strengths: an event has a purity for each process.

A cell with the slopes d and the variance V is worth |L·d|² / V, where L follows from the covariance
of the whole fit. As in the paper, what an event adds to a cell is linear in its purities:

    Λ = 2 u·(L·d_event) − |u|²·V_event,  with the cell's *centre* u = L·d / V.

So each category has a *row* of coefficients in each bin, and an event goes to the row that gives it
most. That is the nearest centre, in the metric of L.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array, divide
from ..fit.likelihood import directions, inverse
from .objective import CellRequirements

_RESTARTS, _FIRST_STEPS, _MOST_STEPS = 12, 8, 40
_LEAST_GAIN = 2e-5


@dataclass(frozen=True)
class Response:
    """The fit to first order. Arrays of yields are shaped (bin, category, process)."""

    #: For one expected event, shaped (bin, process, parameter). The strengths come first.
    slopes: Array
    #: What one expected event adds to a cell's variance, shaped (bin, process).
    variance: Array
    #: From the constraints and the other regions.
    information: Array
    strengths: int

    def _covariance(self, yields: Array) -> tuple[Array, Array, Array]:
        slopes, variance = yields @ self.slopes, yields @ self.variance[..., None]
        rows = divide(slopes, np.sqrt(variance.clip(0))).reshape(-1, slopes.shape[-1])
        return inverse(rows.T @ rows + self.information), slopes, variance

    def precision(self, yields: Array) -> float:
        """One over the geometric mean of the strengths' squared errors."""
        return float(np.exp(-np.log(np.diag(self._covariance(yields)[0])[: self.strengths]).mean()))

    def centres(self, yields: Array) -> tuple[Array, Array]:
        """Of each cell, and L·d of one event of each process."""
        covariance, slopes, variance = self._covariance(yields)
        metric = directions(covariance, list(range(self.strengths))).T
        return divide(slopes @ metric, variance), self.slopes @ metric

    def rows(self, centres: Array, by_process: Array) -> Array:
        sizes = np.square(centres).sum(axis=-1, keepdims=True)
        return 2 * centres @ by_process.swapaxes(1, 2) - sizes * self.variance[:, None]

    def step(self, yields: Array, reject: bool) -> Array:
        """Lines 6 to 19. With rejection, the first category is that of the rejected events."""
        return self.rows(*self.centres(counted(yields, reject)))


def counted(yields: Array, reject: bool) -> Array:
    return yields * (np.arange(yields.shape[1]) >= reject)[:, None]


class Mixture:
    """Events that each stand for some expected events of every process."""

    def __init__(self, bins: Array, yields: Array, size: int) -> None:
        """`yields` is shaped (event, process), and there are `size` bins."""
        order = np.argsort(bins, kind="stable")
        self.bins, self.yields = bins[order], yields[order]
        self._by_bin = np.split(self.yields, np.searchsorted(self.bins, np.arange(1, size)))

    def cells(self, rows: Array) -> Array:
        """Line 5."""
        numbers = np.arange(rows.shape[1])[:, None]
        pairs = zip(rows, self._by_bin, strict=True)
        return np.array([((own @ part.T).argmax(axis=0) == numbers) @ part for own, part in pairs])


def _random_rows(
    response: Response, mixture: Mixture, count: int, random: np.random.Generator
) -> Array:
    """k-means++, on centres that all bins share but for their scale."""
    size = len(response.variance)
    fine = np.zeros((size, 64, mixture.yields.shape[1]))
    leading = np.log(mixture.yields.clip(1e-300)) @ random.normal(size=(fine.shape[2], 6))
    np.add.at(
        fine,
        (mixture.bins, (leading > np.median(leading, axis=0)) @ 2 ** np.arange(6)),
        mixture.yields,
    )
    by_process = response.centres(fine)[1]
    variance = (mixture.yields * response.variance[mixture.bins]).sum(axis=1)
    own = divide(
        np.einsum("np,npm->nm", mixture.yields, by_process[mixture.bins]), variance[:, None]
    )
    worth = variance * np.square(own).sum(axis=1)
    scale = np.sqrt(divide(*(np.bincount(mixture.bins, one, size) for one in (worth, variance))))
    shared = divide(own, scale[mixture.bins, None])
    centres = [np.zeros(own.shape[1])]
    weight = variance * scale[mixture.bins] ** 2
    distance = np.square(shared).sum(axis=1)
    for _ in range(count - 1):
        # Lone events far out would waste a category.
        chance = weight * np.minimum(distance, np.quantile(distance, 0.98)) + 1e-300
        centres.append(shared[random.choice(len(shared), p=chance / chance.sum())])
        distance = np.minimum(distance, np.square(shared - centres[-1]).sum(axis=1))
    return response.rows(np.array(centres) * scale[:, None, None], by_process)


def _iterate(
    response: Response, mixture: Mixture, rows: Array, reject: bool, steps: int
) -> tuple[float, Array]:
    best, idle = (-np.inf, rows), 0
    for _ in range(steps):
        cells = mixture.cells(rows)
        precision = response.precision(counted(cells, reject))
        idle = idle + 1 if precision < best[0] * (1 + _LEAST_GAIN) else 0
        best = max(best, (precision, rows), key=lambda pair: pair[0])
        if idle == 2:
            break
        rows = response.step(cells, reject)
    return best


def best_rows(
    response: Response,
    mixture: Mixture,
    categories: int,
    reject: bool,
    seed: int = 0,
    restarts: int = 0,
) -> Array:
    """A few steps from each of several random starts, and then on from the best."""
    random, count = np.random.default_rng(seed), categories + reject
    starts = (_random_rows(response, mixture, count, random) for _ in range(_RESTARTS + restarts))
    runs = [_iterate(response, mixture, rows, reject, _FIRST_STEPS) for rows in starts]
    return converged(response, mixture, max(runs, key=lambda run: run[0])[1], reject)


def converged(response: Response, mixture: Mixture, rows: Array, reject: bool) -> Array:
    return _iterate(response, mixture, rows, reject, _MOST_STEPS)[1]


def positive(rows: Array, closed: Array) -> Array:
    """Rows that choose alike, with all coefficients above zero, and zero for a closed category."""
    rows = rows - rows.min(axis=-2, keepdims=True)
    rows = divide(rows, rows.max(axis=(-2, -1), keepdims=True)) + 1e-9
    return rows * ~closed[..., None]


def meeting_requirements(
    rows: Array, density: Array, background: Array, requirements: CellRequirements, reject: bool
) -> Array:
    """One bin's rows, with each failing category grown as little as will do, or else closed.

    `density` is shaped (process, event), and `background` holds each event's Σw and Σw² as
    background.
    """
    rows, count = rows.copy(), len(rows)
    values, closed = rows @ (density / density.sum(axis=0)), np.zeros(count, bool)
    for attempt in range(4 * count):
        chosen = values.argmax(axis=0)
        sums = [np.bincount(chosen, own, count) for own in background]
        failing = ~requirements.admit(*sums) & ~closed & (np.arange(count) >= reject)
        if not failing.any() or (~closed).sum() == 1:
            break
        c = np.flatnonzero(failing)[np.argmin(sums[0][failing])]
        margins = np.delete(values, c, axis=0).max(axis=0) - values[c]
        order = np.argsort(margins)
        enough = requirements.admit(*np.cumsum(background[:, order], axis=1)) & (
            margins[order] >= 0
        )
        enough = enough[:-1] & (np.diff(margins[order]) > 0)
        # It may not grow by more than half of all events, nor be at odds with another for ever.
        if attempt < 3 * count and enough[: (len(order) + (chosen == c).sum()) // 2].any():
            growth = margins[order[enough.argmax() + np.arange(2)]].mean()
            rows[c] += growth
            values[c] += growth
        else:
            closed[c], values[c] = True, -np.inf
    return positive(rows, closed)
