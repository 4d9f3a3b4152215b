"""What happens when the work on one file or chunk fails, alike under every executor."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._io import remote
from .._util.coffea_faults import patch_coffea
from .._util.errors import InputError
from ..processors.read_errors import UnreadableFile, causes, describe

#: In the metadata of a file, or the output of a chunk, that was skipped: why.
SKIPPED = "thickbrick_coffea skipped"


class Stop(BaseException):
    """Carries a message to the driver. For an Exception, FuturesExecutor prints a traceback."""


class Failure(Exception):
    """The same for other executors. The arguments are the message and the traceback."""


def item_of(task: Any) -> Any:
    """Returns a task's file or chunk. On dask, a chunk comes with the processor."""
    return task[0] if isinstance(task, tuple) else task


def _in_our_processor(error: BaseException) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(
        frame.f_globals.get("__name__", "").endswith(".processors.passes") for frame, _ in frames
    )


def _mistake(error: Exception, item: Any) -> str | None:
    """The message, if this is no fault of the file, so that it must not be skipped."""
    chain = causes(error)
    for link in chain:
        if isinstance(link, InputError):
            return str(link)
        if isinstance(link, UnreadableFile):
            return None
        if _in_our_processor(link):
            return f"Dataset {item.dataset!r}: observe failed with {describe(link)}."
    if any(isinstance(link, ImportError | MemoryError) for link in chain):
        try:
            remote.storage_of(item.filename)
        except InputError as missing:
            return str(missing)
        return f"Cannot read {item.filename}: {describe(chain[-1])}."
    return None


@dataclass(frozen=True)
class Guard:
    """Stands in for the Runner's `automatic_retries`, which returns None for a skipped chunk.

    coffea's reducers fail where a whole group of outputs is None.
    """

    stop: type[BaseException]

    def __call__(
        self, retries: int, skip: Any, work: Callable[[Any], Any], task: Any, **_: Any
    ) -> Any:
        # A fresh worker describes files before it has imported any processor.
        patch_coffea()
        item = item_of(task)
        for _attempt in range(retries + 1):
            try:
                return work(task)
            except Exception as error:
                details, chain = "".join(traceback.format_exception(error)), causes(error)
                mistake = _mistake(error, item)
            if mistake is None:
                remote.reconnect(item.filename)
        if mistake is not None:
            raise self.stop(mistake, details)
        cause = describe(next((link for link in chain if type(link) is not Exception), chain[0]))
        if not (skip is True or (skip and any(isinstance(link, skip) for link in chain))):
            raise self.stop(
                f"{item.filename} cannot be opened or read: {cause}. Fix the file, its path or "
                "the name of its tree, check the schema, or pass skipbadfiles=True.",
                details,
            )
        if hasattr(item, "entrystart"):
            return {"out": {}, SKIPPED: {(item.filename, cause)}}
        return {type(item)(item.dataset, item.filename, item.treename, {SKIPPED: cause})}
