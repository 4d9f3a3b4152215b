"""Scores with several outputs, and several strengths."""

import hist
import numpy as np
import pyarrow.parquet as pq
import pyhf
import pytest
from coffea import processor
from helpers import (
    AXIS,
    CLASSES,
    STRENGTHS,
    bare_events,
    classified,
    runner,
    templates_of,
    write_tree,
)
from scipy.special import softmax
from truth import asimov_z

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
SAMPLE, TRUTH = classified(0), classified(1, 160_000)


def judged(category):
    """Z of both signals, and the errors on their strengths, with the sample's MC statistics."""
    yields = TRUTH.yields(category).reshape(4, -1)
    variance = 20 * TRUTH.yields(category, 2)[2:].sum(axis=0).ravel()
    used = yields[2:].sum(axis=0) > 0
    yields, variance = yields[:, used], variance[used]
    information = yields[:2] / (yields.sum(axis=0) + variance) @ yields[:2].T
    z = asimov_z(yields[:2].sum(axis=0), yields[2:].sum(axis=0), variance)
    return z, np.diag(np.linalg.inv(information)) ** 0.5


def disguised(events, as_logits):
    logits = 1.8 * np.log(np.array(list(events.score.values())).T) + [1.0, -0.5, 0, 0.4]
    outputs = logits if as_logits else softmax(logits, axis=1)
    return events._replace(score=dict(zip(CLASSES, outputs.T, strict=True)))


@pytest.fixture(scope="module")
def one():
    return tb.train(SAMPLE.sums(), 3)


@pytest.fixture(scope="module")
def two():
    return tb.train(SAMPLE.sums(), 4, model=STRENGTHS)


@pytest.fixture(scope="module")
def best_z():
    expected = TRUTH.yields(np.zeros(len(TRUTH.x), int))[:, 0]

    def purity(events):
        parts = expected[:, AXIS.index(events.x).clip(0, 5)] * list(events.score.values())
        return parts[:2].sum(axis=0) / parts.sum(axis=0)

    cuts = tb.train(SAMPLE._replace(score=purity(SAMPLE)).sums(), 3).categorizer
    return judged(cuts(TRUTH.x, purity(TRUTH)))[0]


def test_one_signal_is_cut_on_its_true_purity(one, best_z):
    own, usual = (
        judged(c(TRUTH.x, TRUTH.score))[0] for c in (one.categorizer, one.flat_categorizer)
    )
    assert own > 0.98 * best_z and own > usual
    # The rival is the better of the two usual scores, so it is as good as cuts on the plain sum.
    summed = tb.train(SAMPLE._replace(score=SAMPLE.score["ggH"] + SAMPLE.score["VBF"]).sums(), 3)
    plain = summed.flat_categorizer(TRUTH.x, TRUTH.score["ggH"] + TRUTH.score["VBF"])
    assert usual == pytest.approx(judged(plain)[0], rel=0.02)
    assert one.significance.value == pytest.approx(own, abs=2 * one.significance.uncertainty)
    # The manual says why this uncertainty must be doubled.
    assert one.gain.value == pytest.approx(own / usual - 1, abs=2 * 2 * one.gain.uncertainty)
    assert "over flat cuts on the sum of" in one.verdict


@pytest.mark.parametrize("form", ["overconfident", "logits", "unnamed"])
def test_neither_balance_nor_overconfidence_matters(form, best_z):
    sample, truth = (disguised(events, form == "logits") for events in (SAMPLE, TRUTH))
    result = tb.train(sample.sums(**({"process": None} if form == "unnamed" else {})), 3)
    assert judged(result.categorizer(truth.x, truth.score))[0] > 0.97 * best_z


def test_the_last_digit_of_the_outputs_does_not_matter():
    """Workers with different CPUs round a network's outputs differently."""
    events, random = classified(2, 20_000), np.random.default_rng(0)
    rounded = {k: v * (1 - 1e-9 * random.random(len(v))) for k, v in events.score.items()}
    first, second = (
        tb.train(events._replace(score=score).sums(folds=1), 3).categorizer(TRUTH.x, TRUTH.score)
        for score in (events.score, rounded)
    )
    assert np.mean(first != second) < 1e-4


