"""Several signal regions, and the choice of cuts, from the command line."""

import html
import json
import re
from pathlib import Path

import correctionlib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyhf
import pytest
import yaml
from helpers import write_tree
from scipy.special import expit

import thickbrick_coffea as tb
from thickbrick_coffea._io.formats import FORMAT_VERSION
from thickbrick_coffea.cli.config import load_config
from thickbrick_coffea.cli.main import main
from thickbrick_coffea.cli.regions import regions_of

EDGES = {"0j": [0, 1, 2, 3], "1j": [0, 1.5, 3], "top": [0, 3]}
SHIFTS = ("jesUp", "jesDown")
CONFIG = {
    "fileset": "fileset.json",
    "observe": {
        "x": "x",
        "score": "score",
        "weight": "weight",
        "region": "region",
        "variations": {v: {key: f"{v}.{key}" for key in ("x", "region")} for v in SHIFTS},
    },
    "axis": {"edges": EDGES["0j"]},
    "signal_regions": {
        "0j": None,
        "1j": {"categories": 3, "score": "other", "axis": {"edges": EDGES["1j"]}},
    },
    "control_regions": {"top": {"axis": {"edges": EDGES["top"]}}},
    "accumulate": {"variations": True, "folds": 3},
    "model": {"rates": {"xsec": {"tt": 1.2}}},
    "train": {"categories": 2, "method": "constant_efficiency"},
    "execution": {"executor": "iterative"},
}


def events_of(process, seed, n=4000):
    random = np.random.default_rng(seed)
    is_signal = process == "higgs"
    x = random.normal(1.4, 0.5, n) if is_signal else random.uniform(-0.1, 3.1, n)
    activity = random.uniform(0, 3.3, n)
    names = np.array(["0j", "1j", "top", ""])
    events = {
        "x": x,
        "score": expit(random.normal(1.5 * is_signal + x / 2 - 1)),
        "other": expit(random.normal(2.0 * is_signal - x / 2)),
        "weight": random.uniform(0.5, 1.5, n) * (0.02 if is_signal else 0.3),
        "region": names[activity.astype(int)],
        "jets": activity.astype(np.int32),
        "is_0j": activity < 1,
        "is_1j": activity.astype(int) == 1,
    }
    for name, factor in zip(SHIFTS, (1.05, 0.95), strict=True):
        events[f"{name}.x"] = x * factor**0.2
        events[f"{name}.region"] = names[(activity * factor).astype(int)]
    return events


def write(tables):
    fileset = {}
    for name, table in tables.items():
        process, year = name.split("_")
        pq.write_table(pa.table(table), f"{name}.parquet")
        role = "signal" if process == "higgs" else "background"
        metadata = {"role": role, "process": process, "year": year}
        fileset[name] = {"files": [f"{name}.parquet"], "metadata": metadata}
    Path("fileset.json").write_text(json.dumps(fileset))


@pytest.fixture
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["higgs_2018", "tt_2017", "tt_2018"]
    tables = {name: events_of(name.split("_")[0], seed) for seed, name in enumerate(names)}
    write(tables)
    return tables


def command(*steps, **changes):
    """Returns the highest exit status of the steps."""
    Path("thickbrick.yaml").write_text(yaml.dump(CONFIG | changes, sort_keys=False))
    return max(main([step, "--overwrite"]) for step in steps)


def yields(tables, region, cuts, prefix=""):
    """Returns the sum of weights in each category and bin, by numpy."""
    total = 0
    for table in tables:
        inside = table[f"{prefix}region"] == region
        x = table[f"{prefix}x"][inside]
        category = cuts(x, table["other" if region == "1j" else "score"][inside])
        bins = [np.arange(cuts.categories + 1), EDGES[region]]
        total += np.histogram2d(category, x, bins, weights=table["weight"][inside])[0]
    return total


def filled(region, variation="nominal"):
    histogram = tb.Templates.load("results/templates.zip").regions[region].histogram
    return histogram["tt", variation, :, :].values()


def page_text():
    return html.unescape(Path("results/report.html").read_text("utf-8"))


