"""The achieved figure, the rules and the guards, against known distributions and plain numpy."""

import pickle

import hist
import numpy as np
import pyhf
import pytest
from helpers import templates_of
from scipy.special import expit, logit
from scipy.stats import norm

import thickbrick_coffea as tb
from thickbrick_coffea.binning.grid import Grid
from thickbrick_coffea.fit.asimov import asimov_q0
from thickbrick_coffea.training.cuts.layouts import ChosenBins
from thickbrick_coffea.training.cuts.search import CellRequirements, Search
from thickbrick_coffea.training.objectives.objective import Objective

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
SIGNAL, BACKGROUND, SHIFT, JITTER = 50, 5000, 0.05, 0.1
MODEL = tb.FitModel(rates={"rate": {"background": 1.1}})
SIDES = {"jesUp": 1, "jesDown": -1}


def draw(seed, n=20_000):
    """x is pure noise. An energy scale shifts the background's score, and moves each event's score
    and x by an amount of its own, which makes the shifted templates noisy."""
    random = np.random.default_rng(seed)
    roles = {}
    for role, mean, total in (("signal", 1.5, SIGNAL), ("background", 0.0, BACKGROUND)):
        x, t = random.random(n), random.normal(mean, 1, n)
        moves = JITTER * random.normal(size=(2, n)) + [[0], [SHIFT]]
        moves *= role == "background"
        variations = {
            name: {
                "x": (x + sign * moves[0]) % 1,
                "score": expit(t + sign * moves[1]),
            }
            for name, sign in SIDES.items()
        }
        weight = np.full(n, total / n)
        roles[role, role] = tb.Observables(x, expit(t), weight=weight, variations=variations)
    return roles


def sums_of(roles, bins):
    axis = hist.axis.Regular(bins, 0, 1, name="x") if bins else None
    return sum(
        tb.TrainingSums.from_arrays(
            events.x,
            events.score,
            np.full(len(events.x), role == "signal"),
            events.weight,
            axis=axis,
            process=role,
            variations=events.variations,
        )
        for (role, _), events in roles.items()
    )


def true_achieved(roles, cuts, bins, shift=None):
    """The formula, with the weights from these events' templates and the rest in closed form."""
    thresholds = cuts.thresholds((np.arange(bins) + 0.5) / bins).clip(0, 1)
    edges = logit(np.pad(thresholds, [(1, 1), (0, 0)], constant_values=(0, 1)))
    signal, background = roles.values()

    def filled(x, score):
        cell = cuts(x, score) * bins + (x * bins).astype(int)
        return np.bincount(cell, minlength=cuts.categories * bins) / len(x)

    def share(mean, width=1.0):
        return np.diff(norm.cdf(edges, mean, width), axis=0).ravel() / bins

    def variance(s, b):
        return b * (1 + background.weight[0]) + s / 3

    s, b = (
        SIGNAL * filled(signal.x, signal.score),
        BACKGROUND * filled(background.x, background.score),
    )
    if shift is None:
        up, down = (filled(**background.variations[name]) for name in SIDES)
        shift = BACKGROUND * (up - down) / 2
    shifts = np.array([b * np.log(1.1), shift])
    u = np.linalg.solve(np.diag(variance(s, b)) + shifts.T @ shifts, s)
    s, b = SIGNAL * share(1.5), BACKGROUND * share(0)
    up, down = (share(sign * SHIFT, np.hypot(1, JITTER)) for sign in SIDES.values())
    shifts = np.array([b * np.log(1.1), BACKGROUND * (up - down) / 2])
    return u @ s / np.sqrt(u**2 @ variance(s, b) + np.square(shifts @ u).sum())


