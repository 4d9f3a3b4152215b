"""The cuts as a correctionlib file, for C++, RDataFrame and other frameworks."""

import math
import sys
from typing import Any

import numpy as np

from .._util.arrays import in_both_precisions
from .._util.errors import InputError
from .._util.public import unwrap
from ..binning.grid import Component
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import Thresholds

# The outermost edges are finite because older releases refuse infinite ones. NaN and infinity
# fall beyond them and get -1; correctionlib's own "clamp" would put NaN in the top bin.
_END = sys.float_info.max / 2


def _binning(name: str, edges: list[float], content: list[Any]) -> dict[str, Any]:
    return {"nodetype": "binning", "input": name, "edges": edges, "content": content, "flow": -1.0}


def _category(name: str, keys: list[Any], content: list[Any]) -> dict[str, Any]:
    items = [{"key": key, "value": value} for key, value in zip(keys, content, strict=True)]
    return {"nodetype": "category", "input": name, "content": items, "default": -1.0}


def _formula(variables: list[str], expression: str) -> dict[str, Any]:
    # Its parser takes 1e300, but not Python's 1e+300.
    node = {"nodetype": "formula", "parser": "TFormula"}
    return {**node, "variables": variables, "expression": expression.replace("e+", "e")}


def _replacing(name: str, expression: str, content: Any) -> dict[str, Any]:
    rule = _formula([name], expression)
    return {"nodetype": "transform", "input": name, "rule": rule, "content": content}


def _survives_json(value: float) -> bool:
    """correctionlib's JSON parser can misread the last bit of a longer number; formulas cannot."""
    short = value == 0 or (float(f"{value:.14g}") == value and 1e-8 < abs(value) < 1e14)
    return short or abs(value) >= CLOSED


def _exact_binning(name: str, edges: list[float], content: list[Any]) -> dict[str, Any]:
    """Around each edge that could be misread lies a sliver of a bin, in which a formula decides."""
    sides, cuts = [-1.0, *content, -1.0], []
    nodes: list[Any] = []
    for edge, below, above in zip(edges, sides, sides[1:], strict=False):
        if _survives_json(edge):
            cuts.append(edge)
        else:
            cuts += [edge - 16 * math.ulp(edge), edge + 16 * math.ulp(edge)]
            restored = [
                _replacing(name, repr(math.nextafter(edge, -math.inf)), below),
                _replacing(name, repr(edge), above),
            ]
            nodes.append(_replacing(name, f"(x>=({edge!r}))", _binning(name, [0, 1, 2], restored)))
        nodes.append(above)
    return _binning(name, cuts, nodes[:-1])


