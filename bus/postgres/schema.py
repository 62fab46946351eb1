"""Bringing the schema up to date, and refusing one that this code cannot use safely."""

import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import asyncpg

from bus.errors import ConfigurationException
from bus.postgres.database import Database
from bus.postgres.statements import Statements, Untimed, qualified, quoted
from bus.telemetry.logs import log

_OLDEST_SERVER = 14
_CREATE_MIGRATIONS = """CREATE TABLE IF NOT EXISTS {schema}.migrations (
    version integer PRIMARY KEY,
    name text NOT NULL,
    needs_code integer NOT NULL, -- Code that knows fewer migrations than this must not use the schema.
    applied_at timestamptz NOT NULL DEFAULT now()
);"""

# While a change waits for an open transaction, every commit of the running workers waits behind it. So the tables are
# locked all together beforehand, stepping aside again and again.
_LOCK = """DO $$
DECLARE
    usual text := current_setting('lock_timeout');
BEGIN
    PERFORM set_config('lock_timeout', '100ms', true);
    LOOP
        BEGIN
            LOCK TABLE {tables};
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
    PERFORM set_config('lock_timeout', usual, true);
END $$;"""
# Running workers and their successors can then use a new table before anybody has repeated the grants.
_GRANT_LIKE_QUEUED = """DO $$
DECLARE
    given record;
BEGIN
    FOR given IN
        SELECT a.privilege_type, CASE WHEN a.grantee = 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS grantee
        FROM pg_class c, aclexplode(c.relacl) a WHERE c.oid = 'queued'::regclass AND a.grantee <> c.relowner
    LOOP
        EXECUTE format('GRANT %s ON {tables} TO %s', given.privilege_type, given.grantee);
    END LOOP;
END $$;"""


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
    lines += ["SET LOCAL statement_timeout = 0;", f"SET LOCAL search_path = {name}, pg_temp;"]
    lines.append(qualified(_CREATE_MIGRATIONS, schema))
    pending = "".join(migration.sql for migration in migrations()[after:])
    created = re.findall(r"^CREATE (?:UNLOGGED )?TABLE (\w+)", pending, re.MULTILINE)
    changed = re.findall(r"^ *(?:ALTER TABLE|CREATE (?:TRIGGER|INDEX) .* ON) (\w+)", pending, re.MULTILINE)
    if existing := sorted(set(changed) - set(created)):
        lines.append(_LOCK.format(tables=", ".join(existing)))
    for migration in migrations()[after:]:
        lines += [
            f"\n-- {migration.name}\n{migration.sql}",
            f"INSERT INTO migrations VALUES ({migration.version}, '{migration.name}', {migration.needs_code});",
        ]
    if after and created:
        lines.append(_GRANT_LIKE_QUEUED.format(tables=", ".join(created)))
    return "\n".join(lines) + "\n"


async def prepare_schema(database: Database, *, migrate: bool) -> list[str]:
    """Check the schema and, if allowed, migrate it. Returns the names of the migrations applied."""
    schema = database.settings.schema
    try:
        async with database.dedicated() as db:
            # Without a lock or any DDL first, so that a role which may not migrate can still start.
            _, version = await schema_version(db)
            if version >= len(migrations()):
                return []
            if not migrate:
                raise ConfigurationException(
                    f"The schema {schema!r} has {version} of {len(migrations())} migrations, and "
                    "postgres.migrate is off. Run `bus migrate`."
                )
            async with db.connection.transaction(isolation="read_committed"):
                await lock_migrations(db)
                exists, version = await schema_version(db)
                if applied := [migration.name for migration in migrations()[version:]]:
                    await db.connection.execute(migration_script(schema, after=version, create_schema=not exists))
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


async def lock_migrations(db: Untimed) -> None:
    await db.fetch("SELECT pg_advisory_xact_lock(hashtextextended($1::text || ' migrations', 0))", db.schema)


async def pending_migrations(database: Database) -> list[str]:
    """Raises ConfigurationException if this code cannot use the server or the schema. It changes nothing."""
    async with database.dedicated() as db:
        _, version = await schema_version(db)
    return [migration.name for migration in migrations()[version:]]


async def schema_version(db: Statements) -> tuple[bool, int]:
    """Whether the schema exists, and its version."""
    sql = """SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1),
        EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'migrations'),
        current_setting('server_version_num')::integer, current_setting('server_encoding')"""
    [(exists, has_table, server, encoding)] = await db.fetch(sql, db.schema)
    if server < _OLDEST_SERVER * 10_000:
        raise ConfigurationException(f"PostgreSQL {server // 10_000} is too old. Use {_OLDEST_SERVER} or newer.")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise ConfigurationException(
            f"The database's encoding is {encoding}, which cannot hold every text. Create it with ENCODING 'UTF8'."
        )
    if not has_table:
        return exists, 0
    sql = "SELECT coalesce(max(version), 0), coalesce(max(needs_code), 0) FROM {schema}.migrations"
    [(version, needs_code)] = await db.fetch(sql)
    if needs_code > len(migrations()):
        raise ConfigurationException(
            f"The schema {db.schema!r} is at migration {version}, and this durable-bus knows only {len(migrations())}. "
            "Upgrade durable-bus to the release that migrated it."
        )
    return exists, version