def test_the_steps_agree_with_numpy_and_pyhf(events):
    assert command("accumulate", "train", "apply", "export") == 0
    cuts = tb.Categorizers.load("results/categories.json")
    assert {name: region.categories for name, region in cuts.items()} == {"0j": 2, "1j": 3}
    backgrounds = [events["tt_2017"], events["tt_2018"]]
    for region, categorizer in (cuts | {"top": tb.Categorizer(None, [])}).items():
        for variation, prefix in (("nominal", ""), ("jesUp", "jesUp."), ("jesDown", "jesDown.")):
            expected = yields(backgrounds, region, categorizer, prefix)
            np.testing.assert_allclose(filled(region, variation), expected)
    assert filled("0j", "jesUp").sum() < 0.97 * filled("0j").sum()

    corrections = correctionlib.CorrectionSet.from_file("results/export/correctionlib.json")
    x, score = events["tt_2017"]["x"], events["tt_2017"]["other"]
    assert (corrections["category_1j"].evaluate(x, score) == cuts["1j"](x, score)).all()

    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=0.01))
    workspace = pyhf.Workspace(json.loads(Path("results/export/workspace.json").read_text()))
    pdf = workspace.model()
    without, with_signal = (
        pyhf.infer.mle.fixed_poi_fit(mu, workspace.data(pdf), pdf, return_fitted_val=True)[1]
        for mu in (0, 1)
    )
    ours = tb.Templates.load("results/templates.zip").expected_fit().significance
    assert len(workspace.channels) == 6
    assert ours == pytest.approx((without - with_signal) ** 0.5, rel=3e-3)


def test_changing_the_cuts_needs_no_first_pass(events, capsys, monkeypatch):
    monkeypatch.setitem(CONFIG, "model", None)
    monkeypatch.setitem(CONFIG, "accumulate", {"folds": 3})
    assert command("accumulate", "train", cuts="learned") == 0
    result = tb.train(
        tb.TrainingSums.load("results/sums.zip"),
        {"0j": 2, "1j": 3},
        method="constant_efficiency",
        progress=False,
    )
    assert tb.Categorizers.load("results/categories.json") == result.categorizers
    assert result.categorizers != result.flat_categorizers
    assert command("apply", cuts="flat") == 1
    assert "holds the learned cuts" in capsys.readouterr().err

    assert command("train", cuts="recommended") == 0
    assert tb.Categorizers.load("results/categories.json") == result.recommended_categorizers
    assert command("train", "apply", "export", cuts="flat") == 0
    backgrounds = [events["tt_2017"], events["tt_2018"]]
    expected = yields(backgrounds, "1j", result.flat_categorizers["1j"])
    np.testing.assert_allclose(filled("1j"), expected)
    for name in ("cuts.txt", "correctionlib.json", "combine/datacard.txt", "cabinetry/config.yml"):
        assert "the best flat cuts" in Path("results/export", name).read_text()

    renamed = {"0j": None, "jets": CONFIG["signal_regions"]["1j"] | {"values": "1j"}}
    for step, mend in (("train", "Accumulate again"), ("apply", "Train again")):
        assert command(step, cuts="flat", signal_regions=renamed) == 1
        assert f"other regions than the configuration. {mend}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["learned", "flat"])
def test_the_report_is_of_the_applied_cuts(events, choice):
    assert command("run", cuts=choice, apply={"cross_fit": True}) == 0
    page = page_text()
    cuts = tb.Categorizers.load("results/categories.json")
    assert f"This page is of the {'best flat' if choice == 'flat' else 'learned'} cuts" in page
    first_figure = re.search(rf"<td>(?:best )?{choice} cuts</td><td>([\d.]+)", page)[1]
    assert float(first_figure) == pytest.approx(cuts["0j"].training["significance"][0], abs=0.06)
    fit = tb.Templates.load("results/templates.zip").expected_fit()
    assert f"Z = {fit.significance:.4g}, and" in page
    for name, categorizer in cuts.items():
        assert f"The cuts in {name}, over" in page and f"Cutflow in {name}" in page
        assert f"<td>{categorizer.thresholds([0.5])[0, 0]:.6g}</td>" in page


def test_one_region_writes_the_file_of_one_categorizer(events):
    assert command("accumulate", "train", signal_regions={"0j": None}, control_regions={}) == 0
    assert tb.Categorizer.load("results/categories.json").categories == 2


