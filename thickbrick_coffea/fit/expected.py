"""What a fit is expected to give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from .._util.estimate import Estimate, number
from .._util.summary import Summarised, Summary
from .asimov import asimov_q0, gaussian_q0, reverse_kl
from .background_function import BackgroundFit
from .channels import Channels
from .intervals import Intervals, LikelihoodScan, about_intervals, scanned
from .likelihood import Likelihood

_SHOWN = 12
#: A strength cannot be measured if the other parameters widen its error so many times.
_HOPELESS = 1000
#: With no background, the chance of seeing no event is 5% at this many.
_LEAST_EXCLUDED = np.log(20)


@dataclass(frozen=True, repr=False, kw_only=True)
class ExpectedFit(Summarised):
    """A fit to the expected yields (Asimov data), with its nuisance parameters profiled."""

    #: The discovery significance Z. With several strengths, it and the limit are of all together.
    significance: float
    #: The same with MC statistics as the only uncertainty.
    significance_without_systematics: float
    #: The median CLs limit at 95% on the signal strength, if there is no signal.
    limit: float
    #: That limit at −2σ, −1σ, its median, +1σ and +2σ.
    limit_band: tuple[float, ...]
    #: The error on each signal strength, if the signal is there; or on each measured parameter.
    errors: dict[str, float]
    #: The correlation of each pair of those.
    correlations: dict[tuple[str, str], float]
    #: How far the first of those moves if a parameter moves by its error after the fit.
    impacts: dict[str, float]
    #: Each parameter's error after the fit: over its prior one, or on a free normalisation.
    constraints: dict[str, float]
    #: With a background function, for each category: `chi2`, `ndf`, and the `spurious_signal` and
    #: its MC error `spurious_noise`, both over the error on the strength from that category.
    background_fits: dict[str, BackgroundFit]
    #: For each measured parameter, its `nominal` value and the ends `at_68` and `at_95` percent,
    #: from the full likelihood. With these there is no limit.
    intervals: dict[str, Intervals] = field(default_factory=dict)
    #: For each, some `values` and their `deviances`, −2 log of the profiled likelihood ratio.
    scans: dict[str, LikelihoodScan] = field(default_factory=dict)
    #: In words: the cuts, the events and the signal that it is of.
    subject: str = "these channels"
    #: Where these figures cannot be trusted.
    warnings: list[str] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The error on the signal strength; with several, the geometric mean of theirs."""
        return float(np.exp(np.mean(np.log(list(self.errors.values())))))

    def _headline(self) -> str:
        if self.intervals:
            return ", ".join(f"{name} ± {number(error)}" for name, error in self.errors.items())
        return f"Z = {number(self.significance)}, limit {number(self.limit)}"

    def _summary(self) -> Summary:
        rows = [[n, number(i), number(self.constraints[n])] for n, i in self.impacts.items()]
        errors = ", ".join(f"{name} ± {number(error)}" for name, error in self.errors.items())
        notes = [f"and {len(rows) - _SHOWN} more parameters"] * (len(rows) > _SHOWN)
        if self.intervals:
            notes += [f"Expected error: {errors}.", *describe_intervals(self.intervals)]
        else:
            notes.append(
                f"Z = {number(self.significance)}, and "
                f"{number(self.significance_without_systematics)} without systematics. Expected "
                f"limit at 95%: {number(self.limit)} (from {number(self.limit_band[1])} to "
                f"{number(self.limit_band[3])} at 1σ). Expected error: {errors}."
            )
        notes += describe_correlations(self.correlations)
        notes += describe_fits(self.background_fits) + self.warnings
        columns = ["parameter", f"impact on {next(iter(self.errors))}", "error after the fit"]
        return Summary(f"The expected fit with {self.subject}", columns, rows[:_SHOWN], notes)


def describe_correlations(correlations: dict[tuple[str, str], float]) -> list[str]:
    pairs = [f"{a} and {b} {value:+.2f}" for (a, b), value in correlations.items() if a < b]
    return [f"Correlations: {listing(pairs, 10)}."] * bool(pairs)


def describe_intervals(intervals: Mapping[str, Intervals], start: str = "The") -> list[str]:
    return [
        f"{start} expected interval of {name} is {ends.in_words(ends.at_68)} at 68%, and "
        f"{ends.in_words(ends.at_95)} at 95%."
        for name, ends in intervals.items()
    ]


