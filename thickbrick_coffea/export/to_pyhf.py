"""A HistFactory workspace in pyhf's JSON."""

import copy
import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._util.errors import InputError
from .._util.names import safe_names, tagged
from ..fit.channels import Channel, Sample
from ..fit.description import STRENGTH
from ..fit.hypotheses import scanned_values
from ..fit.model import FitModel
from ..fit.templates import Templates
from ..samples.parameters import Parameter
from .fit_input import COEFFICIENT_CENTRE, FitInput, hypotheses_of

_UNPUBLISHED = (
    ". Unpublished: the reference is no HEPData record. To set one, export with hepdata=."
)
#: A workspace can hold no comment, so this is the name of a second, equal measurement.
_ON_LIMITS = "This data holds a signal. For the expected limit, export with asimov_mu=0."


def _parameter(name: str) -> str:
    taken = name in ("", "mu", "lumi") or name.startswith("staterror_") or "/" in name
    return tagged(name) if taken else name


def _staterror(channel: Channel) -> str:
    return f"staterror_{tagged(channel.name) if '/' in channel.name else channel.name}"


def _strength(name: str) -> str:
    return name if name == STRENGTH else _parameter(name)


def _modifier(name: str, kind: str, data: Any = None) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


def _modifiers(
    channel: Channel, sample: Sample, factors: Mapping[Parameter, str]
) -> list[dict[str, Any]]:
    nominal, variance = sample.nominal
    # One parameter for each bin is shared by the backgrounds. With the signal among them, its small
    # errors would dilute theirs.
    modifiers = [_modifier(_staterror(channel), "staterror", np.sqrt(variance).tolist())]
    if sample.strength:
        modifiers = [_modifier(_strength(sample.strength), "normfactor")]
    for systematic, (up, down) in sample.systematics.items():
        high, low = float(up.sum() / nominal.sum()), float(down.sum() / nominal.sum())
        modifiers.append(_modifier(_parameter(systematic), "normsys", {"hi": high, "lo": low}))
        if not sample.terms:
            shapes = {"hi_data": (up / high).tolist(), "lo_data": (down / low).tolist()}
            modifiers.append(_modifier(_parameter(systematic), "histosys", shapes))
    for rate, (low, high) in sample.rates.items():
        modifiers.append(_modifier(_parameter(rate), "normsys", {"hi": high, "lo": low}))
    free = [_parameter(name) for name in sample.free]
    free += [factors[parameter] for parameter in sample.term.parameters] if sample.term else []
    return modifiers + [_modifier(name, "normfactor") for name in free]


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
        asimov_mu: While blind, its data is the background plus so many times the signal. For the
            expected limit, pass 0.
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
    backgrounds = {name for name, role in fit.roles.items() if role == "background"}
    for channel in workspace["channels"]:
        channel["samples"] = [s for s in channel["samples"] if s["name"] in backgrounds]
    return workspace


