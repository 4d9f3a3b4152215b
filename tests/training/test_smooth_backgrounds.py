"""Backgrounds stay smooth: by default, and where the fit describes them with a function."""

import re

import hist
import numpy as np
import pyhf
import pytest
from helpers import Events, application, runner, templates_of, training
from scipy.optimize import minimize
from scipy.special import expit

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
AXIS = hist.axis.Regular(20, 110, 150, name="mass")
U = (AXIS.centers - 130) / 20
FUNCTION = tb.FitModel(background_function=2)


def draw(seed, n=150_000, mass_is_an_input=True):
    random, label = np.random.default_rng(seed), np.arange(2 * n) < n
    x = np.where(label, random.normal(125, 2.5, 2 * n), 110 + random.exponential(25, 2 * n))
    t = random.normal(1.5 * label) + mass_is_an_input * 2 * np.exp(-0.5 * ((x - 125) / 4) ** 2)
    return Events(x, expit(t - 1), label, np.where(label, 500, 50_000) / n)


def by_category(events, cuts):
    category = cuts(events.x, events.score)
    for c in range(cuts.categories):
        inside = [(category == c) & (events.label == label) for label in (1, 0)]
        yield [np.histogram(events.x[k], AXIS.edges, weights=events.weight[k])[0] for k in inside]


def fit(data, signal=None):
    """The deviance of exp(quadratic), and the strength of a signal that is fitted with it."""

    def deviance(p):
        mean = np.exp(np.polyval(p[:3], U)) + (0 if signal is None else p[3] * signal)
        return 2 * (mean - data + data * np.log(data / mean)).sum()

    best = minimize(
        deviance,
        np.r_[np.polyfit(U, np.log(data), 2), 0],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 10_000, "maxfev": 10_000},
    )
    return best.fun, best.x[3]


def templates(events, cuts):
    roles = {"signal": events.label, "background": ~events.label}
    return templates_of(
        {
            (r, r): tb.Observables(events.x, events.score, weight=events.weight, mask=m)
            for r, m in roles.items()
        },
        cuts,
    )


def test_the_default_leaves_no_bump():
    """Curves would gain 0.2% here. Only a rare fluctuation of the held-out events may pick them."""
    unseen = draw(100)
    smooth = 0
    for seed in range(6):
        result = tb.train(draw(seed).sums(axis=AXIS), 2)
        # The noise of the training sample and of this one, at a third of an event each.
        misfits = [fit(b)[0] / (2 / 3) / 17 for _, b in by_category(unseen, result.categorizer)]
        smooth += max(misfits) < 2.5
        assert max(misfits) < 2.5 or result.method == "curves"
    assert smooth >= 5


def test_the_result_says_which_cuts_to_use():
    result = tb.train(draw(0).sums(axis=AXIS), 2)
    assert result.recommended is result.categorizer
    assert (
        fit(list(by_category(draw(1), result.flat_categorizer))[1][1].clip(0.1))[0] / (2 / 3) / 17
        > 5
    )

    needless = tb.train(draw(0, 20_000, False).sums(axis=AXIS), 2, method="exact")
    assert needless.recommended is needless.flat_categorizer
    assert "Use the flat cuts" in str(needless) and "Method exact" not in str(needless)
    assert (
        needless.flat_categorizer
        == tb.train(draw(0, 20_000, False).sums(axis=AXIS), 2, method="flat").categorizer
    )


def test_bins_without_signal_follow_their_neighbours_efficiency():
    events = draw(0)
    events.weight[events.label & (abs(events.x - 125) > 5)] = 0
    cuts = tb.train(events.sums(axis=AXIS), 2, method="exact").categorizer
    (_, low), (_, high) = by_category(events, cuts)
    share = high / (low + high)
    np.testing.assert_allclose(share[:5], share[5], rtol=0.12)
    np.testing.assert_allclose(share[10:], share[9], rtol=0.12)


@pytest.fixture(scope="module")
def for_a_function():
    return tb.train(draw(0).sums(axis=AXIS, subdivisions=4), 2, model=FUNCTION)


