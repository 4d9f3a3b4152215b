import hist
import numpy as np
import pytest
from helpers import AXIS, Events, quiet, scarce, toy_sums
from truth import asimov_z, categorize, cell_sums, expected_limit, toy_cells

import thickbrick_coffea as tb


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_noise_claims_no_gain(method):
    """The score is useless, so all cuts have the Z of no cut, however much noise they follow."""
    pulls = []
    claims = 0
    for seed in range(12):
        x, _, label, weight = scarce(seed, 9000)
        sums = Events(x, np.random.default_rng(seed + 100).random(9000), label, weight).sums()
        with quiet():
            result = tb.train(sums, 3, method=method)
        claims += result.gains
        pulls.append(result.gain.value / (result.gain.uncertainty or 1))
        uncut = tb.evaluate(tb.Categorizer(AXIS, []), sums).significance()
        # Needless cells let noise into the fit, so they achieve a little less.
        assert 0.9 * uncut < result.significance.value < uncut + result.significance.uncertainty
    assert claims <= 1
    assert np.mean(pulls) < 0.7


@pytest.mark.slow
def test_held_out_z_is_unbiased_and_its_error_covers():
    pulls, optimism = [], []
    for seed in range(30):
        toy = tb.toy_sample(1500, signal=30, background=300, seed=seed)
        axis = hist.axis.Regular(8, -10, 10)
        sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=axis)
        result = tb.train(sums, 2, method="exact")
        s, b = (
            cells.reshape(8, -1, 2).sum(axis=1)
            for cells in toy_cells(result.categorizer, columns=160)
        )
        true = asimov_z(30 * s, 300 * b, 60 * b)
        pulls.append((result.significance.value - true) / result.significance.uncertainty)
        optimism.append((result.in_sample.significance() - true) / result.significance.uncertainty)
    assert -0.7 < np.mean(pulls) < 0.35 < np.mean(optimism)
    assert 0.65 < np.std(pulls) < 1.5


@pytest.mark.slow
def test_the_noise_of_the_weights_is_counted():
    """With 20 events of each class in a cell, the raw sums claim some 10% too much Z², and the fit
    achieves as much too little. The weights of the four training folds have 16."""
    axis, random, found, raw = hist.axis.Regular(40, 0, 1), np.random.default_rng(0), [], []
    for _ in range(30):
        label = np.arange(1600) < 800
        events = Events(
            random.random(1600), random.random(1600), label, np.where(label, 1e-3, 1e-2)
        )
        result = tb.train(events.sums(axis=axis), 1, method="exact", max_mc_uncertainty=None)
        found.append(result.significance.value**2)
        raw.append(result.in_sample.significance() ** 2)
    true = asimov_z(np.full(40, 0.02), np.full(40, 0.2), np.full(40, 0.002)) ** 2
    assert np.mean(raw) > 1.07 * true
    assert np.mean(found) == pytest.approx(true / (1 + 2 / 16), rel=0.03)


def test_a_split_keeps_the_frozen_thresholds_of_each_fold():
    sums = scarce(0, 9000).sums()
    frozen = tb.train(sums, 2, method="exact").categorizer
    split = tb.train(sums, 2, freeze=frozen, split=0, method="exact").categorizer
    by_fold = [frozen.thresholds(AXIS.centers, fold=fold)[0] for fold in range(5)]
    assert not np.array_equal(by_fold[0], by_fold[1])
    for fold, kept in enumerate(by_fold):
        np.testing.assert_array_equal(split.thresholds(AXIS.centers, fold=fold)[1], kept)


def test_the_limit_counts_mc_statistics():
    """One cell with b = 10⁴ ± 500. In the Gaussian limit, the limit is 1.96 √(b + 500²)."""
    label = np.arange(800) < 400
    sums = Events(None, np.full(800, 0.5), label, np.where(label, 1.0, 25.0))
    with quiet():
        result = tb.train(sums.sums(axis=None, folds=1), 1, signal_strength="limit")
    assert 400 * result.signal_strength == pytest.approx(1.96 * (1e4 + 500**2) ** 0.5, rel=0.05)


@pytest.mark.parametrize("model", [None, tb.FitModel()])
@pytest.mark.parametrize("weight", [0.05, 1.0, 30.0])
def test_every_limit_profiles_scarce_simulation(model, weight):
    """With 15 simulated events, merely widening the variance would be off by up to 39%."""
    label = np.arange(115) < 100
    events = Events(None, np.full(115, 0.5), label, np.where(label, 0.1, weight))
    with quiet():
        sums = events.sums(axis=None, folds=1)
        result = tb.train(sums, 1, signal_strength="limit", model=model)
    true = expected_limit(*np.array([[10.0], [15 * weight], [15 * weight**2]]))
    assert result.signal_strength == pytest.approx(true, rel=2e-3)
    row = next(
        line for line in str(result.details).splitlines() if line.startswith("  learned cuts")
    )
    assert float(row.split()[-1]) == pytest.approx(true, rel=2e-3)