def test_two_strengths_beat_the_largest_output(two):
    own, usual = (
        judged(c(TRUTH.x, TRUTH.score))[1] for c in (two.categorizer, two.flat_categorizer)
    )
    assert (usual.prod() / own.prod()) ** 0.5 > 1.08 and two.gains
    # The achieved errors also count the noise of the templates, which `judged` leaves out.
    for error, true in zip(two.errors.values(), own, strict=True):
        assert 0.92 * true < error.value < 1.05 * true + 2 * error.uncertainty < 1.3 * true
    np.testing.assert_allclose([e.value for e in two.flat_errors.values()], usual, rtol=0.12)
    assert two.correlations["mu_ggH", "mu_VBF"] < -0.2
    yields = SAMPLE.yields(two.categorizer(SAMPLE.x, SAMPLE.score)).sum(axis=2)
    richest = (yields / yields.sum(axis=1, keepdims=True)).argmax(axis=0)
    assert two.categorizer.names == [
        f"category {c} (rich in {list(CLASSES)[k]})" for c, k in enumerate(richest)
    ]
    assert {0, 1} <= set(richest)


@pytest.mark.parametrize("model", [None, STRENGTHS], ids=["one", "two"])
@pytest.mark.parametrize("options", [{}, {"reject": True}, {"rebin": True}], ids=str)
def test_the_requirements_hold_on_the_events(model, options):
    sample = classified(2, 2500)
    result = tb.train(
        sample.sums(folds=3), 4, model=model, min_background=60, max_mc_uncertainty=0.25, **options
    )
    for cuts in (result.categorizer, result.flat_categorizer):
        category = cuts(sample.x, sample.score)
        sums = [sample.yields(category, power)[2:].sum(axis=0) for power in (1, 2)]
        for c, edges in enumerate(cuts.bin_edges[: category.max() + 1]):
            b, variance = (np.add.reduceat(s[c], AXIS.index(edges[:-1])) for s in sums)
            assert ((b == 0) | ((b >= 60) & (variance <= 0.0625001 * b * b))).all()
    found = sample.yields(result.categorizer(sample.x, sample.score))[2:].sum(axis=0).T
    np.testing.assert_allclose(result.in_sample.background[:, : found.shape[1]], found, atol=1e-6)
    np.testing.assert_allclose(
        tb.evaluate(result.categorizer, sample.sums()).background,
        result.in_sample.background,
        atol=1e-6,
    )


def test_two_strengths_on_one_score_are_measured_better_than_by_cuts_for_their_sum():
    sample, truth = (
        e._replace(score=e.score["VBF"] / (e.score["VBF"] + e.score["ggH"]))
        for e in (SAMPLE, TRUTH)
    )
    aware, unaware = (tb.train(sample.sums(), 2, model=m) for m in (STRENGTHS, None))
    own, other = (judged(r.categorizer(truth.x, truth.score))[1] for r in (aware, unaware))
    assert own.prod() < 0.99 * other.prod()
    np.testing.assert_allclose([e.value for e in aware.errors.values()], own, rtol=0.06)


def templates(events, cuts):
    return templates_of(
        {
            (name, "signal" if name in ("ggH", "VBF") else "background"): tb.Observables(
                events.x, events.score, weight=events.weight, mask=events.process == name
            )
            for name in CLASSES
        },
        cuts,
    )


