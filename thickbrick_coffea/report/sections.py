"""The sections of the page that follow its first screen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from .._util.arrays import FEATURE
from .._util.public import unwrap, wrap
from .._util.summary import Summary, summary_of
from ..fit.hypotheses import signal_in_words
from ..fit.templates import Templates, visible_data
from ..histograms.dense import SIGNAL
from ..histograms.training_sums import TrainingSums
from ..training.problem.calibration import calibrate
from ..training.problem.events import on_one_score
from ..training.record import Record
from ..training.scan import Scan
from ..training.tables import table_of_robustness
from . import fit_plots, plots, tables, template_plots
from .signal_plots import draw_learned_term, plot_limits
from .study import Study
from .threshold_plots import plot_thresholds

_MOST_SYSTEMATICS, _MOST_BACKGROUNDS, _UNFOLDED = 40, 12, 4


class Figure(NamedTuple):
    #: Of its PDF file.
    name: str
    caption: str
    draw: Callable[..., Any]


@dataclass
class Section:
    title: str
    figures: list[Figure] = field(default_factory=list)
    tables: list[Summary] = field(default_factory=list)
    #: What it says before its tables.
    lead: list[str] = field(default_factory=list)
    #: What is shown only after a click.
    folded_figures: list[Figure] = field(default_factory=list)
    folded_tables: list[Summary] = field(default_factory=list)

    def add(self, name: str, caption: str, draw: Callable[..., Any], folded: bool = False) -> None:
        (self.folded_figures if folded else self.figures).append(Figure(name, caption, draw))


def _regions_with_signal(study: Study) -> Iterator[tuple[str, str]]:
    """Yields each one's name, and the end of the names of its figures."""
    for name in study.cuts:
        signal = unwrap(study.sums_of(name)).dense.with_dips_as_peaks().total[SIGNAL].sum()
        if signal > 0 or len(study.cuts) == 1:
            yield name, f"_{name}" if study.place(name) else ""


def _cuts(study: Study, scan: Scan | None) -> Section:
    section = Section("The cuts")
    for name, end in _regions_with_signal(study):
        categorizer, sums, place = study.cuts[name], study.sums_of(name), study.place(name)
        stored = unwrap(categorizer).stored
        is_one_score = stored.combination is None or stored.combination.is_one_score
        caption = f"The cuts{place}, over the simulated events."
        if categorizer.folds:
            caption += (
                " The bands reach over the cuts that were trained without each fold."
                if is_one_score
                else " Pale events change their category if a fold is left out of the training."
            )
        # Without x, the plot of the templates shows the cuts too.
        if not (stored.is_score_alone and is_one_score and study.templates):
            section.add(f"cuts{end}", caption, partial(plot_thresholds, categorizer, sums))
        section.lead += [f"{name}: {text}" if place else text for text in stored.edges_in_words]
        for feature in categorizer.features:
            caption = (
                f"What {feature}{place} adds to the learned score of an event that looks like "
                "background, and like signal. The points at the right are for events that lack it."
            )
            draw = partial(draw_learned_term, stored.combination, feature)
            section.add(f"term_{feature}{end}", caption, draw, folded=True)
        table = summary_of(categorizer)
        section.folded_tables.append(replace(table, title=table.title + place))
        # A learned score is for the fit, and need not rise with the probability of signal.
        if is_one_score and not (study.description.measure or categorizer.features):
            scalar = wrap(TrainingSums, on_one_score(stored, unwrap(sums))[1])
            calibration = calibrate(scalar, training_ratio=study.options.get("training_ratio"))
            caption = f"The estimated probability of signal{place}, against its true share."
            draw = partial(plots.plot_calibration, calibration)
            section.add(f"calibration{end}", caption, draw, folded=True)
    if scan is not None and not next(iter(scan.results.values())).intervals:
        signal = Record.of(next(iter(scan.results.values())).categorizer).signal
        caption = f"What more categories would bring, for {signal}."
        section.add("scan", caption, partial(plots.plot_scan, scan))
    if study.record.history:
        draw = partial(plots.plot_convergence, study.first)
        section.add("convergence", "Lloyd's algorithm, step by step.", draw, folded=True)
    return section


def _hypotheses(study: Study) -> Section:
    if not study.figures.hypotheses:
        return Section("")
    signal = signal_in_words(None, study.figures.solved_signal_strength)
    held_out = "held out" if study.first.folds else "in sample"
    caption = f"The expected limits with {study.kind_of_cuts}, {held_out}, on {signal}."
    return Section("The hypotheses", [Figure("limits", caption, partial(plot_limits, study.first))])


def _template_regions(study: Study) -> dict[str, Templates]:
    return {} if study.templates is None else study.templates.regions or {"": study.templates}


