"""The binned likelihood, profiled over its nuisance parameters and each bin's MC statistics."""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from .._util.arrays import Array, divide
from .._util.errors import InputError
from ..samples.parameters import Term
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
#: A fit is tried from another start if its deviance exceeds the number of bins by so much.
_POOR_FIT = 100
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
    jacobian: Array


def _deviance_of(fit: Profiled) -> float:
    return fit.deviance


def _log_root(fit: Profiled) -> float:
    return float(np.log(max(fit.deviance, 1e-300)) / 2)


def _positive_root(a: Array, b: Array, c: Array) -> Array:
    root = np.sqrt(np.maximum(b * b - 4 * a * c, 0))
    return np.where(b > 0, divide(-2 * c, b + root), divide(root - b, 2 * a))


class Likelihood:
    """MC statistics scale each bin's background by a factor, which is profiled in closed form.

    Its constraint is Gaussian, as in the exports. `poisson` gives training's more careful form,
    in which it is that of a count of simulated events.

    Of a measured parameter that is `quadratic`, the derivatives are in its square, since it has
    no linear term to speak of. By default, these channels decide which are.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        *,
        poisson: bool = False,
        mc_statistics: bool = True,
        quadratic: Collection[str] | None = None,
    ) -> None:
        self.predict = Prediction(channels)
        self._poisson = poisson
        self.background, variance = np.hstack([c.total("background") for c in channels])
        self.variance = variance * mc_statistics
        self._spread = divide(self.variance, self.background**2)
        self._prior = 1.0 * (np.arange(self.predict.size) < len(self.predict.constrained))
        self.nominal = self.predict(np.zeros(self.predict.size))
        self.signal = self.nominal.signals.sum(axis=0)
        #: The measured parameters, or else the strengths.
        self.of_interest = [p.name for p in self.predict.measured] or self.predict.strengths
        self._nuisances = self.predict.size - len(self.predict.measured)
        #: The parameters that a fit moves, and about how far at most.
        self._floating = np.arange(self.predict.size) < self._nuisances
        self._least_curvature = np.maximum(self._prior, 1e-3)
        self.quadratic = self.without_interference() if quadratic is None else quadratic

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
        jacobian = expected.background_jacobian * (factor * (background == expected.background))
        if strength:
            jacobian += expected.signal_jacobian.sum(axis=1) * (strength * (signal > deepest))
        jacobian[~self._floating] = 0
        gradient = 2 * (self._prior * parameters - jacobian @ excess)
        return _Point(float(value), parameters, mean, gradient, jacobian * used)

    def _curvature(self, point: _Point) -> Array:
        """Returns the deviance's second derivatives, as Gauss and Newton estimate them."""
        weighted = point.jacobian / (point.mean + self._spread * point.mean**2)
        return 2 * (weighted @ point.jacobian.T + np.diag(self._least_curvature))

    def profile(
        self, strength: float, data: Array, used: Array | None = None, start: Array | None = None
    ) -> Profiled:
        """Returns the best fit to the data in the used bins, with all signals at one strength."""
        used = np.ones(len(data), bool) if used is None else used
        parameters = np.zeros(self.predict.size) if start is None else start
        best = self._minimised(parameters, strength, data, used)
        if self.predict.free and self._spread.any() and best.deviance > used.sum() + _POOR_FIT:
            # A huge normalisation on MC factors near zero is a false minimum. Without those factors
            # there is none.
            rigid = copy.copy(self)
            vars(rigid).update(_spread=np.zeros(len(data)))
            guess = rigid.profile(strength, data, used).parameters
            best = min(best, self._minimised(guess, strength, data, used), key=_deviance_of)
        # A parameter whose two sides are alike has no slope at zero, even where that is a maximum.
        background, signal = self.predict.one_sided
        attraction = (background + strength * signal) @ ((data / best.mean - 1) * used)
        pulls = best.parameters[: len(attraction)]
        stuck = np.flatnonzero((attraction > _LEAST_ATTRACTION) & (np.abs(pulls) < 0.3))
        if not len(stuck):
            return best
        moved = best.parameters.copy()
        moved[stuck] = np.copysign(OFF_CENTRE, pulls[stuck])
        return min(best, self._minimised(moved, strength, data, used), key=_deviance_of)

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

    def at_offset(self, name: str, offset: float, start: Array | None = None) -> Profiled:
        """Returns the best fit to the expected data, with one measured parameter held so far from
        its nominal value, and all others free."""
        held = self._nuisances + self.of_interest.index(name)
        floating = np.arange(self.predict.size) != held
        least = np.r_[self._least_curvature[: self._nuisances], 1e-2 / self.errors**2]
        fit = copy.copy(self)
        vars(fit).update(_floating=floating, _least_curvature=least)
        parameters = np.zeros(self.predict.size) if start is None else start.copy()
        parameters[held] = offset
        return fit.profile(1.0, self.asimov(1.0), start=parameters)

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
        """The parameters of interest, and then the others."""
        return [*self.of_interest, *self.predict.constrained, *self.predict.free]

    def _jacobian(self, quadratic: Collection[str]) -> Array:
        nominal = self.nominal
        terms = (Term((p,) * (2 if p.name in quadratic else 1)) for p in self.predict.measured)
        first = [self.predict.template(term) for term in terms] or nominal.signals
        others = nominal.background_jacobian + nominal.signal_jacobian.sum(axis=1)
        return np.r_[first, others[: self._nuisances]]

    @cached_property
    def jacobian(self) -> Array:
        """Of each bin's expected events in each of `names`, with the signal there."""
        return self._jacobian(self.quadratic)

    @property
    def total_variance(self) -> Array:
        """The variance of each bin, from the data and from MC statistics."""
        return self.background + self.signal + self.variance

    def covariance(self, quadratic: Collection[str] | None = None) -> Array:
        """Of `names`, on the Asimov data with the signal."""
        jacobian = self.jacobian if quadratic is None else self._jacobian(quadratic)
        prior = np.r_[np.zeros(len(self.of_interest)), self._prior[: self._nuisances]]
        return inverse(jacobian / self.total_variance @ jacobian.T + np.diag(prior))

    @property
    def powers(self) -> Array:
        """The power of each parameter of interest that the Jacobian is in."""
        return np.array([2 if name in self.quadratic else 1 for name in self.of_interest])

    @cached_property
    def errors(self) -> Array:
        """On the parameters of interest. For a quadratic one, it is the root of its square's."""
        return np.diag(self.covariance())[: len(self.of_interest)] ** (0.5 / self.powers)

    def without_interference(self, errors: Mapping[str, float] | None = None) -> frozenset[str]:
        """Returns the measured parameters that have no linear term, and the EFT coefficients whose
        square bounds them twice as tightly. `errors` replaces what their linear terms give."""
        names = set()
        for k, parameter in enumerate(self.predict.measured):
            slope, square = (self.predict.template(Term((parameter,) * power)) for power in (1, 2))
            linear = errors[parameter.name] if errors else self.covariance(())[k, k] ** 0.5
            by_square = self.covariance({parameter.name})[k, k] ** 0.25
            # A sampled parameter's square is a second difference, and mostly noise.
            is_weak = parameter.low == -np.inf and by_square < linear / 2
            if square.any() and (is_weak or not slope.any()):
                names.add(parameter.name)
        return frozenset(names)


def inverse(information: Array) -> Array:
    scale = np.sqrt(np.outer(*[np.diag(information).clip(1e-300)] * 2).clip(1e-300))
    return np.linalg.inv(information / scale + RIDGE * np.eye(len(scale))) / scale
