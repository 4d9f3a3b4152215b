import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from helpers import AXIS, XSECS, assert_same, true_weights, wait_until, write_tree

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main

CONFIG = {
    "fileset": "fileset.json",
    "observe": {
        "x": "mass",
        "score": "bdt",
        "weight": ["genWeight", "sf"],
        "mask": "passed",
        "event_id": "event",
    },
    "axis": {"name": "mass", "bins": 6, "low": 110, "high": 140},
    "luminosity": 1000,
    "train": {"categories": 2},
    "execution": {"executor": "iterative"},
}


@pytest.fixture
def configure(fileset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "fileset.json").write_text(json.dumps(fileset))
    return lambda **changes: (tmp_path / "thickbrick.yaml").write_text(yaml.dump(CONFIG | changes))


def test_run_equals_the_library_and_overwrites_nothing(configure, tmp_path, sums, capsys):
    configure(apply={"events": {"columns": "jets"}})
    assert main(["run"]) == 0
    results = tmp_path / "results"
    assert_same(tb.TrainingSums.load(results / "sums.zip"), sums)
    assert tb.Categorizer.load(results / "categories.json") == tb.train(sums, 2).categorizer
    made = {str(path.relative_to(results)) for path in results.rglob("*")}
    assert made >= {"report.html", "events", "export/workspace.json", "export/correctionlib.json"}
    assert made >= {"export/combine/datacard.txt", "export/cabinetry/config.yml"}
    assert "held-out" in capsys.readouterr().out
    assert main(["train"]) == 1
    assert "--overwrite" in capsys.readouterr().err

    # Retraining needs no events; what was made from the old cuts is then refused.
    configure(train={"categories": 3, "method": "lloyd", "lloyd": {"restarts": 1}})
    (tmp_path / "fileset.json").unlink()
    assert main(["train", "--overwrite"]) == 0
    assert tb.Categorizer.load(results / "categories.json").categories == 3
    assert main(["export", "--overwrite"]) == 1
    assert "Apply again" in capsys.readouterr().err


def test_a_trial_is_kept_apart(configure, tmp_path):
    configure()
    assert main(["accumulate", "--trial", "1", "--executor", "futures"]) == 0
    assert len(tb.TrainingSums.load(tmp_path / "results/trial/sums.zip").coverage["zz"]) == 1
    assert not (tmp_path / "results/sums.zip").exists()


def test_a_file_of_the_users_reaches_a_schedulers_workers(configure, tmp_path, client, sums):
    (tmp_path / "my_search.py").write_text(
        "import helpers\ndef pick(events):\n    return helpers.observe(events)\n"
    )
    configure(observe="my_search.py:pick", events_schema="BaseSchema")
    assert main(["accumulate", "--scheduler", client.scheduler.address]) == 0
    assert_same(tb.TrainingSums.load(tmp_path / "results/sums.zip"), sums)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"luminosty": 1}, "Did you mean 'luminosity'?"),
        ({"train": {"categoris": 2}}, "train: unknown key 'categoris'. Did you mean 'categories'?"),
        ({"train": {"distance": "kll"}}, "Did you mean 'kl'?"),
        ({"luminosity": "1,000"}, "luminosity"),
        ({"luminosity": True}, "luminosity"),
        ({"luminosity": None}, "no luminosity"),
        ({"version": 99}, "version"),
        ({"axis": {"bins": 3}}, "bins, low and high"),
        ({"observe": {"x": "mass", "scores": "bdt"}}, "Did you mean 'score'?"),
        ({"observe": {"x": "Mas", "score": "bdt"}}, "Did you mean 'mass'?"),
        ({"observe": {"x": "mass.", "score": "bdt"}}, "Did you mean 'mass'?"),
        (
            {"observe": CONFIG["observe"] | {"variations": {"sfUp": {"weight": "sff"}}}},
            "observe.variations.sfUp: no dataset has a column 'sff'. Did you mean 'sf'?",
        ),
        ({"observe": {"x": "mass", "score": dict.fromkeys("abcdefghijk", "bdt")}}, "at most 10"),
        ({"fileset": None}, "fileset: it has no value"),
        ({"train": {"purity": "score"}}, "train.purity: score and training_ratio go together"),
        ({"model": {"prune": -1}}, "error: model.prune: "),
        ({"generator_weight": "gen"}, "set generator_weight: null to count"),
        ({"observe": "nowhere.py"}, "no file"),
        ({"observe": "helpers:obsrve"}, "Did you mean 'observe'?"),
        ({"fileset": "none.json"}, "Cannot read"),
        (
            {
                "fileset": {"a": ["none.root"], "b": ["no.root"]},
                "roles": {"a": "signal", "b": "background"},
            },
            "cannot be opened",
        ),
        ({"fileset": {"a": ["none.root"]}}, "no role"),
        ({"roles": {"higgs": "background"}}, "role 'signal'"),
    ],
)
def test_a_mistake_gives_one_message(configure, tmp_path, capsys, changes, words):
    configure(**changes)
    assert main(["run"]) == 1
    message = capsys.readouterr().err
    assert words in message
    assert message.startswith("error: ")
    assert message.count("\n") == 1
    assert not (tmp_path / "results").exists()
    with pytest.raises(tb.InputError):
        main(["run", "--traceback"])


