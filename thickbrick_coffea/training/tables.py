"""The tables of a training, from its record, so that the terminal and the report agree.

The records of earlier releases lack some of the entries.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from .._util.estimate import Estimate, number
from .._util.public import unwrap
from .._util.summary import Summary
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import Thresholds
from ..fit.expected import describe_intervals
from ..fit.hypotheses import signal_in_words
from ..fit.intervals import Intervals

Record = Mapping[str, Any]
LEARNED, FLAT_CUTS, QUANTILE_CUTS = "learned cuts", "best flat cuts", "cuts at quantiles"
#: Each flat family in words.
RIVALS = {"transfo_d": "TransfoD", "flat_signal": "flat signal", "flat": "optimised flat cuts"}


def percent(share: Estimate) -> str:
    """Returns a share in percent, with its uncertainty."""
    return f"({Estimate(100 * share.value, 100 * share.uncertainty)})%"


def _cell(value: Any) -> str:
    """Returns a stored number or estimate as text."""
    if not value:
        return "-"
    return number(value) if isinstance(value, int | float) else str(Estimate(*value))


def _gain(value: Any) -> str:
    return "-" if not value else percent(Estimate(*value)) if any(value) else "none"


def hypothesis_of(record: Record) -> str | None:
    """Returns the one that a record's figures are for. Earlier releases did not store its name."""
    losses = {name: (h["loss"] or [0])[0] for name, h in record.get("hypotheses", {}).items()}
    return record.get("hypothesis") or max(losses, key=losses.__getitem__, default=None)


def signal_of(record: Record) -> str:
    """Returns the signal that a record's figures are for."""
    return signal_in_words(hypothesis_of(record), record.get("solved_signal_strength", 1.0))


def _about_the_flat_cuts(record: Record) -> list[str]:
    rivals = record.get("baseline", FLAT_CUTS)
    return [] if rivals == FLAT_CUTS else [f"The rivals are {rivals}."]


def _about_regions(record: Record) -> list[str]:
    shares = [
        f"{percent(Estimate(*region['share']))} without {name}"
        for name, region in record.get("regions", {}).items()
        if region["share"]
    ]
    figure = "precision" if record.get("intervals") else "Z²"
    text = (
        f"Of its held-out {figure}, the fit with the learned cuts would lose {', '.join(shares)}."
    )
    return [text] if shares else []


def _table_of_significances(record: Record, size: str) -> Summary:
    def row(label: str, prefix: str, gain: Any, suffix: str = "") -> list[str]:
        keys = "significance", "in_sample_significance", "in_sample_limit"
        held_out, *in_sample = (_cell(record.get(prefix + key + suffix)) for key in keys)
        return [label, held_out, _gain(gain), *in_sample]

    rows = [row(LEARNED, "", None)]
    if record.get("flat_in_sample_significance") is not None:
        rows.append(row(FLAT_CUTS, "flat_", record.get("gain")))
    for name, (significance, gain) in record.get("rivals", {}).items():
        rows.append([f"  {RIVALS[name]}", _cell(significance), _gain(gain), "-", "-"])
    if record.get("quantile_significance") and not record.get("rivals"):
        rows.append(row(QUANTILE_CUTS, "quantile_", record["gain_over_quantiles"]))
    if record.get("in_sample_significance_without_systematics") not in (
        None,
        record.get("in_sample_significance"),
    ):
        rows.append(row("learned, no syst.", "", None, "_without_systematics"))
    notes = []
    if record.get("hypotheses"):
        notes.append("Each gain is the mean over all hypotheses.")
    return Summary(
        f"Expected significance Z for {signal_of(record)}, with {size}",
        ["", "Z, held out", "learned cuts gain", "Z, in sample", "limit, in sample"],
        rows,
        notes + _about_the_flat_cuts(record) + _about_regions(record),
    )


def _table_of_errors(record: Record, size: str) -> Summary:
    names = list(record.get("in_sample_errors") or record["errors"])
    rows = [
        [label, *(_cell(record[key].get(name)) for name in names), _gain(record.get(gain))]
        for label, key, gain in (
            (LEARNED, "errors", ""),
            (FLAT_CUTS, "flat_errors", "gain"),
            (QUANTILE_CUTS, "quantile_errors", "gain_over_quantiles"),
            ("very many categories", "finest_errors", ""),
            ("learned, in sample", "in_sample_errors", ""),
            ("flat, in sample", "flat_in_sample_errors", ""),
        )
        if record.get(key)
    ]
    intervals = {
        name: Intervals(
            nominal,
            *((-np.inf if a is None else a, np.inf if b is None else b) for a, b in ends),
        )
        for name, (nominal, *ends) in record.get("intervals", {}).items()
    }
    notes = [f"With the learned cuts, t{text[1:]}" for text in describe_intervals(intervals)]
    if record.get("significance"):
        flat = _cell(record["flat_significance"])
        notes.append(
            f"All signals together have a held-out Z of {_cell(record['significance'])} with the "
            f"learned cuts, and {flat} with the flat ones."
        )
    held_out = "Held-out" if record.get("errors") else "Expected"
    return Summary(
        f"{held_out} errors for {signal_of(record)}, with {size}",
        ["", *names, "learned cuts gain"],
        rows,
        notes + _about_the_flat_cuts(record) + _about_regions(record),
    )


