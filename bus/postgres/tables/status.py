"""The backlog, the schema and a stream's raw events, for an operator. Ages are seconds by the server's clock."""

from collections.abc import Iterator
from contextlib import contextmanager

import asyncpg
import msgspec
from msgspec import Struct
from msgspec.structs import replace

from bus.errors import ConfigurationException
from bus.model.events import StoredEvent
from bus.postgres.database import Database
from bus.postgres.tables.vacuum import Holder, oldest_holder
from bus.text.unicode import storable

BIGINT_MAX = 2**63 - 1
PAGE_BYTES = 16 * 1024 * 1024
_ALIVE = 5.0
"""A worker beats every second, so one that has been silent for this long is not counted."""


class QueueStatus(Struct, frozen=True):
    name: str
    depth: int
    held: int
    """How many of `depth` a worker has in hand."""
    oldest_age: float


class OutboxStatus(Struct, frozen=True):
    destination: str
    depth: int
    oldest_age: float
    error: str | None
    """The broker's last refusal."""


class CheckpointStatus(Struct, frozen=True):
    name: str
    position: int
    lag: int
    """Events not yet read."""
    idle: float
    """Since the checkpoint last changed."""
    error: str | None


class WorkerStatus(Struct, frozen=True):
    id: str
    service: str
    host: str
    silent: float
    """Since its last heartbeat."""


class Status(Struct, frozen=True):
    """The whole schema, whichever services share it. An empty queue or destination is not listed."""

    queues: list[QueueStatus]
    outbox: list[OutboxStatus]
    scheduled: int
    next_due: float | None
    """Until the first scheduled message is due; negative if it is overdue."""
    dead_letters: int
    checkpoints: list[CheckpointStatus]
    incomplete_indexes: list[str]
    workers: list[WorkerStatus]
    vacuum_held_back: Holder | None = None


class StreamPage(Struct, frozen=True):
    id: str
    aggregate: str | None
    version: int
    archived: bool
    events: list[StoredEvent]

    @property
    def more(self) -> bool:
        return bool(self.events) and self.events[-1].version < self.version


async def status(database: Database, not_for: tuple[str, ...] = ()) -> Status:
    """One statement, so that a message which moves between two tables is counted exactly once.

    It leaves out the local queues in `not_for`, and the dead letters that would be replayed to them.
    """
    sql = """SELECT json_build_object(
        'queues', ARRAY(
            SELECT json_build_object(
                'name', queue, 'depth', count(*), 'held', count(owner),
                'oldest_age', greatest(extract(epoch FROM now() - min(created_at)), 0)
            ) FROM {schema}.queued WHERE queue <> ALL ($2) GROUP BY queue ORDER BY queue
        ),
        'outbox', ARRAY(
            SELECT json_build_object(
                'destination', shown, 'depth', depth, 'oldest_age', greatest(extract(epoch FROM now() - oldest), 0),
                'error', CASE WHEN refused IS NOT NULL THEN (SELECT error FROM {schema}.outbox WHERE id = refused) END
            ) FROM (
                -- Every caller has a reply address of its own, so they are counted together.
                SELECT CASE WHEN destination LIKE 'reply:%' THEN 'reply:*' ELSE destination END AS shown,
                       count(*) AS depth, min(created_at) AS oldest, max(id) FILTER (WHERE error IS NOT NULL) AS refused
                FROM {schema}.outbox GROUP BY 1
            ) destinations ORDER BY shown
        ),
        'scheduled', (SELECT count(*) FROM {schema}.scheduled),
        'next_due', (SELECT extract(epoch FROM min(due_at) - now()) FROM {schema}.scheduled),
        'dead_letters', (SELECT count(*) FROM {schema}.dead_letters WHERE replay_to <> ALL ($2)),
        'checkpoints', ARRAY(
            SELECT json_build_object(
                'name', name, 'position', position, 'error', error,
                'idle', greatest(extract(epoch FROM now() - updated_at), 0),
                'lag', greatest((SELECT max(l.position) FROM {schema}.event_log l) - position, 0) + CASE
                    WHEN (SELECT is_gathered FROM {schema}.event_log_start)
                    THEN (SELECT count(*) FROM {schema}.unpositioned_events)
                    ELSE (SELECT coalesce(sum(version), 0)::bigint FROM {schema}.streams)
                END
            ) FROM {schema}.checkpoints ORDER BY name
        ),
        'incomplete_indexes', ARRAY(SELECT name FROM {schema}.indexes WHERE NOT complete ORDER BY name),
        'workers', ARRAY(
            SELECT json_build_object(
                'id', id, 'service', service, 'host', host, 'silent', greatest(extract(epoch FROM now() - seen_at), 0)
            ) FROM {schema}.nodes WHERE is_worker AND seen_at > now() - make_interval(secs => $1)
            ORDER BY service, host, id
        )
    )::text"""
    found = msgspec.json.decode(await database.value(sql, _ALIVE, not_for), type=Status)
    holder = await oldest_holder(database)
    return replace(found, vacuum_held_back=holder) if holder and holder.is_old else found


async def stream_page(database: Database, stream_id: str, *, after: int = 0, limit: int = 100) -> StreamPage | None:
    """The events above version `after`, or None if there is no such stream. Large events shorten the page."""
    if storable(stream_id, len(stream_id)) != stream_id:
        return None  # PostgreSQL cannot hold such an id.
    head = "SELECT aggregate, version, archived FROM {schema}.streams WHERE id = $1"
    # One event at a time, so that the server too reads no more than the page. A window would unpack all $4 of them.
    page = """WITH RECURSIVE page AS (
        SELECT $1::text AS stream_id, $2::bigint AS version, NULL::text AS type, NULL::text AS data,
               NULL::timestamptz AS "timestamp", NULL::text AS causation_id, NULL::text AS correlation_id,
               0::bigint AS place, 0::bigint AS bytes
        UNION ALL SELECT page.stream_id, e.*, place + 1, bytes + octet_length(e.data) FROM page, LATERAL (
            SELECT version::bigint, type, data::text, "timestamp", causation_id, correlation_id FROM {schema}.events
            WHERE stream_id = $1 AND version > page.version AND version <= $3 ORDER BY events.version LIMIT 1
        ) e WHERE place < $4 AND bytes < $5
    ) SELECT stream_id, version, type, data, "timestamp", causation_id, correlation_id
    FROM page WHERE place > 0 ORDER BY place"""
    for aggregate, version, archived in await database.fetch(head, stream_id):
        after, limit = max(0, min(after, version)), min(limit, version)
        rows = await database.fetch(page, stream_id, after, version, limit, PAGE_BYTES)
        return StreamPage(stream_id, aggregate, version, archived, [StoredEvent(*row) for row in rows])
    return None


@contextmanager
def refusals_explained(database: Database) -> Iterator[None]:
    try:
        yield
    except asyncpg.SyntaxOrAccessError as error:
        raise ConfigurationException(
            f"PostgreSQL refused the use of the schema {database.settings.schema!r}: {error}. "
            "Check postgres.schema, and what this role is granted there."
        ) from None
