import itertools

import hist
import numpy as np
import pytest
import thickbrick
from helpers import AXIS, CUTS, Events, quiet, scarce, toy_sums
from thickbrick.KernelRegression import NW_kerreg_1d
from truth import (
    DISTANCES,
    TOY,
    TOY_LIMIT,
    categorize,
    cell_sums,
    paper_step,
    toy_cells,
    toy_pearson,
)

import thickbrick_coffea as tb

TRUE_P = {"purity": "score", "training_ratio": 1.0}


def small_problem(seed, bins):
    random, n = np.random.default_rng(seed), 130 * bins
    label = random.random(n) < 0.4
    score = (random.binomial(7, np.where(label, 0.65, 0.4)) + 1) / 10
    weight = random.lognormal(0, 0.5, n) * np.where(random.random(n) < 0.1, -1, 1)
    return Events(random.uniform(0, bins, n), score, label, weight), hist.axis.Regular(
        bins, 0, bins
    )


def value(events, axis, category, name, least, most):
    """The distance in each bin, or -inf where a cell with events breaks a limit."""
    x, _, label, w = events
    terms = w * label, w * ~label, w * w * ~label, np.ones(len(w))
    s, b, v, n = (cell_sums(axis.edges, x, category, term, 4) for term in terms)
    with np.errstate(all="ignore"):
        sound = (b > 0) & (b >= least) & (np.sqrt(v) <= (most or np.inf) * b)
        return np.where(
            n == 0, 0, np.where(sound, DISTANCES[name](np.maximum(s, 0), b), -np.inf)
        ).sum(axis=1)


def all_values(events, axis, categories, reject, *rule):
    levels = itertools.combinations_with_replacement(
        np.arange(9) / 10 + 0.05, categories - (not reject)
    )
    return np.array(
        [
            value(events, axis, np.searchsorted(cuts, events.score) - reject, *rule)
            for cuts in levels
        ]
    )


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.parametrize(("least", "most"), [(0, None), (8, None), (0, 0.35)])
@pytest.mark.parametrize(("categories", "reject"), [(1, True), (2, True), (3, False)])
def test_exact_equals_brute_force(name, least, most, categories, reject):
    events, axis = small_problem(len(name) + least + categories, 3)
    limits = {"min_background": least, "max_mc_uncertainty": most}
    with quiet():
        sums = events.sums(axis=axis, folds=1)
        found = tb.train(sums, categories, reject=reject, distance=name, method="exact", **limits)
    achieved = value(events, axis, found.categorizer(events.x, events.score), name, least, most)
    best = all_values(events, axis, categories, reject, name, least, most).max(axis=0)
    np.testing.assert_allclose(achieved, best, rtol=1e-9)
    assert found.in_sample.distances[name] == pytest.approx(best.sum())


@pytest.mark.parametrize("seed", range(6))
def test_flat_equals_brute_force(seed):
    events, axis = small_problem(seed, 2)
    with quiet():
        plain = {"purity": "labels", "mc_statistics": False, "max_mc_uncertainty": 0.4}
        found = tb.train(events.sums(axis=axis), 2, method="flat", **plain)
    assert np.ptp(found.categorizer.thresholds(axis.centers)) == 0
    best = all_values(events, axis, 2, False, "kl", 0, 0.4).sum(axis=1).max()
    assert found.in_sample.distances["kl"] == pytest.approx(best)


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.parametrize("start", ["quantiles", "random"])
@pytest.mark.parametrize("reject", [True, False])
def test_lloyd_never_lowers_the_distance(name, start, reject):
    sums, options = scarce(len(name)).sums(folds=1), {"reject": reject, "distance": name}
    with quiet():
        result = tb.train(sums, 3, method=tb.Lloyd(start=start), **options)
        best = tb.train(sums, 3, method="exact", **options).in_sample.distances[name]
    distances = np.array([step.distance for step in result.history])
    assert len(distances) > 1
    assert (np.diff(distances) >= -1e-12 * distances[1:]).all()
    assert distances[-1] == pytest.approx(result.in_sample.distances[name])
    assert distances[-1] <= best * (1 + 1e-12)


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.parametrize("reject", [True, False])
def test_one_step_is_the_papers(name, reject):
    x, p, label, weight = scarce(3, negative=0)
    keep = x < 140
    x, p, label, weight = x[keep], p[keep], label[keep], weight[keep]
    ratio = weight[label].sum() / weight[~label].sum()
    start = tb.Categorizer(AXIS, [0.3, 0.5], reject=reject)
    sums = Events(x, p, label, weight).sums(categorizer=start)
    stepped = tb.lloyd_step(sums, distance=name, training_ratio=ratio)
    expected = paper_step(name, AXIS.index(x), p, weight, start(x, p), start.categories, reject)
    np.testing.assert_array_equal(stepped(x, p), expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "converged"),
        ({"max_steps": 2}, "limit of 2 steps"),
        ({"min_gain": 0.01}, "gain fell"),
        ({"min_reassigned": 0.05}, "reassigned"),
    ],
)
def test_lloyd_says_why_it_stopped(toy, options, words):
    assert words in tb.train(toy, 2, method=tb.Lloyd(**options)).stopped


