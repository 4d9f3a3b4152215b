"""A smooth model of s / b over x and the score, by penalised logistic regression on the sums.

log(s / b) = shape(t) + offset(x) + tilt(x)·t + bend(x)·t², where t is the standardised score.
Gaussian priors tie each term to that of the neighbouring bins. They are fixed, so scarce
simulation gets a stiff model and ample simulation overrules them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..histograms.dense import BACKGROUND, SIGNAL, YIELDS, YIELDS_AND_VARIANCES

_GROUPS = 64  # the regression sees neighbouring slices merged into so many
_SPLINES = 10
_DENSE_UP_TO = 500  # terms
# The priors' widths, in log(s / b). Results barely move when any is tripled or cut to a third.
_SHAPE_CURVATURE = 0.3  # from one spline to the next
_OFFSET_STEP = 0.5  # times the number of bins, across the axis: nearly free
_TILT_DRIFT = 0.2  # across the axis
_BEND_DRIFT = 0.1
_TRUSTED_EVENTS = 10  # so many local events weigh as much as the wider average


@dataclass(frozen=True)
class LogisticFit:
    """Smooth estimates by bin and slice."""

    log_ratio: Array
    #: The sums that it expects. The events stay where they are; only their labels are smooth.
    sums: Array
    #: The share of the raw sums that it needs beside it.
    raw_share: float


def unexplained_share(squared_pulls: Array) -> float:
    """Returns the share of the scatter about a model that is clearly no noise."""
    if not len(squared_pulls):
        return 0.0
    return float(1 - 1 / max(squared_pulls.mean() - np.sqrt(8 / len(squared_pulls)), 1))


def _blurred(sums: Array, width: float) -> Array:
    """Returns the sums under a Gaussian filter. A wide one acts on groups of slices, for speed."""
    if (group := int(width / 12)) < 2:
        return gaussian_filter1d(sums, width, mode="nearest")
    starts = np.arange(0, sums.shape[-1], group)
    sizes = np.diff(starts, append=sums.shape[-1])
    means = np.add.reduceat(sums, starts, axis=-1) / sizes
    return np.repeat(gaussian_filter1d(means, width / group, mode="nearest"), sizes, axis=-1)


def event_weights(sums: Array, width: float) -> Array:
    """Returns local event weights, drawn toward wider averages where events are few.

    `sums` holds some Σw, and then their Σw².
    """
    yields, variances = np.split(_blurred(sums, width), 2)
    window = 2 * np.sqrt(np.pi) * width
    estimate = np.zeros((len(yields), 1, 1))
    for axes, trust in (((1, 2), 0.0), ((1,), _TRUSTED_EVENTS), ((), _TRUSTED_EVENTS)):
        w = yields.sum(axis=axes, keepdims=True)
        w2 = variances.sum(axis=axes, keepdims=True)
        events = window * divide(np.maximum(w, 0) ** 2, w2)
        local = np.log(np.where(events > 1e-9, divide(w2, w), 1.0))
        estimate = estimate + divide(events, events + trust) * (local - estimate)
    return np.exp(estimate)


def settled(counts: Array) -> Array:
    """Cancels each negative count against its neighbours in the score, which keeps the total.

    Clipping would bias p, and a negative count would let the likelihood grow without bound.
    """
    if (counts >= 0).all():
        return counts
    running = np.cumsum(counts, axis=-1)
    from_below = np.maximum.accumulate(running, axis=-1)
    from_above = np.minimum.accumulate(running[..., ::-1], axis=-1)[..., ::-1]
    total = np.maximum(running[..., -1:], 0)
    rising = np.clip((from_below + from_above) / 2, 0, total)
    return np.diff(rising[..., :-1], prepend=0.0, append=total)


def roughness(grid: Grid) -> Any:
    """Returns the precision of a random walk over the bins that wanders by 1 across each axis.

    For many bins it is a sparse matrix.
    """
    dense = _SPLINES + 3 * grid.size <= _DENSE_UP_TO
    kron: Any = np.kron if dense else sparse.kron
    eye: Any = np.eye if dense else sparse.eye
    total = 0 * eye(grid.size)
    for axis, component in enumerate(grid.components):
        size = component.size
        if component.kind == "category":
            along = np.eye(size) - 1 / size
        else:
            steps = eye(size - 1, size, 1) - eye(size - 1, size) if size > 1 else 0 * eye(1)
            along = (size - 1) * (steps.T @ steps)
        before = math.prod(grid.shape[:axis])
        after = math.prod(grid.shape[axis + 1 :])
        total = total + kron(kron(eye(before), along), eye(after))
    return total


def _basis(t: Array, share: Array) -> tuple[Array, float]:
    """Returns the model's terms in each slice, and the score's standard deviation in slices."""
    levels = np.array([0.001, 0.1587, 0.5003, 0.8413, 0.999]) * share[-1]
    low, lower, middle, upper, high = np.searchsorted(share, levels)
    z = np.clip((t - t[middle]) / ((t[upper] - t[lower]) / 2 or 1.0), -8, 8)
    spacing = (z[high] - z[low] or 1.0) / (_SPLINES - 3)
    knots = z[low] + spacing * np.arange(-3, _SPLINES + 1)
    inside = z.clip(knots[3], knots[-4])
    shape = BSpline.design_matrix(inside, knots, 3).toarray()
    # Beyond the bulk of the events, the shape goes on straight.
    beyond = (z - inside) / (2 * spacing)
    shape[:, [0, 2]] += np.minimum(beyond, 0)[:, None] * [-1, 1]
    shape[:, [-3, -1]] += np.maximum(beyond, 0)[:, None] * [-1, 1]
    return np.c_[shape, np.ones_like(z), z, z.clip(-3, 3) ** 2], max((upper - lower) / 2, 1.0)


class Regression:
    """Holds what all regressions on one grid share."""

    def __init__(self, grid: Grid, middles: Array) -> None:
        self._t = middles
        rough = roughness(grid)
        dense = isinstance(rough, np.ndarray)
        ridge = np.eye(grid.size) if dense else sparse.eye(grid.size)
        bends = np.diff(np.eye(_SPLINES), 2, axis=0)
        blocks = [
            bends.T @ bends / _SHAPE_CURVATURE**2 + 1e-3 * np.eye(_SPLINES),
            rough / (_OFFSET_STEP * grid.size) ** 2 + 1e-2 * ridge,
            rough / _TILT_DRIFT**2 + ridge / grid.size,
            rough / _BEND_DRIFT**2 + 10 * ridge / grid.size,
        ]
        self._prior = block_diag(*blocks) if dense else sparse.csc_array(sparse.block_diag(blocks))
        # Where the data's curvature goes: shape with shape, with the local terms, and those with
        # each other within a bin.
        local = _SPLINES + np.arange(3 * grid.size).reshape(3, grid.size).T
        shape = np.arange(_SPLINES)
        pairs = [(shape[:, None], shape), (local[..., None], shape), (shape, local[..., None])]
        pairs.append((local[..., None], local[:, None]))
        self._places = np.concatenate(
            [np.reshape(np.broadcast_arrays(*p), (2, -1)) for p in pairs], axis=1
        )

    def __call__(self, sums: Array) -> LogisticFit:
        sizes = np.abs(sums[YIELDS]).sum(axis=1)
        share = np.cumsum(divide(sizes, sizes.sum(axis=1, keepdims=True)).mean(axis=0))
        basis, spread = _basis(self._t, share)
        # In units of the local event weight, the sums scatter like counts.
        weights = event_weights(sums[YIELDS_AND_VARIANCES], spread / 2)
        counts = sums[YIELDS] / weights
        offset = np.log(weights[BACKGROUND] / weights[SIGNAL])
        level = np.log(sizes[SIGNAL].sum() or 1.0) - np.log(sizes[BACKGROUND].sum() or 1.0)

        rank = share + np.linspace(0, 1, len(share))
        starts = np.unique(np.r_[0, np.searchsorted(rank, np.arange(_GROUPS) * rank[-1] / _GROUPS)])
        mass = np.abs(counts).sum(axis=(0, 1)) + 1e-9

        def averaged(values: Array) -> Array:
            return np.add.reduceat(values * mass, starts, axis=-1) / np.add.reduceat(mass, starts)

        grouped = settled(np.add.reduceat(counts, starts, axis=-1))
        terms = self._solve(grouped, averaged(basis.T).T, averaged(offset + level))
        log_ratio = level + self._predict(terms, basis)
        events = counts.sum(axis=0)
        for i in np.flatnonzero((np.diff(log_ratio) < 0).any(axis=1)):
            log_ratio[i] = isotonic_regression(log_ratio[i], weights=np.abs(events[i]) + 1e-6).x
        odds = log_ratio + offset
        yields = events * np.stack([expit(odds), expit(-odds)]) * weights
        smoothed = np.concatenate([yields, yields * weights])

        coarse = starts[::4]
        excess = np.add.reduceat(counts[SIGNAL] - events * expit(odds), coarse, axis=-1)
        variance = np.add.reduceat(np.abs(events) * expit(odds) * expit(-odds), coarse, axis=-1)
        squared_pulls = excess**2 / (variance + 0.25)
        telling = np.maximum(variance, np.abs(excess)) > 2
        return LogisticFit(log_ratio, smoothed, unexplained_share(squared_pulls[telling]))

    @staticmethod
    def _predict(terms: Array, basis: Array) -> Array:
        local = terms[_SPLINES:].reshape(3, -1).T
        return basis[:, :_SPLINES] @ terms[:_SPLINES] + local @ basis[:, _SPLINES:].T

    def _solve(self, counts: Array, basis: Array, offset: Array) -> Array:
        """Returns the best terms, by Newton's method with its step halved until the cost falls."""
        signal, background = counts
        shape = basis[:, :_SPLINES]
        local = basis[:, _SPLINES:]
        size = signal + background

        def cost(terms: Array) -> float:
            odds = self._predict(terms, basis) + offset
            misfit = size * np.logaddexp(0, odds) - signal * odds
            return float(misfit.sum() + terms @ (self._prior @ terms) / 2)

        terms = np.zeros(self._prior.shape[0])
        current = cost(terms)
        for _ in range(40):
            p = expit(self._predict(terms, basis) + offset)
            residual = signal - size * p
            weight = size * p * (1 - p)
            gradient = np.r_[residual.sum(axis=0) @ shape, (residual @ local).T.ravel()]
            gradient -= self._prior @ terms
            mixed = (weight[:, None, :] * local.T) @ basis
            across = mixed[..., :_SPLINES].ravel()
            values = np.r_[
                ((shape.T * weight.sum(axis=0)) @ shape).ravel(),
                across,
                across,
                mixed[..., _SPLINES:].ravel(),
            ]
            if isinstance(self._prior, np.ndarray):
                curvature = self._prior.copy()
                curvature[tuple(self._places)] += values
                step = np.linalg.solve(curvature, gradient)
            else:
                data = sparse.csc_array((values, tuple(self._places)), self._prior.shape)
                step = spsolve(self._prior + data, gradient)
            if gradient @ step < 1e-3:
                break
            while (trial := cost(terms + step)) > current and np.abs(step).max() > 1e-6:
                step /= 2
            terms = terms + step
            current = trial
        return terms
