"""The figures that are reported, from the full likelihood, and how each cell moves them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from ..categorizer.thresholds import StoredThresholds
from ..fit.asimov import asimov_exclusion, asimov_q0, reverse_kl
from ..fit.channels import Channel
from ..fit.likelihood import Likelihood
from .objective import Statistic
from .sceptical import FLOORED, share_left_by_floor, with_shapes_split

_STEP = 1e-4


@dataclass(frozen=True)
class Measure:
    """Which figure is wanted. More is better in each."""

    #: That of a discovery, which is Z², or that of an exclusion. Any other cannot be profiled.
    statistic: Statistic = asimov_q0
    #: Strengths or measured parameters. If given, the figure is their *precision*: one over the
    #: geometric mean of their squared errors.
    strengths: tuple[str, ...] = ()
    #: Whether the nuisance parameters and the other regions count.
    profiled: bool = True
    #: One of `SCEPTICAL_FITS`, in place of the fit as it is stated.
    sceptical: str | None = None
    #: The place of a categorized region that is left out of the fit.
    without: int | None = None


DISCOVERY = Measure()
EXCLUSION = Measure(asimov_exclusion)


class Figure(NamedTuple):
    """A figure of some cells. The lists have an entry for each categorized region."""

    value: float
    #: Its derivatives in each cell's signal, background and MC variance, along the first axis.
    slopes: list[Array]
    #: The background of each cell.
    background: list[Array]


def figure_of_cells(statistic: Statistic, cells: Array) -> tuple[float, Array]:
    """Returns the likelihood's closed form without nuisance parameters, for s, b and Σw², and its
    derivatives in these."""
    steps = 1 + _STEP * np.eye(3, 4, 1)
    stepped = np.einsum("qk,q...->qk...", steps, cells)
    value, *moved = np.nan_to_num(statistic(*stepped), posinf=0.0, neginf=0.0)
    return float(value.sum()), divide(moved - value, _STEP * cells)


def curvature_in_signal(statistic: Statistic, cells: Array) -> Array:
    """Returns half of each cell's second derivative in its signal."""
    signal, background, variance = cells
    step = 0.05 * np.abs(signal)
    low, middle, high = (statistic(signal + k * step, background, variance) for k in (-1, 0, 1))
    return np.nan_to_num(divide(low - 2 * middle + high, 2 * step**2), posinf=0.0, neginf=0.0)


class FitFigures:
    """Gives any figure of one fit, whose first regions were categorized by some cuts."""

    def __init__(
        self, channels: Sequence[Channel], cuts: Sequence[StoredThresholds], **options: Any
    ) -> None:
        """The options are those of `Likelihood`."""
        self._channels = channels
        self._options = options
        self._cuts = cuts
        self._figures: dict[Measure, Figure] = {}

    @cached_property
    def _stated(self) -> Likelihood:
        return Likelihood(self._channels, **self._options)

    def __call__(self, measure: Measure) -> Figure:
        if measure not in self._figures:
            self._figures[measure] = self._figure(measure)
        return self._figures[measure]

    def _figure(self, measure: Measure) -> Figure:
        if self._channels and measure.sceptical == FLOORED:
            stated = self(replace(measure, sceptical=None))
            share = share_left_by_floor(self._stated, measure.strengths)
            return Figure(
                share * stated.value, [share * s for s in stated.slopes], stated.background
            )
        channels = [channel for channel in self._channels if channel.region != measure.without]
        by_cell = [np.zeros((4, cuts.categories * cuts.grid.size)) for cuts in self._cuts]
        samples = [sample for channel in channels for sample in channel.samples.values()]
        present = {name for s in samples for name in (s.term.names if s.term else [s.strength])}
        value = 0.0
        if channels and present >= set(measure.strengths):
            if measure.sceptical:
                channels = with_shapes_split(channels, measure.sceptical, len(self._cuts))
            is_stated = measure.sceptical is None and measure.without is None
            fit = self._stated if is_stated else Likelihood(channels, **self._options)
            if measure.strengths:
                value, slopes = _precision(fit, measure.strengths)
            else:
                value, slopes = _deviance(fit, exclusion=measure.statistic is asimov_exclusion)
            by_bin = np.concatenate([slopes, [fit.background]])
            start = 0
            for channel in channels:
                if channel.region < len(by_cell):
                    bins = start + channel.bins.bin_of_cells
                    by_cell[channel.region][:, channel.bins.cells] = by_bin[:, bins]
                start += len(channel.data)
        shaped = [
            cells.reshape(4, cuts.categories, -1).swapaxes(1, 2)
            for cells, cuts in zip(by_cell, self._cuts, strict=True)
        ]
        return Figure(value, [cells[:3] for cells in shaped], [cells[3] for cells in shaped])


def _deviance(fit: Likelihood, exclusion: bool) -> tuple[float, Array]:
    best = fit.exclusion(1.0) if exclusion else fit.discovery()
    data = fit.background if exclusion else fit.background + fit.signal
    fitted_background = best.mean - fit.signal if exclusion else best.mean
    by_data = 2 * np.log(data / best.mean)
    by_mean = 2 * (1 - data / best.mean)
    # What the constraint from MC statistics adds, in proportion to b² / Σw².
    events = divide(fit.background**2, fit.variance)
    pull = divide(-by_mean / 2 * fitted_background, events)
    constraint = 2 * events * reverse_kl(pull.clip(-0.999))
    by_background = by_data + (by_mean * fitted_background + 2 * constraint) / fit.background
    slopes = [by_mean if exclusion else by_data, by_background, divide(-constraint, fit.variance)]
    return best.deviance, np.array(slopes)


def _precision(fit: Likelihood, strengths: Sequence[str]) -> tuple[float, Array]:
    places = [fit.names.index(name) for name in strengths]
    covariance = fit.covariance()
    variances = np.diag(covariance)[places]
    precision = float(np.exp(-2 * np.log(fit.errors[places]).mean()))
    residuals = covariance[places] @ fit.slopes
    by_cell = precision * (residuals**2 / variances[:, None]).mean(axis=0) / fit.scatter
    by_scatter = -by_cell / fit.scatter
    slopes = [divide(2 * by_cell, fit.signal) + by_scatter, by_scatter, by_scatter]
    return precision, np.array(slopes)
