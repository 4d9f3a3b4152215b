"""A score that is learned from features, against known optima and plain numpy."""

import awkward as ak
import hist
import numpy as np
import pytest
from coffea import processor
from helpers import runner, templates_of, write_tree
from scipy.special import expit

import thickbrick_coffea as tb
from thickbrick_coffea._util import spill
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.training.problem.events import OutputEvents

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
SIGNAL, BACKGROUND, SHIFT = 30, 3000, 0.3
MEANS = {"a": 0.8, "b": 0.8, "c": 0.3}
MODEL = tb.FitModel()
AXIS = hist.axis.Regular(3, 0, 1, name="x")


def draw(seed, n=10_000):
    """Three normal features, the ideal classifier of them, and a large uncertainty on b."""
    random = np.random.default_rng(seed)
    label = np.arange(2 * n) % 2
    features = {name: random.normal(mean * label) for name, mean in MEANS.items()}
    return label, np.where(label, SIGNAL, BACKGROUND) / n, features


def classifier(features):
    return expit(sum(mean * (features[name] - mean / 2) for name, mean in MEANS.items()))


def shifted(label, features, sign):
    return features | {"b": features["b"] + sign * SHIFT * (label == 0)}


def sums_of(label, weight, features, with_score=True, axis=None, **options):
    variations = {}
    for name, sign in (("jesUp", 1), ("jesDown", -1)):
        moved = shifted(label, features, sign)
        variations[name] = {
            "features": {"b": moved["b"]},
            "score": classifier(moved) if with_score else None,
        }
    return tb.TrainingSums.from_arrays(
        np.arange(len(label)) % 7 / 7 if axis else None,
        classifier(features) if with_score else None,
        label,
        weight,
        axis=axis,
        event_id=np.arange(len(label)),
        features=features,
        variations=variations,
        **options,
    )


def exact_z(cell_of):
    """That of a linear fit with next to exact templates."""
    label, weight, features = draw(99, 500_000)
    signal = np.bincount(cell_of(features), weight * label, 2000)
    down, nominal, up = (
        np.bincount(cell_of(shifted(label, features, sign)), weight * (1 - label), 2000)
        for sign in (-1, 0, 1)
    )
    used = nominal > 0
    s, variance, shift = signal[used], (nominal + signal / 3)[used], (up - down)[used] / 2
    return np.sqrt(
        s**2 @ (1 / variance) - (s * shift @ (1 / variance)) ** 2 / (1 + shift**2 @ (1 / variance))
    )


@pytest.mark.slow
@pytest.mark.parametrize("with_score", [True, False])
def test_it_reaches_the_optimum(with_score):
    def finest(features):
        """The likelihood ratio and b are all that an event can tell."""
        ratio = np.digitize(classifier(features), np.linspace(0.02, 0.97, 39))
        return ratio * 20 + np.digitize(features["b"], np.linspace(-2.5, 3, 15))

    sums = sums_of(*draw(0, 40_000), with_score)
    result = tb.train(sums, 20, method="flat", model=MODEL, mismodelling=0)
    cuts = result.categorizer
    learned = exact_z(lambda f: cuts(None, classifier(f) if with_score else None, features=f))
    assert learned > 0.97 * exact_z(finest)
    assert result.significance.value == pytest.approx(learned, rel=0.08)
    if with_score:
        plain = exact_z(lambda f: result.flat_categorizer(None, classifier(f)))
        assert result.gain.value == pytest.approx(
            learned / plain - 1, abs=3 * result.gain.uncertainty
        )
        assert result.gains and result.recommended is result.categorizer
        assert result.mismodelled_gain == result.gain


def noise_claims_a_gain(seed):
    label, weight, features = draw(seed, 3000)
    noise = np.random.default_rng([seed, 1]).normal(size=(5, len(label)))
    sums = tb.TrainingSums.from_arrays(
        None,
        classifier(features),
        label,
        weight,
        axis=None,
        features=dict(zip("vwxyz", noise, strict=True)),
    )
    result = tb.train(sums, 5)
    assert result.gains or "no measurable gain" in result.verdict
    assert result.gains or (result.recommended.features, result.recommended.outputs) == (
        (),
        ("score",),
    )
    return result.gains


def test_noise_is_not_recommended():
    assert not any(map(noise_claims_a_gain, range(4)))


