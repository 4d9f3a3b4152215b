"""What is particular to coffea 0.7. Many other tests run there too; see the Makefile."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from coffea import processor
from coffea.nanoevents import BaseSchema
from helpers import assert_same, quiet, runner, training

import thickbrick_coffea as tb

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("executor", ["futures", "dask"])
def test_its_executors_return_our_result(executor, fileset, sums, request):
    if executor == "dask":
        own = processor.DaskExecutor(client=request.getfixturevalue("client"), status=False)
    else:
        own = processor.FuturesExecutor(workers=2, status=False)
    old = processor.Runner(own, schema=BaseSchema, chunksize=1000, metadata_cache={})
    assert_same(found := old(fileset, "Events", step := training()), sums)
    assert step.postprocess(found) is found
    assert_same(tb.run(old, fileset, step), sums)


def test_what_it_cannot_do_is_refused_by_name(tmp_path):
    with pytest.raises(tb.InputError, match=r"0\.7.*has no checkpoints"):
        tb.Checkpointer(tmp_path)
    write = "import uproot, numpy as np;"
    write += "uproot.recreate('a.root').mkrntuple('Events', {'x': np.ones(3)})"
    subprocess.run([ROOT / ".venv/bin/python", "-c", write], check=True, cwd=tmp_path)
    with pytest.raises(tb.InputError, match="holds an RNTuple"):
        tb.run(runner(), tmp_path / "a.root", training())


def test_its_sums_train_to_the_same_cuts_under_the_newest_coffea(sums, tmp_path):
    sums.save(tmp_path / "sums.zip")
    train = "import thickbrick_coffea as tb;"
    train += "tb.train(tb.TrainingSums.load('sums.zip'), 3).categorizer.save('cuts.json')"
    subprocess.run([ROOT / ".venv/bin/python", "-c", train], check=True, cwd=tmp_path)
    with quiet():
        cuts = tb.train(sums, 3).categorizer
    assert tb.Categorizer.load(tmp_path / "cuts.json") == cuts
    assert np.ptp(cuts.thresholds(np.array([125.0]))) > 0
