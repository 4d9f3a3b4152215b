"""The nodes of correctionlib's schema, as plain dicts."""

import math
import sys
from typing import Any

from ..categorizer.curves import CLOSED

# The outermost edges are finite because older releases refuse infinite ones. NaN and infinity
# fall beyond them and get -1; correctionlib's own "clamp" would put NaN in the top bin.
FAR_EDGE = sys.float_info.max / 2


def binning_node(name: str, edges: list[float], content: list[Any]) -> dict[str, Any]:
    return {"nodetype": "binning", "input": name, "edges": edges, "content": content, "flow": -1.0}


def category_node(name: str, keys: list[Any], content: list[Any]) -> dict[str, Any]:
    items = [{"key": key, "value": value} for key, value in zip(keys, content, strict=True)]
    return {"nodetype": "category", "input": name, "content": items, "default": -1.0}


def formula_node(variables: list[str], expression: str) -> dict[str, Any]:
    # Its parser takes 1e300, but not Python's 1e+300.
    node = {"nodetype": "formula", "parser": "TFormula"}
    return {**node, "variables": variables, "expression": expression.replace("e+", "e")}


def replacing(name: str, rule: str | dict[str, Any], content: Any) -> dict[str, Any]:
    """The rule is a node, or a formula of the input itself."""
    rule = formula_node([name], rule) if isinstance(rule, str) else rule
    return {"nodetype": "transform", "input": name, "rule": rule, "content": content}


def survives_json(value: float) -> bool:
    """correctionlib's JSON parser can misread the last bit of a longer number; formulas cannot."""
    short = value == 0 or (float(f"{value:.14g}") == value and 1e-8 < abs(value) < 1e14)
    return short or abs(value) >= CLOSED


def exact_binning(name: str, edges: list[float], content: list[Any]) -> dict[str, Any]:
    """Around each edge that could be misread lies a sliver of a bin, in which a formula decides."""
    sides, cuts = [-1.0, *content, -1.0], []
    nodes: list[Any] = []
    for edge, below, above in zip(edges, sides, sides[1:], strict=False):
        if survives_json(edge):
            cuts.append(edge)
        else:
            cuts += [edge - 16 * math.ulp(edge), edge + 16 * math.ulp(edge)]
            restored = [
                replacing(name, repr(math.nextafter(edge, -math.inf)), below),
                replacing(name, repr(edge), above),
            ]
            nodes.append(
                replacing(name, f"(x>=({edge!r}))", binning_node(name, [0, 1, 2], restored))
            )
        nodes.append(above)
    return binning_node(name, cuts, nodes[:-1])
