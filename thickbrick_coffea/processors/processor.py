"""What `TrainingProcessor` and `ApplicationProcessor` both offer to coffea and to users."""

from typing import Any, TypeVar

from coffea.processor import ProcessorABC

from .._util.coffea_faults import patch_coffea
from .._util.compatibility import PendingResult, drops_postprocessed
from .._util.errors import warn
from .._util.public import Public
from . import audit
from .parquet_rows import complete_events
from .passes import Pass
from .read_errors import reading_input

OwnPass = TypeVar("OwnPass", bound=Pass)

# On import, since that is all of ours that a worker runs before coffea opens a chunk.
patch_coffea()


class PassProcessor(Public[OwnPass], ProcessorABC):
    def process(self, events: Any) -> Any:
        """Runs `observe` on one chunk. The Runner calls this.

        Args:
            events: The chunk.

        Returns:
            An output that coffea adds to those of the other chunks.
        """
        with reading_input():
            complete_events(events)
        return PendingResult(self.fill(events)) if drops_postprocessed() else self.fill(events)

    def fill(self, events: Any, observables: Any = None, *, variation: str = "nominal") -> Any:
        """Like `process`, for use in your own processor.

        Args:
            events: The chunk. It may have been cut only if its dataset's normalisation does not
                need all its events: if it has `sum_genweights`, or no `xsec`.
            observables: Its x, score, weight and mask. With named regions, a dict of those. By
                default, what `observe` returns.
            variation: To fill a shift by a call of its own, its name. Make one such call for each
                shift and chunk, beside the nominal one, and add up their outputs.

        Returns:
            An output to put anywhere in your own, for `postprocess` to find.
        """
        return self._inner.fill(events, observables, variation)

    def postprocess(self, accumulator: Any, *, fileset: Any = None) -> Any:
        """Turns the added outputs of all chunks into the result.

        Args:
            accumulator: Those outputs. They may sit anywhere among your own.
            fileset: Give it outside a Runner, so that files that were never read are noticed.

        Returns:
            `TrainingSums` from a `TrainingProcessor`, `Templates` from an `ApplicationProcessor`.
        """
        if isinstance(accumulator, self._inner.result_type):
            return accumulator
        requested = audit.of_calling_runner(self) if fileset is None else audit.of_fileset(fileset)
        result = self._inner.result(accumulator, requested)
        if isinstance(accumulator, PendingResult):
            accumulator.become(result)
        warn(result.warnings)
        return result
