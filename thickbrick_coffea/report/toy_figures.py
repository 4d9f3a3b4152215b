"""The figures of the paper's toy (§4), drawn again with this package."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._io.files import PathLike, atomic, refuse_existing, within
from ..categorizer.categorizer import Categorizer
from ..histograms.training_sums import TrainingSums
from ..samples.toy import HALF_WIDTH, toy_ratio, toy_sample
from ..training.evaluation import evaluate
from ..training.paper.lloyd_options import Lloyd
from ..training.train import train
from .style import Entries, colour, legend, styled
from .threshold_plots import plot_thresholds

_NAMES = ("thresholds", "regions", "shapes", "performance")
_ONE_IN_TEN = 1 / 9


def _regions(ax: Axes, categorizer: Categorizer) -> None:
    values = np.linspace(-HALF_WIDTH, HALF_WIDTH, 400, endpoint=False) + HALF_WIDTH / 400
    x, x_c = np.meshgrid(values, values)
    ratio = toy_ratio(x, x_c)
    colours = ["white", *map(colour, range(categorizer.categories))]
    category = categorizer(x, ratio / (1 + ratio))
    shades = ListedColormap(colours)
    ax.pcolormesh(x, x_c, category, cmap=shades, vmin=-1.5, vmax=len(colours) - 1.5)
    ax.set(xlabel="x", ylabel="$x_c$")
    legend(ax, [(Patch(color=shade), f"category {c}") for c, shade in enumerate(colours[1:])])


def _shapes(ax: Axes, categorizer: Categorizer, sums: TrainingSums) -> None:
    cells, edges = evaluate(categorizer, sums, signal_strength=_ONE_IN_TEN), sums.axes[0].edges
    signal = cells.signal[:, -1] / np.diff(edges)
    background = cells.background[:, -1] / np.diff(edges)
    below = ax.stairs(background, edges, fill=True, color=colour(0))
    top = ax.stairs(background + signal, edges, baseline=background, fill=True, color=colour(1))
    ax.set(xlabel="x", ylabel="density in the top category")
    legend(ax, [(below, "background"), (top, "signal, S/B = 1/9")])


def _performance(ax: Axes, sums: TrainingSums, options: dict[str, Any]) -> None:
    counts = [1, 2, 3, 4]
    entries: Entries = []
    options = options | {"reject": True, "signal_strength": _ONE_IN_TEN}
    for method, label in ("exact", "cuts that depend on x"), ("flat", "flat cuts"):
        scored = [train(sums, count, method=method, **options).in_sample for count in counts]
        values = [figures.normalised_distances["pearson"] for figures in scored]
        entries.append((ax.plot(counts, values, "o-", color=colour(len(entries)))[0], label))
    limit = scored[0].limits["pearson"] / (1 + _ONE_IN_TEN)
    entries.append((ax.axhline(limit, color="black", linestyle="--"), "C → ∞"))
    ax.set(xlabel="categories", ylabel="normalised Pearson distance", xticks=counts)
    legend(ax, entries)


def draw_toy_figures(directory: PathLike, events: int, seed: int, overwrite: bool) -> list[Path]:
    paths = [within(directory, f"toy_{name}.png") for name in _NAMES]
    refuse_existing(paths, overwrite)
    toy = toy_sample(events, seed=seed)
    sums = TrainingSums.from_arrays(
        toy.x, toy.p, toy.label, toy.weight, axis=toy.axis, folds=1, subdivisions=8, slices=768
    )
    options: dict[str, Any] = {"distance": "pearson", "purity": "score", "training_ratio": 1.0}
    kernel = Lloyd(kernel="rectangular", bandwidth=0.1)
    selector = {"categories": 1, "reject": True, "method": kernel}
    cases: dict[str, dict[str, Any]] = {
        "Best flat cut": selector | {"method": "flat"},
        "Pearson selector": selector,
        "Neyman selector": selector | {"distance": "neyman"},
        "Pearson, 2 categories": {"categories": 2, "method": kernel},
        "Pearson, 3 categories": {"categories": 3, "method": kernel},
    }
    trained = {name: train(sums, **options | case).categorizer for name, case in cases.items()}
    with styled():
        figures = [Figure(layout="constrained", figsize=size) for size in [(17, 10)] * 3 + [None]]
        for i, (name, categorizer) in enumerate(trained.items(), 1):
            first, second, third = (figure.add_subplot(2, 3, i) for figure in figures[:3])
            plot_thresholds(categorizer, sums, ax=first)
            _regions(second, categorizer)
            _shapes(third, categorizer, sums)
            for ax in (first, second, third):
                ax.set_title(name, pad=42, loc="left", fontweight="bold")
        _performance(figures[3].subplots(), sums, options)
        for figure, path in zip(figures, paths, strict=True):
            with atomic(path) as stream:
                figure.savefig(stream, format="png", dpi=90)
    return paths
