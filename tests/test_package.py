"""The promises: public names, stored formats and the direction of imports."""

import ast
import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference

import thickbrick_coffea as tb
from thickbrick_coffea.cli.config import load_config

ROOT, PACKAGE = Path(__file__).parents[1], Path(tb.__file__).parent
FORMATS = ROOT / "tests" / "formats"
MAY_IMPORT = {
    "method": set(),
    "processors": {"method"},
    "export": {"method", "processors"},
    "report": {"method", "processors"},
}


def test_public_names_and_signatures_are_pinned():
    """A name or argument may be added to docs/reference.md, but never changed or taken away."""
    assert reference.render() == (ROOT / "docs" / "reference.md").read_text("utf-8")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    inside, outside = set(), set()
    for path in (PACKAGE / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                outside |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                (inside if node.level else outside).add((node.module or "").partition(".")[0])
    assert inside - {""} == MAY_IMPORT[layer]
    if layer == "method":
        # dask_awkward only for arrays of its own that a user hands in.
        allowed = {"numpy", "scipy", "hist", "awkward", "dask_awkward", "pydantic", "rich"}
        assert outside - sys.stdlib_module_names == allowed


def test_training_needs_neither_coffea_nor_an_extra():
    absent = ["coffea", "dask", "awkward", "matplotlib", "pyhf", "cabinetry"]
    script = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
import thickbrick_coffea as tb
toy = tb.toy_sample(2000)
sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, axis=toy.axis)
print(tb.train(sums, 2).categorizer(0.0, 1.0))
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "1\n"
    )


@pytest.mark.parametrize("module", ["categorizer", "distances"])
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"thickbrick_coffea.method.{module}"))
    assert outcome.attempted and not outcome.failed


def test_version_1_files_open():
    truth = np.genfromtxt(FORMATS / "events.csv", delimiter=",", names=True)
    cuts = tb.Categorizer.load(FORMATS / "categorizer-1.json")
    np.testing.assert_array_equal(cuts(truth["mass"], truth["score"]), truth["category"])
    np.testing.assert_array_equal(cuts.fold_of(truth["event"]), truth["fold"])
    assert cuts.training["method"] == "exact"

    truth = truth[truth["category"] >= 0]
    signal = truth["label"] == 1
    sums = tb.TrainingSums.load(FORMATS / "sums-1.zip")
    by_fold = np.bincount(truth["fold"].astype(int), truth["weight"] * signal)
    np.testing.assert_allclose(sums.histogram["wy", :, sum, sum].values(), by_fold)
    assert sums.coverage == {"b": {"b.root": [(0, 100)]}, "s": {"s.root": [(0, 100)]}}

    templates = tb.Templates.load(FORMATS / "templates-1.zip")
    assert templates.categorizer == cuts
    by_category = np.bincount(truth["category"].astype(int), truth["weight"] * ~signal)
    np.testing.assert_allclose(templates.histogram["b", "sfUp", :, sum].values(), 1.5 * by_category)

    config = load_config(FORMATS / "configuration-1.yaml")
    assert (config.axis[0].bins, config.train.max_mc_uncertainty, config.apply.events.format) == (
        20,
        0.3,
        "parquet",
    )
