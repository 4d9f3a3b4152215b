"""The fit to second order: what the search for cuts maximises, and the held-out figures try out.

Each cell has a weight W, and a *column* d for each signal and each nuisance parameter: the change
in its expected events. The information on all parameters is the Gram matrix Σ W·d·dᵀ, plus their
priors. A signal's Z² is one over its variance, and the objective is the mean of log Z² over the
signals. A measured parameter takes a signal's place, with one over its squared error for Z². W is
chosen so that a cell by itself gives exactly its test statistic.

The rows of the cells are those of `problem.slices`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._util.arrays import Array, divide
from ...fit.likelihood import inverse
from ...histograms.dense import BACKGROUND, SIGNAL
from ..problem.slices import FURTHER_ROWS, MC_VARIANCE
from .distances import Distance

#: What a cell adds by itself, from its signal, its background and that one's MC variance.
Statistic = Callable[[Array, Array, Array], Array]

_FIRST_COLUMN: int = FURTHER_ROWS.start
_STEP = 1e-6
#: Moves each of s, b and the variance in turn, for the derivatives of W.
_STEPS = 1 + _STEP * np.eye(4, 3, -1).T


@dataclass(frozen=True)
class CellDistance:
    """One of the paper's distances. MC statistics widen the variance from b to b + Σw²."""

    distance: Distance
    mc_statistics: bool
    factor: float = 1.0

    def __call__(self, signal: Array, background: Array, variance: Array) -> Array:
        with np.errstate(all="ignore"):
            gain = background * self.distance.function(np.maximum(signal, 0.0) / background)
            if self.mc_statistics:
                gain *= background / (background + variance)
        return np.where(background > 0, self.factor * gain, 0.0)


def fisher_information(signal: Array, background: Array, variance: Array) -> Array:
    """Returns what a cell tells of the signal's strength, if the signal is there."""
    return divide(signal**2, signal + background + variance) * (background > 0)


