"""Repairs in proportion, and the sides of a systematic as people spell them."""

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
