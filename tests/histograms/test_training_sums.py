import hist
import numpy as np
import pytest
from helpers import AXIS, CUTS, Events, quiet, scarce, toy_sums
from scipy.special import logit
from truth import TOY, categorize, cell_sums, toy_pearson

import thickbrick_coffea as tb


def test_sums_equal_numpy():
    x, score, label, weight = events = scarce(0)
    sliced, coarse = events.sums().histogram, events.sums(categorizer=CUTS).histogram
    terms = {"w": weight, "w2": weight**2, "wp": weight * score, "wy": weight * label}
    for name, term in terms.items():
        expected = np.histogram2d(x, score, (AXIS.edges, sliced.axes["score"].edges), weights=term)[
            0
        ]
        # In a slice, p is that of its middle.
        slack = 0.005 * np.abs(expected).max() if name == "wp" else 1e-12
        np.testing.assert_allclose(sliced[name, sum, :, :].values(), expected, atol=slack)
        expected = cell_sums(AXIS.edges, x, categorize(CUTS, x, score) + 1, term, 4)
        np.testing.assert_allclose(coarse[name, sum, :, :].values(), expected, atol=1e-12)


def test_scores_of_exactly_zero_and_one_are_kept():
    sums = Events(
        np.full(4, 120.0), np.array([0, 1.0, 0, 1]), np.array([0, 0, 1, 1]), np.ones(4)
    ).sums()
    assert sums.histogram["w", sum, sum, :].values().sum() == 4


@pytest.mark.parametrize(
    "disguise", [lambda p: p, lambda p: 2 * p - 1, logit, lambda p: 3 * logit(p)]
)
def test_all_usual_score_ranges_work_unasked(disguise):
    result = tb.train(toy_sums(disguise=disguise), 3, distance="pearson")
    assert toy_pearson(result.categorizer, disguise) > 0.997 * TOY[3, False][0]


@pytest.mark.parametrize(
    ("disguise", "given", "words", "mend"),
    [
        (lambda p: 0.5 + p / 100, "auto", r"score_range=\(0\.[45]", (0.5, 0.51)),
        (lambda p: 1e6 * p, "auto", "outside", (0, 1e6)),
        (logit, (0, 1), '"logit"', "logit"),
    ],
)
def test_an_unresolved_score_is_told_what_to_set(disguise, given, words, mend):
    with pytest.warns(tb.AnalysisWarning, match=words):
        toy_sums(5000, disguise=disguise, score_range=given)
    assert toy_sums(5000, disguise=disguise, score_range=mend).warnings == []


@pytest.mark.parametrize("seed", range(4))
def test_order_and_merging_change_nothing(seed):
    events, random = scarce(seed), np.random.default_rng(seed)
    parts = np.split(random.permutation(4000), np.sort(random.integers(1, 3999, 3)))
    merged = sum(Events(*(column[part] for column in events)).sums() for part in parts)
    np.testing.assert_allclose(
        merged.histogram.values(), events.sums().histogram.values(), atol=1e-12
    )
    with quiet():
        assert tb.train(merged, 3).categorizer == tb.train(events.sums(), 3).categorizer


def test_unusable_events_are_counted_and_reported():
    x = [120, np.nan, -999, 120, 120, 120, 300, None]
    score = [0.5, 0.5, 0.5, np.inf, 0.5, 0.5, 0.5, 0.5]
    with pytest.warns(tb.AnalysisWarning, match="1 with an invalid weight, 3 with an invalid x"):
        sums = Events(
            x, score, [1, 1, 1, 1, 1, None, 0, 0], [1, 2, 4, 8, np.nan, 16, 32, 64]
        ).sums()
    assert sums.cutflow["arrays"] == {
        "invalid weight": (1, 0),
        "invalid x": (3, 70),
        "invalid score": (1, 8),
        "invalid label": (1, 16),
        "x off the axis": (1, 32),
        "accepted": (1, 1),
    }


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axis": hist.axis.Regular(5, 110, 140, name="mass")}, "axes differ"),
        ({"folds": 3}, "folds differ"),
        ({"slices": 100}, "slices differ"),
        ({"categorizer": CUTS}, "categorizers differ"),
    ],
)
def test_unlike_sums_do_not_add(options, words):
    with pytest.raises(tb.InputError, match=words):
        scarce(0).sums() + scarce(1).sums(**options)


def test_the_same_events_do_not_add():
    with pytest.raises(tb.InputError, match="same events"):
        scarce(0).sums() + scarce(1).sums() + scarce(0).sums()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axis": [hist.axis.Regular(1000, 0, 1, name=n) for n in "ab"]}, "Use fewer bins"),
        ({"axis": (20, 110, 150)}, "hist axis"),
        ({"axis": hist.axis.Regular(2, 0, 1, name="score")}, "another name"),
        ({"axis": hist.axis.Variable([0, np.inf])}, "clamp=True"),
        ({"folds": 0}, "folds must"),
        ({"score_range": (1, 0)}, "rising pair"),
    ],
)
def test_bad_layouts_are_refused(options, words):
    with pytest.raises(tb.InputError, match=words):
        scarce(0).sums(**options)


def test_a_backwards_score_is_named_with_its_area():
    random = np.random.default_rng(0)
    label, x = np.arange(20_000) % 2 == 0, random.uniform(110, 140, 20_000)
    score = random.normal(-1.0 * label)
    # Two unit Gaussians one apart: Φ(−1 / √2) = 0.240.
    with pytest.warns(tb.AnalysisWarning, match=r"lower than the background .* 0\.24\)"):
        tb.TrainingSums.from_arrays(x, score, label, axis=AXIS)


@pytest.mark.parametrize("seed", range(20))
def test_noise_is_not_taken_for_a_backwards_score(seed):
    events = scarce(seed, negative=0.3)
    # It falls with x, and the signal lies at the higher x, so only bin by bin is it noise.
    score = np.random.default_rng([1, seed]).normal(-((events.x - 110) // 5) / 2)
    assert not events._replace(score=score).sums().warnings


@pytest.mark.parametrize("distinct", [1, 2, 4])
def test_an_event_id_with_few_values_is_noticed(distinct):
    with pytest.warns(tb.AnalysisWarning, match="folds are very uneven"):
        scarce(0).sums(event_id=np.arange(4000) % distinct)


def test_a_networks_column_of_scores_is_taken_as_it_is():
    events = scarce(0)
    column = events._replace(score=events.score[:, None])
    assert column.sums().histogram == events.sums().histogram
