"""Messages that wait to be published to RabbitMQ. Each row belongs to one process, its owner."""

from collections.abc import Mapping
from typing import NamedTuple
from uuid import UUID

from bus.model.envelope import Envelope
from bus.postgres.envelopes import STAMP, from_columns
from bus.postgres.statements import Statements

CUT_OFF = "The client that stored it cannot reach RabbitMQ, so a worker may take it over"
_HEAD = "owner, destination, id, created_at, envelope, error"


class Backlog(NamedTuple):
    """The rows of one owner for one destination, as the oldest of them shows them."""

    owner: UUID
    destination: str
    id: int
    age: float
    stamp: str
    error: str | None
    is_workers: bool | None
    """None if the owner is gone."""

    @property
    def left(self) -> bool:
        """Whether they wait for a worker to take them over."""
        return self.is_workers is None or (not self.is_workers and self.error == CUT_OFF)


async def read(
    db: Statements, owner: UUID, destination: str, after: int, rows: int, size: int
) -> list[tuple[int, Envelope]]:
    """A page, cut short once it holds `size` bytes. octet_length does not read a body that is stored out of line."""
    sql = """SELECT id, envelope, body, (SELECT {schema}.await_standby()) FROM (
        SELECT *, sum(octet_length(body)) OVER (ORDER BY id) - octet_length(body) AS bytes_before FROM (
            SELECT id, envelope, body FROM {schema}.outbox
            WHERE owner = $1 AND destination = $2 AND id > $3 ORDER BY id LIMIT $4
        ) page
    ) sized WHERE bytes_before < $5 ORDER BY id"""
    found = await db.fetch(sql, owner, destination, after, rows, size)
    return [(id, from_columns(envelope, body)) for id, envelope, body, _ in found]


async def delete_sent(db: Statements, owner: UUID, destination: str, ids: list[int]) -> None:
    await db.fetch("SELECT {schema}.delete_sent($1, $2, $3)", owner, destination, ids)


async def note_refusals(db: Statements, owner: UUID, destination: str, reasons: Mapping[int, str]) -> None:
    sql = """UPDATE {schema}.outbox o SET error = r.error FROM unnest($3::bigint[], $4::text[]) r (id, error)
        WHERE o.owner = $1 AND o.destination = $2 AND o.id = r.id AND o.error IS DISTINCT FROM r.error"""
    await db.fetch(sql, owner, destination, list(reasons), list(reasons.values()))


async def destinations(db: Statements) -> list[Backlog]:
    # It steps through the index from one pair to the next, so a backlog is not read.
    sql = f"""WITH RECURSIVE pairs AS (
        (SELECT {_HEAD} FROM {{schema}}.outbox ORDER BY owner, destination, id LIMIT 1)
        UNION ALL
        SELECT following.* FROM pairs, LATERAL (
            SELECT {_HEAD} FROM {{schema}}.outbox o
            WHERE (o.owner, o.destination) > (pairs.owner, pairs.destination)
            ORDER BY o.owner, o.destination, o.id LIMIT 1
        ) following
    ) SELECT owner, destination, id, extract(epoch FROM now() - created_at)::float8, {STAMP}, error,
        (SELECT is_worker FROM {{schema}}.nodes n WHERE n.id = pairs.owner) FROM pairs"""
    return [Backlog(*row) for row in await db.fetch(sql)]


async def adopt(db: Statements, heir: UUID, rows: Backlog, limit: int, *, first: bool, any_sender: bool) -> int:
    """Take the oldest rows: those with the same sender as the first, unless `any_sender`.

    The `first` call takes none if another heir has begun.
    """
    sql = f"""UPDATE {{schema}}.outbox SET owner = $1, error = nullif(error, $7)
    WHERE owner = $2 AND destination = $3 AND id = ANY (ARRAY(
        SELECT id FROM {{schema}}.outbox WHERE owner = $2 AND destination = $3 AND ($5::text IS NULL OR {STAMP} = $5)
        ORDER BY id LIMIT $4
    )) AND ($6::bigint IS NULL OR EXISTS (
        SELECT FROM {{schema}}.outbox WHERE owner = $2 AND destination = $3 AND id = $6
    )) RETURNING 1"""
    head, stamp = rows.id if first else None, None if any_sender else rows.stamp
    return len(await db.fetch(sql, heir, rows.owner, rows.destination, limit, stamp, head, CUT_OFF))
