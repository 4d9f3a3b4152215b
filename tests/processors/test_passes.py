import pickle
from dataclasses import replace

import awkward as ak
import hist
import numpy as np
import pytest
from coffea import processor
from coffea.analysis_tools import PackedSelection
from helpers import (
    AXIS,
    CUTS,
    application,
    assert_same,
    observe,
    runner,
    training,
    true_weights,
)
from truth import categorize, cell_sums

import thickbrick_coffea as tb


def expected(name, table, variation="nominal", power=1, categorizer=CUTS):
    x, score, weight = table["mass"], table["bdt"], true_weights(name, table)
    weight = weight * {"sfUp": 1.1, "sfDown": 0.95}.get(variation, 1)
    x = x + np.float32({"scaleUp": 1, "scaleDown": -1}.get(variation, 0))
    score = score**2 if variation == "scaleUp" else score
    category = np.where(table["passed"], categorize(categorizer, x, score), -1)
    return cell_sums(AXIS.edges, x, category, weight**power, categorizer.categories).T


@pytest.mark.parametrize(
    ("kind", "chunksize"), [("iterative", 150), ("futures", 700), ("dask", 1100)]
)
def test_every_executor_gives_numpy_on_the_events(request, fileset, tables, sums, kind, chunksize):
    executor = {
        "iterative": lambda: None,
        "futures": lambda: processor.FuturesExecutor(workers=2, status=False),
        "dask": lambda: processor.DaskExecutor(
            client=request.getfixturevalue("client"), status=False
        ),
    }[kind]()
    run = runner(executor, chunksize=chunksize)
    own = run(fileset, training())
    assert_same(own, sums)
    for method in ("auto", "exact", "lloyd", "flat"):
        cuts = tb.train(own, 3, method=method).categorizer
        assert cuts == tb.train(sums, 3, method=method).categorizer
    histogram = run(fileset, application(categorizer=cuts)).histogram
    assert histogram.axes.name == ("process", "variation", "category", "mass")
    assert list(histogram.axes["variation"]) == [
        "nominal",
        "scaleDown",
        "scaleUp",
        "sfDown",
        "sfUp",
    ]
    for name, table in tables.items():
        for variation in ["nominal"] if name == "data" else histogram.axes["variation"]:
            found = histogram[name, variation, :, :]
            for power, values in enumerate((found.values(), found.variances()), 1):
                np.testing.assert_allclose(
                    values, expected(name, table, variation, power, cuts), rtol=1e-9
                )


def test_training_sums_are_normalised_and_free_of_data(sums, tables):
    yields = {
        n: expected(n, t, categorizer=tb.Categorizer(AXIS, [])).sum() for n, t in tables.items()
    }
    assert sums.histogram["wy", ...].values().sum() == pytest.approx(yields["higgs"])
    assert sums.histogram["w", ...].values().sum() == pytest.approx(
        sum(yields.values()) - yields["data"]
    )
    assert sums.cutflow["data"] == {"not trained on": (6007, 0)}
    assert tb.train(sums, 2).categorizer.training["datasets"] == ["higgs", "top", "zz"]
    by_fold = sums.histogram["w2", :, sum, sum].values()  # the event numbers are all even
    np.testing.assert_allclose(by_fold, by_fold.mean(), rtol=0.12)


@pytest.mark.slow
def test_many_sparse_chunks_lose_nothing(fileset):
    one = {"zz": fileset["zz"]}  # 600 chunks: more than the driver unpacks at once
    assert_same(*(runner(chunksize=size)(one, training()) for size in (10, 5000)))


def test_folds_without_event_id_ignore_the_chunking(fileset):
    def anonymous(events):
        return replace(observe(events), event_id=None)

    assert_same(*(runner(chunksize=size)(fileset, training(anonymous)) for size in (500, 5000)))


def test_yields_and_cutflow_account_for_every_event(templates, tables):
    for name, table in tables.items():
        for variation in ["nominal"] if name == "data" else ["nominal", "scaleUp"]:
            cutflow = templates.cutflow_of(variation)[name]
            assert list(cutflow) == ["failed selection", "x off the axis", "rejected", "accepted"]
            assert cutflow["failed selection"].events == (~table["passed"]).sum()
            assert sum(count.events for count in cutflow.values()) == len(table["mass"])
            left_out = sum(count.weight for count in list(cutflow.values())[:-1])
            filled = templates.histogram[name, variation, :, :].values(flow=True).sum()
            assert filled + left_out == pytest.approx(true_weights(name, table).sum())


def test_weighted_collision_data_is_reported(fileset):
    def weighted(events):
        return replace(observe(events), weight=events.bdt)

    with pytest.warns(tb.AnalysisWarning, match="collision data, but its events are weighted"):
        runner()({"data": fileset["data"]}, application(weighted))


