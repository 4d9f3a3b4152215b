"""The expected events of each process at any x and outputs, by multinomial logistic regression.

Each process has one class, or one for each output that responds to it most. The density of a class
is the exponential of a linear function of the outputs' logarithms, plus a term for the bin. That
undoes a classifier's class balance and its overconfidence exactly.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..._util.arrays import ODD_OFFSET, Array, divide
from ..._util.numerics import newton_minimum
from ...categorizer.combination import MOST_EXPONENT
from ...histograms.by_dataset import SUMW
from ...histograms.dense import LeftOut
from .events import OutputEvents

_EVENTS = 32_000  # in the regression, which has few parameters
_RIDGE = 0.3


class Recalibration(NamedTuple):
    """The fitted regression. Its weights are shaped (class, output)."""

    weights: Array
    #: Shaped (bin, class).
    offsets: Array
    #: Shaped (process, class): 1 where the class is of that process.
    members: Array
    #: The bins of some events, and the expected events of each process that each stands for.
    bins: Array
    yields: Array

    def density(self, features: Array, bins: Array) -> Array:
        """Returns the density of each process at some events, shaped (process, event)."""
        exponents = self.weights @ features + self.offsets.T.take(bins, axis=1)
        return self.members @ np.exp(exponents.clip(-MOST_EXPONENT, MOST_EXPONENT))


class Recalibrator:
    """Fits the regression on any folds. Without `by_bin`, its densities do not depend on x."""

    def __init__(self, events: OutputEvents, *, by_bin: bool = True) -> None:
        self._events = events
        self._by_bin = by_bin
        count = len(events.processes)
        size = np.abs(events.nominal.weight)
        shares = softmax(events.features, axis=0) if events.logits else events.nominal.outputs
        totals = np.bincount(events.process, size, count)
        # The mean of each output in each process.
        self._means = divide([np.bincount(events.process, size * s, count) for s in shares], totals)
        owners = self._means.argmax(axis=1)
        pairs = [
            (process, output)
            for process in range(count)
            for output in np.flatnonzero(owners == process).tolist()
            or [int(self._means[:, process].argmax())]
        ]
        self.classes, outputs = np.array(pairs).T
        self._members = 1.0 * np.equal.outer(np.arange(count), self.classes)
        self._identity = np.eye(len(events.outputs))[outputs]

    @property
    def signal_outputs(self) -> list[int]:
        """The outputs that respond most to a signal; at least the one that favours signals most."""
        responding = np.flatnonzero(self._events.is_signal[self._means.argmax(axis=1)]).tolist()
        return responding or self.rising_outputs[:1]

    @cached_property
    def rising_outputs(self) -> list[int]:
        """The outputs that are higher for the signal than for the background, the clearest first.
        It holds at least one."""
        view = self._events.nominal
        signal, background = (
            np.average(
                view.outputs, axis=1, weights=np.abs(view.weight) * (view.label == label) + 1e-300
            )
            for label in (1, 0)
        )
        order = np.argsort(background - signal, kind="stable").tolist()
        return [k for k in order if signal[k] > background[k]] or order[:1]

    @cached_property
    def _order(self) -> Array:
        events = self._events
        return np.lexsort([*events.nominal.outputs, events.bin, events.process])

    def _subsample(self, size: Array) -> tuple[Array, Array]:
        """Returns some events, and the weights that make up for the others.

        Heavy events are all taken, and light ones at even steps through their sorted outputs.
        """
        process = self._events.process
        share = divide(size, np.bincount(process, size)[process])
        chance = np.minimum(share * _EVENTS / len(self._members), 1.0)
        steps = np.floor(np.cumsum(chance[self._order]) + ODD_OFFSET)
        taken = self._order[np.diff(steps, prepend=0) > 0]
        return taken, size[taken] / chance[taken]

    def __call__(self, left_out: LeftOut) -> Recalibration:
        events = self._events
        count = len(self._members)
        weights = events.weights(left_out)[SUMW]
        taken, weight = self._subsample(np.abs(weights))
        process = events.process[taken]
        # Each process counts as its effective number of events, whatever its cross section.
        balance = divide(*(np.bincount(process, w, count) for w in (weight, weight**2)))
        weight *= balance[process]

        size = events.grid.size if self._by_bin else 1
        cell = events.bin % size * count + events.process
        present = np.bincount(cell, np.abs(weights), size * count).reshape(size, count)
        expected = (
            np.bincount(cell, weights, size * count).reshape(size, count).clip(1e-3 * present)
        )
        bins = events.bin[taken] % size
        mass = np.log(present * balance + 0.05)
        terms = self._terms_of_x(mass) if self._by_bin else np.full((1, 1), 3.0)
        design = np.r_[events.features[:, taken], terms.T[:, bins]]
        prior = np.c_[self._identity, np.zeros((len(self.classes), terms.shape[1]))]
        base = mass[:, self.classes]
        fitted = self._fitted(design, base.T[:, bins], process, weight, prior)

        slopes, by_term = np.split(fitted, [len(events.outputs)], axis=1)
        shares = self._members @ softmax(fitted @ design + base.T[:, bins], axis=0) * weight
        explained = np.array([np.bincount(bins, share, size) for share in shares]).T
        # A process with no simulated event in a bin is rare there, but not impossible.
        known = (explained > 0) & (present > 0)
        factors = np.where(known, divide(expected, explained), divide(1.0, balance)).clip(1e-100)
        offsets = base + terms @ by_term.T + np.log(factors)[:, self.classes]
        offsets = np.broadcast_to(offsets, (events.grid.size, len(self.classes)))
        return Recalibration(slopes, offsets, self._members, bins, shares.T * factors[bins])

    def _terms_of_x(self, mass: Array) -> Array:
        """Returns terms that take out what the outputs know of x, if it was among their inputs."""
        grid = self._events.grid
        is_signal = self._events.is_signal
        ratio = logsumexp(mass[:, is_signal], axis=1) - logsumexp(mass[:, ~is_signal], axis=1)
        columns = [np.ones(grid.size), ratio - ratio.mean()]
        for component, values in zip(grid.components, grid.centres, strict=True):
            if component.continuous:
                u = (values - values.mean()) / (component.edges[-1] - component.edges[0])
                columns += [u, u * u]
            else:
                columns += [values == value for value in component.centres[1:]]
        terms = np.array([column for column in columns if np.abs(column).max() > 1e-9], float).T
        return terms / np.abs(terms).max(axis=0) * 3

    def _fitted(
        self, design: Array, base: Array, process: Array, weight: Array, prior: Array
    ) -> Array:
        """Returns the best coefficients, by Fisher scoring."""
        of_its_process = self._members[process].T
        same_process = self._members.T @ self._members
        count, terms = prior.shape
        # A quarter of the events tell the curvature well enough.
        products = (design[:, None, ::4] * design[:, ::4] * (4 * weight[::4])).reshape(terms**2, -1)

        def cost(values: Array) -> tuple[float, tuple[Array, Array]]:
            shares = softmax(values @ design + base, axis=0).clip(1e-200)
            likelihood = (shares * of_its_process).sum(axis=0)
            penalty = _RIDGE * np.square(values - prior).sum() / 2
            return float(penalty - weight @ np.log(likelihood)), (shares, likelihood)

        def derivatives(values: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shares, likelihood = state
            residuals = shares * (of_its_process / likelihood - 1) * weight
            some = shares[:, ::4]
            pairs = some[:, None] * some * (same_process[..., None] / (same_process @ some) - 1)
            blocks = (pairs.reshape(count**2, -1) @ products.T).reshape(count, count, terms, terms)
            curvature = blocks.swapaxes(1, 2).reshape(prior.size, -1) + _RIDGE * np.eye(prior.size)
            return _RIDGE * (values - prior) - residuals @ design.T, curvature

        return newton_minimum(prior, cost, derivatives, 0.05)
