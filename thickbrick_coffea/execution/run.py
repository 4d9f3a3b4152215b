"""Runs a pass under the user's Runner, on a fileset in any form, with the checks made first."""

import ast
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from coffea.processor import DaskExecutor, ProcessorABC

from .._util.errors import InputError, warn
from .._util.logs import log
from .._util.public import unwrap
from ..processors import audit
from ..processors.passes import Pass
from ..processors.processor import PassProcessor
from ..samples.filesets import is_parquet, load_fileset
from ..samples.metadata import read_dataset

_OURS = re.compile(r"""The error was: InputError\(('.*'|".*")\)\.$""", re.DOTALL)


class RawOutput(ProcessorABC):
    """A pass that leaves its output raw, so that several runs can be audited as one."""

    def __init__(self, inner: PassProcessor[Pass]) -> None:
        self.inner = inner

    def process(self, events: Any) -> Any:
        return self.inner.process(events)

    # With processor_compression=None, coffea 2026.7 takes whatever is not callable for bytes.
    __call__ = process

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


@contextmanager
def _plain_errors() -> Iterator[None]:
    """coffea wraps a worker's error in its own, and warns of each retry."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Performed attempt|Skipping bad file")
            yield
    except Exception as error:
        if match := _OURS.search(str(error)):
            raise InputError(ast.literal_eval(match[1])) from error
        raise


class ChunkPlan:
    """The chunks of a fileset, found once and run any number of times."""

    def __init__(self, runner: Any, fileset: Any, processor: PassProcessor[Any]) -> None:
        self.fileset = load_fileset(fileset)
        datasets = [
            read_dataset(name, spec["metadata"], unwrap(processor).luminosity)
            for name, spec in self.fileset.items()
        ]
        unwrap(processor).check_datasets(datasets)
        self._runner = replace(runner, savemetrics=False, use_result_type=False)
        # A dataset with no role is fine if its events have labels. Find out first.
        names = [d.name for d in sorted(datasets, key=lambda d: d.role is not None)]
        self.chunks = [chunk for kind in ("root", "parquet") for chunk in self._find(names, kind)]
        log.info("Found %d chunks in %d datasets", len(self.chunks), len(names))
        if not self.chunks:
            raise InputError(
                "No file of the fileset could be read. Check its paths and tree names."
            )

    def _find(self, names: list[str], kind: str) -> list[Any]:
        fileset: dict[str, Any] = {}
        for name in names:
            spec = self.fileset[name]
            files = {p: t for p, t in spec["files"].items() if is_parquet(p) == (kind == "parquet")}
            fileset |= {name: {**spec, "files": files}} if files else {}
        if not fileset:
            return []
        # A file that is not ROOT at all, or lacks the tree, does not raise OSError.
        skip = (Exception,) if self._runner.skipbadfiles is True else self._runner.skipbadfiles
        # On dask, coffea fails if all files in one step of its reduction are bad. So take one step.
        executor = self._runner.pre_executor
        if isinstance(executor, DaskExecutor):
            executor = executor.copy(treereduction=sys.maxsize)
        runner = self._for(kind, skipbadfiles=skip, pre_executor=executor)
        try:
            with _plain_errors():
                return list(runner.preprocess(fileset))
        except (OSError, KeyError, ValueError) as error:
            raise InputError(
                f"A file of the fileset cannot be opened: {' '.join(str(error).split())[:400]} "
                "Mend its path or tree name, or skip bad files."
            ) from error

    def _for(self, kind: str, **changes: Any) -> Any:
        aligned = self._runner.align_clusters and kind == "root"
        return replace(
            self._runner, format=kind, align_clusters=aligned, metadata_cache={}, **changes
        )

    def run(self, processor: PassProcessor[Any], chunks: Sequence[Any] | None = None) -> Any:
        """The result of all chunks, audited against the fileset; or of some, unaudited."""
        outputs = []
        for kind in ("root", "parquet"):
            own = [
                c for c in chunks or self.chunks if is_parquet(c.filename) == (kind == "parquet")
            ]
            if own:
                with _plain_errors():
                    outputs.append(self._for(kind).run(own, RawOutput(processor))["out"])
        trial = self._runner.maxchunks is not None
        requested = audit.Requested({} if chunks else self.fileset, trial=trial, alone=True)
        return unwrap(processor).result(outputs, requested)


def run(runner: Any, fileset: Any, processor: PassProcessor[Any]) -> Any:
    """Like `runner(fileset, processor)`, with more checks and for more kinds of fileset.

    It checks the metadata before reading, never uses the Runner's cached metadata, and mixes ROOT
    and Parquet files.

    Args:
        runner: Your `coffea.processor.Runner`, with any executor.
        fileset: Anything that `load_fileset` takes.
        processor: A `TrainingProcessor` or an `ApplicationProcessor`.

    Returns:
        `TrainingSums` or `Templates`.
    """
    if not isinstance(processor, PassProcessor):
        raise InputError("run takes a TrainingProcessor or an ApplicationProcessor.")
    result = ChunkPlan(runner, fileset, processor).run(processor)
    warn(result.warnings)
    return result
