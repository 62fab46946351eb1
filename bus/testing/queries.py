"""The harness's SQL, on a schema that it made itself."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from bus.model.envelope import Envelope
from bus.postgres.database import Database
from bus.postgres.envelopes import from_columns
from bus.postgres.statements import Statements


async def progress(db: Statements, queues: list[str]) -> tuple[bool, int]:
    """Whether these queues hold anything, and how many events there are."""
    # A row stays in `queued` until all that it caused is committed, so nothing is ever between two queues.
    sql = "SELECT EXISTS (SELECT FROM {schema}.queued WHERE queue = ANY ($1::text[])), count(*) FROM {schema}.events"
    [(busy, events)] = await db.fetch(sql, queues)
    return busy, events


class Scheduling(NamedTuple):
    message: bytes
    handler: str | None
    """Set for a retry."""
    token: int | None


async def waiting(db: Statements) -> list[tuple[int, Scheduling, timedelta, Envelope]]:
    """Each scheduled row's id, what it belongs to, and the real time until it is due."""
    sql = """SELECT id, due_at - now(), envelope, body, message_key, subscriber, token
        FROM {schema}.scheduled ORDER BY id"""
    rows = await db.fetch(sql)
    return [(id, Scheduling(*key), due_in, from_columns(envelope, body)) for id, due_in, envelope, body, *key in rows]


async def fire(db: Statements, rows: list[int]) -> None:
    """Queue these, in this order. Unlike a worker's own statement, it leaves whatever else is really due."""
    sql = """WITH due AS (DELETE FROM {schema}.scheduled WHERE id = ANY ($1::bigint[]) RETURNING *)
        INSERT INTO {schema}.queued (queue, subscriber, envelope, body)
        SELECT substr(destination, 7), subscriber, envelope, body FROM due ORDER BY array_position($1, id)"""
    await db.fetch(sql, rows)


async def run_in_schema(database: Database, sql: str, arguments: Sequence[object]) -> list[tuple[Any, ...]]:
    async with database.dedicated() as db, db.connection.transaction():
        await db.fetch("SET LOCAL search_path = {schema}, public")
        return [tuple(row) for row in await db.connection.fetch(sql, *arguments)]


async def hidden_tables(db: Statements) -> list[str]:
    """The user's tables that have the name of one in the test's schema, such as `events`."""
    sql = """SELECT format('%s.%I', theirs.relnamespace::regnamespace, theirs.relname)
        FROM pg_class own JOIN pg_namespace n ON n.oid = own.relnamespace
        JOIN pg_class theirs ON theirs.oid = to_regclass(quote_ident(own.relname))
        WHERE n.nspname = $1 AND own.relkind = 'r' ORDER BY 1"""
    return await db.column(sql, db.schema)


async def drop_schema(db: Statements) -> None:
    await db.fetch("DROP SCHEMA IF EXISTS {schema} CASCADE")
