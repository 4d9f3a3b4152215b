"""What each argument of FitModel does to the exported fit."""

import json

import cabinetry
import hist
import numpy as np
import pyhf
import pytest
from helpers import AXIS, templates_of

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
X = np.repeat(AXIS.centers, 200)
SCORE, ONE = np.tile([0.2, 0.8], 600), np.ones(1200)
CUTS = tb.Categorizer(AXIS, [0.5])


def search(**factors):
    """Every background has these variations of its weight."""
    varied = tb.Observables(
        X, SCORE, variations={n: {"weight": ONE * f} for n, f in factors.items()}
    )
    datasets = {
        ("s", "signal"): tb.Observables(X, SCORE, weight=0.1 * SCORE),
        ("d", "data"): tb.Observables(X, SCORE),
    }
    for name, year in (("top", 2017), ("top", 2018), ("dy", 2018)):
        datasets[f"{name}{year}", "background", ("process", name), ("year", year)] = varied
    return templates_of(datasets, CUTS)


def effects(templates, kind="normsys", **model):
    channel = tb.export.pyhf_workspace(templates, model=tb.FitModel(**model))["channels"][0]
    return {
        (sample["name"], one["name"]): one["data"] and [one["data"][k] for k in sorted(one["data"])]
        for sample in channel["samples"]
        for one in sample["modifiers"]
        if one["type"] == kind
    }


def assert_effects(found, expected):
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        assert found[key] == pytest.approx(values)


def test_rates_by_process_pattern_and_year():
    rates = {"a": {"*": 1.1, "dy": (0.8, 1.3), "s": 1}, "b": {"t*@2017": 1.05}}
    tenth = [1.1, 1 / 1.1]
    expected = {("top_2017", "a"): tenth, ("top_2018", "a"): tenth, ("dy", "a"): [1.3, 0.8]}
    assert_effects(effects(search(), rates=rates), expected | {("top_2017", "b"): [1.05, 1 / 1.05]})
    assert set(effects(search(), "normfactor", free={"n": "top"})) == {("s", "mu"), ("top", "n")}


def test_which_variations_count_and_how_they_are_correlated():
    templates = search(jesUp=1.1, jesDown=0.9, jerUp=1.02, idleUp=1, tinyUp=1.0001)

    def names(**model):
        return sorted({name for _, name in effects(templates, **model)})

    assert names() == ["jer", "jes", "tiny"]
    assert names(prune=1e-3) == names(variations="je*") == names(ignore=["tiny"]) == ["jer", "jes"]
    assert names(variations=False) == []
    assert names(variations="jes", decorrelate={"jes": "process"}) == ["jes_dy", "jes_top"]
    assert names(variations="jes", decorrelate={"*": "year"}) == ["jes_2017", "jes_2018"]
    joined = effects(templates, ignore="tiny", correlate={"jets": ["jes", "jer"]})
    assert_effects(joined, {("top", "jets"): [1.12, 0.88], ("dy", "jets"): [1.12, 0.88]})
    with pytest.warns(tb.AnalysisWarning, match="No template moves under 'idle', so"):
        names()
    with pytest.warns(tb.AnalysisWarning, match="Pruned.*'tiny' on 'dy'"):
        names(prune=1e-3)


def test_groups():
    shifts = np.random.default_rng(0).normal(0, 0.017, 100)
    templates = search(**{f"pdf{i}": 1 + shift for i, shift in enumerate(shifts)})
    for kind, sides in {
        "rms": [1 + shifts.std(ddof=1), 1 - shifts.std(ddof=1)],
        "hessian": [1 + np.linalg.norm(shifts), 1 - np.linalg.norm(shifts)],
        "envelope": [1 + shifts.max(), 1 + shifts.min()],
    }.items():
        found = effects(templates, **{kind: {"pdf": "pdf*"}})
        assert_effects(found, {("top", "pdf"): sides, ("dy", "pdf"): sides})
    with pytest.warns(tb.AnalysisWarning, match="The 100 variations pdf"):
        tb.export.pyhf_workspace(templates)


