"""Sums and templates from an analysis's own histogram."""

import hist
import numpy as np
import pytest
from helpers import AXIS, scarce, templates_of

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
EVENTS, ROLES = scarce(0, 40_000), {"h*": "signal", "*": "background"}
SHIFTED = EVENTS.score ** np.where(EVENTS.label, 1, 0.93)


def filled(last=None, of=lambda score: score, folds=5, storage=hist.storage.Weight):
    last = last or hist.axis.Regular(40, 0, 1, name="score")
    axes = [
        last,
        AXIS,
        *(hist.axis.StrCategory([], name=n, growth=True) for n in ("variation", "process")),
    ]
    histogram = hist.Hist(*axes, hist.axis.Integer(0, folds, name="fold"), storage=storage())
    for variation, score, own in (
        ("nominal", EVENTS.score, slice(None)),
        ("shapeUp", SHIFTED, ~EVENTS.label),
    ):
        values = (
            of(score),
            EVENTS.x,
            np.where(EVENTS.label, "higgs", "zz"),
            np.arange(len(score)) % folds,
        )
        value, x, process, fold = (one[own] for one in values)
        histogram.fill(value, x, variation, process, fold, weight=EVENTS.weight[own])
    return histogram if folds > 1 else histogram[{"fold": sum}]


def from_events(cuts):
    x, score, label, weight = EVENTS
    signal = tb.Observables(x, score, weight=weight, mask=label)
    background = tb.Observables(
        x, score, weight=weight, mask=~label, variations={"shapeUp": {"score": SHIFTED}}
    )
    return templates_of({("higgs", "signal"): signal, ("zz", "background"): background}, cuts)


@pytest.mark.parametrize("reject", [False, True])
def test_training_and_templates_equal_those_of_the_events(reject, tmp_path):
    tb.TrainingSums.from_hist(filled(), roles=ROLES).save(tmp_path / "sums.zip")
    sums = tb.TrainingSums.load(tmp_path / "sums.zip")
    result = tb.train(sums, 3, reject=reject, model=tb.FitModel())
    cuts, truth = result.categorizer, from_events(result.categorizer)
    assert sums.cutflow["zz"]["x off the axis"].weight == pytest.approx(
        EVENTS.weight[EVENTS.x >= 140].sum()
    )
    assert result.expected_fit.errors["mu"] == pytest.approx(truth.expected_fit().errors["mu"])
    by_category = filled(
        hist.axis.Integer(-1, 3, name="category"), lambda score: cuts(EVENTS.x, score)
    )
    for histogram in (filled(), by_category):
        found = tb.Templates.from_hist(histogram, cuts, roles=ROLES)
        assert found.variations == {"higgs": [], "zz": ["shapeUp"]}
        np.testing.assert_allclose(found.histogram.values(), truth.histogram.values(), atol=1e-9)
        np.testing.assert_allclose(
            found.histogram.variances(), truth.histogram.variances(), atol=1e-9
        )


def test_it_loses_little_beside_the_events_and_says_how_missing_folds_are_made():
    fine, own = (
        tb.train(s, 3) for s in (EVENTS.sums(), tb.TrainingSums.from_hist(filled(), roles=ROLES))
    )
    assert own.significance.value == pytest.approx(
        fine.significance.value, abs=1.5 * fine.significance.uncertainty
    )
    with pytest.warns(tb.AnalysisWarning, match="no axis of folds"):
        result = tb.train(tb.TrainingSums.from_hist(filled(folds=1), roles=ROLES), 3)
    assert result.significance.value == pytest.approx(own.significance.value, rel=0.05)
    assert any("split at random" in text for text in result.warnings)
    with pytest.raises(tb.InputError, match="cross_fit needs"):
        tb.ApplicationProcessor(None, result.categorizer, cross_fit=True)


def by_region():
    """Two signal regions with axes of their own, and a control region without a score."""
    whole = filled()
    return {
        "a": whole,
        "b": whole[{"mass": sum, "score": slice(None, None, 2j)}],
        "cr": whole[{"score": sum}],
    }


