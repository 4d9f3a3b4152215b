import pickle

import hist
import numpy as np
import pytest
from helpers import AXIS, Events, quiet, scarce, templates_of, toy_sums
from scipy.spatial.distance import jensenshannon
from scipy.special import expit, logit
from scipy.stats import norm
from truth import TOY, cell_sums, toy_pearson

import thickbrick_coffea as tb

METHODS = [
    {"method": "auto"},
    {"method": "exact"},
    {"method": "exact", "purity": "calibrated"},
    {"method": "lloyd"},
    {"method": "flat"},
    {"method": "constant_efficiency"},
    {"method": "auto", "smooth": True},
    {"method": tb.Lloyd(kernel="gaussian", bandwidth=3.0)},
]


def cells_of(events, categorizer):
    """Background, its variance and the number of events."""
    x, score, label, weight = events
    terms = weight * ~label, weight**2 * ~label, np.ones(len(x))
    return [
        cell_sums(AXIS.edges, x, categorizer(x, score), t, categorizer.categories) for t in terms
    ]


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("reject", [True, False])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_limits_hold_on_the_events_whatever_the_method(options, reject, seed):
    events = scarce(seed, 3000)
    sums = events.sums(subdivisions=1 + 3 * seed, folds=3)
    result = tb.train(sums, 4, reject=reject, min_background=6, max_mc_uncertainty=0.25, **options)
    b, v, n = cells_of(events, result.categorizer)
    assert (n > 0).sum() > 8
    assert (b[n > 0] >= 6).all()
    assert (np.sqrt(v[n > 0]) <= 0.25 * b[n > 0]).all()
    for i in np.flatnonzero((n == 0).any(axis=1)) if not result.categorizer.smooth else ():
        assert f"[{AXIS.edges[i]:g}, {AXIS.edges[i + 1]:g})" in " ".join(result.notes)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_bins_without_signal_or_events_get_sensible_cuts(options):
    x, score, label, weight = scarce(2, 20_000)
    events = Events(*(column[x < 135] for column in (x, score, label, weight)))
    result = tb.train(events.sums(folds=3), 2, reject=True, **options)
    thresholds = result.categorizer.thresholds([112.5, 137.5])
    assert 0.02 < thresholds[0, 0] < 0.999
    # Only the paper's methods open a category where no background was simulated.
    is_the_papers = options["method"] not in ("auto", "flat", "constant_efficiency")
    assert (thresholds[:, 1] < 0.999).all() if is_the_papers else (thresholds[:, 1] > 1).all()
    assert thresholds[1, 0] < 0.999
    assert "hold no simulation" in " ".join(result.notes)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize(
    ("reject", "words"), [(True, "are rejected"), (False, "fail the requirements")]
)
def test_a_bin_that_cannot_meet_the_requirements_is_named(options, reject, words):
    with pytest.warns(tb.AnalysisWarning, match=rf"{words}.*mass \[135, 140\)"):
        result = tb.train(scarce(0).sums(folds=1), 2, reject=reject, min_background=65, **options)
    assert set(result.categorizer(137.0, np.linspace(0, 1, 50))) == {-1 if reject else 0}


def test_a_cell_emptied_by_negative_weights_is_not_attractive():
    x, score, label, weight = scarce(1, negative=0)
    lure = (
        np.full(40, 122.0),
        np.full(40, 0.999),
        np.arange(40) < 20,
        np.r_[np.ones(30), np.full(10, -1.01)],
    )
    events = Events(*map(np.concatenate, zip((x, score, label, weight), lure, strict=True)))
    with quiet():
        result = tb.train(events.sums(), 3, method="exact", max_mc_uncertainty=None)
    b, _, n = cells_of(events, result.categorizer)
    assert (b[n > 0] > 0).all()


@pytest.mark.parametrize("disguise", [lambda p: expit(2.5 * logit(p) + 1), lambda p: p**0.3])
def test_the_default_reaches_the_optimum_and_knows_it(disguise):
    result = tb.train(toy_sums(disguise=disguise, seed=3), 1, reject=True, distance="pearson")
    assert toy_pearson(result.categorizer, disguise) > 0.997 * TOY[1, True][0]
    assert result.gains
    assert result.method != "flat"
    assert list(result.candidates)[2:] == ["flat", "constant_efficiency", "curves", "free"]
    assert "over the best flat cuts" in result.verdict


