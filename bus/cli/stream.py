"""`bus stream`: a stream's events as they are stored."""

from contextlib import suppress
from pathlib import Path
from uuid import UUID

import click
import msgspec

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured
from bus.cli.printing import LongTable, json_text, say, utc_text
from bus.errors import BusException
from bus.model.events import StoredEvent
from bus.postgres.database import Database
from bus.postgres.tables.status import stream_page
from bus.text.display import clipped
from bus.text.unicode import excerpt

_PAGE = 1000


@click.command()
@click.argument("stream_id", metavar="ID")
@click.option("--after", type=click.IntRange(0), default=0, metavar="VERSION", help="Only the events after it.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="At most this many events.")
@common_options
def stream(stream_id: str, after: int, limit: int | None, path: Path, as_json: bool) -> None:
    """Show a stream's events, oldest first.

    Beside each is the id of the message that appended it, for `bus trace`. The table shortens long data;
    --json does not.
    """

    async def read(database: Database) -> None:
        head = await stream_page(database, stream_id, limit=0)
        with suppress(ValueError):  # A UUID is stored in lower case, without braces.
            head = head or await stream_page(database, str(UUID(stream_id)), limit=0)
        if head is None:
            raise BusException(f"There is no stream {excerpt(stream_id)}. This takes a stream's id, not a natural key.")
        if as_json:
            click.echo(b"[", nl=False)
        else:
            say(f"{head.aggregate or 'Stream'} {head.id}, version {head.version}{', archived' * head.archived}\n")
        at, end = after, head.version if limit is None else min(head.version, after + limit)
        # A page at a time, so that a long stream is never in memory whole.
        while at < end and (page := await stream_page(database, head.id, after=at, limit=min(_PAGE, end - at))):
            if not page.events:
                break
            if as_json:
                _print_json(page.events, first=at == after)
            else:
                _print_table(page.events)
            at = page.events[-1].version
        if as_json:
            click.echo(b"\n]")

    run_on_database(configured(path), read)


def _print_json(events: list[StoredEvent], first: bool) -> None:
    lines = [json_text(event._asdict() | {"data": msgspec.Raw(event.data)}, indent=0) for event in events]
    click.echo((("\n  " if first else ",\n  ") + ",\n  ".join(lines)).encode(), nl=False)


def _print_table(events: list[StoredEvent]) -> None:
    rows = [(e.version, utc_text(e.timestamp), e.causation_id, e.type, clipped(e.data, 400)) for e in events]
    LongTable(["Version", "Time", "Message", "Event", "Data"]).print(rows)
