"""Backgrounds that are the exponential of a polynomial in x, with free coefficients."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from .._util.names import unused_name
from ..binning.grid import Grid
from ..histograms.by_dataset import SUMW
from ..histograms.yields import RegionYields, Yields, add_years
from ..samples.records import NOMINAL
from .description import StoredModel, matches

FITTED = "background"
#: Simulation that gives less than this share of the data in the sidebands is not the continuum.
_LEAST_SIMULATED_SHARE = 0.25


class BackgroundFit(NamedTuple):
    """How well the function describes one category's background."""

    #: From the MC errors, outside the blind window.
    chi2: float
    ndf: int
    #: The signal strength that a fit finds in the background alone, over the error on it.
    spurious_signal: float
    #: How much of that MC noise alone would give, as one σ.
    spurious_noise: float

    def passes(self, most: float) -> bool:
        return abs(self.spurious_signal) - 2 * self.spurious_noise <= most


class Fitted(NamedTuple):
    """For arrays of categories. The first is by bin, and the others are as in `BackgroundFit`."""

    background: Array
    chi2: Array
    spurious_signal: Array
    spurious_noise: Array


class BackgroundFunction:
    def __init__(self, grid: Grid, model: StoredModel) -> None:
        assert model.background_function is not None
        if grid.smooth_axis is None:
            raise InputError("A background_function needs a continuous axis, but there is none.")
        self.grid, edges, window = grid, np.array(grid.x.edges), model.blind_window
        self._known = np.ones(grid.x.size, bool) if window is None else ~grid.x.select(window)
        u = (2 * grid.x.centres - edges[0] - edges[-1]) / (edges[-1] - edges[0])
        self.terms = np.polynomial.legendre.legvander(u, model.background_function)
        self._widths = np.diff(edges)
        #: For each value of the further axes.
        self.ndf = int(self._known.sum()) - self.terms.shape[1]
        if self.ndf < 2:
            raise InputError(
                f"A background_function of degree {model.background_function} needs at least "
                f"{self.terms.shape[1] + 2} bins outside the blind window. Use more bins, or a "
                "lower degree."
            )

    @property
    def known_bins(self) -> Array:
        """Which bins of the grid lie outside the blind window."""
        along = self.grid.smooth_axis or 0
        return self._known[np.unravel_index(np.arange(self.grid.size), self.grid.shape)[along]]

    def _solve(self, weights: Array, values: Array) -> Array:
        """The polynomial, by bin, of weighted least squares. `values` come times the weights."""
        matrix = (self.terms.T * weights[..., None, :]) @ self.terms
        ridge = (1e-12 * weights.sum(axis=-1) + 1e-300)[..., None, None] * np.eye(len(self.terms.T))
        coefficients = np.linalg.solve(matrix + ridge, (values @ self.terms)[..., None])
        return coefficients[..., 0] @ self.terms.T

    def _fitted(self, events: Array, used: Array) -> Array:
        """By maximum likelihood, to the bins that are used, which run along the last axis."""
        total = np.maximum((events * used).sum(axis=-1, keepdims=True), 0)
        mean = total * self._widths / self._widths[used].sum()
        for _ in range(12):  # iteratively reweighted least squares, with damped steps
            step = self._solve(mean * used, (events - mean) * used)
            damping = np.maximum(np.abs(step).max(axis=-1, keepdims=True) / 1.5, 1)
            mean = mean * np.exp(step / damping)
            if np.abs(step).max(initial=0) < 1e-6:
                break
        return mean

    def __call__(self, cells: Array) -> Fitted:
        """From the signal, the background and its variance, shaped (3, bin, category)."""
        signal, background, variance = np.moveaxis(self.grid.along_x(cells), 2, -1)
        background, variance = background * self._known, variance * self._known
        mean = self._fitted(background, self._known)
        # The part of the signal that the function cannot take up.
        distinct = divide(signal, mean) - self._solve(mean, signal * (mean > 0))
        information = (distinct**2 * mean).sum(axis=(0, -1))
        event_weight = divide(variance.sum(axis=-1), background.sum(axis=-1))
        noise = mean * event_weight[..., None] * self._known
        misfit, error = (background - mean) * self._known, np.sqrt(information)
        return Fitted(
            self._by_bin(mean),
            divide(misfit**2, np.maximum(noise, variance)).sum(axis=(0, -1)),
            divide((distinct * misfit).sum(axis=(0, -1)), error),
            divide(np.sqrt((distinct**2 * noise).sum(axis=(0, -1))), error),
        )

    def derivatives(self, fitted: Array) -> Array:
        """Returns those of a background shaped (..., category, bin) in the coefficients of every
        category, shaped (..., coefficient, cell)."""
        others = self.grid.size // self.grid.x.size
        by_label = block_diag(*[self.terms] * others).reshape(others, self.grid.x.size, -1)
        terms = block_diag(*[self.grid.from_along_x(by_label).T] * fitted.shape[-2])
        return terms * fitted.reshape(*fitted.shape[:-2], 1, -1)

    def _by_bin(self, values: Array) -> Array:
        return self.grid.from_along_x(np.moveaxis(values, -1, 1))

    def shapes(self, nominal: Array) -> Array:
        """Returns the polynomials but the first, such that they leave the total about as it is."""
        terms = self.terms[:, 1:] - np.average(self.terms[:, 1:], axis=0, weights=nominal)
        return (terms / np.abs(terms).max(axis=0, initial=0)).T

    def is_hidden(self, process: Yields) -> bool:
        """Returns whether the blind window hides most of a process, as it does a peak."""
        by_bin = np.abs(process.sums[NOMINAL][SUMW].sum(axis=0))
        most = (1 + np.average(~self._known, weights=self._widths)) / 2
        return bool(by_bin[~self.known_bins].sum() > most * by_bin.sum())


