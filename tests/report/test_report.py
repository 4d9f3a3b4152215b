import base64
import html
import re
from html.parser import HTMLParser
from pathlib import Path

import hist
import numpy as np
import pytest
from helpers import (
    AXIS,
    CUTS,
    ODD_NAMES,
    application,
    oddly_named_templates,
    quiet,
    runner,
    scarce,
    templates_of,
)
from matplotlib import pyplot

import thickbrick_coffea as tb
from thickbrick_coffea._util.estimate import number
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.fit.channels import prepare_channels
from thickbrick_coffea.fit.description import StoredModel
from thickbrick_coffea.report.style import relabel
from thickbrick_coffea.report.template_plots import draw_against_data, draw_by_purity
from thickbrick_coffea.report.threshold_plots import at_equal_shares


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.names, self.links = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.names.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]


@pytest.mark.slow
def test_a_blind_page_does_not_depend_on_the_data(fileset, sums, tmp_path):
    result = tb.train(sums, 2, method="lloyd")

    def page(unblind):
        templates = runner()(fileset, application(categorizer=result.categorizer))
        path = tb.report.write_html(
            tmp_path / "r.html", result, sums, templates, unblind=unblind, overwrite=True
        )
        return path.read_text()

    blind, unblinded = page(False), page(True)
    fileset["data"]["files"].popitem()
    assert page(False) == blind
    assert page(True) != unblinded
    assert html.escape(result.verdict) in blind
    assert "Data against simulation" in unblinded and "Data against simulation" not in blind
    pictures = re.findall(r"base64,([^\"]+)", unblinded)
    assert len(pictures) == len(files := list((tmp_path / "r-figures").iterdir())) == 14
    assert all(file.read_bytes().startswith(b"%PDF") for file in files)
    assert all(base64.b64decode(one).startswith(b"\x89PNG") for one in pictures)
    with pytest.raises(tb.InputError, match="exists"):
        tb.report.write_html(tmp_path / "r.html", result, sums)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These .* count as DIFFERENT")
def test_odd_names_stay_text(tmp_path):
    templates = oddly_named_templates()
    path = tb.report.write_html(
        tmp_path / "r.html",
        CUTS,
        scarce(0).sums(),
        templates,
        title="<script>{{7*7}}",
        label="$\\a $b<script>",
    )
    for text in (path.read_text(), templates._repr_html_()):
        tags = Tags(text)
        assert "script" not in tags.names
        assert all(link.startswith("data:") for link in tags.links)
        assert all(f"<td>{html.escape(name)}</td>" in text for name in ODD_NAMES)
    assert "{{7*7}}" in path.read_text()
    assert all(name in str(templates) for name in ODD_NAMES)
    legend = tb.report.plot_templates(templates, 1).get_legend()
    assert len({patch.get_facecolor() for patch in legend.get_patches()[:-1]}) == len(ODD_NAMES) - 1
    texts = legend.get_texts()
    assert {text.get_text().partition(" × ")[0] for text in texts if not text.get_parse_math()} == {
        *ODD_NAMES,
        "total uncertainty",
    }


def test_plots_show_the_numbers_on_the_given_axes(templates, sums):
    _, (first, second, third) = pyplot.subplots(3)
    assert tb.report.plot_templates(templates, 2, ax=first) is first
    signal, *backgrounds = templates.histogram[1:, "nominal", 2, :].values()
    np.testing.assert_allclose(first.patches[1].get_data().values, np.sum(backgrounds, axis=0))
    factor = float(first.get_legend().get_texts()[2].get_text().partition("×")[2] or 1)
    np.testing.assert_allclose(first.patches[3].get_data().values, factor * signal)
    assert tb.report.plot_thresholds(CUTS, sums, ax=second) is second
    np.testing.assert_allclose(
        1 / (1 + np.exp(-second.patches[0].get_data().values)), np.linspace(0.1, 0.3, 6)
    )
    scan = tb.scan(sums, [2, 3], method="exact")
    assert tb.report.plot_scan(scan, ax=third) is third
    assert list(third.lines[0].get_ydata()) == [r.significance.value for r in scan.results.values()]


