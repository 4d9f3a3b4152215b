"""The fit model on thin slices of the score, in the linear form that the search for cuts needs."""

import numpy as np

from .._util.arrays import Array, divide
from ..fit.channels import prepare_channels
from ..fit.prediction import Prediction
from ..histograms.by_dataset import SUMW
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    LeftOut,
    sums_above,
)
from ..solvers.profiled import LinearFit
from .model_inputs import ModelInputs

_MOST_RAW = 0.5
_FREE_PRECISION = 1e-2  # keeps a normalisation that nothing measures from running away


class SlicedFit:
    """Relative shifts come from whole blocks of slices, and multiply the smoothed yields."""

    def __init__(self, inputs: ModelInputs, left_out: LeftOut) -> None:
        own, self._exclusion = inputs.sums.own, inputs.exclusion
        processes = inputs.sums.smoother.without(left_out, _MOST_RAW)
        #: The yields and variances of the signal and the background, by bin and slice.
        self.smoothed = smoothed = np.zeros((4, own.layout.grid.size, own.dense.width))
        self._signals: dict[str, Array] = {}
        for name, role, (nominal, _) in zip(own.names, own.roles, processes, strict=True):
            pair = (
                [SIGNAL, SIGNAL_VARIANCE] if role == "signal" else [BACKGROUND, BACKGROUND_VARIANCE]
            )
            sums = own.layout.grid.sum_fine_bins(nominal)
            if role == "signal":
                sums = sums * [[[factor := inputs.factor_of(name)]], [[factor**2]]]
                strength = inputs.model.strength_of(name)
                self._signals[strength] = self._signals.get(strength, 0.0) + sums[SUMW]
            smoothed[pair] += sums
        model = inputs.model.model_copy(update={"smooth": (), "prune": 0.0})
        channels = prepare_channels(
            inputs.with_others(own.in_blocks(processes), left_out), model
        ).channels
        self._predict = Prediction(channels)
        self.size, self._nominal = self._predict.size, self._predict(np.zeros(self._predict.size))
        self._variance = np.concatenate([one.total("background")[1] for one in channels])
        self._is_fixed = np.concatenate(
            [np.full(len(one.data), one.region > 0) for one in channels]
        )
        # The place of each bin and block among the bins of the channels; -1 if it has no events.
        bins, blocks, start = smoothed.shape[1], len(own.starts), 0
        place = np.full(blocks * bins, -1)
        for channel in (one for one in channels if one.region == 0):
            place[channel.bins.cells] = start + channel.bins.bin_of_cells
            start += len(channel.data)
        self._place = place.reshape(blocks, bins).T
        self._roles = {
            role: _Interpolation(smoothed[role], own.dense.middles, own.starts)
            for role in (SIGNAL, BACKGROUND)
        }

    def _on_slices(self, role: int, changed: Array, nominal: Array) -> Array:
        return self._roles[role](divide(changed, nominal)[:, self._place])

    def slopes(self) -> dict[str, Array]:
        """Of the expected events by bin and slice, in each strength and each parameter."""
        nominal, signal = self._nominal, self._nominal.signals.sum(axis=0)
        if not self.size:
            return self._signals
        sliced = self._on_slices(BACKGROUND, nominal.background_slopes, nominal.background)
        sliced += self._on_slices(SIGNAL, nominal.signal_slopes.sum(axis=1), signal)
        names = [*self._predict.constrained, *self._predict.free]
        return self._signals | dict(zip(names, sliced, strict=True))

    def at(self, parameters: Array) -> LinearFit:
        nominal, expected = self._nominal, self._predict(parameters)
        signal = nominal.signals.sum(axis=0)
        mean = np.r_[[expected.background], expected.background_slopes]
        sliced = self._on_slices(BACKGROUND, mean, nominal.background)
        data = self.smoothed[BACKGROUND]
        if self._exclusion:
            own = np.r_[[expected.signals.sum(axis=0)], expected.signal_slopes.sum(axis=1)]
            sliced += self._on_slices(
                SIGNAL, own + np.eye(len(own), 1) * (signal == 0), signal + (signal == 0)
            )
            mean = mean + own
        else:
            data = data + self.smoothed[SIGNAL]
        background = self.smoothed[[BACKGROUND, BACKGROUND_VARIANCE]]
        tails = sums_above(np.concatenate([[data], sliced[:1], background, sliced[1:]]))
        fixed_data = nominal.background + signal * (not self._exclusion)
        fixed = np.r_[[fixed_data, mean[0], nominal.background, self._variance], mean[1:]]
        prior = np.where(
            np.arange(self.size) < len(self._predict.constrained), 1.0, _FREE_PRECISION
        )
        return LinearFit(parameters, prior, tails, fixed[:, self._is_fixed])


class _Interpolation:
    """Turns ratios by bin and block into yields by bin and slice."""

    def __init__(self, yields: Array, logits: Array, starts: Array) -> None:
        self._yields = yields
        weight = np.abs(yields) + 1e-12 * np.abs(yields).max() + 1e-300
        centres = np.add.reduceat(weight * logits, starts, -1) / np.add.reduceat(weight, starts, -1)
        places = np.array([np.interp(logits, row, np.arange(len(starts))) for row in centres])
        below = np.minimum(places.astype(np.intp), max(len(starts) - 2, 0))
        first = np.arange(len(centres))[:, None] * len(starts)
        self._below, self._above = first + below, first + np.minimum(below + 1, len(starts) - 1)
        self._share = places - below

    def __call__(self, ratios: Array) -> Array:
        ratios = ratios.reshape(len(ratios), -1)
        below, above = ratios[:, self._below], ratios[:, self._above]
        return (below + self._share * (above - below)) * self._yields
