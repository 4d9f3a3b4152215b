"""Mistakes in the input that show only in the sums, and that training would not stumble on."""

import numpy as np
from scipy.special import chdtri

from .._util.arrays import Array, divide
from .._util.notes import Kind, Note
from ..binning.slices import Slices
from .dense import BACKGROUND, SIGNAL, SIGNAL_VARIANCE, VARIANCES, YIELDS, DenseSums

_SIGMAS = 4.0
_CHANCE = 1e-6


def _backwards(dense: DenseSums) -> list[str]:
    """A warning if the signal ranks below the background: a Mann–Whitney test within each bin."""
    sums = dense.grid.sum_fine_bins(dense.total)
    yields, variances = sums[YIELDS].sum(axis=-1), sums[VARIANCES].sum(axis=-1)
    signal, background = divide(np.maximum(yields, 0) ** 2, variances)
    events = divide(signal * background, signal + background)
    beaten = np.cumsum(sums[BACKGROUND], axis=-1) - sums[BACKGROUND] / 2
    wins = divide((sums[SIGNAL] * beaten).sum(axis=-1), yields.prod(axis=0)).clip(0, 1)
    if events @ (0.5 - wins) <= _SIGMAS * np.sqrt(events.sum() / 12):
        return []
    text = (
        "The signal scores lower than the background (area under the ROC curve "
        f"{events @ wins / events.sum():.2f}), so the categories will not rise in purity. "
        "Unless this is for a measurement, give 1 - score or -score, or check the roles and labels."
    )
    return [Note(text, Kind.BACKWARDS)]


def _uneven_folds(dense: DenseSums) -> list[str]:
    """A warning if a fold is off its share of a class by half, and by more than chance allows."""
    totals, folds = dense.folds.sum(axis=(2, 3)), len(dense.folds)
    yields = totals[:, YIELDS]
    even, variance = yields.mean(axis=0), totals[:, VARIANCES].mean(axis=0)
    far = (np.abs(yields - even) > np.abs(even) / 2).any(axis=0)
    unlikely = divide(np.square(yields - even).sum(axis=0), variance) > chdtri(folds - 1, _CHANCE)
    if not (far & unlikely).any():
        return []
    return [
        "The folds are very uneven, so the held-out figures and the choice of cuts cannot be "
        "trusted. Give an event_id that differs from event to event, such as events.event."
    ]


def padded_scores(slices: Slices, events: Array) -> list[str]:
    """A warning if events pile up at one or two scores, far from a range that holds the rest."""
    edges = np.r_[-np.inf, slices.edges, np.inf]
    for low, high in ((0.0, 1.0), (-1.0, 1.0), (-90.0, 90.0)):
        margin = (high - low) / 20
        far = (edges[1:] < low - margin) | (edges[:-1] > high + margin)
        piles = np.flatnonzero(far & (events > 0))
        if 0 < len(piles) <= 2 and events[piles].min() >= 5 and (events[~far] > 0).sum() >= 20:
            places = " and ".join(f"from {edges[i]:.3g} to {edges[i + 1]:.3g}" for i in piles)
            return [
                f"About {events[piles].sum():.0f} events have a score {places}, while all others "
                f'lie in [{low:g}, {high:g}]. If that value means "missing", list it in '
                "sentinels=, or mask those events."
            ]
    return []


def diagnose(dense: DenseSums) -> list[str]:
    """The warnings about sliced sums."""
    total = dense.folds.sum(axis=(0, 2))
    by_slice = (dense.untrimmed(total[i]) for i in (SIGNAL, SIGNAL_VARIANCE, BACKGROUND))
    coarse = (Note(text, Kind.COARSE) for text in dense.slices.unresolved(*by_slice))
    return [*coarse, *_backwards(dense), *_uneven_folds(dense)]
