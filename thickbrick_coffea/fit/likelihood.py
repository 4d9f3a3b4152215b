"""The binned likelihood, profiled over its nuisance parameters and each bin's MC statistics."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri

from .._util.arrays import Array, divide
from .asimov import kl, reverse_kl
from .channels import Channel
from .prediction import Prediction

#: Keeps a parameter that nothing measures from making a matrix singular.
RIDGE = 1e-10


class Profiled(NamedTuple):
    #: −2 log of the likelihood over that of a perfect fit.
    deviance: float
    parameters: Array
    #: The expected events in each bin.
    mean: Array


def _positive_root(a: Array, b: Array, c: Array) -> Array:
    root = np.sqrt(np.maximum(b * b - 4 * a * c, 0))
    return np.where(b > 0, divide(-2 * c, b + root), divide(root - b, 2 * a))


class Likelihood:
    """MC statistics scale each bin's background by a factor, which is profiled in closed form.

    Its constraint is Gaussian, as in the exports. `poisson` gives training's more careful form: the
    constraint is that of a count of simulated events, and a background function is exponential.
    """

    def __init__(
        self, channels: Sequence[Channel], *, poisson: bool = False, mc_statistics: bool = True
    ) -> None:
        self.predict, self._poisson = Prediction(channels, exponential=poisson), poisson
        self.background, variance = np.concatenate(
            [c.total("background") for c in channels], axis=1
        )
        self.variance = variance * mc_statistics
        self._spread = divide(self.variance, self.background**2)
        self._prior = 1.0 * (np.arange(self.predict.size) < len(self.predict.constrained))
        self.nominal = self.predict(np.zeros(self.predict.size))
        self.signal = self.nominal.signals.sum(axis=0)

    def _mc_factors(self, signal: Array, background: Array, data: Array) -> tuple[Array, Array]:
        """Each bin's factor, and the deviance of its constraint."""
        weight = self._spread * background
        if self._poisson:
            linear = (weight + 1) * signal - background - weight * data
            factor = _positive_root((weight + 1) * background, linear, -signal).clip(1e-12)
            return factor, divide(2 * reverse_kl(factor - 1), self._spread)
        linear = signal + (weight - 1) * background
        factor = _positive_root(background, linear, weight * (signal - data) - signal).clip(1e-12)
        return factor, divide((factor - 1) ** 2, self._spread)

    def _deviance(
        self, parameters: Array, strength: float, data: Array, used: Array
    ) -> tuple[float, Array, Array]:
        """With its gradient, and the expected events."""
        expected = self.predict(parameters)
        signal = np.maximum(strength * expected.signals.sum(axis=0), 0)
        background = np.maximum(expected.background, 1e-6 * self.background)
        factor, constraint = self._mc_factors(signal, background, data)
        factor = np.where(used, factor, 1.0)
        mean = factor * background + signal
        excess = np.maximum(data / mean - 1, 1e-16 - 1) * used
        value = 2 * mean @ kl(excess) + constraint @ used + self._prior @ parameters**2
        slopes = expected.background_slopes * (factor * (background == expected.background))
        slopes += expected.signal_slopes.sum(axis=1) * (strength * (signal > 0))
        return float(value), 2 * (self._prior * parameters - slopes @ excess), mean

    def profile(self, strength: float, data: Array, used: Array | None = None) -> Profiled:
        """The best fit to the data in the bins that are used, with all signals at one strength."""
        used = np.ones(len(data), bool) if used is None else used
        best = np.zeros(self.predict.size)
        start, _, mean = self._deviance(best, strength, data, used)
        if len(best) and start > 0:
            # In these units the deviance is 1 at the start, and about equally curved every way.
            slopes = self.nominal.background_slopes + strength * self.nominal.signal_slopes.sum(
                axis=1
            )
            curvature = slopes * (used / (mean + self.variance)) @ slopes.T + np.diag(
                self._prior + 1e-3
            )
            units = np.linalg.inv(np.linalg.cholesky(curvature)).T * (start / 2) ** 0.5

            def scaled(step: Array) -> tuple[float, Array]:
                value, gradient, _ = self._deviance(units @ step, strength, data, used)
                return value / start, gradient @ units / start

            best = units @ minimize(scaled, best, jac=True, method="BFGS", tol=1e-6).x
        value, _, mean = self._deviance(best, strength, data, used)
        return Profiled(value, best, mean)

    def discovery(self) -> Profiled:
        """The fit without signal to the Asimov data with it. Its deviance is Z²."""
        return self.profile(0.0, self.background + self.signal)

    def exclusion(self, strength: float) -> Profiled:
        """The fit with a signal to the Asimov data without it."""
        return self.profile(strength, self.background)

    def limit(self, sigmas: float = 0.0) -> float:
        """The expected CLs limit at 95% on the strength: its median, or so many σ above that."""
        wanted = ndtri(1 - 0.05 * ndtr(sigmas)) + sigmas
        if not self.signal.any():
            return np.inf

        def shortfall(strength: float) -> float:
            return float(np.sqrt(self.exclusion(strength).deviance) - wanted)

        # No uncertainty but the data's: the limit is above this.
        low = 0.5 * wanted / np.sqrt((self.signal**2 / self.background).sum())
        for _ in range(12):
            if shortfall(4 * low) > 0:
                return float(brentq(shortfall, low, 4 * low, rtol=1e-5, xtol=1e-300))
            low *= 4
        return np.inf

    @property
    def names(self) -> list[str]:
        """The strengths, and then the parameters."""
        return [*self.predict.strengths, *self.predict.constrained, *self.predict.free]

    @cached_property
    def slopes(self) -> Array:
        """Of each bin's expected events in each of `names`, with the signal there."""
        nominal = self.nominal
        return np.r_[nominal.signals, nominal.background_slopes + nominal.signal_slopes.sum(axis=1)]

    @property
    def scatter(self) -> Array:
        """The variance of each bin, from the data and from MC statistics."""
        return self.background + self.signal + self.variance

    def covariance(self) -> Array:
        """Of `names`, on the Asimov data with the signal."""
        prior = np.r_[np.zeros(len(self.predict.strengths)), self._prior]
        return inverse(self.slopes / self.scatter @ self.slopes.T + np.diag(prior))


def inverse(information: Array) -> Array:
    scale = np.sqrt(np.outer(*[np.diag(information).clip(1e-300)] * 2).clip(1e-300))
    return np.linalg.inv(information / scale + RIDGE * np.eye(len(scale))) / scale


def directions(covariance: Array, strengths: Sequence[int]) -> Array:
    """The rows L that say what a cell is worth to the errors on these strengths.

    A cell with the slopes d and the variance V lowers the sum of their log(error²) by |L·d|² / V,
    to first order.
    """
    return covariance[strengths] / np.sqrt(np.diag(covariance))[strengths, None]