def test_the_starting_configuration_holds_with_any_line_uncommented(configure, tmp_path):
    from thickbrick_coffea.cli.config import load_config

    assert (main(["init"]), main(["init"])) == (0, 1)
    path = tmp_path / "thickbrick.yaml"
    assert load_config(path).axis[0].bins == 20
    path.write_text(re.sub(r'(?m)^( *)# (?= *("[^"]*"|\w+):)', r"\1", path.read_text()))
    config = load_config(path)
    assert (config.luminosity, config.apply.events.columns) == (138000, ["n_jets"])


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "thickbrick_coffea", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "accumulate" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.parametrize("executor", ["futures", "dask"])
@pytest.mark.slow
def test_ctrl_c_leaves_no_file_and_no_worker(configure, tmp_path, executor):
    slow = "import pathlib, time\ndef observe(events):\n"
    slow += "    pathlib.Path('busy').touch()\n    time.sleep(600)\n"
    (tmp_path / "slow.py").write_text(slow)
    configure(observe="slow.py", events_schema="BaseSchema")
    # Test runners can start with Ctrl-C ignored, which children inherit.
    start = "import signal, runpy; signal.signal(2, signal.default_int_handler); "
    start += "runpy.run_module('thickbrick_coffea', run_name='__main__')"
    command = [sys.executable, "-c", start, "run", "--executor", executor, "--workers", "1"]
    with subprocess.Popen(
        command, start_new_session=True, stderr=subprocess.PIPE, text=True
    ) as driver:
        try:
            wait_until((tmp_path / "busy").exists)
            workers = psutil.Process(driver.pid).children(recursive=True)
            os.killpg(driver.pid, signal.SIGINT)
            assert "Interrupted" in driver.communicate(timeout=90)[1]
        finally:
            driver.kill()
    assert driver.returncode == 130
    assert workers
    wait_until(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers), 20
    )
    assert not (tmp_path / "results").exists()


def test_demo(configure, tmp_path):
    assert (
        main(["demo", "--analysis", "dimuon", "--events", "20000", "--executor", "iterative"]) == 0
    )
    templates = tb.Templates.load(tmp_path / "thickbrick-demo" / "templates.zip")
    yields = templates.histogram[:, "nominal", sum, sum]
    simulated = yields[1:].sum()
    assert abs(yields["data"].value - simulated.value / 0.98) < 4 * np.sqrt(
        simulated.variance + simulated.value
    )
    assert (tmp_path / "thickbrick-demo" / "report.html").exists()


