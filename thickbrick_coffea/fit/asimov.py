"""Expected test statistics of single cells, in closed form."""

from typing import Any

import numpy as np

from .._util.arrays import Array, divide


def kl(r: Array) -> Array:
    """(1 + r)·log(1 + r) − r, for r > −1."""
    series = r * r * (1 / 2 - r * (1 / 6 - r * (1 / 12 - r * (1 / 20 - r / 30))))
    return np.where(np.abs(r) < 1e-3, series, (1 + r) * np.log1p(r) - r)


def reverse_kl(r: Array) -> Array:
    """r − log(1 + r)."""
    # It cancels for small r, where its series is exact to rounding.
    series = r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * (1 / 5 - r / 6))))
    return np.where(np.abs(r) < 1e-3, series, r - np.log1p(r))


def asimov_q0(signal: Array, background: Array, variance: Any) -> Array:
    """Z² of each cell, when its background is known only to within this variance.

    The simulation counts as a Poisson control sample. Written as two KL terms about the
    background fitted without signal, nothing cancels at small s / b or small variance.
    """
    s, b = np.where(background > 0, np.maximum(signal, 0.0), 0.0), np.maximum(background, 0.0)
    event_weight = divide(variance, b)
    pull = s * event_weight / (1 + event_weight)
    fitted = b + pull
    control = divide(kl(np.maximum(-divide(pull, fitted), -1 + 1e-16)), event_weight)
    return 2 * fitted * (kl(divide(s - pull, fitted)) + control)


def gaussian_q0(signal: Array, background: Array, variance: Any) -> Array:
    """The same with a Gaussian constraint on the background, as pyhf and Combine have it.

    The templates use this and training does not; docs/method.md says why. A dip counts too.
    """
    b = np.maximum(background, 0.0)
    s = np.maximum(signal * (b > 0), (1e-9 - 1) * b)
    pull = divide(2 * s * variance, b + variance + np.sqrt((b + variance) ** 2 + 4 * s * variance))
    return 2 * (b + pull) * kl(divide(s - pull, b + pull)) + divide(pull**2, variance)


def asimov_exclusion(signal: Array, background: Array, variance: Array) -> Array:
    """What each cell adds to the statistic that excludes this signal, if there is none.

    The simulation is a Poisson control sample here too, so the fit lowers the background a little.
    """
    ratio, event_weight = divide(np.maximum(signal, 0.0), background), divide(variance, background)
    half, product = (1 + ratio) / 2, ratio * event_weight / (1 + event_weight)
    drop = product / (half + np.sqrt(np.maximum(half**2 - product, 0.0)))
    control = divide(reverse_kl(np.maximum(-drop, -1 + 1e-16)), event_weight)
    return 2 * np.maximum(background, 0.0) * (reverse_kl(ratio - drop) + control)
