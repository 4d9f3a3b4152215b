"""What a result has to say, as text that also knows what it is about."""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum
from typing import Any

from .errors import listing


class Kind(StrEnum):
    """The kinds of note that some readers treat apart."""

    GENERAL = "general"
    #: The signal scores below the background, which is no fault in a measurement.
    BACKWARDS = "backwards"
    #: The slices of the score are too coarse.
    COARSE = "coarse"
    #: Something was done to the templates that changes the fit.
    REPAIR = "repair"
    #: The cuts change the shape of the background, which even a short summary should say.
    SCULPTING = "sculpting"
    #: Where a program finds more, which is of no use to the commands' users.
    FOR_PYTHON = "for python"


class Note(str):
    """A note or a warning. As a string, it is its `text` after the name of its `region`."""

    text: str
    kind: Kind
    is_warning: bool
    region: str

    def __new__(
        cls, text: str, kind: Kind = Kind.GENERAL, is_warning: bool = False, region: str = ""
    ) -> Note:
        note = super().__new__(cls, f"Region {region!r}: {text}" if region else text)
        vars(note).update(text=text, kind=Kind(kind), is_warning=is_warning, region=region)
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.text, self.kind, self.is_warning, self.region

    @classmethod
    def of(cls, text: str, /, **changes: Any) -> Note:
        """Returns any text as a note, with some of its fields changed."""
        return cls(**(vars(text) if isinstance(text, Note) else {"text": text}) | changes)


def warning(text: str) -> Note:
    """Returns a note that needs a physicist's eye."""
    return Note.of(text, is_warning=True)


def by_severity(notes: Iterable[str]) -> dict[str, Any]:
    """Returns the `notes` and the `warnings` of a result, without repeats."""
    distinct = dict.fromkeys(map(Note.of, notes))
    return {
        "notes": [note for note in distinct if not note.is_warning],
        "warnings": [note for note in distinct if note.is_warning],
    }


def once_each(notes: Iterable[str]) -> list[str]:
    """Returns the texts without repeats, and what is said of several regions only once."""
    regions: dict[str, dict[str, None]] = {}
    for note in map(Note.of, notes):
        regions.setdefault(note.text, {}).update({repr(note.region): None} if note.region else {})
    return [
        f"In {listing(names, 20)}: {text}" if names else text for text, names in regions.items()
    ]
