"""Searches on generated and on public events, each with a classifier that is trained here."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import hist
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

from thickbrick_coffea._util.arrays import Array

from .pythia_events import FOLDER, PROCESSES, events_of

LUMINOSITY = 138.0  # fb⁻¹
JET_SCALES = {"nominal": 1.0, "jesUp": 1.03, "jesDown": 0.97}


@dataclass
class Search:
    name: str
    axis: hist.axis.Variable
    x: Array
    score: Array
    weight: Array
    process: Array
    is_signal: Array
    #: The classifier's inputs, shaped (event, input).
    features: Array | None = None
    #: The changed score, features or weight, by the name of each variation.
    variations: dict[str, dict[str, Array]] = field(default_factory=dict)
    #: The factor on the yield of each background that has a rate uncertainty.
    rates: dict[str, float] = field(default_factory=dict)

    def half(self, chosen: Array) -> "Search":
        """Returns the chosen events, with twice their weight."""

        def part(name: str, values: Array) -> Array:
            return 2 * values[chosen] if name == "weight" else values[chosen]

        columns = ("x", "score", "weight", "process", "is_signal")
        changes: dict = {name: part(name, getattr(self, name)) for name in columns}
        changes["features"] = None if self.features is None else self.features[chosen]
        variations = {
            variation: {name: part(name, values) for name, values in changed.items()}
            for variation, changed in self.variations.items()
        }
        return replace(self, **changes, variations=variations)


def _scores(inputs: list[Array], is_signal: Array, weight: Array) -> Array:
    """Returns the score of each set of inputs, from boosted trees that never saw that event."""
    size = np.abs(weight)
    balanced = size / np.where(is_signal, size[is_signal].sum(), size[~is_signal].sum())
    fold = np.random.default_rng(0).integers(3, size=len(weight))
    scores = np.empty((len(inputs), len(weight)))
    for left_out in (fold == k for k in range(3)):
        trees = HistGradientBoostingClassifier(max_depth=4, min_samples_leaf=50, random_state=0)
        trees.fit(inputs[0][~left_out], is_signal[~left_out], (balanced * len(weight))[~left_out])
        scores[:, left_out] = [trees.predict_proba(each[left_out])[:, 1] for each in inputs]
    return scores


def _kinematics(events: dict[str, Array], jet_scale: float) -> Array:
    """Returns the classifier's inputs, of which the first is the mass of the two leptons."""
    leptons, jets = events["leptons"], events["jets"] * jet_scale
    missing = events["missing"] + (events["jets"] - jets).sum(axis=0)
    pair, turn = leptons.sum(axis=0), np.abs(np.angle(leptons[0] / leptons[1]))
    gap = np.abs(events["lepton_eta"][0] - events["lepton_eta"][1])
    mass = np.sqrt(2 * np.abs(leptons.prod(axis=0)) * (np.cosh(gap) - np.cos(turn)))
    energy = np.hypot(np.abs(pair), mass) + np.abs(missing)
    transverse_mass = np.sqrt(energy**2 - np.abs(pair + missing) ** 2)
    momenta = np.abs([*leptons, *jets, pair, missing])
    return np.column_stack([mass, transverse_mass, turn, gap, *momenta])


def higgs_to_ww() -> Iterator[Search]:
    """Yields one search without systematic uncertainties, with them, and with a faint signal."""
    samples = {name: events_of(name) for name in PROCESSES}
    events = {key: np.hstack([s[key] for s in samples.values()]) for key in samples["WW"]}
    sizes = [sample["missing"].size for sample in samples.values()]
    process = np.repeat(list(samples), sizes)
    weight = np.repeat([LUMINOSITY * xsec / made for _, made, xsec in PROCESSES.values()], sizes)
    inputs = [_kinematics(events, scale) for scale in JET_SCALES.values()]
    axis = hist.axis.Variable([12, 25, 35, 45, 55, 70, 90], name="mll")
    mass = inputs[0][:, 0]
    kept = ~events["tagged"].any(axis=0) & (mass >= axis.edges[0]) & (mass < axis.edges[-1])
    process, weight = process[kept], weight[kept]
    score, *shifted = _scores([each[kept] for each in inputs], process == "ggH", weight)
    plain = Search(
        "Pythia H→WW", axis, mass[kept], score, weight, process, process == "ggH", inputs[0][kept]
    )
    yield plain
    variations = {
        n: {"score": s, "features": f[kept]}
        for n, s, f in zip(list(JET_SCALES)[1:], shifted, inputs[1:], strict=True)
    }
    showers = dict(zip(("isrUp", "isrDown"), events["shower"][:, kept], strict=True))
    for strength in (1, 0.1):
        scaled = weight * np.where(plain.is_signal, strength, 1)
        yield replace(
            plain,
            name=f"{plain.name}, systematics, {strength} × the signal",
            weight=scaled,
            variations=variations | {n: {"weight": scaled * f} for n, f in showers.items()},
            rates={"WW": 1.1, "top": 1.1},
        )


def _from_tables(
    name: str, files: dict[str, Path], axis: hist.axis.Variable, weight: str
) -> Search:
    """The first file is the signal. An x beyond the axis counts in the nearest bin."""
    tables = [pd.read_csv(path) for path in files.values()]
    process = np.repeat(list(files), [len(table) for table in tables])
    table, is_signal = pd.concat(tables), process == next(iter(files))
    labels = ["EventId", "Label", "KaggleSet", "KaggleWeight", weight]
    inputs, weights = table.drop(columns=labels, errors="ignore"), table[weight].to_numpy()
    x = table[axis.name].to_numpy().clip(axis.edges[0], axis.edges[-1] - 1)
    score = _scores([inputs.to_numpy()], is_signal, weights)[0]
    return Search(name, axis, x, score, weights, process, is_signal)


def public_samples() -> Iterator[Search]:
    """Yields those whose files are in the folder, as docs/measurements.md describes it."""
    higgs = {name: FOLDER / f"train_sml_{name}.csv" for name in ("sig", "bg")}
    mono_z = {n: FOLDER / f"{n}.csv" for n in ("DM_300", "ZZ", "WZ", "Z+jets", "Non-resonant_ll")}
    for files in (higgs, mono_z):
        if missing := [str(path) for path in files.values() if not path.exists()]:
            print(f"A public sample is left out, for want of {', '.join(missing)}.")
        elif files is mono_z:
            axis = hist.axis.Variable([0, 130, 170, 230, 320, 1000], name="ETmiss")
            yield _from_tables("ATLAS mono-Z", files, axis, "totalWeight")
        else:
            axis = hist.axis.Variable([0, 90, 110, 130, 160, 500], name="DER_mass_MMC")
            search = _from_tables("ATLAS H→ττ", files, axis, "Weight")
            # The files hold a part of the challenge's events, whose yields are these.
            weight, is_signal = search.weight, search.is_signal
            factors = 692 / weight[is_signal].sum(), 411_000 / weight[~is_signal].sum()
            yield replace(search, weight=weight * np.where(is_signal, *factors))