def test_z_profiles_the_function_and_no_signal_is_spurious(for_a_function, tmp_path):
    cuts, squared = for_a_function.categorizer, 0.0
    assert cuts.smooth and cuts.categories == 2
    own = templates(draw(0), cuts)
    found = own.expected_fit()
    for (s, b), reported in zip(
        by_category(draw(0), cuts), found.background_fits.values(), strict=True
    ):
        smooth = np.exp(np.polyval(np.polyfit(U, np.log(b), 2, w=b**0.5), U))
        squared += (alone := fit(smooth + s)[0])
        assert reported.spurious_signal == pytest.approx(
            fit(b, s)[1] * alone**0.5, abs=0.06, rel=0.25
        )
        assert reported.chi2 == pytest.approx(3 * fit(b)[0], rel=0.1)
        assert reported.passes(0.2)
    assert found.significance == pytest.approx(squared**0.5, rel=1e-3)
    assert for_a_function.expected_fit.significance == pytest.approx(squared**0.5, rel=0.01)
    assert for_a_function.significance.value == pytest.approx(squared**0.5, rel=0.03)

    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer())
    workspace = pyhf.Workspace(tb.export.pyhf_workspace(own))
    pdf = workspace.model()
    options = (
        pdf.config.suggested_init(),
        pdf.config.suggested_bounds(),
        pdf.config.suggested_fixed(),
    )
    q0 = pyhf.infer.test_statistics.q0(0, workspace.data(pdf), pdf, *options)
    assert float(q0) ** 0.5 == pytest.approx(found.significance, rel=0.01)
    card = " ".join(tb.export.combine_datacard(own, tmp_path).read_text().split())
    assert re.search(r"shape1_category0_\w{8} extArg 0.* norm_category1_\w{8} rateParam", card)


def test_flat_cuts_that_make_a_peak_are_not_used(for_a_function):
    (_, spurious) = (
        templates(draw(0), tb.Categorizer(AXIS, [0.7]))
        .expected_fit(model=FUNCTION)
        .background_fits.values()
    )
    assert not spurious.passes(0.2)
    assert for_a_function.method != "flat" and for_a_function.gains


def test_sidebands_alone_give_the_same_z():
    events, blind = (
        draw(0, mass_is_an_input=False),
        tb.FitModel(background_function=2, blind_window=(120, 130)),
    )
    whole = tb.train(events.sums(axis=AXIS), 2, model=FUNCTION)
    sidebands = Events(*(one[events.label | (abs(events.x - 125) > 5)] for one in events))
    found = tb.train(sidebands.sums(axis=AXIS), 2, model=blind)
    truth = templates(draw(1, 1_000_000, False), found.categorizer).significance(model=FUNCTION)
    best = templates(draw(1, 1_000_000, False), whole.categorizer).significance(model=FUNCTION)
    assert truth > 0.97 * best
    assert found.significance.value == pytest.approx(truth, rel=0.06)
    # What lies in the window does not count, in the figure or in its error.
    assert found.significance == pytest.approx(
        tb.train(events.sums(axis=AXIS), 2, model=blind).significance
    )
    assert not found.warnings


def test_collision_data_is_the_background_and_its_window_stays_blind(fileset, tables):
    axis, window = hist.axis.Regular(15, 110, 140, name="mass"), (120, 130)
    sums = runner()(fileset, training(axis=axis, blind_window=window))
    mass, passed = tables["data"]["mass"], tables["data"]["passed"]
    seen = np.histogram(mass[passed & (abs(mass - 125) > 5)], axis.edges)[0]
    found = sums.histogram["w", sum, :, sum].values() - sums.histogram["wy", sum, :, sum].values()
    np.testing.assert_allclose(found, seen, atol=1e-9)
    model = tb.FitModel(background_function=1, blind_window=window)
    result = tb.train(sums, 2, model=model)
    own = runner()(
        {n: fileset[n] for n in ("higgs", "data")}, application(categorizer=result.categorizer)
    )
    assert own.significance(model=model) > 0.8 * result.significance.value > 0.5
    observed = tb.export.pyhf_workspace(own)["observations"]
    assert all(value % 1 for one in observed for value in one["data"])
