"""Which processes are alive."""

import socket
from uuid import UUID

from bus.postgres.database import Database
from bus.postgres.statements import Connection, Statements


async def beat(database: Database, connection: Connection | None, node: UUID, service: str, *, is_worker: bool) -> None:
    """On `connection`, whose end then shows that the process has died, or else on any."""
    sql = """INSERT INTO {schema}.nodes (id, service, is_worker, host, backend_pid) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (id) DO UPDATE SET seen_at = now(), backend_pid = excluded.backend_pid
        RETURNING pg_snapshot_xmin(pg_current_snapshot())"""
    pid = None if database.pooled or connection is None else connection.get_server_pid()
    arguments = (node, service, is_worker, socket.gethostname(), pid)
    found = await (database.fetch_on(connection, sql, arguments) if connection else database.fetch(sql, *arguments))
    database.durable_before = found[0][0]


async def leave(db: Statements, node: UUID) -> None:
    await db.fetch("DELETE FROM {schema}.nodes WHERE id = $1", node)


async def remove_dead(db: Statements, own_id: UUID, lease: float, grace: float) -> list[tuple[UUID, str]]:
    """Returns the id and host of each dead worker.

    A killed process is known by its missing connection, after `grace`. A frozen or cut-off one takes the whole
    lease. A worker's open transactions are ended, since they hold locks; that is possible only for one's own role.
    One that waits for the standby is left to finish.
    """
    sql = """WITH dead AS (
        DELETE FROM {schema}.nodes n WHERE id <> $1 AND (
            seen_at < now() - make_interval(secs => $2)
            OR (seen_at < now() - make_interval(secs => $3) AND backend_pid IS NOT NULL
                AND NOT EXISTS (SELECT FROM pg_stat_activity a WHERE a.pid = n.backend_pid))
        ) RETURNING id, host, is_worker
    ) SELECT id, host, (
        SELECT count(pg_terminate_backend(a.pid)) FROM pg_stat_activity a
        WHERE a.application_name = 'bus ' || dead.id AND a.usename = current_user
          AND a.wait_event IS DISTINCT FROM 'SyncRep'
    ) FROM dead WHERE is_worker"""
    return [(id, host) for id, host, _ in await db.fetch(sql, own_id, lease, grace)]
