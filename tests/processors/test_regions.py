"""A signal region and a control region, from two years, from ROOT files on dask to a fit."""

from dataclasses import replace

import cabinetry
import hist
import numpy as np
import pyhf
import pytest
from coffea import processor
from helpers import AXIS, assert_same, bare_events, quiet, runner, scarce, write_tree
from scipy.special import expit

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
LUMINOSITY, XSECS = {2017: 400, 2018: 600}, {"higgs": 1.0, "top": 40.0, "dy": 20.0}
INJECTED = {"higgs": 2.0, "top": 1.3, "dy": 1.0}
CONTROL = {"CR": hist.axis.Regular(2, 0, 100, name="met")}
MODEL = tb.FitModel(
    free={"norm_top": "top"}, rates={"lumi17": {"*@2017": 1.02}, "btag": {"top@CR": 1.01}}
)


def draw(random, name, n):
    mass = random.normal(125, 3, n) if name == "higgs" else random.uniform(110, 140, n)
    tagged = random.random(n) < (0.6 if name == "top" else 0.01)
    score = expit(random.normal({"higgs": 2, "top": 1, "dy": -1}[name], 1, n))
    return {"mass": mass, "bdt": score, "tagged": tagged, "met": random.uniform(0, 100, n)}


def observe(events):
    shifts = {"scaleUp": {"x": events.mass * 1.002}, "scaleDown": {"x": events.mass * 0.998}}
    return {
        "SR": tb.Observables(events.mass, events.bdt, mask=~events.tagged, variations=shifts),
        "CR": tb.Observables(events.met, mask=events.tagged),
    }


@pytest.fixture(scope="module")
def two_years(tmp_path_factory):
    random, folder, fileset = np.random.default_rng(0), tmp_path_factory.mktemp("years"), {}
    for year, luminosity in LUMINOSITY.items():
        parts = [
            draw(random, n, random.poisson(XSECS[n] * luminosity * INJECTED[n])) for n in XSECS
        ]
        tables = {"data": {key: np.concatenate([one[key] for one in parts]) for key in parts[0]}}
        tables |= {name: draw(random, name, 60_000) for name in XSECS}
        for name, table in tables.items():
            role = {"higgs": "signal", "data": "data"}.get(name, "background")
            metadata = {"role": role, "process": name, "year": year, "xsec": XSECS.get(name)}
            fileset[f"{name}{year}"] = {
                "files": [write_tree(folder / f"{name}{year}.root", table)],
                "metadata": metadata,
            }
    return fileset


def first_pass(observe=observe):
    options = {"luminosity": LUMINOSITY, "generator_weight": None, "control_regions": CONTROL}
    return tb.TrainingProcessor(observe, {"SR": AXIS}, variations=True, **options)


def second_pass(cuts, observe=observe):
    options = {"luminosity": LUMINOSITY, "generator_weight": None, "control_regions": CONTROL}
    return tb.ApplicationProcessor(observe, {"SR": cuts}, **options)


@pytest.mark.slow
def test_a_fit_recovers_what_was_injected(two_years, client, tmp_path):
    on_dask = runner(processor.DaskExecutor(client=client, status=False), chunksize=25_000)
    result = tb.train(tb.run(on_dask, two_years, first_pass()), 2, model=MODEL)
    templates = tb.run(on_dask, two_years, second_pass(result.categorizer))
    assert templates.regions["CR"].histogram["top", "nominal", sum, sum].value == pytest.approx(
        24_000, rel=0.01
    )
    assert result.expected_fit.constraints["norm_top"] == pytest.approx(
        templates.expected_fit().constraints["norm_top"], rel=0.02
    )
    config = cabinetry.configuration.load(
        tb.export.cabinetry_config(templates, tmp_path, unblind=True)
    )
    cabinetry.templates.collect(config)
    pyhf.set_backend("numpy")
    fit = cabinetry.fit.fit(
        *cabinetry.model_utils.model_and_data(cabinetry.workspace.build(config))
    )
    for name, injected, precision in (("mu", 2.0, 0.15), ("norm_top", 1.3, 0.03)):
        i = fit.labels.index(name)
        assert abs(fit.bestfit[i] - injected) < 3 * fit.uncertainty[i] < 3 * precision

    # While blind, the signal region follows the normalisation that the control region measures.
    partly = tb.FitModel(**MODEL.to_dict(), show_data="CR")
    workspace = pyhf.Workspace(tb.export.pyhf_workspace(templates, model=partly, asimov_mu=0.5))
    fit = cabinetry.fit.fit(pdf := workspace.model(), workspace.data(pdf))
    assert fit.bestfit[fit.labels.index("mu")] == pytest.approx(0.5, abs=0.01)


def test_regions_are_saved_added_and_resumed(two_years, tmp_path):
    whole = tb.run(runner(), two_years, first_pass())
    kept = runner(checkpointer=tb.Checkpointer(tmp_path / "kept"))
    for _ in range(2):
        halves = [{n: one for n, one in two_years.items() if str(y) in n} for y in LUMINOSITY]
        sum(tb.run(kept, half, first_pass()) for half in halves).save(tmp_path / "sums.zip")
        for name, region in tb.TrainingSums.load(tmp_path / "sums.zip").regions.items():
            assert_same(region, whole.regions[name])
    with pytest.raises(tb.InputError, match="control region has no categories"):
        tb.train(whole.regions["CR"], 2)


def test_mistakes_with_regions(two_years):
    cuts = tb.Categorizer(AXIS, [0.5])
    with pytest.raises(tb.InputError, match="each of the regions SR, CR"):
        tb.run(runner(), two_years, second_pass(cuts, lambda events: observe(events)["SR"]))
    with pytest.raises(tb.InputError, match="name each"):
        tb.TrainingProcessor(observe, AXIS, control_regions=CONTROL)
    overlapping = second_pass(cuts, lambda e: observe(e) | {"CR": tb.Observables(e.met)})
    assert "in two regions" in tb.run(runner(), two_years, overlapping).warnings[0]


def test_every_region_keeps_the_variations_of_a_dataset_with_several_processes():
    x, score, label, weight = scarce(0)
    given = tb.Observables(
        x,
        score,
        weight=weight,
        label=label,
        process=np.where(label, "higgs", "top"),
        variations={"sfUp": {"weight": 1.1 * weight}},
    )
    first = np.arange(len(x)) % 2 == 0
    regions = {"a": replace(given, mask=first), "b": replace(given, mask=~first)}
    step = tb.TrainingProcessor(None, dict.fromkeys(regions, AXIS), variations=True)
    sums = step.postprocess(step.fill(bare_events(len(x), {"dataset": "all"}), regions))
    model = tb.FitModel(decorrelate={"sf": "region"})
    with quiet():
        assert tb.train(sums, 1, model=model).expected_fit.impacts.keys() == {"sf_a", "sf_b"}
