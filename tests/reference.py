"""Writes docs/reference.md from the code: `python tests/reference.py > docs/reference.md`."""

import dataclasses
import inspect
import re
import textwrap

import thickbrick_coffea as tb

HEAD = """# Reference

Everything public, as `import thickbrick_coffea as tb` gives it. These names and arguments keep
working in later releases. A class with no signature is only ever returned to you. The page is made
by `python tests/reference.py`."""
RETURNED = {"Calibration", "Evaluation", "Scan", "Templates", "TrainingResult", "TrainingSums"}
RETURNED |= {"AnalysisWarning", "InputError", "LostDataError"}


def call(name, function):
    signature = inspect.signature(function)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = name + str(signature.replace(parameters=kept, return_annotation=signature.empty))
    return textwrap.fill(text, 96, subsequent_indent="    ")


def described(thing):
    text = inspect.cleandoc(thing.__doc__ or "").split(">>>")[0].strip()
    return re.sub(r"(?m)^    (\w+):", r"- `\1`:", text.replace("Args:\n", "")).replace(
        "\n        ", "\n  "
    )


def entry(kind, name):
    member = inspect.getattr_static(kind, name, None)
    if inspect.isfunction(function := getattr(member, "__func__", member)):
        return " ".join(call(name, getattr(kind, name)).split()), described(function)
    if isinstance(member, property) or hasattr(member, "func"):
        return name, described(member)
    comment = re.search(rf"((?:    #: .*\n)+)    {name}:", inspect.getsource(kind))
    return name, comment[1].replace("#:", "") if comment else ""


def members(kind):
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = list(getattr(kind, "_fields", ()))
    names += [
        n for base in kind.__mro__ if base.__module__.startswith(tb.__name__) for n in vars(base)
    ]
    for name in dict.fromkeys(names):
        if not name.startswith("_") or name == "__call__":
            head, text = entry(kind, name)
            yield f"- `{head}`" + (": " + " ".join(text.split()) if text else "")


def render():
    things = {
        name: getattr(tb, name)
        for name in tb.__all__
        if name not in ("export", "report", "__version__")
    }
    things |= {
        f"{p}.{n}": getattr(getattr(tb, p), n)
        for p in ("export", "report")
        for n in getattr(tb, p).__all__
    }
    parts = [HEAD]
    for name, thing in things.items():
        parts.append(f"## {name}")
        if name not in RETURNED:
            parts.append(f"```text\n{call(name, thing)}\n```")
        parts.append(described(thing))
        if inspect.isclass(thing):
            parts.append("\n".join(members(thing)))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    print(render(), end="")
