"""A bad file costs that file, under every executor; and no loss is silent."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot
from coffea import processor
from helpers import application, columns, runner, write_tree

import thickbrick_coffea as tb


def damage(path, tree, branch):
    with uproot.open(path) as file:
        start = int(file[tree][branch].member("fBasketSeek")[0])
    content = bytearray(Path(path).read_bytes())
    content[start + 90 : start + 110] = b"\xff" * 20
    Path(path).write_bytes(content)
    return str(path)


@pytest.mark.parametrize("kind", ["merging futures", "dask"])
@pytest.mark.new_coffea
def test_a_whole_group_of_chunks_may_be_bad(fileset, tmp_path, kind, request):
    bad = damage(shutil.copy(next(iter(fileset["top"]["files"])), tmp_path), "Events", "mass")
    fileset["zz"]["files"][bad] = "Events"
    if kind == "dask":
        executor = processor.DaskExecutor(
            client=request.getfixturevalue("client"), status=False, treereduction=2
        )
    else:
        executor = processor.FuturesExecutor(merging=(2, 2, 2), retries=0)
    with pytest.warns(tb.AnalysisWarning, match="not read in full"):
        found = tb.run(
            runner(executor, chunksize=500, skipbadfiles=True), {"zz": fileset["zz"]}, application()
        )
    assert found.lost_files == {"zz": [bad]}


def test_a_damaged_runs_tree_is_a_bad_file(fileset, tmp_path):
    runs = {"genEventSumw": np.full(200, 1.5)}
    bad = damage(
        write_tree(tmp_path / "a.root", columns("zz", 50, 9), runs), "Runs", "genEventSumw"
    )
    fileset["zz"]["files"][bad] = "Events"
    with pytest.warns(tb.AnalysisWarning, match="not read in full"):
        assert tb.run(runner(skipbadfiles=True), fileset, application()).lost_files == {"zz": [bad]}
    with pytest.raises(tb.InputError, match=r"a\.root cannot be opened or read"):
        tb.run(runner(), fileset, application())


@pytest.mark.new_coffea
def test_skips_that_cannot_be_seen_are_owned_up_to(fileset):
    skipping, step = runner(skipbadfiles=True), application()
    with pytest.warns(tb.AnalysisWarning, match="the Runner was given chunks"):
        skipping.run(list(skipping.preprocess(fileset)), step)
    outputs = skipping(fileset, step.process)
    with pytest.warns(tb.AnalysisWarning, match="was not given the fileset"):
        step.postprocess(outputs)


def test_storage_that_is_unknown_or_read_only_is_named(fileset, templates):
    with pytest.raises(tb.InputError, match="Cannot reach nowhere://"):
        templates.save("nowhere://a/b.zip")
    with pytest.raises(tb.InputError, match="lost a slash"):
        templates.save(Path("root://127.0.0.1//b.zip"))
    blocked = tb.EventOutput(next(iter(fileset["zz"]["files"])) + "/events")
    with pytest.raises(tb.InputError, match="Cannot write"):
        tb.run(runner(skipbadfiles=True), fileset, application(events=blocked))


@pytest.mark.new_coffea
def test_a_plain_runner_on_dask_survives_groups_that_are_all_skipped(
    fileset, tmp_path, client, templates
):
    bad = damage(shutil.copy(next(iter(fileset["top"]["files"])), tmp_path), "Events", "mass")
    lost = sorted([bad, *(str(tmp_path / f"absent{i}.root") for i in range(5))])
    fileset["zz"]["files"] |= dict.fromkeys(lost, "Events")
    executor = processor.DaskExecutor(client=client, status=False, treereduction=2, retries=0)
    with pytest.warns(tb.AnalysisWarning, match="not read in full"):
        found = runner(executor, chunksize=700, skipbadfiles=True)(
            {"zz": fileset["zz"]}, application()
        )
    assert found.lost_files == {"zz": lost}
    truth = templates.histogram["zz", "nominal", ...].values()
    np.testing.assert_allclose(found.histogram["zz", "nominal", ...].values(), truth)
