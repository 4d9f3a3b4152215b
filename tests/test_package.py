"""The public names, their documentation, and the direction of imports."""

import ast
import doctest
import importlib
import inspect
import io
import re
import subprocess
import sys
from contextlib import redirect_stdout
from graphlib import TopologicalSorter
from pathlib import Path

import hist
import pytest
import reference
from helpers import quiet, runner

import thickbrick_coffea as tb

ROOT, PACKAGE = Path(__file__).parents[1], Path(tb.__file__).parent


#: Each may import only those before it.
LAYERS = ["_version", "_util", "_io", "binning", "categorizer", "samples", "histograms", "fit"]
LAYERS += ["problem", "objectives", "cuts", "paper", "training"]
LAYERS += ["processors", "execution", "export", "report", "datacards", "cli", "__main__"]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py" and path.parent.name != "demo"
}


def imports(name):
    """Our modules and the other packages that a module imports, in functions too."""
    ours, others = set(), set()
    for node in ast.walk(ast.parse(MODULES[name].read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = getattr(node, "module", None) or ""
            if level := getattr(node, "level", 0):
                base = ".".join([tb.__name__, *name.split(".")[:-level], base]).strip(".")
            for alias in node.names:
                full = f"{base}.{alias.name}".strip(".")
                if full.startswith(f"{tb.__name__}."):
                    inner = full.partition(".")[2]
                    found = {inner, inner.rpartition(".")[0]}
                    ours |= (found | {f"{one}.__init__" for one in found}) & MODULES.keys()
                else:
                    others.add(full.partition(".")[0])
    return ours - {f"{name.partition('.')[0]}.__init__"}, others - sys.stdlib_module_names


@pytest.mark.parametrize("name", sorted(MODULES))
def test_imports_point_one_way(name):
    ours, others = imports(name)
    rank = LAYERS.index(name.partition(".")[0])
    assert [one for one in ours if LAYERS.index(one.partition(".")[0]) > rank] == []
    if rank < LAYERS.index("processors"):
        assert not others & {"coffea", "dask", "distributed", "matplotlib"}


def test_no_modules_import_each_other_in_a_circle():
    order = list(TopologicalSorter({name: imports(name)[0] for name in MODULES}).static_order())
    assert order.index("paper.lloyd") < order.index("training.train") < order.index("cli.workflow")


def test_the_tests_and_the_manual_mirror_the_folders():
    tree = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    for folder in {name.partition(".")[0] for name in MODULES if "." in name}:
        assert list((ROOT / "tests" / folder).glob("test_*.py")), folder
        assert f"{folder}/" in tree


def public_callables():
    for name, thing in reference.public().items():
        if name not in reference.RETURNED:
            yield name, thing
        for member in reference.member_names(thing) if inspect.isclass(thing) else ():
            if inspect.isroutine(value := getattr(thing, member, None)) and callable(value):
                yield f"{name}.{member}", value


@pytest.mark.parametrize("thing", [pytest.param(one, id=name) for name, one in public_callables()])
def test_arguments_and_results_are_documented(thing):
    text, signature = inspect.getdoc(thing), inspect.signature(thing)
    listed = re.findall(r"(?m)^    (\w+): ", text.partition("Returns:")[0])
    assert listed == [argument for argument in signature.parameters if argument != "self"]
    assert ("Returns:" in text) == (
        not inspect.isclass(thing) and str(signature.return_annotation) != "None"
    )


@pytest.mark.parametrize(
    "name", [n for n, path in sorted(MODULES.items()) if ">>>" in path.read_text("utf-8")]
)
def test_docstring_examples(name, fileset, templates):
    def without_progress_bars(*arguments):
        with redirect_stdout(io.StringIO()):
            return runner()(*arguments)

    given = {"tb": tb, "hist": hist, "fileset": fileset, "templates": templates}
    given["runner"] = without_progress_bars
    module = importlib.import_module(f"{tb.__name__}.{name}")
    with quiet():
        outcome = doctest.testmod(module, globs=given)
    assert outcome.attempted and not outcome.failed


def test_public_names_and_signatures_are_pinned():
    """A name or argument may be added to docs/reference.md, but never changed or taken away."""
    assert reference.render() == (ROOT / "docs" / "reference.md").read_text("utf-8")


def test_training_needs_neither_coffea_nor_an_extra():
    absent = ["coffea", "dask", "awkward", "matplotlib", "pyhf", "cabinetry"]
    script = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
import thickbrick_coffea as tb
toy = tb.toy_sample(2000)
sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, axis=toy.axis)
print(tb.train(sums, 2).categorizer(0.0, 1.0))
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "1\n"
    )
