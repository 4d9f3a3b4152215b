"""The best cuts when nuisance parameters tie the cells together.

With a fit, the distance is no sum over cells. But near the fit's minimum, each cell has a residual
that is linear in the parameters, and the deviance is a least-squares problem. What one bin's cells
add to that has a closed form, so the cuts can be improved one bin at a time.
"""

from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array, divide, first_best
from ..histograms.dense import cell_sums
from .exact import gap_middles, spread_nodes
from .objective import Problem, TrialCells
from .repair import merge_thin

_NEARBY = np.array([-13, -8, -5, -3, -2, -1, 1, 2, 3, 5, 8, 13])
#: A move must add this share of the deviance, over the number of bins.
_LEAST_GAIN = 2e-4
#: The quantities of a cell. After them come the slopes of its mean in each parameter.
DATA, MEAN, NOMINAL_BACKGROUND, MC_VARIANCE, SLOPES = range(5)


@dataclass(frozen=True)
class LinearFit:
    """The fit, expanded about some values of its parameters."""

    parameters: Array
    #: The precision of each parameter's constraint.
    prior: Array
    #: The quantities above each position, shaped (quantity, bin, position).
    tails: Array
    #: The quantities of the cells that no cut changes, such as those of control regions.
    fixed: Array

    def rows(self, cells: Array) -> Array:
        """Along the first axis: each cell's residual with all parameters at zero, and its
        slopes."""
        data, mean, background, variance = np.maximum(cells[:SLOPES], 0.0)
        present = (background > 0) & (mean > 0) & (data > 0)
        data, mean = np.where(present, data, 1.0), np.where(present, mean, 1.0)
        events = divide(background**2, variance).clip(1e-6) + 1e15 * (variance == 0)
        excess, spread = data - mean, mean * (1 + mean / events)
        pull = excess / (mean + events)
        deviance = 2 * (
            data * np.log1p(pull * events / (mean * (1 + pull))) - events * np.log1p(pull)
        )
        small = (np.abs(excess) < 1e-4 * mean) | (deviance <= 0)
        residual = np.where(
            small, excess / np.sqrt(spread), np.sign(excess) * np.sqrt(np.abs(deviance))
        )
        scale = np.where(small, spread**-0.5, divide(np.abs(excess), spread * np.abs(residual)))
        slopes = cells[SLOPES:] * (scale * present)
        return np.concatenate([[residual + np.tensordot(self.parameters, slopes, 1)], slopes])

    def constant_part(self) -> Array:
        rows = self.rows(self.fixed)
        return rows @ rows.T + np.diag(np.r_[0, self.prior])

    def solve(self, cuts: Array) -> tuple[Array, Array]:
        """The least deviance and its parameters, for cuts shaped (bin, trial, C + 1)."""
        rows = self.rows(cell_sums(self.tails, cuts)).transpose(2, 0, 1, 3)
        rows = rows.reshape(*rows.shape[:2], -1)
        gram = rows @ rows.swapaxes(1, 2) + self.constant_part()
        best = np.linalg.solve(gram[:, 1:, 1:], gram[:, 1:, :1])[..., 0]
        return gram[:, 0, 0] - (gram[:, 0, 1:] * best).sum(axis=1), best


def _moves(cuts: Array, movable: range, nodes: Array, width: int) -> Array:
    """The cuts as they are, then with any one of them moved anywhere, past the others too."""
    trials = [cuts[None]]
    for c in movable:
        places = np.r_[nodes, cuts[c] + _NEARBY].clip(0, width)
        trials.append(np.repeat(cuts[None], len(places), axis=0))
        trials[-1][:, c] = places
    return np.sort(np.concatenate(trials), axis=1)


def sweep(problem: Problem, fit: LinearFit, cuts: Array) -> Array:
    """Improves the cuts of each bin in turn, given those of all the others."""
    cuts, nodes, middles = cuts.copy(), spread_nodes(problem, 24), gap_middles(problem)
    rows = fit.rows(cell_sums(fit.tails, cuts))
    gram = fit.constant_part() + np.tensordot(rows, rows, ([1, 2], [1, 2]))
    least = _LEAST_GAIN * abs(fit.solve(cuts[:, None])[0][0]) / problem.bins
    for i in range(problem.bins):
        gram -= rows[:, i] @ rows[:, i].T
        covariance = np.linalg.inv(gram[1:, 1:])
        fitted, own = covariance @ gram[1:, 0], slice(i, i + 1)
        movable = range(int(not problem.reject), problem.counts[i])
        for _ in range(len(movable) + 1):
            trials = _moves(cuts[i], movable, nodes[i], problem.width)
            trials[1:, int(not problem.reject) :] = middles[i][
                trials[1:, int(not problem.reject) :]
            ]
            sums = cell_sums(problem.tails[:, own], trials[None])[:, 0]
            valid = (problem.admits(sums) | problem.empty(sums)).all(axis=-1)
            # A cell may pass only because it happens to hold none of a process's heavy events.
            cells = TrialCells.of(sums)
            safe = problem.objective.requirements.admit(cells.background, cells.variance)
            both = valid & (safe | problem.empty(sums)).all(axis=-1)
            valid = both if both.any() else valid
            tried = fit.rows(cell_sums(fit.tails[:, own], trials[None])[:, 0]).transpose(1, 2, 0)
            slopes = tried[..., 1:]
            surprise = tried[..., 0] - slopes @ fitted
            spread = slopes @ covariance @ slopes.swapaxes(1, 2) + np.eye(problem.categories)
            gain = (surprise * np.linalg.solve(spread, surprise[..., None])[..., 0]).sum(axis=1)
            gain = np.where(valid, gain, -1.0)
            if gain[best := first_best(gain)] <= gain[0] + least:
                break
            cuts[i], rows[:, i] = trials[best], tried[best].T
        gram += rows[:, i] @ rows[:, i].T
    return cuts


def sweep_flat(problem: Problem, fit: LinearFit, cuts: Array) -> Array:
    """The same for cuts that all bins share. They may still break the requirements."""
    nodes = np.unique(spread_nodes(problem, 24, shared=True))
    levels = cuts[np.argmax(problem.counts)]
    for c in reversed(range(int(not problem.reject), problem.categories)):
        trials = _moves(levels, range(c, c + 1), nodes, problem.width)
        levels = trials[
            first_best(fit.solve(merge_thin(problem, _in_every_bin(problem, trials)))[0])
        ]
    return _in_every_bin(problem, levels[None])[:, 0]


def _in_every_bin(problem: Problem, levels: Array) -> Array:
    wanted = np.arange(problem.categories + 1) < problem.counts[:, None, None]
    return np.where(wanted, levels, problem.width)
