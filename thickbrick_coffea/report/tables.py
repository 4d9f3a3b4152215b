"""The tables that only the report has."""

from collections.abc import Mapping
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
    by_year = {(d.year, d.luminosity) for d in datasets if d.xsec and d.luminosity}
    luminosities = [luminosity for _, luminosity in by_year]
    # A dataset without a year is of the same one as the others, if all have one luminosity.
    if len(set(luminosities)) == 1 and any(year is None for year, _ in by_year):
        luminosities = luminosities[:1]
    integrated = f"{number(sum(luminosities) / 1000)} fb⁻¹" if luminosities else ""
    return f"{integrated} ({energy:g} TeV)".strip() if energy else integrated


def table_of_categories(study: Study, hypothesis: str | None) -> Summary:
    """Returns the yields of each channel of the fit, and its share of the sensitivity."""
    prepared = study.channels if hypothesis == study.hypothesis else study.channels_for(hypothesis)
    channels = prepared.channels
    by_bin = [asimov_q0(c.total("signal")[SUMW], *c.total("background")) for c in channels]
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
    for channel, share in zip(channels, shares, strict=True):
        total, variance = channel.total("background").sum(axis=1)
        s = channel.total("signal")[SUMW].sum()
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
    rows = []
    for dataset in (r.dataset for r in unwrap(source).records if not r.dataset.part_of):
        names = dataset.name, dataset.process, dataset.role or "by label", dataset.year or "-"
        scales = dataset.xsec, dataset.luminosity
        rows.append([*names, *(number(v) if dataset.xsec and v else "-" for v in scales)])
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
    cutflow = {n: counts for n, counts in source.cutflow.items() if unblind or n not in hidden}
    reasons = [reason for reason in REASONS if any(reason in counts for counts in cutflow.values())]
    rows = []
    for name, counts in cutflow.items():
        texts = {why: f"{events:,} ({number(weight)})" for why, (events, weight) in counts.items()}
        rows.append([name, *(texts.get(reason, "-") for reason in reasons)])
    return Summary(f"Cutflow{place}: events read (and expected)", ["dataset", *reasons], rows)