@pytest.mark.slow
def test_noise_seldom_claims_a_gain():
    assert sum(map(noise_claims_a_gain, range(60))) < 3


@pytest.mark.slow
def test_training_against_tilts_lowers_their_cost():
    sums = sums_of(*draw(1))
    trusting, wary = (tb.train(sums, 10, model=MODEL, mismodelling=m) for m in (0.01, 0.3))
    label, weight, features = draw(2, 100_000)

    def bias(cuts):
        """Returns the signal that tilts of the features fake, over its error."""
        cell, background = cuts(None, classifier(features), features=features), weight * (1 - label)
        ranks = (np.searchsorted(np.sort(v[label == 0]), v) / 100_000 for v in features.values())
        tilts = np.array([np.bincount(cell, background * (2 * rank - 1)) for rank in ranks])
        s, b = np.bincount(cell, weight * label), np.bincount(cell, background)
        moved = shifted(label, features, 1)
        shift = np.bincount(cuts(None, classifier(moved), features=moved), background) - b
        u = np.linalg.solve(np.diag(1.3 * b) + np.outer(shift, shift), s)
        return np.linalg.norm(tilts @ u) / np.sqrt(u @ s)

    assert bias(wary.categorizer) < bias(trusting.categorizer)
    cost = 1 - (1 + (0.01 * bias(trusting.categorizer)) ** 2) ** -0.5
    assert trusting.mismodelling_cost == pytest.approx(cost, rel=0.35)
    assert wary.mismodelled_gain != wary.gain


@pytest.fixture(scope="module")
def awkward_case():
    """Features that are missing, infinite, constant, equal, huge and whole."""
    label, weight, features = draw(3, 4000)
    a = features["a"]
    features |= {
        "missing": np.where(np.arange(len(a)) % 5 == 0, np.nan, np.where(a > 1, -999, a)),
        "infinite": np.where(a < -1, np.inf, np.exp(a) * 1e30),
        "constant": np.ones(len(a)),
        "never": np.full(len(a), np.nan),
        "twin": a,
        "jets": (a > 0) + 1 * (a > 1),
    }
    sums = sums_of(label, weight, features, axis=AXIS)
    return label, weight, features, sums, tb.train(sums, 3, model=MODEL)


def test_odd_features_lose_no_event_and_agree_in_every_form(awkward_case, tmp_path):
    label, _, features, sums, result = awkward_case
    assert sums.cutflow["arrays"]["accepted"].events == len(label)
    result.categorizer.save(tmp_path / "cuts.json")
    cuts = tb.Categorizer.load(tmp_path / "cuts.json")
    x, score, fold = np.arange(len(label)) % 7 / 7, classifier(features), np.arange(len(label)) % 5
    category = cuts(x, score, features=features)
    assert set(category) == {0, 1, 2}
    with_none = {name: ak.mask(values, np.isfinite(values)) for name, values in features.items()}
    assert cuts(ak.Array(x), ak.Array(score), features=with_none).tolist() == category.tolist()
    masked = {name: np.ma.masked_invalid(values) for name, values in features.items()}
    assert cuts(x, score, features=masked).tolist() == category.tolist()
    corrections = tb.export.correction_set(cuts).to_evaluator()
    inputs = [x, score, *(features[name] * 1.0 for name in cuts.features)]
    np.testing.assert_array_equal(corrections["category"].evaluate(*inputs), category)
    by_fold = corrections["category_by_fold"].evaluate(fold, *inputs)
    np.testing.assert_array_equal(by_fold, cuts(x, score, features=features, fold=fold))
    assert cuts(0.5, np.nan, features=dict.fromkeys(features, 0.0)) == -1


@pytest.mark.slow
def test_templates_are_cross_fitted_and_the_report_shows_each_feature(awkward_case, tmp_path):
    label, weight, features, sums, result = awkward_case
    x, score, number = np.arange(len(label)) % 7 / 7, classifier(features), np.arange(len(label))
    roles = {
        (role, role): tb.Observables(
            x, score, weight=weight, mask=label == k, event_id=number, features=features
        )
        for role, k in (("signal", 1), ("background", 0), ("data", 0))
    }
    cuts = result.categorizer
    templates = templates_of(roles, cuts)
    category = cuts(x, score, features=features, fold=cuts.fold_of(number))
    np.testing.assert_allclose(
        templates.histogram["signal", "nominal", :, sum].values(),
        np.bincount(category, weight * label),
    )
    page = tb.report.write_html(
        tmp_path / "report.html", result, sums, templates, unblind=True
    ).read_text()
    for words in (
        "What jets adds",
        "The feature jets in",
        "each feature&#39;s terms add",
        "mismodelled",
    ):
        assert words in page


