"""Speed and memory, as ratios within one run: `python -m benchmarks.speed [NAME ...]`."""

from __future__ import annotations

import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import hist
import lz4.frame
import numpy as np
from coffea import processor
from coffea.analysis_tools import Weights
from coffea.nanoevents import BaseSchema, NanoAODSchema
from scipy.special import logit

import thickbrick_coffea as tb
from example_processor import dimuon
from thickbrick_coffea.demo.synthetic import LUMINOSITY, write_samples

from . import features, fit_model, scale, training
from .harness import (
    as_fileset,
    in_new_process,
    local_cluster,
    peak_mib,
    quiet_runner,
    write_ntuples,
)
from .peers import fastest, seconds, sums_of, thickbrick_cuts

MASS = hist.axis.Regular(20, 110, 150, name="mass")
FINE = hist.axis.Regular(50, 110, 150, name="mass")
CUTS = tb.Categorizer(MASS, [0.3, 0.6, np.linspace(0.8, 0.9, 20)])
# The generated events are not meant to make a sound analysis.
warnings.simplefilter("ignore", tb.AnalysisWarning)


def _example(folder: Path) -> dict[str, Any]:
    if not (listing := folder / "datasets.json").exists():
        listing.write_text(json.dumps(write_samples(folder, events=500_000)))
    fileset = tb.load_fileset(listing)
    del fileset["data"]  # training does not read it, which would flatter us
    return fileset


def observe_flat(events: Any) -> tb.Observables:
    return tb.Observables(events.mass, events.score)


def peer(folder: Path) -> None:
    toy = tb.toy_sample(500_000)
    kept: dict[str, Any] = {}

    def ours(folds: int, method: str) -> None:
        kept["ours"] = tb.train(
            sums_of(toy, folds=folds), 4, reject=True, distance="pearson", method=method
        )

    exact, default = fastest(partial(ours, 1, "exact"), partial(ours, 5, "auto"))
    (theirs,) = fastest(lambda: kept.update(theirs=thickbrick_cuts(toy, toy.p, 4, True)), runs=1)
    calls = [partial(cuts, toy.x, toy.p) for cuts in (kept["ours"].categorizer, kept["theirs"])]
    our_call, their_call = fastest(*calls, runs=5)
    print(f"sums and exact training: {theirs / exact:.0f} × ThickBrick ({exact:.3f} s)")
    print(f"sums and default training: {theirs / default:.0f} × ThickBrick ({default:.2f} s)")
    print(f"categorizing: {their_call / our_call:.0f} × ThickBrick ({1e3 * our_call:.1f} ms)")


def _only_observe(events: Any) -> dict[str, int]:
    observed = dimuon.observe(events)
    for array in (observed.x, observed.score, observed.event_id):
        ak.to_numpy(array)
    return {"events": len(events)}


def overhead(folder: Path) -> None:
    run = partial(quiet_runner(NanoAODSchema), _example(folder))
    steps = (
        _only_observe,
        tb.TrainingProcessor(dimuon.observe, MASS, luminosity=LUMINOSITY),
        tb.ApplicationProcessor(dimuon.observe, CUTS, luminosity=LUMINOSITY),
    )
    events = run(_only_observe)["events"]  # this also brings the files into the cache
    bare, *passes = seconds(*(partial(run, step) for step in steps), runs=9).T
    for name, times in zip(("training", "application"), passes, strict=True):
        least, median, most = np.quantile(times / bare, [0, 0.5, 1])
        print(
            f"{name} pass over only observe: median {median:.2f} ×, from {least:.2f} to "
            f"{most:.2f} in {len(bare)} turns ({1e6 * times.min() / events:.1f} µs an event)"
        )


def _with_variations(events: Any) -> tb.Observables:
    weights, ones = Weights(len(events)), np.ones(len(events))
    weights.add("generator", events.genWeight)
    for i in range(25):
        weights.add(f"source{i}", ones, ones * 1.1, ones * 0.9)
    return replace(observe_flat(events), weight=weights)


def _by_hand(events: Any) -> Any:
    observed = _with_variations(events)
    mass = ak.to_numpy(observed.x)
    category = CUTS(mass, ak.to_numpy(observed.score))
    names = hist.axis.StrCategory([], growth=True)
    result = hist.Hist(names, hist.axis.Integer(0, 4), MASS, storage=hist.storage.Weight())
    for name in (None, *observed.weight.variations):
        result.fill(name or "nominal", category, mass, weight=observed.weight.weight(name))
    return {"templates": result}


