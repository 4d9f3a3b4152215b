"""One HTML page that needs no network and runs no script."""

import base64
import datetime
import io
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from .._io.files import PathLike, atomic, refuse_existing, within, write_text
from .._util.errors import InputError, check_flag, check_positive, listing
from .._util.names import safe_names
from .._util.public import unwrap, wrap
from .._util.summary import Summary, summary_of
from .._version import __version__
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..export.fit_input import kind_of_cuts
from ..fit.channels import Channels
from ..fit.expected import expected_fit
from ..fit.model import FitModel
from ..fit.templates import Templates, visible_data
from ..histograms.dense import SIGNAL
from ..histograms.training_sums import TrainingSums
from ..problem.calibration import calibrate
from ..problem.events import on_one_score
from ..training.result import TrainingResult
from ..training.scan import Scan
from ..training.tables import table_of_figures
from . import plots
from .applied import cuts_to_apply
from .fit_plots import (
    channels_of,
    draw_systematic,
    plot_correlations,
    plot_impacts,
    plot_likelihood,
    plot_templates,
)
from .signal_plots import plot_limits
from .style import add_label, detached_axes, styled
from .tables import (
    conditions_of,
    table_of_categories,
    table_of_cutflow,
    table_of_datasets,
    table_of_settings,
)

_MOST_SYSTEMATICS = 40


class _Figure(NamedTuple):
    #: Of its PDF file.
    name: str
    caption: str
    draw: Callable[..., Any]


def _rendered(figure: _Figure, label: str, conditions: str) -> tuple[str, bytes]:
    """As PNG in base64, and as PDF."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with styled():
        ax = figure.draw(ax=detached_axes())
        # Insets and mplhep's label are placed by the size of the axes, so that must be settled
        # first.
        if label or ax.child_axes:
            ax.figure.get_layout_engine().execute(ax.figure)
        if label or conditions:
            add_label(ax, label, conditions)
        ax.figure.savefig(png, format="png", dpi=120, metadata={"Software": None})
        ax.figure.set_layout_engine("none")  # laid out already
        ax.figure.savefig(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    return base64.b64encode(png.getvalue()).decode(), pdf.getvalue()


def _about_the_cuts(categorizer: Categorizer, sums: TrainingSums) -> Iterator[_Figure]:
    """Yields the figures of one region."""
    training, stored = categorizer.training, unwrap(categorizer).stored
    yield _Figure(
        "cuts",
        "The cuts, over the simulated events.",
        partial(plots.plot_thresholds, categorizer, sums),
    )
    yield _Figure(
        "sculpting",
        "How the cuts change the background's shape. The legend gives the size of the change from "
        "0 to 1, and in brackets what MC statistics alone would give.",
        partial(plots.plot_sculpting, categorizer, sums),
    )
    if stored.combination is None or stored.combination.kind == "purity":
        scalar = wrap(TrainingSums, on_one_score(stored, unwrap(sums))[1])
        calibration = calibrate(scalar, training_ratio=training.get("training_ratio"))
        caption = (
            "The estimated probability that an event is signal, against the true share of signal."
        )
        yield _Figure("calibration", caption, partial(plots.plot_calibration, calibration))


def _about_the_training(categorizer: Categorizer, scan: Scan | None) -> Iterator[_Figure]:
    """Yields the figures that are of all regions together."""
    if categorizer.training.get("hypotheses"):
        yield _Figure(
            "limits", "The expected limit on each hypothesis.", partial(plot_limits, categorizer)
        )
    if scan is not None:
        yield _Figure("scan", "What more categories would bring.", partial(plots.plot_scan, scan))
    if categorizer.training.get("history"):
        yield _Figure(
            "convergence",
            "Lloyd's algorithm, step by step.",
            partial(plots.plot_convergence, categorizer),
        )


@dataclass
class _Section:
    title: str
    figures: list[_Figure] = field(default_factory=list)
    tables: list[Summary] = field(default_factory=list)


def _cuts_shown(result: Any, sums: TrainingSums, templates: Templates | None) -> Categorizers:
    """Returns the cuts that filled the templates, by region. Lone cuts have the name ""."""
    if isinstance(result, TrainingResult):
        candidates = [result.categorizers]
        if result.flat_categorizers:
            candidates.append(cuts_to_apply(result, "flat"))
    else:
        candidates = [Categorizers(result if isinstance(result, Mapping) else {"": result})]
    names = list(candidates[0])
    for source in (sums, templates or sums):
        if len(names) > 1 and (unknown := [name for name in names if name not in source.regions]):
            raise InputError(
                f"The {type(source).__name__} lack the region(s) {listing(unknown)}. Give those "
                "of the same regions as the cuts."
            )
    for cuts in candidates:
        if templates is None or all(
            templates.regions.get(name, templates).categorizer == categorizer
            for name, categorizer in cuts.items()
        ):
            return cuts
    raise InputError("The templates were filled with another categorizer. Apply this one first.")


def _of_the_cuts(
    cuts: Categorizers, sums: TrainingSums, places: dict[str, str]
) -> tuple[list[_Section], list[Summary]]:
    """Returns a section on each region's cuts, and the tables of their categories."""
    sections = []
    tables = []
    for name, categorizer in cuts.items():
        region = sums.regions.get(name, sums)
        place = places[name]
        sections.append(_Section(f"The cuts{place}", tables=[summary_of(categorizer)]))
        if place and unwrap(region).dense.with_dips_as_peaks().total[SIGNAL].sum() <= 0:
            continue  # with no signal, there is nothing to draw cuts over
        tables.append(table_of_categories(categorizer, region, place))
        for figure in _about_the_cuts(categorizer, region):
            file = f"{figure.name}_{name}" if place else figure.name
            sections[-1].figures.append(figure._replace(name=file))
    return sections, tables