def test_ample_simulation_overrules_the_smooth_model():
    random, n = np.random.default_rng(0), 400_000
    x, label = random.uniform(110, 140, n), np.arange(n) % 2 == 0
    # In each bin, the signal sets in sharply at a score of its own.
    onsets = np.array([0.2, 0.8, 0.3, 0.9, 0.1, 0.7])
    low = onsets[AXIS.index(x)] * label * (random.random(n) < 0.9)
    sums = Events(x, random.uniform(low, 1), label, np.full(n, 1e-3)).sums()
    found = tb.train(sums, 2).categorizer.thresholds(AXIS.centers)[0]
    np.testing.assert_allclose(found, onsets, atol=0.015)


def test_mc_statistics_enter_the_objective():
    x, score, label, weight = scarce(4, 9000, negative=0)
    sums = Events(x, score, label, weight * np.where(label | (score < 0.7), 20, 60)).sums(folds=1)
    plain, aware = (
        tb.train(sums, 2, method="exact", mc_statistics=m).in_sample for m in (False, True)
    )
    assert aware.significance() > plain.significance()
    assert plain.significance(mc_statistics=False) > aware.significance(mc_statistics=False)


def test_the_number_of_categories_is_the_least_that_serves():
    random, n = np.random.default_rng(1), 60_000
    label, x = np.arange(n) % 2 == 0, random.uniform(110, 140, n)
    level = np.where(
        label, random.choice(3, n, p=[0.1, 0.4, 0.5]), random.choice(3, n, p=[0.8, 0.17, 0.03])
    )
    three = Events(x, (level + random.random(n)) / 3, label, np.where(label, 1e-3, 1e-2))
    assert tb.train(three.sums()).categorizer.categories == 3
    assert tb.train(three._replace(score=random.random(n)).sums()).categorizer.categories == 1


@pytest.mark.parametrize(("goal", "z"), [("discovery", 5), ("limit", 1.96)])
def test_signal_strength_is_solved_for(goal, z):
    toy = tb.toy_sample(50_000, signal=1, background=50)
    sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=toy.axis, folds=1)
    result = tb.train(sums, 2, method="exact", signal_strength=goal)
    s, b = result.in_sample.signal, result.in_sample.background
    assert s.sum() == pytest.approx(result.signal_strength)
    squared = (
        (s + b) * np.log1p(s / (b + 1e-99)) - s
        if goal == "discovery"
        else s - b * np.log1p(s / (b + 1e-99))
    )
    assert np.sqrt(2 * squared.sum()) == pytest.approx(z, rel=3e-3)


def test_working_point_of_a_counting_experiment():
    random, label = np.random.default_rng(0), np.arange(400_000) % 2 == 0
    sums = tb.TrainingSums.from_arrays(None, random.normal(1.0 * label), label, axis=None)
    cuts = np.linspace(-1, 3, 4001)
    best = cuts[np.argmax(norm.sf(cuts - 1) ** 2 / norm.sf(cuts))]
    found = tb.train(sums, 1, reject=True, distance="pearson").categorizer
    assert found.thresholds()[0, 0] == pytest.approx(best, abs=0.1)
    assert found(None, [-5, 5]).tolist() == [-1, 0]


@pytest.mark.parametrize("method", ["auto", "exact", "lloyd", "flat"])
def test_regions_have_their_own_number_of_categories(method):
    events = scarce(0, 30_000)
    regions = [{"where": {"mass": (120, 130)}, "categories": 4}]
    result = tb.train(events.sums(), 2, regions=regions, method=method)
    assert (cells_of(events, result.categorizer)[2] > 0).sum(axis=1).tolist() == [2, 2, 4, 4, 2, 2]


@pytest.mark.parametrize("reject", [True, False])
@pytest.mark.parametrize("split", [0, 1])
def test_a_split_keeps_the_frozen_categories(reject, split):
    x, score, _, _ = events = scarce(0, 30_000)
    frozen = tb.train(events.sums(), 2, reject=reject, max_mc_uncertainty=0.18)
    finer = tb.train(events.sums(), 2, freeze=frozen.categorizer, split=split)
    after = finer.categorizer(x, score)
    assert set(after) == {-1, 0, 1, 2}
    np.testing.assert_array_equal(after - (after > split), frozen.categorizer(x, score))
    assert finer.in_sample.significance() > frozen.in_sample.significance()


def test_sculpting_and_constant_efficiency():
    events = scarce(0, 60_000)
    flat, constant = (tb.train(events.sums(), 2, method=m) for m in ("flat", "constant_efficiency"))
    background = cells_of(events, flat.categorizer)[0]
    expected = jensenshannon(background[:, 1], background.sum(axis=1), base=2)
    assert flat.in_sample.sculpting[1].distance == pytest.approx(expected)
    assert expected > 5 * flat.in_sample.sculpting[1].noise
    background = cells_of(events, constant.categorizer)[0]
    efficiency = background[:, 1] / background.sum(axis=1)
    np.testing.assert_allclose(efficiency, efficiency.mean(), rtol=0.1)
    assert abs(constant.cost.value) < 0.03


