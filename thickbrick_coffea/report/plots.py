"""One function for each plot."""

from typing import Any

import numpy as np
from hist.intervals import poisson_interval
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

from .._util.arrays import Array, divide
from .._util.errors import InputError, check_count
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates, visible_data
from ..histograms.by_dataset import SUMW
from ..histograms.dense import BACKGROUND, YIELDS
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..samples.records import NOMINAL
from ..training.calibration import Calibration
from ..training.evaluation import evaluate
from ..training.outputs.events import on_one_score
from ..training.result import TrainingResult, in_sample_z
from ..training.scan import Scan
from .signal_plots import draw_categories_of_outputs
from .style import colour, drawing, label_x, legend


def _unroll(ax: Axes, grid: Grid) -> tuple[Array, Array]:
    """Labels the x axis. Returns the bins from left to right, and their edges there."""
    order, edges = grid.unrolled, np.arange(grid.size + 1.0)
    if len(grid.components) == 1 and grid.components[0].edges:
        edges = np.array(grid.components[0].edges)
        label_x(ax, grid.components[0].label)
    elif len(grid.components) == 1:
        ax.set_xticks(edges[:-1] + 0.5, map(str, grid.components[0].labels), parse_math=False)
        label_x(ax, grid.components[0].label)
    else:
        label_x(ax, "bin of " + " within ".join(grid.names) if grid.names else "all events")
        for edge in edges[grid.shape[0] : -1 : grid.shape[0]] if grid.names else ():
            ax.axvline(edge, color="grey", linewidth=0.7, linestyle=":")
    ax.set_xlim(edges[0], edges[-1])
    return order, edges


