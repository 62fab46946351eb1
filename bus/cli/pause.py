"""`bus pause`: stop a handler or a queue on every worker."""

import asyncio
from pathlib import Path

import click

from bus.cli.connecting import discovered, run_on_database
from bus.cli.options import common_options, configured
from bus.cli.printing import hint, print_json, say
from bus.features.pauses import queries
from bus.features.pauses.names import meant_by, pausable
from bus.features.pauses.queries import POLL, Kind
from bus.postgres.database import Database

kind_option = click.option("--kind", type=click.Choice(["handler", "queue"]), help="Which, if both have the name.")


@click.command()
@click.argument("name")
@kind_option
@common_options
def pause(name: str, kind: Kind | None, path: Path, as_json: bool) -> None:
    """Pause a handler or a queue until it is resumed.

    What is running finishes, and the rest waits in order. The pause outlasts restarts, and does not hold up `invoke`.
    """
    config = configured(path)
    service, known = config.service.name, pausable(discovered(config)._application)
    targets = meant_by(name, kind, known, f"of {service}", "`bus describe` lists them.")

    async def work(database: Database) -> bool:
        for target in targets:
            await queries.pause(database, service, *target)
        await asyncio.sleep(2 * POLL)  # So that the workers have heard of it when this command ends.
        return await queries.has_older_workers(database, service)

    if run_on_database(config, work):
        hint("Some workers are of a release that knows no pauses, and go on. Stop those.")
    if as_json:
        print_json([target._asdict() for target in targets])
    for target in () if as_json else targets:
        say(f"Paused the {target.kind} {target.name}")
