"""Writes seeded, synthetic H→μμ-like events in NanoAOD's format. They are not real physics."""

from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
import uproot

from .._io.files import KeptOpen, atomic
from .._util.arrays import Array
from .._util.compatibility import row_type

LUMINOSITY = 138_000
_FILES = 2


class Process(NamedTuple):
    role: str
    #: In pb, within the generated range of mass.
    xsec: float
    #: Of the falling spectrum, in GeV; None for the peak.
    mass_slope: float | None
    pair_pt: float
    jets: float
    jet_spread: float
    met: float
    negative_share: float


PROCESSES = {
    "higgs": Process("signal", 0.005, None, 42, 0.6, 1.5, 18, 0.02),
    "drell_yan": Process("background", 0.6, 17, 18, 0.5, 1.4, 18, 0.05),
    "top": Process("background", 0.1, 70, 50, 2.0, 1.2, 60, 0.0),
}


def two_body_decay(random: np.random.Generator, mass: Array, pair_pt: Array, signal: bool) -> Any:
    """Two massless muons from a pair with this mass and transverse momentum."""
    n = len(mass)
    cosine, phi = random.uniform(-1, 1, n), random.uniform(-np.pi, np.pi, n)
    if not signal:
        cosine = np.where(random.random(n) < 0.25, np.cbrt(cosine), cosine)  # 1 + cos²θ
    sine, rapidity = np.sqrt(1 - cosine**2), random.normal(0, 1.0, n)
    rest = mass / 2 * np.array([sine * np.cos(phi), sine * np.sin(phi), cosine])
    px, py, pz = np.stack([rest, -rest], axis=-1)
    along_x = (px * np.hypot(mass, pair_pt)[:, None] + (pair_pt * mass / 2)[:, None]) / mass[
        :, None
    ]
    pt, turn = np.hypot(along_x, py), random.uniform(0, 2 * np.pi, (n, 1))
    fields = {
        "pt": pt,
        "eta": np.arcsinh(pz / pt) + rapidity[:, None],
        "phi": (np.arctan2(py, along_x) + turn) % (2 * np.pi) - np.pi,
        "mass": np.full((n, 2), 0.1057),
        "pfRelIso04_all": random.exponential(0.05, (n, 2)),
    }
    columns = {name: values.astype(np.float32) for name, values in fields.items()}
    columns["charge"] = (random.choice([-1, 1], (n, 1)) * [1, -1]).astype(np.int32)
    columns["mediumId"] = random.random((n, 2)) < 0.98
    order = np.argsort(-pt, axis=1)
    sorted_columns = {k: np.take_along_axis(v, order, 1).ravel() for k, v in columns.items()}
    return ak.unflatten(ak.zip(sorted_columns), np.full(n, 2))


def generate(process: Process, n: int, random: np.random.Generator) -> dict[str, Any]:
    if process.mass_slope is None:
        mass = random.normal(125, np.where(random.random(n) < 0.7, 2.2, 5.0))
    else:
        reach = 1 - np.exp(-50 / process.mass_slope)
        mass = 105 - process.mass_slope * np.log1p(-reach * random.random(n))
    counts = random.poisson(process.jets, n)
    jets = {
        "pt": 20 + random.exponential(35, counts.sum()),
        "eta": random.normal(0, process.jet_spread, counts.sum()),
        "phi": random.uniform(-np.pi, np.pi, counts.sum()),
        "mass": random.uniform(3, 12, counts.sum()),
    }
    met = {"pt": random.rayleigh(process.met, n), "phi": random.uniform(-np.pi, np.pi, n)}
    return {
        "Muon": two_body_decay(
            random, mass, random.gamma(process.pair_pt / 15, 15, n), process.role == "signal"
        ),
        "Jet": ak.unflatten(ak.zip({k: v.astype(np.float32) for k, v in jets.items()}), counts),
        **{f"MET_{name}": values.astype(np.float32) for name, values in met.items()},
        "HLT_IsoMu24": random.random(n) < 0.95,
    }


def write_file(path: Path, branches: dict[str, Any], first_event: int) -> None:
    n = len(branches["MET_pt"])
    branches |= {name: np.ones(n, np.uint32) for name in ("run", "luminosityBlock")}
    branches["event"] = np.arange(first_event, first_event + n, dtype=np.uint64)
    trees = {"Events": branches}
    if "genWeight" in branches:
        total = branches["genWeight"].sum(dtype=np.float64)
        trees["Runs"] = {"genEventCount": np.array([n]), "genEventSumw": np.array([total])}
    with atomic(path) as stream:
        buffer = KeptOpen()
        with uproot.recreate(buffer) as file:
            for name, content in trees.items():
                types = {
                    k: row_type(v) if isinstance(v, ak.Array) else v.dtype
                    for k, v in content.items()
                }
                file.mktree(name, types).extend(content)
        stream.write(buffer.getvalue())


def write_samples(folder: Path, *, events: int = 200_000, seed: int = 0) -> dict[str, Any]:
    """`events` of each process, and pseudo-data. Returns the fileset, relative to `folder`."""
    random, fileset = np.random.default_rng(seed), {}
    for name in (*PROCESSES, "data"):
        process, files, written = PROCESSES.get(name), {}, 0
        for i in range(_FILES):
            if process is None:
                expected = [
                    (process, process.xsec * LUMINOSITY / _FILES) for process in PROCESSES.values()
                ]
                parts = [
                    generate(process, random.poisson(mean), random) for process, mean in expected
                ]
                order = random.permutation(sum(len(part["MET_pt"]) for part in parts))
                branches = {k: np.concatenate([part[k] for part in parts])[order] for k in parts[0]}
            else:
                branches = generate(process, n := -(-events // _FILES), random)
                sign = np.where(random.random(n) < process.negative_share, -1, 1)
                branches["genWeight"] = (250 * process.xsec * sign).astype(np.float32)
            files[path := f"example_data/{name}_{i}.root"] = "Events"
            write_file(folder / path, branches, written + 1)
            written += len(branches["MET_pt"])
        metadata = (
            {"role": "data"} if process is None else {"role": process.role, "xsec": process.xsec}
        )
        fileset[name] = {"files": files, "metadata": metadata}
    return fileset
