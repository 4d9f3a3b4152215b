"""How a categorizer makes one score of a classifier's several outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from pydantic import model_validator
from scipy.sparse import csr_array
from scipy.special import expit

from .._io.formats import SparselyStored, Stored
from .._util.arrays import FEATURE, PLAIN_SCORE, UNDEFINED, Array, of_classifier, pieces
from .._util.errors import InputError, listing

#: Probabilities and logits are held within these, and exponents within the third.
LEAST_PROBABILITY, MOST_LOGIT, MOST_EXPONENT = 1e-12, 50.0, 300.0
_SLACK = 1e-5
_ENOUGH_TO_TELL = 20

Matrix = tuple[tuple[float, ...], ...]


class Coefficients(Stored):
    """With f the logarithms of the outputs, or the outputs if they are logits:

    density[class] = exp(weights[class] · f + offsets[bin][class])
    value[row] = rows[bin][row] · density
    """

    weights: Matrix
    offsets: Matrix
    rows: tuple[Matrix, ...]


class Scale(Stored):
    """How an output that may be any real number becomes f. It is first held within its range."""

    kind: Literal["logit", "log", "linear"]
    low: float
    high: float

    @classmethod
    def of(cls, values: Array) -> Scale:
        """Returns the scale that suits these values: probabilities, positive numbers, or any."""
        low, high = float(values.min()), float(values.max())
        if low >= 0 and high <= 1:
            # Beyond these, float32 cannot tell a probability from 0 or 1.
            low, high = np.clip([low, high], 1e-7, 1 - 1e-7).tolist()
            return cls(kind="logit", low=low, high=high)
        return cls(kind="log" if low > 0 else "linear", low=low, high=high)

    def __call__(self, values: Array) -> Array:
        values = values.clip(self.low, self.high)
        if self.kind == "linear":
            return values
        return np.log(values if self.kind == "log" else values / (1 - values))


class Combination(SparselyStored):
    """The score follows from the values of the rows.

    - "purity": the rows are the signal and the background, and the score is log(s / b).
    - "best": each row is a category, and the score is the number of the greatest.
    - "largest": each row is a signal's output. The score is the greatest, as a probability, plus
      twice its number.
    - "learned": f is `hats` of the outputs and features, and there are no densities. With v the
      exponents and p = 1 / (1 + exp(−v₀)), the score is v₁ + v₂ p + v₃ p² + ….
    """

    optional = ("scales", "knots")

    kind: Literal["purity", "best", "largest", "learned"]
    outputs: tuple[str, ...]
    logits: bool
    #: The process of each class. For a score that needs no training, the signals' outputs.
    classes: tuple[str, ...]
    #: Those trained on all folds, and then those trained without each.
    sets: tuple[Coefficients, ...]
    #: If given, these make f of each output, whatever `logits` says.
    scales: tuple[Scale, ...] = ()
    #: Of a learned score: the rising knots of each output and feature.
    knots: Matrix = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.sets:
            raise ValueError("it needs a set of coefficients")
        if len(self.scales) not in (0, len(self.outputs)):
            raise ValueError("each output needs a scale")
        rising = [len(knots) for knots in self.knots if knots and (np.diff(knots) > 0).all()]
        if len(self.knots) != len(rising) or len(rising) != len(self.outputs) * self.is_learned:
            raise ValueError("each input of a learned score needs rising knots")
        width = sum(rising) + len(self.outputs)
        for fitted in self.sets:
            classes, (bins, rows) = len(fitted.weights), np.shape(self.sets[0].rows)[:2]
            shapes = (classes, width), (bins, classes), (bins, rows, classes)
            given = np.shape(fitted.weights), np.shape(fitted.offsets), np.shape(fitted.rows)
            if given != shapes:
                raise ValueError("the coefficients do not fit each other")
        return self

    @property
    def is_learned(self) -> bool:
        return self.kind == "learned"

    @property
    def is_one_score(self) -> bool:
        """Whether its score is a smooth scale, as a classifier's is."""
        return self.kind in ("purity", "learned")

    @property
    def usual_name(self) -> str:
        """What people call its score, if it is one that needs no training."""
        if self.kind == "largest":
            return "the largest output"
        if self.kind != "purity" or np.any(self.sets[0].offsets):
            return ""
        several = len(self.classes) > 1
        return "the sum of the signal outputs" if several else f"the output {self.classes[0]!r}"

    def features(self, outputs: Array) -> Array:
        """Returns f, shaped like the outputs: (output, event)."""
        if not self.scales:
            return features(outputs, self.logits)
        return np.array([scale(values) for scale, values in zip(self.scales, outputs, strict=True)])

    def only(self, which: int) -> Combination:
        return self.model_copy(update={"sets": (self.sets[which],)})


def coefficients(weights: Array, offsets: Array, rows: Array) -> Coefficients:
    return Coefficients(weights=weights.tolist(), offsets=offsets.tolist(), rows=rows.tolist())


def are_probabilities(outputs: Array) -> Array:
    return (outputs >= -_SLACK) & (outputs <= 1 + _SLACK)


