"""Plots for several hypotheses, and for several outputs."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._util.errors import InputError
from ..categorizer.categorizer import Categorizer
from ..categorizer.combination import in_order
from ..categorizer.thresholds import StoredThresholds
from ..fit.hypotheses import scanned_values
from ..histograms.kept_events import View
from ..histograms.score_sums import ScoreSums
from ..problem.events import OutputEvents
from ..problem.recalibration import Recalibrator
from ..training.result import TrainingResult
from .style import cut_colour, drawing, legend

_POINTS = 6000


def plot_limits(result: TrainingResult | Categorizer, *, ax: Axes | None = None) -> Axes:
    """The expected limit on each hypothesis, with its bands of 1σ and 2σ.

    Args:
        result: Of a training with several hypotheses, or its categorizer. If their names differ in
            one number, such as a mass, that is the horizontal axis.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    record = (result if isinstance(result, Categorizer) else result.categorizer).training.get(
        "hypotheses"
    )
    bands = {name: one["limit_band"] for name, one in (record or {}).items() if one["limit_band"]}
    if not bands:
        raise InputError("There are no limits to draw. Train with FitModel(hypotheses=...).")
    values = scanned_values(bands)
    places = values or {name: float(i) for i, name in enumerate(bands)}
    names = sorted(bands, key=places.__getitem__)
    x, band = [places[name] for name in names], np.array([bands[name] for name in names]).T
    with drawing(ax) as ax:
        wide = ax.fill_between(x, band[0], band[4], color="#ffdf7f")
        narrow = ax.fill_between(x, band[1], band[3], color="#85d1fb")
        (median,) = ax.plot(x, band[2], "o--", color="black")
        ax.set(
            yscale="log", ylabel="expected limit on the signal strength, 95% CL", xlim=(x[0], x[-1])
        )
        ax.set_xlabel("mass, or other value in the hypothesis's name" if values else "hypothesis")
        if not values:
            ax.set_xticks(x, names, parse_math=False, rotation=30)
        legend(ax, [(median, "median"), (narrow, "±1σ"), (wide, "±2σ")])
    return ax


def draw_categories_of_outputs(ax: Axes, stored: StoredThresholds, sums: ScoreSums) -> None:
    """Simulated events of the bin with most signal, coloured by category."""
    in_order(stored.combination, dict.fromkeys(sums.outputs))
    events = OutputEvents(sums)
    signal = events.nominal.weight * events.nominal.label
    inside = np.flatnonzero(events.bin == (peak := np.bincount(events.bin, signal).argmax()))
    shown = View(*(column[..., inside[:: len(inside) // _POINTS + 1]] for column in events.nominal))
    own = Recalibrator(events).signal_outputs
    pair = [*own, *(k for k in range(len(events.outputs)) if k not in own), 0][:2]
    values = shown.outputs[pair] if events.logits else shown.outputs[pair].clip(1e-4, 1 - 1e-4)
    category = events.categories(stored, shown)
    ax.scatter(
        values[0],
        values[1],
        s=5,
        linewidths=0,
        c=[cut_colour(c) if c >= 0 else "0.85" for c in category],
        rasterized=True,
    )
    if not events.logits:
        ax.set(xscale="logit", yscale="logit")
    ax.set_xlabel(
        f"output {events.outputs[pair[0]]}, in {events.grid.describe([peak])}", parse_math=False
    )
    ax.set_ylabel(f"output {events.outputs[pair[1]]}", parse_math=False)
    legend(ax, [(Patch(color=cut_colour(c)), name) for c, name in enumerate(stored.names)])
