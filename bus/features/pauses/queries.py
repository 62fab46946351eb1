"""What is paused, for the workers and for an operator."""

from typing import Literal, NamedTuple

from msgspec import Struct

from bus.postgres.statements import Statements

Kind = Literal["handler", "queue"]
POLL = 0.5
"""How often each worker looks at what is paused."""
_LONGEST_INTERVAL = 30


class Pause(NamedTuple):
    kind: Kind
    name: str
    next_probe: float | None
    """In how many seconds a message is to be tried. None if an operator paused it."""
    probes: int


class Standing(Struct, frozen=True):
    """A handler or a queue that is paused, or a handler that has messages set aside."""

    kind: Kind
    name: str
    paused_for: float | None
    error: str | None
    """None unless an error policy paused it."""
    next_probe: float | None
    waiting: int
    oldest_age: float | None

    @property
    def state(self) -> str:
        if self.paused_for is None:
            return "draining"
        return "paused by an error" if self.error else "paused by an operator"


async def look(db: Statements, service: str) -> tuple[list[Pause], list[tuple[str, str]]]:
    """The pauses, and each handler and queue that has messages set aside. It reads one row of each backlog."""
    sql = """WITH RECURSIVE backlogs AS (
        (SELECT handler, queue FROM {schema}.set_aside WHERE service = $1 ORDER BY handler, queue LIMIT 1)
        UNION ALL SELECT s.* FROM backlogs b, LATERAL (
            SELECT handler, queue FROM {schema}.set_aside
            WHERE service = $1 AND (service, handler, queue) > ($1, b.handler, b.queue) ORDER BY handler, queue LIMIT 1
        ) s
    ) SELECT ARRAY(
        SELECT (kind, name, CASE WHEN error IS NOT NULL THEN extract(epoch FROM probe_at - now())::float8 END, probes)
        FROM {schema}.pauses WHERE service = $1
    ), ARRAY(SELECT (handler, queue) FROM backlogs)"""
    [(pauses, backlogs)] = await db.fetch(sql, service)
    return [Pause(*row) for row in pauses], [(handler, queue) for handler, queue in backlogs]


async def standings(db: Statements, service: str) -> list[Standing]:
    sql = """SELECT coalesce(p.kind, 'handler'), coalesce(p.name, s.handler),
        extract(epoch FROM now() - p.since)::float8, p.error,
        CASE WHEN p.error IS NOT NULL THEN greatest(extract(epoch FROM p.probe_at - now()), 0)::float8 END,
        coalesce(s.waiting, 0), extract(epoch FROM now() - s.oldest)::float8
    FROM (SELECT * FROM {schema}.pauses WHERE service = $1) p FULL JOIN (
        SELECT handler, count(*) AS waiting, min(created_at) AS oldest FROM {schema}.set_aside
        WHERE service = $1 GROUP BY handler
    ) s ON p.kind = 'handler' AND p.name = s.handler ORDER BY p.since, s.oldest"""
    return [Standing(*row) for row in await db.fetch(sql, service)]


async def pause(db: Statements, service: str, kind: Kind, name: str) -> None:
    """For an operator. It replaces a policy's pause, so that no message is tried any more."""
    sql = """INSERT INTO {schema}.pauses (service, kind, name) VALUES ($1, $2, $3)
        ON CONFLICT (service, kind, name) DO UPDATE SET error = NULL"""
    await db.fetch(sql, service, kind, name)


async def resume(db: Statements, service: str, kind: Kind, name: str) -> bool:
    sql = "DELETE FROM {schema}.pauses WHERE (service, kind, name) = ($1, $2, $3) RETURNING 1"
    return bool(await db.fetch(sql, service, kind, name))


async def skip_first(db: Statements, service: str, handler: str) -> bool:
    sql = """UPDATE {schema}.pauses SET skips = true, probe_at = now()
        WHERE (service, kind, name) = ($1, 'handler', $2) AND error IS NOT NULL RETURNING 1"""
    return bool(await db.fetch(sql, service, handler))


async def note_error(db: Statements, service: str, handler: str, error: str) -> None:
    sql = """INSERT INTO {schema}.pauses AS p (service, kind, name, error) VALUES ($1, 'handler', $2, $3)
        ON CONFLICT (service, kind, name) DO UPDATE SET error = $3 WHERE p.error IS NOT NULL"""
    await db.fetch(sql, service, handler, error)


async def note_recovery(db: Statements, service: str, handler: str, queues: list[str]) -> None:
    """`queues` are those from which the handler has messages set aside."""
    sql = """WITH ended AS (
        DELETE FROM {schema}.pauses WHERE (service, kind, name) = ($1, 'handler', $2) AND error IS NOT NULL RETURNING 1
    ) UPDATE {schema}.set_aside SET follows_recovery = true
    WHERE (service, handler) = ($1, $2) AND EXISTS (SELECT FROM ended) AND (queue, id) IN (
        SELECT q, (SELECT min(id) FROM {schema}.set_aside WHERE (service, handler, queue) = ($1, $2, q))
        FROM unnest($3::text[]) q
    )"""
    await db.fetch(sql, service, handler, queues)


async def claim_probe(db: Statements, service: str, handler: str) -> bool | None:
    """None unless it is this worker's turn to try a message. Then, whether an operator wants that one skipped."""
    sql = f"""UPDATE {{schema}}.pauses p SET probes = p.probes + 1, skips = false,
        probe_at = now() + make_interval(secs => least(2 ^ least(p.probes + 1, 10), {_LONGEST_INTERVAL}))
    FROM (SELECT skips FROM {{schema}}.pauses WHERE (service, kind, name) = ($1, 'handler', $2) FOR UPDATE) was
    WHERE (p.service, p.kind, p.name) = ($1, 'handler', $2) AND p.error IS NOT NULL AND p.probe_at <= now()
    RETURNING was.skips"""
    return next(iter(await db.column(sql, service, handler)), None)


async def has_older_workers(db: Statements, service: str) -> bool:
    """Those of storage formats 4 and 5 know nothing of pauses."""
    sql = "SELECT EXISTS (SELECT FROM {schema}.nodes WHERE service = $1 AND is_worker AND release IS NULL)"
    return bool(await db.value(sql, service))
