-- The load and the commit, and what a transaction needs around them.

-- name: load_group
SELECT * FROM {schema}.load_group($1, $2, $3, $4, $5);

-- name: commit_group
SELECT * FROM {schema}.commit_group($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14);

-- name: take_locks
SELECT {schema}.take_locks($1, $2);

-- name: lock_is_free
SELECT pg_try_advisory_xact_lock(hashtextextended($1::text || $2::text, 0));

-- name: inbox_token
SELECT token FROM {schema}.inbox WHERE message_key = $1 AND subscriber = $2;

-- name: label_transaction
-- If this process freezes, the label lets another end the transaction and free its locks.
SELECT pg_backend_pid(), now(), set_config('application_name', 'bus ' || $1::uuid, true);

-- name: end_abandoned
-- The start time tells the transaction from any later one in the same backend.
SELECT pg_terminate_backend(a.pid)
FROM pg_stat_activity a JOIN unnest($1::integer[], $2::timestamptz[]) t (pid, began)
  ON a.pid = t.pid AND a.xact_start = t.began;

-- name: probe_writes
-- Changes nothing, but a server that is read-only refuses it.
DELETE FROM {schema}.nodes WHERE false;

-- name: transaction_id
SELECT pg_current_xact_id()::text::bigint;

-- name: ended_transactions
SELECT id FROM unnest($1::bigint[]) id WHERE pg_xact_status(id::text::xid8) IS DISTINCT FROM 'in progress';

-- name: describe_session
SELECT pg_backend_pid(), current_setting('default_transaction_isolation');

-- name: declare_index
INSERT INTO {schema}.indexes (name, event_types, complete) VALUES ($1, $2, false) ON CONFLICT (name) DO NOTHING;

-- name: complete_unused_index
-- An index needs no rebuild if no event of its types has been stored.
UPDATE {schema}.indexes i SET complete = true
WHERE name = $1 AND NOT complete AND NOT EXISTS (SELECT FROM {schema}.events e WHERE e.type = ANY (i.event_types));

-- name: known_indexes
SELECT name, event_types, complete FROM {schema}.indexes;

-- name: widen_index
-- Stored events of a type that it did not cover are missing from it.
UPDATE {schema}.indexes i SET event_types = $2, complete = complete AND NOT EXISTS (
    SELECT FROM {schema}.events e WHERE e.type = ANY ($2) AND e.type <> ALL (i.event_types)
) WHERE name = $1;