@pytest.mark.slow
def test_needless_bins_do_not_raise_z_and_its_uncertainty_covers():
    reported, stated, true, claimed = np.zeros((4, 3, 8))
    for seed in range(8):
        roles = draw(seed)
        for i, bins in enumerate((1, 5, 20)):
            result = tb.train(sums_of(roles, bins), 4, model=MODEL, method="flat_signal")
            reported[i, seed], stated[i, seed] = result.significance
            true[i, seed] = true_achieved(roles, result.categorizer, bins)
            raw = tb.FitModel(**MODEL.to_dict(), smooth_noisy=False)
            claimed[i, seed] = templates_of(roles, result.categorizer).significance(model=raw)
    assert (np.diff(claimed.mean(axis=1)) > 0).all()
    assert (np.diff(true.mean(axis=1)) < 0).all()
    assert (np.diff(reported.mean(axis=1)) < 0).all()
    np.testing.assert_allclose(reported.mean(axis=1), true.mean(axis=1), rtol=0.1)
    assert 0.5 < np.sqrt(np.mean(((reported - true) / stated) ** 2)) < 1.5


@pytest.fixture(scope="module")
def noisy():
    roles = draw(0)
    result = tb.train(sums_of(roles, 20), 4, model=MODEL, method="flat_signal")
    return roles, result, templates_of(roles, result.categorizer)


def test_exports_smooth_noisy_shifts_and_say_so(noisy):
    roles, result, templates = noisy
    assert result.noisy_shifts == ["jes"]
    raw = tb.FitModel(**MODEL.to_dict(), smooth_noisy=False)

    def exported_shift(model):
        sides = []
        for channel in tb.export.pyhf_workspace(templates, model=model)["channels"]:
            (sample,) = (s for s in channel["samples"] if s["name"] == "background")
            rate, shape = (m["data"] for m in sample["modifiers"] if m["name"] == "jes")
            sides.append([np.multiply(rate[side], shape[f"{side}_data"]) for side in ("hi", "lo")])
        up, down = np.hstack(sides)
        return (up - down) / 2

    with pytest.warns(tb.AnalysisWarning, match="too noisy.*smooth_noisy=False.*'jes'"):
        smoothed = exported_shift(None)
    filled = templates.histogram["background", ...]
    as_filled = (filled["jesUp", ...].values() - filled["jesDown", ...].values()).ravel() / 2
    np.testing.assert_allclose(exported_shift(raw), as_filled, atol=1e-9)
    assert smoothed.sum() == pytest.approx(as_filled.sum(), abs=1e-9)
    achieved = true_achieved(roles, result.categorizer, 20, smoothed)
    assert achieved > 0.98 * true_achieved(roles, result.categorizer, 20)
    assert templates.expected_fit().significance < 1.1 * achieved
    assert templates.expected_fit(model=raw).significance > 1.1 * achieved


def test_it_says_that_the_score_alone_achieves_more(noisy):
    _, result, _ = noisy
    assert result.gain_over_score_alone.value < -0.05
    assert "score alone, in ten bins, would achieve more than fitting x" in result.verdict


def test_rebinning_drops_a_useless_x():
    result = tb.train(sums_of(draw(1), 20), model=MODEL, rebin=True)
    assert set(map(len, result.categorizer.bin_edges)) == {2}
    assert result.gain_over_score_alone is None
    assert "add nothing measurable" in result.reason


@pytest.mark.parametrize(("method", "weight"), [("flat_signal", 0.0), ("transfo_d", 0.5)])
def test_a_rule_gives_each_bin_an_equal_share(method, weight):
    roles = draw(2, 50_000)
    cuts = tb.train(sums_of(roles, 0), 8, method=method).categorizer
    signal, background = (np.bincount(cuts(None, e.score)) / 50_000 for e in roles.values())
    np.testing.assert_allclose((1 - weight) * signal + weight * background, 1 / 8, atol=0.02)


