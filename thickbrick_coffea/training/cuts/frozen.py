"""Keeps a categorizer as it is, but for one category that is split further (the paper's §3.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._util.arrays import Array
from ...categorizer.curves import CLOSED
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...histograms.dense import DenseSums, LeftOut
from ..problem.placement import shares_of_slices, to_slice_positions


@dataclass(frozen=True)
class Split:
    """The frozen cuts, and the category of theirs that is to be split."""

    frozen: Thresholds
    category: int

    def without(self, left_out: LeftOut) -> Split:
        """Returns the split of the thresholds that were trained without a fold, if any were."""
        if left_out and left_out[0] < self.frozen.folds:
            return replace(self, frozen=self.frozen.without_fold(left_out[0]))
        combination = self.frozen.stored.combination
        changes = {"fold_thresholds": (), "combination": combination and combination.only(0)}
        return replace(self, frozen=Thresholds(self.frozen.stored.model_copy(update=changes)))

    @property
    def is_flat(self) -> bool:
        """Whether the frozen cuts do not depend on x, and so are both steps and curves."""
        return bool((self.frozen.knots == self.frozen.knots[..., :1]).all())

    def shares(self, dense: DenseSums) -> Array:
        """Returns the share of each slice in each frozen category: (fine bin, category, slice)."""
        return shares_of_slices(to_slice_positions(self.frozen, dense), dense.width)

    def restricted(self, dense: DenseSums, raw: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Returns sums and rows by fine bin in the category alone, and the rows of the cells of
        the other categories."""
        shares = self.shares(dense)
        inside = shares[:, self.category]
        others = np.einsum("rbs,bcs->rbc", rows, np.delete(shares, self.category, axis=1))
        return raw * inside, rows * inside, dense.grid.sum_fine_bins(others).reshape(len(rows), -1)

    def joined(self, inner: StoredThresholds) -> StoredThresholds:
        """Returns the frozen thresholds, with the new ones put between them."""
        frozen = self.frozen
        form = inner if self.is_flat else frozen.stored
        fine_bins = form.grid.fine_bins

        def at_knots(thresholds: Thresholds) -> Array:
            x = fine_bins.centres if thresholds.grid.components else []
            return thresholds.at(x, fine_bins.size)

        kept = at_knots(frozen)
        place = self.category + frozen.reject
        bounds = np.pad(kept, [(1, 1), (0, 0)], constant_values=(-CLOSED, CLOSED))
        new = at_knots(Thresholds(inner)).clip(bounds[place], bounds[place + 1])
        edges = frozen.stored.bin_edges
        if edges or inner.bin_edges:
            axis = (inner.grid.x.edges,)
            edges = edges or axis * frozen.categories
            between = inner.bin_edges or axis * inner.categories
            edges = edges[: self.category] + between + edges[self.category + 1 :]
        return StoredThresholds(
            grid=form.grid,
            reject=frozen.reject or inner.reject,
            smooth=form.smooth,
            thresholds=np.concatenate([kept[:place], new, kept[place:]]).tolist(),
            bin_edges=edges,
            combination=inner.combination,
        )
