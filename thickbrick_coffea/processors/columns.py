"""Columns of the events, by the names that users write."""

import re
from typing import Any

import awkward as ak

from .._util.errors import InputError, suggestion


class MissingColumn(InputError):
    """The events lack a column that was named."""

    def __init__(self, message: str, offer: str = "") -> None:
        super().__init__(f"{message} {offer}".strip())
        self.offer = offer


def plain_column_name(name: str) -> str:
    """pandas stores the MultiIndex column ("pt", 0) as "('pt', '0')", which becomes pt_0."""
    if re.fullmatch(r"\(.*,.*\)", name):
        name = "_".join(filter(None, (part.strip(" '\"") for part in name[1:-1].split(","))))
    return re.sub("[,!]", "_", name)  # NanoEvents cannot hold these two


def split_index(name: str) -> tuple[str, int | None]:
    """Returns the column and the place in its lists, for a name such as "nn[2]"."""
    match = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def column_of(events: Any, name: str) -> Any:
    for spelling in (name, plain_column_name(name)):
        if spelling in events.fields:
            return events[spelling]
    column, index = split_index(name)
    if index is not None:
        lists = column_of(events, column)
        if lists.ndim < 2:
            raise InputError(f"the column {column!r} holds no lists. Leave [{index}] out.")
        return ak.pad_none(lists, index + 1)[:, index]
    values = events
    for field in name.split("."):
        if field not in values.fields:
            in_record = values is not events and values.fields
            offer = (
                suggestion(field, values.fields) if in_record else suggestion(name, events.fields)
            )
            raise MissingColumn(f"the events have no column {name!r}.", offer)
        values = values[field]
    return values
