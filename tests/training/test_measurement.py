"""Training for measured parameters, against the Fisher information of the events themselves."""

import itertools

import hist
import numpy as np
import pytest
from helpers import quiet, templates_of
from scipy.optimize import minimize_scalar
from scipy.special import expit

import thickbrick_coffea as tb
from benchmarks.toys import MASS_SAMPLES, couplings, eft_terms, resonance

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
QUICK = {"method": "flat", "mc_statistics": False}


def at_quantiles(toy, parts):
    """A grid in the outputs, with equal shares of the signal along each."""
    category = 0
    for values, count in zip(toy.outputs.values(), parts, strict=True):
        cuts = np.quantile(values[toy.is_signal], np.arange(1, count) / count)
        category = category * count + np.searchsorted(cuts, values)
    return category


@pytest.fixture(scope="module")
def two_couplings():
    toy = couplings(0, 15_000)
    return toy, tb.train(toy.sums(), 4, model=toy.model, mc_statistics=False)


def test_several_coefficients_beat_quantiles_and_report_their_true_errors(two_couplings):
    _, result = two_couplings
    truth = couplings(1, 200_000)
    true = truth.errors(result.categorizer(truth.x, truth.outputs))
    assert true.prod() ** 0.5 < 0.96 * truth.errors(at_quantiles(truth, (2, 2))).prod() ** 0.5
    for name, error in zip(truth.slopes, true, strict=True):
        reported, uncertainty = result.errors[name]
        assert abs(reported - error) < 2.5 * uncertainty < 0.15 * error
        assert 0.7 * error < result.finest_errors[name].value < error
        low, high = result.intervals[name].at_68
        assert (high - low) / 2 == pytest.approx(reported, rel=0.01)
    assert (
        result.significance is None and "cA" in str(result.details) and "68%" in str(result.details)
    )


def test_the_boundaries_are_stored_and_exported(two_couplings, tmp_path):
    toy, result = two_couplings
    result.categorizer.save(tmp_path / "cuts.json")
    loaded = tb.Categorizer.load(tmp_path / "cuts.json")
    x, outputs = toy.x[::20], {name: 1.5 * values[::20] for name, values in toy.outputs.items()}
    exported = tb.export.correction_set(loaded).to_evaluator()["category"]
    expected = result.categorizer(x, outputs)
    assert set(expected) == {-1, 0, 1, 2, 3}
    np.testing.assert_array_equal(exported.evaluate(x, *outputs.values()), expected)
    with pytest.raises(tb.InputError, match="same scale"):
        loaded(x, {name: values + 1000 for name, values in outputs.items()})


def test_one_cut_on_a_signed_score_is_the_best_of_all():
    toy = couplings(2, 4000, ("cA",))
    score = toy.outputs["cA"].round(1) + 0.03
    result = tb.train(
        toy.sums(score, folds=1), 2, model=toy.model, max_mc_uncertainty=None, **QUICK
    )
    errors = [toy.errors(1 * (score > cut))[0] for cut in np.arange(-0.6, 0.6, 0.1)]
    assert result.expected_fit.errors["cA"] == pytest.approx(min(errors), rel=5e-3)
    ours = toy.errors(result.categorizer(toy.x, score))[0]
    assert result.expected_fit.errors["cA"] == pytest.approx(ours, rel=1e-6)


def test_a_mass_gets_cuts_that_do_not_depend_on_x():
    toy, truth = resonance(0, 20_000), resonance(1, 200_000)
    result = tb.train(toy.sums(), 4, model=toy.model, mc_statistics=False)
    (true,) = truth.errors(result.categorizer(truth.x, truth.outputs))
    assert result.method == "flat" and true < 0.97 * truth.errors(at_quantiles(truth, (2, 2)))[0]
    assert result.errors["m"].value == pytest.approx(true, rel=0.06)
    assert result.intervals["m"].nominal == 91 and not result.warnings


