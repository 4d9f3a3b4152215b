"""The yields of each process, from those of its datasets."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import Array, add_values
from ..binning.grid import Grid
from ..categorizer.thresholds import StoredThresholds
from ..samples.alternatives import match_alternatives
from ..samples.parameters import Parameters, Term
from ..samples.records import NOMINAL, Dataset

#: The size of a stand-in for a missing class, beside the class that it copies.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Yields:
    """One process in one year, or in all: Σw and Σw² along the first axis, by variation."""

    process: str
    role: str
    sums: dict[str, Array]
    year: str | None = None
    #: Whether it is a background that is estimated from collision data.
    from_data: bool = False
    #: The variations that each of its datasets has.
    by_dataset: frozenset[frozenset[str]] = frozenset()

    def __add__(self, other: "Yields") -> "Yields":
        names = {**self.sums, **other.sums}
        return replace(
            self,
            sums={name: self.of(name) + other.of(name) for name in names},
            year=self.year if self.year == other.year else None,
            from_data=self.from_data or other.from_data,
            by_dataset=self.by_dataset | other.by_dataset,
        )

    @property
    def shifts(self) -> dict[str, Array]:
        """Σw under each variation, less the nominal Σw."""
        nominal = self.sums[NOMINAL][0]
        return {name: sums[0] - nominal for name, sums in self.sums.items() if name != NOMINAL}

    def mapped(self, function: Callable[[Array], Array]) -> "Yields":
        """Returns it with a function applied to its sums under every variation."""
        return replace(self, sums={name: function(sums) for name, sums in self.sums.items()})

    def terms(self, parameters: Parameters) -> dict[Term, Array]:
        """Returns the templates through which measured parameters change it."""
        if self.role == "data" or not parameters.by_name:
            return {}
        return parameters.terms(self.process, self.sums[NOMINAL][0], self.shifts)

    def change(self, parameters: Parameters, offsets: Mapping[str, float]) -> Array:
        """Returns what its terms add to Σw, at some offsets from the nominal values."""
        changes = (term.factor(offsets) * values for term, values in self.terms(parameters).items())
        return sum(changes, np.zeros_like(self.sums[NOMINAL][0]))

    def of(self, variation: str) -> Array:
        """Under a variation that it lacks, a process has its nominal yields."""
        return self.sums.get(variation, self.sums[NOMINAL])


@dataclass(frozen=True)
class RegionYields:
    """One selection of events. Its arrays end in (category, bin)."""

    name: str
    control: bool
    grid: Grid
    yields: Sequence[Yields]
    #: For each category, the edges of its bins in the fit, if they are not the grid's.
    bin_edges: Sequence[Sequence[float]] = ()
    #: For each category, what it is rich in, if that is known.
    rich_in: Sequence[str] = ()
    #: Whether its categories are intervals of one score, and so have neighbours.
    is_ordered: bool = False
    #: The systematics whose shifts a training found too noisy to use as they are.
    noisy_shifts: Sequence[str] = ()

    def under(self, cuts: StoredThresholds) -> "RegionYields":
        """With what the cuts that gave its categories say about them."""
        recorded: Any = cuts.training.get("noisy_shifts", ())
        return replace(
            self,
            bin_edges=cuts.bin_edges_on(self.grid),
            rich_in=cuts.rich_in,
            is_ordered=cuts.combination is None or cuts.combination.kind != "best",
            noisy_shifts=recorded,
        )

    def with_some_background(self) -> "RegionYields":
        """With a vanishing copy of the signal as its background, if it has none."""
        nominal = {
            role: [p.sums[NOMINAL] for p in self.yields if p.role == role]
            for role in ("signal", "background")
        }
        if np.any(nominal["background"]) or not nominal["signal"]:
            return self
        sums = np.sum(nominal["signal"], axis=0) * [[[NEGLIGIBLE]], [[0]]]
        stand_in = Yields("no background", "background", {NOMINAL: sums})
        return replace(self, yields=[*self.yields, stand_in])

    def with_signal_times(self, factor_of: Callable[[str], float]) -> "RegionYields":
        """With each signal process scaled by its factor."""

        def scaled(process: Yields) -> Yields:
            if process.role != "signal" or (factor := factor_of(process.process)) == 1:
                return process
            factors = np.array([[[factor]], [[factor**2]]])
            return process.mapped(lambda sums: sums * factors[: len(sums)])

        return replace(self, yields=[scaled(process) for process in self.yields])

    def uncut(self) -> "RegionYields":
        """With all its categories as one."""
        yields = [p.mapped(lambda sums: sums.sum(axis=-2, keepdims=True)) for p in self.yields]
        return RegionYields(self.name, self.control, self.grid, yields)

    @property
    def categories(self) -> int:
        return int(self.yields[0].sums[NOMINAL].shape[-2])


def add_years(yields: Iterable[Yields]) -> dict[str, Yields]:
    totals: dict[str, Yields] = {}
    for process in yields:
        totals = add_values(totals, {process.process: process})
    return totals


def backgrounds_from_data(datasets: Collection[Dataset]) -> set[Dataset]:
    """Returns the datasets that say so, and the backgrounds without the others' xsec."""
    has_xsecs = any(dataset.xsec for dataset in datasets)
    return {
        dataset
        for dataset in datasets
        if dataset.data_driven
        or (has_xsecs and dataset.role == "background" and dataset.xsec is None)
    }


def by_process_and_year(entries: Sequence[tuple[Dataset, str, dict[str, Array]]]) -> list[Yields]:
    """From each dataset's normalised sums by variation, with the role of those events."""
    matches = match_alternatives(list(dict.fromkeys(dataset for dataset, _, _ in entries)))
    stand_ins: dict[tuple[Dataset, str], dict[str, Array]] = {}
    nominal = [entry for entry in entries if entry[0].variation == NOMINAL]
    known = {dataset.process for dataset, _, _ in nominal}
    for dataset, role, sums in (entry for entry in entries if entry[0].variation != NOMINAL):
        # Its events go to the first of the datasets that it replaces, and the others get none.
        for i, target in enumerate(matches[dataset]):
            stand_in = stand_ins.setdefault((target, target.role or role), {})
            stand_in |= add_values(stand_in, {dataset.variation: sums[NOMINAL] * (i == 0)})
        if not matches[dataset] and dataset.process not in known:
            only_varied = {NOMINAL: 0 * sums[NOMINAL], dataset.variation: sums[NOMINAL]}
            nominal.append((dataset, role, only_varied))
    datasets: dict[tuple[Dataset, str], Yields] = {}
    for dataset, role, sums in nominal:
        process, key = Yields(dataset.process, role, sums, dataset.year), (dataset, role)
        datasets[key] = datasets[key] + process if key in datasets else process
    totals: dict[tuple[str, str, str], Yields] = {}
    data_driven = backgrounds_from_data([dataset for dataset, _ in datasets])
    for key, process in datasets.items():
        sums = process.sums | stand_ins.get(key, {})
        from_data = key[0] in data_driven
        process = replace(
            process, sums=sums, from_data=from_data, by_dataset=frozenset([frozenset(sums)])
        )
        place = process.process, process.role, process.year or ""
        totals[place] = totals[place] + process if place in totals else process
    return distinctly_named([total for _, total in sorted(totals.items())])


def distinctly_named(yields: Sequence[Yields]) -> list[Yields]:
    """A process whose events have both labels becomes two."""
    names = [process for process, _ in {(process.process, process.role) for process in yields}]
    return [
        process
        if names.count(process.process) == 1
        else replace(process, process=f"{process.process} ({process.role})")
        for process in yields
    ]
