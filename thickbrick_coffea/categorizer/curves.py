"""Thresholds that run straight between the middles of neighbouring bins."""

import numpy as np

from .._util.arrays import Array
from ..binning.grid import Grid

#: A threshold that no score reaches; its negative lets all pass. JSON has no infinity.
CLOSED = 1e300


def slopes(grid: Grid, knots: Array) -> Array:
    """The slope left and right of each bin's middle, shaped (2, *knots.shape).

    Bins are the last axis of `knots`. Next to a closed threshold and at the ends of the axis,
    the curve is level.
    """
    assert grid.smooth_axis is not None
    along = knots.ndim - 1 + grid.smooth_axis
    values = np.moveaxis(knots.reshape(*knots.shape[:-1], *grid.shape), along, -1)
    values = np.where(np.abs(values) < CLOSED, values, np.nan)
    between = np.diff(values) / np.diff(grid.components[grid.smooth_axis].centres)
    between, level = np.nan_to_num(between), np.zeros_like(values[..., :1])
    sides = np.concatenate([level, between], axis=-1), np.concatenate([between, level], axis=-1)
    return np.stack([np.moveaxis(side, -1, along).reshape(knots.shape) for side in sides])
