"""Training beside the release 3067a04, on the same sums. It needs the project's git history."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import awkward as ak
import hist
import numpy as np
from coffea.nanoevents.methods import base
from scipy.special import expit

import thickbrick_coffea as tb

from .harness import peak_mib

RELEASE = "3067a04"
ROOT = Path(__file__).parents[1]
#: Calls `cost_of` with whichever package is in the working directory.
_TIMER = "import sys, benchmarks.training as b; print(b.cost_of(sys.argv[1]))"


def with_nuisances(shapes: int, bins: int, events: int = 100_000) -> tb.TrainingSums:
    """Returns a peak over a falling and a peaking background, with some shape uncertainties."""
    random = np.random.default_rng(0)
    process = np.repeat(["signal", "peaking", "falling"], events)
    x = np.r_[
        random.normal(125, 8, events),
        random.normal(112, 12, events),
        100 + random.exponential(50, events),
    ]
    t = random.normal(np.repeat([2.0, 0.8, -0.7], events))
    weight = np.repeat([150, 3000, 30_000], events) / events
    variations: dict[str, dict[str, Any]] = {}
    for k in range(shapes):
        rate, in_score, in_x = random.normal(0, 0.1 / shapes**0.5, (3, 3)).repeat(events, axis=1)
        for side, sign in (("Up", 1), ("Down", -1)):
            factor = np.exp(sign * (rate + in_score * t + in_x * (x - 130) / 30))
            change = {"weight": weight * factor} if k else {"x": x * (1 + sign * 0.01)}
            variations[f"source{k}{side}"] = change
    axis = hist.axis.Regular(bins, 100, 160, name="mass")
    return tb.TrainingSums.from_arrays(
        x, expit(t), process == "signal", weight, axis=axis, process=process, variations=variations
    )


def scan_of(masses: int, events: int = 25_000) -> tuple[tb.TrainingSums, dict[str, Any]]:
    """Returns resonances over a steeply falling background, and the model that lists them."""
    random = np.random.default_rng(0)
    points = np.geomspace(300, 1300, masses)
    names = [f"m{mass:.0f}" for mass in points]
    peaks = np.repeat(points, events)
    falling = 200 * 8 ** random.random(4 * events)
    x = np.r_[peaks * random.lognormal(0, 0.1, len(peaks)), falling]
    t = random.normal(np.r_[np.log(peaks / 200), np.log(falling / 200) - 1.5])
    weight = np.r_[np.full(len(peaks), 1000 / events), 2e5 * falling**-4 / (falling**-4).sum()]
    process = np.repeat([*names, "background"], [events] * masses + [len(falling)])
    axis = hist.axis.Variable(np.geomspace(200, 1600, 31), name="mass")
    sums = tb.TrainingSums.from_arrays(
        x, expit(t), process != "background", weight, axis=axis, process=process
    )
    return sums, {"hypotheses": {name: name for name in names}}


def measurement_of(
    coefficients: int, events: int = 20_000
) -> tuple[tb.TrainingSums, dict[str, Any]]:
    """Returns a signal whose EFT terms each follow one output, and the model that measures them."""
    random = np.random.default_rng(0)
    is_signal = np.arange(2 * events) < events
    x = random.uniform(0, 400, 2 * events)
    outputs = random.normal(size=(coefficients, 2 * events))
    amplitude = [np.ones(2 * events), *(0.1 * outputs * is_signal * x / 200)]
    terms = [
        a * b * (1 + (i != j))
        for i, a in enumerate(amplitude)
        for j, b in enumerate(amplitude[: i + 1])
    ]
    names = [f"c{k}" for k in range(coefficients)]
    sums = tb.TrainingSums.from_arrays(
        x,
        dict(zip(names, outputs, strict=True)),
        is_signal,
        np.where(is_signal, 600, 3000) / events,
        axis=hist.axis.Regular(4, 0, 400, name="pt"),
        eft=(np.column_stack(terms), names),
    )
    return sums, {"measure": names}


def _toy(bins: int) -> tuple[tb.TrainingSums, None]:
    toy = tb.toy_sample(100_000, signal=100, background=5000)
    axis = hist.axis.Regular(bins, -10, 10, name="x")
    return tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=axis), None


_RATES = {"rates": {"peaking_rate": {"peaking": 1.2}, "falling_rate": {"falling": 1.1}}}
#: For each case, what makes its sums and its model, and the options of `train`.
CASES: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
    "auto and rebin on 60 bins": (lambda: (with_nuisances(4, 60), _RATES), {"rebin": True}),
    "auto on the toy": (lambda: _toy(40), {}),
    "4 categories on the toy": (lambda: _toy(40), {"categories": 4}),
    "6 nuisance parameters": (lambda: (with_nuisances(4, 12), _RATES), {"categories": 3}),
    "50 nuisance parameters": (lambda: (with_nuisances(48, 40), _RATES), {"categories": 4}),
    "a scan of 20 masses": (lambda: scan_of(20), {"categories": 3}),
    "3 coefficients": (lambda: measurement_of(3), {"categories": 12}),
    "10 coefficients": (lambda: measurement_of(10), {"categories": 12}),
    "a scan of 40 masses": (lambda: scan_of(40), {"categories": 3}),
    "rebin on 250 bins": (lambda: _toy(250), {"categories": 3, "rebin": True}),
    "rebin on 1,000 bins": (lambda: _toy(1000), {"categories": 3, "rebin": True}),
}


def cost_of(case: str) -> list[float]:
    """Returns the CPU time of a training, and the process's peak memory in MiB."""
    make, options = CASES[case]
    with warnings.catch_warnings(action="ignore", category=tb.AnalysisWarning):
        sums, model = make()
        start = time.process_time()
        tb.train(sums, model=model and tb.FitModel(**model), progress=False, **options)
    return [time.process_time() - start, peak_mib()]


