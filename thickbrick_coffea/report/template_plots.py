"""Stacked plots of the templates, with the collision data where it may be seen."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from hist.intervals import poisson_interval
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullLocator

from .._util.arrays import Array, divide
from .._util.errors import check_count
from .._util.estimate import number
from .._util.public import unwrap
from ..fit.channels import Channel, prepare_channels
from ..fit.description import StoredModel, matches
from ..fit.likelihood import Likelihood
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates, visible_data
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.template_sums import SCORE_EDGES
from ..samples.records import NOMINAL
from ..training.record import Record
from .style import Entries, colour, drawing, label_corner, legend, signal_look, unroll

_HATCHED: dict[str, Any] = {"hatch": "////", "linewidth": 0, "color": "0.25"}
_MOST_BINS = 40
#: Σw and Σw² in each bin of a plot, by role and process.
ByRole = dict[str, dict[str, Array]]


def _with_effects(templates: Templates, model: StoredModel | None) -> dict[str, Array]:
    """Returns each process's Σw and Σw², and what a step in each measured parameter changes."""
    yields = unwrap(templates).yields.values()
    sums = {process.process: process.sums[NOMINAL] for process in yields}
    intervals = Record.of(templates.categorizer).whole.intervals
    parameters = (model or StoredModel()).parameters
    for name, parameter in parameters.by_name.items():
        # The upper end of the interval at 95%, if training found one.
        end = intervals[name][2][1] if name in intervals else None
        value = min(parameter.nominal + 1 if end is None else end, parameter.high)
        offsets = dict.fromkeys(parameters.by_name, 0.0) | {name: value - parameter.nominal}
        changes = (process.change(parameters, offsets) for process in yields)
        sums[f"{name} = {value:.3g}"] = sum(changes, 0 * next(iter(sums.values())))
    return sums


def _by_role(
    templates: Templates, sums: dict[str, Array], model: StoredModel | None, hypothesis: str | None
) -> ByRole:
    """With a hypothesis, the other signals are left out. A measurement stacks all processes."""
    model, roles = model or StoredModel(), templates.roles
    signals = ("*",) if hypothesis is None else model.chosen(hypothesis)
    by_role: ByRole = defaultdict(dict)
    for name, values in sums.items():
        if (role := roles.get(name, "effect")) != "signal" or matches(name, signals):
            by_role["background" if role == "signal" and model.measure else role][name] = values
    return by_role


def _relative_systematics(templates: Templates, model: StoredModel | None) -> Array:
    """On the background of the first region before the fit, shaped (category, bin)."""
    layout = unwrap(templates).layout
    relative = np.zeros(layout.categories * layout.grid.size)
    if "background" not in templates.roles.values():
        return relative.reshape(layout.categories, -1)
    # The backgrounds are those of any hypothesis.
    first = model.first_hypothesis if model else None
    if channels := prepare_channels(unwrap(templates).for_the_fit(), model, first).channels:
        fit = Likelihood(channels, poisson=True)
        shifts = fit.nominal.background_jacobian[: len(fit.predict.constrained)]
        by_bin = divide(np.linalg.norm(shifts, axis=0), fit.background)
        start = 0
        for bins in (channel.bins for channel in channels if channel.region == 0):
            relative[bins.cells] = by_bin[start + bins.bin_of_cells]
            start += len(bins.starts)
    return relative.reshape(layout.categories, -1)


def _ratio_panel(ax: Axes, edges: Array, relative: Array, label: str) -> Axes:
    """Returns a panel below the plot, with a band of some relative errors about 1."""
    panel = ax.inset_axes((0, -0.3, 1, 0.27), sharex=ax)
    panel.stairs(1 + relative, edges, baseline=1 - relative, **_HATCHED)
    panel.axhline(1, color="black", linewidth=0.8)
    panel.set_xlabel(ax.get_xlabel(), parse_math=ax.xaxis.label.get_parse_math())
    panel.set_ylabel(label, loc="center")
    panel.tick_params(axis="x", rotation=ax.get_xticklabels()[0].get_rotation())
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    return panel


def _draw_ratios(
    ax: Axes, edges: Array, by_role: ByRole, shown: Array, scale: Array, total: Array, error: Array
) -> Entries:
    """Draws the data and the measured parameters' effects, if any. Returns their legend."""
    has_data, entries = shown.any() and by_role["data"], []
    if not (has_data or by_role["effect"]):
        return []
    label = "over nominal" if by_role["effect"] else "data / bkg."
    panel = _ratio_panel(ax, edges, divide(error, total), label)
    per_event = np.where(total > 0, divide(scale, total), np.nan)
    for k, (name, (change, _)) in enumerate(by_role["effect"].items()):
        line = panel.stairs(1 + change * per_event, edges, baseline=None, **signal_look(k + 1))
        entries.append((line, name))
    if has_data:
        counts = np.sum(list(by_role["data"].values()), axis=0)[SUMW]
        middles = (edges[:-1] + edges[1:])[shown] / 2
        errors = np.abs(poisson_interval(counts.clip(0)) - counts)
        for axes, factor in ((panel, per_event), (ax, scale)):
            heights, bars = (counts * factor)[shown], (errors * factor)[:, shown]
            points: Any = axes.errorbar(middles, heights, bars, fmt=".", color="black")
        entries.append((points, "data"))
    panel.set_ylim(*np.clip(panel.get_ylim(), 0, 2.5))
    return entries


