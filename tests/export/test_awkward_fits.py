"""Fits that lack a class, start far from their data, or go on to combineCards.py."""

import json
import re
from pathlib import Path

import hist
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import templates_of

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main

N, AXIS = 6000, hist.axis.Regular(3, 100, 700, name="pt")
pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


def test_blind_bins_follow_a_normalisation_that_is_far_off():
    random = np.random.default_rng(0)
    pt, score = random.uniform(100, 700, 3000), random.beta(1, 2, 3000)
    templates = templates_of(
        {
            ("signal", "signal"): tb.Observables(pt, random.uniform(0.5, 1, 3000), weight=0.015),
            ("qcd", "background"): tb.Observables(pt, score, weight=1 / 15),
            ("data", "data"): tb.Observables(pt, score),
        },
        tb.Categorizer(AXIS, [0.5]),
    )
    model = tb.FitModel(free={"scale": "qcd"}, show_data=[{"category": 0}])
    blind = tb.export.pyhf_workspace(templates, model=model)["observations"][1]["data"]
    assert sum(blind) == pytest.approx((score >= 0.5).sum() + 45, rel=1e-3)


def rate_parameters(text):
    rows = (line.split() for line in text.splitlines())
    return [row for row in rows if row[1:2] in (["rateParam"], ["extArg"])]


def test_two_cards_share_no_function_and_no_name_holds_and(tmp_path):
    cards = []
    for seed in (0, 1):
        random = np.random.default_rng(seed)
        events = {
            ("higgs", "signal"): tb.Observables(
                random.normal(400, 30, N), random.random(N), weight=0.01
            ),
            ("SIDEBAND", "background"): tb.Observables(
                100 + random.exponential(300, N), random.random(N)
            ),
        }
        templates = templates_of(events, tb.Categorizer(hist.axis.Regular(12, 100, 700), []))
        model = tb.FitModel(background_function=1)
        cards.append(
            tb.export.combine_datacard(templates, tmp_path / f"{seed}", model=model).read_text()
        )
    first, second = ({row[0] for row in rate_parameters(card)} for card in cards)
    assert len(first) == 14 and not first & second
    assert "AND" not in cards[0]


def measured(kind, as_outputs):
    """Returns events that lack a class at zero, and the best possible error."""
    random = np.random.default_rng(0)
    pt, score = random.uniform(100, 700, N), random.random(N)
    slope = (pt / 500) ** 2 * (2 * score - 1)
    terms = np.c_[np.ones(N), slope, slope**2 / 4]
    events = {"signal": (pt, score, terms)}
    best = np.sum(0.1 * slope**2) ** -0.5
    if kind == "no signal":
        events = {"signal": (pt, score**0.25, np.tile([0, 0, 0.05], (N, 1)))}
        events["background"] = (pt, random.random(N), None)
        # The densities of the score are 4t³ and 1, whose ∫ s² / b is 16 / 7. MC errors add a tenth.
        best = (30**2 / (1.1 * 600) * 16 / 7) ** -0.25
    return {
        (role, role): tb.Observables(
            x, {"t": t} if as_outputs else t, weight=np.full(N, 0.1), eft=(terms, ["c"])
        )
        for role, (x, t, terms) in events.items()
    }, best


@pytest.mark.parametrize("as_outputs", [False, True])
@pytest.mark.parametrize("kind", ["no background", "no signal"])
def test_a_measurement_needs_only_one_class(kind, as_outputs, tmp_path):
    events, best = measured(kind, as_outputs)
    sums = sum(
        tb.TrainingSums.from_arrays(
            own.x,
            own.score,
            np.full(N, role == "signal"),
            own.weight,
            axis=AXIS,
            eft=own.eft,
            process=role,
        )
        for (role, _), own in events.items()
    )
    result = tb.train(sums, 4, model=tb.FitModel(measure=["c"]))
    assert 0.97 < result.errors["c"].value / best < 1.12
    templates = templates_of(events, result.categorizer)
    assert not templates.warnings
    assert templates.expected_fit().errors["c"] == pytest.approx(result.errors["c"].value, rel=0.05)
    card = tb.export.combine_datacard(templates, tmp_path).read_text()
    numbers = list(map(int, re.findall(r"(?m)^process +([-\d ]+)$", card)[0].split()))
    assert min(numbers) <= 0 < max(numbers)
    if not as_outputs:
        assert tb.report.write_html(tmp_path / "report.html", result, sums, templates).exists()


def test_a_run_goes_on_past_an_export_that_cannot_hold_the_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (events,) = measured("no background", False)[0].values()
    columns = {
        "pt": events.x,
        "t": events.score,
        "terms": list(events.eft[0]),
        "genWeight": np.full(N, 7.0),
    }
    pq.write_table(pa.table(columns), "tt.parquet")
    metadata = {"role": "signal", "xsec": 6, "nSumOfWeights": N, "WCnames": ["c"]}
    config = {
        "fileset": {"tt": {"files": ["tt.parquet"], "metadata": metadata}},
        "axis": {"name": "pt", "edges": [100, 700]},
        "observe": {"x": "pt", "score": "t", "weight": "genWeight", "eft": {"column": "terms"}},
        "luminosity": 100,
        "model": {"measure": ["c"]},
        "train": {"categories": 2},
        "execution": {"executor": "iterative"},
    }
    Path("thickbrick.yaml").write_text(json.dumps(config))
    assert main(["run"]) == 0
    assert "NO EXPORT for pyhf" in capsys.readouterr().err
    assert {"datacard.txt", "report.html"} <= {path.name for path in Path("results").rglob("*")}
    assert tb.Templates.load("results/templates.zip").cutflow["tt"][
        "accepted"
    ].weight == pytest.approx(600)
    Path("thickbrick.yaml").write_text(json.dumps(config | {"export": ["pyhf"]}))
    assert main(["export", "--overwrite"]) == 1
