"""What the two passes share: reading a chunk safely, and accounting for all of them."""

import hashlib
import operator
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, Self

import numpy as np

from .._util.arrays import Array, as_sentinels
from .._util.environment import version_differences, versions
from .._util.errors import InputError, LostDataError, listing
from .._util.fingerprint import edited_modules, fingerprint, named_files
from .._util.logs import log
from .._util.public import wrap
from ..binning.grid import Grid
from ..histograms.by_dataset import DatasetSums, add_by_dataset, shared_events
from ..samples.eft import about_wanted, check_coefficients, with_eft
from ..samples.findings import about_years
from ..samples.metadata import (
    Luminosity,
    check_luminosity,
    generator_weight_of,
    missing_role,
    read_dataset,
)
from ..samples.observables import (
    Observables,
    Observe,
    as_variation,
    changes,
    converted_once,
    of_each_region,
    plain,
    process_names,
)
from ..samples.records import NOMINAL, Dataset, DatasetRecord, FileCoverage
from ..samples.selected_arrays import over_the_chunk
from ..samples.selection import NOT_TRAINED_ON, Selection, content_digest, passing, select
from . import audit
from .accounting import facts_of, record_of
from .chunk import Chunk, file_coverage, genweight_column, read_genweights, skim_factors
from .output import PassOutput, find_outputs
from .read_errors import as_runner_should_see


@dataclass
class Filled:
    """What a pass makes of one chunk."""

    accepted: Selection
    #: Fields of the chunk's `DatasetRecord`.
    facts: dict[str, Any]
    arrays: Mapping[str, Array] = field(default_factory=dict)
    unbinned: Array | None = None


