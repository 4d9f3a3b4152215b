"""One function for each plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .._util.numerics import cumulative_shares, quantile_places
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..histograms.by_dataset import SUMW
from ..histograms.dense import BACKGROUND, YIELDS, DenseSums
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..histograms.yields import RegionYields, add_years
from ..samples.records import NOMINAL
from ..training.evaluation import evaluate
from ..training.problem.calibration import Calibration
from ..training.problem.events import on_one_score
from ..training.result import TrainingResult
from ..training.scan import Scan, significances
from .signal_plots import draw_categories_of_outputs
from .style import colour, cut_colour, drawing, legend, unroll


def at_equal_shares(levels: Array, bins: Array, source: DenseSums, target: DenseSums) -> Array:
    """Returns the cuts on one score that keep as much background as `levels` do on another.

    Each fold combines the classifier's outputs in its own way, so their scores differ.
    """

    def below(dense: DenseSums, fine_bin: int) -> tuple[Array, Array]:
        """The edges of the slices that hold background, and its share below each."""
        weights = np.abs(dense.total[BACKGROUND, fine_bin])
        used = np.flatnonzero(weights)
        edges = np.r_[used[:1], used + 1] if len(used) else [0]
        return dense.logits[edges], divide(np.r_[0, np.cumsum(weights[used])], weights.sum())

    moved = np.empty_like(levels)
    for fine_bin in np.unique(bins):
        shares = np.interp(levels[:, bins == fine_bin], *below(source, fine_bin))
        moved[:, bins == fine_bin] = np.interp(shares, *below(target, fine_bin)[::-1])
    return moved


def plot_thresholds(
    categorizer: Categorizer, sums: TrainingSums, *, ax: Axes | None = None
) -> Axes:
    """The thresholds, over the density of the background (grey) and the signal (contours).

    A band about each reaches over the thresholds that were trained without each fold.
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
    if combination and not combination.is_one_score:
        with drawing(ax) as ax:
            draw_categories_of_outputs(ax, unwrap(categorizer), unwrap(sums))
        return ax
    dense = on_one_score(unwrap(categorizer).stored, unwrap(sums))[1].dense
    fine_bins, bounded = dense.grid.fine_bins, dense.slices.score_range != "logit"
    with drawing(ax) as ax:
        order, edges = unroll(ax, fine_bins)
        shares = cumulative_shares(np.abs(dense.total[YIELDS]).sum(axis=1)).mean(axis=0)
        low, high = quantile_places(shares, [0.005, 0.99975])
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

        def levels_of(fold: int | None) -> Array:
            scores = categorizer.thresholds(
                x if curved else tuple(fine_bins.centres) or None, fold=fold
            )
            if not curved:
                scores = np.broadcast_to(scores, (len(scores), fine_bins.size))[:, order]
            levels = np.where(np.abs(scores) < CLOSED, dense.slices.to_logit(scores), np.nan)
            if fold is None or combination is None:
                return levels
            of_fold = on_one_score(unwrap(categorizer).without_fold(fold).stored, unwrap(sums))[
                1
            ].dense
            bins = np.searchsorted(edges, x, "right") - 1 if curved else np.arange(len(order))
            return at_equal_shares(levels, order[bins], of_fold, dense)

        levels = levels_of(None)
        by_fold = np.array([levels, *map(levels_of, range(categorizer.folds))])
        bands = zip(np.fmin.reduce(by_fold), np.fmax.reduce(by_fold), strict=True)
        for c, (level, band) in enumerate(
            zip(levels, bands, strict=True), int(not categorizer.reject)
        ):
            # Each line is thinner than the last, so that none hides another where they coincide.
            width = 1.4 + 5 * (categorizer.categories - 1 - c) / max(len(levels), 6)
            look: dict[str, Any] = {"color": cut_colour(c), "linewidth": width, "zorder": 3}
            shade: dict[str, Any] = {"color": cut_colour(c), "linewidth": 0}
            shade["alpha"] = min(0.3, 0.8 / len(levels))
            if curved:
                entries.append((ax.plot(x, level, **look)[0], f"cut for category {c}"))
                ax.fill_between(x, *band, **shade)
            else:
                entries.append(
                    (ax.stairs(level, edges, baseline=None, **look), f"cut for category {c}")
                )
                ax.fill_between(edges.repeat(2)[1:-1], *np.repeat(band, 2, axis=1), **shade)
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
        name = combination and (combination.usual_name or "signal / background, from all outputs")
        ax.set_ylabel("learned score" if categorizer.features else "score")
        if combination and not categorizer.features:
            ax.set_ylabel(f"{'logit of' if combination.usual_name else 'log of'} {name}")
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
        learned, flat, in_sample = zip(*significances(scan).values(), strict=True)
        for shift, estimates, label in (
            (-0.05, learned, "learned, held out"),
            (0.05, flat, "flat, held out"),
        ):
            if estimates[0] is not None:
                z, error = np.array([estimate or (np.nan, np.nan) for estimate in estimates]).T
                bars = ax.errorbar(counts + shift, z, error, fmt="o-", color=colour(len(entries)))
                entries.append((bars, label))
        entries.append((ax.plot(counts, in_sample, ":", color=colour(0))[0], "learned, in sample"))
        if np.isfinite(scan.limit):
            entries.append(
                (
                    ax.axhline(scan.limit, color="black", linestyle="--"),
                    "endless categories and simulation",
                )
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
        if not (total := values.sum()):
            continue
        line = ax.stairs(
            values / total / widths, edges, baseline=None, color=cut_colour(c), linewidth=2
        )
        places = edges[:-1] + widths * (c + 1) / (after.categories + 1)
        errors = np.sqrt(variances.clip(0)) / abs(total) / widths
        ax.errorbar(
            places, values / total / widths, errors, fmt="none", color=cut_colour(c), linewidth=1
        )
        entries.append((line, f"category {c}"))
    if shape.min() > 0 and shape.max() > 50 * shape.min():
        ax.set(yscale="log", ylim=(shape.min() / 10, None))
    ax.set_ylabel("shape, with an area of 1")
    ax.text(0.96, 0.95, process, transform=ax.transAxes, ha="right", va="top", parse_math=False)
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
