"""What a fit is expected to give."""

from dataclasses import dataclass, field

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from .._util.estimate import Estimate
from .._util.summary import Summarised, Summary
from .asimov import asimov_q0, gaussian_q0, reverse_kl
from .background_function import BackgroundFit
from .channels import Channels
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
    #: The error on each signal strength, by name, if the signal is there.
    errors: dict[str, float]
    #: The correlation of each pair of strengths.
    correlations: dict[tuple[str, str], float]
    #: How far the first strength moves if a parameter moves by its error after the fit.
    impacts: dict[str, float]
    #: Each parameter's error after the fit: over its prior one, or on a free normalisation.
    constraints: dict[str, float]
    #: With a background function, for each category: `chi2`, `ndf`, and the `spurious_signal` and
    #: its MC error `spurious_noise`, both over the error on the strength from that category.
    background_fits: dict[str, BackgroundFit]
    #: Where these figures cannot be trusted.
    warnings: list[str] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The error on the signal strength; with several, the geometric mean of theirs."""
        return float(np.exp(np.mean(np.log(list(self.errors.values())))))

    def _headline(self) -> str:
        return f"Z = {self.significance:.4g}, limit {self.limit:.4g}"

    def _summary(self) -> Summary:
        rows = [[n, f"{i:+.3g}", f"{self.constraints[n]:.2f}"] for n, i in self.impacts.items()]
        errors = ", ".join(f"{name} ± {error:.3g}" for name, error in self.errors.items())
        notes = [f"and {len(rows) - _SHOWN} more parameters"] * (len(rows) > _SHOWN) + [
            f"Z = {self.significance:.4g}, and {self.significance_without_systematics:.4g} without "
            f"systematics. Expected limit at 95%: {self.limit:.4g} (from {self.limit_band[1]:.3g} "
            f"to {self.limit_band[3]:.3g} at 1σ). Expected error: {errors}."
        ]
        notes += describe_correlations(self.correlations)
        notes += describe_fits(self.background_fits) + self.warnings
        columns = ["parameter", f"impact on {next(iter(self.errors))}", "error after the fit"]
        return Summary("The expected fit", columns, rows[:_SHOWN], notes)


def describe_correlations(correlations: dict[tuple[str, str], float]) -> list[str]:
    pairs = [f"{a} and {b} {value:+.2f}" for (a, b), value in correlations.items() if a < b]
    return [f"Correlations: {listing(pairs, 10)}."] * bool(pairs)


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


def expected_fit(channels: Channels, *, poisson: bool = False) -> ExpectedFit:
    likelihood = Likelihood(channels.channels, poisson=poisson)
    strengths, predict = likelihood.predict.strengths, likelihood.predict
    if not strengths:
        raise InputError("There is no signal to fit. Give a dataset that role; see the cutflow.")
    covariance = likelihood.covariance()
    errors = np.sqrt(np.diag(covariance))
    alone = (likelihood.nominal.signals**2 / likelihood.scatter).sum(axis=1) ** -0.5
    blurred = [name for k, name in enumerate(strengths) if errors[k] > _HOPELESS * alone[k]]
    if blurred and len(strengths) > 1:
        raise InputError(
            f"The fit cannot measure {listing(blurred)}: in every cell, other parameters can mimic "
            "them. Give them one strength, or use more categories or a score that tells them apart."
        )
    places = list(enumerate([*predict.constrained, *predict.free], len(strengths)))
    impacts = {name: float(covariance[0, k] / errors[k]) for k, name in places}
    statistic = asimov_q0 if poisson and likelihood.signal.min() >= 0 else gaussian_q0
    band = tuple(likelihood.limits((-2, -1, 0, 1, 2)))
    return ExpectedFit(
        significance=likelihood.discovery().deviance ** 0.5,
        significance_without_systematics=float(
            np.sqrt(statistic(likelihood.signal, likelihood.background, likelihood.variance).sum())
        ),
        background_fits={
            f"{r} category {c}".strip(): f for (r, c), f in channels.background_fits.items()
        },
        limit=band[2],
        limit_band=band,
        errors=dict(zip(strengths, errors.tolist(), strict=False)),
        correlations={
            (a, b): float(covariance[i, j] / errors[i] / errors[j])
            for i, a in enumerate(strengths)
            for j, b in enumerate(strengths)
            if i != j
        },
        impacts=dict(sorted(impacts.items(), key=lambda item: -abs(item[1]))),
        constraints={name: float(errors[k]) for k, name in places},
        warnings=about_the_limit(band[2] * likelihood.signal, likelihood.background)
        if band[2] < np.inf
        else [],
    )
