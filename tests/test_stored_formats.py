"""Files of every format version open, and say what the events that made them say."""

import json
from pathlib import Path

import hist
import numpy as np
import pytest
from helpers import bare_events, quiet

import thickbrick_coffea as tb
from thickbrick_coffea.cli.config import load_config

FORMATS = Path(__file__).with_name("formats")
PROCESSES = ["ggH", "VBF", "DY", "top"]


def test_version_1_files_open():
    truth = np.genfromtxt(FORMATS / "events.csv", delimiter=",", names=True)
    cuts = tb.Categorizer.load(FORMATS / "categorizer-1.json")
    np.testing.assert_array_equal(cuts(truth["mass"], truth["score"]), truth["category"])
    np.testing.assert_array_equal(cuts.fold_of(truth["event"]), truth["fold"])
    assert cuts.training["method"] == "exact"

    truth = truth[truth["category"] >= 0]
    signal = truth["label"] == 1
    sums = tb.TrainingSums.load(FORMATS / "sums-1.zip")
    by_fold = np.bincount(truth["fold"].astype(int), truth["weight"] * signal)
    np.testing.assert_allclose(sums.histogram["wy", :, sum, sum].values(), by_fold)
    assert sums.coverage == {"b": {"b.root": [(0, 100)]}, "s": {"s.root": [(0, 100)]}}

    templates = tb.Templates.load(FORMATS / "templates-1.zip")
    assert templates.categorizer == cuts
    by_category = np.bincount(truth["category"].astype(int), truth["weight"] * ~signal)
    np.testing.assert_allclose(templates.histogram["b", "sfUp", :, sum].values(), 1.5 * by_category)

    config = load_config(FORMATS / "configuration-1.yaml")
    assert (config.axis[0].bins, config.train.max_mc_uncertainty, config.apply.events.format) == (
        20,
        0.3,
        "parquet",
    )


@pytest.fixture(scope="module")
def events():
    """Behind the files of version 2. "sfUp" is 1.5 times the weight; "scaleUp" adds 1 to x."""
    return np.genfromtxt(FORMATS / "events-2.csv", delimiter=",", names=True)


def outputs_of(events):
    return {name: events[name] for name in PROCESSES}


def test_version_2_categorizers_open(events):
    cuts = tb.Categorizer.load(FORMATS / "categorizer-2.json")
    given = events["mass"], outputs_of(events)
    np.testing.assert_array_equal(cuts(*given), events["category"])
    np.testing.assert_array_equal(cuts.fold_of(events["event"]), events["fold"])
    np.testing.assert_array_equal(cuts(*given, fold=events["fold"]), events["cross_fit"])
    assert [len(edges) for edges in cuts.bin_edges] == [7, 2]
    assert cuts.names[1] == "category 1 (rich in VBF)"

    cuts = tb.Categorizer.load(FORMATS / "categorizer-of-strengths-2.json")
    np.testing.assert_array_equal(cuts(*given), events["of_strengths"])


def test_version_2_templates_open(events):
    templates = tb.Templates.load(FORMATS / "templates-2.zip")
    assert templates.categorizer == tb.Categorizer.load(FORMATS / "categorizer-2.json")
    assert templates.model.to_dict()["free"] == {"norm": ["top"]}
    for i, name in enumerate(PROCESSES):
        own = events[events["process"] == i]
        weight = own["weight"] * (1 - own["control"])
        np.testing.assert_allclose(
            templates.histogram[name, "sfUp", :, sum].values(),
            1.5 * np.bincount(own["cross_fit"].astype(int) + 1, weight, 3)[1:],
        )
        np.testing.assert_allclose(
            templates.regions["CR"].histogram[name, "scaleUp", 0, :].values(),
            np.histogram(own["mass"] + 1, [100, 125, 400], weights=own["weight"] - weight)[0],
        )


@pytest.mark.parametrize("name", ["sums-2.zip", "sums-of-outputs-2.zip"])
def test_version_2_sums_open(name, events):
    """With one category, the fit sees every variation and region that the sums hold."""
    sums, model = (
        tb.TrainingSums.load(FORMATS / name),
        tb.FitModel(free={"norm": "top"}, smooth_noisy=False),
    )
    assert set(sums.outputs) == (set(PROCESSES) if "outputs" in name else set())
    regions = {"SR": (0, np.linspace(110, 140, 7)), "CR": (1, np.array([100, 125, 400]))}
    with quiet():
        found = tb.train(sums, 1, model=model).expected_fit
        truth = one_category_of(events, regions).expected_fit(model=model)
    assert found.error == pytest.approx(truth.error, rel=1e-6)
    assert found.impacts == pytest.approx(truth.impacts, rel=1e-4)
    assert found.impacts.keys() == {"norm", "sf", "scale"}


