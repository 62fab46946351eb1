"""Messages that wait to be published to RabbitMQ. Each row belongs to one process, its owner."""

from uuid import UUID

from bus.model.envelope import Envelope
from bus.postgres.envelopes import from_columns
from bus.postgres.statements import Statements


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


async def note_refusals(db: Statements, owner: UUID, destination: str, reasons: dict[int, str]) -> None:
    sql = """UPDATE {schema}.outbox o SET error = r.error FROM unnest($3::bigint[], $4::text[]) r (id, error)
        WHERE o.owner = $1 AND o.destination = $2 AND o.id = r.id AND o.error IS DISTINCT FROM r.error"""
    await db.fetch(sql, owner, destination, list(reasons), list(reasons.values()))


async def destinations(db: Statements) -> list[tuple[UUID, str, float, bool]]:
    """Each owner and destination, with the age of its oldest row and whether the owner is gone."""
    # It steps through the index from one pair to the next, so a backlog is not read.
    return await db.fetch("""WITH RECURSIVE pairs AS (
        (SELECT owner, destination, created_at FROM {schema}.outbox ORDER BY owner, destination, id LIMIT 1)
        UNION ALL
        SELECT following.* FROM pairs, LATERAL (
            SELECT o.owner, o.destination, o.created_at FROM {schema}.outbox o
            WHERE (o.owner, o.destination) > (pairs.owner, pairs.destination)
            ORDER BY o.owner, o.destination, o.id LIMIT 1
        ) following
    ) SELECT owner, destination, extract(epoch FROM now() - created_at)::float8,
        NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = pairs.owner) FROM pairs""")


async def adopt(db: Statements, heir: UUID, owner: UUID, destination: str, limit: int) -> int:
    sql = """UPDATE {schema}.outbox SET owner = $1 WHERE owner = $2 AND destination = $3 AND id = ANY (ARRAY(
        SELECT id FROM {schema}.outbox WHERE owner = $2 AND destination = $3 ORDER BY id LIMIT $4
    )) RETURNING 1"""
    return len(await db.fetch(sql, heir, owner, destination, limit))
