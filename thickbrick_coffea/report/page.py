"""One HTML page that needs no network and runs no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from ..method.calibration import calibrate
from ..method.categorizer import Categorizer
from ..method.errors import InputError
from ..method.held_out import Estimate
from ..method.result import TrainingResult
from ..method.scanning import Scan
from ..method.selection import REASONS
from ..method.storage import PathLike, refuse_existing, write_text
from ..method.summary import Summary
from ..method.sums import TrainingSums
from ..method.version import __version__
from ..processors.templates import Templates
from . import plots
from .style import detached_axes, styled

_FINDINGS_SHOWN_ABOVE = (
    "verdict",
    "reason",
    "notes",
    "warnings",
    "history",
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


def _significances(training: Any, templates: Templates | None) -> Summary:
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
    if templates is not None:
        z = f"{templates.significance():.4g}"
        rows.append(["the templates" + ", cross-fitted" * templates._layout.cross_fit, "-", z])
    return Summary("Expected significance, with MC statistics", ["", "held out", "as filled"], rows)


def _cutflow(source: TrainingSums | Templates, unblind: bool) -> Summary:
    hidden = {e.record.dataset.name for e in source._entries if e.record.dataset.role == "data"}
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
) -> Path:
    """The verdict, plots, yields, cutflow, warnings and settings. No collision data while blind."""
    refuse_existing([Path(path)], overwrite)
    categorizer = result if isinstance(result, Categorizer) else result.categorizer
    if templates is not None and templates.categorizer != categorizer:
        raise InputError(
            "The templates were filled with another categorizer. Apply this one first."
        )
    training = categorizer.training
    calibration = calibrate(sums, training_ratio=training.get("training_ratio"))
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
        (
            "The probability of signal against the labels.",
            partial(plots.plot_calibration, calibration),
        ),
    ]
    if training.get("history"):
        figures.append(
            ("Lloyd's algorithm, step by step.", partial(plots.plot_convergence, categorizer))
        )
    tables, notes = [_cutflow(templates or sums, unblind)], list(training.get("notes", []))
    warnings = [*training.get("warnings", []), *sums.warnings]
    if templates is not None:
        figures += [
            (
                f"Templates of category {c}.",
                partial(plots.plot_templates, templates, c, unblind=unblind),
            )
            for c in range(categorizer.categories)
        ]
        tables.insert(0, templates._table_of_yields(unblind))
        warnings += templates.warnings
        notes += templates._channels.notes
    settings = [
        [name, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for name, value in training.items()
        if name not in _FINDINGS_SHOWN_ABOVE and value not in (None, "")
    ]
    tables += [categorizer._summary(), Summary("Settings", ["option", "value"], settings)]
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            title=title,
            verdict=training.get("verdict", "These cuts were written down, not trained."),
            reason=training.get("reason", ""),
            unblind=unblind,
            significances=_significances(training, templates),
            warnings=list(dict.fromkeys(warnings)),
            notes=notes,
            figures=[(caption, _picture(draw)) for caption, draw in figures],
            tables=tables,
            version=__version__,
        )
    )
    write_text(path, page)
    return Path(path)