def _yields(study: Study) -> Section:
    section = Section("Yields")
    section.tables.append(tables.table_of_categories(study, study.hypothesis))
    others = (name for name in study.description.hypotheses if name != study.hypothesis)
    section.folded_tables += [tables.table_of_categories(study, name) for name in others]
    if study.fit and not study.description.measure:
        caption = f"All cells of the fit to {study.source} in order of S / B, with MC errors."
        draw = partial(template_plots.draw_by_purity, study.channels.channels, study.shows_data)
        section.add("cells", caption, draw)
    options: dict[str, Any] = {"model": study.model, "hypothesis": study.hypothesis}
    options["unblind"] = study.unblind
    for name, region in _template_regions(study).items():
        layout, stem = unwrap(region).layout, f"templates_{name}" if name else "templates"
        is_one_plot = layout.categorizer.is_score_alone and not layout.control
        if is_one_plot:
            draw = partial(template_plots.draw_along_the_score, region, **options)
            caption = f"The templates{f' of {name}' * bool(name)}, with a bin for each category."
            section.add(stem, caption, draw)
        for c, category in enumerate(() if is_one_plot else region.categorizer.names):
            place = ", ".join(filter(None, [name, category * (not layout.control)]))
            draw = partial(template_plots.plot_templates, region, c, **options)
            section.add(f"{stem}_{c}", f"The templates of {place}.", draw)
        visible = visible_data(region, study.model, study.unblind)
        section.folded_tables.append(unwrap(region).table_of_yields(visible))
    return section


def _data(study: Study) -> Section:
    section = Section("Data against simulation")
    for name, region in _template_regions(study).items():
        visible = visible_data(region, study.model, study.unblind)
        if not (visible.any() and "data" in region.roles.values()):
            continue
        cells = name or "all categories together"
        cells += "" if visible.all() else ", where the data is not blind"
        options: dict[str, Any] = {"model": study.description, "hypothesis": study.hypothesis}
        for variable in (None, *unwrap(region).score_yields):
            draw = partial(template_plots.draw_against_data, region, variable, visible, **options)
            subject = "The fitted variable" if variable is None else f"The score ({variable})"
            caption = f"{subject} in {cells}, before the fit."
            caption += "" if variable is None else " The end bins hold what lies beyond them."
            file = "_".join(filter(None, ("data", name, variable or "x")))
            if is_feature := (variable or "").startswith(FEATURE):
                caption = (
                    f"The feature {str(variable).removeprefix(FEATURE)} in {cells}, before the "
                    "fit. It is spread evenly from 0 to 0.9 by the knots of its term. Events that "
                    "lack it are in the last bin."
                )
            section.add(file, caption, draw, folded=is_feature)
    return section


def _shapes(study: Study) -> Section:
    section = Section("The backgrounds' shapes")
    for name, end in _regions_with_signal(study):
        categorizer, place = study.cuts[name], study.place(name)
        if not unwrap(categorizer).stored.fits_x:
            continue
        caption = (
            f"How the cuts{place} change the shape of the total background. The legend gives the "
            "size of the change from 0 to 1, and in brackets what MC statistics alone would give."
        )
        draw = partial(plots.plot_sculpting, categorizer, study.sums_of(name))
        section.add(f"sculpting{end}", caption, draw)
        stored = unwrap(categorizer).stored
        before, after = (study.regions[name].yields(stored, uncut=uncut) for uncut in (True, False))
        for rank, process in enumerate(plots.backgrounds_by_size(before)[:_MOST_BACKGROUNDS]):
            caption = f"The shape of {process}{place}, before the cuts and in each category."
            draw = partial(plots.draw_shapes, before, after, process)
            is_minor = rank >= _UNFOLDED // len(study.cuts)
            section.add(f"shape_{process}{end}", caption, draw, folded=is_minor)
    return section


def _fit(study: Study) -> Section:
    section = Section(f"The fit to the {'templates' if study.templates else 'sums'}")
    if table := table_of_robustness(study.figures):
        section.tables.append(table)
    if (fit := study.fit) is None:
        return section
    summary = summary_of(fit)
    section.lead += summary.notes
    section.tables[:0] = [replace(summary, notes=())] if summary.rows else []
    for name in fit.scans:
        caption = f"The expected likelihood of {name}, with all other parameters profiled."
        draw = partial(fit_plots.plot_likelihood, fit, name)
        section.add(f"likelihood_{name}", caption, draw)
    if fit.correlations:
        draw = partial(fit_plots.plot_correlations, fit)
        section.add("correlations", "The expected correlations.", draw)
    if fit.impacts:
        caption = (
            f"How far {next(iter(fit.errors))} moves when a parameter moves by its error after the "
            "fit. That error is 1 before the fit, but for free normalisations."
        )
        section.add("impacts", caption, partial(fit_plots.plot_impacts, fit))
    channels = study.channels.channels
    shapes = {name for sample in study.channels.samples for name in sample.systematics}
    ranked = [name for name in fit.impacts if name in shapes]
    for rank, name in enumerate(ranked[:_MOST_SYSTEMATICS], 1):
        caption = f"{name} in each channel. By impact, it is shape {rank} of {len(ranked)}."
        draw = partial(fit_plots.draw_systematic, channels=channels, name=name)
        section.add(f"systematic_{name}", caption, draw, folded=True)
    return section


def _input(study: Study) -> Section:
    source = study.templates or study.sums
    cutflows = (
        tables.table_of_cutflow(source.regions.get(name, source), study.unblind, study.place(name))
        for name in study.cuts
    )
    settings = tables.table_of_settings({name: cuts.training for name, cuts in study.cuts.items()})
    datasets = tables.table_of_datasets(source)
    return Section("The input", folded_tables=[datasets, *cutflows, settings])


def sections_of(study: Study, scan: Scan | None) -> list[Section]:
    """Returns those that have something to show."""
    others = (make(study) for make in (_hypotheses, _yields, _fit, _shapes, _data, _input))
    sections = [_cuts(study, scan), *others]
    return [s for s in sections if s.figures or s.tables or s.folded_figures or s.folded_tables]
