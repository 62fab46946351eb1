"""`bus sagas`: the running instances, the history of one, and ending one that is stuck."""

import sys
from pathlib import Path
from typing import Any

import click

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured, stacked
from bus.cli.printing import (
    LongTable,
    hint,
    json_text,
    print_json,
    print_json_page,
    say,
    show,
    show_section,
    table,
    utc_text,
)
from bus.errors import BusException
from bus.features.sagas.queries import (
    HistoryStep,
    Instance,
    SagaFilter,
    WholeInstance,
    end_instance,
    list_instances,
    read_instance,
)
from bus.postgres.database import Database
from bus.text.display import clipped, counted
from bus.text.unicode import excerpt

_PAGE = 1000
_TABLE_ROWS = 50
_HEADINGS = ("Saga", "Id", "State", "Started", "Last step", "Last message", "Next timeout")
_one_instance = stacked(click.argument("saga"), click.argument("id"), common_options)


class _ListsByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        names_no_command = not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names)
        return super().parse_args(ctx, ["list", *args] if names_no_command else args)


@click.group(cls=_ListsByDefault)
def sagas() -> None:
    """List running sagas; show or end one."""


@sagas.command("list")
@click.option("--saga", metavar="NAME", help="Only this saga's instances.")
@click.option("--id", metavar="ID", help="Only those with this id.")
@click.option("--stalled", is_flag=True, help="Only those with no message, and no timeout to come, for an hour.")
@click.option("--completed", is_flag=True, help="The completed ones that are still kept, instead.")
@click.option(
    "--limit", type=click.IntRange(1), metavar="N", help=f"At most this many: {_TABLE_ROWS}, or with --json all."
)
@click.option("--after", type=int, metavar="NUMBER", help="Only later ones: the next page.")
@click.option("--all", "everything", is_flag=True, help="Have no limit.")
@common_options
def list_(limit: int | None, after: int | None, everything: bool, path: Path, as_json: bool, **conditions: Any) -> None:
    """List this service's running sagas, oldest first. This is the default."""
    config, wanted = configured(path), SagaFilter(**conditions)
    most = limit or (sys.maxsize if as_json or everything else _TABLE_ROWS)

    async def read(database: Database) -> None:
        lines, count, last, more = LongTable(_HEADINGS), 0, after, True
        while more and count < most:
            size = min(_PAGE, most - count)
            found = await list_instances(database, config.service.name, wanted, after=last, limit=size + 1)
            more = len(found) > size
            if page := found[:size]:
                print_json_page(page, count == 0) if as_json else lines.print([_row(each) for each in page])
                count, last = count + len(page), page[-1].number
        if as_json:
            click.echo(b"\n]" if count else b"[]")
        elif count:
            hint("`bus sagas show SAGA ID` shows the state and the history of one.")
        else:
            say("No saga matches" if wanted != SagaFilter() or after else "No saga is running")
        if more:
            hint(f"There are more. For the next page, add --after {last}")

    run_on_database(config, read)


def _row(each: Instance) -> tuple[object, ...]:
    times = utc_text(each.started_at), utc_text(each.stepped_at)
    timeout = each.next_timeout and utc_text(each.next_timeout)
    return each.saga, each.id, each.condition, *times, each.last_message and clipped(each.last_message, 60), timeout


@sagas.command("show")
@_one_instance
def show_(saga: str, id: str, path: Path, as_json: bool) -> None:
    """Show an instance's state, timeouts and history."""
    whole = run_on_database(configured(path), lambda database: _read(database, saga, id))
    if as_json:
        print_json(whole)
        return
    instance = whole.instance
    facts = [("Saga", instance.saga), ("Id", instance.id), ("State", instance.condition)]
    show(table(["", ""], [*facts, ("Started", utc_text(instance.started_at))]))
    say("\n" + json_text(whole.state))
    timeouts = [(each.message_type, utc_text(each.due_at), each.message_id) for each in whole.timeouts]
    show_section(["Timeout", "Due", "Message id"], timeouts)
    show_section(["Step", "At", "Message", "Outcome", "Sent", "Message id"], [*map(_step_row, whole.history)])


def _step_row(step: HistoryStep) -> tuple[object, ...]:
    outcome = step.outcome + f" by {step.method}" * bool(step.method) + f": {step.detail}" * bool(step.detail)
    return step.step, utc_text(step.at), step.message_type, outcome, ", ".join(step.sent) or None, step.message_id


@sagas.command()
@_one_instance
def end(saga: str, id: str, path: Path, as_json: bool) -> None:
    """Complete an instance as it is, and remove its timeouts.

    None of its methods runs, so nothing is sent or undone. What comes for it afterwards is late.
    """
    config = configured(path)

    async def work(database: Database) -> WholeInstance:
        whole = await _read(database, saga, id)
        if not await end_instance(database, config, whole.instance, "from the command line"):
            raise BusException(f"{saga} {excerpt(id)} has completed already. `bus sagas show` tells how.")
        return whole

    whole = run_on_database(config, work)
    if as_json:
        print_json({"saga": saga, "id": id, "timeouts": len(whole.timeouts)})
    else:
        say(f"Ended {saga} {id}, and removed {counted(len(whole.timeouts), 'timeout')}")


async def _read(database: Database, saga: str, id: str) -> WholeInstance:
    if (whole := await read_instance(database, saga, id)) is None:
        raise BusException(
            f"There is no saga {excerpt(saga)} with the id {excerpt(id)}. See `bus sagas`. "
            "A completed one is kept for service.deduplication_window."
        )
    return whole
