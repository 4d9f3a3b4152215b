"""What a reviewer asks of the default cuts, judged on the events."""

import hist
import numpy as np
import pytest
from helpers import AXIS, Events, quiet, scarce
from scipy.optimize import minimize
from scipy.special import expit, logit
from truth import cell_sums

import thickbrick_coffea as tb

FINE_AXIS = hist.axis.Regular(12, 100, 160, name="mass")
MODEL = tb.FitModel(rates={"peak_rate": {"peak": 1.2}, "falling_rate": {"falling": 1.1}})


def search(seed, n, factor=1, **options):
    """A signal over a peaking and a falling background, with two shape uncertainties."""
    random = np.random.default_rng(seed)
    process = np.repeat(["signal", "peak", "falling"], n)
    x = np.r_[random.normal(125, 7, n), random.normal(112, 12, n), 100 + random.exponential(50, n)]
    t = random.normal(np.repeat([2.0, 0.8, -0.7], n))
    weight = np.repeat([150, 3000, 30_000], n) / n * factor
    variations = {}
    for side, sign in (("Up", 1), ("Down", -1)):
        variations["tilt" + side] = {
            "weight": weight * np.exp(sign * 0.08 * t * (process == "falling"))
        }
        variations["scale" + side] = {"x": x * (1 + sign * 0.02 * (process == "peak"))}
    events = Events(x, expit(t), process == "signal", weight)
    return events, events.sums(axis=FINE_AXIS, process=process, variations=variations, **options)


@pytest.mark.parametrize("seed", range(4))
def test_with_a_model_the_cuts_are_smooth_ordered_and_open_only_over_background(seed):
    events, sums = search(seed, 60_000)
    with quiet():
        result = tb.train(sums, 3, model=MODEL)
    assert result.method == "curves"
    cuts = logit(result.categorizer.thresholds(FINE_AXIS.centers).clip(0.01, 0.999))
    assert np.sqrt(np.mean(np.diff(cuts, 2) ** 2)) < 1
    category = result.categorizer(events.x, events.score)
    signal, background = (
        cell_sums(FINE_AXIS.edges, events.x, category, events.weight * (events.label == label), 3)
        for label in (True, False)
    )
    assert (np.diff(signal.sum(axis=0) / background.sum(axis=0)) > 0).all()
    for c in range(3):
        reached = result.categorizer(*np.meshgrid(FINE_AXIS.centers, np.linspace(0, 1, 999))) == c
        assert (background[reached.any(axis=0), c] > 0).all()


@pytest.mark.slow
def test_z_is_right_when_simulation_is_scarce():
    """The truth is the fit to a large sample, with the MC errors of the small one."""
    large, _ = search(100, 400_000)
    ratios = []
    for seed in range(8):
        with quiet():
            result = tb.train(search(seed, 10_000)[1], 3, model=MODEL)
        ratios.append(result.significance.value / true_z(large, result.categorizer, 40))
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)


def true_z(events, cuts, scarcity):
    x, score, label, weight = events
    peak, falling = (np.arange(len(x)) // (len(x) // 3) == k for k in (1, 2))

    def cells(weight, x=x):
        return cell_sums(FINE_AXIS.edges, x, cuts(x, score), weight, 3).ravel()

    signal = cells(weight * label)
    background = cells(weight * ~label)
    control = background**2 / (scarcity * cells(weight**2 * ~label) + 1e-300)
    slopes = np.array(
        [
            np.log(1.2) * cells(weight * peak),
            np.log(1.1) * cells(weight * falling),
            cells(weight * falling * 0.08 * logit(score)),
            (cells(weight * peak, 1.02 * x) - cells(weight * peak, 0.98 * x)) / 2,
        ]
    )

    def deviance(pulls):
        """The simulation of each cell is a control sample, whose factor is profiled."""
        used = background > 0
        data = (signal + background)[used]
        mean = np.maximum(background + pulls @ slopes, 1e-3 * background)[used]
        factor = (data + control[used]) / (mean + control[used])
        terms = data * np.log(data / (factor * mean)) - control[used] * np.log(factor)
        return 2 * terms.sum() + pulls @ pulls

    return minimize(deviance, np.zeros(4)).fun ** 0.5


def test_the_movement_is_the_share_of_the_signal_that_changes_category():
    events = scarce(0, 20_000, negative=0)
    result = tb.train(events.sums(folds=2), 3)
    x, score, _, weight = (column[events.label] for column in events)
    first, second = (
        (score >= result.categorizer.thresholds(x, fold=fold)).sum(axis=0) for fold in range(2)
    )
    assert result.movement == pytest.approx(np.average(first != second, weights=weight), abs=1e-3)
    assert result.movement > 0


@pytest.mark.parametrize("seed", range(4))
def test_the_last_digits_of_the_weights_change_nothing(seed):
    events = scarce(seed, 6000)
    jitter = 1 + 1e-15 * np.random.default_rng(seed).integers(-4, 5, 6000)
    model = tb.FitModel(rates={"rate": {"background": 1.2}})
    with quiet():
        first, second = (
            tb.train(events._replace(weight=weight).sums(axis=AXIS, folds=2), 3, model=model)
            for weight in (events.weight, events.weight * jitter)
        )
    assert first.categorizer == second.categorizer


def test_a_folds_curves_have_not_seen_its_events():
    event = np.arange(3 * 60_000)

    def train(factor):
        with quiet():
            result = tb.train(search(0, 60_000, factor, event_id=event, folds=3)[1], 3, model=MODEL)
        assert result.method == "curves"
        return result.categorizer

    before = train(1)
    after = train(np.where(before.fold_of(event) == 0, 0.5 + event % 2, 1))
    for fold in range(3):
        thresholds = (cuts.thresholds(FINE_AXIS.centers, fold=fold) for cuts in (before, after))
        assert np.array_equal(*thresholds) == (fold == 0)


def test_a_bin_whose_scores_are_all_alike_stays_in_the_lowest_category():
    x, score, label, weight = scarce(0, 30_000, negative=0)
    sums = Events(x, np.where(x > 135, 1e-9, score), label, weight).sums()
    with quiet():
        cuts = tb.train(sums, 3, reject=True, method="constant_efficiency").categorizer
    assert cuts(137.0, 1e-9) == 0
    assert cuts(122.0, 0.99) == 2
