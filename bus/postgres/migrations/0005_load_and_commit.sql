-- needs code: 4
-- The load and the commit, as load_units and commit_units. load_group and commit_group stay for older workers.
--
-- A version does not identify a state: after a rollback, a failover or a restore, other events can take it. So both
-- routines also compare a `stamp`, which is the timestamp of the event at that version.

-- While ALTER TABLE waits for an open transaction, every commit of the running workers waits behind it. So it steps
-- aside again and again.
DO $$
DECLARE
    usual text := current_setting('lock_timeout');
BEGIN
    PERFORM set_config('lock_timeout', '100ms', true);
    LOOP
        BEGIN
            -- Tells one scheduling of a message from another with the same id.
            ALTER TABLE scheduled ADD COLUMN token bigint;
            -- For the order of a replay. `received_at` is by the monotonic clock of `node`, and compares with no other.
            ALTER TABLE dead_letters ADD COLUMN node uuid, ADD COLUMN received_at float8;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
    PERFORM set_config('lock_timeout', usual, true);
END $$;

CREATE TYPE wanted_stream AS (
    request integer, stream_id text, aggregate text, natural_key text, after bigint, fingerprint text, stamp timestamptz
);

-- STABLE gives every query in it one snapshot. Otherwise a command could find its id not yet in the
-- inbox, yet load the state that its own duplicate has just committed.
CREATE FUNCTION load_units(
    p_streams wanted_stream[], p_boundaries boundary_request[], p_inbox inbox_request[],
    p_indexes text[], p_page integer
) RETURNS TABLE (
    kind text, request integer, stream_id text, version bigint, type text, data text,
    "timestamp" timestamptz, causation_id text, correlation_id text, number bigint
) LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
AS $$
#variable_conflict use_column
BEGIN
    IF p_streams IS NOT NULL THEN
        RETURN QUERY
        WITH heads AS MATERIALIZED (
            SELECT r.request, s.id, s.version, s.aggregate, s.archived, snapshot.state, last.stamp,
                   coalesce(snapshot.version, known.after) AS after,
                   -- Unless it is recorded under the wanted aggregate, its first event says whose it is.
                   CASE WHEN (s.aggregate = r.aggregate) IS NOT TRUE THEN (
                       SELECT e.type FROM events e WHERE e.stream_id = s.id AND e.version = 1
                   ) END AS first_event
            FROM unnest(p_streams) r
            JOIN streams s ON s.id = CASE WHEN r.natural_key IS NULL THEN r.stream_id ELSE (
                SELECT k.stream_id FROM natural_keys k WHERE k.aggregate = r.aggregate AND k.key = r.natural_key
            ) END
            LEFT JOIN LATERAL (
                SELECT e."timestamp" AS stamp FROM events e WHERE e.stream_id = s.id AND e.version = s.version OFFSET 0
            ) last ON true
            -- The caller has the state at `after`. That counts only if it is of this stream, and of these events.
            CROSS JOIN LATERAL (
                SELECT CASE WHEN s.id = r.stream_id AND (r.stamp IS NULL OR r.stamp = CASE
                    WHEN r.after = s.version THEN last.stamp
                    ELSE (SELECT e."timestamp" FROM events e WHERE e.stream_id = s.id AND e.version = r.after)
                END) THEN r.after ELSE 0 END AS after OFFSET 0
            ) known
            LEFT JOIN LATERAL (
                SELECT n.version, n.state::text FROM snapshots n
                WHERE r.fingerprint IS NOT NULL AND n.stream_id = s.id AND n.aggregate = r.aggregate
                  AND n.fingerprint = r.fingerprint AND n.version > known.after AND n.version <= s.version
                LIMIT 1
            ) snapshot ON true
        )
        SELECT CASE WHEN h.archived THEN 'archived' ELSE 'stream' END, h.request, h.id, h.version,
               h.aggregate, h.state, h.stamp, h.first_event, NULL, h.after
        FROM heads h
        UNION ALL
        SELECT 'event', h.request, e.* FROM heads h, LATERAL (
            SELECT e.stream_id, e.version, e.type, e.data::text, e."timestamp", e.causation_id,
                   e.correlation_id, e.number
            FROM events e WHERE h.version > h.after AND e.stream_id = h.id AND e.version > h.after
            ORDER BY e.version LIMIT p_page
        ) e;
    END IF;

    IF p_inbox IS NOT NULL THEN
        RETURN QUERY
        SELECT 'handled', r.request, NULL, NULL::bigint, i.record, convert_from(i.response, 'UTF8'),
               NULL::timestamptz, NULL, NULL, i.token
        FROM unnest(p_inbox) r JOIN inbox i ON i.message_key = r.message_key AND i.subscriber = r.subscriber;
    END IF;

    IF p_boundaries IS NOT NULL OR p_indexes IS NOT NULL THEN
        RETURN QUERY SELECT * FROM load_group(NULL, p_boundaries, NULL, p_indexes, p_page);
    END IF;
