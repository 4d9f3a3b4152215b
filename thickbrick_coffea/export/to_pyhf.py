"""A HistFactory workspace in pyhf's JSON."""

from typing import Any

import numpy as np

from .._util.names import tagged
from ..fit.channels import Channel, Sample
from ..fit.templates import Templates
from .fit_input import FitInput


def _modifiers(channel: Channel, sample: Sample) -> list[dict[str, Any]]:
    nominal, variance = sample.nominal
    modifiers: list[dict[str, Any]] = [
        {"name": "mu", "type": "normfactor", "data": None}
        if sample.role == "signal"
        # One parameter for each bin is shared by these samples. With the signal among them, its
        # small errors would dilute the background's.
        else {
            "name": f"staterror_{channel.name}",
            "type": "staterror",
            "data": np.sqrt(variance).tolist(),
        }
    ]
    for systematic, (up, down) in sample.systematics.items():
        taken = systematic in ("mu", "lumi") or systematic.startswith("staterror_")
        name = tagged(systematic) if taken else systematic
        high, low = float(up.sum() / nominal.sum()), float(down.sum() / nominal.sum())
        shapes = {"hi_data": (up / high).tolist(), "lo_data": (down / low).tolist()}
        modifiers.append({"name": name, "type": "normsys", "data": {"hi": high, "lo": low}})
        modifiers.append({"name": name, "type": "histosys", "data": shapes})
    return modifiers


def pyhf_workspace(
    templates: Templates, *, unblind: bool = False, asimov_mu: float = 1.0
) -> dict[str, Any]:
    """Builds a workspace: a channel for each category, `mu`, MC statistics and the variations.

    Args:
        templates: From an `ApplicationProcessor`.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.

    Returns:
        A dict for `pyhf.Workspace` or `json.dump`.

    >>> [channel["name"] for channel in tb.export.pyhf_workspace(templates)["channels"]]
    ['category0', 'category1', 'category2']
    """
    fit = FitInput(templates, unblind, asimov_mu)
    channels = [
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
    mu = {"name": "mu", "inits": [1.0], "bounds": [[0.0, fit.highest_mu]]}
    return {
        "channels": channels,
        "observations": [{"name": c.name, "data": fit.observed(c).tolist()} for c in fit.channels],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": [mu]}}],
        "version": "1.0.0",
    }
