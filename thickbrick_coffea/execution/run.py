"""Runs a pass under the user's Runner, on a fileset in any form, with the checks made first."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import Any

import cloudpickle
from coffea.processor import ProcessorABC

from .._util.compatibility import copy_of_runner, find_chunks, from_coffea, require_runner
from .._util.errors import InputError, listing, warn
from .._util.logs import log
from .._util.public import unwrap
from ..processors import audit
from ..processors.passes import Pass
from ..processors.processor import PassProcessor
from ..samples.filesets import is_parquet, load_fileset
from ..samples.metadata import read_dataset
from ..samples.normalisation import check_groups
from . import parquet
from .gathering import ChunkTask, Gathered
from .guard import SKIPPED, Failure, Guard, Stop


class RawOutput(ProcessorABC):
    """A pass that leaves its output raw, to be audited against the whole fileset."""

    def __init__(self, inner: PassProcessor[Pass]) -> None:
        self.inner = inner

    def process(self, events: Any) -> Any:
        return self.inner.fill(events)

    # With processor_compression=None, coffea 2026.7 takes whatever is not callable for bytes.
    __call__ = process

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (Stop, Failure) as error:
        message, details = error.args
        plain = InputError(message)
        plain.details = details
        raise plain from None


class ChunkPlan:
    """The chunks of a fileset, found once and run any number of times."""

    def __init__(self, runner: Any, fileset: Any, processor: PassProcessor[Any]) -> None:
        require_runner()
        if getattr(runner.executor, "use_dataframes", False):
            raise InputError("The passes return sums, not data frames. Leave use_dataframes out.")
        self.fileset = load_fileset(fileset)
        datasets = [
            read_dataset(name, spec["metadata"], unwrap(processor).luminosity)
            for name, spec in self.fileset.items()
        ]
        check_groups(datasets)
        unwrap(processor).check_datasets(datasets)
        warn(_about_idle_settings(runner))
        self._runner = copy_of_runner(runner, savemetrics=False, use_result_type=False)
        #: Each file that could not be opened, and why.
        self._skipped: set[tuple[str, str]] = set()
        # A dataset with no role is fine if its events have labels. Find out first.
        names = [d.name for d in sorted(datasets, key=lambda d: d.role is not None)]
        self.chunks = [chunk for kind in ("root", "parquet") for chunk in self._find(names, kind)]
        log.info("Found %d chunks in %d datasets", len(self.chunks), len(names))
        if not self.chunks:
            raise _nothing_read(self._skipped)

    def _find(self, names: list[str], kind: str) -> list[Any]:
        fileset: dict[str, Any] = {}
        for name in names:
            spec = self.fileset[name]
            files = {p: t for p, t in spec["files"].items() if is_parquet(p) == (kind == "parquet")}
            fileset |= {name: {**spec, "files": files}} if files else {}
        if not fileset:
            return []
        aligned = self._runner.align_clusters and kind == "root"
        runner = replace(self._runner, format=kind, align_clusters=aligned, metadata_cache={})
        runner.automatic_retries = _guard_for(runner.pre_executor)
        with _plain_errors():
            chunks = find_chunks(runner, fileset, parquet.describe_file)
        described = runner.metadata_cache.items()
        self._skipped |= {
            (file.filename, facts[SKIPPED]) for file, facts in described if SKIPPED in facts
        }
        # The Runner keeps metadata by file, and so mixes up two datasets that share one.
        return [replace(chunk, usermeta=fileset[chunk.dataset]["metadata"]) for chunk in chunks]

    def _gather(self, chunks: list[Any], processor: RawOutput) -> Gathered:
        """Gives all chunks to the executor at once, so that no worker waits for another."""
        runner = replace(self._runner, format="root", executor=_frugal(self._runner.executor))
        guard = _guard_for(runner.executor)
        read_parquet = None
        if any(is_parquet(chunk.filename) for chunk in chunks):
            checkpointer = getattr(runner, "checkpointer", None)
            pickled = cloudpickle.dumps(processor)
            work = partial(parquet.process_chunk, pickled, runner.schema, checkpointer)
            read_parquet = partial(guard, runner.retries, runner.skipbadfiles, work)
        entries: Counter[str] = Counter()
        for chunk in chunks:
            entries[chunk.dataset] += len(chunk)
        runner.automatic_retries = ChunkTask(guard, read_parquet, dict(entries))
        with _plain_errors():
            return runner.run(chunks, processor)["out"]

    def _on_workers(self, work: Callable[[Any], Any], files: list[Any]) -> None:
        executor = self._runner.executor.copy(unit="file", desc="Normalising")
        if hasattr(executor, "heavy_input"):
            executor.heavy_input = None
        if hasattr(executor, "worker_affinity"):
            executor.worker_affinity = False
        _, error = executor(files, work, None)
        if error:
            raise error

    def run(self, processor: PassProcessor[Any], chunks: Sequence[Any] | None = None) -> Any:
        """The result of all chunks, audited against the fileset; or of some, unaudited."""
        gathered = self._gather(list(chunks or self.chunks), RawOutput(processor))
        skipped = self._skipped | gathered.skipped
        if skipped and not gathered.outputs:
            raise _nothing_read(skipped)
        trial = self._runner.maxchunks is not None
        fileset = {} if chunks else self.fileset
        requested = audit.Requested(
            fileset,
            trial=trial,
            alone=True,
            causes=dict(sorted(skipped)),
            on_workers=self._on_workers if _takes_any_items(self._runner.executor) else None,
        )
        return unwrap(processor).result(gathered.outputs, requested)


def _guard_for(executor: Any) -> Guard:
    return Guard(Stop if isinstance(executor, from_coffea("FuturesExecutor")) else Failure)


def _takes_any_items(executor: Any) -> bool:
    """Others, such as TaskVine's, take every item for a chunk of a file."""
    return type(executor).__module__ == from_coffea("Runner").__module__