@pytest.mark.new_coffea
@pytest.mark.slow
def test_the_default_demo_is_a_whole_search(configure, tmp_path):
    assert main(["demo", "--events", "30000", "--executor", "iterative"]) == 0
    templates = tb.Templates.load(tmp_path / "thickbrick-demo" / "templates.zip")
    assert set(templates.categorizer.outputs) == {"ggH", "VBF", "Ztautau", "top"}
    assert {"tau_scale", "tau_id", "lumi_2017", "top_norm"} <= set(templates.expected_fit().impacts)
    yields = templates.regions["top_region"].histogram[:, "nominal", sum, sum]
    top, data = yields["top"], yields["data"].value - yields["Ztautau"].value
    assert abs(data - 1.05 * top.value) < 4 * np.sqrt(top.variance + top.value)
    assert (tmp_path / "thickbrick-demo" / "report-figures" / "impacts.pdf").exists()


@pytest.mark.slow
def test_toy_figures(configure, tmp_path):
    assert main(["toy", "--events", "10000"]) == 0
    assert [path.read_bytes()[:4] for path in (tmp_path / "thickbrick-toy").iterdir()] == [
        b"\x89PNG"
    ] * 4


def test_a_model_a_control_region_and_two_years(configure, fileset, tmp_path):
    for name, dataset in fileset.items():
        dataset["metadata"]["year"] = 2017 if name == "zz" else 2018
    (tmp_path / "fileset.json").write_text(json.dumps(fileset))
    model = {"rates": {"lumi17": {"*@2017": 1.02}}, "free": {"norm": "top"}, "show_data": "CR"}
    configure(
        observe=CONFIG["observe"] | {"variations": {"sfUp": {"weight": "genWeight"}}},
        luminosity={2017: 400, 2018: 600},
        accumulate={"variations": True},
        control_regions={
            "CR": {"axis": {"name": "mass", "edges": [140, 142, 145]}, "mask": "passed"}
        },
        model=model,
    )
    assert main(["run"]) == 0
    templates = tb.Templates.load("results/templates.zip")
    assert templates.model == tb.FitModel(**model)
    workspace = json.loads((tmp_path / "results/export/workspace.json").read_text())
    observed = {one["name"]: one["data"] for one in workspace["observations"]}
    assert (
        observed.pop("CR")
        == templates.regions["CR"].histogram["data", "nominal", 0, :].values().tolist()
    )
    assert all(value % 1 for data in observed.values() for value in data)
    page = (tmp_path / "results/report.html").read_text()
    assert "Partly blind" in page and "lumi17" in page and "by process in CR" in page


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.slow
def test_init_takes_a_newcomer_from_a_file_to_a_report(
    labelled, tables, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(["run"]) == 1 and "thickbrick-coffea init FILE" in capsys.readouterr().err
    table = {
        key: np.concatenate([tables[n][key] for n in XSECS]) for key in ("mass", "bdt", "event")
    }
    table["sample"] = np.repeat(list(XSECS), [len(tables[n]["mass"]) for n in XSECS])
    table["weight"] = np.concatenate([true_weights(n, tables[n]) for n in XSECS])
    table["weight_sfUp"] = 1.1 * table["weight"]
    pq.write_table(
        pa.table(table | ({"label": table["sample"] == "higgs"} if labelled else {})),
        "a: b.parquet",
    )
    assert main(["init", "a: b.parquet", "--score", "bdtt"]) == 1
    assert "Did you mean 'bdt'" in capsys.readouterr().err
    assert main(["init", "a: b.parquet"]) == main(["run", "--executor", "iterative"]) == 0
    templates = tb.Templates.load("results/templates.zip")
    assert templates.roles == {"higgs": "signal", "top": "background", "zz": "background"}
    assert templates.variations["zz"] == ["sfUp"]
    edges = templates.histogram.axes["mass"].edges
    inside = (table["mass"] >= edges[0]) & (table["mass"] < edges[-1]) & (table["sample"] == "top")
    assert templates.histogram["top", "nominal", sum, sum].value == pytest.approx(
        table["weight"][inside].sum()
    )
    assert (tmp_path / "results/report.html").exists()
    assert main(["init", "a: b.parquet"]) == 1


def test_several_outputs_and_hypotheses(configure, tmp_path):
    observe = CONFIG["observe"] | {"score": {"a": "bdt", "b": "sf"}}
    fileset = json.loads((tmp_path / "fileset.json").read_text())
    del fileset["data"]
    configure(
        observe=observe,
        fileset=fileset,
        roles={"top": "signal"},
        model={"hypotheses": {"h": "higgs", "t": "top"}},
    )
    assert main(["run"]) == 0
    assert tb.Categorizer.load("results/categories.json").outputs == ("a", "b")
    assert len(json.loads((tmp_path / "results/export/patchset.json").read_text())["patches"]) == 2
    assert (tmp_path / "results/export/combine/t/datacard.txt").exists()


def test_a_key_without_a_value_keeps_its_default(tmp_path):
    from thickbrick_coffea.cli.config import load_config

    path = tmp_path / "thickbrick.yaml"
    path.write_text(yaml.dump(CONFIG) + "title:\nroles:\noutput: 2018\ngenerator_weight:\n")
    config = load_config(path)
    assert (config.title, config.roles, config.output) == ("Event categories", {}, "2018")
    assert config.generator_weight is None


def test_rewording_leaves_the_users_own_text():
    from thickbrick_coffea.cli.wording import reworded

    for text in ("in /a/folds=2/b.root", "'clamp=True'", "observe failed with: pass clamp=True"):
        assert reworded(text) == text
    advice = "Pass reject=False, or fill with score_range=(0, 2.5) and sentinels=."
    assert reworded(advice) == (
        "Set train.reject: false, or fill with accumulate.score_range: [0, 2.5] and sentinels."
    )


def test_a_variation_of_one_sample_and_outputs_in_lists(configure, tmp_path):
    usual = {"mass": np.full(30, 120.0), "nn": [[0.0, 0.9]] * 10 + [[0.9, 0.0]] * 20}
    pq.write_table(pa.table(usual), "higgs.parquet")
    pq.write_table(
        pa.table(usual | {"w": np.full(30, 1.5), "m": np.full(30, 131.0)}), "top.parquet"
    )
    variations = {"topUp": {"weight": "w"}, "scaleUp": {"x": "m"}}
    configure(
        fileset=["higgs.parquet", "top.parquet"],
        roles={"higgs": "signal", "top": "background"},
        observe={"x": "mass", "score": "nn[1]", "variations": variations},
        luminosity=None,
    )
    tb.Categorizer(AXIS, [0.5]).save("results/categories.json")
    assert main(["apply"]) == 0
    templates = tb.Templates.load("results/templates.zip")
    assert templates.variations["higgs"] == [] and not templates.warnings
    assert templates.histogram["top", "topUp", :, sum].values().tolist() == [30, 15]
    assert templates.histogram["top", "scaleUp", :, 131j].values().tolist() == [20, 10]
    assert templates.histogram["higgs", "scaleUp", :, 120j].values().tolist() == [20, 10]


def test_overwriting_removes_what_we_wrote_and_nothing_else(configure, tmp_path, capsys):
    configure(apply={"events": {}}, export=["combine", "correctionlib"])
    tb.Categorizer(AXIS, [0.5]).save("results/categories.json")
    assert main(["apply"]) == main(["export"]) == 0
    results = tmp_path / "results"
    stamped = set(results.glob("events/*/*"))
    users = [results / "export/combine/names.json", results / "export/fit.log"]
    users += [next(iter(stamped)).with_name("notes.txt")]
    for path in users:
        path.write_text("mine")
    configure(apply={"events": {"format": "root"}}, export=["pyhf"])
    assert main(["apply", "--overwrite"]) == main(["export", "--overwrite"]) == 0
    left = {path for path in results.glob("export/**/*") if path.is_file()}
    assert left == {*users[:2], results / "export/workspace.json"}
    assert users[2].exists() and not any(path.exists() for path in stamped)
    assert "also holds combine/names.json, fit.log" in capsys.readouterr().err


def test_init_lists_its_guesses_and_leaves_doubts_to_the_user(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = {"mass": np.linspace(110, 140, 9), "bdt_score": np.linspace(0, 1, 9)}
    simulated = data | dict.fromkeys(["weight", "weight_pileup"], np.full(9, 0.5))
    tables = {"higgs_data": data, "tree2": data, "ggH": simulated}
    tables["design"] = simulated | {"weight_topUp": np.ones(9)}
    files = [write_tree(f"{name}.root", table) for name, table in tables.items()]
    assert main(["init", *files]) == 0
    fileset = json.loads((tmp_path / "datasets.json").read_text())
    roles = [spec["metadata"]["role"] for spec in fileset.values()]
    assert roles == ["data", None, "signal", "background"]
    guesses, questions = capsys.readouterr().out.split("Please settle")
    assert "design: background" in guesses and "variations: topUp\n" in guesses
    assert "tree2" in questions
    assert main(["accumulate"]) == 1
    assert "'tree2' has no role" in capsys.readouterr().err

    write_tree("two.root", data | {"dnn_score": data["bdt_score"]})
    assert main(["init", "two.root", "--overwrite"]) == 1
    assert "--score: bdt_score, dnn_score" in capsys.readouterr().err

    pq.write_table(pa.table(data | {"sample": ["ggH", "DY", "Data"] * 3}), "all.parquet")
    assert main(["init", "all.parquet", "--overwrite"]) == 0
    assert "whether the processes Data are collision data" in capsys.readouterr().out
    assert main(["accumulate"]) == 1


def test_too_few_folds_are_refused_before_the_pass(configure, tmp_path, capsys):
    configure(accumulate={"folds": 2}, apply={"cross_fit": True})
    assert main(["run"]) == 1
    assert "Raise accumulate.folds" in capsys.readouterr().err
    assert not (tmp_path / "results").exists()


def test_a_model_that_changed_since_the_training_is_named(configure, capsys):
    configure(model={"rates": {"lumi": {"*": 1.02}}})
    assert [main([step]) for step in ("accumulate", "train", "apply")] == [0, 0, 0]
    assert "not match" not in capsys.readouterr().err
    configure(model={"rates": {"lumi": {"*": 1.2}}})
    assert main(["export"]) == 0
    assert "the one of the training, in rates" in capsys.readouterr().err


def test_a_misspelt_signal_and_data_with_the_simulations_weights(configure, tmp_path, capsys):
    random = np.random.default_rng(0)
    for name, weight in (("mc", 0.5), ("data", 0.0)):
        table = {"mass": random.uniform(110, 140, 90), "bdt": random.random(90)}
        table |= {"mcWeight": np.full(90, weight), "sample": np.resize(["ggH", "VBF", "DY"], 90)}
        pq.write_table(pa.table(table), tmp_path / f"{name}.parquet")
    columns = {"x": "mass", "score": "bdt", "weight": "mcWeight", "process": "sample"}
    configure(
        fileset=["mc.parquet", "data.parquet"],
        roles={"data": "data"},
        observe=columns | {"signals": ["ggH", "vbf"]},
        luminosity=None,
        train={"categories": 1},
    )
    assert [main([step]) for step in ("accumulate", "train", "apply")] == [0, 0, 0]
    assert "'vbf' matches no process. Did you mean 'VBF'" in capsys.readouterr().err
    assert tb.Templates.load("results/templates.zip").cutflow["data"]["accepted"].weight == 90
