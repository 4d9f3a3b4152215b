"""The library's messages, reworded to name the configuration's keys and the command's flags."""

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
_PHRASES = {
    r"ask to overwrite it": "pass --overwrite",
    r"\bTo unblind needs": "--unblind needs",
    r"\bunblind=True": "--unblind",
    r"\bor skip bad files": "or set execution.skip_bad_files: true",
    r"(?:tb\.)?FitModel\((\w+)=\.\.\.\)": r"model.\1",
    r"\bFitModel\((\w+)=False\)": r"model.\1: false",
    r"\bFitModel: (?=[\w.]+: )": "model.",
    r"\bFitModel:": "model:",
    r"\b(?:a|the) FitModel\b": "the configuration's model",
    r"\bPass luminosity in": "Set luminosity in",
    r"`sums\.cutflow`": "the table of accumulate",
    r"Read only `templates\.event_files`": "Remove those",
    r"\bwith hypothesis=": "under model.hypotheses",
    r"^regions names": "train.regions names",
    r"\bunder min_events": "under train.min_events",
    r"return no weight for it": "take those columns out of observe.weight, or out of its files",
    r"\(or None\)": "(or null)",
    r"Fill the sums under a Runner, or give event_id": "Give observe.event_id",
    r'They are the result\'s flat_categorizer, and what the method "\w+" gives': (
        "They are what cuts: recommended and cuts: flat apply"
    ),
    r"For .*the rivals and the notes, print the result's details": "The report has the rivals",
    r"\bFill the sums with axis=categorizer\.axes": "Accumulate and train again",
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
    for pattern, replacement in _PHRASES.items():
        ours = re.sub(pattern, replacement, ours)
    return _ARGUMENT.sub(_as_key, ours) + marker + theirs
