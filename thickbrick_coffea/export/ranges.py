"""How far each parameter must be free to move, so that a tool's fit does not end at a bound."""

import math
from itertools import compress

import numpy as np

from .._util.arrays import Array, divide
from ..fit.likelihood import OFF_CENTRE, Likelihood
from ..samples.parameters import Parameter

#: No tool's own range is narrower than this: Combine's for a shape.
LEAST_PULL = 4
#: The most by which a coefficient of a background function may change.
COEFFICIENT_RANGE = 7.5


def _rounded_up(value: float) -> float:
    """Returns the next number that has two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


class Ranges:
    """The ranges for one fit and its data. They are widened until our own fits lie well inside."""

    def __init__(self, likelihood: Likelihood, observed: Array, asimov_mu: float) -> None:
        predict = likelihood.predict
        #: The median expected limit, and the upper end of each signal strength.
        self.limit = np.inf
        self.strength = 2.0
        tested = 1.0
        fits = [likelihood.profile(1.0, observed)] if predict.measured else []
        if not predict.measured:
            self.limit, at_two_sigma = likelihood.limits([0, 2])
            self.strength = _highest_strength(likelihood, observed, asimov_mu, at_two_sigma)
            tested = min(at_two_sigma, self.strength)
            fits = [likelihood.profile(mu, observed) for mu in (0.0, tested)]
            fits += [likelihood.discovery(), likelihood.exclusion(tested)]
        #: The ends of each measured parameter.
        self.measured = _measured_ranges(likelihood, observed) if predict.measured else {}
        fitted = np.array([fit.parameters for fit in fits])
        count = len(predict.constrained)

        pulls = np.abs(fitted[:, :count]).max(axis=0)
        #: How many σ each constrained parameter may move either way.
        self.pulls = {
            name: LEAST_PULL if pull < 2.5 else math.ceil(1.5 * pull + 2)
            for name, pull in zip(predict.constrained, pulls, strict=True)
        }
        # A free normalisation may have to give all events of the bins that it acts in.
        scaled = np.abs(likelihood.jacobian[len(likelihood.of_interest) + count :])
        events = np.maximum(observed, likelihood.background + likelihood.signal)
        needed = divide((scaled > 0) @ events, scaled.sum(axis=1))
        #: The upper end of each free normalisation.
        self.free = {
            name: _rounded_up(10 * max(factor, 1.0))
            for name, factor in zip(predict.free, needed, strict=True)
        }
        #: The upper end of the factor for each bin's MC statistics.
        self.mc_factors = np.maximum(10, np.ceil(2 * events / likelihood.background))
        #: How many σ those factors may move either way.
        scarce = np.sqrt(likelihood.variance) / (likelihood.background + likelihood.variance)
        at_the_limit = likelihood.background + tested * likelihood.signal
        misfit = np.abs(events - likelihood.background) + np.abs(observed - at_the_limit)
        self.mc_pull = math.ceil(1.5 * (scarce * misfit).max() + 2)

        even = np.linalg.norm(predict.one_sided[0], axis=1)
        odd = np.linalg.norm(likelihood.nominal.background_jacobian[:count], axis=1)
        is_stuck = (odd < 0.05 * even) & (pulls > 0.05)
        #: Where to start each parameter whose two sides are alike, since it has no slope at zero.
        self.starts = dict.fromkeys(compress(predict.constrained, is_stuck), OFF_CENTRE)


def _measured_ranges(
    likelihood: Likelihood, observed: Array
) -> dict[Parameter, tuple[float, float]]:
    """Returns the range of the samples, or one that reaches well beyond what the data favour."""
    count = len(likelihood.of_interest)
    excess = (observed - likelihood.asimov(1.0)) / likelihood.total_variance
    favoured = np.abs(likelihood.covariance()[:count] @ likelihood.jacobian @ excess)
    reaches = map(_rounded_up, 6 * likelihood.errors + 2 * favoured ** (1 / likelihood.powers))
    return {
        parameter: (parameter.low, parameter.high) if parameter.low > -np.inf else (-reach, reach)
        for parameter, reach in zip(likelihood.predict.measured, reaches, strict=True)
    }


def _highest_strength(
    likelihood: Likelihood, observed: Array, asimov_mu: float, limit: float
) -> float:
    """Returns a strength beyond the limit, even if the data fluctuate upward or show a signal."""
    signal = likelihood.signal
    weights = signal / (likelihood.background + likelihood.variance)
    information = weights @ signal
    reach = [10.0, 2 * asimov_mu]
    if information > 0:
        excess = weights @ (observed - likelihood.background) / information
        reach += [20 / information**0.5, 2 * max(excess, 0) + 3 * limit]
    if (count := len(likelihood.predict.strengths)) > 1:
        reach.append(10 * np.diag(likelihood.covariance())[:count].max() ** 0.5)
    highest = _rounded_up(max(strength for strength in reach if strength < np.inf))
    # A dip cannot be deeper than the background.
    depth = divide(-signal, likelihood.background).max()
    return min(highest, float(f"{0.95 / depth:.3g}")) if depth > 0 else highest