def test_the_noise_of_derivatives_is_taken_out_and_warned_of():
    """Most of each event's slope is random, as when interference cancels on average."""
    reported, in_sample, warned = [], [], 0
    for seed in range(8):
        random, n = np.random.default_rng(seed), 4000
        x, label = random.random(2 * n), np.arange(2 * n) < n
        slope = label * (0.3 * np.sign(x - 0.5) + random.normal(0, 4, 2 * n))
        terms = np.c_[np.ones(2 * n), slope, np.zeros(2 * n)]
        sums = tb.TrainingSums.from_arrays(
            x, random.random(2 * n), label, axis=hist.axis.Regular(20, 0, 1), eft=(terms, ["c"])
        )
        result = tb.train(sums, 1, model=tb.FitModel(measure="c"), **QUICK)
        reported.append(result.errors["c"].value ** -2)
        in_sample.append(result.expected_fit.errors["c"] ** -2)
        warned += any("scatter more than it says" in text for text in result.warnings)
    true = (0.3 * n) ** 2 / (2 * n)
    assert np.mean(reported) == pytest.approx(true, rel=0.4)
    assert np.mean(in_sample) > 1.5 * true and warned >= 7


@pytest.mark.parametrize("interference", [0, 0.02])
def test_without_interference_the_interval_is_minimised(interference):
    toy = couplings(3, 6000, ("cA",))
    square = toy.slopes["cA"] ** 2
    noise = interference * np.random.default_rng(0).normal(size=len(square)) * toy.is_signal
    terms = np.c_[np.ones(len(square)), noise, square]
    score = np.abs(toy.outputs["cA"])
    result = tb.train(toy.sums(score, eft=(terms, ["cA"])), 3, model=toy.model, **QUICK)
    toy.slopes["cA"] = square
    (on_square,) = toy.errors(result.categorizer(toy.x, score))
    assert result.errors["cA"].value == pytest.approx(on_square**0.5, rel=0.05)
    assert result.intervals["cA"].at_68 == pytest.approx(
        (-(on_square**0.5), on_square**0.5), rel=0.08
    )
    assert on_square < toy.errors(np.searchsorted(np.quantile(score, [1 / 3, 2 / 3]), score))[0]
    assert any("next to no slope" in note for note in result.notes)


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_stale_score_is_warned_of(as_dict):
    toy = resonance(2, 6000)

    def score(x):
        values = expit(np.log(toy.outputs["classifier"]) + 2 - np.abs(x - 91) / 2)
        return {"bdt": values, "resolution": toy.outputs["resolution"]} if as_dict else values

    def warnings(variations):
        sums = toy.sums(score(toy.x), variations=variations, folds=1)
        return " ".join(tb.train(sums, 2, model=toy.model, **QUICK).warnings)

    stale = toy.given["variations"]
    assert "stale" in warnings(stale) and "resolution" not in warnings(stale)
    fresh = {name: shift | {"score": score(shift["x"])} for name, shift in stale.items()}
    assert "stale" not in warnings(fresh)


def test_the_68_percent_interval_covers_68_percent(two_couplings):
    """Experiments are drawn from other events than the templates, and fitted by plain numpy."""
    _, result = two_couplings
    filled, truth = couplings(4, 100_000), couplings(5, 300_000)
    given = tb.Observables(
        filled.x, filled.outputs, weight=filled.weight, label=filled.is_signal, **filled.given
    )
    templates = templates_of({("all", None): given}, result.categorizer)
    low, high = templates.expected_fit(model=tb.FitModel(measure="cA")).intervals["cA"].at_68
    at = [templates.at({"cA": c}).values().sum(axis=0).ravel() for c in (-1, 0, 1)]
    parabola = np.polynomial.polynomial.polyfit([-1, 0, 1], at, 2)
    category = result.categorizer(truth.x, truth.outputs)
    true = np.histogram2d(category, truth.x, (range(5), truth.axis.edges), weights=truth.weight)[0]
    covered = []
    # The templates' own noise is the same in each experiment, and is an error that they state.
    for data in np.random.default_rng(0).poisson(true.ravel(), (1000, true.size)):

        def twice_nll(c, data=data):
            mean = [1, c, c * c] @ parabola + 1e-9
            return 2 * (mean - data * np.log(mean)).sum()

        best = minimize_scalar(twice_nll, bounds=(-0.3, 0.3))
        covered.append([twice_nll(0) - best.fun < 1, low < best.x < high])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.683, atol=0.06)


OPTIONS = [
    {"rebin": True},
    {"reject": True},
    {"smooth": True},
    {"regions": [{"where": {"pt": (100, 340)}, "categories": 2}]},
    {"signal_strength": 2.0, "min_background": 20},
]


