"""The inbox entries of HTTP requests."""

from bus.model.unit import InboxKey
from bus.postgres.statements import Statements


async def keep_for(db: Statements, key: InboxKey, seconds: float) -> bool:
    """Keep an entry for at least this long. False if it has expired already."""
    sql = """UPDATE {schema}.inbox SET expires_at = greatest(expires_at, now() + make_interval(secs => $3))
        WHERE message_key = $1 AND subscriber = $2 RETURNING 1"""
    return bool(await db.fetch(sql, *key, seconds))
