"""Notices a score that runs the wrong way, which would order the categories backwards."""

from __future__ import annotations

import numpy as np

from .arrays import divide
from .table import BACKGROUND, SIGNAL, Table

_SIGMAS = 4.0


def backwards(table: Table) -> list[str]:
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
