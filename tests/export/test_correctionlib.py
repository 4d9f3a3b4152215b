import correctionlib
import hist
import numpy as np
import pytest
from helpers import quiet, scarce

import thickbrick_coffea as tb
from thickbrick_coffea._util.public import unwrap

# Most of these edges need all 17 digits.
AWKWARD_AXIS = hist.axis.Regular(23, 110.1, 139.3, name="mass")
KINDS = {
    "auto": {},
    "rejecting": {"reject": True, "method": "exact"},
    "smooth": {"smooth": True, "reject": True},
    "kernel": {"method": tb.Lloyd(kernel="gaussian", bandwidth=2.0)},
}


def through_json(categorizer, name="category", **options):
    text = tb.export.correction_set(categorizer, **options).model_dump_json(exclude_unset=True)
    assert "inf" not in text.lower()
    return correctionlib.CorrectionSet.from_string(text)[name]


def hard_events(categorizer, n=100_000, **options):
    random, edges = np.random.default_rng(0), unwrap(categorizer).fine_bins.components[0].edges
    special = np.r_[edges, np.nextafter(edges, 0), np.float32(edges), np.nan, np.inf, -np.inf, -999]
    x = np.where(random.random(n) < 0.4, random.choice(special, n), random.uniform(105, 145, n))
    on = categorizer.thresholds(x, **options)[random.integers(0, 2, n), np.arange(n)].clip(-9, 9)
    scores = [
        on,
        np.nextafter(on, -9),
        np.float32(on),
        random.random(n),
        random.choice([0, 1, np.nan, np.inf], n),
    ]
    return x, np.choose(random.integers(0, 5, n), scores)


@pytest.mark.parametrize("kind", [*KINDS, "written down"])
@pytest.mark.parametrize("clamp", [False, True])
def test_correctionlib_agrees_on_every_event(kind, clamp):
    if kind in KINDS:
        with quiet():
            sums = scarce(0, 20_000).sums(axis=AWKWARD_AXIS, subdivisions=2, folds=3)
            cuts = tb.train(sums, 3, **KINDS[kind]).categorizer
    else:
        cuts = tb.Categorizer(
            AWKWARD_AXIS, np.sort(np.random.default_rng(0).random((2, 23)), axis=0)
        )
    x, score = hard_events(cuts, clamp=clamp)
    correction = through_json(cuts, clamp=clamp)
    np.testing.assert_array_equal(correction.evaluate(x, score), cuts(x, score, clamp=clamp))
    x, score = np.float32(x), np.float32(score)
    np.testing.assert_array_equal(correction.evaluate(x, score), cuts(x, score, clamp=clamp))
    if cuts.folds:
        fold = np.arange(len(x)) % 3
        found = through_json(cuts, "category_by_fold", clamp=clamp).evaluate(fold, x, score)
        np.testing.assert_array_equal(found, cuts(x, score, fold=fold, clamp=clamp))


@pytest.mark.parametrize("clamp", [False, True])
def test_discrete_components_and_none(clamp):
    random = np.random.default_rng(0)
    axes = [
        hist.axis.Integer(0, 3, name="jets"),
        hist.axis.StrCategory(["ee", "<b>"], name="channel"),
        hist.axis.IntCategory([13, 11], name="flavour"),
        hist.axis.Variable([0, 1 / 3, 1], name="m"),
    ]
    cuts = tb.Categorizer(axes, [random.random((3, 2, 2, 2))], smooth=True, clamp=clamp)
    jets, flavour = random.integers(-1, 5, 2000), random.choice([11, 13, 15], 2000)
    m, score = random.uniform(-0.2, 1.2, (2, 2000))
    for channel in ("ee", "<b>", "other"):
        x = jets, channel, flavour, m
        np.testing.assert_array_equal(through_json(cuts).evaluate(*x, score), cuts(x, score))
    assert through_json(tb.Categorizer(None, [0.5])).evaluate(np.array([0.4, 0.5])).tolist() == [
        0,
        1,
    ]
