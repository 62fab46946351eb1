"""Tables, text and JSON on stdout. Markup and terminal escapes in a message are printed as plain text."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Literal

import click
import msgspec
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from bus.model.envelope import EVERY_SUBSCRIBER, Destination
from bus.text.display import clipped, safe

_BEYOND_ASCII = re.compile(r"[^\n -~]+")
_PADDING = re.compile(r"(?<! ) ++(?=(?:\x1b\[0m)?$)")
_UNLIMITED = 100_000


def plain(value: object, style: str = "", *, limit: int | None = None) -> Text:
    """A value for `show` or `table`. It is a Text because rich would read markup in a str."""
    text = "-" if value is None else str(value)
    return Text(safe(text if limit is None else clipped(text, limit)), style)


def show(*renderables: RenderableType, wrap: bool = True) -> None:
    """In a pipe nothing is wrapped or padded, so that grep finds a whole id."""
    width = None if wrap and sys.stdout.isatty() else _UNLIMITED
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    with console.capture() as captured:
        for renderable in renderables:
            console.print(renderable)
    for line in captured.get().split("\n")[:-1]:
        click.echo(_PADDING.sub("", line), color=console.is_terminal)


def say(text: str) -> None:
    click.echo(safe(text, keep="\n"))


def hint(text: str) -> None:
    """Print to stderr, so that it stays out of piped output."""
    click.echo(safe(text), err=True)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, whole: Sequence[str] = ()) -> Table:
    """The columns named in `whole` are never wrapped, since people copy them. No headings gives a plain grid."""
    grid = Table(box=None, pad_edge=False, header_style="bold", show_header=any(headings))
    listed = list(rows)
    for column, heading in enumerate(headings):
        is_number = bool(listed) and all(type(row[column]) is int for row in listed)
        justify: Literal["left", "right"] = "right" if is_number else "left"
        grid.add_column(heading, justify=justify, overflow="fold", no_wrap=is_number or heading in whole)
    for row in listed:
        grid.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    return grid


class LongTable:
    """Prints, a page at a time, what `show(table(...), wrap=False)` would. rich takes half a millisecond for a row."""

    def __init__(self, headings: Sequence[str]) -> None:
        self._headings = headings
        self._widths = [cell_len(heading) for heading in headings]
        self._has_begun = False

    def print(self, rows: Sequence[Sequence[object]]) -> None:
        """A column widens when a later page needs it to."""
        cells = [[safe("-" if value is None else str(value)) for value in row] for row in rows]
        self._widths = [max(width, *(_width(row[n]) for row in cells)) for n, width in enumerate(self._widths)]
        numbers = [all(type(row[n]) is int for row in rows) for n in range(len(self._widths))]

        def line(texts: Sequence[str]) -> str:
            gaps = [" " * (width - _width(text)) for text, width in zip(texts, self._widths, strict=True)]
            parts = zip(texts, gaps, numbers, strict=True)
            return "  ".join(gap + text if is_number else text + gap for text, gap, is_number in parts).rstrip(" ")

        if not self._has_begun:
            self._has_begun = True
            show(plain(line(self._headings), "bold"), wrap=False)
        click.echo("\n".join(map(line, cells)))


def _width(text: str) -> int:
    return len(text) if text.isascii() else cell_len(text)


def show_section(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a blank line and a table, unless there are no rows."""
    if rows:
        show("", table(headings, rows))


def print_json(value: object, *, indent: int = 2) -> None:
    click.echo(json_text(value, indent=indent).encode())


def print_json_page(page: Sequence[object], is_first: bool) -> None:
    """Some items of a long array. The caller closes it."""
    items = json_text(page).removeprefix("[").removesuffix("\n]")
    click.echo((("[" if is_first else ",") + items).encode(), nl=False)


def json_text(value: object, *, indent: int = 2) -> str:
    """Unprintable characters are written as JSON escapes, because a terminal would act on some of them."""
    text = msgspec.json.format(msgspec.json.encode(value), indent=indent).decode()
    return _BEYOND_ASCII.sub(_escaped, text)


def _escaped(found: re.Match[str]) -> str:
    if (run := found[0]).isprintable():
        return run
    return run.translate({ord(c): json.dumps(c)[1:-1] for c in set(run) if not c.isprintable()})


def destination_text(destination: str) -> str:
    """A stored destination in words."""
    parsed = Destination.parse(destination)
    if parsed.kind == "table" and parsed.name.startswith(EVERY_SUBSCRIBER):
        return "its subscribers in PostgreSQL"
    if parsed.kind == "exchange":
        return f"exchange {parsed.name}" + f", key {parsed.routing_key}" * bool(parsed.routing_key)
    return {"table": "{} in PostgreSQL", "queue": "queue {}", "reply": "replies"}[parsed.kind].format(parsed.name)


def utc_text(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S}Z"