END $$;

CREATE TYPE stamped_stream AS (
    unit integer, stream_id text, aggregate text, expected bigint, version bigint, archive boolean, stamp timestamptz
);
CREATE TYPE unit_scheduling AS (
    unit integer, due_at timestamptz, delay float8, token bigint, message_key bytea, destination text,
    subscriber text, envelope text, body bytea
);
CREATE TYPE unit_letter AS (
    unit integer, digest bytea, message_key bytea, message_id text, message_type text, queue text,
    replay_to text, subscriber text, attempts integer, error_type text, error text, traceback text,
    received_at float8, envelope text, body bytea
);

-- `rows` is a JSON array of objects, each with the number of its `unit`. Every kind has two functions, which
-- inherit the routine's settings: check_<kind> gives verdicts, and write_<kind> stores the rows of accepted units.
CREATE TYPE unit_writes AS (kind text, rows text);

CREATE FUNCTION check_boundary(p_rows json) RETURNS verdict[] LANGUAGE plpgsql AS $$ BEGIN RETURN ARRAY(
    SELECT (b.unit, 'boundary', array_to_string(b.tags, ' and '), NULL, NULL)::verdict
    FROM json_to_recordset(p_rows) b (unit integer, tags text[], types text[], after bigint, stamp timestamptz)
    WHERE EXISTS (SELECT FROM tagged(b.tags, b.types, b.after) OFFSET 0) OR b.stamp IS DISTINCT FROM (
        SELECT e."timestamp" FROM event_tags t JOIN events e ON e.stream_id = t.stream_id AND e.version = t.version
        WHERE b.after > 0 AND t.tag = b.tags[1] AND t.number = b.after
    )
); END $$;
CREATE FUNCTION write_boundary(json, integer[]) RETURNS void LANGUAGE plpgsql AS 'BEGIN END';

CREATE FUNCTION check_key(p_rows json) RETURNS verdict[] LANGUAGE plpgsql AS $$ BEGIN RETURN ARRAY(
    WITH changes AS (SELECT * FROM json_populate_recordset(NULL::unit_key, p_rows))
    SELECT (c.unit, 'key', c.aggregate || ' ' || quote_literal(c.new_key), NULL, NULL)::verdict
    FROM changes c JOIN natural_keys k ON k.aggregate = c.aggregate AND k.key = c.new_key
    -- A unit may take a key that it frees. A row with no stream says that the key was free already.
    WHERE c.stream_id IS NULL OR NOT EXISTS (
        SELECT FROM changes freed WHERE freed.unit = c.unit AND freed.aggregate = k.aggregate AND freed.old_key = k.key
    )
); END $$;
CREATE FUNCTION write_key(p_rows json, p_refused integer[]) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    DELETE FROM natural_keys k USING json_populate_recordset(NULL::unit_key, p_rows) c
    WHERE k.aggregate = c.aggregate AND k.key = c.old_key AND c.unit <> ALL (p_refused);
    INSERT INTO natural_keys (aggregate, key, stream_id)
    SELECT c.aggregate, c.new_key, c.stream_id FROM json_populate_recordset(NULL::unit_key, p_rows) c
    WHERE c.new_key IS NOT NULL AND c.stream_id IS NOT NULL AND c.unit <> ALL (p_refused);
