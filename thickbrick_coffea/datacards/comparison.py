"""What several binnings of a card achieve, and what a fit to each would claim."""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.estimate import Estimate
from ..fit.channels import prepare_channels
from ..fit.description import StoredModel
from ..fit.likelihood import Likelihood
from ..histograms.artificial_folds import FOLDS
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.dense import BACKGROUND, SIGNAL
from ..samples.records import NOMINAL
from ..training.held_out import HeldOut
from ..training.objectives.achieved import Fold, LinearFit
from ..training.objectives.figures import DISCOVERY
from ..training.problem.response import Jacobian
from ..training.problem.slices import FURTHER_ROWS, YIELD_ROWS
from .fit import CardChannel

#: For each channel, the numbers of the edges that are kept.
Binning = Mapping[str, Array]
#: Parameters × processes × bins. Beyond it, the full likelihood takes gigabytes.
_LARGEST_FIT = 5_000_000


class BinningFigures(NamedTuple):
    """What one binning of all channels gives."""

    bins: int
    #: The Z that its fit achieves on events that the templates have not seen.
    achieved: Estimate
    #: The Z that Combine expects of that fit.
    claimed: float
    #: Likewise, the median limit at 95% on the signal strength. It is None for a very large fit,
    #: whose claimed Z is then extrapolated.
    limit: float | None


class Comparison:
    def __init__(
        self, channels: Mapping[str, CardChannel], model: StoredModel, with_mc_statistics: set[str]
    ) -> None:
        self._channels = channels
        self._model = model
        self._with_mc_statistics = with_mc_statistics
        self._old = {name: np.arange(channel.size + 1) for name, channel in channels.items()}
        uncut = [channel.yields(np.array([0, channel.size])) for channel in channels.values()]
        self._jacobian = Jacobian(model, uncut)
        #: The linear fit to the card's own bins, by the signal's strength.
        self.linear_as_they_were = cache(partial(self._linear, self._old))

    def of(self, binning: Binning, strength: float, achieved: Estimate) -> BinningFigures:
        """Returns the figures of bins whose achieved Z is known."""
        regions = []
        for name, edges in binning.items():
            region = self._channels[name].yields(edges).with_signal_times(lambda _: strength)
            for process in () if name in self._with_mc_statistics else region.yields:
                process.sums[NOMINAL][SUMW2] = 0
            regions.append(region)
        fit = Likelihood(prepare_channels(regions, self._model, complete=False).channels)
        limit = fit.limits([0])[0] * strength
        return BinningFigures(_count(binning), achieved, fit.discovery().deviance ** 0.5, limit)

    def as_they_were(
        self, new: Binning, strength: float, figures: BinningFigures
    ) -> BinningFigures:
        """Returns the figures of the card's own bins. These are finer than the training's sums,
        so the linear fit gives their ratio to those of the new bins."""
        before, claimed_before = self.linear_as_they_were(strength)
        after, claimed_after = self._linear(new, strength)
        change, error = before.gain_over(after) or (-1.0, 0.0)
        z = figures.achieved
        achieved = Estimate(z.value * (1 + change), math.hypot(z.uncertainty, z.value * error))
        processes = {c.process for channel in self._channels.values() for c in channel.columns}
        if len(self._jacobian.names) * len(processes) * _count(self._old) <= _LARGEST_FIT:
            return self.of(self._old, strength, achieved)
        claimed = figures.claimed * float(divide(claimed_before, claimed_after)) ** 0.5
        return BinningFigures(_count(self._old), achieved, claimed, None)

    def _linear(self, binning: Binning, strength: float) -> tuple[HeldOut, float]:
        """Returns the achieved and the claimed Z² of the linear fit."""
        rows = np.zeros((FURTHER_ROWS.start + len(self._jacobian.names), FOLDS, _count(binning)))
        ends = np.cumsum([len(edges) - 1 for edges in binning.values()])
        for name, of_channel in zip(binning, np.split(rows, ends[:-1], axis=2), strict=True):
            region = self._channels[name].yields(binning[name], by_fold=True)
            for process in region.yields:
                if process.role == "signal":
                    of_channel[SIGNAL] += strength * process.sums[NOMINAL][SUMW]
                else:
                    jacobian = self._jacobian(region, process)
                    of_channel[BACKGROUND:] += np.r_[process.sums[NOMINAL], jacobian]
        whole = rows.sum(axis=1)
        # Each fold gives way to the sum of the others, in place, since the rows may be very large.
        np.subtract(whole[:, None], rows, out=rows)
        rows *= FOLDS / (FOLDS - 1)
        free = whole[:0]
        folds = [
            Fold(r, whole, np.array([r[YIELD_ROWS], whole[YIELD_ROWS]]), free)
            for r in rows.swapaxes(0, 1)
        ]
        fit = LinearFit(DISCOVERY.statistic, True, 0, np.ones(1), self._jacobian.prior)
        achieved = fit.achieved(folds)
        return HeldOut(achieved.value, {"folds": achieved.scatter}), fit.claimed(whole, free)


def _count(binning: Binning) -> int:
    return sum(len(edges) - 1 for edges in binning.values())
