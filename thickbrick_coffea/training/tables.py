"""The tables of a training, from its record, so that the terminal and the report agree."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._util.estimate import Estimate
from .._util.public import unwrap
from .._util.summary import Summary
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import Thresholds
from ..fit.expected import describe_intervals
from ..fit.intervals import Intervals


def percent(share: Estimate) -> str:
    """Returns a share in percent, with its uncertainty."""
    return f"({Estimate(100 * share.value, 100 * share.uncertainty)})%"


def _about_regions(record: Mapping[str, Any]) -> list[str]:
    shares = [
        f"{percent(Estimate(*region['share']))} without {name}"
        for name, region in record.get("regions", {}).items()
        if region["share"]
    ]
    return [f"Of its held-out Z², the whole fit would lose {', '.join(shares)}."] if shares else []


def _table_of_hypotheses(whole: Mapping[str, Any]) -> Summary:
    record = whole["hypotheses"]
    held_out = any(entry["limit"] for entry in record.values())
    rows = [
        [
            name,
            str(Estimate(*entry["significance"]))
            if held_out
            else f"{entry['significance'][0]:.4g}",
            f"{entry['limit_band'][2]:.3g}" if entry["limit_band"] else "-",
            *(percent(Estimate(*entry[key])) if entry[key] else "-" for key in ("loss", "gain")),
        ]
        for name, entry in record.items()
    ]
    columns = ["hypothesis", "Z", "limit", "loss to own cuts", "gain over flat"]
    return Summary(
        f"Each hypothesis, {'held out' if held_out else 'in sample'}",
        columns,
        rows,
        _about_regions(whole),
    )


def _table_of_parameters(record: Mapping[str, Any]) -> Summary:
    def held_out(key: str, name: str) -> str:
        return str(Estimate(*record[key][name])) if name in record[key] else "-"

    rows = [
        [
            name,
            *(held_out(key, name) for key in ("errors", "flat_errors", "finest_errors")),
            f"{error:.3g}",
        ]
        for name, error in record["in_sample_errors"].items()
    ]
    columns = ["parameter", "these cuts", "best flat cuts", "very many categories", "in sample"]
    intervals = {
        name: Intervals(
            nominal,
            *(
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in ends
            ),
        )
        for name, (nominal, *ends) in record["intervals"].items()
    }
    notes = describe_intervals(intervals) + _about_regions(record)
    return Summary("Expected errors, held out but for the last column", columns, rows, notes)


def naming_x(text: str, categorizers: Iterable[Categorizer]) -> str:
    """Returns the text with x replaced by the names of the axes, if all regions share them."""
    names = {" and ".join(unwrap(categorizer).grid.names) for categorizer in categorizers}
    name = (names.pop() if len(names) == 1 else "") or "x"
    return re.sub(r"\bx\b", lambda _: name, text)


def flat_cuts_in_words(flat: Thresholds) -> list[str]:
    """Returns where each of its categories begins, in most bins."""
    combination = flat.stored.combination
    words = [] if flat.reject else ["all the rest"]
    outputs = combination.classes if combination and combination.kind == "largest" else ()
    usual = (np.unique(row, return_counts=True) for row in flat.knots[:, 0])
    levels = [float(values[counts.argmax()]) for values, counts in usual]
    for level, following in zip(levels, [*levels[1:], CLOSED], strict=False):
        if abs(level) >= CLOSED:
            words.append("unused" if level > 0 else "all the rest")
        elif not outputs:
            words.append(f"score ≥ {level:.4g}")
        else:
            # The outputs lie one after another along the score, each 2 above the last.
            first, last = (
                min(int(end + 0.75) // 2, len(outputs) - 1) for end in (level, following - 1e-9)
            )
            later = "".join(f", or {name} the largest" for name in outputs[first + 1 : last + 1])
            words.append(f"{outputs[first]} ≥ {max(level - 2 * first, 0):.4g}{later}")
    return words


def table_of_figures(record: Mapping[str, Any], categories: int) -> Summary:
    """Returns the table of a record. Those of earlier releases lack some of the entries."""
    if record.get("hypotheses"):
        return _table_of_hypotheses(record)
    if record.get("intervals"):
        return _table_of_parameters(record)

    def row(label: str, held_out: Any, *in_sample: Any) -> list[str]:
        numbers = (f"{value:.4g}" if value else "-" for value in in_sample)
        return [label, str(Estimate(*held_out)) if held_out else "-", *numbers]

    usual = record.get("baseline", "best flat cuts")
    fields = ("significance", "in_sample_significance", "in_sample_limit")
    rows = [row("these cuts", *(record.get(field) for field in fields))]
    if record.get("flat_in_sample_significance") is not None:
        rows.append(row(usual, *(record.get(f"flat_{field}") for field in fields)))
    if record.get("in_sample_significance_without_systematics") is not None:
        rows.append(
            row(
                "these cuts, no systematics",
                *(record.get(f"{field}_without_systematics") for field in fields),
            )
        )
    for name, fit in record.get("sceptical_fits", {}).items():
        for label, key in ((name, "significance"), ("  with the flat cuts", "flat_significance")):
            held_out = fit[key] if record["significance"] else None
            rows.append(row(label, held_out, None if held_out else fit[key][0], None))
    for name, error in record.get("errors", {}).items():
        rows.append(row(f"error on {name}", error, None, None))
        rows.append(row("  with the flat cuts", record["flat_errors"].get(name), None, None))
    regions = record.get("regions", {})
    counts = [f"{region['categories']} in {name}" for name, region in regions.items()]
    size = f"these categories: {', '.join(counts)}" if regions else f"{categories} categories"
    return Summary(
        f"Expected significance Z, and limit on the signal strength, with {size}",
        ["", "Z, held out", "Z, in sample", "limit, in sample"],
        rows,
        _about_regions(record),
    )
