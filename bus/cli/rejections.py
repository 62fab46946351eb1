"""`bus rejections`: the queued messages that a step refused."""

import sys
from pathlib import Path
from typing import Any

import click

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured, parse_time
from bus.cli.printing import LongTable, hint, print_json_page, say, utc_text
from bus.config.settings import Config
from bus.errors import BusException
from bus.features.rejections.queries import Rejected, RejectionFilter, body_of, list_rejections
from bus.handling.rejection import BODY_BYTES
from bus.postgres.database import Database
from bus.text.display import clipped

_PAGE = 1000
_TABLE_ROWS = 50
_HEADINGS = ("ID", "Rejected", "Message id", "Type", "Handler", "Queue", "Stream", "Answered", "Status", "Detail")


@click.command()
@click.option("--handler", metavar="NAME", help="Only this handler's.")
@click.option("--type", "message_type", metavar="NAME", help="Only this message type.")
@click.option("--status", type=click.IntRange(0, 999), metavar="N", help="Only this status, such as 404.")
@click.option("--queue", metavar="NAME", help="Only those that arrived on this queue.")
@click.option("--stream", "stream_id", metavar="ID", help="Only this stream's.")
@click.option("--message-id", metavar="ID", help="Only this message's.")
@click.option("--since", metavar="TIME", callback=parse_time, help="An age such as 2h, or an ISO time (UTC).")
@click.option("--until", metavar="TIME", callback=parse_time, help="Only those rejected before it.")
@click.option("--unanswered", is_flag=True, help="Only those that no caller was waiting for.")
@click.option(
    "--limit", type=click.IntRange(1), metavar="N", help=f"At most this many: {_TABLE_ROWS}, or with --json all."
)
@click.option("--before", type=int, metavar="ID", help="Only lower ids: the next page.")
@click.option("--all", "everything", is_flag=True, help="Have no limit.")
@click.option("--body", type=int, metavar="ID", help="Write only this one's body, to a file or a pipe.")
@common_options
def rejections(
    limit: int | None,
    before: int | None,
    everything: bool,
    body: int | None,
    path: Path,
    as_json: bool,
    **conditions: Any,
) -> None:
    """List queued messages that a step refused.

    They are this service's, newest first, and are kept for service.deduplication_window.
    """
    config, wanted = configured(path), RejectionFilter(**conditions)
    if body is not None:
        _write_body(config, body)
        return
    most = limit or (sys.maxsize if as_json or everything else _TABLE_ROWS)

    async def read(database: Database) -> None:
        table, count, last, more = LongTable(_HEADINGS), 0, before, True
        while more and count < most:
            size = min(_PAGE, most - count)
            found = await list_rejections(database, config.service.name, wanted, before=last, limit=size + 1)
            if not (page := found[:size]):
                more = False
                break
            if as_json:
                print_json_page(page, count == 0)
            else:
                table.print([_row(each) for each in page])
            count, last, more = count + len(page), page[-1].id, len(found) > size
        if as_json:
            click.echo(b"\n]" if count else b"[]")
        elif count:
            hint("`bus trace MESSAGE_ID` shows what caused one, and `bus rejections --body ID` writes its body.")
        else:
            say("No rejections" + (" match" if wanted != RejectionFilter() or before else ""))
        if more:
            hint(f"There are more. For the next page, add --before {last}")

    run_on_database(config, read)


def _row(each: Rejected) -> tuple[object, ...]:
    names = (each.message_id, clipped(each.message_type, 60), each.handler, each.queue, each.stream_id)
    detail = each.detail and clipped(each.detail, 200)
    return each.id, utc_text(each.rejected_at), *names, "yes" if each.answered else "no", each.status, detail


def _write_body(config: Config, id: int) -> None:
    if (body := run_on_database(config, lambda database: body_of(database, config.service.name, id))) is None:
        raise BusException(
            f"There is no rejection {id}, or its body was over {BODY_BYTES // 1024} KiB and was not kept. "
            "See `bus rejections`."
        )
    if sys.stdout.isatty():
        say(body.decode(errors="backslashreplace"))
    else:
        click.echo(body, nl=False)
