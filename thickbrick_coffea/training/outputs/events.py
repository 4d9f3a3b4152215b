"""The kept events of all datasets, and the sums that any one score would make of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import expit

from ..._util.arrays import Array, add_values
from ..._util.errors import InputError, listing
from ...binning.slices import Slices
from ...categorizer.combination import (
    Combination,
    are_probabilities,
    check_scale,
    combined,
    features,
    in_order,
)
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...histograms.by_dataset import DatasetSums
from ...histograms.dense import LeftOut
from ...histograms.kept_events import KeptColumns, View, views_of, was_thinned
from ...histograms.score_sums import ScoreSums
from ...histograms.sums_layout import BLOCK
from ...histograms.yields import Yields, distinctly_named
from ...samples.records import NOMINAL, UNNAMED
from ...samples.selection import Selection

#: Gives the score of each of some events.
Scorer = Callable[[View], Array]


class OutputEvents:
    """The nominal events are in expected events, one dataset after another."""

    def __init__(self, sums: ScoreSums) -> None:
        self.sums, self.outputs, self.grid = sums, sums.outputs, sums.layout.grid.divided(1)
        self._views = [[views_of(*item) for item in part.tables.items()] for part in sums.parts]
        found, keys = [], []
        for record, scale, tables in zip(sums.records, sums.scales, self._views, strict=True):
            for views in tables if record.dataset.variation == NOMINAL else ():
                own = views[NOMINAL]._replace(weight=views[NOMINAL].weight * scale)
                keys += [(record.dataset.process, int(label)) for label in np.unique(own.label)]
                found.append((own, record.dataset.process))
        self.nominal = View(
            *(
                np.concatenate(column, axis=-1)
                for column in zip(*(own for own, _ in found), strict=True)
            )
        )
        kinds = sorted(set(keys))
        roles = [("background", "signal")[label] for _, label in kinds]
        named = [
            Yields(role if name == UNNAMED else name, role, {})
            for (name, _), role in zip(kinds, roles, strict=True)
        ]
        #: Their names in the fit, and which are signals.
        self.processes = [one.process for one in distinctly_named(named)]
        self.is_signal = np.array([label for _, label in kinds], bool)
        place = {kind: i for i, kind in enumerate(kinds)}
        self.process = np.concatenate(
            [
                np.array([place.get((name, label), 0) for label in (0, 1)])[own.label]
                for own, name in found
            ]
        )
        self.bin = sums.layout.grid.parent_bins[self.nominal.bin]
        self.logits = not all(
            are_probabilities(view.outputs).all()
            for tables in self._views
            for views in tables
            for view in views.values()
        )

    @property
    def notes(self) -> list[str]:
        names = [
            p.record.dataset.name
            for p in self.sums.parts
            if any(map(was_thinned, p.tables.values()))
        ]
        text = (
            f"Only some events of {listing(dict.fromkeys(names))} were kept for training. The MC "
            f"errors here are "
            "theirs, so the templates will do a little better. Raise kept_megabytes to keep more."
        )
        return [text] * bool(names)

    @cached_property
    def features(self) -> Array:
        """Shaped (output, event)."""
        return features(self.nominal.outputs, self.logits)

    def weights(self, left_out: LeftOut) -> Array:
        """Each event's Σw and Σw², scaled as `DenseSums.without` scales them."""
        folds = self.sums.layout.folds
        kept = ~np.isin(np.arange(folds), left_out) * (folds / (folds - len(left_out)))
        return np.stack([self.nominal.weight, self.nominal.weight**2]) * kept[self.nominal.fold]

    def by_bin_and_process(self, values: Array) -> Array:
        shape = self.grid.size, len(self.processes)
        return np.bincount(self.bin * shape[1] + self.process, values, np.prod(shape)).reshape(
            shape
        )

    def scorer(self, combination: Combination) -> Scorer:
        if set(combination.outputs) - set(self.outputs):
            in_order(combination, dict.fromkeys(self.outputs))
        order, parent = (
            [self.outputs.index(n) for n in combination.outputs],
            self.sums.layout.grid.parent_bins,
        )
        return lambda view: combined(combination, 0, parent[view.bin], view.outputs[order])

    def categorizer(self, stored: StoredThresholds) -> Scorer:
        """Gives the category. Curves are read at the middle of each fine bin."""
        assert stored.combination is not None
        fine_bins, score_of = self.sums.layout.grid.fine_bins, self.scorer(stored.combination)
        levels = Thresholds(stored).at(fine_bins.centres, fine_bins.size)

        def categorize(view: View) -> Array:
            score = score_of(view)
            return (
                sum((score >= level[view.bin] for level in levels), np.zeros(len(score)))
                - stored.reject
            )

        return categorize

    def replayed(self, score_of: Scorer, slices: Slices, *, variations: bool = True) -> ScoreSums:
        """The sums that pass 1 would have given with this score."""
        grid = self.sums.layout.grid
        # The events are on the axis already, so none is to be told apart as clamped.
        layout = self.sums.layout.model_copy(update={"slices": slices})
        filling = layout.model_copy(update={"grid": grid.model_copy(update={"clamp": False})})

        def selection(view: View) -> Selection:
            return Selection(view.fold, [], score_of(view), view.weight, view.label, view.bin, {})

        def locate(events: Selection) -> tuple[Array, Array]:
            return filling.locate(events, events.label, events.indices)

        parts = []
        for part, tables in zip(self.sums.parts, self._views, strict=True):
            arrays: dict[str, Array] = {}
            for key, views in zip(part.tables, tables, strict=True):
                nominal, shifted = selection(views[NOMINAL]), KeptColumns.of(key).shifted
                own = layout.accumulate(
                    *(located := locate(nominal)), nominal.weight, nominal.score
                )
                varied = (
                    (name, selection(view) if name in shifted else nominal, view.weight)
                    for name, view in views.items()
                    if name != NOMINAL and variations
                )
                arrays = add_values(arrays, own | layout.shifts(nominal, located, varied, locate))
            parts.append(DatasetSums(part.record, arrays))
        return ScoreSums(layout, parts, self.sums.notes, self.sums.others)


