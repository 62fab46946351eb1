"""The record of which tags, natural keys and inline projections cover every stored event."""

from bus.loops import Backoff
from bus.model.indexes import Index
from bus.postgres.database import Database
from bus.postgres.statements import Statements
from bus.telemetry.logs import log


async def declare_indexes(database: Database, indexes: list[Index]) -> list[str]:
    """Record the indexes that this code keeps. Returns the names of those that miss stored events."""
    if not indexes:
        return []
    known = dict(await database.fetch("SELECT name, event_types FROM {schema}.indexes"))
    for index in indexes:
        if index.name not in known:
            sql = "INSERT INTO {schema}.indexes VALUES ($1, $2, false) ON CONFLICT (name) DO NOTHING"
            await database.fetch(sql, index.name, index.event_types)
        elif not set(index.event_types) <= set(known[index.name]):
            # Stored events of a type that it did not cover are missing from it.
            sql = """UPDATE {schema}.indexes i SET event_types = $2, complete = complete AND NOT EXISTS (
                SELECT FROM {schema}.events e WHERE e.type = ANY ($2) AND e.type <> ALL (i.event_types)
            ) WHERE name = $1"""
            async with database.dedicated() as db:  # It may read every event, once.
                await db.fetch(sql, index.name, sorted({*known[index.name], *index.event_types}))
    if not (incomplete := await incomplete_among(database, indexes)):
        return []
    # From now on a writer that lacks an index deletes its row. One that began earlier must be seen instead.
    if not await outwait_appends(database, database.settings.lock_timeout):
        # The open transaction may be the caller's own, so waiting on could never end.
        log.warning("An open transaction has appended events. If it runs older code, run `bus rebuild` after it")
    # An index needs no rebuild if no event of its types has been stored.
    sql = """UPDATE {schema}.indexes i SET complete = true WHERE name = $1 AND NOT complete
        AND NOT EXISTS (SELECT FROM {schema}.events e WHERE e.type = ANY (i.event_types))"""
    async with database.dedicated() as db:
        for name in incomplete:
            await db.fetch(sql, name)
    return await incomplete_among(database, indexes)


async def incomplete_among(db: Statements, indexes: list[Index]) -> list[str]:
    sql = """SELECT wanted FROM unnest($1::text[]) wanted
        WHERE NOT EXISTS (SELECT FROM {schema}.indexes i WHERE i.name = wanted AND i.complete)"""
    return await db.column(sql, [index.name for index in indexes])


async def unbuilt_indexes(database: Database, indexes: list[Index]) -> list[str]:
    """Those that a worker would find incomplete, without declaring them as it would."""
    sql = """SELECT coalesce((SELECT complete FROM {schema}.indexes WHERE name = $1),
        NOT EXISTS (SELECT FROM {schema}.events WHERE type = ANY ($2)))"""
    async with database.dedicated() as db:  # It may read every event.
        return [index.name for index in indexes if not await db.value(sql, index.name, index.event_types)]


async def outwait_appends(db: Statements, seconds: float | None) -> bool:
    """Wait for the transactions that have appended so far to end. False if some outlast `seconds`."""
    sql = """SELECT (l.virtualtransaction, l.pid)::text FROM pg_locks l
        WHERE l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
          AND l.relation = (quote_ident($1) || '.events')::regclass AND l.mode = 'RowExclusiveLock' """
    backoff, earlier = Backoff(seconds), set(await db.column(sql, db.schema))
    while earlier and await backoff.wait():
        earlier &= set(await db.column(sql, db.schema))
    return not earlier
