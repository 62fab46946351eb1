"""The backlog, the schema and a stream's raw events, for an operator. Ages are seconds by the server's clock."""

from collections.abc import Iterator
from contextlib import contextmanager

import asyncpg
import msgspec
from msgspec import Struct

from bus.errors import ConfigurationException
from bus.model.events import StoredEvent
from bus.model.indexes import Index
from bus.postgres.database import Database
from bus.postgres.schema import migrations, schema_version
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


class StreamPage(Struct, frozen=True):
    id: str
    aggregate: str | None
    version: int
    archived: bool
    events: list[StoredEvent]

    @property
    def more(self) -> bool:
        return bool(self.events) and self.events[-1].version < self.version


async def status(database: Database) -> Status:
    [(text,)] = await database.fetch("inspect_status", _ALIVE)
    return msgspec.json.decode(text, type=Status)


async def stream_page(database: Database, stream_id: str, *, after: int = 0, limit: int = 100) -> StreamPage | None:
    """The events above version `after`, or None if there is no such stream. Large events shorten the page."""
    if storable(stream_id, len(stream_id)) != stream_id:
        return None  # PostgreSQL cannot hold such an id.
    for aggregate, version, archived in await database.fetch("inspect_stream", stream_id):
        rows = await database.fetch(
            "inspect_events", stream_id, max(0, min(after, version)), version, min(limit, version), PAGE_BYTES
        )
        return StreamPage(stream_id, aggregate, version, archived, [StoredEvent(*row) for row in rows])
    return None


async def pending_migrations(database: Database) -> list[str]:
    """Raises ConfigurationException if this code cannot use the server or the schema. It changes nothing."""
    async with database.dedicated() as connection:
        _, version = await schema_version(database, connection)
    return [migration.name for migration in migrations()[version:]]


async def unbuilt_indexes(database: Database, indexes: list[Index]) -> list[str]:
    """Those that a worker would find incomplete, without declaring them as it would."""
    complete = {name: is_complete for name, _, is_complete in await database.fetch("known_indexes")}
    async with database.dedicated() as connection:  # It may read every event.
        for index in indexes:
            if index.name not in complete:
                complete[index.name] = not await connection.fetchval(database.sql["has_events_of"], index.event_types)
    return [index.name for index in indexes if not complete[index.name]]


@contextmanager
def refusals_explained(database: Database) -> Iterator[None]:
    try:
        yield
    except asyncpg.SyntaxOrAccessError as error:
        raise ConfigurationException(
            f"PostgreSQL refused the use of the schema {database.settings.schema!r}: {error}. "
            "Check postgres.schema, and what this role is granted there."
        ) from None
