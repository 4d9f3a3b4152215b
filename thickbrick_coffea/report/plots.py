"""Plots of a training: its scan, its sculpting, its calibration and its steps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..histograms.by_dataset import SUMW
from ..histograms.dense import BACKGROUND
from ..histograms.training_sums import TrainingSums
from ..histograms.yields import RegionYields, add_years
from ..samples.records import NOMINAL
from ..training.evaluation import evaluate
from ..training.problem.calibration import Calibration
from ..training.result import TrainingResult
from ..training.scan import Scan, significances
from .style import Entries, colour, cut_colour, drawing, label_corner, legend, unroll


def plot_scan(scan: Scan, *, ax: Axes | None = None) -> Axes:
    """Z against the number of categories, beside flat cuts and the limit.

    Args:
        scan: From `scan`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    counts, results = np.array(list(scan.results)), list(scan.results.values())
    if results[0].intervals:
        raise InputError("This scan is of errors, not of a significance. Print it instead.")
    with drawing(ax) as ax:
        entries: Entries = []
        learned, flat, in_sample = zip(*significances(scan).values(), strict=True)
        for shift, estimates, cuts in (-0.05, learned, "learned"), (0.05, flat, "flat"):
            if estimates[0] is not None:
                z, error = np.array([estimate or (np.nan, np.nan) for estimate in estimates]).T
                bars = ax.errorbar(counts + shift, z, error, fmt="o-", color=colour(len(entries)))
                entries.append((bars, f"{cuts}, held out"))
        entries.append((ax.plot(counts, in_sample, ":", color=colour(0))[0], "learned, in sample"))
        if np.isfinite(scan.limit):
            limit = ax.axhline(scan.limit, color="black", linestyle="--")
            entries.append((limit, "endless categories and simulation"))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set(xlabel="categories", ylabel="expected significance")
        legend(ax, entries)
    return ax


def _draw_category(ax: Axes, edges: Array, values: Array, errors: Array, c: int, count: int) -> Any:
    """Draws steps. The error bars of the `count` categories stand side by side in each bin."""
    places = edges[:-1] + np.diff(edges) * (c + 1) / (count + 1)
    ax.errorbar(places, values, errors, fmt="none", color=cut_colour(c), linewidth=1)
    return ax.stairs(values, edges, baseline=None, color=cut_colour(c), linewidth=2)


def plot_sculpting(categorizer: Categorizer, sums: TrainingSums, *, ax: Axes | None = None) -> Axes:
    """Each category's background shape over the inclusive one. Unsculpted is level at 1.

    Args:
        categorizer: The cuts.
        sums: The simulation.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    evaluation = evaluate(categorizer, sums)
    inclusive = unwrap(evaluation).inclusive[BACKGROUND]
    with drawing(ax) as ax:
        order, edges = unroll(ax, unwrap(sums).layout.grid)
        entries = []
        for c, (distance, noise) in enumerate(evaluation.sculpting):
            background, variance = evaluation.background[:, c], evaluation.background_variance[:, c]
            ratio = divide(background * inclusive.sum(), inclusive * background.sum())
            ratio[inclusive <= 0] = np.nan
            errors = np.sqrt(variance) * np.abs(divide(ratio, np.abs(background)))
            line = _draw_category(ax, edges, ratio[order], errors[order], c, categorizer.categories)
            entries.append((line, f"category {c}: {distance:.2f} ({noise:.2f})"))
        ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
        if ax.get_ylim()[1] > 6:
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, None)
        ax.set_ylabel("background shape over the uncut one")
        legend(ax, entries)
    return ax


def backgrounds_by_size(region: RegionYields) -> list[str]:
    """Returns the names of those with any yield, from the largest down."""
    processes = add_years(process for process in region.yields if process.role == "background")
    sizes = {name: abs(process.sums[NOMINAL][SUMW].sum()) for name, process in processes.items()}
    return sorted(filter(sizes.get, sizes), key=lambda name: -sizes[name])


def draw_shapes(before: RegionYields, after: RegionYields, process: str, *, ax: Axes) -> Axes:
    """One process along x before the cuts, and in each category, each scaled to an area of 1."""
    order, edges = unroll(ax, before.grid)
    uncut, by_category = (
        add_years(r.yields)[process].sums[NOMINAL][..., order] for r in (before, after)
    )
    widths = np.diff(edges)
    shape = uncut[SUMW, 0] / uncut[SUMW].sum() / widths
    entries = [(ax.stairs(shape, edges, fill=True, color="0.85"), "before the cuts")]
    for c, (values, variances) in enumerate(by_category.swapaxes(0, 1)):
        if total := values.sum():
            errors = np.sqrt(variances.clip(0)) / abs(total) / widths
            line = _draw_category(ax, edges, values / total / widths, errors, c, after.categories)
            entries.append((line, f"category {c}"))
    if shape.min() > 0 and shape.max() > 50 * shape.min():
        ax.set(yscale="log", ylim=(shape.min() / 10, None))
    ax.set_ylabel("shape, with an area of 1")
    label_corner(ax, process)
    legend(ax, entries)
    return ax


def plot_calibration(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """The share of signal against the predicted p, with the classes balanced.

    Args:
        calibration: From `calibrate`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    closure = calibration.closure
    with drawing(ax) as ax:
        (diagonal,) = ax.plot([0, 1], [0, 1], "--", color="black", linewidth=1)
        points = ax.errorbar(*closure[:3], fmt="o", color=colour(0))
        ax.set_xlabel("estimated probability of signal, with balanced classes")
        ax.set_ylabel("share of signal")
        outcome = "agrees" if closure.passes else "does not quite agree"
        legend(ax, [(points, f"the simulation {outcome}"), (diagonal, "perfect")])
    return ax


def plot_convergence(result: TrainingResult | Categorizer, *, ax: Axes | None = None) -> Axes:
    """The distance after each step of Lloyd's algorithm.

    Args:
        result: Of a training with method="lloyd", or its categorizer.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    training = (result if isinstance(result, Categorizer) else result.categorizer).training
    if not training.get("history"):
        raise InputError('Only Lloyd\'s algorithm takes steps. Train with method="lloyd".')
    with drawing(ax) as ax:
        (line,) = ax.plot([distance for distance, _ in training["history"]], "o-", color=colour(0))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel="step", ylabel=f"{training['distance']} distance")
        ax.ticklabel_format(axis="y", useOffset=False)
        legend(ax, [(line, training["stopped"])])
    return ax