class Pass:
    """What a processor holds."""

    sums_type: ClassVar[Any]
    result_type: ClassVar[Any]
    reads_variations = False
    allow_lost_data = False

    def __init__(
        self,
        layout: Any,
        observe: Observe | None,
        luminosity: Luminosity,
        generator_weight: str | None,
        sentinels: Sequence[float],
        eft_coefficients: Sequence[str] | None,
    ) -> None:
        if observe is not None and not callable(observe):
            raise InputError(f"observe must be a function of events, not {observe!r}.")
        self.layout, self._observe, self._generator_weight = layout, observe, generator_weight
        self.luminosity = check_luminosity(luminosity)
        self._sentinels = as_sentinels(sentinels)
        self._coefficients = eft_coefficients and check_coefficients(eft_coefficients)
        #: The passes of the other regions, which this one runs along with itself.
        self.others: list[Self] = []
        self._code: str | None = None
        self._files: dict[str, str] | None = None

    def _settings(self) -> list[Any]:
        """All that decides the output, but for `observe` and the events."""
        settings = [self.layout.model_dump_json(), self._generator_weight, self._sentinels]
        return settings if self._coefficients is None else [*settings, self._coefficients]

    @cached_property
    def key(self) -> str:
        digest = hashlib.sha256(repr([*self._settings(), self.luminosity]).encode()).hexdigest()
        return f"thickbrick_coffea {self.sums_type.kind} {digest[:16]}"

    @property
    def identity(self) -> str:
        """Equal only for passes whose outputs can stand in for each other."""
        return " ".join([*(region.key for region in self.all_regions), self._observe_digest()])

    @property
    def all_regions(self) -> list[Self]:
        return [self, *self.others]

    def _observe_digest(self) -> str:
        return self._code or fingerprint([self._observe, edited_modules()])

    @property
    def named_files(self) -> dict[str, str]:
        """Those that `observe` names, with their stamps on the driver."""
        return named_files(self._observe) if self._files is None else self._files

    def __getstate__(self) -> dict[str, Any]:
        # Taken as the Runner sends us off, before any worker's caches make `observe` look changed.
        taken = {"key": self.key, "_code": self._observe_digest(), "_files": self.named_files}
        return self.__dict__ | taken

    def uses(self, dataset: Dataset) -> bool:
        return True

    def check_datasets(self, datasets: list[Dataset]) -> None:
        """Refuses, before any is read, datasets that this pass cannot take."""

    def _dataset(self, events: Any) -> Dataset:
        metadata = getattr(events, "metadata", None) or {}
        return read_dataset(str(metadata.get("dataset", "events")), metadata, self.luminosity)

    def _genweight_name(self, events: Any) -> str | None:
        return generator_weight_of(getattr(events, "metadata", None) or {}, self._generator_weight)

    def _observed(self, events: Any, observables: Any) -> list[Observables]:
        """For each region."""
        if observables is None:
            if self._observe is None:
                raise InputError(
                    "This processor has no observe. Call its fill(events, observables)."
                )
            observables = self._observe(events)
        return of_each_region(observables, [region.layout.region for region in self.all_regions])

    def fill(self, events: Any, observables: Any, variation: str) -> Any:
        dataset, nominal = self._dataset(events), variation == NOMINAL
        try:
            if hasattr(type(events), "npartitions"):
                from .lazy import fill_lazily

                if not nominal:
                    raise InputError(
                        "with dask-awkward, give the shifts as Observables(variations=...)."
                    )

                generator = genweight_column(events, dataset, self._genweight_name(events))
                observed = self._observed(events, observables)
                return fill_lazily(
                    self._outputs, dataset, observed, generator, self.reads_variations
                )
            if not nominal and not (
                self.reads_variations and dataset.role != "data" and dataset.variation == NOMINAL
            ):
                return {}
            wanted = self.uses(dataset) and len(events) > 0
            by_region = self._observed(events, observables) if wanted else None
            return self._outputs(
                self._chunk(events, dataset, wanted, nominal), by_region, events, variation
            )
        except InputError as error:
            named = str(error).startswith("Dataset ")
            replacement: Exception = InputError(
                f"Dataset {dataset.name!r}: " * (not named) + str(error)
            )
        except Exception as error:
            if (replacement := as_runner_should_see(error)) is error:
                raise
        # Out here it has no OSError behind it, for which the Runner would skip the chunk.
        raise replacement

    def _chunk(self, events: Any, dataset: Dataset, wanted: bool, nominal: bool) -> Chunk:
        genweights = factors = None
        if wanted:
            column = genweight_column(events, dataset, self._genweight_name(events))
            genweights = read_genweights(column, dataset, len(events), events)
            factors = skim_factors(events, dataset)
        return Chunk(
            dataset,
            len(events),
            file_coverage(events, dataset, nominal and self.uses(dataset)),
            genweights,
            factors,
            self._genweight_name(events) if dataset.xsec else None,
        )

    def _select(self, grid: Grid, chunk: Chunk, arrays: Observables) -> Selection:
        role = chunk.dataset.role
        if role is None and arrays.label is None:
            raise missing_role(chunk.dataset.name)
        return select(
            grid,
            x=arrays.x,
            score=np.zeros(chunk.length) if self.layout.control else arrays.score,
            weight=arrays.weight,
            label=None if role == "data" else arrays.label,
            mask=arrays.mask,
            features=None if self.layout.control else arrays.features,
            length=chunk.length,
            sentinels=self._sentinels,
        )

    def _outputs(
        self,
        chunk: Chunk,
        observed: list[Observables] | None,
        events: Any,
        variation: str = NOMINAL,
    ) -> Any:
        """Under keys, so that the outputs of unlike passes are never added, wherever they meet."""
        taken = np.zeros(chunk.length, bool) if self.others else None
        if observed and (self.others or observed[0].features is not None):
            with_variations = self.reads_variations and variation == NOMINAL
            observed = converted_once(observed, with_variations and chunk.dataset.role != "data")
        return {
            region.key: region.output(chunk, observed and observed[i], events, taken, variation)
            for i, region in enumerate(self.all_regions)
        }

    def _spread(self, chunk: Chunk, given: Observables, with_variations: bool) -> Observables:
        """With arrays as long as the chunk, and with weights that count any EFT terms."""
        whole = over_the_chunk(given, chunk.length, with_variations)
        return with_eft(whole, chunk.genweights, chunk.length, with_variations, self._coefficients)

    def output(
        self, chunk: Chunk, observables: Any, events: Any, taken: Array | None, variation: str
    ) -> PassOutput:
        """`taken` marks the events that earlier regions accepted."""
        dataset, identity = chunk.dataset, uuid.uuid4().hex
        facts: dict[str, Any] = {}
        parts: dict[Dataset, Filled] = {}
        if not self.uses(dataset):
            facts["cutflow"] = {NOMINAL: {NOT_TRAINED_ON: (chunk.length + chunk.cut_before, 0.0)}}
        elif observables is not None:
            given = self._spread(chunk, observables, self.reads_variations and variation == NOMINAL)
            if variation != NOMINAL:
                given = as_variation(given, variation, chunk.length)
            filled = self._fill(chunk, nominal := plain(given, chunk.genweights), given, events)
            facts = filled.facts | facts_of(chunk, filled.accepted, given, events)
            parts = {dataset: filled} if nominal.process is None else self._by_process(chunk, given)
            if taken is not None:
                facts["in_two_regions"] = int(taken[filled.accepted.indices].sum())
                taken[filled.accepted.indices] = True
            if chunk.file is None and len(filled.accepted):
                identity = content_digest(filled.accepted)
        file = chunk.file or FileCoverage(
            path=dataset.name, uuid=identity, ranges=((0, chunk.length),)
        )
        records = {
            member: DatasetRecord(dataset=member, cutflow=part.facts["cutflow"])
            for member, part in parts.items()
            if member.part_of
        }
        records[dataset] = record_of(chunk, file, facts, variation)
        return PassOutput(
            {
                member: DatasetSums(record, parts[member].arrays if member in parts else {})
                for member, record in records.items()
            },
            {
                member: (part.unbinned,)
                for member, part in parts.items()
                if part.unbinned is not None
            },
            frozenset(versions().items()),
        )

    def _by_process(self, chunk: Chunk, given: Observables) -> dict[Dataset, Filled]:
        names = process_names(given.process, chunk.length)
        by_dataset = {}
        nominal, shifts = plain(given), dict(changes(given)) if self.reads_variations else {}
        masks = {
            name: passing(change["mask"], chunk.length)
            for name, change in shifts.items()
            if "mask" in change
        }
        passed = passing(nominal.mask, chunk.length)
        for name in np.unique(names[np.any([passed, *masks.values()], axis=0)]).tolist():
            if not name:
                raise InputError(
                    "some selected events have no process. Name it for each, or mask them."
                )
            inside = names == name
            restricted = {
                v: change | ({"mask": masks[v] & inside} if v in masks else {})
                for v, change in shifts.items()
            }
            part = replace(nominal, mask=passed & inside, variations=restricted)
            whole = chunk.dataset.name
            dataset = chunk.dataset.model_copy(
                update={"name": f"{whole}: {name}", "process": name, "part_of": whole}
            )
            by_dataset[dataset] = self._fill(
                replace(chunk, dataset=dataset), plain(part, chunk.genweights), part, None
            )
        return by_dataset

    def _fill(self, chunk: Chunk, nominal: Observables, given: Observables, events: Any) -> Filled:
        """`nominal` is `given` with plain arrays for its weight and mask."""
        raise NotImplementedError

    def _histogram(self, unbinned: Array) -> Mapping[str, Array]:
        return {}

    def _conclude(self, parts: list[DatasetSums], requested: audit.Requested) -> list[str]:
        """The last work on the driver. Returns warnings."""
        return []

    def sums(self, output: PassOutput, requested: audit.Requested) -> Any:
        """Of this region alone."""
        parts = add_by_dataset(output.binned(self._histogram))
        parts, notes = audit.compare(parts, requested, self.luminosity, self.uses)
        notes += version_differences(output.versions)
        notes += about_years([part.record.dataset for part in parts], self.luminosity)
        if twice := shared_events(parts):
            notes.append(f"The same events are counted twice: {listing(twice, 3)}. Is that meant?")
        return self.sums_type(self.layout, parts, notes + self._conclude(parts, requested))

    def result(self, accumulator: Any, requested: audit.Requested) -> Any:
        outputs = zip(
            self.all_regions, self._own_outputs(accumulator, requested.alone), strict=True
        )
        sums, *others = (region.sums(output, requested) for region, output in outputs)
        sums.others = others
        sums.notes += about_wanted(self._coefficients or (), sums.all_variations)
        log.info("Read %d events", sum(record.entries_read for record in sums.records))
        data = [record for record in sums.records if record.dataset.role == "data"]
        lost = [path for record in data if record.used for path in record.lost]
        if lost and not (self.allow_lost_data or requested.trial):
            error = LostDataError(
                f"Collision data was not read: {listing(lost)}. The simulation is normalised to "
                "all of it. Fix the files, or pass allow_lost_data=True and lower the luminosity.",
                wrap(self.result_type, sums),
            )
            error.add_note("All that was read is in this error's `result`.")
            raise error
        return wrap(self.result_type, sums)

    def _own_outputs(self, accumulator: Any, alone: bool) -> list[PassOutput]:
        keys, outputs = [region.key for region in self.all_regions], list(find_outputs(accumulator))
        by_region = [[output for its_key, output in outputs if its_key == key] for key in keys]
        strangers = isinstance(accumulator, dict) and set(accumulator) != set(keys)
        if not all(by_region) or (alone and (strangers or sum(map(len, by_region)) < len(outputs))):
            raise InputError(
                "The output is not, or not only, that of this processor with these settings. "
                "coffea's SimpleCheckpointer returns what any earlier pass left in its folder: "
                "use tb.Checkpointer, or a new folder."
            )
        return [reduce(operator.add, of_region) for of_region in by_region]


def named_regions(signal: Any, control: Any) -> list[tuple[str, bool, Any]]:
    """Each region's name, whether it is a control region, and its axis or categorizer."""
    if isinstance(signal, Mapping) and list(signal) == [""]:
        signal = signal[""]
    if not isinstance(signal, Mapping) and not control:
        return [("", False, signal)]
    if not (isinstance(signal, Mapping) and signal and isinstance(control or {}, Mapping)):
        raise InputError(
            'With several regions, name each: give the signal regions as {"SR": ...}, and '
            'control_regions={"CR": axis}.'
        )
    regions = [(n, False, given) for n, given in signal.items()]
    regions += [(n, True, given) for n, given in (control or {}).items()]
    names = [name for name, _, _ in regions]
    if not all(isinstance(name, str) and name and names.count(name) == 1 for name in names):
        raise InputError(f"The regions need distinct names, but have {names}.")
    return regions
