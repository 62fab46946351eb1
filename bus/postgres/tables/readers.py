"""Which worker reads each of a service's queues, and which workers there are."""

from typing import NamedTuple
from uuid import UUID

from bus.postgres.statements import Statements


class Peer(NamedTuple):
    id: UUID
    release: str | None
    """None for a worker of an older storage format, which reads every queue regardless."""
    queues: list[str]
    """Those that it would read."""
    consumed: list[str]
    """Those that it is consuming from RabbitMQ, or reads with no broker at all."""
    is_fit: bool


class Lease(NamedTuple):
    queue: str
    node: UUID
    term: int
    previous: UUID | None
    has_let_go: bool


async def look(db: Statements, service: str, me: Peer) -> tuple[list[Peer], list[Lease]]:
    """Say how this worker is, and get the service's workers and leases."""
    sql = """WITH said AS (
        UPDATE {schema}.nodes SET release = $3, queues = $4, consumed = $5, is_fit = $6
        WHERE id = $2 AND (release, queues, consumed, is_fit) IS DISTINCT FROM ($3, $4, $5, $6)
    ) SELECT
        ARRAY(SELECT (id, release, queues, consumed, is_fit) FROM {schema}.nodes WHERE service = $1 AND is_worker),
        ARRAY(SELECT (queue, node, term, previous, has_let_go) FROM {schema}.readers WHERE service = $1)"""
    [(peers, leases)] = await db.fetch(sql, service, *me)
    return [Peer(*row) for row in peers], [Lease(*row) for row in leases]


async def take(db: Statements, service: str, node: UUID, queues: list[str]) -> None:
    """Those whose reader is gone. One statement, so that one worker inherits them all."""
    sql = """INSERT INTO {schema}.readers AS r (service, queue, node)
        SELECT $1, queue, $2 FROM unnest($3::text[]) queue ORDER BY queue
        ON CONFLICT (service, queue) DO UPDATE SET node = $2, term = r.term + 1, previous = r.node
        WHERE NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = r.node)"""
    await db.fetch(sql, service, node, queues)


async def give(db: Statements, service: str, lease: Lease, heir: UUID, *, has_let_go: bool) -> None:
    sql = """UPDATE {schema}.readers SET node = $4, term = term + 1, previous = node, has_let_go = $5
        WHERE service = $1 AND queue = $2 AND term = $3"""
    await db.fetch(sql, service, lease.queue, lease.term, heir, has_let_go)


async def inherit(db: Statements, service: str, lease: Lease, *, consumes: bool) -> None:
    await db.fetch("SELECT {schema}.inherit_queue($1, $2, $3, $4)", service, lease.queue, lease.term, consumes)


async def forget_previous(db: Statements, service: str, lease: Lease) -> None:
    sql = "UPDATE {schema}.readers SET previous = NULL WHERE service = $1 AND queue = $2 AND term = $3"
    await db.fetch(sql, service, lease.queue, lease.term)


async def let_go(db: Statements, service: str, node: UUID, queues: list[str]) -> None:
    sql = "UPDATE {schema}.readers SET has_let_go = true WHERE service = $1 AND node = $2 AND queue = ANY ($3)"
    await db.fetch(sql, service, node, queues)


async def with_other_heirs(db: Statements, node: UUID) -> set[UUID]:
    """Earlier readers whose queues another live worker has taken or is about to take, and this one has not."""
    sql = """SELECT r.previous FROM {schema}.readers r JOIN {schema}.nodes n ON n.id = r.node
        UNION SELECT r.node FROM {schema}.readers r
        JOIN {schema}.nodes n ON n.service = r.service AND n.id <> r.node AND r.queue = ANY (n.queues)
        EXCEPT SELECT r.previous FROM {schema}.readers r WHERE r.node = $1"""
    return set(await db.column(sql, node))
