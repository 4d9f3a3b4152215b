"""Pass 2: a category for each event, and the templates for the fit."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from .._util.arrays import (
    DEFAULT_SENTINELS,
    Array,
    floats_per_event,
    named_outputs,
    of_classifier,
    with_features,
)
from .._util.errors import InputError, check_choice, check_flag, listing
from .._util.names import tagged
from .._util.public import unwrap
from ..binning.grid import Grid, count_bins
from ..categorizer.categorizer import Categorizer
from ..categorizer.combination import in_order, places_among
from ..categorizer.thresholds import Thresholds
from ..fit.templates import Templates
from ..histograms.by_dataset import DatasetSums
from ..histograms.template_sums import (
    MAX_SCORE_CELLS,
    SCORE_BINS,
    SCORE_EDGES,
    TemplatesLayout,
    TemplateSums,
    array_key,
    check_template_size,
    score_arrays,
)
from ..samples.eft import term_events
from ..samples.metadata import Luminosity
from ..samples.observables import Observables, Observe, plain
from ..samples.records import NOMINAL
from ..samples.selection import OFF_AXIS, REJECTED, Selection, defined
from ..samples.variations import varied_events
from .audit import Requested
from .chunk import Chunk
from .event_output import EventOutput, finish_events, write_events
from .passes import Filled, Pass, named_regions
from .processor import PassProcessor


class ApplicationPass(Pass):
    sums_type, result_type, reads_variations = TemplateSums, Templates, True
    layout: TemplatesLayout
    event_output: EventOutput | None = None
    #: Those of a learned score's features. A control region has the first signal region's.
    knots: dict[str, tuple[float, ...]]

    @cached_property
    def _thresholds(self) -> Thresholds:
        return Thresholds(self.layout.categorizer)

    def _settings(self) -> list[Any]:
        return [*super()._settings(), self.event_output]

    def categorized(self, chunk: Chunk, arrays: Observables) -> tuple[Selection, Array]:
        """The accepted events, and the category of each."""
        thresholds, fold = self._thresholds, None
        events = self._select(self.layout.grid, chunk, arrays)
        its_bins = thresholds.fine_bins
        if its_bins.components and not its_bins.same_bins(self.layout.grid):
            events.drop(OFF_AXIS, its_bins.index(events.x, len(events)) < 0)
        if self.layout.cross_fit:
            rule, trained = chunk.fold_rule(arrays.event_id), thresholds.stored.fold_rules
            if rule not in trained:
                raise InputError(
                    f"folds here follow the {rule}, but in training the {listing(trained)}. "
                    "For cross_fit, give the same event_id in both passes."
                )
            fold = chunk.folds(events, arrays.event_id, thresholds.folds)(events)
        x = events.x[: len(its_bins.components)]
        if outputs := in_order(thresholds.stored.combination, events.outputs):
            events.score = thresholds.score_of(x, outputs, fold)
        category = thresholds.categorize(x, events.score, fold)
        events.drop(REJECTED, category < 0)
        return events, category[category >= 0]

    def categorize(self, events: Any, observables: Any) -> Any:
        categories = {region.layout.region: np.full(len(events), -1) for region in self.all_regions}
        if len(events):
            chunk = self._chunk(events, self._dataset(events), True, False)
            for region, given in zip(
                self.all_regions, self._observed(events, observables), strict=True
            ):
                accepted, category = region.categorized(
                    chunk, plain(self._spread(chunk, given, False), chunk.genweights)
                )
                categories[region.layout.region][accepted.indices] = category
        return categories.get("", categories)

    def _cells(self, events: Selection, category: Array) -> Array:
        """The place of each event in an array shaped (label, category, bin)."""
        label = 0 if events.label is None else events.label
        return (label * self._thresholds.categories + category) * self.layout.grid.size + events.bin

    def _scores(self, chunk: Chunk, nominal: Observables, accepted: Selection) -> dict[str, Array]:
        """Returns the accepted events' score or outputs, if they are to be histogrammed."""
        scores = {name: accepted.outputs[name] for name in of_classifier(accepted.outputs)}
        scores = scores or {"score": accepted.score}
        if self.layout.control:
            scores = {}
            # A control region needs no score, so an unusable one is no error.
            with suppress(InputError):
                given = named_outputs(nominal.score) or {"score": nominal.score}
                scores = {
                    name: floats_per_event(name, values, chunk.length, accepted.indices)
                    for name, values in given.items()
                }
        for name, values in with_features(None, nominal.features).items():
            if knots := self.knots.get(name):
                # Features have any scale, so their knots are spread from 0 to 0.9.
                feature = floats_per_event(name, values, chunk.length, accepted.indices)
                places = places_among(knots, defined(feature, self._sentinels))
                spread = places * (0.9 - 1e-9) / max(len(knots) - 1, 1)
                scores[name] = np.where(places < len(knots), spread, 0.99)
        fits = len(scores) * self.layout.categories * self.layout.grid.size <= MAX_SCORE_CELLS
        return scores if fits and len(accepted) and chunk.dataset.variation == NOMINAL else {}

    def _fill(self, chunk: Chunk, nominal: Observables, given: Observables, events: Any) -> Filled:
        accepted, category = self.categorized(chunk, nominal)
        shape = (
            1 if accepted.label is None else 2,
            self._thresholds.categories,
            self.layout.grid.size,
        )
        size = int(np.prod(shape))

        def summed(cells: Array, weight: Array) -> list[Array]:
            return [np.bincount(cells, term, size) for term in (weight, weight * weight)]

        cells = self._cells(accepted, category)
        sums = {NOMINAL: summed(cells, accepted.weight)}
        cutflows = {NOMINAL: accepted.cutflow()}
        arrays: dict[str, Array] = {}
        filled = Filled(accepted, {"cutflow": cutflows}, arrays)
        latest = {}

        def select(observables: Observables) -> Selection:
            shifted, shifted_category = self.categorized(chunk, observables)
            latest["cells"] = self._cells(shifted, shifted_category)
            return shifted

        if chunk.dataset.role != "data" and chunk.dataset.variation == NOMINAL:
            varied = varied_events(given, nominal, accepted, chunk.length, select, cutflows)
            for name, varied_selection, weight in chain(varied, term_events(given, accepted)):
                check_template_size(*shape[1:], len(sums) + 1)
                sums[name] = summed(
                    cells if varied_selection is accepted else latest["cells"], weight
                )

        stacked = np.array(list(sums.values()), float).reshape(len(sums), 2, *shape)
        scores = self._scores(chunk, nominal, accepted)
        terms = accepted.weight, accepted.weight**2
        places = (
            cells * SCORE_BINS + np.searchsorted(SCORE_EDGES, values, "right")
            for values in scores.values()
        )
        by_score = np.reshape(
            [np.bincount(place, term, size * SCORE_BINS) for place in places for term in terms],
            (len(scores), 2, *shape, SCORE_BINS),
        )
        roles = [chunk.dataset.role] if accepted.label is None else ["background", "signal"]
        for label, role in enumerate(roles):
            if (
                accepted.label is None
                or (accepted.label == label).any()
                or stacked[:, :, label].any()
            ):
                arrays[array_key(str(role), list(sums))] = stacked[:, :, label]
                arrays.update(score_arrays(str(role), list(scores), by_score[:, :, label]))
        if self.event_output is not None and len(accepted) and not chunk.dataset.part_of:
            names = self.layout.grid.names
            path = write_events(
                self.event_output, chunk, names, accepted, category, nominal, events
            )
            filled.facts["event_files"] = (path,)
        return filled

    def _conclude(self, parts: list[DatasetSums], requested: Requested) -> list[str]:
        records = [part.record for part in parts]
        return (
            []
            if self.event_output is None
            else finish_events(self.event_output, records, requested.on_workers)
        )


