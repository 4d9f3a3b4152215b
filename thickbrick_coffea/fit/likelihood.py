"""The binned likelihood, profiled over its nuisance parameters and each bin's MC statistics."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .asimov import kl, reverse_kl
from .channels import Channel
from .prediction import Prediction

#: Keeps a parameter that nothing measures from making a matrix singular.
RIDGE = 1e-10
_NEWTON_STEPS = 8
#: A fit ends when its next step would gain less than this share of the deviance.
_TOLERANCE = 1e-5
#: Near zero, the mean of the sides enters as 15/8 of the pull squared, against the prior's 1/2.
_LEAST_ATTRACTION = 4 / 15
#: A start for a parameter that may be stuck at zero.
OFF_CENTRE = 0.7
#: A limit is infinite if it lies further above that of the data's own scatter, as a logarithm.
_LOG_REACH = 17


class Profiled(NamedTuple):
    #: −2 log of the likelihood over that of a perfect fit.
    deviance: float
    parameters: Array
    #: The expected events in each bin.
    mean: Array


class _Point(NamedTuple):
    """A `Profiled` on the way, with the derivatives of the deviance and of the means."""

    deviance: float
    parameters: Array
    mean: Array
    gradient: Array
    slopes: Array


def _log_root(fit: Profiled) -> float:
    return float(np.log(max(fit.deviance, 1e-300)) / 2)


def _positive_root(a: Array, b: Array, c: Array) -> Array:
    root = np.sqrt(np.maximum(b * b - 4 * a * c, 0))
    return np.where(b > 0, divide(-2 * c, b + root), divide(root - b, 2 * a))


class Likelihood:
    """MC statistics scale each bin's background by a factor, which is profiled in closed form.

    Its constraint is Gaussian, as in the exports. `poisson` gives training's more careful form,
    in which it is that of a count of simulated events.
    """

    def __init__(
        self, channels: Sequence[Channel], *, poisson: bool = False, mc_statistics: bool = True
    ) -> None:
        self.predict = Prediction(channels)
        self._poisson = poisson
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

    def _deviance(self, parameters: Array, strength: float, data: Array, used: Array) -> _Point:
        expected = self.predict(parameters) if parameters.any() else self.nominal
        background = np.maximum(expected.background, 1e-6 * self.background)
        # Interference can make a signal negative, but cannot take away more than is there.
        deepest = (1e-6 - 1) * background
        signal = np.maximum(strength * expected.signals.sum(axis=0), deepest)
        factor, constraint = self._mc_factors(signal, background, data)
        factor = np.where(used, factor, 1.0)
        mean = np.maximum(factor * background + signal, 1e-12 * background)
        excess = np.maximum(data / mean - 1, 1e-16 - 1) * used
        value = 2 * mean @ kl(excess) + constraint @ used + self._prior @ parameters**2
        slopes = expected.background_slopes * (factor * (background == expected.background))
        if strength:
            slopes += expected.signal_slopes.sum(axis=1) * (strength * (signal > deepest))
        gradient = 2 * (self._prior * parameters - slopes @ excess)
        return _Point(float(value), parameters, mean, gradient, slopes * used)

    def _curvature(self, point: _Point) -> Array:
        """Returns the deviance's second derivatives, as Gauss and Newton estimate them."""
        weighted = point.slopes / (point.mean + self._spread * point.mean**2)
        return 2 * (weighted @ point.slopes.T + np.diag(np.maximum(self._prior, 1e-3)))

    def profile(
        self, strength: float, data: Array, used: Array | None = None, start: Array | None = None
    ) -> Profiled:
        """Returns the best fit to the data in the used bins, with all signals at one strength."""
        used = np.ones(len(data), bool) if used is None else used
        parameters = np.zeros(self.predict.size) if start is None else start
        best = self._minimised(parameters, strength, data, used)
        # A parameter whose two sides are alike has no slope at zero, even where that is a maximum.
        background, signal = self.predict.one_sided
        attraction = (background + strength * signal) @ ((data / best.mean - 1) * used)
        pulls = best.parameters[: len(attraction)]
        stuck = np.flatnonzero((attraction > _LEAST_ATTRACTION) & (np.abs(pulls) < 0.3))
        if not len(stuck):
            return best
        moved = best.parameters.copy()
        moved[stuck] = np.copysign(OFF_CENTRE, pulls[stuck])
        return min(best, self._minimised(moved, strength, data, used), key=lambda fit: fit.deviance)

    def _minimised(self, start: Array, strength: float, data: Array, used: Array) -> Profiled:
        point = self._deviance(start, strength, data, used)
        for _ in range(_NEWTON_STEPS):
            step = np.linalg.solve(self._curvature(point), point.gradient)
            if step @ point.gradient <= _TOLERANCE * point.deviance:
                return Profiled(*point[:3])
            trial = self._deviance(point.parameters - step, strength, data, used)
            if not trial.deviance < point.deviance:
                break
            point = trial

        # Far from the nominal, those steps can overshoot or crawl. In these units the deviance is
        # 1 at the start, and about equally curved every way.
        units = np.linalg.inv(np.linalg.cholesky(self._curvature(point))).T * point.deviance**0.5

        def scaled(step: Array) -> tuple[float, Array]:
            moved = self._deviance(point.parameters + units @ step, strength, data, used)
            return moved.deviance / point.deviance, moved.gradient @ units / point.deviance

        best = minimize(scaled, np.zeros(len(units)), jac=True, method="BFGS", tol=1e-4).x
        return Profiled(*self._deviance(point.parameters + units @ best, strength, data, used)[:3])

    def asimov(self, strength: float) -> Array:
        """Returns the expected events in each bin, with the signal at a strength."""
        expected = self.background + strength * self.signal
        if (expected <= 0).any():
            raise InputError(
                "The signal takes more events out of a bin than the background has there. Check "
                "the normalisation of the interference, or use a smaller signal strength."
            )
        return expected

    def discovery(self) -> Profiled:
        """The fit without signal to the Asimov data with it. Its deviance is Z²."""
        return self.profile(0.0, self.asimov(1.0))

    def exclusion(self, strength: float) -> Profiled:
        """The fit with a signal to the Asimov data without it."""
        return self.profile(strength, self.background)

    def limits(self, sigmas: Sequence[float]) -> list[float]:
        """Returns expected CLs limits at 95% on the strength, at so many σ above their median."""
        if not self.signal.any():
            return [np.inf] * len(sigmas)
        # The root of the deviance is nearly a power of the strength. So secant steps in their
        # logarithms converge fast, and each limit can start from the one before.
        log_strength = -np.log((self.signal**2 / self.background).sum()) / 2
        highest = log_strength + _LOG_REACH
        fit = self.exclusion(np.exp(log_strength))
        power = 1.0
        limits = []
        for sigma in sigmas:
            wanted = np.log(ndtri(1 - 0.05 * ndtr(sigma)) + sigma)
            below = -np.inf
            above = np.inf
            for _ in range(100):
                shortfall = wanted - _log_root(fit)
                if abs(shortfall) < 2e-5 * power or log_strength > highest or above - below < 1e-5:
                    break
                if shortfall > 0:
                    below = log_strength
                else:
                    above = log_strength
                step = float(np.clip(shortfall / power, -2, 2))
                if not below < log_strength + step < above:
                    step = (below + above) / 2 - log_strength
                log_strength += step
                before = _log_root(fit)
                start = fit.parameters * np.exp(step) if abs(step) < 0.5 else None
                fit = self.profile(np.exp(log_strength), self.background, start=start)
                if abs(step) > 1e-3:
                    power = float(np.clip((_log_root(fit) - before) / step, 0.01, 2))
            limits.append(float(np.exp(log_strength)) if log_strength <= highest else np.inf)
        return limits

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
