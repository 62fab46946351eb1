"""The tables `sagas` and `saga_steps`, as an operator sees them. Whatever lists them sees only one service's."""

from datetime import datetime

from msgspec import Raw, Struct

from bus.config.settings import Config
from bus.errors import StreamLockedException
from bus.model.document_rows import document_lock
from bus.postgres.envelopes import from_columns
from bus.postgres.statements import Statements
from bus.postgres.tables.expiry import delete_expired
from bus.postgres.tables.status import BIGINT_MAX
from bus.text.unicode import storable

STALLED_AFTER = 3600.0
"""Seconds with no message and no timeout to wait for, after which a running saga counts as stalled."""
COUNTED = 20_000
"""A summary reads this many instances of each saga at most, the oldest."""
_ID_LENGTH = 10_000
_IS_STALLED = f"(completed_at IS NULL AND waits_until < now() - make_interval(secs => {STALLED_AFTER}))"
_TIMEOUTS = """{schema}.scheduled t
    WHERE split_part(t.envelope, '"', 6) = 'owner' AND split_part(t.envelope, '"', 8) = s.instance"""
_COLUMNS = f"""number, saga, id, instance, started_at, stepped_at, completed_at, steps, {_IS_STALLED},
    (SELECT message_type FROM {{schema}}.saga_steps WHERE saga_number = s.number AND step = s.steps),
    (SELECT min(due_at) FROM {_TIMEOUTS})"""


class Running(Struct, frozen=True):
    saga: str
    count: int
    stalled: int
    oldest_age: float
    capped: bool
    """Whether the counting stopped early, so that there may be more."""


class Instance(Struct, frozen=True):
    number: int
    """Instances are numbered as they start."""
    saga: str
    id: str
    instance: str
    started_at: datetime
    stepped_at: datetime
    completed_at: datetime | None
    steps: int
    stalled: bool
    last_message: str | None
    next_timeout: datetime | None

    @property
    def condition(self) -> str:
        return "completed" if self.completed_at else "stalled" if self.stalled else "running"


class HistoryStep(Struct, frozen=True):
    step: int
    at: datetime
    outcome: str
    message_id: str | None
    message_type: str | None
    method: str | None
    detail: str | None
    sent: list[str]
    trace_id: str | None


class PendingTimeout(Struct, frozen=True):
    message_id: str
    message_type: str
    due_at: datetime


class WholeInstance(Struct, frozen=True):
    instance: Instance
    state: Raw
    timeouts: list[PendingTimeout]
    history: list[HistoryStep]


class SagaFilter(Struct, frozen=True, kw_only=True):
    saga: str | None = None
    id: str | None = None
    completed: bool = False
    stalled: bool = False


async def summary(db: Statements, service: str, sagas: list[str]) -> list[Running]:
    sql = f"""SELECT name, counted.*, counted.count = $3 FROM unnest($2::text[]) name, LATERAL (
        SELECT count(*), count(*) FILTER (WHERE stalled),
            coalesce(extract(epoch FROM now() - min(started_at)), 0)::float8
        FROM (
            SELECT started_at, {_IS_STALLED} AS stalled FROM {{schema}}.sagas
            WHERE service = $1 AND saga = name AND completed_at IS NULL ORDER BY number LIMIT $3
        ) oldest
    ) counted (count, stalled, age) ORDER BY name"""
    return [Running(*row) for row in await db.fetch(sql, service, sagas, COUNTED)] if sagas else []


async def list_instances(
    db: Statements, service: str, wanted: SagaFilter, *, after: int | None, limit: int
) -> list[Instance]:
    """Oldest first. For the next page, give the last number as `after`."""
    sql = f"""SELECT {_COLUMNS} FROM {{schema}}.sagas s
    WHERE service = $1 AND number > $2 AND completed_at IS {"NOT NULL" if wanted.completed else "NULL"}
        AND ($3::text IS NULL OR saga = $3) AND ($4::text IS NULL OR id = $4) AND (NOT $5 OR {_IS_STALLED})
    ORDER BY number LIMIT $6"""
    texts = (text and storable(text, _ID_LENGTH) for text in (wanted.saga, wanted.id))
    rows = await db.fetch(sql, service, max(0, min(after or 0, BIGINT_MAX)), *texts, wanted.stalled, limit)
    return [Instance(*row) for row in rows]


async def read_instance(db: Statements, saga: str, id: str) -> WholeInstance | None:
    key = storable(saga), storable(id, _ID_LENGTH)
    sql = f"""SELECT {_COLUMNS}, (SELECT body::text FROM {{schema}}.documents d WHERE d.type = s.saga AND d.id = s.id)
    FROM {{schema}}.sagas s WHERE saga = $1 AND id = $2"""
    if not (rows := await db.fetch(sql, *key)) or rows[0][-1] is None:
        return None
    *columns, state = rows[0]
    instance = Instance(*columns)
    sql = f"SELECT envelope, due_at FROM (SELECT $1::text AS instance) s, {_TIMEOUTS} ORDER BY due_at LIMIT 1000"
    pending = [(from_columns(envelope, b""), due_at) for envelope, due_at in await db.fetch(sql, instance.instance)]
    sql = """SELECT step, at, outcome, message_id, message_type, method, detail, sent, trace_id
    FROM {schema}.saga_steps WHERE saga_number = $1 AND step <= $2 ORDER BY step"""
    history = [HistoryStep(*row) for row in await db.fetch(sql, instance.number, instance.steps)]
    timeouts = [PendingTimeout(envelope.message_id, envelope.message_type, due_at) for envelope, due_at in pending]
    return WholeInstance(instance, Raw(state.encode()), timeouts, history)


async def end_instance(db: Statements, config: Config, instance: Instance, by: str) -> bool:
    """Complete it as it is, and remove its timeouts. False if it has ended meanwhile."""
    lock, wait_ms = document_lock(instance.saga, instance.id), max(1, round(config.postgres.lock_timeout * 1000))
    keep = config.service.deduplication_window
    ended = await db.value("SELECT {schema}.end_saga($1, $2, $3, $4, $5)", instance.number, keep, by, lock, wait_ms)
    if ended is None:
        raise StreamLockedException("An open transaction holds the saga, so nothing was changed. Try again.")
    return bool(ended)


async def expire(db: Statements, limit: int) -> int:
    """Of every service, so that a retired one's go too."""
    return await delete_expired(db, "sagas", limit)
