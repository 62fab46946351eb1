"""The table of rejections. Whatever reads it sees only one service's."""

from datetime import datetime

from msgspec import Struct

from bus.handling.rejection import RECENT
from bus.postgres.statements import Statements
from bus.postgres.tables.expiry import delete_expired
from bus.postgres.tables.status import BIGINT_MAX
from bus.text.unicode import storable

COUNTED = 50_000
"""A summary reads about this many rows at most, however many there are."""


class RejectionKind(Struct, frozen=True):
    handler: str
    status: int
    answered: bool
    count: int
    recent: int
    """How many of `count` are of the last hour."""
    last_at: datetime
    capped: bool
    """Whether the counting stopped early, so that there may be more."""


class Summary(Struct, frozen=True):
    count: int
    unseen: int
    """Those of the last hour that no caller was waiting for. They raise the alert."""
    capped: bool
    kinds: list[RejectionKind]


class Rejected(Struct, frozen=True):
    id: int
    rejected_at: datetime
    message_id: str
    message_type: str
    handler: str
    queue: str | None
    stream_id: str | None
    status: int
    detail: str | None
    answered: bool
    has_body: bool


class RejectionFilter(Struct, frozen=True, kw_only=True):
    handler: str | None = None
    message_type: str | None = None
    queue: str | None = None
    stream_id: str | None = None
    message_id: str | None = None
    status: int | None = None
    since: datetime | None = None
    until: datetime | None = None
    unanswered: bool = False


# It hops through the index from one kind to the next, and gives each a share of the rows to count. So a flood of one
# kind costs little, and cannot hide another.
SUMMARY = """WITH RECURSIVE kinds AS (
    (
        SELECT handler, status, answered FROM {schema}.rejections WHERE service = $1
        ORDER BY handler, status, answered LIMIT 1
    ) UNION ALL SELECT following.* FROM kinds k, LATERAL (
        SELECT handler, status, answered FROM {schema}.rejections
        WHERE service = $1 AND (handler, status, answered) > (k.handler, k.status, k.answered)
        ORDER BY handler, status, answered LIMIT 1
    ) following
), share AS (SELECT greatest($2 / greatest(count(*), 1), 100) AS most FROM kinds)
SELECT k.handler, k.status, k.answered, counted.*, counted.count = most FROM kinds k, share, LATERAL (
    SELECT count(*), count(*) FILTER (WHERE rejected_at > now() - make_interval(secs => $3)), max(rejected_at) FROM (
        SELECT rejected_at FROM {schema}.rejections
        WHERE service = $1 AND handler = k.handler AND status = k.status AND answered = k.answered
        ORDER BY rejected_at DESC LIMIT most
    ) newest
) counted (count, recent, last_at) ORDER BY last_at DESC"""


async def summary(db: Statements, service: str) -> Summary:
    kinds = [RejectionKind(*row) for row in await db.fetch(SUMMARY, service, COUNTED, RECENT)]
    unseen = sum(kind.recent for kind in kinds if not kind.answered)
    return Summary(sum(kind.count for kind in kinds), unseen, any(kind.capped for kind in kinds), kinds)


async def list_rejections(
    db: Statements, service: str, wanted: RejectionFilter, *, before: int | None, limit: int
) -> list[Rejected]:
    """Newest first. For the next page, give the last id as `before`."""
    sql = """SELECT id, rejected_at, message_id, message_type, handler, queue, stream_id, status, detail, answered,
        body IS NOT NULL
    FROM {schema}.rejections WHERE service = $1 AND id < $2
        AND ($3::text IS NULL OR handler = $3) AND ($4::text IS NULL OR message_type = $4)
        AND ($5::text IS NULL OR queue = $5) AND ($6::text IS NULL OR stream_id = $6)
        AND ($7::text IS NULL OR message_id = $7) AND ($8::bigint IS NULL OR status = $8)
        AND ($9::timestamptz IS NULL OR rejected_at >= $9) AND ($10::timestamptz IS NULL OR rejected_at < $10)
        AND NOT (answered AND $11)
    ORDER BY id DESC LIMIT $12"""
    texts = (wanted.handler, wanted.message_type, wanted.queue, wanted.stream_id, wanted.message_id)
    rows = await db.fetch(
        sql,
        service,
        BIGINT_MAX if before is None else max(0, min(before, BIGINT_MAX)),
        *(text and storable(text, 1000) for text in texts),
        wanted.status,
        wanted.since,
        wanted.until,
        wanted.unanswered,
        limit,
    )
    return [Rejected(*row) for row in rows]


async def body_of(db: Statements, service: str, id: int) -> bytes | None:
    """None if there is no such rejection, or its body was not kept."""
    sql = "SELECT (SELECT body FROM {schema}.rejections WHERE service = $1 AND id = $2)"
    body: bytes | None = await db.value(sql, service, id) if 0 < id <= BIGINT_MAX else None
    return body


async def expire(db: Statements, limit: int) -> int:
    """Of every service, so that a retired one's go too."""
    return await delete_expired(db, "rejections", limit)
