"""Spells the library's arguments as the configuration's keys and the command's flags.

Messages name an argument as `name=value`, or as `FitModel(name=value)`. Only that notation is
rewritten here, so any sentence may change without this file.
"""

import re

from .config import Accumulate, Apply, Config, LloydOptions, Section, Train

_SECTIONS: dict[str, type[Section]] = {
    "train.lloyd.": LloydOptions,
    "apply.": Apply,
    "train.": Train,
    "accumulate.": Accumulate,
    "": Config,
}
#: The configuration's key for each argument of the library.
_KEYS = {name: prefix + name for prefix, keys in _SECTIONS.items() for name in keys.model_fields}
_KEYS |= {"skipbadfiles": "execution.skip_bad_files", "event_id": "observe.event_id"}
_FLAGS = ("overwrite", "unblind")
_MODEL = {
    r"(?:tb\.)?FitModel\((\w+)=\.\.\.\)": r"model.\1",
    r"\bFitModel\((\w+)=False\)": r"model.\1: false",
    r"\bFitModel: (?=[\w.]+: )": "model.",
    r"\bFitModel:": "model:",
    r"\b(?:a|the) FitModel\b": "the configuration's model",
}
# The look back leaves paths, quoted names and the arguments of calls as they are.
_ARGUMENT = re.compile(
    r"(?<!\S)(?P<verb>[Pp]ass )?(?P<name>\w+)="
    r'(?P<value>"[^"]*"|\([^)]*\)|\{[^}]*\}|\w+(?:\.\d+)?(?:e[+-]\d+)?|)(?![\w/])'
)
_VALUES = {"True": "true", "False": "false", "None": "null"}
#: From here on, a message quotes the user's own code.
_USERS_OWN = "observe failed with"


def _as_key(match: re.Match[str]) -> str:
    if match["name"] in _FLAGS:
        return f"{match['verb'] or ''}--{match['name']}"
    if match["name"] not in _KEYS:
        return match[0]
    verb = {"Pass ": "Set ", "pass ": "set ", None: ""}[match["verb"]]
    value = _VALUES.get(match["value"], match["value"])
    if value.startswith("("):
        value = f"[{value[1:-1]}]"
    elif value.startswith('"'):
        value = value[1:-1]
    return verb + _KEYS[match["name"]] + (f": {value}" if value else "")


def reworded(message: object) -> str:
    ours, marker, theirs = str(message).partition(_USERS_OWN)
    for pattern, replacement in _MODEL.items():
        ours = re.sub(pattern, replacement, ours)
    return _ARGUMENT.sub(_as_key, ours) + marker + theirs
