"""Every pair of options works together, or is refused by a message that names both."""

import itertools
from dataclasses import replace
from functools import cache

import hist
import numpy as np
import pytest
from helpers import AXIS, bare_events, classified, quiet

import thickbrick_coffea as tb

SAMPLE = classified(0, 1500)
JETS, HALF = np.random.default_rng(0).integers(0, 2, (2, len(SAMPLE.x)))
ARGUMENTS = {
    "smooth": {"smooth": True},
    "rebin": {"rebin": True},
    "regions": {"regions": [{"where": {"mass": (110, 115)}, "categories": 1}]},
    "reject": {"reject": True},
    "limit": {"signal_strength": "limit"},
    "freeze": {"split": 1},
    "method": {"method": "constant_efficiency"},
    "min_events": {"min_events": {"top": 3}},
}
MODELS = {
    "rates": {"rates": {"top_rate": {"top": 1.3}}},
    "background_function": {"background_function": 1},
    "hypotheses": {"hypotheses": {"gluons": "ggH", "bosons": "VBF"}},
    "signals": {"signals": {"mu_ggH": "ggH", "mu_VBF": "VBF"}},
    "measure": {"measure": "c"},
}
OF_THE_SUMS = ["outputs", "two_axes", "features", "two_regions"]
REFUSED = [{"regions", "background_function"}, {"reject", "freeze"}, {"hypotheses", "signals"}]
REFUSED += [{"features", other} for other in ("background_function", "signals", "freeze")]
REFUSED += [{"measure", other} for other in ("hypotheses", "signals", "limit")]
PAIRS = list(itertools.combinations([*ARGUMENTS, *MODELS, *OF_THE_SUMS], 2))


@cache
def inputs(pair):
    """Returns the sums, and what a categorizer takes of their events."""
    x = (SAMPLE.x, JETS) if "two_axes" in pair else SAMPLE.x
    score = SAMPLE.score if "outputs" in pair else SAMPLE.score["ggH"] + SAMPLE.score["VBF"]
    axis = [AXIS, hist.axis.Integer(0, 2, name="jets")] if "two_axes" in pair else AXIS
    features = {"like_top": SAMPLE.score["top"]} if "features" in pair else None
    is_signal, ones = np.isin(SAMPLE.process, ["ggH", "VBF"]), np.ones(len(SAMPLE.x))
    terms = np.c_[ones, is_signal * SAMPLE.score["VBF"], 0 * ones]
    events = tb.Observables(
        x,
        score,
        weight=SAMPLE.weight,
        label=is_signal,
        process=SAMPLE.process,
        features=features,
        eft=(terms, ["c"]) if "measure" in pair else None,
    )
    if "two_regions" in pair:
        axis = {"a": axis, "b": axis}
        events = {name: replace(events, mask=k == HALF) for k, name in enumerate(axis)}
    step = tb.TrainingProcessor(None, axis, folds=2, slices=64)
    with quiet():
        sums = step.postprocess(step.fill(bare_events(len(ones), {"dataset": "all"}), events))
    return sums, {"x": x, "score": score, "features": features}


def train(pair, sums):
    arguments = {}
    model = {}
    for option in pair:
        arguments |= ARGUMENTS.get(option, {})
        model |= MODELS.get(option, {})
    with quiet():
        if "freeze" in pair:
            arguments["freeze"] = tb.train(sums, 2, method="flat").categorizers
            arguments["freeze"] = arguments["freeze"].get("", arguments["freeze"])
        result = tb.train(sums, 2, model=tb.FitModel(**model) if model else None, **arguments)
    frozen = arguments.get("freeze")
    return result, frozen["a"] if isinstance(frozen, dict) else frozen


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_a_pair_of_options(pair):
    sums, events = inputs(frozenset(pair) & {*OF_THE_SUMS, "measure"})
    if set(pair) in REFUSED:
        with pytest.raises(tb.InputError) as refusal:
            train(pair, sums)
        assert all(option in str(refusal.value) for option in pair)
        return
    result, frozen = train(pair, sums)
    cuts = result.categorizer
    category = cuts(**events)
    on_the_axis = (SAMPLE.x >= 110) & (SAMPLE.x < 140)
    assert (result.errors["c"] if "measure" in pair else result.significance).value > 0
    assert cuts.reject == ("reject" in pair)
    assert bool(cuts.features) == ("features" in pair)
    assert len(result.categorizers) == 1 + ("two_regions" in pair)
    notes = " ".join(result.notes)
    is_smooth = cuts.smooth or "smooth does not act" in notes
    assert is_smooth == bool({"smooth", "background_function"} & set(pair))
    assert len(result.hypotheses) == 2 * ("hypotheses" in pair)
    assert len(result.errors) == 2 * ("signals" in pair) + ("measure" in pair)
    if "two_regions" in pair and {"rates", "measure", "hypotheses", "features"} & set(pair):
        with quiet():
            again = tb.evaluate(
                result.categorizers, sums, model=result.model, hypothesis=result.hypothesis
            )
            figures = (
                again.errors.get("c", again.achieved),
                result.errors.get("c", result.significance),
            )
        assert figures[0].value == pytest.approx(figures[1].value)
    if "rates" in pair:
        assert "top_rate" in result.expected_fit.constraints or "uncertainties do not act" in notes
    if "background_function" in pair:
        assert result.expected_fit.background_fits
    if "regions" in pair:
        inside = (SAMPLE.x >= 110) & (SAMPLE.x < 112)
        assert len(set(category[inside]) - {-1}) <= 1 + ("freeze" in pair)
    if "rebin" in pair and "background_function" in pair:
        assert "rebin does not act" in notes
    if "method" in pair:
        assert result.method == "constant_efficiency" or "method" in notes
    if "min_events" in pair:
        is_top = (
            on_the_axis & (SAMPLE.process == "top") & ((HALF == 0) | ("two_regions" not in pair))
        )
        counts = np.bincount(category[is_top & (category >= 0)])
        assert counts[counts > 0].min() >= 3
    if frozen:
        assert cuts.categories == 3
        np.testing.assert_array_equal(
            category[on_the_axis] == 0, frozen(**events)[on_the_axis] == 0
        )


def test_a_long_training_shows_its_steps(capsys, monkeypatch):
    monkeypatch.setattr("thickbrick_coffea._util.logs._PATIENCE", 0)
    sums = inputs(frozenset())[0]
    with quiet():
        tb.train(sums, 2, progress=False)
        assert not capsys.readouterr().err
        tb.train(sums, 2)
    assert "Training 2 categories" in capsys.readouterr().err
