import importlib
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import AXIS, application, assert_same, observe, runner, training, wait_until

import thickbrick_coffea as tb
from thickbrick_coffea._util.public import unwrap

SCALE = 1.0


def logged(log, events, model=None):
    with Path(log).open("a") as stream:
        stream.write(f"{events.metadata['filename']}:{events.metadata['entrystart']}\n")
    return replace(observe(events), score=events.bdt * SCALE)


def test_only_its_own_checkpoints_are_taken(fileset, tmp_path, monkeypatch):
    log, model = tmp_path / "log", tmp_path / "model.json"
    model.write_text("1")
    own, fileset = partial(logged, log, model=model), {"zz": fileset["zz"]}

    def reads(step, tag=""):
        log.write_text("")
        run = runner(checkpointer=tb.Checkpointer(tmp_path / "kept", tag=tag), savemetrics=True)
        result = run(fileset, step)[0]
        count = len(log.read_text().split())
        assert_same(result, runner()(fileset, step))
        return count

    assert [reads(training(own)), reads(training(own)), reads(training(own, folds=3))] == [2, 0, 2]
    assert [reads(application(own)), reads(application(own)), reads(application(own), "new")] == [
        2,
        0,
        2,
    ]
    assert reads(application(own, tb.Categorizer(AXIS, [0.5]))) == 2
    monkeypatch.setitem(globals(), "SCALE", 0.9)
    assert reads(training(own)) == 2
    model.write_text("22")
    assert reads(training(own)) == 2
    fileset["zz"]["metadata"]["role"] = "signal"
    assert [reads(training(own)), reads(training(own))] == [2, 0]
    for path in (tmp_path / "kept").rglob("*.zip"):
        path.write_bytes(path.read_bytes()[:-30])
    assert reads(training(own)) == 2


def test_an_edit_counts_before_the_driver_reloads_it(tmp_path, monkeypatch):
    source = "import thickbrick_coffea as tb\nobserve = lambda e: tb.Observables(e.x, e.y**{})"
    (tmp_path / "edited.py").write_text(source.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    step = training(importlib.import_module("edited").observe)
    before = unwrap(step).identity
    assert unwrap(step).identity == before
    (tmp_path / "edited.py").write_text(source.format(0.5))
    assert unwrap(step).identity != before
    del sys.modules["edited"]


DRIVER = """
import sys, time
from pathlib import Path
from coffea import processor
from distributed import Client
import helpers, thickbrick_coffea as tb

def observe(events):
    with open("log", "a") as log:
        log.write(f"{events.metadata['filename']}:{events.metadata['entrystart']}\\n")
    while len(Path("log").read_text().split()) > 6 and Path("stall").exists():
        time.sleep(0.05)
    return helpers.observe(events)

if __name__ == "__main__":
    with Client(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        executor = processor.DaskExecutor(client=client, status=False)
        runner = helpers.runner(executor, chunksize=1000, checkpointer=tb.Checkpointer("kept"))
        tb.run(runner, "fileset.json", getattr(helpers, sys.argv[1])(observe)).save("result.zip")
"""


@pytest.mark.parametrize("step", [training, application])
@pytest.mark.slow
def test_a_killed_driver_resumes_without_reading_again(fileset, tmp_path, step):
    (tmp_path / "fileset.json").write_text(json.dumps(fileset))
    (tmp_path / "driver.py").write_text(DRIVER)
    (log := tmp_path / "log").touch()
    (tmp_path / "stall").touch()
    command = [sys.executable, "driver.py", step.__name__]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as driver:
        try:
            wait_until(lambda: len(log.read_text().split()) > 6)
        finally:
            os.killpg(driver.pid, signal.SIGKILL)
    finished = log.read_text().split()[:6]
    (tmp_path / "stall").unlink()
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    assert not set(finished) & set(log.read_text().split()[7:])
    undisturbed = runner()(fileset, step())
    assert_same(type(undisturbed).load(tmp_path / "result.zip"), undisturbed)


@pytest.mark.parametrize("name", ["model.txt", "weights", "sf.root"])
@pytest.mark.parametrize("path_is_composed", [False, True])
def test_a_retrained_model_voids_the_checkpoints(fileset, tmp_path, name, path_is_composed):
    whole = None if path_is_composed else str(tmp_path / name)

    def scaled(events):
        if path_is_composed:
            factor = tb.load_once(np.loadtxt, tmp_path / name)
        else:
            factor = np.loadtxt(whole)
        return replace(observe(events), score=events.bdt * factor)

    for factor in ("1.0", "0.25"):
        (tmp_path / name).write_text(factor)
        kept = runner(checkpointer=tb.Checkpointer(tmp_path / "kept"))
        assert_same(kept(fileset, application(scaled)), runner()(fileset, application(scaled)))
