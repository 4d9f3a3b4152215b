"""A number with its uncertainty, printed to the digits that mean something."""

import math
import re
from typing import NamedTuple


def number(value: float) -> str:
    """Returns a number as all tables and texts give it: four digits, or whole with commas."""
    if 1000 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.4g}")


class Estimate(NamedTuple):
    """A value and its standard uncertainty. It prints two digits of the uncertainty.

    Args:
        value: The number itself.
        uncertainty: One standard deviation of it.

    >>> print(tb.Estimate(4.01637, 0.0523), tb.Estimate(3.21e-9, 4e-10), sep=", ")
    4.016 ± 0.052, (3.21 ± 0.40)e-9
    """

    value: float
    uncertainty: float

    def __str__(self) -> str:
        value, error = self
        if not math.isfinite(value + error):
            return f"{value:.4g} ± {error:.2g}"
        size = max(abs(value), error) or 1.0
        if not -5 <= (power := math.floor(math.log10(size))) < 7:
            return f"({Estimate(value / 10.0**power, error / 10.0**power)})e{power}"
        digits = 1 - math.floor(math.log10(error or abs(value) / 1e3 or 1))
        digits = max(min(digits, 6 - power), 0)
        return f"{value:,.{digits}f} ± {error:,.{digits}f}"

    def __repr__(self) -> str:
        return f"<Estimate: {self}>"