@dataclass(frozen=True)
class Objective:
    """Without single signals or nuisance parameters, Z² is just the sum of the statistic."""

    statistic: Statistic
    #: How many rows hold single signals. With none, the total signal is the only one.
    signals: int = 0
    #: Whether they are strengths in one fit. Otherwise each is a hypothesis with a fit of its own.
    together: bool = False
    #: The precision of each nuisance parameter's constraint.
    prior: Array = field(default_factory=lambda: np.zeros(0))
    #: The cells that no cut changes, shaped (row, cell).
    fixed: Array | None = None
    #: In a discovery the parameters must raise the background from b to s + b. That takes a step of
    #: s if they add to it, as shapes do, and of b·log(1 + s/b) if they multiply it, as rates do.
    #: The signal's column is then the geometric mean of the two.
    discovery: bool = False
    #: If those are measured parameters and no strengths: the weight of each in the mean. It is a
    #: half where the column is that of a square.
    measured: Array | None = None
    #: Set by `about`: the sums of columns that each signal's Z² rests on, over its Z.
    residuals: Array | None = None

    @property
    def rows(self) -> int:
        """How many rows of the cells it reads."""
        return _FIRST_COLUMN + self.signals + len(self.prior)

    @property
    def is_a_sum(self) -> bool:
        """Whether each cell adds to it by itself."""
        return self.rows == _FIRST_COLUMN

    @property
    def _tested(self) -> int:
        """How many of a fit's columns are signals."""
        return self.signals if self.together else 1

    @property
    def _importance(self) -> Array:
        return np.ones(self._tested) if self.measured is None else self.measured

    def _columns(self, cells: Array) -> Array:
        """Turns cells shaped (row, ..., cell) into columns shaped (..., fit, column, cell)."""
        rows = np.moveaxis(cells, 0, -2)[..., None, :, :]
        if self.together:
            return rows[..., _FIRST_COLUMN : self.rows, :]
        if not self.signals:
            return rows[..., [SIGNAL, *range(_FIRST_COLUMN, self.rows)], :]
        signals = rows[..., _FIRST_COLUMN : _FIRST_COLUMN + self.signals, :].swapaxes(-2, -3)
        nuisances = rows[..., _FIRST_COLUMN + self.signals : self.rows, :]
        return np.concatenate([signals, nuisances.repeat(self.signals, axis=-3)], axis=-2)

    def _inputs(self, cells: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Returns the signal of each fit, the background and its variance: (..., fit, cell)."""
        background = cells[BACKGROUND][..., None, :]
        signal = cells[SIGNAL][..., None, :]
        if self.measured is None:
            signal = columns[..., : self._tested, :].sum(axis=-2)
        # Without signal, W is its limit for a small one.
        least = 1e-8 * np.abs(background) + 1e-100
        return np.maximum(signal, least), background, cells[MC_VARIANCE][..., None, :].clip(0)

    def _factors(self, signal: Array, background: Array, variance: Array) -> tuple[Array, Array]:
        """Returns W, and the factor on the signals' columns."""
        shrinkage = np.ones_like(signal)
        if self.discovery:
            ratio = signal / np.maximum(background, 1e-6 * signal)
            shrinkage = np.sqrt(np.log1p(ratio) / ratio)
        return self.statistic(signal, background, variance) / (shrinkage * signal) ** 2, shrinkage

    def _weighted(self, cells: Array, free: Array | None = None) -> tuple[Array, Array]:
        """Returns W, shaped (..., fit, 1, cell), and the columns."""
        columns = self._columns(cells)
        weights, shrinkage = self._factors(*self._inputs(cells, columns))
        parts = [
            columns[..., : self._tested, :] * shrinkage[..., None, :],
            columns[..., self._tested :, :],
        ]
        if free is not None:
            parts.append(free[..., None, :, :].repeat(columns.shape[-3], axis=-3))
        return weights[..., None, :], np.concatenate(parts, axis=-2)

    def _gram(self, cells: Array, free: Array | None = None) -> Array:
        weights, columns = self._weighted(cells, free)
        return (weights * columns) @ columns.swapaxes(-1, -2)

    @cached_property
    def _constant(self) -> Array:
        prior = np.diag(np.r_[np.zeros(self._tested), self.prior])
        if self.fixed is None or not self.fixed.size:
            return prior
        return prior + self._gram(self.fixed)

    def _profiled(self, gram: Array) -> tuple[Array, Array]:
        """Returns each signal's Z², and the sum of columns that no other parameter can mimic."""
        size = self._constant.shape[-1]
        gram[..., :size, :size] += self._constant
        identity = np.eye(gram.shape[-1])
        # A parameter that nothing measures would make the matrix singular.
        gram += (1e-10 * gram + 1e-200) * identity
        unit = np.broadcast_to(identity[:, : self._tested], (*gram.shape[:-1], self._tested))
        covariance = np.linalg.solve(gram, unit).swapaxes(-1, -2)
        variance = np.diagonal(covariance, axis1=-2, axis2=-1)
        return 1 / variance, covariance / variance[..., None]

    def value(self, cells: Array, free: Array | None = None) -> Array:
        """Returns the objective of cells shaped (row, ..., cell).

        `free` holds further columns without a prior, shaped (..., column, cell).
        """
        squared, _ = self._profiled(self._gram(cells, free))
        return (self._importance * _signed_log(squared)).mean(axis=(-2, -1))

    def least_squares(self, cells: Array, free: Array) -> tuple[Array, Array]:
        """Returns the weights that a single fit gives to the counts of cells shaped (row, cell),
        shaped (parameter, cell), and the covariance of its parameters. The signals come first."""
        (weights,), (columns,) = self._weighted(cells, free)
        prior = np.r_[np.zeros(self._tested), self.prior, np.zeros(len(free))]
        covariance = inverse((weights * columns) @ columns.T + np.diag(prior))
        return covariance @ (weights * columns), covariance

    def value_and_gradient(self, cells: Array) -> tuple[float, Array]:
        """Returns the objective of cells shaped (row, cell), and its derivative in each entry."""
        columns = self._columns(cells).copy()
        inputs = self._inputs(cells, columns)
        stepped = (x * steps[:, None, None] for x, steps in zip(inputs, _STEPS, strict=True))
        weights, shrinkage = self._factors(*stepped)
        signals = columns[:, : self._tested].copy()
        columns[:, : self._tested] *= shrinkage[0, :, None]
        squared, mixtures = self._profiled(
            (columns * weights[0, :, None]) @ columns.swapaxes(-1, -2)
        )

        # Z² = Σ W·residual² + the priors' terms, and is least at this mixture of the columns. So
        # the mixture may be held fixed in the derivative.
        residuals = mixtures @ columns
        scaled = residuals * (self._importance / np.abs(squared) / squared.size)[..., None]
        by_column = 2 * weights[0, :, None] * (mixtures.swapaxes(-1, -2) @ scaled)
        by_signals = by_column[:, : self._tested]
        changes = (residuals * scaled).sum(axis=1) * (weights[1:] - weights[0])
        changes += (by_signals * signals).sum(axis=1) * (shrinkage[1:] - shrinkage[0])
        by_signal, by_background, by_variance = (
            change / (_STEP * x + 1e-300) for change, x in zip(changes, inputs, strict=True)
        )
        gradient = np.zeros_like(cells)
        gradient[BACKGROUND] = by_background.sum(axis=0)
        gradient[MC_VARIANCE] = by_variance.sum(axis=0)
        rows = slice(_FIRST_COLUMN, _FIRST_COLUMN + self.signals) if self.signals else [SIGNAL]
        if self.measured is None:
            by_signals = by_signals * shrinkage[0, :, None] + by_signal[:, None]
        else:
            gradient[SIGNAL] = by_signal[0]
        gradient[rows] = by_signals.reshape(-1, cells.shape[-1])
        gradient[_FIRST_COLUMN + self.signals :] = by_column[:, self._tested :].sum(axis=0)
        return float((self._importance * _signed_log(squared)).mean()), gradient

    def about(self, cells: Array) -> Objective:
        """Returns the objective with the fit of these cells held fixed, which makes it a sum."""
        if self.is_a_sum:
            return self
        squared, mixtures = self._profiled(self._gram(cells))
        scales = np.sqrt(self._importance / np.abs(squared))
        return replace(self, residuals=mixtures * scales[..., None])

    def gain(self, cells: Array) -> Array:
        """Returns what each cell adds, for an objective that is a sum or was made one."""
        if self.residuals is None:
            return self.statistic(cells[SIGNAL], cells[BACKGROUND], cells[MC_VARIANCE].clip(0))
        weights, columns = self._weighted(cells[: self.rows].reshape(self.rows, -1))
        gain = (weights * np.square(self.residuals @ columns)).sum(axis=(0, 1))
        return gain.reshape(cells.shape[1:])


def _signed_log(values: Array) -> Array:
    """Rises with its argument, also for a distance whose sum is negative."""
    return np.sign(values) * np.log(np.abs(values))
