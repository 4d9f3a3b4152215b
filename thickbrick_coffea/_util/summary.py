"""Short tables for a terminal, a notebook and the report. Users' names stay plain text."""

from __future__ import annotations

import html
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Summary:
    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    #: Further tables, which follow its notes.
    more: Sequence[Summary] = ()

    def _widths(self, most: int) -> list[int]:
        """Of the columns. A heading may wrap, and only a very long entry does."""
        entries = (
            [row[i] for row in self.rows] + name.split() for i, name in enumerate(self.columns)
        )
        return [min(max(map(len, texts), default=1), most // 2 - 4) for texts in entries]

    def _groups(self, width: int) -> list[list[int]]:
        """The columns, in as many tables as keep each on one line. All have the first column."""
        widths = self._widths(width)
        groups = [[0]]
        for i in range(1, len(widths)):
            if len(groups[-1]) > 1 and sum(widths[k] + 3 for k in (*groups[-1], i)) + 1 > width:
                groups.append([0])
            groups[-1].append(i)
        return groups

    def __rich_console__(self, _: Any, options: Any) -> Iterator[Any]:
        from rich import box
        from rich.table import Table
        from rich.text import Text

        yield Text(self.title, "bold")
        widths = self._widths(options.max_width)
        for group in self._groups(options.max_width) if self.columns else ():
            table = Table(box=box.SIMPLE_HEAD)
            for i in group:
                table.add_column(
                    Text(self.columns[i]),
                    justify="right" if i else "left",
                    overflow="fold",
                    width=widths[i],
                )
            for row in self.rows:
                table.add_row(*(Text(row[i]) for i in group))
            yield table
        yield from map(Text, self.notes)
        for other in self.more:
            yield from ("", other)

    def __str__(self) -> str:
        from rich.console import Console

        stream = io.StringIO()
        Console(file=stream, width=80, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in stream.getvalue().splitlines()).rstrip()

    __repr__ = __str__

    def html(self) -> str:
        def wrap(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{wrap('td', row)}</tr>" for row in self.rows)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table>{wrap("caption", [self.title])}'
            f"<tr>{wrap('th', self.columns)}</tr>{body}</table>{wrap('p', self.notes)}</div>"
        ) + "".join(other.html() for other in self.more)

    _repr_html_ = html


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
        return self._summary()

    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(result: Summarised) -> Summary:
    return result._summary()  # noqa: SLF001
