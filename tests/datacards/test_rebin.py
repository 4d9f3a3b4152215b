"""Rebinned cards, against plain numpy on the histograms and against known distributions."""

import json
import re

import hist
import numpy as np
import pytest
import uproot
from cards import AXIS, RATES, ROLES, VARIATIONS, filled, true_achieved, write_card

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main
from thickbrick_coffea.datacards import comparison, rebin

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


@pytest.fixture
def no_report(monkeypatch):
    """Its plots take longer than all the rest."""
    monkeypatch.setattr(rebin, "write_report", lambda *_: None)


def rebinned(card, name="out", **options):
    return tb.rebin_datacard(card, card.parent / name, progress=False, **options)


def edit(card, old, new):
    assert old in card.read_text()
    card.write_text(card.read_text().replace(old, new))


def histogram_of(result, channel, process, variation="nominal"):
    with uproot.open(result.datacard.with_name("rebinned_shapes.root")) as file:
        return file[f"{channel}/{process}/{variation}"].to_hist()


def other_lines(card):
    return [line for line in card.read_bytes().splitlines(True) if not line.startswith(b"shapes")]


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 2, 3))])
def test_totals_are_kept_and_no_other_line_changes(seed, tmp_path, no_report):
    random = np.random.default_rng(seed)
    fine = {}
    for c in range(random.integers(1, 4)):
        edges = np.sort(random.uniform(0.02, 0.98, random.integers(3, 150)))
        fine[f"ch{c}"] = filled([seed, c], 3000, hist.axis.Variable(edges, name="score"))
    card = write_card(tmp_path / "données", fine)
    text = card.read_bytes().replace(b" ", [b" ", b"\t", b" \t "][seed % 3])
    text = b"# caf\xe9\n" + text.replace(b"0\n", b"0 # \xc3\xa9\n\n", seed % 2)
    card.write_bytes(text.replace(b"\n", [b"\r\n", b"\n"][seed // 2]).rstrip())

    result = rebinned(card)
    assert other_lines(result.datacard) == other_lines(card)
    assert json.loads(result.datacard.with_name("edges.json").read_text()) == result.edges
    assert any("off the axis" in text for text in result.warnings)
    keys = [(process, name) for process in ("ww", "top") for name in VARIATIONS]
    for channel, histogram in fine.items():
        whole, edges = histogram[{"fold": sum}], histogram.axes["score"].edges.tolist()
        starts = [0, *(edges.index(edge) + 1 for edge in result.edges[channel])]
        assert (starts[1], starts[-1]) == (1, len(edges))
        for process, name in [*keys, ("higgs", "nominal"), ("data_obs", "nominal")]:
            new = histogram_of(result, channel, process, name)
            old = whole[process.replace("data_obs", "top"), name, :].view(flow=True)
            assert new.axes[0].edges.tolist() == result.edges[channel]
            for field in ("value", "variance"):
                expected = np.add.reduceat(old[field], starts)
                np.testing.assert_allclose(new.view(flow=True)[field], expected, rtol=1e-12)


@pytest.mark.slow
def test_the_bins_beat_the_rule_and_the_figures_are_true(tmp_path, no_report):
    true, reported, of_fine = [], [], []
    for seed in range(6):
        histogram = filled(seed)
        result = rebinned(write_card(tmp_path / str(seed), {"sr": histogram}))
        sums = tb.TrainingSums.from_hist(histogram, roles=ROLES)
        rule = np.r_[0, tb.train(sums, 10, method="transfo_d").categorizer.thresholds().ravel(), 1]
        true.append([true_achieved(histogram, edges) for edges in (result.edges["sr"], rule)])
        reported.append([result.figures[name].achieved.value for name in ("new", "transfo_d")])
        of_fine.append(result.figures["as they were"])
    assert np.mean(true, axis=0)[0] > 1.03 * np.mean(true, axis=0)[1]
    np.testing.assert_allclose(np.mean(reported, axis=0), np.mean(true, axis=0), rtol=0.08)
    assert np.mean([old.claimed / old.achieved.value for old in of_fine]) > 1.15


def test_an_exported_card_comes_back_with_its_z(tmp_path, no_report):
    cuts = tb.Categorizer(None, AXIS.edges[4:-4:2])
    templates = tb.Templates.from_hist(filled(0, 20_000), cuts, roles=ROLES)
    rates = {"lumi": {"*": 1.02}, "ww_rate": {"ww": (0.8, 1.1)}}
    model = tb.FitModel(rates=rates, free={"norm": "top"}, channels="region")
    card = tb.export.combine_datacard(templates, tmp_path, model=model)
    result, fit = rebinned(card), templates.expected_fit(model=model)
    old = result.figures["as they were"]
    assert old.bins == cuts.categories
    assert (old.claimed, old.limit) == pytest.approx((fit.significance, fit.limit), rel=1e-4)


def test_the_data_has_no_say_and_stays_out_of_the_report(tmp_path):
    results = [
        rebinned(write_card(tmp_path / str(factor), {"<b>": filled(0)}, factor))
        for factor in (1.0, 7.0)
    ]
    pages = [result.datacard.with_name("report.html").read_text() for result in results]
    assert (results[0].edges, pages[0]) == (results[1].edges, pages[1])
    for words in ("TransfoD", "the bins as they were", "overstated", "split at random", "&lt;b"):
        assert words in pages[0]
    assert "<b>" not in pages[0]


def test_a_shape_s_factor_and_a_missing_automcstats_change_the_claim(tmp_path, no_report):
    histogram = filled(0)
    plain = rebinned(write_card(tmp_path / "plain", {"sr": histogram})).figures["as they were"]
    values = histogram.view().value
    values[:, 3:] = values[:, :1] + 2 * (values[:, 3:] - values[:, :1])
    card = write_card(tmp_path / "doubled", {"sr": histogram})
    edit(card, "shower shape - 1 1", "shower shape - 0.5 0.5")
    assert rebinned(card).figures["as they were"].claimed == pytest.approx(plain.claimed, rel=2e-3)
    edit(card, "* autoMCStats 0", "")
    without = rebinned(card, overwrite=True)
    assert without.figures["as they were"].claimed > 1.05 * plain.claimed
    assert any("No autoMCStats line is for sr" in text for text in without.warnings)


def test_counts_workspaces_and_formulas_are_kept_and_named(tmp_path, no_report):
    card = write_card(tmp_path, dict.fromkeys(["sr", "counted", "unbinned"], filled(0)))
    (tmp_path / "inputs").mkdir()
    (tmp_path / "inputs" / "ws125.root").write_bytes(b"a workspace")
    lines = "shapes * counted FAKE\nshapes * unbinned inputs/ws$MASS.root w:$PROCESS\nbin sr c"
    edit(card, "bin sr c", lines)
    edit(card, "rate" + " -1" * 9, "rate -1 -1 -1 0 10 5000 1 1 1")
    edit(card, "* auto", "f rateParam sr ww (@0*2) x\nx extArg 1 [0,2]\n* auto")
    with pytest.raises(tb.InputError, match=r"line 4: \$MASS has no value"):
        rebinned(card)
    result = rebinned(card, keywords={"MASS": 125})
    assert list(result.edges) == ["sr"]
    assert result.figures["new"].bins == len(result.edges["sr"])
    assert other_lines(result.datacard) == other_lines(card)
    text = result.datacard.read_text()
    assert "shapes top counted FAKE" in text
    (copy,) = set(re.findall(r"shapes \w+ unbinned (\S+) w:\$PROCESS", text))
    assert result.datacard.with_name(copy).read_bytes() == b"a workspace"
    for words in ("line 16 (f rateParam sr ww", "line 17 (x extArg", "'unbinned': It is kept"):
        assert any(words in warning for warning in result.warnings), words


def test_optional_and_added_shapes_are_rebinned_where_they_exist(tmp_path, no_report):
    card = write_card(tmp_path, {"sr": filled(0)})
    plain = rebinned(card, "plain").figures["as they were"].claimed
    edit(card, "top_rate lnN", "top_rate shape?")
    edit(card, "jes shape", "jes shape?")
    assert rebinned(card, "optional").figures["as they were"].claimed == pytest.approx(plain)
    edit(card, "shower shape - 1 1", "nuisance edit add ww sr shower shape 1")
    added = histogram_of(rebinned(card), "sr", "ww", "showerDown")
    assert added.sum().value == pytest.approx(filled(0)["ww", "showerDown", sum, sum].value)


def test_a_channel_without_signal_is_binned_too(tmp_path, no_report):
    card = write_card(tmp_path, {"cr": filled(1), "sr": filled(0)})
    edit(card, "rate -1", "rate 0")
    assert all(3 <= len(edges) <= 21 for edges in rebinned(card).edges.values())


def test_a_fit_too_large_to_make_is_extrapolated(tmp_path, no_report, monkeypatch):
    card = write_card(tmp_path, {"sr": filled(0)})
    full = rebinned(card).figures["as they were"]
    monkeypatch.setattr(comparison, "_LARGEST_FIT", 0)
    result = rebinned(card, overwrite=True)
    old = result.figures["as they were"]
    assert (old.achieved, old.limit) == (full.achieved, None)
    assert result.figures["new"].claimed < old.claimed < full.claimed
    assert any("extrapolated" in note for note in result.notes)


def test_the_command_takes_channels_and_guards(tmp_path, capsys, no_report):
    card = write_card(tmp_path, {"a": filled(0), "b": filled(1)})
    options = "--channels a --max-bins 4 --min-background 150 --min-events top=100"
    options += " --max-mc-uncertainty 0.1 --signal-strength limit --keywords MASS=1"
    assert main(["rebin", str(card), "--output", str(tmp_path / "out"), *options.split()]) == 0
    assert "the signal at μ = 0." in capsys.readouterr().out
    edges = json.loads((tmp_path / "out" / "edges.json").read_text())
    assert edges["b"] == pytest.approx(AXIS.edges)
    assert 3 <= len(edges["a"]) <= 5
    with uproot.open(tmp_path / "out" / "rebinned_shapes.root") as file:
        ww, top = (file[f"a/{process}/nominal"] for process in RATES)
        assert (ww.values() + top.values()).min() >= 150
        assert (top.values() ** 2 / top.variances()).min() > 99.999


def test_a_guard_that_no_bin_can_meet_gives_one_bin_and_advice_for_a_card(tmp_path, no_report):
    result = rebinned(write_card(tmp_path, {"sr": filled(0)}), min_background=1e9)
    assert len(result.edges["sr"]) == 2
    (text,) = (text for text in result.warnings if "fails the requirements" in text)
    assert text.endswith("Loosen them, or simulate more.")


def spoil(card, key, change):
    with uproot.update(card.with_name("fine.root")) as file:
        file[key] = change(file[key].to_hist())


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda card: card.with_name("fine.root").unlink(), "line 2: there is no file fine.root"),
        (lambda card: card.with_name("fine.root").write_text("root"), "line 2: .* is damaged"),
        (lambda card: edit(card, "jes shape", "jer shape"), "line 2: sr/ww_jerUp .* no such hist"),
        (
            lambda card: edit(card, "imax", "shapes data_obs * fine.root sr\nimax"),
            "1: sr .* no histo",
        ),
        (lambda card: spoil(card, "sr/top", lambda h: h[::2j]), "line 2: sr/top has other bins"),
        (lambda card: spoil(card, "sr/top_jesUp", lambda h: h * np.nan), "line 2: .* holds NaN"),
        (lambda card: edit(card, " $CHANNEL/$PROCESS_$SYSTEMATIC", ""), "line 2: it lacks the"),
        (lambda card: edit(card, "rate -1 -1 -1", "rate -1 0 0"), "sr has no background"),
        (lambda card: edit(card, "shapes * *", "shapes ww *"), "no shapes line is for higgs"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, fault, message):
    card = write_card(tmp_path, {"sr": filled(0, 500)})
    fault(card)
    with pytest.raises(tb.InputError, match=message):
        rebinned(card)
    assert not (tmp_path / "out").exists()


def test_no_file_of_the_user_s_is_replaced(tmp_path, no_report):
    card = write_card(tmp_path, {"sr": filled(0)})
    result = rebinned(card)
    first = result.datacard
    with pytest.raises(tb.InputError, match="exists"):
        rebinned(card)
    with pytest.raises(tb.InputError, match="holds the card that is to be rebinned"):
        rebinned(first, ".", overwrite=True)
    with pytest.raises(tb.InputError, match="never replaced"):
        rebinned(card.rename(tmp_path / "datacard.txt"), ".", overwrite=True)
    assert set(rebinned(first, "again").edges["sr"]) <= set(result.edges["sr"])
