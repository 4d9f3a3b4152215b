"""Where any categorizer's thresholds fall among the fine bins and slices of any sums."""

import numpy as np

from ..._util.arrays import Array
from ..._util.errors import InputError, listing
from ...categorizer.thresholds import Thresholds
from ...histograms.dense import DenseSums, cell_sums, sums_above

_POINTS_PER_BIN = 8


def constant_in_fine_bins(thresholds: Thresholds, dense: DenseSums) -> bool:
    """Returns whether the thresholds are constant within every fine bin of the sums."""
    pairs = zip(thresholds.fine_bins.components, dense.grid.fine_bins.components, strict=False)
    return not thresholds.smooth and all(
        {e for e in axis.edges if fine.edges[:1] < (e,) < fine.edges[-1:]} <= set(fine.edges)
        for axis, fine in pairs
    )


def to_slice_positions(thresholds: Thresholds, dense: DenseSums) -> Array:
    """Returns the cuts at evenly spread points of each fine bin, shaped (bin, point, C + 1)."""
    names = thresholds.fine_bins.names
    fine_bins = dense.grid.fine_bins
    if names not in ([], fine_bins.names):
        raise InputError(
            f"The categorizer's axes are {listing(names)}, but those of the sums are "
            f"{listing(fine_bins.names) or 'none'}. Train again, or fill the sums on its axes."
        )
    single = fine_bins.smooth_axis is None or constant_in_fine_bins(thresholds, dense)
    points = fine_bins.divided(1 if single else max(2, _POINTS_PER_BIN // dense.grid.subdivisions))
    x = points.fine_bins.centres if names else []
    count = points.fine_bins.size
    cuts = dense.to_cuts(thresholds.at(x, count), thresholds.reject)
    cuts[thresholds.fine_bins.index(x, count) < 0] = dense.width
    by_fine_bin = cuts[np.argsort(points.parent_bins, kind="stable")]
    return by_fine_bin.reshape(fine_bins.size, -1, cuts.shape[1])


def cells_at(dense: DenseSums, positions: Array, sums: Array | None = None) -> Array:
    """Returns the sums in each bin and category."""
    cumulative = sums_above(dense.total if sums is None else sums)
    return dense.grid.sum_fine_bins(cell_sums(cumulative, positions).mean(axis=2))


def shares_of_slices(positions: Array, width: int) -> Array:
    """Returns the share of each slice that each category takes: (fine bin, category, slice)."""
    passing = np.clip(np.arange(1, width + 1) - positions[..., None], 0, 1).mean(axis=1)
    return passing[:, :-1] - passing[:, 1:]