def test_the_rules_are_rivals_of_any_method():
    sums = sums_of(draw(3), 0)
    result = tb.train(sums, 4, model=MODEL, method="exact")
    for rule in ("flat_signal", "transfo_d"):
        alone = tb.train(sums, 4, model=MODEL, method=rule)
        ratio = result.significance.value / result.rivals[rule].value
        assert result.gains_over_rivals[rule].value == pytest.approx(ratio - 1)
        assert result.rivals[rule].value == pytest.approx(alone.significance.value, rel=0.06)
    assert result.flat_significance == max(result.rivals.values())
    assert result.gain == result.gains_over_rivals[result.best_rival]


def test_the_score_alone_has_a_list_of_edges_and_one_channel():
    roles = draw(4)
    result = tb.train(sums_of(roles, 0), 5, model=MODEL)
    edges = ", ".join(f"{edge:.6g}" for edge in result.categorizer.thresholds().ravel())
    for printed in (result, result.categorizer):
        assert f"[{edges}]" in " ".join(str(printed).split())
    templates = templates_of(roles, result.categorizer)
    assert len(tb.export.pyhf_workspace(templates)["channels"]) == 5
    joined = tb.FitModel(**MODEL.to_dict(), channels="region")
    workspace = pyhf.Workspace(tb.export.pyhf_workspace(templates, model=joined))
    assert workspace.channel_nbins == {"categories": 5}
    model = workspace.model()
    settings = (
        model.config.suggested_init(),
        model.config.suggested_bounds(),
        model.config.suggested_fixed(),
    )
    squared = pyhf.infer.test_statistics.q0(0, workspace.data(model), model, *settings)
    assert templates.expected_fit(model=joined).significance == pytest.approx(
        squared**0.5, rel=0.01
    )
    assert templates.expected_fit().significance == pytest.approx(squared**0.5, rel=0.02)


def heavy_background(seed, folds):
    """The main background has 200 simulated events, and a rare one of the same shape 50,000."""
    random = np.random.default_rng(seed)
    sizes = [20_000, 200, 50_000]
    process = np.repeat(["signal", "top", "rare"], sizes)
    t = random.normal(2.0 * (process == "signal"))
    weight = np.repeat(np.divide([5, 80, 20], sizes), sizes)
    sums = tb.TrainingSums.from_arrays(
        None, expit(t), process == "signal", weight, axis=None, process=process, folds=folds
    )
    return sums, expit(t[process == "top"])


@pytest.mark.parametrize("folds", [1, 5])
def test_every_cell_has_events_of_the_main_background(folds):
    unguarded = 0
    for seed in range(5):
        sums, top = heavy_background(seed, folds)
        guarded, lifted = (
            tb.train(sums, 6, min_events=least).categorizer for least in (None, {"top": 0})
        )
        assert np.bincount(guarded(None, top), minlength=6).min() >= 2
        unguarded += np.bincount(lifted(None, top), minlength=6).min() == 0
    assert unguarded >= 2


def test_the_main_background_must_be_there_under_every_variation():
    """A variation moves the top events of the main background far down."""
    axis = hist.axis.Regular(20, 0, 1, name="score")
    filled = hist.Hist(
        hist.axis.StrCategory(["signal", "top", "rare"], name="process"),
        hist.axis.StrCategory(["nominal", "jesUp"], name="variation"),
        axis,
        storage=hist.storage.Weight(),
    )
    counts = np.array([np.arange(1, 21.0) ** 3, np.full(20, 4.0), np.full(20, 1000.0)])
    counts = np.stack([counts, counts], axis=1)
    counts[1, 1] = np.r_[[5] * 16, [0] * 4]
    weight = np.array([1e-4, 1, 1e-3])[:, None, None]
    filled[...] = np.stack([counts * weight, counts * weight**2], axis=-1)
    sums = tb.TrainingSums.from_hist(filled, roles={"signal": "signal", "*": "background"})
    for least, expected in ((None, True), ({"*": 0}, False)):
        cuts = tb.train(sums, 4, min_events=least, max_mc_uncertainty=None).categorizer
        assert (cuts.thresholds().max() < 0.8) == expected


