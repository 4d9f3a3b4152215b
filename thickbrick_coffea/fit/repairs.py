"""Repairs that make templates fit for a likelihood, each as small as it can be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._util.arrays import Array, divide
from .._util.names import unused_name
from ..histograms.yields import Yields
from .description import Place

#: A variation's rate is a factor on the nominal yield, so neither can be zero beside the other.
_LEAST_RATIO = 0.01


def valid_runs(size: int, valid: Callable[[int, int], bool]) -> list[int]:
    """Where runs begin, such that each is as short as it can be and yet valid."""
    starts = [0]
    for stop in range(1, size):
        if valid(starts[-1], stop):
            starts.append(stop)
    while len(starts) > 1 and not valid(starts[-1], size):
        starts.pop()
    return starts


def _is_truly_negative(nominal: Array, variance: Array) -> bool:
    """Returns whether a template is negative beyond its MC noise, in total or in some bin.

    Interference and subtracted simulation are, and repairing them would change the model.
    """
    # An interpolated cell can hold a rounding error of either sign.
    errors = np.sqrt(np.abs(variance)) + 1e-9 * np.abs(nominal).max()
    in_total = nominal.sum() < -2 * np.linalg.norm(errors)
    return bool(in_total or (nominal < -4 * errors).any())


@dataclass
class SampleRows:
    """A sample's Σw under the nominal and then each variation, and its nominal Σw²."""

    place: Place
    variations: list[str]
    values: Array
    variance: Array
    #: The yields that these came from.
    process: Yields
    #: The sample is this times `values`.
    sign: int = 1

    def within(self, bins: Array, sign: int) -> "SampleRows":
        """Returns the part that lies in some bins, where it has this sign."""
        values = sign * self.values * bins
        return replace(self, values=values, variance=self.variance * bins, sign=sign)

    def under(self, variations: Sequence[str]) -> Array:
        rows = {name: i for i, name in enumerate(self.variations, 1)}
        return self.values[[0, *(rows.get(name, 0) for name in variations)]]


def by_sign(samples: dict[str, SampleRows]) -> dict[str, SampleRows]:
    """Returns the samples, with the negative bins of a truly negative one as a sample of their own.

    Each is then a positive template times a sign, which every fitting tool can hold.
    """
    parts = {}
    for name, rows in samples.items():
        nominal = rows.values[0]
        # A repair makes up for a negative bin from the others, which a negative total cannot do.
        would_vanish = rows.place.role == "signal" and nominal.sum() < 0
        if not (would_vanish or _is_truly_negative(nominal, rows.variance)):
            parts[name] = rows
            continue
        negative = nominal < 0 if nominal.max() > 0 else np.ones(len(nominal), bool)
        if not negative.all():
            parts[name] = rows.within(~negative, sign=1)
            name = unused_name(f"{name}_negative", samples)
        parts[name] = rows.within(negative, sign=-1)
    return parts


def absorb_negative(samples: dict[str, SampleRows], inside: Array, channel: str) -> list[str]:
    """Adds each background without a positive yield in a channel to the largest there, and returns
    a note for each."""
    notes = []
    present = {
        n: s
        for n, s in samples.items()
        if s.place.role == "background" and s.sign > 0 and s.variance[inside].any()
    }
    totals = {name: sample.values[0, inside].sum() for name, sample in present.items()}
    while len(totals) > 1 and totals[least := min(totals, key=totals.__getitem__)] <= 0:
        most = max((name for name in totals if name != least), key=totals.__getitem__)
        guest, host = present[least], present[most]
        variations = sorted({*host.variations, *guest.variations})
        host.values = host.under(variations) + guest.under(variations) * inside
        host.variations, host.variance = variations, host.variance + guest.variance * inside
        host.process = replace(host.process, sums=guest.process.sums | host.process.sums)
        guest.values, guest.variance = guest.values * ~inside, guest.variance * ~inside
        totals[most] += totals.pop(least)
        notes.append(f"{channel}: {least!r} has no positive yield, and was added to {most!r}.")
    return notes


def repaired(rows: Array, channel: Array) -> Array:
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
