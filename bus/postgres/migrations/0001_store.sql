-- The event store, the inbox, the outbox and the queues. search_path is the bus's schema.
-- Keys are compared as bytes (COLLATE "C"): it is faster, and no C library upgrade can reorder them.

CREATE TABLE streams (
    id text COLLATE "C" PRIMARY KEY,
    aggregate text,
    version bigint NOT NULL,
    archived boolean NOT NULL DEFAULT false
) WITH (fillfactor = 80); -- Room on the page lets an append update the version without touching the index.

-- Taken while the stream's and the tags' locks are held, so within one stream or tag it is commit order.
CREATE SEQUENCE event_numbers;

CREATE TABLE events (
    stream_id text COLLATE "C" NOT NULL,
    version bigint NOT NULL,
    number bigint NOT NULL,
    "timestamp" timestamptz NOT NULL,
    type text NOT NULL,
    data json NOT NULL, -- Not jsonb, which refuses \u0000 and rewrites numbers.
    causation_id text,
    correlation_id text,
    PRIMARY KEY (stream_id, version)
);

CREATE TABLE event_tags (
    tag text COLLATE "C" NOT NULL,
    number bigint NOT NULL,
    type text NOT NULL,
    stream_id text COLLATE "C" NOT NULL,
    version bigint NOT NULL,
    PRIMARY KEY (tag, number)
);

-- Across streams, a lower number can commit after a higher one, so ordered readers cannot page by it.
-- An event waits here until a reader moves it to event_log, which gives it a position after its commit.
CREATE TABLE unpositioned_events (
    number bigint PRIMARY KEY,
    stream_id text COLLATE "C" NOT NULL,
    version bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false);

CREATE TABLE event_log (
    position bigint PRIMARY KEY,
    stream_id text COLLATE "C" NOT NULL,
    version bigint NOT NULL
);

CREATE TABLE checkpoints (
    name text PRIMARY KEY,
    position bigint NOT NULL DEFAULT 0,
    error text, -- Why the reader is paused at the event after `position`.
    owner uuid, -- The node that runs it. That only spares the others; the lock on this row decides.
    rebuild_until timestamptz, -- Workers, whose code may be older, leave it to a rebuild until then.
    updated_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE snapshots (
    stream_id text COLLATE "C" NOT NULL,
    aggregate text COLLATE "C" NOT NULL,
    fingerprint text NOT NULL,
    version bigint NOT NULL,
    state json NOT NULL,
    PRIMARY KEY (stream_id, aggregate)
) WITH (fillfactor = 80);

CREATE TABLE natural_keys (
    aggregate text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    stream_id text COLLATE "C" NOT NULL,
    PRIMARY KEY (aggregate, key)
);

-- The tags, natural keys and inline projections that cover every stored event of their types.
CREATE TABLE indexes (
    name text PRIMARY KEY,
    event_types text[] NOT NULL,
    complete boolean NOT NULL,
    rebuild uuid -- Set as a rebuild begins. If it is still here at the end, no writer has left a hole since.
);

CREATE TABLE inbox (
    message_key bytea NOT NULL,
    subscriber text COLLATE "C" NOT NULL,
    token bigint NOT NULL, -- Lets a writer whose connection broke tell its own commit from another's.
    handled_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL,
    record text,
    response bytea,
    PRIMARY KEY (message_key, subscriber)
);
CREATE INDEX inbox_expiry ON inbox (expires_at);

-- Running processes. Their rows only decide who does the work; no guarantee rests on them.
CREATE TABLE nodes (
    id uuid PRIMARY KEY,
    service text NOT NULL,
    is_worker boolean NOT NULL,
    host text NOT NULL,
    backend_pid integer,
    seen_at timestamptz NOT NULL DEFAULT now()
);

-- These tables are near empty in good times, so the default of a share of their size would vacuum
-- too late after a backlog. Truncating them would take a lock that stops every commit.
CREATE SEQUENCE outbox_ids;
CREATE TABLE outbox (
    owner uuid NOT NULL,
    id bigint NOT NULL DEFAULT nextval('outbox_ids'),
    created_at timestamptz NOT NULL DEFAULT now(),
    destination text COLLATE "C" NOT NULL,
    envelope text NOT NULL,
    body bytea NOT NULL,
    error text,
    PRIMARY KEY (owner, destination, id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false);

CREATE TABLE queued (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    created_at timestamptz NOT NULL DEFAULT now(),
    owner uuid,
    lost integer NOT NULL DEFAULT 0, -- Workers that died holding it.
    crashes integer NOT NULL DEFAULT 0, -- Watched runs that never ended.
    queue text COLLATE "C" NOT NULL,
    subscriber text, -- Set when only one handler is to run, as for a retry.
    envelope text NOT NULL,
    body bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false);
CREATE INDEX queued_waiting ON queued (queue, id) WHERE owner IS NULL;
CREATE INDEX queued_held ON queued (owner) WHERE owner IS NOT NULL;

CREATE TABLE scheduled (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    due_at timestamptz NOT NULL,
    message_key bytea NOT NULL,
    destination text NOT NULL,
    subscriber text,
    envelope text NOT NULL,
    body bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false);
CREATE INDEX scheduled_due ON scheduled (due_at, id);
CREATE INDEX scheduled_message ON scheduled (message_key);

CREATE TABLE dead_letters (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    failed_at timestamptz NOT NULL DEFAULT now(),
    digest bytea NOT NULL UNIQUE, -- Of id, subscriber, type and body: a redelivery makes no second row.
    message_key bytea NOT NULL,
    message_id text NOT NULL,
    message_type text NOT NULL,
    queue text,
    replay_to text NOT NULL,
    subscriber text,
    attempts integer NOT NULL,
    error_type text NOT NULL,
    error text NOT NULL,
    traceback text,
    envelope text NOT NULL,
    body bytea NOT NULL
);
CREATE INDEX dead_letters_message ON dead_letters (message_key);
