"""What several binnings of a card achieve, and what a fit to each would claim."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.estimate import Estimate
from ..fit.channels import prepare_channels
from ..fit.description import StoredModel
from ..fit.likelihood import Likelihood
from ..histograms.artificial_folds import FOLDS
from ..histograms.by_dataset import SUMW
from ..histograms.yields import RegionYields
from ..objectives.achieved import Fold, LinearFit
from ..objectives.figures import DISCOVERY
from ..problem.response import Jacobian
from ..problem.slices import VARIANCE
from ..samples.records import NOMINAL
from ..training.held_out import HeldOut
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
        self,
        channels: Mapping[str, CardChannel],
        model: StoredModel,
        strength: float,
        with_mc_statistics: set[str],
    ) -> None:
        self._channels = channels
        self._model = model
        self._strength = strength
        self._with_mc_statistics = with_mc_statistics

    def _yields(self, name: str, edges: Array, by_fold: bool = False) -> RegionYields:
        region = self._channels[name].yields(edges, by_fold=by_fold)
        return region.with_signal_times(lambda _: self._strength)

    def of(self, binning: Binning, achieved: Estimate) -> BinningFigures:
        """Returns the figures of bins whose achieved Z is known."""
        regions = []
        for name, edges in binning.items():
            region = self._yields(name, edges)
            kept = [[[1]], [[name in self._with_mc_statistics]]]
            yields = [
                replace(p, sums=p.sums | {NOMINAL: p.sums[NOMINAL] * kept}) for p in region.yields
            ]
            regions.append(replace(region, yields=yields))
        fit = Likelihood(prepare_channels(regions, self._model, complete=False).channels)
        limit = fit.limits([0])[0] * self._strength
        return BinningFigures(_count(binning), achieved, fit.discovery().deviance ** 0.5, limit)

    def as_they_were(self, new: Binning, figures: BinningFigures) -> BinningFigures:
        """Returns the figures of the card's own bins. These are finer than the training's sums,
        so the linear fit gives their ratio to those of the new bins."""
        old = {name: np.arange(channel.size + 1) for name, channel in self._channels.items()}
        jacobian = Jacobian(self._model, [self._yields(n, e) for n, e in new.items()])
        ends = np.cumsum([0, *(channel.size for channel in self._channels.values())])
        rows = np.zeros((FOLDS, VARIANCE + 1 + len(jacobian.names), ends[-1]), np.float32)
        for (name, edges), by_row in zip(
            old.items(), np.split(rows.swapaxes(0, 1), ends[1:-1], 2), strict=True
        ):
            region = self._yields(name, edges, by_fold=True)
            for process in region.yields:
                if process.role == "signal":
                    by_row[0] += process.sums[NOMINAL][SUMW]
                else:
                    by_row[1:] += np.r_[process.sums[NOMINAL], jacobian(region, process)]
        starts = np.concatenate([new[n][:-1] + end for n, end in zip(old, ends, strict=False)])
        fit = LinearFit(DISCOVERY.statistic, True, 0, np.ones(1), jacobian.prior)
        after, claimed_after = _linear(fit, np.add.reduceat(rows, starts, axis=-1))
        before, claimed_before = _linear(fit, rows)
        change, error = before.gain_over(after) or (-1.0, 0.0)
        z = figures.achieved
        achieved = Estimate(z.value * (1 + change), np.hypot(z.uncertainty, z.value * error))
        processes = {c.process for channel in self._channels.values() for c in channel.columns}
        if len(jacobian.names) * len(processes) * ends[-1] <= _LARGEST_FIT:
            return self.of(old, achieved)
        claimed = figures.claimed * float(divide(claimed_before, claimed_after)) ** 0.5
        return BinningFigures(_count(old), achieved, claimed, None)


def _count(binning: Binning) -> int:
    return sum(len(edges) - 1 for edges in binning.values())


def _linear(fit: LinearFit, rows: Array) -> tuple[HeldOut, float]:
    """Returns the achieved and the claimed Z², from the rows of each fold. It overwrites those."""
    whole = rows.sum(axis=0)
    np.subtract(whole, rows, out=rows)
    rows *= FOLDS / (FOLDS - 1)
    free = whole[:0]
    folds = [Fold(rest, whole, np.array([rest[:3], whole[:3]]), free) for rest in rows]
    achieved = fit.achieved(folds)
    return HeldOut(achieved.value, {"folds": achieved.scatter}), fit.claimed(whole, free)