def plot_thresholds(
    categorizer: Categorizer, sums: TrainingSums, *, ax: Axes | None = None
) -> Axes:
    """The thresholds, over the density of the background (grey) and the signal (contours).

    Categories that are regions of several outputs are drawn as events, in the plane of two.

    Args:
        categorizer: The cuts.
        sums: The simulation.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    trainable_sums(sums, or_outputs=True)
    combination = unwrap(categorizer).stored.combination
    if combination and combination.kind != "purity":
        with drawing(ax) as ax:
            draw_categories_of_outputs(ax, unwrap(categorizer).stored, unwrap(sums))
        return ax
    dense = on_one_score(unwrap(categorizer).stored, unwrap(sums))[1].dense
    fine_bins, bounded = dense.grid.fine_bins, dense.slices.score_range != "logit"
    with drawing(ax) as ax:
        order, edges = _unroll(ax, fine_bins)
        share = np.cumsum(sum(np.abs(q).sum(axis=0) / np.abs(q).sum() for q in dense.total[YIELDS]))
        low, high = np.searchsorted(share, [0.01, 1.9995])
        bounds = np.unique(np.linspace(low, high + 1, 41).astype(int))
        logits = dense.logits[bounds]
        density = np.add.reduceat(dense.total[YIELDS, order, : bounds[-1]], bounds[:-1], axis=-1)
        signal, background = divide(density, np.diff(edges)[:, None] * np.diff(logits))
        top = background.max() or 1.0
        shown = np.ma.masked_less_equal(background.T, 0)
        ax.pcolormesh(edges, logits, shown, cmap="Greys", norm=LogNorm(top / 1e4, top * 10))
        if min(signal.shape) > 1:
            middles = (edges[:-1] + edges[1:]) / 2, (logits[:-1] + logits[1:]) / 2
            levels = signal.max() * np.array([0.1, 0.4, 0.75])
            ax.contour(*middles, signal.T, levels, colors="#1a7f4b", linewidths=1)
        entries: list[tuple[Any, str]] = [(Patch(color="0.6"), "background")]
        entries.append((Line2D([], [], color="#1a7f4b", linewidth=1), "signal"))

        curved = categorizer.smooth and len(fine_bins.components) == 1
        x = np.linspace(edges[0], edges[-1], 400, endpoint=False)
        scores = categorizer.thresholds(x if curved else tuple(fine_bins.centres) or None)
        scores = (
            scores if curved else np.broadcast_to(scores, (len(scores), fine_bins.size))[:, order]
        )
        levels = np.where(np.abs(scores) < CLOSED, dense.slices.to_logit(scores), np.nan)
        for c, level in enumerate(levels, int(not categorizer.reject)):
            look: dict[str, Any] = {"color": colour(c), "linewidth": 2.2}
            line = (
                ax.plot(x, level, **look)[0]
                if curved
                else ax.stairs(level, edges, baseline=None, **look)
            )
            entries.append((line, f"cut for category {c}"))
        ax.set_ylim(logits[0], logits[-1])
        if bounded:
            shares = np.array([1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.5])
            shares = (
                np.r_[shares, 1 - shares[-2::-1]] if np.ptp(logits) > 5 else np.arange(1, 10) / 10
            )
            ticks = np.log(shares / (1 - shares))
            ticks = ticks[(ticks >= logits[0]) & (ticks <= logits[-1])]
            ax.set_yticks(ticks, [f"{score:.6g}" for score in dense.slices.from_logit(ticks)])
            ax.yaxis.set_minor_locator(NullLocator())
        ax.set_ylabel("log(signal / background), from all outputs" if combination else "score")
        legend(ax, entries)
    return ax


def plot_templates(
    templates: Templates,
    category: int,
    *,
    unblind: bool = False,
    ax: Axes | None = None,
    model: FitModel | None = None,
) -> Axes:
    """The stacked processes of one category, with the background's MC error.

    Args:
        templates: From an `ApplicationProcessor`.
        category: Which one.
        unblind: Whether to show all the collision data.
        ax: The matplotlib axes to draw on. By default, new ones.
        model: Its `show_data` says where data is shown while blind. By default `templates.model`.

    Returns:
        Those axes.
    """
    visible = visible_data(templates, model, unblind)
    category = check_count("category", category, 0, templates.categorizer.categories - 1)
    with drawing(ax) as ax:
        layout = unwrap(templates).layout
        order, edges = _unroll(ax, layout.grid)
        starts = np.arange(len(order))
        if own := layout.categorizer.bin_edges_on(layout.grid):
            starts = np.flatnonzero(
                np.diff(layout.grid.wider_bins(own[category])[order], prepend=-1)
            )
        edges, shown = edges[[*starts, -1]], np.minimum.reduceat(visible[category, order], starts)
        by_role: dict[str, dict[str, Array]] = {"background": {}, "signal": {}, "data": {}}
        for name, process in unwrap(templates).yields.items():
            cells = process.sums[NOMINAL][:, category][:, order]
            by_role[process.role][name] = np.add.reduceat(cells, starts, axis=1)
        if (described := stored_model(model or templates.model)) and described.hypotheses:
            # They exclude each other, so they are not stacked.
            alternatives, by_role["signal"] = by_role["signal"], {}
        else:
            alternatives = {}
        entries, floor = list[tuple[Any, str]](), np.zeros(len(starts))
        for i, (name, (values, _)) in enumerate(
            (by_role["background"] | by_role["signal"]).items()
        ):
            entries.append(
                (ax.stairs(floor + values, edges, baseline=floor, fill=True, color=colour(i)), name)
            )
            floor = floor + values
        for name, (values, _) in alternatives.items():
            entries.append(
                (ax.stairs(values, edges, color=colour(len(entries)), linewidth=2), name)
            )
        total, variance = sum(by_role["background"].values(), np.zeros((2, len(starts))))
        error = np.sqrt(variance)
        band = ax.stairs(
            total + error, edges, baseline=total - error, hatch="////", linewidth=0, color="black"
        )
        entries.append((band, "MC error"))
        if shown.any() and by_role["data"]:
            counts = np.sum(list(by_role["data"].values()), axis=0)[SUMW]
            counts, middles = counts[shown], (edges[:-1] + edges[1:])[shown] / 2
            errors = np.abs(poisson_interval(counts.clip(0)) - counts)
            entries.append((ax.errorbar(middles, counts, errors, fmt=".", color="black"), "data"))
        ax.autoscale(axis="y")
        ax.set_ylim(min(0.0, float((total - error).min())), None)
        place = [layout.region, layout.categorizer.names[category] * (not layout.control)]
        ax.set_ylabel(f"events in {', '.join(filter(None, place))}", parse_math=False)
        legend(ax, entries)
    return ax


def plot_scan(scan: Scan, *, ax: Axes | None = None) -> Axes:
    """Z against the number of categories, beside flat cuts and the limit.

    Args:
        scan: From `scan`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    counts, results = np.array(list(scan.results)), list(scan.results.values())
    with drawing(ax) as ax:
        entries: list[tuple[Any, str]] = []
        for shift, field, label in (
            (-0.05, "significance", "held out"),
            (0.05, "flat_significance", "flat, held out"),
        ):
            if getattr(results[0], field) is not None:
                z, error = np.array([getattr(result, field) for result in results]).T
                bars = ax.errorbar(counts + shift, z, error, fmt="o-", color=colour(len(entries)))
                entries.append((bars, label))
        in_sample = [in_sample_z(result)[0] for result in results]
        entries.append((ax.plot(counts, in_sample, ":", color=colour(0))[0], "in sample"))
        if np.isfinite(scan.limit):
            entries.append(
                (ax.axhline(scan.limit, color="black", linestyle="--"), "C → ∞, no MC error")
            )
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set(xlabel="categories", ylabel="expected significance")
        legend(ax, entries)
    return ax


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
        order, edges = _unroll(ax, unwrap(sums).layout.grid)
        entries = []
        for c, (background, sculpting) in enumerate(
            zip(evaluation.background.T, evaluation.sculpting, strict=True)
        ):
            ratio = divide(background * inclusive.sum(), inclusive * background.sum())
            ratio[inclusive <= 0] = np.nan
            line = ax.stairs(ratio[order], edges, baseline=None, color=colour(c), linewidth=2)
            entries.append((line, f"{c}: JS {sculpting.distance:.2f}, noise {sculpting.noise:.2f}"))
        ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
        ax.set_ylim(0, None)
        ax.set_ylabel("background shape / inclusive")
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
        points = ax.errorbar(
            closure.predicted, closure.observed, closure.uncertainty, fmt="o", color=colour(0)
        )
        ax.set(xlabel="predicted p, classes balanced", ylabel="share of signal")
        outcome = "passes" if closure.passes else "fails"
        legend(ax, [(points, f"labels: closure {outcome}"), (diagonal, "perfect")])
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