def test_what_cannot_work_is_refused(awkward_case):
    label, weight, features, sums, result = awkward_case
    others = tb.TrainingSums.from_arrays(
        label / 2,
        label,
        label,
        axis=AXIS,
        features={"a": label},
        variations={"w": {"weight": weight}},
        process="other",
    )

    def filled(**options):
        return tb.TrainingSums.from_arrays(None, None, label, axis=None, **options)

    for call, message in (
        (lambda: tb.train(sums, 2, model=tb.FitModel(background_function=0)), "could make a bump"),
        (lambda: tb.train(sums, 2, mismodelling=-1), "mismodelling"),
        (lambda: tb.train(sums + others, 2), "different outputs or features"),
        (lambda: filled(features={f"f{k}": label for k in range(31)}), "30 features"),
        (lambda: filled(features=label), "as a dict"),
        (
            lambda: filled(features={"a": label}, variations={"up": {"features": {"A": label}}}),
            "'up'.*'A'",
        ),
        (lambda: filled(features={"a": label, "b": label[1:]}), "'feature:b' has 7999 values"),
        (lambda: result.categorizer(0.5, 0.5), "needs feature:a"),
        (lambda: result.categorizer(0.5, features=features), "lacks the output 'score'"),
    ):
        with pytest.raises(tb.InputError, match=message):
            call()


def test_one_coefficient_needs_no_regressor():
    random = np.random.default_rng(4)
    angle, noise = random.uniform(-1, 1, (2, 20_000))
    label = np.arange(len(angle)) % 2
    terms = np.c_[np.ones(len(angle)), 0.5 * angle * label, 0 * angle]
    sums = tb.TrainingSums.from_arrays(
        None,
        None,
        label,
        0.1,
        axis=None,
        features={"angle": angle, "noise": noise},
        eft=(terms, ["c"]),
    )
    result = tb.train(sums, 8, model=tb.FitModel(measure="c"))
    # The information is ∫ (1000 × 0.5 × angle)² / 2000 over the angle's density.
    assert result.errors["c"].value == pytest.approx((500**2 / 3 / 2000) ** -0.5, rel=0.1)
    assert result.feature_shares["angle"] > 0.5


def test_hypotheses_and_several_outputs_go_with_features():
    label, weight, features = draw(5, 4000)
    process = np.where(label, np.where(features["c"] > 0, "heavy", "light"), "zz")
    score = {"signal": classifier(features), "zz": 1 - classifier(features)}
    sums = tb.TrainingSums.from_arrays(
        None, score, label, weight, axis=None, process=process, features=features
    )
    result = tb.train(sums, 4, model=tb.FitModel(hypotheses={"heavy": "heavy", "light": "light"}))
    assert (result.categorizer.outputs, result.categorizer.features) == (
        ("signal", "zz"),
        ("a", "b", "c"),
    )
    assert result.flat_categorizer.features == ()
    for name, own in result.hypotheses.items():
        category = result.categorizer(None, score, features=features)
        s, b = (np.bincount(category, weight * (process == p)) for p in (name, "zz"))
        # The MC variance is the background times its weight.
        in_sample = np.sqrt(s**2 @ (1 / (b * (1 + weight.max()) + s / 3)))
        assert own.significance.value == pytest.approx(in_sample, rel=0.2)


NOISE = [f"noise{k}" for k in range(12)]


def columns_of(role, seed, n):
    random = np.random.default_rng([seed, role == "signal"])
    columns = {name: random.normal(mean * (role == "signal"), 1, n) for name, mean in MEANS.items()}
    columns |= dict(zip(NOISE, random.normal(size=(len(NOISE), n)), strict=True))
    columns["c"][::9] = -999
    return columns | {"event": np.arange(n)}


NAMES, WEIGHTS = [*MEANS, *NOISE], {"signal": 0.05, "background": 1.0}


