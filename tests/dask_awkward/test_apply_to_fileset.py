"""Runs in an environment of its own, since dask-awkward holds dask back."""

import awkward as ak
import dask
import dask_awkward
import helpers
import numpy as np
import pytest
import uproot
from coffea import processor
from coffea.dataset_tools import apply_to_fileset
from coffea.nanoevents import BaseSchema
from truth import categorize, cell_sums

import thickbrick_coffea as tb


def run_lazily(step, fileset):
    (outputs,) = dask.compute(
        apply_to_fileset(step, fileset, schemaclass=BaseSchema), scheduler="sync"
    )
    return step.postprocess(outputs)


@pytest.mark.parametrize("step", [helpers.training, helpers.application])
def test_it_equals_the_runner_and_reads_no_other_column(tmp_path, step):
    if not hasattr(processor, "Runner"):
        pytest.skip("this release of coffea has no Runner")
    fileset, _ = helpers.write_fileset(tmp_path)
    truth = helpers.runner()(fileset, step())
    for path in (path for spec in fileset.values() for path in spec["files"]):
        # Whoever reads this column fails.
        with uproot.open(path) as file:
            start = int(file["Events"]["jets"].member("fBasketSeek")[0]) + 100
        with open(path, "r+b") as stream:  # noqa: PTH123
            stream.seek(start)
            stream.write(bytes(200))
    with pytest.raises(Exception, match=r"(?i)error|zlib|decompress|invalid|deflate"):
        uproot.open(path)["Events"]["jets"].array()
    found = run_lazily(step(), fileset)
    np.testing.assert_allclose(found.histogram.values(), truth.histogram.values(), atol=1e-9)


def test_both_passes_equal_numpy(tmp_path):
    fileset, tables = helpers.write_fileset(tmp_path)
    sums = run_lazily(helpers.training(), fileset)
    cuts = tb.train(sums, 2).categorizer
    templates = run_lazily(helpers.application(categorizer=cuts), fileset)
    yields = {}
    for name, table in tables.items():
        x, weight = table["mass"], helpers.true_weights(name, table)
        category = np.where(table["passed"], categorize(cuts, x, table["bdt"]), -1)
        yields[name] = cell_sums(helpers.AXIS.edges, x, category, weight, 2).T
        np.testing.assert_allclose(templates.histogram[name, "nominal", ...].values(), yields[name])
    assert sums.histogram["wy", ...].values().sum() == pytest.approx(yields["higgs"].sum())


def test_a_categorizer_is_lazy_on_lazy_arrays():
    score = ak.Array([[0.05, 0.6], [], [0.99, None]])
    x, lazy = (dask_awkward.from_awkward(one, 2) for one in (ak.Array([120.0] * 3), score))
    assert helpers.CUTS(x, lazy).compute().tolist() == [[-1, 1], [], [2, None]]
