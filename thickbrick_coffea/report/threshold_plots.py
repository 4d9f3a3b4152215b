"""The plot of the cuts, over the simulated events."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from .._util.arrays import Array, divide
from .._util.numerics import cumulative_shares, quantile_places
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..histograms.dense import BACKGROUND, YIELDS, DenseSums
from ..histograms.score_sums import ScoreSums
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..training.problem.events import on_one_score
from .signal_plots import draw_categories_of_outputs
from .style import Entries, cut_colour, drawing, legend, unroll

_SIGNAL = "#1a7f4b"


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
    with drawing(ax) as ax:
        order, edges = unroll(ax, dense.grid.fine_bins)
        logits = _draw_densities(ax, dense, order, edges)
        entries = _draw_cuts(ax, categorizer, unwrap(sums), dense, order, edges)
        ax.set_ylim(logits[0], logits[-1])
        if dense.slices.score_range != "logit":
            _label_scores(ax, dense, logits)
        ax.set_ylabel("learned score" if categorizer.features else "score")
        if combination and not categorizer.features:
            name = combination.usual_name
            ax.set_ylabel(f"logit of {name}" if name else "log of signal / background")
        legend(ax, [(Line2D([], [], color=_SIGNAL, linewidth=1), "signal"), *entries])
    return ax


def _draw_densities(ax: Axes, dense: DenseSums, order: Array, edges: Array) -> Array:
    """Returns the edges along the score, on its smooth scale."""
    shares = cumulative_shares(np.abs(dense.total[YIELDS]).sum(axis=1)).mean(axis=0)
    low, high = quantile_places(shares, [0.005, 0.99975])
    bounds = np.unique(np.linspace(low, high + 1, 41).astype(int))
    logits = dense.logits[bounds]
    density = np.add.reduceat(dense.total[YIELDS, order, : bounds[-1]], bounds[:-1], axis=-1)
    signal, background = divide(density, np.diff(edges)[:, None] * np.diff(logits))
    top = background.max() or 1.0
    shown, greys = np.ma.masked_less_equal(background.T, 0), LogNorm(top / 1e4, top * 10)
    mesh = ax.pcolormesh(edges, logits, shown, cmap="Greys", norm=greys, rasterized=True)
    bar = ax.inset_axes((1.02, 0, 0.035, 1))
    ax.figure.colorbar(mesh, cax=bar, label="density of the background")
    if min(signal.shape) > 1:
        middles = (edges[:-1] + edges[1:]) / 2, (logits[:-1] + logits[1:]) / 2
        levels = signal.max() * np.array([0.1, 0.4, 0.75])
        ax.contour(*middles, signal.T, levels, colors=_SIGNAL, linewidths=1)
    return logits


def _draw_cuts(
    ax: Axes, cuts: Categorizer, sums: ScoreSums, dense: DenseSums, order: Array, edges: Array
) -> Entries:
    """Draws each with a band over the folds. `dense` is on the score of all folds."""
    fine_bins = dense.grid.fine_bins
    curved = cuts.smooth and len(fine_bins.components) == 1
    x = np.linspace(edges[0], edges[-1], 400, endpoint=False)
    bins = order[np.searchsorted(edges, x, "right") - 1] if curved else order

    def levels_of(fold: int | None) -> Array:
        scores = cuts.thresholds(x if curved else tuple(fine_bins.centres) or None, fold=fold)
        if not curved:
            scores = np.broadcast_to(scores, (len(scores), fine_bins.size))[:, order]
        levels = np.where(np.abs(scores) < CLOSED, dense.slices.to_logit(scores), np.nan)
        if fold is None or unwrap(cuts).stored.combination is None:
            return levels
        _, of_fold = on_one_score(unwrap(cuts).without_fold(fold).stored, sums)
        return at_equal_shares(levels, bins, of_fold.dense, dense)

    levels, entries = levels_of(None), []
    by_fold = np.array([levels, *map(levels_of, range(cuts.folds))])
    bands = np.stack([np.fmin.reduce(by_fold), np.fmax.reduce(by_fold)], axis=1)
    for c, (level, band) in enumerate(zip(levels, bands, strict=True), int(not cuts.reject)):
        # Each line is thinner than the last, so that none hides another where they coincide.
        width = 1.4 + 5 * (cuts.categories - 1 - c) / max(len(levels), 6)
        look: dict[str, Any] = {"color": cut_colour(c), "linewidth": width, "zorder": 3}
        if curved:
            line: Any = ax.plot(x, level, **look)[0]
        else:
            line, band = ax.stairs(level, edges, baseline=None, **look), band.repeat(2, axis=1)
        places = x if curved else edges.repeat(2)[1:-1]
        ax.fill_between(places, *band, color=cut_colour(c), lw=0, alpha=min(0.3, 0.8 / len(levels)))
        entries.append((line, f"cut for category {c}"))
    return entries


def _label_scores(ax: Axes, dense: DenseSums, logits: Array) -> None:
    """Puts round scores on an axis that is linear in their logit."""
    tail = np.array([1e-6, 1e-4, 1e-3, 0.01, 0.1])
    shares = np.r_[tail, 0.5, 1 - tail[::-1]] if np.ptp(logits) > 5 else np.arange(1, 10) / 10
    ticks = np.log(shares / (1 - shares))
    ticks = ticks[(ticks >= logits[0]) & (ticks <= logits[-1])]
    ax.set_yticks(ticks, [f"{score:.6g}" for score in dense.slices.from_logit(ticks)])
    ax.yaxis.set_minor_locator(NullLocator())
