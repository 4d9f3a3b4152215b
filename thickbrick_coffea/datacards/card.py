"""The text of a Combine datacard, read as Combine's `DatacardParser` reads it."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from .._io.text_files import decode, read_text_bytes
from .._util.errors import InputError, listing

#: Kinds of line that Combine knows, and of which a `FitModel` has no equal.
_NOT_COUNTED = ("gmM", "trG", "unif", "dFD", "dFD2", "constr", "discrete", "extArg", "edit")
_PARAMETERS = ("param", "flatParam")


class Line(NamedTuple):
    path: Path
    number: int
    words: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    def value(self, word: str) -> float:
        try:
            if math.isfinite(value := float(word)):
                return value
        except ValueError:
            pass
        raise self.error(f"{word!r} is not a number. Correct it.")

    def entries(self, first: int, count: int) -> list[str]:
        """Returns so many words. Combine takes any that follow them for a comment."""
        if len(words := self.words[first : first + count]) < count:
            raise self.error(f"it has {len(words)} of the {count} entries that it needs. Add them.")
        return words


class Shape(NamedTuple):
    line: Line
    #: Its histograms are so many σ from the nominal: 1 / factor.
    factor: float
    #: For `shape?`: the factors down and up that hold if it has no histograms.
    as_rate: tuple[float, float] | None = None


@dataclass
class Column:
    """One process in one channel, and all that acts on it."""

    channel: str
    process: str
    is_signal: bool
    rate: float
    #: The product of the values at which its `rateParam`s start.
    scale: float = 1.0
    #: The log-normal factors down and up, by parameter.
    rates: dict[str, tuple[float, float]] = field(default_factory=dict)
    shapes: dict[str, Shape] = field(default_factory=dict)
    free: list[str] = field(default_factory=list)

    def add_rate(self, name: str, down: float, up: float) -> None:
        before = self.rates.get(name, (1.0, 1.0))
        self.rates[name] = before[0] * down, before[1] * up


class Card:
    def __init__(self, path: Path) -> None:
        self.path = path
        raw = read_text_bytes(path)
        # Bytes that are not UTF-8 are written back as they came.
        text = decode(raw, path) if b"\0" in raw else raw.decode(errors="surrogateescape")
        self._text = re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)
        words = (line.lstrip("\ufeff").partition("#")[0].split() for line in self._text)
        lines = iter([Line(path, n, fields) for n, fields in enumerate(words, 1) if fields])
        #: By channel and process, either of which may be "*".
        self.shapes: dict[tuple[str, str], Line] = {}
        self.has_data = False
        self.columns = self._read_header(lines)
        self.channels = list(dict.fromkeys(column.channel for column in self.columns))
        self.with_mc_statistics: set[str] = set()
        #: The lines that the choice of bins cannot take into account, by the reason.
        self.not_counted: dict[str, list[Line]] = {}
        rest = [line for line in lines if line.words[1:] and not line.words[0].startswith("--")]
        self._constraints = {line.words[0]: line for line in rest if line.words[1] == "param"}
        self._first_of: dict[str, Line] = {}
        for line in sorted(rest, key=lambda line: line.words[1] in _PARAMETERS):
            self._read_effect(line)

    def _read_header(self, lines: Iterator[Line]) -> list[Column]:
        table: list[Line] = []
        for line in lines:
            if (keyword := line.words[0]) == "shapes":
                process, channel, _ = line.entries(1, 3)
                if self.shapes.setdefault((channel, process), line) is not line:
                    raise line.error(f"{process} in {channel} has a shapes line already. Keep one.")
            self.has_data |= keyword in ("observation", "Observation")
            table += [line] * (keyword in ("bin", "process", "rate"))
            if keyword == "rate":
                break
        if sorted(line.words[0] for line in table[-4:]) != ["bin", "process", "process", "rate"]:
            raise InputError(
                f"{self.path} lacks the lines bin, process, process and rate. Give a datacard."
            )
        bins, names, numbers, rates = sorted(table[-4:], key=lambda line: line.words[0])
        count = max(len(line.words) for line in table[-4:]) - 1
        if all(re.match(r"-?\d", word) for word in names.words[1:2]):
            names, numbers = numbers, names
        rows = (line.entries(1, count) for line in (bins, names, numbers, rates))
        entries = zip(*rows, strict=True)
        columns = [Column(c, p, numbers.value(n) <= 0, rates.value(r)) for c, p, n, r in entries]
        signals = {column.process for column in columns if column.is_signal and column.rate}
        if not signals:
            raise numbers.error(
                "the card has no signal. Give one a number of 0 or less, and a rate."
            )
        if both := signals & {column.process for column in columns if not column.is_signal}:
            raise numbers.error(f"{listing(sorted(both))} is signal and background. Choose one.")
        if len({(column.channel, column.process) for column in columns}) < count:
            raise names.error("a process stands twice in one channel. Keep one of its columns.")
        return columns

    def _skip(self, line: Line, reason: str) -> None:
        self.not_counted.setdefault(reason, []).append(line)

    def _read_effect(self, line: Line) -> None:
        name, kind, *arguments = line.words
        name = name.removesuffix("[nofloat]")
        if kind in ("lnN", "lnU", "gmN") or kind.startswith("shape"):
            self._first_of.setdefault(name, line)
            entries = line.entries(2 + (kind == "gmN"), len(self.columns))
            for column, entry in zip(self.columns, entries, strict=True):
                if entry.strip("-"):
                    _add_entry(column, name, line, entry)
        elif kind == "rateParam":
            self._read_rate_parameter(name, line)
        elif kind == "autoMCStats":
            self.with_mc_statistics |= set(_matching(self.channels, name, line))
        elif kind in _NOT_COUNTED or (kind in _PARAMETERS and name not in self._first_of):
            self._skip(line, "It has no equal in the model that the bins are chosen for")
            if arguments[:1] == ["add"] and line.entries(2, 5)[4].startswith("shape"):
                # The histograms of an added shape are rebinned, wherever there are any.
                for column in self.columns:
                    column.shapes.setdefault(arguments[3], Shape(line, 0.0, (1.0, 1.0)))
        elif kind not in (*_PARAMETERS, "group"):
            raise line.error(f"Combine has no lines of the kind {kind!r}. Correct it.")

    def _read_rate_parameter(self, name: str, line: Line) -> None:
        channel, process, _ = line.entries(2, 3)
        channels = _matching(self.channels, channel, line)
        processes = _matching({column.process for column in self.columns}, process, line)
        start, *rest = self._first_of.setdefault(name, line).words[4:] or line.words[4:]
        ends = re.fullmatch(r"\[(.*),(.*)\]", "".join(rest))
        if (rest and not ends) or ":" in start:
            self._skip(line, "No formula is evaluated, so its factor is taken to be a fixed 1")
            return
        for column in self.columns:
            if column.channel not in channels or column.process not in processes:
                continue
            column.scale *= line.value(start)
            if constraint := self._constraints.get(name):
                mean, widths = constraint.entries(2, 2)
                width = max(abs(constraint.value(side)) for side in widths.split("/"))
                factor = 1 + width / (abs(constraint.value(mean)) or 1.0)
                column.add_rate(name, 1 / factor, factor)
            elif not ends or line.value(ends[1]) < line.value(ends[2]):
                column.free.append(name)

    def shapes_line(self, channel: str, process: str) -> Line | None:
        """Returns the line that holds for a process. That of its channel goes first."""
        keys = (channel, process), (channel, "*"), ("*", process), ("*", "*")
        return next((self.shapes[key] for key in keys if key in self.shapes), None)

    def with_shapes(self, lines: Iterable[str]) -> bytes:
        """Returns the card with other `shapes` lines, which stand where its first one did."""
        first, *others = sorted(line.number - 1 for line in self.shapes.values())
        text = ["" if place in others else line for place, line in enumerate(self._text)]
        ending = text[first][len(text[first].rstrip("\r\n")) :]
        text[first] = "".join(line + ending for line in lines)
        return "".join(text).encode(errors="surrogateescape")


def _matching(names: Iterable[str], pattern: str, line: Line) -> set[str]:
    matching = {n for n in names if n == pattern or ("*" in pattern and fnmatchcase(n, pattern))}
    if not matching:
        raise line.error(f"{pattern!r} matches no channel or process of the card. Correct it.")
    return matching


def _add_entry(column: Column, name: str, line: Line, entry: str) -> None:
    kind = line.words[1]
    sides = [line.value(side) for side in entry.split("/", 1)]
    if sides == [0]:
        return
    if min(sides) <= 0:
        raise line.error(f"the entry {entry} is not positive. Write - where it has no effect.")
    down, up = sides if len(sides) == 2 else (1 / sides[0], sides[0])
    if kind.startswith("shape"):
        column.shapes[name] = Shape(line, up, (down, up) if kind.endswith("?") else None)
    elif kind == "lnU":
        column.free.append(name)
    elif kind == "gmN":
        factor = 1 + (abs(line.value(line.words[2])) + 1) ** -0.5
        column.add_rate(name, 1 / factor, factor)
    else:
        column.add_rate(name, down, up)