def _of_learned_cuts(record: Mapping[str, Any], categories: int) -> Summary:
    """Returns the figures of the learned cuts, for a page that is of the flat ones."""
    table = table_of_figures(record, categories)
    return Summary(
        f"The learned cuts, which are not applied. {table.title}",
        table.columns,
        [[row[0].replace("these cuts", "learned cuts"), *row[1:]] for row in table.rows],
        [f"Of them, training said: {record['verdict']} {record['recommendation']}", *table.notes],
    )


def _of_templates(templates: Templates, model: FitModel | None, unblind: bool) -> _Section:
    section = _Section("Templates")
    for name, region in (templates.regions or {"": templates}).items():
        for c, category in enumerate(region.categorizer.names):
            place = ", ".join(filter(None, [name, category * (not unwrap(region).layout.control)]))
            draw = partial(plot_templates, region, c, unblind=unblind, model=model)
            section.figures.append(
                _Figure(f"templates_{name + '_' * bool(name)}{c}", f"Templates of {place}.", draw)
            )
        section.tables.append(unwrap(region).table_of_yields(visible_data(region, model, unblind)))
    return section


def _of_the_fit(prepared: Channels, cross_fit: bool) -> _Section:
    section, channels = _Section("The fit to the templates"), prepared.channels
    if not any(one.strength for channel in channels for one in channel.samples.values()):
        return section
    fit = expected_fit(prepared)
    filled = "with cross-fitting" if cross_fit else "from the events that the cuts were trained on"
    table = summary_of(fit)
    section.tables.append(
        replace(table, notes=[*table.notes, f"The templates were filled {filled}."])
    )
    for name in fit.scans:
        caption = f"The expected likelihood of {name}, with all other parameters profiled."
        draw = partial(plot_likelihood, fit, name)
        section.figures.append(_Figure(f"likelihood_{name}", caption, draw))
    if fit.correlations:
        caption = "The correlations of the parameters of interest."
        section.figures.append(_Figure("correlations", caption, partial(plot_correlations, fit)))
    prepared.notes += fit.warnings
    if fit.impacts:
        caption = (
            "How far the signal strength moves when a parameter moves by its error after the fit. "
            "That error is 1 before the fit, but for free normalisations."
        )
        section.figures.append(_Figure("impacts", caption, partial(plot_impacts, fit)))
    samples = [sample for channel in channels for sample in channel.samples.values()]
    shapes = [name for name in fit.impacts if any(name in one.systematics for one in samples)]
    for name in shapes[:_MOST_SYSTEMATICS]:
        draw = partial(draw_systematic, channels=channels, name=name)
        section.figures.append(
            _Figure(
                f"systematic_{name}", f"The systematic {name}, in each bin of each channel.", draw
            )
        )
    if len(shapes) > _MOST_SYSTEMATICS:
        prepared.notes.append(
            f"Of {len(shapes)} systematics, the {_MOST_SYSTEMATICS} with most impact are drawn."
        )
    return section


