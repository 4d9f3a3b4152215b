"""Our fit against pyhf's fit of our own workspace."""

import hist
import numpy as np
import pyhf
import pytest
from helpers import templates_of
from scipy.special import expit

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


def random_search(seed):
    random, datasets = np.random.default_rng(seed), {}
    size = 10 ** random.uniform(1.5, 3.5)
    for name, total in (("s", 4 * size**0.5), ("a", size), ("b", size / 3)):
        n = int(10 ** random.uniform(2.7, 3.7))
        x = random.normal(0.5, 0.12, n) if name == "s" else random.beta(1.2, 1 + random.random(), n)
        t, w = random.normal(name == "s", 1, n), np.full(n, total / n)
        shifts = {"scaleUp": {"x": x * 1.03}, "scaleDown": {"x": x * 0.98}}
        shifts["tiltUp"] = {"weight": w * np.exp(random.normal(0, 0.08) * t)}
        datasets[name, "signal" if name == "s" else "background"] = tb.Observables(
            x, expit(t), weight=w, variations=shifts
        )
    rates = {
        "lumi": {"*": 1.03},
        "xsec": {"b": (random.uniform(0.7, 0.95), random.uniform(1.05, 1.4))},
    }
    model = tb.FitModel(rates=rates, free={"norm": ["a"]} if seed % 2 else {})
    return templates_of(datasets, tb.Categorizer(hist.axis.Regular(4, 0, 1), [0.7])), model


def built(templates, model, mu):
    workspace = pyhf.Workspace(tb.export.pyhf_workspace(templates, model=model, asimov_mu=mu))
    return (pdf := workspace.model()), workspace.data(pdf)


@pytest.mark.parametrize("seed", range(10))
def test_z_limit_and_error_are_pyhfs(seed):
    pyhf.set_backend("numpy", pyhf.optimize.scipy_optimizer(tolerance=1e-9))
    templates, model = random_search(seed)
    ours = templates.expected_fit(model=model)
    assert ours.significance == templates.significance(model=model) < templates.significance()

    def deviance(mu, truth):
        pdf, data = built(templates, model, truth)
        fitted = pyhf.infer.mle.fixed_poi_fit(mu, data, pdf, return_fitted_val=True)[1]
        best = np.array(pdf.config.suggested_init())
        best[pdf.config.poi_index] = truth
        return float(fitted - pyhf.infer.mle.twice_nll(best, data, pdf)[0])

    assert deviance(0, 1) ** 0.5 == pytest.approx(ours.significance, rel=2e-3)
    assert deviance(ours.limit, 0) ** 0.5 == pytest.approx(1.95996, rel=2e-3)
    step = ours.error / 20
    curvature = (deviance(1 + step, 1) + deviance(1 - step, 1)) / 2
    assert step / curvature**0.5 == pytest.approx(ours.error, rel=5e-3)


def test_the_band_impacts_and_constraints_are_pyhfs():
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-4, strategy=2))
    templates, model = random_search(1)
    ours, (pdf, data) = templates.expected_fit(model=model), built(templates, model, 0)
    for i in (0, 4):
        expected = pyhf.infer.hypotest(ours.limit_band[i], data, pdf, return_expected_set=True)[1]
        assert float(expected[i]) == pytest.approx(0.05, rel=0.02)
    pdf, data = built(templates, model, 1)
    fit = pyhf.infer.mle.fit(data, pdf, return_result_obj=True)[1]
    covariance = np.array(fit.hess_inv)
    for name in ("scale", "tilt", "xsec", "norm"):
        k = pdf.config.par_slice(name).start
        assert ours.constraints[name] == pytest.approx(covariance[k, k] ** 0.5, rel=0.02)
        moved = []
        for step in (0.1, -0.1):
            start, fixed = pdf.config.suggested_init(), pdf.config.suggested_fixed()
            start[k], fixed[k] = start[k] + step * ours.constraints[name], True
            moved.append(pyhf.infer.mle.fit(data, pdf, start, None, fixed)[pdf.config.poi_index])
        assert ours.impacts[name] == pytest.approx((moved[0] - moved[1]) / 0.2, rel=0.03, abs=1e-3)
