import json
from functools import partial

import cabinetry
import hist
import numpy as np
import pyhf
import pytest
import uproot
from helpers import AXIS, ODD_NAMES, oddly_named_templates, scarce, templates_of
from truth import gaussian_z

import thickbrick_coffea as tb

# What the exports did is asserted where it matters.
pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


@pytest.fixture(autouse=True)
def precise_minimiser():
    pyhf.set_backend("numpy", pyhf.optimize.scipy_optimizer(tolerance=1e-10))


def model_and_data(specification):
    workspace = pyhf.Workspace(json.loads(json.dumps(specification, allow_nan=False)))
    model = workspace.model()
    return model, workspace.data(model)


def discovery_z(model, data, free):
    fixed = [not name.startswith(("mu", *free)) for name in model.config.par_names]
    start, bounds = model.config.suggested_init(), model.config.suggested_bounds()
    return float(pyhf.infer.test_statistics.q0(0.0, data, model, start, bounds, fixed)) ** 0.5


def test_pyhfs_significance_is_ours(templates):
    model, data = model_and_data(tb.export.pyhf_workspace(templates))
    assert model.config.poi_name == "mu"
    assert discovery_z(model, data, ()) == pytest.approx(
        templates.significance(mc_statistics=False), rel=1e-3
    )
    assert discovery_z(model, data, ["staterror"]) == pytest.approx(
        templates.significance(), rel=1e-3
    )


def test_a_fit_recovers_an_injected_signal(templates):
    model, data = model_and_data(tb.export.pyhf_workspace(templates, asimov_mu=2.5))
    assert pyhf.infer.mle.fit(data, model)[model.config.poi_index] == pytest.approx(2.5, rel=2e-3)


def test_one_sigma_of_a_modifier_is_the_variation(templates):
    model, _ = model_and_data(tb.export.pyhf_workspace(templates))
    for name, value, variation in (("sf", 1, "sfUp"), ("scale", -1, "scaleDown")):
        parameters = model.config.suggested_init()
        parameters[model.config.par_slice(name).start] = value
        truth = templates.histogram[1:, variation, :, :].values().sum(axis=(0, 2))
        expected = model.expected_actualdata(parameters)
        found = [expected[model.config.channel_slices[f"category{c}"]].sum() for c in range(3)]
        np.testing.assert_allclose(found, truth)


def test_exports_are_blind_until_asked(templates):
    def observed(**options):
        return sum(
            sum(one["data"])
            for one in tb.export.pyhf_workspace(templates, **options)["observations"]
        )

    data = templates.histogram["data", "nominal", ...].values().sum()
    assert observed(unblind=True) == data
    assert observed() == pytest.approx(templates.histogram[:, "nominal", ...].values().sum() - data)
    assert "blind" in str(templates)
    with pytest.raises(tb.InputError, match="needs collision data"):
        tb.export.pyhf_workspace(oddly_named_templates(), unblind=True)


@pytest.mark.parametrize("seed", range(25))
def test_merging_leaves_no_bad_bin_and_keeps_the_yields(seed):
    datasets = {}
    for i, (role, n) in enumerate(
        [("signal", 60), ("background", 90), ("background", 12), ("data", 200)]
    ):
        x, score, _, weight = scarce(10 * seed + i, n, negative=0.3)
        weight = None if role == "data" else np.sign(weight)
        datasets[f"p{i}", role] = tb.Observables(
            x, score, weight=weight, variations={"shiftUp": {"x": x + 2}}
        )
    templates = templates_of(datasets)
    with pytest.warns(tb.AnalysisWarning, match="joined the bin before"):
        workspace = tb.export.pyhf_workspace(templates, unblind=True)
    totals = templates.histogram[:, "nominal", sum, sum].values()
    samples = [sample for channel in workspace["channels"] for sample in channel["samples"]]
    assert sum(sum(s["data"]) for s in samples if s["name"] == "p0") == pytest.approx(totals[0])
    assert sum(sum(s["data"]) for s in samples if s["name"] != "p0") == pytest.approx(
        totals[1] + totals[2]
    )
    assert sum(sum(one["data"]) for one in workspace["observations"]) == totals[3]
    for channel in workspace["channels"]:
        assert (
            np.sum([s["data"] for s in channel["samples"] if s["name"] != "p0"], axis=0) > 0
        ).all()
    shapes = [
        m["data"][k]
        for s in samples
        for m in s["modifiers"]
        if m["type"] == "histosys"
        for k in m["data"]
    ]
    assert min(min(values) for values in shapes + [s["data"] for s in samples]) >= 0
    model, data = model_and_data(tb.export.pyhf_workspace(templates))
    assert discovery_z(model, data, ()) == pytest.approx(
        templates.significance(mc_statistics=False), rel=1e-3
    )


