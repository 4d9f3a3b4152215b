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


def test_it_loses_little_beside_the_events_and_says_when_nothing_is_held_out():
    fine, own = (
        tb.train(s, 3) for s in (EVENTS.sums(), tb.TrainingSums.from_hist(filled(), roles=ROLES))
    )
    assert own.significance.value == pytest.approx(
        fine.significance.value, abs=1.5 * fine.significance.uncertainty
    )
    with pytest.warns(tb.AnalysisWarning, match="in sample"):
        result = tb.train(tb.TrainingSums.from_hist(filled(folds=1), roles=ROLES), 3)
    assert result.significance is None and "in sample" in result.verdict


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