@pytest.mark.parametrize(
    "axis",
    [
        None,
        hist.axis.StrCategory(["$a", "b"], name="c", label="$\\nonsense$"),
        [AXIS, hist.axis.Integer(0, 2, name="n")],
    ],
)
def test_every_kind_of_x_can_be_reported(axis, tmp_path):
    x, score, label, weight = scarce(0)
    turn = np.arange(4000) % 2
    x = (x, turn) if isinstance(axis, list) else np.array(["$a", "b"])[turn]
    with quiet():
        sums = tb.TrainingSums.from_arrays(x, 6 * score - 3, label, weight, axis=axis)
        result = tb.train(sums, 2)
    templates = templates_of(
        {("mixed", None): tb.Observables(x, 6 * score - 3, label=label)}, result.categorizer
    )
    page = tb.report.write_html(tmp_path / "r.html", result, sums, templates).read_text()
    # Without a continuous x there is no shape to sculpt, and the score alone takes one plot.
    assert page.count("<img") == (3 if axis is None else 7 if isinstance(axis, list) else 5)
    assert ("shape" in result.reason + str(result.details)) == isinstance(axis, list)


def test_the_band_and_the_ratio_show_the_uncertainty_and_the_visible_data(templates):
    model = tb.FitModel(rates={"a": {"zz": 1.2}}, variations="sf", show_data={"mass": (110, 120)})
    ax = tb.report.plot_templates(templates, 1, model=model)
    zz, top, data = (templates.histogram[name, "nominal", 1, :] for name in ("zz", "top", "data"))
    total = zz + top
    # The weights go up by 10% and down by 5%.
    rates = np.square(np.log(1.2) * zz.values()) + np.square(
        np.log(1.1 / 0.95) / 2 * total.values()
    )
    band = ax.patches[2].get_data().values - total.values()
    np.testing.assert_allclose(band, np.sqrt(total.variances() + rates), rtol=0.01)
    (panel,) = ax.child_axes
    np.testing.assert_allclose(panel.lines[1].get_ydata(), (data.values() / total.values())[:2])


def test_the_first_screen_has_the_terminals_words_and_the_conditions(sums, tmp_path):
    with quiet():
        result = tb.train(sums, 2, model=tb.FitModel(rates={"a": {"zz": 1.2}}))
    page = tb.report.write_html(tmp_path / "r.html", result, sums, energy=13.6).read_text("utf-8")
    top = html.unescape(page.partition("<h2>")[0])
    assert "depend on mass" in result.verdict or "no gain" in result.verdict
    for text in (
        "Which cuts should I use?",
        "What do they gain?",
        "What could go wrong?",
        "Use the learned cuts" if result.gains else "flat cuts",
        result.verdict,
        "1 fb⁻¹ (13.6 TeV)",
        f"<td>  flat signal</td><td>{result.quantile_significance}</td>",
        f"<td>best flat cuts</td><td>{result.flat_significance}</td>",
        f"<td>{number(result.expected_fit.limit)}</td>",
        f"score ≥ {number(result.flat_categorizer.thresholds([125.0]).item())}",
    ):
        assert text in top
    assert not ("Use the learned cuts" in top and "no measurable gain" in top)
    assert number(result.expected_fit.limit) in str(result.details)
    assert f"<td>{number(result.in_sample.signal[:, 1].sum())}</td>" in page
    assert max(map(len, str(result.details).splitlines())) <= 80
    ax = tb.report.plot_impacts(result.expected_fit)
    assert ax.patches[0].get_width() == result.expected_fit.impacts["a"]


def test_the_page_is_of_the_flat_cuts_if_they_filled_the_templates(fileset, sums, tmp_path):
    result = tb.train(sums, 2, method="constant_efficiency")
    templates = runner()(fileset, application(categorizer=result.flat_categorizer))
    page = tb.report.write_html(tmp_path / "r.html", result, sums, templates).read_text("utf-8")
    assert "This page is of the best flat cuts" in page
    assert f"<td>best flat cuts</td><td>{result.flat_significance}</td>" in page
    assert f"<td>learned cuts</td><td>{result.significance}</td>" in page
    signal = templates.histogram["higgs", "nominal", 1, sum].value
    assert f"<td>category 1</td><td>{number(signal)}</td>" in page
    with pytest.raises(tb.InputError, match="another categorizer"):
        tb.report.write_html(tmp_path / "other.html", result.categorizers, sums, templates)


def test_cuts_at_quantiles_are_judged_like_the_same_cuts_made_by_hand():
    toy = tb.toy_sample(100_000, signal=100, background=5000)
    axis = hist.axis.Regular(4, -10, 10)
    sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=axis)
    result = tb.train(sums, 3)
    category = np.digitize(toy.p, np.quantile(toy.p[toy.label == 1], [1 / 3, 2 / 3]))
    s, b = (
        np.histogram2d(toy.x, category, (axis.edges, range(4)), weights=toy.weight * chosen)[0]
        for chosen in (toy.label == 1, toy.label == 0)
    )
    s, b = s[b > 0], b[b > 0]
    by_hand = np.sqrt(2 * ((s + b) * np.log1p(s / b) - s).sum())
    assert result.quantile_significance.value == pytest.approx(by_hand, rel=0.03)
    gain = result.significance.value / result.quantile_significance.value - 1
    assert result.gain_over_quantiles.value == pytest.approx(gain, abs=1e-3)


