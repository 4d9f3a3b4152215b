"""Thin slices of the score: where their edges lie, and on what scale the score is smooth."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.special import expit, logit

from .._io.formats import Stored
from .._util.arrays import ODD_OFFSET, Array
from .._util.errors import InputError, check_count
from .._util.numerics import cumulative_shares
from .lookup import EdgeLookup

DEFAULT_SLICES = 384
MAX_SLICES = 8192
_REACH = 17.0  # in logit; float32 cannot tell a probability beyond it from 1
_EVEN_UP_TO = 3.0  # in logit; further out, slices widen as events thin out

ScoreRange = Literal["auto", "logit"] | tuple[float, float]


def _logit_edges(count: int, reach: float = _REACH, start: float = -_REACH) -> Array:
    ends = np.arcsinh(np.array([start, reach]) / _EVEN_UP_TO)
    return _EVEN_UP_TO * np.sinh(np.linspace(ends[0], ends[1], count))


def _rounded(edges: Array) -> Array:
    """To few digits, so that thresholds read well and any JSON parser gets them exactly."""
    edges = np.unique(edges)
    digits = 2 - np.floor(np.log10(np.gradient(edges))).astype(int)
    return np.unique(
        [round(e, d) + 0.0 for e, d in zip(edges.tolist(), digits.tolist(), strict=True)]
    )


@lru_cache(maxsize=16)
def _edges(score_range: ScoreRange, count: int) -> Array:
    if score_range == "logit":
        far = _logit_edges(max(count // 6, 2), 1000.0, _REACH)[1:]
        return _rounded(np.concatenate([-far, _logit_edges(count - 1), far]))
    if score_range == "auto":
        signed, raw = _edges((-1.0, 1.0), count), _edges("logit", count)
        return np.unique(np.r_[raw[abs(raw) > 1], signed[signed < 0], _edges((0.0, 1.0), count)])
    low, high = score_range
    inner = _rounded(low + (high - low) * expit(_logit_edges(count - 1)))
    # A score equal to the top of its range is inside it.
    return np.unique(np.r_[low, inner[(inner > low) & (inner < high)], np.nextafter(high, np.inf)])


@lru_cache(maxsize=8)
def _lookup(edges: tuple[float, ...], span: tuple[float, float]) -> EdgeLookup:
    return EdgeLookup(np.array(edges), span, 1 << 16)


class Slices(Stored):
    """Slice i holds the scores with i edges at or below them.

    With "auto", the edges resolve [0, 1], [−1, 1] and logits at once. No chunk can know which
    the score is, and unused slices cost nothing; `narrowed` decides once all events are in.
    """

    score_range: ScoreRange
    count: int = Field(ge=4, le=MAX_SLICES)
    edges: tuple[float, ...]

    @classmethod
    def at_quantiles(cls, scores: Array, weight: Array, count: int) -> Slices:
        """Returns slices of logits that each hold an equal share of some weights."""
        order = np.argsort(scores)
        levels = (np.arange(count - 1) + ODD_OFFSET) / (count - 1)
        inner = scores[order][np.searchsorted(cumulative_shares(weight[order]), levels)]
        beyond = np.arange(1, 3)  # so that even a constant score has some slices
        edges = _rounded(np.r_[inner.round(6), scores.min() - beyond, scores.max() + beyond])
        return cls(score_range="logit", count=len(edges) + 1, edges=edges.tolist())

    @classmethod
    def of(cls, score_range: Any, count: int) -> Slices:
        count = check_count("slices", count, 4, MAX_SLICES)
        if not (isinstance(score_range, str) and score_range in ("auto", "logit")):
            try:
                low, high = map(float, score_range)
            except (TypeError, ValueError):
                low = high = math.nan
            if not (low < high and math.isfinite(high - low)):
                raise InputError(
                    f'score_range must be "auto", "logit" or a rising pair such as (0, 1), '
                    f"not {score_range!r}."
                )
            score_range = (low, high)
        edges = tuple(_edges(score_range, count).tolist())
        return cls(score_range=score_range, count=count, edges=edges)

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    @property
    def bounds(self) -> tuple[float, float] | None:
        if self.score_range == "logit":
            return None
        return (0.0, 1.0) if self.score_range == "auto" else self.score_range

    def index(self, score: Array) -> Array:
        span = (-1.0, 1.0) if self.score_range == "auto" else self.bounds or (-_REACH, _REACH)
        return _lookup(self.edges, span)(score)

    def probability(self, score: Array) -> Array:
        """The score taken as p."""
        if self.bounds is None:
            return expit(score)
        low, high = self.bounds
        return np.clip((score - low) / (high - low), 0.0, 1.0)

    def to_logit(self, score: Array) -> Array:
        if self.bounds is None:
            return np.clip(score, -1100.0, 1100.0)
        return np.clip(logit(self.probability(score)), -_REACH - 0.5, _REACH + 0.5)

    def from_logit(self, value: Array) -> Array:
        if self.bounds is None:
            return value
        low, high = self.bounds
        return low + (high - low) * expit(value)

    def narrowed(self, occupancy: Array) -> Slices:
        """For "auto": those of the edges that suit the range in which the events lie."""
        if self.score_range != "auto":
            return self
        edges = np.array(self.edges)
        lower, upper = np.r_[-np.inf, edges], np.r_[edges, np.inf]
        checked: ScoreRange = "logit"
        for low in (-1.0, 0.0):
            if occupancy[(upper <= low) | (lower > 1)].sum() <= 1e-3 * occupancy.sum():
                checked = (low, 1.0)
        nearest = np.searchsorted(edges, _edges(checked, self.count)).clip(max=len(edges) - 1)
        kept = tuple(edges[np.unique(nearest)].tolist())
        return Slices(score_range=checked, count=self.count, edges=kept)

    def unresolved(self, signal: Array, signal_variance: Array, background: Array) -> list[str]:
        """Warnings about a score that these slices cannot cut finely, given the sums in each."""
        s, b = np.abs(signal), np.abs(background)
        if not (s.any() and b.any()):
            return []
        outside = max((s[0] + s[-1]) / s.sum(), (b[0] + b[-1]) / b.sum())
        if outside > 0.01:
            return [
                f"{outside:.0%} of the signal or background has a score outside "
                f"[{self.edges[0]:g}, {self.edges[-1]:g}], where no cut can be placed. Fill the "
                'sums again with score_range=(lowest, highest), or "logit". If such '
                'scores mean "missing", list them in sentinels=.'
            ]
        # The chance that two different signal events share a slice.
        pairs = s.sum() ** 2 - signal_variance.sum()
        if pairs < 20 * signal_variance.sum() or (s**2 - signal_variance).sum() < pairs / 12:
            return []
        used = np.flatnonzero(s + b)
        low, high = np.array(self.edges)[np.clip([used[0] - 1, used[-1]], 0, self.size - 2)]
        return [
            "Most of the signal lies in under a dozen score slices, so the cuts are coarse. Unless "
            f"the score has only a few values, fill the sums again with score_range=({low:.6g}, "
            f"{high:.6g}) or more slices, or give the classifier's raw logit. For a measurement, "
            "give it as a dict with one entry, which needs no range."
        ]
