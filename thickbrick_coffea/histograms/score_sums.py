"""Sums by dataset, fold, x and score: how they become dense."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from ..binning.folds import FoldRule
from ..binning.slices import ScoreRange, Slices
from ..samples.records import NOMINAL, UNNAMED
from .by_dataset import SUMW, SUMW2, DatasetSums, SumsByDataset
from .dense import (
    BACKGROUND,
    BACKGROUND_P,
    BACKGROUND_VARIANCE,
    QUANTITIES,
    SIGNAL,
    SIGNAL_P,
    SIGNAL_VARIANCE,
    DenseSums,
)
from .diagnostics import diagnose, padded_scores
from .kept_events import KeptColumns
from .sums_layout import BLOCK, OTHER_RANGES, SHIFTS, SumsLayout

# Where a block's Σw, Σw² and Σw·p go in the dense sums.
_QUANTITIES_BY_LABEL = (
    (BACKGROUND, BACKGROUND_VARIANCE, BACKGROUND_P),
    (SIGNAL, SIGNAL_VARIANCE, SIGNAL_P),
)


_SCORE_RANGES: tuple[ScoreRange, ...] = ((0.0, 1.0), (-1.0, 1.0), "logit")


class ScoreSums(SumsByDataset):
    """What `TrainingSums` holds."""

    kind, layout_type = "sums", SumsLayout
    layout: SumsLayout

    @property
    def warnings(self) -> list[str]:
        return super().warnings + ([] if self.layout.control else self._diagnosis)

    @cached_property
    def _diagnosis(self) -> list[str]:
        slices = self.layout.slices
        if any(part.table_keys for part in self.parts):
            return self._different_outputs
        if self.layout.categorizer is None:
            return padded_scores(slices, self._effective_events()) or diagnose(self.dense)
        if slices.score_range == "auto" or (share := self._shares_outside[0]) <= 0.01:
            return []
        return [
            f"{share:.0%} of the events have a score outside score_range={slices.score_range}, and "
            'count as if at its ends. Give the true range, or "auto".'
        ]

    @cached_property
    def _outputs_by_dataset(self) -> dict[tuple[str, ...], str]:
        """Each list of outputs that occurs, and a dataset that has it."""
        by_outputs: dict[tuple[str, ...], str] = {}
        for part in self.parts:
            kinds = [tuple(KeptColumns.of(key).outputs) for key in part.table_keys]
            by_outputs |= dict.fromkeys(kinds or [()] * bool(part.arrays), part.record.dataset.name)
        return by_outputs

    @property
    def _different_outputs(self) -> list[str]:
        kinds = [
            f"{name!r} has {listing(outputs, 40) or 'one plain score'}"
            for outputs, name in self._outputs_by_dataset.items()
        ]
        text = (
            f"The datasets have different outputs or features: {'; '.join(kinds)}. Make them agree."
        )
        return [text] * (len(kinds) > 1)

    @property
    def outputs(self) -> tuple[str, ...]:
        """Those of the score, if it has several."""
        if self._different_outputs:
            raise InputError(self._different_outputs[0])
        return next(iter(self._outputs_by_dataset), ())

    @property
    def signals(self) -> set[str]:
        """The processes that have signal events."""
        return {
            part.record.dataset.process
            for part in self.parts
            if part.record.dataset.variation == NOMINAL
            and any(
                self.layout.place(key)[0] % 2 for key in part.histogram_keys if SHIFTS not in key
            )
        } - {UNNAMED}

    @property
    def has_shifts(self) -> bool:
        return any(SHIFTS in key for part in self.parts for key in part.arrays)

    def _nominal_keys(self) -> Iterator[tuple[str, DatasetSums, float]]:
        for part, scale in self.scaled_parts:
            if part.record.dataset.variation == NOMINAL:
                yield from ((k, part, scale) for k in part.histogram_keys if SHIFTS not in k)

    def _blocks(self) -> Iterator[tuple[str, Array, float]]:
        """The nominal ones, each with its key and the factor that normalises it."""
        return ((key, part.arrays[key], scale) for key, part, scale in self._nominal_keys())

    def _effective_events(self) -> Array:
        """In each of the layout's slices."""
        events = np.zeros(self.layout.blocks * BLOCK)
        for key, block, _ in self._blocks():
            start, (total, squares) = self.layout.place(key)[1], block.sum(axis=(1, 2))
            events[start : start + BLOCK] += np.maximum(divide(total**2, squares), squares > 0)
        return events[: self.layout.width]

    @cached_property
    def _shares_outside(self) -> Array:
        """Of sums in categories: outside the given range of scores, and outside [−1, 1]."""
        outside, total = np.zeros((2, 2)), np.zeros((2, 1))
        for key, block, scale in self._blocks():
            label = self.layout.place(key)[0] % 2
            if key.endswith(OTHER_RANGES):
                outside[label] += scale * block[2:].sum(axis=(1, 2, 3))
            else:
                total[label] += scale * np.abs(block[SUMW]).sum()
        return divide(outside, total).max(axis=0).clip(max=1)

    @cached_property
    def dense(self) -> DenseSums:
        """All datasets together, in expected events."""
        return self.dense_of(with_clamped=True)

    def dense_of(self, with_clamped: bool) -> DenseSums:
        layout, slices, sliced = self.layout, self.layout.slices, self.layout.categorizer is None
        starts = [layout.place(key)[1] for key, _, _ in self._nominal_keys()] or [0]
        first, last = (min(starts), max(starts)) if sliced else (0, layout.width)
        wider = 0
        if not sliced and slices.score_range == "auto":
            wider = int((self._shares_outside > 1e-3).sum())
            slices = Slices.of(_SCORE_RANGES[wider], slices.count)
        dense = np.zeros((layout.folds, QUANTITIES, layout.fine_bins, last + BLOCK - first))
        for key, block, scale in self._blocks():
            kind, start = layout.place(key)
            if kind > 1 and not with_clamped:
                continue
            total, variance, weighted_p = _QUANTITIES_BY_LABEL[kind % 2]
            window = dense[..., start - first : start - first + BLOCK]
            if key.endswith(OTHER_RANGES):
                window[:, weighted_p] += block[wider - 1] * scale * (wider > 0)
                continue
            window[:, total] += block[SUMW] * scale
            window[:, variance] += block[SUMW2] * scale**2
            if not sliced and not wider:
                window[:, weighted_p] += block[-1] * scale
        dense = dense[..., : layout.width - first]
        if sliced:
            return DenseSums.of_slices(dense, first, layout.grid, slices)
        return DenseSums(dense, layout.grid, slices, 0)

    @property
    def keeps_clamped_apart(self) -> bool:
        """Sums of format version 1 do not."""
        return any(self.layout.place(key)[0] > 1 for key, _, _ in self._nominal_keys())

    @property
    def trained_on(self) -> list[str]:
        return list(dict.fromkeys(record.dataset.name for record in self.records if record.used))

    @property
    def fold_rules(self) -> tuple[FoldRule, ...]:
        return tuple(sorted({rule for record in self.records for rule in record.fold_rules}))
