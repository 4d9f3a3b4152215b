"""Against a real XRootD server. `make test-xrootd` runs this where the network holds only lo."""

import json
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import awkward as ak
import pyarrow.parquet as pq
import pytest
import uproot
import yaml
from helpers import application, assert_same, observe, runner, wait_until

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main

PORT = 21094
URL = f"root://127.0.0.1:{PORT}/"
pytestmark = pytest.mark.filterwarnings(
    "ignore:category|Negative bins|Without system:UserWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)


def listening():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", PORT)) == 0


class Server:
    def __init__(self, folder):
        self.folder, self.root = folder, folder / "served"
        self.root.mkdir()
        for path in (folder, self.root):
            path.chmod(0o777)  # it refuses to run as root
        lines = [f"xrd.port {PORT}", "xrd.network nodnr", "all.export / r/w"]
        lines += [f"oss.localroot {self.root}", f"all.adminpath {folder}", f"all.pidpath {folder}"]
        (folder / "config").write_text("\n".join(lines) + "\n")

    def start(self):
        command = ["xrootd", "-R", "xrootd", "-I", "v4", "-c", "config"]
        self._process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        wait_until(listening, 20)

    def stop(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture(scope="module")
def server():
    # XRootD listens on every address, so it must have no other.
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "use make test-xrootd"
    with tempfile.TemporaryDirectory() as folder:
        (running := Server(Path(folder))).start()
        yield running
        running.stop()


@pytest.fixture
def served(server, fileset):
    for name, dataset in fileset.items():
        for path in dataset["files"]:
            shutil.copy(path, server.root)
        dataset["files"] = [f"{URL}/{name}?.root"]
    return fileset


def same_yields(first, second):
    assert first.histogram.values() == pytest.approx(second.histogram.values())


def test_stamped_events_and_checkpoints(server, served, templates):
    kept = runner(chunksize=1500, checkpointer=tb.Checkpointer(f"{URL}/kept"))
    for _ in range(2):
        found = tb.run(kept, served, application(events=tb.EventOutput(f"{URL}/events")))
        same_yields(found, templates)
        weights = pq.read_table(list(server.root.glob("events/zz*/*")))["weight"].to_numpy()
        assert weights.sum() == pytest.approx(templates.histogram["zz", "nominal", sum, sum].value)


def test_results_are_saved_and_loaded(server, templates, sums):
    for result in (templates, sums, sums):
        result.save(f"{URL}/saved/result.zip")
        assert_same(type(result).load(f"{URL}/saved/result.zip"), result)
    assert [path.name for path in (server.root / "saved").iterdir()] == ["result.zip"]
    with pytest.raises(tb.InputError, match="Cannot read"):
        tb.Categorizer.load(f"{URL}/absent.json")


def test_the_command_line_works_on_urls_alone(server, served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relative = {name: {**one, "files": f"{name}[01].root"} for name, one in served.items()}
    (server.root / "fileset.json").write_text(json.dumps(relative))
    config = {
        "fileset": "fileset.json",
        "observe": "helpers:observe",
        "events_schema": "BaseSchema",
    }
    config |= {"axis": {"name": "mass", "edges": [110, 125, 140]}, "luminosity": 1000}
    config |= {"train": {"categories": 2}, "execution": {"executor": "iterative"}}
    (server.root / "config.yaml").write_text(yaml.dump(config))
    assert main(["run", f"{URL}/config.yaml"]) == 0
    assert main(["train", f"{URL}/config.yaml"]) == 1
    made = {path.name for path in (server.root / "results").rglob("*")}
    assert made >= {"sums.zip", "report.html", "datacard.txt", "config.yml", "workspace.json"}
    assert not list(tmp_path.iterdir())


def test_parquet_and_fresh_listings(server, served, templates):
    served["zz"]["files"] = [f"{URL}/zz*.parquet"]
    for i in range(2):
        with uproot.open(server.root / f"zz{i}.root") as file:
            ak.to_parquet(file["Events"].arrays(), server.root / f"zz{i}.parquet")
        assert len(tb.load_fileset(served)["zz"]["files"]) == i + 1
    same_yields(tb.run(runner(), served, application()), templates)


def test_an_outage_costs_its_files_and_no_later_pass(server, served, templates):
    def interrupted(events):
        if events.metadata["filename"].endswith("top1.root"):
            server.stop()
        return observe(events)

    skipping = runner(skipbadfiles=True, processor_compression=None)
    with pytest.warns(tb.AnalysisWarning):
        lost = tb.run(skipping, served, application(interrupted, allow_lost_data=True)).lost_files
    assert {name: len(files) for name, files in lost.items()} == {"top": 1, "data": 2}
    server.start()
    same_yields(tb.run(skipping, served, application()), templates)