def test_sculpting_by_noise_is_predicted():
    x, _, label, weight = scarce(0)
    cut, found = tb.Categorizer(AXIS, [0.8]), []
    for seed in range(60):
        sums = Events(x, np.random.default_rng(seed + 100).random(4000), label, weight).sums(
            categorizer=cut
        )
        found.append(tb.evaluate(cut, sums).sculpting[1])
    observed, predicted = np.sqrt(np.mean(np.square(found), axis=0))
    assert observed == pytest.approx(predicted, rel=0.15)


def test_the_noise_of_a_category_is_that_of_its_own_events():
    """The cut removes a process of few heavy events, and leaves many light ones with a peak."""
    random = np.random.default_rng(0)
    x = np.r_[random.normal(125, 3, 8000), random.uniform(110, 140, 1000)]
    score = np.r_[random.uniform(0.6, 1, 8000), random.uniform(0, 0.4, 1000)]
    weight = np.repeat([0.001, 1.0], [8000, 1000])
    sums = Events(x, score, np.arange(9000) < 4000, weight).sums()
    distance, noise = tb.evaluate(tb.Categorizer(AXIS, [0.5]), sums).sculpting[1]
    assert distance > 0.4 and 0.01 < noise < 0.05


def test_calibration_finds_the_true_p_despite_negative_weights():
    toy, random = tb.toy_sample(100_000, signal=1, background=9), np.random.default_rng(1)
    weight = toy.weight * np.where(random.random(200_000) < 0.2, -1, 1)
    score = expit(0.5 * logit(toy.p) + toy.x / 10)
    axis = hist.axis.Regular(20, -4, 4)
    calibration = tb.calibrate(
        tb.TrainingSums.from_arrays(toy.x, score, toy.label, weight, axis=axis)
    )
    inside = np.abs(toy.x) < 4
    error = calibration(toy.x, score)[inside] - expit(logit(toy.p) - np.log(9))[inside]
    assert np.abs(error).mean() < 0.015  # half of it from the width of the bins
    assert calibration.closure.passes
    assert (np.diff(calibration(np.zeros(99), np.linspace(0, 1, 99))) >= 0).all()


def test_a_score_taken_as_p_is_checked(toy):
    assert tb.calibrate(toy, training_ratio=1).closure.passes
    with pytest.warns(tb.AnalysisWarning, match="not the probability"):
        tb.train(toy, 2, purity="score", training_ratio=2, method="exact")
    assert tb.calibrate(toy_sums(disguise=logit), training_ratio=1).closure.passes


def test_scan_rises_toward_the_limit(toy):
    scan = tb.scan(toy, [1, 2, 3], reject=True, method="exact", purity="calibrated")
    z = [result.significance.value for result in scan.results.values()]
    assert z[0] < z[1] < z[2] < scan.limit
    assert "With endless categories" in str(scan)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"categories": 0}, "categories"),
        ({"categories": 2.5}, "whole number"),
        ({"distance": "kullback"}, "Unknown distance"),
        ({"method": "loyd"}, "Did you mean 'lloyd'"),
        ({"min_background": -1}, "min_background"),
        ({"max_mc_uncertainty": 0}, "max_mc_uncertainty"),
        ({"signal_strength": 0}, "signal_strength"),
        ({"purity": "score"}, "training_ratio"),
        ({"distance": "classify", "reject": True}, "reject=False"),
        ({"regions": [{"where": {"mas": (110, 120)}, "categories": 2}]}, "Did you mean 'mass'"),
        ({"regions": [{"where": {"mass": (111, 120)}, "categories": 2}]}, "bin edges"),
        ({"regions": 2 * [{"where": {"mass": (110, 120)}, "categories": 2}]}, "overlaps"),
        ({"split": 0}, "freeze"),
    ],
)
def test_bad_options_name_the_mend(options, words):
    with pytest.raises(tb.InputError, match=words):
        tb.train(scarce(0).sums(), **{"categories": 2, **options})


@pytest.mark.parametrize(
    "options", [{"kernel": "gaussian", "bandwidth": 0}, {"bandwidth": 1.0}, {"kernel": "box"}]
)
def test_bad_kernels_are_refused_at_once(options):
    with pytest.raises(tb.InputError, match=r"bandwidth|kernel"):
        tb.Lloyd(**options)


