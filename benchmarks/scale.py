"""The passes on 200 datasets of uneven size. `python -m benchmarks.speed` runs this too."""

import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import hist
import numpy as np
from coffea.nanoevents import NanoAODSchema
from scipy.special import softmax

import thickbrick_coffea as tb
from example_processor import dimuon
from thickbrick_coffea.demo import synthetic

from .harness import as_fileset, in_new_process, local_cluster, peak_mib, quiet_runner, resident_mib

AXIS = hist.axis.Regular(50, 110, 150, name="mass")
CUTS = tb.Categorizer(AXIS, [0.3, 0.6, np.linspace(0.8, 0.9, 50)])
REGIONS = [f"region{i}" for i in range(6)]
#: With the four that the example has, these make 50 variations.
TILTS = [f"tilt{i}{side}" for i in range(23) for side in ("Up", "Down")]
# The generated events are not meant to make a sound analysis.
warnings.simplefilter("ignore", tb.AnalysisWarning)


def write_datasets(folder: Path, events: int = 5_000_000) -> dict[str, Any]:
    """Their sizes are in no order, and the largest is 100 times the smallest."""
    random = np.random.default_rng(0)
    shares = random.permutation(np.geomspace(1, 100, 200))
    paths = []
    for i, size in enumerate((events * shares / shares.sum()).astype(int)):
        path = folder / f"uneven-{i}.root"
        if not path.exists():
            process = synthetic.PROCESSES["drell_yan" if i else "higgs"]
            branches = synthetic.generate(process, size, random)
            branches["genWeight"] = np.ones(size, np.float32)
            synthetic.write_file(path, branches, 1)
        paths.append([str(path)])
    return as_fileset(paths)


def _in_regions(events: Any, outputs: bool = False) -> dict[str, tb.Observables]:
    observed: Any = dimuon.observe(events)
    weight = observed.weight.weight()
    slope = (ak.to_numpy(ak.fill_none(observed.x, 130)) - 130) / 1e4
    shifts = {name: {"weight": weight * (1 + i * slope)} for i, name in enumerate(TILTS, 1)}
    score = observed.score
    if outputs:
        logits = np.random.default_rng(len(events)).normal(0, 2, (4, len(events)))
        score = dict(zip("abcd", softmax(logits, axis=0), strict=True))
    for name, shift in observed.variations.items():
        shifts[name] = {"x": shift.x, "score": score if outputs else shift.score}
    observed = replace(observed, score=score, variations=shifts)
    passed = observed.mask.all(*observed.mask.names)
    region = ak.to_numpy(events.event) % len(REGIONS)
    return {name: replace(observed, mask=passed & (region == i)) for i, name in enumerate(REGIONS)}


def _only_observe(observe: Any, events: Any) -> dict[str, int]:
    observe(events)
    return {"events": len(events)}


def _cost(client: Any, job: Any) -> Any:
    """Returns the seconds on the clock, and the CPU seconds of the driver and its workers."""

    def now() -> Any:
        cpu = time.process_time() + sum(client.run(time.process_time).values())
        return np.array([time.perf_counter(), cpu])

    start = now()
    job()
    return now() - start


def peaks(client: Any) -> str:
    worker = max(client.run(peak_mib).values())
    return f"peak memory: driver {peak_mib():.0f} MiB, worker {worker:.0f} MiB"


def in_turns(fileset: dict[str, Any], observe: Any, steps: list[Any], turns: int) -> str:
    """Runs a plain Runner and the passes in turn, on a cluster whose scheduler is in the driver."""
    with local_cluster(2) as client:

        def plain(datasets: dict[str, Any]) -> None:
            # With an empty cache, since tb.run too opens every file to find its chunks.
            runner = quiet_runner(NanoAODSchema, client, metadata_cache={})
            runner(datasets, partial(_only_observe, observe))

        runner = quiet_runner(NanoAODSchema, client)
        plain(dict(list(fileset.items())[:10]))  # so that the workers' imports do not count
        jobs = [partial(plain, fileset), *(partial(tb.run, runner, fileset, s) for s in steps)]
        measured, resident = [], []
        for _ in range(turns):
            measured.append([_cost(client, job) for job in jobs])
            resident.append(f"{max(client.run(resident_mib).values()):.0f}")
        costs = np.array(measured)
        least = costs.min(axis=0)
        lines = ["only observe: {:.0f} s, and {:.0f} s of CPU".format(*least[0])]
        for i, step in enumerate(steps, 1):
            clock, cpu = least[i] / least[0]
            by_turn = ", ".join(f"{ratio:.2f}" for ratio in costs[:, i, 0] / costs[:, 0, 0])
            lines.append(
                f"{type(step).__name__}: {clock:.2f} × the time (by turn {by_turn}), "
                f"{cpu:.2f} × the CPU"
            )
        lines.append(f"a worker's memory after each turn: {', '.join(resident)} MiB")
        return "\n  ".join([*lines, peaks(client)])


def one_region(fileset: dict[str, Any]) -> str:
    steps = [
        tb.TrainingProcessor(dimuon.observe, AXIS, luminosity=1),
        tb.ApplicationProcessor(dimuon.observe, CUTS, luminosity=1),
    ]
    return in_turns(fileset, dimuon.observe, steps, turns=3)


def six_regions(fileset: dict[str, Any]) -> str:
    axes = dict.fromkeys(REGIONS, AXIS)
    steps = [
        tb.TrainingProcessor(_in_regions, axes, luminosity=1, variations=True),
        tb.ApplicationProcessor(_in_regions, dict.fromkeys(REGIONS, CUTS), luminosity=1),
    ]
    return in_turns(fileset, _in_regions, steps, turns=2)


def four_outputs(fileset: dict[str, Any]) -> str:
    observe = partial(_in_regions, outputs=True)
    axes = dict.fromkeys(REGIONS, AXIS)
    step = tb.TrainingProcessor(observe, axes, luminosity=1, variations=True)
    with local_cluster(2) as client:
        tb.run(quiet_runner(NanoAODSchema, client), fileset, step)
        return peaks(client)


def scale(folder: Path) -> None:
    fileset = write_datasets(folder)
    for title, case in (
        ("one region", one_region),
        ("6 regions and 50 variations", six_regions),
        ("the same with four outputs", four_outputs),
    ):
        print(f"200 uneven datasets, {title}:\n  {in_new_process(case, fileset)}", flush=True)


BENCHMARKS = [scale]
