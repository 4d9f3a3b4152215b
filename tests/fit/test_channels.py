"""Repairs in proportion, and the sides of a systematic as people spell them."""

import warnings

import numpy as np
import pytest
from helpers import AXIS, templates_of
from truth import gaussian_z

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
S, B = np.array([1.0, 2, 19, 3, 1, 1]), np.array([400.0, 300, 200, 150, 120, 100])
ONE_CATEGORY = tb.Categorizer(AXIS, [])


def spread(yields, events=100, **more):
    x, weight = np.repeat(AXIS.centers, events), np.repeat(yields / events, events)
    return tb.Observables(x, np.full(len(x), 0.4), weight=weight, **more)


def samples(templates, **options):
    channels = tb.export.pyhf_workspace(templates, **options)["channels"]
    return [{sample["name"]: sample for sample in channel["samples"]} for channel in channels]


def modifiers(sample, kind):
    return {one["name"]: one["data"] for one in sample["modifiers"] if one["type"] == kind}


@pytest.mark.parametrize("role", ["background", "signal"])
def test_only_the_offending_template_is_mended(role):
    rare = np.array([-0.01, 0, 0, 0, 0.02, 0.02])
    datasets = {
        ("s", "signal"): spread(S),
        ("b", "background"): spread(B),
        ("rare", role): spread(rare, 1),
    }
    templates = templates_of(datasets, ONE_CATEGORY)
    with pytest.warns(tb.AnalysisWarning) as caught:
        (found,) = samples(templates)
    assert "'rare' in category0" in str(caught[0].message)
    assert "before these repairs" in str(caught[1].message)
    assert found["b"]["data"] == pytest.approx(B)
    assert found["rare"]["data"] == pytest.approx([0, 0, 0, 0, 0.015, 0.015])
    if role == "background":
        assert modifiers(found["rare"], "staterror")["staterror_category0"] == pytest.approx(
            abs(rare)
        )
    assert templates.significance() == pytest.approx(gaussian_z(S, B, B * B / 100), rel=1e-3)


def test_a_negative_signal_in_one_category_merges_nothing():
    x = np.repeat(AXIS.centers, 2)
    score, weight = np.tile([0.2, 0.8], 6), np.c_[np.full(6, -0.01), S].ravel()
    background = tb.Observables(np.repeat(x, 50), np.repeat(score, 50))
    datasets = {
        ("s", "signal"): tb.Observables(x, score, weight=weight),
        ("b", "background"): background,
    }
    low, high = samples(templates_of(datasets, tb.Categorizer(AXIS, [0.5])))
    assert "s" not in low
    assert high["s"]["data"] == pytest.approx(S * weight.sum() / S.sum())


def test_events_that_migrate_into_an_empty_category_are_kept():
    moved = {"jesUp": {"score": np.tile([0.4, 0.4, 0.4, 0.6], 150)}, "jesDown": {}}
    both = tb.Observables(np.repeat(AXIS.centers, 50), np.tile([0.4, 0.6], 150))
    datasets = {
        ("s", "signal"): both,
        ("b", "background"): both,
        ("top", "background"): spread(B, variations=moved),
    }
    found = [one["top"] for one in samples(templates_of(datasets, tb.Categorizer(AXIS, [0.5])))]
    up = [sum(one["data"]) * modifiers(one, "normsys")["jes"]["hi"] for one in found]
    assert up == pytest.approx([0.75 * B.sum(), 0.25 * B.sum()])
    assert sum(sum(one["data"]) for one in found) == pytest.approx(B.sum())


def rates(up, down, **options):
    weight = spread(B).weight
    shifts = {up: {"weight": weight * 1.1}, down: {"weight": weight * 0.8}}
    datasets = {("s", "signal"): spread(S), ("b", "background"): spread(B, variations=shifts)}
    found = modifiers(samples(templates_of(datasets, ONE_CATEGORY), **options)[0]["b"], "normsys")
    return {name: (round(one["hi"], 9), round(one["lo"], 9)) for name, one in found.items()}


