"""Variations as generators and frameworks write them."""

import json
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import AXIS, quiet, runner, write_tree

import thickbrick_coffea as tb

N, UNCUT = 400, tb.Categorizer(AXIS, [])


def table(seed=0, **more):
    random = np.random.default_rng(seed)
    usual = {"mass": random.uniform(112, 138, N), "bdt": random.random(N)}
    return usual | {"genWeight": random.uniform(0.5, 1.5, N)} | more


def dataset(*files, role="background", **metadata):
    return {"files": [str(file) for file in files], "metadata": {"role": role, **metadata}}


def templates_of(fileset, observe, **options):
    apply = tb.ApplicationProcessor(observe, UNCUT, **options)
    return tb.run(runner(chunksize=150), fileset, apply)


def yields(templates, process, variation="nominal"):
    return templates.histogram[process, variation, 0, :].values()


def binned(mass, weight):
    return np.histogram(mass, AXIS.edges, weights=weight)[0]


def with_replica(events):
    variations = {"pdf": {"weight": events.genWeight * events.pdf}, "jesUp": {"x": events.shifted}}
    process = events.kind if "kind" in events.fields else None
    return tb.Observables(
        events.mass, events.bdt, weight=events.genWeight, variations=variations, process=process
    )


@pytest.mark.parametrize("in_one_file", [False, True])
def test_a_variation_without_any_value_is_one_that_the_dataset_lacks(tmp_path, in_one_file):
    whole = table(0, pdf=np.full(N, 1.2), shifted=table(0)["mass"] + 1)
    padded = table(1, pdf=np.full(N, np.nan), shifted=np.full(N, np.nan))
    if in_one_file:
        both = {key: np.r_[whole[key], padded[key]] for key in whole}
        both["kind"] = np.repeat([1, 2], N)
        fileset = {"all": dataset(write_tree(tmp_path / "a.root", both))}
    else:
        fileset = {
            "1": dataset(write_tree(tmp_path / "a.root", whole)),
            "2": dataset(write_tree(tmp_path / "b.root", padded)),
        }
    templates = templates_of(fileset, with_replica)
    assert {name: set(names) for name, names in templates.variations.items()} == {
        "1": {"pdf", "jesUp"},
        "2": set(),
    }
    truth = binned(whole["mass"], 1.2 * whole["genWeight"])
    np.testing.assert_allclose(yields(templates, "1", "pdf"), truth)
    for variation in ("pdf", "jesUp"):
        truth = binned(padded["mass"], padded["genWeight"])
        np.testing.assert_allclose(yields(templates, "2", variation), truth)


def test_events_without_a_weight_keep_the_nominal_one_and_are_counted(tmp_path):
    events = table(pdf=np.where(np.arange(N) < 250, 1.2, np.nan), shifted=np.full(N, np.nan))
    with pytest.warns(tb.AnalysisWarning) as caught:
        templates = templates_of(
            {"b": dataset(write_tree(tmp_path / "a.root", events))}, with_replica
        )
    truth = binned(events["mass"], events["genWeight"] * np.nan_to_num(events["pdf"], nan=1))
    np.testing.assert_allclose(yields(templates, "b", "pdf"), truth)
    partly, nowhere = (str(warning.message) for warning in caught)
    assert "150 of its 400" in partly and "pdf" in partly
    assert "jesUp, so they are LEFT OUT" in nowhere


def with_shower(events):
    variations = {"FSRUp": {"weight": events.genWeight * (1 + events.bdt)}}
    return tb.Observables(events.mass, events.bdt, variations=variations)


def test_a_variation_is_divided_by_its_own_sum_over_a_whole_group(tmp_path):
    parts, fileset = [table(0), table(1)], {}
    for name, events, total, varied in zip("ab", parts, (500, 700), (800, 1000), strict=True):
        sums = {"nSumOfWeights": total, "nSumOfWeights_fsr_up": str(varied)}
        path = write_tree(tmp_path / f"{name}.root", events)
        fileset[name] = dataset(path, xsec=2, process="top", normalisation_group="top", **sums)
    templates_of(fileset, with_shower, luminosity=50).save(tmp_path / "templates.zip")
    templates = tb.Templates.load(tmp_path / "templates.zip")
    mass, bdt, weight = (np.r_[parts[0][key], parts[1][key]] for key in parts[0])
    np.testing.assert_allclose(yields(templates, "top"), binned(mass, weight * 100 / 1200))
    truth = binned(mass, weight * (1 + bdt) * 100 / 1800)
    np.testing.assert_allclose(yields(templates, "top", "FSRUp"), truth)


@pytest.mark.parametrize("key", ["nSumOfWeights_ISRUp", "sumw_FSRUp"])
def test_a_sum_that_is_not_used_is_named(tmp_path, key):
    path = write_tree(tmp_path / "a.root", table())
    fileset = {"a": dataset(path, xsec=2, nSumOfWeights=500, **{key: 600})}
    with pytest.warns(tb.AnalysisWarning, match="SRUp, which is NOT"):
        templates_of(fileset, with_shower, luminosity=50)


