"""pyhf's fit of an export is the fit that we report, whatever the model and the names."""

import json

import hist
import numpy as np
import pyhf
import pytest
from fitting import built_by_cabinetry, twice_nll

import thickbrick_coffea as tb
from benchmarks.random_fits import FEATURES, random_fit
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.fit.channels import prepare_channels
from thickbrick_coffea.fit.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


@pytest.fixture(autouse=True)
def minuit():
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=0.01))


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("feature", FEATURES)
def test_pyhf_repeats_our_figures(feature, seed):
    templates, model = random_fit(feature, seed)
    ours = templates.expected_fit(model=model)

    def between(strength, other, **options):
        workspace = tb.export.pyhf_workspace(templates, model=model, **options)
        return twice_nll(workspace, strength) - twice_nll(workspace, other)

    assert between(0, 1) ** 0.5 == pytest.approx(ours.significance, rel=3e-3)
    assert between(ours.limit, 0, asimov_mu=0) ** 0.5 == pytest.approx(1.96, rel=3e-3)

    channels = prepare_channels(unwrap(templates).for_the_fit(), unwrap(model)).channels
    data = np.concatenate([channel.data for channel in channels])
    at_zero, at_limit = (Likelihood(channels).profile(mu, data).deviance for mu in (0, ours.limit))
    assert between(0, ours.limit, unblind=True) == pytest.approx(
        at_zero - at_limit, rel=5e-3, abs=0.02
    )


@pytest.mark.parametrize("feature", ["large pull", "interference", "peaking background"])
def test_cabinetry_repeats_our_significance(feature, tmp_path):
    templates, model = random_fit(feature, 0)
    workspace = built_by_cabinetry(templates, tmp_path, model=model)
    squared = twice_nll(workspace, 0) - twice_nll(workspace, 1)
    assert squared**0.5 == pytest.approx(templates.significance(model=model), rel=5e-3)


def test_each_export_says_how_to_get_the_limit(tmp_path):
    templates, model = random_fit("plain", 0)
    assert "asimov_mu=0" in json.dumps(tb.export.pyhf_workspace(templates, model=model))
    assert "asimov_mu=0" not in json.dumps(tb.export.pyhf_workspace(templates, asimov_mu=0))
    assert "asimov_mu=0" in tb.export.cabinetry_config(templates, tmp_path / "a").read_text()
    assert "--run blind" in tb.export.combine_datacard(templates, tmp_path / "b").read_text()


NAMES = [
    *(
        "a/b",
        "a b",
        "a_b",
        "A_B",
        "a",
        "b",
        "b_a",
        "é",
        "μ",
        "#1",
        "1",
        "*",
        "[x]",
        "{x}",
        "a:b",
        "$x",
    ),
    *("mu", "lumi", "r", "MH", "data", "data_obs", "Nominal", "a_In", "bin", "rate", "process"),
    *("background", "background_bin0", "staterror_category0", "norm_category0", "function_offset"),
    "x" * 300,
]


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 12))]
)
@pytest.mark.filterwarnings("ignore:All values of the axis")
def test_any_names_work_in_every_export(seed, tmp_path):
    """Plain names and odd ones must give the same fit."""
    random = np.random.default_rng(seed)
    yields = random.uniform(50, 200, (3, 1, 2, 4)) * random.uniform(0.9, 1.1, (3, 3, 2, 4))
    yields[0] *= [0.02, 0.3, 0.1, 0.02]

    def exported(processes, parameters, labels):
        shape, rate, free = parameters
        axes = [hist.axis.StrCategory(labels, name="flavour"), hist.axis.Regular(4, 0, 1, name="x")]
        histogram = hist.Hist(
            hist.axis.StrCategory(processes, name="process"),
            hist.axis.StrCategory(["nominal", "first", "second"], name="variation"),
            hist.axis.Integer(0, 1, name="category"),
            *axes,
            storage=hist.storage.Weight(),
        )
        histogram.view().value[:, :, 0] = yields
        histogram.view().variance[:, :, 0] = yields / 100
        roles = dict(zip(processes, ["signal", "background", "background"], strict=True))
        templates = tb.Templates.from_hist(histogram, tb.Categorizer(axes, []), roles=roles)
        function = {"background_function": 1, "peaking": processes[1]} if seed % 3 == 0 else {}
        model = tb.FitModel(
            pairs={shape: {"up": "first", "down": "second"}},
            rates={rate: {processes[1]: 1.2}},
            free={} if function else {free: processes[2]},
            **function,
        )
        return templates, model

    as_selectors = [name for name in NAMES if name != "*"]
    parameters = random.choice([name for name in NAMES if name != "mu"], 3, replace=False)
    templates, model = exported(
        random.choice(as_selectors, 3, replace=False).tolist(),
        parameters.tolist(),
        random.choice(NAMES, 2, replace=False).tolist(),
    )
    plain, plain_model = exported(["s", "t", "u"], ["p", "q", "v"], ["ee", "mm"])
    true = plain.significance(model=plain_model)
    for workspace in (
        tb.export.pyhf_workspace(templates, model=model),
        built_by_cabinetry(templates, tmp_path / "cabinetry", model=model),
    ):
        assert (twice_nll(workspace, 0) - twice_nll(workspace, 1)) ** 0.5 == pytest.approx(
            true, rel=5e-3
        )
    card = tb.export.combine_datacard(templates, tmp_path / "combine", model=model).read_text()
    rows = [line.split() for line in card.splitlines() if not line.startswith("#")]
    assert card.isascii() and len({len(row) for row in rows[7:10]}) == 1
    assert all(name.isidentifier() for name in rows[6][1:] + rows[7][1:])
