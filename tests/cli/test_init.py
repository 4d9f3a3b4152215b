"""`init` on files as frameworks write them."""

from pathlib import Path

import numpy as np
import pytest
import uproot
import yaml
from helpers import write_tree

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main

N = 1000


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def events(name, n=N):
    random = np.random.default_rng(len(name))
    mass = random.normal(125, 2, n) if name == "signal" else random.uniform(100, 180, n)
    return {"mass": mass, "score": random.random(n), "weight": np.full(n, 0.01)}


def configured(*arguments):
    assert main(["init", *arguments]) == 0
    return yaml.safe_load(Path("thickbrick.yaml").read_text())


def test_empty_jobs_do_not_decide_the_axis_which_has_round_sidebands():
    for name in ("signal", "ttbar"):
        Path(name).mkdir()
        for job, n in enumerate((0, 0, 0, 0, N)):
            Path(write_tree("new.root", events(name, n))).rename(f"{name}/job{job}.root.1")
    axis = configured("signal", "ttbar")["axis"]
    assert axis == {"name": "mass", "bins": 25, "low": 100, "high": 150}


@pytest.mark.parametrize(
    ("ending", "flags", "tree"),
    [("", [], "reco"), (":loose", [], "loose"), ("", ["--tree", "loose"], "loose")],
)
def test_the_tree(ending, flags, tree, capsys):
    for name in ("signal", "ttbar"):
        trees = {"reco": events(name), "truth": {"pt": np.ones(5 * N)}}
        trees |= {other: events(name, 2 * N) for other in ("JET_JER__1up", "loose")}
        with uproot.recreate(f"{name}.root") as file:
            for key, columns in trees.items():
                file.mktree(key, dict.fromkeys(columns, "f8")).extend(columns)
    configured(f"signal.root{ending}", f"ttbar.root{ending}", *flags)
    assert list(tb.load_fileset("datasets.json")["signal"]["files"].values()) == [tree]
    assert "JET_JER__1up" in capsys.readouterr().out
    assert main(["init", "signal.root", "--tree", "recco", "--overwrite"]) == 1
    assert "Did you mean 'reco'" in capsys.readouterr().err


def test_nosys_columns_and_their_variations():
    for name in ("signal", "ttbar"):
        table = events(name)
        table["weight_total"] = table.pop("weight")
        shifted = {
            f"{key}_JET_JER__1{side}": table[key] for key in table for side in ("up", "down")
        }
        write_tree(f"{name}.root", {f"{key}_NOSYS": v for key, v in table.items()} | shifted)
    observe = configured("signal.root", "ttbar.root")["observe"]
    assert observe["weight"] == "weight_total_NOSYS"
    assert observe["variations"]["JET_JER__1down"] == {
        "x": "mass_JET_JER__1down",
        "score": "score_JET_JER__1down",
        "weight": "weight_total_JET_JER__1down",
    }


def test_factors_of_the_weight_are_asked_about(capsys):
    for name in ("signal", "ttbar"):
        table = events(name)
        write_tree(
            f"{name}.root", {"weight_mc": table.pop("weight"), "weight_pu": np.ones(N)} | table
        )
    assert "weight" not in configured("signal.root", "ttbar.root")["observe"]
    assert "which of weight_mc, weight_pu make observe.weight" in capsys.readouterr().out