def features(outputs: Array, logits: bool) -> Array:
    if logits:
        return outputs.clip(-MOST_LOGIT, MOST_LOGIT)
    return np.log(np.maximum(outputs, LEAST_PROBABILITY))


def places_among(knots: Sequence[float], values: Array) -> Array:
    """Returns 0 at the first knot, 1 at the next and so on, and one past the last if undefined."""
    return np.where(values > UNDEFINED, np.interp(values, knots, range(len(knots))), len(knots))


def hats(knots: Matrix, outputs: Array) -> Any:
    """Returns a sparse matrix shaped (event, function). Each output has a function for each knot,
    which is 1 there and falls to 0 at the next knots, and one that is 1 where it is undefined."""
    starts = np.cumsum([0, *(len(of_input) + 1 for of_input in knots)])
    places = np.array([places_among(*pair) for pair in zip(knots, outputs, strict=True)]).T
    lower = places.astype(np.int32)
    share = places - lower
    lower += starts[:-1]
    values, columns = np.hstack([1 - share, share]), np.hstack([lower, lower + (share > 0)])
    rows = np.arange(len(values) + 1) * values.shape[1]
    return csr_array((values.ravel(), columns.ravel(), rows), (len(values), starts[-1]))


def in_order(combination: Combination | None, outputs: Mapping[str, Any] | None) -> list[Any]:
    """The outputs that it needs."""
    if combination is None:
        is_plain = outputs and of_classifier(outputs) == [PLAIN_SCORE] != list(outputs)
        if outputs and not is_plain:
            raise InputError(
                f"This categorizer cuts on one score, but got the outputs {listing(outputs, 10)}. "
                "Give the one score that it was trained on."
            )
        return []
    wanted = listing(combination.outputs, 40)
    if lacking := [n for n in combination.outputs if FEATURE in n and n not in (outputs or ())]:
        raise InputError(f"This categorizer needs {listing(lacking, 40)}. Give them as features.")
    if not outputs:
        raise InputError(f"This categorizer takes its score as a dict of the outputs {wanted}.")
    if absent := [name for name in combination.outputs if name not in outputs]:
        others = [name for name in outputs if name not in combination.outputs]
        raise InputError(
            f"The score lacks the output {absent[0]!r}. The categorizer was trained on {wanted}."
            + f" Is it now called {listing(others)}?" * bool(others)
        )
    return [outputs[name] for name in combination.outputs]


def check_scale(combination: Combination, outputs: Array) -> None:
    """For finite outputs, shaped (output, event)."""
    for name, scale, values in zip(combination.outputs, combination.scales, outputs, strict=False):
        outside = (values < scale.low - _SLACK) | (values > scale.high + _SLACK)
        if len(values) >= _ENOUGH_TO_TELL and outside.mean() > 0.5 and scale.low < scale.high:
            raise InputError(
                f"The output {name!r} lay between {scale.low:.3g} and {scale.high:.3g} in "
                "training, but most of these values do not. Give it on the same scale as in "
                "training."
            )
    if combination.scales or combination.is_learned:
        return
    inside = are_probabilities(outputs)
    if not combination.logits and not inside.all():
        k, i = np.argwhere(~inside)[0]
        raise InputError(
            f"The output {combination.outputs[k]!r} is {outputs[k, i]:g}, but the categorizer was "
            "trained on probabilities. If these are logits, apply the softmax as in training."
        )
    add_to_one = np.abs(outputs.sum(axis=0) - 1) < 1e-3
    if combination.logits and outputs.shape[1] >= 10 and inside.all() and add_to_one.all():
        raise InputError(
            "The outputs are probabilities, but the categorizer was trained on logits. Give them "
            "without the softmax, as in training."
        )


def combined(combination: Combination, which: int, bins: Array, outputs: Array) -> Array:
    """The score, from finite outputs shaped (output, event) and from bins on the axis."""
    fitted, score = combination.sets[which], np.empty(len(bins))
    weights, offsets = np.array(fitted.weights), np.array(fitted.offsets).T
    rows = np.array(fitted.rows)
    for piece in pieces(len(bins)):
        if combination.is_learned:
            values = (
                weights @ hats(combination.knots, outputs[:, piece]).T + offsets[:, bins[piece]]
            )
            score[piece] = polyval(expit(values[0]), values[1:], tensor=False)
            continue
        exponents = weights @ combination.features(outputs[:, piece])
        exponents += offsets.take(bins[piece], axis=1)
        density = np.exp(exponents.clip(-MOST_EXPONENT, MOST_EXPONENT, out=exponents))
        if len(rows) == 1 or combination.kind != "best":
            values = rows[0] @ density
        else:
            values = np.einsum("nrk,kn->rn", rows[bins[piece]], density)
        if combination.kind == "purity":
            score[piece] = np.log(values[0]) - np.log(values[1])
            continue
        score[piece] = best = values.argmax(axis=0)
        if combination.kind == "largest":
            score[piece] += best + values.max(axis=0) / (
                density.sum(axis=0) if combination.logits else 1
            )
    return score
