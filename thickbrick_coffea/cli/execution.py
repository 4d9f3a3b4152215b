"""The Runner that the configuration asks for, and the cluster behind it."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from coffea import nanoevents, processor

from .._util.compatibility import require_runner
from .._util.errors import InputError, check_choice
from ..execution.checkpoints import Checkpointer
from ..execution.cluster import ship
from .config import Execution


def schema_named(name: str) -> Any:
    known = [attribute for attribute in dir(nanoevents) if attribute.endswith("Schema")]
    return getattr(nanoevents, check_choice("events_schema", name, known))


def _client(stack: ExitStack, options: Execution, code: list[Any]) -> Any:
    from distributed import Client, LocalCluster

    if options.scheduler is None:
        cluster = LocalCluster(
            n_workers=options.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(Client(stack.enter_context(cluster)))
    try:
        client = stack.enter_context(Client(options.scheduler))
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {options.scheduler}: {error}.") from error
    ship(client, *code)
    return client


@contextmanager
def make_runner(
    options: Execution, schema: Any, trial: int | None, code: list[Any]
) -> Iterator[Any]:
    """Whatever it starts is stopped on the way out, after Ctrl-C too."""
    require_runner()
    saving = {"checkpointer": Checkpointer(options.checkpoints)} if options.checkpoints else {}
    with ExitStack() as stack:
        if options.executor == "dask" or options.scheduler is not None:
            executor = processor.DaskExecutor(client=_client(stack, options, code))
        elif options.executor == "futures":
            import loky

            pool = loky.ProcessPoolExecutor(options.workers)
            # coffea's own pool would finish every queued chunk before it let an error through.
            stack.callback(pool.shutdown, kill_workers=True)
            executor = processor.FuturesExecutor(pool=pool)
        else:
            executor = processor.IterativeExecutor()
        yield processor.Runner(
            executor,
            schema=schema,
            chunksize=options.chunksize,
            maxchunks=trial,
            skipbadfiles=options.skip_bad_files,
            **saving,
        )
