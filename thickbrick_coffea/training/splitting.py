"""Keeps a categorizer as it is, but for one category that is split further (§3.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._util.errors import InputError, check_count
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..histograms.dense import DenseSums
from .placement import to_slice_positions
from .settings import Settings


@dataclass(frozen=True)
class Split:
    frozen: Thresholds
    category: int

    @classmethod
    def of(cls, frozen: object, category: object, dense: DenseSums, settings: Settings) -> Split:
        if not isinstance(frozen, Categorizer) or category is None:
            raise InputError("Give both: freeze=categorizer, and split=the category to split.")
        kept = unwrap(frozen)
        if kept.smooth or settings.smooth or not kept.fine_bins.same_bins(dense.grid):
            raise InputError(
                "freeze needs steps, not curves, on the axes of the sums. Retrain it so."
            )
        if settings.reject or settings.rebin or settings.purity == "score":
            raise InputError(
                'A split takes neither reject, rebin nor purity="score". Leave them out.'
            )
        return cls(kept, check_count("split", category, 0, frozen.categories - 1))

    def restrict(self, dense: DenseSums) -> DenseSums:
        """The sums of the category alone."""
        bounds = to_slice_positions(self.frozen, dense)[
            :, 0, self.category : self.category + 2, None
        ]
        passing = np.clip(np.arange(1, dense.width + 1) - bounds, 0, 1)
        return replace(dense, folds=dense.folds * (passing[:, 0] - passing[:, 1]))

    def join(self, inner: StoredThresholds, fold: int | None) -> StoredThresholds:
        """The frozen thresholds, with the new ones put between them."""
        frozen = self.frozen
        knots = frozen.knots[:, 0 if fold is None or not frozen.folds > fold else fold + 1]
        at = self.category + frozen.reject
        bounds = np.pad(knots, [(1, 1), (0, 0)], constant_values=(-CLOSED, CLOSED))
        new = np.reshape(inner.thresholds, (-1, knots.shape[1])).clip(bounds[at], bounds[at + 1])
        joined = np.concatenate([knots[:at], new, knots[at:]])
        return StoredThresholds(grid=inner.grid, reject=frozen.reject, thresholds=joined.tolist())
