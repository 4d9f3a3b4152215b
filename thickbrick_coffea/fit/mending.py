"""Repairs that make templates fit for a likelihood, each as small as it can be."""

from collections.abc import Callable

import numpy as np

from .._util.arrays import Array, divide

#: A variation's rate is a factor on the nominal yield, so neither can be zero beside the other.
_LEAST_RATIO = 0.01


def sound_runs(size: int, sound: Callable[[int, int], bool]) -> list[int]:
    """Where runs begin, such that each is as short as it can be and yet sound."""
    starts = [0]
    for stop in range(1, size):
        if sound(starts[-1], stop):
            starts.append(stop)
    while len(starts) > 1 and not sound(starts[-1], size):
        starts.pop()
    return starts


def is_truly_negative(nominal: Array, variance: Array) -> bool:
    """Returns whether a template is negative beyond its MC noise, in total or in some bin.

    Interference and subtracted simulation are, and mending them would change the model.
    """
    # An interpolated cell can hold a rounding error of either sign.
    errors = np.sqrt(np.abs(variance)) + 1e-9 * np.abs(nominal).max()
    in_total = nominal.sum() < -2 * np.linalg.norm(errors)
    return bool(in_total or (nominal < -4 * errors).any())


def mended(rows: Array, channel: Array) -> Array:
    """One process's templates with no negative bin. The first row is the nominal one.

    `channel` numbers the channel of each bin. A negative bin becomes zero, and the others of its
    channel make up for it. A channel that is empty, or negative, under only some of the rows gets
    a little from the other channels. So every row keeps its total.
    """
    within = np.equal.outer(channel, np.arange(channel.max() + 1)).astype(float)
    totals = rows @ within
    wanted = np.maximum(totals, 0)
    empty = wanted[0] == 0
    wanted[0] = np.maximum(wanted[0], _LEAST_RATIO * wanted.max(axis=0))
    floor = np.where(empty & (wanted[1:] == 0), wanted[0], _LEAST_RATIO * wanted[0])
    wanted[1:] = np.maximum(wanted[1:], floor)
    if (rows >= 0).all() and (wanted == totals).all():
        return rows
    overall = totals.sum(axis=1, keepdims=True)
    wanted *= np.where(overall > 0, divide(overall, wanted.sum(axis=1, keepdims=True)), 1.0)
    shapes = np.maximum(rows, 0)
    shapes[0] = np.where(empty[channel], shapes.sum(axis=0), shapes[0])
    shapes = np.where((shapes @ within)[:, channel] > 0, shapes, shapes[0])
    return shapes * divide(wanted, shapes @ within)[:, channel]


def floored(varied: Array, nominal: Array) -> Array:
    """A mirrored or smoothed template, within one channel."""
    varied = np.maximum(varied, 0)
    enough = varied.sum(axis=-1, keepdims=True) > 0.5 * _LEAST_RATIO * nominal.sum()
    return np.where(enough, varied, _LEAST_RATIO * nominal)
