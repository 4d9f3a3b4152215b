"""Plots of the fit: its templates, its systematics and their impacts."""

from __future__ import annotations

from typing import Any

import numpy as np
from hist.intervals import poisson_interval
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from .._util.arrays import Array, divide
from .._util.errors import InputError, check_choice, check_count
from .._util.public import unwrap
from ..fit.channels import Channel, Channels, prepare_channels
from ..fit.expected import ExpectedFit
from ..fit.likelihood import Likelihood
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates, visible_data
from ..histograms.by_dataset import SUMW, SUMW2
from ..samples.records import NOMINAL
from .style import colour, cut_colour, drawing, legend, unroll

_MOST_RANKED = 20
_HATCHED: dict[str, Any] = {"hatch": "////", "linewidth": 0, "color": "0.25"}


def channels_of(templates: Templates, model: FitModel | None) -> Channels:
    """With the first hypothesis, if there are several."""
    described = stored_model(model or templates.model)
    first = next(iter(described.hypotheses), None) if described else None
    return prepare_channels(unwrap(templates).for_the_fit(), described, first)


def _relative_systematics(templates: Templates, model: FitModel | None) -> Array:
    """On the background of the first region before the fit, shaped (category, bin)."""
    layout = unwrap(templates).layout
    found, start = np.zeros(layout.categories * layout.grid.size), 0
    if "background" in templates.roles.values() and (
        channels := channels_of(templates, model).channels
    ):
        fit = Likelihood(channels, poisson=True)
        shifts = fit.nominal.background_slopes[: len(fit.predict.constrained)]
        relative = divide(np.linalg.norm(shifts, axis=0), fit.background)
        for bins in (channel.bins for channel in channels if channel.region == 0):
            found[bins.cells] = relative[start + bins.bin_of_cells]
            start += len(bins.starts)
    return found.reshape(layout.categories, -1)


def _draw_data(
    ax: Axes, edges: Array, counts: Array, shown: Array, scale: Array, total: Array, error: Array
) -> Any:
    """With a panel below, of the data over the expected background."""
    middles, errors = (
        (edges[:-1] + edges[1:])[shown] / 2,
        np.abs(poisson_interval(counts.clip(0)) - counts),
    )
    points = ax.errorbar(
        middles, (counts * scale)[shown], (errors * scale)[:, shown], fmt=".", color="black"
    )
    panel = ax.inset_axes((0, -0.3, 1, 0.27), sharex=ax)
    relative, per_event = divide(error, total), divide(scale, total)
    panel.stairs(1 + relative, edges, baseline=1 - relative, **_HATCHED)
    panel.errorbar(
        middles, (counts * per_event)[shown], (errors * per_event)[:, shown], fmt=".", color="black"
    )
    panel.axhline(1, color="black", linewidth=0.8)
    panel.set_xlabel(ax.get_xlabel(), parse_math=ax.xaxis.label.get_parse_math())
    panel.set_ylabel("data / bkg.", loc="center")
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    return points


