"""One process's yields and shifts, smoothed along the score as far as its events allow.

A tight cell often holds no simulated event of a process whose events are rare and heavy. Its raw
sums then show too little background and too small an MC error, and Z comes out too high. The events
at lower scores and in the neighbouring bins know better:

    log(density) = shape(t) + offset(x) + tilt(x)·t + bend(x)·t², where t is the standardised score.

The marginal likelihood sets how freely the shape may bend, and the tilt and bend may change with x.
Whatever scatter the model cannot explain brings the raw sums back in.
"""

from functools import reduce

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve

from ..._util.arrays import Array, divide
from ..._util.numerics import added_into, cumulative_shares, newton_minimum
from ...binning.grid import Grid
from ...histograms.by_dataset import SUMW, SUMW2
from ...histograms.process_sums import ProcessSlices, ProcessSums
from .event_counts import event_weights, settled

_SPLINES = 16
_GROUPS = 48  # the regression sees neighbouring slices merged into so many
_LEAST_EVENTS = 50
#: On a finer axis, neighbouring bins share a shape. Other axes cannot be merged so.
_MOST_ALONG_X, _MOST_BINS = 48, 160
#: The widths of the priors to choose from: of the shape's third differences, and of the drift in x.
_SHAPE_WIDTHS = (0.001, 0.01, 0.1, 0.4, 2.0)
_DRIFT_WIDTHS = (0.002, 0.02, 0.06, 0.25, 1.2)
_THIRD_DIFFERENCES = np.diff(np.eye(_SPLINES), 3, axis=0)
#: Over more blocks than this, a shift is a line between a few knots.
_MOST_BLOCKS, _KNOTS = 40, 8
_SHIFT_PENALTIES = np.geomspace(1e-2, 1e7, 10)


