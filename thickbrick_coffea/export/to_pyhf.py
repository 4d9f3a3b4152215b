"""A HistFactory workspace in pyhf's JSON."""

from typing import Any

import numpy as np

from .._util.names import tagged
from ..fit.channels import Channel, Sample
from ..fit.description import STRENGTH
from ..fit.model import FitModel
from ..fit.templates import Templates
from .fit_input import FREE_RANGE, FitInput


def _parameter(name: str) -> str:
    taken = name in ("mu", "lumi") or name.startswith("staterror_")
    return tagged(name) if taken else name


def _modifiers(channel: Channel, sample: Sample) -> list[dict[str, Any]]:
    nominal, variance = sample.nominal
    modifiers: list[dict[str, Any]] = [
        {"name": sample.strength, "type": "normfactor", "data": None}
        if sample.strength
        # One parameter for each bin is shared by these samples. With the signal among them, its
        # small errors would dilute the background's.
        else {
            "name": f"staterror_{channel.name}",
            "type": "staterror",
            "data": np.sqrt(variance).tolist(),
        }
    ]
    for systematic, (up, down) in sample.systematics.items():
        name = _parameter(systematic)
        high, low = float(up.sum() / nominal.sum()), float(down.sum() / nominal.sum())
        shapes = {"hi_data": (up / high).tolist(), "lo_data": (down / low).tolist()}
        modifiers.append({"name": name, "type": "normsys", "data": {"hi": high, "lo": low}})
        modifiers.append({"name": name, "type": "histosys", "data": shapes})
    for rate, (low, high) in sample.rates.items():
        modifiers.append(
            {"name": _parameter(rate), "type": "normsys", "data": {"hi": high, "lo": low}}
        )
    return modifiers + [
        {"name": _parameter(n), "type": "normfactor", "data": None} for n in sample.free
    ]


def pyhf_workspace(
    templates: Templates,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    model: FitModel | None = None,
) -> dict[str, Any]:
    """Builds a workspace: a channel for each category, `mu`, MC statistics and the variations.

    Args:
        templates: From an `ApplicationProcessor`.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.
        model: The fit's uncertainties. By default `templates.model`, or else every variation.

    Returns:
        A dict for `pyhf.Workspace` or `json.dump`.

    >>> [channel["name"] for channel in tb.export.pyhf_workspace(templates)["channels"]]
    ['category0', 'category1', 'category2']
    """
    fit = FitInput(templates, model, unblind, asimov_mu)
    channels: list[dict[str, Any]] = [
        {
            "name": channel.name,
            "samples": [
                {
                    "name": name,
                    "data": one.nominal[0].tolist(),
                    "modifiers": _modifiers(channel, one),
                }
                for name, one in channel.samples.items()
            ],
        }
        for channel in fit.channels
    ]
    if not fit.strengths:  # pyhf builds no model whose parameter of interest acts on nothing
        scaled = {"name": STRENGTH, "type": "normfactor", "data": None}
        nothing = [0.0] * len(fit.channels[0].data)
        channels[0]["samples"].append(
            {"name": tagged("no signal"), "data": nothing, "modifiers": [scaled]}
        )
    strengths = fit.strengths or [STRENGTH]
    ranges = dict.fromkeys(strengths, (0.0, fit.highest_mu))
    ranges |= dict.fromkeys(map(_parameter, fit.free), FREE_RANGE)
    parameters = [{"name": n, "inits": [1.0], "bounds": [list(ends)]} for n, ends in ranges.items()]
    return {
        "channels": channels,
        "observations": [{"name": n, "data": data.tolist()} for n, data in fit.observed.items()],
        "measurements": [
            {"name": "search", "config": {"poi": strengths[0], "parameters": parameters}}
        ],
        "version": "1.0.0",
    }
