"""An H→ττ-like search in the channel with a muon and a hadronic τ: all that a user writes."""

import json
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from coffea.analysis_tools import Weights
from coffea.nanoevents import NanoAODSchema
from scipy.special import softmax

import thickbrick_coffea as tb

# The synthetic files hold only the branches that are used here.
NanoAODSchema.warn_missing_crossrefs = False
NETWORK = Path(__file__).with_name("tautau_network.json")
CLASSES = ("ggH", "VBF", "Ztautau", "top")
#: The scales of the τ's energy and of the jets'.
SHIFTS = {
    "tau_scaleUp": (1.012, 1.0),
    "tau_scaleDown": (0.988, 1.0),
    "jet_scaleUp": (1.0, 1.03),
    "jet_scaleDown": (1.0, 0.97),
}


def load_network(path: Path) -> dict[str, Any]:
    return {name: np.array(values) for name, values in json.loads(path.read_text()).items()}


def classify(inputs: Any) -> dict[str, Any]:
    """A small network, trained on balanced classes. The mass is not among its inputs."""
    network = tb.load_once(load_network, NETWORK)
    hidden = np.tanh((inputs - network["mean"]) / network["scale"] @ network["w1"] + network["b1"])
    return dict(
        zip(CLASSES, softmax(hidden @ network["w2"] + network["b2"], axis=1).T, strict=True)
    )


def read(events: Any) -> dict[str, Any]:
    """Flat arrays, so that each shift is quick. The jets' have a column for each of the first
    four."""
    columns = {"trigger": ak.to_numpy(events.HLT.IsoMu24)}
    for name in ("Muon", "Tau"):
        columns |= {
            f"{name}_{k}": ak.to_numpy(ak.fill_none(ak.firsts(events[name][k]), 0))
            for k in ("pt", "eta", "phi")
        }
    for k in ("pt", "eta", "phi", "btagDeepFlavB"):
        columns[f"Jet_{k}"] = ak.to_numpy(ak.fill_none(ak.pad_none(events.Jet[k], 4, clip=True), 0))
    # A vector in the transverse plane is a complex number here.
    for name in ("Muon", "Tau"):
        columns[name] = columns[f"{name}_pt"] * np.exp(1j * columns[f"{name}_phi"])
    return columns | {"MET": ak.to_numpy(events.MET.pt) * np.exp(1j * ak.to_numpy(events.MET.phi))}


def pair_mass(pt: Any, other_pt: Any, delta_eta: Any, delta_phi: Any) -> Any:
    return np.sqrt(2 * pt * other_pt * (np.cosh(delta_eta) - np.cos(delta_phi)).clip(0))


def reconstruct(
    c: dict[str, Any], tau_scale: float = 1.0, jet_scale: float = 1.0
) -> tuple[Any, Any, Any, Any]:
    """The visible mass, the network's inputs, and the masks of the signal and the control
    region."""
    muon, tau, jet_pt = c["Muon"], c["Tau"] * tau_scale, c["Jet_pt"] * jet_scale
    met, jets = c["MET"] + c["Tau"] - tau, jet_pt > 30
    delta_eta, delta_phi = c["Muon_eta"] - c["Tau_eta"], c["Muon_phi"] - c["Tau_phi"]
    gap = np.abs(np.diff(c["Jet_eta"][:, :2])[:, 0]) * jets[:, 1]
    dijet_mass = (
        pair_mass(jet_pt[:, 0], jet_pt[:, 1], gap, np.diff(c["Jet_phi"][:, :2])[:, 0]) * jets[:, 1]
    )
    transverse_mass = pair_mass(abs(muon), abs(met), 0, c["Muon_phi"] - np.angle(met))
    momenta = abs(muon), abs(tau), abs(met), abs(muon + tau + met), transverse_mass, dijet_mass
    inputs = np.stack(
        [*np.log1p(momenta), np.log1p(jet_pt[:, 0] * jets[:, 0]), jets.sum(axis=1), gap], axis=1
    )
    selected = (
        c["trigger"]
        & (abs(muon) > 25)
        & (abs(tau) > 30)
        & (np.abs(c["Muon_eta"]) < 2.1)
        & (np.abs(c["Tau_eta"]) < 2.3)
    )
    has_b_jet = (jets & (c["Jet_btagDeepFlavB"] > 0.3)).any(axis=1)
    return (
        pair_mass(abs(muon), abs(tau), delta_eta, delta_phi),
        inputs,
        selected & ~has_b_jet,
        selected & has_b_jet,
    )


def weights_of(events: Any, c: dict[str, Any]) -> Weights:
    weights, ones, process = Weights(len(events)), np.ones(len(events)), events.metadata["process"]
    weights.add("generator", events.genWeight)
    error = 0.03 + 0.02 * np.minimum(c["Tau_pt"] / 100, 2)
    weights.add("tau_id", ones, 1 + error, 1 - error)
    if process in ("Ztautau", "top"):
        # The spectrum of the pair's transverse momentum is known to 5% for each 100 GeV.
        tilt = 0.05 * np.minimum(abs(c["Muon"] + c["Tau"] + c["MET"]) - 50, 300) / 100
        weights.add(f"{process}_pt", ones, 1 + tilt, 1 - tilt)
    return weights


def observe(events: Any) -> dict[str, tb.Observables]:
    columns, simulated = read(events), "genWeight" in events.fields
    signal_region, top_region = {}, {}
    for name, scales in {"nominal": (1.0, 1.0), **(SHIFTS if simulated else {})}.items():
        mass, inputs, selected, with_b_jet = reconstruct(columns, *scales)
        # The network sees only the selected events.
        signal_region[name] = {"x": mass, "score": classify(inputs[selected]), "mask": selected}
        top_region[name] = {"x": mass, "mask": with_b_jet}
    shared = {
        "weight": weights_of(events, columns) if simulated else None,
        "event_id": events.event,
    }
    return {
        name: tb.Observables(**shifts.pop("nominal"), variations=shifts, **shared)
        for name, shifts in (("SR", signal_region), ("top_region", top_region))
    }