def test_only_the_unsound_bin_is_merged():
    x = np.repeat(AXIS.centers, 2)
    s, b = np.array([1.0, 2, 9, 3, 1, 1]), np.array([40.0, 30, 20, -2, 12, 10])
    templates = templates_of(
        {
            (role, role): tb.Observables(x, np.full(12, 0.5), weight=np.repeat(yields / 2, 2))
            for role, yields in (("signal", s), ("background", b))
        },
        tb.Categorizer(AXIS, []),
    )
    s, b, variance = (np.add.reduceat(one, [0, 1, 2, 3, 5]) for one in (s, b, b * b / 2))
    assert templates.significance() == pytest.approx(gaussian_z(s, b, variance))


def test_lone_and_missing_variations_are_handled_and_reported(tmp_path):
    x, score, _, weight = scarce(0, negative=0)
    lone = {"lumi_up": {"weight": 1.2 * weight}, "muDown": {"weight": 0.9 * weight}}
    signal, background = (
        tb.Observables(x, score, weight=weight / 9),
        tb.Observables(x, score, weight=weight, variations=lone),
    )
    templates = templates_of({("s", "signal"): signal, ("b", "background"): background})
    with pytest.warns(tb.AnalysisWarning) as caught:
        workspace = tb.export.pyhf_workspace(templates)
    assert "'lumi' does not act on s" in str(caught[0].message)
    assert "'lumi' has one side only for b" in str(caught[1].message)
    rates = [
        m["data"]
        for m in workspace["channels"][0]["samples"][-1]["modifiers"]
        if m["type"] == "normsys"
    ]
    assert rates == [pytest.approx({"hi": 1.2, "lo": 0.8}), pytest.approx({"hi": 1.1, "lo": 0.9})]
    assert len(model_and_data(workspace)[0].config.par_order) == 6
    assert len(model_and_data(built_by_cabinetry(templates, tmp_path))[0].config.par_order) == 6


def test_several_components_unroll_along_the_first():
    x, score, _, _ = scarce(0)
    cuts = tb.Categorizer([AXIS, hist.axis.Integer(0, 2, name="jets")], [])
    events = tb.Observables((x, np.arange(4000) % 2), score)
    templates = templates_of(
        {("s", "signal"): events, ("b", "background"): tb.Observables(events.x, score / 2)}, cuts
    )
    found = tb.export.pyhf_workspace(templates)["channels"][0]["samples"][0]["data"]
    assert found == [n for jets in (0, 1) for n in np.histogram(x[jets::2], AXIS.edges)[0]]


def built_by_cabinetry(templates, folder, **options):
    config = cabinetry.configuration.load(tb.export.cabinetry_config(templates, folder, **options))
    cabinetry.templates.collect(config)
    return cabinetry.workspace.build(config)


def test_cabinetry_builds_the_same_model_and_fits_it(templates, tmp_path):
    model, data = model_and_data(built_by_cabinetry(templates, tmp_path, asimov_mu=2))
    ours, our_data = model_and_data(tb.export.pyhf_workspace(templates, asimov_mu=2))
    np.testing.assert_allclose(data, our_data)
    point = np.array(model.config.suggested_init()) + 0.1
    np.testing.assert_allclose(model.logpdf(point, data), ours.logpdf(point, data))
    assert cabinetry.fit.fit(model, data).bestfit[model.config.poi_index] == pytest.approx(
        2, rel=0.01
    )


def test_the_datacard_describes_its_shapes(templates, tmp_path):
    card = tb.export.combine_datacard(templates, tmp_path, unblind=True)
    lines = [line.split() for line in card.read_text().splitlines()]
    parameters = [line for line in lines if line[1] in ("shape", "param")]
    assert lines[1:4] == [["imax", "3"], ["jmax", "2"], ["kmax", str(len(parameters))]]
    assert lines[-1] == ["*", "autoMCStats", "0"]
    (_, *channels), (_, *observed), *table = lines[5:11]
    with uproot.open(tmp_path / lines[4][3]) as shapes:

        def shape(pattern, channel, process, systematic=""):
            path = pattern.replace("$CHANNEL", channel).replace("$PROCESS", process)
            return shapes[path.replace("$SYSTEMATIC", systematic)]

        for channel, count in zip(channels, observed, strict=True):
            assert shape(lines[4][4], channel, "data_obs").values().sum() == float(count)
        for channel, process, index, rate in list(zip(*table, strict=True))[1:]:
            truth = templates.histogram[process, :, int(channel[-1]), sum]
            nominal = shape(lines[4][4], channel, process)
            assert (int(index) <= 0) == (process == "higgs")
            assert float(rate) == pytest.approx(truth["nominal"].value) == nominal.values().sum()
            assert nominal.variances().sum() == pytest.approx(
                truth["nominal"].variance * (process != "higgs")
            )
            assert shape(lines[4][5], channel, process, "scaleUp").values().sum() == pytest.approx(
                truth["scaleUp"].value
            )
    with pytest.raises(tb.InputError, match="exists"):
        tb.export.combine_datacard(templates, tmp_path)


