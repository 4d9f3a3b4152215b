"""Every pair of options works together, or is refused by a message that names both."""

import itertools
from functools import cache

import hist
import numpy as np
import pytest
from helpers import AXIS, classified, quiet

import thickbrick_coffea as tb

SAMPLE = classified(0, 1500)
JETS = np.random.default_rng(0).integers(0, 2, len(SAMPLE.x))
ARGUMENTS = {
    "smooth": {"smooth": True},
    "rebin": {"rebin": True},
    "regions": {"regions": [{"where": {"mass": (110, 115)}, "categories": 1}]},
    "reject": {"reject": True},
    "limit": {"signal_strength": "limit"},
    "freeze": {"split": 1},
}
MODELS = {
    "rates": {"rates": {"top_rate": {"top": 1.3}}},
    "background_function": {"background_function": 1},
    "hypotheses": {"hypotheses": {"gluons": "ggH", "bosons": "VBF"}},
    "signals": {"signals": {"mu_ggH": "ggH", "mu_VBF": "VBF"}},
}
REFUSED = [{"regions", "background_function"}, {"reject", "freeze"}, {"hypotheses", "signals"}]
PAIRS = list(itertools.combinations([*ARGUMENTS, *MODELS, "outputs", "two_axes"], 2))


@cache
def inputs(outputs, two_axes):
    x = (SAMPLE.x, JETS) if two_axes else SAMPLE.x
    score = SAMPLE.score if outputs else SAMPLE.score["ggH"] + SAMPLE.score["VBF"]
    axis = [AXIS, hist.axis.Integer(0, 2, name="jets")] if two_axes else AXIS
    sums = SAMPLE._replace(x=x, score=score).sums(axis=axis, folds=2, slices=64)
    return x, score, sums


def train(pair, sums):
    arguments = {}
    model = {}
    for option in pair:
        arguments |= ARGUMENTS.get(option, {})
        model |= MODELS.get(option, {})
    with quiet():
        if "freeze" in pair:
            arguments["freeze"] = tb.train(sums, 2, method="flat").categorizer
        result = tb.train(sums, 2, model=tb.FitModel(**model) if model else None, **arguments)
    return result, arguments.get("freeze")


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_a_pair_of_options(pair):
    x, score, sums = inputs("outputs" in pair, "two_axes" in pair)
    if set(pair) in REFUSED:
        with pytest.raises(tb.InputError) as refusal:
            train(pair, sums)
        assert all(option in str(refusal.value) for option in pair)
        return
    result, frozen = train(pair, sums)
    cuts = result.categorizer
    category = cuts(x, score)
    on_the_axis = (SAMPLE.x >= 110) & (SAMPLE.x < 140)
    assert result.significance.value > 0
    assert cuts.reject == ("reject" in pair)
    notes = " ".join(result.notes)
    is_smooth = cuts.smooth or "smooth does not act" in notes
    assert is_smooth == bool({"smooth", "background_function"} & set(pair))
    assert len(result.hypotheses) == 2 * ("hypotheses" in pair)
    assert len(result.errors) == 2 * ("signals" in pair)
    if "rates" in pair:
        assert "top_rate" in result.expected_fit.constraints or "uncertainties do not act" in notes
    if "background_function" in pair:
        assert result.expected_fit.background_fits
    if "regions" in pair:
        inside = (SAMPLE.x >= 110) & (SAMPLE.x < 112)
        assert len(set(category[inside]) - {-1}) <= 1 + ("freeze" in pair)
    if "rebin" in pair and "background_function" in pair:
        assert "rebin does not act" in notes
    if frozen:
        assert cuts.categories == 3
        np.testing.assert_array_equal(
            category[on_the_axis] == 0, frozen(x, score)[on_the_axis] == 0
        )


def test_a_long_training_shows_its_steps(capsys, monkeypatch):
    monkeypatch.setattr("thickbrick_coffea._util.logs._PATIENCE", 0)
    sums = inputs(False, False)[2]
    with quiet():
        tb.train(sums, 2, progress=False)
        assert not capsys.readouterr().err
        tb.train(sums, 2)
    assert "Training 2 categories" in capsys.readouterr().err