class DensityModel:
    """A penalised Poisson regression. Its priors are chosen on the sums that it is set up with."""

    def __init__(
        self, sums: Array, logits: Array, grid: Grid, scale: float, base: Array | None = None
    ) -> None:
        """`sums` holds Σw and Σw² by bin and slice, scaled up by `scale` for missing folds. With a
        `base` by bin and slice, the model is of their ratio to that."""
        self._group_of_bin, shape = _groups_of_bins(sums, grid)
        by_bin, sums = sums, self._by_group(sums)
        used = np.flatnonzero(sums[SUMW2].any(axis=0))
        # The density goes on beyond the last event, where the tightest cells lie.
        margin = len(used) // 6
        margin = margin if base is None else len(logits)
        self._span = slice(max(used[0] - margin, 0), used[-1] + 1 + margin)
        sums = sums[..., self._span]
        score = logits[self._span]
        self._weights = event_weights(sums, len(score) / 50)[0]
        # Slices differ in width, and events in weight. This turns a density into counts.
        relative_weights = self._weights / self._weights.mean(axis=1, keepdims=True)
        self._base = np.gradient(score).clip(1e-9) if base is None else base
        by_group = self._base if base is None else self._by_group(base[None])[0]
        self._exposure = by_group / relative_weights
        counts = sums[SUMW] / self._weights / scale

        events = np.abs(counts).sum(axis=0)
        centred = score - np.average(score, weights=events)
        t = centred / (np.average(centred**2, weights=events) ** 0.5 or 1.0)
        knots = t[0] + (t[-1] - t[0]) / (_SPLINES - 3) * np.arange(-3, _SPLINES + 1)
        self._shape = BSpline.design_matrix(t.clip(knots[3], knots[-4]), knots, 3).toarray()
        self._local = np.stack([np.ones_like(t), t.clip(-6, 6), t.clip(-4, 4) ** 2 / 2])
        self._starts = np.unique(np.linspace(0, len(t), _GROUPS, endpoint=False).astype(int))
        self._group_sizes = np.diff(self._starts, append=len(t))
        drift = _roughness(grid, shape) + np.eye(len(counts)) / len(counts)
        self._drift = np.kron(drift, np.diag([0, 1, 1]))

        observed = settled(self._grouped(counts))
        self._terms = self._first_terms(counts, t)
        self._prior = self._precision(_SHAPE_WIDTHS[-1], _DRIFT_WIDTHS[-1])
        self._terms = self._fitted(observed)
        self._prior = self._most_likely_prior(observed)
        self._terms = self._fitted(observed)
        unit = self._weights[self._group_of_bin] * scale
        counts, expected = (
            estimate[SUMW, :, self._span] / unit for estimate in (by_bin, self(by_bin, scale))
        )
        groupings = (
            lambda values: values.sum(axis=0),
            self._grouped,
            lambda values: self._grouped(values)[:, ::-1].cumsum(axis=1)[:, 3::4],
        )
        #: The share of the raw sums that the model needs beside it.
        self.raw_share = max(_unexplained(add(counts), add(expected)) for add in groupings)

    @staticmethod
    def suits(sums: Array, grid: Grid) -> bool:
        """Returns whether there are enough events and slices for it, and few enough bins."""
        events = divide(max(sums[SUMW].sum(), 0) ** 2, sums[SUMW2].sum())
        slices = sums[SUMW2].any(axis=0).sum()
        others = grid.size // (1 if grid.smooth_axis is None else grid.x.size)
        return bool(slices >= _SPLINES and events >= _LEAST_EVENTS and others <= _MOST_BINS)

    def _by_group(self, sums: Array) -> Array:
        groups = self._group_of_bin
        return added_into(groups, sums) if groups.max() + 1 < len(groups) else sums

    def _first_terms(self, counts: Array, t: Array) -> Array:
        """Returns the terms of a bell with the right total in each bin, to start the fit from."""
        terms = np.zeros(_SPLINES + 3 * len(counts))
        terms[:_SPLINES] = np.linalg.lstsq(self._shape, -np.sqrt(4 + t * t) * 2, rcond=None)[0]
        totals = self._counts(terms).sum(axis=1)
        terms[_SPLINES::3] = np.log(counts.sum(axis=1).clip(0.1) / totals)
        return terms

    def _linear(self, terms: Array) -> Array:
        return self._shape @ terms[:_SPLINES] + terms[_SPLINES:].reshape(-1, 3) @ self._local

    def _onto_terms(self, values: Array) -> Array:
        return np.concatenate([values.sum(axis=0) @ self._shape, (values @ self._local.T).ravel()])

    def _counts(self, terms: Array) -> Array:
        return self._exposure * np.exp(self._linear(terms).clip(-60, 40))

    def _grouped(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _precision(self, shape_width: float, drift_width: float) -> Array:
        prior = 1e-4 * np.eye(len(self._terms))
        prior[:_SPLINES, :_SPLINES] += _THIRD_DIFFERENCES.T @ _THIRD_DIFFERENCES / shape_width**2
        prior[_SPLINES:, _SPLINES:] += self._drift / drift_width**2
        return prior

    def _gradient(self, counts: Array, observed: Array) -> Array:
        excess = observed / self._grouped(counts) - 1
        return self._onto_terms(counts * np.repeat(excess, self._group_sizes, axis=-1))

    def _curvature(self, counts: Array) -> Array:
        local = counts[:, None] * self._local
        across = local.reshape(-1, counts.shape[1]) @ self._shape
        curvature = np.zeros_like(self._prior)
        curvature[:_SPLINES, :_SPLINES] = (self._shape.T * counts.sum(axis=0)) @ self._shape
        curvature[_SPLINES:, :_SPLINES] = across
        curvature[:_SPLINES, _SPLINES:] = across.T
        places = _SPLINES + np.arange(3 * len(counts)).reshape(-1, 3)
        curvature[places[:, :, None], places[:, None]] = local @ self._local.T
        return curvature

    def _fitted(self, observed: Array) -> Array:
        def cost(terms: Array) -> tuple[float, Array]:
            counts = self._counts(terms)
            expected = self._grouped(counts)
            misfit = (expected - observed * np.log(expected)).sum()
            return float(misfit + terms @ self._prior @ terms / 2), counts

        def derivatives(terms: Array, counts: Array) -> tuple[Array, Array]:
            gradient = self._prior @ terms - self._gradient(counts, observed)
            return gradient, self._curvature(counts) + self._prior

        return newton_minimum(self._terms, cost, derivatives, 0.1)

    def _most_likely_prior(self, observed: Array) -> Array:
        counts = self._counts(self._terms)
        curvature = self._curvature(counts)
        pull = self._gradient(counts, observed) + curvature @ self._terms

        def evidence(shape_width: float, drift_width: float) -> float:
            prior = self._precision(shape_width, drift_width)
            factor = cho_factor(curvature + prior, check_finite=False)
            volume = np.log(np.diag(np.linalg.cholesky(prior)) / np.diag(factor[0])).sum()
            return float(pull @ cho_solve(factor, pull, check_finite=False) / 2 + volume)

        drift = max(_DRIFT_WIDTHS, key=lambda width: evidence(_SHAPE_WIDTHS[-2], width))
        shape = max(_SHAPE_WIDTHS, key=lambda width: evidence(width, drift))
        return self._precision(shape, drift)

    def __call__(self, sums: Array, scale: float) -> Array:
        """Returns the model's Σw and Σw², fitted to these sums, with their total in each bin."""
        counts = self._by_group(sums)[SUMW, :, self._span] / self._weights / scale
        terms = self._fitted(settled(self._grouped(counts)))
        yields = self._base * np.exp(self._linear(terms).clip(-60, 40))[self._group_of_bin]
        totals = sums[SUMW].sum(axis=-1, keepdims=True)
        yields *= divide(totals, yields.sum(axis=-1, keepdims=True))
        smooth = np.zeros_like(sums)
        smooth[SUMW, :, self._span] = yields
        smooth[SUMW2, :, self._span] = np.abs(yields) * self._weights[self._group_of_bin]
        return np.where(totals > 0, smooth, sums)


def _groups_of_bins(sums: Array, grid: Grid) -> tuple[Array, tuple[int, ...]]:
    """Returns the group of each bin, and how many groups there are along each axis. They are
    narrow where the events lie."""
    size = 1 if grid.smooth_axis is None else grid.x.size
    most = max(min(_MOST_ALONG_X, _MOST_BINS * size // grid.size), 1)
    if grid.smooth_axis is None or size <= most:
        return np.arange(grid.size), grid.shape
    events = grid.along_x(np.sqrt(sums[[SUMW2]].sum(axis=-1)))[0].sum(axis=0)
    shares = cumulative_shares(events + events.mean()) * (1 - 1e-9)
    along_x = np.unique((shares * most).astype(np.intp), return_inverse=True)[1]
    places = list(np.unravel_index(np.arange(grid.size), grid.shape))
    places[grid.smooth_axis] = along_x[places[grid.smooth_axis]]
    shape = tuple(int(place.max()) + 1 for place in places)
    return np.ravel_multi_index(places, shape), shape


def _roughness(grid: Grid, shape: tuple[int, ...]) -> Array | float:
    """Returns the precision of a random walk over the groups that wanders by 1 across each axis."""
    terms = []
    for axis, (component, size) in enumerate(zip(grid.components, shape, strict=True)):
        factors: list[Array] = [np.eye(other) for other in shape]
        steps = np.diff(np.eye(size), axis=0)
        is_ordered = component.kind != "category"
        factors[axis] = (size - 1) * steps.T @ steps if is_ordered else np.eye(size) - 1 / size
        terms.append(reduce(np.kron, factors))
    return sum(terms)


def _unexplained(counts: Array, expected: Array) -> float:
    """Returns the share of the scatter about the model that is clearly no noise."""
    enough = np.maximum(counts, expected) > 5
    squared_pulls = ((counts - expected) ** 2 / ((counts + expected) / 2).clip(0.5))[enough]
    if not len(squared_pulls):
        return 0.0
    return float(1 - 1 / max(squared_pulls.mean() - np.sqrt(8 / len(squared_pulls)), 1))


class _AlongBlocks:
    """Smooths ratios shaped (variation, bin, block), as strongly as cross-validation asks for."""

    def __init__(self, ratios: Array, events: Array, basis: Array, differences: Array) -> None:
        """A bin's curve is a sum of the `basis`, whose terms `differences` turns into what is
        penalised."""
        self._basis, self._weights = basis, events + 1e-6
        normal = basis.T * self._weights[:, None] @ basis
        stiffness = _SHIFT_PENALTIES[:, None, None] * (differences.T @ differences)
        inverses = np.linalg.inv(normal + stiffness[:, None])
        sums = (ratios * self._weights @ basis).transpose(1, 2, 0)
        terms = inverses @ sums
        explained = (terms * (2 * sums - normal @ terms)).sum(axis=(1, 2))
        misfit = (ratios**2 * self._weights).sum(axis=(1, 2)) - explained
        leverage = self._weights * (basis @ inverses * basis).sum(axis=-1)
        freedom = ((1 - leverage) * (events > 0)).sum(axis=(1, 2))
        chosen = (misfit / freedom.clip(1e-9)[:, None] ** 2).argmin(axis=0)
        used, self._chosen = np.unique(chosen, return_inverse=True)
        self._inverses = inverses[used]

    def __call__(self, ratios: Array) -> Array:
        sums = ratios * self._weights @ self._basis
        return (self._inverses[self._chosen] @ sums[..., None])[..., 0] @ self._basis.T


class ShiftSmoother:
    """Smooths each variation's relative shift from block to block.

    It is a curve in the score that all bins share, plus what each bin's own events clearly add.
    """

    def __init__(self, nominal: Array, shifts: Array, centres: Array) -> None:
        """`nominal` holds Σw and Σw² by bin and block, and `shifts` is (variation, bin, block)."""
        self._events = divide(np.maximum(nominal[SUMW], 0) ** 2, nominal[SUMW2])
        count = len(centres) if len(centres) <= _MOST_BLOCKS else _KNOTS
        knots = np.linspace(0, len(centres) - 1, count).round().astype(int)
        centres = np.cumsum(np.diff(centres, prepend=0).clip(1e-3))
        basis = np.transpose([np.interp(centres, centres[knots], row) for row in np.eye(count)])
        slopes = np.diff(np.eye(count), axis=0) / np.diff(centres[knots])[:, None]
        # A little penalty on the slope, too, settles events that are all in one block.
        bends = np.r_[np.diff(slopes, axis=0), 1e-3 * slopes]
        ratios = self._ratios(nominal[SUMW], shifts)
        pooled = self._pooled(ratios)
        self._shared = _AlongBlocks(pooled, self._events.sum(axis=0, keepdims=True), basis, bends)
        self._by_bin = _AlongBlocks(ratios - self._shared(pooled), self._events, basis, slopes)

    @staticmethod
    def _ratios(nominal: Array, shifts: Array) -> Array:
        overall = divide(shifts.sum(axis=-1), nominal.sum(axis=-1))[..., None]
        return np.where(nominal > 0, divide(shifts, nominal), overall)

    def _pooled(self, ratios: Array) -> Array:
        """Returns the part of the ratios that depends on the block alone, by backfitting."""
        within_bins = divide(self._events, self._events.sum(axis=1, keepdims=True))
        within_blocks = divide(self._events, self._events.sum(axis=0))
        pooled = np.zeros_like(ratios[:, :1])
        for _ in range(4):
            by_bin = ((ratios - pooled) * within_bins).sum(axis=2, keepdims=True)
            pooled = ((ratios - by_bin) * within_blocks).sum(axis=1, keepdims=True)
        return pooled

    def __call__(self, nominal: Array, smooth: Array, shifts: Array) -> Array:
        """Returns shifts on the smooth Σw, with the same total in each bin as the raw ones."""
        ratios = self._ratios(nominal, shifts)
        shared = self._shared(self._pooled(ratios))
        moved = np.maximum(shared + self._by_bin(ratios - shared), -1) * smooth
        missing = (shifts - moved).sum(axis=-1, keepdims=True)
        total = smooth.sum(axis=-1, keepdims=True)
        return np.where(total > 0, moved + missing * divide(smooth, total), shifts)


class ProcessSmoother:
    """Smooths one process. It is set up on some folds, and then treats any folds alike."""

    def __init__(self, sums: ProcessSums, raw: ProcessSlices, scale: float, keep_raw: bool) -> None:
        self._by_block = sums.by_block
        logits = sums.dense.middles
        grid = sums.layout.grid.fine_bins
        #: None if the process has too few events for a model.
        self.density = None
        if not keep_raw and DensityModel.suits(raw.nominal, grid):
            self.density = DensityModel(raw.nominal, logits, grid, scale)
        self._shifts = None
        if not keep_raw and len(raw.shifts) and len(sums.starts) > 3:
            centres = sums.by_block(logits) / sums.by_block(np.ones_like(logits))
            self._shifts = ShiftSmoother(sums.by_block(raw.nominal), raw.shifts, centres)

    def nominal(self, raw: ProcessSlices, scale: float) -> Array:
        """Returns the smoothed Σw and Σw² of folds that were scaled up by `scale`."""
        if self.density is None:
            return raw.nominal
        model = self.density(raw.nominal, scale)
        return model + self.density.raw_share * (raw.nominal - model)

    def shifts(self, raw: ProcessSlices, nominal: Array) -> Array:
        """Returns the smoothed shifts that go with those."""
        if self._shifts is None:
            return raw.shifts
        before, after = self._by_block(raw.nominal[SUMW]), self._by_block(nominal[SUMW])
        return self._shifts(before, after, raw.shifts)