END $$;

CREATE FUNCTION check_snapshot(json) RETURNS verdict[] LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE FUNCTION write_snapshot(p_rows json, p_refused integer[]) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO snapshots (stream_id, aggregate, fingerprint, version, state)
    SELECT n.stream_id, n.aggregate, n.fingerprint, n.version, n.state::json
    FROM json_populate_recordset(NULL::unit_snapshot, p_rows) n WHERE n.unit <> ALL (p_refused)
    ON CONFLICT (stream_id, aggregate) DO UPDATE
    SET fingerprint = excluded.fingerprint, version = excluded.version, state = excluded.state;
END $$;

-- Writes every unit whose guards hold, and returns a verdict for each guard that does not.
-- The caller sees to it that no unit checks what an earlier unit of the group changes.
CREATE FUNCTION commit_units(
    p_node uuid, p_wait_ms integer, p_indexes text[], p_locks unit_lock[], p_marks unit_mark[],
    p_streams stamped_stream[], p_events unit_event[], p_outgoing unit_outgoing[], p_queued unit_queued[],
    p_scheduled unit_scheduling[], p_dead_letters unit_letter[], p_writes unit_writes[],
    OUT verdicts verdict[], OUT outbox_ids bigint[]
) LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
AS $$
DECLARE
    refused integer[] := '{}';
    prefix text := current_schema();
    wanted unit_lock;
    other unit_writes;
    tag_rows event_tags[];
