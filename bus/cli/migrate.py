"""`bus migrate`: bring the schema up to date, or print the SQL that would."""

import asyncio
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from bus.cli.connecting import discovered, opened
from bus.cli.options import config_option, configured, json_option
from bus.cli.printing import print_json, say
from bus.features.projections.declare import Projection
from bus.planning.application import Application
from bus.planning.release import release_of
from bus.postgres.document_indexes import build_indexes
from bus.postgres.schema import migration_script, prepare_schema
from bus.postgres.tables import releases, subscribers
from bus.rabbitmq.exchanges import Exchanges, ensure_exchange, ensure_listen
from bus.rabbitmq.hosts import connected
from bus.runtime.client import Bus

_UNTIL_FIRST_RUN = 7 * 24 * 3600.0
"""How long the workers of other releases leave a subscription alone, for a release that has yet to run."""


@click.command()
@click.option("--sql", is_flag=True, help="Print the SQL instead, without connecting.")
@click.option("--after", type=click.IntRange(0), metavar="N", help="With --sql: for a schema that is at migration N.")
@config_option
@json_option
def migrate(sql: bool, after: int | None, path: Path, as_json: bool) -> None:
    """Apply the migrations that the database lacks.

    It then indexes documents and runs each projection's `setup`. Workers and clients do all that as they start,
    unless postgres.migrate is false. Last, it subscribes the service to its broadcasts, and declares its exchanges
    and bindings.
    """
    if after is not None and not sql:
        raise click.UsageError("--after goes with --sql.")
    config = configured(path)
    schema = config.postgres.schema
    if sql:
        script = f"BEGIN;\n{migration_script(schema, after=after or 0, create_schema=not after)}COMMIT;"
        if as_json:
            print_json({"schema": schema, "sql": script})
        else:
            click.echo(script.encode())
        return

    async def apply() -> list[str]:
        async with opened(config) as database:
            return await prepare_schema(database, migrate=True)

    applied = asyncio.run(apply())
    # The handlers are imported only now, so that a mistake in them does not hold up the bus's own tables.
    bus = discovered(config)
    asyncio.run(_index(bus._application))
    if any(projection.setup for projection in bus._application.each(Projection)):
        with redirect_stdout(sys.stderr):
            asyncio.run(_set_up(bus))
    asyncio.run(_subscribe(bus._application))
    subscribed = sorted(bus._application.subscribed)
    if as_json:
        print_json({"schema": schema, "applied": applied} | ({"subscribed": subscribed} if subscribed else {}))
    else:
        say("".join(f"Applied {name}\n" for name in applied) + f"The schema {schema} is up to date")
        if subscribed:
            say(f"{config.service.name} subscribes to {', '.join(subscribed)}")


async def _index(application: Application) -> None:
    if documents := application.catalog.documents.values():
        async with opened(application.config) as database:
            await build_indexes(database, documents)


async def _subscribe(application: Application) -> None:
    config = application.config
    if application.subscribed:
        async with opened(config) as database:
            await releases.declare(database, release_of(application))
            await subscribers.keep(database, config.service.name, application.subscribed, _UNTIL_FIRST_RUN)
    types = Exchanges(config.rabbitmq, config.route).types
    if application.broadcasts:
        types[config.rabbitmq.exchange] = "topic"
    bound = [listen for listen in application.listens if listen.exchange]
    if config.rabbitmq.url and (types or bound):
        async with connected(config.rabbitmq, "migrate") as connection:
            for name, kind in types.items():
                await ensure_exchange(connection, name, kind)
            for listen in reversed(bound):  # Broadcasts first, since another service's exchange may be missing.
                await ensure_listen(connection, listen, config.rabbitmq)


async def _set_up(bus: Bus) -> None:
    async with bus:
        await bus._node.set_up()
