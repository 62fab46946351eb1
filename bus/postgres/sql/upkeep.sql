-- Who is alive, taking over from those who are not, and cleaning the inbox.

-- name: heartbeat
INSERT INTO {schema}.nodes (id, service, is_worker, host, backend_pid) VALUES ($1, $2, $3, $4, $5)
ON CONFLICT (id) DO UPDATE SET seen_at = now(), backend_pid = excluded.backend_pid;

-- name: leave
DELETE FROM {schema}.nodes WHERE id = $1;

-- name: remove_dead_nodes
-- A killed process is known by its missing connection. A frozen or cut-off one takes the whole lease.
-- Its open transactions are ended, since they hold locks; that is possible only for one's own role.
WITH dead AS (
    DELETE FROM {schema}.nodes n
    WHERE id <> $1 AND (
        seen_at < now() - make_interval(secs => $2)
        OR (seen_at < now() - make_interval(secs => $3) AND backend_pid IS NOT NULL
            AND NOT EXISTS (SELECT FROM pg_stat_activity a WHERE a.pid = n.backend_pid))
    )
    RETURNING id, host, is_worker
)
SELECT id, host, is_worker, (
    SELECT count(pg_terminate_backend(a.pid)) FROM pg_stat_activity a
    WHERE dead.is_worker AND a.application_name = 'bus ' || dead.id AND a.usename = current_user
) FROM dead;

-- name: release_orphans
WITH released AS (
    UPDATE {schema}.queued q SET owner = NULL, lost = lost + 1
    WHERE owner IS NOT NULL AND NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = q.owner)
    RETURNING 1
)
SELECT count(*) FROM released;

-- name: expire_inbox
WITH expired AS (
    DELETE FROM {schema}.inbox WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM {schema}.inbox WHERE expires_at < now()
        ORDER BY expires_at LIMIT $1 FOR UPDATE SKIP LOCKED
    ))
    RETURNING 1
)
SELECT count(*) FROM expired;
