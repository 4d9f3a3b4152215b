"""Plots for several hypotheses, and for several outputs."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from .._util.arrays import FEATURE
from .._util.errors import InputError
from ..categorizer.categorizer import Categorizer
from ..categorizer.combination import Combination, in_order
from ..categorizer.thresholds import Thresholds
from ..fit.hypotheses import scanned_values
from ..histograms.score_sums import ScoreSums
from ..training.problem.events import OutputEvents
from ..training.problem.recalibration import Recalibrator
from ..training.record import Record
from ..training.result import TrainingResult
from .style import Entries, colour, cut_colour, drawing, label_corner, legend, unroll

_POINTS = 6000


def plot_limits(result: TrainingResult | Categorizer, *, ax: Axes | None = None) -> Axes:
    """The expected limit on each hypothesis, with its bands of 1σ and 2σ, beside the other cuts'.

    Args:
        result: Of a training with several hypotheses, or its categorizer. If their names differ in
            one number, such as a mass, that is the horizontal axis.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        Those axes.
    """
    record = Record.of(result if isinstance(result, Categorizer) else result.categorizer)
    hypotheses = {name: h for name, h in record.whole.hypotheses.items() if h.limit_band}
    if not hypotheses:
        raise InputError("There are no limits to draw. Train with FitModel(hypotheses=...).")
    values = scanned_values(hypotheses)
    places = values or {name: float(i) for i, name in enumerate(hypotheses)}
    names = sorted(hypotheses, key=places.__getitem__)
    x = [places[name] for name in names]
    band = np.array([hypotheses[name].limit_band for name in names]).T
    flat = np.array([(hypotheses[name].flat_limit or [np.nan])[0] for name in names])
    medians = [(band[2], "learned cuts")]
    if np.isfinite(flat).all():
        medians.append((flat, "flat cuts"))
    if record.learned and len(medians) > 1:
        medians.reverse()
    band = band * medians[0][0] / band[2]
    with drawing(ax) as ax:
        wide = ax.fill_between(x, band[0], band[4], color="#ffdf7f")
        narrow = ax.fill_between(x, band[1], band[3], color="#85d1fb")
        entries: Entries = [
            (ax.plot(x, limits, style, color="black")[0], name)
            for (limits, name), style in zip(medians, ("o--", ":"), strict=False)
        ]
        nominal = ax.axhline(1, color=colour(2), linewidth=1.8)
        ax.set(yscale="log", ylabel="expected limit on μ, 95% CL", xlim=(x[0], x[-1]))
        ax.set_xlabel("hypothesis")
        if not values:
            ax.set_xticks(x, names, parse_math=False, rotation=30)
        legend(ax, [*entries, (narrow, "±1σ"), (wide, "±2σ"), (nominal, "μ = 1")])
    return ax


def draw_learned_term(combination: Combination | None, feature: str, *, ax: Axes) -> Axes:
    """One feature's lines in a learned score, and in p if no classifier gives that."""
    assert combination is not None
    place = combination.outputs.index(FEATURE + feature)
    knots = combination.knots[place]
    ends = np.cumsum([len(of_input) + 1 for of_input in combination.knots])
    logit, alone, times_p = np.split(np.array(combination.sets[0].weights), ends, axis=1)[place][:3]
    lines = {"like background (p = 0)": alone, "like signal (p = 1)": alone + times_p}
    entries: Entries = []
    for name, heights in (lines | ({"to the logit of p": logit} if logit.any() else {})).items():
        ax.plot(knots[-1] + (np.ptp(knots) or 1) / 10, heights[-1], "o", color=colour(len(entries)))
        entries.append((ax.plot(knots, heights[:-1], color=colour(len(entries)))[0], name))
    ax.set_xlabel(feature, parse_math=False)
    ax.set_ylabel("term of the score")
    legend(ax, entries)
    return ax


def draw_categories_of_outputs(ax: Axes, thresholds: Thresholds, sums: ScoreSums) -> None:
    """Simulated events of the bin that matters most, coloured by category. Those whose category
    changes from fold to fold are pale."""
    combination = thresholds.stored.combination
    assert combination is not None
    in_order(combination, dict.fromkeys(sums.outputs))
    events = OutputEvents(sums)
    outputs = events.nominal.outputs
    weight = events.nominal.weight * events.nominal.label
    if combination.scales:
        # A signed output is large where an event tells much.
        weight = weight * np.square(outputs[0])
    inside = np.flatnonzero(events.bin == (peak := np.bincount(events.bin, weight).argmax()))
    if len(outputs) == 1:
        inside = np.arange(len(events.bin))
    shown = events.subset(inside[:: len(inside) // _POINTS + 1])
    category = events.categories(thresholds.stored, shown)
    colours = np.array([to_rgba(cut_colour(c) if c >= 0 else "0.6") for c in category])
    for fold in range(thresholds.folds):
        moves = events.categories(thresholds.without_fold(fold).stored, shown) != category
        colours[moves, 3] = 0.25
    first = [] if combination.scales else Recalibrator(events).signal_outputs
    pair = [*first, *(k for k in range(len(outputs)) if k not in first)][:2]
    values = list(shown.outputs[pair])
    ax.set_ylabel(events.outputs[pair[-1]], parse_math=False)
    if not (events.logits or combination.scales):
        values = [output.clip(1e-4, 1 - 1e-4) for output in values]
        ax.set(yscale="logit", xscale="logit" if len(pair) > 1 else "linear")
    if len(pair) == 1:
        order, edges = unroll(ax, sums.layout.grid.fine_bins)
        spread = np.argsort(order)[shown.bin] + np.random.default_rng(0).random(len(category))
        values.insert(0, np.interp(spread, np.arange(len(edges)), edges))
    else:
        ax.set_xlabel(events.outputs[pair[0]], parse_math=False)
        label_corner(ax, events.grid.describe([peak]))
    ax.scatter(values[0], values[1], s=6, linewidths=0, c=colours, rasterized=True)
    names = thresholds.stored.names
    legend(ax, [(Patch(color=cut_colour(c)), name) for c, name in enumerate(names)])
