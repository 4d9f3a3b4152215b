"""Learns a score for the fit from the features of the kept events.

The fit gives each cell the weight u = (V + Σ δδᵀ)⁻¹ s. With the functions of a `Basis` in place of
the cells, the same formula gives the best weight of each event, and that is the score. A tilt of
the background in each feature is one more δ, so that the score leans little on their simulation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._util.arrays import FEATURE, Array, divide, pieces
from ...binning.grid import Grid
from ...categorizer.combination import Combination
from ...fit.fit_bins import category_axes
from ...histograms.dense import SIGNAL, LeftOut
from ...histograms.kept_events import View
from ...histograms.yields import RegionYields
from .basis import Regression
from .problem import Analysis, Problem
from .slices import FURTHER_ROWS, YIELD_ROWS, rows_of_cells, rows_of_finest

#: The ridge is V's diagonal times the square of this over a region's effective events, within
#: these bounds.
_EVENTS_OF_THE_RIDGE, _BOUNDS_OF_THE_RIDGE = 2000, (0.01, 2.0)


class Learned(NamedTuple):
    """The scores of all regions that have features."""

    by_region: dict[str, Combination]
    #: For each feature, the share of Z that the score loses in sample without its lines.
    shares: dict[str, float]


class _Sums(NamedTuple):
    """Those of one region's functions."""

    #: As `problem.slices` defines them, and then a tilt of each feature.
    rows: Array
    variance: Array
    inputs: Array

    def weighted(self, without: str | None = None) -> Array:
        """Returns V⁻¹ times each row, as columns, if one input is left out."""
        used, columns = self.inputs != without, np.zeros_like(self.rows.T)
        columns[used] = np.linalg.solve(self.variance[used][:, used], self.rows.T[used])
        return columns


class ScoreLearner:
    """Learns the scores of all regions together, since they share the nuisance parameters."""

    def __init__(self, analysis: Analysis, mismodelling: float) -> None:
        self._analysis = analysis
        self.mismodelling = mismodelling
        self.bases = {region.name: region.basis for region in analysis.regions if region.basis}
        self._features = sorted({name for basis in self.bases.values() for name in basis.tilts})
        signals = (Problem.of(analysis, name).signal for name in analysis.model.hypotheses)
        self._problem = Problem(analysis, tuple(signals) or Problem.of(analysis).signals)
        self.learned = cache(self._learned)

    def _variance(self, signal: Array, background: Array, mc_variance: Array) -> Array:
        """A third of the signal in it makes s / √V agree with the Asimov formula for discovery."""
        return signal / (1 if self._analysis.measured else 3) + background + mc_variance

    def _sums(self, name: str, regression: Regression, left_out: LeftOut) -> _Sums:
        basis, folds = self.bases[name], len(self._analysis.folds) or 1
        events, count = basis.events, len(basis.inputs)
        kept = ~np.isin(range(folds), left_out) * folds / (folds - len(left_out))
        # The model may tell the values of a discrete axis apart, but not the bins of x.
        grid = events.grid if category_axes(events.grid) else Grid.of(None)
        bin_of = events.sums.layout.grid.parent_bins % grid.size

        def project(view: View, weights: Array) -> Array:
            totals = np.zeros((len(weights), count, grid.size))
            weights, bins = weights * kept[view.fold], bin_of[view.bin]
            for piece in pieces(len(bins)):
                functions = basis.functions(regression, view, piece)
                for place in np.unique(bins[piece]):
                    totals[..., place] += weights[:, piece] * (bins[piece] == place) @ functions
            return totals

        rows = rows_of_cells(
            self._problem, RegionYields(name, False, grid, events.projected(project))
        )
        view = events.nominal
        weight = view.weight * kept[view.fold]
        signal, background = np.abs(weight) * [view.label == 1, view.label == 0]
        scatter = np.sqrt(self._variance(signal, background, background * np.abs(view.weight)))
        variance, tilts = np.zeros((count, count)), np.zeros((len(self._features), count))
        present = [self._features.index(feature) for feature in basis.tilts]
        for piece in pieces(len(weight)):
            functions = basis.functions(regression, view, piece)
            tilts[present] += (
                [tilt[piece] for tilt in basis.tilts.values()] * weight[piece] @ functions
            )
            functions *= scatter[piece, None]
            variance += functions.T @ functions
        scarcity = sum(divide(w @ w, w.sum() ** 2) for w in (signal, background))
        ridge = np.clip((_EVENTS_OF_THE_RIDGE * scarcity) ** 2, *_BOUNDS_OF_THE_RIDGE)
        variance += np.diag(ridge * variance.diagonal() + 1e-6 * variance.diagonal().mean())
        rows = rows.reshape(len(rows), count, -1).sum(axis=2)
        return _Sums(np.r_[rows, self.mismodelling * tilts], variance, basis.inputs)

    def _learned(self, left_out: LeftOut) -> Learned:
        analysis, problem = self._analysis, self._problem
        regressions = {name: basis.regression(left_out) for name, basis in self.bases.items()}
        regions = {
            name: self._sums(name, regression, left_out) for name, regression in regressions.items()
        }
        others = [rows_of_cells(problem, region) for region in analysis.uncut_regions(left_out)]
        others += [rows_of_finest(problem, r, left_out) for r in analysis.regions if not r.learns]

        @cache
        def gram(without: str | None) -> Array:
            """Returns the products of all rows, weighted by V⁻¹."""
            total = np.sum(
                [sums.rows @ sums.weighted(without) for sums in regions.values()], axis=0
            )
            for cells in others:
                weighted = divide(cells, self._variance(*np.abs(cells[YIELD_ROWS])))
                total[: len(cells), : len(cells)] += weighted @ cells.T
            return np.asarray(total)

        # The target is the signal, or the derivative in a measured parameter. Each of several
        # hypotheses counts by what it could give alone, whatever its cross section.
        prior = np.r_[analysis.jacobian.prior, np.ones(len(self._features))]
        first = len(gram(None)) - len(prior)
        wanted = list(range(first)[FURTHER_ROWS]) or [SIGNAL]
        target = np.zeros(len(gram(None)))
        target[wanted] = divide(1.0, np.sqrt(gram(None).diagonal()[wanted]))

        def profiled(without: str | None) -> Array:
            """Returns the target, less what the nuisance parameters can mimic of it."""
            products = gram(without)[first:]
            pulls = np.linalg.solve(products[:, first:] + np.diag(prior), products @ target)
            return np.r_[target[:first], -pulls]

        combinations = {
            name: self.bases[name].combination(regressions[name], sums.weighted() @ profiled(None))
            for name, sums in regions.items()
        }
        squared = {
            n: profiled(n) @ gram(n) @ target for n in (None, *self._features) if not left_out
        }
        shares = {n: 1 - float(divide(z2, squared[None])) ** 0.5 for n, z2 in squared.items() if n}
        return Learned(
            combinations, {n.removeprefix(FEATURE): share for n, share in shares.items()}
        )
