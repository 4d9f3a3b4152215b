import datetime
import importlib
import os
import signal
import subprocess
import sys
import sysconfig
import venv
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from coffea import processor
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Client, Security
from helpers import application, assert_same, observe, runner, training

import thickbrick_coffea as tb


@pytest.mark.slow
@pytest.mark.parametrize("step", [training, application])
def test_a_killed_worker_changes_nothing(fileset, client, tmp_path, step):
    def fatal(marker, events):
        late = events.metadata["dataset"] == "top" and events.metadata["entrystart"] > 0
        if late and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return observe(events)

    def options(name):
        return {"events": tb.EventOutput(tmp_path / name)} if step is application else {}

    run = runner(processor.DaskExecutor(client=client, status=False), chunksize=500)
    disturbed = run(fileset, step(partial(fatal, tmp_path / "killed"), **options("disturbed")))
    assert_same(disturbed, runner()(fileset, step(**options("calm"))))
    client.wait_for_workers(2)
    assert int((tmp_path / "killed").read_text()) not in client.run(os.getpid).values()
    if step is application:
        one, other = (
            pq.read_table(tmp_path / name).sort_by("event") for name in ("disturbed", "calm")
        )
        assert one.equals(other)


def test_many_bad_files_on_dask_are_listed(fileset, client):
    fileset["zz"]["files"] |= {f"/no/{i}.root": "Events" for i in range(200)}
    run = runner(processor.DaskExecutor(client=client, status=False), skipbadfiles=True)
    with pytest.warns(tb.AnalysisWarning, match="200 file"):
        assert len(tb.run(run, fileset, training()).lost_files["zz"]) == 200


def tls(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (path := folder / "cert.pem").write_bytes(
        builder.sign(key, hashes.SHA256()).public_bytes(pem) + private
    )
    files = {f"tls_{role}_cert": str(path) for role in ("client", "scheduler", "worker")}
    return Security(tls_ca_file=str(path), require_encryption=True, **files), str(path)


def bare_python(folder):
    """An environment with our dependencies, but without this package."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "thickbrick_coffea" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    return str(folder / "bin" / "python")


ANALYSIS = """
import os
from pathlib import Path
import thickbrick_coffea as tb
from .settings import POWER

def load(path):
    with open({log!r}, "a") as log:
        log.write(f"{{os.getpid()}}\\n")
    return float(path.read_text())

def observe(events):
    factor = tb.load_once(load, Path(__file__).with_name("model.txt"))
    return tb.Observables(events.mass, factor * events.bdt**POWER)
"""


@pytest.mark.slow
def test_bare_workers_over_tls_get_the_code_and_its_edits(fileset, tmp_path, monkeypatch):
    (package := tmp_path / "home" / "search").mkdir(parents=True)
    (package / "__init__.py").write_text(ANALYSIS.format(log=str(tmp_path / "loads")))
    (package / "settings.py").write_text("POWER = 1\n")
    (package / "model.txt").write_text("1.0")
    monkeypatch.syspath_prepend(package.parent)
    search = importlib.import_module("search")
    (security, pem), python = tls(tmp_path), bare_python(tmp_path / "bare")
    elsewhere = {
        "cwd": tmp_path / "bare",
        "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"},
    }
    assert subprocess.run(
        [python, "-c", "import thickbrick_coffea"], capture_output=True, **elsewhere
    ).returncode

    with ExitStack() as stack:
        certificates = ["--tls-ca-file", pem, "--tls-cert", pem]

        def start(program, *flags):
            command = [python, "-m", f"distributed.cli.{program}", *flags, *certificates]
            command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
            stack.callback(stack.enter_context(subprocess.Popen(command, **elsewhere)).kill)

        contact = str(tmp_path / "scheduler.json")
        start("dask_scheduler", "--protocol", "tls", "--port", "0", "--scheduler-file", contact)
        client = stack.enter_context(Client(scheduler_file=contact, security=security, timeout=120))
        assert client.scheduler.address.startswith("tls://127.0.0.1")

        def join(count):
            flags = ["--no-nanny", "--nthreads", "1", "--local-directory", f"w{count}"]
            start("dask_worker", client.scheduler.address, *flags)
            client.wait_for_workers(count, timeout=120)

        join(1)
        tb.ship(client, search.observe)
        join(2)
        executor = processor.DaskExecutor(client=client, status=False)
        run = runner(executor, chunksize=300, checkpointer=tb.Checkpointer(tmp_path / "kept"))
        on_cluster = [run(fileset, step(search.observe)) for step in (training, application)]
        assert sorted(map(int, (tmp_path / "loads").read_text().split())) == sorted(
            client.run(os.getpid).values()
        )
        for found, step in zip(on_cluster, (training, application), strict=True):
            assert_same(found, runner()(fileset, step(search.observe)))

        (package / "settings.py").write_text("POWER = 2  # edited\n")
        tb.ship(client, search.observe)
        truth = runner()(
            fileset, application(lambda events: tb.Observables(events.mass, events.bdt**2))
        )
        assert_same(run(fileset, application(search.observe)), truth)

        def claim_an_older_hist():
            from thickbrick_coffea._util.environment import versions

            versions()["hist"] = "2.0"

        client.run(claim_an_older_hist)
        run = runner(executor)
        with pytest.warns(tb.AnalysisWarning, match="A worker has hist 2.0"):
            run({"zz": fileset["zz"]}, training(search.observe))
        with pytest.warns(tb.AnalysisWarning, match="A worker has hist 2.0"):
            tb.ship(client, search.observe)
    del sys.modules["search"], sys.modules["search.settings"]


def test_load_once_follows_its_arguments_and_files(tmp_path):
    (path := tmp_path / "model").write_text("a")
    first = tb.load_once(lambda p: [p.read_text()], path)
    assert tb.load_once(lambda p: [p.read_text()], path) is first
    path.write_text("bb")
    assert tb.load_once(lambda p: [p.read_text()], path) == ["bb"]
    assert [tb.load_once(lambda n: n, n) for n in (1, 2)] == [1, 2]
