"""Weights, files and names that could be passed over: each gives the right yield, or a word."""

import shutil
import uuid
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from helpers import AXIS, quiet, runner, write_tree

import thickbrick_coffea as tb

N = 200
ONE_CATEGORY = tb.Categorizer(AXIS, [])


def events(seed=0, n=N, **more):
    random = np.random.default_rng(seed)
    return {"mass": random.uniform(110, 140, n), "bdt": random.random(n), **more}


def plain(events):
    return tb.Observables(events.mass, events.bdt)


def dataset(*files, role="background", **metadata):
    return {"files": list(map(str, files)), "metadata": {"role": role, **metadata}}


def fill(fileset, observe=plain, **options):
    scaled = any("xsec" in spec["metadata"] for spec in fileset.values())
    step = tb.ApplicationProcessor(
        observe, ONE_CATEGORY, luminosity=100 if scaled else None, **options
    )
    return tb.run(runner(), fileset, step)


def total(templates, process, variation="nominal"):
    return templates.histogram[process, variation, ...].values().sum()


def write_trees(path, trees, **options):
    with uproot.recreate(path, **options) as file:
        for name, columns in trees.items():
            types = {k: "var * float64" if v.ndim > 1 else "f8" for k, v in columns.items()}
            file.mktree(name, types).extend(
                {k: ak.from_regular(ak.Array(v)) if v.ndim > 1 else v for k, v in columns.items()}
            )
    return path


SIGNED = np.repeat([2.0, -2.0], [160, 40])


@pytest.mark.parametrize("options", [{}, {"generator_weight": None}])
@pytest.mark.parametrize("is_topeft", [True, False])
def test_eft_terms_hold_the_weight_and_other_datasets_have_genweight(tmp_path, options, is_topeft):
    terms = np.outer(np.full(N, 5e-4), [1, 0.3, 0.02])
    tth = write_trees(tmp_path / "t.root", {"Events": events(genWeight=np.full(N, 0.7), eft=terms)})
    dy = write_tree(tmp_path / "dy.root", events(1, genWeight=SIGNED))
    own = [{"nSumOfWeights": 0.1, "WCnames": ["ctG"]}, {"nSumOfWeights": 240, "WCnames": []}]
    if not is_topeft:
        own = [
            {"sum_genweights": 0.1, "generator_weight": None},
            {"sum_genweights": 240, "generator_weight": "genWeight"},
        ]
    fileset = {
        "ttH": dataset(tth, role="signal", xsec=2, **own[0]),
        "dy": dataset(dy, xsec=5, **own[1]),
    }

    def observe(events):
        eft = (events.eft, ["ctG"]) if "eft" in events.fields else None
        return tb.Observables(events.mass, events.bdt, eft=eft)

    templates = fill(fileset, observe, **options)
    assert [total(templates, name) for name in fileset] == pytest.approx([200, 500])


def test_a_generator_weight_in_a_list(tmp_path):
    path = write_trees(tmp_path / "a.root", {"Events": events(weights=np.outer(SIGNED, [1, 3]))})
    fileset = {"dy": dataset(path, xsec=1, sum_genweights=240)}
    assert total(fill(fileset, generator_weight="weights[0]"), "dy") == pytest.approx(100)


def test_a_generator_weight_that_is_not_found_is_named(tmp_path):
    path = write_tree(tmp_path / "a.root", events(mcWeight=SIGNED))
    fileset = {"dy": dataset(path, xsec=1, sum_genweights=240)}
    with pytest.raises(tb.InputError, match=r"'mc_weight'.*Did you mean 'mcWeight'"):
        fill(fileset, generator_weight="mc_weight")
    for options in ({}, {"generator_weight": None}):
        with pytest.warns(tb.AnalysisWarning, match="'mcWeight', which is NOT USED"):
            fill(fileset, **options)


@pytest.mark.parametrize(("given", "nominal"), [({"sum_genweights": 2000}, 10), ({}, 100)])
def test_shifted_trees_take_the_factor_of_the_nominal_one(tmp_path, given, nominal):
    sizes = {"nominal": 200, "jesUp": 220, "jesDown": 180}
    trees = {name: events(n, n, genWeight=np.ones(n)) for name, n in sizes.items()}
    path = write_trees(tmp_path / "top.root", trees)
    fileset = {
        name: dataset(f"{path}:{name}", xsec=1, process="top", variation=name) for name in sizes
    }
    fileset["nominal"]["metadata"] |= given
    found = [total(fill(fileset), "top", name) for name in sizes]
    assert found == pytest.approx(nominal * np.array([1, 1.1, 0.9]))


