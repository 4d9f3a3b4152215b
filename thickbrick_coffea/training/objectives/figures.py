"""Which figures there are."""

from dataclasses import dataclass

from ...fit.asimov import asimov_exclusion, asimov_q0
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


DISCOVERY = Measure()
EXCLUSION = Measure(asimov_exclusion)