@pytest.mark.parametrize(
    ("up", "down", "name"),
    [
        ("JES__1up", "JES__1down", "JES"),
        ("scaleup", "scaledown", "scale"),
        ("JESUp01sigma", "JESDown01sigma", "JES"),
        ("JESUp_2018", "JESDown_2018", "JES_2018"),
        ("JES_up", "JES_dn", "JES"),
        ("up_JES", "down_JES", "JES"),
        ("pileupUp", "pileupDown", "pileup"),
        ("pileup_UP", "pileup_DN", "pileup"),
        ("mtop_plus", "mtop_minus", "mtop"),
        ("lowPtUp", "lowPtDown", "lowPt"),
        ("jes_up_barrel", "jes_down_barrel", "jes_barrel"),
    ],
)
def test_sides_are_paired(up, down, name):
    assert rates(up, down) == {name: (1.1, 0.8)}


def test_other_names_stay_apart_until_paired():
    assert rates("pileup", "setup") == {"pileup": (1.1, 0.9), "setup": (0.8, 1.2)}
    model = tb.FitModel(pairs={"shower": {"up": "herwig", "down": "sherpa"}})
    assert rates("herwig", "sherpa", model=model) == {"shower": (1.1, 0.8)}


@pytest.mark.parametrize(
    "factors",
    [
        {"up_lowpt": 1.02, "down_lowpt": 0.98, "up_highpt": 1.1, "down_highpt": 0.9},
        {"up_pt_low": 1.02, "down_pt_low": 0.98, "up_pt_high": 1.1, "down_pt_high": 0.9},
        {"eff_low_up": 1.02, "eff_low_dn": 0.98, "eff_high_up": 1.1, "eff_high_dn": 0.9},
        {"up_pt_low": 1.02, "up_pt_high": 1.1},
        {"eff_lowPt": 1.02, "eff_highPt": 1.1},
        {"flow": 1.02, "fhigh": 1.1},
        {"qUp_plus": 1.02, "qDown_plus": 0.98, "qUp_minus": 1.1, "qDown_minus": 0.9},
    ],
)
def test_a_word_that_is_no_side_pairs_nothing(factors):
    found = modifiers(varied_background(factors), "normsys").values()
    assert sorted((rate["lo"], rate["hi"]) for rate in found) == [
        pytest.approx((0.9, 1.1)),
        pytest.approx((0.98, 1.02)),
    ]


def varied_background(*sets, **options):
    """The sample of a background that has one dataset, of equal yields, for each set of factors."""
    datasets = {("s", "signal"): spread(S)}
    for i, factors in enumerate(sets):
        shifts = {name: {"weight": spread(B).weight * k} for name, k in factors.items()}
        datasets[f"b{i}", "background", ("process", "b")] = spread(B, variations=shifts)
    return samples(templates_of(datasets, ONE_CATEGORY), **options)[0]["b"]


@pytest.mark.parametrize(
    "names",
    [("mass_high", "mass_low"), ("muR_up_muF_up", "muR_up_muF_down"), ("q_plus", "q_minus")],
)
def test_a_doubtful_pair_is_named_until_it_is_stated(names):
    factors = dict(zip(names, (1.1, 0.8), strict=True))
    with pytest.warns(tb.AnalysisWarning, match="were paired.*under pairs"):
        varied_background(factors)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = tb.FitModel(pairs={"a": dict(zip(("up", "down"), names, strict=True))})
        varied_background(factors, model=model)
    assert not any("were paired" in str(warning.message) for warning in caught)


def replicas(name, count, side=""):
    return {f"{name}{i}{side}": (1.1, 0.9)[(i + (side == "Down")) % 2] for i in range(count)}