def test_unusable_values_never_reach_a_template(fileset, tables):
    def spoilt(events):
        plain, turn = observe(events), ak.to_numpy(events.event) // 2 % 10
        weight = np.where(turn == 2, np.nan, 1.0) * events.genWeight * events.sf
        return tb.Observables(
            np.where(turn == 3, -999, events.mass),
            ak.mask(np.where(turn == 1, np.inf, events.bdt), turn != 0),
            weight=weight,
            mask=ak.mask(plain.mask, turn != 4),
            variations={"wildUp": {"weight": np.where(turn == 5, np.inf, weight)}},
        )

    with pytest.warns(tb.AnalysisWarning, match="left out|keep their nominal weight"):
        found = runner(chunksize=900)({"zz": fileset["zz"]}, application(spoilt))
    table, turn = tables["zz"], tables["zz"]["event"] // 2 % 10
    truth = expected("zz", {**table, "passed": table["passed"] & (turn >= 5)})
    for variation in ("nominal", "wildUp"):
        np.testing.assert_allclose(found.histogram["zz", variation, :, :].values(), truth)
    assert found.cutflow["zz"]["invalid score"].events == (table["passed"] & (turn < 2)).sum()
    assert "no value under the variations wildUp" in " ".join(found.warnings)


@pytest.mark.new_coffea
def test_a_chunks_output_is_small_when_sparse(fileset):
    def sizes(step):
        return runner()({"zz": fileset["zz"]}, lambda e: {len(pickle.dumps(step.process(e)))})

    sparse = training(lambda events: replace(observe(events), mask=events.bdt > 0.9))
    assert 20_000 < min(sizes(training())) < 50_000  # dense blocks would take more
    assert max(sizes(sparse)) < 6000
    # 18 cells with two float64: for five variations, and for 26 bins of a score in [0, 1].
    arrays = 18 * 16 * (5 + 26)
    assert arrays < min(sizes(application())) <= max(sizes(application())) < arrays + 4560


@pytest.mark.new_coffea
def test_outputs_add_without_changing_and_sit_beside_a_users_own(fileset, sums):
    step = training()
    outputs = runner(chunksize=120)(fileset, lambda events: [step.process(events) | {"n": 1}])
    before = pickle.dumps(outputs)
    for order in (outputs, outputs[::-1]):
        added = processor.accumulate(order)
        assert added.pop("n") == len(outputs)
        assert_same(step.postprocess(added, fileset=fileset), sums)
    assert pickle.dumps(outputs) == before


def test_a_dataset_that_lacks_a_variation_adds_its_nominal(fileset, tables):
    def varied_zz(events):
        own = observe(events)
        return own if events.metadata["dataset"] == "zz" else replace(own, variations=None)

    for name in ("zz", "top"):
        fileset[name]["metadata"]["process"] = "all"
    found = runner()(fileset, application(varied_zz))
    truth = expected("zz", tables["zz"], "scaleUp") + expected("top", tables["top"])
    np.testing.assert_allclose(found.histogram["all", "scaleUp", :, :].values(), truth)
    assert found.variations["higgs"] == ["sfDown", "sfUp"]
    assert found.roles == {"all": "background", "data": "data", "higgs": "signal"}


def test_labels_split_a_mixed_sample(fileset, tables):
    def labelled(events):
        return replace(observe(events), label=events.jets == 2)

    mixed = {"zz": {**fileset["zz"], "metadata": {"xsec": 2.0}}}
    found, table = runner()(mixed, application(labelled)), tables["zz"]
    truth = expected("zz", {**table, "passed": table["passed"] & (table["jets"] == 2)})
    np.testing.assert_allclose(found.histogram["zz (signal)", "nominal", :, :].values(), truth)
    assert tb.train(runner()(mixed, training(labelled)), 2).categorizer.categories == 2


def test_two_components_through_both_passes_on_dask(fileset, tables, client, tmp_path):
    axes = [
        hist.axis.Variable([110, 120, 124, 140], name="mass"),
        hist.axis.StrCategory(["0j", "1j"], name="jets"),
    ]

    def two(events):
        names = np.array(["0j", "1j", "2j"])[ak.to_numpy(events.jets)]
        return replace(observe(events), x={"jets": names, "mass": events.mass}, variations=None)

    run = runner(processor.DaskExecutor(client=client, status=False), chunksize=2000)
    tb.train(run(fileset, training(two, axes)), 2).categorizer.save(tmp_path / "c.json")
    cuts, table = tb.Categorizer.load(tmp_path / "c.json"), tables["top"]
    found = run(fileset, application(two, cuts)).histogram["top", "nominal", ...].values()
    for jets, name in enumerate(axes[1]):
        category = categorize(cuts, (table["mass"], name), table["bdt"])
        category[~table["passed"] | (table["jets"] != jets)] = -1
        truth = cell_sums(axes[0].edges, table["mass"], category, true_weights("top", table), 2)
        np.testing.assert_allclose(found[:, :, jets], truth.T)


