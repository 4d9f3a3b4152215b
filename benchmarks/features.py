"""What a learned score costs. `python -m benchmarks.speed` runs this too."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from coffea.nanoevents import NanoAODSchema

import thickbrick_coffea as tb
from example_processor import dimuon

from .harness import in_new_process, local_cluster, quiet_runner
from .peers import fastest
from .scale import AXIS, in_turns, peaks, write_datasets

FEATURES = 15


def _with_features(events: Any) -> tb.Observables:
    """Returns the example's observables with 15 features and 10 variations, of which 4 shift."""
    observed: Any = dimuon.observe(events)
    weight, muons = observed.weight.weight(), ak.pad_none(events.Muon, 2)
    features = {
        f"{name}{k}": muons[name][:, k] for name in ("pt", "eta", "phi", "mass") for k in (0, 1)
    }
    for name in ("pt", "eta", "phi"):
        features[f"{name} difference"] = features[f"{name}0"] - features[f"{name}1"]
        features[f"{name} sum"] = features[f"{name}0"] + features[f"{name}1"]
    features["muons"] = ak.num(events.Muon)
    assert len(features) == FEATURES
    shifts: dict[str, Any] = {f"tilt{k}": {"weight": weight * (1 + k / 100)} for k in range(6)}
    for k, (name, shift) in enumerate(2 * list(observed.variations.items()), 1):
        moved = {key: value * (1 + k / 100) for key, value in features.items() if "pt" in key}
        shifts[f"{k}{name}"] = {"x": shift.x, "score": shift.score, "features": moved}
    assert len(shifts) == 10
    return replace(observed, weight=weight, features=features, variations=shifts)


def _peaks_with_training(fileset: dict[str, Any], step: tb.TrainingProcessor) -> str:
    with local_cluster(2) as client:
        sums = tb.run(quiet_runner(NanoAODSchema, client), fileset, step)
        of_the_pass = peaks(client)
        tb.train(sums, 3, model=tb.FitModel(), progress=False)
        return f"one pass, {of_the_pass}\n  with the training, {peaks(client)}"


def pass_with_features(folder: Path) -> None:
    fileset = write_datasets(folder)
    for place, dataset in enumerate(list(fileset.values())[1:]):
        dataset["metadata"]["process"] = f"background{place % 5}"
    step = tb.TrainingProcessor(_with_features, AXIS, luminosity=1, variations=True)
    times = in_new_process(in_turns, fileset, _with_features, [step], 3)
    print(f"200 uneven datasets, 15 features:\n  {times}")
    print(f"  {in_new_process(_peaks_with_training, fileset, step)}")


def learning(folder: Path, events: int = 1_000_000) -> None:
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import cross_val_predict

    label = np.arange(events) % 2
    values = np.random.default_rng(0).normal(np.linspace(0, 0.5, FEATURES)[:, None] * label)
    sums = tb.TrainingSums.from_arrays(
        None,
        None,
        label,
        np.where(label, 100, 1e4) / events,
        axis=None,
        features={f"f{k}": feature for k, feature in enumerate(values)},
    )
    assert not sums.warnings
    trees, ours = fastest(
        partial(cross_val_predict, HistGradientBoostingClassifier(), values.T, label, cv=5),
        partial(tb.train, sums, "auto", model=tb.FitModel(), progress=False),
        runs=1,
    )
    print(f"learning a score from {events:,} events: {ours / trees:.2f} × the trees ({ours:.0f} s)")


BENCHMARKS = [pass_with_features, learning]
