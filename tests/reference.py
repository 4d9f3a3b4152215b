"""Writes docs/reference.md from the code: `python tests/reference.py > docs/reference.md`."""

import dataclasses
import inspect
import re
import textwrap

import thickbrick_coffea as tb

HEAD = """# Reference

Everything public, as `import thickbrick_coffea as tb` gives it. These names and arguments keep
working in later releases. A class with no signature is only ever returned to you. The page is made
from the docstrings by `make docs`. [The glossary](glossary.md) defines the terms."""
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


def entry(kind, name):
    member = inspect.getattr_static(kind, name, None)
    if inspect.isfunction(function := getattr(member, "__func__", member)):
        return " ".join(call(name, getattr(kind, name)).split()), described(function)
    if isinstance(member, property) or hasattr(member, "func"):
        return name, described(member)
    comment = re.search(rf"((?:    #: .*\n)+)    {name}:", inspect.getsource(kind))
    return name, comment[1].replace("#:", "") if comment else ""


def member_names(kind):
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = list(getattr(kind, "_fields", ()))
    names += [
        n for base in kind.__mro__ if base.__module__.startswith(tb.__name__) for n in vars(base)
    ]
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


def render():
    parts = [HEAD]
    for name, thing in public().items():
        parts.append(f"## {name}")
        if name not in RETURNED:
            parts.append(f"```text\n{call(name, thing)}\n```")
        parts.append(described(thing))
        if inspect.isclass(thing):
            listed = "\n".join(members(thing))
            parts += ["Attributes and methods:", listed] if listed else []
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    print(render(), end="")
