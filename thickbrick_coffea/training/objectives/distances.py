"""The paper's statistical distances, each as a convex function of r = s / b and its derivative.

A cell adds b·g(r) to the distance. The paper writes n·f(p) with p = s / n; the two are the same
with g(r) = (1 + r)·f(p). In r, no digits are lost where p is close to 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..._util.arrays import Array, divide
from ..._util.errors import InputError, check_choice
from ...fit.asimov import kl, reverse_kl

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Distance:
    """A measure of how far the signal stands out. A cell adds `b * function(s / b)` to it.

    Args:
        name: What results call it.
        function: A convex function of r = s / b, for arrays. s and b are a cell's expected signal
            and background.
        derivative: Its derivative in r.
        normalisation: The factor of the paper's normalisation, D̃ = normalisation × D / N.
        slope_at_infinity: What a unit of signal adds where there is no background, which is
            function(r) / r as r → ∞.

    >>> tb.Distance.named("pearson")(3.0, 4.0).item()
    2.25
    """

    name: str
    function: Function
    derivative: Function
    _: KW_ONLY
    normalisation: float = 1.0
    slope_at_infinity: float = math.inf

    def __post_init__(self) -> None:
        r = np.geomspace(1e-2, 1e2, 41)
        values = self.function(r)
        slopes = self.derivative(r)
        chords = np.diff(values) / np.diff(r)
        slack = 1e-9 * np.abs(chords)
        if not ((slopes[:-1] <= chords + slack) & (chords <= slopes[1:] + slack)).all():
            raise InputError(
                f"Distance {self.name!r}: the function must be convex in s/b, and the derivative "
                "must be its own. Check both between 0.01 and 100."
            )

    def __reduce_ex__(self, protocol: Any) -> Any:
        """The paper's distances are pickled by name, since their functions have none."""
        if _NAMED.get(self.name) is self:
            return Distance.named, (self.name,)
        return super().__reduce_ex__(protocol)

    @classmethod
    def named(cls, name: str) -> Distance:
        """Looks up one of the paper's distances.

        Args:
            name: neyman, pearson, kl, reverse_kl, jeffreys, bhattacharyya or classify.

        Returns:
            That distance.
        """
        return _NAMED[check_choice("distance", name, _NAMED)]

    @classmethod
    def classify(cls, nu: float = 0.5) -> Distance:
        """The distance of §6.1, whose cuts ignore how x is distributed.

        Args:
            nu: The exponent ν. It cannot be 0 or 1.

        Returns:
            The distance to which a cell adds sgn[ν(ν − 1)]·s^ν·b^(1 − ν).
        """
        if not math.isfinite(nu) or nu in (0, 1):
            raise InputError(f"With nu = {nu}, all cuts are equally good. Take another, like 0.5.")
        sign = math.copysign(1, nu * (nu - 1))
        return cls(
            "classify" if nu == 0.5 else f"classify(nu={nu:g})",
            lambda r: sign * r**nu,
            lambda r: sign * nu * r ** (nu - 1),
            slope_at_infinity=math.inf if nu > 1 else 0.0,
        )

    @classmethod
    def from_purity(cls, name: str, function: Function, derivative: Function) -> Distance:
        """Makes a distance from a function of the purity p = s / (s + b), as the paper writes them.

        Args:
            name: What results call it.
            function: A convex function f of p, for arrays.
            derivative: Its derivative in p.

        Returns:
            The distance to which a cell adds (s + b)·f(p).
        """
        return cls(
            name,
            lambda r: (1 + r) * function(r / (1 + r)),
            lambda r: function(r / (1 + r)) + derivative(r / (1 + r)) / (1 + r),
        )

    def __call__(self, signal: Any, background: Any) -> Array:
        """Evaluates it on cells.

        Args:
            signal: The expected signal in each cell.
            background: The expected background in each cell.

        Returns:
            What each cell adds. Empty cells and negative backgrounds add nothing.
        """
        s = np.maximum(signal, 0.0)
        b = np.asarray(background, float)
        with np.errstate(all="ignore"):
            alone = np.where((b == 0) & (s > 0), s * self.slope_at_infinity, 0.0)
            return np.where(b > 0, b * self.function(divide(s, b)), alone)

    def eventwise(self, category_purity: Any, event_purity: Any) -> Array:
        """The paper's Λ(U, V).

        Args:
            category_purity: U, the purity of a category at the event's x.
            event_purity: V, the probability that the event is signal.

        Returns:
            What the event adds to the normalised distance by being in that category.
        """
        u = np.asarray(category_purity, float)
        v = np.asarray(event_purity, float)
        per_signal, per_background = tangent(self, u / (1 - u))
        return self.normalisation * (per_signal * v + per_background * (1 - v))


def as_distance(distance: str | Distance) -> Distance:
    """Returns the distance that is given, or named."""
    return distance if isinstance(distance, Distance) else Distance.named(distance)


def rewards_signal(distance: Distance) -> bool:
    """Returns whether a cell without signal adds nothing and all others add something."""
    with np.errstate(all="ignore"):
        nothing, a_little = distance.function(np.array([0.0, 1e-3]))
    return bool(nothing == 0 and a_little > 0)


def tangent(distance: Distance, ratio: Array) -> tuple[Array, Array]:
    """Returns what a unit of signal, and a unit of background, adds to a cell with this s / b."""
    ratio = np.clip(ratio, 1e-30, 1e30)
    slope = distance.derivative(ratio)
    return slope, distance.function(ratio) - ratio * slope


#: The paper's six, from the least strict to the most.
PAPER_DISTANCES = (
    Distance(
        "neyman",
        lambda r: r * r / (1 + r),
        lambda r: r * (2 + r) / (1 + r) ** 2,
        slope_at_infinity=1.0,
    ),
    Distance(
        "reverse_kl", reverse_kl, lambda r: r / (1 + r), normalisation=2, slope_at_infinity=1.0
    ),
    Distance(
        "bhattacharyya",
        lambda r: (r / (1 + np.sqrt(1 + r))) ** 2 / 2,
        lambda r: r / (2 * (1 + r + np.sqrt(1 + r))),
        normalisation=8,
        slope_at_infinity=0.5,
    ),
    Distance("jeffreys", lambda r: r * np.log1p(r), lambda r: np.log1p(r) + r / (1 + r)),
    Distance("kl", kl, np.log1p, normalisation=2),
    Distance("pearson", lambda r: r * r, lambda r: 2 * r),
)
_NAMED = {distance.name: distance for distance in (*PAPER_DISTANCES, Distance.classify())}