def describe_fits(fits: dict[str, BackgroundFit]) -> list[str]:
    return [
        f"The background function in {name}: χ²/ndf = {fit.chi2:.1f}/{fit.ndf}, and a spurious "
        f"signal of {Estimate(fit.spurious_signal, fit.spurious_noise)} times the error on μ."
        for name, fit in fits.items()
    ]


def about_the_limit(signal: Array, background: Array) -> list[str]:
    """Returns a warning if a limit cannot be right. `signal` is that at the limit."""
    if (signal < -0.95 * background).any():
        return [
            "At the expected limit, the signal's dip would be deeper than the background. The "
            "model does not hold that far, and the exports' range of the strength ends before it."
        ]
    # Only the bins that give most of the limit count.
    statistic = background * reverse_kl(divide(np.abs(signal), background))
    order = np.argsort(-divide(statistic, np.abs(signal)))
    last = np.searchsorted(np.cumsum(statistic[order]), 0.9 * statistic.sum())
    events = np.abs(signal[order[: last + 1]]).sum()
    warning = (
        f"The expected limit amounts to {events:.2g} signal events, but no true limit at 95% lies "
        "under 3. The asymptotic formulas fail with so little background: take the limit from toy "
        "experiments, or raise min_background."
    )
    return [warning] if events < _LEAST_EXCLUDED else []


def expected_fit(channels: Channels, **options: Any) -> ExpectedFit:
    """Returns the figures of a fit. The options are those of `Likelihood`."""
    likelihood = Likelihood(channels.channels, **options)
    names, predict = likelihood.of_interest, likelihood.predict
    if not names:
        raise InputError("There is no signal to fit. Give a dataset that role; see the cutflow.")
    covariance = likelihood.covariance()
    errors = np.sqrt(np.diag(covariance))
    information = (likelihood.jacobian[: len(names)] ** 2 / likelihood.total_variance).sum(axis=1)
    blurred = [n for k, n in enumerate(names) if errors[k] * information[k] ** 0.5 > _HOPELESS]
    cause = f"The fit cannot measure {listing(blurred)}: in every cell, other parameters can mimic"
    if blurred and len(names) > 1 and not predict.measured:
        raise InputError(
            f"{cause} them. Give them one strength, or use more categories or a score that tells "
            "them apart."
        )
    intervals = {}
    scans = {}
    warnings = []
    band: tuple[float, ...] = (np.inf,) * 5
    if not predict.measured:
        band = tuple(likelihood.limits((-2, -1, 0, 1, 2)))
    elif blurred:
        warnings.append(f"{cause} that. Measure fewer, or use a score that tells them apart.")
    if band[2] < np.inf:
        warnings += about_the_limit(band[2] * likelihood.signal, likelihood.background)
    for parameter, error in zip(predict.measured, likelihood.errors, strict=False):
        intervals[parameter.name], scans[parameter.name] = scanned(likelihood, parameter, error)
        ends = intervals[parameter.name]
        warnings += about_intervals(likelihood, channels.channels, parameter, ends)
    places = list(enumerate([*predict.constrained, *predict.free], len(names)))
    # Of a quadratic parameter, the covariance is that of its square.
    unit = likelihood.errors[0] / errors[0]
    impacts = {name: float(unit * covariance[0, k] / errors[k]) for k, name in places}
    is_poisson = options.get("poisson") and likelihood.signal.min() >= 0
    statistic = asimov_q0 if is_poisson else gaussian_q0
    by_bin = statistic(likelihood.signal, likelihood.background, likelihood.variance)
    functions = channels.background_fits.items()
    return ExpectedFit(
        significance=likelihood.discovery().deviance ** 0.5,
        significance_without_systematics=float(np.sqrt(by_bin.sum())),
        background_fits={f"{region} category {c}".strip(): f for (region, c), f in functions},
        limit=band[2],
        limit_band=band,
        errors=dict(zip(names, likelihood.errors.tolist(), strict=True)),
        correlations={
            (a, b): float(covariance[i, j] / errors[i] / errors[j])
            for (i, a), (j, b) in permutations(enumerate(names), 2)
        },
        impacts=dict(sorted(impacts.items(), key=lambda item: -abs(item[1]))),
        constraints={name: float(errors[k]) for k, name in places},
        intervals=intervals,
        scans=scans,
        warnings=warnings,
    )
