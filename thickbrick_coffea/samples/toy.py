"""The paper's toy (§4): a Gaussian signal on a uniform background, in x and a second variable."""

from typing import Any, NamedTuple

import hist
import numpy as np
from scipy.special import erf, ndtr, ndtri

from .._util.arrays import Array
from .._util.errors import check_count

HALF_WIDTH, SIGMA_X, SIGMA_C = 10.0, 2.0, 3.0


class ToySample(NamedTuple):
    x: Array
    #: The variable that is complementary to x.
    x_c: Array
    #: The true probability of signal at S = B.
    p: Array
    label: Array
    weight: Array
    axis: Any


def _bell(values: Array, sigma: float) -> Array:
    norm = sigma * np.sqrt(2 * np.pi) * erf(HALF_WIDTH / sigma / np.sqrt(2))
    return np.exp(-0.5 * (values / sigma) ** 2) / norm


def toy_ratio(x: Array, x_c: Array) -> Array:
    """The density of the signal over that of the background."""
    return (2 * HALF_WIDTH) ** 2 * _bell(x, SIGMA_X) * _bell(x_c, SIGMA_C)


def toy_sample(
    events: int = 50_000, *, signal: float = 1.0, background: float = 1.0, seed: int = 0
) -> ToySample:
    """Draws the paper's toy: a Gaussian signal on a uniform background, in x and a second variable.

    Args:
        events: How many of each class.
        signal: The expected signal, to which its weights add up.
        background: The same for the background.
        seed: Of the random numbers.

    Returns:
        A named tuple of the arrays `x`, `x_c` (the second variable), `p` (the true probability of
        signal for balanced classes), `label` and `weight`, and the `axis` of x.
    """
    events, random = check_count("events", events, 1, 10**9), np.random.default_rng(seed)

    def column(sigma: float) -> Array:
        tail = ndtr(-HALF_WIDTH / sigma)
        peak = sigma * ndtri(random.uniform(tail, 1 - tail, events))
        return np.r_[peak, random.uniform(-HALF_WIDTH, HALF_WIDTH, events)]

    x, x_c, label = column(SIGMA_X), column(SIGMA_C), np.arange(2 * events) < events
    ratio, axis = toy_ratio(x, x_c), hist.axis.Regular(40, -HALF_WIDTH, HALF_WIDTH, name="x")
    weight = np.where(label, signal, background) / events
    return ToySample(x, x_c, ratio / (1 + ratio), label, weight, axis)
