"""One HTML page that needs no network and runs no script."""

import base64
import datetime
import io
import re
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import resources
from typing import Any

import jinja2

from .._io.files import (
    PathLike,
    atomic,
    folder_of,
    refuse_existing,
    watching_writes,
    within,
    write_text,
)
from .._io.leftovers import replacing
from .._util.errors import InputError, check_flag, check_positive
from .._util.names import safe_names
from .._util.notes import once_each
from .._version import __version__
from ..categorizer.categorizer import Categorizer
from ..fit.model import FitModel
from ..fit.templates import Templates
from ..histograms.training_sums import TrainingSums
from ..training.result import TrainingResult
from ..training.scan import Scan
from ..training.tables import table_of_hypotheses
from . import first_screen
from .sections import Figure, Section, sections_of
from .study import Study
from .style import add_label, detached_axes, label_decades, relabel, styled
from .tables import conditions_of


def _rendered(
    figure: Figure, label: str, conditions: str, labels: Mapping[str, str]
) -> tuple[str, bytes]:
    """As PNG in base64, and as PDF."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with styled():
        ax = figure.draw(ax=detached_axes())
        if labels:
            relabel(ax, labels)
        label_decades(ax)
        add_label(ax, label, conditions)
        # Measured once for both files. A layout engine would measure and draw it several times.
        box = ax.figure.get_tightbbox().padded(0.06)
        save = partial(ax.figure.savefig, bbox_inches=box)
        save(png, format="png", dpi=120, metadata={"Software": None})
        save(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    return base64.b64encode(png.getvalue()).decode(), pdf.getvalue()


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
    labels: Mapping[str, str] | None = None,
) -> Any:
    """Writes one page that says which cuts to use, what they gain, and what could go wrong.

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
        labels: What the plots show in place of a name, which may be mathematics: of a process, a
            parameter, an output, "score", or "hypothesis" for the axis of the limits.

    Returns:
        The page's path.
    """
    unblind = check_flag("unblind", unblind)
    if not isinstance(labels or {}, Mapping):
        raise InputError('Give labels by name, as in {"ggH": "gluon fusion"}.')
    refuse_existing([path], overwrite)
    energy = energy and check_positive("energy", energy)
    study = Study(result, sums, templates, model, unblind)
    advice, about_cuts = first_screen.which_cuts(study)
    verdict, gains = first_screen.gains(study)
    warnings = first_screen.warnings(study)
    notes = once_each([*study.record.as_notes(study.record.notes), *study.channels.notes])
    write_page(
        path,
        sections_of(study, scan),
        overwrite,
        str(label),
        conditions_of(templates or sums, energy),
        labels,
        title=title,
        unblind=unblind,
        windows=bool(study.description.show_data),
        advice=advice,
        about_cuts=about_cuts,
        verdict=verdict,
        gains=gains,
        hypotheses=table_of_hypotheses(study.figures),
        warnings=warnings,
        risks=first_screen.risks(study),
        notes=[text for text in notes if text not in warnings],
    )
    return within(path)


def write_page(
    path: PathLike,
    sections: Sequence[Section],
    overwrite: bool,
    label: str = "",
    conditions: str = "",
    labels: Mapping[str, str] | None = None,
    **texts: Any,
) -> None:
    """Writes the page and its figures. The `texts` are those that `page.html` names."""
    folder = re.sub(r"(?i)\.html?$", "", str(path)) + "-figures"
    figures = [figure for s in sections for figure in (*s.figures, *s.folded_figures)]
    rendered = {f.name: _rendered(f, label, conditions, labels or {}) for f in figures}
    files = {name: within(folder, f"{safe}.pdf") for name, safe in safe_names(rendered).items()}
    refuse_existing(list(files.values()), overwrite)
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        facts=[fact for fact in (label, conditions, datetime.date.today().isoformat()) if fact],
        sections=sections,
        pictures={name: png for name, (png, _) in rendered.items()},
        folder=folder.rpartition("/")[2],
        version=__version__,
        **texts,
    )
    with watching_writes(overwrite):
        write_text(path, page)
    # The figures of the page that this one replaces may show data that is blind again.
    with replacing(folder_of(folder), folder.rpartition("/")[2], overwrite):
        for name, (_, pdf) in rendered.items():
            with atomic(files[name]) as stream:
                stream.write(pdf)
