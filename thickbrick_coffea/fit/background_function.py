"""Backgrounds that are the exponential of a polynomial in x, with free coefficients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError
from ..binning.grid import Grid
from ..histograms.by_dataset import SUMW
from ..histograms.yields import RegionYields, Yields
from ..samples.records import NOMINAL
from .description import StoredModel

FITTED = "background"
#: HistFactory has no free shapes. A constraint this wide, as a share of the yield, does as well.
SHAPE_PRIOR = 3.0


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
        self.terms, self._widths = (
            np.polynomial.legendre.legvander(u, model.background_function),
            np.diff(edges),
        )
        #: For each value of the further axes.
        self.ndf = int(self._known.sum()) - self.terms.shape[1]
        if self.ndf < 2:
            raise InputError(
                f"A background_function of degree {model.background_function} needs at least "
                f"{self.terms.shape[1] + 2} bins outside the blind window. Use more bins, or a "
                f"lower degree."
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
        return (
            np.linalg.solve(matrix + ridge, (values @ self.terms)[..., None])[..., 0] @ self.terms.T
        )

    def _fitted(self, events: Array, used: Array) -> Array:
        """By maximum likelihood, to the bins that are used, which run along the last axis."""
        total = np.maximum((events * used).sum(axis=-1, keepdims=True), 0)
        mean = total * self._widths / self._widths[used].sum()
        for _ in range(12):
            step = self._solve(mean * used, (events - mean) * used)
            mean = mean * np.exp(
                step / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / 1.5, 1)
            )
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
        noise = (
            mean * divide(variance.sum(axis=-1), background.sum(axis=-1))[..., None] * self._known
        )
        misfit, error = (background - mean) * self._known, np.sqrt(information)
        return Fitted(
            self._by_bin(mean),
            divide(misfit**2, np.maximum(noise, variance)).sum(axis=(0, -1)),
            divide((distinct * misfit).sum(axis=(0, -1)), error),
            divide(np.sqrt((distinct**2 * noise).sum(axis=(0, -1))), error),
        )

    def slopes_in_events(self, fitted: Array, slopes: Array) -> Array:
        """Turns a figure's slopes in the fitted background, shaped (bin, category), into those in
        the events that it was fitted to."""
        mean, own = np.moveaxis(self.grid.along_x(np.stack([fitted, slopes])), 2, -1)
        return self._by_bin(self._solve(mean * self._known, mean * own) * self._known)

    def _by_bin(self, values: Array) -> Array:
        return self.grid.from_along_x(np.moveaxis(values, -1, 1))

    def shapes(self, nominal: Array) -> list[Array]:
        """Up and down for each coefficient but the first, with the same total as the nominal."""
        terms = self.terms[:, 1:] - np.average(self.terms[:, 1:], axis=0, weights=nominal)
        terms *= SHAPE_PRIOR / np.abs(terms).max(axis=0, initial=0)
        return [nominal * (1 + np.outer([1, -1], term)) for term in terms.T]


def with_fitted_background(
    region: RegionYields, model: StoredModel
) -> tuple[RegionYields, list[BackgroundFit]]:
    """The region with one smooth background, which is fitted to the data if there is no other."""
    function, zero = BackgroundFunction(region.grid, model), 0 * region.yields[0].sums[NOMINAL]
    totals = {
        role: sum((one.sums[NOMINAL] for one in region.yields if one.role == role), zero)
        for role in ("signal", "background", "data")
    }
    from_data = not totals["background"].any()
    if from_data and model.blind_window is None:
        raise InputError(
            "There is no background. To fit the function to collision data, give a blind_window."
        )
    source = totals["data" if from_data else "background"]
    found = function(np.r_[totals["signal"][[SUMW]], source].swapaxes(1, 2))
    smooth = Yields(FITTED, "background", {NOMINAL: np.stack([found.background.T, zero[SUMW]])})
    ndf = function.ndf * (region.grid.size // region.grid.x.size)
    fits = [
        BackgroundFit(float(chi2), ndf, float(a), float(b))
        for chi2, a, b in zip(*found[1:4], strict=True)
    ]
    others = [one for one in region.yields if one.role != "background"]
    return replace(region, yields=[*others, smooth], bin_edges=()), fits
