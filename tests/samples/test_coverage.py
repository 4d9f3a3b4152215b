"""Files as they are, and nothing lost silently."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from coffea import processor
from helpers import (
    AXIS,
    LUMINOSITY,
    application,
    assert_same,
    columns,
    observe,
    quiet,
    runner,
    training,
    write_tree,
)

import thickbrick_coffea as tb

EVERYTHING = tb.Categorizer(None, [])
pytestmark = pytest.mark.filterwarnings("ignore:Skipping bad file")


def total(fileset, run=None, **options):
    """The templates of all events, with the default weight."""
    apply = application(lambda events: tb.Observables(None, events.bdt), EVERYTHING, **options)
    templates = tb.run(run or runner(), fileset, apply)
    return templates.histogram.values().sum(), templates


def dataset(*files, **metadata):
    return {
        "zz": {
            "files": list(map(str, files)),
            "metadata": {"role": "background", "xsec": 2, **metadata},
        }
    }


def test_ttree_rntuple_parquet_and_empty_files_mix(tmp_path):
    parts = [columns("zz", 400, seed) for seed in range(3)]
    with uproot.recreate(tmp_path / "b.root") as file:
        file.mkrntuple("Events", parts[1])
    pq.write_table(pa.table(parts[2]), tmp_path / "c.parquet")
    empty = write_tree(tmp_path / "empty.root", columns("zz", 0, 0))
    files = (
        write_tree(tmp_path / "a.root", parts[0]),
        tmp_path / "b.root",
        tmp_path / "c.parquet",
        empty,
    )
    found, templates = total(dataset(*files), runner(chunksize=150))
    assert found == pytest.approx(2 * LUMINOSITY, rel=1e-12)
    assert list(templates.coverage["zz"].values()) == [[(0, 400)]] * 3 + [[]]
    joined = write_tree(
        tmp_path / "all.root", {k: np.concatenate([p[k] for p in parts]) for k in parts[0]}
    )
    mixed, single = (
        tb.run(runner(), dataset(*one), application()).histogram for one in (files, [joined])
    )
    np.testing.assert_allclose(mixed.values(), single.values())


def test_a_process_that_selects_nothing_keeps_its_label(fileset):
    with pytest.warns(tb.AnalysisWarning, match="No event of 'data', 'higgs', 'top', 'zz' passes"):
        templates = runner()(
            fileset, application(lambda events: replace(observe(events), mask=events.jets > 9))
        )
    assert list(templates.histogram.axes["process"]) == ["data", "higgs", "top", "zz"]
    assert not templates.histogram.values().any()


def test_skims(tmp_path):
    table = columns("zz", 500, 1)
    kept = float(table["genWeight"].sum())
    runs = {"genEventCount": np.array([800, 1200]), "genEventSumw": np.array([1.0, 3.0]) * kept}
    path = write_tree(tmp_path / "skim.root", table, runs)
    with pytest.warns(tb.AnalysisWarning, match="500 of 2000 generated events"):
        assert total(dataset(path))[0] == pytest.approx(2 * LUMINOSITY)
    for given in ("runs", 4 * kept, str(4 * kept)):
        found = total(dataset(path, sum_genweights=given), runner(chunksize=200))[0]
        assert found == pytest.approx(LUMINOSITY / 2)
    with pytest.raises(tb.InputError, match="no Runs tree"):
        total(dataset(write_tree(tmp_path / "bare.root", table), sum_genweights="runs"))


def test_the_runs_trees_of_all_files_add(tmp_path):
    tables, files = [columns("zz", n, n) for n in (300, 900)], []
    for i, (table, generated) in enumerate(zip(tables, (20_000.0, 70_000.0), strict=True)):
        runs = {"genEventCount": np.array([3000]), "genEventSumw": np.array([generated])}
        files.append(write_tree(tmp_path / f"{i}.root", table, runs))
    kept = sum(float(table["genWeight"].sum()) for table in tables)
    found = total(dataset(*files, sum_genweights="runs"), runner(chunksize=200))[0]
    assert found == pytest.approx(2 * LUMINOSITY * kept / 90_000)


def test_normalising_without_generator_weights(tmp_path):
    fileset = dataset(write_tree(tmp_path / "flat.root", columns("data", 50, 0)))
    with pytest.raises(tb.InputError, match="no column 'genWeight'"):
        total(fileset)
    assert total(fileset, generator_weight=None)[0] == pytest.approx(2 * LUMINOSITY)


def test_a_weight_that_forgets_genweight_is_noticed(fileset):
    with pytest.warns(tb.AnalysisWarning, match="must include genWeight"):
        runner()(
            fileset,
            application(
                lambda events: replace(
                    observe(events), weight=None if "sf" not in events.fields else events.sf
                )
            ),
        )


def spoil(path, how):
    raw = Path(path).read_bytes()
    if how == "missing":
        Path(path).unlink()
    elif how == "basket":
        with uproot.open(path) as file:
            start = int(file["Events"]["bdt"].member("fBasketSeek")[0]) + 120
        Path(path).write_bytes(raw[:start] + bytes(200) + raw[start + 200 :])
    else:
        Path(path).write_bytes(raw[: len(raw) // 2] if how == "truncated" else b"not ROOT" * 100)


@pytest.mark.parametrize("how", ["missing", "truncated", "garbage", "basket"])
@pytest.mark.parametrize(
    ("metadata", "words"), [({}, "normalisation holds"), ({"sum_genweights": 1e5}, "TOO LOW")]
)
def test_bad_files_are_listed(tmp_path, how, metadata, words):
    good, bad = (write_tree(tmp_path / f"{i}.root", columns("zz", 2000, i)) for i in range(2))
    spoil(bad, how)
    with pytest.warns(tb.AnalysisWarning, match=words):
        found, templates = total(dataset(good, bad, **metadata), runner(skipbadfiles=True))
    assert templates.lost_files == {"zz": [bad]}
    assert (found == pytest.approx(2 * LUMINOSITY)) == (not metadata)


def test_the_users_own_runner_is_audited_too(fileset):
    fileset["zz"]["files"]["/no/such.root"] = fileset["data"]["files"]["/no/data.root"] = "Events"
    fileset["top"]["files"] = {"/no/top.root": "Events"}
    with pytest.warns(tb.AnalysisWarning, match="MISSING|holds"):
        sums = runner(skipbadfiles=True)(fileset, training())
    assert sums.lost_files == {"top": ["/no/top.root"], "zz": ["/no/such.root"]}
    with pytest.raises(tb.LostDataError, match=r"/no/data\.root") as caught:
        runner(skipbadfiles=True)(fileset, application())
    with pytest.warns(tb.AnalysisWarning):
        allowed = runner(skipbadfiles=True)(fileset, application(allow_lost_data=True))
    assert_same(caught.value.result, allowed)


def test_a_trial_says_that_it_is_partial(fileset):
    with pytest.warns(tb.AnalysisWarning, match="not read in full"):
        templates = runner(chunksize=1000, maxchunks=1)(fileset, application())
    assert "1000 of 3000 entries" in templates.lost_files["data"][1]


def test_an_oserror_in_user_code_is_no_bad_file(fileset):
    def forgetful(events):
        if events.metadata["dataset"] == "zz":
            Path("/no/model.json").read_text()
        return observe(events)

    with pytest.raises(Exception, match="did not come from the input file"):
        runner(skipbadfiles=True)(fileset, training(forgetful))


def test_the_runners_cached_metadata_cannot_mislead(fileset):
    run = runner()
    before = run(fileset, application()).histogram["zz", ...].values()
    fileset["zz"]["metadata"]["xsec"] *= 3
    with pytest.warns(tb.AnalysisWarning, match="metadata_cache"):
        np.testing.assert_allclose(
            run(fileset, application()).histogram["zz", ...].values(), 3 * before
        )
    fileset["zz"]["metadata"]["role"] = "signal"
    with pytest.raises(tb.InputError, match="metadata_cache"):
        run(fileset, application())
    assert tb.run(run, fileset, application()).roles["zz"] == "signal"


def test_simple_checkpointer_cannot_pass_one_pass_off_as_another(fileset, tmp_path):
    run = runner(checkpointer=processor.SimpleCheckpointer(str(tmp_path)))
    run({"zz": fileset["zz"]}, training())
    with pytest.raises(tb.InputError, match="SimpleCheckpointer"):
        run(fileset, application())


def test_a_treename_that_overrides_the_fileset_is_reported(fileset):
    fileset["zz"]["files"] = dict.fromkeys(fileset["zz"]["files"], "Other")
    with pytest.warns(tb.AnalysisWarning, match="'Events' instead of 'Other'"):
        runner()(fileset, training(), treename="Events")


def test_events_read_twice(fileset, tmp_path):
    path = next(iter(fileset["zz"]["files"]))
    with pytest.raises(tb.InputError, match="twice"):
        runner()(dataset(path, path), training(), treename="Events")
    with pytest.warns(tb.AnalysisWarning, match="counted twice|some events twice"):
        total(dataset(path, shutil.copy(path, tmp_path)))


@pytest.mark.parametrize("step", [training, application])
def test_runs_add_in_any_order_through_files(fileset, step, tmp_path):
    whole, parts = runner()(fileset, step()), []
    for name, spec in fileset.items():
        for path in spec["files"]:
            runner()({name: {**spec, "files": {path: "Events"}}}, step()).save(
                tmp_path / "part.zip"
            )
            parts.append(type(whole).load(tmp_path / "part.zip"))
    for seed in range(3):
        assert_same(sum(parts[i] for i in np.random.default_rng(seed).permutation(8)), whole)
    with pytest.raises(tb.InputError, match="same events"):
        whole + parts[0]
    assert [path.name for path in tmp_path.iterdir()] == ["part.zip"]


def test_eras_keep_their_own_normalisation(fileset):
    first, second = fileset["zz"]["files"]
    eras = total(dataset(first), luminosity=100)[1] + total(dataset(second), luminosity=30)[1]
    assert eras.histogram.values().sum() == pytest.approx(2 * 130)
    with pytest.raises(tb.InputError, match="different metadata"):
        total(dataset(first))[1] + total(dataset(second, xsec=3))[1]
    with pytest.raises(tb.InputError, match="categorizers differ"):
        tb.run(runner(), dataset(first), application()) + tb.run(
            runner(), dataset(second), application(categorizer=tb.Categorizer(AXIS, [0.5]))
        )


def test_a_later_run_makes_up_for_a_lost_file(tmp_path):
    files = write_tree(tmp_path / "a.root", columns("zz", 99, 0)), tmp_path / "b.root"
    with quiet():
        partial = total(dataset(*files), runner(skipbadfiles=True))[1]
    write_tree(files[1], columns("zz", 99, 1))
    assert (partial + total(dataset(files[1]))[1]).warnings == []
