"""JSON and YAML files that people wrote."""

import json
import re
from typing import Any

import yaml

from .._util.errors import InputError
from .files import PathLike
from .text_files import check_nesting, decode, parse_json, read_text_bytes, too_deep

_TAG = "tag:yaml.org,2002:"
# YAML 1.1 takes 1e3 for text, 010 for eight, 1:30 for ninety and "no" for false. Here a number is
# what JSON calls one, and anything doubtful stays text, for its reader to accept or refuse.
_PLAIN = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}
_JSON_TEXT = r'"(?:[^"\\\n]|\\.)*"'
_JSON_COMMENT = re.compile(rf"({_JSON_TEXT})|(?://|#).*|/\*(?s:.*?)\*/")
_TRAILING_COMMA = re.compile(rf"({_JSON_TEXT})|,(?=\s*[\]}}])")
#: What a line that cannot be parsed may hold, with the cause and the remedy.
_SLIPS = {
    r"^\s*```": "``` is a fence of Markdown. Remove it",
    r"^(<{7}|={7}|>{7})": "a conflict of a merge is left here. Resolve it",
    "[\u00a0\u2007\u202f]": "it has a no-break space. Type a plain space",
    "[“”‘’]": 'it has curly quotes. Type straight ones, "',
}
_JSON_SLIPS = {
    r"^[^\"]*'|:\s*'": 'JSON has no single quotes. Use "',
    r"\b(True|False|None)\b": "JSON spells these true, false and null",
    r"\\[^\"\\/bfnrtu]": "a backslash begins an escape. Use / in paths",
}
_YAML_SLIPS = {
    r"^\s*//": "a comment begins with # in YAML",
    r"^\s*(- )?\*|[:\[,]\s*[*@%]": "a text that begins with *, @ or % needs quotes. Add them",
    r"^[^\"'{#]*: [^\"'{#]*: ": "a text with a colon in it needs quotes. Add them",
    r"^\s*\w+(:[^\s/]|\s*=)": "a key needs a colon and a space after it",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [(_TAG + kind, re.compile(f"(?:{pattern})$")) for kind, pattern in _PLAIN.items()]
    }

    def scan_to_next_token(self) -> None:
        """Passes over tabs, as YAML allows, except where they indent."""
        super().scan_to_next_token()
        while self.peek() == "\t":
            mark = self.get_mark()
            before = self.buffer[self.pointer - mark.column : self.pointer]
            while self.peek() in " \t":
                self.forward()
            if not (before.strip() or self.flow_level or self.peek() in "#\n\0"):
                raise yaml.MarkedYAMLError(
                    problem="it is indented with a tab, and others with spaces; use only spaces",
                    problem_mark=mark,
                )
            super().scan_to_next_token()

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG + "merge":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} stands twice; remove or rename one",
                        problem_mark=key.start_mark,
                    )
                seen.add(key.value)
                key.tag = _TAG + "str"
        return super().construct_mapping(node, deep)


def _unparsable(
    path: PathLike, text: str, lines: list[int], slips: dict[str, str], otherwise: str
) -> InputError:
    """Returns an error about the first of these lines, counted from 0, that has a known slip."""
    written = dict(enumerate(text.split("\n")))
    causes = (
        (line, cause)
        for line in lines
        for pattern, cause in (_SLIPS | slips).items()
        if re.search(pattern, written.get(line, ""))
    )
    line, cause = next(causes, (lines[0], otherwise))
    shown = written.get(line, "").strip()[:60]
    return InputError(f"{path}, line {line + 1}{f' ({shown!r})' if shown else ''}: {cause}.")


def _from_json(text: str, path: PathLike) -> Any:
    """Comments and trailing commas are blanked, so that all lines keep their numbers."""
    for pattern in (_JSON_COMMENT, _TRAILING_COMMA):
        text = pattern.sub(lambda match: match[1] or re.sub(".", " ", match[0]), text)
    try:
        return parse_json(text, path)
    except InputError as error:
        if not isinstance(cause := error.__cause__, json.JSONDecodeError):
            raise
        remedy = "Look here and just before for a missing comma, quote or bracket"
        otherwise = f"it is not valid JSON ({cause.msg}, at column {cause.colno}). {remedy}"
        raise _unparsable(path, text, [cause.lineno - 1], _JSON_SLIPS, otherwise) from None


def _from_yaml(text: str, path: PathLike) -> Any:
    # Where nothing is indented with spaces, the width of a tab does not matter.
    if not re.search(r"(?m)^\t* \s*[^\s#]", text):
        text = re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), text)
    try:
        document = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        marks = [mark.line for mark in (error.problem_mark, error.context_mark) if mark] or [0]
        otherwise = str(error.problem)
        if isinstance(error, yaml.scanner.ScannerError | yaml.parser.ParserError):
            otherwise += ". Check the indentation, colons, quotes and brackets here and just before"
            marks.append(marks[0] - 1)
        raise _unparsable(path, text, marks, _YAML_SLIPS, otherwise) from None
    except yaml.reader.ReaderError as error:
        cause = f"it has the control character {chr(error.character)!r}. Remove it"
        raise _unparsable(path, text, [text.count("\n", 0, error.position)], {}, cause) from None
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    except RecursionError:
        raise too_deep(path) from None
    check_nesting(document, path)
    return document


def read_document(path: PathLike) -> Any:
    text = decode(read_text_bytes(path), path)
    if not text.strip():
        raise InputError(f"{path} is empty. Write or copy it again.")
    is_json = str(path).lower().removesuffix(".gz").endswith(".json")
    return _from_json(text, path) if is_json else _from_yaml(text, path)