def _draw_stack(ax: Axes, edges: Array, by_role: ByRole, shown: Array, relative: Array) -> None:
    """`shown` marks the bins whose data may be seen, and `relative` holds the systematic errors."""
    widths = np.diff(edges)
    scale = np.ones(len(widths)) if np.allclose(widths, widths[0]) else widths.min() / widths
    entries: Entries = []
    total = np.zeros(len(widths))
    for name, (values, _) in by_role["background"].items():
        below = total
        total = total + values * scale
        patch = ax.stairs(total, edges, baseline=below, fill=True, color=colour(len(entries)))
        entries.append((patch, name))
    variance = sum((sums[SUMW2] for sums in by_role["background"].values()), 0 * total)
    error = np.sqrt(variance * scale**2 + (relative * total) ** 2)
    band = ax.stairs(total + error, edges, baseline=total - error, **_HATCHED)
    highest = max(((sums[SUMW] * scale).max() for sums in by_role["signal"].values()), default=0)
    factor = 10 ** int(np.log10(max(float(divide(total.max(), highest)), 1)))
    outline = [withStroke(linewidth=4.4, foreground="white")]
    for k, (name, (values, _)) in enumerate(by_role["signal"].items()):
        line = ax.stairs(values * scale * factor, edges, path_effects=outline, **signal_look(k))
        entries.append((line, name + f" × {number(factor)}" * (factor > 1)))
    entries.append((band, "total uncertainty" if relative.any() else "MC error"))
    entries += _draw_ratios(ax, edges, by_role, shown, scale, total, error)
    ax.margins(y=0.2)
    ax.autoscale(axis="y")
    positive = total[total > 0]
    if len(positive) and positive.max() > 20 * np.quantile(positive, 0.3):
        lowest = max(positive.min() / 3, positive.max() / 1e6)
        ax.set(yscale="log", ylim=(lowest, 8 * positive.max()))
    else:
        ax.set_ylim(min(0.0, float((total - error).min())), None)
    ax.set_ylabel("events" + f" / {number(widths.min())}" * bool((scale != 1).any()))
    legend(ax, entries)


def plot_templates(
    templates: Templates,
    category: int,
    *,
    unblind: bool = False,
    ax: Axes | None = None,
    model: FitModel | None = None,
    hypothesis: str | None = None,
) -> Axes:
    """One category's stacked backgrounds with their total uncertainty, and the signals as lines.

    Args:
        templates: From an `ApplicationProcessor`.
        category: Which one.
        unblind: Whether to show all the collision data.
        ax: The matplotlib axes to draw on. By default, new ones.
        model: It gives the systematics, and says where data is shown while blind. By default
            `templates.model`.
        hypothesis: Draw only its signals.

    Returns:
        Those axes.
    """
    visible = visible_data(templates, model, unblind)
    layout = unwrap(templates).layout
    category = check_count("category", category, 0, layout.categories - 1)
    description = stored_model(model or templates.model)
    with drawing(ax) as ax:
        order, edges = unroll(ax, layout.grid)
        starts = np.arange(len(order))
        if chosen := layout.categorizer.bin_edges_on(layout.grid):
            wider = layout.grid.wider_bins(chosen[category])[order]
            starts = np.flatnonzero(np.diff(wider, prepend=-1))
        sums = {
            name: np.add.reduceat(values[:, category][:, order], starts, axis=1)
            for name, values in _with_effects(templates, description).items()
        }
        _draw_stack(
            ax,
            edges[[*starts, -1]],
            _by_role(templates, sums, description, hypothesis),
            np.minimum.reduceat(visible[category, order], starts),
            _relative_systematics(templates, description)[category, order][starts],
        )
        words = [layout.region, layout.categorizer.names[category] * (not layout.control)]
        label_corner(ax, ", ".join(filter(None, words)))
    return ax


def draw_bins(
    by_role: ByRole,
    edges: Sequence[float],
    region: str,
    shown: Array | None = None,
    relative: Array | None = None,
    *,
    ax: Axes,
    label: str = "score",
) -> Axes:
    """Bins of a score side by side, equally wide. Without `edges`, they are numbered."""
    count = next(sums.shape[1] for by_name in by_role.values() for sums in by_name.values())
    places = np.arange(count + 1.0)
    ax.set_xlim(0, count)
    ax.xaxis.set_minor_locator(NullLocator())
    step = 1 + count // 18
    if edges:
        texts = [number(edge) if np.isfinite(edge) else "" for edge in edges]
        ax.set_xticks(places[::step], texts[::step], rotation=45)
    else:
        ax.set_xticks(places[:-1] + 0.5, list(map(str, range(count))))
    ax.set_xlabel(label if edges else "category")
    shown = np.zeros(count, bool) if shown is None else shown
    _draw_stack(ax, places, by_role, shown, np.zeros(count) if relative is None else relative)
    label_corner(ax, region)
    return ax


