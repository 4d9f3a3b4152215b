"""Folds for a histogram that has none: parts that add up to it, and scatter as real folds would.

The nominal events of a bin are shared out at random, with the variance that its Σw² gives. Nothing
tells the noise of a shift but how it scatters about a smooth curve. So that scatter is shared out
too, by factors that change slowly along the score (Shao's dependent wild bootstrap). An event that
a shift moves to a nearby bin then leaves and arrives in the same fold, as it really does.
"""

import zlib

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import gaussian_filter1d

from .._util.arrays import Array, divide
from .._util.numerics import cumulative_shares
from .by_dataset import SUMW, SUMW2

FOLDS = 5
#: The least and the most degree of a shift's curve, and the size that a further term needs.
_DEGREE, _MOST_DEGREE, _SIGMAS = 3, 24, 3.0
#: Over what share of the axis the factors are alike.
_REACH = 0.08
_SLIVER = 0.1
HOW_FOLDS_ARE_MADE = (
    "The histograms have no axis of folds, so each was split at random into parts that scatter as "
    "its Σw² and the roughness of its shifts say. Held-out figures are estimated from those."
)


def _centred(values: Array) -> Array:
    return np.asarray(values - values.mean(axis=0))


def _nominal_folds(nominal: Array, count: int, rng: np.random.Generator) -> Array:
    """Dirichlet shares scatter as those of so many effective events do, and are never negative."""
    total, variance = nominal
    events = divide(total**2, variance)
    concentration = np.where(variance > 0, (events - 1).clip(0.01, 1e12), 1e12) / count
    shares = rng.gamma(concentration, size=(count, *total.shape)) + 1e-300
    # As in real folds, a bin is empty sooner than it holds a sliver of an event.
    shares *= shares >= _SLIVER * shares.max(axis=0) / events.clip(1)
    shares /= shares.sum(axis=0)
    # Where negative weights cancel, a bin scatters more than any shares of it could.
    excess = np.sqrt((variance - total**2).clip(0) / count)
    noise = excess * _centred(rng.normal(size=shares.shape))
    return np.array([shares * total + noise, shares * variance])


def smooth_ratios(nominal: Array, shifts: Array) -> Array:
    """Returns the relative shifts as polynomials in the rank of the score, shaped (variation, bin,
    slice). Of the higher terms, those stay that noise as large as the nominal's cannot give."""
    size = nominal[SUMW].clip(0)
    weights = size + size.mean(axis=-1, keepdims=True)
    place = cumulative_shares(weights) - divide(weights, 2 * weights.sum(axis=-1, keepdims=True))
    degree = min(_MOST_DEGREE, size.shape[-1] - 1)
    basis = np.linalg.qr(np.sqrt(size)[..., None] * legvander(2 * place - 1, degree))[0]
    basis = divide(basis, np.sqrt(size)[..., None])
    terms = shifts.swapaxes(0, 1) @ basis
    noise = nominal[SUMW2][:, None] @ basis**2
    is_low = np.arange(degree + 1) <= min(_DEGREE, degree // 3)
    terms *= is_low | (terms**2 > _SIGMAS**2 * noise)
    return np.asarray(terms @ basis.swapaxes(1, 2)).swapaxes(0, 1)


def split_into_folds(sums: Array, count: int = FOLDS) -> Array:
    """Takes one process, shaped (variation, Σw or Σw², bin, slice) with the nominal first. Returns
    it with an axis of folds before the bins. The same sums always give the same folds."""
    nominal = sums[0]
    rng = np.random.default_rng(zlib.crc32(nominal.tobytes()))
    folds = _nominal_folds(nominal, count, rng)
    shifts = sums[:, SUMW] - nominal[SUMW]
    ratios = smooth_ratios(nominal, shifts)
    scatter = shifts - ratios * nominal[SUMW]
    width = _REACH * nominal.shape[-1]
    factors = _centred(gaussian_filter1d(rng.normal(size=folds[SUMW].shape), width))
    factors *= np.sqrt(divide((count - 1) / count, (factors**2).sum(axis=0)))
    varied = (1 + ratios[:, None]) * folds[SUMW] + scatter[:, None] * (1 / count + factors)
    return np.stack([varied, np.broadcast_to(folds[SUMW2], varied.shape)], axis=1)