def _layout(categorizer: Any, axis: Any, cross_fit: bool | None) -> TemplatesLayout:
    if not isinstance(categorizer, Categorizer):
        raise InputError(
            f"categorizer must be a Categorizer, not {type(categorizer).__name__}. "
            "Pass result.categorizer, or Categorizer.load(path)."
        )
    stored = unwrap(categorizer).stored
    check_template_size(stored.categories, stored.grid.size if axis is None else count_bins(axis))
    grid = stored.grid.divided(1) if axis is None else Grid.of(axis, clamp=stored.grid.clamp)
    if stored.grid.names not in ([], grid.names):
        raise InputError(f"axis must have the categorizer's names: {listing(stored.grid.names)}.")
    is_learned = bool(categorizer.features)
    cross_fit = is_learned if cross_fit is None else check_flag("cross_fit", cross_fit)
    if cross_fit and (not categorizer.folds or "values" in stored.fold_rules):
        otherwise = " If it has not seen these events, pass cross_fit=False." if is_learned else ""
        raise InputError(
            "cross_fit needs a categorizer trained on three or more folds of identified "
            f"events. Pass event_id=, or fill the sums under a Runner.{otherwise}"
        )
    return TemplatesLayout(grid=grid, categorizer=stored, cross_fit=cross_fit)


