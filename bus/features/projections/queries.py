"""The SQL of followers and of inline projections."""

from typing import NamedTuple
from uuid import UUID

from bus.model.events import StoredEvent
from bus.postgres.side_connection import SideConnection
from bus.postgres.statements import Statements, Untimed, quoted

_POSITIONED_AT_ONCE = 5000
_SPAN = 10_000
"""Positions looked at per page, which bounds a statement's time when nearly all are unwanted."""
# A follower stays with one worker while that lives, so that what it sends leaves through one relay, in order.
_IS_FREE = """coalesce(rebuild_until < now(), true)
    AND (owner = $2 OR NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = c.owner))"""


class Checkpoint(NamedTuple):
    name: str
    position: int
    error: str | None
    free: bool
    """Whether the process that asked may run it."""


async def position_some(db: Statements, known: int = 0) -> tuple[int, bool]:
    """Put committed events in the log. Returns the last position, and whether more may be waiting for one.

    A subscription may act outside the database, so a position other than the `known` one must be on the standby.
    """
    sql = "SELECT *, CASE WHEN head <> $2 THEN {schema}.await_standby() END FROM {schema}.position_events($1)"
    [(head, more, _)] = await db.fetch(sql, _POSITIONED_AT_ONCE, known)
    return head, more


async def position_all(db: Statements) -> int:
    """A position at or past that of every event committed before the call."""
    while (found := await position_some(db))[1]:
        pass
    return found[0]


async def read_log(
    db: Statements, after: int, head: int, unwanted: list[str], rows: int, size: int
) -> tuple[list[tuple[int, StoredEvent]], int]:
    """Events with their positions, and the position up to which none is left out."""
    until = min(head, after + _SPAN)
    sql = "SELECT * FROM {schema}.log_page($1, $2, $3, $4, $5)"
    found = await db.fetch(sql, after, until, unwanted, rows, size)
    events = [(position, StoredEvent(*columns)) for position, _, *columns in found]
    return events, found[-1]["position"] if found and found[-1]["cut"] else until


async def aggregates_of(db: Statements, stream_ids: list[str]) -> dict[str, str | None]:
    return dict(await db.fetch("SELECT id, aggregate FROM {schema}.streams WHERE id = ANY ($1)", stream_ids))


async def last_position(db: Statements) -> int:
    return int(await db.value("SELECT coalesce(max(position), 0) FROM {schema}.event_log"))


async def checkpoints(db: Statements, names: list[str], node: UUID) -> list[Checkpoint]:
    sql = f"SELECT name, position, error, {_IS_FREE} FROM {{schema}}.checkpoints c WHERE name = ANY ($1)"
    return [Checkpoint(*row) for row in await db.fetch(sql, names, node)]


async def add_checkpoint(db: Statements, name: str, position: int) -> None:
    await db.fetch("INSERT INTO {schema}.checkpoints VALUES ($1, $2) ON CONFLICT (name) DO NOTHING", name, position)


async def drop_checkpoint(db: Statements, name: str) -> None:
    await db.fetch("DELETE FROM {schema}.checkpoints WHERE name = $1", name)


async def claim_checkpoint(db: Statements, name: str, node: UUID) -> int | None:
    sql = f"SELECT position FROM {{schema}}.checkpoints c WHERE name = $1 AND {_IS_FREE} FOR UPDATE SKIP LOCKED"
    return next(iter(await db.column(sql, name, node)), None)


async def move_checkpoint(db: Statements, name: str, position: int, node: UUID) -> None:
    sql = """UPDATE {schema}.checkpoints SET position = $2, owner = $3, error = NULL, updated_at = clock_timestamp()
        WHERE name = $1"""
    await db.fetch(sql, name, position, node)


async def pause_checkpoint(db: Statements, name: str, position: int, error: str, node: UUID) -> None:
    sql = "UPDATE {schema}.checkpoints SET error = $3, owner = $4, updated_at = now() WHERE name = $1 AND position = $2"
    await db.fetch(sql, name, position, error, node)


async def hold_checkpoint(db: Untimed, name: str) -> list[int]:
    return await db.column("SELECT position FROM {schema}.checkpoints WHERE name = $1 FOR UPDATE", name)


async def reserve_checkpoint(db: Statements, name: str, position: int, seconds: float) -> None:
    sql = """UPDATE {schema}.checkpoints SET position = $2, error = NULL, updated_at = clock_timestamp(),
        rebuild_until = clock_timestamp() + make_interval(secs => $3) WHERE name = $1"""
    await db.fetch(sql, name, position, seconds)


async def free_checkpoint(db: Statements, name: str) -> None:
    await db.fetch("UPDATE {schema}.checkpoints SET rebuild_until = NULL WHERE name = $1", name)


async def create_schema(side: SideConnection, schema: str) -> None:
    # Asked first, since IF NOT EXISTS needs the right to create one even when it does exist.
    if not await side.fetch("SELECT FROM pg_namespace WHERE nspname = $1", schema):
        await side.connection.execute(f"CREATE SCHEMA {quoted(schema)}")


async def enter_schema(db: Statements, schema: str) -> str:
    """Put a schema first in the transaction's search path. Returns the path as it was."""
    sql = """WITH was AS MATERIALIZED (SELECT current_setting('search_path') AS path)
        SELECT path, set_config('search_path', concat_ws(', ', quote_ident($1), nullif(path, '')), true) FROM was"""
    return str(await db.value(sql, schema))


async def leave_schema(db: Statements, path: str) -> None:
    await db.fetch("SELECT set_config('search_path', $1, true)", path)


async def table_ids(db: Statements, names: list[str]) -> dict[int, str]:
    sql = """SELECT c.oid::bigint, c.relname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = $1 AND c.relname = ANY ($2::text[])"""
    return dict(await db.fetch(sql, db.schema, names))


async def tables_written(db: Statements, ids: list[int]) -> list[int]:
    """Which of these tables the transaction has changed, emptied or dropped."""
    sql = """SELECT relation::bigint FROM pg_locks WHERE pid = pg_backend_pid()
        AND relation::bigint = ANY ($1::bigint[]) AND mode NOT IN ('AccessShareLock', 'RowShareLock')"""
    return await db.column(sql, ids)


async def lock_for_rebuild(db: Untimed, name: str) -> None:
    await db.fetch("SELECT pg_advisory_xact_lock(hashtextextended($1::text || ' ' || $2::text, 0))", db.schema, name)


async def lock_against_rebuilds(db: Statements, names: list[str]) -> list[str]:
    """Returns those that a rebuild holds. Writers share the lock, so they do not wait for each other."""
    sql = """SELECT name FROM unnest($2::text[]) name
        WHERE NOT pg_try_advisory_xact_lock_shared(hashtextextended($1::text || ' ' || name, 0))"""
    return await db.column(sql, db.schema, names)
