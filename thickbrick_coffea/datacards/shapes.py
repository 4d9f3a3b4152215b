"""Reads the histograms that a card names, and writes them in other bins."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .._util.logs import Progress
from .._util.spill import SpillableArray
from ..histograms.by_dataset import SUMW, SUMW2
from .card import Card, Column, Line

DATA, SIDES = "data_obs", ("Up", "Down")
SHAPES_FILE = "rebinned_shapes.root"
#: Combine reads these as tables, with pandas.
_TABLES = re.compile(r"\.(csv|json|html|pkl|xlsx|h5|parquet)(:|$)")


class Histograms(NamedTuple):
    """Those of one process in one channel: the nominal, and each systematic up and down."""

    systematics: list[str]
    #: Shaped (histogram, Σw or Σw², bin), with the underflow and the overflow.
    sums: SpillableArray


class ChannelShapes(NamedTuple):
    edges: Array
    by_process: dict[str, Histograms]


class ShapeFiles:
    """The files of a card. Only those that the latest channel used stay open."""

    def __init__(self, card: Card, keywords: Mapping[str, object]) -> None:
        self._card = card
        self._keywords = {word.lstrip("$"): str(value) for word, value in keywords.items()}
        self._open: dict[Path, Any] = {}
        self._in_use: set[Path] = set()
        self.paths: dict[str, Path] = {}

    def filled_in(self, line: Line, place: int, channel: str, process: str, shift: str = "") -> str:
        """Returns a pattern of a `shapes` line, with each $ keyword replaced."""
        if place >= len(line.words):
            raise line.error(f"it lacks the pattern for the histogram {shift or process}. Add it.")
        known = self._keywords | {"PROCESS": process, "CHANNEL": channel, "SYSTEMATIC": shift}
        text = line.words[place]
        for word in sorted(known, key=len, reverse=True):
            text = text.replace(f"${word}", known[word])
        if unknown := re.search(r"\$([A-Za-z]+)", text):
            raise line.error(f"{unknown[0]} has no value. Give the keyword {unknown[1]}=VALUE.")
        return text

    def path(self, line: Line, name: str) -> Path:
        if name not in self.paths:
            existing = list(filter(Path.is_file, (self._card.path.parent / name, Path(name))))
            if not existing:
                raise line.error(f"there is no file {name}. Put it beside the card.")
            self.paths[name] = existing[0]
        return self.paths[name]

    def holds_histograms(self, channel: str, process: str) -> bool:
        line = self._card.shapes_line(channel, process)
        if line is None or line.words[3] == "FAKE":
            return False
        return not (_TABLES.search(line.words[3]) or ":" in "".join(line.words[4:5]))

    def _histogram(self, line: Line, path: Path, key: str) -> tuple[Array, Array]:
        """Returns its edges, and its Σw and Σw²."""
        try:
            if path not in self._open:
                self._open[path] = uproot.open(path)
            histogram = self._open[path][key]
        except Exception as error:  # uproot raises many kinds on a damaged file
            cause = "has no such histogram" if isinstance(error, KeyError) else "is damaged"
            raise line.error(f"{key} cannot be read: {path} {cause}. Write it again.") from error
        if not getattr(histogram, "classname", "").startswith("TH1"):
            raise line.error(f"{key} in {path} is no histogram of one axis. Give a TH1.")
        sums = np.array([histogram.values(flow=True), histogram.variances(flow=True)], float)
        if not np.isfinite(sums).all():
            raise line.error(f"{key} in {path} holds NaN or infinity. Fill it again.")
        return histogram.axis().edges(), sums

    def _of_process(self, column: Column) -> Iterator[tuple[str, Line, str, Array, Array]]:
        """Yields each histogram's systematic, line, name, edges and sums."""
        place = column.channel, column.process
        line = self._card.shapes_line(*place)
        assert line is not None
        for name, shape in [("", None), *column.shapes.items()]:
            if shape and shape.as_rate and not line.words[5:]:
                continue
            for shift in [name + side for side in SIDES] if name else [""]:
                path = self.path(line, self.filled_in(line, 3, *place, shift))
                key = self.filled_in(line, 4 + bool(name), *place, shift)
                self._in_use.add(path)
                try:
                    yield name, line, key, *self._histogram(line, path, key)
                except InputError as error:
                    is_absent = isinstance(error.__cause__, KeyError) and shift.endswith(SIDES[0])
                    if not (shape and shape.as_rate and is_absent):
                        raise
                    break

    def read(self, columns: Sequence[Column]) -> ChannelShapes:
        """Returns the histograms of one channel's columns."""
        edges = None
        by_process = {}
        self._in_use = set()
        for column in columns:
            systematics, stacked = [], []
            for name, line, key, its_edges, sums in self._of_process(column):
                edges = its_edges if edges is None else edges
                slack = 1e-3 * np.diff(edges).min()
                if len(its_edges) != len(edges) or (abs(its_edges - edges) > slack).any():
                    raise line.error(
                        f"{key} has other bins than {columns[0].process} in {column.channel}. Give "
                        "all histograms of a channel the same axis."
                    )
                systematics.append(name)
                stacked.append(sums)
            stored = SpillableArray(np.array(stacked))
            by_process[column.process] = Histograms(systematics[1::2], stored)
        self.close(keep=self._in_use)
        assert edges is not None
        return ChannelShapes(edges, by_process)

    def close(self, keep: set[Path] | None = None) -> None:
        for path in self._open.keys() - (keep or set()):
            self._open.pop(path).close()


def shapes_line(channel: str) -> str:
    """Returns the line that finds what `write_shapes` writes."""
    folder = "$CHANNEL/$PROCESS"
    return f"shapes * {channel} {SHAPES_FILE} {folder}/nominal {folder}/$SYSTEMATIC"


def write_shapes(
    stream: IO[bytes],
    channels: Mapping[str, ChannelShapes],
    binning: Mapping[str, Array],
    progress: Progress,
) -> None:
    """Writes each channel in the bins between some of its edges, which are given by number."""
    with uproot.recreate(stream) as file:
        for channel, (edges, by_process) in channels.items():
            progress(f"Writing the channel {channel}")
            kept = binning[channel]
            new_edges = edges[kept].astype(">f8")
            axis = to_TAxis("xaxis", "", len(kept) - 1, edges[0], edges[-1], new_edges)
            top = file.mkdir(channel, initial_directory_bytes=_room_for(by_process))
            for process, (systematics, sums) in by_process.items():
                names = ["nominal", *(name + side for name in systematics for side in SIDES)]
                merged = np.add.reduceat(sums.read(), np.r_[0, kept + 1], axis=-1)
                folder = top.mkdir(process, initial_directory_bytes=_room_for(names))
                folder.update({n: _th1(sums, axis) for n, sums in zip(names, merged, strict=True)})


def _room_for(names: Iterable[str]) -> int:
    """A directory that outgrows its bytes leaves a gap, and each gap slows all later writing."""
    return 256 + sum(64 + 2 * len(name.encode()) for name in names)


def _th1(sums: Array, axis: Any) -> Any:
    total, squares = sums[:, 1:-1].sum(axis=1)
    entries = float(divide(total**2, squares))
    return to_TH1x(None, "", sums[SUMW], entries, total, squares, 0.0, 0.0, sums[SUMW2], axis)
