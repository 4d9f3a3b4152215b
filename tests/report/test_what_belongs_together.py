"""Sums, cuts, models and templates are compared where they meet, and blind data stays blind."""

import html

import hist
import numpy as np
import pytest
from helpers import bare_events, templates_of

import thickbrick_coffea as tb

N, AXIS = 4000, hist.axis.Regular(2, 110, 150, name="mass")
pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


def draw(power=1):
    random = np.random.default_rng(0)
    shapes = {"signal": (4, 2, 0.05), "background": (2, 4, 1.0), "data": (2, 4, 1.0)}
    return {
        (role, role): tb.Observables(
            random.uniform(110, 150, N),
            random.beta(a, b, N) ** power,
            weight=np.full(N, weight),
            event_id=np.arange(N),
        )
        for role, (a, b, weight) in shapes.items()
    }


def through(step, roles):
    return step.postprocess(
        [step.fill(bare_events(N, {"dataset": n, "role": r}), own) for (n, r), own in roles.items()]
    )


@pytest.fixture(scope="module")
def trained():
    sums = through(tb.TrainingProcessor(None, AXIS), draw())
    return sums, tb.train(sums, 3, model=tb.FitModel(rates={"lumi": {"*": 1.02}}))


def first_screen(path):
    return html.unescape(path.read_text("utf-8").split("<h2")[0])


@pytest.mark.parametrize("cross_fit", [False, True])
def test_templates_of_a_retrained_score_say_so(trained, cross_fit):
    for cuts in (trained[1].categorizer, trained[1].flat_categorizer):
        step = tb.ApplicationProcessor(None, cuts, cross_fit=cross_fit)
        same, other = (through(step, draw(power)) for power in (1, 2))
        assert not same.warnings
        assert "do not match the training" in other.warnings[0]
        recorded = cuts.training["cross_fitted_yields" if cross_fit else "yields"][0]
        assert same.histogram["signal", "nominal", :, sum].values() == pytest.approx(recorded)


def test_the_report_names_other_sums_and_another_model(trained, tmp_path):
    sums, result = trained
    tb.report.write_html(tmp_path / "same.html", result, sums)
    assert "not match" not in first_screen(tmp_path / "same.html")
    other = through(tb.TrainingProcessor(None, AXIS), draw(2))
    tb.report.write_html(tmp_path / "other.html", result, other, model=tb.FitModel())
    said = first_screen(tmp_path / "other.html")
    assert "The sums do not match" in said and "the one of the training, in rates" in said


def test_a_blind_report_removes_the_figures_of_an_unblinded_one(trained, tmp_path):
    sums, result = trained
    given = tmp_path / "report.html", result, sums, templates_of(draw(), result.categorizer)
    tb.report.write_html(*given, unblind=True)
    assert list(tmp_path.glob("report-figures/data*"))
    (tmp_path / "report-figures/mine.pdf").write_text("mine")
    with pytest.warns(tb.AnalysisWarning, match="mine.pdf"):
        tb.report.write_html(*given, overwrite=True)
    assert not list(tmp_path.glob("report-figures/data*"))
    assert (tmp_path / "report-figures/mine.pdf").exists()


def test_flat_cuts_keep_their_hypotheses_on_the_first_screen(tmp_path):
    roles = draw()
    roles["heavy", "signal"] = draw(0.5)["signal", "signal"]
    sums = through(tb.TrainingProcessor(None, AXIS), roles)
    model = tb.FitModel(hypotheses={"light one": "signal", "heavy one": "heavy"})
    tb.report.write_html(tmp_path / "a.html", tb.train(sums, 2, model=model).flat_categorizer, sums)
    assert all(name in first_screen(tmp_path / "a.html") for name in ("light one", "heavy one"))


@pytest.mark.parametrize("category", [0, 2])
def test_an_opening_says_how_much_it_exposes(trained, category, tmp_path):
    model = tb.FitModel(show_data=[{"category": category}])
    result = tb.train(trained[0], 3, model=model)
    templates = templates_of(draw(), result.categorizer)
    s, b = (templates.histogram[role, "nominal", ...] for role in ("signal", "background"))
    squared = (s.values() ** 2 / (b.values() + b.variances() + s.values() / 3)).sum(axis=1)
    words = f"cells that hold {squared[category] / squared.sum():.0%} of the sensitivity"
    assert any(words in text for text in (result.warnings if category else result.notes))
    assert words in tb.export.combine_datacard(templates, tmp_path).read_text()
    if category:
        for show in (tb.export.pyhf_workspace, str, lambda t: tb.report.plot_templates(t, 2)):
            with pytest.warns(tb.AnalysisWarning, match="NOT BLIND"):
                show(templates)