def write_html(
    path: PathLike,
    result: TrainingResult | Categorizer | Mapping[str, Categorizer],
    sums: TrainingSums,
    templates: Templates | None = None,
    *,
    scan: Scan | None = None,
    title: str = "Event categories",
    unblind: bool = False,
    overwrite: bool = False,
    model: FitModel | None = None,
    label: str = "",
    energy: float | None = None,
) -> Any:
    """Writes one page with the verdict, plots, yields, cutflow, warnings and settings.

    Each plot is also saved as PDF, in a folder beside the page whose name ends in "-figures".

    Args:
        path: Of the page, or its URL.
        result: Of `train`; or its categorizer, or those of all signal regions. If the templates
            were filled with a result's flat cuts, the page is of those.
        sums: Those that it was trained on.
        templates: If given, their yields and plots are shown too.
        scan: If given, the significance against the number of categories is shown too.
        title: The page's heading.
        unblind: Whether to show collision data.
        overwrite: Whether a page that exists may be replaced.
        model: The fit to describe. By default, the one that the cuts were trained for.
        label: The experiment's label on each plot, such as "CMS Simulation".
        energy: The collision energy √s, in TeV.

    Returns:
        The page's path.
    """
    unblind = check_flag("unblind", unblind)
    folder = re.sub(r"(?i)\.html?$", "", str(path)) + "-figures"
    refuse_existing([path], overwrite)
    cuts = _cuts_shown(result, sums, templates)
    categorizer = next(iter(cuts.values()))
    places = {name: f" in {name}" if len(cuts) > 1 else "" for name in cuts}
    training, source = categorizer.training, templates or sums
    if model is None and training.get("model") is not None:
        model = FitModel(**training["model"])
    warnings = [*training.get("warnings", []), *sums.warnings, *source.warnings]
    notes = list(training.get("notes", []))
    sections, categories = _of_the_cuts(cuts, sums, places)
    sections.append(_Section("The training", list(_about_the_training(categorizer, scan))))
    count = max(region.categories for region in cuts.values())
    headline = [table_of_figures(training, count)] if training else []
    if "learned" in training:
        headline.append(_of_learned_cuts(training["learned"], count))
    if templates is not None:
        prepared = channels_of(templates, model)
        sections += [
            _of_templates(templates, model, unblind),
            _of_the_fit(prepared, unwrap(templates).layout.cross_fit),
        ]
        notes += prepared.notes
    tables = [
        table_of_datasets(source),
        *(table_of_cutflow(source.regions.get(n, source), unblind, places[n]) for n in cuts),
        table_of_settings({name: region.training for name, region in cuts.items()}),
    ]
    sections.append(_Section("The input", tables=tables))

    conditions = conditions_of(source, energy and check_positive("energy", energy))
    figures = [figure for section in sections for figure in section.figures]
    rendered = {figure.name: _rendered(figure, str(label), conditions) for figure in figures}
    files = {name: within(folder, f"{safe}.pdf") for name, safe in safe_names(rendered).items()}
    refuse_existing(list(files.values()), overwrite)
    for name, (_, pdf) in rendered.items():
        with atomic(files[name]) as stream:
            stream.write(pdf)
    page = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(page)
        .render(
            title=title,
            facts=[one for one in (label, conditions, datetime.date.today().isoformat()) if one],
            recommendation=training.get("recommendation", ""),
            verdict=training.get("verdict", "These cuts were written down, not trained."),
            reason=training.get("reason", ""),
            unblind=unblind,
            windows=bool(model and unwrap(model).show_data),
            kind_of_cuts=kind_of_cuts(categorizer),
            headline=headline + categories,
            warnings=list(dict.fromkeys(warnings)),
            notes=list(dict.fromkeys(notes)),
            sections=[one for one in sections if one.figures or one.tables],
            pictures={name: png for name, (png, _) in rendered.items()},
            folder=folder.rpartition("/")[2],
            version=__version__,
        )
    )
    write_text(path, page)
    return within(path)
