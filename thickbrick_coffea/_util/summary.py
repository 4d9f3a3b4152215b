"""Short tables for a terminal, a notebook and the report. Users' names stay plain text."""

import html
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Summary:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __rich__(self) -> Any:
        from rich import box
        from rich.console import Group
        from rich.table import Column, Table
        from rich.text import Text

        columns = [
            Column(Text(name), justify="right" if i else "left", overflow="fold")
            for i, name in enumerate(self.columns)
        ]
        table = Table(*columns, box=box.SIMPLE_HEAD)
        for row in self.rows:
            table.add_row(*map(Text, row))
        return Group(Text(self.title, "bold"), table, *map(Text, self.notes))

    def __str__(self) -> str:
        from rich.console import Console

        stream = io.StringIO()
        Console(file=stream, width=100, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in stream.getvalue().splitlines()).rstrip()

    def html(self) -> str:
        def wrap(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{wrap('td', row)}</tr>" for row in self.rows)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table>{wrap("caption", [self.title])}'
            f"<tr>{wrap('th', self.columns)}</tr>{body}</table>{wrap('p', self.notes)}</div>"
        )


class Summarised:
    """Its `repr` is one line. Printed, or shown in a notebook, it is a table."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _headline(self) -> str:
        return self._summary().title

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}>"

    def __str__(self) -> str:
        return str(self._summary())

    def __rich__(self) -> Any:
        return self._summary().__rich__()

    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(result: Summarised) -> Summary:
    return result._summary()  # noqa: SLF001