@pytest.mark.parametrize("is_training", [True, False])
@pytest.mark.parametrize(
    ("change", "ratio"),
    [({"weight": 1.05}, "21"), ({"x": np.full(N, 125e3)}, "0"), ({"weight": 0.06}, None)],
)
def test_a_variation_far_from_its_nominal_yield_is_named(tmp_path, is_training, change, ratio):
    def observe(events):
        return tb.Observables(events.mass, events.bdt, weight=0.05, variations={"puUp": change})

    step = tb.ApplicationProcessor(observe, ONE_CATEGORY)
    step = tb.TrainingProcessor(observe, AXIS, variations=True) if is_training else step
    with quiet():
        result = tb.run(runner(), {"top": dataset(write_tree(tmp_path / "a.root", events()))}, step)
    found = [text.split(": ")[1].split(" times")[0] for text in result.warnings if "FAR" in text]
    assert found == [f"'puUp' of 'top' is {ratio}"] * bool(ratio)


def test_an_alternative_sample_far_from_its_nominal_yield_is_named(tmp_path):
    paths = [write_tree(tmp_path / f"{i}.root", events(i, genWeight=np.ones(N))) for i in (0, 1)]
    fileset = {
        "top": dataset(paths[0], xsec=1, sum_genweights=2000),
        "top_up": dataset(paths[1], xsec=1, process="top", variation="tuneUp"),
    }
    with pytest.warns(tb.AnalysisWarning, match="'tuneUp' of 'top' is 10 times"):
        fill(fileset)


def test_one_dataset_in_another_unit_is_named(tmp_path):
    tables = {"top": events(), "diboson": events(1) | {"mass": np.full(N, 125e3)}}
    fileset = {n: dataset(write_tree(tmp_path / f"{n}.root", t)) for n, t in tables.items()}
    with pytest.warns(tb.AnalysisWarning, match="All 200 selected events of 'diboson' are off"):
        fill(fileset)


def test_two_jobs_with_one_uuid(tmp_path):
    paths = [
        write_trees(
            tmp_path / f"job{n}.root",
            {"Events": events(n, n, genWeight=np.ones(n)), "Runs": {"genEventSumw": np.ones(n)}},
            uuid_function=lambda: uuid.UUID(int=7),
        )
        for n in (100, 130)
    ]
    templates = fill({"top": dataset(*paths, xsec=1, sum_genweights="runs")})
    assert total(templates, "top") == pytest.approx(100)


@pytest.mark.parametrize("role", ["data", "background"])
@pytest.mark.parametrize("has_numbers", [True, False])
def test_a_retried_job_is_noticed(tmp_path, role, has_numbers):
    numbers = {name: np.arange(N) for name in ("run", "luminosityBlock", "event") if has_numbers}
    whole, other = events(**numbers), events(1, **numbers)
    first, second, failed = (
        write_tree(tmp_path / f"{i}.root", table)
        for i, table in enumerate((whole, other, {k: v[:60] for k, v in whole.items()}))
    )
    assert total(fill({"a": dataset(first, second, role=role)}), "a") == 2 * N
    with pytest.warns(tb.AnalysisWarning, match="'a' holds some events twice"):
        fill({"a": dataset(first, second, failed, role=role)})


