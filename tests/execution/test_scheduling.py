"""`tb.run` gives all chunks to the executor at once, and packs each dataset when it is complete."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import hist
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from coffea import processor
from helpers import (
    AXIS,
    CUTS,
    LUMINOSITY,
    application,
    columns,
    quiet,
    runner,
    training,
    wait_until,
    write_tree,
)

import thickbrick_coffea as tb
from thickbrick_coffea._util import spill
from thickbrick_coffea._util.packed import PackedArrays
from thickbrick_coffea._util.public import unwrap

SIZES = {"higgs": 300, "zz": 2100, "top": 90, "ww": 700}
# So many cells that the sums of one dataset alone are large.
FINE = hist.axis.Regular(600, 110, 140, name="mass")


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """The fileset, whose last dataset is Parquet, and each dataset's columns."""
    folder, fileset, tables = tmp_path_factory.mktemp("uneven"), {}, {}
    for seed, (name, size) in enumerate(SIZES.items()):
        tables[name] = columns(name, size, seed)
        if name == "ww":
            pq.write_table(pa.table(tables[name]), path := str(folder / "ww.parquet"))
        else:
            path = write_tree(folder / f"{name}.root", tables[name])
        metadata = {"role": "signal" if name == "higgs" else "background", "xsec": 1.0}
        fileset[name] = {"files": {path: "Events"}, "metadata": metadata}
    return fileset, tables


def observe(events):
    return tb.Observables(events.mass, events.bdt, mask=events.passed)


def notebook_observe():
    """Returns `observe` such that it is pickled whole, since workers cannot import this file."""
    return lambda events: tb.Observables(events.mass, events.bdt, mask=events.passed)


def assert_equals_numpy(result, tables):
    for name, table in tables.items():
        generator = table["genWeight"].astype(float)
        weight = generator * LUMINOSITY / generator.sum()
        accepted = table["passed"] & (table["mass"] >= 110) & (table["mass"] < 140)
        if isinstance(result, tb.Templates):
            category = CUTS(table["mass"], table["bdt"])
            edges = np.arange(4), AXIS.edges
            truth = np.histogram2d(category, table["mass"], edges, weights=weight * accepted)[0]
            values = result.histogram[name, "nominal", ...].values()
            np.testing.assert_allclose(values, truth, atol=1e-9)
            accepted &= category >= 0
        assert result.cutflow[name]["accepted"] == pytest.approx(
            (accepted.sum(), weight[accepted].sum())
        )
    if isinstance(result, tb.TrainingSums):
        truth = 0
        for table in (tables[name] for name in ("zz", "top", "ww")):
            generator = table["genWeight"].astype(float)
            weight = table["passed"] * generator * LUMINOSITY / generator.sum()
            truth += np.histogram(table["mass"].astype(float), AXIS.edges, weights=weight)[0]
        is_fine = unwrap(result).layout.grid.size == len(FINE)
        background = tb.evaluate(tb.Categorizer(FINE if is_fine else AXIS, []), result).background
        np.testing.assert_allclose(background.reshape(len(AXIS), -1).sum(axis=1), truth)


@pytest.fixture
def executor(request):
    if request.param == "dask":
        yield processor.DaskExecutor(client=request.getfixturevalue("client"), treereduction=2)
    else:
        with ThreadPoolExecutor(2) as pool:
            yield processor.FuturesExecutor(pool=pool, merging=True, status=False)


@pytest.mark.parametrize("executor", ["futures", "dask"], indirect=True)
@pytest.mark.parametrize("step", [partial(training, axis=FINE), application])
def test_the_last_dataset_is_read_while_the_first_is_still_at_work(
    uneven, executor, step, tmp_path
):
    def held_back(events):
        (tmp_path / events.metadata["dataset"]).touch()
        if events.metadata["dataset"] == "higgs":
            wait_until((tmp_path / "ww").exists, seconds=60)
        return tb.Observables(events.mass, events.bdt, mask=events.passed)

    fileset, tables = uneven
    with quiet():
        result = tb.run(runner(executor, chunksize=400), fileset, step(held_back))
        assert_equals_numpy(result, tables)


@pytest.mark.parametrize("chunksize", [130, 700])
def test_sums_are_packed_and_may_lie_on_disk(uneven, chunksize, monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "BYTES_IN_MEMORY", 0)
    fileset, tables = uneven
    with quiet():
        sums = tb.run(runner(chunksize=chunksize), fileset, training(observe))
        assert all(isinstance(part.arrays, PackedArrays) for part in unwrap(sums).parts)
        assert_equals_numpy(sums, tables)
        sums.save(tmp_path / "sums.zip")
        assert_equals_numpy(tb.TrainingSums.load(tmp_path / "sums.zip"), tables)


def tasks_on(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"compression": None}, {"worker_affinity": True}])
def test_the_options_of_dask_hold_and_nothing_stays_on_the_cluster(uneven, client, options):
    fileset, tables = uneven
    executor = processor.DaskExecutor(client=client, status=False, **options)
    with quiet():
        templates = tb.run(
            runner(executor, chunksize=400), fileset, application(notebook_observe())
        )
    assert_equals_numpy(templates, tables)
    wait_until(lambda: tasks_on(client) == 0)


def test_a_mistake_on_dask_cancels_the_other_chunks(uneven, client, tmp_path):
    def mistaken(events):
        if events.metadata["dataset"] == "higgs":
            raise ValueError("no such jet")
        wait_until((tmp_path / "raised").exists)
        return tb.Observables(events.mass, events.bdt)

    fileset = {name: uneven[0][name] for name in ("higgs", "top")}
    executor = processor.DaskExecutor(client=client, retries=0)
    try:
        with pytest.raises(tb.InputError, match="no such jet"):
            tb.run(runner(executor), fileset, application(mistaken))
        wait_until(lambda: not any(client.processing().values()))
    finally:
        (tmp_path / "raised").touch()


@pytest.mark.slow
def test_a_killed_worker_costs_no_event_unless_it_is_killed_every_time(uneven, client, tmp_path):
    def fatal(always, events):
        is_late = events.metadata["dataset"] == "zz" and events.metadata["entrystop"] == 2100
        if is_late and (always or not (tmp_path / "killed").exists()):
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return tb.Observables(events.mass, events.bdt, mask=events.passed)

    fileset, tables = uneven
    run = runner(processor.DaskExecutor(client=client, status=False), chunksize=400)
    with quiet():
        assert_equals_numpy(tb.run(run, fileset, application(partial(fatal, False))), tables)
    assert (tmp_path / "killed").exists()
    with pytest.raises(RuntimeError, match="Workers died repeatedly"):
        tb.run(run, fileset, application(partial(fatal, True)))