def one_category_of(events, regions):
    axes = {name: hist.axis.Variable(edges, name="mass") for name, (_, edges) in regions.items()}
    cuts = {"SR": tb.Categorizer(axes.pop("SR"), [])}
    step, outputs = tb.ApplicationProcessor(None, cuts, control_regions=axes), []
    for i, name in enumerate(PROCESSES):
        own = events[events["process"] == i]
        shifts = {"sfUp": {"weight": 1.5 * own["weight"]}, "scaleUp": {"x": own["mass"] + 1}}
        shared = {"weight": own["weight"], "variations": shifts}
        observables = {
            region: tb.Observables(own["mass"], own["ggH"], mask=own["control"] == flag, **shared)
            for region, (flag, _) in regions.items()
        }
        metadata = {"dataset": name, "role": "signal" if i < 2 else "background"}
        outputs.append(step.fill(bare_events(len(own), metadata), observables))
    return step.postprocess(outputs)


def test_a_version_2_configuration_opens():
    config = load_config(FORMATS / "configuration-2.yaml")
    assert config.observe.score["VBF"] == "nn_vbf"
    assert config.control_regions["top_region"].mask == ["has_b_jet"]
    assert config.luminosity == {"2017": 41500, "2018": 59800}
    assert tb.FitModel(**config.model).to_dict()["signals"]["mu_VBF"] == ["VBF"]
    assert (config.train.rebin, config.report.energy) == (True, 13)


def test_version_3_files_open(events):
    """Region "a" has the events that are no control. "sfUp" has a sum of weights of its own."""
    cuts = tb.Categorizers.load(FORMATS / "categorizers-3.json")
    assert cuts["a"] == tb.Categorizer.load(FORMATS / "categorizer-3.json")
    templates = tb.Templates.load(FORMATS / "templates-3.zip")
    assert templates.model.to_dict()["peaking"] == ["top"]
    sums = tb.TrainingSums.load(FORMATS / "sums-3.zip")
    for flag, name in enumerate("ab"):
        inside = (events["control"] == flag) & (events["mass"] >= 110) & (events["mass"] < 140)
        top = events[inside & (events["process"] == 3)]
        yields = np.bincount(cuts[name](top["mass"], top["ggH"]), top["weight"], 2)
        filled = templates.regions[name].histogram["top", "sfUp", :, sum].values()
        np.testing.assert_allclose(filled, yields * 1.5 * 10 / 12)
        assert sums.regions[name].cutflow["top"]["accepted"].weight == pytest.approx(yields.sum())


def test_version_3_files_of_a_measurement_open(events):
    """The term in c is the weight times (ggH − VBF), and that in c² is its square over 4."""
    cuts = tb.Categorizer.load(FORMATS / "categorizer-of-boundaries-3.json")
    category = cuts(events["mass"], outputs_of(events))
    assert np.bincount(category + 1).tolist() == [64, 415, 121]
    with quiet():
        sums = tb.TrainingSums.load(FORMATS / "sums-of-terms-3.zip")
        fit = tb.train(sums, 1, model=tb.FitModel(measure="c"), mc_statistics=False).expected_fit
    total, slope = (
        np.histogram(events["mass"], [110, 125, 140], weights=events["weight"] * factor)[0]
        for factor in (1, events["ggH"] - events["VBF"])
    )
    assert fit.errors["c"] == pytest.approx((slope**2 / total).sum() ** -0.5, rel=1e-6)


def learned_category(stored, mass, inputs):
    """As docs/file-formats.md describes a learned score."""
    combination, place = stored["combination"], (mass >= 125) * 1
    weights, offsets = (np.array(combination["sets"][0][key]) for key in ("weights", "offsets"))
    v, start = offsets[place].T, 0
    for knots, values in zip(combination["knots"], inputs, strict=True):
        heights = weights[:, start : (start := start + len(knots) + 1)]
        v += [np.where(np.isnan(values), h[-1], np.interp(values, knots, h[:-1])) for h in heights]
    score = sum(term / (1 + np.exp(-v[0])) ** power for power, term in enumerate(v[1:]))
    return (score >= np.array(stored["thresholds"])[:, place]).sum(axis=0)


def test_version_4_files_open(events):
    """The score is ggH. The features are DY, and top unless the event is a control."""
    events = events[(events["mass"] >= 110) & (events["mass"] < 140)]
    mass, score = events["mass"], events["ggH"]
    features = {"DY": events["DY"], "top": np.where(events["control"], np.nan, events["top"])}
    cuts = tb.Categorizer.load(FORMATS / "categorizer-4.json")
    stored = json.loads((FORMATS / "categorizer-4.json").read_text())
    expected = learned_category(stored, mass, [score, *features.values()])
    np.testing.assert_array_equal(cuts(mass, score, features=features), expected)
    assert set(expected) == {0, 1}

    fold, weight = cuts.fold_of(events["event"]), events["weight"] * (events["process"] == 3)
    np.testing.assert_allclose(
        tb.Templates.load(FORMATS / "templates-4.zip").histogram["top", "nominal", :, sum].values(),
        np.bincount(cuts(mass, score, features=features, fold=fold), weight),
    )
    with quiet():
        result = tb.train(tb.TrainingSums.load(FORMATS / "sums-4.zip"), 1)
    assert result.categorizer.features == ("DY", "top")
    background = events["weight"] * (events["process"] >= 2)
    assert result.in_sample.background.sum() == pytest.approx(background.sum())

    config = load_config(FORMATS / "configuration-4.yaml")
    assert (config.observe.features, config.train.mismodelling) == (["mt", "met"], 0.05)
    assert config.signal_regions["2j"].features == ["mjj"]
