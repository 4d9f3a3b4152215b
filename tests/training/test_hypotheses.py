"""One categorizer for a scan of masses."""

import json

import hist
import numpy as np
import pyhf
import pytest
from helpers import quiet, templates_of
from scipy.special import expit
from truth import expected_limit

import thickbrick_coffea as tb

AXIS = hist.axis.Variable(np.geomspace(200, 1400, 11), name="mass")
MASSES = 300, 550, 1000
SCAN = tb.FitModel(hypotheses={f"m{m}": f"zprime_{m}" for m in MASSES})


def draw(seed, n=15_000):
    """x, score and weight by process. The heavy signals have far too large a cross section."""
    random, found = np.random.default_rng(seed), {}
    for m in MASSES:
        score = expit(random.normal(0.2 + np.log(m / 200), 1, n))
        found[f"zprime_{m}"] = m * random.lognormal(0, 0.13, n), score, np.full(n, 800 / n)
    x = 200 * 7 ** random.random(4 * n)
    found["qcd"] = x, expit(random.normal(np.log(x / 200) - 1.4)), 1e5 * x**-4 / (x**-4).sum()
    return found


def sums_of(events, names=None):
    names = names or list(events)
    x, score, weight = (np.concatenate([events[n][i] for n in names]) for i in range(3))
    process = np.repeat(names, [len(events[n][0]) for n in names])
    return tb.TrainingSums.from_arrays(
        x, score, process != "qcd", weight, axis=AXIS, process=process
    )


def true_limit(cuts, mass):
    def cells(name, power=1):
        x, score, weight = TRUTH[name]
        return np.histogram(
            x[(own := cuts(x, score) == 0)], AXIS.edges, weights=weight[own] ** power
        )[0]

    s, b = cells(f"zprime_{mass}"), cells("qcd")
    variance = cells("qcd", 2) * len(TRUTH["qcd"][0]) / len(SAMPLE["qcd"][0])
    return expected_limit(s, b, variance)


SAMPLE, TRUTH = draw(0), draw(1, 100_000)


@pytest.fixture(scope="module")
def shared():
    with quiet():
        return tb.train(sums_of(SAMPLE), 1, reject=True, model=SCAN)


@pytest.fixture(scope="module")
def filled(shared):
    roles = {name: "background" if name == "qcd" else "signal" for name in SAMPLE}
    return templates_of(
        {(n, roles[n]): tb.Observables(x, score, weight=w) for n, (x, score, w) in SAMPLE.items()},
        shared.categorizer,
    )


@pytest.mark.parametrize("mass", MASSES)
def test_each_mass_is_served_nearly_as_by_its_own_cuts(shared, mass):
    single = tb.FitModel(hypotheses={"one": f"zprime_{mass}"})
    with quiet():
        alone = tb.train(sums_of(SAMPLE), 1, reject=True, model=single, signal_strength="limit")
        apart = tb.train(
            sums_of(SAMPLE, [f"zprime_{mass}", "qcd"]), 1, reject=True, signal_strength="limit"
        )
    assert alone.signal_strength == pytest.approx(apart.signal_strength, rel=0.03)
    assert "In no hypothesis, and so left out" in " ".join(alone.notes)
    own, best = (true_limit(r.categorizer, mass) for r in (shared, alone))
    reported = shared.hypotheses[f"m{mass}"]
    assert own < 1.04 * best
    assert reported.loss.value == pytest.approx(
        own / best - 1, abs=0.01 + 2 * reported.loss.uncertainty
    )
    assert reported.limit.value == pytest.approx(own, abs=2.5 * reported.limit.uncertainty)
    assert reported.limit_band[2] == pytest.approx(reported.limit.value)


def test_no_mass_pays_alone_for_a_smooth_background():
    """Here a constant efficiency looks as good on average, but costs the heaviest mass 4%."""
    events = draw(8)
    with quiet():
        cuts = tb.train(sums_of(events), 1, reject=True, model=SCAN).categorizer
        alone = sums_of(events, ["zprime_1000", "qcd"])
        own = tb.train(alone, 1, reject=True, signal_strength="limit").categorizer
    assert true_limit(cuts, 1000) < 1.015 * true_limit(own, 1000)


