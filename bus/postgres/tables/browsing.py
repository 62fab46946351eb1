"""Streams and documents as an operator looks through them. Each query reads one stretch of a primary key."""

from datetime import datetime
from typing import NamedTuple

from bus.postgres.statements import Statements
from bus.text.unicode import storable

COUNTED = 1000
"""Counting stops above this, so that a large table costs no more than a small one."""
# An id that starts with the prefix is below this. LIKE would not use the index under a generic plan.
_STRETCH = "id > $1 AND id >= $2 AND id < $2 || repeat(chr(1114111), 8)"


class StreamSummary(NamedTuple):
    id: str
    aggregate: str | None
    version: int
    archived: bool
    last_event: str | None
    updated_at: datetime | None


class DocumentSummary(NamedTuple):
    id: str
    revision: int
    updated_at: datetime
    start: str | None
    """Of its JSON. None if it is large."""


class StoredDocument(NamedTuple):
    revision: int
    created_at: datetime
    updated_at: datetime
    size: int
    start: str


def _can_be_stored(*texts: str) -> bool:
    return all(storable(text, len(text)) == text for text in texts)


async def list_streams(db: Statements, *, prefix: str, after: str, limit: int) -> list[StreamSummary]:
    sql = f"""SELECT id, aggregate, s.version, archived, e.type, e."timestamp"
        FROM (SELECT * FROM {{schema}}.streams WHERE {_STRETCH} ORDER BY id LIMIT $3) s LEFT JOIN LATERAL (
            SELECT type, "timestamp" FROM {{schema}}.events WHERE stream_id = s.id AND version = s.version OFFSET 0
        ) e ON true ORDER BY id"""
    rows = await db.fetch(sql, after, prefix, limit) if _can_be_stored(prefix, after) else []
    return [StreamSummary(*row) for row in rows]


async def count_documents(db: Statements) -> dict[str, int]:
    """By type. It skips from one type to the next in the index."""
    sql = """WITH RECURSIVE types AS (
        SELECT min(type) AS name FROM {schema}.documents
        UNION ALL SELECT (SELECT min(type) FROM {schema}.documents WHERE type > name) FROM types WHERE name IS NOT NULL
    ) SELECT name, (
        SELECT count(*) FROM (SELECT FROM {schema}.documents WHERE type = name ORDER BY id LIMIT $1) first
    ) FROM types WHERE name IS NOT NULL"""
    return dict(await db.fetch(sql, COUNTED + 1))


async def list_documents(db: Statements, type: str, *, prefix: str, after: str, limit: int) -> list[DocumentSummary]:
    sql = f"""SELECT id, revision, updated_at, CASE WHEN pg_column_size(body) < 4096 THEN left(body::text, 200) END
        FROM {{schema}}.documents WHERE type = $4 AND {_STRETCH} ORDER BY id LIMIT $3"""
    rows = await db.fetch(sql, after, prefix, limit, type) if _can_be_stored(type, prefix, after) else []
    return [DocumentSummary(*row) for row in rows]


async def read_document(db: Statements, type: str, id: str, characters: int) -> StoredDocument | None:
    sql = """SELECT revision, created_at, updated_at, octet_length(body::text), left(body::text, $3)
        FROM {schema}.documents WHERE type = $1 AND id = $2"""
    rows = await db.fetch(sql, type, id, characters) if _can_be_stored(type, id) else []
    return StoredDocument(*rows[0]) if rows else None
