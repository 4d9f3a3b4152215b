"""Which figures there are, and what the full likelihood gives for them on some yields."""

from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.likelihood import Likelihood
from .objective import Statistic

#: Fits that trust the model less than the stated one does, as a reviewer would.
BY_CATEGORY = "shapes split by category"
ALONG_X = "shapes split along x"
FLOORED = "constraints at most halved"
#: The least share of its prior to which the floored fit constrains a parameter.
FLOOR = 0.5
#: A part of the floored fit: the parameters with a prior stay at their nominal values.
UNPROFILED = "no constraints"


@dataclass(frozen=True)
class Measure:
    """Which figure is wanted. More is better in each."""

    #: That of a discovery, which is Z², or that of an exclusion. Any other cannot be profiled.
    statistic: Statistic = asimov_q0
    #: Strengths or measured parameters. If given, the figure is their *precision*: one over the
    #: geometric mean of their squared errors.
    strengths: tuple[str, ...] = ()
    #: Whether the nuisance parameters and the control regions count.
    profiled: bool = True
    #: One of the fits above, in place of the fit as it is stated.
    sceptical: str | None = None
    #: The place of a categorized region that is left out of the fit.
    without: int | None = None

    @property
    def signal_share(self) -> float:
        """With this share of s in a cell's variance V, s² / V is its statistic to third order."""
        return 1.0 if self.strengths else 2 / 3 if self.statistic is asimov_exclusion else 1 / 3

    def of_likelihood(self, fit: Likelihood) -> float:
        """Returns the test statistic of a search."""
        is_exclusion = self.statistic is asimov_exclusion
        return (fit.exclusion(1.0) if is_exclusion else fit.discovery()).deviance

    def of_cells(self, cells: Array) -> float:
        """Returns the same in closed form, from the rows of cells without nuisance parameters."""
        return float(np.nan_to_num(self.statistic(*cells[:3]), posinf=0.0, neginf=0.0).sum())


DISCOVERY = Measure()
EXCLUSION = Measure(asimov_exclusion)
