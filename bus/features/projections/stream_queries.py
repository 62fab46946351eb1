"""The SQL that finds an aggregate's streams, and rebuilds their snapshots, natural keys and tags."""

from collections.abc import AsyncIterator, Iterable, Sequence
from uuid import UUID

import msgspec

from bus.model.events import StoredEvent
from bus.model.indexes import Index
from bus.model.unit import stream_lock
from bus.postgres.side_connection import SideConnection
from bus.postgres.statements import Statements, Untimed
from bus.store.writes import Snapshot

_STREAM = "s.id, s.aggregate, (SELECT type FROM {schema}.events WHERE stream_id = s.id AND version = 1), s.version"
_NOT_OTHERS = "(s.aggregate IS NULL OR s.aggregate <> ALL ($1))"
_STREAMS_AT_ONCE = 50
_EVENTS_AT_ONCE = 200

FoundStream = tuple[str, str | None, str, int]
"""Its id, the aggregate that it is recorded under, its first event's name, and its version."""


async def count_streams(db: Untimed, others: list[str]) -> int:
    """Here and below, streams that are recorded under one of the `others` are left out."""
    return int(await db.value(f"SELECT count(*) FROM {{schema}}.streams s WHERE {_NOT_OTHERS}", others))


async def streams_after(db: Statements, others: list[str], id: str) -> list[FoundStream]:
    sql = f"SELECT {_STREAM} FROM {{schema}}.streams s WHERE s.id > $2 AND {_NOT_OTHERS} ORDER BY s.id LIMIT $3"
    return await db.fetch(sql, others, id, _STREAMS_AT_ONCE)


async def streams_in_log(db: Statements, others: list[str], after: int, until: int) -> list[list[FoundStream]]:
    """A few to each list."""
    sql = f"""SELECT {_STREAM}
        FROM (SELECT DISTINCT stream_id FROM {{schema}}.event_log WHERE position > $2 AND position <= $3) l,
            LATERAL (SELECT * FROM {{schema}}.streams WHERE id = l.stream_id OFFSET 0) s
        WHERE {_NOT_OTHERS} ORDER BY s.id"""
    found = await db.fetch(sql, others, after, until)
    return [found[start : start + _STREAMS_AT_ONCE] for start in range(0, len(found), _STREAMS_AT_ONCE)]


async def store_snapshots(db: Statements, snapshots: list[Snapshot], *, inline: bool) -> list[Snapshot]:
    """Stores none that is older than the stored one, or whose events have been lost since they were read.

    Returns the inline ones that were left out because a writer holds their stream.
    A commit writes inline snapshots in an order of its own, so waiting for that writer could deadlock.
    """
    sql = """WITH given AS MATERIALIZED (
        SELECT g.*, $8::text IS NULL OR pg_try_advisory_xact_lock(hashtextextended($8 || g.lock, 0)) AS free
        FROM unnest($1::text[], $2::text[], $3::text[], $4::bigint[], $5::text[], $6::timestamptz[], $7::text[])
            g (stream_id, aggregate, fingerprint, version, state, stamp, lock)
        WHERE g.stamp = (SELECT "timestamp" FROM {schema}.events WHERE stream_id = g.stream_id AND version = g.version)
    ), stored AS (
        INSERT INTO {schema}.snapshots AS n (stream_id, aggregate, fingerprint, version, state)
        SELECT stream_id, aggregate, fingerprint, version, state::json FROM given WHERE free
        ON CONFLICT (stream_id, aggregate) DO UPDATE
        SET fingerprint = excluded.fingerprint, version = excluded.version, state = excluded.state
        WHERE n.version <= excluded.version
    ) SELECT stream_id FROM given WHERE NOT free"""
    # Sorted, so that a follower and a rebuild, which may run at once, write in the same order.
    rows = sorted((*msgspec.structs.astuple(each), stream_lock(each.stream_id)) for each in snapshots)
    held = await db.column(sql, *zip(*rows, strict=True), db.schema if inline else None) if rows else []
    return [snapshot for snapshot in snapshots if snapshot.stream_id in held]


async def begin_index(db: Statements, index: Index, token: UUID) -> None:
    sql = "INSERT INTO {schema}.indexes VALUES ($1, $2, false, $3) ON CONFLICT (name) DO UPDATE SET rebuild = $3"
    await db.fetch(sql, index.name, index.event_types, token)


async def complete_indexes(db: Untimed, names: list[str], token: UUID) -> list[str]:
    """Returns those that still had the token."""
    sql = "UPDATE {schema}.indexes SET complete = true, rebuild = NULL WHERE name = ANY ($1) AND rebuild = $2"
    return await db.column(f"{sql} RETURNING name", names, token)


