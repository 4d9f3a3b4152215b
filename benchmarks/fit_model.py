"""What a fit model costs. `python -m benchmarks.speed` runs these too."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import hist
import numpy as np
import pyhf
import uproot
from coffea.nanoevents import BaseSchema
from scipy.special import expit, softmax

import thickbrick_coffea as tb

from .harness import (
    as_fileset,
    in_new_process,
    local_cluster,
    peak_mib,
    quiet_runner,
    write_ntuples,
)
from .peers import fastest

AXIS = hist.axis.Regular(40, 110, 150, name="mass")
NAMES = [f"source{i}{side}" for i in range(25) for side in ("Up", "Down")]


def _with_50_parameters(events: Any) -> tb.Observables:
    random = np.random.default_rng(int(events.metadata["dataset"][1:]))
    signal, x = events.metadata["role"] == "signal", np.asarray(events.mass, float)
    t = random.normal(2.0 * signal - random.random(), 1, len(x))
    x = random.normal(125, 5, len(x)) if signal else x
    weight = np.full(len(x), 0.002 if signal else 0.1)
    shifts: dict[str, dict[str, Any]] = {}
    for k in range(50):
        rate, in_score, in_x = random.normal(0, 0.02, 3)
        for side, sign in (("Up", 1), ("Down", -1)):
            factor = np.exp(sign * (rate + in_score * t + in_x * (x - 130) / 10))
            shifts[f"source{k}{side}"] = (
                {"weight": weight * factor} if k > 3 else {"x": x * (1 + sign * rate / 5)}
            )
    return tb.Observables(x, expit(t), weight=weight, variations=shifts)


def model(folder: Path) -> None:
    """50 parameters, 40 bins, 4 categories and 4 processes."""
    fileset = as_fileset([[path] for path in write_ntuples(folder, 4, 100_000)])
    for dataset in fileset.values():
        del dataset["metadata"]["xsec"]
    run, fit = partial(quiet_runner(BaseSchema, metadata_cache={}), fileset), tb.FitModel()
    with warnings.catch_warnings(action="ignore", category=tb.AnalysisWarning):
        sums = run(tb.TrainingProcessor(_with_50_parameters, AXIS, variations=True))
        without, aware = fastest(
            *(partial(tb.train, sums, 4, model=m) for m in (None, fit)), runs=2
        )
        templates = run(tb.ApplicationProcessor(_with_50_parameters, tb.train(sums, 4).categorizer))
        workspace = pyhf.Workspace(tb.export.pyhf_workspace(templates, model=fit))
    print(f"training with 50 parameters: {aware / without:.1f} × the time without ({aware:.1f} s)")
    pdf, found = workspace.model(), {}
    data, config = workspace.data(pdf), pdf.config

    def by_pyhf() -> None:
        options = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
        found["pyhf"] = float(pyhf.infer.test_statistics.q0(0, data, pdf, *options)) ** 0.5

    (ours,) = fastest(lambda: found.update(ours=templates.significance(model=fit)))
    (theirs,) = fastest(by_pyhf, runs=1)
    print(
        f"Z of {config.nmaindata} cells: {theirs / ours:.0f} × as fast as pyhf ({1e3 * ours:.0f} "
        f"ms); "
        f"{found['ours']:.4f} against {found['pyhf']:.4f}"
    )


def _observe_columns(names: list[str], events: Any) -> tb.Observables:
    shifts = {name: {"weight": events[name]} for name in names}
    return tb.Observables(events.mass, events.score, variations=shifts)


def _only_read(names: list[str], events: Any) -> dict[str, int]:
    columns = "mass", "score", "genWeight", *names
    return {"values": sum(len(ak.to_numpy(events[name])) for name in columns)}


def variations_in_training(folder: Path) -> None:
    random, events = np.random.default_rng(0), 300_000
    many = [f"pdf{i}" for i in range(500)]
    columns = {"mass": random.uniform(110, 150, events), "score": random.random(events)}
    columns |= {name: random.normal(1, 0.3, events) for name in ("genWeight", *many)}
    with uproot.recreate(path := folder / "weights.root") as file:
        tree = file.mktree("Events", dict.fromkeys(columns, np.float32))
        for start in range(0, events, 100_000):
            tree.extend({name: values[start : start + 100_000] for name, values in columns.items()})
    run, jobs = partial(quiet_runner(BaseSchema), as_fileset([[str(path)]])), []
    for names in (many[:50], many):
        observe = partial(_observe_columns, names)
        step = tb.TrainingProcessor(observe, AXIS, luminosity=1, variations=True)
        jobs += [partial(run, partial(_only_read, names)), partial(run, step)]
    reading, ours, reading_many, ours_many = fastest(*jobs)
    print(
        f"training pass with 50 weight variations: {ours / reading:.2f} × only reading them; "
        f"450 more: {(ours_many - ours) / (reading_many - reading):.2f} × reading those"
    )


def _observe_scaled(events: Any) -> tb.Observables:
    weight, score = np.asarray(events.genWeight), np.asarray(events.score)
    shifts = {
        name: {"weight": weight * (1 + (i - 24.5) / 500 * score)} for i, name in enumerate(NAMES)
    }
    return tb.Observables(events.mass, score, variations=shifts)


def _many_datasets(fileset: dict[str, Any]) -> tuple[float, float]:
    axis = hist.axis.Regular(50, 110, 150, name="mass")
    with (
        local_cluster(2) as client,
        warnings.catch_warnings(action="ignore", category=tb.AnalysisWarning),
    ):
        step = tb.TrainingProcessor(_observe_scaled, axis, luminosity=1, variations=True)
        tb.train(tb.run(quiet_runner(BaseSchema, client), fileset, step), 3, model=tb.FitModel())
        return peak_mib(), max(client.run(peak_mib).values())


def datasets_with_variations(folder: Path) -> None:
    fileset = as_fileset([[path] for path in write_ntuples(folder, 200, 100_000)])
    for i, dataset in enumerate(list(fileset.values())[1:]):
        dataset["metadata"]["process"] = f"background{i % 10}"
    driver, worker = in_new_process(_many_datasets, fileset)
    print(f"200 datasets with 50 variations: driver {driver:.0f} MiB, worker {worker:.0f} MiB")


def several_outputs(folder: Path) -> None:
    """400,000 events of four processes, with an output for each."""
    random, names, n = np.random.default_rng(0), ["ggH", "VBF", "DY", "top"], 100_000
    centres = np.array([[1.2, 0, 0.6], [1.2, 1.5, 1.2], [0, -0.3, -0.6], [-0.4, 1.4, 0]])
    features = random.normal(np.repeat(centres, n, axis=0))
    outputs = softmax(-np.square(features[:, None] - centres).sum(axis=2) / 2, axis=1)
    sums = tb.TrainingSums.from_arrays(
        np.r_[random.normal(125, 4, 2 * n), random.uniform(110, 150, 2 * n)],
        dict(zip(names, outputs.T, strict=True)),
        np.repeat([1, 1, 0, 0], n),
        np.repeat([300, 60, 9000, 2000], n) / n,
        axis=hist.axis.Regular(10, 110, 150),
        process=np.repeat(names, n),
    )
    both = tb.FitModel(signals={"mu_ggH": "ggH", "mu_VBF": "VBF"})
    one, two = fastest(*(partial(tb.train, sums, 4, model=m) for m in (None, both)), runs=1)
    print(f"four outputs: two strengths take {two / one:.1f} × the time of one ({two:.1f} s)")


BENCHMARKS = [model, several_outputs, variations_in_training, datasets_with_variations]
