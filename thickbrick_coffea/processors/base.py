"""What the two passes share: reading a chunk safely, and accounting for all of them."""

from __future__ import annotations

import hashlib
import traceback
import uuid
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from coffea.processor import ProcessorABC

from ..method.arrays import Array
from ..method.errors import InputError, LostDataError, check_positive, listing, warn
from ..method.grid import Grid
from ..method.ledger import Entry, add_by_dataset, shared_entries
from ..method.records import NOMINAL, Dataset
from ..method.selection import NOT_TRAINED_ON, Selection, select
from ..method.sums import content_digest
from . import audit
from .chunk import Chunk, file_coverage, genweight_column, read_genweights
from .environment import version_differences
from .fingerprint import edited_modules, fingerprint
from .metadata import missing_role, read_dataset
from .observables import Observables, Observe, check, plain
from .output import MARK, Output, find_outputs, to_entry


def _as_runner_should_see(error: Exception) -> Exception:
    """`skipbadfiles` drops a chunk for any OSError. Let that mean just an unreadable file."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    modules = {
        frame.f_globals.get("__name__", "")
        for link in chain
        for frame, _ in traceback.walk_tb(link.__traceback__)
    }
    if any(name.startswith("coffea.nanoevents.mapping") for name in modules):
        if isinstance(error, MemoryError | OSError):
            return error
        return OSError(f"The file cannot be read: {error!r}")
    if any(isinstance(link, OSError) for link in chain):
        text = "".join(traceback.format_exception(error))
        return InputError(f"{error!r} did not come from the input file. Mend its cause:\n{text}")
    return error


class Pass(ProcessorABC):
    _result_type: Any
    _reads_variations = False
    _layout: Any

    def __init__(
        self,
        observe: Observe | None,
        luminosity: float | None,
        generator_weight: str | None,
        sentinels: Sequence[float],
    ) -> None:
        if observe is not None and not callable(observe):
            raise InputError(f"observe must be a function of events, not {observe!r}.")
        self._observe, self._generator_weight = observe, generator_weight
        self._luminosity = None if luminosity is None else check_positive("luminosity", luminosity)
        self._sentinels = tuple(map(float, sentinels))
        self._allow_lost_data = False
        self._code: str | None = None

    def _settings(self) -> list[Any]:
        """All that decides the output, but for `observe` and the events."""
        return [self._layout.model_dump_json(), self._generator_weight, self._sentinels]

    @property
    def _key(self) -> str:
        digest = hashlib.sha256(repr([*self._settings(), self._luminosity]).encode()).hexdigest()
        return f"{MARK}{self._result_type._kind} {digest[:16]}"

    @property
    def _identity(self) -> str:
        """Equal only for processors whose outputs can stand in for each other."""
        return f"{self._key} {self._observe_digest()}"

    def _observe_digest(self) -> str:
        return self._code or fingerprint([self._observe, edited_modules()])

    def __getstate__(self) -> dict[str, Any]:
        # Taken as the Runner sends us off, before any worker's caches make `observe` look changed.
        return {**self.__dict__, "_code": self._observe_digest()}

    def _uses(self, dataset: Dataset) -> bool:
        return True

    def _check_datasets(self, datasets: list[Dataset]) -> None:
        """Refuses, before any is read, datasets that this pass cannot take."""

    def _dataset(self, events: Any) -> Dataset:
        metadata = getattr(events, "metadata", None) or {}
        return read_dataset(str(metadata.get("dataset", "events")), metadata, self._luminosity)

    def _observed(self, events: Any, observables: Observables | None) -> Observables:
        if observables is None and self._observe is None:
            raise InputError("This processor has no observe. Call its fill(events, observables).")
        return check(self._observe(events) if self._observe and not observables else observables)

    def process(self, events: Any) -> Any:
        """The output for one chunk."""
        return self.fill(events)

    def fill(self, events: Any, observables: Observables | None = None) -> Any:
        """The same, for use in your own processor: put the result anywhere in its output."""
        dataset = self._dataset(events)
        try:
            if hasattr(type(events), "npartitions"):
                from .lazy import fill_lazily

                return fill_lazily(self, dataset, events, self._observed(events, observables))
            wanted = self._uses(dataset) and len(events) > 0
            observed = self._observed(events, observables) if wanted else None
            return self._output(self._chunk(events, dataset, wanted), observed, events)
        except InputError as error:
            raise InputError(f"Dataset {dataset.name!r}: {error}") from None
        except Exception as error:
            if (replacement := _as_runner_should_see(error)) is error:
                raise
        raise replacement

    def _chunk(self, events: Any, dataset: Dataset, wanted: bool) -> Chunk:
        genweights = None
        if wanted:
            column = genweight_column(events, dataset, self._generator_weight)
            genweights = read_genweights(column, dataset, len(events))
        return Chunk(dataset, len(events), file_coverage(events, dataset), genweights)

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

    def _output(self, chunk: Chunk, observables: Observables | None, events: Any) -> dict[str, Any]:
        output, identity = Output(), uuid.uuid4().hex
        if not self._uses(chunk.dataset):
            output.cutflow[NOMINAL] = {NOT_TRAINED_ON: (chunk.length, 0.0)}
        elif observables is not None:
            accepted = self._fill(
                output, chunk, plain(observables, chunk.genweights), observables, events
            )
            if chunk.file is None and len(accepted):
                identity = content_digest(accepted)
            if chunk.genweights is not None:
                sizes = np.where(np.isfinite(chunk.genweights), chunk.genweights, 0.0)
                output.totals = {
                    "genweight": float(sizes.sum()),
                    "genweight_size": float(np.abs(sizes[accepted.rows]).sum()),
                    "weight_size": float(np.abs(accepted.weight).sum()),
                }
        unnamed = {"path": chunk.dataset.name, "uuid": identity, "ranges": [(0, chunk.length)]}
        output.facts["files"] = [
            chunk.file.model_dump(exclude_none=True) if chunk.file else unnamed
        ]
        return output.addable(self._key, chunk.dataset)

    @abstractmethod
    def _fill(
        self, output: Output, chunk: Chunk, nominal: Observables, given: Observables, events: Any
    ) -> Selection:
        """Fills `output`, and returns the accepted events."""

    def _unpack(self, packed: bytes) -> dict[str, Array]:
        return {}

    def _conclude(self, entries: list[Entry]) -> list[str]:
        """The last work on the driver. Returns warnings."""
        return []

    def postprocess(self, accumulator: Any, *, fileset: Any = None) -> Any:
        """Turns the added outputs into the result. They may sit anywhere among your own.

        Outside a Runner, give the `fileset` so that files that were never read are noticed.
        """
        expected = audit.of_calling_runner(self) if fileset is None else audit.of_fileset(fileset)
        result = self._result(accumulator, expected)
        warn(result.warnings)
        return result

    def _result(self, accumulator: Any, expected: audit.Expected) -> Any:
        outputs = self._own_outputs(accumulator, expected.alone)
        parts = [item for output in outputs for item in output.items()]
        entries = add_by_dataset(
            to_entry(dataset, part, self._layout.shape_of, self._unpack) for dataset, part in parts
        )
        audited, notes = audit.compare(entries, expected, self._luminosity, self._uses)
        notes += version_differences(item for _, part in parts for item in part["versions"])
        if twice := shared_entries(audited):
            notes.append(f"The same events are counted twice: {listing(twice, 3)}. Is that meant?")
        result = self._result_type(self._layout, audited, notes + self._conclude(audited))
        records = [entry.record for entry in audited if entry.record.dataset.role == "data"]
        lost = [path for record in records if record.used for path in record.lost]
        if lost and not (self._allow_lost_data or expected.trial):
            raise LostDataError(
                f"Collision data was not read: {listing(lost)}. The simulation is normalised to "
                "all of it. Mend the files, or pass allow_lost_data=True and lower the luminosity. "
                "All that was read is in this error's `result`.",
                result,
            )
        return result

    def _own_outputs(self, accumulator: Any, alone: bool) -> list[Any]:
        key, outputs = self._key, list(find_outputs(accumulator))
        own = [parts for found, parts in outputs if found == key]
        strangers = isinstance(accumulator, dict) and set(accumulator) != {key}
        if not own or (alone and (strangers or len(own) < len(outputs))):
            raise InputError(
                "The output is not, or not only, that of this processor with these settings. "
                "coffea's SimpleCheckpointer returns what any earlier pass left in its folder: "
                "use tb.Checkpointer, or a new folder."
            )
        return own
