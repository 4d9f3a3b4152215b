"""Measured parameters in the fit and its exports, against closed forms and pyhf."""

import numpy as np
import pyhf
import pytest
from fitting import built_by_cabinetry, twice_nll
from helpers import templates_of
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import thickbrick_coffea as tb
from benchmarks.random_fits import random_measurement

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


@pytest.fixture(autouse=True)
def minuit():
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=0.01))


def counting(linear, square):
    """One cell with 40 signal and 60 background events, and no MC error to speak of."""
    terms, flat = [[40, linear, square]], np.full(10**5, 0.5)
    datasets = {
        ("s", "signal"): tb.Observables(flat[:1], flat[:1], eft=(terms, ["c"])),
        ("b", "background"): tb.Observables(flat, flat, weight=60 / len(flat)),
    }
    templates = templates_of(datasets, tb.Categorizer(None, []))
    return templates.expected_fit(model=tb.FitModel(measure="c"))


@pytest.mark.parametrize(("linear", "square", "error"), [(50, 0, 0.2), (50, 8, 0.2), (0, 40, 0.5)])
def test_the_intervals_of_a_count_are_poissons(linear, square, error):
    fit = counting(linear, square)

    def deviance(c, level):
        mean = 100 + linear * c + square * c * c
        return 2 * (mean - 100 - 100 * np.log(mean / 100)) - level

    assert fit.errors["c"] == pytest.approx(error, rel=1e-3)
    for ends, level in ((fit.intervals["c"].at_68, 1), (fit.intervals["c"].at_95, 3.8415)):
        exact = [brentq(deviance, 0, far, (level,)) for far in (-1, 1)]
        assert ends == pytest.approx(exact, rel=3e-3)
    assert any("second minimum near c = -6.25" in text for text in fit.warnings) == (square == 8)


def test_a_yield_that_turns_negative_is_counted():
    terms, flat = [[4, 50, 0]], np.full(1000, 0.5)
    datasets = {
        ("s", "signal"): tb.Observables(flat[:1], flat[:1], eft=(terms, ["c"])),
        ("b", "background"): tb.Observables(flat, flat, weight=0.1),
    }
    templates = templates_of(datasets, tb.Categorizer(None, []))
    with pytest.warns(tb.AnalysisWarning, match="yield of s negative in 1 cell"):
        templates.expected_fit(model=tb.FitModel(measure="c"))
    with pytest.warns(tb.AnalysisWarning, match="negative in 1 cell"):
        assert templates.at({"c": -1})["s", 0] == pytest.approx(-46)


@pytest.mark.parametrize("kind", ["mass, three samples", "mass, five samples"])
def test_samples_are_joined_by_a_cubic_spline(kind):
    templates, model = random_measurement(kind, 0)
    samples = {float(value): name for value, name in model.to_dict()["measure"]["m"].items()}
    filled = [templates.histogram["signal", name, :, :].values() for name in samples.values()]
    spline = CubicSpline(list(samples), filled)
    for mass in (*samples, 0.46, 0.505, 0.54):
        ours = templates.at({"m": mass}, model=model)["signal", :, :].values()
        np.testing.assert_allclose(ours, spline(mass), rtol=1e-8)
    with pytest.raises(tb.InputError, match="beyond its samples"):
        templates.at({"m": 0.6}, model=model)


@pytest.mark.parametrize("tool", ["pyhf", "cabinetry"])
@pytest.mark.parametrize("kind", ["EFT in a background too", "mass, three samples"])
def test_pyhf_repeats_our_interval_for_a_linear_term(kind, tool, tmp_path):
    templates, model = random_measurement(kind, 0, linear=True)
    fit = templates.expected_fit(model=model)
    name, intervals = next(iter(fit.intervals.items()))
    workspace = tb.export.pyhf_workspace(templates, model=model)
    if tool == "cabinetry":
        workspace = built_by_cabinetry(templates, tmp_path, model=model)
    ends = np.subtract(intervals.at_68, intervals.nominal)
    rises = [twice_nll(workspace, end) - twice_nll(workspace, 0) for end in ends]
    assert rises == pytest.approx([1, 1], abs=0.015)
    assert np.ptp(ends) / 2 == pytest.approx(fit.errors[name], rel=0.01)


def test_what_a_tool_cannot_express_is_refused_by_name(tmp_path):
    templates, model = random_measurement("two EFT coefficients", 0)
    with pytest.raises(tb.InputError, match=r"pyhf can express only.*cA·cA, cA·cB, cB·cB"):
        tb.export.pyhf_workspace(templates, model=model)
    with pytest.raises(tb.InputError, match="cabinetry can express only"):
        tb.export.cabinetry_config(templates, tmp_path, model=model)
    with pytest.raises(tb.InputError, match="asimov_mu"):
        tb.export.combine_datacard(templates, tmp_path, model=model, asimov_mu=0)
    assert not list(tmp_path.iterdir())
