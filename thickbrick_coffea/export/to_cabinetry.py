"""A configuration and histograms for cabinetry."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from .._io.files import PathLike, within
from .._io.remote import is_url
from .._util.names import tagged
from ..fit.channels import Sample
from ..fit.description import STRENGTH
from ..fit.model import FitModel
from ..fit.templates import Templates
from ..samples.parameters import Term
from .fit_input import CannotExpress, FitInput, write_each_hypothesis

_NO_SAMPLE = tagged("no signal")


def _modifier(fit: FitInput, parameter: str) -> str:
    """pyhf keeps the name "lumi" for a modifier of its own."""
    return tagged("lumi") if parameter == "lumi" else fit.parameters[parameter]


def _blocks(fit: FitInput, value_of: Callable[[Sample], Any]) -> list[tuple[dict[str, Any], Any]]:
    """Returns the samples and regions that have each true value, as few products of the two."""
    blocks: list[tuple[dict[str, list[str]], Any]] = []
    #: For each block, the regions in which one of its samples has another value.
    barred: list[set[str]] = []
    for name, safe in fit.processes.items():
        by_region = {
            fit.channel_names[channel.name]: value_of(channel.samples[name])
            for channel in fit.channels
            if name in channel.samples
        }
        for value in filter(None, dict.fromkeys(by_region.values())):
            regions = [region for region in by_region if by_region[region] == value]
            others = by_region.keys() - set(regions)
            # Where a sample is absent, it does no harm to name the region.
            for (where, shared), bars in zip(blocks, barred, strict=True):
                if shared == value and not (others & set(where["Regions"]) or bars & set(regions)):
                    where["Samples"].append(safe)
                    where["Regions"] = list(dict.fromkeys(where["Regions"] + regions))
                    bars |= others
                    break
            else:
                blocks.append(({"Samples": [safe], "Regions": regions}, value))
                barred.append(others)
    return blocks


def _systematics(fit: FitInput) -> Iterator[dict[str, Any]]:
    for name in fit.systematics:
        varied = [
            (fit.channel_names[channel.name], fit.processes[process])
            for channel in fit.channels
            for process, sample in channel.samples.items()
            if name in sample.systematics
        ]
        safe = fit.parameters[name]
        yield {
            "Name": safe,
            "ModifierName": _modifier(fit, name),
            "Type": "NormPlusShape",
            "Up": {"VariationPath": f"{safe}Up"},
            "Down": {"VariationPath": f"{safe}Down"},
            "Samples": sorted({process for _, process in varied}),
            "Regions": sorted({region for region, _ in varied}),
        }
    for name in fit.rates:
        blocks = _blocks(fit, lambda sample: sample.rates.get(name))  # noqa: B023
        for i, (where, (down, up)) in enumerate(blocks):
            yield {
                "Name": tagged(f"{name} {i}") if i else fit.parameters[name],
                "ModifierName": _modifier(fit, name),
                "Type": "Normalization",
                "Up": {"Normalization": up - 1},
                "Down": {"Normalization": down - 1},
                **where,
            }


def cabinetry_config(
    templates: Templates,
    directory: PathLike,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    overwrite: bool = False,
    model: FitModel | None = None,
    hypothesis: str | None = None,
) -> Any:
    """Writes `config.yml`, `shapes.root` and `names.json` for cabinetry.

    Args:
        templates: From an `ApplicationProcessor`.
        directory: Where to write: a path or URL.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.
        overwrite: Whether files that exist may be replaced.
        model: The fit's uncertainties. By default `templates.model`, or else every variation.
        hypothesis: Which one to write. By default each of the model's, into a folder of its own.

    Returns:
        The configuration's path. Load it, then call `cabinetry.templates.collect` and
        `cabinetry.workspace.build`. For several hypotheses, a dict of paths.
    """
    write = partial(_write_config, overwrite=overwrite)
    options = {"model": model, "unblind": unblind, "asimov_mu": asimov_mu}
    return write_each_hypothesis(write, directory, templates, hypothesis, **options)


def _write_config(fit: FitInput, directory: PathLike, overwrite: bool) -> Any:
    folder = within(directory) if is_url(directory) else Path(directory).resolve()
    if "Path}" in str(folder):
        raise CannotExpress(
            f"cabinetry would read part of {folder} as a placeholder. Choose another."
        )
    factors = fit.as_normalisations("cabinetry")
    fit.write_functions_as_shapes()
    regions = fit.channel_names
    samples: list[dict[str, Any]] = [{"Name": "data_obs", "SamplePath": "data_obs", "Data": True}]
    samples += [
        {
            "Name": safe,
            "SamplePath": safe,
            "Regions": [regions[c.name] for c in fit.channels if name in c.samples],
            "DisableStaterror": fit.roles[name] != "background",
        }
        for name, safe in fit.processes.items()
    ]
    strengths = fit.strength_names | {n: tagged(n) for n in fit.strengths if n == "lumi"}
    config: dict[str, Any] = {
        "General": {
            "Measurement": "search",
            "POI": [*(name for name, *_ in factors.values()), *strengths.values(), ""][0],
            "HistogramFolder": "histograms" if is_url(folder) else str(folder / "histograms"),
            "InputPath": f"{folder}/shapes.root:{{RegionPath}}/{{SamplePath}}/{{VariationPath}}",
            "VariationPath": "nominal",
        },
        "Regions": [{"Name": n, "RegionPath": n, "Variable": "x"} for n in regions.values()],
        "Samples": samples,
        "NormFactors": [],
        "Systematics": list(_systematics(fit)),
    }

    def add_factor(name: str, start: float, bounds: list[float], where: dict[str, Any]) -> None:
        config["NormFactors"].append({"Name": name, "Nominal": start, "Bounds": bounds} | where)

    for name, safe in strengths.items():
        for where, _ in _blocks(fit, lambda sample: sample.strength == name):  # noqa: B023
            add_factor(safe, min(1, fit.ranges.strength), [0, fit.ranges.strength], where)
    for name in fit.free:
        blocks = _blocks(fit, lambda sample: name in sample.free)  # noqa: B023
        if len(blocks) > 1:
            raise CannotExpress(
                f"cabinetry cannot let {name!r} scale different processes in different regions. "
                "Give it the same ones in each, or use the pyhf workspace, which cabinetry fits "
                "too."
            )
        add_factor(_modifier(fit, name), 1, [0, fit.ranges.free[name]], blocks[0][0])
    for parameter, (name, *bounds) in factors.items():
        ((where, _),) = _blocks(fit, lambda sample: sample.term == Term((parameter,)))  # noqa: B023
        add_factor(name, 0, bounds, where)
    # Only a NormFactor can set a parameter's start and bounds, but it need scale no sample.
    for name, (start, *bounds) in fit.pull_ranges().items():
        add_factor(_modifier(fit, name), start, bounds, {"Samples": _NO_SAMPLE})
    if fixed := [name for name in (fit.offset, STRENGTH if factors else "") if name]:
        config["General"]["Fixed"] = [{"Name": name, "Value": 1} for name in fixed]
    if not config["NormFactors"]:  # cabinetry's schema wants one, though it need scale nothing
        config["NormFactors"] = [{"Name": "mu", "Samples": _NO_SAMPLE}]
    text = f"# Written by thickbrick_coffea for {fit.kind_of_cuts}, with {fit.kind_of_data}\n"
    if fit.has_injected_signal:
        text += "# That signal raises limits. For the expected limit, export with asimov_mu=0.\n"
    fit.write(folder, {"config.yml": text + yaml.safe_dump(config, sort_keys=False)}, overwrite)
    return within(folder, "config.yml")
