"""Bringing the schema up to date, and refusing one that this code cannot use safely."""

import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import asyncpg

from bus.errors import ConfigurationException
from bus.model.indexes import Index
from bus.postgres.database import Connection, Database, Patience
from bus.postgres.statements import quoted, statements_for
from bus.telemetry.logs import log

_OLDEST_SERVER = 14


class Migration(NamedTuple):
    version: int
    name: str
    sql: str

    @property
    def needs_code(self) -> int:
        """Older code may not run beside a migration unless it has a line `-- needs code: N` to say so."""
        found = re.search(r"^-- needs code: (\d+)$", self.sql, re.MULTILINE)
        return int(found[1]) if found else self.version


@cache
def migrations() -> list[Migration]:
    return sorted(
        Migration(int(file.name[:4]), file.name.removesuffix(".sql"), file.read_text(encoding="utf-8"))
        for file in (files("bus.postgres") / "migrations").iterdir()
    )


def migration_script(schema: str, *, after: int = 0, create_schema: bool = True) -> str:
    """The migrations above version `after`, to be run in one transaction."""
    name = quoted(schema)
    lines = [f"CREATE SCHEMA IF NOT EXISTS {name};"] if create_schema else []
    lines += [f"SET LOCAL search_path = {name}, pg_temp;", statements_for(schema)["create_migrations"]]
    for migration in migrations()[after:]:
        lines += [
            f"\n-- {migration.name}\n{migration.sql}",
            f"INSERT INTO migrations VALUES ({migration.version}, '{migration.name}', {migration.needs_code});",
        ]
    return "\n".join(lines) + "\n"


async def prepare_schema(database: Database, *, migrate: bool) -> list[str]:
    """Check the schema and, if allowed, migrate it. Returns the names of the migrations applied."""
    schema = database.settings.schema
    try:
        async with database.dedicated() as connection:
            # Without a lock or any DDL first, so that a role which may not migrate can still start.
            _, version = await schema_version(database, connection)
            if version >= len(migrations()):
                return []
            if not migrate:
                raise ConfigurationException(
                    f"The schema {schema!r} has {version} of {len(migrations())} migrations, and "
                    "postgres.migrate is off. Run `bus migrate`."
                )
            async with connection.transaction(isolation="read_committed"):
                await connection.execute(database.sql["lock_migrations"], schema)
                exists, version = await schema_version(database, connection)
                if applied := [migration.name for migration in migrations()[version:]]:
                    await connection.execute(migration_script(schema, after=version, create_schema=not exists))
    except asyncpg.InsufficientPrivilegeError as error:
        raise ConfigurationException(
            f"This role cannot prepare the schema {schema!r}: {error}. "
            "Run `bus migrate` as the schema's owner, and grant this role the use of it."
        ) from None
    except (asyncpg.DuplicateTableError, asyncpg.DuplicateObjectError, asyncpg.UndefinedColumnError) as error:
        raise ConfigurationException(
            f"The schema {schema!r} holds tables that are not the bus's ({error}). Set postgres.schema to another."
        ) from None
    if applied:
        log.info("Migrated the database", schema=schema, migrations=applied)
    return applied


async def schema_version(database: Database, connection: Connection) -> tuple[bool, int]:
    """Whether the schema exists, and its version."""
    schema = database.settings.schema
    [(exists, has_table, server, encoding)] = await connection.fetch(database.sql["has_migrations"], schema)
    if server < _OLDEST_SERVER * 10_000:
        raise ConfigurationException(f"PostgreSQL {server // 10_000} is too old. Use {_OLDEST_SERVER} or newer.")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise ConfigurationException(
            f"The database's encoding is {encoding}, which cannot hold every text. Create it with ENCODING 'UTF8'."
        )
    if not has_table:
        return exists, 0
    [(version, needs_code)] = await connection.fetch(database.sql["applied_migrations"])
    if needs_code > len(migrations()):
        raise ConfigurationException(
            f"The schema {schema!r} is at migration {version}, and this durable-bus knows only {len(migrations())}. "
            "Upgrade durable-bus to the release that migrated it."
        )
    return exists, version


async def declare_indexes(database: Database, indexes: list[Index]) -> list[str]:
    """Record the indexes that this code keeps. Returns the names of those that miss stored events."""
    if not indexes:
        return []
    known = {name: types for name, types, _ in await database.fetch("known_indexes")}
    for index in indexes:
        if index.name not in known:
            await database.fetch("declare_index", index.name, index.event_types)
        elif not set(index.event_types) <= set(known[index.name]):
            async with database.dedicated() as connection:  # It may read every event, once.
                types = sorted({*known[index.name], *index.event_types})
                await connection.execute(database.sql["widen_index"], index.name, types)
    if not (incomplete := await _incomplete(database, indexes)):
        return []
    # From now on a writer that lacks an index deletes its row. One that began earlier must be seen instead.
    if not await outwait_appends(database, database.settings.lock_timeout):
        # The open transaction may be the caller's own, so waiting on could never end.
        log.warning("An open transaction has appended events. If it runs older code, run `bus rebuild` after it")
    async with database.dedicated() as connection:
        for index in incomplete:
            await connection.execute(database.sql["complete_unused_index"], index.name)
    return [index.name for index in await _incomplete(database, indexes)]


async def _incomplete(database: Database, indexes: list[Index]) -> list[Index]:
    complete = {name for name, _, is_complete in await database.fetch("known_indexes") if is_complete}
    return [index for index in indexes if index.name not in complete]


async def outwait_appends(database: Database, seconds: float | None) -> bool:
    """Wait for the transactions that have appended so far to end. False if some outlast `seconds`."""
    waiting, schema = Patience(seconds), database.settings.schema
    earlier = {tuple(row) for row in await database.fetch("appending_transactions", schema)}
    while earlier and await waiting.pause():
        earlier &= {tuple(row) for row in await database.fetch("appending_transactions", schema)}
    return not earlier
