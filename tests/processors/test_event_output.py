import sys
from dataclasses import replace

import awkward as ak
import fsspec
import hist
import numpy as np
import pyarrow.parquet as pq
import pytest
import uproot
from coffea import processor
from helpers import CUTS, application, observe, runner, true_weights
from truth import categorize

import thickbrick_coffea as tb


def read(paths, kind):
    if kind == "root":
        return uproot.concatenate(dict.fromkeys(paths, "Events"), library="np")
    table = pq.read_table(paths)
    return {name: table[name].to_numpy() for name in table.column_names}


@pytest.mark.parametrize("kind", ["parquet", "root"])
def test_stamped_events_equal_numpy_even_when_written_twice(fileset, tables, tmp_path, kind):
    def with_columns(events):
        return replace(observe(events), columns={"lead": ak.mask(events.bdt, events.jets > 0)})

    apply = application(
        with_columns, events=tb.EventOutput(tmp_path, format=kind, columns=["jets"])
    )
    for _ in range(2):
        templates = runner(chunksize=1000)(fileset, apply)
    assert len(list(tmp_path.rglob("*.*"))) == 24
    for name, table in tables.items():
        found = read(templates.event_files[name], kind)
        category = np.where(table["passed"], categorize(CUTS, table["mass"], table["bdt"]), -1)
        truth = {
            **table,
            "category": category,
            "score": table["bdt"],
            "weight": true_weights(name, table),
        }
        truth["lead"] = np.where(table["jets"] > 0, table["bdt"], np.nan)
        for column in ("category", "mass", "score", "weight", "event", "jets", "lead"):
            np.testing.assert_allclose(
                found[column][np.argsort(found["event_id"])], truth[column][category >= 0]
            )
    with pytest.warns(tb.AnalysisWarning, match="files of another run"):
        runner(chunksize=5000)(fileset, apply)


@pytest.mark.parametrize("kind", ["parquet", "root"])
@pytest.mark.new_coffea
def test_names_and_other_storage(fileset, kind):
    def named(events):
        return tb.Observables(np.full(len(events), "e/μ"), events.bdt)

    cuts = tb.Categorizer(hist.axis.StrCategory(["e/μ"], name="channel"), [0.5])
    output = tb.EventOutput(f"memory://stamped-{kind}", format=kind)
    templates = runner()({"../a b": fileset["zz"]}, application(named, cuts, events=output))
    url = templates.event_files["../a b"][0]
    assert url.startswith(f"memory://stamped-{kind}/a_b_")
    with fsspec.open(url) as stream:
        found = (
            pq.read_table(stream)["channel"].to_pylist()
            if kind == "parquet"
            else uproot.open(stream)["Events"]["channel"].array().tolist()
        )
    assert set(found) == {"e/μ"}


def test_a_column_that_is_not_there(fileset, tmp_path):
    with pytest.raises(tb.InputError, match="no column 'met'"):
        tb.run(runner(), fileset, application(events=tb.EventOutput(tmp_path, columns=["met"])))


def test_under_run_the_driver_opens_no_stamped_file(fileset, client, tmp_path):
    opened, folder = [], str(tmp_path / "stamped")
    sys.addaudithook(
        lambda event, given: (
            opened.append(given[0]) if event == "open" and folder in str(given[0]) else None
        )
    )
    on_dask = runner(processor.DaskExecutor(client=client, status=False))
    templates = tb.run(on_dask, fileset, application(events=tb.EventOutput(folder)))
    assert opened == []
    weights = pq.read_table(templates.event_files["zz"])["weight"].to_numpy()
    assert weights.sum() == pytest.approx(templates.histogram["zz", "nominal", sum, sum].value)
    runner()(fileset, application(events=tb.EventOutput(folder)))
    assert opened
