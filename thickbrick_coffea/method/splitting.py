"""Keeps a categorizer as it is, but for one category that is split further (§3.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .categorizer import Categorizer, Cuts
from .curves import CLOSED
from .errors import InputError, check_count
from .placement import place
from .settings import Settings
from .table import Table


@dataclass(frozen=True)
class Split:
    frozen: Categorizer
    category: int

    @classmethod
    def of(cls, frozen: object, category: object, table: Table, settings: Settings) -> Split:
        if not isinstance(frozen, Categorizer) or category is None:
            raise InputError("Give both: freeze=categorizer, and split=the category to split.")
        if frozen.smooth or settings.smooth or not frozen._rows.same_bins(table.grid):
            raise InputError(
                "freeze needs steps, not curves, on the axes of the sums. Retrain it so."
            )
        if settings.reject or settings.purity == "score":
            raise InputError('A split takes neither reject nor purity="score". Leave them out.')
        return cls(frozen, check_count("split", category, 0, frozen.categories - 1))

    def restrict(self, table: Table) -> Table:
        """The sums of the category alone."""
        bounds = place(self.frozen, table)[:, 0, self.category : self.category + 2, None]
        passing = np.clip(np.arange(1, table.width + 1) - bounds, 0, 1)
        return replace(table, folds=table.folds * (passing[:, 0] - passing[:, 1]))

    def join(self, inner: Cuts, fold: int | None) -> Cuts:
        """The frozen thresholds, with the new ones put between them."""
        frozen = self.frozen
        knots = frozen._knots[:, 0 if fold is None or not frozen.folds > fold else fold + 1]
        at = self.category + frozen.reject
        bounds = np.pad(knots, [(1, 1), (0, 0)], constant_values=(-CLOSED, CLOSED))
        new = np.reshape(inner.thresholds, (-1, knots.shape[1])).clip(bounds[at], bounds[at + 1])
        joined = np.concatenate([knots[:at], new, knots[at:]])
        return Cuts(grid=inner.grid, reject=frozen.reject, thresholds=joined.tolist())
