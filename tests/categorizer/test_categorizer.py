import itertools
import json

import awkward as ak
import hist
import numpy as np
import pytest
from helpers import AXIS, CUTS, quiet, scarce

import thickbrick_coffea as tb


@pytest.mark.parametrize("reject", [True, False])
@pytest.mark.parametrize("smooth", [True, False])
def test_conventions(reject, smooth):
    cuts = tb.Categorizer(AXIS, [0.5], reject=reject, smooth=smooth)
    x = [120, 120, 120, 120, np.nan, 109.9, 140, np.inf]
    score = [0.5, np.nextafter(0.5, 0), np.nan, np.inf, 0.9, 0.9, 0.9, 0.9]
    top = 1 - reject
    assert cuts(x, score).tolist() == [top, top - 1, -1, -1, -1, -1, -1, -1]
    assert cuts(x, score, clamp=True).tolist() == [top, top - 1, -1, -1, -1, top, top, -1]
    assert cuts(120, 0.7) == top
    assert cuts.thresholds(x).shape == (1, 8)


def test_none_stays_none():
    x, score = [120.0, None, 120.0], [0.6, 0.6, None]
    assert CUTS(ak.Array(x), ak.Array(score)).tolist() == [1, None, None]
    assert CUTS(x, score).tolist() == [1, None, None]
    assert CUTS(np.ma.array([120.0, 120.0], mask=[0, 1]), [0.6, 0.6]).tolist() == [1, None]
    assert CUTS(ak.Array([None, None]), ak.Array([0.5, 0.5])).tolist() == [None, None]


def test_jagged_structure_is_kept():
    score = ak.Array([[0.05, 0.6], [], None, [0.99, None]])
    expected = [[-1, 1], [], None, [2, None]]
    assert CUTS(ak.full_like(score, 120), score).tolist() == expected
    assert CUTS(np.full(4, 120.0), score).tolist() == expected
    assert CUTS(120, score).tolist() == expected
    with pytest.raises(tb.InputError, match="same length and nesting"):
        CUTS(ak.Array([[1.0], [], [], []]), score)


def test_curves_are_straight_between_the_middles():
    knots = np.random.default_rng(1).random(6)
    x = np.linspace(110, 140, 500, endpoint=False)
    curve = tb.Categorizer(AXIS, [knots], smooth=True)
    np.testing.assert_allclose(curve.thresholds(x)[0], np.interp(x, AXIS.centers, knots))


def test_several_components_by_order_or_name(tmp_path):
    axes = [
        hist.axis.Variable([0, 1, 5], name="m"),
        hist.axis.StrCategory(["mm", "ee"], name="channel"),
    ]
    tb.Categorizer(axes, [[[0.1, 0.2], [0.3, 0.4]]], reject=True).save(tmp_path / "c.json")
    cuts = tb.Categorizer.load(tmp_path / "c.json")
    m, channel, score = (
        [0.5, 0.5, 3, 3, 3],
        ["mm", "ee", "mm", "ee", "tt"],
        [0.15, 0.15, 0.35, 0.35, 1],
    )
    assert cuts((m, channel), score).tolist() == [0, -1, 0, -1, -1]
    assert cuts({"channel": ak.Array(channel), "m": ak.Array(m)}, score).tolist() == [
        0,
        -1,
        0,
        -1,
        -1,
    ]
    with pytest.raises(tb.InputError, match="an array for each of: m, channel"):
        cuts(np.array(m), score)


def test_saved_file_is_readable_and_whole(tmp_path, toy):
    trained = tb.train(toy, 2, reject=True, distance="pearson").categorizer
    trained.save(tmp_path / "c.json")
    document = json.loads((tmp_path / "c.json").read_text())
    assert (document["version"], document["training"]["distance"]) == (4, "pearson")
    loaded = tb.Categorizer.load(tmp_path / "c.json")
    assert loaded == trained
    assert loaded.training == trained.training
    assert loaded.folds == 5


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[1]", "not a categorizer file"),
        (lambda text: "[" * 100_000, "nested"),
        (lambda text: text.replace('"version": 4', '"version": 99'), "Upgrade"),
        (lambda text: text.replace("[0.5, 0.5,", "[0.5,"), "6 thresholds"),
        (lambda text: text.replace("[0.5, 0.5,", "[0.95, 0.5,"), "ascend"),
        (lambda text: text.replace("[0.5, 0.5,", "[NaN, 0.5,"), "finite"),
        (lambda text: text.replace("115.0", "100.0"), "rising"),
        (lambda text: text.replace('"reject"', '"rejects"'), "reject"),
    ],
)
def test_damaged_files_are_explained(tmp_path, damage, words):
    CUTS.save(path := tmp_path / "c.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(tb.InputError, match=words):
        tb.Categorizer.load(path)


def test_a_column_of_scores_is_not_paired_with_every_event():
    x, column = np.full(3, 125.0), np.array([[0.0], [0.6], [0.99]])
    for xs, scores in itertools.product([x, list(x), ak.Array(x)], [column, ak.Array(column)]):
        assert CUTS(xs, scores).tolist() == [-1, 1, 2]
    assert (
        CUTS(x, column.tolist()).tolist() == CUTS(x[:, None], column[:, 0]).tolist() == [-1, 1, 2]
    )
    assert CUTS(x[:, None], column).tolist() == [[-1], [1], [2]]
    assert CUTS(ak.Array(x), ak.Array(column.tolist())).tolist() == [[-1], [1], [2]]  # as for jets


@pytest.mark.parametrize("sentinel", [-999.0, -99.9, 7.0])
def test_a_sentinel_gets_no_category(sentinel, tmp_path):
    with quiet():
        sums = scarce(0).sums(sentinels=[sentinel], clamp=True)
        tb.train(sums, 2).categorizer.save(tmp_path / "cuts.json")
    cuts = tb.Categorizer.load(tmp_path / "cuts.json")
    exported = tb.export.correction_set(cuts).to_evaluator()["category"]
    for value in (sentinel, float(np.float32(sentinel))):
        x, score = np.array([value, 125, 125, -5]), np.array([0.0, value, -5, 0.0])
        assert cuts(x, score).tolist() == exported.evaluate(x, score).tolist() == [-1, -1, 0, 0]
