"""Writes docs/reference.md from the code: `python tests/reference.py > docs/reference.md`.

With `--freeze`, it writes what a release offers, for a new file in tests/releases.
"""

import dataclasses
import fnmatch
import inspect
import json
import re
import sys
import textwrap

import thickbrick_coffea as tb

HEAD = """# Reference

Everything public, as `import thickbrick_coffea as tb` gives it. These names and arguments keep
working in later releases. A class with no signature is only ever returned to you. The page is made
from the docstrings by `make docs`. [The glossary](glossary.md) defines the terms."""
#: Each task with its names, of which a pattern stands for several.
TASKS = {
    "The front door": (
        "Observables TrainingProcessor FitModel train TrainingResult Categorizer "
        "ApplicationProcessor run"
    ),
    "Exports": "export.*",
    "The report and its plots": "report.write_html report.*",
    "Sums, templates and cards": "TrainingSums Templates ExpectedFit rebin_datacard RebinnedCard",
    "Comparing cuts": "evaluate Evaluation scan Scan Estimate",
    "Several regions and signals": "Categorizers RegionResult HypothesisResult",
    "Files and clusters": "load_fileset EventOutput ship load_once Checkpointer",
    "Errors and warnings": "InputError LostDataError AnalysisWarning",
    "The paper's algorithm, and advanced names": (
        "Lloyd train_distributed lloyd_step Distance calibrate Calibration toy_sample"
    ),
}
RETURNED = {"Calibration", "Evaluation", "Scan", "Templates", "TrainingResult", "TrainingSums"}
RETURNED |= {
    "RegionResult",
    "RebinnedCard",
    "ExpectedFit",
    "HypothesisResult",
    "AnalysisWarning",
    "InputError",
    "LostDataError",
}


def call(name, function):
    signature = inspect.signature(function)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = name + str(signature.replace(parameters=kept, return_annotation=signature.empty))
    return textwrap.fill(text, 96, subsequent_indent="    ")


def described(thing):
    text = inspect.cleandoc(thing.__doc__ or "").split(">>>")[0].strip()
    text = re.sub(r"(?m)^    (\w+): ", r"- `\1`: ", text.replace("Args:\n", ""))
    text = text.replace("Returns:\n    ", "Returns: ").replace("\n        ", "\n  ")
    return text.replace("\n    ", "\n")


def our_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith(tb.__name__)]


def entry(kind, name):
    member = inspect.getattr_static(kind, name, None)
    if inspect.isfunction(function := getattr(member, "__func__", member)):
        return " ".join(call(name, getattr(kind, name)).split()), described(function)
    if isinstance(member, property) or hasattr(member, "func"):
        return name, described(member)
    source = "".join(map(inspect.getsource, our_bases(kind)))
    comment = re.search(rf"((?:    #: .*\n)+)    {name}:", source)
    return name, comment[1].replace("#:", "") if comment else ""


def member_names(kind):
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = list(getattr(kind, "_fields", ()))
    names += [name for base in our_bases(kind) for name in vars(base)]
    return [n for n in dict.fromkeys(names) if not n.startswith("_") or n == "__call__"]


def members(kind):
    for name in member_names(kind):
        head, text = entry(kind, name)
        if not text and f"`{name}`: " in described(kind):
            continue
        summary, *details = text.split("\n\n")
        line = f"- `{head}`" + (": " + " ".join(summary.split()) if text else "")
        yield "\n".join(
            [line, *(textwrap.indent(re.sub("^(?!-)", "- ", d), "    ") for d in details)]
        )


def public():
    things = {n: getattr(tb, n) for n in tb.__all__ if n not in ("export", "report", "__version__")}
    parts = {"export": tb.export, "report": tb.report}
    return things | {
        f"{p}.{n}": getattr(part, n) for p, part in parts.items() for n in part.__all__
    }


def offer():
    """Returns every public name, with the name, kind and default of each of its arguments."""
    things = public()
    for name, kind in [item for item in things.items() if inspect.isclass(item[1])]:
        things |= {f"{name}.{member}": getattr(kind, member, None) for member in member_names(kind)}
    offered = {}
    for name, thing in things.items():
        is_called = name not in RETURNED and (inspect.isroutine(thing) or inspect.isclass(thing))
        arguments = (
            inspect.signature(thing).parameters.values() if is_called and callable(thing) else ()
        )
        offered[name] = [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in arguments
        ]
    return offered


def render():
    parts, left = [HEAD], public()
    for task, patterns in TASKS.items():
        parts.append(f"## {task}")
        for pattern in patterns.split():
            for name in [name for name in left if fnmatch.fnmatchcase(name, pattern)]:
                thing = left.pop(name)
                parts.append(f"### {name}")
                if name not in RETURNED:
                    parts.append(f"```text\n{call(name, thing)}\n```")
                parts.append(described(thing))
                if inspect.isclass(thing) and (listed := "\n".join(members(thing))):
                    parts += ["Attributes and methods:", listed]
    assert not left, f"Give {list(left)} a place among the TASKS."
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    if "--freeze" in sys.argv:
        entries = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in offer().items())
        print("{", ",\n".join(entries), "}", sep="\n")
    else:
        print(render(), end="")
