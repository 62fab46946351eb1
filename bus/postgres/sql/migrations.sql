-- The record of applied migrations.

-- name: has_migrations
SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1),
       EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'migrations'),
       current_setting('server_version_num')::integer, current_setting('server_encoding');

-- name: applied_migrations
SELECT coalesce(max(version), 0), coalesce(max(needs_code), 0) FROM {schema}.migrations;

-- name: lock_migrations
SELECT pg_advisory_xact_lock(hashtextextended($1::text || ' migrations', 0));

-- name: create_migrations
CREATE TABLE IF NOT EXISTS {schema}.migrations (
    version integer PRIMARY KEY,
    name text NOT NULL,
    needs_code integer NOT NULL, -- Code that knows fewer migrations than this must not use the schema.
    applied_at timestamptz NOT NULL DEFAULT now()
);