def test_smoothing_removes_noise_and_keeps_a_shape():
    random, axis = np.random.default_rng(0), hist.axis.Regular(30, 110, 140)
    x = random.uniform(100, 150, 10_000)
    tilt = {"weight": 1 + (x - 125) / 200}
    events = tb.Observables(x, x, variations={"noisyUp": {"x": x + 0.3, **tilt}, "cleanUp": tilt})
    templates = templates_of(
        {("s", "signal"): tb.Observables(x, x), ("b", "background"): events},
        tb.Categorizer(axis, []),
    )
    nominal = templates.histogram["b", "nominal", 0, :].values()

    def misfit(name, **model):
        high = effects(templates, **model)["b", name][0]
        ratio = high * np.array(effects(templates, "histosys", **model)["b", name][0]) / nominal
        assert ratio @ nominal == pytest.approx(templates.histogram["b", f"{name}Up", 0, sum].value)
        return np.std(ratio - (axis.centers - 125) / 200)

    assert misfit("noisy", smooth=True) < misfit("noisy") / 4
    assert misfit("clean", smooth=True) < 1e-3
    with pytest.warns(tb.AnalysisWarning, match="Smoothed along x: .*'noisy'"):
        misfit("noisy", smooth="noisy")


def test_windows_show_some_data_and_hide_the_rest():
    templates, model = search(), tb.FitModel(show_data=[{"mass": (110, 120)}, {"category": 0}])
    low, high = (
        one["data"] for one in tb.export.pyhf_workspace(templates, model=model)["observations"]
    )
    assert (low, high[:2]) == ([100] * 6, [100] * 2)
    assert high[2:] == pytest.approx([308] * 4)
    (points,) = tb.report.plot_templates(templates, 1, model=model).containers
    assert points[0].get_xdata().tolist() == [112.5, 117.5]
    assert not tb.report.plot_templates(templates, 1).containers


def test_a_discrete_axis_gives_named_channels():
    cuts = tb.Categorizer([hist.axis.StrCategory(["ee", "mumu"], name="flavour"), AXIS], [])
    events = tb.Observables((np.tile(["ee", "mumu", "mumu"], 400), X), SCORE)
    templates = templates_of(
        {("s", "signal"): events, ("b", "background"): tb.Observables(events.x, ONE)}, cuts
    )
    model = tb.FitModel(rates={"electrons": {"b@ee": 1.1}})
    channels = tb.export.pyhf_workspace(templates, model=model)["channels"]
    found = [
        (c["name"], sum(c["samples"][1]["data"]), "electrons" in json.dumps(c)) for c in channels
    ]
    assert found == [("category0_ee", 400, True), ("category0_mumu", 800, False)]


def test_all_exports_carry_the_model(tmp_path):
    templates = search(jesUp=1 + (X - 125) / 100)
    rates = {"lumi": {"*": 1.016}, "xsec": {"top@2017": (0.94, 1.07), "dy": 1.2}}
    model = tb.FitModel(rates=rates, free={"norm": ["dy"]})
    config = cabinetry.configuration.load(
        tb.export.cabinetry_config(templates, tmp_path, model=model)
    )
    cabinetry.templates.collect(config)
    theirs = pyhf.Workspace(cabinetry.workspace.build(config)).model()
    ours = pyhf.Workspace(tb.export.pyhf_workspace(templates, model=model)).model()
    assert theirs.config.par_order == ours.config.par_order
    point = np.array(ours.config.suggested_init()) + np.linspace(0.1, 0.4, ours.config.npars)
    np.testing.assert_allclose(theirs.expected_data(point), ours.expected_data(point))
    card = tb.export.combine_datacard(templates, tmp_path / "card", model=model).read_text()
    lines = {" ".join(line.split()) for line in card.splitlines()}
    assert lines >= {
        "kmax 3",
        "xsec lnN" + " - 1.2 0.94/1.07 -" * 2,
    }
    assert any(line.startswith("norm rateParam category1 dy 1 [0,") for line in lines)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"rates": {"lumi": {"*": 0.016}}}, "1.016 for 1.6%"),
        ({"rates": {"lumi": 1.016}}, "rates.lumi"),
        ({"rates": {"a": {"tpo": 1.1}}}, "Did you mean 'top'"),
        ({"rates": {"a": {"*@2016": 1.1}}}, "2017, 2018"),
        ({"free": {"jes": "top"}}, "both a variation and a free normalisation"),
        ({"rates": {"a": {"*": 1.1}}, "free": {"a": "top"}}, "two parameters are called 'a'"),
        ({"free": {"mu": "top"}}, "two parameters are called 'mu'"),
        ({"ignore": "jess"}, "Did you mean 'jes'"),
        ({"rms": {"pdf": "pdf*"}}, "matches no variation"),
        ({"decorrelate": {"jes": "channel"}}, "'process', 'year' or 'region'"),
        ({"show_data": "CR"}, "matches no region"),
        ({"show_data": {"mass": (110, 121)}}, "bin edges"),
    ],
)
def test_mistakes_are_named(model, words):
    with pytest.raises(tb.InputError, match=words):
        search(jesUp=1.1).significance(model=tb.FitModel(**model))