@pytest.mark.slow
def test_odd_names_stay_text_and_distinct(tmp_path):
    templates = oddly_named_templates()
    assert set(model_and_data(tb.export.pyhf_workspace(templates))[0].config.samples) == set(
        ODD_NAMES
    )
    model, _ = model_and_data(built_by_cabinetry(templates, tmp_path / "a b"))
    assert len(model.config.samples) == len(model.config.par_order) - 4 == len(ODD_NAMES)
    card = tb.export.combine_datacard(templates, tmp_path / "combine").read_text()
    for safe in json.loads((tmp_path / "combine" / "names.json").read_text()).values():
        assert len({name.lower() for name in safe.values()} - {"data_obs"}) == len(ODD_NAMES)
        assert all(
            name.isidentifier() and name[0].isalpha() and name in card for name in safe.values()
        )


def test_a_region_without_signal_exports(tmp_path):
    x, score, _, _ = scarce(0)
    templates = templates_of({("b", "background"): tb.Observables(x, score)})
    with pytest.warns(tb.AnalysisWarning, match="no signal"):
        model, data = model_and_data(tb.export.pyhf_workspace(templates))
    assert sum(data[: model.config.nmaindata]) == templates.histogram.values().sum()
    assert model_and_data(built_by_cabinetry(templates, tmp_path))[1] == pytest.approx(data)
    assert "jmax 0" in tb.export.combine_datacard(templates, tmp_path / "card").read_text()


@pytest.mark.parametrize("value", ["False", "no", (120, 130), [0], 2, np.array([True])])
def test_only_true_unblinds(value, templates, sums, tmp_path):
    for call in (
        partial(tb.export.pyhf_workspace, templates),
        partial(tb.export.combine_datacard, templates, tmp_path),
        partial(tb.export.cabinetry_config, templates, tmp_path),
        partial(tb.report.plot_templates, templates, 0),
        partial(tb.report.write_html, tmp_path / "page", templates.categorizer, sums, templates),
    ):
        with pytest.raises(tb.InputError, match="unblind must be True or False"):
            call(unblind=value)


def varied(weight, **factors):
    return {name: {"weight": weight * factor} for name, factor in factors.items()}


def test_cabinetrys_joined_names_are_unique(tmp_path):
    x, score, _, w = scarce(0, negative=0)
    templates = templates_of(
        {
            ("s", "signal"): tb.Observables(x, score, weight=w / 50),
            ("tt", "background"): tb.Observables(
                x, score, weight=w, variations=varied(w, hf_scaleUp=1.02)
            ),
            ("tt_hf", "background"): tb.Observables(
                x, score, weight=w / 2, variations=varied(w / 2, scaleUp=1.3)
            ),
        }
    )
    samples = built_by_cabinetry(templates, tmp_path)["channels"][0]["samples"]
    rates = [m["data"]["hi"] for s in samples for m in s["modifiers"] if m["type"] == "normsys"]
    assert sorted(rates) == pytest.approx([1.02, 1.3])


def test_the_range_of_mu_reaches_a_limit_that_systematics_set(tmp_path):
    x, w = np.full(100_000, 125.0), np.full(100_000, 10.0)
    templates = templates_of(
        {
            ("s", "signal"): tb.Observables(x, x, weight=w / 100),
            ("b", "background"): tb.Observables(x, x, weight=w, variations=varied(w, normUp=1.2)),
        }
    )
    model, _ = model_and_data(tb.export.pyhf_workspace(templates, asimov_mu=0))
    highest = model.config.suggested_bounds()[model.config.poi_index][1]
    assert highest > 3 * 1.96 * 0.2 / 0.01
    assert f"--rMax {highest:g}" in tb.export.combine_datacard(templates, tmp_path).read_text()


@pytest.mark.new_coffea
def test_uhi_gives_back_the_histogram_and_is_blind(templates):
    from uhi.io.json import object_hook

    def read(**options):
        text = json.dumps(tb.export.uhi_histograms(templates, **options))
        return hist.Hist(json.loads(text, object_hook=object_hook)["templates"])

    np.testing.assert_array_equal(read(unblind=True).view(), templates.histogram.view())
    assert read().axes.name == templates.histogram.axes.name
    assert set(read().axes["process"]) == set(templates.roles) - {"data"}
    assert read()["zz", ...].sum() == templates.histogram["zz", ...].sum()
