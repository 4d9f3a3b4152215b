"""A datacard and its shapes for CMS Combine."""

from pathlib import Path

from .._io.files import PathLike
from ..fit.templates import Templates
from ..histograms.by_dataset import SUMW
from .fit_input import FitInput


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def combine_datacard(
    templates: Templates,
    directory: PathLike,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    overwrite: bool = False,
) -> Path:
    """Writes `datacard.txt`, `shapes.root` and `names.json` for Combine.

    Args:
        templates: From an `ApplicationProcessor`.
        directory: Where to write.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.
        overwrite: Whether files that exist may be replaced.

    Returns:
        The datacard's path.
    """
    fit = FitInput(templates, unblind, asimov_mu)
    signals = [name for name, role in fit.roles.items() if role == "signal"]
    backgrounds = [name for name in fit.roles if name not in signals]
    # Combine knows a signal by an index of zero or less.
    index = {name: i for i, name in enumerate(signals + backgrounds, 1 - len(signals))}
    columns = [
        (c, name, c.samples[name]) for c in fit.channels for name in index if name in c.samples
    ]
    table = [
        ["bin", "", *(channel.name for channel, _, _ in columns)],
        ["process", "", *(fit.processes[name] for _, name, _ in columns)],
        ["process", "", *(str(index[name]) for _, name, _ in columns)],
        ["rate", "", *(f"{sample.nominal[SUMW].sum():.12g}" for _, _, sample in columns)],
    ] + [
        [
            safe,
            "shape",
            *("1" if systematic in sample.systematics else "-" for _, _, sample in columns),
        ]
        for systematic, safe in fit.systematics.items()
    ]
    observations = [
        ["bin", *(channel.name for channel in fit.channels)],
        ["observation", *(f"{fit.observed(channel).sum():.12g}" for channel in fit.channels)],
    ]
    data = "collision data" if unblind else f"Asimov data with mu = {asimov_mu:g}"
    lines = [
        f"# Written by thickbrick_coffea, with {data}",
        f"imax {len(fit.channels)}",
        f"jmax {len(index) - 1}",
        f"kmax {len(fit.systematics)}",
        "shapes * * shapes.root $CHANNEL/$PROCESS/nominal $CHANNEL/$PROCESS/$SYSTEMATIC",
        *_aligned(observations),
        *_aligned(table),
        "* autoMCStats 10",
    ]
    fit.write(Path(directory), {"datacard.txt": "\n".join(lines) + "\n"}, overwrite)
    return Path(directory) / "datacard.txt"
