-- For bus.testing, on a schema that it made itself.

-- name: unsettled
-- A row stays in `queued` until all that it caused is committed, so nothing is ever between two queues.
SELECT EXISTS (SELECT FROM {schema}.queued WHERE queue = ANY ($1::text[])), (SELECT count(*) FROM {schema}.events);

-- name: waiting_scheduled
SELECT message_key, subscriber, envelope, body FROM {schema}.scheduled ORDER BY due_at, id;

-- name: hasten_scheduled
-- All move by the same amount, which keeps their order.
UPDATE {schema}.scheduled SET due_at = due_at - coalesce(
    make_interval(secs => $1),
    (SELECT make_interval(secs => greatest(extract(epoch FROM max(due_at) - now()), 0) + 1) FROM {schema}.scheduled)
);

-- name: use_test_schema
SET LOCAL search_path = {schema}, public;

-- name: drop_test_schema
DROP SCHEMA IF EXISTS {schema} CASCADE;
