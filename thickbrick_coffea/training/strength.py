"""The signal strength at the edge of discovery, or at the expected limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._util.arrays import Array
from .._util.errors import InputError
from .._util.estimate import Estimate
from ..categorizer.thresholds import Thresholds
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.likelihood import Likelihood
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL
from .evaluation import CellYields, all_cells, cell_yields
from .held_out import HeldOut
from .problem.problem import Cuts, Problem

#: The Z to reach. The median CLs limit at 95% has √q = 1.96.
_GOALS = {"discovery": 5.0, "limit": 1.959964}


def factor_needed(goal: str, fit: Array | Likelihood) -> float:
    """Returns the factor on the signal that reaches a goal, in a fit or in the sums of cells."""

    def shortfall(log_factor: float) -> float:
        factor = np.exp(log_factor)
        if not isinstance(fit, Likelihood):
            statistic = asimov_exclusion if goal == "limit" else asimov_q0
            squared = statistic(
                fit[SIGNAL] * factor, fit[BACKGROUND], fit[BACKGROUND_VARIANCE]
            ).sum()
        elif goal == "limit":
            squared = fit.exclusion(factor).deviance
        else:
            squared = fit.profile(0.0, fit.background + fit.signal * factor).deviance
        return float(np.log(max(squared, 1e-300) / _GOALS[goal] ** 2))

    direction = 2 if shortfall(0) < 0 else -2
    for power in range(direction, 16 * direction, direction):
        if shortfall(power) * direction > 0:
            return float(np.exp(brentq(shortfall, power - direction, power, xtol=1e-6)))
    raise InputError(
        f"No signal strength reaches the {goal} with this simulation and these requirements. "
        "Give signal_strength as a number."
    )


def cells_by_region(problem: Problem, cuts: Cuts) -> list[CellYields]:
    """Returns the raw yields that some cuts give on all folds."""
    by_region = (
        cell_yields(Thresholds(thresholds), problem.dense(region, thresholds.combination))
        for region, thresholds in zip(problem.analysis.regions, cuts, strict=True)
    )
    return [replace(cells, signal=problem.in_words) for cells in by_region]


def solve_strength(
    goal: str, problem: Problem, best_cuts: Callable[[Problem], Cuts], tolerance: float
) -> Problem:
    """Returns the problem at the strength that reaches a goal.

    The cuts depend on the strength and it on them, so the two are found by turns.
    """
    for _ in range(6):
        cuts = best_cuts(problem)
        if problem.analysis.has_nuisances:
            fit = Likelihood(problem.channels(cuts, unseen=()).channels, poisson=True)
            factor = factor_needed(goal, fit)
        else:
            factor = factor_needed(goal, all_cells(cells_by_region(problem, cuts)))
        problem = problem.at(problem.signal.strength * factor)
        if abs(np.log(factor)) < tolerance:
            break
    return problem


def limit_from(exclusion: HeldOut, strength: float) -> Estimate | None:
    """Returns the limit, from the statistic that excludes a strength near it.

    There, the root of the statistic is about proportional to the strength.
    """
    root, uncertainty = exclusion.root()
    if not root:
        return None
    limit = strength * _GOALS["limit"] / root
    return Estimate(limit, limit * uncertainty / root)