def table_of_gains(record: Record, categories: int) -> Summary:
    """Returns the figures of the learned cuts, beside those of their rivals."""
    counts = [f"{r['categories']} in {name}" for name, r in record.get("regions", {}).items()]
    size = f"these categories: {', '.join(counts)}" if counts else f"{categories} categories"
    if record.get("errors") or record.get("intervals"):
        return _table_of_errors(record, size)
    return _table_of_significances(record, size)


def table_of_hypotheses(record: Record) -> Summary | None:
    if not (hypotheses := record.get("hypotheses")):
        return None
    held_out = any(entry["limit"] for entry in hypotheses.values())
    rows = [
        [
            name,
            _cell(entry["significance"] if held_out else entry["significance"][0]),
            _cell(entry["limit_band"] and entry["limit_band"][2]),
            _cell(entry.get("flat_limit") and entry["flat_limit"][0]),
            _gain(entry["gain"]),
            "none" if entry["loss"] and entry["loss"][0] < 0 else _gain(entry["loss"]),
        ]
        for name, entry in hypotheses.items()
    ]
    signal = signal_in_words(None, record.get("solved_signal_strength", 1.0))
    return Summary(
        f"Each hypothesis with the learned cuts, {'held out' if held_out else 'in sample'}, for "
        f"{signal}",
        ["hypothesis", "Z", "limit", "limit, flat cuts", "gain over flat", "cost of sharing"],
        rows,
        [
            "The cost of sharing is how much better a hypothesis would do with cuts that are "
            "trained for it alone."
        ],
    )


def table_of_sceptical_fits(record: Record) -> Summary | None:
    if not (fits := record.get("sceptical_fits")):
        return None
    has_errors = any(fit.get("error") for fit in fits.values())
    key, figure = ("error", "mean error") if has_errors else ("significance", "Z")
    held_out = bool(record.get("significance") or record.get("errors"))

    def cell(estimate: Any) -> str:
        return _cell(estimate if held_out or not estimate else estimate[0])

    rows = [
        [name, cell(fit[key]), cell(fit[f"flat_{key}"]), _gain(fit["gain"])]
        for name, fit in fits.items()
    ]
    return Summary(
        f"Robustness checks: {figure} in fits that trust the model less, "
        f"{'held out' if held_out else 'in sample'}, for {signal_of(record)}",
        ["fit", LEARNED, FLAT_CUTS, "gain"],
        rows,
    )


def about_features(record: Mapping[str, Any]) -> list[str]:
    """Returns what a learned score owes to its features, and what their mismodelling costs."""
    shares = sorted(record.get("feature_shares", {}).items(), key=lambda item: -item[1])
    added = ", ".join(f"{name} {share:.1%}" for name, share in shares)
    texts = [f"In sample, each feature's terms add this to Z: {added}."] * bool(shares)
    if (cost := record.get("mismodelling_cost")) is not None:
        texts.append(
            f"The mismodelling that the score was trained against would cost {cost:.1%} of Z."
        )
    return texts


def about_movement(record: Record) -> list[str]:
    if record.get("movement") is None or record.get("flat_movement") is None:
        return []
    return [
        f"Trained on another part of the simulation, the learned cuts put {record['movement']:.0%} "
        f"of the signal in another category, and the flat cuts {record['flat_movement']:.0%}."
    ]


def name_of_x(categorizers: Iterable[Categorizer]) -> str:
    """Returns the names of the axes if all regions share them, or else "x"."""
    names = {" and ".join(unwrap(categorizer).grid.names) for categorizer in categorizers}
    return (names.pop() if len(names) == 1 else "") or "x"


def flat_cuts_in_words(flat: Thresholds) -> list[str]:
    """Returns where each of its categories begins, in most bins."""
    combination = flat.stored.combination
    if combination and combination.kind == "best":
        return []
    words = [] if flat.reject else ["all the rest"]
    outputs = combination.classes if combination and combination.usual_name else ()
    usual = (np.unique(row, return_counts=True) for row in flat.knots[:, 0])
    levels = [float(values[counts.argmax()]) for values, counts in usual]
    for level, following in zip(levels, [*levels[1:], CLOSED], strict=False):
        if abs(level) >= CLOSED:
            words.append("unused" if level > 0 else "all the rest")
        elif not (combination and outputs):
            words.append(f"score ≥ {number(level)}")
        elif combination.kind == "purity" and len(outputs) == 1:
            words.append(f"{outputs[0]} ≥ {number(level if combination.logits else expit(level))}")
        elif combination.kind == "purity":
            words.append(f"{' + '.join(outputs)} ≥ {number(expit(level))} of all outputs")
        else:
            # The outputs lie one after another along the score, each 2 above the last.
            first, last = (
                min(int(end + 0.75) // 2, len(outputs) - 1) for end in (level, following - 1e-9)
            )
            later = "".join(f", or {name} the largest" for name in outputs[first + 1 : last + 1])
            words.append(f"{outputs[first]} ≥ {number(max(level - 2 * first, 0))}{later}")
    return words
