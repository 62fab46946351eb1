"""Messages that wait for their time."""

from uuid import UUID

from bus.model.envelope import Destination
from bus.model.unit import message_key
from bus.postgres.statements import Statements


async def promote(db: Statements, owner: UUID, limit: int, *, has_broker: bool) -> list[Destination]:
    """Move those that are due to their queue or to the outbox. Returns where they are going."""
    sql = """WITH due AS (
        DELETE FROM {schema}.scheduled WHERE id = ANY (ARRAY(
            SELECT id FROM {schema}.scheduled WHERE due_at <= now() AND ($3 OR destination LIKE 'table:%')
            ORDER BY due_at, id LIMIT $2 FOR UPDATE SKIP LOCKED
        )) RETURNING *
    ), queued AS (
        INSERT INTO {schema}.queued (queue, subscriber, envelope, body)
        SELECT substr(destination, 7), subscriber, envelope, body
        FROM due WHERE destination LIKE 'table:%' ORDER BY due_at, id
    ), sent AS (
        INSERT INTO {schema}.outbox (owner, destination, envelope, body)
        SELECT $1, destination, envelope, body FROM due WHERE destination NOT LIKE 'table:%' ORDER BY due_at, id
    ) SELECT DISTINCT destination FROM due"""
    return [Destination.parse(text) for text in await db.column(sql, owner, limit, has_broker)]


async def seconds_until_next(db: Statements) -> float | None:
    seconds = await db.value("SELECT extract(epoch FROM min(due_at) - now()) FROM {schema}.scheduled")
    return None if seconds is None else float(seconds)


async def cancel(db: Statements, message_id: str, token: int) -> bool:
    sql = "DELETE FROM {schema}.scheduled WHERE message_key = $1 AND token = $2 RETURNING id"
    return bool(await db.fetch(sql, message_key(message_id), token))
