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

from .arrays import Array, divide
from .errors import InputError, check_choice

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Distance:
    """A cell with signal s and background b adds `b * function(s / b)`.

    >>> Distance.named("pearson")(3.0, 4.0).item()
    2.25
    """

    name: str
    function: Function
    derivative: Function
    _: KW_ONLY
    #: The factor of the paper's normalisation, D̃ = normalisation × D / N.
    normalisation: float = 1.0
    #: What a unit of signal adds where there is no background: function(r) / r as r → ∞.
    slope_at_infinity: float = math.inf

    def __post_init__(self) -> None:
        r = np.geomspace(1e-2, 1e2, 41)
        values, slopes = self.function(r), self.derivative(r)
        chords = np.diff(values) / np.diff(r)
        slack = 1e-9 * np.abs(chords)
        if not ((slopes[:-1] <= chords + slack) & (chords <= slopes[1:] + slack)).all():
            raise InputError(
                f"Distance {self.name!r}: the function must be convex in s/b, and the derivative "
                "must be its own. Check both between 0.01 and 100."
            )

    @classmethod
    def named(cls, name: str) -> Distance:
        """One of the paper's six, or "classify"."""
        return _NAMED[check_choice("distance", name, _NAMED)]

    @classmethod
    def classify(cls, nu: float = 0.5) -> Distance:
        """sgn[ν(ν − 1)]·s^ν·b^(1 − ν), whose cuts ignore how x is distributed (§6.1)."""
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
        """From a convex f of p = s / (s + b), for which a cell adds (s + b)·f(p)."""
        return cls(
            name,
            lambda r: (1 + r) * function(r / (1 + r)),
            lambda r: function(r / (1 + r)) + derivative(r / (1 + r)) / (1 + r),
        )

    def __call__(self, signal: Any, background: Any) -> Array:
        """What each cell adds. Empty cells and negative backgrounds add nothing."""
        s, b = np.maximum(signal, 0.0), np.asarray(background, float)
        with np.errstate(all="ignore"):
            alone = np.where((b == 0) & (s > 0), s * self.slope_at_infinity, 0.0)
            return np.where(b > 0, b * self.function(divide(s, b)), alone)

    @property
    def _rewards_signal(self) -> bool:
        """Whether a cell without signal adds nothing and all others add something."""
        with np.errstate(all="ignore"):
            values = self.function(np.array([0.0, 1e-3]))
        return bool(values[0] == 0 and values[1] > 0)

    def _tangent(self, ratio: Array) -> tuple[Array, Array]:
        """What a unit of signal, and a unit of background, adds to a cell with this s / b."""
        ratio = np.clip(ratio, 1e-30, 1e30)
        slope = self.derivative(ratio)
        return slope, self.function(ratio) - ratio * slope

    def eventwise(self, category_purity: Any, event_purity: Any) -> Array:
        """The paper's Λ(U, V)."""
        u, v = np.asarray(category_purity, float), np.asarray(event_purity, float)
        per_signal, per_background = self._tangent(u / (1 - u))
        return self.normalisation * (per_signal * v + per_background * (1 - v))

    def _boundaries(self, ratios: Array, reject: bool) -> Array:
        """The s / b at which an event changes category, given the categories' own, ascending."""
        if reject:
            ratios = np.concatenate([np.zeros_like(ratios[..., :1]), ratios], axis=-1)
        slopes, offsets = self._tangent(ratios)
        crossing = divide(-np.diff(offsets), np.diff(slopes))
        return np.clip(crossing, ratios[..., :-1], ratios[..., 1:])


def _reverse_kl(r: Array) -> Array:
    # r - log(1 + r) cancels for small r, where its series is exact to rounding.
    series = r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * (1 / 5 - r / 6))))
    return np.where(np.abs(r) < 1e-3, series, r - np.log1p(r))


def kl(r: Array) -> Array:
    """(1 + r)·log(1 + r) − r, for r > −1."""
    series = r * r * (1 / 2 - r * (1 / 6 - r * (1 / 12 - r * (1 / 20 - r / 30))))
    return np.where(np.abs(r) < 1e-3, series, (1 + r) * np.log1p(r) - r)


#: The paper's six, from the least strict to the most.
PAPER_DISTANCES = (
    Distance(
        "neyman",
        lambda r: r * r / (1 + r),
        lambda r: r * (2 + r) / (1 + r) ** 2,
        slope_at_infinity=1.0,
    ),
    Distance(
        "reverse_kl", _reverse_kl, lambda r: r / (1 + r), normalisation=2, slope_at_infinity=1.0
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


def asimov_q0(signal: Array, background: Array, variance: Any) -> Array:
    """Z² of each cell, when its background is known only to within this variance.

    The simulation counts as a Poisson control sample. Written as two KL terms about the
    background fitted without signal, nothing cancels at small s / b or small variance.
    """
    s, b = np.where(background > 0, np.maximum(signal, 0.0), 0.0), np.maximum(background, 0.0)
    event_weight = divide(variance, b)
    pull = s * event_weight / (1 + event_weight)
    fitted = b + pull
    control = divide(kl(np.maximum(-divide(pull, fitted), -1 + 1e-16)), event_weight)
    return 2 * fitted * (kl(divide(s - pull, fitted)) + control)
