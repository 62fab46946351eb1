"""Asking PostgreSQL, which counts for all workers, whether a throttled handler may start."""

from uuid import UUID

from bus.model.throttles import Throttle
from bus.postgres.statements import Statements


async def take_starts(
    db: Statements, service: str, throttle: Throttle, node: UUID, request: int, running: int, wanted: int
) -> tuple[int, float]:
    """How many may start, and the seconds until the first of them, or until it is worth asking again."""
    sql = "SELECT * FROM {schema}.take_starts($1, $2, $3, $4, $5, $6, $7, $8)"
    limits = throttle.concurrency, throttle.interval
    [(granted, delay)] = await db.fetch(sql, service, throttle.name, node, request, running, wanted, *limits)
    return granted, delay
