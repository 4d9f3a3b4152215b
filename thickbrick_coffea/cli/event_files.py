"""A look into ROOT and Parquet files on the driver, before any pass."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import uproot

from .._io import remote
from .._util.arrays import Array
from .._util.errors import InputError, check_choice
from ..processors.columns import plain_column_name
from ..processors.parquet_rows import footer_of
from ..samples.filesets import is_parquet
from ..samples.naming import SCORE_WORDS, has_side, has_word

_ROWS = 200_000
_NANOAOD = ("Runs", "LuminosityBlocks", "MetaData", "ParameterSets")


class ParquetColumns:
    tree = "Events"
    other_trees: Sequence[str] = ()

    def __init__(self, stream: Any) -> None:
        self._file = pq.ParquetFile(stream)
        self._fields = {plain_column_name(field.name): field for field in self._file.schema_arrow}
        self.metadata: dict[str, str] = footer_of(self._file)["metadata"]
        #: Whether `values` gives all its rows.
        self.is_short: bool = self._file.metadata.num_rows <= _ROWS
        self.entries: int = self._file.metadata.num_rows
        #: Those with one value for each event.
        self.flat = [name for name, f in self._fields.items() if not pa.types.is_nested(f.type)]
        leaves = (self._file.schema.column(i).path for i in range(len(self._file.schema)))
        self.all = [*self._fields, *(re.sub(r"\.list\.\w+", "", leaf) for leaf in leaves)]

    def values(self, column: str) -> Array:
        """Returns the first rows of a column."""
        table = next(self._file.iter_batches(_ROWS, columns=[self._fields[column].name]), None)
        return np.zeros(0) if table is None else np.asarray(table.column(0).to_pandas())


def _promise_of(name: str, tree: Any) -> tuple[int, ...]:
    """Returns what ranks a file's trees, with that of the nominal, reconstructed events on top."""
    has_score = any(has_word(column, SCORE_WORDS) for column in tree.keys())  # noqa: SIM118
    is_other = has_side(name) or has_word(name, r"truth|gen|particle|parton|sys|syst")
    is_nominal = has_word(name, r"events|nominal|nom|nosys|reco")
    return name == "Events", has_score, not is_other, is_nominal, tree.num_entries


class RootColumns:
    def __init__(self, path: str, stream: Any, tree: str | None) -> None:
        file = uproot.open(stream)
        kinds = file.classnames(cycle=False)
        trees = [name for name, kind in kinds.items() if re.search("TTree|RNTuple", kind)]
        if not trees:
            raise InputError(f"{path} holds no tree. Give files of events.")
        if tree and tree not in file:
            check_choice(f"tree of {path}:", tree, trees)
        self.tree = tree or max(trees, key=lambda name: _promise_of(name, file[name]))
        self.other_trees = [name for name in trees if name != self.tree and name not in _NANOAOD]
        self._tree = file[self.tree]
        self.metadata: dict[str, str] = {}
        self.is_short: bool = self._tree.num_entries <= _ROWS
        self.entries: int = self._tree.num_entries
        types = self._tree.typenames()
        self.flat = [name for name, kind in types.items() if not re.search(r"\[|vector|RVec", kind)]
        self.all = [*types, *(name.rpartition("/")[2] for name in types)]

    def values(self, column: str) -> Array:
        """Returns the first rows of a column."""
        return np.asarray(self._tree[column].array(entry_stop=_ROWS))


EventFile = ParquetColumns | RootColumns


@contextmanager
def opened(path: str, tree: str | None = None) -> Iterator[EventFile]:
    try:
        with remote.opened(path) as stream:
            yield ParquetColumns(stream) if is_parquet(path) else RootColumns(path, stream, tree)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} cannot be read: {' '.join(str(error).split())[:200]}. Check the path."
        ) from None