def test_held_out_cells_are_those_of_each_fold_under_its_own_cuts():
    """With ample events nothing is merged or subtracted, so numpy on the events gives the Z."""
    toy, event = tb.toy_sample(200_000, signal=50, background=1000), np.arange(400_000)
    axis = hist.axis.Regular(4, -6, 6)
    sums = Events(toy.x, toy.p, toy.label, toy.weight).sums(axis=axis, event_id=event)
    result = tb.train(sums, 2, method="exact")
    category = categorize(result.categorizer, toy.x, toy.p, result.categorizer.fold_of(event))
    s, b, v = (
        cell_sums(axis.edges, toy.x, category, w, 2)
        for w in (toy.weight * toy.label, toy.weight * ~toy.label, toy.weight**2 * ~toy.label)
    )
    assert result.significance.value == pytest.approx(asimov_z(s, b, v), rel=5e-4)
    assert result.significance.value < result.in_sample.significance()


def test_the_flat_baseline_is_held_out_too():
    """With one bin, the exact cuts on the labels are flat cuts: the two figures nearly agree."""
    sums = scarce(3, 1500).sums(axis=None)
    result = tb.train(sums, 4, method="exact", purity="labels", mc_statistics=True)
    assert abs(result.gain.value) < 2 * result.gain.uncertainty < 0.15
    in_sample = tb.evaluate(result.rival_categorizers["flat"][""], sums).significance()
    assert result.rivals["flat"].value < 0.98 * in_sample


def test_cuts_without_a_fold_are_trained_for_the_full_luminosity():
    """The floor on the background binds in the top cell, and must bind alike in every fold."""
    toy = tb.toy_sample(100_000, signal=1000, background=1000)
    sums = Events(None, toy.p, toy.label, toy.weight).sums(axis=None)
    cuts = tb.train(sums, 1, reject=True, min_background=300).categorizer
    for fold in range(5):
        passing = ~toy.label & (toy.p >= cuts.thresholds(fold=fold)[0, 0])
        assert toy.weight[passing].sum() == pytest.approx(300, rel=0.02)


def test_the_error_of_the_gain_is_paired():
    result = tb.train(toy_sums(20_000), 4)
    alone = result.significance.uncertainty / result.significance.value
    assert 0 < result.gain.uncertainty < alone / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_figure_under_auto_is_that_of_the_categorizer(seed):
    sums = scarce(seed, 3000).sums(axis=None)
    result = tb.train(sums, method="exact")
    fixed = tb.train(sums, result.categorizer.categories, method="exact")
    assert result.categorizer == fixed.categorizer
    assert result.significance == fixed.significance


@pytest.mark.parametrize("model", [None, tb.FitModel(rates={"rate": {"background": 1.2}})])
@pytest.mark.parametrize(
    "options",
    [{"method": "flat"}, {"method": "lloyd"}, {"method": "constant_efficiency", "rebin": True}],
    ids=str,
)
def test_a_folds_cuts_have_not_seen_its_events(options, model):
    events = scarce(0, 9000)
    event = np.arange(9000)

    def train(events):
        with quiet():
            return tb.train(events.sums(event_id=event, folds=3), 2, model=model, **options)

    before = train(events)
    inside = before.categorizer.fold_of(event) == 0
    heavier = events.weight * np.where(inside & (events.score > 0.6) & ~events.label, 3, 1)
    after = train(events._replace(weight=heavier))
    assert after.method == before.method

    def thresholds(result, fold):
        return result.categorizer.thresholds(AXIS.centers, fold=fold)

    np.testing.assert_array_equal(thresholds(after, 0), thresholds(before, 0))
    assert any((thresholds(after, f) != thresholds(before, f)).any() for f in (1, 2))


@pytest.mark.parametrize("earlier", [{"folds": 1}, {"folds": 3}, {"event_id": 7 * np.arange(9000)}])
@pytest.mark.parametrize("use", ["freeze", "start"])
def test_cuts_that_saw_the_held_out_events_claim_no_gain(earlier, use):
    events, identified = scarce(0, 9000), {"event_id": np.arange(9000)}

    def train(**filling):
        cuts = tb.train(events.sums(**identified | filling), 2, method="exact").categorizer
        given = (
            {"freeze": cuts, "split": 0} if use == "freeze" else {"method": tb.Lloyd(start=cuts)}
        )
        return tb.train(events.sums(**identified), 2, **given)

    assert train().independent
    with pytest.warns(tb.AnalysisWarning, match=f"given as {use} may have been trained"):
        result = train(**earlier)
    assert not result.gains and "too high" in result.verdict
