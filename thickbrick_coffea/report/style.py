"""The look of all plots, and users' text kept from being read as mathematics."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from .._util.arrays import Array
from ..binning.grid import Grid

# Petroff's ten colours (arXiv:2107.02270), which stay apart for colour-blind readers.
COLOURS = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6"),
    *("#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd"),
)
#: Of a legend: each artist with its label.
Entries = list[tuple[Any, str]]
_SIGNAL_COLOURS = ("#000000", "#e0008c", "#007a33", "#0b1f8f", "#00b8a0")
_VIVID = (0, 1, 2, 4, 6, 9, 5)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SIZES = {
    "font.family": "DejaVu Sans",
    "font.size": 12,
    "mathtext.fontset": "dejavusans",
    "axes.labelsize": 13,
    "axes.linewidth": 1.2,
    "legend.fontsize": 10.5,
    "figure.figsize": (6.6, 4.9),
    "figure.constrained_layout.use": False,
    "figure.autolayout": False,
    **{f"{axis}tick.labelsize": 11.5 for axis in "xy"},
    **{f"{axis}tick.major.size": 7 for axis in "xy"},
    **{f"{axis}tick.minor.size": 3.5 for axis in "xy"},
    # Ticks take most of the time of a plot.
    **{f"{axis}tick.minor.ndivs": 2 for axis in "xy"},
}


def styled() -> Any:
    return matplotlib.style.context([mplhep.style.ROOT, _SIZES])


@contextmanager
def drawing(ax: Axes | None) -> Iterator[Axes]:
    """The given axes, or new ones in our style."""
    if ax is not None:
        yield ax
        return
    from matplotlib import pyplot

    with styled():
        figure, ax = pyplot.subplots(layout="constrained")
        yield ax
    # The figure grows by its legend, so that a long one does not squeeze the plot.
    if box := ax.get_legend():
        labels = [text.get_text() for text in box.get_texts()]
        rows = math.ceil(len(labels) / _columns(labels))
        figure.set_figheight(figure.get_figheight() + 0.23 * (rows - 2))


def detached_axes() -> Axes:
    """Axes that pyplot does not know of, so that they open no window. Use within `styled`."""
    return FigureCanvasAgg(Figure(dpi=120)).figure.add_axes((0.1, 0.1, 0.85, 0.78))


def colour(index: int) -> str:
    """Past the tenth, the colours return lighter and darker by turns, so that none repeats."""
    turn, place = divmod(index, len(COLOURS))
    share, toward = 0.7 * turn / (turn + 0.5), turn % 2
    red, green, blue = (level + share * (toward - level) for level in to_rgb(COLOURS[place]))
    return to_hex((red, green, blue))


def signal_look(index: int) -> dict[str, Any]:
    """Colours that no background has, and then other dashes."""
    turn, place = divmod(index, len(_SIGNAL_COLOURS))
    dashes = ("-", "--", ":")[turn % 3]
    return {"color": _SIGNAL_COLOURS[place], "linestyle": dashes, "linewidth": 2.2}


def _columns(labels: list[str]) -> int:
    longest = max(map(len, labels))
    return 3 if longest < 18 else 2 if longest < 30 else 1


def legend(ax: Axes, entries: Entries) -> None:
    """Above the axes, where it hides nothing. Labels are shown exactly as they are."""
    box = ax.legend(
        [handle for handle, _ in entries],
        ["." for _ in entries],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=_columns([label for _, label in entries]),
        frameon=False,
        borderpad=0,
        columnspacing=1.2,
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)


def _is_mathematics(label: str) -> bool:
    """A label may be mathematics, as in hist; if it does not parse, it is text."""
    from matplotlib.mathtext import MathTextParser

    try:
        return "$" in label and bool(MathTextParser("path").parse(label))
    except ValueError:
        return False


def label_x(ax: Axes, label: str) -> None:
    ax.set_xlabel(label, parse_math=_is_mathematics(label))


def label_corner(ax: Axes, text: str) -> None:
    ax.text(0.96, 0.95, text, transform=ax.transAxes, ha="right", va="top", parse_math=False)


def relabel(ax: Axes, labels: Mapping[str, str]) -> None:
    """Replaces the names in a plot's legend, on its axes and at its ticks."""

    def look(text: str) -> dict[str, Any]:
        name, times, factor = text.rpartition(" × ") if " × " in text else (text, "", "")
        if name not in labels:
            return {"text": text}
        label = f"{labels[name]}{times}{factor}"
        return {"text": label, "parse_math": _is_mathematics(label)}

    box = ax.get_legend()
    axes = [axis for panel in (ax, *ax.child_axes) for axis in (panel.xaxis, panel.yaxis)]
    for text in [*(box.get_texts() if box else ()), *(axis.label for axis in axes), *ax.texts]:
        text.set(**look(text.get_text()))
    for axis in (ax.xaxis, ax.yaxis):
        ticks = [look(tick.get_text()) for tick in axis.get_ticklabels()]
        if any("parse_math" in tick for tick in ticks):
            texts = axis.set_ticklabels([tick["text"] for tick in ticks])
            for text, tick in zip(texts, ticks, strict=True):
                text.set(**tick)


def label_decades(ax: Axes) -> None:
    """Labels logarithmic axes in plain text, which is much quicker to draw than mathematics."""

    def label(value: float, _: Any) -> str:
        return "10" + f"{np.log10(value):.0f}".translate(_SUPERSCRIPTS)

    for panel in (ax, *ax.child_axes):
        if isinstance(panel, Axes) and panel.get_yscale() == "log":
            panel.yaxis.set_major_formatter(label)


def unroll(ax: Axes, grid: Grid) -> tuple[Array, Array]:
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
        if len(grid.components) == 2:
            outer = grid.components[1]
            names = [outer.describe(i).removeprefix(f"{outer.name} ") for i in range(outer.size)]
            ax.set_xticks((np.arange(outer.size) + 0.5) * grid.shape[0], names, parse_math=False)
    ax.set_xlim(edges[0], edges[-1])
    return order, edges


def cut_colour(index: int) -> str:
    """Never grey, which is the background's colour under the cuts, nor the signal's green."""
    return colour(len(COLOURS) * (index // len(_VIVID)) + _VIVID[index % len(_VIVID)])


def add_label(ax: Axes, experiment: str, conditions: str) -> None:
    """As "CMS Simulation" and "138 fb⁻¹ (13 TeV)" stand above a plot."""
    name, _, rest = experiment.partition(" ")
    look: dict[str, Any] = {"va": "bottom", "parse_math": False}
    first = ax.text(0, 1.008, name, transform=ax.transAxes, weight="bold", size=15, **look)
    ax.annotate(f" {rest}", (1, 0), xycoords=first, style="italic", **look)
    ax.text(1, 1.008, conditions, transform=ax.transAxes, ha="right", **look)
    if (experiment or conditions) and (box := ax.get_legend()):
        box.set_bbox_to_anchor((0, 1.08))
