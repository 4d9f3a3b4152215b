"""A datacard and its shapes for CMS Combine."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._io.files import PathLike, within
from .._util.names import tagged
from ..fit.channels import Sample
from ..fit.model import FitModel
from ..fit.templates import Templates
from ..histograms.by_dataset import SUMW
from ..samples.parameters import Term
from .fit_input import FitInput, write_each_hypothesis
from .ranges import COEFFICIENT_RANGE, LEAST_PULL

#: Combine drops a shape's effect on the rate if both sides are smaller than this.
_LEAST_RATE_EFFECT = 1e-3
#: Its range for the parameters of MC statistics, in σ.
_MC_PULL = 7
_ON_ASIMOV = "-t -1 --expectSignal 1"
_MINUS_ONE = tagged("minus one")


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _factors(pair: tuple[float, float] | None) -> str:
    if pair is None:
        return "-"
    down, up = pair
    return f"{up:.12g}" if math.isclose(down * up, 1) else f"{down:.12g}/{up:.12g}"


def _how_to_run(fit: FitInput) -> list[str]:
    """Returns comments with the commands that give the figures of `expected_fit`."""
    highest = f"{fit.ranges.strength:g}"
    if fit.measured:
        names = ",".join(fit.parameters[parameter.name] for parameter in fit.measured)
        options = f"--redefineSignalPOIs {names} --setParameters r=1 --freezeParameters r"
        fitting = f"combine -M MultiDimFit datacard.txt --algo singles --robustFit 1 {options}"
        return [f"# Expected intervals: {fitting} --setCrossingTolerance 1e-6 -t -1"]
    if len(fit.strengths) > 1:
        scaled = {n: s.strength for c in fit.channels for n, s in c.samples.items() if s.strength}
        maps = (
            f"--PO 'map=.*/{fit.processes[name]}$:{fit.strength_names[strength]}[1,0,{highest}]'"
            for name, strength in scaled.items()
        )
        return [
            "# For a parameter for each strength, run: text2workspace.py datacard.txt -P "
            f"HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel {' '.join(maps)}"
        ]
    options = f"datacard.txt --rMax {highest}"
    if fit.ranges.mc_pull > _MC_PULL:
        reach = fit.ranges.mc_pull
        options += f" --setParameterRanges 'rgx{{prop_bin.*}}=-{reach},{reach}'"
    starts = ",".join(f"{fit.parameters[n]}={start:g}" for n, start in fit.ranges.starts.items())
    lines = [
        f"# Expected significance: combine -M Significance {options} {_ON_ASIMOV}",
        f"# Expected limit: combine -M AsymptoticLimits {options} --run blind",
        "# Without --run blind, that limit follows a fit to the data of this card.",
    ]
    if starts:
        lines.append(f"# No slope at 0: to fit this data, add --setParameters {starts}")
    return lines


def _formula(term: Term) -> str:
    """Returns a term in RooFit's notation, with its distinct parameters as the arguments."""
    arguments = list(dict.fromkeys(term.parameters))
    factors = []
    for parameter in term.parameters:
        start = parameter.nominal + (term.knot or 0.0)
        factors.append(f"(@{arguments.index(parameter)}{-start or 0:+.12g})")
    if term.knot is not None:
        factors.append(f"({factors[0]}{'>' if term.knot >= 0 else '<'}0)")
    return "*".join(factors)


def _factor_lines(fit: FitInput, channel: str, process: str, sample: Sample) -> Iterator[str]:
    """Yields the lines of a sample's factors that the table cannot hold."""
    for name in sample.free:
        highest = fit.ranges.free[name]
        yield f"{fit.parameters[name]} rateParam {channel} {process} 1 [0,{highest:g}]"
    if sample.term:
        arguments = ",".join(fit.parameters[name] for name in dict.fromkeys(sample.term.names))
        yield _formula_line("term", channel, process, f"{_formula(sample.term)} {arguments}")
    # The exponent of a background function, and the effects on the rate that Combine would drop.
    terms = {name: f"({term.sum():.12g})*@@" for name, term in sample.terms.items()}
    for name, sides in sample.systematics.items():
        up, down = np.log(sides.sum(axis=1) / sample.nominal[SUMW].sum())
        if 1e-9 < np.abs(np.expm1([up, down])).max() < _LEAST_RATE_EFFECT:
            terms[name] = f"({(up - down) / 2:.12g})*@@+({(up + down) / 2:.12g})*abs(@@)"
    if terms:
        exponent = "+".join(text.replace("@@", f"@{i}") for i, text in enumerate(terms.values()))
        arguments = ",".join(fit.parameters[name] for name in terms)
        yield _formula_line("factor", channel, process, f"exp({exponent}) {arguments}")


def _formula_line(kind: str, channel: str, process: str, formula: str) -> str:
    """Combine builds each name once, so the name depends on the formula."""
    name = tagged(f"{kind} {channel} {process} {formula}")
    return f"{name} rateParam {channel} {process} {formula}"


