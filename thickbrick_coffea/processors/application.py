"""Pass 2: a category for each event, and the templates for the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..method.arrays import Array
from ..method.categorizer import Categorizer
from ..method.errors import InputError, listing
from ..method.grid import Grid
from ..method.ledger import Entry
from ..method.records import NOMINAL
from ..method.selection import DEFAULT_SENTINELS, OFF_AXIS, REJECTED, Selection, weights_of
from .base import Pass
from .chunk import Chunk
from .event_output import EventOutput
from .observables import Observables, Observe, changes, plain
from .output import Output
from .templates import Templates, TemplatesLayout, array_key


class ApplicationProcessor(Pass):
    """Categorizes every event and fills `Templates`.

    Args:
        observe: Turns a chunk of events into `Observables`. None if you only call `fill`.
        categorizer: From `train`, or loaded.
        luminosity: In 1/pb, for datasets with an `xsec`.
        axis: The templates' axis or axes, if not the categorizer's.
        cross_fit: Categorize each event by the thresholds trained without its fold.
        events: Where to write the stamped events, if anywhere.
        allow_lost_data: Warn, instead of failing, when collision data could not be read.
        sentinels: Values of x or the score that mean "missing".
        generator_weight: The column whose sum normalises a dataset; None counts events.
    """

    _result_type = Templates
    _reads_variations = True
    _layout: TemplatesLayout

    def __init__(
        self,
        observe: Observe | None,
        categorizer: Categorizer,
        *,
        luminosity: float | None = None,
        axis: Any = None,
        cross_fit: bool = False,
        events: EventOutput | None = None,
        allow_lost_data: bool = False,
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
        generator_weight: str | None = "genWeight",
    ) -> None:
        super().__init__(observe, luminosity, generator_weight, sentinels)
        if not isinstance(categorizer, Categorizer):
            raise InputError(
                f"categorizer must be a Categorizer, not {type(categorizer).__name__}. "
                "Pass result.categorizer, or Categorizer.load(path)."
            )
        if events is not None and not isinstance(events, EventOutput):
            raise InputError(f"events must be an EventOutput, such as EventOutput({events!r}).")
        cuts = categorizer._cuts
        grid = cuts.grid.divided(1) if axis is None else Grid.of(axis, clamp=cuts.grid.clamp)
        if cuts.grid.names not in ([], grid.names):
            raise InputError(f"axis must have the categorizer's names: {listing(cuts.grid.names)}.")
        if cross_fit and (not categorizer.folds or "values" in cuts.fold_rules):
            raise InputError(
                "cross_fit needs a categorizer trained on three or more folds of identified "
                "events. Fill the sums under a Runner, or give event_id."
            )
        self._layout = TemplatesLayout(grid=grid, categorizer=cuts, cross_fit=bool(cross_fit))
        self._layout.check_size()
        self._categorizer, self._events = categorizer, events
        self._allow_lost_data = allow_lost_data

    def _settings(self) -> list[Any]:
        return [*super()._settings(), self._events]

    def _categorized(self, chunk: Chunk, arrays: Observables) -> tuple[Selection, Array]:
        """The accepted events, and the category of each."""
        categorizer, fold = self._categorizer, None
        events = self._select(self._layout.grid, chunk, arrays)
        own = categorizer._rows
        if own.components and not own.same_bins(self._layout.grid):
            events.drop(OFF_AXIS, own.index(events.x, len(events)) < 0)
        if self._layout.cross_fit:
            rule, trained = chunk.fold_rule(arrays.event_id), categorizer._cuts.fold_rules
            if rule not in trained:
                raise InputError(
                    f"folds here follow the {rule}, but in training the {listing(trained)}. "
                    "For cross_fit, give the same event_id in both passes."
                )
            fold = chunk.folds(events, arrays.event_id, categorizer.folds)
        category = categorizer._categorize(events.x[: len(own.components)], events.score, fold)
        events.drop(REJECTED, category < 0)
        return events, category[category >= 0]

    def categorize(self, events: Any, observables: Observables | None = None) -> Array:
        """The category in which the templates count each event, or -1 if in none.

        In your own processor: `events["category"] = application.categorize(events, observables)`.
        """
        categories = np.full(len(events), -1)
        if len(events):
            chunk = self._chunk(events, self._dataset(events), True)
            arrays = plain(self._observed(events, observables), chunk.genweights)
            accepted, category = self._categorized(chunk, arrays)
            categories[accepted.rows] = category
        return categories

    def _cells(self, events: Selection, category: Array) -> Array:
        """The place of each event in an array shaped (label, category, bin)."""
        label = 0 if events.label is None else events.label
        return (
            label * self._categorizer.categories + category
        ) * self._layout.grid.size + events.bin

    def _fill(
        self, output: Output, chunk: Chunk, nominal: Observables, given: Observables, events: Any
    ) -> Selection:
        accepted, category = self._categorized(chunk, nominal)
        shape = (
            1 if accepted.label is None else 2,
            self._categorizer.categories,
            self._layout.grid.size,
        )
        size = int(np.prod(shape))

        def summed(cells: Array, weight: Array) -> list[Array]:
            return [np.bincount(cells, term, size) for term in (weight, weight * weight)]

        cells = self._cells(accepted, category)
        sums = {NOMINAL: summed(cells, accepted.weight)}
        output.cutflow[NOMINAL] = accepted.tally()
        varied = chunk.dataset.role != "data" and chunk.dataset.variation == NOMINAL
        for name, change in changes(given) if varied else ():
            try:
                if set(change) == {"weight"} and "invalid weight" not in accepted.left_out:
                    weight = weights_of("weight", change["weight"], chunk.length)[accepted.rows]
                    if np.isfinite(weight.sum()):
                        sums[name] = summed(cells, weight)
                        continue
                shifted, shifted_category = self._categorized(chunk, replace(nominal, **change))
            except InputError as error:
                raise InputError(f"in variation {name!r}, {error}") from None
            sums[name] = summed(self._cells(shifted, shifted_category), shifted.weight)
            tally = shifted.tally()
            if set(change) == {"weight"}:
                # Other chunks take the short way above, so only this count would be complete.
                tally = {reason: tally[reason] for reason in tally.keys() & {"invalid weight"}}
            output.cutflow[name] = tally

        stacked = np.array(list(sums.values()), float).reshape(len(sums), 2, *shape)
        roles = [chunk.dataset.role] if accepted.label is None else ["background", "signal"]
        for label, role in enumerate(roles):
            if (
                accepted.label is None
                or (accepted.label == label).any()
                or stacked[:, :, label].any()
            ):
                output.arrays[array_key(str(role), list(sums))] = stacked[:, :, label]
        if self._events is not None and len(accepted):
            names = self._layout.grid.names
            path = self._events._write(chunk, names, accepted, category, nominal, events)
            output.facts["event_files"] = [path]
        return accepted

    def _conclude(self, entries: list[Entry]) -> list[str]:
        return [] if self._events is None else self._events._finish([e.record for e in entries])
