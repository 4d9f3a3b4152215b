"""Yields against closed forms: years, extensions, skims, alternative samples and odd weights."""

import itertools

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import quiet, runner, write_tree

import thickbrick_coffea as tb


@pytest.fixture
def dataset(tmp_path):
    names = itertools.count()

    def make(n=1000, weight=2.0, runs=None, more=(), **metadata):
        columns = {"score": np.linspace(0, 1, n), **dict(more)}
        if weight is not None:
            columns["genWeight"] = np.full(n, 1.0) * weight
        runs = runs and {"genEventCount": np.array(runs[:1]), "genEventSumw": np.array(runs[1:])}
        path = write_tree(tmp_path / f"{next(names)}.root", columns, runs)
        return {"files": [path], "metadata": {"role": "background", "xsec": 1, **metadata}}

    return make


def fill(fileset, luminosity=100, weight=lambda events: None, skip=False, **options):
    def observe(events):
        return tb.Observables(None, events.score, weight=weight(events))

    apply = tb.ApplicationProcessor(
        observe, tb.Categorizer(None, []), luminosity=luminosity, **options
    )
    return tb.run(runner(chunksize=400, skipbadfiles=skip), fileset, apply)


def total(templates, variation="nominal"):
    return templates.histogram[:, variation, :].values().sum()


def test_each_year_has_its_luminosity(dataset):
    fileset = {f"tt_{year}": dataset(process="tt", Year=year) for year in (2017, "2018")}
    assert total(fill(fileset, {"2017": 40, 2018: 60})) == pytest.approx(100)
    with pytest.warns(tb.AnalysisWarning, match="years 2017, 2018 is scaled to the whole"):
        fill(fileset)
    with pytest.raises(tb.InputError, match="has the year '2018'"):
        fill(fileset, {2017: 40})
    for own, value in zip(fileset.values(), ("40", 60), strict=True):
        own["metadata"]["luminosity"] = value
    assert total(fill(fileset, None)) == total(fill(fileset, 100)) == pytest.approx(100)
    with pytest.warns(tb.AnalysisWarning, match="Check that all are in 1/pb"):
        fill(fileset, 100_000)


def test_a_sample_and_its_extension_are_normalised_as_one(dataset, tmp_path):
    fileset = {"tt": dataset(1000), "tt_ext1": dataset(3000)}
    with pytest.warns(tb.AnalysisWarning, match="tt, tt_ext1 look like one sample"):
        fill(fileset)
    grouped = tb.load_fileset(fileset, metadata={"tt*": {"normalisation_group": "tt"}})
    together = fill(grouped, events=tb.EventOutput(tmp_path / "out"))
    apart = sum(fill({name: one}) for name, one in grouped.items())
    for templates in (together, apart):
        np.testing.assert_allclose(templates.histogram.values().ravel(), [25, 75])
        assert templates.histogram.variances().sum() == pytest.approx(100**2 / 4000)
    assert sum(pq.read_table(together.event_files["tt"])["weight"].to_numpy()) == pytest.approx(25)
    grouped["tt"]["metadata"]["xsec"] = 2
    with pytest.raises(tb.InputError, match="not their xsec"):
        fill(grouped)


def test_equal_cross_sections_can_be_meant(dataset):
    groups = {n: dataset(process="tW", normalisation_group=n) for n in ("top", "antitop")}
    one_sum = {n: dataset(process="tt", sum_genweights=4000) for n in ("tt", "tt_ext")}
    assert (total(fill(groups)), total(fill(one_sum))) == pytest.approx((200, 100))


@pytest.mark.parametrize("key", ["isData", "is_data", "ISDATA"])
def test_data_is_known_by_any_flag(key):
    def role(**metadata):
        fileset = {"muons": {"files": ["a.root"], "metadata": metadata}}
        return tb.load_fileset(fileset, roles={"*": "background"})["muons"]["metadata"]["role"]

    assert [role(**{key: "TRUE"}), role(**{key: 0}), role(is_mc=False)] == [
        "data",
        "background",
        "data",
    ]
    with pytest.raises(tb.InputError, match="disagree"):
        role(**{key: True}, isMC=True)
    with pytest.warns(tb.AnalysisWarning, match="named like collision data"):
        tb.load_fileset({"Muon_Run2022C": ["a.root"]}, roles={"*": "background"})


def test_topefts_samples(dataset):
    sample = {
        "xsec": 1,
        "year": "2017",
        "treeName": "Events",
        "histAxisName": "ttH",
        "isData": False,
    }
    sample |= {"nEvents": 1000, "nGenEvents": 4000, "nSumOfWeights": 8000.0, "WCnames": []}
    fileset = tb.load_fileset(
        {"a": sample | {"files": dataset()["files"]}}, roles={"ttH": "signal"}
    )
    templates = fill(fileset)
    assert (total(templates), templates.roles) == (pytest.approx(25), {"ttH": "signal"})