def draw_by_purity(channels: Sequence[Channel], visible: Array, *, ax: Axes) -> Axes:
    """All cells of a fit in order of S / B. Of very many, those of like S / B share a bin."""
    signal, background = (
        np.concatenate([channel.total(role)[SUMW] for channel in channels])
        for role in ("signal", "background")
    )
    purity = divide(signal, background)
    order = np.argsort(purity, kind="stable")
    steps = np.arange(len(order))
    if len(order) > _MOST_BINS:
        logs = np.log(purity[order].clip(1e-4 * purity.max() + 1e-300))
        steps = np.round(divide(logs - logs[0], np.ptp(logs)) * (_MOST_BINS - 1))
    starts = np.unique(steps, return_index=True)[1]
    ends = np.cumsum([len(channel.data) for channel in channels])
    by_role: ByRole = defaultdict(lambda: defaultdict(lambda: np.zeros((2, len(order)))))
    for channel, end in zip(channels, ends, strict=True):
        cells = slice(end - len(channel.data), end)
        by_role["data"]["data"][:, cells] = channel.data
        for sample in channel.samples.values():
            by_role[sample.role][sample.process][:, cells] += sample.nominal
    for by_name in by_role.values():
        for name, sums in by_name.items():
            by_name[name] = np.add.reduceat(sums[:, order], starts, axis=1)
    edges, shown = [*purity[order][starts], np.inf], np.minimum.reduceat(visible[order], starts)
    return draw_bins(by_role, edges, "", shown, ax=ax, label="S / B of the cell")


def draw_along_the_score(
    templates: Templates, *, unblind: bool, model: FitModel | None, hypothesis: str | None, ax: Axes
) -> Axes:
    """All categories of a region side by side, for a fit without x."""
    inner = unwrap(templates)
    description = stored_model(model or templates.model)
    stored = inner.layout.categorizer
    edges = [-np.inf] * (not stored.reject) + list(stored.score_edges)
    edges += [np.inf] * (stored.categories + 1 - len(edges))
    sums = {n: values.sum(axis=2) for n, values in _with_effects(templates, description).items()}
    return draw_bins(
        _by_role(templates, sums, description, hypothesis),
        edges if stored.score_edges else [],
        inner.layout.region,
        visible_data(templates, model, unblind).min(axis=1),
        _relative_systematics(templates, description)[:, 0],
        ax=ax,
    )


def draw_against_data(
    templates: Templates,
    output: str | None,
    visible: Array,
    *,
    model: StoredModel,
    hypothesis: str | None,
    ax: Axes,
) -> Axes:
    """The visible cells together: along x, or along one output of the classifier."""
    inner = unwrap(templates)
    if output is None:
        order, edges = unroll(ax, inner.layout.grid)
        by_cell = {name: process.sums[NOMINAL] * visible for name, process in inner.yields.items()}
        sums = {name: cells.sum(axis=1)[:, order] for name, cells in by_cell.items()}
        shown = visible.max(axis=0)[order]
    else:
        sums = {n: cells[:, visible].sum(axis=1) for n, cells in inner.score_yields[output].items()}
        # The data has no say in the bins.
        edges = _edges_for(sum(s[SUMW2] for n, s in sums.items() if templates.roles[n] != "data"))
        starts = np.r_[0, np.searchsorted(SCORE_EDGES, edges[1:-1]) + 1]
        sums = {name: np.add.reduceat(values, starts, axis=1) for name, values in sums.items()}
        shown = np.ones(len(starts), bool)
        ax.set_xlim(edges[0], edges[-1])
        ax.set_xlabel(output, parse_math=False)
    _draw_stack(ax, edges, _by_role(templates, sums, model, hypothesis), shown, 0.0 * shown)
    return ax


def _edges_for(occupancy: Any) -> Array:
    """Returns even edges among `SCORE_EDGES`, for the range that the score seems to have."""
    used = np.flatnonzero(occupancy)
    low, high = SCORE_EDGES.take([used[0] - 1, used[-1]], mode="clip") if len(used) else (0, 1)
    if low >= -1 and high <= 1.5:
        return SCORE_EDGES[(min(np.floor(low), 0) <= SCORE_EDGES) & (SCORE_EDGES <= 1)]
    coarse = SCORE_EDGES[SCORE_EDGES % 0.5 == 0]
    return coarse[(coarse >= min(low, 9.5) - 0.45) & (coarse <= max(high, -9.5) + 0.45)]