@pytest.mark.parametrize(("label", "role"), [(0, "signal"), (1, "background")])
def test_a_missing_class_is_named(label, role):
    with pytest.raises(tb.InputError, match=f"no {role}"):
        tb.train(scarce(0)._replace(label=np.full(4000, label)).sums(), 2)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("n", [4, 60])
@pytest.mark.parametrize("values", [1, 2, 1000])
def test_degenerate_samples_train(options, n, values):
    x, score, label, _ = scarce(n, n)
    with quiet():
        sums = Events(x.clip(110, 139), np.floor(score * values) / values, label, np.ones(n)).sums()
        result = tb.train(sums, 3, **options)
    assert np.isfinite([*result.significance, result.in_sample.significance()]).all()
    assert np.isfinite(result.categorizer.thresholds(AXIS.centers)).all()


def test_method_flat_is_one_of_the_rivals():
    result = tb.train(scarce(0, 9000).sums(), 3, method="flat")
    assert result.significance == result.flat_significance
    assert result.significance == tb.train(scarce(0, 9000).sums(), 3).rivals["flat"]


def test_results_can_be_pickled():
    sums = scarce(0, 9000).sums()
    result, calibration = tb.train(sums, 2, method="lloyd"), tb.calibrate(sums)
    things = result, tb.scan(sums, [1]), calibration, sums, tb.Distance.named("pearson")
    copies = pickle.loads(pickle.dumps(things))
    assert list(map(str, copies)) == list(map(str, things))
    assert copies[0].categorizer == result.categorizer


def test_strong_sculpting_is_warned_of(toy):
    with pytest.warns(tb.AnalysisWarning, match="sculpt the background of category 0"):
        tb.train(toy, 1, reject=True, method="flat")
    assert not tb.train(toy, 1, reject=True, method="constant_efficiency").warnings


@pytest.mark.parametrize("clamped", ["neither", "sums", "both"])
@pytest.mark.parametrize("thresholds", [[], [0.5]])
def test_evaluate_counts_what_the_categorizer_accepts(clamped, thresholds):
    events, narrow = scarce(0), hist.axis.Regular(2, 120, 130, name="mass")
    cuts = tb.Categorizer(narrow, thresholds, clamp=clamped == "both")
    found = tb.evaluate(cuts, events.sums(clamp=clamped != "neither"))
    passing = ~events.label & (cuts(events.x, events.score) >= 0)
    assert found.exact
    assert found.background.sum() == pytest.approx(events.weight[passing].sum())
    assert not tb.evaluate(tb.Categorizer(narrow, thresholds, clamp=True), events.sums()).exact


@pytest.mark.parametrize("disguise", [logit, lambda p: 2 * p - 1])
def test_a_lloyd_step_finds_the_range_of_the_score(disguise):
    toy, axis = tb.toy_sample(20_000), hist.axis.Regular(5, -10, 10)

    def step(change):
        start = tb.Categorizer(axis, [change(0.5)])
        sums = Events(toy.x, change(toy.p), toy.label, toy.weight).sums(
            axis=axis, categorizer=start
        )
        return tb.lloyd_step(sums, training_ratio=1).thresholds(axis.centers)

    np.testing.assert_allclose(step(disguise), disguise(step(lambda p: p)), atol=1e-6)


@pytest.mark.parametrize("model", [None, tb.FitModel(rates={"rate": {"background": 1.1}})])
def test_a_peak_and_a_deeper_dip(model):
    x, score, label, weight = scarce(0, 30_000, negative=0)
    weight = np.where(label, np.where(x < 125, 0.1, -0.4), 1) * weight
    with quiet():
        result = tb.train(Events(x, score, label, weight).sums(), 2, model=model)
        roles = {"signal": label, "background": ~label}
        datasets = {
            (r, r): tb.Observables(x, score, weight=weight, mask=m) for r, m in roles.items()
        }
        true = templates_of(datasets, result.categorizer).significance(model=model)
    assert weight[label].sum() < 0
    assert abs(result.significance.value - true) < 2 * result.significance.uncertainty < 0.15 * true
    assert "negative in mass [125, 130)" in " ".join(result.notes)


def test_a_scan_keeps_its_aim():
    scan = tb.scan(scarce(0, 9000).sums(), [1, 2], signal_strength="limit", model=tb.FitModel())
    first, second = scan.results.values()
    assert second.signal_strength == first.signal_strength
    assert second.limit.value < first.limit.value


def test_a_verdict_is_only_of_cuts_that_were_tried():
    assert "were not tried" in tb.train(scarce(0, 9000).sums(), 2, method="flat").verdict
