"""One HTML page that needs no network and runs no script."""

import base64
import io
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import jinja2

from .._io.files import PathLike, refuse_existing, within, write_text
from .._util.errors import InputError, check_flag
from .._util.estimate import Estimate
from .._util.public import unwrap, wrap
from .._util.summary import Summary, summary_of
from .._version import __version__
from ..categorizer.categorizer import Categorizer
from ..fit.channels import prepare_channels
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates, visible_data
from ..histograms.pass_result import PassResult
from ..histograms.training_sums import TrainingSums
from ..samples.selection import REASONS
from ..training.calibration import calibrate
from ..training.outputs.events import on_one_score
from ..training.result import TrainingResult, table_of_hypotheses
from ..training.scan import Scan
from . import plots
from .signal_plots import plot_limits
from .style import detached_axes, styled

_FINDINGS_SHOWN_ABOVE = (
    "verdict",
    "recommendation",
    "reason",
    "notes",
    "warnings",
    "history",
    "significance_without_systematics",
    "limit",
    "hypotheses",
    "errors",
    "flat_errors",
    "background_by_fold",
    "independent",
    "significance",
    "flat_significance",
    "gain",
    "in_sample_significance",
    "flat_in_sample_significance",
)


def _picture(draw: Callable[..., Any]) -> str:
    stream = io.BytesIO()
    with styled():
        draw(ax=detached_axes()).figure.savefig(
            stream, format="png", dpi=130, metadata={"Software": None}
        )
    return base64.b64encode(stream.getvalue()).decode()


def _significances(training: Any, templates: Templates | None, model: FitModel | None) -> Summary:
    def row(label: str, prefix: str) -> list[str]:
        held_out, in_sample = (
            training.get(prefix + k) for k in ("significance", "in_sample_significance")
        )
        return [
            label,
            str(Estimate(*held_out)) if held_out else "-",
            f"{in_sample:.4g}" if in_sample else "-",
        ]

    rows = [row("these cuts", ""), row("best flat cuts", "flat_")]
    if plain := training.get("significance_without_systematics"):
        rows.append(["these cuts, no systematics", str(Estimate(*plain)), "-"])
    if templates is not None and not (model and len(unwrap(model).hypotheses) > 1):
        z = f"{templates.significance(model=model):.4g}"
        rows.append(
            ["the templates" + ", cross-fitted" * unwrap(templates).layout.cross_fit, "-", z]
        )
    return Summary(
        "Expected significance, with MC statistics" + " and systematics" * bool(model),
        ["", "held out", "as filled"],
        rows,
    )


def _cutflow(source: PassResult[Any], unblind: bool) -> Summary:
    records = unwrap(source).records
    hidden = {one.dataset.name for one in records if one.dataset.role == "data"}
    cutflow = {name: one for name, one in source.cutflow.items() if unblind or name not in hidden}
    reasons = [reason for reason in REASONS if any(reason in one for one in cutflow.values())]
    rows = [
        [name, *(f"{one[r].events:,} ({one[r].weight:.5g})" if r in one else "-" for r in reasons)]
        for name, one in cutflow.items()
    ]
    return Summary("Cutflow: events read (and expected)", ["dataset", *reasons], rows)


def write_html(
    path: PathLike,
    result: TrainingResult | Categorizer,
    sums: TrainingSums,
    templates: Templates | None = None,
    *,
    scan: Scan | None = None,
    title: str = "Event categories",
    unblind: bool = False,
    overwrite: bool = False,
    model: FitModel | None = None,
) -> Any:
    """Writes one page with the verdict, plots, yields, cutflow, warnings and settings.

    Args:
        path: Of the page, or its URL.
        result: Of `train`, or its categorizer.
        sums: Those that it was trained on.
        templates: If given, their yields and plots are shown too.
        scan: If given, the significance against the number of categories is shown too.
        title: The page's heading.
        unblind: Whether to show collision data.
        overwrite: Whether a page that exists may be replaced.
        model: The fit to describe. By default, the one that the cuts were trained for.

    Returns:
        The page's path.
    """
    unblind = check_flag("unblind", unblind)
    refuse_existing([path], overwrite)
    categorizer = result if isinstance(result, Categorizer) else result.categorizer
    if templates is not None and templates.categorizer != categorizer:
        raise InputError(
            "The templates were filled with another categorizer. Apply this one first."
        )
    training = categorizer.training
    if model is None and training.get("model") is not None:
        model = FitModel(**training["model"])
    combination, hypotheses = (
        unwrap(categorizer).stored.combination,
        list(unwrap(model).hypotheses) if model else [],
    )
    figures: list[tuple[str, Callable[..., Any]]] = [
        ("The cuts, over the simulated events.", partial(plots.plot_thresholds, categorizer, sums))
    ]
    if scan is not None:
        figures.append(("What more categories would bring.", partial(plots.plot_scan, scan)))
    figures += [
        (
            "How the cuts change the background's shape. JS is the Jensen–Shannon distance.",
            partial(plots.plot_sculpting, categorizer, sums),
        ),
    ]
    if combination is None or combination.kind == "purity":
        scalar = wrap(TrainingSums, on_one_score(unwrap(categorizer).stored, unwrap(sums))[1])
        calibration = calibrate(scalar, training_ratio=training.get("training_ratio"))
        figures.append(
            (
                "The probability of signal against the labels.",
                partial(plots.plot_calibration, calibration),
            )
        )
    if training.get("hypotheses"):
        figures.insert(
            0, ("The expected limit on each hypothesis.", partial(plot_limits, categorizer))
        )
    if training.get("history"):
        figures.append(
            ("Lloyd's algorithm, step by step.", partial(plots.plot_convergence, categorizer))
        )
    tables, notes = [_cutflow(templates or sums, unblind)], list(training.get("notes", []))
    warnings = [*training.get("warnings", []), *sums.warnings]
    if templates is not None:
        for i, (name, region) in enumerate((templates.regions or {"": templates}).items()):
            figures += [
                (
                    f"Templates of {name + ', ' if name else ''}category {c}.",
                    partial(plots.plot_templates, region, c, unblind=unblind, model=model),
                )
                for c in range(region.categorizer.categories)
            ]
            tables.insert(i, unwrap(region).table_of_yields(visible_data(region, model, unblind)))
        if model is not None:
            tables.insert(
                0,
                summary_of(
                    templates.expected_fit(model=model, hypothesis=next(iter(hypotheses), None))
                ),
            )
        warnings += templates.warnings
        notes += prepare_channels(
            unwrap(templates).for_the_fit(), stored_model(model), next(iter(hypotheses), None)
        ).notes
    if training.get("hypotheses"):
        tables.insert(0, table_of_hypotheses(training["hypotheses"]))
    settings = [
        [name, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for name, value in training.items()
        if name not in _FINDINGS_SHOWN_ABOVE and value not in (None, "")
    ]
    tables += [summary_of(categorizer), Summary("Settings", ["option", "value"], settings)]
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            title=title,
            verdict=training.get("verdict", "These cuts were written down, not trained."),
            reason=f"{training.get('recommendation', '')} {training.get('reason', '')}",
            unblind=unblind,
            windows=bool(model and unwrap(model).show_data),
            significances=_significances(training, templates, model),
            warnings=list(dict.fromkeys(warnings)),
            notes=notes,
            figures=[(caption, _picture(draw)) for caption, draw in figures],
            tables=tables,
            version=__version__,
        )
    )
    write_text(path, page)
    return within(path)