def test_a_region_that_one_year_lacks(events, capsys):
    del events["tt_2017"]["other"]
    write(events)
    assert command("run") == 1
    assert "'tt_2017': it has no column 'other', which signal_regions.1j" in capsys.readouterr().err
    assert not Path("results").exists()
    regions = {"0j": None, "1j": CONFIG["signal_regions"]["1j"] | {"years": 2018}}
    assert command("accumulate", "train", "apply", signal_regions=regions) == 0
    cuts = tb.Categorizers.load("results/categories.json")
    for region, names in (("0j", ["tt_2017", "tt_2018"]), ("1j", ["tt_2018"])):
        expected = yields([events[name] for name in names], region, cuts[region], "jesUp.")
        np.testing.assert_allclose(filled(region, "jesUp"), expected)


def test_a_region_that_no_signal_reaches(events, capsys):
    signal = events["higgs_2018"]
    events["higgs_2018"] = {key: column[signal["jets"] != 0] for key, column in signal.items()}
    write(events)
    observe = CONFIG["observe"] | {"variations": {}}
    assert command("accumulate", "train", "report", "apply", observe=observe) == 0
    assert "No signal reaches the region '0j'" in capsys.readouterr().out
    assert "No signal reaches the region '0j'" in page_text()
    expected = yields([events["tt_2017"], events["tt_2018"]], "0j", tb.Categorizer(None, []))
    np.testing.assert_allclose(filled("0j"), expected)


def test_regions_by_numbers_and_by_masks_in_root_files(events, capsys):
    kept = ("x", "score", "weight", "jets", "is_0j", "is_1j")
    files = [write_tree(f"{n}.root", {k: table[k] for k in kept}) for n, table in events.items()]
    shared = {"fileset": files, "roles": {"higgs*": "signal", "*": "background"}, "model": None}
    shared["control_regions"] = {}
    observe = {"x": "x", "score": "score", "weight": "weight"}
    table = events["tt_2017"]
    for selection, regions, jets in (
        ({"region": "jets"}, {"few": {"values": 0}, "many": {"values": [1, 2]}}, [1, 2]),
        ({}, {"few": {"mask": "is_0j"}, "many": {"mask": "is_1j"}}, [1]),
    ):
        status = command(
            "accumulate", observe=observe | selection, signal_regions=regions, **shared
        )
        assert status == 0
        inside = np.isin(table["jets"], jets) & (table["x"] >= 0) & (table["x"] < 3)
        cutflow = tb.TrainingSums.load("results/sums.zip").regions["many"].cutflow["tt_2017"]
        assert cutflow["accepted"].weight == pytest.approx(table["weight"][inside].sum())
    assert not capsys.readouterr().err


def test_a_regions_own_column_that_no_variation_shifts_is_reported(events, capsys):
    assert command("accumulate", signal_regions={"0j": None, "1j": {"x": "other"}}) == 0
    assert "does NOT SHIFT: jesUp.x, jesDown.x" in capsys.readouterr().err


def with_1j(**keys):
    return {"signal_regions": {"0j": None, "1j": keys}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (with_1j(values=["0j", "1j"]), "signal_regions.0j and signal_regions.1j share events"),
        ({"signal_regions": {"0j": None, "1jet": None}}, "never holds 1jet. Did you mean '1j'?"),
        ({"signal_regions": {"top": None}}, "a signal region has that name"),
        (with_1j(scor="other"), "signal_regions.1j: unknown key 'scor'"),
        (with_1j(categories=0), "signal_regions.1j: categories"),
        (with_1j(years=2019), "signal_regions.1j.years: no dataset is of '2019'"),
        (with_1j(variations={"jesUp": {"x": "y"}}), "signal_regions.1j.variations.jesUp: no data"),
        ({"train": {"regions": [{"region": "2j"}]}}, "train.regions names '2j'"),
        ({"train": {"min_events": {"tt": -1}}}, "train.min_events.tt"),
        ({"model": {"free": {"norm": "tt@2j"}}}, "model.free.norm: '2j' is unknown"),
        ({"model": {"show_data": "tpo"}}, "model.show_data: 'tpo' is unknown. Did you mean 'top'?"),
        ({"observe": {"x": "x", "score": "score"}}, "signal_regions.0j: give the mask"),
        ({"observe": {"x": "x", "region": "region"}}, "signal_regions.0j.score: this key is miss"),
        ({"observe": "helpers:observe"}, "signal_regions.1j.score: observe is a function"),
        (
            {
                "observe": {"x": "x", "score": "score", "mask": "jets"},
                "signal_regions": {"0j": {"mask": "is_0j"}, "1j": {"mask": "is_1j"}},
                "control_regions": {},
            },
            "observe.mask: no region uses jets",
        ),
        ({"signal_region": "SR"}, "remove signal_region"),
        ({"cuts": "best"}, "cuts: Input should be 'recommended', 'learned' or 'flat'"),
    ],
)
def test_a_mistake_is_refused_before_the_pass(events, capsys, changes, words):
    assert command("run", **changes) == 1
    printed = capsys.readouterr()
    assert words in printed.err
    assert "accumulate" not in printed.out


