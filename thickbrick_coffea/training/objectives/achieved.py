"""What a fit achieves on events that its templates have not seen.

To first order a fit adds up the counts of its cells with weights u = (V + Σ δδᵀ)⁻¹ s, which it
takes from its templates. With the true s, V and δ, its error on the signal is then

    √( Σ u²V + Σ (u·δ)² ) / u·s.

Each fold stands in for the truth, under the weights from the other folds. Noise in the templates
lets a fit claim more, but can only lower this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ..._util.arrays import Array, divide
from ...histograms.dense import BACKGROUND, SIGNAL
from ..problem.slices import FURTHER_ROWS, MC_VARIANCE, YIELD_ROWS
from .objective import Objective, Statistic

_STEP = 1e-4


class Fold(NamedTuple):
    """The rows of all cells of a fit, shaped (row, cell) and scaled to the whole sample."""

    #: Without the fold, which gives the templates, and with it.
    templates: Array
    whole: Array
    #: The first three rows of both, as the density models estimate them.
    smoothed: Array
    #: The derivatives in the coefficients of any background functions.
    free: Array


class Achieved(NamedTuple):
    """The precision of some parameters, which for a search is Z², and how noise moves it."""

    value: float
    #: What the templates of the other folds claim.
    claimed: float
    #: For each fold, the derivatives in the signal and in the background of each cell.
    derivatives: list[Array]
    #: One σ of each independent fluctuation that only the scatter between the folds shows.
    scatter: Array
    #: The same for all fluctuations, in pieces that do not depend on the cells.
    by_fold: Array
    #: For each fold, the weights u of the cells, shaped (parameter, cell).
    weights: list[Array]

    @property
    def noise_factor(self) -> float:
        """What unlimited simulation would multiply it by. Noise adds as much to what a fit claims
        as it takes from what the fit achieves, so that figure is their geometric mean."""
        return float(np.sqrt(divide(self.claimed, self.value)))


@dataclass(frozen=True)
class LinearFit:
    """A single fit. V is such that s² / V is the `statistic` of a cell by itself."""

    statistic: Statistic
    counts_mc: bool
    #: How many rows hold strengths or measured parameters. With none, the signal is tested.
    parameters: int
    #: The power of each one's precision in the figure.
    powers: Array
    #: The precision of each nuisance parameter's constraint, which is under 1 if it is free.
    prior: Array
    #: Whether the fit moves the constrained parameters. They vary in truth either way.
    profiles: bool = True

    def variance(self, signal: Array, background: Array, mc_variance: Array) -> Array:
        """Returns V of each cell."""
        mc_variance = self.counts_mc * mc_variance.clip(0)
        plain = np.abs(background) + mc_variance
        signal = np.maximum(signal, 1e-6 * plain)
        exact = divide(signal**2, np.nan_to_num(self.statistic(signal, background, mc_variance)))
        # Where negative weights nearly cancel a background, the statistic has no meaning.
        return np.where(exact > 0, np.minimum(exact, 3 * (plain + signal)), plain + signal)

    def _information(self, signal: Array, background: Array, variance: Array) -> Array:
        return divide(signal**2, self.variance(signal, background, variance)) * (background > 0)

    def _least_squares(self, cells: Array, free: Array) -> tuple[Array, Array]:
        prior = np.where(self.profiles | (self.prior < 1), self.prior, 1e12)
        several = self.parameters > 0
        measured = np.ones(self.parameters) if several else None
        objective = Objective(self._information, self.parameters, several, prior, measured=measured)
        return objective.least_squares(cells, free)

    def _columns(self, cells: Array) -> Array:
        """Returns the derivatives in the tested parameters, and then in the nuisance parameters."""
        return (
            cells[FURTHER_ROWS]
            if self.parameters
            else np.delete(cells, [BACKGROUND, MC_VARIANCE], 0)
        )

    def _precision(self, variances: Array) -> float:
        usable = (variances > 0)[self.powers > 0].all()
        return float(np.prod(variances.clip(1e-300) ** -self.powers)) if usable else 0.0

    def claimed(self, cells: Array, free: Array) -> float:
        """Returns the precision that a fit expects of itself."""
        return self._precision(self._least_squares(cells, free)[1].diagonal()[: len(self.powers)])

    def noise_shares(self, folds: Sequence[Fold]) -> Array:
        """Returns the share of the fit's precision on each nuisance parameter that comes from the
        noise in its shifts."""
        nuisances = slice(len(self.powers), len(self.powers) + len(self.prior))
        shares = []
        for fold in folds:
            variances = self._least_squares(fold.templates, fold.free)[1].diagonal()
            rest, whole = (divide(self._columns(cells), cells[BACKGROUND]) for cells in fold[:2])
            noise = (len(folds) - 1) * ((whole - rest) * fold.templates[BACKGROUND]) ** 2
            information = divide(noise, self.variance(*fold.templates[YIELD_ROWS])).sum(axis=1)
            shares.append(information[nuisances] * variances[nuisances])
        return np.asarray(np.mean(shares, axis=0))

    def _tried(self, fold: Fold, folds: int) -> tuple[Array, Array, Array, Array, Array]:
        """Returns the weights u and the covariance of the fit to the templates; on the fold's own
        events, u·s and u·δ, and Σ u²V; and the part of u·s and u·δ that is the fold's noise."""
        tested = len(self.powers)
        u, covariance = self._least_squares(fold.templates, fold.free)
        u = u[:tested].copy()  # a view would keep the rows of all nuisance parameters
        rest, whole = (u @ self._columns(cells).T for cells in fold[:2])
        # A free parameter is in truth at its nominal value, so no noise in its column counts.
        change = (whole - rest) * np.r_[np.ones(tested), self.prior >= 1]
        without, with_fold = (self.variance(*cells) for cells in fold.smoothed)
        variance = without + folds * (with_fold - without)
        size = tested + len(self.prior)
        return (
            u,
            covariance[:size, :size],
            rest + folds * change,
            u * variance @ u.T,
            (folds - 1) * change,
        )

    def achieved(self, folds: Sequence[Fold]) -> Achieved:
        """Returns the precision on the folds' own events. A single fold gives it in sample."""
        count, tested = len(folds), len(self.powers)
        weights, *tried = zip(*(self._tried(fold, count) for fold in folds), strict=True)
        fitted, moves, statistical, _ = (np.mean(values, axis=0) for values in tried)

        # Each estimate is calibrated by its response to its own parameter. The others are in truth
        # at their nominal values, so one that cannot be measured does not spoil the rest.
        response, biases = np.split(moves, [tested], axis=1)
        calibration = np.diag(divide(1.0, response.diagonal()))
        biases = calibration @ biases / np.sqrt(self.prior)
        statistical = calibration @ statistical @ calibration.T
        noise = calibration @ (tried[-1] - np.mean(tried[-1], axis=0))
        pairs = count * (count - 1) or 1
        of_response, of_biases = np.split(noise / pairs**0.5, [tested], 2)

        # Where the fit measures a parameter, it corrects for its own templates' noise, which the
        # data lacks: that adds to the bias. Where it does not, the noise only inflates the square.
        identity = np.eye(len(self.prior))
        signs = identity - 2 * (fitted[tested:, tested:] if self.profiles else identity)
        of_noise = (of_biases @ signs @ of_biases.swapaxes(1, 2)).sum(axis=0)
        covariance = statistical + biases @ biases.T + of_noise
        variances = np.maximum(covariance.diagonal(), statistical.diagonal())
        variances = variances * (response.diagonal() > 0) * (statistical.diagonal() > 0)
        value = self._precision(variances)

        by_variance = -value * divide(self.powers, variances)
        first_order = 2 * (of_biases * biases).sum(axis=2) @ by_variance
        by_response = -2 * np.einsum("kii,ii->ki", of_response, covariance) @ by_variance
        of_statistics = np.einsum("kii,ii->ki", tried[2] - np.mean(tried[2], 0), calibration**2)
        whole = first_order + by_response + of_statistics @ by_variance / pairs**0.5
        first_order += by_response * bool(self.parameters)
        second_order = np.einsum("kip,lip,i->kl", of_biases, of_biases, by_variance).ravel()
        derivatives = []
        for fold, uncalibrated in zip(folds, weights, strict=True):
            u = calibration @ uncalibrated
            derivatives.append(by_variance @ u**2 * self._variance_derivatives(fold.smoothed[1]))
            derivatives[-1][SIGNAL] += 0 if self.parameters else 2 * value * u[0]
        student = stdtrit(max(count - 1, 1), ndtr(1))
        scatter, by_fold = (np.r_[student * k, 2**0.5 * second_order] for k in (first_order, whole))
        claimed = self._precision(fitted.diagonal()[:tested])
        calibrated = [calibration @ u for u in weights]
        return Achieved(value, claimed, derivatives, scatter, by_fold, calibrated)

    def _variance_derivatives(self, cells: Array) -> Array:
        """Returns those of V in the signal and in the background, which Σw² grows with."""
        moved = cells * (1 + _STEP * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1]]))[..., None]
        variance, *others = self.variance(*moved.swapaxes(0, 1))
        return divide(others - variance, _STEP * cells[[SIGNAL, BACKGROUND]])
