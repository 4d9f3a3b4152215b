"""A configuration and histograms for cabinetry."""

from pathlib import Path
from typing import Any

import yaml

from .._io.files import PathLike
from .._util.errors import InputError
from .._util.names import tagged
from ..fit.templates import Templates
from .fit_input import FitInput


def cabinetry_config(
    templates: Templates,
    directory: PathLike,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    overwrite: bool = False,
) -> Path:
    """Writes `config.yml`, `shapes.root` and `names.json` for cabinetry.

    Args:
        templates: From an `ApplicationProcessor`.
        directory: Where to write.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.
        overwrite: Whether files that exist may be replaced.

    Returns:
        The configuration's path. Load it, then call `cabinetry.templates.collect` and
        `cabinetry.workspace.build`.
    """
    fit, folder = FitInput(templates, unblind, asimov_mu), Path(directory).resolve()
    if "Path}" in str(folder):
        raise InputError(f"cabinetry would read part of {folder} as a placeholder. Choose another.")
    samples: list[dict[str, Any]] = [{"Name": "data_obs", "SamplePath": "data_obs", "Data": True}]
    samples += [
        {
            "Name": safe,
            "SamplePath": safe,
            "Regions": [channel.name for channel in fit.channels if name in channel.samples],
            "DisableStaterror": fit.roles[name] == "signal",
        }
        for name, safe in fit.processes.items()
    ]

    def varied_by(systematic: str) -> list[str]:
        own = (item for channel in fit.channels for item in channel.samples.items())
        return sorted({fit.processes[name] for name, one in own if systematic in one.systematics})

    signals = [safe for name, safe in fit.processes.items() if fit.roles[name] == "signal"]
    config = {
        "General": {
            "Measurement": "search",
            "POI": "mu",
            "HistogramFolder": str(folder / "histograms"),
            "InputPath": f"{folder}/shapes.root:{{RegionPath}}/{{SamplePath}}/{{VariationPath}}",
            "VariationPath": "nominal",
        },
        "Regions": [{"Name": channel.name, "RegionPath": channel.name} for channel in fit.channels],
        "Samples": samples,
        "NormFactors": [
            {"Name": "mu", "Samples": signals, "Nominal": 1, "Bounds": [0, fit.highest_mu]}
        ],
        "Systematics": [
            {
                "Name": safe,
                # pyhf keeps the name "lumi" for a modifier of its own.
                "ModifierName": tagged(safe) if safe == "lumi" else safe,
                "Type": "NormPlusShape",
                "Up": {"VariationPath": f"{safe}Up"},
                "Down": {"VariationPath": f"{safe}Down"},
                "Samples": varied_by(systematic),
            }
            for systematic, safe in fit.systematics.items()
        ],
    }
    fit.write(folder, {"config.yml": yaml.safe_dump(config, sort_keys=False)}, overwrite)
    return folder / "config.yml"
