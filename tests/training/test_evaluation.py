"""Any cuts under a whole model, against training's own figures and against repeated samples."""

import hist
import numpy as np
import pytest
from helpers import AXIS, STRENGTHS, classified, quiet, scarce
from scipy.special import expit

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
MODEL = tb.FitModel(rates={"rate": {"background": 1.2}})
FLAT = tb.Categorizer(None, [0.4, 0.8])


def two_scores(seed, n=3000):
    """Sums of the same events: of a score, and of that score with some noise added."""
    random = np.random.default_rng(seed)
    label = np.arange(2 * n) % 2
    logit = random.normal(1.5 * label - 0.75)
    return [
        tb.TrainingSums.from_arrays(
            None,
            expit(logit + random.normal(0, noise, 2 * n)),
            label,
            np.where(label, 30, 600) / n,
            axis=None,
            event_id=np.arange(2 * n),
        )
        for noise in (0, 0.5)
    ]


@pytest.mark.parametrize("model", [None, MODEL])
def test_trained_cuts_get_the_figures_of_their_training(model):
    sums = scarce(0).sums()
    result = tb.train(sums, 3, model=model, method="exact" if model is None else "auto")
    ours, flat = (
        tb.evaluate(c, sums, model=model) for c in (result.categorizer, result.flat_categorizer)
    )
    assert ours.achieved == pytest.approx(result.significance)
    assert ours.gain_over(flat) == pytest.approx(result.gain, abs=0.005)
    assert ours.gain_over(ours) == (0, 0)
    assert (f"achieves Z = {result.significance}" in str(ours)) == bool(model)


def test_strengths_get_their_errors_and_the_categories_a_description():
    sample = classified(0, 2000)
    sums = sample.sums()
    result = tb.train(sums, 3, model=STRENGTHS)
    errors = tb.evaluate(result.categorizer, sums, model=STRENGTHS).errors
    assert {n: e.value for n, e in errors.items()} == pytest.approx(
        {n: e.value for n, e in result.errors.items()}
    )
    is_signal = np.isin(sample.process, ["ggH", "VBF"]) & (sample.x >= 110) & (sample.x < 140)
    rich = [name.endswith("VBF)") for name in result.categorizer.names].index(True)
    inside = is_signal & (result.categorizer(sample.x, sample.score) == rich)
    text = result.categorizer.training["typical_outputs"][rich]
    low, _, high = text.partition("VBF ")[2].partition(",")[0].partition(" to ")
    assert float(low) < np.median(sample.score["VBF"][inside]) < float(high)
    assert "80% of events have" in str(result.categorizer)
    with pytest.raises(tb.InputError, match="none to round"):
        result.categorizer.rounded()


def test_written_cuts_agree_with_the_closed_form():
    sums = two_scores(0, 200_000)[0]
    cells = tb.evaluate(FLAT, sums)
    s, b = cells.signal[0], cells.background[0]
    variance, shift = b + s / 3, b * np.log(1.2)
    z = np.sqrt(s @ np.linalg.solve(np.diag(variance) + np.outer(shift, shift), s))
    assert tb.evaluate(FLAT, sums, model=MODEL).achieved.value == pytest.approx(z, rel=0.01)


@pytest.mark.slow
def test_the_uncertainty_of_a_difference_is_its_scatter():
    other_cuts, other_score = [], []
    for seed in range(40):
        sharp, blurred = two_scores(seed)
        best = tb.evaluate(FLAT, sharp, model=MODEL)
        other_cuts.append(
            best.gain_over(tb.evaluate(tb.Categorizer(None, [0.4, 0.75]), sharp, model=MODEL))
        )
        other_score.append(best.gain_over(tb.evaluate(FLAT, blurred, model=MODEL)))
    for gains in (other_cuts, other_score):
        value, uncertainty = np.transpose(gains)
        assert np.sqrt(np.mean(uncertainty**2)) == pytest.approx(value.std(), rel=0.35)
    assert np.mean(other_score, axis=0)[0] > 0.05


def test_rounding_keeps_the_digits_that_matter_and_costs_little():
    cuts = tb.Categorizer(None, [-1.234, 0.01234, 0.5678, 0.99873])
    assert cuts.rounded().thresholds().ravel().tolist() == [-1.2, 0.012, 0.57, 0.9987]
    with pytest.warns(tb.AnalysisWarning, match="coincide"):
        tb.Categorizer(None, [0.21, 0.22]).rounded(1)
    sums = scarce(0).sums()
    trained = tb.train(sums, 3, model=MODEL).categorizer
    exact, short = (tb.evaluate(c, sums, model=MODEL) for c in (trained, trained.rounded(2)))
    assert 0 < abs(short.gain_over(exact).value) < 0.02
    assert "significance" not in trained.rounded().training


def test_what_cannot_be_judged_is_said():
    events = scarce(0)
    sums = events.sums()
    with quiet():
        trained = tb.train(sums, 2).categorizer
    with pytest.warns(tb.AnalysisWarning, match="too high"):
        assert tb.evaluate(trained, events.sums(folds=3)).achieved
    measured = tb.evaluate(
        FLAT, classified(0, 500)._replace(score=np.full(2000, 0.5)).sums(), model=STRENGTHS
    )
    for call, message in (
        (lambda: tb.evaluate(FLAT, events.sums(folds=1)).achieved, "with folds"),
        (lambda: tb.evaluate({"0j": FLAT}, sums), "Unknown region"),
        (lambda: tb.evaluate(FLAT, sums, hypothesis="m1").achieved, "Unknown hypothesis"),
        (lambda: tb.evaluate(FLAT, sums).gain_over(trained), "Evaluate the other"),
        (lambda: tb.evaluate(FLAT, sums).gain_over(measured), "same model"),
        (
            lambda: tb.evaluate(tb.Categorizer(hist.axis.Regular(2, 0, 1, name="pt"), [0.5]), sums),
            AXIS.name,
        ),
    ):
        with pytest.raises(tb.InputError, match=message):
            call()


def test_a_printed_result_fits_one_screen():
    sums = scarce(0).sums()
    result = tb.train(sums, 3, model=MODEL)
    text = str(result)
    assert len(text.splitlines()) <= 24 and text.startswith("Use ")
    assert str(result.significance) in " ".join(text.split())
    assert "TransfoD" in str(result.details) and "TransfoD" in result.details._repr_html_()
