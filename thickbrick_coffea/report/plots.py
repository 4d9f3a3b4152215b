"""One function for each plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from .._util.arrays import divide
from .._util.errors import InputError
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..histograms.dense import BACKGROUND, YIELDS
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..problem.calibration import Calibration
from ..problem.events import on_one_score
from ..training.evaluation import evaluate
from ..training.result import TrainingResult, in_sample_z
from ..training.scan import Scan
from .signal_plots import draw_categories_of_outputs
from .style import colour, cut_colour, drawing, legend, unroll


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
        order, edges = unroll(ax, fine_bins)
        share = np.cumsum(sum(np.abs(q).sum(axis=0) / np.abs(q).sum() for q in dense.total[YIELDS]))
        low, high = np.searchsorted(share, [0.01, 1.9995])
        bounds = np.unique(np.linspace(low, high + 1, 41).astype(int))
        logits = dense.logits[bounds]
        density = np.add.reduceat(dense.total[YIELDS, order, : bounds[-1]], bounds[:-1], axis=-1)
        signal, background = divide(density, np.diff(edges)[:, None] * np.diff(logits))
        top = background.max() or 1.0
        shown = np.ma.masked_less_equal(background.T, 0)
        mesh = ax.pcolormesh(
            edges, logits, shown, cmap="Greys", norm=LogNorm(top / 1e4, top * 10), rasterized=True
        )
        ax.figure.colorbar(
            mesh, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label="density of the background"
        )
        if min(signal.shape) > 1:
            middles = (edges[:-1] + edges[1:]) / 2, (logits[:-1] + logits[1:]) / 2
            levels = signal.max() * np.array([0.1, 0.4, 0.75])
            ax.contour(*middles, signal.T, levels, colors="#1a7f4b", linewidths=1)
        entries: list[tuple[Any, str]] = [(Line2D([], [], color="#1a7f4b", linewidth=1), "signal")]

        curved = categorizer.smooth and len(fine_bins.components) == 1
        x = np.linspace(edges[0], edges[-1], 400, endpoint=False)
        scores = categorizer.thresholds(x if curved else tuple(fine_bins.centres) or None)
        scores = (
            scores if curved else np.broadcast_to(scores, (len(scores), fine_bins.size))[:, order]
        )
        levels = np.where(np.abs(scores) < CLOSED, dense.slices.to_logit(scores), np.nan)
        for c, level in enumerate(levels, int(not categorizer.reject)):
            look: dict[str, Any] = {"color": cut_colour(c), "linewidth": 2.2}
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
        order, edges = unroll(ax, unwrap(sums).layout.grid)
        entries = []
        for c, (background, sculpting) in enumerate(
            zip(evaluation.background.T, evaluation.sculpting, strict=True)
        ):
            ratio = divide(background * inclusive.sum(), inclusive * background.sum())
            ratio[inclusive <= 0] = np.nan
            line = ax.stairs(ratio[order], edges, baseline=None, color=cut_colour(c), linewidth=2)
            errors = np.sqrt(evaluation.background_variance[:, c]) * np.abs(
                divide(ratio, np.abs(background))
            )
            places = edges[:-1] + np.diff(edges) * (c + 1) / (categorizer.categories + 1)
            ax.errorbar(
                places, ratio[order], errors[order], fmt="none", color=cut_colour(c), linewidth=1
            )
            entries.append(
                (line, f"category {c}: {sculpting.distance:.2f} ({sculpting.noise:.2f})")
            )
        ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
        if ax.get_ylim()[1] > 6:
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, None)
        ax.set_ylabel("background shape over the uncut one")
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
        ax.set(
            xlabel="estimated probability of signal, with balanced classes",
            ylabel="share of signal",
        )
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
