"""Sorts a card's channels into those with histograms, counts and workspaces, and reads them."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from .._util.errors import InputError
from .._util.logs import Progress
from .._util.names import tagged
from .._util.notes import Note, warning
from .card import Card, Column
from .fit import CardChannel
from .result import OUTPUTS
from .shapes import DATA, ShapeFiles, shapes_line


class Source:
    """A card with all that it names, read and checked."""

    def __init__(self, card: Card, keywords: Mapping[str, object], progress: Progress) -> None:
        self.card = card
        #: Those that enter the fit that the bins are chosen for.
        self.channels: dict[str, CardChannel] = {}
        self.shapes_lines: list[str] = []
        #: The workspaces and tables, by the names of their copies.
        self.copies: dict[str, Path] = {}
        self.notes = [
            warning(f"{reason}: " + "; ".join(f"line {n} ({' '.join(w[:6])})" for _, n, w in lines))
            for reason, lines in card.not_counted.items()
        ]
        with closing(ShapeFiles(card, keywords)) as self.files:
            for name in card.channels:
                progress(f"Reading the channel {name}")
                self._read(name, [c for c in card.columns if c.channel == name and c.rate])

    def _read(self, name: str, columns: list[Column]) -> None:
        with_data = columns + [Column(name, DATA, False, -1)] * self.card.has_data
        if columns and all(self.files.holds_histograms(name, c.process) for c in with_data):
            self.channels[name] = CardChannel(name, columns, self.files.read(with_data))
            self.shapes_lines.append(shapes_line(name))
        else:
            lines = [self._kept_line(name, column.process) for column in with_data]
            self.shapes_lines += lines
            if not all(line.endswith(" FAKE") for line in lines):
                text = "It is kept as it is, and left out of the figures: not all of it is TH1s."
                self.notes.append(Note(text, is_warning=True, region=name))
                return
            self.channels[name] = CardChannel(name, columns, None)
        self.notes += self.channels[name].check(self.card)

    def _kept_line(self, channel: str, process: str) -> str:
        """Returns a `shapes` line for a process that stays as it is, and plans its file's copy."""
        line = self.card.shapes_line(channel, process)
        if line is None and self.card.shapes:
            raise InputError(
                f"{self.card.path}: no shapes line is for {process} in {channel}. Add one."
            )
        if line is None or line.words[3] == "FAKE":
            return f"shapes {process} {channel} FAKE"
        name, colon, sheet = self.files.filled_in(line, 3, channel, process).partition(":")
        path = self.files.path(line, name)
        copy = name if name == path.name and name not in OUTPUTS else tagged(name) + path.suffix
        self.copies[copy] = path
        return " ".join(["shapes", process, channel, copy + colon + sheet, *line.words[4:]])