def test_pocketcoffeas_skims(dataset):
    with pytest.warns(tb.AnalysisWarning, match="says that it is a skim"):
        fill({"tt": dataset(isSkim="True")})
    rescaled = dataset(isSkim="True", more={"skimRescaleGenWeight": np.full(1000, 4.0)})
    with pytest.warns(tb.AnalysisWarning, match="skimRescaleGenWeight"):
        assert total(fill({"tt": rescaled})) == pytest.approx(25)


@pytest.mark.parametrize(
    "extra",
    [
        {"kfactor": 1.2},
        {"crossSection": 3},
        {"lumi": 59.8},
        {"sumw": 5},
        {"isSignal": True},
        {"type": "data"},
        {"sum_genweight": 9},
        {"BR": 0.1},
    ],
)
def test_keys_that_are_not_read_are_named(dataset, extra):
    with pytest.warns(tb.AnalysisWarning, match=f"has {next(iter(extra))}, which is NOT READ"):
        fill({"tt": dataset(**extra)})


def test_harmless_keys_and_any_letter_case(dataset):
    extra = {
        "era": "B",
        "nevents": "1000",
        "size": 5,
        "type": "MC",
        "isSignal": False,
        "kFactor": 1,
    }
    one = dataset(runs=(2000, 4000.0), variation="Nominal", sum_genweights="RUNS", **extra)
    assert total(fill({"tt": one})) == pytest.approx(50)


@pytest.mark.parametrize(
    "hint",
    [
        {"xsec": 3},
        {"xsec": 3.1, "name": "dilep_up"},
        {"xsec": 3.1, "varies": "dilep", "process": "other"},
    ],
)
def test_an_alternative_sample_stands_in_for_one_dataset(dataset, hint):
    fileset = {"semilep": dataset(process="tt", xsec=9), "dilep": dataset(process="tt", xsec=3)}
    metadata = {"process": "tt", "variation": "hdampUp", **hint}
    templates = fill(fileset | {metadata.pop("name", "x"): dataset(**metadata)})
    assert total(templates, "hdampUp") == pytest.approx(900 + 100 * hint["xsec"])


def test_an_alternative_sample_stands_in_for_its_year_and_for_extensions(dataset):
    common = {"process": "tt", "normalisation_group": "tt"}
    fileset = {n: dataset(year=y, **common) for n, y in (("a", 1), ("a_ext", 1), ("b", 2))}
    fileset["c"] = dataset(year=1, process="tt", variation="tuneUp", xsec=1.5)
    assert total(fill(fileset, {1: 40, 2: 60}), "tuneUp") == pytest.approx(1.5 * 40 + 60)


@pytest.mark.parametrize("metadata", [{}, {"process": "tt"}, {"varies": "nothing"}])
def test_an_alternative_sample_that_matches_nothing_is_refused(dataset, metadata):
    fileset = {"a": dataset(process="tt", xsec=9), "b": dataset(process="tt", xsec=3)}
    with pytest.warns(tb.AnalysisWarning, match="not clear which dataset"):
        templates = fill(fileset | {"c": dataset(variation="up", **metadata)})
    with pytest.raises(tb.InputError, match=r"samples c stand"):
        tb.export.pyhf_workspace(templates)


def test_events_without_weights_are_divided_by_a_count(dataset):
    full, slim = (dataset(weight=w, runs=(2000, 6e5), sum_genweights="runs") for w in (300, None))
    found = [fill({"tt": full}), fill({"tt": full}, generator_weight=None), fill({"tt": slim})]
    found.append(fill({"tt": slim}, weight=lambda events: np.full(len(events), 300)))
    assert list(map(total, found)) == pytest.approx([50] * 4)


@pytest.mark.parametrize(
    ("given", "weight", "words"),
    [
        ({"weight": None, "runs": (2000, 6e5), "sum_genweights": "runs"}, 0.98, "weigh 0.98 each"),
        ({"weight": None, "runs": (2000, 6e5), "sum_genweights": 6e5}, None, "weigh 1 each"),
        ({"weight": None, "sum_genweights": 123456.7}, None, "no whole number"),
        ({"weight": 300, "sum_genweights": 1000}, None, "more than sum_genweights"),
        ({"weight": 3}, 1.0, "0.333 times its generator weights"),
        ({"weight": np.tile([1, 1, 1, -1], 250)}, 1.0, "none of its weights"),
        ({"weight": np.r_[500, np.ones(999)]}, None, "a few events dominate"),
    ],
)
def test_weights_and_their_sum_must_be_of_one_kind(dataset, given, weight, words):
    with pytest.warns(tb.AnalysisWarning, match=words):
        fill({"tt": dataset(**given)}, weight=lambda events: weight)


@pytest.mark.parametrize("given", [{"sum_genweights": "runs"}, {}])
def test_no_assurance_where_the_normalisation_may_not_hold(dataset, given):
    skim = dataset(runs=(4000, 8000.0), **given)
    skim["files"].append("absent.root")
    with quiet():
        said = " ".join(fill({"tt": skim}, skip=True).warnings)
    assert "TOO HIGH" in said and "FileNotFoundError" in said and "holds" not in said
