"""Opens the database, or imports the handlers. Most commands need only one of the two."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, redirect_stdout
from typing import TypeVar

from bus.config.settings import Config
from bus.errors import ConfigurationException
from bus.postgres.database import Database
from bus.postgres.schema import pending_migrations, prepare_schema
from bus.postgres.tables.status import refusals_explained
from bus.runtime.client import Bus

T = TypeVar("T")


def discovered(config: Config) -> Bus:
    """Import the handlers. What they print meanwhile goes to stderr, out of the command's own output."""
    with redirect_stdout(sys.stderr):
        return Bus(config)


@asynccontextmanager
async def opened(config: Config) -> AsyncIterator[Database]:
    database = Database(config.postgres, config.folder)
    try:
        await database.open()
        with refusals_explained(database):
            yield database
    finally:
        await database.close()


def run_on_database(config: Config, work: Callable[[Database], Awaitable[T]]) -> T:
    """Migrates only the embedded database. Otherwise a mistyped schema would be created, and reported as healthy."""

    async def run() -> T:
        async with opened(config) as database:
            if not config.postgres.url:
                await prepare_schema(database, migrate=config.postgres.migrate)
            elif pending := await pending_migrations(database):
                raise ConfigurationException(
                    f"The schema {config.postgres.schema!r} lacks {len(pending)} of the bus's migrations. "
                    "Check postgres.schema, or run `bus migrate`."
                )
            return await work(database)

    return asyncio.run(run())