def test_pyhf_finds_our_errors_on_two_strengths(two, tmp_path):
    model = tb.FitModel(
        **STRENGTHS.to_dict(), rates={"dy": {"DY": 1.1}, "lumi": {"*": 1.02}}, free={"tt": "top"}
    )
    own = templates(SAMPLE, two.categorizer)
    expected = own.expected_fit(model=model)
    workspace = pyhf.Workspace(tb.export.pyhf_workspace(own, model=model))
    pdf = workspace.model()
    data = workspace.data(pdf)
    best = pyhf.infer.mle.fit(data, pdf)

    # Minuit's own estimate of this curvature moves by several percent with its strategy.
    def slope(at, step):
        return (pdf.logpdf(at - step, data) - pdf.logpdf(at + step, data))[0] / 4e-4

    steps = 2e-4 * np.eye(len(best))
    curvature = [[(slope(best + a, b) - slope(best - a, b)) / 4e-4 for a in steps] for b in steps]
    places = [pdf.config.par_slice(name).start for name in expected.errors]
    covariance = np.linalg.inv(curvature)[np.ix_(places, places)]
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(errors, list(expected.errors.values()), rtol=2e-3)
    assert covariance[0, 1] / errors.prod() == pytest.approx(
        expected.correlations["mu_ggH", "mu_VBF"], abs=2e-3
    )
    assert any(name.endswith("_VBF") for name in pdf.config.channels)
    assert "'map=.*/VBF$:mu_VBF[1,0," in tb.export.combine_datacard(own, tmp_path).read_text()


def in_correctionlib(cuts, x, score, fold=None):
    corrections = tb.export.correction_set(cuts).to_evaluator()
    values = (
        [x] * bool(cuts.axes)
        + [np.asarray(score[name], float) for name in cuts.outputs]
        + [0.0] * (not cuts.axes)
    )
    if fold is None:
        return corrections["category"].evaluate(*values)
    return corrections["category_by_fold"].evaluate(fold, *values)


@pytest.mark.parametrize("model", [None, STRENGTHS], ids=["one", "two"])
@pytest.mark.parametrize("axis", [None, hist.axis.Regular(2, 110, 140)], ids=["counting", "x"])
@pytest.mark.slow
def test_ten_logits_are_saved_and_exported(model, axis, tmp_path):
    sample, random = disguised(classified(3, 1500), True), np.random.default_rng(0)
    sample.score.update({f"noise {k}": random.normal(-3, 1, 6000) for k in range(6)})
    sample.sums(axis=axis, folds=3).save(tmp_path / "sums.zip")
    result = tb.train(tb.TrainingSums.load(tmp_path / "sums.zip"), 3, model=model, reject=True)
    sample.score["top"][:3] = np.nan, -999, np.inf
    fold = np.arange(6000) % 3
    for trained in (result.categorizer, result.flat_categorizer):
        trained.save(tmp_path / "cuts.json")
        cuts = tb.Categorizer.load(tmp_path / "cuts.json")
        category = cuts(sample.x, sample.score)
        assert cuts == trained and (category[:3] == -1).all() and set(category) == {-1, 0, 1, 2}
        np.testing.assert_array_equal(in_correctionlib(cuts, sample.x, sample.score), category)
        np.testing.assert_array_equal(
            in_correctionlib(cuts, sample.x, sample.score, fold),
            cuts(sample.x, sample.score, fold=fold),
        )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, fileset = tmp_path_factory.mktemp("classes"), {}
    for name in CLASSES:
        own = SAMPLE.process == name
        table = {"mass": SAMPLE.x, "w": SAMPLE.weight, "event": np.arange(len(own)), **SAMPLE.score}
        path = write_tree(folder / f"{name}.root", {k: v[own] for k, v in table.items()})
        role = "signal" if name in ("ggH", "VBF") else "background"
        fileset[name] = {"files": {path: "Events"}, "metadata": {"role": role}}
    return fileset


def observe(events):
    score = {name: events[name] for name in CLASSES}
    variations = {
        "tiltUp": {"weight": events.w * (1 + 0.1 * events.top)},
        "scaleUp": {"x": events.mass + 1, "score": score | {"DY": events.DY * 0.9}},
    }
    return tb.Observables(
        events.mass, score, weight=events.w, event_id=events.event, variations=variations
    )


