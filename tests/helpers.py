"""Seeded events, in memory and as real files."""

import time
from contextlib import contextmanager
from typing import NamedTuple
from warnings import catch_warnings

import awkward as ak
import coffea
import hist
import numpy as np
import uproot
from coffea import processor
from coffea.analysis_tools import Weights
from coffea.nanoevents import BaseSchema
from coffea.nanoevents.methods import base
from scipy.special import expit, softmax

import thickbrick_coffea as tb

AXIS = hist.axis.Regular(6, 110, 140, name="mass")
OLD_COFFEA = coffea.__version__.startswith("0.")
LUMINOSITY = 1000.0
XSECS = {"higgs": 0.05, "zz": 2.0, "top": 1.0}
CUTS = tb.Categorizer(AXIS, [np.linspace(0.1, 0.3, 6), 0.5, np.linspace(0.9, 0.7, 6)], reject=True)


class Events(NamedTuple):
    x: np.ndarray
    score: np.ndarray
    label: np.ndarray
    weight: np.ndarray

    def sums(self, **options):
        return tb.TrainingSums.from_arrays(*self, **{"axis": AXIS, **options})


def scarce(seed, n=4000, negative=0.1):
    """Weighted, partly negative simulation with a falling background and no signal at the ends."""
    random = np.random.default_rng(seed)
    label = np.arange(n) < n // 3
    x = np.where(label, random.normal(124, 3, n).clip(116, 134), 110 + random.exponential(11, n))
    score = expit(random.normal(1.5 * label + (x - 125) / 15 - 0.5))
    weight = random.lognormal(0, 0.5, n) * np.where(random.random(n) < negative, -1, 1)
    return Events(x, score, label, weight * np.where(label, 0.02, 0.5))


def toy_sums(events=50_000, seed=0, disguise=lambda p: p, **options):
    toy = tb.toy_sample(events, signal=1000, background=1000, seed=seed)
    options = {"axis": toy.axis, **options}
    return tb.TrainingSums.from_arrays(toy.x, disguise(toy.p), toy.label, toy.weight, **options)


@contextmanager
def quiet():
    with catch_warnings(action="ignore", category=tb.AnalysisWarning):
        yield


def columns(name, n, seed):
    random, signal = np.random.default_rng(seed), name == "higgs"
    mass = random.normal(125, 4, n) if signal else random.uniform(105, 145, n)
    result = {
        "mass": mass.astype(np.float32),
        "bdt": expit(random.normal(1.2 * signal + (mass - 125) / 20 - 0.4)).astype(np.float32),
        "jets": random.integers(0, 3, n).astype(np.int32),
        "passed": random.random(n) < 0.8,
        "event": 2 * (np.arange(n) + seed * n),
    }
    if name != "data":
        result["genWeight"] = (30 * np.where(random.random(n) < 0.1, -1, 1)).astype(np.float32)
        result["sf"] = random.normal(1, 0.05, n)
    return result


def write_tree(path, branches, runs=None):
    with uproot.recreate(path) as file:
        for name, content in {"Events": branches, **({"Runs": runs} if runs else {})}.items():
            tree = file.mktree(name, {key: values.dtype for key, values in content.items()})
            if len(next(iter(content.values()))):
                tree.extend(content)
    return str(path)


def write_fileset(folder, n=3000):
    """The fileset, and each dataset's columns."""
    fileset, truth = {}, {}
    for i, name in enumerate([*XSECS, "data"]):
        parts = [columns(name, n + 7 * j, 10 * i + j) for j in range(2)]
        files = {
            write_tree(folder / f"{name}{j}.root", one): "Events" for j, one in enumerate(parts)
        }
        role = {"higgs": "signal", "data": "data"}.get(name, "background")
        fileset[name] = {"files": files, "metadata": {"role": role}}
        if name in XSECS:
            fileset[name]["metadata"]["xsec"] = XSECS[name]
        truth[name] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return fileset, truth


def true_weights(name, table):
    if name == "data":
        return np.ones(len(table["mass"]))
    generator = table["genWeight"].astype(float)
    return generator * table["sf"] * XSECS[name] * LUMINOSITY / generator.sum()


def observe(events):
    if "genWeight" not in events.fields:
        return tb.Observables(events.mass, events.bdt, mask=events.passed, event_id=events.event)
    lazy = hasattr(type(events), "npartitions")  # dask-awkward knows no length
    weights, factor = Weights(None if lazy else len(events)), events.sf
    weights.add("generator", events.genWeight)
    weights.add("sf", factor, factor * 1.1, factor * 0.95)
    shifts = {
        "scaleUp": tb.Observables(events.mass + np.float32(1), events.bdt**2),
        "scaleDown": {"x": events.mass - np.float32(1)},
    }
    return tb.Observables(
        events.mass,
        events.bdt,
        weight=weights,
        mask=events.passed,
        event_id=events.event,
        variations=shifts,
    )


