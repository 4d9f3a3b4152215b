"""Three faults of coffea's Runner, which strike before or after any processor is called.

Each patch acts only where coffea would raise, so whatever worked gives the same result.
"""
# ruff: noqa: SLF001

from functools import cache, wraps
from importlib import import_module
from typing import Any


def _hash_any_text(executor: Any) -> None:
    """The names of files and datasets are hashed as ASCII."""
    ascii_hash = executor._hash

    def text_hash(items: Any) -> Any:
        return ascii_hash(
            [str(item).encode("ascii", "backslashreplace").decode() for item in items]
        )

    executor._hash = text_hash


def _reduce_skipped_groups(executor: Any) -> None:
    """A skipped file or chunk gives None, and on dask a group of nothing else is refused."""
    strict = executor._reduce
    execute = executor.DaskExecutor.__call__

    # dask pickles a local class whole, so its workers need not have this package. Other executors
    # cannot pickle it at all, and never get it.
    class Tolerant(strict):  # type: ignore[misc,valid-type]
        def __call__(self, items: Any) -> Any:
            outputs = [item for item in items if item is not None]
            return super().__call__(outputs) if outputs else None

    @wraps(execute)
    def execute_tolerantly(*arguments: Any, **options: Any) -> Any:
        executor._reduce = Tolerant
        try:
            return execute(*arguments, **options)
        finally:
            executor._reduce = strict

    executor.DaskExecutor.__call__ = execute_tolerantly


def _skip_unreadable_columns(mapping: Any) -> None:
    """One column of text or records makes a whole Parquet file unreadable."""
    form_of = mapping._extract_base_form

    def is_readable(field: Any) -> bool:
        try:
            form_of([field])
        except (AttributeError, NotImplementedError, TypeError):
            return False
        return True

    def form_of_readable(schema: Any) -> Any:
        try:
            return form_of(schema)
        except (AttributeError, NotImplementedError, TypeError):
            return form_of(list(filter(is_readable, schema)))

    mapping._extract_base_form = staticmethod(form_of_readable)


@cache
def patch_coffea() -> None:
    """Fixes those of the faults that this release of coffea can have."""
    processor = import_module("coffea.processor")
    executor = getattr(processor, "executor", None)
    if hasattr(executor, "_hash"):
        _hash_any_text(executor)
    if hasattr(executor, "_reduce"):
        _reduce_skipped_groups(executor)
    mapping = import_module("coffea.nanoevents.mapping").ParquetSourceMapping
    if executor is not None and hasattr(mapping, "_extract_base_form"):
        _skip_unreadable_columns(mapping)
