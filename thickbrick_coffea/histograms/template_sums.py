"""Sums by dataset, variation, category and x, and the yields of each process."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from .._io.formats import Stored
from .._util.arrays import Array, add_values
from .._util.errors import InputError
from .._util.estimate import Estimate
from .._util.names import unused_name
from .._util.summary import Summary
from ..binning.grid import MAX_BINS, Grid
from ..categorizer.thresholds import StoredThresholds
from ..samples.metadata import ROLES
from ..samples.records import NOMINAL, Dataset
from .by_dataset import SUMW, SUMW2, SumsByDataset
from .provenance import about_other_events
from .yields import RegionYields, Yields, add_years, by_process_and_year

MAX_TEMPLATE_CELLS, MAX_VARIED_CELLS = MAX_BINS, 20_000_000
#: Begins the key of the score's own histograms, with which data and simulation are compared.
SCORES = "scores/"
#: They suit [0, 1], [−1, 1] and logits. Stored templates depend on them.
SCORE_EDGES = np.union1d(np.arange(-20, 21) / 20, np.arange(-20, 21) / 2)
#: Their bins, with one beyond each end, are stored in blocks, and only those that hold events.
SCORE_BINS, SCORE_BLOCK = len(SCORE_EDGES) + 1, 13
#: With more cells times outputs, those histograms are left out.
MAX_SCORE_CELLS = 4000


def score_arrays(role: str, outputs: list[str], sums: Array) -> dict[str, Array]:
    """Returns what is stored of histograms that are shaped (output, sum, category, bin, score)."""
    return {
        SCORES + json.dumps([role, outputs, number]): block.copy()
        for number, block in enumerate(np.split(sums, SCORE_BINS // SCORE_BLOCK, axis=-1))
        if block.any()
    }


def check_template_size(categories: int, bins: int, variations: int = 1) -> None:
    if categories * bins > MAX_TEMPLATE_CELLS or categories * bins * variations > MAX_VARIED_CELLS:
        raise InputError(
            f"{categories} categories × {bins} x-bins × {variations} variations is over the "
            f"limit of {MAX_TEMPLATE_CELLS:,} cells, or {MAX_VARIED_CELLS:,} with the variations "
            "and EFT terms. Use fewer bins."
        )


def array_key(role: str, variations: list[str]) -> str:
    return json.dumps([role, variations])


class TemplatesLayout(Stored):
    """Arrays are shaped (variation, Σw or Σw², category, bin); their keys name the variations."""

    grid: Grid
    categorizer: StoredThresholds
    cross_fit: bool
    #: The name of the selection, if the pass had names for them.
    region: str = ""
    control: bool = False

    @property
    def categories(self) -> int:
        return self.categorizer.categories

    @staticmethod
    def variations_in(key: str) -> list[str]:
        return [] if key.startswith(SCORES) else list(json.loads(key)[1][1:])

    def total_shifts(self, arrays: Mapping[str, Array], keys: Iterable[str]) -> dict[str, float]:
        """Returns by how much each variation in some arrays changes Σw."""
        shifts: dict[str, float] = {}
        for key in keys:
            nominal, *varied = arrays[key][:, SUMW].sum(axis=(1, 2))
            pairs = zip(self.variations_in(key), varied - nominal, strict=True)
            shifts = add_values(shifts, dict(pairs))
        return shifts

    def shape_of(self, key: str) -> tuple[int, ...]:
        if key.startswith(SCORES):
            _, outputs, block = json.loads(key.removeprefix(SCORES))
            if block not in range(SCORE_BINS // SCORE_BLOCK):
                raise ValueError(f"{key} names no bins of the score")
            return len(outputs), 2, self.categories, self.grid.size, SCORE_BLOCK
        role, variations = json.loads(key)
        if role not in ROLES or variations[:1] != [NOMINAL]:
            raise ValueError(f"{key} names no templates")
        return len(variations), 2, self.categories, self.grid.size

    def difference(self, other: TemplatesLayout) -> str:
        agreements = {
            "axes": self.grid.same_bins(other.grid),
            "categorizers": self.categorizer.digest() == other.categorizer.digest(),
            "cross_fit settings": self.cross_fit == other.cross_fit,
        }
        return " and ".join(name for name, same in agreements.items() if not same)


class TemplateSums(SumsByDataset):
    """What `Templates` holds."""

    kind, layout_type = "templates", TemplatesLayout
    layout: TemplatesLayout

    @property
    def warnings(self) -> list[str]:
        cuts = self.layout.categorizer
        if self.unmatched_samples or not self.layout.grid.same_bins(cuts.grid):
            return super().warnings
        totals = np.zeros((2, 2, cuts.categories))
        for process in (process for process in self.yields.values() if process.role != "data"):
            totals[:, int(process.role == "background")] += process.sums[NOMINAL].sum(axis=-1)
        key = "cross_fitted_yields" if self.layout.cross_fit else "yields"
        return super().warnings + about_other_events(
            cuts.training, key, self.kind, self.nominal_datasets, totals.reshape(4, -1)
        )

    @cached_property
    def yields_by_year(self) -> list[Yields]:
        zero, datasets = np.zeros((2, self.layout.categories, self.layout.grid.size)), []
        for part, scale in self.scaled_parts:
            dataset = part.record.dataset
            # An alternative sample that could not be read at all must not pass for an empty one.
            present = dataset.variation == NOMINAL or part.record.entries_read
            if dataset.role is not None and not part.arrays and present:
                datasets.append((dataset, str(dataset.role), {NOMINAL: zero}))
            factors = {NOMINAL: 1.0, **self.variation_factors(part)}
            separate = [name for name in part.record.separate_shifts if name in factors]
            for key in (key for key in part.arrays if not key.startswith(SCORES)):
                role, variations = json.loads(key)
                powers = np.power.outer(
                    [scale * factors.get(name, 0) for name in variations], [1, 2]
                )
                scaled = zip(variations, part.arrays[key] * powers[..., None, None], strict=True)
                sums = {name: values for name, values in scaled if name in factors}
                absent = {name: zero for name in separate if name not in sums}
                datasets.append((dataset, role, sums | absent))
        return by_process_and_year(datasets)

    @cached_property
    def yields(self) -> dict[str, Yields]:
        return add_years(self.yields_by_year)

    @cached_property
    def score_yields(self) -> dict[str, dict[str, Array]]:
        """By output and process: Σw and Σw², shaped (2, category, bin, bin of the score). An output
        is left out unless it has all events, which templates of earlier releases do not."""
        by_output: dict[str, list[tuple[Dataset, str, dict[str, Array]]]] = {}
        for part, scale in self.scaled_parts:
            shape = (2, self.layout.categories, self.layout.grid.size, SCORE_BINS)
            joined: dict[tuple[str, str], Array] = {}
            for key in (key for key in part.arrays if key.startswith(SCORES)):
                role, outputs, block = json.loads(key.removeprefix(SCORES))
                bins = slice(block * SCORE_BLOCK, (block + 1) * SCORE_BLOCK)
                for name, raw in zip(outputs, part.arrays[key], strict=True):
                    joined.setdefault((role, name), np.zeros(shape))[..., bins] += raw
            for (role, name), raw in joined.items():
                scaled = {NOMINAL: np.stack([raw[SUMW] * scale, raw[SUMW2] * scale**2])}
                by_output.setdefault(name, []).append((part.record.dataset, role, scaled))
        whole = sum(process.sums[NOMINAL][SUMW2].sum() for process in self.yields.values())
        complete = {}
        for name, datasets in by_output.items():
            sums = {n: p.sums[NOMINAL] for n, p in add_years(by_process_and_year(datasets)).items()}
            total = sum(values[SUMW2].sum() for values in sums.values())
            if np.isclose(total, whole, rtol=1e-9, atol=0) and sums.keys() <= self.yields.keys():
                complete[name] = sums
        return complete

    @property
    def source(self) -> str:
        """Which events these are, beside those that trained the cuts."""
        trained: Any = self.layout.categorizer.training.get("datasets", ())
        if not set(trained) & {record.dataset.name for record in self.records}:
            return "the templates"
        return f"the templates ({'cross-fitted' if self.layout.cross_fit else 'in sample'})"

    def for_the_fit(self) -> list[RegionYields]:
        """This region, and the others that were filled with it."""
        if self.unmatched_samples:
            raise InputError(self.unmatched_samples[0])
        return [
            RegionYields(
                region.layout.region,
                region.layout.control,
                region.layout.grid,
                region.yields_by_year,
            ).under(region.layout.categorizer)
            for region in self.all_regions
        ]

    def table_of_yields(self, visible: Array | None) -> Summary:
        """`visible` marks the cells whose data may be shown."""

        def entry(process: Yields, c: int) -> str:
            shown = np.full(self.layout.grid.size, process.role != "data")
            shown |= visible is not None and visible[c]
            w, w2 = process.sums[NOMINAL][:, c, shown].sum(axis=-1)
            return (
                "blind"
                if not shown.any()
                else str(Estimate(w, w2**0.5)) + " where not blind" * (not shown.all())
            )

        categories, region = range(self.layout.categories), self.layout.region
        processes = dict(self.yields)
        backgrounds = [process for process in processes.values() if process.role == "background"]
        if len(backgrounds) > 1:
            processes[unused_name("total background", processes)] = reduce(add, backgrounds)
        rows = [
            [name, process.role, *(entry(process, c) for c in categories)]
            for name, process in processes.items()
        ]
        columns = [
            "process",
            "role",
            *(["events"] if self.layout.control else self.layout.categorizer.names),
        ]
        cuts = "" if self.layout.control else f" with {self.layout.categorizer.kind_of_cuts}"
        title = f"Expected events by process{f' in {region}' * bool(region)}{cuts}"
        return Summary(f"{title}, and their MC error", columns, rows)
