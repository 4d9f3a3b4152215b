"""Mistakes in the input that show only in the sums, and that training would not stumble on."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from .arrays import divide
from .table import BACKGROUND, SIGNAL, SIGNAL_VARIANCE, Table

_SIGMAS = 4.0
_CHANCE = 1e-6


def _backwards(table: Table) -> list[str]:
    """A warning if the signal ranks below the background: a Mann–Whitney test within each bin."""
    sums = table.grid.sum_rows(table.total)
    yields, variances = sums[:2].sum(axis=-1), sums[2:4].sum(axis=-1)
    signal, background = divide(np.maximum(yields, 0) ** 2, variances)
    events = divide(signal * background, signal + background)
    beaten = np.cumsum(sums[BACKGROUND], axis=-1) - sums[BACKGROUND] / 2
    wins = divide((sums[SIGNAL] * beaten).sum(axis=-1), yields.prod(axis=0)).clip(0, 1)
    if events @ (0.5 - wins) <= _SIGMAS * np.sqrt(events.sum() / 12):
        return []
    return [
        f"The signal scores lower than the background (area under the ROC curve "
        f"{events @ wins / events.sum():.2f}), so the categories will not rise in purity. "
        "Give 1 - score or -score, or check the roles and labels."
    ]


def _uneven_folds(table: Table) -> list[str]:
    """A warning if a fold is off its share of a class by half, and by more than chance allows."""
    totals, folds = table.folds.sum(axis=(2, 3)), len(table.folds)
    yields, even, variance = totals[:, :2], totals[:, :2].mean(axis=0), totals[:, 2:4].mean(axis=0)
    far = (np.abs(yields - even) > np.abs(even) / 2).any(axis=0)
    unlikely = divide(np.square(yields - even).sum(axis=0), variance) > chdtri(folds - 1, _CHANCE)
    if not (far & unlikely).any():
        return []
    return [
        "The folds are very uneven, so the held-out figures and the choice of cuts cannot be "
        "trusted. Give an event_id that differs from event to event, such as events.event."
    ]


def diagnose(table: Table) -> list[str]:
    """The warnings about sliced sums."""
    total = table.folds.sum(axis=(0, 2))
    by_slice = (table.untrimmed(total[i]) for i in (SIGNAL, SIGNAL_VARIANCE, BACKGROUND))
    return table.slices.unresolved(*by_slice) + _backwards(table) + _uneven_folds(table)
