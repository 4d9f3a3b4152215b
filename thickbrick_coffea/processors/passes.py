"""What the two passes share: reading a chunk safely, and accounting for all of them."""

import hashlib
import operator
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar

from .._util.arrays import Array, as_sentinels
from .._util.environment import version_differences, versions
from .._util.errors import InputError, LostDataError, listing
from .._util.fingerprint import edited_modules, fingerprint, named_files
from .._util.logs import log
from .._util.public import wrap
from ..binning.grid import Grid
from ..histograms.by_dataset import DatasetSums, add_by_dataset, shared_events
from ..samples.findings import about_years
from ..samples.metadata import Luminosity, check_luminosity, missing_role, read_dataset
from ..samples.observables import Observables, Observe, check, plain
from ..samples.records import NOMINAL, Dataset, DatasetRecord, FileCoverage
from ..samples.selection import NOT_TRAINED_ON, Selection, content_digest, select
from . import audit
from .chunk import Chunk, file_coverage, genweight_column, read_genweights, skim_factors
from .output import PassOutput, find_outputs
from .read_errors import as_runner_should_see


@dataclass
class Filled:
    """What a pass makes of one chunk."""

    accepted: Selection
    #: Fields of the chunk's `DatasetRecord`.
    facts: dict[str, Any]
    arrays: dict[str, Array] = field(default_factory=dict)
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
    ) -> None:
        if observe is not None and not callable(observe):
            raise InputError(f"observe must be a function of events, not {observe!r}.")
        self.layout, self._observe, self._generator_weight = layout, observe, generator_weight
        self.luminosity = check_luminosity(luminosity)
        self._sentinels = as_sentinels(sentinels)
        self._code: str | None = None
        self._files: dict[str, str] | None = None

    def _settings(self) -> list[Any]:
        """All that decides the output, but for `observe` and the events."""
        return [self.layout.model_dump_json(), self._generator_weight, self._sentinels]

    @property
    def key(self) -> str:
        digest = hashlib.sha256(repr([*self._settings(), self.luminosity]).encode()).hexdigest()
        return f"thickbrick_coffea {self.sums_type.kind} {digest[:16]}"

    @property
    def identity(self) -> str:
        """Equal only for passes whose outputs can stand in for each other."""
        return f"{self.key} {self._observe_digest()}"

    def _observe_digest(self) -> str:
        return self._code or fingerprint([self._observe, edited_modules()])

    @property
    def named_files(self) -> dict[str, str]:
        """Those that `observe` names, with their stamps on the driver."""
        return named_files(self._observe) if self._files is None else self._files

    def __getstate__(self) -> dict[str, Any]:
        # Taken as the Runner sends us off, before any worker's caches make `observe` look changed.
        return {**self.__dict__, "_code": self._observe_digest(), "_files": self.named_files}

    def uses(self, dataset: Dataset) -> bool:
        return True

    def check_datasets(self, datasets: list[Dataset]) -> None:
        """Refuses, before any is read, datasets that this pass cannot take."""

    def _dataset(self, events: Any) -> Dataset:
        metadata = getattr(events, "metadata", None) or {}
        return read_dataset(str(metadata.get("dataset", "events")), metadata, self.luminosity)

    def _observed(self, events: Any, observables: Observables | None) -> Observables:
        if observables is None and self._observe is None:
            raise InputError("This processor has no observe. Call its fill(events, observables).")
        return check(self._observe(events) if self._observe and not observables else observables)

    def fill(self, events: Any, observables: Observables | None) -> Any:
        dataset = self._dataset(events)
        try:
            if hasattr(type(events), "npartitions"):
                from .lazy import fill_lazily

                generator = genweight_column(events, dataset, self._generator_weight)
                observed = self._observed(events, observables)
                return fill_lazily(
                    self._output, dataset, observed, generator, self.reads_variations
                )
            wanted = self.uses(dataset) and len(events) > 0
            found = self._observed(events, observables) if wanted else None
            return self._output(self._chunk(events, dataset, wanted), found, events)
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

    def _chunk(self, events: Any, dataset: Dataset, wanted: bool) -> Chunk:
        genweights = factors = None
        if wanted:
            column = genweight_column(events, dataset, self._generator_weight)
            genweights = read_genweights(column, dataset, len(events))
            factors = skim_factors(events, dataset)
        return Chunk(dataset, len(events), file_coverage(events, dataset), genweights, factors)

    def _select(self, grid: Grid, chunk: Chunk, arrays: Observables) -> Selection:
        role = chunk.dataset.role
        if role is None and arrays.label is None:
            raise missing_role(chunk.dataset.name)
        return select(
            grid,
            x=arrays.x,
            score=arrays.score,
            weight=arrays.weight,
            label=None if role == "data" else arrays.label,
            mask=arrays.mask,
            length=chunk.length,
            sentinels=self._sentinels,
        )

    def _output(self, chunk: Chunk, observables: Observables | None, events: Any) -> Any:
        dataset, identity = chunk.dataset, uuid.uuid4().hex
        facts: dict[str, Any] = {}
        arrays, unbinned = {}, {}
        if not self.uses(dataset):
            facts["cutflow"] = {NOMINAL: {NOT_TRAINED_ON: (chunk.length, 0.0)}}
        elif observables is not None:
            filled = self._fill(chunk, plain(observables, chunk.genweights), observables, events)
            totals = chunk.weight_totals(filled.accepted, observables.weight is not None)
            facts, arrays = filled.facts | totals, filled.arrays
            if filled.unbinned is not None:
                unbinned[dataset] = (filled.unbinned,)
            if chunk.file is None and len(filled.accepted):
                identity = content_digest(filled.accepted)
        ranges = ((0, chunk.length),)
        file = chunk.file or FileCoverage(path=dataset.name, uuid=identity, ranges=ranges)
        sums = DatasetSums(DatasetRecord(dataset=dataset, files=(file,), **facts), arrays)
        # Under a key, so that the outputs of unlike passes are never added, wherever they meet.
        return {self.key: PassOutput({dataset: sums}, unbinned, frozenset(versions().items()))}

    def _fill(self, chunk: Chunk, nominal: Observables, given: Observables, events: Any) -> Filled:
        """`nominal` is `given` with plain arrays for its weight and mask."""
        raise NotImplementedError

    def _histogram(self, unbinned: Array) -> dict[str, Array]:
        return {}

    def _conclude(self, parts: list[DatasetSums]) -> list[str]:
        """The last work on the driver. Returns warnings."""
        return []

    def result(self, accumulator: Any, requested: audit.Requested) -> Any:
        output = self._own_output(accumulator, requested.alone)
        parts = add_by_dataset(output.binned(self._histogram))
        parts, notes = audit.compare(parts, requested, self.luminosity, self.uses)
        notes += version_differences(output.versions)
        notes += about_years([part.record.dataset for part in parts], self.luminosity)
        if twice := shared_events(parts):
            notes.append(f"The same events are counted twice: {listing(twice, 3)}. Is that meant?")
        sums = self.sums_type(self.layout, parts, notes + self._conclude(parts))
        log.info("Read %d events", sum(record.entries_read for record in sums.records))
        data = [record for record in sums.records if record.dataset.role == "data"]
        lost = [path for record in data if record.used for path in record.lost]
        if lost and not (self.allow_lost_data or requested.trial):
            raise LostDataError(
                f"Collision data was not read: {listing(lost)}. The simulation is normalised to "
                "all of it. Mend the files, or pass allow_lost_data=True and lower the luminosity. "
                "All that was read is in this error's `result`.",
                wrap(self.result_type, sums),
            )
        return wrap(self.result_type, sums)

    def _own_output(self, accumulator: Any, alone: bool) -> PassOutput:
        key, outputs = self.key, list(find_outputs(accumulator))
        own = [output for found, output in outputs if found == key]
        strangers = isinstance(accumulator, dict) and set(accumulator) != {key}
        if not own or (alone and (strangers or len(own) < len(outputs))):
            raise InputError(
                "The output is not, or not only, that of this processor with these settings. "
                "coffea's SimpleCheckpointer returns what any earlier pass left in its folder: "
                "use tb.Checkpointer, or a new folder."
            )
        return reduce(operator.add, own)
