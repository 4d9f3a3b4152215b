"""The yields that the fit expects for any values of its parameters, as HistFactory defines them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array
from ..histograms.by_dataset import SUMW
from ..samples.parameters import Term
from .channels import Channel

_POWERS = np.arange(1, 7)
# HistFactory's interpolation code 4, for rates.
# Turns a function's value less one, its slope and its curvature at +1 and -1 into the coefficients
# of the polynomial that joins them.
_JOIN = np.linalg.inv(
    [
        factor * float(end) ** (_POWERS - order)
        for order, factor in enumerate((_POWERS**0, _POWERS, _POWERS * (_POWERS - 1)))
        for end in (1, -1)
    ]
)


class Expected(NamedTuple):
    """By bin. The Jacobians have the parameters along their first axis."""

    background: Array
    background_jacobian: Array
    #: For each strength, its signal at a strength of one.
    signals: Array
    signal_jacobian: Array


class Prediction:
    """Rates are exponential and shapes linear beyond ±1σ, and polynomial within.

    The parameters are those with a unit Gaussian constraint, and then the free ones: the logarithms
    of the free normalisations, and the coefficients of the background functions. Last come the
    offsets of any measured parameters from their nominal values.
    """

    def __init__(self, channels: Sequence[Channel]) -> None:
        every = [(c, *item) for c in range(len(channels)) for item in channels[c].samples.items()]
        self.constrained = sorted({name for *_, s in every for name in (*s.systematics, *s.rates)})
        self.free = sorted({name for *_, sample in every for name in (*sample.free, *sample.terms)})
        self.strengths = list(dict.fromkeys(s.strength for *_, s in every if s.strength))
        rows = {name: i for i, name in enumerate(dict.fromkeys(name for _, name, _ in every))}
        self._terms = {rows[name]: sample.term for _, name, sample in every if sample.term}
        self.measured = sorted({p for term in self._terms.values() for p in term.parameters})
        # A term is a product of up to three offsets, each from a knot. The last place holds a 1.
        self._places = np.full((len(rows), 3), len(self.measured))
        self._knots = np.zeros((len(rows), 1))
        self._limits = np.full((2, len(rows), 1), np.inf) * [[[-1]], [[1]]]
        for row, term in self._terms.items():
            for k, measured in enumerate(term.parameters):
                self._places[row, k] = self.measured.index(measured)
            if term.knot is not None:
                self._knots[row] = term.knot
                self._limits[int(term.knot < 0), row] = 0
        place = {name: k for k, name in enumerate(self.constrained)}
        sizes = [len(channel.data) for channel in channels]
        self._channel, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes])
        self._nominal = np.zeros((len(rows), starts[-1]))
        shifts = np.zeros((len(place), 2, *self._nominal.shape))
        self._logs = np.zeros((len(place), 2, len(rows), len(sizes)))
        self._free = np.zeros((len(self.free), *self._nominal.shape))
        self._kinds = np.zeros((1 + len(self.strengths), len(rows)))
        for c, name, sample in every:
            row, bins, nominal = rows[name], slice(starts[c], starts[c + 1]), sample.nominal[SUMW]
            self._nominal[row, bins] = nominal
            self._kinds[[None, *self.strengths].index(sample.strength), row] = 1
            for parameter, values in (dict.fromkeys(sample.free, 1.0) | sample.terms).items():
                self._free[self.free.index(parameter), row, bins] = values
            if sample.systematics:
                acting = [place[systematic] for systematic in sample.systematics]
                varied = np.array(list(sample.systematics.values()))
                rates = varied.sum(axis=-1) / nominal.sum()
                self._logs[acting, :, row, c] = np.log(rates)
                shifts[acting, :, row, bins] = varied / rates[..., None] - nominal
            for rate, (down, up) in sample.rates.items():
                self._logs[place[rate], :, row, c] = np.log([up, down])
        self._odd, self._even = (shifts[:, 0] - shifts[:, 1]) / 2, shifts.mean(axis=1)
        ends, signs = np.exp(self._logs), np.array([1, -1])[:, None, None]
        conditions = np.concatenate([ends - 1, signs * self._logs * ends, self._logs**2 * ends], 1)
        self._coefficients = np.einsum("ij,kjpc->kipc", _JOIN, conditions)

    @cached_property
    def one_sided(self) -> tuple[Array, Array]:
        """How far the mean of each parameter's two sides lies from the nominal background, and
        from the nominal signal. Both are shaped (parameter, bin)."""
        by_rate = np.expm1(self._logs).mean(axis=1)[..., self._channel] * self._nominal
        kinds = self._kinds * ~np.isin(np.arange(len(self._nominal)), list(self._terms))
        by_kind = kinds @ (self._even + by_rate)
        return by_kind[:, 0], by_kind[:, 1:].sum(axis=1)

    @property
    def size(self) -> int:
        return len(self.constrained) + len(self.free) + len(self.measured)

    def template(self, term: Term) -> Array:
        """Returns what a term multiplies in each bin, for all processes together."""
        return self._nominal[[row for row, t in self._terms.items() if t == term]].sum(axis=0)

    def _scales(self, offsets: Array) -> tuple[Array, Array]:
        """Returns the measured parameters' factor on each sample, and its derivatives."""
        bases = (np.append(offsets, 1.0)[self._places] - self._knots).clip(*self._limits)
        others = bases[:, [1, 0, 0]] * bases[:, [2, 2, 1]]
        is_its_own = self._places == np.arange(len(offsets))[:, None, None]
        return bases.prod(axis=1, keepdims=True), (is_its_own * others).sum(axis=2, keepdims=True)

    def _rates(self, pulls: Array) -> tuple[Array, Array]:
        """The logarithm of each parameter's factor on each sample and channel, and its slope."""
        within = pulls.clip(-1, 1)[:, None]
        terms = np.stack([within**_POWERS, _POWERS * within ** (_POWERS - 1)])
        factor, slope = np.einsum("nki,kipc->nkpc", terms, self._coefficients)
        slope, factor = np.where(factor > -0.999, slope, 0.0), np.maximum(1 + factor, 1e-3)
        beyond = np.where(pulls[:, None, None] > 0, self._logs[:, 0], -self._logs[:, 1])
        outside = np.abs(pulls)[:, None, None] >= 1
        return (
            np.where(outside, beyond * pulls[:, None, None], np.log(factor)),
            np.where(outside, beyond, slope / factor),
        )

    def __call__(self, parameters: Array) -> Expected:
        ends = np.cumsum([len(self.constrained), len(self.free)])
        pulls, free, offsets = np.split(parameters, ends)
        logs, log_derivatives = self._rates(pulls)
        total = logs.sum(axis=0)[:, self._channel] + np.tensordot(free, self._free, 1)
        factors = np.exp(total.clip(-50, 50))
        a = pulls.clip(-1, 1)
        # HistFactory's interpolation code 4p.
        bend = a * a * (15 - 10 * a * a + 3 * a**4) / 8 + np.abs(pulls - a)
        bend_slope = a * (30 - 40 * a * a + 18 * a**4) / 8
        linear = self._nominal + np.tensordot(pulls, self._odd, 1)
        shapes = linear + np.tensordot(bend, self._even, 1)
        scales, scale_derivatives = self._scales(offsets)
        by_offset = scale_derivatives * (factors * shapes)
        factors *= scales
        yields = factors * shapes
        by_rate = log_derivatives[..., self._channel] * yields
        jacobian = np.concatenate([by_rate, self._free * yields, by_offset])
        jacobian[: len(pulls)] += factors * (self._odd + bend_slope[:, None, None] * self._even)
        totals, of_totals = self._kinds @ yields, self._kinds @ jacobian
        return Expected(totals[0], of_totals[:, 0], totals[1:], of_totals[:, 1:])