class ApplicationProcessor(PassProcessor[ApplicationPass]):
    """Categorizes every event and fills `Templates`.

    Args:
        observe: Turns a chunk of events into `Observables`. None if you only call `fill`.
        categorizer: From `train`, or loaded. With several regions, a dict of the signal regions'.
        luminosity: As for `TrainingProcessor`.
        axis: The templates' axis or axes, if not the categorizer's.
        cross_fit: Categorize each event by the thresholds trained without its fold. That is the
            default for a score that was learned from features.
        events: Where to write the stamped events, if anywhere.
        allow_lost_data: Warn, instead of failing, when collision data could not be read.
        sentinels: Values of x or the score that mean "missing". By default, the categorizer's.
        generator_weight: The column whose sum normalises a dataset; None counts events.
        control_regions: As for `TrainingProcessor`.
        eft_coefficients: As for `TrainingProcessor`.

    >>> def observe(events):
    ...     return tb.Observables(events.mass, events.bdt)
    >>> axis = hist.axis.Regular(6, 110, 140, name="mass")
    >>> apply = tb.ApplicationProcessor(observe, tb.Categorizer(axis, [0.5]), luminosity=1000)
    >>> runner(fileset, apply).histogram.axes.name
    ('process', 'variation', 'category', 'mass')
    """

    def __init__(
        self,
        observe: Observe | None,
        categorizer: Categorizer | Mapping[str, Categorizer],
        *,
        luminosity: Luminosity = None,
        axis: Any = None,
        cross_fit: bool | None = None,
        events: EventOutput | None = None,
        allow_lost_data: bool = False,
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
        generator_weight: str | None = "genWeight",
        control_regions: Mapping[str, Any] | None = None,
        eft_coefficients: Sequence[str] | None = None,
    ) -> None:
        if events is not None and not isinstance(events, EventOutput):
            raise InputError(f"events must be an EventOutput, such as EventOutput({events!r}).")
        regions = named_regions(categorizer, control_regions)
        for name in axis if isinstance(axis, Mapping) else ():
            check_choice(
                "region under axis:", name, (n for n, control, _ in regions if not control)
            )
        passes: list[ApplicationPass] = []
        for region, control, given in regions:
            if control:
                layout = _layout(
                    Categorizer(given, [], clamp=passes[0].layout.grid.clamp), None, False
                )
            else:
                layout = _layout(
                    given, axis.get(region) if isinstance(axis, Mapping) else axis, cross_fit
                )
            if sentinels is DEFAULT_SENTINELS:
                sentinels = layout.categorizer.sentinels
            layout = layout.model_copy(update={"region": region, "control": control})
            passes.append(
                ApplicationPass(
                    layout, observe, luminosity, generator_weight, sentinels, eft_coefficients
                )
            )
            combination = passes[0 if control else -1].layout.categorizer.combination
            passes[-1].knots = (
                dict(zip(combination.outputs, combination.knots, strict=False))
                if combination
                else {}
            )
            if events is not None:
                folder = f"{events.directory}/{tagged(region)}" if region else events.directory
                passes[-1].event_output = replace(events, directory=folder)
        self._inner = passes[0]
        self._inner.others = passes[1:]
        self._inner.allow_lost_data = check_flag("allow_lost_data", allow_lost_data)

    def categorize(self, events: Any, observables: Any = None) -> Any:
        """Stamps events inside your own processor, as `events["category"] = ...`.

        Args:
            events: The chunk.
            observables: Its x, score, weight and mask. By default, what `observe` returns.

        Returns:
            The category in which the templates count each event, or -1 if in none. With named
            regions, a dict of such arrays.
        """
        return self._inner.categorize(events, observables)
