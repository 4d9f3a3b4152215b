"""The signal strength at the edge of discovery, or at the expected limit."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._util.arrays import Array
from .._util.errors import InputError
from .._util.public import unwrap
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.likelihood import Likelihood
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL
from .evaluation import Evaluation

#: What each cell adds to Z², and the Z to reach. The median CLs limit at 95% has √q = 1.96.
GOALS: dict[str, tuple[Callable[[Array, Array, Array], Array], float]] = {
    "discovery": (asimov_q0, 5.0),
    "limit": (asimov_exclusion, 1.959964),
}


def factor_needed(goal: str, cells: Evaluation | Likelihood) -> float:
    squared, z = GOALS[goal]

    def shortfall(log_factor: float) -> float:
        factor = np.exp(log_factor)
        if isinstance(cells, Likelihood):
            truth, tested = (0.0, factor) if goal == "limit" else (cells.signal * factor, 0.0)
            return cells.profile(tested, cells.background + truth).deviance - z * z
        s, b, variance = unwrap(cells).in_the_fit[[SIGNAL, BACKGROUND, BACKGROUND_VARIANCE]]
        return float(squared(s * factor, b, variance).sum() - z * z)

    low = next((power for power in range(0, -31, -2) if shortfall(power) < 0), None)
    high = next((power for power in range(0, 31, 2) if shortfall(power) > 0), None)
    if low is None or high is None:
        raise InputError(
            f"No signal strength reaches the {goal} with this simulation and these requirements. "
            "Give signal_strength as a number."
        )
    return float(np.exp(brentq(shortfall, low, high, xtol=1e-9)))


def solve_strength(goal: str, trained_at: Callable[[float], Evaluation | Likelihood]) -> float:
    """The cuts depend on the strength and it on them, so alternate until it settles."""
    strength = 1.0
    for _ in range(6):
        factor = factor_needed(goal, trained_at(strength))
        strength *= factor
        if abs(factor - 1) < 2e-3:
            break
    return strength
