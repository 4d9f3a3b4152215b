"""JSON and YAML files that people wrote."""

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


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [(_TAG + kind, re.compile(f"(?:{pattern})$")) for kind, pattern in _PLAIN.items()]
    }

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


def read_document(path: PathLike) -> Any:
    text = decode(read_text_bytes(path), path)
    if str(path).lower().removesuffix(".gz").endswith(".json"):
        return parse_json(text, path)
    try:
        document = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{place}: {getattr(error, 'problem', error)}.") from None
    except RecursionError:
        raise too_deep(path) from None
    check_nesting(document, path)
    return document