class _Tree:
    """The nodes for one set of thresholds: a level for each component of x, then the score."""

    def __init__(self, thresholds: Thresholds, which: int, clamp: bool) -> None:
        self._thresholds, self._which, self._clamp = thresholds, which, clamp
        self._fine_bins = thresholds.fine_bins

    def input_type(self, component: Component) -> str:
        if component.kind == "category":
            return "string" if component.textual else "int"
        return "int" if component.kind == "integer" and not self._clamp else "real"

    def root(self) -> Any:
        """The sentinels lead to -1 before anything else is looked at."""
        node, sentinels = self.node(), sorted(in_both_precisions(self._thresholds.stored.sentinels))
        real = [c.name for c in self._fine_bins.components if self.input_type(c) == "real"]
        for name in ["score", *real] if sentinels else ():
            # A sentinel is replaced by a value beyond the outermost edge.
            is_sentinel = "+".join(f"(x==({value!r}))" for value in sentinels)
            node = _replacing(name, f"x-({is_sentinel})*1e308", node)
        return node

    def node(self, place: tuple[int, ...] = ()) -> Any:
        if len(place) == len(self._fine_bins.components):
            return self._leaf(place)
        component = self._fine_bins.components[len(place)]
        content = [self.node((*place, i)) for i in range(component.size)]
        if self.input_type(component) != "real":
            keys: Any = component.labels or [int(edge) for edge in component.edges[:-1]]
            missing = self._thresholds.stored.sentinels
            content = [-1.0 if k in missing else one for k, one in zip(keys, content, strict=True)]
            return _category(component.name, list(keys), content)
        edges = list(component.bounds)
        edges = [-_END, *edges[1:-1], _END] if self._clamp else edges
        return _exact_binning(component.name, edges, content)

    def _leaf(self, place: tuple[int, ...]) -> Any:
        thresholds, along = self._thresholds, self._fine_bins.smooth_axis
        fine_bin = int(np.ravel_multi_index(place, self._fine_bins.shape)) if place else 0
        knots = thresholds.knots[:, self._which, fine_bin]

        def counting(variables: list[str], passed: list[str]) -> Any:
            expression = "+".join([f"({-int(thresholds.reject)})", *passed])
            return _binning("score", [-_END, _END], [_formula(variables, expression)])

        if thresholds.slopes is None or along is None:
            if not all(map(_survives_json, knots.tolist())):
                return counting(["score"], [f"(x>=({knot!r}))" for knot in knots.tolist()])
            lowest = np.unique(np.r_[-_END, knots])
            categories = np.searchsorted(knots, lowest, side="right") - thresholds.reject
            return _binning("score", [*lowest.tolist(), _END], categories.astype(float).tolist())
        component = self._fine_bins.components[along]
        middle = component.centres[place[along]].item()
        offset = f"(min(max(x,{component.edges[0]!r}),{component.edges[-1]!r})-({middle!r}))"
        sides = [
            counting(
                [component.name, "score"],
                [
                    f"(y>=({k!r})+({s!r})*{offset})"
                    for k, s in zip(knots.tolist(), slopes, strict=True)
                ],
            )
            for slopes in thresholds.slopes[:, :, self._which, fine_bin].tolist()
        ]
        return _binning(component.name, [-_END, middle, _END], sides)


def correction_set(categorizer: Categorizer, *, clamp: bool | None = None) -> Any:
    """Turns a categorizer into a correctionlib CorrectionSet.

    Args:
        categorizer: Trained, or written down.
        clamp: Whether an x off the axis counts in the nearest bin. By default, as in training.

    Returns:
        The set. Its "category" takes the components of x, then the score; for cross-fitting,
        "category_by_fold" takes the fold first. Call `.to_evaluator()` to use it, or write
        `.model_dump_json(exclude_unset=True)` to a file.

    >>> corrections = tb.export.correction_set(tb.Categorizer(None, [0.5]))
    >>> corrections.to_evaluator()["category"].evaluate(0.7)
    1.0
    """
    from correctionlib import schemav2

    if not isinstance(categorizer, Categorizer):
        raise InputError("correction_set takes a Categorizer. Pass result.categorizer.")
    own = unwrap(categorizer)
    clamp = own.grid.clamp if clamp is None else clamp
    main, *by_fold = (_Tree(own, which, clamp) for which in range(categorizer.folds + 1))
    inputs = [{"name": c.name, "type": main.input_type(c)} for c in own.grid.components]
    inputs.append({"name": "score", "type": "real"})
    output = {"name": "category", "type": "real", "description": "-1 if rejected or off the axis"}
    shared = {"version": 1, "output": output}
    corrections = [{"name": "category", "inputs": inputs, "data": main.root(), **shared}]
    if by_fold:
        data = _category("fold", list(range(len(by_fold))), [tree.root() for tree in by_fold])
        inputs = [{"name": "fold", "type": "int"}, *inputs]
        corrections.append({"name": "category_by_fold", "inputs": inputs, "data": data, **shared})
    description = "Event categories from thickbrick_coffea (method: arXiv:1911.12299)"
    return schemav2.CorrectionSet.model_validate(
        {"schema_version": 2, "description": description, "corrections": corrections}
    )
