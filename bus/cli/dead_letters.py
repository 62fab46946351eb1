"""`bus dead-letters`: list, show, replay and discard."""

import base64
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict, replace

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured, parse_time, stacked
from bus.cli.printing import LongTable, hint, plain, print_json, print_json_page, say, show, table, utc_text
from bus.errors import BusException
from bus.model.release import Release
from bus.model.throttles import RATES, interval_of
from bus.postgres.database import Database
from bus.postgres.neighbourhood import Neighbourhood
from bus.postgres.tables.dead_letters import (
    Letter,
    LetterFilter,
    count_letters,
    discard_letters,
    letter_pages,
    list_letters,
    read_letter,
    replay_letters,
)
from bus.text.display import clipped, counted

_PAGE = 1000
_TABLE_ROWS = 50
_HEADINGS = ("ID", "Failed", "Message", "Attempts", "Error")


def _not_empty(_context: click.Context, _parameter: click.Parameter, text: str | None) -> str | None:
    if text == "":  # Probably an unset shell variable. It would match every error.
        raise click.BadParameter("It is empty.")
    return text


_filter_options = stacked(
    click.option("--type", "message_type", metavar="NAME", help="Only this message type."),
    click.option("--handler", metavar="NAME", help="Only this handler's."),
    click.option("--queue", metavar="NAME", help="Only those that arrived on this queue."),
    click.option(
        "--error", metavar="TEXT", callback=_not_empty, help="Only with this in the exception's name or text."
    ),
    click.option("--error-type", metavar="NAME", help="Only this exception, by its exact name."),
    click.option("--message-id", metavar="ID", help="Only this message's."),
    click.option("--since", metavar="TIME", callback=parse_time, help="An age such as 2h, or an ISO time (UTC)."),
    click.option("--until", metavar="TIME", callback=parse_time, help="Only those that failed before it."),
    common_options,
)
_selection_options = stacked(
    click.argument("ids", metavar="[ID]...", type=int, nargs=-1),
    click.option("--all", "everything", is_flag=True, help="Every dead letter."),
    click.option("--dry-run", is_flag=True, help="Only say what would be taken."),
    click.option("--all-services", is_flag=True, help="Those of the other services on the schema too."),
    _filter_options,
)


@click.group("dead-letters")
def dead_letters() -> None:
    """Look at failed messages; replay or discard them."""


@dead_letters.command("list")
@click.option(
    "--limit", type=click.IntRange(1), metavar="N", help=f"At most this many: {_TABLE_ROWS}, or with --json all."
)
@click.option("--before", type=int, metavar="ID", help="Only lower ids: the next page.")
@click.option("--all", "everything", is_flag=True, help="Have no limit.")
@_filter_options
def list_(
    limit: int | None, before: int | None, everything: bool, path: Path, as_json: bool, **conditions: Any
) -> None:
    """List dead letters, newest first."""
    wanted = LetterFilter(**conditions)
    most = limit or (None if as_json or everything else _TABLE_ROWS)

    print_page = _print_json_page if as_json else partial(_print_table_page, LongTable(_HEADINGS))

    async def read(database: Database) -> None:
        count = last = 0
        async for page in letter_pages(database, wanted, before=before, most=most, size=_PAGE):
            print_page(page, count == 0)
            count, last = count + len(page), page[-1].id
        if as_json:
            click.echo(b"\n]" if count else b"[]")
        elif not count:
            say("No dead letters" + (" match" if wanted != LetterFilter() or before else ""))
        if count == most and await list_letters(database, wanted, before=last, limit=1):
            hint(f"There are more. For the next page, add --before {last}")

    run_on_database(configured(path), read)


def _print_json_page(letters: list[Letter], is_first: bool) -> None:
    print_json_page([_as_json(letter) for letter in letters], is_first)


def _print_table_page(piped: LongTable, letters: list[Letter], _is_first: bool) -> None:
    rows = [
        (e.id, utc_text(e.failed_at), clipped(e.message_type, 60), e.attempts, clipped(_error(e), 200)) for e in letters
    ]
    if sys.stdout.isatty():
        show(table(_HEADINGS, rows, whole=["Failed"]))
    else:
        piped.print(rows)


def _error(letter: Letter) -> str:
    return f"{letter.error_type}: {letter.error}" if letter.error else letter.error_type


def _as_json(letter: Letter) -> dict[str, Any]:
    return asdict(letter) | {"error": _error(letter)}


