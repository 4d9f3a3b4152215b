"""The tables that only the report has."""

from collections.abc import Mapping
from typing import Any

from .._util.arrays import divide
from .._util.estimate import Estimate
from .._util.public import unwrap
from .._util.summary import Summary
from ..categorizer.categorizer import Categorizer
from ..fit.asimov import asimov_q0
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL
from ..histograms.pass_result import PassResult
from ..histograms.training_sums import TrainingSums
from ..samples.selection import REASONS
from ..training.evaluation import evaluate

_OPTIONS = (
    *("categories", "distance", "method", "lloyd", "min_background", "max_mc_uncertainty"),
    *("mc_statistics", "signal_strength", "purity", "training_ratio", "categories_by_bin"),
    *("min_events", "split", "rebin", "batch_size", "model", "chosen", "cuts", "stopped"),
)


def conditions_of(source: PassResult[Any], energy: float | None) -> str:
    """Such as "138 fb⁻¹ (13 TeV)". Each year's luminosity counts once."""
    datasets = (record.dataset for record in unwrap(source).records)
    by_year = {(one.year, one.luminosity) for one in datasets if one.xsec and one.luminosity}
    if len({luminosity for _, luminosity in by_year}) == 1 and None in {
        year for year, _ in by_year
    }:
        by_year = {by_year.pop()}
    total = sum(luminosity for _, luminosity in by_year)
    return " ".join(
        [f"{total / 1000:.4g} fb⁻¹"] * bool(total) + [f"({energy:g} TeV)" if energy else ""]
    ).strip()


def table_of_categories(categorizer: Categorizer, sums: TrainingSums, place: str) -> Summary:
    cells = unwrap(evaluate(categorizer, sums)).in_the_fit
    signal, background, variance = (
        cells[i].sum(axis=0) for i in (SIGNAL, BACKGROUND, BACKGROUND_VARIANCE)
    )
    squared = asimov_q0(cells[SIGNAL], cells[BACKGROUND], cells[BACKGROUND_VARIANCE]).sum(axis=0)
    flat = dict(enumerate(categorizer.training.get("flat_cuts") or ()))
    rows = [
        [
            name,
            f"{signal[c]:.4g}",
            str(Estimate(background[c], variance[c] ** 0.5)),
            f"{divide(signal, background)[c]:.3g}",
            f"{divide(squared, squared.sum())[c]:.0%}",
            flat.get(c, "-"),
        ]
        for c, name in enumerate(categorizer.names)
    ]
    notes = [
        "The share of the sensitivity is that of Z² without systematics. The last column gives the "
        "flat cuts that these are compared with."
    ]
    if place:
        notes.append("Each share is of this region alone.")
    notes += ["The signal is that of all hypotheses together."] * bool(
        categorizer.training.get("hypotheses")
    )
    columns = ["", "signal", "background", "S / B", "share of the sensitivity", "flat cuts"]
    return Summary(f"The categories{place}", columns, rows, notes)


def table_of_datasets(source: PassResult[Any]) -> Summary:
    rows = [
        [
            one.name,
            one.process,
            one.role or "by label",
            one.year or "-",
            *(
                f"{value:.6g}" if one.xsec and value else "-"
                for value in (one.xsec, one.luminosity)
            ),
        ]
        for one in (record.dataset for record in unwrap(source).records)
        if not one.part_of
    ]
    columns = ["dataset", "process", "role", "year", "cross section [pb]", "luminosity [1/pb]"]
    return Summary("The datasets", columns, rows)


def table_of_settings(records: Mapping[str, Mapping[str, Any]]) -> Summary:
    """Returns the options in the regions' records. One in which they differ is given by region."""
    rows = []
    for option in _OPTIONS:
        values = {region: record.get(option) for region, record in records.items()}
        first = next(iter(values.values()))
        if any(value != first for value in values.values()):
            rows.append([option, "; ".join(f"{name}: {value}" for name, value in values.items())])
        elif first not in (None, "", {}):
            rows.append([option, str(first)])
    return Summary("The settings of the training", ["option", "value"], rows)


def table_of_cutflow(source: PassResult[Any], unblind: bool, place: str) -> Summary:
    records = unwrap(source).records
    hidden = {one.dataset.name for one in records if one.dataset.role == "data"}
    cutflow = {name: one for name, one in source.cutflow.items() if unblind or name not in hidden}
    reasons = [reason for reason in REASONS if any(reason in one for one in cutflow.values())]
    rows = [
        [name, *(f"{one[r].events:,} ({one[r].weight:.5g})" if r in one else "-" for r in reasons)]
        for name, one in cutflow.items()
    ]
    return Summary(f"Cutflow{place}: events read (and expected)", ["dataset", *reasons], rows)
