"""A combination of outputs as correctionlib nodes.

A formula there takes four inputs at most, and there are no variables. But a node can replace an
input for the nodes below it, so inputs serve as variables. One that is not an output, the *spare*
one, holds running sums.
"""

from collections.abc import Sequence
from functools import partial
from itertools import islice, pairwise
from typing import Any

from ..categorizer.combination import LEAST_PROBABILITY, MOST_EXPONENT, MOST_LOGIT, Combination
from .correction_nodes import FAR_EDGE, binning_node, formula_node, replacing


def _in_turn(steps: Sequence[tuple[str, Any]], last: Any) -> Any:
    """Replaces inputs one after another, and then gives the last node."""
    for name, rule in reversed(steps):
        last = replacing(name, rule, last)
    return last


def _within(bound: float) -> str:
    return f"min(max(x,-{bound}),{bound})"


class CombinationNodes:
    def __init__(self, combination: Combination, which: int, bin_index: int, spare: str) -> None:
        self._combination, self._spare, self._first = combination, spare, combination.outputs[0]
        fitted = combination.sets[which]
        self._weights = fitted.weights
        self._offsets, self._rows = fitted.offsets[bin_index], fitted.rows[bin_index]

    def _density(self, k: int) -> Any:
        """Of class k."""
        first, *others = self._combination.outputs
        scale, *scales = self._weights[k]
        steps: list[tuple[str, Any]] = [(first, f"x*({scale!r})+({self._offsets[k]!r})")]
        terms = [(name, factor) for name, factor in zip(others, scales, strict=True) if factor]
        for start in range(0, len(terms), 3):
            names, factors = zip(*terms[start : start + 3], strict=True)
            added = "".join(f"+{'yzt'[i]}*({factor!r})" for i, factor in enumerate(factors))
            steps.append((first, formula_node([first, *names], f"x{added}")))
        return _in_turn(steps, formula_node([first], f"exp({_within(MOST_EXPONENT)})"))

    def _with(self, value: Any, expression: str) -> Any:
        """An expression of the spare input x and of a value y."""
        return replacing(self._first, value, formula_node([self._spare, self._first], expression))

    def _value(self, row: Sequence[float]) -> Any:
        terms = [self._with(self._density(k), f"x+y*({c!r})") for k, c in enumerate(row) if c]
        steps = [(self._spare, rule) for rule in ("0*x", *terms)]
        return _in_turn(steps, formula_node([self._spare], "x"))

    def _of_the_greatest(self) -> Any:
        """The spare input first takes the greatest value. The first row that has it then replaces
        it by minus one less its own score, which no later row can match."""
        spare, kind = self._spare, self._combination.kind
        rows = [(number, self._value(row)) for number, row in enumerate(self._rows) if any(row)]
        steps: list[tuple[str, Any]] = [(spare, "0*x")]
        steps += [(spare, self._with(value, "max(x,y)")) for _, value in rows]
        for number, value in rows:
            score: Any = formula_node([spare], f"0*x+{number}")
            if kind == "largest":
                ones = [1.0] * len(self._weights)
                whole = self._value(ones) if self._combination.logits else "0*x+1"
                score = self._with(whole, f"x/y+{2 * number}")
            marked = replacing(spare, score, formula_node([spare], "-1-x"))
            unchanged = formula_node([spare], "x")
            steps.append((spare, self._either(value, marked, unchanged)))
        return _in_turn(steps, formula_node([spare], "-1-x"))

    def _either(self, value: Any, marked: Any, unchanged: Any) -> Any:
        """`marked` if the spare input equals the value, and else `unchanged`."""
        # The sign of the spare input carries the answer, so that the outputs stay as they are.
        signed = self._with(value, "x*(1-2*(x!=y)*(x>0))")
        restored = replacing(self._spare, "-x", unchanged)
        by_sign = partial(binning_node, self._spare, [-FAR_EDGE, 0, FAR_EDGE])
        return by_sign([unchanged, replacing(self._spare, signed, by_sign([restored, marked]))])

    def _learned_value(self, k: int) -> Any:
        """The sum of a broken line in each input, of which any but a finite number is undefined."""
        spare, weights = self._spare, iter(self._weights[k])
        steps: list[tuple[str, Any]] = [(spare, f"0*x+({self._offsets[k]!r})")]
        for name, knots in zip(self._combination.outputs, self._combination.knots, strict=True):
            *heights, undefined = islice(weights, len(knots) + 1)
            line = f"x+({heights[0]!r})"
            for (low, bottom), (high, top) in pairwise(zip(knots, heights, strict=True)):
                slope = (top - bottom) / (high - low)
                line += f"+({slope!r})*(min(max(y,({low!r})),({high!r}))-({low!r}))"
            node = binning_node(name, [-FAR_EDGE, FAR_EDGE], [formula_node([spare, name], line)])
            steps.append((spare, node | {"flow": formula_node([spare], f"x+({undefined!r})")}))
        return _in_turn(steps, formula_node([spare], "x"))

    def _learned(self) -> Any:
        spare, (logit, *values) = self._spare, map(self._learned_value, range(len(self._weights)))
        terms = (
            replacing(spare, logit, self._with(value, f"y/pow(1+exp(-x),{power})"))
            for power, value in enumerate(values)
        )
        steps = [(spare, rule) for rule in ("0*x", *(self._with(term, "x+y") for term in terms))]
        return _in_turn(steps, formula_node([spare], "x"))

    @property
    def score(self) -> Any:
        """It overwrites the outputs and the spare input, and so must be the rule of a
        replacement."""
        if self._combination.is_learned:
            return self._learned()
        logits = self._combination.logits
        feature = _within(MOST_LOGIT) if logits else f"log(max(x,{LEAST_PROBABILITY!r}))"
        steps: list[tuple[str, Any]] = [(name, feature) for name in self._combination.outputs]
        for k, scale in enumerate(self._combination.scales):
            held = f"min(max(x,({scale.low!r})),({scale.high!r}))"
            rules = {"linear": held, "log": f"log({held})", "logit": f"log({held}/(1-{held}))"}
            steps[k] = self._combination.outputs[k], rules[scale.kind]
        if self._combination.kind != "purity":
            return _in_turn(steps, self._of_the_greatest())
        signal, background = map(self._value, self._rows)
        return _in_turn([*steps, (self._spare, background)], self._with(signal, "log(y)-log(x)"))