def test_a_folder_gives_all_its_events_and_names_the_rest(tmp_path):
    for folder in ("data", "elsewhere"):
        (tmp_path / folder).mkdir()
    for seed, name in enumerate(["data/a.root", "data/b.root.1", "elsewhere/c.root"]):
        shutil.move(write_tree(tmp_path / "new.root", events(seed)), tmp_path / name)
    (tmp_path / "data/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "data/_SUCCESS").touch()
    fileset = {"data": dataset(tmp_path / "data", role="data")}
    assert total(fill(fileset), "data") == 3 * N
    for name in ("_d.root", "e.root.gz"):
        Path(tmp_path, "data", name).touch()
    with pytest.warns(tb.AnalysisWarning, match=r"2 file.* NOT READ.*_d\.root, e\.root\.gz"):
        tb.load_fileset(fileset)


def test_partitions_of_parquet_are_columns(tmp_path):
    table = events(process=np.repeat(["ggH", "Z jets"], [50, 150]), label=np.arange(N) < 50)
    pq.write_to_dataset(pa.table(table), tmp_path / "all", partition_cols=["process"])
    templates = fill(
        {"all": {"files": [tmp_path / "all"], "metadata": {}}},
        lambda e: tb.Observables(e.mass, e.bdt, label=e.label, process=e.process),
    )
    assert [total(templates, name) for name in ("ggH", "Z jets")] == [50, 150]


def test_names_that_match_nothing_or_are_spelt_twice(tmp_path):
    fileset = {
        n: dataset(write_tree(tmp_path / f"{i}.root", events(i))) for i, n in enumerate("Tt")
    }

    def observe(events):
        spelt = str.upper if events.metadata["dataset"] == "T" else str.lower
        eft = np.tile([1, 0.4, 0.1], (len(events), 1)), ["ct" + spelt("g")]
        shifts = {spelt("jes") + "Up": {"weight": 1.1}}
        return tb.Observables(events.mass, events.bdt, eft=eft, variations=shifts)

    with quiet():
        said = " ".join(fill(fileset, observe).warnings)
        misspelt = " ".join(fill(fileset, observe, eft_coefficients=["cTg"]).warnings)
    assert all(pair in said for pair in ("'JESUp' and 'jesUp'", "'ctG' and 'ctg'", "'T' and 't'"))
    assert "eft_coefficients names 'cTg', which no dataset has" in misspelt


def test_up_and_do_are_one_systematic(tmp_path):
    fileset = {
        role: dataset(write_tree(tmp_path / f"{role}.root", events(i)), role=role)
        for i, role in enumerate(("signal", "background"))
    }
    shifts = {"JESup": {"weight": 1.1}, "JESdo": {"weight": 0.9}}
    templates = fill(fileset, lambda e: tb.Observables(e.mass, e.bdt, variations=shifts))
    assert list(templates.expected_fit().impacts) == ["JES"]


def filled(axis):
    result = hist.Hist(
        hist.axis.IntCategory([100, 200], name="process"),
        axis,
        hist.axis.Regular(2, 0, 1, name="score"),
        storage=hist.storage.Weight(),
    )
    result.view().value = result.view().variance = 100
    return result


def test_axes_of_a_histogram_that_would_count_events_twice():
    cuts, roles = tb.Categorizer(None, [0.5]), {100: "signal", 200: "background"}
    for name, labels in (("systematic", ["central", "jesUp"]), ("what", ["nominal", "jesUp"])):
        given = filled(hist.axis.StrCategory(labels, name=name))
        with pytest.raises(tb.InputError, match=f"'{name}' seems to hold variations"):
            tb.Templates.from_hist(given, cuts, roles=roles)
        names = {"variation": name, "nominal": labels[0]}
        assert total(tb.Templates.from_hist(given, cuts, roles=roles, names=names), "100") == 200
    for labels in (["inclusive", "0j"], ["nominal", "inverted"]):
        given = filled(hist.axis.StrCategory(labels, name="selection"))
        with pytest.warns(tb.AnalysisWarning, match=f"If {labels[0]} holds"):
            assert total(tb.Templates.from_hist(given, cuts, roles=roles), "100") == 400
    with pytest.warns(tb.AnalysisWarning, match="'ggh' under roles matches no process"):
        tb.Templates.from_hist(filled(AXIS), cuts, roles=roles | {"ggh": "signal"})


def test_the_limits_count_regions_and_variations(tmp_path):
    fileset = {f"d{i}": dataset(write_tree(tmp_path / f"{i}.root", events(i))) for i in range(12)}
    fine = hist.axis.Regular(4000, 110, 140, name="mass")
    with pytest.raises(tb.InputError, match="3 regions have"):
        tb.run(runner(), fileset, tb.TrainingProcessor(plain, dict.fromkeys("abc", fine)))
    usual = tb.TrainingProcessor(plain, dict.fromkeys("abcdef", hist.axis.Regular(50, 110, 140)))
    absent = {f"d{i}": dataset(str(tmp_path / f"absent{i}.root")) for i in range(200)}
    with pytest.raises(tb.InputError, match="cannot be opened"):  # and so passed the limits
        tb.run(runner(), absent, usual)
    table, shifts = events(), {f"pdf{i}": {"weight": 1.0} for i in range(30)}
    with pytest.raises(tb.InputError, match="30 variations"):
        tb.TrainingSums.from_arrays(*table.values(), np.arange(N) % 2, axis=fine, variations=shifts)


def test_a_dataset_whose_weights_are_all_zero_is_named(tmp_path):
    fileset = {"top": dataset(write_tree(tmp_path / "a.root", events()))}
    with pytest.warns(tb.AnalysisWarning, match="'top' add up to ZERO"):
        fill(fileset, lambda e: tb.Observables(e.mass, e.bdt, weight=0.0))


def test_an_axis_for_a_region_that_there_is_not():
    with pytest.raises(tb.InputError, match="Did you mean 'SR'"):
        tb.ApplicationProcessor(plain, {"SR": ONE_CATEGORY}, axis={"sr": AXIS})


def test_a_score_in_a_list_of_one_array(tmp_path):
    fileset = {"top": dataset(write_tree(tmp_path / "a.root", events()))}
    with pytest.raises(tb.InputError, match=r"Take its \[0\]"):
        fill(fileset, lambda e: tb.Observables(e.mass, [np.asarray(e.bdt)[:, None]]))