def with_fitted_background(
    region: RegionYields, model: StoredModel
) -> tuple[RegionYields, list[BackgroundFit]]:
    """Returns the region with a smooth background, which comes last, in place of the continuum.

    Backgrounds that peak stay beside it. With a blind window, it is fitted to the collision data
    if the simulation lacks most of the sidebands' events; all that is simulated then stays too.
    """
    function = BackgroundFunction(region.grid, model)
    zero = 0 * region.yields[0].sums[NOMINAL]

    def total(processes: Iterable[Yields]) -> Array:
        return sum((process.sums[NOMINAL] for process in processes), zero)

    def with_role(role: str) -> list[Yields]:
        return [process for process in region.yields if process.role == role]

    continuum = {
        name
        for name, process in add_years(with_role("background")).items()
        if not (matches(name, model.peaking) or function.is_hidden(process))
    }
    replaced = [process for process in with_role("background") if process.process in continuum]
    if moved := [process.process for process in replaced if process.terms(model.parameters)]:
        raise InputError(
            f"The measured parameters change {listing(moved)}, which the background_function would "
            "replace. List that under peaking, or let them change the signal alone."
        )
    source, data = total(replaced), total(with_role("data"))
    simulated, seen = (sums[SUMW][:, function.known_bins].sum() for sums in (source, data))
    if model.blind_window and simulated < _LEAST_SIMULATED_SHARE * seen:
        continuum = set()
        source = data + total(with_role("background")) * [[[-1]], [[1]]]
    elif not source.any():
        raise InputError(
            "There is no background for the function to describe. To fit it to collision data, "
            "add that data and give a blind_window."
        )
    fitted = function(np.r_[total(with_role("signal"))[[SUMW]], source].swapaxes(1, 2))
    ndf = function.ndf * (region.grid.size // region.grid.x.size)
    fits = [
        BackgroundFit(float(chi2), ndf, float(spurious), float(noise))
        for chi2, spurious, noise in zip(*fitted[1:4], strict=True)
    ]
    others = [p for p in region.yields if p.role != "background" or p.process not in continuum]
    name = unused_name(FITTED, {process.process for process in others})
    smooth = Yields(name, "background", {NOMINAL: np.stack([fitted.background.T, zero[SUMW]])})
    return replace(region, yields=[*others, smooth], bin_edges=()), fits
