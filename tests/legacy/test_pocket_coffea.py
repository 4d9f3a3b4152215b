"""A real PocketCoffea configuration yields our sums, and then uses our categories."""

import json
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
from coffea import processor
from coffea.nanoevents import NanoAODSchema
from omegaconf import OmegaConf
from pocket_coffea.lib.calibrators.calibrator import Calibrator
from pocket_coffea.lib.cut_definition import Cut
from pocket_coffea.lib.hist_manager import Axis, HistConf
from pocket_coffea.lib.weights.common import common_weights
from pocket_coffea.lib.weights.weights import WeightLambda
from pocket_coffea.parameters import defaults
from pocket_coffea.parameters.cuts import passthrough
from pocket_coffea.utils.configurator import Configurator
from pocket_coffea.workflows.base import BaseProcessorABC

import thickbrick_coffea as tb
from example_processor.in_pocket_coffea import ThickBrick
from thickbrick_coffea.demo.synthetic import write_samples

pytestmark = pytest.mark.filterwarnings("ignore")
AXIS = hist.axis.Regular(4, 20, 100, name="met")
# Its other default parameters need CVMFS.
FILES = (
    Path(defaults.__file__).with_name(f"{name}.yaml")
    for name in ("lumi", "nano_version", "variations")
)
PARAMETERS = OmegaConf.merge(*map(OmegaConf.load, FILES), {"jets_calibration": {}})
LUMINOSITY = {year: PARAMETERS.lumi.picobarns[year].tot for year in ("2017", "2018")}


def score_of(events):
    return np.tanh(ak.sum(events.Muon.pt, axis=1) / 200)


class MetScale(Calibrator):
    name, has_variations, isMC_only = "met_scale", True, True
    calibrated_collections = ("MET.pt",)

    def initialize(self, events):
        self._variations, self.nominal = ["met_scaleUp", "met_scaleDown"], events.MET.pt

    def calibrate(self, events, originals, variation, already_applied_calibrators=None):
        return {
            "MET.pt": self.nominal * {"met_scaleUp": 1.1, "met_scaleDown": 0.9}.get(variation, 1)
        }


JET_WEIGHT = WeightLambda.wrap_func(
    name="sf_jets",
    function=lambda params, metadata, events, size, shift: [
        0.99 ** (k * ak.to_numpy(ak.num(events.Jet))) for k in (1, 0, 2)
    ],
    has_variations=True,
)


class Workflow(ThickBrick, BaseProcessorABC):
    def apply_object_preselection(self, variation):
        pass

    def count_objects(self, variation):
        pass

    def x_and_score(self, events):
        return events.MET.pt, score_of(events)


def run(folder, ours, categories):
    config = Configurator(
        workflow=Workflow,
        workflow_options={"thickbrick": ours, "signals": ["higgs"], "category": "baseline"},
        parameters=PARAMETERS,
        datasets={"jsons": [str(folder / "datasets.json")]},
        skim=[Cut("trigger", {}, lambda events, **_: events.HLT.IsoMu24)],
        preselections=[Cut("met", {}, lambda events, **_: events.MET.pt > 25)],
        categories={"baseline": [passthrough], **categories},
        weights={"common": {"inclusive": ["genWeight", "lumi", "XS", "sf_jets"]}},
        weights_classes=[*common_weights, JET_WEIGHT],
        calibrators=[MetScale],
        variations={
            "weights": {"common": {"inclusive": ["sf_jets"]}},
            "shape": {"common": {"inclusive": ["met_scale"]}},
        },
        variables={
            "met": HistConf([Axis(coll="MET", field="pt", label="met", bins=4, start=20, stop=100)])
        },
    )
    config.load()
    runner = processor.Runner(
        processor.IterativeExecutor(status=False),
        schema=NanoAODSchema,
        chunksize=2000,
        metadata_cache={},
    )
    return runner(config.filesets, "Events", config.processor_instance)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, fileset = tmp_path_factory.mktemp("pocket"), {}
    for sample, spec in write_samples(folder, events=6000).items():
        for year, path in zip(LUMINOSITY, spec["files"], strict=True):
            metadata = {
                "sample": sample,
                "year": year,
                "isMC": str(sample != "data"),
                "nevents": "1",
            }
            metadata |= (
                {"era": "A"} if sample == "data" else {"xsec": str(spec["metadata"]["xsec"])}
            )
            fileset[f"{sample}_{year}"] = {"files": [str(folder / path)], "metadata": metadata}
    del fileset["data_2017"]
    (folder / "datasets.json").write_text(json.dumps(fileset))
    return folder


def test_our_templates_equal_its_own_histograms(folder):
    sums = run(
        folder, tb.TrainingProcessor(None, AXIS, luminosity=LUMINOSITY, variations=True), {}
    )["thickbrick"]
    assert not sums.warnings
    result = tb.train(sums, 2, model=tb.FitModel(rates={"lumi_2018": {"*@2018": 1.025}}))
    assert set(result.expected_fit.impacts) == {"met_scale", "sf_jets", "lumi_2018"}
    cuts = result.categorizer

    def in_category(events, params, **_):
        return cuts(events.MET.pt, score_of(events)) == params["number"]

    categories = {f"c{c}": [Cut(f"c{c}", {"number": c}, in_category)] for c in range(2)}
    output = run(folder, tb.ApplicationProcessor(None, cuts, luminosity=LUMINOSITY), categories)
    ours = output["thickbrick"].histogram
    assert len(ours.axes["variation"]) == 5
    for sample, datasets in output["variables"]["met"].items():
        theirs = sum(datasets.values())
        for c in range(2):
            for variation in ["nominal"] if sample == "data" else ours.axes["variation"]:
                own = theirs[
                    {"cat": f"c{c}"} | ({} if sample == "data" else {"variation": variation})
                ]
                np.testing.assert_allclose(
                    ours[sample, variation, c, :].values(), own.values(), rtol=1e-5
                )
                assert own.values().any()
