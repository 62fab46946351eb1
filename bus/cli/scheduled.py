"""`bus scheduled`: list, cancel and run recurring messages, one-off messages and stored retries."""

import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured, stacked
from bus.cli.printing import LongTable, destination_text, hint, json_text, print_json, print_json_page, say, utc_text
from bus.errors import BusException
from bus.features.recurring.queries import Schedule, ask_for_tick, cancel_tick, list_schedules
from bus.model.release import Release
from bus.postgres.database import Database
from bus.postgres.neighbourhood import Neighbourhood
from bus.postgres.tables.scheduled_list import (
    Scheduled,
    ScheduledFilter,
    cancel_scheduled,
    count_scheduled,
    list_scheduled,
    run_scheduled,
)
from bus.text.display import age, clipped, counted
from bus.text.spelling import did_you_mean
from bus.text.unicode import excerpt

_PAGE = 500
_TABLE_ROWS = 50

_filter_options = stacked(
    click.option("--type", "message_type", metavar="NAME", help="Only this message type."),
    click.option("--message-id", metavar="ID", help="Only this message."),
    click.option("--retries", is_flag=True, help="Only stored retries."),
    click.option("--all-services", is_flag=True, help="Those of the other services on the schema too."),
    common_options,
)
_selection_options = stacked(
    click.argument("chosen", metavar="[ID | NAME]...", nargs=-1),
    click.option("--dry-run", is_flag=True, help="Only say what would be done."),
    _filter_options,
)


@click.group()
def scheduled() -> None:
    """List, cancel or run scheduled and recurring messages."""


@scheduled.command("list")
@click.option(
    "--limit", type=click.IntRange(1), metavar="N", help=f"At most this many: {_TABLE_ROWS}, or with --json all."
)
@click.option("--all", "everything", is_flag=True, help="Have no limit.")
@_filter_options
def list_(
    limit: int | None, everything: bool, all_services: bool, path: Path, as_json: bool, **conditions: Any
) -> None:
    """List the recurring messages, then the one-off ones and retries, soonest first."""
    config, asked = configured(path), ScheduledFilter(**conditions)
    most = limit or (sys.maxsize if as_json or everything else _TABLE_ROWS)

    async def read(database: Database) -> None:
        service = None if all_services else await _own_service(database, config.service.name)
        wanted = await _only_of(database, service, asked)
        schedules = [] if asked.retries or asked.message_id is not None else await list_schedules(database, service)
        schedules = [each for each in schedules if asked.message_type in (None, each.name)]
        if as_json:
            click.echo(f'{{"recurring": {json_text(schedules)}, "messages": '.encode(), nl=False)
        elif schedules:
            headings = ("Recurring", "Service", "Schedule", "Zone", "Missed", "Next", "Last", "Outcome")
            LongTable(headings).print([_schedule_row(each) for each in schedules])
        table, count = LongTable(("ID", "Due", "Message", "Message id", "Goes to")), 0
        async for page in _pages(database, wanted, most):
            if as_json:
                print_json_page(page, count == 0)
            else:
                click.echo("\n" * bool(schedules and not count), nl=False)
                table.print([_message_row(each) for each in page])
            count += len(page)
        if as_json:
            click.echo(b"\n]}" if count else b"[]}")
        elif not count and not schedules:
            say("Nothing is scheduled" if asked == ScheduledFilter() else "No scheduled message matches")
        if count == most and (total := await count_scheduled(database, wanted)) > count:
            hint(f"There are {total - count:,} more. --all lists them.")

    run_on_database(config, read)


async def _pages(database: Database, wanted: ScheduledFilter, most: int) -> AsyncIterator[list[Scheduled]]:
    after = None
    while most and (page := await list_scheduled(database, wanted, after=after, limit=min(_PAGE, most))):
        yield page
        after, most = (page[-1].due_at, page[-1].id), most - len(page)


def _schedule_row(each: Schedule) -> tuple[object, ...]:
    due = utc_text(each.next_due) + f" ({age(each.overdue)} overdue)" * (each.overdue >= 2)
    due = "now, as asked; then " * each.is_asked_for + due
    last = each.last_due and utc_text(each.last_due)
    return each.name, each.service, each.schedule, each.zone, each.missed, due, last, each.last_outcome


def _message_row(each: Scheduled) -> tuple[object, ...]:
    to = (each.handler or destination_text(each.destination)) + f", for attempt {each.attempts + 1}" * each.is_retry
    return each.id, utc_text(each.due_at), clipped(each.message_type, 60), clipped(each.message_id, 255), to


