"""A datacard and its shapes for CMS Combine."""

import math
from typing import Any

from .._io.files import PathLike, within
from ..fit.model import FitModel
from ..fit.templates import Templates
from ..histograms.by_dataset import SUMW
from .fit_input import FREE_RANGE, FitInput, for_each_hypothesis, hypotheses_of


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _factors(pair: tuple[float, float] | None) -> str:
    if pair is None:
        return "-"
    down, up = pair
    return f"{up:.12g}" if math.isclose(down * up, 1) else f"{down:.12g}/{up:.12g}"


def _how_to_run(fit: FitInput) -> str:
    if len(fit.strengths) < 2:
        return (
            f"# Run combine with --rMax {fit.highest_mu:g}, since its own range of r may end below "
            "the limit."
        )
    own = {n: s.strength for c in fit.channels for n, s in c.samples.items() if s.strength}
    maps = (
        f"--PO 'map=.*/{fit.processes[name]}$:"
        f"{fit.strength_names[strength]}[1,0,{fit.highest_mu:g}]'"
        for name, strength in own.items()
    )
    return (
        "# For a parameter for each strength, run: text2workspace.py datacard.txt -P "
        f"HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel {' '.join(maps)}"
    )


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

    def write(folder: PathLike, own: str | None) -> Any:
        return _write_card(FitInput(templates, model, unblind, asimov_mu, own), folder, overwrite)

    return for_each_hypothesis(write, directory, hypotheses_of(templates, model), hypothesis)


def _write_card(fit: FitInput, directory: PathLike, overwrite: bool) -> Any:
    signals = [name for name, role in fit.roles.items() if role == "signal"]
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
        *(
            [
                fit.parameters[name],
                "shape",
                *(
                    f"{fit.narrowing[name]:g}" if name in one.systematics else "-"
                    for one in samples
                ),
            ]
            for name in fit.systematics
        ),
        *(
            [fit.parameters[name], "lnN", *(_factors(one.rates.get(name)) for one in samples)]
            for name in fit.rates
        ),
    ]
    observations = [
        ["bin", *fit.channel_names.values()],
        ["observation", *(f"{observed.sum():.12g}" for observed in fit.observed.values())],
    ]
    lines = [
        f"# Written by thickbrick_coffea, with {fit.kind_of_data}",
        f"imax {len(fit.channels)}",
        f"jmax {len(index) - 1}",
        f"kmax {len(fit.systematics) + len(fit.rates)}",
        "shapes * * shapes.root $CHANNEL/$PROCESS/nominal $CHANNEL/$PROCESS/$SYSTEMATIC",
        *_aligned(observations),
        *_aligned(table),
        *(
            "{} rateParam {} {} 1 [{:g},{:g}]".format(
                fit.parameters[free], channel, fit.processes[name], *FREE_RANGE
            )
            for free in fit.free
            for channel, name, sample in columns
            if free in sample.free
        ),
        _how_to_run(fit),
        "* autoMCStats 10",
    ]
    fit.write(directory, {"datacard.txt": "\n".join(lines) + "\n"}, overwrite)
    return within(directory, "datacard.txt")