def _rename_for_combining(fit: FitInput) -> None:
    """combineCards.py renames no parameter, so those of a background function get a digest of that
    background. It also splits the names of a channel and a process at "AND"."""
    for channel in fit.channels:
        functions = [sample for sample in channel.samples.values() if sample.terms]
        digest = zlib.crc32(np.array([sample.nominal[SUMW] for sample in functions]).tobytes())
        for name in {name for sample in functions for name in (*sample.free, *sample.terms)}:
            fit.parameters[name] += f"_{digest:08x}"
    for names in (fit.channel_names, fit.processes):
        names |= {n: tagged(s).replace("AND", "And") for n, s in names.items() if "AND" in s}


def combine_datacard(
    templates: Templates,
    directory: PathLike,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    overwrite: bool = False,
    model: FitModel | None = None,
    hypothesis: str | None = None,
) -> Any:
    """Writes `datacard.txt`, `shapes.root` and `names.json` for Combine.

    Args:
        templates: From an `ApplicationProcessor`.
        directory: Where to write: a path or URL.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.
        overwrite: Whether files that exist may be replaced.
        model: The fit's uncertainties. By default `templates.model`, or else every variation.
        hypothesis: Which one to write. By default each of the model's, into a folder of its own.

    Returns:
        The datacard's path. For several hypotheses, a dict of paths.
    """
    write = partial(_write_card, overwrite=overwrite)
    options = {"model": model, "unblind": unblind, "asimov_mu": asimov_mu}
    return write_each_hypothesis(write, directory, templates, hypothesis, **options)


def _made_positive(fit: FitInput) -> list[tuple[str, str]]:
    """Turns the sign of each negative sample, which Combine cannot read, and returns where."""
    negative = []
    for channel in fit.channels:
        for name, sample in channel.samples.items():
            if sample.nominal[SUMW].sum() < 0:
                shapes = {key: -sides for key, sides in sample.systematics.items()}
                nominal = np.abs(sample.nominal)
                channel.samples[name] = replace(sample, nominal=nominal, systematics=shapes)
                negative.append((fit.channel_names[channel.name], fit.processes[name]))
    return negative


def _write_card(fit: FitInput, directory: PathLike, overwrite: bool) -> Any:
    _rename_for_combining(fit)
    negative = _made_positive(fit)
    signals = [name for name, role in fit.roles.items() if role == "signal"]
    # Combine needs a signal. In a measurement its strength is frozen, so a term serves.
    signals = signals or [name for name, role in fit.roles.items() if role == "term"][:1]
    backgrounds = [name for name in fit.roles if name not in signals]
    # Combine knows a signal by an index of zero or less.
    index = {name: i for i, name in enumerate(signals + backgrounds, 1 - len(signals))}
    columns = [
        (fit.channel_names[channel.name], name, channel.samples[name])
        for channel in fit.channels
        for name in index
        if name in channel.samples
    ]
    samples = [sample for _, _, sample in columns]
    table = [
        ["bin", "", *(channel for channel, _, _ in columns)],
        ["process", "", *(fit.processes[name] for _, name, _ in columns)],
        ["process", "", *(str(index[name]) for _, name, _ in columns)],
        ["rate", "", *(f"{sample.nominal[SUMW].sum():.12g}" for sample in samples)],
    ]
    for name in fit.systematics:
        entries = ("1" if name in sample.systematics else "-" for sample in samples)
        table.append([fit.parameters[name], "shape", *entries])
    for name in fit.rates:
        table.append([fit.parameters[name], "lnN", *(_factors(s.rates.get(name)) for s in samples)])
    observations = [
        ["bin", *fit.channel_names.values()],
        ["observation", *(f"{observed.sum():.12g}" for observed in fit.observed.values())],
    ]
    # A parameter gets its range from the first line that names it.
    ranges = [
        f"{fit.parameters[name]} param 0 1 [-{reach},{reach}]"
        for name, reach in fit.ranges.pulls.items()
        if reach > LEAST_PULL
    ]
    rows = _aligned(table)
    lines = [
        f"# Written by thickbrick_coffea for {fit.kind_of_cuts}, with {fit.kind_of_data}",
        f"imax {len(fit.channels)}",
        f"jmax {len(index) - 1}",
        f"kmax {len(fit.systematics) + len(fit.rates) + len(ranges)}",
        "shapes * * shapes.root $CHANNEL/$PROCESS/nominal $CHANNEL/$PROCESS/$SYSTEMATIC",
        *_aligned(observations),
        *rows[:4],
        *ranges,
        *rows[4:],
    ]
    for name in fit.coefficients:
        lines.append(f"{fit.parameters[name]} extArg 0 [-{COEFFICIENT_RANGE},{COEFFICIENT_RANGE}]")
    for p, (low, high) in fit.ranges.measured.items():
        lines.append(f"{fit.parameters[p.name]} extArg {p.nominal:.12g} [{low:.12g},{high:.12g}]")
    for channel, name, sample in columns:
        lines += _factor_lines(fit, channel, fit.processes[name], sample)
    for channel, process in negative:
        lines.append(f"{_MINUS_ONE} rateParam {channel} {process} -1 [-1,-1]")
    # At or below this many simulated events, Combine would constrain each process by itself.
    lines += [*_how_to_run(fit), "* autoMCStats 0"]
    fit.write(directory, {"datacard.txt": "\n".join(lines) + "\n"}, overwrite)
    return within(directory, "datacard.txt")