@pytest.mark.parametrize("outputs", [False, True])
def test_training_sees_the_same_variations_as_the_templates(tmp_path, outputs):
    def observe(events):
        variations = {
            "FSRUp": {"weight": events.genWeight * events.shower},
            "jesUp": {"x": events.shifted},
        }
        score = {"a": events.bdt, "b": 1 - events.bdt} if outputs else events.bdt
        return tb.Observables(events.mass, score, variations=variations)

    signal = table(0, shower=np.full(N, np.nan), shifted=table(0)["mass"] + 1)
    top = table(1, shower=np.full(N, 1.5), shifted=np.full(N, np.nan))
    sums = {"sum_genweights": 400, "sum_genweights_FSRUp": 500}
    fileset = {
        "higgs": dataset(write_tree(tmp_path / "s.root", signal), role="signal", xsec=0.1),
        "top": dataset(write_tree(tmp_path / "b.root", top), xsec=1, **sums),
    }
    with quiet():
        first = tb.TrainingProcessor(observe, AXIS, luminosity=300, variations=True)
        result = tb.train(tb.run(runner(), fileset, first), 1, model=tb.FitModel())
        second = tb.ApplicationProcessor(observe, result.categorizer, luminosity=300)
        templates = tb.run(runner(), fileset, second)
        assert result.expected_fit.errors["mu"] == pytest.approx(
            templates.expected_fit().errors["mu"]
        )
    np.testing.assert_allclose(yields(templates, "top", "FSRUp"), 1.2 * yields(templates, "top"))


def test_new_fields_are_stored_only_where_they_are_used(templates, tmp_path):
    templates.save(tmp_path / "templates.zip")
    with zipfile.ZipFile(tmp_path / "templates.zip") as archive:
        record = json.loads(archive.read("header.json"))["records"][0]
    assert "unread_sums" not in record and "variation_sums" not in record["dataset"]


def write_parquet(path, events, **metadata):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(events).replace_schema_metadata(metadata), path)
    return path


def plain(events):
    return tb.Observables(events.mass, events.bdt)


@pytest.mark.parametrize("given", ["ggH", "ggH/*/*/*.parquet"])
def test_subfolders_are_variations_with_the_sums_that_their_files_state(tmp_path, given):
    events, shifts = table(), {"nominal": 0, "ScaleUp": 1.5, "jec_down": -1.5}
    for folder, shift in shifts.items():
        for era, total in (("preEE", "1500.0"), ("postEE", "2500.0")):
            shifted = events | {
                "mass": events["mass"] + shift,
                "bdt": events["bdt"] + 1e-9 * len(era),
            }
            path = tmp_path / "ggH" / era / folder / "0.parquet"
            write_parquet(path, shifted, sum_genw_presel=total)
    fileset = {"ggH": dataset(tmp_path / given, role="signal", xsec=2)}
    with pytest.warns(tb.AnalysisWarning, match="ScaleUp, jec_down are its variations"):
        loaded = tb.load_fileset(fileset)
    templates = templates_of(loaded, plain, luminosity=50)
    for name, shift in shifts.items():
        truth = binned(events["mass"] + shift, 2 * events["genWeight"] * 100 / 4000)
        np.testing.assert_allclose(yields(templates, "ggH", name), truth)


def test_folders_and_files_that_may_be_variations_are_left_to_the_user():
    def files_of(*paths, **metadata):
        loaded = tb.load_fileset({"a": dataset(*(f"/{path}.root" for path in paths), **metadata)})
        return {name: len(spec["files"]) for name, spec in loaded.items()}

    assert files_of("MagUp/0", "MagDown/0", "pileup/0", "group/0") == {"a": 4}
    assert files_of("nominal/0", "herwig/0", variation="nominal") == {"a": 2}
    with pytest.warns(tb.AnalysisWarning, match="left out, since it is collision data"):
        assert files_of("nominal/0", "ScaleUp/0", role="data") == {"a": 1}
    for paths in (["nominal/0", "herwig/0"], ["h", "h_jesUp"], ["first/0", "top_up/0"]):
        with pytest.raises(tb.InputError, match=f"holds {paths[1].partition('/')[0]} beside"):
            files_of(*paths)
    with pytest.raises(tb.InputError, match="only simulation has variations"):
        files_of("0", role="data", variation="ScaleUp")


@pytest.mark.new_coffea
def test_a_stated_sum_counts_empty_files_and_needs_no_generator_weight(tmp_path):
    def weighted(events):
        return tb.Observables(events.mass, events.bdt, weight=events.w)

    events = table(w=np.full(N, 2.0))
    del events["genWeight"]
    full = write_parquet(tmp_path / "0.parquet", events, sum_genw_presel="3000")
    nothing = {key: values[:0] for key, values in events.items()}
    empty = write_parquet(tmp_path / "1.parquet", nothing, sum_genw_presel="1000")
    for given, total in (({}, 4000), ({"isSkim": True}, 4000), ({"sum_genweights": 5000}, 5000)):
        fileset = {"a": dataset(full, empty, xsec=2, **given)}
        found = yields(templates_of(fileset, weighted, luminosity=50), "a")
        np.testing.assert_allclose(found, binned(events["mass"], events["w"] * 100 / total))

    apply = tb.ApplicationProcessor(weighted, UNCUT, luminosity=50)
    with pytest.warns(tb.AnalysisWarning, match="not read in full"):
        trial = tb.run(runner(chunksize=100, maxchunks=1), {"a": dataset(full, xsec=2)}, apply)
    assert yields(trial, "a").sum() == pytest.approx(2 * N * 100 / 3000)


@pytest.mark.parametrize(
    ("metadata", "words"), [({"sum_genw_presel": "900"}, "only some"), ({"sumw": "900"}, "sumw")]
)
def test_a_sum_in_the_files_that_cannot_be_used_is_named(tmp_path, metadata, words):
    write_parquet(tmp_path / "0.parquet", table(0), **metadata)
    write_parquet(tmp_path / "1.parquet", table(1))
    with pytest.warns(tb.AnalysisWarning, match=f"{words}.*TOO HIGH.*sum_genweights"):
        templates_of({"a": dataset(tmp_path, xsec=2)}, plain, luminosity=50)
