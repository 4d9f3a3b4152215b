"""The expected events of each process at any x and outputs, by multinomial logistic regression.

Each process has one class, or one for each output that responds to it most. The density of a class
is the exponential of a linear function of the outputs' logarithms, plus a term for the bin. That
undoes a classifier's class balance and its overconfidence exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..._util.arrays import ODD_OFFSET, Array, divide
from ...categorizer.combination import MOST_EXPONENT
from ...histograms.by_dataset import SUMW
from ...histograms.dense import LeftOut
from ...solvers.curves import polynomial_terms
from .events import OutputEvents

_EVENTS = 32_000  # in the regression, which has few parameters
_RIDGE = 0.3


class Recalibration(NamedTuple):
    weights: Array
    #: Shaped (bin, class).
    offsets: Array
    #: Shaped (process, class): 1 where the class is of that process.
    members: Array
    #: The bins of some events, and the expected events of each process that each stands for.
    bins: Array
    yields: Array

    def density(self, features: Array, bins: Array) -> Array:
        """Shaped (process, event)."""
        exponents = self.weights @ features + self.offsets.T.take(bins, axis=1)
        return self.members @ np.exp(exponents.clip(-MOST_EXPONENT, MOST_EXPONENT))


class Recalibrator:
    def __init__(self, events: OutputEvents) -> None:
        self._events, count = events, len(events.processes)
        size = np.abs(events.nominal.weight)
        shares = softmax(events.features, axis=0) if events.logits else events.nominal.outputs
        totals = np.bincount(events.process, size, count)
        #: The mean of each output in each process.
        self.means = np.array(
            [divide(np.bincount(events.process, size * one, count), totals) for one in shares]
        )
        owners = self.means.argmax(axis=1)
        pairs = [
            (process, output)
            for process in range(count)
            for output in np.flatnonzero(owners == process).tolist()
            or [int(self.means[:, process].argmax())]
        ]
        self.classes, outputs = np.array(pairs).T
        self._members = 1.0 * np.equal.outer(np.arange(count), self.classes)
        self._identity = np.eye(len(events.outputs))[outputs]
        # Heavy events are all taken, and light ones at even steps through their sorted outputs. A
        # hash would draw anew wherever another CPU rounds the classifier's last digit differently.
        wanted = divide(size, totals[events.process]) * _EVENTS / count
        self._chance = np.minimum(wanted, 1.0)
        order = np.lexsort([*events.nominal.outputs, events.bin, events.process])
        steps = np.floor(np.cumsum(self._chance[order]) + ODD_OFFSET)
        self._taken = order[np.diff(steps, prepend=0) > 0]
        self._latest: Array | None = None

    @property
    def signal_outputs(self) -> list[int]:
        """Those that respond most to a signal; at least the one that favours signals most."""
        is_signal = self._events.is_signal
        own = np.flatnonzero(is_signal[self.means.argmax(axis=1)]).tolist()
        contrast = self.means[:, is_signal].mean(axis=1) - self.means[:, ~is_signal].mean(axis=1)
        return own or [int(contrast.argmax())]

    def __call__(self, left_out: LeftOut) -> Recalibration:
        events, count = self._events, len(self._members)
        weights = events.weights(left_out)[SUMW]
        own = self._taken[weights[self._taken] != 0]
        process, bins = events.process[own], events.bin[own]
        weight = np.abs(weights[own]) / self._chance[own]
        # Each process counts as its effective number of events, whatever its cross section.
        balance = divide(
            np.bincount(process, weight, count), np.bincount(process, weight**2, count)
        )
        weight *= balance[process]
        present = events.by_bin_and_process(np.abs(weights))
        expected = events.by_bin_and_process(weights).clip(1e-3 * present)
        mass = np.log(present * balance + 0.05)
        terms = self._terms_of_x(mass)
        design = np.r_[events.features[:, own], terms.T[:, bins]]
        prior = np.c_[self._identity, np.zeros((len(self.classes), terms.shape[1]))]
        start = prior if self._latest is None else self._latest
        base = mass[:, self.classes]
        self._latest = fitted = self._fitted(design, base.T[:, bins], process, weight, start, prior)

        slopes, by_term = np.split(fitted, [len(events.outputs)], axis=1)
        shares = self._members @ softmax(fitted @ design + base.T[:, bins], axis=0) * weight
        explained = np.array([np.bincount(bins, one, len(mass)) for one in shares]).T
        factors = np.where(explained > 0, divide(expected, explained), divide(1.0, balance))
        # A process with no simulated event in a bin is rare there, but not impossible.
        factors = np.where(present > 0, factors, divide(1.0, balance)).clip(1e-100)
        offsets = base + terms @ by_term.T + np.log(factors)[:, self.classes]
        return Recalibration(slopes, offsets, self._members, bins, shares.T * factors[bins])

    def _terms_of_x(self, mass: Array) -> Array:
        """These take out what the outputs know of x, where it was among the classifier's inputs."""
        is_signal, terms = self._events.is_signal, polynomial_terms(self._events.grid)
        ratio = logsumexp(mass[:, is_signal], axis=1) - logsumexp(mass[:, ~is_signal], axis=1)
        terms = np.c_[terms, ratio - ratio.mean()]
        terms = terms[:, np.abs(terms).max(axis=0) > 1e-9]
        return terms / np.abs(terms).max(axis=0) * 3

    def _fitted(
        self, design: Array, base: Array, process: Array, weight: Array, start: Array, prior: Array
    ) -> Array:
        """Fisher scoring, with its step halved until the cost falls."""
        is_own = self._members[process].T
        same = self._members.T @ self._members
        count, terms = start.shape
        products = (design[:, None, ::4] * design[:, ::4] * (4 * weight[::4])).reshape(terms**2, -1)

        def cost(values: Array) -> tuple[float, Array, Array]:
            shares = softmax(values @ design + base, axis=0).clip(1e-200)
            own = (shares * is_own).sum(axis=0)
            return (
                float(_RIDGE * np.square(values - prior).sum() / 2 - weight @ np.log(own)),
                shares,
                own,
            )

        values, (current, shares, own) = start, cost(start)
        for _ in range(50):
            gradient = (shares * (is_own / own - 1) * weight) @ design.T - _RIDGE * (values - prior)
            # A quarter of the events tell the curvature well enough.
            some = shares[:, ::4]
            pairs = some[:, None] * some * (same[..., None] / (same @ some) - 1)
            curvature = (pairs.reshape(count**2, -1) @ products.T).reshape(
                count, count, terms, terms
            )
            curvature = curvature.swapaxes(1, 2).reshape(count * terms, -1) + _RIDGE * np.eye(
                count * terms
            )
            step = np.linalg.solve(curvature, gradient.ravel()).reshape(count, terms)
            if (gradient * step).sum() < 0.05:
                break
            while (trial := cost(values + step))[0] > current and np.abs(step).max() > 1e-6:
                step /= 2
            values, (current, shares, own) = values + step, trial
        return values
