"""Columns of the events, by the names that users write."""

import re
from typing import Any

from .._util.errors import InputError, suggestion


def plain_column_name(name: str) -> str:
    """pandas stores the MultiIndex column ("pt", 0) as "('pt', '0')", which becomes pt_0."""
    if re.fullmatch(r"\(.*,.*\)", name):
        name = "_".join(filter(None, (part.strip(" '\"") for part in name[1:-1].split(","))))
    return re.sub("[,!]", "_", name)  # NanoEvents cannot hold these two


def column_of(events: Any, name: str) -> Any:
    values, name = events, name if name in events.fields else plain_column_name(name)
    for field in [name] if name in events.fields else name.split("."):
        if field not in values.fields:
            raise InputError(
                f"the events have no column {name!r}. {suggestion(field, values.fields)}"
            )
        values = values[field]
    return values
