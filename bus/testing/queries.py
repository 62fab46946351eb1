"""The harness's SQL, on a schema that it made itself."""

from collections.abc import Sequence
from typing import Any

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


async def waiting(db: Statements) -> dict[tuple[bytes, str | None], Envelope]:
    """The scheduled messages, by message and, for a retry, its handler."""
    rows = await db.fetch("SELECT message_key, subscriber, envelope, body FROM {schema}.scheduled ORDER BY due_at, id")
    return {(key, handler): from_columns(envelope, body) for key, handler, envelope, body in rows}


async def hasten_scheduled(db: Statements, seconds: float | None) -> None:
    """All move by the same amount, which keeps their order. With None, all come due."""
    sql = """UPDATE {schema}.scheduled SET due_at = due_at - make_interval(secs => coalesce(
        $1::float8, (SELECT greatest(extract(epoch FROM max(due_at) - now()), 0) + 1 FROM {schema}.scheduled)
    ))"""
    await db.fetch(sql, seconds)


async def run_in_schema(database: Database, sql: str, arguments: Sequence[object]) -> list[tuple[Any, ...]]:
    async with database.dedicated() as db, db.connection.transaction():
        await db.fetch("SET LOCAL search_path = {schema}, public")
        return [tuple(row) for row in await db.connection.fetch(sql, *arguments)]


async def drop_schema(db: Statements) -> None:
    await db.fetch("DROP SCHEMA IF EXISTS {schema} CASCADE")
