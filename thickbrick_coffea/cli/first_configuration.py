"""`init` with files: a configuration and a fileset, from the files' own columns."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import uproot
import yaml

from .._io import remote
from .._util.arrays import DEFAULT_SENTINELS, Array
from .._util.errors import InputError, check_choice, listing
from ..binning.grid import RESERVED_NAMES
from ..processors.columns import plain_column_name
from ..samples.filesets import is_parquet, load_fileset, of_files
from ..samples.metadata import LIKE_DATA

_ROWS = 200_000
#: For each key of `observe`, the names that its column tends to have. Earlier ones are likelier.
_USUAL_NAMES = {
    "score": (r"score", r"bdt|dnn|nn|mva", r".*(score|bdt|dnn|mva|discriminant).*"),
    "x": (
        r"x",
        r"mass",
        r"(higgs|h|dimuon|diphoton|dijet)_?mass|m_?(4l|ll|gg|jj|bb|tt|vis|mumu)",
        r".*mass.*",
    ),
    "weight": (r"weight", r"(event|evt|total|final)?_?weights?(_?(nominal|total))?"),
    "label": (r"label|is_?signal|target",),
    "process": (r"process|sample|process_?name|sample_?name",),
    "event_id": (r"event|event_?(number|id)",),
}
_LIKE_SIGNAL = re.compile(r"(?i)sig|higgs|ggh|ggf|vbf|tth|hto|prime|(^|_)[wz]h($|_)")


class _File:
    """The flat columns of one file, and their first rows."""

    def __init__(self, path: str, stream: Any) -> None:
        self.tree, self.axis = "Events", None
        if is_parquet(path):
            self._parquet = pq.ParquetFile(stream)
            schema = self._parquet.schema_arrow
            self._names = {
                plain_column_name(f.name): f.name for f in schema if not pa.types.is_nested(f.type)
            }
            self.axis = (schema.metadata or {}).get(b"axis")
        else:
            file = uproot.open(stream)
            trees = [
                n
                for n, kind in file.classnames(cycle=False).items()
                if re.search("TTree|RNTuple", kind)
            ]
            if not trees:
                raise InputError(f"{path} holds no tree. Give files of events.")
            self.tree = (
                "Events" if "Events" in trees else max(trees, key=lambda n: file[n].num_entries)
            )
            self._tree = file[self.tree]
            self._names = {
                n: n
                for n, kind in self._tree.typenames().items()
                if not re.search(r"\[|vector|RVec", kind)
            }
        self.columns, self._is_parquet = list(self._names), is_parquet(path)

    def values(self, column: str) -> Array:
        if not self._is_parquet:
            return np.asarray(self._tree[column].array(entry_stop=_ROWS))
        table = next(self._parquet.iter_batches(_ROWS, columns=[self._names[column]]), None)
        return np.zeros(0) if table is None else np.asarray(table.column(0).to_pandas())


@contextmanager
def _opened(path: str) -> Iterator[_File]:
    storage, inner = remote.storage_of(path)
    try:
        with storage.open(inner, "rb") as stream:
            yield _File(path, stream)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read: {' '.join(str(error).split())[:200]}. Check the path."
        ) from None


def _guess(key: str, columns: list[str]) -> str | None:
    fitting = (
        name
        for pattern in _USUAL_NAMES[key]
        for name in columns
        if re.fullmatch(pattern, name, re.I)
    )
    return next(fitting, None)


def _axis(name: str, values: Array, stated: bytes | None) -> dict[str, Any]:
    safe = {"name": name + "_value" * (name in RESERVED_NAMES)}
    with suppress(TypeError, ValueError):
        bins, low, high = json.loads(stated or b"")
        return safe | {"bins": int(bins), "low": float(low), "high": float(high)}
    values = values[np.isfinite(values) & ~np.isin(values, DEFAULT_SENTINELS)]
    low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 1)
    step = 10.0 ** math.floor(math.log10((high - low) / 3 or 1))
    low, high = (
        float(f"{n * step:.12g}") for n in (math.floor(low / step), math.floor(high / step) + 1)
    )
    return safe | {"bins": 30, "low": low, "high": high}


def _variations(observe: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Columns such as weight_pileupUp, or mass_jesDown and score_jesDown."""
    found: dict[str, Any] = {}
    for key in ("x", "score", "weight"):
        for column in columns if key in observe else ():
            if own := re.fullmatch(rf"{re.escape(observe[key])}_+(.*(?i:up|down))", column):
                found.setdefault(own[1], {})[key] = column
    return found


