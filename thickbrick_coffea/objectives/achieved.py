"""What a fit achieves on events that its templates have not seen.

To first order a fit adds up the counts of its cells with weights u = (V + Σ δδᵀ)⁻¹ s, which it
takes from its templates. With the true s, V and δ, its error on the signal is then

    √( Σ u²V + Σ (u·δ)² ) / u·s.

Each fold stands in for the truth, under the weights from the other folds. Noise in the templates
lets a fit claim more, but can only lower this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from .._util.arrays import Array, divide
from ..histograms.dense import BACKGROUND, SIGNAL
from ..problem.slices import VARIANCE
from .objective import Objective


class Fold(NamedTuple):
    """The rows of all cells of a fit, each shaped (row, cell) and scaled to the whole sample."""

    #: Without the fold, which gives the templates, and with it.
    templates: Array
    whole: Array
    #: The fold's own signal, background and MC variance, as the density models estimate them.
    nominal: Array
    #: The derivatives in the coefficients of any background functions.
    free: Array


class Achieved(NamedTuple):
    """The precision of some parameters, which for a search is Z², and how noise moves it."""

    value: float
    #: What the templates of the other folds claim.
    claimed: float
    #: For each fold, the derivatives in its signal and in its variance V, by cell.
    by_signal: list[Array]
    by_variance: list[Array]
    #: One σ of each independent fluctuation that only the scatter between the folds shows.
    scatter: Array


@dataclass(frozen=True)
class LinearFit:
    """A single fit, whose cells have the variance V = b + Σw² + `signal_share`·s."""

    signal_share: float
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
        return background + self.counts_mc * mc_variance + self.signal_share * signal.clip(0)

    def _least_squares(self, cells: Array, free: Array) -> tuple[Array, Array]:
        prior = np.where(self.profiles | (self.prior < 1), self.prior, 1e12)
        several = self.parameters > 0
        measured = np.ones(self.parameters) if several else None
        objective = Objective(
            partial(_information, self), self.parameters, several, prior, None, measured=measured
        )
        return objective.least_squares(cells, free)

    def _columns(self, cells: Array) -> tuple[Array, Array]:
        """Returns the derivatives in the tested parameters, and in the nuisance parameters."""
        tested, nuisances = np.split(cells[VARIANCE + 1 :], [self.parameters])
        return tested if self.parameters else cells[[SIGNAL]], nuisances

    def _precision(self, variances: Array) -> float:
        usable = (variances > 0)[self.powers > 0].all()
        return float(np.prod(variances.clip(1e-300) ** -self.powers)) if usable else 0.0

    def claimed(self, cells: Array, free: Array) -> float:
        """Returns the precision that a fit expects of itself."""
        return self._precision(self._least_squares(cells, free)[1].diagonal()[: len(self.powers)])

    def noise_shares(self, folds: Sequence[Fold]) -> Array:
        """Returns the share of the fit's precision on each nuisance parameter that comes from the
        noise in its shifts."""
        shares = []
        for fold in folds:
            variances = self._least_squares(fold.templates, fold.free)[1].diagonal()
            rest, whole = (divide(self._columns(c)[1], c[BACKGROUND]) for c in fold[:2])
            noise = (len(folds) - 1) * ((whole - rest) * fold.templates[BACKGROUND]) ** 2
            information = divide(noise, self.variance(*fold.templates[: VARIANCE + 1])).sum(axis=1)
            shares.append(information * variances[len(self.powers) :][: len(self.prior)])
        return np.asarray(np.mean(shares, axis=0))

    def achieved(self, folds: Sequence[Fold]) -> Achieved:
        """Returns the precision on the folds' own events. A single fold gives it in sample."""
        count, tested = len(folds), len(self.powers)
        constrained = self.prior >= 1
        weights, posteriors, claims = [], [], []
        moves, noise, scatters = [], [], []
        for fold in folds:
            u, covariance = self._least_squares(fold.templates, fold.free)
            u = u[:tested]
            trained, whole = (
                u @ np.vstack(self._columns(c)).T for c in (fold.templates, fold.whole)
            )
            # A free parameter is in truth at its nominal value, so no noise in its column counts.
            excess = (whole - trained) * (count - 1) * np.r_[np.ones(tested), constrained]
            weights.append(u)
            moves.append(trained + excess * count / max(count - 1, 1))
            noise.append(excess)
            scatters.append(u * self.variance(*fold.nominal) @ u.T)
            claims.append(covariance.diagonal()[:tested])
            nuisances = slice(tested, tested + len(self.prior))
            posteriors.append(
                covariance[nuisances, nuisances] if self.profiles else np.eye(len(self.prior))
            )

        # The estimates are calibrated, so that each follows its own parameter alone.
        response, biases = np.split(np.mean(moves, axis=0), [tested], axis=1)
        calibration = np.linalg.pinv(response)
        biases = calibration @ biases / np.sqrt(self.prior)
        noise = (
            calibration @ (noise - np.mean(noise, axis=0)) / np.sqrt(max(count * (count - 1), 1))
        )
        of_response, of_biases = np.split(noise, [tested], axis=2)
        statistical = calibration @ np.mean(scatters, axis=0) @ calibration.T

        # Where the fit measures a parameter, it corrects for its own templates' noise, which the
        # data lacks: that adds to the bias. Where it does not, the noise only inflates the square.
        kept = np.eye(len(self.prior)) - 2 * np.mean(posteriors, axis=0)
        of_noise = np.einsum("kip,pq,kjq->ij", of_biases, kept, of_biases, optimize=True)
        covariance = statistical + biases @ biases.T + of_noise
        variances = np.maximum(covariance.diagonal(), statistical.diagonal())
        variances = variances * (response.diagonal() > 0) * (statistical.diagonal() > 0)
        value = self._precision(variances)

        slopes = -value * divide(self.powers, variances)
        weights = [calibration @ u for u in weights]
        first_order = 2 * (of_biases * biases).sum(axis=2) @ slopes
        if self.parameters:
            first_order -= 2 * (of_response * covariance).sum(axis=2) @ slopes
        second_order = np.einsum("kip,lip,i->kl", of_biases, of_biases, slopes).ravel()
        student = stdtrit(max(count - 1, 1), ndtr(1))
        return Achieved(
            value,
            self._precision(np.mean(claims, axis=0)),
            [(0 if self.parameters else 2 * value) * u[0] for u in weights],
            [slopes @ u**2 for u in weights],
            np.r_[student * first_order, np.sqrt(2) * second_order],
        )


def _information(fit: LinearFit, signal: Array, background: Array, variance: Array) -> Array:
    return divide(signal**2, fit.variance(signal, background, variance)) * (background > 0)