@pytest.mark.parametrize(
    ("kind", "sets", "size"),
    [
        ("rms", [replicas("pdf", 100), replicas("pdf", 30)], 0.1017),
        ("rms", [replicas("pdfA", 30), replicas("pdfB", 30)], 0.1017),
        ("rms", [replicas("pdf", 30), {}], 0.1017 / 2),
        ("rms", [replicas("pdf", 30) | {f"pdf{i}": 1.0 for i in range(30, 60)}], 0.1017),
        ("rms", [replicas("pdf", 30, "Up") | replicas("pdf", 30, "Down")], 0.1017),
        ("hessian", [replicas("pdf", 4, "Up") | replicas("pdf", 4, "Down")], 0.2),
        ("hessian", [replicas("pdf", 4, "Up") | {f"pdf{i}Down": 1.0 for i in range(4)}], 0.2),
    ],
)
def test_sets_as_generators_write_them(kind, sets, size):
    sample = varied_background(*sets, model=tb.FitModel(**{kind: {"PDF": "pdf*"}}))
    assert modifiers(sample, "normsys")["PDF"]["hi"] == pytest.approx(1 + size, abs=1e-4)


@pytest.mark.parametrize("selectors", [{"*": 1.02}, {"*": 1.02, "fakes": 1.02}])
def test_all_processes_means_all_simulation(selectors):
    datasets = {
        ("s", "signal"): spread(S),
        ("b", "background"): spread(B),
        ("fakes", "background", ("data_driven", True)): spread(B),
    }
    model = tb.FitModel(rates={"luminosity": selectors})
    (found,) = samples(templates_of(datasets, ONE_CATEGORY), model=model)
    scaled = {name for name, sample in found.items() if modifiers(sample, "normsys")}
    assert scaled == {"s", "b", *selectors} - {"*"}


def test_a_subtracted_background_keeps_its_yield_and_its_uncertainty():
    datasets = {
        ("s", "signal"): spread(S),
        ("fakes", "background"): spread(B),
        ("prompt", "background"): spread(-B / 2),
    }
    templates = templates_of(datasets, ONE_CATEGORY)
    model = tb.FitModel(rates={"prompt_rate": {"prompt": 1.3}})
    prompt = samples(templates, model=model)[0]["prompt"]
    assert prompt["data"] == pytest.approx(-B / 2)
    assert modifiers(prompt, "normsys")["prompt_rate"]["hi"] == 1.3
    assert templates.significance() == pytest.approx(gaussian_z(S, B / 2, 1.25 * B * B / 100))


def test_a_dip_counts_like_a_peak():
    signal = np.array([0, 5.0, 9, -14, -6, 0])
    datasets = {("s", "signal"): spread(signal), ("b", "background"): spread(B)}
    templates = templates_of(datasets, ONE_CATEGORY)
    (found,) = samples(templates)
    assert np.add(found["s"]["data"], found["s_negative"]["data"]) == pytest.approx(signal)
    squared = 2 * ((B + signal) * np.log1p(signal / B) - signal).sum()
    assert templates.significance(mc_statistics=False) == pytest.approx(squared**0.5)


@pytest.mark.parametrize("with_continuum", [False, True])
def test_a_peak_in_the_blind_window_stays_a_template(with_continuum):
    peak = np.array([0, 0, 20.0, 10, 0, 0])
    x = np.repeat(AXIS.centers, 200)
    datasets = {
        ("s", "signal"): spread(S),
        ("peak", "background"): spread(peak),
        ("data", "data"): tb.Observables(x, np.full(len(x), 0.4)),
    }
    if with_continuum:
        datasets["continuum", "background"] = spread(np.full(6, 180.0))
    model = tb.FitModel(background_function=1, blind_window=(120, 130))
    (found,) = samples(templates_of(datasets, ONE_CATEGORY), model=model)
    assert found.pop("peak")["data"] == pytest.approx(peak)
    smooth = np.sum([sample["data"] for name, sample in found.items() if name != "s"], axis=0)
    assert smooth == pytest.approx(np.full(6, 180 if with_continuum else 200))


@pytest.mark.parametrize(("background", "fails"), [(1e-4, True), (0.02, False)])
def test_a_limit_under_three_events_is_warned_of(background, fails):
    datasets = {("s", "signal"): spread(S), ("b", "background"): spread(B * background)}
    fit = templates_of(datasets, ONE_CATEGORY).expected_fit()
    assert (fit.limit * S.sum() < 3) == fails
    assert ("asymptotic formulas fail" in " ".join(fit.warnings)) == fails