def _role(name: str) -> str:
    return (
        "data"
        if LIKE_DATA.search(name)
        else "signal"
        if _LIKE_SIGNAL.search(name)
        else "background"
    )


def first_configuration(
    paths: list[str], chosen: dict[str, str | None]
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The keys of a configuration that depend on the files; the fileset; and what to check."""
    fileset = of_files(map(remote.absolute, paths))
    first = {name: next(iter(spec["files"])) for name, spec in load_fileset(fileset).items()}
    roles = {name: _role(name) for name in first}
    columns, stated = {}, None
    for name, path in first.items():
        with _opened(path) as file:
            columns[name], stated = file.columns, stated or file.axis
            fileset[name] |= {} if file.tree == "Events" else {"treename": file.tree}
    simulated = [name for name in first if roles[name] != "data"] or list(first)
    shared = [c for c in columns[simulated[0]] if all(c in columns[name] for name in simulated)]
    observe: dict[str, Any] = {}
    for key in _USUAL_NAMES:
        given, free = chosen.get(key), [c for c in shared if c not in observe.values()]
        if (
            column := check_choice(f"column for --{key}", given, shared)
            if given
            else _guess(key, free)
        ):
            observe[key] = column
        elif key in ("x", "score"):
            raise InputError(
                f"No column is plainly the {key}. Name one with --{key}: {listing(shared, 40)}."
            )

    x, processes, checks = [], set(), []
    for name in simulated:
        with _opened(first[name]) as file:
            own = file.values(observe["x"]).astype(float)
            is_signal = (
                file.values(observe["label"]) == 1
                if "label" in observe
                else np.full(len(own), roles[name] == "signal")
            )
            processes |= (
                set(map(str, file.values(observe["process"]))) if "process" in observe else set()
            )
            x.append((own, own[is_signal]))
    every, signal = map(np.concatenate, zip(*x, strict=True))
    if "process" in observe and "label" not in observe:
        observe["signals"] = sorted(name for name in processes if _role(name) == "signal")
        checks.append(
            f"observe.signals: {listing(observe['signals']) or 'none'} of "
            f"{listing(sorted(processes), 20)}"
        )
    for name, spec in fileset.items():
        by_event = ("label" in observe or "process" in observe) and name in simulated
        spec["metadata"] = {} if by_event else {"role": roles[name]}
    if guessed := [
        f"{name} is {spec['metadata']['role']}"
        for name, spec in fileset.items()
        if spec["metadata"]
    ]:
        checks.append(
            f"the roles in the fileset, which are guessed from the names: {listing(guessed, 20)}"
        )
    if variations := _variations(observe, shared):
        observe["variations"] = variations
    axis = _axis(
        observe["x"], signal if len(signal) else every, stated if observe["x"] == "x" else None
    )
    checks.insert(
        0,
        "the columns: "
        + ", ".join(f"{k} is {v}" for k, v in observe.items() if isinstance(v, str)),
    )
    checks.append("the axis: {bins} bins from {low:g} to {high:g}".format(**axis))
    checks.append(
        "that the weights are expected events; else give each dataset an xsec, and set luminosity"
    )
    return {"observe": observe, "axis": axis}, fileset, checks


def filled_in(starter: str, values: dict[str, Any]) -> str:
    """The commented configuration, with these top-level keys replaced."""
    for key, value in values.items():
        text = yaml.safe_dump({key: value}, sort_keys=False, allow_unicode=True)
        block = re.search(rf"(?m)^{key}:.*\n(?:  .*\n)*", starter)
        assert block is not None
        starter = starter[: block.start()] + text + starter[block.end() :]
    return starter
