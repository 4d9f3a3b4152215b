"""Fits that trust the model less than the stated one does, as a reviewer would."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._util.arrays import Array
from ..fit.channels import Channel, Sample
from ..fit.likelihood import Likelihood, inverse
from ..histograms.by_dataset import SUMW

BY_CATEGORY = "shapes split by category"
ALONG_X = "shapes split along x"
FLOORED = "constraints at most halved"
SCEPTICAL_FITS = (BY_CATEGORY, ALONG_X, FLOORED)
#: The least share of its prior to which the floored fit narrows a parameter.
FLOOR = 0.5


def with_shapes_split(channels: Sequence[Channel], how: str, categorized: int) -> list[Channel]:
    """Returns the channels with each shape uncertainty divided among several parameters. So many
    regions, which come first, are `categorized`."""
    if how == BY_CATEGORY:
        pieces = [{f"{c.region} {c.bins.categories}": np.ones(len(c.data))} for c in channels]
    else:
        pieces = [_halves(channel, channels, categorized) for channel in channels]
    return [
        replace(channel, samples={name: _split(s, parts) for name, s in channel.samples.items()})
        for channel, parts in zip(channels, pieces, strict=True)
    ]


def _halves(channel: Channel, channels: Sequence[Channel], categorized: int) -> dict[str, Array]:
    """Returns the bins below and above the median of the signal in the channel's region.

    An uncut region follows both parameters, so that its uncertainty keeps its size.
    """
    if channel.region >= categorized:
        return dict.fromkeys(("below", "above"), np.full(len(channel.data), 0.5**0.5))
    first = [other for other in channels if other.region == channel.region]
    centres = np.concatenate([_centres(other) for other in first])
    signal = np.concatenate([other.total("signal")[SUMW] for other in first])
    order = np.argsort(centres)
    median = centres[order][
        np.searchsorted(np.cumsum(signal[order]), signal.sum() / 2 * (1 - 1e-9))
    ]
    below = _centres(channel) < median if median > centres.min() else _centres(channel) <= median
    return {"below": 1.0 * below, "above": 1.0 * ~below}


def _centres(channel: Channel) -> Array:
    return (channel.bins.edges[:-1] + channel.bins.edges[1:]) / 2


def _split(sample: Sample, pieces: dict[str, Array]) -> Sample:
    nominal = sample.nominal[SUMW]
    sign = np.sign(nominal.sum())
    systematics = {
        f"{name} {piece}": sign
        * np.maximum(sign * (nominal + share * (sides - nominal)), 1e-3 * sign * nominal)
        for name, sides in sample.systematics.items()
        for piece, share in pieces.items()
    }
    return replace(sample, systematics=systematics)


def share_left_by_floor(fit: Likelihood, strengths: Sequence[str]) -> float:
    """Returns the share of Z², or of the strengths' precision, that is left if no parameter may be
    narrowed below `FLOOR` times its prior.

    The signal's variance is then (1 − f²)·profiled + f²·unprofiled. The second is that of a fit
    which leaves the constrained parameters at their nominal values, while they in truth vary.
    """
    count = len(fit.of_interest)
    constrained = slice(count, count + len(fit.predict.constrained))
    if strengths:
        tested = [fit.names.index(name) for name in strengths]
        signals = fit.slopes[:count]
        slopes = fit.slopes
        variance = fit.scatter
    else:
        tested = [0]
        signals = fit.signal[None]
        slopes = np.r_[fit.slopes[:count], fit.nominal.background_slopes]
        variance = fit.background + fit.variance + fit.signal / 3
    floating = np.r_[signals, slopes[constrained.stop :]]
    nuisances = slopes[constrained]
    covariance = inverse(floating / variance @ floating.T)
    impacts = covariance @ (floating / variance) @ nuisances.T
    unprofiled = np.diag(covariance + impacts @ impacts.T)[tested]
    every = np.r_[floating, nuisances]
    prior = np.diag(1.0 * (np.arange(len(every)) >= len(floating)))
    profiled = np.diag(inverse(every / variance @ every.T + prior))[tested]
    floored = (1 - FLOOR**2) * profiled + FLOOR**2 * unprofiled
    return float(np.exp((np.log(profiled / floored) / fit.powers[tested]).mean()))
