"""The kept events of all datasets, and the sums that any one score would make of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.special import expit

from ..._util.arrays import Array, add_values, divide, of_classifier
from ..._util.errors import InputError, listing
from ..._util.numerics import weighted_quantiles
from ..._util.spill import SpillableArray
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
from ...histograms.yields import Yields, by_process_and_year, distinctly_named
from ...samples.records import NOMINAL, UNNAMED
from ...samples.selection import Selection

_ROLES = ("background", "signal")


class _SpilledViews:
    """The views of one table. Those of all tables together may not fit in memory."""

    def __init__(self, views: dict[str, View]) -> None:
        distinct = {id(column): column for view in views.values() for column in view}
        self._arrays = {key: SpillableArray(column) for key, column in distinct.items()}
        self._columns = {name: list(map(id, view)) for name, view in views.items()}

    def read(self) -> dict[str, View]:
        """Views that shared a column share it again."""
        arrays = {key: array.read() for key, array in self._arrays.items()}
        return {name: View(*(arrays[key] for key in keys)) for name, keys in self._columns.items()}


class OutputEvents:
    """The nominal events are in expected events, one dataset after another."""

    def __init__(self, sums: ScoreSums, measured: Collection[str] = ()) -> None:
        """Of any EFT terms, only those of the `measured` coefficients are taken."""
        self.sums = sums
        self.outputs = sums.outputs
        self.grid = sums.layout.grid.divided(1)
        self._views = [
            [_SpilledViews(views_of(*item, measured)) for item in part.tables.items()]
            for part in sums.parts
        ]
        datasets = []
        nominal = []
        scores, self.logits = slice(len(of_classifier(self.outputs))), False
        for record, scale, tables in zip(sums.records, sums.scales, self._views, strict=True):
            for views in map(_SpilledViews.read, tables):
                self.logits |= not all(
                    are_probabilities(v.outputs[scores]).all() for v in views.values()
                )
                if record.dataset.variation == NOMINAL:
                    datasets.append(record.dataset)
                    nominal.append(views[NOMINAL]._replace(weight=views[NOMINAL].weight * scale))
        self.nominal = View(*(np.concatenate(c, axis=-1) for c in zip(*nominal, strict=True)))
        self.bin = sums.layout.grid.parent_bins[self.nominal.bin]

        pairs = list(zip(datasets, nominal, strict=True))
        kinds = sorted({(d.process, int(y)) for d, view in pairs for y in np.unique(view.label)})
        named = [
            Yields(_ROLES[label] if name == UNNAMED else name, _ROLES[label], {})
            for name, label in kinds
        ]
        #: Their names in the fit, and which are signals.
        self.processes = [yields.process for yields in distinctly_named(named)]
        self.is_signal = np.array([label for _, label in kinds], bool)
        place = {kind: i for i, kind in enumerate(kinds)}
        by_label = [[place.get((d.process, label), 0) for label in (0, 1)] for d in datasets]
        dataset = np.repeat(np.arange(len(datasets)), [len(view.bin) for view in nominal])
        #: Each event's place in `processes`.
        self.process = np.array(by_label)[dataset, self.nominal.label]

    def without_features(self) -> OutputEvents:
        """Returns the nominal events with the classifier's outputs alone."""
        events = copy.copy(self)
        events.outputs = tuple(of_classifier(self.outputs))
        events.nominal = self.nominal._replace(outputs=self.nominal.outputs[: len(events.outputs)])
        return events

    def projected(self, project: Callable[[View, Array], Array]) -> list[Yields]:
        """Returns each process's sums of some functions in place of its yields. `project` gives
        them for some events under each of several weights, shaped (weight, function, bin)."""
        tables = dict(
            zip((record.dataset for record in self.sums.records), self._views, strict=True)
        )
        datasets = []
        for part, scale in self.sums.scaled_parts:
            dataset = part.record.dataset
            of_dataset = map(_SpilledViews.read, tables[dataset])
            factors = {NOMINAL: 1.0, **self.sums.variation_factors(part)}
            for views, (label, role) in product(of_dataset, enumerate(_ROLES)):
                alike: dict[int, list[str]] = {}
                for name in views.keys() & factors:
                    alike.setdefault(id(views[name].outputs), []).append(name)
                sums: dict[str, Array] = {}
                for names in alike.values() if (views[NOMINAL].label == label).any() else ():
                    view, chosen = views[names[0]], views[names[0]].label == label
                    weights = np.array(
                        [scale * factors[n] * views[n].weight[chosen] for n in names]
                    )
                    totals = project(View(*(column[..., chosen] for column in view)), weights)
                    sums |= {n: np.array([t, 0 * t]) for n, t in zip(names, totals, strict=True)}
                named = dataset.model_copy(
                    update={"process": role} if dataset.process == UNNAMED else {}
                )
                datasets += [(named, role, sums)] * bool(sums)
        return by_process_and_year(datasets)

    @property
    def notes(self) -> list[str]:
        """Says which datasets were thinned, and what that costs."""
        names = []
        kept = accepted = 0
        megabytes = []
        for part, tables in zip(self.sums.parts, self._views, strict=True):
            megabytes.append(sum(table.nbytes for table in part.tables.values()) / 1e6)
            if any(map(was_thinned, part.tables.values())):
                names.append(part.record.dataset.name)
                kept += sum(len(views.read()[NOMINAL].bin) for views in tables)
                accepted += part.accepted_events
        if not names:
            return []
        return [
            f"Only {kept:,} of the {accepted:,} events of {listing(dict.fromkeys(names))} were "
            "kept for training, with weights that make up for the rest. The yields are unbiased, "
            "but the MC errors here are those of the kept events. So the cuts are noisier and "
            "more cautious than all events would allow, and the templates, which get all events, "
            "will do better than is stated. Raise kept_megabytes (the largest dataset takes "
            f"{max(megabytes):.3g} MB) or total_kept_megabytes (this region takes "
            f"{sum(megabytes):.3g} MB) to keep more."
        ]

    @cached_property
    def balanced(self) -> Array:
        """Positive weights, by which the signal and the background count alike."""
        label, size = self.nominal.label, np.abs(self.nominal.weight)
        return np.asarray(size * divide(1.0, np.bincount(label, size))[label])

    @cached_property
    def features(self) -> Array:
        """The logarithms of the outputs, shaped (output, event)."""
        return features(self.nominal.outputs, self.logits)

    def weights(self, left_out: LeftOut) -> Array:
        """Returns each event's Σw and Σw², scaled as `DenseSums.without` scales them."""
        folds = self.sums.layout.folds
        kept = ~np.isin(np.arange(folds), left_out) * (folds / (folds - len(left_out)))
        return np.stack([self.nominal.weight, self.nominal.weight**2]) * kept[self.nominal.fold]

    def places(self, names: Collection[str]) -> list[int]:
        """Returns where these names stand among `processes`."""
        return [i for i, name in enumerate(self.processes) if name in names]

    def subset(self, chosen: Array) -> View:
        """Returns some of the nominal events."""
        return View(*(column[..., chosen] for column in self.nominal))

    def score(self, combination: Combination, view: View) -> Array:
        """Returns the score that a combination gives some events."""
        in_order(combination, dict.fromkeys(self.outputs))
        order = [self.outputs.index(name) for name in combination.outputs]
        bins = self.sums.layout.grid.parent_bins[view.bin]
        return combined(combination, 0, bins, view.outputs[order])

    def categories(self, stored: StoredThresholds, view: View) -> Array:
        """Returns the category of some events. Curves are read at the middle of each fine bin."""
        assert stored.combination is not None
        fine_bins = self.sums.layout.grid.fine_bins
        levels = Thresholds(stored).at(fine_bins.centres, fine_bins.size)
        passed = self.score(stored.combination, view) >= levels[:, view.bin]
        return passed.sum(axis=0) - stored.reject

    def rich_in(self, stored: StoredThresholds) -> tuple[str, ...]:
        """Returns, for each category, the process of whose events it takes the greatest share."""
        yields = np.zeros((stored.categories + 1, len(self.processes)))
        category = self.categories(stored, self.nominal)
        np.add.at(yields, (category + 1, self.process), self.nominal.weight)
        shares = divide(yields, yields.sum(axis=0))[1:]
        return tuple(self.processes[row.argmax()] if row.any() else "" for row in shares)

    def typical_outputs(self, stored: StoredThresholds) -> list[str]:
        """Returns, for each category, the range of each output that holds 80% of its events, if
        the signal and the background count alike."""
        view, texts = self.nominal, []
        category = self.categories(stored, view)
        for inside in np.equal.outer(range(stored.categories), category) * self.balanced:
            ends = (weighted_quantiles(values, inside, 10)[[0, -1]] for values in view.outputs)
            ranges = (
                f"{n} {a:.2g} to {b:.2g}" for n, (a, b) in zip(self.outputs, ends, strict=True)
            )
            texts.append(", ".join(ranges) if inside.any() else "no simulated events")
        return texts

    def replayed(self, combination: Combination, *, variations: bool) -> ScoreSums:
        """Returns the sums that pass 1 would have given with this combination's score."""
        slices = _slices_for(combination, self.sums.layout.slices.count)
        if combination.is_learned:
            # Most of the background lies in a narrow peak, which even slices would not resolve.
            some = np.arange(0, len(self.bin), 1 + len(self.bin) // 100_000)
            score = self.score(combination, self.subset(some))
            slices = Slices.at_quantiles(score, self.balanced[some], slices.count)
        return self.replayed_on(partial(self.score, combination), slices, variations=variations)

    def replayed_on(
        self, score_of: Callable[[View], Array], slices: Slices, *, variations: bool
    ) -> ScoreSums:
        """Returns the sums that pass 1 would have given with any score."""
        layout = self.sums.layout.model_copy(update={"slices": slices})
        # The events are on the axis already, so none is to be told apart as clamped.
        unclamped = layout.grid.model_copy(update={"clamp": False})
        filling = layout.model_copy(update={"grid": unclamped})

        def selection(view: View) -> Selection:
            return Selection(view.fold, [], score_of(view), view.weight, view.label, view.bin, {})

        def locate(events: Selection) -> tuple[Array, Array]:
            return filling.locate(events, events.label, events.indices)

        parts = []
        for part, tables in zip(self.sums.parts, self._views, strict=True):
            arrays: Mapping[str, Array] = {}
            for key, views in zip(part.table_keys, map(_SpilledViews.read, tables), strict=True):
                nominal = selection(views[NOMINAL])
                located = locate(nominal)
                shifted = KeptColumns.of(key).shifted
                varied = (
                    (name, selection(view) if name in shifted else nominal, view.weight)
                    for name, view in views.items()
                    if name != NOMINAL and variations
                )
                filled = layout.accumulate(*located, nominal.weight, nominal.score)
                filled |= layout.shifts(nominal, located, varied, locate)
                arrays = add_values(arrays, filled) if arrays else filled
            parts.append(DatasetSums(part.record, arrays))
        return ScoreSums(layout, parts, self.sums.notes, self.sums.others)


def slices_of_numbers(count: int) -> Slices:
    """Returns slices in which the whole number k has block k + 1 to itself."""
    edges = np.arange(1, BLOCK * (count + 1)) / BLOCK - 1.5
    return Slices(score_range=(-1.5, count - 0.5), count=len(edges) + 1, edges=edges.tolist())


def _slices_for(combination: Combination, count: int) -> Slices:
    """Returns slices that suit a combination's score."""
    rows = len(combination.sets[0].rows[0])
    if combination.is_one_score:
        return Slices.of("logit", count)
    if combination.kind == "best":
        return slices_of_numbers(rows)
    inner = np.r_[expit(np.linspace(-5, 11, 6 * BLOCK - 1) + 1e-3), 1.5]
    edges = (2 * np.arange(rows)[:, None] + inner).ravel()
    return Slices(score_range=(0.0, 2.0 * rows), count=len(edges) + 1, edges=edges.tolist())


def check_inputs(stored: StoredThresholds, sums: ScoreSums) -> None:
    """Refuses sums that lack what a categorizer makes its score of."""
    in_order(stored.combination, dict.fromkeys(sums.outputs))
    if stored.combination and not stored.grid.same_bins(sums.layout.grid):
        raise InputError("The categorizer has other axes than the sums. Fill them with its axes.")


def on_one_score(stored: StoredThresholds, sums: ScoreSums) -> tuple[StoredThresholds, ScoreSums]:
    """Returns a categorizer and sums of several outputs as thresholds and sums of one score."""
    check_inputs(stored, sums)
    if (combination := stored.combination) is None:
        return stored, sums
    events = OutputEvents(sums)
    order = [sums.outputs.index(name) for name in combination.outputs]
    check_scale(combination, events.nominal.outputs[order])
    replayed = events.replayed(combination, variations=False)
    return stored.model_copy(update={"combination": None}), replayed