def pyhf_patchset(
    templates: Templates,
    *,
    unblind: bool = False,
    asimov_mu: float = 1.0,
    model: FitModel | None = None,
    hepdata: str | None = None,
) -> dict[str, Any]:
    """Builds a patch for each hypothesis, which adds its signal to the result of `pyhf_workspace`.

    Args:
        templates: From an `ApplicationProcessor`.
        unblind: Whether the fit gets the collision data. Give `pyhf_workspace` the same.
        asimov_mu: While blind, each patch sets the data to the background plus so many times its
            signal.
        model: One with several hypotheses. By default `templates.model`.
        hepdata: Your publication's record, such as "ins1234567". pyhf demands one, so without it
            the patch set has zeros there, and its description says that it is unpublished.

    Returns:
        A dict for `pyhf.PatchSet` or `json.dump`.
    """
    if len(hypotheses := hypotheses_of(templates, model)) < 2:
        raise InputError(
            "A patch set needs a FitModel with several hypotheses. Use pyhf_workspace."
        )
    if hepdata is not None and not re.fullmatch("ins[0-9]{7}", str(hepdata)):
        raise InputError(f'hepdata must be "ins" and seven digits, as on HEPData, not {hepdata!r}.')
    background = pyhf_workspace(templates, unblind=unblind, model=model)
    values, patches = scanned_values(hypotheses), []
    for name, safe in safe_names(hypotheses).items():
        fit = FitInput(templates, model, unblind, asimov_mu, name)
        with_signal = _workspace(fit)
        changes = [
            {"op": "add", "path": f"/channels/{c}/samples/{i}", "value": sample}
            for c, channel in enumerate(with_signal["channels"])
            for i, sample in enumerate(channel["samples"])
            if fit.roles.get(sample["name"]) != "background"
        ]
        changes += [
            {"op": "replace", "path": f"/{part}", "value": with_signal[part]}
            for part in ("observations", "measurements")
        ]
        about = {"name": safe, "values": [values[name] if values else name]}
        patches.append({"metadata": about, "patch": changes})
    text = json.dumps(background, sort_keys=True, ensure_ascii=False)
    metadata = {
        "description": "Signal hypotheses from thickbrick_coffea"
        + ("" if hepdata else _UNPUBLISHED),
        "digests": {"sha256": hashlib.sha256(text.encode()).hexdigest()},
        "labels": ["value" if values else "hypothesis"],
        "references": {"hepdata": hepdata or "ins0000000"},
    }
    return {"metadata": metadata, "patches": patches, "version": "1.0.0"}


def _settings(fit: FitInput) -> list[dict[str, Any]]:
    """Returns the start and the bounds of each parameter for which pyhf's own would not do."""
    ranges = {_strength(n): (1.0, 0.0, fit.ranges.strength) for n in fit.strengths or [STRENGTH]}
    ranges |= {_parameter(name): (1.0, 0.0, fit.ranges.free[name]) for name in fit.free}
    ranges |= {_parameter(name): ends for name, ends in fit.pull_ranges().items()}
    ranges |= {name: (0.0, low, high) for name, low, high in fit.as_normalisations("pyhf").values()}
    settings: dict[str, dict[str, Any]] = {
        name: {"inits": [min(start, high)], "bounds": [[low, high]]}
        for name, (start, low, high) in ranges.items()
    }
    if fit.measured:
        settings[STRENGTH]["fixed"] = True
    for name in fit.coefficients:
        settings[_parameter(name)]["auxdata"] = [COEFFICIENT_CENTRE]
    if fit.offset:
        settings[fit.offset] = {"inits": [1.0], "auxdata": [1.0], "fixed": True}
    highest = fit.by_channel(fit.ranges.mc_factors)
    for channel in fit.channels:
        if highest[channel.name].max() > 10:
            bounds = [[1e-10, high] for high in highest[channel.name].tolist()]
            settings[_staterror(channel)] = {"bounds": bounds}
    return [{"name": name, **setting} for name, setting in settings.items()]


def _workspace(fit: FitInput) -> dict[str, Any]:
    factors = {parameter: name for parameter, (name, *_) in fit.as_normalisations("pyhf").items()}
    fit.write_functions_as_shapes()
    channels: list[dict[str, Any]] = []
    for channel in fit.channels:
        samples = [
            {"name": n, "data": s.nominal[0].tolist(), "modifiers": _modifiers(channel, s, factors)}
            for n, s in channel.samples.items()
        ]
        channels.append({"name": channel.name, "samples": samples})
    if not fit.strengths:  # pyhf builds no model whose parameter of interest acts on nothing
        nothing = {"name": tagged("no signal"), "data": [0.0] * len(fit.channels[0].data)}
        channels[0]["samples"].append(nothing | {"modifiers": [_modifier(STRENGTH, "normfactor")]})
    of_interest = [*factors.values(), *map(_strength, fit.strengths), STRENGTH]
    config = {"poi": of_interest[0], "parameters": _settings(fit)}
    names = ["search", _ON_LIMITS] if fit.has_injected_signal else ["search"]
    return {
        "channels": channels,
        "observations": [{"name": n, "data": data.tolist()} for n, data in fit.observed.items()],
        "measurements": [{"name": name, "config": copy.deepcopy(config)} for name in names],
        "version": "1.0.0",
    }