BEGIN
    -- The guards must see what committed while the locks were being taken.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE EXCEPTION 'The bus writes only at READ COMMITTED, and this transaction is %. Begin it at READ COMMITTED.',
            upper(current_setting('transaction_isolation')) USING ERRCODE = 'BUS01';
    END IF;

    IF p_wait_ms IS NULL THEN
        -- A group never waits: one held stream would hold up every other unit in it.
        FOREACH wanted IN ARRAY coalesce(p_locks, '{}') LOOP
            IF NOT pg_try_advisory_xact_lock(hashtextextended(prefix || wanted.name, 0)) THEN
                verdicts := verdicts || (wanted.unit, 'busy', wanted.name, NULL, NULL)::verdict;
            END IF;
        END LOOP;
    ELSE
        PERFORM take_locks(ARRAY(SELECT l.name FROM unnest(p_locks) l), p_wait_ms);
    END IF;

    verdicts := verdicts || ARRAY(
        SELECT (m.unit, 'duplicate', i.record, i.token, i.response)::verdict
        FROM unnest(p_marks) m JOIN inbox i ON i.message_key = m.message_key AND i.subscriber = m.subscriber
        UNION ALL
        SELECT (w.unit, 'version', w.stream_id, coalesce(s.version, 0), NULL)::verdict
        FROM unnest(p_streams) w LEFT JOIN streams s ON s.id = w.stream_id
        WHERE coalesce(s.version, 0) <> w.expected OR w.stamp IS DISTINCT FROM (
            SELECT e."timestamp" FROM events e WHERE e.stream_id = w.stream_id AND e.version = w.expected
        )
    );
    FOREACH other IN ARRAY coalesce(p_writes, '{}') LOOP
        EXECUTE format('SELECT $2 || %I($1)', 'check_' || other.kind) INTO verdicts USING other.rows::json, verdicts;
    END LOOP;
    IF cardinality(verdicts) > 0 THEN
        refused := ARRAY(SELECT DISTINCT v.unit FROM unnest(verdicts) v);
    END IF;

    -- No ON CONFLICT on the inbox or the events: their primary keys have the last word on "once".
    WITH marked AS (
        INSERT INTO inbox (message_key, subscriber, token, expires_at, record, response)
        SELECT m.message_key, m.subscriber, m.token, now() + make_interval(secs => m.keep), m.record, m.response
        FROM unnest(p_marks) m WHERE m.keep > 0 AND m.unit <> ALL (refused)
    ), moved AS (
        INSERT INTO streams AS s (id, aggregate, version, archived)
        SELECT w.stream_id, w.aggregate, w.version, w.archive
        FROM unnest(p_streams) w WHERE w.version > w.expected AND w.unit <> ALL (refused)
        ON CONFLICT (id) DO UPDATE
        SET version = excluded.version, archived = excluded.archived, aggregate = excluded.aggregate
    ), numbered AS MATERIALIZED (
        SELECT nextval('event_numbers') AS number, e.* FROM unnest(p_events) e WHERE e.unit <> ALL (refused)
    ), appended AS (
        INSERT INTO events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id)
        SELECT stream_id, version, number, "timestamp", type, data::json, causation_id, correlation_id
        FROM numbered
    ), unpositioned AS (
        INSERT INTO unpositioned_events SELECT number, stream_id, version FROM numbered
    ), outdated AS (
        -- A writer whose code lacks an index leaves a hole in it, so it is no longer complete.
        DELETE FROM indexes i
        WHERE i.name > '' AND i.name <> ALL (p_indexes) AND i.event_types && ARRAY(SELECT type FROM numbered)
    )
    SELECT array_agg((tag, number, type, stream_id, version)::event_tags) INTO tag_rows
    FROM numbered, unnest(tags) tag WHERE tags IS NOT NULL;

    -- Setting a statement up costs more than a row does, so those that have no rows are passed over.
    IF tag_rows IS NOT NULL THEN
        INSERT INTO event_tags SELECT * FROM unnest(tag_rows);
    END IF;
    IF p_outgoing IS NOT NULL THEN
        WITH sent AS (
            INSERT INTO outbox (owner, destination, envelope, body)
            SELECT p_node, o.destination, o.envelope, o.body FROM unnest(p_outgoing) o WHERE o.unit <> ALL (refused)
            RETURNING id
        )
        SELECT array_agg(id ORDER BY id) INTO outbox_ids FROM sent;
    END IF;
    FOREACH other IN ARRAY coalesce(p_writes, '{}') LOOP
        EXECUTE format('SELECT %I($1, $2)', 'write_' || other.kind) USING other.rows::json, refused;
    END LOOP;
    IF p_queued IS NOT NULL THEN
        INSERT INTO queued (queue, subscriber, envelope, body)
        SELECT q.queue, q.subscriber, q.envelope, q.body FROM unnest(p_queued) q WHERE q.unit <> ALL (refused);
    END IF;
    IF p_scheduled IS NOT NULL THEN
        INSERT INTO scheduled (due_at, token, message_key, destination, subscriber, envelope, body)
        SELECT coalesce(s.due_at, clock_timestamp() + make_interval(secs => s.delay)),
               s.token, s.message_key, s.destination, s.subscriber, s.envelope, s.body
        FROM unnest(p_scheduled) s WHERE s.unit <> ALL (refused);
    END IF;
    IF p_dead_letters IS NOT NULL THEN
        INSERT INTO dead_letters (
            digest, message_key, message_id, message_type, queue, replay_to, subscriber, attempts,
            error_type, error, traceback, envelope, body, node, received_at
        )
        SELECT d.digest, d.message_key, d.message_id, d.message_type, d.queue, d.replay_to, d.subscriber,
               d.attempts, d.error_type, d.error, d.traceback, d.envelope, d.body, p_node, d.received_at
        FROM (
            SELECT DISTINCT ON (digest) * FROM unnest(p_dead_letters) WITH ORDINALITY
            WHERE unit <> ALL (refused) ORDER BY digest, ordinality
        ) d ORDER BY d.ordinality -- A replay falls back on the order of their ids.
        -- An update, so that a replay which is taking the earlier row away cannot swallow this failure.
        ON CONFLICT (digest) DO UPDATE
        SET failed_at = now(), attempts = excluded.attempts, error_type = excluded.error_type,
            error = excluded.error, traceback = excluded.traceback;
    END IF;
END $$;