def _cost(package: Path, case: str) -> list[float]:
    command = [sys.executable, "-c", _TIMER, case]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run(
        command, cwd=package, env=environment, capture_output=True, text=True, check=True
    )
    return list(json.loads(run.stdout))


def beside_the_last_release(folder: Path) -> None:
    """Prints how many times as fast each training is now."""
    old = folder / RELEASE
    old.mkdir()
    archive = subprocess.run(
        ["git", "archive", RELEASE, "thickbrick_coffea"], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
    now = {case: _cost(ROOT, case) for case in CASES}
    for case in list(CASES)[:-3]:
        # Two turns each, of which the faster counts.
        first, now[case] = _cost(old, case), min(now[case], _cost(ROOT, case))
        ratio = min(first, _cost(old, case))[0] / now[case][0]
        print(
            f"training {case}: {ratio:.1f} × as fast as {RELEASE} ({now[case][0]:.1f} s)",
            flush=True,
        )
    for large, small in (
        ("10 coefficients", "3 coefficients"),
        ("a scan of 40 masses", "a scan of 20 masses"),
        ("rebin on 1,000 bins", "rebin on 250 bins"),
    ):
        seconds, memory = np.divide(now[large], now[small])
        print(
            f"{large}: {seconds:.1f} × the time and {memory:.1f} × the memory of {small} "
            f"({now[large][0]:.1f} s, {now[large][1]:.0f} MiB)"
        )


def six_regions(folder: Path, events: int = 300_000) -> None:
    """Prints the time of training six signal regions as one fit, over that of the first alone."""
    axis = hist.axis.Regular(12, 100, 160, name="mass")
    model = tb.FitModel(rates={"peaking_rate": {"peaking": 1.2}, "falling_rate": {"falling": 1.1}})
    random = np.random.default_rng(0)
    spectra = {
        "signal": (random.normal(125, 8, events), 2.0, 150),
        "peaking": (random.normal(112, 12, events), 0.8, 3000),
        "falling": (100 + random.exponential(50, events), -0.7, 30_000),
    }

    def seconds(regions: int) -> float:
        first_pass = tb.TrainingProcessor(
            None, {f"r{i}": axis for i in range(regions)}, variations=True, generator_weight=None
        )
        chunks = []
        for name, (x, mean, total) in spectra.items():
            t = np.random.default_rng(total).normal(mean, 1, events)
            weight = np.full(events, total / events)
            variations = {
                f"{source}{side}": {"weight": weight * np.exp(sign * 0.05 * slope)}
                for source, slope in {
                    "a": t,
                    "b": x / 30 - 4,
                    "c": t * t / 3,
                    "d": t * x / 130,
                }.items()
                for side, sign in (("Up", 1), ("Down", -1))
            }
            observables = {
                f"r{i}": tb.Observables(
                    x,
                    expit(t),
                    weight=weight,
                    mask=np.arange(events) % 6 == i,
                    variations=variations,
                )
                for i in range(regions)
            }
            chunk = ak.zip(
                {"entry": np.arange(events)}, with_name="NanoEvents", behavior=base.behavior
            )
            metadata = {"dataset": name, "role": "signal" if name == "signal" else "background"}
            chunks.append(
                first_pass.fill(ak.with_parameter(chunk, "metadata", metadata), observables)
            )
        sums = first_pass.postprocess(chunks)
        times = []
        for _ in range(3):
            start = time.process_time()
            tb.train(sums, 3, model=model, progress=False)
            times.append(time.process_time() - start)
        return min(times)

    with warnings.catch_warnings(action="ignore", category=tb.AnalysisWarning):
        one, six = seconds(1), seconds(6)
    print(f"training six regions: {six / one:.1f} × the time of one ({six:.1f} s)", flush=True)


BENCHMARKS = [beside_the_last_release, six_regions]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for benchmark in BENCHMARKS:
            benchmark(Path(temporary))
