"""Numerical methods that several parts share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, divide

_State = TypeVar("_State")
_NEWTON_STEPS = 50


def added_into(wider: Array, values: Array) -> Array:
    """Adds the bins, which run along the second axis, into the wider ones that numbers name."""
    order = np.argsort(wider, kind="stable")
    return np.add.reduceat(values[:, order], np.unique(wider[order], return_index=True)[1], axis=1)


def cumulative_shares(weights: Array) -> Array:
    """Returns the share of Σ|w| that lies up to and in each entry of the last axis."""
    running = np.cumsum(np.abs(weights), axis=-1)
    return divide(running, running[..., -1:])


def quantile_places(shares: Array, levels: Any) -> Array:
    """Returns the first entry at which `cumulative_shares` reach each level, along the last axis.

    The slack keeps a tie from depending on the order of the sums.
    """
    return (shares[..., None, :] < np.asarray(levels)[..., None] - 1e-9).sum(axis=-1)


def weighted_quantiles(values: Array, weights: Array, parts: int) -> Array:
    """Returns the values that divide Σ|w| into so many equal parts."""
    order = np.argsort(values)
    return np.interp(np.arange(1, parts) / parts, cumulative_shares(weights[order]), values[order])


def newton_minimum(
    start: Array,
    cost: Callable[[Array], tuple[float, _State]],
    derivatives: Callable[[Array, _State], tuple[Array, Array]],
    tolerance: float,
) -> Array:
    """Minimises by Newton's method, with each step halved until the cost falls.

    `cost` also returns whatever `derivatives` needs to give the gradient and the Hessian. The last
    step is the one that promises less than half of the `tolerance`.
    """
    point = start
    current, state = cost(point)
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = derivatives(point, state)
        step = np.linalg.solve(hessian, gradient.ravel()).reshape(point.shape)
        if np.vdot(gradient, step) < tolerance:
            return point - step
        while (trial := cost(point - step))[0] > current and np.abs(step).max() > 1e-6:
            step /= 2
        point = point - step
        current, state = trial
    return point


def k_means_plus_plus(
    points: Array, weights: Array, given: Array, count: int, random: np.random.Generator
) -> Array:
    """Returns so many centres: those `given`, and then points drawn far from the centres so far."""
    centres = list(given) or [points[random.choice(len(points), p=weights / weights.sum())]]
    squares = np.min([np.square(points - centre).sum(axis=1) for centre in centres], axis=0)
    while len(centres) < count:
        # Lone points far out would waste a centre.
        chance = weights * np.minimum(squares, np.quantile(squares, 0.98)) + 1e-300
        centres.append(points[random.choice(len(points), p=chance / chance.sum())])
        squares = np.minimum(squares, np.square(points - centres[-1]).sum(axis=1))
    return np.array(centres)
