"""Lloyd's algorithm with p_c(x) from Nadaraya–Watson regression on finely binned sums."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..._util.arrays import Array, divide
from ..._util.errors import InputError
from ...binning.grid import Grid
from ...histograms.dense import BACKGROUND, SIGNAL
from ..cuts.search import Search
from ..objectives.distances import Distance
from .lloyd import boundary_ratios
from .lloyd_options import Lloyd
from .lloyd_runs import LloydRun, reassigned_share, starts, weight_by_category

# The integral of each kernel up to u, so that a fine bin counts by its overlap with the window.
_INTEGRALS = {
    "gaussian": ndtr,
    "epanechnikov": lambda u: 0.75 * u.clip(-1, 1) - 0.25 * u.clip(-1, 1) ** 3,
    "triangular": lambda u: u.clip(-1, 1) * (1 - np.abs(u.clip(-1, 1)) / 2),
    "rectangular": lambda u: u.clip(-1, 1) / 2,
}
# Continuous thresholds never stand quite still; moving less weight than this is standing still.
_STILL = 1e-5


class Smoother:
    """Kernel-weighted sums along every continuous axis. Discrete components are not mixed."""

    def __init__(self, fine_bins: Grid, kernel: str, bandwidth: float | Sequence[float]) -> None:
        axes = [i for i, component in enumerate(fine_bins.components) if component.continuous]
        if np.ndim(bandwidth) and np.size(bandwidth) != len(axes):
            raise InputError(
                f"Give one bandwidth, or one for each of the {len(axes)} continuous axes."
            )
        self.bandwidths = np.broadcast_to(bandwidth, len(axes)).tolist()
        self._shape = fine_bins.shape
        self._weights = {}
        for axis, width in zip(axes, self.bandwidths, strict=True):
            edges = np.array(fine_bins.components[axis].edges)
            centres = fine_bins.components[axis].centres
            overlap = np.diff(_INTEGRALS[kernel]((edges - centres[:, None]) / width))
            self._weights[axis] = overlap / np.diff(edges)

    def __call__(self, sums: Array) -> Array:
        """Returns the smoothed values of sums shaped (quantity, fine bin, category)."""
        values = sums.reshape(len(sums), *self._shape, -1)
        for axis, weights in self._weights.items():
            values = np.moveaxis(np.tensordot(weights, values, (1, axis + 1)), 0, axis + 1)
        return values.reshape(sums.shape)


def cross_validated(fine_bins: Grid, kernel: str, by_fold: Array) -> Smoother:
    """Returns the smoother whose p_c(x) best predicts each fold from the others.

    `by_fold` holds the signal and background, shaped (fold, 2, fine bin, category).
    """
    if len(by_fold) < 2:
        raise InputError('bandwidth="auto" needs sums with folds >= 3. Refill them, or give one.')
    # Balanced classes give the signal a say however rare it is.
    by_fold = by_fold / np.abs(by_fold).sum(axis=(0, 2, 3), keepdims=True)
    total = by_fold.sum(axis=0)
    spans = np.array([c.edges[-1] - c.edges[0] for c in fine_bins.components if c.continuous])
    finest = 0.5 / max(c.size for c in fine_bins.components if c.continuous)

    def error(smoother: Smoother) -> float:
        summed = 0.0
        for fold in by_fold:
            signal, background = smoother(total - fold)
            p = divide(signal, signal + background).clip(0, 1)
            summed += (fold[SIGNAL] * (1 - p) ** 2 + fold[BACKGROUND] * p**2).sum()
        return summed

    return min(
        (Smoother(fine_bins, kernel, f * spans) for f in np.geomspace(finest, 0.5, 16)), key=error
    )


def kernel_lloyd(
    search: Search,
    distance: Distance,
    options: Lloyd,
    given: Array | None,
    smoother: Smoother,
    log_ratio: Array,
) -> tuple[Array, LloydRun]:
    """Returns the cuts on fine bins, and the run. The rising log(s / b) of the slices turns
    boundaries into positions."""
    middles = np.arange(search.width) + 0.5
    wanted = np.arange(search.categories) < search.counts[:, None]

    whole = smoother(search.yields(np.tile([0, search.width], (search.bins, 1))))

    def run_from(cuts: Array) -> tuple[Array, LloydRun]:
        run = LloydRun(options)
        moved = 0.0
        while True:
            sums = search.yields(cuts)
            signal, background = smoother(sums)
            ratio = divide(np.maximum(signal, 0), background).clip(1e-30)
            value = (sums.sum(axis=0) * distance.function(ratio) / (1 + ratio)).sum()
            if not run.goes_on(value, moved if moved > _STILL else 0.0, cuts):
                return cuts, run
            # An empty category takes the purity of all events near this x, and so returns.
            empty = signal + background <= 0
            signal, background = np.where(empty, whole, [signal, background])
            ratios = boundary_ratios(distance, signal, background, wanted, search.reject)
            proposal = cuts.copy()
            proposal[:, search.first_cut : -1] = [
                np.interp(targets, curve, middles)
                for targets, curve in zip(np.log(ratios.clip(1e-300)), log_ratio, strict=True)
            ]
            proposal[:, :-1][~wanted] = search.width
            moved = reassigned_share(*(weight_by_category(search, c) for c in (cuts, proposal)))
            cuts = proposal

    runs = [run_from(start.astype(float)) for start in starts(search, options, given)]
    return max(runs, key=lambda pair: pair[1].steps[-1].distance)
