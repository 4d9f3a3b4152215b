"""The tables that only the report has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.arrays import divide
from .._util.estimate import Estimate, number
from .._util.public import unwrap
from .._util.summary import Summary
from ..fit.asimov import asimov_q0
from ..fit.hypotheses import signal_in_words
from ..fit.likelihood import Likelihood
from ..histograms.by_dataset import SUMW
from ..histograms.pass_result import PassResult
from ..samples.selection import REASONS
from .study import Study

_OPTIONS = (
    *("categories", "distance", "method", "lloyd", "min_background", "max_mc_uncertainty"),
    *("mc_statistics", "signal_strength", "purity", "training_ratio", "categories_by_bin"),
    *("min_events", "split", "rebin", "batch_size", "model", "chosen", "cuts", "stopped"),
)


def conditions_of(source: PassResult[Any], energy: float | None) -> str:
    """Such as "138 fb⁻¹ (13 TeV)". Each year's luminosity counts once."""
    datasets = (record.dataset for record in unwrap(source).records)
    by_year = {
        (dataset.year, dataset.luminosity)
        for dataset in datasets
        if dataset.xsec and dataset.luminosity
    }
    if len({luminosity for _, luminosity in by_year}) == 1 and None in {
        year for year, _ in by_year
    }:
        by_year = {by_year.pop()}
    total = sum(luminosity for _, luminosity in by_year)
    return " ".join(
        [f"{number(total / 1000)} fb⁻¹"] * bool(total) + [f"({energy:g} TeV)" if energy else ""]
    ).strip()


def retitled(table: Summary, place: str) -> Summary:
    return replace(table, title=table.title + place)


def table_of_categories(study: Study, hypothesis: str | None) -> Summary:
    """Returns the yields of each channel of the fit, and its share of the sensitivity."""
    prepared = study.channels if hypothesis == study.hypothesis else study.channels_for(hypothesis)
    channels = prepared.channels
    signals, backgrounds = ([c.total(role) for c in channels] for role in ("signal", "background"))
    by_bin = [asimov_q0(s[SUMW], *b) for s, b in zip(signals, backgrounds, strict=True)]
    measure = "Z²"
    if study.description.measure:
        fit = Likelihood(channels)
        information = fit.jacobian[: len(fit.of_interest)] ** 2 / fit.total_variance
        mean = divide(information, information.sum(axis=1, keepdims=True)).mean(axis=0)
        by_bin = np.split(mean, np.cumsum([len(channel.data) for channel in channels])[:-1])
        measure = "the information on each parameter, averaged over them"
    sensitivity = np.array([values.sum() for values in by_bin])
    shares = divide(sensitivity, sensitivity.sum())
    rows = []
    for channel, signal, background, share in zip(
        channels, signals, backgrounds, shares, strict=True
    ):
        total, variance = background.sum(axis=1)
        s = signal[SUMW].sum()
        cells = [number(s), str(Estimate(total, variance**0.5)), number(float(divide(s, total)))]
        rows.append([study.name_of(channel), *cells, f"{share:.0%}"])
    return Summary(
        f"Expected events with {study.kind_of_cuts} on {study.source}, for "
        f"{signal_in_words(hypothesis)}",
        ["", "signal", "total background", "S / B", "share of the sensitivity"],
        rows,
        [f"The share is that of {measure}, without systematics."],
    )


def table_of_datasets(source: PassResult[Any]) -> Summary:
    rows = [
        [
            dataset.name,
            dataset.process,
            dataset.role or "by label",
            dataset.year or "-",
            *(
                number(value) if dataset.xsec and value else "-"
                for value in (dataset.xsec, dataset.luminosity)
            ),
        ]
        for dataset in (record.dataset for record in unwrap(source).records)
        if not dataset.part_of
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
    hidden = {record.dataset.name for record in records if record.dataset.role == "data"}
    cutflow = {
        name: counts for name, counts in source.cutflow.items() if unblind or name not in hidden
    }
    reasons = [reason for reason in REASONS if any(reason in counts for counts in cutflow.values())]
    rows = [
        [
            name,
            *(
                f"{counts[r].events:,} ({number(counts[r].weight)})" if r in counts else "-"
                for r in reasons
            ),
        ]
        for name, counts in cutflow.items()
    ]
    return Summary(f"Cutflow{place}: events read (and expected)", ["dataset", *reasons], rows)
