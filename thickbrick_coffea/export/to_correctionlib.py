"""The cuts as a correctionlib file, for C++, RDataFrame and other frameworks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._util.arrays import in_both_precisions, of_classifier
from .._util.errors import InputError, listing
from .._util.public import unwrap
from ..binning.grid import Component
from ..categorizer.by_region import by_region
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from .combination_nodes import CombinationNodes
from .correction_nodes import (
    FAR_EDGE,
    binning_node,
    category_node,
    exact_binning,
    formula_node,
    replacing,
    survives_json,
)

_SPARE = "zero"


class _Tree:
    """The nodes for one set of thresholds: a level for each component of x, then the score."""

    def __init__(self, thresholds: Thresholds, which: int, clamp: bool) -> None:
        self._thresholds, self._which, self._clamp = thresholds, which, clamp
        self._fine_bins, self._combination = thresholds.fine_bins, thresholds.stored.combination
        self._real = [c.name for c in self._fine_bins.components if self.input_type(c) == "real"]
        self._outputs = self._combination.outputs if self._combination else ("score",)

    @property
    def inputs(self) -> list[dict[str, str]]:
        of_x = [{"name": c.name, "type": self.input_type(c)} for c in self._fine_bins.components]
        spare = [_SPARE] * bool(self._combination and not self._real)
        return of_x + [{"name": name, "type": "real"} for name in (*self._outputs, *spare)]

    def input_type(self, component: Component) -> str:
        if component.kind == "category":
            return "string" if component.textual else "int"
        return "int" if component.kind == "integer" and not self._clamp else "real"

    def root(self) -> Any:
        """The sentinels lead to -1 before anything else is looked at."""
        node, sentinels = self.node(), sorted(in_both_precisions(self._thresholds.stored.sentinels))
        for name in of_classifier(self._outputs) if self._combination else ():
            node = binning_node(name, [-FAR_EDGE, FAR_EDGE], [node])
        for name in [*self._outputs, *self._real] if sentinels else ():
            # A sentinel is replaced by a value beyond the outermost edge.
            is_sentinel = "+".join(f"(x==({value!r}))" for value in sentinels)
            node = replacing(name, f"x-({is_sentinel})*1e308", node)
        return node

    def node(self, place: tuple[int, ...] = ()) -> Any:
        if len(place) == len(self._fine_bins.components):
            return self._combined(place, self._leaf(place))
        component = self._fine_bins.components[len(place)]
        content = [self.node((*place, i)) for i in range(component.size)]
        if self.input_type(component) != "real":
            keys: Any = component.labels or [int(edge) for edge in component.edges[:-1]]
            missing = self._thresholds.stored.sentinels
            content = [-1.0 if key in missing else content[i] for i, key in enumerate(keys)]
            return category_node(component.name, list(keys), content)
        edges = list(component.bounds)
        edges = [-FAR_EDGE, *edges[1:-1], FAR_EDGE] if self._clamp else edges
        return exact_binning(component.name, edges, content)

    def _combined(self, place: tuple[int, ...], leaf: Any) -> Any:
        """Puts the combined score in place of the first output."""
        if self._combination is None:
            return leaf
        fine_bin = np.ravel_multi_index(place, self._fine_bins.shape) if place else 0
        wide_bin, spare = self._thresholds.grid.parent_bins[fine_bin], [*self._real, _SPARE][0]
        nodes = CombinationNodes(self._combination, self._which, wide_bin, spare)
        return replacing(self._outputs[0], nodes.score, leaf)

    def _leaf(self, place: tuple[int, ...]) -> Any:
        thresholds, along = self._thresholds, self._fine_bins.smooth_axis
        fine_bin = int(np.ravel_multi_index(place, self._fine_bins.shape)) if place else 0
        knots, score = thresholds.knots[:, self._which, fine_bin], self._outputs[0]

        def counting(variables: list[str], passed: list[str]) -> Any:
            expression = "+".join([f"({-int(thresholds.reject)})", *passed])
            return binning_node(score, [-FAR_EDGE, FAR_EDGE], [formula_node(variables, expression)])

        if thresholds.slopes is None or along is None:
            if not all(map(survives_json, knots.tolist())):
                return counting([score], [f"(x>=({knot!r}))" for knot in knots.tolist()])
            lowest = np.unique(np.r_[-FAR_EDGE, knots])
            categories = np.searchsorted(knots, lowest, side="right") - thresholds.reject
            return binning_node(score, [*lowest.tolist(), FAR_EDGE], (1.0 * categories).tolist())
        component = self._fine_bins.components[along]
        middle = component.centres[place[along]].item()
        offset = f"(min(max(x,{component.edges[0]!r}),{component.edges[-1]!r})-({middle!r}))"
        sides = []
        for slopes in thresholds.slopes[:, :, self._which, fine_bin].tolist():
            lines = zip(knots.tolist(), slopes, strict=True)
            passed = [f"(y>=({knot!r})+({slope!r})*{offset})" for knot, slope in lines]
            sides.append(counting([component.name, score], passed))
        return binning_node(component.name, [-FAR_EDGE, middle, FAR_EDGE], sides)


def correction_set(
    categorizer: Categorizer | Mapping[str, Categorizer], *, clamp: bool | None = None
) -> Any:
    """Turns a categorizer into a correctionlib CorrectionSet.

    Args:
        categorizer: Trained, or written down. For a dict by region, the name of each correction
            ends in that of its region, as in "category_0j".
        clamp: Whether an x off the axis counts in the nearest bin. By default, as in training.

    Returns:
        The set. Its "category" takes the components of x, then the score; for cross-fitting,
        "category_by_fold" takes the fold first. Several outputs stand in place of the score, in the
        order of `categorizer.outputs`, and then come its `features`, with NaN where an event lacks
        one. If x is not continuous, a 0.0 follows them.
        Call `.to_evaluator()` to use it, or write
        `.model_dump_json(exclude_unset=True)` to a file.

    >>> corrections = tb.export.correction_set(tb.Categorizer(None, [0.5]))
    >>> corrections.to_evaluator()["category"].evaluate(0.7)
    1.0
    """
    from correctionlib import schemav2

    corrections = [
        correction
        for region, cuts in by_region(categorizer, "correction_set").items()
        for correction in _corrections(cuts, f"_{region}" if region else "", clamp)
    ]
    if len({correction["name"] for correction in corrections}) < len(corrections):
        raise InputError('A region whose name begins with "by_fold" makes two corrections alike.')
    description = "Event categories from thickbrick_coffea (method: arXiv:1911.12299)"
    return schemav2.CorrectionSet.model_validate(
        {"schema_version": 2, "description": description, "corrections": corrections}
    )


def _corrections(categorizer: Categorizer, suffix: str, clamp: bool | None) -> list[dict[str, Any]]:
    thresholds = unwrap(categorizer)
    clamp = thresholds.grid.clamp if clamp is None else clamp
    main, *by_fold = (_Tree(thresholds, which, clamp) for which in range(categorizer.folds + 1))
    inputs = main.inputs
    if len(names := [*(entry["name"] for entry in inputs), "fold"]) != len(set(names)):
        raise InputError(
            f"correctionlib needs distinct inputs, but they are {listing(names, 20)}. Rename one."
        )
    output = {"name": "category", "type": "real", "description": "-1 if rejected or off the axis"}
    shared = {"version": 1, "output": output}
    corrections = [{"name": f"category{suffix}", "inputs": inputs, "data": main.root(), **shared}]
    if by_fold:
        data = category_node("fold", list(range(len(by_fold))), [tree.root() for tree in by_fold])
        inputs = [{"name": "fold", "type": "int"}, *inputs]
        name = f"category_by_fold{suffix}"
        corrections.append({"name": name, "inputs": inputs, "data": data, **shared})
    return corrections