def test_clamping_and_another_axis_for_the_templates(fileset, tables):
    cuts = tb.train(runner()(fileset, training(clamp=True)), 2).categorizer
    fine, table = hist.axis.Regular(12, 110, 140, name="mass"), tables["data"]
    found = runner()(fileset, application(categorizer=cuts, axis=fine)).histogram[
        "data", "nominal", sum, :
    ]
    truth = np.histogram(table["mass"][table["passed"]].clip(110, 139.9), fine.edges)[0]
    np.testing.assert_array_equal(found.values(), truth)


def test_cross_fitting_uses_cuts_that_never_saw_the_event(fileset, tables, sums):
    cuts = tb.train(sums, 2, method="exact").categorizer

    def without_fold_3(events):
        return replace(observe(events), mask=events.passed & (cuts.fold_of(events.event) != 3))

    with pytest.warns(tb.AnalysisWarning, match="folds are very uneven"):
        rest = runner()(fileset, training(without_fold_3, luminosity=1250))
    alone = tb.train(rest, 2, method="exact", max_mc_uncertainty=0.3 * 1.25**0.5).categorizer
    np.testing.assert_array_equal(
        cuts.thresholds(AXIS.centers, fold=3), alone.thresholds(AXIS.centers)
    )
    found = runner(chunksize=800)(fileset, application(categorizer=cuts, cross_fit=True)).histogram
    for name, table in tables.items():
        category = categorize(cuts, table["mass"], table["bdt"], cuts.fold_of(table["event"]))
        category[~table["passed"]] = -1
        truth = cell_sums(AXIS.edges, table["mass"], category, true_weights(name, table), 2)
        np.testing.assert_allclose(found[name, "nominal", :, :].values(), truth.T)
    other = application(
        lambda events: replace(observe(events), event_id=None), cuts, cross_fit=True
    )
    with pytest.raises(tb.InputError, match="same event_id"):
        tb.run(runner(), fileset, other)


class Existing(processor.ProcessorABC):
    def __init__(self):
        self.training, self.application = training(None), application(None)

    def process(self, events):
        selection = PackedSelection()
        selection.add("passed", events.passed)
        observables = replace(observe(events), mask=selection)
        events["category"] = self.application.categorize(events, observables)
        own = {"top": ak.sum(events.category == 2), "sums": self.training.fill(events, observables)}
        return {
            events.metadata["dataset"]: own,
            "templates": self.application.fill(events, observables),
        }

    def postprocess(self, output):
        return output, self.training.postprocess(output), self.application.postprocess(output)


@pytest.mark.new_coffea
def test_inside_a_users_processor(fileset, tables, sums, templates):
    output, own_sums, own_templates = runner(chunksize=1000)(fileset, Existing())
    assert_same(own_sums, sums)
    assert_same(own_templates, templates)
    assert output["data"]["top"] == expected("data", tables["data"])[2].sum()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda o, e: replace(o, score=o.score[1:]), "score has 2999 values for 3000"),
        (
            lambda o, e: replace(o, x=ak.singletons(ak.mask(o.x, e.passed))),
            "several values for each event",
        ),
        (lambda o, e: replace(o, mask=e.jets), "mask must be True or False"),
        (lambda o, e: replace(o, label=e.jets), "label must be 1"),
        (lambda o, e: replace(o, variations={"nominal": o}), "cannot be called"),
        (lambda o, e: replace(o, variations={"up": {"x": o.x[:5]}}), "variation 'up'"),
        (lambda o, e: replace(o, variations={"up": {"scor": o.x}}), "Did you mean 'score'"),
        (lambda o, e: (o.x, o.score), "Return tb.Observables"),
    ],
)
def test_bad_observables_name_dataset_and_field(fileset, change, words):
    with pytest.raises(tb.InputError, match=f"Dataset 'higgs'.*{words}"):
        tb.run(runner(), fileset, application(lambda events: change(observe(events), events)))


def test_bad_metadata_stops_the_pass_early(fileset):
    calls = []

    def counting(events):
        calls.append(events.metadata["dataset"])
        return observe(events)

    run = runner(processor_compression=None)
    with pytest.raises(tb.InputError, match="'higgs' has an xsec, but no luminosity"):
        tb.run(run, fileset, training(counting, luminosity=None))
    with pytest.raises(tb.InputError, match="4 dataset"):
        tb.run(
            run,
            fileset | {f"c{i}": fileset["zz"] for i in range(21)},
            training(counting, subdivisions=800),
        )
    assert calls == []
    del fileset["top"]["metadata"]["role"]
    with pytest.raises(tb.InputError, match="'top' has no role"):
        tb.run(run, fileset, training(counting))
    assert calls == ["top"]


@pytest.mark.new_coffea
def test_cut_events_are_refused(fileset):
    with pytest.raises(Exception, match="Pass the uncut events"):
        runner()(fileset, lambda events: application().process(events[events.passed]))
