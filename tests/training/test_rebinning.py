"""Bins that training chooses, judged by numpy on the events."""

import itertools
import warnings

import hist
import numpy as np
import pytest
from helpers import Events, templates_of
from scipy.special import expit
from truth import asimov_z

import thickbrick_coffea as tb

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
FINE = hist.axis.Regular(40, 100, 160, name="mass")


def peak(n, seed):
    random, label = np.random.default_rng(seed), np.arange(2 * n) < n
    x = np.where(label, random.normal(124, 3, 2 * n), 100 + random.exponential(30, 2 * n))
    return Events(x, expit(random.normal(2.0 * label)), label, np.where(label, 60, 6000) / n)


def cells(events, categorizer):
    """Signal, background and its variance in the categorizer's own bins."""
    category, b = categorizer(events.x, events.score), events.weight * ~events.label
    return [
        np.concatenate(
            [
                np.histogram(events.x[category == c], e, weights=w[category == c])[0]
                for c, e in enumerate(categorizer.bin_edges)
            ]
        )
        for w in (events.weight * events.label, b, b * b)
    ]


@pytest.fixture(scope="module")
def sample():
    return peak(4000, 0)


@pytest.fixture(scope="module")
def result(sample):
    return tb.train(sample.sums(axis=FINE), 3, rebin=True)


def test_it_beats_even_axes_on_unseen_events(sample, result):
    def true_z(one):
        s, b, variance = cells(peak(400_000, 1), one.categorizer)
        return asimov_z(s, b, 100 * variance)

    even = [tb.train(sample.sums(axis=hist.axis.Regular(n, 100, 160)), 3) for n in (8, 16, 40)]
    assert true_z(result) > max(map(true_z, even))
    assert result.significance.value == pytest.approx(
        true_z(result), abs=2 * result.significance.uncertainty
    )
    assert "rebin=True" in " ".join(even[-1].notes)
    assert "rebin=True" not in " ".join(tb.train(peak(200_000, 2).sums(axis=FINE), 2).notes)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reject": True},
        *({"method": m} for m in ("exact", "lloyd", "flat", "constant_efficiency")),
        {"model": tb.FitModel(rates={"r": {"background": 1.2}})},
    ],
    ids=str,
)
def test_every_cell_keeps_the_requirements(sample, options):
    result = tb.train(sample.sums(axis=FINE), 3, rebin=True, min_background=20, **options)
    for categorizer in (result.categorizer, result.flat_categorizer):
        _, b, variance = cells(sample, categorizer)
        assert (b >= 20).all() and (variance <= 0.09 * b * b * (1 + 1e-9)).all()
    assert result.in_sample.significance() == pytest.approx(
        asimov_z(*cells(sample, result.categorizer))
    )
    assert len(result.flat_categorizer.bin_edges[2]) < 20


def test_the_bins_are_the_best_for_the_cuts():
    events, axis = peak(400, 3), hist.axis.Regular(8, 110, 142)
    cuts = tb.train(
        events.sums(axis=axis, folds=1), 1, reject=True, rebin=True, method="flat", purity="labels"
    ).categorizer
    passing = cuts(events.x, events.score) == 0

    def distance(edges):
        x, w, signal = events.x[passing], events.weight[passing], events.label[passing]
        s, b, v = (
            np.histogram(x, edges, weights=one)[0]
            for one in (w * signal, w * ~signal, w * w * ~signal)
        )
        return (
            ((s + b) * np.log1p(s / b) - s) @ (b / (b + v))
            if (v <= 0.09 * b * b).all() and b.all()
            else 0
        )

    every = (
        np.r_[110, axis.edges[1:-1][list(keep)], 142]
        for keep in itertools.product([False, True], repeat=7)
    )
    assert distance(cuts.bin_edges[0]) == pytest.approx(max(map(distance, every)), rel=2e-3)


def test_exports_and_plots_use_the_bins(sample, result, tmp_path):
    result.categorizer.save(tmp_path / "cuts.json")
    cuts = tb.Categorizer.load(tmp_path / "cuts.json")
    roles = {"signal": sample.label, "background": ~sample.label}
    templates = templates_of(
        {
            (r, r): tb.Observables(sample.x, sample.score, weight=sample.weight, mask=m)
            for r, m in roles.items()
        },
        cuts,
    )
    assert templates.histogram.axes["mass"].size == 40
    with warnings.catch_warnings(action="error"):
        channels = tb.export.pyhf_workspace(templates)["channels"]
    exported = np.concatenate([channel["samples"][1]["data"] for channel in channels])
    np.testing.assert_allclose(exported, cells(sample, cuts)[1])
    drawn = tb.report.plot_templates(templates, 2).patches[0].get_data().edges
    np.testing.assert_allclose(drawn, cuts.bin_edges[2])


def test_several_components(sample):
    flavour = np.arange(8000) % 2
    axes = [hist.axis.IntCategory([0, 1], name="flavour"), FINE]
    cuts = tb.train(
        sample._replace(x=(flavour, sample.x)).sums(axis=axes), 2, rebin=True
    ).categorizer
    category = cuts((flavour, sample.x), sample.score)
    for (c, edges), f in itertools.product(enumerate(cuts.bin_edges), (0, 1)):
        counts = np.histogram(sample.x[(category == c) & (flavour == f) & ~sample.label], edges)[0]
        assert counts[counts > 0].min() >= 12


def test_what_cannot_be_rebinned(sample):
    with pytest.raises(tb.InputError, match="continuous axis"):
        tb.train(sample.sums(axis=None), 2, rebin=True)
