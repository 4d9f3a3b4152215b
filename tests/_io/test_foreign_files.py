"""No file is replaced that we did not write, nor one that another run has just written."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import CUTS, columns, quiet, write_tree

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main

THEIRS = {
    "root": lambda path: write_tree(path, columns("higgs", 50, 0)),
    "text": lambda path: path.write_text('{"ttH": {"files": ["ttH.root"]}}'),
    "numpy": lambda path: np.savez(path.open("wb"), x=np.arange(9)),
}


@pytest.mark.parametrize("kind", THEIRS)
@pytest.mark.parametrize("prefix", ["", "file://"])
def test_saving_spares_a_users_file(kind, prefix, tmp_path, sums, templates):
    THEIRS[kind](path := tmp_path / "mine")
    before = path.read_bytes()
    for ours in (sums, templates, CUTS):
        with pytest.raises(tb.InputError, match="never replaced"):
            ours.save(f"{prefix}{path}")
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_our_own_files_of_every_release_and_empty_ones_are_replaced(tmp_path, sums):
    stored = sorted((Path(__file__).parents[1] / "formats").glob("[cs]*[0-9].[jz]*"))
    ours = [path for path in stored if path.name.startswith(("categorizer", "sums"))]
    assert len(ours) >= 6
    for old in ours:
        new = sums if old.suffix == ".zip" else CUTS
        for content in (old.read_bytes(), b""):
            (path := tmp_path / old.name).write_bytes(content)
            new.save(path)
            assert path.read_bytes() != content


@pytest.mark.parametrize("name", ["datacard.txt", "shapes.root"])
def test_an_export_spares_a_card_made_by_hand(name, tmp_path, templates):
    THEIRS["root" if name.endswith("root") else "text"](tmp_path / name)
    before = (tmp_path / name).read_bytes()
    with quiet(), pytest.raises(tb.InputError, match="never replaced"):
        tb.export.combine_datacard(templates, tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: before}


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("events.csv", ["init", "events.csv"]),
        ("mine.yaml", ["init", "mine.yaml"]),
        ("datasets.json", ["init", "higgs.root"]),
        ("datasets.json", ["demo", "--output", "."]),
        ("thickbrick.yaml", ["demo", "--output", "."]),
    ],
)
def test_commands_spare_a_users_file(name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    THEIRS["root"](tmp_path / "higgs.root")
    (tmp_path / name).write_text("mine")
    assert main([*command, "--overwrite"]) == 1
    assert (tmp_path / name).read_text() == "mine" and len(list(tmp_path.iterdir())) == 2


def test_a_slower_run_keeps_both_results(tmp_path, monkeypatch, fileset, sums, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    sums.save("faster.zip")
    Path("slower.py").write_text(
        "import helpers, os, shutil\n"
        "def observe(events):\n"
        "    os.makedirs('results', exist_ok=True)\n"
        "    shutil.copy('faster.zip', 'results/sums.zip')\n"
        "    return helpers.observe(events)\n"
    )
    config = {
        "fileset": json.loads(json.dumps(fileset)),
        "observe": "slower.py",
        "events_schema": "BaseSchema",
        "axis": {"name": "mass", "edges": [110, 140]},
        "luminosity": 1000,
        "execution": {"executor": "iterative"},
    }
    Path("thickbrick.yaml").write_text(yaml.dump(config))
    assert main(["accumulate"]) == 1
    (kept,) = Path("results").glob("sums-*.zip")
    assert str(kept) in capsys.readouterr().err
    assert [tb.TrainingSums.load(p).axes[0].size for p in ("results/sums.zip", kept)] == [6, 1]
