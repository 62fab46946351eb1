"""`bus resume`: end a pause."""

from pathlib import Path

import click

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured
from bus.cli.pause import kind_option
from bus.cli.printing import print_json, say
from bus.errors import BusException
from bus.features.pauses import queries
from bus.features.pauses.names import Target, meant_by
from bus.features.pauses.queries import Kind
from bus.postgres.database import Database


@click.command()
@click.argument("name")
@kind_option
@click.option("--skip", is_flag=True, help="Try the first message now, and dead-letter it if it fails.")
@common_options
def resume(name: str, kind: Kind | None, skip: bool, path: Path, as_json: bool) -> None:
    """Resume a paused handler or queue.

    A handler that an error paused resumes by itself, once a message succeeds.
    """
    config = configured(path)
    service = config.service.name

    async def work(database: Database) -> list[Target]:
        known = [Target(each.kind, each.name) for each in (await queries.look(database, service))[0]]
        targets = meant_by(name, kind, known, "that is paused", "`bus status` lists those.")
        for target in targets:
            if not skip:
                await queries.resume(database, service, *target)
            elif target.kind == "queue" or not await queries.skip_first(database, service, target.name):
                raise BusException(f"No error has paused {target.name}, so there is nothing to skip. Leave out --skip.")
        return targets

    targets = run_on_database(config, work)
    if as_json:
        print_json([target._asdict() for target in targets])
    for each in () if as_json else targets:
        say(f"The first message of {each.name} gets one last try" if skip else f"Resumed the {each.kind} {each.name}")
