"""Deleting the rows of a table that are past their `expires_at`."""

from bus.postgres.statements import Statements


async def delete_expired(db: Statements, table: str, limit: int) -> int:
    """The oldest first, passing over any that are locked. Returns how many. `table` is one of the bus's own names."""
    sql = f"""WITH expired AS (
        DELETE FROM {{schema}}.{table} WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM {{schema}}.{table} WHERE expires_at < now() ORDER BY expires_at LIMIT $1
            FOR UPDATE SKIP LOCKED
        )) RETURNING 1
    ) SELECT count(*) FROM expired"""
    return int(await db.value(sql, limit))
