"""The public names, their documentation, and the direction of imports."""

import ast
import doctest
import importlib
import inspect
import io
import json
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
LAYERS += ["training.problem", "training.objectives", "training.cuts", "training.paper", "training"]
LAYERS += ["processors", "execution", "export", "report", "datacards", "cli", "__main__"]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py" and path.parent.name != "demo"
}


def layer_of(name):
    return name.rpartition(".")[0] or name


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
    return ours - {f"{layer_of(name)}.__init__"}, others - sys.stdlib_module_names


@pytest.mark.parametrize("name", sorted(MODULES))
def test_imports_point_one_way(name):
    ours, others = imports(name)
    rank = LAYERS.index(layer_of(name))
    assert [other for other in ours if LAYERS.index(layer_of(other)) > rank] == []
    if rank < LAYERS.index("processors"):
        assert not others & {"coffea", "dask", "distributed", "matplotlib"}


def test_no_modules_import_each_other_in_a_circle():
    order = list(TopologicalSorter({name: imports(name)[0] for name in MODULES}).static_order())
    assert (
        order.index("training.paper.lloyd")
        < order.index("training.train")
        < order.index("cli.workflow")
    )


def test_the_tests_and_the_manual_mirror_the_folders():
    tree = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    for folder in {layer_of(name) for name in MODULES if "." in name}:
        assert list((ROOT / "tests" / folder.replace(".", "/")).glob("test_*.py")), folder
        assert f"{folder.rpartition('.')[2]}/" in tree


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


def test_the_reference_is_up_to_date():
    assert reference.render() == (ROOT / "docs" / "reference.md").read_text("utf-8")


#: New defaults that act like the old ones on all that a release could be given.
LIKE_DEFAULTS = {"cross_fit": ("False", "None"), "score_range": ("(0.0, 1.0)", "'auto'")}


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/releases/*.json")), ids=lambda p: p.stem)
def test_every_call_of_a_release_still_works(path):
    today = reference.offer()
    for name, released in json.loads(path.read_text()).items():
        arguments = {argument: (kind, default) for argument, kind, default in today[name]}
        for place, (argument, kind, default) in enumerate(released):
            assert argument in arguments, name
            if kind == "POSITIONAL_OR_KEYWORD":
                assert today[name][place][:2] == [argument, kind], name
            pair = default, arguments.pop(argument)[1]
            assert default in (None, pair[1]) or pair == LIKE_DEFAULTS.get(argument), (
                name,
                argument,
            )
        assert all(default or "VAR" in kind for kind, default in arguments.values()), name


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