@scheduled.command()
@_selection_options
def cancel(**arguments: Any) -> None:
    """Delete one-off messages and retries, by ID or filter.

    Given a recurring message's NAME, it passes over the next tick, and any that are overdue. The series goes on.
    """
    _act("cancel", **arguments)


@scheduled.command()
@_selection_options
def run(**arguments: Any) -> None:
    """Send one-off messages and retries now, by ID or filter.

    Given a recurring message's NAME, it has a worker send one extra tick.

    \b
    bus scheduled run CloseBooks
    bus scheduled run --retries --type TakePayment
    """
    _act("run", **arguments)


def _act(
    verb: str, chosen: tuple[str, ...], dry_run: bool, all_services: bool, path: Path, as_json: bool, **conditions: Any
) -> None:
    asked = ScheduledFilter(**conditions)
    if bool(chosen) == (asked != ScheduledFilter()):
        raise click.UsageError(f"Say what to {verb}: give either ids and names, or a filter.")
    ids = tuple(int(each) for each in chosen if each.isascii() and each.isdigit() and len(each) < 20)
    names = [each for each in dict.fromkeys(chosen) if not (each.isascii() and each.isdigit() and len(each) < 20)]
    config = configured(path)

    async def work(database: Database) -> None:
        service = None if all_services else await _own_service(database, config.service.name)
        known = await list_schedules(database, service)
        schedules = [_named(name, known) for name in names]
        wanted = ScheduledFilter(ids=ids) if chosen else await _only_of(database, service, asked)
        if ids:
            present = {each.id async for page in _pages(database, wanted, sys.maxsize) for each in page}
            if missing := sorted(set(ids) - present):
                raise BusException(
                    f"There is no scheduled message {', '.join(map(str, missing))}; it may have come due. "
                    "Nothing was changed. See `bus scheduled list`."
                )
        lines = [await _act_on_schedule(database, verb, each, dry_run) for each in schedules]
        act = count_scheduled if dry_run else cancel_scheduled if verb == "cancel" else run_scheduled
        count = await act(database, wanted)
        if ids or not chosen:
            done = f"Would {verb}" if dry_run else "Cancelled" if verb == "cancel" else "Brought forward"
            lines.append(f"{done} {counted(count, 'scheduled message')}")
        if any(each.name == asked.message_type for each in known):
            hint(f"--type leaves the recurring message alone. For that, use `bus scheduled {verb} NAME`.")
        if as_json:
            print_json({"count": count, "recurring": names, "dry_run": dry_run})
        else:
            say("\n".join(lines))

    run_on_database(config, work)


async def _act_on_schedule(database: Database, verb: str, each: Schedule, dry_run: bool) -> str:
    if verb == "run":
        if not dry_run:
            await ask_for_tick(database, each)
        return f"{'Would ask' if dry_run else 'Asked'} the workers for an extra {each.name}"
    tick = f"the {each.name} of {utc_text(each.next_due)}" + ", and all that are overdue" * bool(each.overdue)
    if dry_run:
        return f"Would cancel {tick}"
    if (following := await cancel_tick(database, each)) is None:
        raise BusException(f"Too late for {tick}: it has just been sent or cancelled. See `bus scheduled list`.")
    return f"Cancelled {tick}. The next is at {utc_text(following)}"


def _named(name: str, known: list[Schedule]) -> Schedule:
    found = [each for each in known if each.name == name]
    if len(found) > 1:
        services = " and ".join(each.service for each in found)
        raise BusException(f"{name} recurs in {services}. Use the config file of one, without --all-services.")
    if not found:
        advice = did_you_mean(name, [each.name for each in known]) or " For a message's own id, use --message-id."
        raise BusException(f"No worker has had a recurring message {excerpt(name)}. Nothing was changed.{advice}")
    return found[0]


async def _with_workers(database: Database) -> set[str]:
    neighbours = Neighbourhood(Release(service=""), database)
    await neighbours.refresh()
    return neighbours.services_with_workers()


async def _own_service(database: Database, name: str) -> str | None:
    """None for an operator's configuration, which names no service that has workers."""
    return name if name in await _with_workers(database) else None


async def _only_of(database: Database, service: str | None, wanted: ScheduledFilter) -> ScheduledFilter:
    return wanted if service is None else replace(wanted, not_of=tuple(await _with_workers(database) - {service}))
