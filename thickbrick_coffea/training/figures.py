"""The one number by which a fit judges cuts, and how it depends on each cell."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.channels import Channel
from ..fit.likelihood import Likelihood, directions

#: Z²; the statistic that excludes the signal; or, for some strengths, their *precision*, which is
#: one over the geometric mean of their squared errors. More is better in each.
Aim = Literal["discovery", "limit"] | tuple[str, ...]


class Figure(NamedTuple):
    profiled: float
    #: The test statistic of the first region alone, without systematics.
    plain: float
    #: Of the profiled one, in the signal and the background of each of that region's cells. They
    #: are shaped (2, bin, category), and `background` (bin, category).
    slopes: Array
    background: Array


def _deviance(fit: Likelihood, exclusion: bool) -> tuple[float, Array, Array]:
    best = fit.exclusion(1.0) if exclusion else fit.discovery()
    ratio = (fit.background + fit.signal * (not exclusion)) / best.mean
    per_event, per_mean = 2 * np.log(ratio), 2 * (1 - ratio)
    per_background = per_event + per_mean * (best.mean - fit.signal * exclusion) / fit.background
    return best.deviance, per_mean if exclusion else per_event, per_background


def _precision(fit: Likelihood, strengths: Sequence[str]) -> tuple[float, Array, Array]:
    covariance, own = fit.covariance(), [fit.names.index(name) for name in strengths]
    precision = float(np.exp(-np.log(np.diag(covariance)[own]).mean()))
    worth = np.square(directions(covariance, own) @ fit.slopes).mean(axis=0) / fit.scatter
    worth *= precision
    # A further simulated event adds to the background's MC variance too.
    per_background = -worth / fit.scatter * (1 + fit.variance / fit.background)
    return precision, divide(2 * worth, fit.signal) - worth / fit.scatter, per_background


def figure_of(channels: Sequence[Channel], aim: Aim, bins: int, categories: int) -> Figure:
    by_cell, plain, value = np.zeros((3, categories * bins)), 0.0, 0.0
    if channels:
        fit, start = Likelihood(channels, poisson=True), 0
        value, *slopes = (
            _precision(fit, aim) if isinstance(aim, tuple) else _deviance(fit, aim == "limit")
        )
        by_bin = np.stack([*slopes, fit.background])
        for own in (channel.bins for channel in channels if channel.region == 0):
            by_cell[:, own.cells] = by_bin[:, start + own.bin_of_cells]
            start += len(own.starts)
        statistic = asimov_exclusion if aim == "limit" else asimov_q0
        plain = float(statistic(fit.signal, fit.background, fit.variance)[:start].sum())
    shaped = by_cell.reshape(3, categories, bins).swapaxes(1, 2)
    return Figure(value, plain, shaped[:2], shaped[2])
