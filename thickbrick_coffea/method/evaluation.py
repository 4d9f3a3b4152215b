"""How good any categorizer is on any sums (the paper's §3.4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array, divide
from .calibration import sliced_table
from .categorizer import Categorizer
from .distances import PAPER_DISTANCES, asimov_q0
from .errors import InputError, check_positive
from .estimates import Estimates
from .placement import place, placed_cells, steps_with_rows
from .summary import Summarised, Summary
from .sums import TrainingSums
from .table import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL, Table


class Sculpting(NamedTuple):
    """Jensen–Shannon distances (base 2) of a category's background from the inclusive shape."""

    distance: float
    #: The root mean square that MC statistics alone would give.
    noise: float


@dataclass(frozen=True, repr=False)
class Evaluation(Summarised):
    """Figures on the given sums. They are in-sample if the categorizer was trained on them."""

    _cells: Array
    _inclusive: Array
    _finest: Callable[[], Array]
    #: False if thresholds cut through rows or slices, so that the cells are interpolated.
    exact: bool

    @property
    def signal(self) -> Array:
        """Expected events, shaped (bin, category)."""
        return self._cells[SIGNAL]

    @property
    def background(self) -> Array:
        return self._cells[BACKGROUND]

    @property
    def background_variance(self) -> Array:
        return self._cells[BACKGROUND_VARIANCE]

    @property
    def distances(self) -> dict[str, float]:
        """The paper's six."""
        return _distances(self._cells)

    @property
    def normalised_distances(self) -> dict[str, float]:
        """In the paper's normalisation, per expected event."""
        events, values = self._inclusive[:2].sum(), self.distances
        return {d.name: float(d.normalisation * values[d.name] / events) for d in PAPER_DISTANCES}

    @cached_property
    def limits(self) -> dict[str, float]:
        """The distances for C → ∞, from the calibrated p. Raw labels would bias them upward."""
        return _distances(self._finest(), signed=True)

    def significance(self, *, mc_statistics: bool = True) -> float:
        """The Asimov discovery Z of the cells that have a background."""
        variance = self.background_variance * mc_statistics
        return float(np.sqrt(asimov_q0(self.signal, self.background, variance).sum()))

    @property
    def sculpting(self) -> list[Sculpting]:
        """For each category."""
        inclusive = np.maximum(self._inclusive[BACKGROUND], 0)
        q, found = inclusive / inclusive.sum(), []
        for background in np.maximum(self.background, 0).T:
            total = background.sum()
            if total == 0:
                found.append(Sculpting(0.0, 0.0))
                continue
            p, efficiency = background / total, min(total / inclusive.sum(), 1.0)
            divergence = sum(
                (one[one > 0] * np.log2(2 * one[one > 0] / (p + q)[one > 0])).sum()
                for one in (p, q)
            )
            variance = efficiency * (1 - efficiency) * self._inclusive[BACKGROUND_VARIANCE]
            noise = divide(variance * (1 - q), q).sum() / total**2 / (8 * np.log(2))
            found.append(
                Sculpting(float(max(divergence / 2, 0) ** 0.5), float(min(noise, 1) ** 0.5))
            )
        return found

    def _summary(self) -> Summary:
        normalised = self.normalised_distances
        return Summary(
            f"Z = {self.significance():.4g}, with MC statistics",
            ["distance", "value", "normalised"],
            [[name, f"{v:.6g}", f"{normalised[name]:.6g}"] for name, v in self.distances.items()],
            []
            if self.exact
            else ["Cells are interpolated: thresholds cut through rows or slices."],
        )


def _distances(sums: Array, *, signed: bool = False) -> dict[str, float]:
    # A slice of the model whose events weigh less than nothing must cancel what its neighbours add.
    sign = np.sign(sums[BACKGROUND]) if signed else 1.0
    return {
        d.name: float((sign * d(sign * sums[SIGNAL], sign * sums[BACKGROUND])).sum())
        for d in PAPER_DISTANCES
    }


def on_table(categorizer: Categorizer, table: Table) -> Evaluation:
    placed = place(categorizer, table)
    return Evaluation(
        placed_cells(table, placed),
        table.grid.sum_rows(table.total).sum(axis=-1),
        lambda: Estimates(table, None).guide("calibrated"),
        bool(steps_with_rows(categorizer, table) and not (placed % 1).any()),
    )


def in_categories(table: Table) -> Evaluation:
    """For sums whose slices are a categorizer's rejected events and categories."""

    def unknown() -> Array:
        raise InputError("The limit C → ∞ needs slices. Fill the sums without a categorizer.")

    total = table.grid.sum_rows(table.total)
    return Evaluation(total[..., 1:], total.sum(axis=-1), unknown, True)


def evaluate(
    categorizer: Categorizer, sums: TrainingSums, *, signal_strength: float = 1.0
) -> Evaluation:
    """The distances, significance and sculpting that a categorizer gives on these sums."""
    strength = check_positive("signal_strength", signal_strength)
    if not isinstance(categorizer, Categorizer):
        raise InputError("evaluate takes a Categorizer and then the sums. Pass result.categorizer.")
    filled_with = sums._layout.categorizer if isinstance(sums, TrainingSums) else None
    if filled_with is not None and filled_with.digest() == categorizer._cuts.digest():
        sums._table.require_both_classes()
        return in_categories(sums._table.scaled(strength))
    return on_table(categorizer, sliced_table(sums).scaled(strength))
