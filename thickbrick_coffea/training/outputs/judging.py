"""Figures for any categorizer of several outputs, from the category of each kept event."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._util.arrays import Array, divide
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...fit.expected import ExpectedFit, expected_fit
from ...histograms.dense import BACKGROUND, SIGNAL
from ...histograms.kept_events import View
from ..evaluation import Evaluation, evaluate_on
from ..figures import Aim
from ..held_out import HeldOutFigure
from ..model_inputs import ModelInputs, ModelSums
from .events import OutputEvents, slices_for


def on_numbers(stored: StoredThresholds) -> StoredThresholds:
    """The thresholds that lead from a category's number, as the score, to that category."""
    levels = np.arange(int(not stored.reject), stored.categories) - 0.5
    return StoredThresholds(
        grid=stored.grid.divided(1),
        reject=stored.reject,
        thresholds=np.repeat(levels[:, None], stored.grid.size, axis=1).tolist(),
        bin_edges=stored.bin_edges,
    )


class Judged:
    """Categorizers on the kept events: one for all of them, or one for each fold.

    The second pools the folds. That is the less noisy, but blurs categories that differ by fold.
    """

    def __init__(
        self, events: OutputEvents, sets: Sequence[StoredThresholds], fit: ModelInputs
    ) -> None:
        self._events, self._cuts = events, [on_numbers(one) for one in sets]
        self._categorizers = [events.categorizer(one) for one in sets]
        sums = events.replayed(self._categorize, slices_for("best", sets[0].categories, 0))
        self._fit = ModelInputs(
            ModelSums(sums, smoothable=False), fit.model, fit.strength, fit.exclusion
        )

    def _categorize(self, view: View) -> Array:
        if len(self._categorizers) == 1:
            return self._categorizers[0](view)
        category = np.empty(len(view.bin))
        for fold, categorize in enumerate(self._categorizers):
            inside = np.flatnonzero(view.fold == fold)
            category[inside] = categorize(View(*(column[..., inside] for column in view)))
        return category

    @cached_property
    def _nominal(self) -> Array:
        return self._categorize(self._events.nominal).astype(np.intp)

    @property
    def cells(self) -> Evaluation:
        return evaluate_on(Thresholds(self._cuts[0]), self._fit.dense)

    @property
    def expected_fit(self) -> ExpectedFit:
        return expected_fit(self._fit.channels(self._cuts[0], raw=True), poisson=True)

    def part(self, fold: int, aim: Aim) -> tuple[Array, Array]:
        """The fold's jackknife pseudo-values over the number of folds, with and without
        systematics; and what each of its events adds to the first."""
        events, folds = self._events, self._events.sums.layout.folds
        cuts = self._cuts[fold if len(self._cuts) > 1 else 0]
        whole, others = (self._fit.figure(cuts, left_out, aim) for left_out in ((), (fold,)))
        inside = np.flatnonzero(events.nominal.fold == fold)
        label, category = events.nominal.label[inside], self._nominal[inside]
        weight = (
            events.nominal.weight[inside] * (category >= 0) * np.where(label, self._fit.strength, 1)
        )
        slopes = whole.slopes[np.where(label, SIGNAL, BACKGROUND), events.bin[inside], category]
        return np.array(whole[:2]) - (1 - 1 / folds) * np.array(others[:2]), slopes * weight


def held_out(by_fold: Sequence[Judged], aim: Aim, *, plain: bool = False) -> HeldOutFigure:
    """As `ModelInputs.held_out`, but each event is an independent sum, so that any two pair."""
    parts, shifts = zip(*(one.part(fold, aim) for fold, one in enumerate(by_fold)), strict=True)
    longest, (profiled, alone) = max(map(len, shifts)), np.array(parts).T
    padded = np.array([np.pad(one, (0, longest - len(one))) for one in shifts])
    if plain:
        return HeldOutFigure(alone, padded * divide(alone.sum(), profiled.sum()))
    return HeldOutFigure(profiled, padded)


def rich_in(events: OutputEvents, stored: StoredThresholds) -> tuple[str, ...]:
    """For each category, the process of whose events it takes the greatest share."""
    category = events.categorizer(stored)(events.nominal).astype(np.intp) + 1
    shape = stored.categories + 1, len(events.processes)
    yields = np.bincount(
        category * shape[1] + events.process, events.nominal.weight, np.prod(shape)
    ).reshape(shape)
    shares = divide(yields, yields.sum(axis=0))[1:]
    return tuple(events.processes[own.argmax()] if own.any() else "" for own in shares)