def test_a_cycle_is_detected():
    from thickbrick_coffea.training.paper.lloyd_runs import LloydRun

    run = LloydRun(tb.Lloyd())
    assert [run.goes_on(1.0, 0.1, np.array([state])) for state in (1, 2, 1)] == [True, True, False]
    assert "cycle" in run.stopped


def test_starts_restarts_and_revival():
    sums = toy_sums(20_000, folds=1)

    def distance(**options):
        return tb.train(sums, 3, method=tb.Lloyd(**options)).in_sample.distances["kl"]

    best = tb.train(sums, 3, method="exact")
    assert distance(start=best.categorizer) == pytest.approx(best.in_sample.distances["kl"])
    assert distance(start=[2.0, 3.0]) > 0.99 * distance(start=best.categorizer)  # two start empty
    assert distance(start="random", seed=1) == distance(start="random", seed=1)
    assert distance(start="random", seed=1) != distance(start="random", seed=2)
    assert distance(restarts=3) > distance()
    with pytest.raises(tb.InputError, match="start has 2 categories"):
        distance(start=[0.5])


@pytest.fixture(scope="module")
def fine_toy():
    return toy_sums(300_000, axis=hist.axis.Regular(80, -10, 10), folds=1)


@pytest.mark.parametrize("case", TOY)
def test_the_toys_table_with_the_true_p(fine_toy, case):
    for method, reference in zip(("exact", "flat"), TOY[case], strict=True):
        result = tb.train(
            fine_toy, case[0], reject=case[1], distance="pearson", method=method, **TRUE_P
        )
        assert toy_pearson(result.categorizer) == pytest.approx(reference, rel=1e-3)


@pytest.mark.parametrize("method", ["exact", "lloyd"])
def test_the_toy_from_labels(fine_toy, method):
    result = tb.train(fine_toy, 3, reject=True, distance="pearson", method=method)
    assert toy_pearson(result.categorizer) > 0.99 * TOY[3, True][0]


def test_the_limit_of_many_categories(fine_toy):
    limits = tb.evaluate(tb.Categorizer(None, [0.5]), fine_toy).limits
    assert limits["pearson"] / 1000 == pytest.approx(TOY_LIMIT, rel=5e-3)


def test_pearson_leaves_the_background_flat_where_flat_cuts_sculpt_it(fine_toy):
    shapes = {}
    for method in ("exact", "flat"):
        result = tb.train(fine_toy, 1, reject=True, distance="pearson", method=method, **TRUE_P)
        background = toy_cells(result.categorizer)[1].reshape(10, -1).sum(axis=1)
        shapes[method] = (
            np.ptp(background) / background.mean(),
            result.in_sample.sculpting[0].distance,
        )
    assert max(shapes["exact"]) < 0.04
    assert min(shapes["flat"]) > 0.5


