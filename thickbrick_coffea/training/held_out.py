"""A figure on held-out events, with an uncertainty that is paired between figures."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array, add_values
from .._util.estimate import Estimate


@dataclass(frozen=True)
class HeldOut:
    """A held-out figure. Sums and differences are paired: events that both treat alike cancel."""

    value: float
    #: How far one standard deviation of each independent sum would move it.
    shifts: dict[Hashable, Array]

    def __add__(self, other: HeldOut) -> HeldOut:
        return HeldOut(self.value + other.value, add_values(self.shifts, other.shifts))

    def __mul__(self, factor: float) -> HeldOut:
        return HeldOut(self.value * factor, {k: v * factor for k, v in self.shifts.items()})

    def __sub__(self, other: HeldOut) -> HeldOut:
        return self + other * -1

    @property
    def uncertainty(self) -> float:
        return float(sum(np.vdot(shifts, shifts) for shifts in self.shifts.values()) ** 0.5)

    def estimate(self) -> Estimate:
        """Returns the figure itself."""
        return Estimate(self.value, self.uncertainty)

    def root(self) -> Estimate:
        """Returns Z, if this is Z². Its error stays finite where Z² is compatible with zero."""
        root = max(self.value, 0.0) ** 0.5
        return Estimate(root, self.uncertainty / (max(2 * root, self.uncertainty**0.5) or 1.0))

    def error(self) -> Estimate:
        """Returns the error on a strength, if this is its precision."""
        root, uncertainty = self.root()
        return Estimate(1 / root, uncertainty / root**2) if root else Estimate(np.inf, np.inf)

    def share_of(self, whole: HeldOut) -> Estimate | None:
        """Returns this figure over another that it is a part of."""
        if whole.value <= 0:
            return None
        share = self.value / whole.value
        return Estimate(share, (self - whole * share).uncertainty / whole.value)

    def gain_over(self, other: HeldOut) -> Estimate | None:
        """Returns Z / Z_other − 1, if both are Z²."""
        if self.value <= 0 or other.value <= 0:
            return None
        ratio = (self.value / other.value) ** 0.5
        relative = self * (1 / self.value) - other * (1 / other.value)
        return Estimate(ratio - 1, ratio * relative.uncertainty / 2)
