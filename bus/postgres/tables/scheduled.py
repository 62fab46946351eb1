"""Messages that wait for their time."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from bus.model.envelope import Destination
from bus.model.unit import message_key
from bus.postgres.envelopes import STAMP
from bus.postgres.statements import Statements

_KEY = f"{STAMP} || '|' || destination"


class Due(NamedTuple):
    """The messages of one sender for one destination in RabbitMQ, and how long the first has been due."""

    stamp: str
    destination: str
    age: float


def _keys(groups: Sequence[Due]) -> list[str]:
    return [f"{each.stamp}|{each.destination}" for each in groups]


async def due(db: Statements, apart_from: Sequence[Due] = ()) -> list[Due]:
    """Those among the first thousand messages, so that a backlog is not read."""
    sql = f"""SELECT stamp, destination, extract(epoch FROM now() - min(due_at))::float8 FROM (
        SELECT {STAMP} AS stamp, destination, due_at FROM {{schema}}.scheduled
        WHERE due_at <= now() AND destination NOT LIKE 'table:%' AND {_KEY} <> ALL ($1) ORDER BY due_at, id LIMIT 1000
    ) first GROUP BY 1, 2"""
    return [Due(*row) for row in await db.fetch(sql, _keys(apart_from))]


async def promote(db: Statements, owner: UUID, limit: int, allowed: Sequence[Due]) -> list[Destination]:
    """Move those that are due to their queue or, if `allowed`, to the outbox. Returns where they are going.

    A queue in PostgreSQL is the same whoever fills it, so any worker moves those.
    """
    sql = f"""WITH due AS (
        DELETE FROM {{schema}}.scheduled WHERE id = ANY (ARRAY(
            SELECT id FROM {{schema}}.scheduled WHERE due_at <= now()
                AND (destination LIKE 'table:%' OR {_KEY} = ANY ($3))
            ORDER BY due_at, id LIMIT $2 FOR UPDATE SKIP LOCKED
        )) RETURNING *
    ), queued AS (
        INSERT INTO {{schema}}.queued (queue, subscriber, envelope, body)
        SELECT substr(destination, 7), subscriber, envelope, body
        FROM due WHERE destination LIKE 'table:%' ORDER BY due_at, id
    ), sent AS (
        INSERT INTO {{schema}}.outbox (owner, destination, envelope, body)
        SELECT $1, destination, envelope, body FROM due WHERE destination NOT LIKE 'table:%' ORDER BY due_at, id
    ) SELECT DISTINCT destination FROM due"""
    return [Destination.parse(text) for text in await db.column(sql, owner, limit, _keys(allowed))]


async def seconds_until_next(db: Statements) -> float | None:
    """One that is long overdue waits for some other worker, and must not hide those behind it."""
    sql = "SELECT extract(epoch FROM min(due_at) - now()) FROM {schema}.scheduled WHERE due_at > now() - interval '1 s'"
    seconds = await db.value(sql)
    return None if seconds is None else float(seconds)


async def cancel(db: Statements, message_id: str, token: int) -> bool:
    sql = "DELETE FROM {schema}.scheduled WHERE message_key = $1 AND token = $2 RETURNING id"
    return bool(await db.fetch(sql, message_key(message_id), token))
