"""The expected intervals of measured parameters, from scans of the profiled likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._util.arrays import Array
from .._util.errors import counted, listing
from ..histograms.by_dataset import SUMW
from ..samples.parameters import Parameter, Term
from .channels import Channel
from .likelihood import Likelihood

#: The roots of the deviance at the ends of the two intervals, and where a scan ends.
_AT_68, _AT_95, _AT_END = 1.0, 1.959964, 2.6
_STRIDE = 0.35
_MOST_FITS = 60


class Intervals(NamedTuple):
    """Where a parameter is expected to be. An end that the scan did not reach is infinite."""

    #: The value that the expected data have.
    nominal: float
    at_68: tuple[float, float]
    at_95: tuple[float, float]

    def in_words(self, ends: tuple[float, float]) -> str:
        """Returns one of the intervals, with the digits that show its width."""
        nearest = min(abs(end - self.nominal) for end in ends)
        digits = int(np.clip(2 - np.floor(np.log10(nearest)), 0, 12))
        low, high = (f"{end:.{digits}f}" if np.isfinite(end) else "open" for end in ends)
        return f"[{low}, {high}]"

    def scaled(self, factor: float) -> Intervals:
        """Returns intervals that are so many times as wide."""
        ends = self.nominal + factor * (np.array([self.at_68, self.at_95]) - self.nominal)
        return Intervals(self.nominal, *map(tuple, ends.tolist()))


class LikelihoodScan(NamedTuple):
    """−2 log of the likelihood ratio, with all other parameters profiled."""

    values: tuple[float, ...]
    deviances: tuple[float, ...]


def _one_side(fit: Likelihood, parameter: Parameter, step: float) -> list[tuple[float, float]]:
    """Returns offsets from the nominal value in the direction of `step`, each with its deviance."""
    reach = (parameter.high if step > 0 else parameter.low) - parameter.nominal
    points = [(0.0, 0.0)]
    start = None
    for _ in range(_MOST_FITS):
        offset, deviance = points[-1]
        if deviance > _AT_END**2 or offset == reach:
            break
        trial = min(offset + step, reach, key=abs)
        best = fit.at_offset(parameter.name, trial, start)
        rise = abs(best.deviance**0.5 - deviance**0.5)
        if rise < 2 * _STRIDE:
            points.append((trial, best.deviance))
            start = best.parameters
        step = (trial - offset) * np.clip(_STRIDE / max(rise, 1e-9), 0.1, 2)
    return points


def _end(points: list[tuple[float, float]], root: float, sign: int) -> float:
    """Returns the first offset at which the deviance reaches the square of `root`."""
    offsets, deviances = np.array(points).T
    if deviances.max() < root**2:
        return sign * np.inf
    curve = PchipInterpolator(sign * offsets, np.sqrt(deviances), extrapolate=False)
    return sign * float(curve.solve(root)[0])


def scanned(
    fit: Likelihood, parameter: Parameter, error: float
) -> tuple[Intervals, LikelihoodScan]:
    """Returns the intervals and the scan of a parameter, given a guess of its error."""
    below, above = (_one_side(fit, parameter, sign * _STRIDE * error) for sign in (-1, 1))
    at_68, at_95 = (
        (parameter.nominal + _end(below, root, -1), parameter.nominal + _end(above, root, 1))
        for root in (_AT_68, _AT_95)
    )
    offsets, deviances = zip(*below[:0:-1], *above, strict=True)
    values = tuple(float(parameter.nominal + offset) for offset in offsets)
    return Intervals(parameter.nominal, at_68, at_95), LikelihoodScan(values, deviances)


def about_intervals(
    fit: Likelihood, channels: Sequence[Channel], parameter: Parameter, intervals: Intervals
) -> list[str]:
    """Returns warnings on what a parameter's intervals do not show."""
    name = parameter.name
    warnings = []
    ends = [end - parameter.nominal for end in intervals.at_95 if np.isfinite(end)]
    if parameter.low > -np.inf and len(ends) < 2:
        warnings.append(
            f"The 95% interval of {name} reaches beyond its samples, which lie from "
            f"{parameter.low:g} to {parameter.high:g}, so it is left open. Add samples further out."
        )
    slope, square = (fit.predict.template(Term((parameter,) * power)) for power in (1, 2))
    if parameter.low == -np.inf and square.any():
        # Here the square comes nearest to cancelling the linear term.
        weighted = square / fit.total_variance
        other = -float(slope @ weighted / (square @ weighted))
        is_outside = not intervals.at_95[0] <= other <= intervals.at_95[1]
        if is_outside and fit.at_offset(name, other).deviance < _AT_95**2:
            warnings.append(
                f"The likelihood has a second minimum near {name} = {other:.3g}, which is not "
                "excluded at 95%. The intervals are only those about the first."
            )
        if square.sum() < 0:
            warnings.append(
                f"The terms in {name}² add up to less than zero, so large values make the yield "
                "negative. Check the order of the columns."
            )
    offsets = dict.fromkeys(fit.of_interest, 0.0)
    negative = [
        process
        for channel in channels
        for end in ends
        for process, bins in _negative_bins(channel, offsets | {name: end}).items()
        for _ in range(bins)
    ]
    if negative:
        warnings.append(
            f"At the ends of the 95% interval of {name}, its terms make the yield of "
            f"{listing(dict.fromkeys(negative))} negative in {counted(len(negative), 'cell')}. "
            "The model does not hold that far: add the missing terms, samples or simulation."
        )
    return warnings


def _negative_bins(channel: Channel, offsets: dict[str, float]) -> dict[str, int]:
    """Returns for each process how many bins turn negative, by more than the fit could ignore."""
    yields: dict[str, Array] = {}
    changes: dict[str, Array] = {}
    for sample in channel.samples.values():
        totals, factor = (changes, sample.term.factor(offsets)) if sample.term else (yields, 1.0)
        totals[sample.process] = totals.get(sample.process, 0.0) + factor * sample.nominal[SUMW]
    slack = 0.1 * np.sqrt(np.abs(sum(yields.values())))
    return {
        name: int((np.maximum(yields.get(name, 0.0), 0) + change < -slack).sum())
        for name, change in changes.items()
    }