def test_a_scan_that_is_added_up_gets_a_warning():
    with pytest.warns(tb.AnalysisWarning, match="look like the points of a scan"):
        summed = tb.train(sums_of(SAMPLE), 1, reject=True)
    assert summed.hypotheses == {}
    x, score, weight = SAMPLE["qcd"]
    for names in (["ggH_2016", "ggH_2017", "ggH_2018"], ["ggH_M125", "VBF_M125", "ttH_M125"]):
        events = dict(zip(names, SAMPLE.values(), strict=False)) | {"qcd": (x, score, weight)}
        assert "scan" not in " ".join(tb.train(sums_of(events), 1, reject=True).warnings)


def test_the_patch_set_gives_each_hypothesis_its_fit(shared, filled):
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer())
    with quiet():
        background = json.loads(json.dumps(tb.export.pyhf_workspace(filled)))
        patches = pyhf.PatchSet(json.loads(json.dumps(tb.export.pyhf_patchset(filled))))
        assert pyhf.Workspace(background).samples == ["qcd"]
        for mass in MASSES:
            patched = patches.apply(background, f"m{mass}")
            assert dict(patched) == tb.export.pyhf_workspace(filled, hypothesis=f"m{mass}")
            assert patched.samples == ["qcd", f"zprime_{mass}"] and patches[f"m{mass}"].values == (
                mass,
            )
    patched = patches.apply(background, "m300")
    pdf, expected = patched.model(), filled.expected_fit(hypothesis="m300")
    cls = pyhf.infer.hypotest(expected.limit, pyhf.Workspace(background).data(pdf), pdf)
    assert float(cls) == pytest.approx(0.05, abs=0.002)
    assert filled.significance(hypothesis="m300") == pytest.approx(expected.significance)
    with pytest.raises(tb.InputError, match="hypothesis=: m300, m550"):
        filled.significance()


def test_each_hypothesis_has_a_card_and_a_place_in_the_report(shared, filled, tmp_path):
    with quiet():
        cards = tb.export.combine_datacard(filled, tmp_path / "combine")
        assert list(tb.export.cabinetry_config(filled, tmp_path / "cabinetry")) == list(cards)
        page = tb.report.write_html(tmp_path / "page.html", shared, sums_of(SAMPLE), filled)
    for mass in MASSES:
        words = cards[f"m{mass}"].read_text().split()
        assert {word for word in words if "zprime" in word} == {f"zprime_{mass}"}
    assert "cost of sharing" in page.read_text("utf-8")
    line = tb.report.plot_limits(shared).lines[0]
    np.testing.assert_allclose(
        line.get_xydata(), [(m, shared.hypotheses[f"m{m}"].limit.value) for m in MASSES]
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"hypotheses": {"a": "zprime_30"}}, "Did you mean 'zprime_300'"),
        ({"hypotheses": {"a": "qcd"}}, "matches no signal process"),
        ({"hypotheses": {"a": []}}, "names no process"),
        ({"hypotheses": {"a": "z*"}, "signals": {"b": "z*"}}, "one of the two"),
        ({"signals": {"a": "z*", "b": "zprime_300"}}, "stands under a, b"),
    ],
)
def test_a_wrong_model_is_refused(model, message):
    with pytest.raises(tb.InputError, match=message):
        tb.train(sums_of(SAMPLE), 2, model=tb.FitModel(**model))


def test_the_patch_set_names_its_record_or_says_that_it_has_none(filled):
    with quiet():
        unpublished = pyhf.PatchSet(tb.export.pyhf_patchset(filled))
        published = pyhf.PatchSet(tb.export.pyhf_patchset(filled, hepdata="ins1234567"))
    assert "Unpublished" in unpublished.description
    assert published.references == {"hepdata": "ins1234567"}
    assert "Unpublished" not in published.description
    with pytest.raises(tb.InputError, match="seven digits"):
        tb.export.pyhf_patchset(filled, hepdata="1234567")