@pytest.mark.slow
def test_both_passes_on_dask_equal_numpy_and_correctionlib(files, client, tmp_path):
    module = {"CLASSES": CLASSES, "tb": tb}
    own_observe = type(observe)(observe.__code__, module)  # pickled whole, as in a notebook
    on_dask = runner(processor.DaskExecutor(client=client, status=False), chunksize=3000)
    sums = on_dask(files, tb.TrainingProcessor(own_observe, AXIS, variations=True, folds=3))
    result = tb.train(sums, 4, model=STRENGTHS)
    cuts, ids = result.categorizer, np.arange(len(SAMPLE.x))
    assert sums.outputs == cuts.outputs == ("DY", "VBF", "ggH", "top")

    filled = on_dask(files, tb.ApplicationProcessor(own_observe, cuts))
    shifted = SAMPLE._replace(x=SAMPLE.x + 1, score=SAMPLE.score | {"DY": SAMPLE.score["DY"] * 0.9})
    for variation, events in (("nominal", SAMPLE), ("scaleUp", shifted)):
        wanted = events.yields(cuts(events.x, events.score))
        for name, yields in zip(CLASSES, wanted, strict=True):
            np.testing.assert_allclose(
                filled.histogram[name, variation, :, :].values(), yields, atol=1e-9
            )
    np.testing.assert_allclose(
        list(filled.expected_fit().errors.values()),
        list(result.expected_fit.errors.values()),
        rtol=1e-6,
    )

    apply = tb.ApplicationProcessor(
        own_observe, cuts, cross_fit=True, events=tb.EventOutput(tmp_path)
    )
    stamped = (
        pq.ParquetDataset([f for own in on_dask(files, apply).event_files.values() for f in own])
        .read()
        .sort_by("event_id")
    )
    category = cuts(SAMPLE.x, SAMPLE.score, fold=cuts.fold_of(ids))
    np.testing.assert_array_equal(stamped["category"], category[category >= 0])
    np.testing.assert_array_equal(stamped["score_top"], SAMPLE.score["top"][category >= 0])
    np.testing.assert_array_equal(
        in_correctionlib(cuts, SAMPLE.x, SAMPLE.score, cuts.fold_of(ids)), category
    )
    assert (category == cuts(SAMPLE.x, SAMPLE.score)).mean() > 0.85


def test_thinning_is_bounded_unbiased_and_free_of_the_chunking(files, one, tmp_path):
    training = tb.TrainingProcessor(observe, AXIS, kept_megabytes=0.25)
    first, second = (runner(chunksize=size)(files, training) for size in (700, 10_000))
    first.save(tmp_path / "thin.zip")
    assert (tmp_path / "thin.zip").stat().st_size < 4 * 0.25e6
    found, again = (tb.evaluate(one.categorizer, sums) for sums in (first, second))
    np.testing.assert_allclose(found.background, again.background, rtol=1e-12)
    filled = found.background_variance > 0
    difference = found.background - one.in_sample.background
    pulls = difference[filled] / found.background_variance[filled] ** 0.5
    assert 0.05 < pulls.std() < 1.3
    # The purest category loses hardly any events, though most of all are gone.
    ratio = found.background_variance.sum(axis=0) / one.in_sample.background_variance.sum(axis=0)
    assert ratio[-1] < 1.15 and ratio[0] > 2
    assert "Raise kept_megabytes" in " ".join(tb.train(first, 2).notes)