def variations(folder: Path) -> None:
    run = partial(quiet_runner(BaseSchema), as_fileset([write_ntuples(folder, 1, 1_000_000)]))
    ours = tb.ApplicationProcessor(_with_variations, CUTS, luminosity=1)
    by_hand, own = fastest(partial(run, _by_hand), partial(run, ours))
    print(f"50 weight variations: {by_hand / own:.2f} × as fast as by hand")


def _only_read(events: Any) -> dict[str, float]:
    return {name: float(ak.sum(events[name])) for name in events.fields}


def _repeat(fileset: dict[str, Any], ours: bool, times: int = 1) -> float:
    steps = (
        tb.TrainingProcessor(observe_flat, MASS, luminosity=1),
        tb.ApplicationProcessor(observe_flat, CUTS, luminosity=1),
    )
    for step in times * (steps if ours else (_only_read,)):
        quiet_runner(BaseSchema)(fileset, step)
    return peak_mib()


def events(folder: Path) -> None:
    paths = write_ntuples(folder, 20, 500_000)
    small, large = (as_fileset([paths[:n], paths[10 : 10 + n]]) for n in (1, 10))
    for name, ours in (("both passes", True), ("only reading", False)):
        # Ten small runs against one large, since the least of short times would be the luckier.
        ten, one = fastest(partial(_repeat, small, ours, 10), partial(_repeat, large, ours))
        memory = in_new_process(_repeat, large, ours) / in_new_process(_repeat, small, ours)
        print(
            f"10⁷ events over 10⁶, {name}: {10 * one / ten:.1f} × the time, "
            f"{memory:.2f} × the peak memory"
        )


def _observe_logit(events: Any) -> tb.Observables:
    return tb.Observables(events.mass, logit(ak.to_numpy(events.score).clip(1e-7, 1 - 1e-7)))


def _many_datasets(fileset: dict[str, Any], observe: Any, score_range: str) -> tuple[float, float]:
    with local_cluster(2) as client:
        step = tb.TrainingProcessor(observe, FINE, luminosity=1, score_range=score_range)
        tb.train(tb.run(quiet_runner(BaseSchema, client), fileset, step), 3)
        return peak_mib(), max(client.run(peak_mib).values())


def datasets(folder: Path) -> None:
    fileset = as_fileset([[path] for path in write_ntuples(folder, 200, 100_000)])
    for name, observe, score_range in (
        ("scores in [0, 1]", observe_flat, "auto"),
        ("logits", _observe_logit, "auto"),
        ('logits, score_range="logit"', _observe_logit, "logit"),
    ):
        driver, worker = in_new_process(_many_datasets, fileset, observe, score_range)
        print(f"200 datasets, {name}: driver {driver:.0f} MiB, worker {worker:.0f} MiB")


def workers(folder: Path) -> None:
    fileset = _example(folder)
    steps = (
        tb.TrainingProcessor(dimuon.observe, MASS, luminosity=LUMINOSITY),
        tb.ApplicationProcessor(dimuon.observe, CUTS, luminosity=LUMINOSITY),
        _only_observe,
    )
    times = []
    for count in (1, 2):
        with local_cluster(count) as client:
            times.append(
                fastest(*(partial(quiet_runner(NanoAODSchema, client), fileset, s) for s in steps))
            )
    print(
        "two workers over one: {:.2f} × and {:.2f} ×; only observe {:.2f} ×".format(
            *np.divide(times[0], times[1])
        )
    )


def sizes(folder: Path) -> None:
    toy = tb.toy_sample(500_000)
    cases: dict[str, tuple[dict[str, Any], int]] = {
        "40 bins, 384 slices, 4 categories": ({}, 4),
        "10 × the bins": ({"axis": hist.axis.Regular(400, -10, 10)}, 4),
        "10 × the slices": ({"slices": 3840}, 4),
        "10 × the categories": ({}, 40),
    }
    jobs = [partial(tb.train, sums_of(toy, **options), count) for options, count in cases.values()]
    for method in ("auto", "exact"):
        times = fastest(*(partial(job, method=method) for job in jobs))
        for name, own in zip(cases, times, strict=True):
            print(f"training by {method}, {name}: {own:.2f} s, {own / times[0]:.1f} × the first")