def runner(executor=None, **options):
    retries = {"retries": 0} if hasattr(processor.IterativeExecutor, "retries") else {}
    executor = executor or processor.IterativeExecutor(status=False, **retries)
    kind = processor.Runner
    if OLD_COFFEA:

        class kind(processor.Runner):
            def __call__(self, fileset, instance):
                return super().__call__(fileset, "Events", instance)

    return kind(executor, **{"schema": BaseSchema, "metadata_cache": {}, **options})


def training(observe=observe, axis=AXIS, **options):
    return tb.TrainingProcessor(observe, axis, **{"luminosity": LUMINOSITY, **options})


def application(observe=observe, categorizer=CUTS, **options):
    return tb.ApplicationProcessor(observe, categorizer, **{"luminosity": LUMINOSITY, **options})


def assert_same(first, second):
    """Sums or templates, to rounding."""
    one, other = first.histogram, second.histogram
    assert one.axes == other.axes
    np.testing.assert_allclose(one.values(), other.values(), rtol=1e-9, atol=1e-11)
    if one.storage_type is hist.storage.Weight:
        np.testing.assert_allclose(one.variances(), other.variances(), rtol=1e-9)
    assert first.coverage == second.coverage
    for name, counts in first.cutflow.items():
        assert counts.keys() == second.cutflow[name].keys()
        np.testing.assert_allclose(list(counts.values()), list(second.cutflow[name].values()))


def bare_events(length, metadata):
    events = ak.zip({"entry": np.arange(length)}, with_name="NanoEvents", behavior=base.behavior)
    return ak.with_parameter(events, "metadata", metadata)


def templates_of(datasets, categorizer=CUTS):
    """From {(name, role): Observables}, as a user's own processor would fill them."""
    apply, outputs = tb.ApplicationProcessor(None, categorizer), []
    for (name, role, *more), observables in datasets.items():
        length = len(observables.x if isinstance(observables.score, dict) else observables.score)
        events = bare_events(length, {"dataset": name, "role": role, **dict(more)})
        outputs.append(apply.fill(events, observables))
    return apply.postprocess(outputs)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


ODD_NAMES = [
    "<script>",
    "t#bar{t}",
    "a/b",
    "a_b",
    "A_B",
    "$x",
    "$x$",
    "Z+jets",
    "_hidden",
    "data_obs",
    "2HDM",
]


def oddly_named_templates():
    """The first name is the signal's; each also names a systematic."""
    datasets = {}
    for i, name in enumerate(ODD_NAMES):
        x, score, _, weight = scarce(i, 1500, negative=0)
        shifts = {
            f"{name}{side}": {"weight": weight * f} for side, f in (("Up", 1.1), ("Down", 0.9))
        }
        datasets[name, "background" if i else "signal"] = tb.Observables(
            x, score, weight=weight, variations=shifts
        )
    return templates_of(datasets)


CLASSES = {"ggH": 300, "VBF": 60, "DY": 20_000, "top": 2500}
STRENGTHS = tb.FitModel(signals={"mu_ggH": "ggH", "mu_VBF": "VBF"})


class Classified(NamedTuple):
    """Events with the outputs of a perfect classifier that was trained on balanced classes."""

    x: np.ndarray
    score: dict
    process: np.ndarray
    weight: np.ndarray

    def sums(self, **options):
        label = np.isin(self.process, ["ggH", "VBF"])
        options = {"axis": AXIS, "process": self.process, **options}
        return tb.TrainingSums.from_arrays(self.x, self.score, label, self.weight, **options)

    def yields(self, category, power=1):
        """Shaped (process, category, bin)."""
        edges = np.arange(category.max() + 2), AXIS.edges
        own = (self.weight**power * (self.process == name) for name in CLASSES)
        return np.array([np.histogram2d(category, self.x, edges, weights=w)[0] for w in own])


def classified(seed, n=8000):
    random = np.random.default_rng(seed)
    centres = np.array([[1.1, 0, 0.5], [1.1, 1.4, 1.1], [0, -0.2, -0.5], [-0.3, 1.3, 0]])
    points = random.normal(np.repeat(centres, n, axis=0))
    outputs = softmax(-np.square(points[:, None] - centres).sum(axis=2) / 2, axis=1)
    x = np.r_[
        random.normal(125, 4, 2 * n), 110 + random.exponential(20, n), random.uniform(105, 145, n)
    ]
    weight = np.repeat(list(CLASSES.values()), n) / n
    return Classified(
        x, dict(zip(CLASSES, outputs.T, strict=True)), np.repeat(list(CLASSES), n), weight
    )