async def retire_indexes(db: Untimed, prefix: str, rebuilt: Index, kept: list[Index]) -> None:
    """Forget the indexes that other code kept in the rows which a rebuild has overwritten."""
    sql = "DELETE FROM {schema}.indexes WHERE starts_with(name, $1) AND event_types && $2::text[] AND name <> ALL ($3)"
    await db.fetch(sql, prefix, rebuilt.event_types, [index.name for index in kept])


async def clear_tags(db: Untimed, types: Sequence[str]) -> int:
    """Returns how many events are to be tagged again."""
    await db.fetch("DELETE FROM {schema}.event_tags WHERE type = ANY ($1)", types)
    return int(await db.value("SELECT count(*) FROM {schema}.events WHERE type = ANY ($1)", types))


async def events_of_types(
    side: SideConnection, types: Sequence[str], page_bytes: int
) -> AsyncIterator[dict[int, StoredEvent]]:
    """A cursor counts only rows, so it finds the events and another statement reads them."""
    find = "SELECT stream_id, version FROM {schema}.events WHERE type = ANY ($1)"
    read = "SELECT * FROM {schema}.events_page($1, $2, $3)"
    async for wanted in side.scan(find, types, rows=_EVENTS_AT_ONCE):
        while wanted and (rows := await side.untimed.fetch(read, *zip(*wanted, strict=True), page_bytes)):
            del wanted[: rows[-1]["place"]]
            yield {number: StoredEvent(*columns) for _, number, *columns in rows}


async def store_tags(db: Untimed, tagged: list[tuple[str, int, StoredEvent]]) -> None:
    sql = """INSERT INTO {schema}.event_tags (tag, number, type, stream_id, version)
        SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[], $4::text[], $5::bigint[]) ON CONFLICT DO NOTHING"""
    if rows := [(tag, number, event.type, event.stream_id, event.version) for tag, number, event in tagged]:
        await db.fetch(sql, *zip(*rows, strict=True))


async def create_found_keys(db: Statements) -> None:
    await db.fetch("""CREATE TEMPORARY TABLE bus_found_keys (
        stream_id text COLLATE "C" PRIMARY KEY, version bigint NOT NULL, key text COLLATE "C"
    ) ON COMMIT DROP""")


def streams_without_found_key(side: SideConnection, others: list[str]) -> AsyncIterator[list[FoundStream]]:
    sql = f"""SELECT {_STREAM} FROM {{schema}}.streams s LEFT JOIN pg_temp.bus_found_keys f ON f.stream_id = s.id
        WHERE {_NOT_OTHERS} AND f.version IS DISTINCT FROM s.version"""
    return side.scan(sql, others, rows=_STREAMS_AT_ONCE)


async def store_found_keys(db: Statements, found: Iterable[tuple[str, int, str | None]]) -> None:
    sql = """INSERT INTO pg_temp.bus_found_keys SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[])
        ON CONFLICT (stream_id) DO UPDATE SET version = excluded.version, key = excluded.key"""
    await db.fetch(sql, *zip(*found, strict=True))


async def try_lock_keys(side: SideConnection) -> bool:
    """Loads go on. Commits that change a key queue behind this, even while it waits, so it soon gives up."""
    return await side.try_lock("""SET LOCAL lock_timeout = '200ms';
        LOCK TABLE {schema}.natural_keys IN EXCLUSIVE MODE; SET LOCAL lock_timeout = 0""")


async def shared_found_keys(db: Untimed) -> list[tuple[str, str, str, int]]:
    """The first key that several streams have, two of those streams, and how many such keys there are."""
    return await db.fetch("""SELECT key, min(stream_id), max(stream_id), count(*) OVER () FROM pg_temp.bus_found_keys
        WHERE key IS NOT NULL GROUP BY key HAVING count(*) > 1 ORDER BY key LIMIT 1""")


async def use_found_keys(db: Untimed, aggregate: str) -> None:
    drop = """DELETE FROM {schema}.natural_keys k WHERE aggregate = $1
        AND NOT EXISTS (SELECT FROM pg_temp.bus_found_keys f WHERE f.stream_id = k.stream_id AND f.key = k.key)"""
    add = """INSERT INTO {schema}.natural_keys (aggregate, key, stream_id)
        SELECT $1::text, key, stream_id FROM pg_temp.bus_found_keys WHERE key IS NOT NULL ON CONFLICT DO NOTHING"""
    await db.fetch(drop, aggregate)
    await db.fetch(add, aggregate)