@pytest.mark.parametrize("identified", [True, False])
def test_thinning_does_not_depend_on_the_last_digits(identified):
    def kept(jitter):
        score = {name: values * (1 - jitter) for name, values in SAMPLE.score.items()}
        first_pass = tb.TrainingProcessor(None, AXIS, kept_megabytes=0.1, folds=1)
        chunks = []
        for name in CLASSES:
            events = tb.Observables(
                SAMPLE.x,
                score,
                weight=SAMPLE.weight,
                mask=SAMPLE.process == name,
                event_id=np.arange(len(SAMPLE.x)) if identified else None,
            )
            role = "signal" if name in ("ggH", "VBF") else "background"
            chunk = bare_events(len(SAMPLE.x), {"dataset": name, "role": role})
            chunks.append(first_pass.fill(chunk, events))
        return tb.evaluate(cuts, first_pass.postprocess(chunks)).background

    cuts = tb.train(SAMPLE.sums(folds=1), 2).categorizer
    assert not np.allclose(kept(0), tb.evaluate(cuts, SAMPLE.sums()).background)
    np.testing.assert_allclose(kept(0), kept(1e-12), rtol=1e-9)


def test_passes_over_the_data_improve_on_few_kept_events(files):
    start = tb.train(
        runner()(files, tb.TrainingProcessor(observe, AXIS, kept_megabytes=0.03, folds=1)),
        4,
        model=STRENGTHS,
    )
    result = tb.train_distributed(
        runner(), files, observe, start.categorizer, max_steps=4, progress=False
    )
    before, after = (judged(r.categorizer(TRUTH.x, TRUTH.score))[1].prod() for r in (start, result))
    assert after < before and result.history[-1].distance > result.history[0].distance
    wanted = SAMPLE.yields(result.categorizer(SAMPLE.x, SAMPLE.score))[2:].sum(axis=0).T
    np.testing.assert_allclose(result.in_sample.background, wanted, atol=1e-6)


def test_wrong_outputs_are_refused_by_name(one):
    cuts, score = one.categorizer, SAMPLE.score
    renamed = {name.replace("top", "ttbar"): values for name, values in score.items()}
    logits = disguised(SAMPLE, True)
    for call, message in (
        (lambda: cuts(SAMPLE.x, renamed), "lacks the output 'top'.*now called ttbar"),
        (lambda: cuts(SAMPLE.x, score["ggH"]), "dict of the outputs DY, VBF"),
        (lambda: cuts(SAMPLE.x, logits.score), "trained on probabilities"),
        (
            lambda: tb.train(logits.sums(folds=1), 2).categorizer(SAMPLE.x, score),
            "trained on logits",
        ),
        (lambda: tb.Categorizer(AXIS, [0.5])(SAMPLE.x, score), "cuts on one score"),
        (lambda: tb.calibrate(SAMPLE.sums()), "several outputs"),
        (lambda: SAMPLE._replace(score={str(k): SAMPLE.x for k in range(11)}).sums(), "1 to 10"),
        (lambda: SAMPLE.sums(variations={"jesUp": {"score": renamed}}), "'jesUp' has the outputs"),
        (
            lambda: tb.train(
                SAMPLE.sums()
                + classified(5, 99)._replace(score={"a": np.ones(396)}).sums(process="b"),
                2,
            ),
            "different outputs or features",
        ),
        (
            lambda: tb.train(SAMPLE.sums(), 2, model=tb.FitModel(signals={"a": "ggH"})),
            "'VBF' stands under none",
        ),
    ):
        with pytest.raises(tb.InputError, match=message):
            call()


def test_a_strength_that_nothing_measures_is_refused():
    events = SAMPLE._replace(score=SAMPLE.score["ggH"])
    with pytest.raises(tb.InputError, match=r"cannot measure mu_.*mimic"):
        tb.train(events.sums(axis=None), 1, model=STRENGTHS)
    with pytest.raises(tb.InputError, match="any signal of 'mu_VBF'"):
        tb.train(
            events._replace(weight=events.weight * (events.process != "VBF")).sums(),
            2,
            model=STRENGTHS,
        )


@pytest.mark.parametrize("which", ["one", "two"])
@pytest.mark.slow
def test_the_report_shows_them(which, request, tmp_path):
    result = request.getfixturevalue(which)
    page = tb.report.write_html(
        tmp_path / "page.html", result, SAMPLE.sums(), templates(SAMPLE, result.categorizer)
    )
    assert result.categorizer.names[-1] in page.read_text("utf-8")
