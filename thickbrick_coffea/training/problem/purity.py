"""log(s / b) in each slice, as a curve that rises with the score."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import logit

from ..._util.arrays import Array, divide
from ...binning.grid import Grid
from ...histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    YIELDS,
)
from .densities import DensityModel
from .event_counts import settled

_LEAST_PURITY = 1e-9


def smoothed_yields(sums: Array, logits: Array, grid: Grid) -> Array:
    """Returns the signal and the background by bin and slice, with smooth labels.

    Their densities may have edges that no model follows, while s / b has none. So each is modelled
    as its share of all events, and the events stay where they are.
    """
    totals = sums[YIELDS].sum(axis=(1, 2), keepdims=True)
    events = settled(divide(sums[YIELDS], totals).sum(axis=0))
    events += 1e-6 * events.mean()
    shares = []
    for of_class in sums[[SIGNAL, SIGNAL_VARIANCE]], sums[[BACKGROUND, BACKGROUND_VARIANCE]]:
        model = (
            DensityModel(of_class, logits, grid, 1.0, events)
            if DensityModel.suits(of_class, grid)
            else None
        )
        shares.append(model(of_class, 1.0)[0] if model else settled(of_class[0]))
    balanced = divide(shares, totals)
    return divide(balanced, balanced.sum(axis=0)) * events * totals


def _rising_log_ratio(yields: Array) -> Array:
    """Returns log(s / b) by bin and slice, by isotonic regression with the two classes balanced.

    A bin that lacks one class takes that class's shape from all bins together.
    """
    yields = settled(yields)
    totals = yields.sum(axis=2, keepdims=True)
    shapes = np.where(totals > 0, yields, yields.sum(axis=1, keepdims=True))
    signal, background = divide(shapes, shapes.sum(axis=2, keepdims=True))
    pairs = zip(divide(signal, signal + background), signal + background + 1e-300, strict=True)
    purity = np.array([isotonic_regression(p, weights=weights).x for p, weights in pairs])
    totals = np.maximum(totals, _LEAST_PURITY * totals.max(axis=1, keepdims=True) + 1e-300)
    level = np.log(totals[SIGNAL] / totals[BACKGROUND])
    return logit(purity.clip(_LEAST_PURITY, 1 - _LEAST_PURITY)) + level


def log_ratio_of(sums: Array, logits: Array, grid: Grid, training_ratio: float | None) -> Array:
    """Returns log(s / b) by bin and slice. With a `training_ratio`, the score itself is p."""
    if training_ratio is None:
        return _rising_log_ratio(smoothed_yields(sums, logits, grid))
    return np.tile(logits + score_shift(sums, training_ratio), (sums.shape[1], 1))


def score_shift(sums: Array, training_ratio: float) -> float:
    """Returns what turns the logit of a score that is p into log(s / b) of the expected events."""
    return float(np.log(sums[SIGNAL].sum() / sums[BACKGROUND].sum() / training_ratio))
