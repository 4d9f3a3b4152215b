"""The manual's Python runs, page by page, and its links lead somewhere."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from example_processor.__main__ import main
from thickbrick_coffea.demo.synthetic import write_samples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "benchmarks/README.md")]
PAGES += sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"(?<!-->\n)```python\n(.*?)```", re.DOTALL)
# The examples run on a tenth of the demo's events here, which leaves some bins thin.
pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    assert write_samples(folder, events=20_000) == json.loads((ROOT / "datasets.json").read_text())
    (folder / "datasets.json").write_text((ROOT / "datasets.json").read_text())
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "page.py").write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    if "Client(" in (folder / "page.py").read_text("utf-8"):
        # Local workers import the script again, so only a real script shows a missing guard.
        subprocess.run([sys.executable, "page.py"], check=True, timeout=300)
    else:
        assert "tb" in runpy.run_path("page.py", run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target
        assert path.exists()
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8")) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "coffea-casa.ipynb", as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert "drell_yan" in notebook.cells[-1].outputs[-1].data["text/html"]


@pytest.mark.slow
def test_the_example_runs(folder, capsys):
    main(folder)
    alone, inside = re.findall(r"(?m)^Z of .*: (.*)$", capsys.readouterr().out)
    assert float(alone) == float(inside) > 1
