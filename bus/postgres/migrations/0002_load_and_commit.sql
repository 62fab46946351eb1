-- The two routines on a command's path. Each serves a group of commands in one call.
--
-- Both forbid sequential scans and hash and merge joins. Their plans are kept for the life of a
-- connection, and one made while the tables were empty would otherwise go on scanning them whole.

CREATE TYPE stream_request AS (
    request integer, stream_id text, aggregate text, natural_key text, after bigint, fingerprint text
);
CREATE TYPE boundary_request AS (request integer, tags text[], types text[]);
CREATE TYPE inbox_request AS (request integer, message_key bytea, subscriber text);

-- STABLE gives every query in it one snapshot. Otherwise a command could find its id not yet in the
-- inbox, yet load the state that its own duplicate has just committed.
CREATE FUNCTION load_group(
    p_streams stream_request[], p_boundaries boundary_request[], p_inbox inbox_request[],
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
            -- `after` is the version that the caller has cached, for the stream that it expects to find.
            SELECT r.request, s.id, s.version, s.aggregate, s.archived, snapshot.state,
                   coalesce(snapshot.version, CASE WHEN s.id = r.stream_id THEN r.after ELSE 0 END) AS after
            FROM unnest(p_streams) r
            JOIN streams s ON s.id = CASE WHEN r.natural_key IS NULL THEN r.stream_id ELSE (
                SELECT k.stream_id FROM natural_keys k WHERE k.aggregate = r.aggregate AND k.key = r.natural_key
            ) END
            LEFT JOIN LATERAL (
                SELECT n.version, n.state::text FROM snapshots n
                WHERE r.fingerprint IS NOT NULL AND n.stream_id = s.id AND n.aggregate = r.aggregate
                  AND n.fingerprint = r.fingerprint AND (n.version > r.after OR s.id <> r.stream_id)
                LIMIT 1
            ) snapshot ON true
        )
        SELECT CASE WHEN h.archived THEN 'archived' ELSE 'stream' END, h.request, h.id, h.version,
               h.aggregate, h.state, NULL::timestamptz, NULL, NULL, h.after
        FROM heads h
        UNION ALL
        SELECT 'event', h.request, e.* FROM heads h, LATERAL (
            SELECT e.stream_id, e.version, e.type, e.data::text, e."timestamp", e.causation_id,
                   e.correlation_id, e.number
            FROM events e WHERE h.version > h.after AND e.stream_id = h.id AND e.version > h.after
            ORDER BY e.version LIMIT p_page
        ) e;
    END IF;

    IF p_boundaries IS NOT NULL THEN
        RETURN QUERY
        SELECT 'event', b.request, e.stream_id, e.version, e.type, e.data::text, e."timestamp",
               e.causation_id, e.correlation_id, e.number
        FROM unnest(p_boundaries) b, LATERAL (SELECT * FROM tagged(b.tags, b.types, 0) OFFSET 0) t
        JOIN events e ON e.stream_id = t.stream_id AND e.version = t.version;
    END IF;

    IF p_inbox IS NOT NULL THEN
        RETURN QUERY
        SELECT 'handled', r.request, NULL, NULL::bigint, NULL, convert_from(i.response, 'UTF8'),
               NULL::timestamptz, NULL, NULL, i.token
        FROM unnest(p_inbox) r JOIN inbox i ON i.message_key = r.message_key AND i.subscriber = r.subscriber;
    END IF;

    IF p_indexes IS NOT NULL THEN
        RETURN QUERY
        SELECT 'incomplete', 0, NULL, NULL::bigint, wanted, NULL, NULL::timestamptz, NULL, NULL, NULL::bigint
        FROM unnest(p_indexes) wanted
        WHERE NOT EXISTS (SELECT FROM indexes i WHERE i.name = wanted AND i.complete);
    END IF;
END $$;

