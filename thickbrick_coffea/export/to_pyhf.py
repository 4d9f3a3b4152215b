"""A HistFactory workspace in pyhf's JSON."""

import hashlib
import json
from typing import Any

import numpy as np

from .._util.errors import InputError
from .._util.names import safe_names, tagged
from ..fit.channels import Channel, Sample
from ..fit.description import STRENGTH
from ..fit.hypotheses import scanned_values
from ..fit.model import FitModel
from ..fit.templates import Templates
from .fit_input import FREE_RANGE, FitInput, hypotheses_of


def _parameter(name: str) -> str:
    taken = name in ("mu", "lumi") or name.startswith("staterror_")
    return tagged(name) if taken else name


def _strength(name: str) -> str:
    return name if name == STRENGTH else _parameter(name)


def _modifiers(channel: Channel, sample: Sample) -> list[dict[str, Any]]:
    nominal, variance = sample.nominal
    modifiers: list[dict[str, Any]] = [
        {"name": _strength(sample.strength), "type": "normfactor", "data": None}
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
    hypothesis: str | None = None,
) -> dict[str, Any]:
    """Builds a workspace: a channel for each category, `mu`, MC statistics and the variations.

    Args:
        templates: From an `ApplicationProcessor`.
        unblind: Whether the fit gets the collision data.
        asimov_mu: While blind, its data is the background plus so many times the signal.
        model: The fit's uncertainties. By default `templates.model`, or else every variation.
        hypothesis: Which one to fit. If the model has several and none is named, the workspace
            holds the background alone, and `pyhf_patchset` gives the signals.

    Returns:
        A dict for `pyhf.Workspace` or `json.dump`.

    >>> [channel["name"] for channel in tb.export.pyhf_workspace(templates)["channels"]]
    ['category0', 'category1', 'category2']
    """
    hypotheses = hypotheses_of(templates, model)
    if hypothesis is not None or len(hypotheses) < 2:
        return _workspace(FitInput(templates, model, unblind, asimov_mu, hypothesis))
    fit = FitInput(templates, model, unblind, 0.0, hypotheses[0])
    workspace = _workspace(fit)
    for channel in workspace["channels"]:
        channel["samples"] = [
            s for s in channel["samples"] if fit.roles.get(s["name"]) == "background"
        ]
    return workspace


def pyhf_patchset(
    templates: Templates,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    model: FitModel | None = None,
) -> dict[str, Any]:
    """Builds a patch for each hypothesis, which adds its signal to the result of `pyhf_workspace`.

    Args:
        templates: From an `ApplicationProcessor`.
        unblind: Whether the fit gets the collision data. Give `pyhf_workspace` the same.
        asimov_mu: While blind, each patch sets the data to the background plus so many times its
            signal.
        model: One with several hypotheses. By default `templates.model`.

    Returns:
        A dict for `pyhf.PatchSet` or `json.dump`.
    """
    if len(hypotheses := hypotheses_of(templates, model)) < 2:
        raise InputError(
            "A patch set needs a FitModel with several hypotheses. Use pyhf_workspace."
        )
    background = pyhf_workspace(templates, unblind=unblind, model=model)
    values, patches = scanned_values(hypotheses), []
    for name, safe in safe_names(hypotheses).items():
        fit = FitInput(templates, model, unblind, asimov_mu, name)
        own = _workspace(fit)
        changes = [
            {"op": "add", "path": f"/channels/{c}/samples/{i}", "value": sample}
            for c, channel in enumerate(own["channels"])
            for i, sample in enumerate(channel["samples"])
            if fit.roles.get(sample["name"]) != "background"
        ]
        changes += [
            {"op": "replace", "path": f"/{part}", "value": own[part]}
            for part in ("observations", "measurements")
        ]
        about = {"name": safe, "values": [values[name] if values else name]}
        patches.append({"metadata": about, "patch": changes})
    text = json.dumps(background, sort_keys=True, ensure_ascii=False)
    metadata = {
        "description": "Signal hypotheses from thickbrick_coffea",
        "digests": {"sha256": hashlib.sha256(text.encode()).hexdigest()},
        "labels": ["value" if values else "hypothesis"],
        # pyhf's schema demands a HEPData record. Put in your own when you publish.
        "references": {"hepdata": "ins0000000"},
    }
    return {"metadata": metadata, "patches": patches, "version": "1.0.0"}


def _workspace(fit: FitInput) -> dict[str, Any]:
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
    strengths = list(map(_strength, fit.strengths)) or [STRENGTH]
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