def _frugal(executor: Any) -> Any:
    """Returns a like executor that never copies the sums of all datasets together. One that is the
    user's own kind, or is told how to merge, stays as it is."""
    if type(executor) is from_coffea("DaskExecutor"):
        from .dask_by_dataset import DaskByDataset

        return DaskByDataset(**{f.name: getattr(executor, f.name) for f in fields(DaskByDataset)})
    if _takes_any_items(executor) and not getattr(executor, "merging", True):
        # With its default compression, the total would be pickled at each merge.
        return executor.copy(compression=None) if executor.compression == 1 else executor
    return executor


@contextmanager
def with_one_cluster(runner: Any) -> Iterator[Any]:
    """Gives the Runner with a client, if its DaskExecutor would start one for each step."""
    require_runner()
    with ExitStack() as stack:
        client, changes = None, {}
        for name in ("executor", "pre_executor"):
            executor = getattr(runner, name)
            if isinstance(executor, from_coffea("DaskExecutor")) and executor.client is None:
                from distributed import Client

                client = client or stack.enter_context(Client(threads_per_worker=1))
                changes[name] = executor.copy(client=client)
        yield replace(runner, **changes) if changes else runner


def _about_idle_settings(runner: Any) -> list[str]:
    idle = [name for name in ("savemetrics", "use_result_type") if getattr(runner, name, False)]
    idle += ["recoverable"] * bool(getattr(runner.executor, "recoverable", False))
    text = (
        f"{listing(idle)} does not act here: the pass gives its result alone, or fails. For that, "
        "call runner(fileset, processor) yourself."
    )
    return [text] * bool(idle)


def _nothing_read(skipped: set[tuple[str, str]]) -> InputError:
    path, cause = min(skipped)
    return InputError(
        f"No file of the fileset could be read. For {path}, the cause is {cause}. "
        "Check the paths, the names of the trees and the schema."
    )


def run(runner: Any, fileset: Any, processor: PassProcessor[Any]) -> Any:
    """Like `runner(fileset, processor)`, with more checks and for more kinds of fileset.

    It checks the metadata before reading, never uses the Runner's cached metadata, and mixes ROOT
    and Parquet files. A mistake in `observe` gives one `InputError`, under every executor.

    Args:
        runner: Your `coffea.processor.Runner`, with any executor.
        fileset: Anything that `load_fileset` takes.
        processor: A `TrainingProcessor` or an `ApplicationProcessor`.

    Returns:
        `TrainingSums` or `Templates`.
    """
    if not isinstance(processor, PassProcessor):
        raise InputError("run takes a TrainingProcessor or an ApplicationProcessor.")
    with with_one_cluster(runner) as runner:
        result = ChunkPlan(runner, fileset, processor).run(processor)
    warn(result.warnings)
    return result
