"""Whether the collision data that may be seen agrees with the model."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from .._util.arrays import Array
from .._util.notes import Note
from .channels import Channel
from .likelihood import Likelihood

#: A p-value under this gives a warning.
_LEAST_P = 0.01


def about_agreement(channels: Sequence[Channel], visible: Array) -> list[Note]:
    """Returns the saturated model's test (Baker and Cousins, NIM 221, 437), after a fit of all
    nuisance parameters to the visible bins. It is a warning if the data disagrees."""
    if not visible.any():
        return []
    data = np.concatenate([channel.data for channel in channels]) * visible
    fit = Likelihood(channels)
    free = fit.nominal.background_jacobian[len(fit.predict.constrained) :][: len(fit.predict.free)]
    ndf = visible.sum() - (np.linalg.matrix_rank(free[:, visible]) if len(free) else 0)

    def deviance(strength: float) -> float:
        return fit.profile(strength, data, visible).deviance

    chi2, signal = deviance(1), "with the measured parameters at their nominal values"
    if not fit.predict.measured:
        chi2, signal = min(deviance(0), chi2), "with the signal or without it"
    # While blind, a free signal could absorb any disagreement in cells that hold little of it.
    if visible.all() and fit.signal.any() and not fit.predict.measured:
        highest = 1 + np.max(data / fit.background) * fit.background.sum() / abs(fit.signal).sum()
        chi2 = min(chi2, minimize_scalar(deviance, bounds=(0, highest)).fun)
        ndf, signal = ndf - 1, "with a free signal strength"
    if ndf < 1:
        return [Note("The visible data cannot test the model: free parameters fit all its bins.")]
    p = chdtrc(ndf, chi2)
    text = (
        f"The visible data {'DISAGREES' if p < _LEAST_P else 'agrees'} with the simulation: a fit "
        f"{signal} gives χ²/ndf = {chi2:.1f}/{ndf}, or p = {p:.2g}."
    )
    remedy = " Check the weights, and whether the model lacks a background or an uncertainty."
    return [Note(text + remedy * bool(p < _LEAST_P), is_warning=bool(p < _LEAST_P))]
