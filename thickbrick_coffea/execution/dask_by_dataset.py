"""A DaskExecutor that merges each dataset by itself.

coffea's merges all chunks in one tree, so one worker ends up with several copies of all the sums.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from weakref import WeakSet

from coffea.processor import DaskExecutor, accumulate
from coffea.processor.executor import _compression_wrapper, _decompress, _hash, _reduce
from coffea.util import rich_bar
from distributed import Client, KilledWorker, as_completed


class DaskByDataset(DaskExecutor):
    """Submits all chunks at once, and fetches each dataset when it is complete."""

    client: Any

    def __call__(self, items: list[Any], function: Any, accumulator: Any) -> tuple[Any, int]:
        with ExitStack() as stack:
            if self.client is None:
                self.client = stack.enter_context(Client(threads_per_worker=1))
            futures = self._submit(items, _compression_wrapper(self.compression, function))
            chunk_of = {future.key: chunk for future, chunk in zip(futures, items, strict=True)}
            totals = self._merge_by_dataset(futures, items)
            if self.status:
                self._count(futures, stack)
            # The workers hold a chunk's output for as long as its future lives.
            unfinished = WeakSet([*futures, *totals])
            del futures
            stack.callback(lambda: self.client.cancel(list(unfinished)))
            try:
                return self._fetch(totals, accumulator), 0
            except KilledWorker as error:
                # dask blames every task that a worker had been given, so this is only a suspect.
                suspect = chunk_of.get(error.task, "a merge")
                raise RuntimeError(
                    f"Workers died repeatedly while they had {suspect}, probably from a segfault "
                    "or for lack of memory. See their logs, or lower the Runner's chunksize."
                ) from error

    def _submit(self, chunks: list[Any], function: Callable[[Any], Any]) -> list[Any]:
        """Returns a future for each chunk."""
        processor = self.client.submit(lambda pickled: pickled, self.heavy_input, pure=False)
        tasks = [(chunk, processor) for chunk in chunks]
        options = {"pure": False, "priority": self.priority, "retries": self.retries}
        if not self.worker_affinity:
            return list(self.client.map(function, tasks, key="chunk", **options))
        workers = sorted(self.client.nthreads())
        futures = []
        for chunk, task in zip(chunks, tasks, strict=True):
            place = _hash((chunk.fileuuid, chunk.treename, chunk.entrystart, chunk.entrystop))
            worker = workers[place % len(workers)]
            futures.append(self.client.submit(function, task, workers=[worker], **options))
        return futures

    def _merge_by_dataset(self, futures: list[Any], chunks: list[Any]) -> list[Any]:
        """Returns a future for each dataset."""
        names = [chunk.dataset for chunk in chunks]
        totals = []
        while futures:
            by_dataset: dict[str, list[Any]] = {}
            for name, future in zip(names, futures, strict=True):
                by_dataset.setdefault(name, []).append(future)
            names = []
            groups = []
            for name, parts in by_dataset.items():
                if len(parts) == 1:
                    totals += parts
                    continue
                for start in range(0, len(parts), self.treereduction):
                    names.append(name)
                    groups.append(parts[start : start + self.treereduction])
            # Merging goes before reading, so that outputs do not pile up on the workers.
            options = {"pure": False, "priority": self.priority + 1, "retries": self.retries}
            futures = self.client.map(_reduce(self.compression), groups, key="merge", **options)
        return totals

    def _count(self, futures: list[Any], stack: ExitStack) -> None:
        """Shows a bar of the chunks that are done, until the stack closes."""
        bar = rich_bar()
        bar.live.auto_refresh = True
        task = stack.enter_context(bar).add_task(self.desc, total=len(futures), unit=self.unit)
        for future in futures:
            future.add_done_callback(lambda done: bar.advance(task, done.status == "finished"))

    def _fetch(self, totals: list[Any], accumulator: Any) -> Any:
        """Adds the datasets one at a time, and frees each on the cluster."""
        for future in as_completed(totals, loop=self.client.loop):
            accumulator = accumulate([_decompress(future.result())], accumulator)
            future.release()
        return accumulator