-- The one definition of "matches", for the load and for the guard. It has no SET clause, so it is inlined.
CREATE FUNCTION tagged(p_tags text[], p_types text[], p_after bigint) RETURNS SETOF event_tags
LANGUAGE sql STABLE AS $$
    SELECT t.* FROM event_tags t
    WHERE t.tag = p_tags[1] AND t.number > p_after AND (p_types IS NULL OR t.type = ANY (p_types))
      AND NOT EXISTS (
          SELECT FROM unnest(p_tags[2:]) other
          WHERE NOT EXISTS (SELECT FROM event_tags o WHERE o.tag = other AND o.number = t.number)
      )
$$;

-- Advisory locks, because they can hold a stream or a tag that has no row yet, and can be tried
-- without waiting. Streams come first, since an exclusive writer has those before it knows the rest;
-- one order for everybody rules out deadlock.
CREATE FUNCTION take_locks(p_names text[], p_wait_ms integer) RETURNS void LANGUAGE plpgsql
SET search_path FROM CURRENT SET lock_timeout = 0
AS $$
DECLARE
    name text;
BEGIN
    PERFORM set_config('lock_timeout', p_wait_ms::text, true);
    FOR name IN SELECT n FROM unnest(p_names) n ORDER BY n NOT LIKE 'stream:%', n COLLATE "C" LOOP
        PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || name, 0));
    END LOOP;
END $$;

CREATE TYPE unit_lock AS (unit integer, name text);
CREATE TYPE unit_mark AS (
    unit integer, token bigint, message_key bytea, subscriber text, keep float8, record text, response bytea
);
CREATE TYPE unit_stream AS (
    unit integer, stream_id text, aggregate text, expected bigint, version bigint, archive boolean
);
CREATE TYPE unit_boundary AS (unit integer, tags text[], types text[], after bigint);
CREATE TYPE unit_event AS (
    unit integer, stream_id text, version bigint, type text, data text, "timestamp" timestamptz,
    causation_id text, correlation_id text, tags text[]
);
CREATE TYPE unit_key AS (unit integer, aggregate text, stream_id text, old_key text, new_key text);
CREATE TYPE unit_snapshot AS (
    unit integer, stream_id text, aggregate text, fingerprint text, version bigint, state text
);
CREATE TYPE unit_outgoing AS (unit integer, destination text, envelope text, body bytea);
CREATE TYPE unit_queued AS (unit integer, queue text, subscriber text, envelope text, body bytea);
CREATE TYPE unit_scheduled AS (
    unit integer, due_at timestamptz, delay float8, message_key bytea, destination text, subscriber text,
    envelope text, body bytea
);
CREATE TYPE unit_dead_letter AS (
    unit integer, digest bytea, message_key bytea, message_id text, message_type text, queue text,
    replay_to text, subscriber text, attempts integer, error_type text, error text, traceback text,
    envelope text, body bytea
);
CREATE TYPE verdict AS (unit integer, refusal text, subject text, number bigint, response bytea);

