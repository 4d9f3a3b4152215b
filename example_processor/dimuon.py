"""An H→μμ-like search on NanoAOD: the only physics that a user writes."""

import json
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from coffea.analysis_tools import PackedSelection, Weights
from coffea.nanoevents import NanoAODSchema

import thickbrick_coffea as tb

# The synthetic files hold only the branches that are used here.
NanoAODSchema.warn_missing_crossrefs = False
CLASSIFIER = Path(__file__).with_name("classifier.json")


def load_network(path: Path) -> dict[str, Any]:
    return {name: np.array(values) for name, values in json.loads(path.read_text()).items()}


def reconstruct(events: Any) -> tuple[Any, Any, PackedSelection]:
    """The dimuon mass, the classifier's inputs and the selection."""
    muons, jets = events.Muon, events.Jet
    muons = muons[
        (muons.pt > 20) & (abs(muons.eta) < 2.4) & muons.mediumId & (muons.pfRelIso04_all < 0.25)
    ]
    jets = jets[(jets.pt > 25) & (abs(jets.eta) < 4.7)]
    first, second = ak.firsts(muons), ak.firsts(muons[:, 1:])
    pair = first + second
    mass = pair.mass

    selection = PackedSelection()
    selection.add("trigger", events.HLT.IsoMu24)
    selection.add(
        "two muons", ak.fill_none((first.pt > 26) & (first.charge != second.charge), False)
    )

    inputs = [
        mass,
        np.log1p(pair.pt),
        abs(first.eta - second.eta),
        np.log1p(events.MET.pt),
        ak.num(jets),
        ak.max(abs(jets.eta), axis=1),
        ak.max(jets.eta, axis=1) - ak.min(jets.eta, axis=1),
    ]
    return mass, np.stack([ak.to_numpy(ak.fill_none(v, 0)) for v in inputs], axis=1), selection


def classify(inputs: Any) -> Any:
    """A small network, trained on balanced classes with the mass among its inputs."""
    network = tb.load_once(load_network, CLASSIFIER)
    hidden = np.tanh((inputs - network["mean"]) / network["scale"] @ network["w1"] + network["b1"])
    return 1 / (1 + np.exp(-(hidden @ network["w2"] + network["b2"])))


def observe(events: Any) -> tb.Observables:
    mass, inputs, selection = reconstruct(events)
    score, weights, variations = classify(inputs), Weights(len(events)), {}
    if "genWeight" in events.fields:
        weights.add("generator", events.genWeight)
        efficiency, error = np.full(len(events), 0.98), 0.01 + 0.005 * inputs[:, 2]
        weights.add("muon_id", efficiency, efficiency + error, efficiency - error)
        for name, factor in (("muon_scaleUp", 1.001), ("muon_scaleDown", 0.999)):
            shifted = np.c_[inputs[:, 0] * factor, inputs[:, 1:]]
            variations[name] = tb.Observables(x=mass * factor, score=classify(shifted))
    return tb.Observables(
        x=mass,
        score=score,
        weight=weights,
        mask=selection,
        event_id=events.event,
        variations=variations,
    )