def trained_in_memory(tables):
    both = {key: np.concatenate([t[key] for t in tables.values()]) for key in [*NAMES, "event"]}
    n = len(both["event"]) // 2
    sums = tb.TrainingSums.from_arrays(
        None,
        None,
        np.repeat([1, 0], n),
        np.repeat(list(WEIGHTS.values()), n),
        axis=None,
        event_id=both.pop("event"),
        features=both,
        variations={"jesUp": {"features": {"b": both["b"] + 0.05}}},
    )
    return tb.train(sums, 5, model=MODEL).categorizer


def categories(cuts, table, cross_fit=True):
    fold = cuts.fold_of(table["event"]) if cross_fit else None
    return cuts(None, features={name: table[name] for name in NAMES}, fold=fold)


def test_both_passes_on_a_cluster_equal_numpy(client, tmp_path):
    n, fileset = 1500, {}
    tables = {role: columns_of(role, 0, n) for role in WEIGHTS}
    for role, table in tables.items():
        path = write_tree(tmp_path / f"{role}.root", table | {"weight": np.full(n, WEIGHTS[role])})
        fileset[role] = {"files": {path: "Events"}, "metadata": {"role": role}}

    def observe(events):
        return tb.Observables(
            None,
            features={name: events[name] for name in names},
            weight=events.weight,
            event_id=events.event,
            variations={"jesUp": {"features": {"b": events.b + 0.05}}},
        )

    names = list(NAMES)  # so that a worker need not import this module
    run = runner(processor.DaskExecutor(client=client, status=False), chunksize=400)
    sums = tb.run(run, fileset, tb.TrainingProcessor(observe, None, variations=True))
    cuts, same = tb.train(sums, 5, model=MODEL).categorizer, trained_in_memory(tables)
    templates = tb.run(run, fileset, tb.ApplicationProcessor(observe, cuts)).histogram
    for role, table in tables.items():
        assert (categories(cuts, table) == categories(same, table)).mean() > 0.998
        for variation, shift in (("nominal", 0), ("jesUp", 0.05)):
            counts = np.bincount(categories(cuts, table | {"b": table["b"] + shift}))
            filled = templates[role, variation, ...].values().ravel()
            np.testing.assert_allclose(filled, WEIGHTS[role] * counts)


def fake_signals(seed):
    """Returns the signal that a linear fit finds in ample, independent background, over its MC
    error, with cross-fitted templates and without. So few events overtrain the score badly."""
    tables = {role: columns_of(role, seed, 1500) for role in WEIGHTS}
    cuts, fresh, pulls = trained_in_memory(tables), columns_of("background", 99, 75_000), []
    for cross_fit in (True, False):
        s, b, data = (
            np.bincount(categories(cuts, table, cross_fit)) for table in (*tables.values(), fresh)
        )
        pulls.append((s / b) @ (data / 50 - b) / np.sqrt(s**2 @ (1 / b)))
    return pulls


@pytest.mark.slow
def test_cross_fitted_templates_fake_no_signal():
    cross_fitted, overtrained = np.mean([fake_signals(seed) for seed in range(16)], axis=0)
    assert abs(cross_fitted) < 0.75 and overtrained > 1.5


def test_events_that_wait_on_disk_give_the_same_score(monkeypatch):
    label, weight, features = draw(0, 2000)
    sums = sums_of(label, weight, features)
    in_memory = tb.train(sums, 3, model=MODEL)
    monkeypatch.setattr(spill, "BYTES_IN_MEMORY", 0)
    on_disk = tb.train(sums, 3, model=MODEL)
    assert on_disk.significance == pytest.approx(in_memory.significance)
    first, second = (
        result.categorizer(None, classifier(features), features=features)
        for result in (in_memory, on_disk)
    )
    assert len(set(first)) == 3
    assert (first == second).all()


def test_a_weight_variation_puts_only_its_weights_on_disk(monkeypatch):
    label, weight, features = draw(0, 500)
    variations = {f"pdf{k}": {"weight": weight * (1 + k / 100)} for k in range(20)}
    sums = tb.TrainingSums.from_arrays(
        None, None, label, weight, axis=None, features=features, variations=variations
    )
    written = []

    def counted(array):
        written.append(array.size)
        return spill.SpillableArray(array)

    monkeypatch.setattr("thickbrick_coffea.training.problem.events.SpillableArray", counted)
    OutputEvents(unwrap(sums))
    # Each event's bin, weight, label and fold, its features, and its varied weights.
    assert sum(written) == len(label) * (4 + len(features) + len(variations))