@pytest.mark.parametrize("distance", ["pearson", "classify"])
def test_these_cuts_ignore_any_scale_of_the_signal(distance):
    toy = tb.toy_sample(20_000)
    axis = hist.axis.Regular(8, -4, 4)

    def thresholds(scale, name=distance, **options):
        weight = toy.weight * np.where(toy.label, scale, 1)
        sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, weight, axis=axis, folds=1)
        return tb.train(sums, 3, distance=name, method="exact", **options).categorizer

    assert thresholds(1) == thresholds(1e-3) == thresholds(1, signal_strength=40)
    assert thresholds(1) == thresholds(3.0 ** np.floor(toy.x))
    assert thresholds(1, "neyman") != thresholds(1e-3, "neyman")


def test_trained_cuts_and_values_obey_the_order_of_strictness(fine_toy):
    results = [
        tb.train(fine_toy, 1, reject=True, distance=n, method="exact", **TRUE_P) for n in DISTANCES
    ]
    assert (np.diff([r.categorizer.thresholds([0.1])[0, 0] for r in results]) > 0).all()
    assert list(results[0].in_sample.normalised_distances) == list(DISTANCES)
    assert (np.diff(list(results[0].in_sample.normalised_distances.values())) > 0).all()


THEIRS = [
    "Neyman_chisq",
    "rev_Kullback_Leibler",
    "Bhattacharyya",
    "Jeffreys",
    "Kullback_Leibler",
    "Pearson_chisq",
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning:thickbrick[.]")
@pytest.mark.parametrize(("name", "theirs"), list(zip(DISTANCES, THEIRS, strict=True)))
def test_kernel_lloyd_agrees_with_thickbrick(name, theirs):
    toy = tb.toy_sample(25_000)
    sums = tb.TrainingSums.from_arrays(
        toy.x, toy.p, toy.label, toy.weight, axis=toy.axis, folds=1, subdivisions=10, slices=1024
    )
    method = tb.Lloyd(kernel="rectangular", bandwidth=0.25)
    options = {"reject": True, "distance": name, "method": method, "max_mc_uncertainty": None}
    ours = tb.train(sums, 2, **options, **TRUE_P).categorizer
    peer = thickbrick.Autocategorizer(
        2, True, theirs, NW_kerreg_1d, {"kernel": "rectangular", "bandwidth": 0.25}
    )
    peer.set_data(toy.x, toy.p)
    peer.initialize_categorizer()
    for _ in range(60):
        if not peer.training_step()["category_reassignment_count"]:
            break
    assert (
        ours(toy.x, toy.p) == peer.get_current_categorizer().categorize(toy.x, toy.p)
    ).mean() >= 0.99


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "triangular", "rectangular"])
def test_kernels_give_smooth_curves_near_the_optimum(kernel):
    sums = toy_sums(30_000, subdivisions=4, folds=3)
    result = tb.train(sums, 1, reject=True, distance="pearson", method=tb.Lloyd(kernel=kernel))
    assert "bandwidth" in result.reason
    assert toy_pearson(result.categorizer) > 0.995 * TOY[1, True][0]
    assert np.abs(np.diff(result.categorizer.thresholds(np.linspace(-5, 5, 5001)))).max() < 2e-3


def test_evaluation_equals_numpy_on_the_events():
    x, score, label, weight = events = scarce(5)
    cuts = tb.train(events.sums(), 2, reject=True).categorizer
    s, b = (
        cell_sums(AXIS.edges, x, categorize(cuts, x, score), weight * y, 2) for y in (label, ~label)
    )
    for sums in (events.sums(subdivisions=3), events.sums(categorizer=cuts)):
        found = tb.evaluate(cuts, sums, signal_strength=2)
        assert found.exact
        for name, formula in DISTANCES.items():
            assert found.distances[name] == pytest.approx(
                formula(2 * s[b > 0].clip(0), b[b > 0]).sum()
            )
        total = weight[x < 140] @ np.where(label, 2, 1)[x < 140]
        assert found.normalised_distances["kl"] == pytest.approx(2 * found.distances["kl"] / total)
    assert not tb.evaluate(CUTS, events.sums()).exact
