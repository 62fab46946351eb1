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
from bus.postgres.schema import migration_script, prepare_schema
from bus.runtime.client import Bus


@click.command()
@click.option("--sql", is_flag=True, help="Print the SQL instead, without connecting.")
@click.option("--after", type=click.IntRange(0), metavar="N", help="With --sql: for a schema that is at migration N.")
@config_option
@json_option
def migrate(sql: bool, after: int | None, path: Path, as_json: bool) -> None:
    """Apply the migrations that the database lacks.

    It then runs each projection's `setup`. Workers and clients do both as they start, unless postgres.migrate
    is false.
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
    if any(projection.setup for projection in bus._application.each(Projection)):
        with redirect_stdout(sys.stderr):
            asyncio.run(_set_up(bus))
    if as_json:
        print_json({"schema": schema, "applied": applied})
    else:
        say("".join(f"Applied {name}\n" for name in applied) + f"The schema {schema} is up to date")


async def _set_up(bus: Bus) -> None:
    async with bus:
        await bus._node.set_up()
