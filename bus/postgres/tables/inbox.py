"""The inbox, apart from what the load and the commit do with it."""

from collections.abc import Iterable

from bus.model.unit import InboxKey, InboxMark, inbox_lock
from bus.postgres.outages import Outage
from bus.postgres.statements import Statements
from bus.postgres.tables.expiry import delete_expired


async def is_unlocked(db: Statements, mark: InboxMark) -> bool:
    """A standby cannot tell: it sees none of the primary's locks, and may not have replayed the commit yet."""
    sql = "SELECT NOT pg_is_in_recovery() AND pg_try_advisory_xact_lock(hashtextextended($1::text || $2::text, 0))"
    return bool(await db.value(sql, db.schema, inbox_lock(mark)))


async def tokens_of(db: Statements, mark: InboxMark | InboxKey) -> list[int]:
    sql = "SELECT token, {schema}.await_standby() FROM {schema}.inbox WHERE message_key = $1 AND subscriber = $2"
    return await db.column(sql, mark.message, mark.subscriber)


async def require_durable(db: Statements, marks: Iterable[InboxMark | InboxKey]) -> None:
    """For a duplicate found inside a transaction. That will roll back, so it never waits for the standby."""
    for mark in marks:
        if await tokens_of(db, mark):
            return
    raise Outage("The inbox no longer has this message, as after a failover.")


async def expire(db: Statements, limit: int) -> int:
    return await delete_expired(db, "inbox", limit)