@pytest.mark.filterwarnings("ignore:List indexing")
@pytest.mark.parametrize("nesting", ["regions", "regions of datasets", "datasets of regions"])
def test_regions_and_datasets_may_be_nested_either_way(nesting, tmp_path):
    regions, processes = by_region(), ("higgs", "zz")
    given = {
        "regions": regions,
        "regions of datasets": {
            name: {p: own[{"process": p}] for p in processes} for name, own in regions.items()
        },
        "datasets of regions": {
            f"{p}_2018": {"cutflow": {}} | {n: own[{"process": [p]}] for n, own in regions.items()}
            for p in processes
        },
    }[nesting]
    options = {"roles": ROLES, "control_regions": ["cr"]}
    tb.TrainingSums.from_hist(given, signal_regions=["a", "b"], **options).save(tmp_path / "s.zip")
    model = tb.FitModel(free={"norm": "zz"}, variations=False)
    result = tb.train(tb.TrainingSums.load(tmp_path / "s.zip"), 2, model=model)
    templates = tb.Templates.from_hist(given, result.categorizers, **options)
    assert list(templates.regions) == ["a", "b", "cr"]
    for name, histogram in regions.items():
        ours = templates.regions[name].histogram["zz", "shapeUp", ...]
        assert ours.sum().value == pytest.approx(
            histogram[{"process": "zz", "variation": "shapeUp"}].sum().value
        )
    assert templates.expected_fit().errors == pytest.approx(result.expected_fit.errors)


def test_an_axis_may_tell_the_regions_apart_and_doubts_are_refused():
    histogram = hist.Hist(
        hist.axis.StrCategory(["ee", "mm", "unused"], name="channel"),
        hist.axis.Regular(4, 0, 1, name="score"),
        storage=hist.storage.Weight(),
    ).fill(["ee", "mm", "mm"], 0.6)
    given = {"higgs": histogram, "zz": histogram * 10}
    sums = tb.TrainingSums.from_hist(
        given, roles=ROLES, names={"region": "channel"}, signal_regions=["ee", "mm"]
    )
    assert [own.cutflow["zz"]["accepted"].weight for own in sums.regions.values()] == [10, 20]
    for wrong, options, message in (
        (given, {"signal_regions": ["ee"]}, "Nothing tells the regions ee apart in higgs"),
        ({"ee": given}, {"signal_regions": ["ee", "em"]}, "No histogram .* 'em'"),
        ({"ee": given}, {}, "holds a dict of higgs"),
        (given, {"control_regions": ["mm"]}, "some as signal regions"),
        (given, {"names": {"process": "sample"}}, "no axis 'sample'"),
        (given | {"ww": histogram[:, ::2j]}, {}, "differ in their axes"),
    ):
        with pytest.raises(tb.InputError, match=message):
            tb.TrainingSums.from_hist(wrong, roles=ROLES, **options)


def test_what_is_not_clear_is_refused():
    renamed = filled(hist.axis.Regular(40, 0, 1, name="bdt"))
    assert tb.TrainingSums.from_hist(renamed, roles=ROLES, names={"score": "bdt"}).folds == 5
    for call, message in (
        (lambda: tb.TrainingSums.from_hist(renamed, roles=ROLES), "needs an axis of the score"),
        (
            lambda: tb.TrainingSums.from_hist(filled(), roles={"h*": "signal"}),
            "'zz' needs one role",
        ),
        (
            lambda: tb.TrainingSums.from_hist(filled(storage=hist.storage.Double), roles=ROLES),
            "MC errors",
        ),
        (
            lambda: tb.TrainingSums.from_hist(filled(), roles=ROLES, names={"nominal": "central"}),
            "nominal variation",
        ),
        (
            lambda: tb.Templates.from_hist(filled(), tb.Categorizer(AXIS, [0.51]), roles=ROLES),
            "0.51 is no edge",
        ),
    ):
        with pytest.raises(tb.InputError, match=message):
            call()


def by_year(name, events, process="zz"):
    """Only the second year is filled for the variation."""
    names = (hist.axis.StrCategory([], name=n, growth=True) for n in ("process", "variation"))
    year, score = (
        hist.axis.IntCategory([17, 18], name=name),
        hist.axis.Regular(2, 0, 1, name="score"),
    )
    histogram = hist.Hist(*names, year, score, storage=hist.storage.Weight())
    for variation, value, weight in (("nominal", 17, 1), ("nominal", 18, 2), ("jerUp", 18, 3)):
        histogram.fill(process, variation, value, np.full(events, 0.7), weight=weight)
    return tb.Templates.from_hist(histogram, tb.Categorizer(None, []), roles=ROLES)


@pytest.mark.parametrize(
    ("axis", "events", "truth"),
    [("year", 1, [1, 3]), ("lepton", 20, [20, 60]), ("jets", 1, [0, 3])],
)
def test_a_year_or_channel_without_a_variation_keeps_its_nominal_yield(axis, events, truth):
    templates = by_year(axis, events)
    assert templates.histogram["zz", "jerUp", 0, :].values().tolist() == truth
    assert any("jerUp" in warning for warning in templates.warnings) == bool(truth[0])


def test_a_pattern_does_not_unblind_data():
    with pytest.raises(tb.InputError, match="'Data2018' is named like collision data"):
        by_year("year", 1, "Data2018")
