-- Making derived data again from the events.

-- name: lock_rebuild
SELECT pg_advisory_xact_lock(hashtextextended($1::text || ' ' || $2::text, 0));

-- name: hold_checkpoint
SELECT position FROM {schema}.checkpoints WHERE name = $1 FOR UPDATE;

-- name: reserve_checkpoint
UPDATE {schema}.checkpoints
SET position = $2, error = NULL, updated_at = clock_timestamp(),
    rebuild_until = clock_timestamp() + make_interval(secs => $3)
WHERE name = $1;

-- name: free_checkpoint
UPDATE {schema}.checkpoints SET rebuild_until = NULL WHERE name = $1;

-- name: tables_written
-- Which of the tables with these ids this transaction has changed, emptied or dropped.
SELECT DISTINCT relation::bigint FROM pg_locks
WHERE pid = pg_backend_pid() AND relation::bigint = ANY ($1::bigint[])
  AND mode NOT IN ('AccessShareLock', 'RowShareLock');

-- name: table_ids
SELECT c.oid::bigint, c.relname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE n.nspname = $1 AND c.relname = ANY ($2::text[]);

-- name: begin_index
INSERT INTO {schema}.indexes (name, event_types, complete, rebuild) VALUES ($1, $2, false, $3)
ON CONFLICT (name) DO UPDATE SET rebuild = excluded.rebuild;

-- name: appending_transactions
SELECT l.virtualtransaction, l.pid FROM pg_locks l
WHERE l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
  AND l.relation = (quote_ident($1) || '.events')::regclass AND l.mode = 'RowExclusiveLock';

-- name: complete_indexes
UPDATE {schema}.indexes SET complete = true, rebuild = NULL WHERE name = ANY ($1) AND rebuild = $2 RETURNING name;

-- name: retire_indexes
-- What other code kept in the same rows has been overwritten.
DELETE FROM {schema}.indexes WHERE starts_with(name, $1) AND event_types && $2::text[] AND name <> ALL ($3);

-- name: count_streams
SELECT count(*) FROM {schema}.streams WHERE aggregate IS NULL OR aggregate <> ALL ($1);

-- name: page_streams
SELECT s.id, s.aggregate, (SELECT type FROM {schema}.events WHERE stream_id = s.id AND version = 1)
FROM {schema}.streams s WHERE s.id > $2 AND (s.aggregate IS NULL OR s.aggregate <> ALL ($1))
ORDER BY s.id LIMIT $3;

-- name: count_events
SELECT count(*) FROM {schema}.events WHERE type = ANY ($1);

-- name: clear_tags
DELETE FROM {schema}.event_tags WHERE type = ANY ($1);

-- name: events_of_types
SELECT number, stream_id, version, type, data::text, "timestamp", causation_id, correlation_id
FROM {schema}.events WHERE type = ANY ($1);

-- name: store_tags
INSERT INTO {schema}.event_tags (tag, number, type, stream_id, version)
SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[], $4::text[], $5::bigint[])
ON CONFLICT DO NOTHING;

-- name: create_found_keys
CREATE TEMPORARY TABLE bus_found_keys (
    stream_id text COLLATE "C" PRIMARY KEY, version bigint NOT NULL, key text COLLATE "C"
) ON COMMIT DROP;

-- name: streams_without_found_key
SELECT s.id, s.aggregate, (SELECT type FROM {schema}.events WHERE stream_id = s.id AND version = 1), s.version
FROM {schema}.streams s LEFT JOIN pg_temp.bus_found_keys f ON f.stream_id = s.id
WHERE (s.aggregate IS NULL OR s.aggregate <> ALL ($1)) AND f.version IS DISTINCT FROM s.version;

-- name: store_found_keys
INSERT INTO pg_temp.bus_found_keys SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[])
ON CONFLICT (stream_id) DO UPDATE SET version = excluded.version, key = excluded.key;

-- name: lock_natural_keys
-- Loads go on. Commits that change a key queue behind this, even while it waits, so it soon gives up.
SET LOCAL lock_timeout = '200ms';
LOCK TABLE {schema}.natural_keys IN EXCLUSIVE MODE;
SET LOCAL lock_timeout = 0;

-- name: shared_found_keys
SELECT key, min(stream_id), max(stream_id), count(*) OVER () FROM pg_temp.bus_found_keys
WHERE key IS NOT NULL GROUP BY key HAVING count(*) > 1 ORDER BY key LIMIT 1;

-- name: drop_wrong_keys
DELETE FROM {schema}.natural_keys k WHERE aggregate = $1
AND NOT EXISTS (SELECT FROM pg_temp.bus_found_keys f WHERE f.stream_id = k.stream_id AND f.key = k.key);

-- name: add_found_keys
INSERT INTO {schema}.natural_keys (aggregate, key, stream_id)
SELECT $1::text, key, stream_id FROM pg_temp.bus_found_keys WHERE key IS NOT NULL
ON CONFLICT DO NOTHING;
