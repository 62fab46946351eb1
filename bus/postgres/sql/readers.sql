-- Projections, subscriptions and async snapshots.

-- name: position_events
SELECT * FROM {schema}.position_events($1);

-- name: read_log
SELECT * FROM {schema}.read_log($1, $2, $3, $4, $5);

-- name: add_checkpoint
INSERT INTO {schema}.checkpoints (name, position) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING;

-- name: drop_checkpoint
DELETE FROM {schema}.checkpoints WHERE name = $1;

-- name: reader_checkpoints
-- `free` is whether the node $2 may run the reader.
SELECT name, position, error, owner, coalesce(rebuild_until < now(), true) AND (
    owner = $2 OR NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = c.owner)
) AS free
FROM {schema}.checkpoints c WHERE name = ANY ($1);

-- name: claim_checkpoint
-- A reader stays with one worker while that lives, so that what it sends leaves through one relay, in order.
SELECT position FROM {schema}.checkpoints c
WHERE name = $1 AND coalesce(rebuild_until < now(), true)
  AND (owner = $2 OR NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = c.owner))
FOR UPDATE SKIP LOCKED;

-- name: move_checkpoint
UPDATE {schema}.checkpoints SET position = $2, owner = $3, error = NULL, updated_at = clock_timestamp()
WHERE name = $1;

-- name: pause_checkpoint
UPDATE {schema}.checkpoints SET error = $3, owner = $4, updated_at = now() WHERE name = $1 AND position = $2;

-- name: limit_idle_transaction
-- For a frozen process that no other may, or is there to, cut off.
SELECT set_config('idle_in_transaction_session_timeout', $1, true);

-- name: check_transaction
SELECT 1;

-- name: enter_schema
-- Gives the path as it was, to put back.
WITH was AS MATERIALIZED (SELECT current_setting('search_path') AS path)
SELECT path, set_config('search_path', concat_ws(', ', quote_ident($1), nullif(path, '')), true) FROM was;

-- name: leave_schema
SELECT set_config('search_path', $1, true);

-- name: schema_exists
SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1);

-- name: share_projections
-- Gives those that a rebuild holds. Writers share the lock, so they do not wait for each other.
SELECT name FROM unnest($2::text[]) name
WHERE NOT pg_try_advisory_xact_lock_shared(hashtextextended($1::text || ' ' || name, 0));

-- name: incomplete_among
SELECT wanted FROM unnest($1::text[]) wanted
WHERE NOT EXISTS (SELECT FROM {schema}.indexes i WHERE i.name = wanted AND i.complete);

-- name: begin_inline
SAVEPOINT bus_inline;

-- name: undo_inline
ROLLBACK TO SAVEPOINT bus_inline;

-- name: end_inline
RELEASE SAVEPOINT bus_inline;

-- name: streams_in_log
-- The streams with events in a stretch of the log, but for those of the aggregates $3.
SELECT s.id, s.aggregate, (SELECT type FROM {schema}.events WHERE stream_id = s.id AND version = 1)
FROM (SELECT DISTINCT stream_id FROM {schema}.event_log WHERE position > $1 AND position <= $2) l,
    LATERAL (SELECT * FROM {schema}.streams WHERE id = l.stream_id OFFSET 0) s
WHERE s.aggregate IS NULL OR s.aggregate <> ALL ($3)
ORDER BY s.id;

-- name: store_snapshots
-- A commit writes inline snapshots in an order of its own, so waiting for one could deadlock. With $7 set to
-- the schema, a stream is written only if its lock is free; the others are returned.
WITH given AS MATERIALIZED (
    SELECT g.*, $7::text IS NULL OR pg_try_advisory_xact_lock(hashtextextended($7 || g.lock, 0)) AS free
    FROM unnest($1::text[], $2::text[], $3::text[], $4::bigint[], $5::text[], $6::text[])
        g (stream_id, aggregate, fingerprint, version, state, lock)
), stored AS (
    INSERT INTO {schema}.snapshots AS n (stream_id, aggregate, fingerprint, version, state)
    SELECT stream_id, aggregate, fingerprint, version, state::json FROM given WHERE free
    ON CONFLICT (stream_id, aggregate) DO UPDATE
    SET fingerprint = excluded.fingerprint, version = excluded.version, state = excluded.state
    WHERE n.version <= excluded.version
)
SELECT stream_id FROM given WHERE NOT free;
