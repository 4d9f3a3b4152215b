"""Turns sums of weights into counts that scatter as Poisson's do."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._util.arrays import Array, divide

_TRUSTED_EVENTS = 10  # so many local events weigh as much as the wider average


def _blurred(sums: Array, width: float) -> Array:
    """Returns the sums under a Gaussian filter. A wide one acts on groups of slices, for speed."""
    if (group := int(width / 12)) < 2:
        return gaussian_filter1d(sums, width, mode="nearest")
    starts = np.arange(0, sums.shape[-1], group)
    sizes = np.diff(starts, append=sums.shape[-1])
    means = np.add.reduceat(sums, starts, axis=-1) / sizes
    return np.repeat(gaussian_filter1d(means, width / group, mode="nearest"), sizes, axis=-1)


def event_weights(sums: Array, width: float) -> Array:
    """Returns local event weights, drawn toward wider averages where events are few.

    `sums` holds some Σw, and then their Σw².
    """
    yields, variances = np.split(_blurred(sums, width), 2)
    window = 2 * np.sqrt(np.pi) * width
    estimate = np.zeros((len(yields), 1, 1))
    for axes, trust in (((1, 2), 0.0), ((1,), _TRUSTED_EVENTS), ((), _TRUSTED_EVENTS)):
        w = yields.sum(axis=axes, keepdims=True)
        w2 = variances.sum(axis=axes, keepdims=True)
        events = window * divide(np.maximum(w, 0) ** 2, w2)
        local = np.log(np.where(events > 1e-9, divide(w2, w), 1.0))
        estimate = estimate + divide(events, events + trust) * (local - estimate)
    return np.exp(estimate)


def settled(counts: Array) -> Array:
    """Cancels each negative count against its neighbours in the score, which keeps the total.

    Clipping would bias p, and a negative count would let the likelihood grow without bound.
    """
    if (counts >= 0).all():
        return counts
    running = np.cumsum(counts, axis=-1)
    from_below = np.maximum.accumulate(running, axis=-1)
    from_above = np.minimum.accumulate(running[..., ::-1], axis=-1)[..., ::-1]
    total = np.maximum(running[..., -1:], 0)
    rising = np.clip((from_below + from_above) / 2, 0, total)
    return np.diff(rising[..., :-1], prepend=0.0, append=total)