@dead_letters.command("show")
@click.argument("id", type=int)
@click.option("--body", "only_body", is_flag=True, help="Write only the body's original bytes, to a file or a pipe.")
@common_options
def show_(id: int, only_body: bool, path: Path, as_json: bool) -> None:
    """Show one with its body and traceback."""
    if (letter := run_on_database(configured(path), lambda database: read_letter(database, id))) is None:
        raise _missing([id])
    envelope = letter.envelope
    text = envelope.body.decode(errors="backslashreplace")
    properties = {
        name: value for name, value in asdict(envelope).items() if name not in ("body", "attempts", "failures")
    }
    if only_body:
        if sys.stdout.isatty():
            say(text)
        else:
            click.echo(envelope.body, nl=False)
    elif as_json:
        fields = {name: value for name, value in _as_json(letter).items() if name != "envelope"}
        print_json(fields | properties | {"body": text, "body_base64": base64.b64encode(envelope.body).decode()})
    else:
        facts = {"id": id, "failed": utc_text(letter.failed_at), "handler": letter.handler, "attempts": letter.attempts}
        facts |= {name.replace("_", " "): value for name, value in properties.items() if name != "headers" and value}
        facts |= {f"header {name}": value for name, value in envelope.headers.items()}
        rows = [(plain(name, "bold"), value) for name, value in facts.items()]
        show(table(["", ""], [*rows, (plain("error", "bold"), plain(_error(letter), "red"))]))
        say(f"\n{text[:10_000]}")
        if len(text) > 10_000:
            hint(f"The body has {len(envelope.body):,} bytes. --body writes them all.")
        if letter.traceback:
            say(f"\n{letter.traceback.rstrip()}")


def _interval(_context: click.Context, _parameter: click.Parameter, rate: str | None) -> float:
    if (seconds := 0.0 if rate is None else interval_of(rate)) is None:
        raise click.BadParameter(f"Give {RATES}.")
    return seconds


@dead_letters.command()
@click.option("--rate", "interval", metavar="RATE", callback=_interval, help="No faster than this, such as 100/s.")
@_selection_options
def replay(interval: float, **arguments: Any) -> None:
    """Queue dead letters again, by id, filter or --all.

    Each goes to the handler that failed, with its message id and a fresh set of retries.

    \b
    bus dead-letters replay 17 18
    bus dead-letters replay --error TimeoutError --since 2h --dry-run
    """
    _replay_or_discard("replay", partial(replay_letters, interval=interval), **arguments)


@dead_letters.command()
@_selection_options
def discard(**arguments: Any) -> None:
    """Delete dead letters for good, by id, filter or --all."""
    _replay_or_discard("discard", discard_letters, **arguments)


def _replay_or_discard(
    verb: str,
    take: Callable[[Database, LetterFilter], Awaitable[int]],
    ids: tuple[int, ...],
    everything: bool,
    dry_run: bool,
    all_services: bool,
    path: Path,
    as_json: bool,
    **conditions: Any,
) -> None:
    wanted = LetterFilter(ids=ids or None, **conditions)
    if wanted == LetterFilter() and not everything:
        raise click.UsageError(f"Say what to {verb}: give ids, a filter or --all.")
    if ids and everything:
        raise click.UsageError("Give ids or --all, not both.")

    config = configured(path)

    async def work(database: Database) -> None:
        chosen = wanted if ids or all_services else await _only_own(database, config.service.name, wanted)
        if ids:
            present = {letter.id async for page in letter_pages(database, LetterFilter(ids=ids)) for letter in page}
            if missing := sorted(set(ids) - present):
                raise _missing(missing, " Nothing was changed.")
        groups = await count_letters(database, chosen)
        counted_so_far = replace(chosen, up_to=max((group.last_id for group in groups), default=0))
        count = sum(group.count for group in groups) if dry_run else await take(database, counted_so_far)
        if as_json:
            print_json({"count": count, "dry_run": dry_run, "groups": groups})
            return
        if groups:
            show(table(["Count", "Message", "Exception"], [(g.count, g.message_type, g.error_type) for g in groups]))
        say(f"{f'Would {verb}' if dry_run else f'{verb.title()}ed'} {counted(count, 'dead letter')}")

    run_on_database(config, work)


async def _only_own(database: Database, service: str, wanted: LetterFilter) -> LetterFilter:
    neighbours = Neighbourhood(Release(service=service), database)
    await neighbours.refresh()
    if all(neighbours.releases[digest].service != service for digest in neighbours.idle):
        return wanted  # An operator's configuration, which names no service that has workers.
    own = replace(wanted, not_for=neighbours.local_queues_of_others())
    everybody, ours = [sum(group.count for group in await count_letters(database, each)) for each in (wanted, own)]
    if everybody > ours:
        hint(f"Left out {counted(everybody - ours, 'dead letter')} of other services. --all-services takes those too.")
    return own


def _missing(ids: list[int], more: str = "") -> BusException:
    return BusException(f"There is no dead letter {', '.join(map(str, ids))}.{more} See `bus dead-letters list`.")