def slices_for(kind: str, rows: int, count: int) -> Slices:
    """Those that suit a combination's score. Whole numbers each get a block, from -1 on."""
    if kind == "purity":
        return Slices.of("logit", count)
    if kind == "best":
        edges = np.arange(1, BLOCK * (rows + 1)) / BLOCK - 1.5
        return Slices(
            score_range=(-1.5, rows - 0.5), count=max(len(edges) + 1, 4), edges=edges.tolist()
        )
    inner = np.r_[expit(np.linspace(-5, 11, 6 * BLOCK - 1) + 1e-3), 1.5]
    edges = (2 * np.arange(rows)[:, None] + inner).ravel()
    return Slices(score_range=(0.0, 2.0 * rows), count=len(edges) + 1, edges=edges.tolist())


def on_one_score(stored: StoredThresholds, sums: ScoreSums) -> tuple[StoredThresholds, ScoreSums]:
    """A categorizer and sums of several outputs, as thresholds and sums of its combined score."""
    in_order(combination := stored.combination, dict.fromkeys(sums.outputs))
    if combination is None:
        return stored, sums
    if not stored.grid.same_bins(sums.layout.grid):
        raise InputError("The categorizer has other axes than the sums. Fill them with its axes.")
    events, rows = OutputEvents(sums), len(combination.sets[0].rows[0])
    check_scale(
        combination, events.nominal.outputs[[sums.outputs.index(n) for n in combination.outputs]]
    )
    slices = slices_for(combination.kind, rows, sums.layout.slices.count)
    replayed = events.replayed(events.scorer(combination), slices, variations=False)
    return stored.model_copy(update={"combination": None}), replayed
