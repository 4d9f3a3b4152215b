"""Training for a fit with nuisance parameters, judged by the fit of a much larger sample."""

import hist
import numpy as np
import pytest
from helpers import application, runner, scarce, templates_of, training
from scipy.special import expit

import thickbrick_coffea as tb
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.histograms.process_sums import ProcessSums

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
AXIS = hist.axis.Regular(5, 100, 150, name="mass")
MODEL = tb.FitModel(rates={"peak_rate": {"peak": 1.2}, "flat_rate": {"flat": 1.1}})


def draw(n, seed):
    random, found = np.random.default_rng(seed), {}
    for name, x, mean, total in (
        ("h", random.normal(125, 8, n), 2.0, 120),
        ("peak", random.normal(110, 12, n), 0.8, 2000),
        ("flat", random.uniform(100, 150, n), -0.7, 8000),
    ):
        t, w = random.normal(mean, 1, n), np.full(n, total / n)
        shifts = {}
        for side, sign in (("Up", 1), ("Down", -1)):
            shifts["tilt" + side] = {
                "weight": w * np.exp(sign * 0.1 * (t - mean) * (name == "flat"))
            }
            shifts["scale" + side] = {"x": x * (1 + sign * 0.02 * (name == "peak"))}
        found[name, "signal" if name == "h" else "background"] = tb.Observables(
            x, expit(t), weight=w, variations=shifts
        )
    return found


def sums_of(datasets, **options):
    return sum(
        tb.TrainingSums.from_arrays(
            one.x,
            one.score,
            np.full(len(one.x), role == "signal"),
            one.weight,
            axis=AXIS,
            process=name,
            variations=one.variations,
            **options,
        )
        for (name, role), one in datasets.items()
    )


@pytest.fixture(scope="module")
def sample():
    return draw(60_000, 1)


@pytest.fixture(scope="module")
def result(sample):
    return tb.train(sums_of(sample), 2, model=MODEL)


def test_it_beats_cuts_that_ignore_the_model_and_reports_the_truth(sample, result):
    unseen, unaware = draw(300_000, 2), tb.train(sums_of(sample), 2)
    aware, blind = (
        templates_of(unseen, one.categorizer).significance(model=MODEL) for one in (result, unaware)
    )
    assert aware > 1.03 * blind
    assert unaware.significance.value > 1.3 * blind
    assert result.significance.value == pytest.approx(aware, rel=0.06)
    assert result.significance.value < result.significance_without_systematics.value
    assert result.flat_significance.value < result.significance.value


def test_the_fit_from_the_sums_is_that_of_the_templates(sample, result):
    templates = templates_of(sample, result.categorizer)
    assert templates.model == MODEL
    found = templates.expected_fit()
    for name in ("significance", "limit", "error"):
        assert getattr(result.expected_fit, name) == pytest.approx(getattr(found, name), rel=0.04)
    assert result.expected_fit.constraints == pytest.approx(found.constraints, rel=0.05)


def test_the_limit_is_minimised(sample, result):
    for_limit = tb.train(sums_of(sample), 2, model=MODEL, signal_strength="limit")
    own, other = (
        templates_of(sample, one.categorizer).expected_fit().limit
        for one in (for_limit, tb.train(sums_of(sample), 2, model=MODEL, method="flat"))
    )
    assert own < other
    assert for_limit.limit.value == pytest.approx(own, rel=0.06)


def test_a_model_without_uncertainties_changes_nothing():
    events = scarce(0, 40_000)
    sums = events.sums(variations={"idleUp": {"weight": events.weight}})
    plain, idle = (tb.train(sums, 3, model=m) for m in (None, tb.FitModel(rates={"a": {"*": 1}})))
    assert (idle.categorizer, idle.significance) == (plain.categorizer, plain.significance)
    tiny = tb.train(sums, 3, model=tb.FitModel(rates={"a": {"background": 1.0001}}))
    assert (
        abs(tiny.significance.value - plain.significance.value)
        < 1.5 * plain.significance.uncertainty
    )


@pytest.mark.slow
def test_noise_in_a_shifted_template_is_no_constraint():
    """The shift leaves a flat background as it is, so it adds noise and else only a rate."""
    ratios = []
    for seed in range(4):
        random, label = np.random.default_rng(seed), np.arange(12_000) < 6000
        x, score, w = (
            random.random(12_000),
            expit(random.normal(0.3 * label)),
            np.where(label, 0.1, 1.0),
        )
        rate = np.where(label, 1, 1.1)
        noisy, clean = (
            {"shiftUp": {"weight": w * rate, "x": np.where(label, x, moved)}}
            for moved in ((x + 0.37) % 1, x)
        )
        z = [
            tb.train(
                tb.TrainingSums.from_arrays(
                    x, score, label, w, axis=hist.axis.Regular(3, 0, 1), variations=one
                ),
                3,
                model=tb.FitModel(),
            ).significance.value
            for one in (noisy, clean)
        ]
        ratios.append(z[0] / z[1])
    assert np.mean(ratios) < 1.1


def test_a_gain_that_rests_on_a_tight_constraint_is_warned_of(sample):
    wide = tb.FitModel(rates={"flat_rate": {"flat": 2.0}, "peak_rate": {"peak": 2.0}})
    with pytest.warns(tb.AnalysisWarning, match="rests on the fit constraining .*_rate"):
        tb.train(sums_of(sample), 1, reject=True, model=wide)


@pytest.mark.parametrize("chunksize", [100, 100_000])
@pytest.mark.slow
def test_the_pass_keeps_the_variations(fileset, sums, chunksize, tmp_path):
    fileset["top_alt"] = {
        "files": fileset["data"]["files"],
        "metadata": {"role": "background", "process": "top", "variation": "tuneUp"},
    }
    runner(chunksize=chunksize)(fileset, training(variations=True)).save(tmp_path / "sums.zip")
    varied = tb.TrainingSums.load(tmp_path / "sums.zip")
    np.testing.assert_allclose(varied.histogram.values(), sums.histogram.values(), atol=1e-9)
    own = ProcessSums(unwrap(varied), ())
    # At the edge of a block, the sums know the shifts exactly.
    position = own.starts[np.searchsorted(own.dense.edges[own.starts], 0.5)]
    found = own.in_categories(own.without(()), np.tile([0, position, own.dense.width], (6, 1, 1)))
    cuts = tb.Categorizer(sums.axes, [own.dense.edges[position]])
    truth = runner()(fileset, application(categorizer=cuts))
    for process in found.yields:
        assert sorted(process.sums) == sorted(["nominal", *truth.variations[process.process]])
        for name, values in process.sums.items():
            np.testing.assert_allclose(
                values[0], truth.histogram[process.process, name, ...].values(), atol=1e-9
            )
