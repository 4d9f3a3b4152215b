"""How far cuts change the shape of the background in x."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from .._util.arrays import Array, divide
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE


class Sculpting(NamedTuple):
    """Jensen–Shannon distances (base 2) of a category's background from the inclusive shape."""

    distance: float
    #: The root mean square that MC statistics alone would give.
    noise: float


def shape_distance(first: Array, second: Array) -> float:
    """Returns the Jensen–Shannon distance (base 2) of two histograms."""
    p = divide(first, first.sum())
    q = divide(second, second.sum())
    divergence = sum(xlogy(h, divide(2 * h, p + q)).sum() for h in (p, q)) / (2 * np.log(2))
    return float(max(divergence, 0) ** 0.5)


def sculpting_of(cells: Array, uncut: Array) -> list[Sculpting]:
    """Returns the sculpting of each category.

    `cells` is shaped (quantity, bin, category). `uncut`, before any cut, is (quantity, bin).
    """
    inclusive = np.maximum(uncut[BACKGROUND], 0)
    shape = inclusive / inclusive.sum()
    by_category = []
    for sums in np.moveaxis(cells, -1, 0):
        background = np.maximum(sums[BACKGROUND], 0)
        total = background.sum()
        if total == 0:
            by_category.append(Sculpting(0.0, 0.0))
            continue
        efficiency = min(total / inclusive.sum(), 1.0)
        # The variance of (category − efficiency × inclusive), from the events inside and outside.
        inside = sums[BACKGROUND_VARIANCE].sum()
        outside = uncut[BACKGROUND_VARIANCE].sum() - inside
        variance = (1 - efficiency) ** 2 * inside + efficiency**2 * outside
        by_bin = variance * divide(uncut[BACKGROUND_VARIANCE], inside + outside)
        noise = divide(by_bin * (1 - shape), shape).sum() / total**2 / (8 * np.log(2))
        distance = shape_distance(background, inclusive)
        by_category.append(Sculpting(distance, float(np.clip(noise, 0, 1) ** 0.5)))
    return by_category