def plot_templates(
    templates: Templates,
    category: int,
    *,
    unblind: bool = False,
    ax: Axes | None = None,
    model: FitModel | None = None,
) -> Axes:
    """One category's stacked backgrounds with their total uncertainty, and the signals as lines.

    Args:
        templates: From an `ApplicationProcessor`.
        category: Which one.
        unblind: Whether to show all the collision data.
        ax: The matplotlib axes to draw on. By default, new ones.
        model: It gives the systematics, and says where data is shown while blind. By default
            `templates.model`.

    Returns:
        Those axes.
    """
    visible, layout = visible_data(templates, model, unblind), unwrap(templates).layout
    category = check_count("category", category, 0, layout.categories - 1)
    with drawing(ax) as ax:
        order, edges = unroll(ax, layout.grid)
        starts = np.arange(len(order))
        if own := layout.categorizer.bin_edges_on(layout.grid):
            starts = np.flatnonzero(
                np.diff(layout.grid.wider_bins(own[category])[order], prepend=-1)
            )
        edges, shown = edges[[*starts, -1]], np.minimum.reduceat(visible[category, order], starts)
        widths = np.diff(edges)
        scale = np.ones(len(widths)) if np.allclose(widths, widths[0]) else widths.min() / widths
        by_role: dict[str, dict[str, Array]] = {"background": {}, "signal": {}, "data": {}}
        for name, process in unwrap(templates).yields.items():
            by_role[process.role][name] = np.add.reduceat(
                process.sums[NOMINAL][:, category][:, order], starts, axis=1
            )

        entries, total = list[tuple[Any, str]](), np.zeros(len(starts))
        for name, (values, _) in by_role["background"].items():
            below, total = total, total + values * scale
            entries.append(
                (
                    ax.stairs(total, edges, baseline=below, fill=True, color=colour(len(entries))),
                    name,
                )
            )
        variance = sum((one[SUMW2] for one in by_role["background"].values()), 0 * total)
        relative = _relative_systematics(templates, model)[category, order][starts]
        error = np.sqrt(variance * scale**2 + (relative * total) ** 2)
        band = ax.stairs(total + error, edges, baseline=total - error, **_HATCHED)

        positive = total[total > 0]
        logarithmic = len(positive) > 0 and positive.max() > 50 * np.median(positive)
        highest = max(((one[SUMW] * scale).max() for one in by_role["signal"].values()), default=0)
        factor = 10 ** int(np.log10(max(float(divide(total.max(), highest)), 1)))
        for name, (values, _) in by_role["signal"].items():
            line = ax.stairs(
                values * scale * factor, edges, color=cut_colour(len(entries)), linewidth=2.2
            )
            entries.append((line, name + f" × {factor}" * (factor > 1)))
        entries.append((band, "total uncertainty" if relative.any() else "MC error"))
        if shown.any() and by_role["data"]:
            counts = np.sum(list(by_role["data"].values()), axis=0)[SUMW]
            entries.append((_draw_data(ax, edges, counts, shown, scale, total, error), "data"))
        ax.margins(y=0.2)
        ax.autoscale(axis="y")
        if logarithmic:
            ax.set(yscale="log", ylim=(max(positive.min() / 3, positive.max() / 1e6), None))
        else:
            ax.set_ylim(min(0.0, float((total - error).min())), None)
        place = ", ".join(
            filter(None, [layout.region, layout.categorizer.names[category] * (not layout.control)])
        )
        per = f" / {widths.min():.3g}" * bool((scale != 1).any())
        ax.set_ylabel(f"events{per}")
        ax.text(0.96, 0.95, place, transform=ax.transAxes, ha="right", va="top", parse_math=False)
        legend(ax, entries)
    return ax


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
        right.set_yticks(places, [f"± {fit.constraints[name]:.2f}" for name in names])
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
        entries = [
            (
                ax.axhline(level, color="black", linestyle=style, linewidth=1),
                f"{share}%: {intervals.in_words(ends)}",
            )
            for share, level, style, ends in (
                (68, 1, "--", intervals.at_68),
                (95, 3.84, ":", intervals.at_95),
            )
        ]
        ax.set(xlim=(x[0], x[-1]), ylim=(0, 6.5), ylabel="−2 Δ ln L")
        ax.set_xlabel(parameter, parse_math=False)
        ax.ticklabel_format(axis="x", useOffset=False)
        legend(ax, entries)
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
        shifts = [
            sum(
                (
                    one.systematics[name] - one.nominal[SUMW]
                    for one in channel.samples.values()
                    if one.role == role and name in one.systematics
                ),
                np.zeros((2, len(channel.data))),
            )
            for channel in channels
        ]
        totals = np.concatenate([channel.total(role) for channel in channels], axis=1)
        # A bin with a handful of simulated events would set the scale.
        known = totals[SUMW] ** 2 > 10 * totals[SUMW2]
        relative = np.where(
            known, 100 * divide(np.concatenate(shifts, axis=1), totals[SUMW]), np.nan
        )
        for values, side, style in zip(relative, ("up", "down"), ("-", "--"), strict=True):
            if np.nan_to_num(values).any():
                line = ax.stairs(
                    values, baseline=None, color=cut_colour(i), linestyle=style, linewidth=1.6
                )
                entries.append((line, f"{role}, {side}"))
    for end in ends[1:-1]:
        ax.axvline(end, color="grey", linewidth=0.7, linestyle=":")
    zero = ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xticks(
        (ends[:-1] + ends[1:]) / 2,
        [c.name for c in channels],
        parse_math=False,
        rotation=25,
        ha="right",
        fontsize=9,
    )
    ax.tick_params(axis="x", which="both", length=0)
    ax.set_xlim(0, ends[-1])
    ax.set_ylabel(f"shift by {name} [%]", parse_math=False)
    legend(ax, entries or [(zero, "no shift")])
    return ax
