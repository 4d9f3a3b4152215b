"""Several signal regions, trained as one fit."""

import itertools
import json
from dataclasses import replace

import hist
import numpy as np
import pytest
from coffea import processor
from helpers import (
    AXIS,
    application,
    bare_events,
    classified,
    quiet,
    runner,
    scarce,
    training,
    true_weights,
)
from scipy.optimize import minimize
from scipy.special import expit
from truth import categorize, cell_sums

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
AXES = {
    "low": hist.axis.Regular(4, 110, 140, name="mass"),
    "high": hist.axis.Regular(3, 0, 90, name="met"),
}
MODEL = tb.FitModel(rates={"top_rate": {"top": 1.3}, "dy_rate": {"dy": 1.2}})
YIELDS = {"ggH": (60, 15), "VBF": (0, 25), "dy": (4000, 300), "top": (500, 900)}


def draw(seed, n=20_000, yields=YIELDS):
    """The observables of each process in each region."""
    random = np.random.default_rng(seed)
    processes = {}
    for name, totals in yields.items():
        is_signal = name in ("ggH", "VBF")
        low = random.random(n) < 0.5
        mass = random.normal(125, 4, n) if is_signal else random.uniform(110, 140, n)
        met = random.exponential(60 if is_signal else 30, n)
        score = expit(random.normal({"dy": -0.4, "top": 0}.get(name, 0.6) + (mass - 125) / 30))
        weight = np.where(low, *totals) * 2 / n
        shared = {"weight": weight, "event_id": np.arange(n)}
        processes[name] = {
            "low": tb.Observables(mass, score, mask=low & (weight > 0), **shared),
            "high": tb.Observables(met, score, mask=~low & (weight > 0), **shared),
        }
    return processes


def filled(step, processes):
    chunks = []
    for name, regions in processes.items():
        role = "signal" if name in ("ggH", "VBF") else "background"
        length = len(next(iter(regions.values())).weight)
        chunks.append(step.fill(bare_events(length, {"dataset": name, "role": role}), regions))
    return step.postprocess(chunks)


def sums_of(processes, axes=AXES, **options):
    return filled(tb.TrainingProcessor(None, axes, **{"folds": 3} | options), processes)


@pytest.fixture(scope="module")
def two():
    return sums_of(draw(0))


@pytest.fixture(scope="module")
def result(two):
    with quiet():
        return tb.train(two, {"low": 3, "high": 2}, model=MODEL)


@pytest.mark.parametrize("model", [None, MODEL])
def test_the_figures_are_those_of_the_whole_fit(two, model):
    result = tb.train(two, {"low": 3, "high": 2}, model=model)
    assert [cuts.categories for cuts in result.categorizers.values()] == [3, 2]
    samples = [draw(seed) for seed in range(1, 5)]
    apply = tb.ApplicationProcessor(None, result.categorizers)
    fresh = [filled(apply, sample).significance(model=model) for sample in samples]
    assert abs(result.significance.value - np.mean(fresh)) < 3 * result.significance.uncertainty
    unseen, true = samples[0], fresh[0]
    assert result.significance.uncertainty < 0.03 * true
    for name, other in (("low", "high"), ("high", "low")):
        step = tb.ApplicationProcessor(None, {other: result.categorizers[other]})
        alone = filled(step, {p: {other: regions[other]} for p, regions in unseen.items()})
        lost = 1 - (alone.significance(model=model) / true) ** 2
        assert result.regions[name].share.value == pytest.approx(lost, abs=0.04)
    assert "3 in low, 2 in high" in " ".join(str(result.details).split())


def test_the_joint_optimum_is_that_of_brute_force():
    """One bin and one cut in each region. A wide rate that they share couples the cuts."""
    axes = {
        "low": hist.axis.Regular(1, 0, 1000, name="mass"),
        "high": hist.axis.Regular(1, 0, 1e4, name="met"),
    }
    events = draw(0, 200_000, {"ggH": (60, 40), "dy": (4000, 1000)})
    model = tb.FitModel(rates={"rate": {"dy": 1.3}})
    cuts = tb.train(sums_of(events, axes, folds=1), 1, reject=True, model=model).categorizers

    def passing(process, region, threshold):
        seen = events[process][region]
        weight = seen.weight[seen.mask & (seen.score >= threshold)]
        return weight.sum(), (weight**2).sum()

    def significance(cells):
        signal, background, variance = np.transpose(cells)
        control = background**2 / variance

        def deviance(pull):
            mean = background * 1.3 ** pull[0]
            factor = (signal + background + control) / (mean + control)
            data = signal + background
            return (
                2 * (data * np.log(data / (factor * mean)) - control * np.log(factor)).sum()
                + pull[0] ** 2
            )

        return minimize(deviance, [0.0]).fun ** 0.5

    def cell(region, threshold):
        return passing("ggH", region, threshold)[0], *passing("dy", region, threshold)

    levels = expit(np.linspace(-4, 2.4, 17))
    tables = [[cell(region, level) for level in levels] for region in axes]
    best = max(map(significance, itertools.product(*tables)))
    assert significance([cell(r, cuts[r].thresholds([1.0])[0, 0]) for r in axes]) > 0.99 * best


