"""Plots of the fit: its likelihood, its systematics and their impacts."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from .._util.arrays import divide
from .._util.errors import InputError, check_choice
from ..fit.channels import Channel
from ..fit.expected import ExpectedFit
from ..histograms.by_dataset import SUMW, SUMW2
from .style import colour, cut_colour, drawing, legend

_MOST_RANKED = 20


def plot_impacts(fit: ExpectedFit, *, ax: Axes | None = None) -> Axes:
    """The parameters that move the signal strength most, and how well the fit constrains each.

    Args:
        fit: From `templates.expected_fit()`, or a result's `expected_fit`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    names = list(fit.impacts)[:_MOST_RANKED]
    if not names:
        raise InputError(
            "This fit has no nuisance parameters. Fill variations, or give a FitModel."
        )
    places, impacts = -np.arange(len(names)), np.array([fit.impacts[name] for name in names])
    with drawing(ax) as ax:
        bars = [ax.barh(places, sign * impacts, color=colour(i)) for i, sign in enumerate((1, -1))]
        reach = 1.15 * np.abs(impacts).max() or 1.0
        ax.set_xlim(-reach, reach)
        ax.set_xlabel(f"impact on {next(iter(fit.errors))}", parse_math=False)
        ax.set_yticks(places, names, parse_math=False)
        ax.tick_params(axis="y", which="both", length=0)
        right = ax.secondary_yaxis("right")
        right.set_yticks(places, [f"± {fit.constraints[name]:.2g}" for name in names])
        right.tick_params(which="both", length=0)
        right.set_ylabel("error after the fit")
        legend(ax, [(bars[0], "parameter up"), (bars[1], "parameter down")])
    return ax


def plot_likelihood(fit: ExpectedFit, parameter: str, *, ax: Axes | None = None) -> Axes:
    """The scan of the likelihood in a measured parameter, with all others profiled.

    Args:
        fit: From `templates.expected_fit()`, or a result's `expected_fit`.
        parameter: Its name.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    if not fit.scans:
        raise InputError("This fit measures no parameter. Give a FitModel with measure.")
    values, deviances = fit.scans[check_choice("parameter", parameter, fit.scans)]
    intervals = fit.intervals[parameter]
    x = np.union1d(np.linspace(values[0], values[-1], 200), values)
    signed_roots = np.copysign(np.sqrt(deviances), np.subtract(values, intervals.nominal))
    with drawing(ax) as ax:
        ax.plot(x, PchipInterpolator(values, signed_roots)(x) ** 2, color=colour(0), linewidth=2.2)
        at_68 = ax.axhline(1, color="black", linestyle="--", linewidth=1)
        at_95 = ax.axhline(3.84, color="black", linestyle=":", linewidth=1)
        narrow, wide = map(intervals.in_words, (intervals.at_68, intervals.at_95))
        ax.set(xlim=(x[0], x[-1]), ylim=(0, 6.5), ylabel="−2 Δ ln L")
        ax.set_xlabel(parameter, parse_math=False)
        ax.ticklabel_format(axis="x", useOffset=False)
        legend(ax, [(at_68, f"68%: {narrow}"), (at_95, f"95%: {wide}")])
    return ax


def plot_correlations(fit: ExpectedFit, *, ax: Axes | None = None) -> Axes:
    """The correlations of several measured parameters, or of several strengths.

    Args:
        fit: From `templates.expected_fit()`, or a result's `expected_fit`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    if not fit.correlations:
        raise InputError("This fit has only one parameter of interest, and so no correlations.")
    names = list(fit.errors)
    matrix = np.array([[fit.correlations.get((a, b), 1.0) for b in names] for a in names])
    with drawing(ax) as ax:
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink)
        ax.set_xticks(range(len(names)), names, parse_math=False)
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.tick_params(which="both", length=0)
        ax.figure.colorbar(image, ax=ax, label="correlation")
    return ax


def draw_systematic(ax: Axes, channels: list[Channel], name: str) -> Axes:
    """Its shifts of the total signal and background, in all channels side by side."""
    ends, entries = np.cumsum([0, *(len(channel.data) for channel in channels)]), []
    for i, role in enumerate(("background", "signal")):
        shifts = np.zeros((2, ends[-1]))
        for channel, of_channel in zip(channels, np.split(shifts, ends[1:-1], 1), strict=True):
            for sample in channel.samples.values():
                if sample.role == role and name in sample.systematics:
                    of_channel += sample.systematics[name] - sample.nominal[SUMW]
        totals = np.hstack([channel.total(role) for channel in channels])
        # A bin with a handful of simulated events would set the scale.
        known = totals[SUMW] ** 2 > 10 * totals[SUMW2]
        relative = np.where(known, 100 * divide(shifts, totals[SUMW]), np.nan)
        for values, side, style in zip(relative, ("up", "down"), ("-", "--"), strict=True):
            if np.nan_to_num(values).any():
                line = ax.stairs(values, baseline=None, color=cut_colour(i), ls=style, lw=1.6)
                entries.append((line, f"{role}, {side}"))
    for end in ends[1:-1]:
        ax.axvline(end, color="grey", linewidth=0.7, linestyle=":")
    zero = ax.axhline(0, color="black", linewidth=0.8)
    middles, names = (ends[:-1] + ends[1:]) / 2, [channel.name for channel in channels]
    ax.set_xticks(middles, names, parse_math=False, rotation=25, ha="right", fontsize=9)
    ax.tick_params(axis="x", which="both", length=0)
    ax.set_xlim(0, ends[-1])
    ax.set_ylabel(f"shift by {name} [%]", parse_math=False)
    legend(ax, entries or [(zero, "no shift")])
    return ax
