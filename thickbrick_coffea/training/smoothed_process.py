"""One process's yields and shifts, smoothed along the score as far as its events allow.

A fit with nuisance parameters is sensitive to each process in its thinnest cells, where a few
simulated events decide. The events at lower scores and in the neighbouring bins know more.

log(yield) = shape(t) + offset(x) + tilt(x)·t + bend(x)·t², where t is the standardised score.
How freely the shape may bend, and the tilt and bend may change with x, is set by the marginal
likelihood. Whatever scatter the model cannot explain brings the raw sums back in.
"""

import itertools

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, cho_factor, cho_solve

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.dense import LeftOut
from ..histograms.process_sums import ProcessSlices, ProcessSums
from .logistic import event_weights, roughness, settled

_SPLINES, _GROUPS = 16, 48
_LEAST_EVENTS, _MOST_BINS = 200, 160
#: The widths of the priors to choose from: of the shape's third differences, and of the drift in x.
_WIDTHS = list(itertools.product((0.001, 0.01, 0.1, 0.4, 2.0), (0.002, 0.02, 0.06, 0.25, 1.2)))


class ProcessSmoother:
    """It is set up on all folds, and then treats any of them alike."""

    def __init__(self, sums: Array, logits: Array, grid: Grid) -> None:
        """`sums` holds Σw and Σw² by bin and slice."""
        #: The share of the raw sums in the result.
        self.raw_share = 1.0
        used = np.flatnonzero(sums[SUMW2].any(axis=0))
        events = divide(max(sums[SUMW].sum(), 0) ** 2, sums[SUMW2].sum())
        if len(used) < 2 * _SPLINES or events < _LEAST_EVENTS or grid.size > _MOST_BINS:
            return
        self._span = slice(used[0], used[-1] + 1)
        sums, t = sums[..., self._span], logits[self._span]
        self._weights = event_weights(sums, len(t) / 50)[0]
        # Slices differ in width, and the model is of a density.
        self._log_widths = np.log(np.gradient(t).clip(1e-9))
        counts = sums[SUMW] / self._weights
        size = np.abs(counts).sum(axis=0)
        mean = np.average(t, weights=size)
        z = (t - mean) / (np.average((t - mean) ** 2, weights=size) ** 0.5 or 1.0)
        knots = z[0] + (z[-1] - z[0]) / (_SPLINES - 3) * np.arange(-3, _SPLINES + 1)
        self._shape = BSpline.design_matrix(z.clip(knots[3], knots[-4]), knots, 3).toarray()
        self._local = np.stack([np.ones_like(z), z.clip(-6, 6), z.clip(-4, 4) ** 2 / 2])
        self._starts = np.unique(np.linspace(0, len(t), _GROUPS, endpoint=False).astype(int))
        self._drift = roughness(grid).toarray() + np.eye(grid.size) / grid.size
        self._terms = np.zeros(_SPLINES + 3 * grid.size)
        self._terms[_SPLINES::3] = np.log(
            (counts.sum(axis=1).clip(0.1)) / self._exposure().sum(axis=1)
        )
        self._prior = self._precision(*_WIDTHS[-1])
        self._terms = self._fitted(counts)
        self._prior = self._most_likely_prior(counts)
        self._terms = self._fitted(counts)
        self.raw_share = self._unexplained(counts, self._counts(self._terms))

    def _exposure(self) -> Array:
        """Turns a density of weight into counts."""
        return np.exp(self._log_widths) * self._weights.mean(axis=1, keepdims=True) / self._weights

    def _counts(self, terms: Array) -> Array:
        log = self._shape @ terms[:_SPLINES] + terms[_SPLINES:].reshape(-1, 3) @ self._local
        return self._exposure() * np.exp(log.clip(-60, 40))

    def _precision(self, shape: float, drift: float) -> Array:
        third = np.diff(np.eye(_SPLINES), 3, axis=0)
        local = np.kron(self._drift, np.diag([0, 1, 1])) / drift**2
        return block_diag(third.T @ third / shape**2, local) + 1e-4 * np.eye(len(self._terms))

    def _grouped(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _newton(self, terms: Array, observed: Array) -> tuple[Array, Array]:
        """The gradient and the curvature of the log-likelihood, without the priors."""
        counts = self._counts(terms)
        expected = self._grouped(counts)
        residual = counts * np.repeat(
            observed / expected - 1, np.diff(self._starts, append=counts.shape[1]), -1
        )
        gradient = np.r_[residual.sum(axis=0) @ self._shape, (residual @ self._local.T).ravel()]
        local = counts[:, None] * self._local
        across = (local @ self._shape).reshape(-1, _SPLINES)
        curvature = block_diag(
            (self._shape.T * counts.sum(axis=0)) @ self._shape, *(local @ self._local.T)
        )
        curvature[_SPLINES:, :_SPLINES], curvature[:_SPLINES, _SPLINES:] = across, across.T
        return gradient, curvature

    def _fitted(self, counts: Array) -> Array:
        observed, terms = settled(self._grouped(counts)), self._terms

        def cost(terms: Array) -> float:
            expected = self._grouped(self._counts(terms))
            return float(
                (expected - observed * np.log(expected)).sum() + terms @ self._prior @ terms / 2
            )

        current = cost(terms)
        for _ in range(50):
            gradient, curvature = self._newton(terms, observed)
            gradient -= self._prior @ terms
            step = np.linalg.solve(curvature + self._prior, gradient)
            decrement = gradient @ step
            while (trial := cost(terms + step)) > current and np.abs(step).max() > 1e-6:
                step /= 2
            terms, current = terms + step, trial
            if decrement < 1e-2:
                break
        return terms

    def _most_likely_prior(self, counts: Array) -> Array:
        gradient, curvature = self._newton(self._terms, settled(self._grouped(counts)))
        pull = gradient + curvature @ self._terms

        def evidence(prior: Array) -> float:
            factor = cho_factor(curvature + prior)
            volume = np.log(np.diag(cho_factor(prior)[0])).sum() - np.log(np.diag(factor[0])).sum()
            return float(pull @ cho_solve(factor, pull) / 2 + volume)

        return max((self._precision(*widths) for widths in _WIDTHS), key=evidence)

    def _unexplained(self, counts: Array, expected: Array) -> float:
        """The share of the scatter about the model that is no noise, on the worst of three
        scales."""
        worst = 1.0
        for merged in (
            lambda v: v.sum(axis=0),
            self._grouped,
            lambda v: self._grouped(v)[:, ::-1].cumsum(axis=1)[:, 3::4],
        ):
            seen, mean = merged(counts), merged(expected)
            if (enough := np.maximum(seen, mean) > 5).any():
                scatter = np.mean((seen - mean)[enough] ** 2 / ((seen + mean)[enough].clip(1) / 2))
                worst = max(worst, scatter - np.sqrt(8 / enough.sum()))
        return 1 - 1 / worst

    def __call__(self, sums: Array, folds_scale: float) -> Array:
        """The model's Σw and Σw², for sums that were scaled up by so much for the missing folds."""
        if self.raw_share == 1:
            return sums
        counts = self._counts(self._fitted(sums[SUMW, :, self._span] / self._weights / folds_scale))
        yields = counts * self._weights
        totals = sums[SUMW].sum(axis=-1, keepdims=True)
        yields *= divide(totals, yields.sum(axis=-1, keepdims=True))
        smooth = np.zeros_like(sums)
        smooth[..., self._span] = yields, np.abs(yields) * self._weights
        return np.where(totals > 0, smooth, sums)


class ShiftSmoother:
    """Smooths each variation's relative shift from block to block, as cross-validation asks for."""

    _PENALTIES = np.geomspace(1e-2, 1e7, 10)

    def __init__(self, nominal: Array, shifts: Array, centres: Array) -> None:
        """`nominal` holds Σw and Σw² by bin and block, and `shifts` is (variation, bin, block)."""
        self._events = divide(np.maximum(nominal[SUMW], 0) ** 2, nominal[SUMW2])
        slopes = np.diff(np.eye(len(centres)), axis=0) / np.diff(centres).clip(1e-3)[:, None]
        bends = np.diff(slopes, axis=0)
        # A little penalty on the slope, too, settles a bin whose events are all in one block.
        stiffness = self._PENALTIES[:, None, None] * (bends.T @ bends) + 1e-3 * slopes.T @ slopes
        weights = (self._events + 1e-6)[..., None] * np.eye(len(centres))
        self._hats = np.linalg.solve(weights + stiffness[:, None], weights[None])
        ratios = divide(shifts, nominal[SUMW])
        misfit = [
            (self._events * (ratios - self._apply(hat, ratios)) ** 2).sum(axis=(1, 2))
            for hat in self._hats
        ]
        freedom = ((1 - np.einsum("pbjj->pbj", self._hats)) * (self._events > 0)).sum(axis=(1, 2))
        self._chosen = (np.array(misfit) / freedom.clip(1e-9)[:, None] ** 2).argmin(axis=0)

    @staticmethod
    def _apply(hat: Array, ratios: Array) -> Array:
        return (hat @ ratios.transpose(1, 2, 0)).transpose(2, 0, 1)

    def __call__(self, nominal: Array, smooth: Array, shifts: Array) -> Array:
        """Shifts on the smooth Σw, with the same total in each bin as those on the raw one."""
        ratios = divide(shifts, nominal)
        ratios = np.where(nominal > 0, ratios, divide(shifts.sum(-1), nominal.sum(-1))[..., None])
        for penalty in np.unique(self._chosen):
            own = self._chosen == penalty
            ratios[own] = self._apply(self._hats[penalty], ratios[own])
        found = np.maximum(ratios, -1) * smooth
        missing = (shifts - found).sum(axis=-1, keepdims=True)
        total = smooth.sum(axis=-1, keepdims=True)
        return np.where(total > 0, found + missing * divide(smooth, total), shifts)


class SmoothedProcesses:
    """All processes of a region, for any set of folds."""

    def __init__(self, sums: ProcessSums, smoothable: bool) -> None:
        self.sums, logits, whole = sums, sums.dense.middles, sums.without(())
        centres = sums.by_block(logits) / sums.by_block(np.ones_like(logits))
        self._nominal = [
            ProcessSmoother(one.nominal * smoothable, logits, sums.layout.grid.fine_bins)
            for one in whole
        ]
        self._shifts = [
            ShiftSmoother(sums.by_block(one.nominal), one.shifts, centres)
            if smoothable and len(one.shifts) and len(centres) > 3
            else None
            for one in whole
        ]
        self._cache: dict[LeftOut, list[tuple[ProcessSlices, Array]]] = {}

    def without(self, left_out: LeftOut, most_raw: float = 1.0) -> list[ProcessSlices]:
        """`most_raw` bounds the share of the raw sums, where a model is better than none."""
        sums, folds = self.sums, self.sums.layout.folds
        if left_out not in self._cache:
            pairs = zip(sums.without(left_out), self._nominal, strict=True)
            scale = folds / (folds - len(left_out))
            self._cache[left_out] = [(raw, smoother(raw.nominal, scale)) for raw, smoother in pairs]
        found = []
        for (raw, model), smoother, of_shifts in zip(
            self._cache[left_out], self._nominal, self._shifts, strict=True
        ):
            nominal, shifts = (
                model + min(smoother.raw_share, most_raw) * (raw.nominal - model),
                raw.shifts,
            )
            if of_shifts is not None:
                shifts = of_shifts(
                    sums.by_block(raw.nominal[SUMW]), sums.by_block(nominal[SUMW]), shifts
                )
            found.append(ProcessSlices(nominal, shifts))
        return found