@pytest.mark.slow
def test_learned_cuts_on_several_outputs_are_not_called_the_flat_ones(events):
    regions = {"0j": {"axis": None}, "1j": {"score": {"a": "score", "b": "other"}}}
    train = {"categories": 2}
    assert command("run", signal_regions=regions, train=train, cuts="learned") == 0
    cuts = tb.Categorizers.load("results/categories.json")
    assert [region.outputs for region in cuts.values()] == [(), ("a", "b")]
    assert "This page is of the learned cuts" in page_text()
    assert "Categories from all outputs gain" in page_text()
    assert "the learned cuts" in Path("results/export/combine/datacard.txt").read_text()


@pytest.mark.slow
def test_min_events_holds_in_each_cell(events):
    train = {"categories": 2, "min_events": {"tt": 150}}
    assert command("accumulate", "train", "apply", train=train) == 0
    for region in ("0j", "1j"):
        templates = tb.Templates.load("results/templates.zip").regions[region]
        cells = templates.histogram["tt", "nominal", :, :]
        used = cells.values() > 0
        assert (cells.values()[used] ** 2 / cells.variances()[used]).min() >= 150


def test_init_finds_the_regions_and_their_variations(events):
    events["tt_2017"]["isrUp.factor"] = np.full(4000, 1.1)
    write(events)
    assert main(["init", *(f"{name}.parquet" for name in events)]) == 0
    config = load_config("thickbrick.yaml")
    assert (config.version, config.cuts) == (str(FORMAT_VERSION), "recommended")
    assert (list(config.signal_regions), list(config.control_regions)) == (["0j", "1j"], ["top"])
    assert config.observe.variations["jesUp"] == {"x": ["jesUp.x"], "region": ["jesUp.region"]}
    assert config.observe.variations["isrUp"] == {"weight": ["weight", "isrUp.factor"]}


def test_a_version_3_configuration_opens():
    config = load_config(Path(__file__).parents[1] / "formats" / "configuration-3.yaml")
    regions = regions_of(config)
    assert [regions[name].categories for name in config.signal_regions] == [3, "auto", 2]
    names = [[axis.name for axis in region.axes] for region in regions.values()]
    assert names == [["mll"], ["mll"], ["mjj"], [], ["mll"]]
    assert (regions["DY"].values, regions["vbf"].years) == (["4"], ["2018"])
    assert regions["vbf"].columns["variations"]["jesUp"] == {
        "x": ["jesUp.mjj"],
        "score": {"VBF": "jesUp.nn_vbf", "top": "jesUp.nn_top"},
        "region": ["jesUp.region"],
    }
    assert (config.train.min_events, config.cuts) == ({"top": 10, "DY*": 20}, "recommended")


def test_features_are_a_list_of_columns(events, capsys):
    observe = {"x": "x", "features": ["score", "other"], "weight": "weight", "region": "region"}
    observe["variations"] = {"swapUp": {"features": {"other": "score"}}}
    changes = {"observe": observe, "signal_regions": {"0j": None}, "train": {"categories": 2}}
    assert command("accumulate", "train", "apply", "export", **changes) == 0
    cuts = tb.Categorizer.load("results/categories.json")
    assert (cuts.outputs, cuts.features) == ((), ("other", "score"))
    assert command("apply", **changes, apply={"cross_fit": False}) == 0
    table = {
        key: np.r_[events["tt_2017"][key], events["tt_2018"][key]] for key in events["tt_2017"]
    }
    for variation, other in (("nominal", "other"), ("swapUp", "score")):
        category = cuts(table["x"], features={"score": table["score"], "other": table[other]})
        weight = table["weight"] * (table["region"] == "0j")
        expected = np.histogram2d(category, table["x"], [range(3), EDGES["0j"]], weights=weight)[0]
        np.testing.assert_allclose(filled("0j", variation), expected)
    assert command("accumulate", **changes | {"observe": observe | {"features": ["othr"]}}) != 0
    assert "othr" in capsys.readouterr().err
