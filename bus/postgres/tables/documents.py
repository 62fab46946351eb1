"""The documents table, apart from the load and the commit."""

import asyncpg

from bus.errors import ConcurrencyException
from bus.postgres.statements import Statements


async def expire(db: Statements, limit: int) -> int:
    sql = """WITH gone AS (
        DELETE FROM {schema}.documents WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM {schema}.documents WHERE expires_at < now()
            ORDER BY expires_at LIMIT $1 FOR UPDATE SKIP LOCKED
        )) RETURNING 1
    ) SELECT count(*) FROM gone"""
    return int(await db.value(sql, limit))


def explain_refused_document(error: Exception) -> None:
    """Raises the bus's own exception for what only the write, and no check before it, can find."""
    if isinstance(error, asyncpg.PostgresError) and error.sqlstate == "BUS02":
        raise ConcurrencyException(error.args[0]) from None