def rebin(folder: Path) -> None:
    for size in (1_000, 100_000):
        toy = tb.toy_sample(size, signal=50, background=3000)
        sums = sums_of(toy, axis=hist.axis.Regular(60, -10, 10))
        fixed, chosen = fastest(*(partial(tb.train, sums, 3, rebin=on) for on in (False, True)))
        print(
            f"rebin=True on {2 * size:,} events: {chosen / fixed:.1f} × the time ({chosen:.2f} s)"
        )


def report(folder: Path) -> None:
    demo = folder / "demo"
    command = [sys.executable, "-m", "thickbrick_coffea", "demo", "--output", str(demo)]
    subprocess.run(command, check=True, capture_output=True)
    cuts = tb.Categorizer.load(demo / "categories.json")
    sums, templates = (
        tb.TrainingSums.load(demo / "sums.zip"),
        tb.Templates.load(demo / "templates.zip"),
    )
    page = partial(
        tb.report.write_html, demo / "report.html", cuts, sums, templates, overwrite=True
    )
    (time_taken,) = fastest(page)
    figures = len(list((demo / "report-figures").glob("*.pdf")))
    print(f"the demo's report: {time_taken:.1f} s for {figures} figures")


def imports(folder: Path) -> None:
    statements = "pass", "import thickbrick_coffea", "from thickbrick_coffea import Categorizer"
    python, package, categorizer = fastest(
        *(partial(subprocess.run, [sys.executable, "-c", one], check=True) for one in statements),
        runs=5,
    )
    print(
        f"import: {1e3 * (package - python):.0f} ms; "
        f"with Categorizer {1e3 * (categorizer - python):.0f} ms"
    )


def chunk(folder: Path) -> None:
    """What one chunk sends, and what it costs to merge."""
    fileset, step = (
        as_fileset([write_ntuples(folder, 1, 100_000)]),
        tb.TrainingProcessor(None, FINE, luminosity=1),
    )
    for selected in (100, 1_000, 100_000):

        def fill(events: Any, selected: int = selected) -> Any:
            return step.fill(
                events, replace(observe_flat(events), mask=np.arange(len(events)) < selected)
            )

        output = quiet_runner(BaseSchema)(fileset, fill)
        sent = lz4.frame.compress(pickle.dumps(output))
        start = time.perf_counter()
        processor.accumulate(pickle.loads(lz4.frame.decompress(sent)) for _ in range(50))
        merge = (time.perf_counter() - start) / 50
        print(
            f"a chunk that selects {selected:,}: sends {len(sent) / 1e3:.1f} kB, "
            f"merges in {1e3 * merge:.2f} ms"
        )


def _many_chunks(fileset: dict[str, Any], ours: bool) -> tuple[float, float]:
    step = tb.TrainingProcessor(observe_flat, FINE, luminosity=1) if ours else _only_read
    with local_cluster(2) as client:
        start, memory = time.process_time(), peak_mib()
        quiet_runner(BaseSchema, client, chunksize=128)(fileset, step)
        return time.process_time() - start, peak_mib() - memory


def driver(folder: Path, chunks: int = 5_000) -> None:
    """What each chunk costs the driver and its scheduler, at the size that piles up the most."""
    fileset = as_fileset([write_ntuples(folder, chunks // 10, 1280)])
    for name, ours in (("training pass", True), ("only reading", False)):
        cpu, mib = in_new_process(_many_chunks, fileset, ours)
        print(
            f"driver and scheduler, {name}: {1e3 * cpu / chunks:.1f} ms and "
            f"{1024 * mib / chunks:.0f} KiB for each of {chunks:,} chunks"
        )


if __name__ == "__main__":
    known = [peer, overhead, variations, events, datasets, workers, sizes, imports, chunk, driver]
    known += [rebin, report, *fit_model.BENCHMARKS, *training.BENCHMARKS, *scale.BENCHMARKS]
    known += features.BENCHMARKS
    with tempfile.TemporaryDirectory() as scratch:
        for benchmark in known:
            if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
                benchmark(Path(scratch))
