"""Under `run`, each setting of the user's Runner acts, or is named as not acting."""

import json
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
from coffea import processor
from helpers import AXIS, application, assert_same, observe, runner

import thickbrick_coffea as tb


def test_a_passing_fault_in_observe_is_retried(fileset, templates, tmp_path):
    def once_unlucky(events):
        if not (failed := tmp_path / "failed").exists():
            failed.touch()
            raise ConnectionResetError("the inference server went away")
        return observe(events)

    patient = runner(processor.IterativeExecutor(status=False, retries=1))
    assert_same(tb.run(patient, fileset, application(once_unlucky)), templates)


def test_settings_that_cannot_act_are_named(fileset, templates):
    with pytest.warns(tb.AnalysisWarning, match="savemetrics does not act"):
        assert_same(tb.run(runner(savemetrics=True), fileset, application()), templates)


def test_a_users_own_executor_runs_every_chunk_and_nothing_else(fileset, client, tmp_path):
    seen = []

    class Watching(processor.DaskExecutor):
        def __call__(self, items, *arguments):
            seen.extend((self.desc, item.filename) for item in items)
            return super().__call__(items, *arguments)

    step = application(events=tb.EventOutput(tmp_path))
    templates = tb.run(runner(Watching(client=client, status=False)), fileset, step)
    assert sum(desc == "Processing" for desc, _ in seen) == 8
    stamped = pq.read_table(templates.event_files["zz"])["weight"].to_numpy().sum()
    assert stamped == pytest.approx(templates.histogram["zz", "nominal", ...].values().sum())


def test_checkpoints_of_other_cuts_leave_no_stale_events(fileset, tmp_path):
    for cut in (0.2, 0.9, 0.2):
        step = application(
            categorizer=tb.Categorizer(AXIS, [cut]), events=tb.EventOutput(tmp_path / "e")
        )
        templates = tb.run(runner(checkpointer=tb.Checkpointer(tmp_path / "c")), fileset, step)
    stamped = pq.read_table(templates.event_files["data"])["category"].to_numpy().sum()
    assert stamped == templates.histogram["data", "nominal", 1, :].values().sum()


def test_a_fresh_worker_reads_a_dataset_with_an_accent(fileset, templates):
    fresh = processor.FuturesExecutor(workers=1, status=False)
    found = tb.run(runner(fresh), {"Zγ": fileset["zz"]}, application())
    assert found.cutflow["Zγ"]["accepted"] == pytest.approx(templates.cutflow["zz"]["accepted"])


_WITHOUT_A_CLIENT = """
import json, sys, distributed, helpers, thickbrick_coffea as tb
from coffea import processor
started, start = [], distributed.Client.__init__
def small(self, **_):
    start(self, n_workers=1, processes=False, dashboard_address=None)
    started.append(self)
distributed.Client.__init__ = small
step = helpers.application(events=tb.EventOutput(sys.argv[2]))
tb.run(helpers.runner(processor.DaskExecutor(status=False)), json.loads(sys.argv[1]), step)
print([client.status for client in started])
"""


@pytest.mark.slow
def test_one_cluster_is_started_and_closed(fileset, tmp_path):
    command = [sys.executable, "-c", _WITHOUT_A_CLIENT, json.dumps(fileset), tmp_path]
    assert subprocess.check_output(command, text=True).strip().endswith("['closed']")
