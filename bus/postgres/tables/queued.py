"""The queues in PostgreSQL. A row that a worker has in hand has that worker as its owner."""

from typing import NamedTuple
from uuid import UUID

from bus.model.envelope import Envelope
from bus.postgres.envelopes import to_columns
from bus.postgres.statements import Statements


class QueuedRow(NamedTuple):
    id: int
    queue: str
    subscriber: str | None
    lost: int
    crashes: int
    envelope: str
    body: bytes


class Claimant(NamedTuple):
    """Statements of an earlier round than its worker's latest `release` do nothing."""

    owner: UUID
    round: int


class Wanted(NamedTuple):
    queue: str
    term: int | None
    """That of the worker as the queue's reader, or None if the queue keeps no order."""
    rows: int


async def exchange(
    db: Statements, by: Claimant, done: list[int], service: str, wanted: list[Wanted], size: int
) -> list[QueuedRow]:
    """Delete the rows that are done, and claim those wanted, up to `size` bytes."""
    sql = """SELECT id, queue, subscriber, lost, crashes, envelope, body
        FROM {schema}.claim_queued($1, $2, $3, $4, $5, $6, $7, $8)"""
    columns = zip(*wanted, strict=True) if wanted else ((), (), ())
    return [QueuedRow(*row) for row in await db.fetch(sql, *by, done, service, *columns, size)]


async def park(db: Statements, by: Claimant, messages: list[tuple[int, Envelope]]) -> list[int]:
    """Store deliveries, each with the number of workers that died holding it. Returns their ids, in order."""
    sql = """INSERT INTO {schema}.queued (owner, queue, lost, envelope, body)
        SELECT $1, p.* FROM unnest($3::text[], $4::integer[], $5::text[], $6::bytea[]) p
        WHERE (SELECT {schema}.is_current_round($1, $2)) RETURNING id"""
    columns = zip(*((envelope.queue, lost, *to_columns(envelope)) for lost, envelope in messages), strict=True)
    return sorted(await db.column(sql, *by, *columns))


async def release(db: Statements, by: Claimant, keep: list[int]) -> None:
    """Give back what a worker owns but is not working on: after a lost answer, or when it stops."""
    await db.fetch("SELECT {schema}.release_queued($1, $2, $3)", *by, keep)


async def release_orphans(db: Statements) -> bool:
    sql = """UPDATE {schema}.queued q SET owner = NULL, lost = lost + 1
        WHERE owner IS NOT NULL AND NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = q.owner) RETURNING 1"""
    return bool(await db.fetch(sql))


async def set_crashes(db: Statements, id: int | None, crashes: int) -> None:
    await db.fetch("UPDATE {schema}.queued SET crashes = $2 WHERE id = $1", id, crashes)
