"""Writes seeded, synthetic H→ττ-like events in NanoAOD's format. They are not real physics.

One τ decays to a muon and the other to hadrons. The signal is a tenth of the Higgs boson's, so that
it is at the edge of discovery with backgrounds that a laptop can simulate.
"""

from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from .._util.arrays import Array
from .synthetic import two_body_decay, write_file

LUMINOSITY = {"2017": 41_500, "2018": 59_800}
#: Collision data has so much more top than the simulation, for the control region to find.
_TOP_IN_DATA = 1.05


class Process(NamedTuple):
    role: str
    #: In pb, for the generated final state.
    xsec: float
    #: Of the τ pair, in GeV; None for a continuum.
    mass: float | None
    pair_pt: float
    #: The mean number of light jets, and the chance of two forward jets or of two b jets.
    jets: float
    forward_pair: float
    b_pair: float
    negative_share: float
    #: The size of its sample, beside the others'.
    size: float


PROCESSES = {
    "ggH": Process("signal", 0.006, 125, 48, 0.7, 0.015, 0, 0.01, 0.25),
    "VBF": Process("signal", 0.0006, 125, 90, 0.3, 0.75, 0, 0, 0.25),
    "Ztautau": Process("background", 3.0, 91.2, 26, 0.45, 0.002, 0.004, 0.05, 6),
    "top": Process("background", 0.3, None, 70, 0.9, 0.004, 1, 0, 1),
}


def _jets(process: Process, n: int, random: np.random.Generator) -> Any:
    def kind(counts: Array, pt: float, eta: Array | None, tag: tuple[float, float]) -> Any:
        size = counts.sum()
        fields = {
            "pt": 20 + random.exponential(pt, size),
            "eta": random.normal(0, 1.6, size) if eta is None else eta,
            "phi": random.uniform(-np.pi, np.pi, size),
            "mass": random.uniform(3, 12, size),
            "btagDeepFlavB": random.beta(*tag, size),
        }
        return ak.unflatten(ak.zip({k: v.astype(np.float32) for k, v in fields.items()}), counts)

    forward, b = (
        2 * (random.random(n) < chance) for chance in (process.forward_pair, process.b_pair)
    )
    apart = random.normal(2.3, 0.9, forward.sum()) * np.resize([1, -1], forward.sum())
    light = 0.3, 12
    parts = [
        kind(random.poisson(process.jets, n), 28, None, light),
        kind(forward, 55, apart, light),
        kind(b, 50, None, (0.8, 0.5)),
    ]
    jets = ak.concatenate(parts, axis=1)
    return jets[ak.argsort(jets.pt, ascending=False)]


def generate(process: Process, n: int, random: np.random.Generator) -> dict[str, Any]:
    mass = (
        40 + random.gamma(2.2, 55, n)
        if process.mass is None
        else random.normal(process.mass, 2.5, n)
    )
    taus = two_body_decay(random, mass, random.gamma(1.6, process.pair_pt / 1.6, n), True)
    order = np.argsort(random.random((n, 2)), axis=1)
    pt, eta, phi = (
        np.take_along_axis(np.asarray(ak.flatten(taus[k])).reshape(n, 2), order, 1)
        for k in ("pt", "eta", "phi")
    )
    # The shares of the momenta that are seen. Neutrinos take the rest.
    seen = np.c_[random.beta(4, 3, n), random.beta(7, 2, n)]
    missing = ((1 - seen) * pt * np.exp(1j * phi)).sum(axis=1)
    missing += (40 if process.mass is None else 16) * (
        random.normal(size=n) + 1j * random.normal(size=n)
    )
    branches: dict[str, Any] = {
        "Jet": _jets(process, n, random),
        "HLT_IsoMu24": random.random(n) < 0.92,
    }
    for i, (name, resolution, own_mass) in enumerate((("Muon", 0.015, 0.106), ("Tau", 0.09, 0.8))):
        fields = {
            "pt": pt[:, i] * seen[:, i] * random.normal(1, resolution, n),
            "eta": eta[:, i],
            "phi": phi[:, i],
            "mass": np.full(n, own_mass),
        }
        columns: dict[str, Any] = {key: values.astype(np.float32) for key, values in fields.items()}
        columns["charge"] = np.where(order[:, i] == 0, 1, -1).astype(np.int32)
        branches[name] = ak.unflatten(ak.zip(columns), np.ones(n, np.int64))
    return branches | {
        "MET_pt": np.abs(missing).astype(np.float32),
        "MET_phi": np.angle(missing).astype(np.float32),
    }


def write_tautau_samples(folder: Path, *, events: int = 200_000, seed: int = 0) -> dict[str, Any]:
    """About seven times `events` in all, and pseudo-data. Returns the fileset, relative to
    `folder`."""
    random, fileset, written = np.random.default_rng(seed), {}, 0
    for year, luminosity in LUMINOSITY.items():
        for name in (*PROCESSES, "data"):
            if process := PROCESSES.get(name):
                branches = generate(process, n := int(events * process.size / 2) + 1, random)
                sign = np.where(random.random(n) < process.negative_share, -1, 1)
                branches["genWeight"] = (40 * process.xsec * sign).astype(np.float32)
                metadata = {"role": process.role, "xsec": process.xsec}
            else:
                means = {
                    process: process.xsec
                    * luminosity
                    * (_TOP_IN_DATA if process.mass is None else 1)
                    for process in PROCESSES.values()
                }
                parts = [
                    generate(process, random.poisson(mean), random)
                    for process, mean in means.items()
                ]
                order = random.permutation(sum(len(part["MET_pt"]) for part in parts))
                branches = {k: np.concatenate([part[k] for part in parts])[order] for k in parts[0]}
                metadata = {"role": "data"}
            write_file(folder / (path := f"example_data/{name}_{year}.root"), branches, written + 1)
            written += len(branches["MET_pt"])
            fileset[f"{name}_{year}"] = {
                "files": [path],
                "metadata": {**metadata, "process": name, "year": year},
            }
    return fileset
