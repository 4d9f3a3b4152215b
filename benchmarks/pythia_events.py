"""H→WW and its backgrounds from Pythia 8, at leading order, showered but not hadronised.

Each event is kept as its two leptons, its three hardest jets and its missing momentum, smeared as
by a detector. Generating takes some ten minutes, so the events are stored in `benchmark_data/`.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from thickbrick_coffea._util.arrays import Array

FOLDER = Path("benchmark_data")
#: Pythia's settings, the number of events, and σ × BR in fb into an electron and a muon.
PROCESSES = {
    "ggH": (["HiggsSM:gg2H = on", "25:onMode = off", "25:onIfMatch = 24 -24"], 25_000, 245.0),
    "WW": (["WeakDoubleBoson:ffbar2WW = on"], 70_000, 2_800.0),
    "top": (["Top:gg2ttbar = on", "Top:qqbar2ttbar = on"], 70_000, 19_500.0),
}
_SETTINGS = [
    "Beams:eCM = 13000",
    "24:onMode = off",
    "24:onIfAny = 11 13",
    "PartonLevel:MPI = off",
    "HadronLevel:all = off",
    "Check:event = off",
    "UncertaintyBands:doVariations = on",
    "UncertaintyBands:List = {up isr:muRfac=0.5, down isr:muRfac=2.0}",
    "Print:quiet = on",
    "Random:setSeed = on",
]
_JETS = 3


def _near(first: Any, second: Any) -> bool:
    turn = (first.phi() - second.phi() + np.pi) % (2 * np.pi) - np.pi
    return bool((first.eta() - second.eta()) ** 2 + turn**2 < 0.4**2)


def _row(pythia: Any, finder: Any) -> list[float] | None:
    """Returns pt, η, φ and a b flag of each object, and then the shower's two weights."""
    final = [particle for particle in pythia.event if particle.isFinal()]
    leptons = sorted((p for p in final if p.idAbs() in (11, 13)), key=lambda p: -p.pT())[:2]
    if len(leptons) < 2 or leptons[1].pT() < 10 or max(abs(p.eta()) for p in leptons) > 2.5:
        return None
    bottoms = [p for p in final if p.idAbs() == 5 and p.pT() > 5]
    finder.analyze(pythia.event)
    clusters = (finder.p(i) for i in range(finder.sizeJet()))
    jets = [jet for jet in clusters if not any(_near(jet, lepton) for lepton in leptons)][:_JETS]
    missing = sum(complex(p.px(), p.py()) for p in final if p.idAbs() in (12, 14, 16))
    row = [value for p in leptons for value in (p.pT(), p.eta(), p.phi(), 0)]
    for jet in jets:
        row += [jet.pT(), jet.eta(), jet.phi(), any(_near(jet, quark) for quark in bottoms)]
    row += [0, 0, 0, 0] * (_JETS - len(jets)) + [abs(missing), 0, np.angle(missing), 0]
    info = pythia.infoPython()
    return [*row, *(info.weightValueByIndex(i) / info.weight() for i in (1, 2))]


def _generate(process: str) -> Array:
    pythia8 = import_module("pythia8mc")
    settings, events, _ = PROCESSES[process]
    pythia = pythia8.Pythia("", False)
    for line in [*settings, *_SETTINGS, f"Random:seed = {1 + list(PROCESSES).index(process)}"]:
        pythia.readString(line)
    if not pythia.init():
        raise SystemExit(f"Pythia cannot make {process}.")
    finder = pythia8.SlowJet(-1, 0.4, 15.0, 4.7)
    rows = (_row(pythia, finder) for _ in range(events) if pythia.next())
    return np.array([row for row in rows if row])


def events_of(process: str) -> dict[str, Array]:
    """Returns the transverse momenta as complex numbers, and all else that `_row` has."""
    if not (path := FOLDER / f"pythia_{process}.npy").exists():
        FOLDER.mkdir(exist_ok=True)
        np.save(path, _generate(process))
    table = np.load(path)
    pt, eta, phi, is_b = table[:, :-2].reshape(len(table), -1, 4).T
    random = np.random.default_rng(list(PROCESSES).index(process))
    resolution = np.r_[[0.02] * 2, [0.12] * _JETS, 0][:, None]
    momenta = pt * np.exp(1j * phi)
    smeared = momenta * random.normal(1, resolution, pt.shape)
    soft = random.normal(0, 10, (len(table), 2)) @ [1, 1j]
    tagged = (random.random(pt.shape) < np.where(is_b, 0.75, 0.02)) & (np.abs(eta) < 2.5)
    return {
        "leptons": smeared[:2],
        "jets": smeared[2:-1],
        "missing": momenta[-1] + (momenta - smeared).sum(axis=0) + soft,
        "lepton_eta": eta[:2],
        "jet_eta": eta[2:-1],
        "tagged": tagged[2:-1],
        "shower": table[:, -2:].T,
    }