def test_a_scaled_signal_is_called_so_beside_its_figures(sums):
    result = tb.train(sums, 2, signal_strength="discovery")
    factor = f"μ = {number(result.signal_strength)}"
    assert factor in result.verdict and factor in repr(result)
    assert factor in " ".join(str(result.details).partition("─")[0].split())


@pytest.mark.parametrize("stored", [False, True])
def test_the_score_is_plotted_against_the_data_of_the_visible_cells_alone(stored):
    random = np.random.default_rng(0)
    x, score = random.uniform(110, 140, (2, 3000)), random.random((2, 3000))
    templates = templates_of(
        {
            ("zz", "background"): tb.Observables(x[0], score[0], weight=0.5),
            ("data", "data"): tb.Observables(x[1], score[1]),
        }
    )
    if stored:
        templates = tb.Templates.load(Path(__file__).parents[1] / "formats/templates-3-scores.zip")
    edges = AXIS.edges
    visible = np.zeros((CUTS.categories, len(edges) - 1), bool)
    visible[:, :2] = True
    options = {"model": StoredModel(), "hypothesis": None, "ax": pyplot.subplots()[1]}
    ax = draw_against_data(templates, "score", visible, **options)
    shown = (x < edges[2]) & (CUTS(x.ravel(), score.ravel()).reshape(x.shape) >= 0)
    simulated, data = (np.histogram(v[k], 20, (0, 1))[0] for v, k in zip(score, shown, strict=True))
    np.testing.assert_allclose(ax.patches[0].get_data().values, 0.5 * simulated)
    np.testing.assert_allclose(ax.containers[0].lines[0].get_ydata(), data)


def test_labels_replace_names_in_the_plots(templates):
    ax = tb.report.plot_templates(templates, 1)
    relabel(ax, {"zz": "$ZZ$"})
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert "$ZZ$" in names and "zz" not in names


def test_a_folds_cuts_are_drawn_where_they_keep_the_same_background():
    random = np.random.default_rng(0)
    x, score, label = random.uniform(110, 140, 20_000), random.normal(size=20_000), [0, 1] * 10_000
    source, target = (
        unwrap(tb.TrainingSums.from_arrays(x, s, label, axis=AXIS, score_range="logit")).dense
        for s in (score, 2 * score + 1)
    )
    levels = np.linspace(-1, 1, 12).reshape(2, 6)
    moved = at_equal_shares(levels, np.arange(6), source, target)
    np.testing.assert_allclose(moved, 2 * levels + 1, atol=0.05)


@pytest.mark.parametrize("bins", [3, 30])
def test_the_plot_of_all_cells_keeps_every_event_in_order(bins):
    x, score, label, weight = scarce(0, 20_000, negative=0)
    roles = {
        (role, role): tb.Observables(x, score, weight=weight, mask=label == flag)
        for role, flag in (("signal", True), ("background", False))
    }
    templates = templates_of(roles, tb.Categorizer(hist.axis.Regular(bins, 110, 140), [0.3, 0.7]))
    channels = prepare_channels(unwrap(templates).for_the_fit()).channels
    hidden = np.zeros(sum(len(channel.data) for channel in channels), bool)
    ax = draw_by_purity(channels, hidden, ax=pyplot.subplots()[1])
    background, _, signal = (patch.get_data().values for patch in ax.patches)
    assert background.sum() == pytest.approx(weight[~label & (x < 140)].sum())
    assert (np.diff(signal / background) >= 0).all() and len(signal) <= 40


def test_the_templates_of_a_measurement_show_the_coefficients_effect():
    x = np.linspace(110, 139.9, 600)
    terms = np.c_[np.ones(600), (x - 125) / 100, np.full(600, 0.01)]
    observed = tb.Observables(x, np.full(600, 0.5), eft=(terms, ["c"]))
    templates = templates_of({("tt", "signal"): observed}, tb.Categorizer(AXIS, []))
    ax = tb.report.plot_templates(templates, 0, model=tb.FitModel(measure="c"))
    nominal, moved = (np.histogram(x, AXIS.edges, weights=w)[0] for w in (None, terms.sum(axis=1)))
    np.testing.assert_allclose(ax.child_axes[0].patches[-1].get_data().values, moved / nominal)
    assert "c = 1" in [text.get_text() for text in ax.get_legend().get_texts()]