def test_each_output_alone_is_a_rival():
    random, n = np.random.default_rng(0), 10_000
    label = np.arange(2 * n) < n
    t, weight = random.normal(2.0 * label), np.where(label, 200, 5000) / n
    outputs = {"good": expit(t - 1), "poor": expit(t - 1 + random.normal(0, 1.5, 2 * n))}
    both, one = (
        tb.train(
            tb.TrainingSums.from_arrays(
                None, score, label, weight, axis=None, event_id=np.arange(2 * n)
            ),
            4,
        )
        for score in (outputs, outputs["good"])
    )
    assert both.flat_significance.value == pytest.approx(one.significance.value, rel=0.02)
    assert "the output 'good'" in both.verdict and not both.gains


def test_too_fine_an_axis_is_refused_for_rebinning():
    with pytest.raises(tb.InputError, match="at most 2,000 bins"):
        tb.train(sums_of(draw(0, 100), 2001), 2, rebin=True)


def test_notes_keep_their_text_when_pickled(noisy):
    assert pickle.loads(pickle.dumps(noisy[1].notes)) == noisy[1].notes != []


def test_a_background_that_ends_at_low_scores_is_not_main_above():
    """A resonance fills the first bin at low scores, and has one event in the second. There, the
    other background lies far above it in the score."""
    random, n = np.random.default_rng(0), 5000
    process = np.repeat(["signal", "top", "resonance"], n)
    x = np.r_[np.full(n, 1.5), random.uniform(0, 2, n), np.full(n - 1, 0.5), 1.5]
    t = np.r_[random.normal(4, 1, n), random.normal(2, 1, n), random.uniform(-6, -2, n - 1), -2]
    sums = tb.TrainingSums.from_arrays(
        x,
        expit(t),
        process == "signal",
        np.repeat([20, 500, 5000], n) / n,
        axis=hist.axis.Regular(2, 0, 2, name="x"),
        process=process,
    )
    guarded, lifted = (
        tb.train(sums, 3, rebin=True, min_events=least) for least in (None, {"*": 0})
    )
    assert guarded.significance.value == pytest.approx(lifted.significance.value, rel=0.01)
    assert not any("main background" in text for text in guarded.warnings)


def test_on_chosen_bins_a_cut_is_lowered_until_its_category_has_enough():
    """Each of 2 bins and 20 slices holds one event of each class, and a category needs 11.1."""
    search = Search(
        Objective(asimov_q0, 0, False, np.zeros(0)),
        CellRequirements(0, 0.3),
        reject=False,
        counts=np.full(2, 2),
        categories=2,
        raw=np.ones((6, 2, 20)),
        smoothed=np.ones((3, 2, 20)),
    )
    layout = ChosenBins(search, Grid.of(hist.axis.Regular(2, 0, 1)), 1e-3)
    repaired = layout.repaired(search, np.array([[0, 19, 20], [0, 17, 20]]))
    assert repaired[:, 1].tolist() == [15, 13]


@pytest.mark.parametrize("seed", range(4))
def test_a_parameter_that_cannot_be_measured_does_not_spoil_another(seed):
    """The slope in "blind" has a mean of zero at any score, so its templates are pure noise."""
    random, n = np.random.default_rng(seed), 10_000
    label, t = np.arange(2 * n) < n, random.normal(size=2 * n)
    seen, blind = label * [0.2 * t, 0.2 * random.normal(size=2 * n)]
    terms = np.c_[np.ones(2 * n), seen, 0 * t, blind, 0 * t, 0 * t]
    sums = tb.TrainingSums.from_arrays(
        None, expit(t), label, np.full(2 * n, 0.06), axis=None, eft=(terms, ["seen", "blind"])
    )
    alone, both = (
        tb.train(sums, 8, model=tb.FitModel(measure=names), method="flat_signal").errors["seen"]
        for names in (["seen"], ["seen", "blind"])
    )
    assert 0.95 < both.value / alone.value < 1.3