def test_the_categorizers_are_one_file_and_one_correction_set(result, tmp_path):
    result.categorizers.save(tmp_path / "cuts.json")
    loaded = tb.Categorizers.load(tmp_path / "cuts.json")
    assert loaded == result.categorizers
    assert loaded["high"].training["significance"] == list(result.significance)
    evaluator = tb.export.correction_set(loaded).to_evaluator()
    for name, seen in draw(2, 500)["top"].items():
        np.testing.assert_array_equal(
            evaluator[f"category_{name}"].evaluate(seen.x, seen.score),
            loaded[name](seen.x, seen.score),
        )
    with pytest.raises(tb.InputError, match=r"Categorizers\.load"):
        tb.Categorizer.load(tmp_path / "cuts.json")
    result.categorizer.save(tmp_path / "one.json")
    assert tb.Categorizers.load(tmp_path / "one.json") == {"": result.categorizer}
    assert json.loads((tmp_path / "cuts.json").read_text())["version"] == 4


OPTIONS = {
    "auto": {"categories": "auto"},
    "mixed": {"categories": {"low": "auto", "high": 2}},
    "reject": {"reject": True},
    "smooth": {"smooth": True, "model": MODEL},
    "rebin": {"rebin": True, "model": MODEL},
    "exact": {"method": "exact", "model": MODEL},
    "lloyd": {"method": "lloyd"},
    "efficiency": {"method": "constant_efficiency", "model": MODEL},
    "limit": {"signal_strength": "limit"},
    "limit with a model": {"signal_strength": "limit", "model": MODEL},
    "ranges": {"regions": [{"region": "high", "where": {"met": (0, 30)}, "categories": 1}]},
    "function": {"model": tb.FitModel(background_function=0)},
    "hypotheses": {"model": tb.FitModel(hypotheses={"gluons": "ggH", "bosons": "VBF"})},
    "strengths": {"model": tb.FitModel(signals={"mu_ggH": "ggH", "mu_VBF": "VBF"})},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.slow
def test_every_option_works_with_two_regions(name):
    events = draw(0, 6000)
    options = {"categories": 2} | OPTIONS[name]
    result = tb.train(sums_of(events, folds=2, slices=64), **options)
    templates = filled(tb.ApplicationProcessor(None, result.categorizers), events)
    if result.hypotheses:
        reported = result.hypotheses["bosons"].significance
        true = templates.significance(hypothesis="bosons")
    elif result.signal_strength != 1:
        assert templates.expected_fit().limit == pytest.approx(result.signal_strength, rel=0.05)
        return
    else:
        reported = result.significance
        true = templates.significance(model=options.get("model"))
    assert reported.value == pytest.approx(true, rel=0.15)
    assert all(cuts.categories > 1 for cuts in result.categorizers.values())


def test_each_region_keeps_its_frozen_cuts(two, result):
    split = tb.train(two, 2, freeze=result.categorizers, split={"low": 2, "high": 0})
    for name, kept in (("low", 0), ("high", -1)):
        x = AXES[name].centers
        before = result.categorizers[name].thresholds(x)
        assert split.categorizers[name].categories == len(before) + 2
        np.testing.assert_array_equal(split.categorizers[name].thresholds(x)[kept], before[kept])


@pytest.mark.parametrize("model", [None, tb.FitModel(signals={"a": "ggH", "b": "VBF"})])
def test_one_region_has_outputs_and_another_one_score(model):
    sample = classified(0, 3000)
    first = np.arange(len(sample.x)) % 2 == 0
    events = {}
    for name in sample.score:
        inside = sample.process == name
        events[name] = {
            "network": tb.Observables(
                sample.x, sample.score, weight=sample.weight, mask=inside & first
            ),
            "tree": tb.Observables(
                sample.x, sample.score["VBF"], weight=sample.weight, mask=inside & ~first
            ),
        }
    sums = sums_of(events, {"network": AXIS, "tree": AXIS}, folds=2)
    for categories in (2, {"tree": 2}):
        result = tb.train(sums, categories, model=model)
        templates = filled(tb.ApplicationProcessor(None, result.categorizers), events)
        assert result.categorizers["network"].outputs and not result.categorizers["tree"].outputs
        if model:
            assert result.expected_fit.errors == pytest.approx(
                templates.expected_fit().errors, rel=0.02
            )


def test_a_region_that_no_signal_reaches_is_one_category():
    events = draw(0, yields={"ggH": (0, 15), "dy": (4000, 300), "top": (500, 900)})
    result = tb.train(sums_of(events), 2, model=MODEL)
    assert {name: cuts.categories for name, cuts in result.categorizers.items()} == {
        "low": 1,
        "high": 2,
    }
    assert "No signal reaches the region 'low'" in " ".join(result.notes)
    templates = filled(tb.ApplicationProcessor(None, result.categorizers, cross_fit=True), events)
    assert result.significance.value == pytest.approx(templates.significance(model=MODEL), rel=0.06)


def test_one_region_of_the_sums_is_trained_alone(two):
    assert list(tb.train(two.regions["high"], 2).categorizers) == ["high"]


def test_an_unknown_region_is_named(two):
    with pytest.raises(tb.InputError, match=r"'hgih', which is no signal region.*'high'"):
        tb.train(two, {"low": 2, "hgih": 2})
    with pytest.raises(tb.InputError, match="no named regions"):
        tb.train(scarce(0).sums(), {"SR": 2})


@pytest.mark.parametrize(
    "options", [{}, {"method": "exact"}, {"method": "flat"}, {"rebin": True}], ids=str
)
def test_each_cell_has_enough_events_of_each_process(options):
    events = draw(0, 5000)
    least = {"dy": 60, "top": 80}

    def fewest(result):
        """The least number of events of each process in any cell with background."""
        cuts = result.categorizers["low"]
        counts = {}
        for name in least:
            seen = events[name]["low"]
            category = cuts(seen.x, seen.score)
            counts[name] = np.concatenate(
                [
                    cell_sums(e, seen.x, category, 1.0 * seen.mask, 3)[:, c]
                    for c, e in enumerate(cuts.bin_edges)
                ]
            )
        return {name: n[sum(counts.values()) > 0].min() for name, n in counts.items()}

    sums = sums_of(events, folds=2)
    assert fewest(tb.train(sums, 3, **options))["dy"] < 60
    result = tb.train(sums, 3, min_events=least, **options)
    assert all(fewest(result)[name] >= n for name, n in least.items())
    assert not any("min_events" in text for text in result.warnings)


def test_a_requirement_that_no_cut_can_meet_is_waived_and_named(two):
    result = tb.train(two, 2, min_events={"top": 6000})
    assert "Region 'high': min_events is waived" in " ".join(result.notes)
    assert result.significance.value > 0.97 * tb.train(two, 2).significance.value
    with pytest.raises(tb.InputError, match=r"'tpo' under min_events.*'top'"):
        tb.train(two, 2, min_events={"tpo": 10})


def observe_by_jets(events):
    """The dataset "zz", which is of a year of its own, has no event with a jet."""
    simulated = "genWeight" in events.fields
    has_jet = (events.jets > 0) & (events.metadata["dataset"] != "zz")
    shared = {
        "weight": events.genWeight * events.sf if simulated else None,
        "event_id": events.event,
    }
    return {
        "0j": tb.Observables(events.mass, events.bdt, mask=events.passed & ~has_jet, **shared),
        "1j": tb.Observables(events.mass, events.bdt**2, mask=events.passed & has_jet, **shared),
    }


@pytest.mark.slow
def test_two_regions_on_a_cluster_equal_numpy(fileset, tables, client):
    for name, dataset in fileset.items():
        dataset["metadata"]["year"] = 2017 if name == "zz" else 2018
    axes = {"0j": AXIS, "1j": hist.axis.Regular(3, 110, 140, name="mass")}
    on_dask = runner(processor.DaskExecutor(client=client, status=False), chunksize=1000)
    sums = tb.run(on_dask, fileset, training(observe_by_jets, axes))
    model = tb.FitModel(rates={"lumi_2017": {"*@2017": 1.05}})
    result = tb.train(sums, {"0j": 3, "1j": 2}, model=model)
    templates = tb.run(on_dask, fileset, application(observe_by_jets, result.categorizers))
    for region, cuts in result.categorizers.items():
        background = 0
        for name in ("zz", "top"):
            table = tables[name]
            has_jet = (table["jets"] > 0) & (name != "zz")
            weight = true_weights(name, table) * table["passed"] * (has_jet == (region == "1j"))
            category = categorize(cuts, table["mass"], table["bdt"] ** (1 + (region == "1j")))
            background += cell_sums(
                axes[region].edges, table["mass"], category, weight, cuts.categories
            )
        histogram = templates.regions[region].histogram
        simulated = [name for name in histogram.axes[0] if name in ("zz", "top")]
        np.testing.assert_allclose(
            sum(histogram[name, "nominal", ...].values() for name in simulated).T,
            background,
            atol=1e-9,
        )
        np.testing.assert_allclose(
            result.regions[region].in_sample.background, background, atol=1e-9
        )


def test_regions_that_overlap_are_warned_of():
    events = draw(0, 4000)
    for regions in events.values():
        regions["high"] = replace(regions["high"], mask=regions["high"].weight > 0)
    result = tb.train(sums_of(events, folds=2), 2)
    assert any("in two regions" in text for text in result.warnings)