@pytest.mark.parametrize(("as_dict", "options"), list(itertools.product([False, True], OPTIONS)))
def test_options_give_the_error_of_their_own_cuts(as_dict, options):
    toy = couplings(6, 3000, ("cA",))
    score = toy.outputs if as_dict else toy.outputs["cA"]
    sums = toy.sums(score, folds=1, subdivisions=4 if "smooth" in options else 1)
    result = tb.train(sums, 3, model=toy.model, mc_statistics=False, **options)
    toy.weight = toy.weight * np.where(toy.is_signal, result.signal_strength, 1)
    (true,) = toy.errors(result.categorizer(toy.x, score))
    assert result.expected_fit.errors["cA"] == pytest.approx(true, rel=0.02)
    assert true < 0.6 * toy.errors(np.zeros(len(toy.x), int))[0]


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_background_function_and_nuisances_widen_the_error_on_a_mass(as_dict):
    toy = resonance(3, 6000)
    scale = {"x": toy.x + 0.1 * toy.is_signal}
    sums = toy.sums(
        toy.outputs if as_dict else toy.outputs["classifier"],
        variations=toy.given["variations"] | {"scaleUp": scale},
        folds=1,
    )
    shared = {"measure": {"m": MASS_SAMPLES}, "background_function": 1, "free": {"mu_": "signal"}}
    without, with_scale = (
        tb.train(sums, 2, model=tb.FitModel(**shared, variations=flag)).expected_fit.errors["m"]
        for flag in (False, True)
    )
    assert with_scale == pytest.approx(np.hypot(without, 0.1), rel=0.15)


def trained(measure, *, terms=None, names=("cA",), **options):
    toy = couplings(7, 1500, ("cA",))
    terms = toy.given["eft"][0] if terms is None else terms(toy.given["eft"][0])
    sums = toy.sums(toy.outputs["cA"], eft=(terms, names), folds=1)
    return sums, tb.train(
        sums, 2, model=tb.FitModel(measure=measure), **{"method": "flat"} | options
    )


@pytest.mark.parametrize(
    ("measure", "arguments", "message"),
    [
        ("ca", {}, "'ca' under measure is no EFT coefficient.*'cA'"),
        ({"m": {1: "nominal", 2: "mUp"}}, {}, "'mUp' under 'm' is no variation"),
        ({"m": {1: "mDown", 2: "mUp"}}, {}, "one of them for 'nominal'"),
        ("cA", {"terms": lambda t: t[:, :2]}, r"need 3 terms.*\(3000, 2\)"),
        ("cA", {"terms": lambda t: t[:5]}, "terms of 5 events"),
        ("cA", {"names": ("cA", "cA")}, "distinct names"),
        ("cA", {"terms": lambda t: t * [1, 0, 0]}, "'cA' changes no yield"),
        ("cA", {"signal_strength": "limit"}, "is for a search"),
        ("cA", {"method": "lloyd"}, "for a discovery"),
        (
            "c0",
            {"terms": lambda t: t[:, [0] * 903], "names": [f"c{i}" for i in range(41)]},
            "over the limit of 40",
        ),
    ],
)
def test_mistakes_are_refused(measure, arguments, message):
    with pytest.raises(tb.InputError, match=message):
        trained(measure, **arguments)


def test_terms_that_are_nan_or_make_a_yield_negative_are_counted():
    def spoiled(terms):
        terms = terms * [1, 1, -3000]
        terms[:7, 2] = np.nan
        return terms

    with quiet():
        sums, result = trained("cA", terms=spoiled)
    assert sums.cutflow["arrays"]["invalid weight"].events == 7
    assert any("7 with an invalid weight" in text for text in result.warnings)
    assert any("make the yield negative" in text for text in result.warnings)


def test_a_few_of_26_coefficients_give_what_they_would_alone():
    toy = couplings(8, 1000)
    others = list(np.random.default_rng(0).normal(size=(24, 2000)))
    names = [*(f"c{i}" for i in range(24)), "cB", "cA"]
    table = eft_terms([*others, toy.slopes["cB"], toy.slopes["cA"]])
    fits = [
        tb.train(
            toy.sums(toy.outputs["cA"], folds=1, **given), 3, model=toy.model, **QUICK
        ).expected_fit
        for given in ({}, {"eft": (table, names)})
    ]
    assert table.shape[1] == 378 and fits[1].errors == pytest.approx(fits[0].errors, rel=1e-9)
    assert fits[1].intervals["cB"].at_95 == pytest.approx(fits[0].intervals["cB"].at_95, rel=1e-6)