-- Writes every unit whose guards hold, and returns a verdict for each guard that does not.
-- The caller sees to it that no unit checks what an earlier unit of the group changes.
CREATE FUNCTION commit_group(
    p_node uuid, p_wait_ms integer, p_indexes text[], p_locks unit_lock[], p_marks unit_mark[],
    p_streams unit_stream[], p_boundaries unit_boundary[], p_events unit_event[], p_keys unit_key[],
    p_snapshots unit_snapshot[], p_outgoing unit_outgoing[], p_queued unit_queued[],
    p_scheduled unit_scheduled[], p_dead_letters unit_dead_letter[],
    OUT verdicts verdict[], OUT outbox_ids bigint[]
) LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
AS $$
DECLARE
    refused integer[] := '{}';
    prefix text := current_schema();
    wanted unit_lock;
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
        SELECT (m.unit, 'duplicate', NULL, i.token, i.response)::verdict
        FROM unnest(p_marks) m JOIN inbox i ON i.message_key = m.message_key AND i.subscriber = m.subscriber
        UNION ALL
        SELECT (w.unit, 'version', w.stream_id, coalesce(s.version, 0), NULL)::verdict
        FROM unnest(p_streams) w LEFT JOIN streams s ON s.id = w.stream_id
        WHERE coalesce(s.version, 0) <> w.expected
    );
    IF p_boundaries IS NOT NULL THEN
        verdicts := verdicts || ARRAY(
            SELECT (b.unit, 'boundary', array_to_string(b.tags, ' and '), NULL, NULL)::verdict
            FROM unnest(p_boundaries) b WHERE EXISTS (SELECT FROM tagged(b.tags, b.types, b.after) OFFSET 0)
        );
    END IF;
    IF p_keys IS NOT NULL THEN
        verdicts := verdicts || ARRAY(
            SELECT (c.unit, 'key', c.aggregate || ' ' || quote_literal(c.new_key), NULL, NULL)::verdict
            FROM unnest(p_keys) c JOIN natural_keys k ON k.aggregate = c.aggregate AND k.key = c.new_key
            WHERE NOT EXISTS (
                SELECT FROM unnest(p_keys) freed
                WHERE freed.unit = c.unit AND freed.aggregate = k.aggregate AND freed.old_key = k.key
            )
        );
    END IF;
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
    IF p_keys IS NOT NULL THEN
        DELETE FROM natural_keys k USING unnest(p_keys) c
        WHERE k.aggregate = c.aggregate AND k.key = c.old_key AND c.unit <> ALL (refused);
        INSERT INTO natural_keys (aggregate, key, stream_id)
        SELECT c.aggregate, c.new_key, c.stream_id
        FROM unnest(p_keys) c WHERE c.new_key IS NOT NULL AND c.unit <> ALL (refused);
    END IF;
    IF p_snapshots IS NOT NULL THEN
        INSERT INTO snapshots (stream_id, aggregate, fingerprint, version, state)
        SELECT n.stream_id, n.aggregate, n.fingerprint, n.version, n.state::json
        FROM unnest(p_snapshots) n WHERE n.unit <> ALL (refused)
        ON CONFLICT (stream_id, aggregate) DO UPDATE
        SET fingerprint = excluded.fingerprint, version = excluded.version, state = excluded.state;
    END IF;
    IF p_queued IS NOT NULL THEN
        INSERT INTO queued (queue, subscriber, envelope, body)
        SELECT q.queue, q.subscriber, q.envelope, q.body FROM unnest(p_queued) q WHERE q.unit <> ALL (refused);
    END IF;
    IF p_scheduled IS NOT NULL THEN
        INSERT INTO scheduled (due_at, message_key, destination, subscriber, envelope, body)
        SELECT coalesce(s.due_at, clock_timestamp() + make_interval(secs => s.delay)),
               s.message_key, s.destination, s.subscriber, s.envelope, s.body
        FROM unnest(p_scheduled) s WHERE s.unit <> ALL (refused);
    END IF;
    IF p_dead_letters IS NOT NULL THEN
        INSERT INTO dead_letters (
            digest, message_key, message_id, message_type, queue, replay_to, subscriber, attempts,
            error_type, error, traceback, envelope, body
        )
        SELECT DISTINCT ON (d.digest)
               d.digest, d.message_key, d.message_id, d.message_type, d.queue, d.replay_to, d.subscriber,
               d.attempts, d.error_type, d.error, d.traceback, d.envelope, d.body
        FROM unnest(p_dead_letters) d WHERE d.unit <> ALL (refused)
        -- An update, so that a replay which is taking the earlier row away cannot swallow this failure.
        ON CONFLICT (digest) DO UPDATE
        SET failed_at = now(), attempts = excluded.attempts, error_type = excluded.error_type,
            error = excluded.error, traceback = excluded.traceback;
    END IF;
END $$;
