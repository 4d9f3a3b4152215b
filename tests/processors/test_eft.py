"""EFT weights through both passes and the command line, against plain numpy."""

import json

import awkward as ak
import numpy as np
import pytest
import uproot
import yaml
from coffea import processor
from helpers import AXIS, columns, quiet, runner

import thickbrick_coffea as tb
from benchmarks.toys import eft_terms
from thickbrick_coffea.cli.main import main

#: One sample lacks a coefficient, one has them in another order, and one has none.
NAMES = {"higgs": ["cA", "cB", "cC"], "zz": ["cB", "cA"], "top": []}
POINT = {"cA": 0.7, "cB": -1.3, "cC": 0.4}
CUTS = tb.Categorizer(AXIS, [0.4, 0.7])
pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


def slopes_of(table):
    return {"cA": 4 * table["bdt"] - 2, "cB": (table["mass"] - 125) / 10, "cC": table["jets"] - 1.0}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, fileset, tables = tmp_path_factory.mktemp("eft"), {}, {}
    for seed, (name, coefficients) in enumerate(NAMES.items()):
        table = tables[name] = columns(name, 3000, seed)
        table["standard"] = 0.5 + table["jets"] if coefficients else np.ones(3000)
        branches = dict(table)
        if coefficients:
            terms = eft_terms([slopes_of(table)[c].astype(float) for c in coefficients])
            branches["terms"] = ak.from_regular(terms * table["standard"][:, None])
        with uproot.recreate(path := folder / f"{name}.root") as file:
            types = {
                key: "var * float64" if key == "terms" else v.dtype for key, v in branches.items()
            }
            file.mktree("Events", types).extend(branches)
        role = "signal" if name == "higgs" else "background"
        metadata = {"role": role, "WCnames": coefficients}
        fileset[name] = {"files": {str(path): "Events"}, "metadata": metadata}
    return fileset, tables


def observe(events):
    names = events.metadata["WCnames"]
    return tb.Observables(
        events.mass,
        events.bdt,
        weight=events.sf,
        mask=events.passed,
        variations={"sfUp": {"weight": events.sf * 1.1}},
        eft=(events.terms[events.passed], names) if names else None,
    )


def yields(name, table, categorizer, point):
    amplitude = 1 + sum(
        point.get(c, 0) * slopes_of(table)[c].astype(float) / 2 for c in NAMES[name]
    )
    weight = table["sf"] * table["passed"] * table["standard"] * amplitude**2
    category = categorizer(table["mass"], table["bdt"])
    edges = np.arange(categorizer.categories + 1), AXIS.edges
    return np.histogram2d(category, table["mass"], edges, weights=weight)[0]


def test_both_passes_on_a_cluster_equal_numpy(samples, client):
    fileset, tables = samples
    on_cluster = runner(processor.DaskExecutor(client=client, status=False), chunksize=1100)
    sums = tb.run(on_cluster, fileset, tb.TrainingProcessor(observe, AXIS, folds=1))
    model = tb.FitModel(measure=["cA", "cB"], variations=False)
    result = tb.train(sums, 3, model=model, mc_statistics=False, method="flat")

    def total(**point):
        parts = (yields(name, table, result.categorizer, point) for name, table in tables.items())
        return sum(parts).ravel()

    slopes = np.array([total(**{c: 0.5}) - total(**{c: -0.5}) for c in ("cA", "cB")])
    covariance = np.linalg.inv(slopes / total().clip(1e-9) @ slopes.T)
    np.testing.assert_allclose(
        list(result.expected_fit.errors.values()), np.diag(covariance) ** 0.5
    )

    templates = tb.run(on_cluster, fileset, tb.ApplicationProcessor(observe, CUTS))
    assert templates.variations == {name: ["sfUp"] for name in sorted(NAMES)}
    for name, table in tables.items():
        moved = templates.at(POINT)[name, :, :].values()
        np.testing.assert_allclose(moved, yields(name, table, CUTS, POINT), rtol=1e-9)
        varied = templates.histogram[name, "sfUp", :, :].values()
        np.testing.assert_allclose(varied, 1.1 * yields(name, table, CUTS, {}), rtol=1e-9)


def test_only_the_named_coefficients_are_kept(samples):
    fileset, _ = samples
    with quiet():
        sums = runner()(fileset, tb.TrainingProcessor(observe, AXIS, eft_coefficients=["cB"]))
    with pytest.raises(tb.InputError, match="'cA' under measure is no EFT coefficient"):
        tb.train(sums, 2, model=tb.FitModel(measure="cA"))


def test_a_measurement_from_the_command_line(samples, tmp_path, monkeypatch, capsys):
    fileset, tables = samples
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fileset.json").write_text(json.dumps(fileset))
    config = {
        "fileset": "fileset.json",
        "observe": {"x": "mass", "score": "bdt", "weight": "sf", "mask": "passed"},
        "axis": {"name": "mass", "bins": 6, "low": 110, "high": 140},
        "accumulate": {"folds": 3},
        "model": {"measure": ["cA", "cB"]},
        "train": {"categories": 2},
        "export": ["combine", "correctionlib"],
        "execution": {"executor": "iterative"},
    }
    config["observe"]["eft"] = {"column": "terms"}
    (tmp_path / "thickbrick.yaml").write_text(yaml.safe_dump(config))
    assert not main(["run"])
    templates = tb.Templates.load("results/templates.zip")
    expected = yields("zz", tables["zz"], templates.categorizer, POINT)
    np.testing.assert_allclose(templates.at(POINT)["zz", :, :].values(), expected, rtol=1e-9)
    assert "expected interval of cB" in capsys.readouterr().out
    assert (
        "--redefineSignalPOIs cA,cB"
        in (tmp_path / "results/export/combine/datacard.txt").read_text()
    )
    figures = {path.stem for path in (tmp_path / "results/report-figures").iterdir()}
    assert {"likelihood_cA", "likelihood_cB", "correlations"} <= figures
