--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: stored; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA stored;


--
-- Name: boundary_request; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.boundary_request AS (
	request integer,
	tags text[],
	types text[]
);


--
-- Name: inbox_request; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.inbox_request AS (
	request integer,
	message_key bytea,
	subscriber text
);


--
-- Name: paged_stream; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.paged_stream AS (
	request integer,
	stream_id text,
	aggregate text,
	natural_key text,
	after bigint,
	fingerprint text,
	stamp timestamp with time zone,
	until bigint
);


--
-- Name: paged_tags; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.paged_tags AS (
	request integer,
	tags text[],
	types text[],
	after bigint,
	until bigint
);


--
-- Name: stamped_stream; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.stamped_stream AS (
	unit integer,
	stream_id text,
	aggregate text,
	expected bigint,
	version bigint,
	archive boolean,
	stamp timestamp with time zone
);


--
-- Name: stream_request; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.stream_request AS (
	request integer,
	stream_id text,
	aggregate text,
	natural_key text,
	after bigint,
	fingerprint text
);


--
-- Name: unit_boundary; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_boundary AS (
	unit integer,
	tags text[],
	types text[],
	after bigint
);


--
-- Name: unit_dead_letter; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_dead_letter AS (
	unit integer,
	digest bytea,
	message_key bytea,
	message_id text,
	message_type text,
	queue text,
	replay_to text,
	subscriber text,
	attempts integer,
	error_type text,
	error text,
	traceback text,
	envelope text,
	body bytea
);


--
-- Name: unit_document; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_document AS (
	unit integer,
	type text,
	id text,
	expected bigint,
	expected_stamp bigint,
	revision bigint,
	stamp bigint,
	body text,
	keep double precision,
	notes text,
	unique_values json,
	moves boolean
);


--
-- Name: unit_event; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_event AS (
	unit integer,
	stream_id text,
	version bigint,
	type text,
	data text,
	"timestamp" timestamp with time zone,
	causation_id text,
	correlation_id text,
	tags text[]
);


--
-- Name: unit_key; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_key AS (
	unit integer,
	aggregate text,
	stream_id text,
	old_key text,
	new_key text
);


--
-- Name: unit_letter; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_letter AS (
	unit integer,
	digest bytea,
	message_key bytea,
	message_id text,
	message_type text,
	queue text,
	replay_to text,
	subscriber text,
	attempts integer,
	error_type text,
	error text,
	traceback text,
	received_at double precision,
	envelope text,
	body bytea
);


--
-- Name: unit_lock; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_lock AS (
	unit integer,
	name text
);


--
-- Name: unit_mark; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_mark AS (
	unit integer,
	token bigint,
	message_key bytea,
	subscriber text,
	keep double precision,
	record text,
	response bytea
);


--
-- Name: unit_outgoing; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_outgoing AS (
	unit integer,
	destination text,
	envelope text,
	body bytea
);


--
-- Name: unit_queued; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_queued AS (
	unit integer,
	queue text,
	subscriber text,
	envelope text,
	body bytea
);


--
-- Name: unit_saga_step; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_saga_step AS (
	unit integer,
	service text,
	saga text,
	id text,
	instance text,
	is_first boolean,
	keep double precision,
	message_id text,
	message_type text,
	method text,
	outcome text,
	detail text,
	sent text[],
	trace_id text,
	last_due timestamp with time zone
);


--
-- Name: unit_scheduled; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_scheduled AS (
	unit integer,
	due_at timestamp with time zone,
	delay double precision,
	message_key bytea,
	destination text,
	subscriber text,
	envelope text,
	body bytea
);


--
-- Name: unit_scheduling; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_scheduling AS (
	unit integer,
	due_at timestamp with time zone,
	delay double precision,
	token bigint,
	message_key bytea,
	destination text,
	subscriber text,
	envelope text,
	body bytea
);


--
-- Name: unit_snapshot; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_snapshot AS (
	unit integer,
	stream_id text,
	aggregate text,
	fingerprint text,
	version bigint,
	state text
);


--
-- Name: unit_stream; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_stream AS (
	unit integer,
	stream_id text,
	aggregate text,
	expected bigint,
	version bigint,
	archive boolean
);


--
-- Name: unit_writes; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.unit_writes AS (
	kind text,
	rows text
);


--
-- Name: verdict; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.verdict AS (
	unit integer,
	refusal text,
	subject text,
	number bigint,
	response bytea
);


--
-- Name: wanted_document; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.wanted_document AS (
	request integer,
	type text,
	id text
);


--
-- Name: wanted_stream; Type: TYPE; Schema: stored; Owner: -
--

CREATE TYPE stored.wanted_stream AS (
	request integer,
	stream_id text,
	aggregate text,
	natural_key text,
	after bigint,
	fingerprint text,
	stamp timestamp with time zone
);


--
-- Name: add_saga_step(stored.unit_saga_step); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.add_saga_step(r stored.unit_saga_step) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET enable_seqscan TO 'off'
    AS $$
DECLARE
    s sagas;
BEGIN
    IF r.is_first THEN
        -- A predecessor's state can be gone before its history is, and somebody may have deleted it by SQL.
        DELETE FROM sagas WHERE saga = r.saga AND id = r.id RETURNING * INTO s;
        IF FOUND THEN
            PERFORM remove_timeouts(s.instance);
        END IF;
        INSERT INTO sagas (service, saga, id, instance) VALUES (r.service, r.saga, r.id, r.instance) RETURNING * INTO s;
    ELSE
        SELECT * INTO s FROM sagas WHERE saga = r.saga AND id = r.id AND instance = r.instance FOR NO KEY UPDATE;
        IF NOT FOUND THEN
            RETURN; -- It has just expired.
        END IF;
    END IF;

    IF r.keep IS NOT NULL THEN
        PERFORM remove_timeouts(s.instance);
    END IF;
    UPDATE sagas SET
        service = r.service, steps = s.steps + 1, stepped_at = clock_timestamp(),
        waits_until = greatest(clock_timestamp(), waits_until, r.last_due),
        completed_at = coalesce(completed_at, CASE WHEN r.keep IS NOT NULL THEN clock_timestamp() END),
        expires_at = coalesce(expires_at, clock_timestamp() + make_interval(secs => r.keep))
    WHERE number = s.number;

    INSERT INTO saga_steps (saga_number, step, outcome, message_id, message_type, method, detail, sent, trace_id)
    VALUES (
        s.number, s.steps + 1, r.outcome, r.message_id, r.message_type, r.method, r.detail, coalesce(r.sent, '{}'),
        r.trace_id
    );
    -- A saga may run for years. It keeps its first step and its latest 1,000.
    IF s.steps > 1000 THEN
        DELETE FROM saga_steps WHERE saga_number = s.number AND step = s.steps - 999;
    END IF;
END $$;


--
-- Name: await_standby(); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.await_standby() RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'stored', 'pg_temp'
    AS $$
BEGIN
    IF current_setting('synchronous_standby_names') <> '' THEN
        -- The caller may have turned it off for its own writes. One that asked for more than the default keeps that.
        IF current_setting('synchronous_commit') = 'off' THEN
            SET LOCAL synchronous_commit TO DEFAULT;
        END IF;
        PERFORM setval('standby_probe', 1);
    END IF;
    RETURN true;
END $$;


--
-- Name: check_boundary(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_boundary(p_rows json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$ BEGIN RETURN ARRAY(
    SELECT (b.unit, 'boundary', array_to_string(b.tags, ' and '), NULL, NULL)::verdict
    FROM json_to_recordset(p_rows) b (unit integer, tags text[], types text[], after bigint, stamp timestamptz)
    WHERE EXISTS (SELECT FROM tagged(b.tags, b.types, b.after) OFFSET 0) OR b.stamp IS DISTINCT FROM (
        SELECT e."timestamp" FROM event_tags t JOIN events e ON e.stream_id = t.stream_id AND e.version = t.version
        WHERE b.after > 0 AND t.tag = b.tags[1] AND t.number = b.after
    )
); END $$;


--
-- Name: check_cancellation(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_cancellation(json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$BEGIN RETURN NULL; END$$;


--
-- Name: check_cancellation_by_owner(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_cancellation_by_owner(json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$BEGIN RETURN NULL; END$$;


--
-- Name: check_document(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_document(p_rows json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$ BEGIN RETURN ARRAY(
    WITH changes AS (SELECT * FROM json_populate_recordset(NULL::unit_document, p_rows))
    SELECT (c.unit, 'document', json_build_array(c.type, c.id, c.expected, coalesce(d.revision, 0)), NULL, NULL)::verdict
    FROM changes c LEFT JOIN LATERAL (
        SELECT d.revision, d.stamp FROM documents d WHERE d.type = c.type AND d.id = c.id OFFSET 0
    ) d ON true
    WHERE d.stamp IS DISTINCT FROM c.expected_stamp OR coalesce(d.revision, 0) <> c.expected
    UNION ALL
    -- Without its index, nothing would refuse a duplicate.
    SELECT (c.unit, 'document', json_build_array(c.type, wanted), NULL, NULL)::verdict
    FROM changes c, json_object_keys(c.unique_values) wanted
    WHERE (SELECT i.indisvalid FROM pg_index i WHERE i.indexrelid = to_regclass(quote_ident(wanted))) IS NOT TRUE
); END $$;


--
-- Name: check_document_guard(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_document_guard(p_rows json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$ BEGIN RETURN ARRAY(
    SELECT (v.unit, 'document_guard', v.subject, NULL, NULL)::verdict FROM unnest(check_document(p_rows)) v
); END $$;


--
-- Name: check_key(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_key(p_rows json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$ BEGIN RETURN ARRAY(
    WITH changes AS (SELECT * FROM json_populate_recordset(NULL::unit_key, p_rows))
    SELECT (c.unit, 'key', c.aggregate || ' ' || quote_literal(c.new_key), NULL, NULL)::verdict
    FROM changes c JOIN natural_keys k ON k.aggregate = c.aggregate AND k.key = c.new_key
    -- A unit may take a key that it frees. A row with no stream says that the key was free already.
    WHERE c.stream_id IS NULL OR NOT EXISTS (
        SELECT FROM changes freed WHERE freed.unit = c.unit AND freed.aggregate = k.aggregate AND freed.old_key = k.key
    )
); END $$;


--
-- Name: check_rejection(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_rejection(json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$BEGIN RETURN NULL; END$$;


--
-- Name: check_saga_step(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_saga_step(json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$BEGIN RETURN NULL; END$$;


--
-- Name: check_snapshot(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_snapshot(json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$BEGIN RETURN NULL; END$$;


--
-- Name: check_tick(json); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.check_tick(p_rows json) RETURNS stored.verdict[]
    LANGUAGE plpgsql
    AS $$ BEGIN RETURN ARRAY(
    SELECT (t.unit, 'tick', t.name, NULL, NULL)::verdict
    FROM json_to_recordset(p_rows) t (unit integer, service text, name text, revision bigint)
    WHERE t.revision IS DISTINCT FROM (
        SELECT r.revision FROM recurring r WHERE r.service = t.service AND r.name = t.name FOR UPDATE SKIP LOCKED
    )
); END $$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: queued; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.queued (
    id bigint NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    owner uuid,
    lost integer DEFAULT 0 NOT NULL,
    crashes integer DEFAULT 0 NOT NULL,
    queue text NOT NULL COLLATE pg_catalog."C",
    subscriber text,
    envelope text NOT NULL,
    body bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Name: claim_queued(uuid, bigint, bigint[], text, text[], bigint[], integer[], bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.claim_queued(p_node uuid, p_round bigint, p_done bigint[], p_service text, p_queues text[], p_terms bigint[], p_counts integer[], p_bytes bigint) RETURNS SETOF stored.queued
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$
BEGIN
    IF is_current_round(p_node, p_round) THEN
        p_counts := ARRAY(
            SELECT CASE WHEN w.term IS NULL OR w.term = (
                SELECT r.term FROM readers r WHERE r.service = p_service AND r.queue = w.queue
            ) THEN w.count ELSE 0 END
            FROM unnest(p_queues, p_terms, p_counts) WITH ORDINALITY w (queue, term, count, place) ORDER BY w.place
        );
        RETURN QUERY SELECT * FROM exchange_queued(p_node, p_done, p_queues, p_counts, p_bytes);
        IF FOUND THEN
            PERFORM await_standby();
        END IF;
    END IF;
END $$;


--
-- Name: commit_group(uuid, integer, text[], stored.unit_lock[], stored.unit_mark[], stored.unit_stream[], stored.unit_boundary[], stored.unit_event[], stored.unit_key[], stored.unit_snapshot[], stored.unit_outgoing[], stored.unit_queued[], stored.unit_scheduled[], stored.unit_dead_letter[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.commit_group(p_node uuid, p_wait_ms integer, p_indexes text[], p_locks stored.unit_lock[], p_marks stored.unit_mark[], p_streams stored.unit_stream[], p_boundaries stored.unit_boundary[], p_events stored.unit_event[], p_keys stored.unit_key[], p_snapshots stored.unit_snapshot[], p_outgoing stored.unit_outgoing[], p_queued stored.unit_queued[], p_scheduled stored.unit_scheduled[], p_dead_letters stored.unit_dead_letter[], OUT verdicts stored.verdict[], OUT outbox_ids bigint[]) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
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


--
-- Name: commit_units(uuid, integer, text[], stored.unit_lock[], stored.unit_mark[], stored.stamped_stream[], stored.unit_event[], stored.unit_outgoing[], stored.unit_queued[], stored.unit_scheduling[], stored.unit_letter[], stored.unit_writes[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.commit_units(p_node uuid, p_wait_ms integer, p_indexes text[], p_locks stored.unit_lock[], p_marks stored.unit_mark[], p_streams stored.stamped_stream[], p_events stored.unit_event[], p_outgoing stored.unit_outgoing[], p_queued stored.unit_queued[], p_scheduled stored.unit_scheduling[], p_dead_letters stored.unit_letter[], p_writes stored.unit_writes[], OUT verdicts stored.verdict[], OUT outbox_ids bigint[]) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $_$
DECLARE
    refused integer[] := '{}';
    prefix text := current_schema();
    wanted unit_lock;
    other unit_writes;
    are_moved boolean;
    may_leave_out boolean;
    tag_rows event_tags[];
    has_other_indexes boolean;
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

    SELECT verdicts || ARRAY(
        SELECT (m.unit, 'duplicate', i.record, i.token, i.response)::verdict
        FROM unnest(p_marks) m JOIN inbox i ON i.message_key = m.message_key AND i.subscriber = m.subscriber
        UNION ALL
        SELECT (w.unit, 'version', w.stream_id, coalesce(s.version, 0), NULL)::verdict
        FROM unnest(p_streams) w LEFT JOIN LATERAL stream_row(w.stream_id) s ON true
        WHERE coalesce(s.version, 0) <> w.expected OR w.stamp IS DISTINCT FROM (
            SELECT e."timestamp" FROM events e WHERE e.stream_id = w.stream_id AND e.version = w.expected
        )
    ),
    -- See gather_events. A caller's own transaction has no token. It may stay open, and must hold up no reader.
    CASE WHEN p_events IS NOT NULL AND (p_marks[1]).token <> 0 THEN
        pg_try_advisory_xact_lock_shared(hashtextextended(prefix || ' event log start', 0))
    END
    INTO verdicts, may_leave_out;
    FOREACH other IN ARRAY coalesce(p_writes, '{}') LOOP
        EXECUTE format('SELECT $2 || %I($1)', 'check_' || other.kind) INTO verdicts USING other.rows::json, verdicts;
    END LOOP;
    IF cardinality(verdicts) > 0 THEN
        refused := ARRAY(SELECT DISTINCT v.unit FROM unnest(verdicts) v);
    END IF;

    -- The upsert below searches through a row's old versions (see stream_row). So a group that is large enough to pay
    -- for another statement updates the rows by their places.
    IF cardinality(p_streams) >= 8 THEN
        WITH existing AS NOT MATERIALIZED (
            SELECT * FROM unnest(p_streams) w
            WHERE w.expected > 0 AND w.version > w.expected AND w.unit <> ALL (refused)
        ), moved AS (
            UPDATE streams s SET version = w.version, archived = w.archive, aggregate = w.aggregate
            FROM existing w WHERE s.ctid = (SELECT r.place FROM stream_row(w.stream_id) r) RETURNING 1
        )
        -- It misses a row that somebody's own SQL is moving. Then the upsert writes them all again.
        SELECT (SELECT count(*) FROM moved) = (SELECT count(*) FROM existing) INTO are_moved;
    END IF;

    -- No ON CONFLICT on the inbox or the events: their primary keys have the last word on "once".
    WITH marked AS (
        INSERT INTO inbox (message_key, subscriber, token, expires_at, record, response)
        SELECT m.message_key, m.subscriber, m.token, now() + make_interval(secs => m.keep), m.record, m.response
        FROM unnest(p_marks) m WHERE m.keep > 0 AND m.unit <> ALL (refused)
    ), moved AS (
        INSERT INTO streams (id, aggregate, version, archived)
        SELECT w.stream_id, w.aggregate, w.version, w.archive FROM unnest(p_streams) w
        WHERE (w.expected = 0 OR are_moved IS NOT TRUE) AND w.version > w.expected AND w.unit <> ALL (refused)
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
        WHERE may_leave_out IS NOT TRUE OR EXISTS (SELECT FROM event_log_start WHERE is_only_row)
    )
    SELECT ARRAY(
        SELECT (unnest(tags), number, type, stream_id, version)::event_tags FROM numbered WHERE tags IS NOT NULL
    ), EXISTS (SELECT FROM indexes i WHERE i.name > '' AND i.name <> ALL (p_indexes) AND i.event_types <> '{}')
    INTO tag_rows, has_other_indexes;

    -- Setting a statement up costs more than a row does, so those that have no rows are passed over.
    IF has_other_indexes THEN
        -- A writer whose code lacks an index leaves a hole in it, so it is no longer complete.
        DELETE FROM indexes i WHERE i.name > '' AND i.name <> ALL (p_indexes)
            AND i.event_types && ARRAY(SELECT e.type FROM unnest(p_events) e WHERE e.unit <> ALL (refused));
    END IF;
    IF cardinality(tag_rows) > 0 THEN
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
    IF num_nonnulls(p_writes, p_queued, p_scheduled, p_dead_letters) = 0 THEN
        RETURN;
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
END $_$;


--
-- Name: copy_to_subscribers(); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.copy_to_subscribers() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    AS $$
BEGIN
    INSERT INTO queued (queue, envelope, body)
    SELECT s.service || '.broadcast', NEW.envelope, NEW.body FROM broadcast_subscribers s
    WHERE s.message = ANY (string_to_array(substr(NEW.queue, length('(broadcast) ') + 1), chr(10)))
      AND s.kept_until IS NOT NULL
    GROUP BY s.service;
    RETURN NULL;
END $$;


--
-- Name: delete_sent(uuid, text, bigint[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.delete_sent(p_node uuid, p_destination text, p_ids bigint[]) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    DELETE FROM outbox WHERE owner = p_node AND destination = p_destination AND id = ANY (p_ids);
END $$;


--
-- Name: document_number(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.document_number(p_value text) RETURNS numeric
    LANGUAGE plpgsql IMMUTABLE
    AS $_$ BEGIN
    IF length(p_value) < 5000 AND p_value ~ '^-?[0-9]+([.][0-9]+)?([eE][+-]?[0-9]{1,4})?$' THEN
        RETURN p_value::numeric;
    END IF;
    RETURN 'Infinity';
END $_$;


--
-- Name: document_text(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.document_text(p_value text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT coalesce('0' || p_value, '1')
$$;


--
-- Name: document_time(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.document_time(p_value text) RETURNS numeric
    LANGUAGE plpgsql IMMUTABLE
    AS $_$
DECLARE
    part text[];
BEGIN
    IF p_value ~ '^-?P' THEN
        part := regexp_match(p_value, '^(-?)P(?:([0-9]+)Y)?(?:([0-9]+)D)?T?(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9]+[.]?[0-9]*)S)?$');
        RETURN coalesce((part[1] || '1')::numeric * (
            (coalesce(part[2]::numeric, 0) * 365 + coalesce(part[3]::numeric, 0)) * 86400
            + coalesce(part[4]::numeric, 0) * 3600 + coalesce(part[5]::numeric, 0) * 60 + coalesce(part[6]::numeric, 0)
        ), 'Infinity');
    END IF;
    part := regexp_match(p_value, '^(?:([0-9]{4})-([0-9]{2})-([0-9]{2})[T ]?)?'
        '(?:([0-9]{2}):([0-9]{2}):([0-9]{2}[.]?[0-9]*)(?:Z|([+-])([0-9]{2}):([0-9]{2}))?)?$');
    IF part[1] IS NULL AND part[4] IS NULL THEN
        RETURN 'Infinity';
    END IF;
    RETURN coalesce(make_date(part[1]::integer, part[2]::integer, part[3]::integer) - date '1970-01-01', 0) * 86400::numeric
        + coalesce(part[4]::integer * 3600 + part[5]::integer * 60 + part[6]::numeric, 0)
        - coalesce((part[7] || '60')::integer * (part[8]::integer * 60 + part[9]::integer), 0);
END $_$;


--
-- Name: end_saga(bigint, double precision, text, text, integer); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.end_saga(p_number bigint, p_keep double precision, p_by text, p_lock text, p_wait_ms integer) RETURNS boolean
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$
DECLARE
    r unit_saga_step;
BEGIN
    PERFORM take_locks(ARRAY[p_lock], p_wait_ms);
    SELECT service, saga, id, instance INTO r.service, r.saga, r.id, r.instance
    FROM sagas WHERE number = p_number AND completed_at IS NULL;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    UPDATE documents SET
        revision = revision + 1, stamp = (random() * 4e18)::bigint, updated_at = clock_timestamp(),
        completed_at = clock_timestamp(), expires_at = clock_timestamp() + make_interval(secs => p_keep)
    WHERE type = r.saga AND id = r.id;
    r.keep := p_keep;
    r.outcome := 'ended';
    r.detail := p_by;
    PERFORM add_saga_step(r);
    RETURN true;
EXCEPTION WHEN lock_not_available THEN
    RETURN NULL;
END $$;


--
-- Name: events_page(text[], bigint[], bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.events_page(p_streams text[], p_versions bigint[], p_bytes bigint) RETURNS TABLE(place bigint, number bigint, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
DECLARE
    body json;
BEGIN
    FOR place, number, stream_id, version, type, body, "timestamp", causation_id, correlation_id IN
        SELECT w.place, e.number, e.stream_id, e.version, e.type, e.data, e."timestamp", e.causation_id, e.correlation_id
        FROM unnest(p_streams, p_versions) WITH ORDINALITY w (stream_id, version, place)
        JOIN events e ON e.stream_id = w.stream_id AND e.version = w.version ORDER BY w.place
    LOOP
        data := body::text;
        p_bytes := p_bytes - octet_length(data);
        RETURN NEXT;
        EXIT WHEN p_bytes <= 0;
    END LOOP;
END $$;


--
-- Name: exchange_queued(uuid, bigint[], text[], integer[], bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.exchange_queued(p_node uuid, p_done bigint[], p_queues text[], p_counts integer[], p_bytes bigint) RETURNS SETOF stored.queued
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    DELETE FROM queued WHERE id = ANY (p_done);
    RETURN QUERY
    WITH waiting AS (
        SELECT q.id, sum(q.size) OVER (ORDER BY q.id) - q.size AS bytes_before
        FROM unnest(p_queues, p_counts) wanted (queue, count), LATERAL (
            SELECT id, octet_length(body) AS size FROM queued
            WHERE queue = wanted.queue AND owner IS NULL
            ORDER BY queue, id LIMIT wanted.count FOR UPDATE SKIP LOCKED
        ) q
    ), claimed AS (
        UPDATE queued SET owner = p_node
        WHERE id = ANY (ARRAY(SELECT id FROM waiting WHERE bytes_before < p_bytes))
        RETURNING *
    )
    SELECT * FROM claimed ORDER BY id;
END $$;


--
-- Name: first_type(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.first_type(p_id text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$ BEGIN
    RETURN (SELECT e.type FROM events e WHERE e.stream_id = p_id AND e.version = 1);
END $$;


--
-- Name: fits_page(integer, bigint, bigint, bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.fits_page(p_stored integer, p_share bigint, p_spent bigint, p_page bigint) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT p_stored <= p_share AND p_spent < CASE WHEN p_stored <= 2048 THEN 2 * p_page ELSE p_page END
$$;


--
-- Name: gather_events(); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.gather_events() RETURNS boolean
    LANGUAGE plpgsql
    SET lock_timeout TO '1s'
    AS $$
DECLARE
    step constant integer := 1000;
    reached event_log_start;
BEGIN
    SELECT * INTO reached FROM event_log_start WHERE is_only_row;
    IF NOT FOUND THEN
        -- A commit that leaves its events out shares this lock, so the gathering sees them all. Commits only try the
        -- lock, and do not wait: one that fails leaves nothing out, nor does one that then sees the row.
        BEGIN
            PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || ' event log start', 0));
        EXCEPTION WHEN lock_not_available THEN
            RETURN false;
        END;
        INSERT INTO event_log_start (is_gathered) VALUES (false) RETURNING * INTO reached;
    END IF;
    IF NOT reached.is_gathered THEN
        WITH page AS MATERIALIZED (
            SELECT e.number, e.stream_id, e.version FROM events e
            WHERE (e.stream_id, e.version) > (reached.stream_id, reached.version)
            ORDER BY e.stream_id, e.version LIMIT step
        ), gathered AS (
            -- No ON CONFLICT: if a sequence that was set back has given two events one number, that must not drop one.
            INSERT INTO unpositioned_events SELECT * FROM page p WHERE NOT EXISTS (
                SELECT FROM unpositioned_events u
                WHERE u.number = p.number AND u.stream_id = p.stream_id AND u.version = p.version OFFSET 0
            )
        )
        SELECT p.stream_id, p.version INTO reached.stream_id, reached.version
        FROM page p ORDER BY p.stream_id, p.version OFFSET step - 1;
        reached.is_gathered := NOT FOUND;
        UPDATE event_log_start
        SET is_gathered = reached.is_gathered, stream_id = coalesce(reached.stream_id, ''),
            version = coalesce(reached.version, 0)
        WHERE is_only_row;
    END IF;
    RETURN reached.is_gathered;
END $$;


--
-- Name: inherit_queue(text, text, bigint, boolean); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.inherit_queue(p_service text, p_queue text, p_term bigint, p_consumes boolean) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$
DECLARE
    earlier uuid;
BEGIN
    UPDATE readers r SET has_let_go = r.has_let_go AND NOT p_consumes
    WHERE r.service = p_service AND r.queue = p_queue AND r.term = p_term RETURNING nullif(r.previous, r.node) INTO earlier;
    IF earlier IS NOT NULL THEN
        PERFORM is_current_round(earlier, 0); -- For its lock, which waits out a claim that is under way.
        UPDATE queued q
        SET owner = NULL, lost = q.lost + (NOT EXISTS (SELECT FROM nodes n WHERE n.id = earlier))::integer
        WHERE q.owner = earlier AND q.queue = p_queue;
        DELETE FROM loans l WHERE NOT EXISTS (SELECT FROM nodes n WHERE n.id = l.reader);
    END IF;
END $$;


--
-- Name: is_current_round(uuid, bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.is_current_round(p_node uuid, p_round bigint) RETURNS boolean
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || ' claims of ' || p_node, 0));
    RETURN NOT EXISTS (SELECT FROM nodes n WHERE n.id = p_node AND n.round > p_round);
END $$;


--
-- Name: load_documents(stored.wanted_document[], boolean, xid8); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.load_documents(p_wanted stored.wanted_document[], p_durable boolean, p_durable_before xid8) RETURNS TABLE(kind text, request integer, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text, number bigint)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
#variable_conflict use_column
DECLARE
    watchful boolean := p_durable AND reads_await_standby();
    is_recent boolean := false;
    writer xid;
BEGIN
    kind := 'document';
    FOR request, version, type, data, "timestamp", number, writer IN
        SELECT w.request, coalesce(d.revision, 0), d.notes, d.body::text, d.completed_at, d.stamp, d.writer
        FROM unnest(p_wanted) w LEFT JOIN LATERAL (
            SELECT d.revision, d.notes, d.body, d.completed_at, d.stamp, d.xmin AS writer
            FROM documents d WHERE d.type = w.type AND d.id = w.id OFFSET 0
        ) d ON true
    LOOP
        -- A missing document counts as recent, since it may have just been deleted.
        is_recent := is_recent OR watchful AND (age(writer) > age(p_durable_before::xid)) IS NOT TRUE;
        RETURN NEXT;
    END LOOP;
    IF is_recent THEN
        RETURN QUERY
        SELECT 'durable', 0, NULL, NULL::bigint, NULL, NULL, NULL::timestamptz, NULL, NULL,
               pg_snapshot_xmin(pg_current_snapshot())::text::bigint
        WHERE await_standby();
    END IF;
END $$;


--
-- Name: load_group(stored.stream_request[], stored.boundary_request[], stored.inbox_request[], text[], integer); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.load_group(p_streams stored.stream_request[], p_boundaries stored.boundary_request[], p_inbox stored.inbox_request[], p_indexes text[], p_page integer) RETURNS TABLE(kind text, request integer, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text, number bigint)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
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


--
-- Name: load_page(stored.paged_stream[], stored.paged_tags[], integer, stored.inbox_request[], text[], integer, bigint, boolean, xid8); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.load_page(p_streams stored.paged_stream[], p_tags stored.paged_tags[], p_boundaries integer, p_inbox stored.inbox_request[], p_indexes text[], p_rows integer, p_bytes bigint, p_durable boolean, p_durable_before xid8) RETURNS TABLE(kind text, request integer, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text, number bigint)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
#variable_conflict use_column
DECLARE
    alone boolean := coalesce(cardinality(p_streams), 0) + p_boundaries = 1;
    -- No request takes the whole of a page that others wait for.
    most_rows integer := greatest(p_rows / 5, 1);
    most_bytes bigint := CASE WHEN alone THEN p_bytes ELSE p_bytes / 4 END;
    sharers integer := p_boundaries;
    served integer := 0;
    spent bigint := 0;
    share_rows integer;
    share_bytes bigint;
    body json;
    stored integer;
    snapshot_version bigint;
    wanted_id text;
    wanted_after bigint;
    wanted_until bigint;
    item paged_tags;
    matches event_tags[];
    writer xid;
    -- A read-only session cannot make the write that waiting takes.
    watchful boolean := p_durable AND current_setting('synchronous_standby_names') <> ''
        AND NOT pg_is_in_recovery() AND NOT current_setting('default_transaction_read_only')::boolean;
    is_recent boolean := false;
BEGIN
    IF p_streams IS NOT NULL THEN
        FOR kind, request, stream_id, version, type, "timestamp", causation_id, number,
            snapshot_version, body, stored, writer, sharers IN
            SELECT CASE WHEN s.archived THEN 'archived' ELSE 'stream' END, r.request, s.id, head.version, s.aggregate,
                   last.stamp,
                   -- Unless it is recorded under the wanted aggregate, its first event says whose it is.
                   CASE WHEN (s.aggregate = r.aggregate) IS NOT TRUE THEN first_type(s.id) END,
                   known.after, snapshot.version, snapshot.state, pg_column_size(snapshot.state), s.writer,
                   p_boundaries + (count(*) FILTER (WHERE head.version > known.after) OVER ())::integer
            FROM (
                SELECT r.*, CASE WHEN r.natural_key IS NULL THEN r.stream_id ELSE (
                    SELECT k.stream_id FROM natural_keys k WHERE k.aggregate = r.aggregate AND k.key = r.natural_key
                ) END AS named_id FROM unnest(p_streams) r OFFSET 0
            ) r
            CROSS JOIN LATERAL stream_row(r.named_id) s
            CROSS JOIN LATERAL (SELECT least(s.version, r.until) AS version) head
            LEFT JOIN LATERAL (
                SELECT e."timestamp" AS stamp FROM events e WHERE e.stream_id = s.id AND e.version = head.version
                OFFSET 0
            ) last ON true
            -- The caller has the state at `after`. That counts only if it is of this stream, and of these events.
            CROSS JOIN LATERAL (
                SELECT CASE WHEN s.id = r.stream_id AND (r.stamp IS NULL OR r.stamp = CASE
                    WHEN r.after = head.version THEN last.stamp
                    ELSE stamp_at(s.id, r.after)
                END) THEN r.after ELSE 0 END AS after OFFSET 0
            ) known
            LEFT JOIN LATERAL (
                SELECT n.version, n.state FROM snapshots n
                WHERE r.fingerprint IS NOT NULL AND n.stream_id = s.id AND n.aggregate = r.aggregate
                  AND n.fingerprint = r.fingerprint AND n.version > known.after AND n.version <= head.version
                LIMIT 1
            ) snapshot ON true
            -- The short ones first, so that the long ones share what those leave.
            ORDER BY head.version - coalesce(snapshot.version, known.after)
        LOOP
            IF watchful THEN
                is_recent := is_recent OR (age(writer) > age(p_durable_before::xid)) IS NOT TRUE;
            END IF;
            data := NULL;
            RETURN NEXT;
            CONTINUE WHEN version <= number;

            wanted_id := stream_id;
            wanted_after := coalesce(snapshot_version, number);
            wanted_until := version;
            share_rows := least(most_rows, ceil(p_rows::float8 / (sharers - served)));
            share_bytes := least(most_bytes, greatest((p_bytes - spent) / (sharers - served), p_bytes / sharers));
            served := served + 1;
            IF snapshot_version IS NOT NULL THEN
                kind := 'snapshot';
                number := snapshot_version;
                IF alone OR fits_page(stored, share_bytes, spent, p_bytes) THEN
                    data := body::text;
                    spent := spent + octet_length(data);
                    share_bytes := share_bytes - octet_length(data);
                END IF;
                RETURN NEXT; -- With no data, it tells the caller to ask for it alone.
                CONTINUE WHEN data IS NULL OR wanted_after = wanted_until;
            END IF;

            kind := 'event';
            FOR version, type, body, stored, "timestamp", causation_id, correlation_id IN
                SELECT e.version, e.type, e.data, pg_column_size(e.data), e."timestamp", e.causation_id, e.correlation_id
                FROM events e WHERE e.stream_id = wanted_id AND e.version > wanted_after AND e.version <= wanted_until
                ORDER BY e.version LIMIT share_rows
            LOOP
                EXIT WHEN NOT (alone AND spent = 0 OR fits_page(stored, share_bytes, spent, p_bytes));
                data := body::text;
                spent := spent + octet_length(data);
                share_bytes := share_bytes - octet_length(data);
                p_rows := p_rows - 1;
                RETURN NEXT;
            END LOOP;
        END LOOP;
        sharers := served + p_boundaries;
    END IF;

    FOR place IN 1 .. coalesce(cardinality(p_tags), 0) LOOP
        item := p_tags[place];
        IF item.request IS DISTINCT FROM (p_tags[place - 1]).request THEN
            share_rows := least(most_rows, ceil(p_rows::float8 / (sharers - served)));
            share_bytes := least(most_bytes, greatest((p_bytes - spent) / (sharers - served), p_bytes / sharers));
            served := served + 1;
            matches := '{}';
        END IF;

        -- The item's last match. Within one tag numbers are in commit order, so none can turn up below it later.
        SELECT t.number, e."timestamp", e.writer INTO number, "timestamp", writer
        FROM tagged(item.tags, item.types, 0) t, LATERAL (
            SELECT e."timestamp", e.xmin AS writer
            FROM events e WHERE e.stream_id = t.stream_id AND e.version = t.version OFFSET 0
        ) e
        WHERE t.number <= coalesce(item.until, 9223372036854775807) ORDER BY t.number DESC LIMIT 1;
        IF watchful AND FOUND THEN
            is_recent := is_recent OR (age(writer) > age(p_durable_before::xid)) IS NOT TRUE;
        END IF;
        kind := 'last match';
        request := item.request;
        data := NULL;
        RETURN NEXT;

        -- The earliest matches of the items so far. Once they fill the share, no item is read past the last of them.
        IF number > item.after THEN
            wanted_until := least(number, (matches[share_rows]).number);
            matches := ARRAY(
                SELECT DISTINCT ON (m.number) m::event_tags FROM (
                    SELECT * FROM unnest(matches)
                    UNION ALL (
                        SELECT * FROM tagged(item.tags, item.types, item.after) t WHERE t.number <= wanted_until
                        ORDER BY t.number LIMIT share_rows
                    )
                ) m ORDER BY m.number LIMIT share_rows
            );
        END IF;
        CONTINUE WHEN item.request = (p_tags[place + 1]).request OR cardinality(matches) = 0;

        kind := 'match';
        FOR number, stream_id, version, type, body, stored, "timestamp", causation_id, correlation_id IN
            SELECT m.number, m.stream_id, m.version, e.type, e.data, coalesce(pg_column_size(e.data), 0), e."timestamp",
                   e.causation_id, e.correlation_id
            FROM unnest(matches) WITH ORDINALITY m
            -- A tag whose event was deleted still gives a row, so that the next page starts after it.
            LEFT JOIN events e ON e.stream_id = m.stream_id AND e.version = m.version ORDER BY m.ordinality
        LOOP
            EXIT WHEN NOT (alone AND spent = 0 OR fits_page(stored, share_bytes, spent, p_bytes));
            data := body::text;
            spent := spent + coalesce(octet_length(data), 0);
            share_bytes := share_bytes - coalesce(octet_length(data), 0);
            p_rows := p_rows - 1;
            RETURN NEXT;
        END LOOP;
    END LOOP;

    IF p_inbox IS NOT NULL THEN
        RETURN QUERY
        SELECT 'handled', r.request, NULL, NULL::bigint, i.record, convert_from(i.response, 'UTF8'),
               NULL::timestamptz, NULL, NULL, i.token
        FROM unnest(p_inbox) r JOIN inbox i ON i.message_key = r.message_key AND i.subscriber = r.subscriber;
        IF FOUND THEN
            PERFORM await_standby();
        END IF;
    END IF;

    IF is_recent THEN
        RETURN QUERY
        SELECT 'durable', 0, NULL, NULL::bigint, NULL, NULL, NULL::timestamptz, NULL, NULL,
               pg_snapshot_xmin(pg_current_snapshot())::text::bigint
        WHERE await_standby();
    END IF;

    IF p_indexes IS NOT NULL THEN
        RETURN QUERY
        SELECT 'incomplete', 0, NULL, NULL::bigint, wanted, NULL, NULL::timestamptz, NULL, NULL, NULL::bigint
        FROM unnest(p_indexes) wanted
        WHERE NOT EXISTS (SELECT FROM indexes i WHERE i.name = wanted AND i.complete);
    END IF;
END $$;


--
-- Name: load_units(stored.wanted_stream[], stored.boundary_request[], stored.inbox_request[], text[], integer); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.load_units(p_streams stored.wanted_stream[], p_boundaries stored.boundary_request[], p_inbox stored.inbox_request[], p_indexes text[], p_page integer) RETURNS TABLE(kind text, request integer, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text, number bigint)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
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


--
-- Name: log_page(bigint, bigint, text[], integer, bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.log_page(p_after bigint, p_until bigint, p_unwanted text[], p_rows integer, p_bytes bigint) RETURNS TABLE("position" bigint, cut boolean, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    AS $$
DECLARE
    body json;
BEGIN
    FOR "position", stream_id, version, type, body, "timestamp", causation_id, correlation_id IN
        SELECT l.position, e.* FROM event_log l, LATERAL (
            SELECT e.stream_id, e.version, e.type, e.data, e."timestamp", e.causation_id, e.correlation_id
            FROM events e WHERE e.stream_id = l.stream_id AND e.version = l.version AND e.type <> ALL (p_unwanted)
            OFFSET 0
        ) e
        WHERE l.position > p_after AND l.position <= p_until ORDER BY l.position
    LOOP
        data := body::text;
        p_rows := p_rows - 1;
        p_bytes := p_bytes - octet_length(data);
        cut := p_rows <= 0 OR p_bytes <= 0;
        RETURN NEXT;
        EXIT WHEN cut;
    END LOOP;
END $$;


--
-- Name: outcome_of(text, bytea); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.outcome_of(p_service text, p_key bytea) RETURNS text
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN CASE
        WHEN EXISTS (SELECT FROM dead_letters WHERE message_key = p_key AND replay_to = p_service || ' (local)')
            THEN 'dead-lettered'
        WHEN EXISTS (SELECT FROM scheduled WHERE message_key = p_key AND destination = 'table:' || p_service || ' (local)')
            THEN 'retrying'
        ELSE (
            SELECT max(coalesce(substring(record FROM '"outcome":"(\w+)"'), 'handled'))
            FROM inbox WHERE message_key = p_key AND starts_with(subscriber, p_service || '/')
        )
    END;
END $$;


--
-- Name: position_events(integer); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.position_events(p_limit integer, OUT head bigint, OUT more boolean) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
DECLARE
    moved integer := 0;
BEGIN
    IF NOT EXISTS (SELECT FROM event_log_start WHERE is_only_row AND is_gathered) THEN
        PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || ' event log', 0));
        IF NOT gather_events() THEN
            head := 0;
            more := true;
            RETURN;
        END IF;
    END IF;
    IF (SELECT min(number) FROM unpositioned_events) IS NOT NULL THEN
        -- Held for this one statement, so a frozen worker cannot keep it.
        PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || ' event log', 0));
        WITH taken AS (
            DELETE FROM unpositioned_events
            WHERE number = ANY (ARRAY(SELECT number FROM unpositioned_events ORDER BY number LIMIT p_limit))
            RETURNING *
        )
        INSERT INTO event_log (position, stream_id, version)
        SELECT (SELECT coalesce(max(l.position), 0) FROM event_log l) + row_number() OVER (ORDER BY number),
               stream_id, version
        FROM taken;
        GET DIAGNOSTICS moved = ROW_COUNT;
    END IF;
    more := moved = p_limit;
    head := (SELECT coalesce(max(l.position), 0) FROM event_log l);
END $$;


--
-- Name: read_log(bigint, bigint, text[], integer, bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.read_log(p_after bigint, p_until bigint, p_unwanted text[], p_rows integer, p_bytes bigint) RETURNS TABLE("position" bigint, cut boolean, stream_id text, version bigint, type text, data text, "timestamp" timestamp with time zone, causation_id text, correlation_id text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET plan_cache_mode TO 'force_generic_plan'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    AS $$
BEGIN
    FOR "position", stream_id, version, type, data, "timestamp", causation_id, correlation_id IN
        SELECT l.position, e.* FROM event_log l, LATERAL (
            SELECT e.stream_id, e.version, e.type, e.data::text, e."timestamp", e.causation_id, e.correlation_id
            FROM events e WHERE e.stream_id = l.stream_id AND e.version = l.version AND e.type <> ALL (p_unwanted)
            OFFSET 0
        ) e
        WHERE l.position > p_after AND l.position <= p_until ORDER BY l.position
    LOOP
        p_rows := p_rows - 1;
        p_bytes := p_bytes - octet_length(data);
        cut := p_rows <= 0 OR p_bytes <= 0;
        RETURN NEXT;
        EXIT WHEN cut;
    END LOOP;
END $$;


--
-- Name: reads_await_standby(); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.reads_await_standby() RETURNS boolean
    LANGUAGE sql STABLE
    AS $$
    SELECT current_setting('synchronous_standby_names') <> ''
        AND NOT pg_is_in_recovery() AND NOT current_setting('default_transaction_read_only')::boolean
$$;


--
-- Name: release_queued(uuid, bigint, bigint[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.release_queued(p_node uuid, p_round bigint, p_keep bigint[]) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$
BEGIN
    IF is_current_round(p_node, p_round) THEN
        UPDATE nodes n SET round = p_round WHERE n.id = p_node;
        UPDATE queued SET owner = NULL WHERE owner = p_node AND id NOT IN (SELECT unnest(p_keep));
    END IF;
END $$;


--
-- Name: remove_timeouts(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.remove_timeouts(p_instance text) RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
    PERFORM write_cancellation_by_owner(json_build_array(json_build_object('unit', 0, 'owner', p_instance)), '{}');
END $$;


--
-- Name: require_gathered(); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.require_gathered() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$ BEGIN
    IF NOT EXISTS (SELECT FROM event_log_start WHERE is_only_row AND is_gathered) THEN
        RAISE EXCEPTION 'The event log has not begun, so it would miss events. Call position_events to fill it.';
    END IF;
    RETURN NULL;
END $$;


--
-- Name: revise_document(); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.revise_document() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN
    NEW.revision := OLD.revision + 1;
    NEW.stamp := (random() * 4e18)::bigint;
    NEW.updated_at := clock_timestamp();
    RETURN NEW;
END $$;


--
-- Name: search_documents(text, text, boolean); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.search_documents(p_query text, p_values text, p_durable boolean) RETURNS TABLE(id text, revision bigint, stamp bigint, body text, completed_at timestamp with time zone, key text)
    LANGUAGE plpgsql STABLE
    SET search_path TO 'stored', 'pg_temp'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$ BEGIN
    RETURN QUERY EXECUTE p_query USING p_values::jsonb;
    IF p_durable AND reads_await_standby() THEN
        PERFORM await_standby();
    END IF;
END $$;


--
-- Name: stamp_at(text, bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.stamp_at(p_id text, p_version bigint) RETURNS timestamp with time zone
    LANGUAGE plpgsql STABLE
    AS $$ BEGIN
    RETURN (SELECT e."timestamp" FROM events e WHERE e.stream_id = p_id AND e.version = p_version);
END $$;


--
-- Name: stream_row(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.stream_row(p_id text) RETURNS TABLE(id text, aggregate text, version bigint, archived boolean, writer xid, place tid)
    LANGUAGE sql STABLE
    AS $$
    SELECT s.id, s.aggregate, s.version, s.archived, s.xmin, s.ctid FROM streams s
    WHERE s.id >= p_id AND s.id <= p_id ORDER BY s.id DESC LIMIT 1
$$;


--
-- Name: event_tags; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.event_tags (
    tag text NOT NULL COLLATE pg_catalog."C",
    number bigint NOT NULL,
    type text NOT NULL,
    stream_id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL
);


--
-- Name: tagged(text[], text[], bigint); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.tagged(p_tags text[], p_types text[], p_after bigint) RETURNS SETOF stored.event_tags
    LANGUAGE sql STABLE
    AS $$
    SELECT t.* FROM event_tags t
    WHERE t.tag = p_tags[1] AND t.number > p_after AND (p_types IS NULL OR t.type = ANY (p_types))
      AND NOT EXISTS (
          SELECT FROM unnest(p_tags[2:]) other
          WHERE NOT EXISTS (SELECT FROM event_tags o WHERE o.tag = other AND o.number = t.number)
      )
$$;


--
-- Name: take_locks(text[], integer); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.take_locks(p_names text[], p_wait_ms integer) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    SET lock_timeout TO '0'
    AS $$
DECLARE
    name text;
BEGIN
    PERFORM set_config('lock_timeout', p_wait_ms::text, true);
    FOR name IN SELECT n FROM unnest(p_names) n ORDER BY n NOT LIKE 'stream:%', n COLLATE "C" LOOP
        PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || name, 0));
    END LOOP;
END $$;


--
-- Name: take_starts(text, text, uuid, bigint, integer, integer, integer, double precision); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.take_starts(p_service text, p_name text, p_node uuid, p_request bigint, p_running integer, p_wanted integer, p_concurrency integer, p_interval double precision, OUT granted integer, OUT delay double precision) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'stored', 'pg_temp'
    AS $$
DECLARE
    moment timestamptz;
    own throttles;
    others record;
BEGIN
    -- Not waiting for the disk: if a crash undoes this, the worker reports what it runs again within a second.
    SET LOCAL synchronous_commit = off;
    PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || ' throttle ' || p_service || ' ' || p_name, 0));
    moment := clock_timestamp();
    SELECT * INTO own FROM throttles t WHERE (t.service, t.name, t.node) = (p_service, p_name, p_node);
    IF own.request > p_request THEN
        RETURN;
    END IF;
    DELETE FROM throttles t WHERE (t.service, t.name) = (p_service, p_name) AND t.next_at < moment
        AND t.asked_at < moment - interval '1 min' AND NOT EXISTS (SELECT FROM nodes n WHERE n.id = t.node);
    SELECT coalesce(sum(t.running) FILTER (WHERE n.id IS NOT NULL), 0) AS running, max(t.next_at) AS next_at,
           -- A busy worker would otherwise take back each place that it frees, and starve another worker's queue.
           bool_or(t.asked_at > moment - interval '0.5 s' AND t.unserved_since < least(
               own.unserved_since, moment - interval '0.2 s')) AS go_first
    INTO others FROM throttles t LEFT JOIN nodes n ON n.id = t.node
    WHERE (t.service, t.name) = (p_service, p_name) AND t.node <> p_node;
    -- After a release with a higher rate, the old interval is not waited out.
    delay := least(extract(epoch FROM greatest(others.next_at, own.next_at, moment) - moment), p_interval + 0.1);
    granted := CASE WHEN others.go_first THEN 0 ELSE least(p_wanted, p_concurrency - p_running - others.running) END;
    IF p_interval > 0 THEN
        granted := least(granted, floor((0.1 - delay) / p_interval) + 1);
    END IF;
    granted := greatest(granted, 0);
    UPDATE throttles t SET next_at = moment + make_interval(secs => delay)
    WHERE (t.service, t.name) = (p_service, p_name) AND t.next_at > moment + make_interval(secs => delay + 0.001);
    INSERT INTO throttles VALUES (
        p_service, p_name, p_node, p_request, p_running + granted,
        moment + make_interval(secs => delay + granted * p_interval),
        CASE WHEN p_wanted > 0 AND granted = 0 THEN coalesce(own.unserved_since, moment) END, moment
    ) ON CONFLICT (service, name, node) DO UPDATE SET (request, running, next_at, unserved_since, asked_at) = (
        excluded.request, excluded.running, excluded.next_at, excluded.unserved_since, excluded.asked_at
    );
END $$;


--
-- Name: type_in(text); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.type_in(p_envelope text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$ SELECT substring(p_envelope FROM E'"message_type":("(?:[^"\\\\]|\\\\.)*")') $$;


--
-- Name: write_boundary(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_boundary(json, integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$BEGIN END$$;


--
-- Name: write_cancellation(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_cancellation(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    c record;
BEGIN
    FOR c IN
        SELECT * FROM json_to_recordset(p_rows) r (unit integer, key text, types text[], sender text, destinations text[])
        WHERE r.unit <> ALL (p_refused)
    LOOP
        DELETE FROM scheduled s WHERE s.message_key = decode(c.key, 'hex') AND type_in(s.envelope) = ANY (c.types)
            AND (starts_with(s.envelope, '{"sender":"' || c.sender) OR s.destination = ANY (c.destinations))
            -- Not one that has been delivered and waits for another try. Format 4 wrote neither a token nor a sender.
            AND s.subscriber IS NULL AND (s.token IS NOT NULL OR NOT starts_with(s.envelope, '{"sender":"'));
    END LOOP;
END $$;


--
-- Name: write_cancellation_by_owner(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_cancellation_by_owner(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    wanted text;
BEGIN
    FOR wanted IN SELECT r.owner FROM json_to_recordset(p_rows) r (unit integer, owner text) WHERE r.unit <> ALL (p_refused)
    LOOP
        DELETE FROM scheduled s WHERE split_part(s.envelope, '"', 6) = 'owner' AND split_part(s.envelope, '"', 8) = wanted;
    END LOOP;
END $$;


--
-- Name: write_document(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_document(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    c unit_document;
    changes unit_document[] := ARRAY(
        SELECT r FROM json_populate_recordset(NULL::unit_document, p_rows) r WHERE r.unit <> ALL (p_refused)
    );
    gone documents;
    former documents[];
    place integer := 0;
    is_stale boolean := false;
BEGIN
    -- A unique index is checked row by row. So a row whose unique values change leaves first, and two can swap theirs.
    FOREACH c IN ARRAY changes LOOP
        gone := NULL;
        IF c.expected_stamp IS NOT NULL AND (c.body IS NULL OR c.moves) THEN
            DELETE FROM documents d WHERE d.type = c.type AND d.id = c.id AND d.stamp = c.expected_stamp
            RETURNING d.created_at, d.completed_at, d.expires_at INTO gone.created_at, gone.completed_at, gone.expires_at;
            is_stale := is_stale OR NOT FOUND;
        END IF;
        former := array_append(former, gone);
    END LOOP;
    FOREACH c IN ARRAY changes LOOP
        place := place + 1;
        gone := former[place];
        CONTINUE WHEN c.body IS NULL OR is_stale;
        IF c.expected_stamp IS NULL OR c.moves THEN
            INSERT INTO documents (type, id, revision, stamp, notes, body, created_at, completed_at, expires_at) VALUES (
                c.type, c.id, c.revision, c.stamp, c.notes, c.body::json, coalesce(gone.created_at, clock_timestamp()),
                coalesce(gone.completed_at, CASE WHEN c.keep IS NOT NULL THEN clock_timestamp() END),
                coalesce(gone.expires_at, clock_timestamp() + make_interval(secs => c.keep))
            ) ON CONFLICT (type, id) DO NOTHING;
        ELSE
            UPDATE documents d
            SET revision = c.revision, stamp = c.stamp, body = c.body::json, updated_at = clock_timestamp(),
                completed_at = coalesce(d.completed_at, CASE WHEN c.keep IS NOT NULL THEN clock_timestamp() END),
                expires_at = coalesce(d.expires_at, clock_timestamp() + make_interval(secs => c.keep))
            WHERE d.type = c.type AND d.id = c.id AND d.stamp = c.expected_stamp;
        END IF;
        is_stale := NOT FOUND;
    END LOOP;
    -- Expiry and the user's own SQL take no advisory lock, so they can get in after the check.
    IF is_stale THEN
        RAISE EXCEPTION 'A document was changed by SQL during its commit' USING ERRCODE = 'BUS02';
    END IF;
END $$;


--
-- Name: write_document_guard(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_document_guard(json, integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$BEGIN END$$;


--
-- Name: write_key(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_key(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
    DELETE FROM natural_keys k USING json_populate_recordset(NULL::unit_key, p_rows) c
    WHERE k.aggregate = c.aggregate AND k.key = c.old_key AND c.unit <> ALL (p_refused);
    INSERT INTO natural_keys (aggregate, key, stream_id)
    SELECT c.aggregate, c.new_key, c.stream_id FROM json_populate_recordset(NULL::unit_key, p_rows) c
    WHERE c.new_key IS NOT NULL AND c.stream_id IS NOT NULL AND c.unit <> ALL (p_refused);
END $$;


--
-- Name: write_rejection(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_rejection(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
    INSERT INTO rejections (
        service, expires_at, message_id, message_type, handler, queue, stream_id, status, detail, answered, body
    )
    SELECT r.service, now() + make_interval(secs => r.keep), r.message_id, r.message_type, r.handler, r.queue,
           r.stream_id, r.status, r.detail, r.answered, decode(r.body, 'base64')
    FROM json_to_recordset(p_rows) r (
        unit integer, service text, keep float8, message_id text, message_type text, handler text, queue text,
        stream_id text, status integer, detail text, answered boolean, body text
    ) WHERE r.unit <> ALL (p_refused);
END $$;


--
-- Name: write_saga_step(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_saga_step(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
    PERFORM add_saga_step(r) FROM json_populate_recordset(NULL::unit_saga_step, p_rows) r WHERE r.unit <> ALL (p_refused);
END $$;


--
-- Name: write_snapshot(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_snapshot(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
    INSERT INTO snapshots (stream_id, aggregate, fingerprint, version, state)
    SELECT n.stream_id, n.aggregate, n.fingerprint, n.version, n.state::json
    FROM json_populate_recordset(NULL::unit_snapshot, p_rows) n WHERE n.unit <> ALL (p_refused)
    ON CONFLICT (stream_id, aggregate) DO UPDATE
    SET fingerprint = excluded.fingerprint, version = excluded.version, state = excluded.state;
END $$;


--
-- Name: write_tick(json, integer[]); Type: FUNCTION; Schema: stored; Owner: -
--

CREATE FUNCTION stored.write_tick(p_rows json, p_refused integer[]) RETURNS void
    LANGUAGE plpgsql
    AS $$ BEGIN
    UPDATE recurring r
    SET revision = DEFAULT, done_until = t.done_until, next_due = t.next_due, seen_at = t.seen_at, asked_at = NULL,
        last_due = coalesce(t.last_due, r.last_due), last_id = coalesce(t.last_id, r.last_id),
        last_key = coalesce(decode(t.last_key, 'hex'), r.last_key),
        last_outcome = CASE WHEN t.last_id IS NULL THEN r.last_outcome ELSE 'sent' END
    FROM json_to_recordset(p_rows) t (
        unit integer, service text, name text, done_until timestamptz, next_due timestamptz, seen_at timestamptz,
        last_due timestamptz, last_id text, last_key text
    ) WHERE t.unit <> ALL (p_refused) AND r.service = t.service AND r.name = t.name;
END $$;


--
-- Name: broadcast_subscribers; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.broadcast_subscribers (
    message text NOT NULL COLLATE pg_catalog."C",
    service text NOT NULL COLLATE pg_catalog."C",
    kept_until timestamp with time zone
);


--
-- Name: checkpoints; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.checkpoints (
    name text NOT NULL,
    "position" bigint DEFAULT 0 NOT NULL,
    error text,
    owner uuid,
    rebuild_until timestamp with time zone,
    updated_at timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: dead_letters; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.dead_letters (
    id bigint NOT NULL,
    failed_at timestamp with time zone DEFAULT now() NOT NULL,
    digest bytea NOT NULL,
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
    body bytea NOT NULL,
    node uuid,
    received_at double precision
);


--
-- Name: dead_letters_id_seq; Type: SEQUENCE; Schema: stored; Owner: -
--

ALTER TABLE stored.dead_letters ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME stored.dead_letters_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: documents; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.documents (
    type text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    revision bigint DEFAULT 1 NOT NULL,
    stamp bigint DEFAULT ((random() * ('4000000000000000000'::numeric)::double precision))::bigint NOT NULL,
    body json NOT NULL,
    data jsonb GENERATED ALWAYS AS ((replace(replace((body)::text, '\\'::text, '\u005c'::text), '\u0000'::text, '�'::text))::jsonb) STORED NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    updated_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    completed_at timestamp with time zone,
    notes text,
    expires_at timestamp with time zone
)
WITH (fillfactor='80');


--
-- Name: event_log; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.event_log (
    "position" bigint NOT NULL,
    stream_id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL
);


--
-- Name: event_log_start; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.event_log_start (
    is_only_row boolean DEFAULT true NOT NULL,
    is_gathered boolean NOT NULL,
    stream_id text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    version bigint DEFAULT 0 NOT NULL,
    CONSTRAINT event_log_start_is_only_row_check CHECK (is_only_row)
);


--
-- Name: event_numbers; Type: SEQUENCE; Schema: stored; Owner: -
--

CREATE SEQUENCE stored.event_numbers
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: events; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.events (
    stream_id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    number bigint NOT NULL,
    "timestamp" timestamp with time zone NOT NULL,
    type text NOT NULL,
    data json NOT NULL,
    causation_id text,
    correlation_id text
);


--
-- Name: inbox; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.inbox (
    message_key bytea NOT NULL,
    subscriber text NOT NULL COLLATE pg_catalog."C",
    token bigint NOT NULL,
    handled_at timestamp with time zone DEFAULT now() NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    record text,
    response bytea
);


--
-- Name: indexes; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.indexes (
    name text NOT NULL,
    event_types text[] NOT NULL,
    complete boolean NOT NULL,
    rebuild uuid
);


--
-- Name: loan_list; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.loan_list (
    book text,
    reader text
);


--
-- Name: loans; Type: TABLE; Schema: stored; Owner: -
--

CREATE UNLOGGED TABLE stored.loans (
    reader uuid NOT NULL,
    number bigint NOT NULL,
    helper uuid NOT NULL,
    commands bytea NOT NULL,
    handled integer
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='2000', vacuum_truncate='false');


--
-- Name: migrations; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.migrations (
    version integer NOT NULL,
    name text NOT NULL,
    needs_code integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: natural_keys; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.natural_keys (
    aggregate text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: nodes; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.nodes (
    id uuid NOT NULL,
    service text NOT NULL,
    is_worker boolean NOT NULL,
    host text NOT NULL,
    backend_pid integer,
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    release text,
    queues text[] DEFAULT '{}'::text[] NOT NULL,
    consumed text[] DEFAULT '{}'::text[] NOT NULL,
    is_fit boolean DEFAULT false NOT NULL,
    round bigint DEFAULT 0 NOT NULL
);


--
-- Name: outbox_ids; Type: SEQUENCE; Schema: stored; Owner: -
--

CREATE SEQUENCE stored.outbox_ids
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: outbox; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.outbox (
    owner uuid NOT NULL,
    id bigint DEFAULT nextval('stored.outbox_ids'::regclass) NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    destination text NOT NULL COLLATE pg_catalog."C",
    envelope text NOT NULL,
    body bytea NOT NULL,
    error text
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Name: pauses; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.pauses (
    service text NOT NULL,
    kind text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    since timestamp with time zone DEFAULT now() NOT NULL,
    error text,
    probes integer DEFAULT 0 NOT NULL,
    probe_at timestamp with time zone DEFAULT (now() + '00:00:01'::interval) NOT NULL,
    skips boolean DEFAULT false NOT NULL,
    CONSTRAINT pauses_kind_check CHECK ((kind = ANY (ARRAY['handler'::text, 'queue'::text])))
);


--
-- Name: queued_id_seq; Type: SEQUENCE; Schema: stored; Owner: -
--

ALTER TABLE stored.queued ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME stored.queued_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: readers; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.readers (
    service text NOT NULL,
    queue text NOT NULL COLLATE pg_catalog."C",
    node uuid NOT NULL,
    term bigint DEFAULT 1 NOT NULL,
    previous uuid,
    has_let_go boolean DEFAULT true NOT NULL
);


--
-- Name: recurring; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.recurring (
    service text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    names text[] NOT NULL,
    revision bigint DEFAULT ((random() * ('9000000000000000000'::numeric)::double precision))::bigint NOT NULL,
    definition text NOT NULL,
    definitions text[] NOT NULL,
    has_ended boolean DEFAULT false NOT NULL,
    done_until timestamp with time zone NOT NULL,
    next_due timestamp with time zone NOT NULL,
    seen_at timestamp with time zone NOT NULL,
    asked_at timestamp with time zone,
    last_due timestamp with time zone,
    last_id text,
    last_key bytea,
    last_outcome text
)
WITH (fillfactor='50', vacuum_truncate='false');


--
-- Name: rejections; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.rejections (
    service text NOT NULL COLLATE pg_catalog."C",
    id bigint NOT NULL,
    rejected_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    message_id text NOT NULL,
    message_type text NOT NULL,
    handler text NOT NULL COLLATE pg_catalog."C",
    queue text,
    stream_id text,
    status integer NOT NULL,
    detail text,
    answered boolean NOT NULL,
    body bytea
);


--
-- Name: rejections_id_seq; Type: SEQUENCE; Schema: stored; Owner: -
--

ALTER TABLE stored.rejections ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME stored.rejections_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: releases; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.releases (
    digest text NOT NULL,
    service text NOT NULL,
    declared text NOT NULL,
    declared_at timestamp with time zone DEFAULT now() NOT NULL,
    worked_at timestamp with time zone
);


--
-- Name: saga_steps; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.saga_steps (
    saga_number bigint NOT NULL,
    step integer NOT NULL,
    at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    outcome text NOT NULL,
    message_id text,
    message_type text,
    method text,
    detail text,
    sent text[] DEFAULT '{}'::text[] NOT NULL,
    trace_id text
);


--
-- Name: sagas; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.sagas (
    number bigint NOT NULL,
    service text NOT NULL COLLATE pg_catalog."C",
    saga text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    instance text NOT NULL,
    started_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    stepped_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    waits_until timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    completed_at timestamp with time zone,
    expires_at timestamp with time zone,
    steps integer DEFAULT 0 NOT NULL
)
WITH (fillfactor='80');


--
-- Name: sagas_number_seq; Type: SEQUENCE; Schema: stored; Owner: -
--

ALTER TABLE stored.sagas ALTER COLUMN number ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME stored.sagas_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: scheduled; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.scheduled (
    id bigint NOT NULL,
    due_at timestamp with time zone NOT NULL,
    message_key bytea NOT NULL,
    destination text NOT NULL,
    subscriber text,
    envelope text NOT NULL,
    body bytea NOT NULL,
    token bigint
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Name: scheduled_id_seq; Type: SEQUENCE; Schema: stored; Owner: -
--

ALTER TABLE stored.scheduled ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME stored.scheduled_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: set_aside; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.set_aside (
    service text NOT NULL,
    handler text NOT NULL COLLATE pg_catalog."C",
    queue text NOT NULL COLLATE pg_catalog."C",
    id bigint NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    subscriber text NOT NULL,
    lanes integer[] NOT NULL,
    is_tried boolean NOT NULL,
    follows_recovery boolean DEFAULT false NOT NULL,
    envelope text NOT NULL,
    body bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Name: set_aside_id_seq; Type: SEQUENCE; Schema: stored; Owner: -
--

ALTER TABLE stored.set_aside ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME stored.set_aside_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: snapshots; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.snapshots (
    stream_id text NOT NULL COLLATE pg_catalog."C",
    aggregate text NOT NULL COLLATE pg_catalog."C",
    fingerprint text NOT NULL,
    version bigint NOT NULL,
    state json NOT NULL
)
WITH (fillfactor='80');


--
-- Name: standby_probe; Type: SEQUENCE; Schema: stored; Owner: -
--

CREATE SEQUENCE stored.standby_probe
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: streams; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.streams (
    id text NOT NULL COLLATE pg_catalog."C",
    aggregate text,
    version bigint NOT NULL,
    archived boolean DEFAULT false NOT NULL
)
WITH (fillfactor='80');


--
-- Name: throttles; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.throttles (
    service text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    node uuid NOT NULL,
    request bigint NOT NULL,
    running integer NOT NULL,
    next_at timestamp with time zone NOT NULL,
    unserved_since timestamp with time zone,
    asked_at timestamp with time zone NOT NULL
)
WITH (fillfactor='20');


--
-- Name: unpositioned_events; Type: TABLE; Schema: stored; Owner: -
--

CREATE TABLE stored.unpositioned_events (
    number bigint NOT NULL,
    stream_id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_truncate='false');


--
-- Data for Name: broadcast_subscribers; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.broadcast_subscribers (message, service, kept_until) VALUES ('Shelved', 'catalogue', NULL);


--
-- Data for Name: checkpoints; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.checkpoints (name, "position", error, owner, rebuild_until, updated_at) VALUES ('projection LoanList', 3, NULL, '364eb280-be28-46f6-90dc-aac44dcda018', NULL, '2026-12-21 10:30:00.630968+00');


--
-- Data for Name: dead_letters; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.dead_letters (id, failed_at, digest, message_key, message_id, message_type, queue, replay_to, subscriber, attempts, error_type, error, traceback, envelope, body, node, received_at) OVERRIDING SYSTEM VALUE VALUES (1, '2026-12-21 10:30:00.665239+00', '\x725d40a43ead2a6f39b18492dc253757', '\xa3ab493f57702d82ef3d89d3e1f1d639', '8de8cca7-9d27-42df-a1f5-efc4f2dd437e', 'Chore', 'library (local)', 'library (local)', 'library.handle_chore', 1, 'ValueError', '', 'ValueError', '{"message_id":"8de8cca7-9d27-42df-a1f5-efc4f2dd437e","message_type":"Chore","headers":{"note":"dead"},"queue":"library (local)"}', '\x7b226e616d65223a2264656164227d', '364eb280-be28-46f6-90dc-aac44dcda018', 27528.520993563);


--
-- Data for Name: documents; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.documents (type, id, revision, stamp, body, created_at, updated_at, completed_at, notes, expires_at) VALUES ('Member', 'ann', 1, 1927495697209209411, '{"id":"ann","town":"Ünïtown","fine":"1.50","revision":1}', '2026-12-21 10:30:00.598366+00', '2026-12-21 10:30:00.598366+00', NULL, NULL, NULL);
INSERT INTO stored.documents (type, id, revision, stamp, body, created_at, updated_at, completed_at, notes, expires_at) VALUES ('Reservation', 'r-1', 1, 3857381040706749725, '{"reservation_id":"r-1","reader":"bo"}', '2026-12-21 10:30:00.671166+00', '2026-12-21 10:30:00.671167+00', NULL, '{"instance":"3fb66b194f47c80dcc151e76"}', NULL);


--
-- Data for Name: event_log; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.event_log ("position", stream_id, version) VALUES (1, 'book-1', 1);
INSERT INTO stored.event_log ("position", stream_id, version) VALUES (2, 'book-2', 1);
INSERT INTO stored.event_log ("position", stream_id, version) VALUES (3, 'book-1', 2);


--
-- Data for Name: event_log_start; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.event_log_start (is_only_row, is_gathered, stream_id, version) VALUES (true, true, '', 0);


--
-- Data for Name: event_tags; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.event_tags (tag, number, type, stream_id, version) VALUES ('reader:ann', 3, 'Lent', 'book-1', 2);
INSERT INTO stored.event_tags (tag, number, type, stream_id, version) VALUES ('reader:bo', 4, 'Lent', 'book-1', 3);


--
-- Data for Name: events; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id) VALUES ('book-1', 1, 1, '2026-12-21 10:30:00.360038+00', 'Shelved', '{"isbn":"978-1","title":"Ünïcode \u0000 ''quoted''"}', 'ef4e10a2-8726-42f7-a13b-ba9fe9e8e5de', 'ef4e10a2-8726-42f7-a13b-ba9fe9e8e5de');
INSERT INTO stored.events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id) VALUES ('book-2', 1, 2, '2026-12-21 10:30:00.431707+00', 'Shelved', '{"isbn":"978-2","title":"Withdrawn"}', '650e2fa3-4720-4adb-ad56-c64d9a741544', '650e2fa3-4720-4adb-ad56-c64d9a741544');
INSERT INTO stored.events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id) VALUES ('book-1', 2, 3, '2026-12-21 10:30:00.550869+00', 'Lent', '{"reader":"ann"}', 'first-loan', 'first-loan');
INSERT INTO stored.events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id) VALUES ('book-1', 3, 4, '2026-12-21 10:30:01.0061+00', 'Lent', '{"reader":"bo"}', '69c6dbff-5231-4e92-a8c8-c1d0361dd181', '69c6dbff-5231-4e92-a8c8-c1d0361dd181');
INSERT INTO stored.events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id) VALUES ('book-2', 2, 5, '2026-12-21 10:30:01.078444+00', 'Archived', '{"reason":"worn out"}', NULL, NULL);


--
-- Data for Name: inbox; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\xb0530e9a49bc5fbba5ecd12d52f78635', 'library/library.handle_shelve', 2031936175702215423, '2026-12-21 10:30:00.379375+00', '2126-11-27 10:30:00.379375+00', '{"id":"","type":"Shelve","streams":[["book-1",1,1]]}', NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x14f2ec3d1390c8411a78e7d970aa0379', 'library/library.handle_shelve', 2031936175702215424, '2026-12-21 10:30:00.514927+00', '2126-11-27 10:30:00.514927+00', '{"id":"","type":"Shelve","streams":[["book-2",1,1]]}', NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x48c7c91a1577687f1abd50a627d352f0', 'library/library.handle_lend', 2031936175702215425, '2026-12-21 10:30:00.554742+00', '2126-11-27 10:30:00.554742+00', '{"id":"","type":"Lend","streams":[["book-1",2,2]],"sent":[["134b3fee-ed85-4fe4-acf0-1eacdb548b30","Remind"]],"body":1535615080}', '\x7b226f7574636f6d65223a226f6b222c2274797065223a22426f6f6b222c22626f6479223a7b226973626e223a223937382d31222c227469746c65223a22c39c6ec3af636f6465205c7530303030202771756f74656427222c226c6f616e73223a317d7d');
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x8d57f8d5cbbf9f4f1c99d7ee827ba6df', '', 2031936175702215426, '2026-12-21 10:30:00.565297+00', '2026-12-21 11:30:00.565297+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\xe3a3a56800aa995e8e60ac7ebb7ca6c7', '', 2031936175702215427, '2026-12-21 10:30:00.571786+00', '2026-12-21 11:30:00.571786+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x50f4b7e286280b0556002a073545e2b1', '', 2031936175702215428, '2026-12-21 10:30:00.577254+00', '2026-12-21 11:30:00.577254+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\xef2ae7f35460fa584531cc3559e209b1', '', 2031936175702215429, '2026-12-21 10:30:00.581351+00', '2026-12-21 11:30:00.581351+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x4be3be632f134e413ada1dbff0279868', 'library/desk.handle_enrol', 2031936175702215430, '2026-12-21 10:30:00.592872+00', '2126-11-27 10:30:00.592872+00', '{"id":"","type":"Enrol"}', NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x5124a223d3f5b2d8d622d9ae188d373e', '', 2031936175702215431, '2026-12-21 10:30:00.606619+00', '2026-12-21 11:30:00.606619+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x6881077da88e4d5a7b1b7b8d16ad2024', '', 2031936175702215432, '2026-12-21 10:30:00.655376+00', '2026-12-21 11:30:00.655376+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\xaa78ec4fd9e4f6361c9bad860ab80366', 'library/library.handle_lend', 2031936175702215433, '2026-12-21 10:30:00.665239+00', '2126-11-27 10:30:00.665239+00', '{"id":"","type":"Lend","outcome":"rejected","detail":"Book no such book was not found","body":545087458}', NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\xea12fba561006d8feb20f04fd4df8150', '', 2031936175702215434, '2026-12-21 10:30:00.665239+00', '2026-12-21 11:30:00.665239+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x64e0d4d50f78a7f1768e6b697c94a2b6', '', 2031936175702215435, '2026-12-21 10:30:00.665239+00', '2026-12-21 11:30:00.665239+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x20d9e89753ce27cfdfd9c038d0353d59', 'library/Reservation', 2031936175702215436, '2026-12-21 10:30:00.665239+00', '2126-11-27 10:30:00.665239+00', '{"id":"","type":"Reserve","sent":[["3fb66b194f47c80dcc151e76.b7b74a92-7ce2-430a-ac08-5792fedb9a3a","Lapse"]],"body":3494885637}', NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x472531393cff69383c22ea805f3b5771', '', 2031936175702215437, '2026-12-21 10:30:00.695331+00', '2026-12-21 11:30:00.695331+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x03bd6198ffcaf91c78afdfd7264707d9', 'library/library.handle_lend', 3752285717513451635, '2026-12-21 10:30:01.01959+00', '2126-11-27 10:30:01.01959+00', '{"id":"","type":"Lend","streams":[["book-1",3,3]],"sent":[["9ae7e453-9d9b-422d-a752-f541e86bf544","Remind"]]}', NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\xe5d6ebd43b811c834df96666bd2a5bf6', '', 3752285717513451636, '2026-12-21 10:30:01.028437+00', '2026-12-21 11:30:01.028437+00', NULL, NULL);
INSERT INTO stored.inbox (message_key, subscriber, token, handled_at, expires_at, record, response) VALUES ('\x5e3b3fe7305db20f55006582e5490de9', '', 3752285717513451637, '2026-12-21 10:30:01.091445+00', '2026-12-21 11:30:01.091445+00', NULL, NULL);


--
-- Data for Name: indexes; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.indexes (name, event_types, complete, rebuild) VALUES ('natural key Book.isbn', '{Lent,Shelved}', true, NULL);
INSERT INTO stored.indexes (name, event_types, complete, rebuild) VALUES ('tags of Lent (reader=reader)', '{Lent}', true, NULL);


--
-- Data for Name: loan_list; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.loan_list (book, reader) VALUES ('book-1', 'ann');


--
-- Data for Name: loans; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.loans (reader, number, helper, commands, handled) VALUES ('935d6dfa-2f7a-45c9-a921-a0ba953ccd52', 1, '7439f192-608d-41fb-a52d-8e1287da6dd5', '\x', 0);


--
-- Data for Name: migrations; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (1, '0001_store', 1, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (2, '0002_load_and_commit', 2, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (3, '0003_queues', 3, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (4, '0004_event_log', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (5, '0005_load_and_commit', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (6, '0006_standbys', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (7, '0007_pages', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (8, '0008_releases', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (9, '0009_readers', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (10, '0010_rejections', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (11, '0011_broadcasts', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (12, '0012_cancellations', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (13, '0013_documents', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (14, '0014_sagas', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (15, '0015_document_guards', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (16, '0016_recurring', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (17, '0017_pauses', 4, '2026-12-21 10:29:57.179958+00');
INSERT INTO stored.migrations (version, name, needs_code, applied_at) VALUES (18, '0018_log_start', 4, '2026-12-21 10:29:57.179958+00');


--
-- Data for Name: natural_keys; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.natural_keys (aggregate, key, stream_id) VALUES ('Book', '978-1', 'book-1');
INSERT INTO stored.natural_keys (aggregate, key, stream_id) VALUES ('Book', '978-2', 'book-2');


--
-- Data for Name: nodes; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.nodes (id, service, is_worker, host, backend_pid, seen_at, release, queues, consumed, is_fit, round) VALUES ('935d6dfa-2f7a-45c9-a921-a0ba953ccd52', 'library', true, 'worker-1', NULL, '2026-12-21 09:30:01.118208+00', NULL, '{}', '{}', false, 0);


--
-- Data for Name: outbox; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.outbox (owner, id, created_at, destination, envelope, body, error) VALUES ('364eb280-be28-46f6-90dc-aac44dcda018', 1, '2026-12-21 10:30:00.554742+00', 'queue:stored.reminders', '{"sender":"library / localhost:30798","message_id":"134b3fee-ed85-4fe4-acf0-1eacdb548b30","message_type":"Remind","correlation_id":"first-loan","causation_id":"first-loan"}', '\x7b22726561646572223a22616e6e227d', NULL);
INSERT INTO stored.outbox (owner, id, created_at, destination, envelope, body, error) VALUES ('6d7c26c5-4978-4732-b8aa-f27294803ac3', 2, '2026-12-21 10:30:01.01959+00', 'queue:stored.reminders', '{"sender":"library / localhost:30798","message_id":"9ae7e453-9d9b-422d-a752-f541e86bf544","message_type":"Remind","correlation_id":"69c6dbff-5231-4e92-a8c8-c1d0361dd181","causation_id":"69c6dbff-5231-4e92-a8c8-c1d0361dd181"}', '\x7b22726561646572223a22626f227d', NULL);


--
-- Data for Name: pauses; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.pauses (service, kind, name, since, error, probes, probe_at, skips) VALUES ('library', 'handler', 'desk.handle_post_letter', '2026-12-21 10:30:00.717256+00', 'ConnectionError', 0, '2026-12-21 10:30:01.717256+00', false);


--
-- Data for Name: queued; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.queued (id, created_at, owner, lost, crashes, queue, subscriber, envelope, body) OVERRIDING SYSTEM VALUE VALUES (7, '2026-12-21 10:30:01.028437+00', '935d6dfa-2f7a-45c9-a921-a0ba953ccd52', 0, 0, 'library (local)', NULL, '{"message_id":"2f0453fa-07d3-4be7-aa91-172d9ad86f59","message_type":"Chore"}', '\x7b226e616d65223a22717565756564227d');


--
-- Data for Name: readers; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.readers (service, queue, node, term, previous, has_let_go) VALUES ('library', 'library (local)', '935d6dfa-2f7a-45c9-a921-a0ba953ccd52', 1, NULL, true);


--
-- Data for Name: recurring; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.recurring (service, name, names, revision, definition, definitions, has_ended, done_until, next_due, seen_at, asked_at, last_due, last_id, last_key, last_outcome) VALUES ('library', 'TakeStock', '{TakeStock}', 6001451012803603456, '0 0 29 2 *|UTC|latest', '{"0 0 29 2 *|UTC|latest"}', false, '2026-12-21 10:30:00.154767+00', '2028-02-29 00:00:00+00', '2026-12-21 10:30:00.154767+00', NULL, NULL, NULL, NULL, NULL);


--
-- Data for Name: rejections; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.rejections (service, id, rejected_at, expires_at, message_id, message_type, handler, queue, stream_id, status, detail, answered, body) VALUES ('library', 1, '2026-12-21 10:30:00.670068+00', '2126-11-27 10:30:00.665239+00', '8406ea1e-03ea-48af-aea5-789276d4c82a', 'Lend', 'library.handle_lend', 'library (local)', NULL, 404, 'Book no such book was not found', false, '\x7b226973626e223a226e6f207375636820626f6f6b222c22726561646572223a226379227d');


--
-- Data for Name: releases; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.releases (digest, service, declared, declared_at, worked_at) VALUES ('f7192bd13d474c2d7cab5915', 'library', '{"service":"library","messages":[{"names":["Chore"],"handlers":["library.handle_chore"],"id_members":[],"needs_stream":false},{"names":["CountLoans"],"handlers":["CountLoansHandler"],"id_members":[],"needs_stream":false},{"names":["Enrol"],"handlers":["desk.handle_enrol"],"id_members":["member_id"],"needs_stream":false},{"names":["Lapse"],"handlers":["Reservation"],"id_members":[],"needs_stream":true},{"names":["Lend"],"handlers":["library.handle_lend"],"id_members":["isbn"],"needs_stream":true},{"names":["PostLetter"],"handlers":["desk.handle_post_letter"],"id_members":[],"needs_stream":false},{"names":["Reserve"],"handlers":["Reservation"],"id_members":["reservation_id"],"needs_stream":false},{"names":["Shelve"],"handlers":["library.handle_shelve"],"id_members":["book_id","isbn"],"needs_stream":false},{"names":["TakeStock"],"handlers":["desk.handle_take_stock"],"id_members":[],"needs_stream":false}],"events":["Archived","Chore","CountLoans","Enrol","Lapse","Lend","Lent","PostLetter","Remind","Reserve","Shelve","Shelved","TakeStock"],"shapes":{"Lent":{"module":"tests.stored.library","fields":["reader"],"is_written":true},"Shelved":{"module":"tests.stored.library","fields":["isbn","title"],"is_written":true}},"aggregates":{"Book":{"events":["Lent","Shelved"],"id_members":["isbn"]}},"documents":{"Reservation":{"module":"tests.stored.desk","fields":["reader","reservation_id"],"is_written":true},"Member":{"module":"tests.stored.desk","fields":["fine","id","revision","town"],"is_written":true}},"projections":{"projection LoanList":["Lent"]},"sagas":["Reservation"],"broker":{"hosts":["localhost:30798"],"vhost":"/"},"queues":[],"routes":["queue:stored.reminders"],"broadcasts":[],"subscribed":[],"exchange":""}', '2026-12-21 10:29:59.888965+00', '2026-12-21 10:29:59.908043+00');


--
-- Data for Name: saga_steps; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.saga_steps (saga_number, step, at, outcome, message_id, message_type, method, detail, sent, trace_id) VALUES (1, 1, '2026-12-21 10:30:00.681106+00', 'started', 'c19243da-50f1-44f7-a569-0c9c0b76b793', 'Reserve', 'start', NULL, '{Lapse}', NULL);


--
-- Data for Name: sagas; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.sagas (number, service, saga, id, instance, started_at, stepped_at, waits_until, completed_at, expires_at, steps) VALUES (1, 'library', 'Reservation', 'r-1', '3fb66b194f47c80dcc151e76', '2026-12-21 10:30:00.680387+00', '2026-12-21 10:30:00.680916+00', '2126-11-27 10:30:00.662682+00', NULL, NULL, 1);


--
-- Data for Name: scheduled; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.scheduled (id, due_at, message_key, destination, subscriber, envelope, body, token) OVERRIDING SYSTEM VALUE VALUES (1, '2200-01-01 00:00:00+00', '\x562d9b8d7788c4bc7f333ce0a965a628', 'table:library (local)', NULL, '{"sender":"library / localhost:30798","message_id":"93101044-0738-421e-ac16-da31b97d829b","message_type":"Chore"}', '\x7b226e616d65223a227363686564756c6564227d', 1691851760276867200);
INSERT INTO stored.scheduled (id, due_at, message_key, destination, subscriber, envelope, body, token) OVERRIDING SYSTEM VALUE VALUES (2, '2051-12-15 10:30:00.681605+00', '\x636b3537b3e8a2967e802c119664804b', 'table:library (local)', 'library.handle_chore', '{"sender":"library / localhost:30798","message_id":"c2371629-bc71-425a-ade2-cecaf3d49ff7","message_type":"Chore","headers":{"note":"retried"},"queue":"library (local)","attempts":1,"failures":["TimeoutError"]}', '\x7b226e616d65223a2272657472696564227d', NULL);
INSERT INTO stored.scheduled (id, due_at, message_key, destination, subscriber, envelope, body, token) OVERRIDING SYSTEM VALUE VALUES (3, '2126-11-27 10:30:00.681678+00', '\xb293da27e5c84a2082e5a306a496fc73', 'table:library (local)', 'Reservation', '{"sender":"library / localhost:30798","owner":"3fb66b194f47c80dcc151e76","message_id":"3fb66b194f47c80dcc151e76.b7b74a92-7ce2-430a-ac08-5792fedb9a3a","message_type":"Lapse","correlation_id":"c19243da-50f1-44f7-a569-0c9c0b76b793","causation_id":"c19243da-50f1-44f7-a569-0c9c0b76b793","headers":{"saga-id":"r-1","saga-path":"Reservation=r-1","saga-timeout":"3fb66b194f47c80dcc151e76"}}', '\x7b7d', 6418454485636242090);


--
-- Data for Name: set_aside; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.set_aside (service, handler, queue, id, created_at, subscriber, lanes, is_tried, follows_recovery, envelope, body) VALUES ('library', 'desk.handle_post_letter', 'library (local)', 1, '2026-12-21 10:30:00.735722+00', 'desk.handle_post_letter', '{1184092985}', true, false, '{"message_id":"0407d60d-8c81-4344-ac28-4eb7e9d1b6b8","message_type":"PostLetter","queue":"library (local)","attempts":1,"failures":["ConnectionError"]}', '\x7b22746f223a22616e6e227d');
INSERT INTO stored.set_aside (service, handler, queue, id, created_at, subscriber, lanes, is_tried, follows_recovery, envelope, body) VALUES ('library', 'desk.handle_post_letter', 'library (local)', 2, '2026-12-21 10:30:00.735722+00', 'desk.handle_post_letter', '{929471787}', false, false, '{"message_id":"1e71d278-e573-4e60-a5e9-5f044af65197","message_type":"PostLetter","queue":"library (local)"}', '\x7b22746f223a22626f227d');


--
-- Data for Name: snapshots; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.snapshots (stream_id, aggregate, fingerprint, version, state) VALUES ('book-1', 'Book', '628a08d6062d0000e083085b', 3, '{"isbn":"978-1","title":"Ünïcode \u0000 ''quoted''","loans":2}');
INSERT INTO stored.snapshots (stream_id, aggregate, fingerprint, version, state) VALUES ('book-2', 'Book', '628a08d6062d0000e083085b', 2, '{"isbn":"978-2","title":"Withdrawn","loans":0}');


--
-- Data for Name: streams; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.streams (id, aggregate, version, archived) VALUES ('book-1', 'Book', 3, false);
INSERT INTO stored.streams (id, aggregate, version, archived) VALUES ('book-2', 'Book', 2, true);


--
-- Data for Name: throttles; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.throttles (service, name, node, request, running, next_at, unserved_since, asked_at) VALUES ('library', 'tests.stored.desk.handle_post_letter', '935d6dfa-2f7a-45c9-a921-a0ba953ccd52', 3, 0, '2026-12-21 10:30:00.717842+00', NULL, '2026-12-21 10:30:00.717842+00');


--
-- Data for Name: unpositioned_events; Type: TABLE DATA; Schema: stored; Owner: -
--

INSERT INTO stored.unpositioned_events (number, stream_id, version) VALUES (4, 'book-1', 3);
INSERT INTO stored.unpositioned_events (number, stream_id, version) VALUES (5, 'book-2', 2);


--
-- Name: dead_letters_id_seq; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.dead_letters_id_seq', 1, true);


--
-- Name: event_numbers; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.event_numbers', 5, true);


--
-- Name: outbox_ids; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.outbox_ids', 2, true);


--
-- Name: queued_id_seq; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.queued_id_seq', 7, true);


--
-- Name: rejections_id_seq; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.rejections_id_seq', 1, true);


--
-- Name: sagas_number_seq; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.sagas_number_seq', 1, true);


--
-- Name: scheduled_id_seq; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.scheduled_id_seq', 3, true);


--
-- Name: set_aside_id_seq; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.set_aside_id_seq', 2, true);


--
-- Name: standby_probe; Type: SEQUENCE SET; Schema: stored; Owner: -
--

SELECT pg_catalog.setval('stored.standby_probe', 1, false);


--
-- Name: broadcast_subscribers broadcast_subscribers_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.broadcast_subscribers
    ADD CONSTRAINT broadcast_subscribers_pkey PRIMARY KEY (message, service);


--
-- Name: checkpoints checkpoints_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (name);


--
-- Name: dead_letters dead_letters_digest_key; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.dead_letters
    ADD CONSTRAINT dead_letters_digest_key UNIQUE (digest);


--
-- Name: dead_letters dead_letters_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.dead_letters
    ADD CONSTRAINT dead_letters_pkey PRIMARY KEY (id);


--
-- Name: documents documents_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.documents
    ADD CONSTRAINT documents_pkey PRIMARY KEY (type, id);


--
-- Name: event_log event_log_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.event_log
    ADD CONSTRAINT event_log_pkey PRIMARY KEY ("position");


--
-- Name: event_log_start event_log_start_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.event_log_start
    ADD CONSTRAINT event_log_start_pkey PRIMARY KEY (is_only_row);


--
-- Name: event_tags event_tags_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.event_tags
    ADD CONSTRAINT event_tags_pkey PRIMARY KEY (tag, number);


--
-- Name: events events_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (stream_id, version);


--
-- Name: inbox inbox_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.inbox
    ADD CONSTRAINT inbox_pkey PRIMARY KEY (message_key, subscriber);


--
-- Name: indexes indexes_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.indexes
    ADD CONSTRAINT indexes_pkey PRIMARY KEY (name);


--
-- Name: loans loans_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.loans
    ADD CONSTRAINT loans_pkey PRIMARY KEY (reader, number);


--
-- Name: migrations migrations_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);


--
-- Name: natural_keys natural_keys_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.natural_keys
    ADD CONSTRAINT natural_keys_pkey PRIMARY KEY (aggregate, key);


--
-- Name: nodes nodes_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);


--
-- Name: outbox outbox_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (owner, destination, id);


--
-- Name: pauses pauses_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.pauses
    ADD CONSTRAINT pauses_pkey PRIMARY KEY (service, kind, name);


--
-- Name: queued queued_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.queued
    ADD CONSTRAINT queued_pkey PRIMARY KEY (id);


--
-- Name: readers readers_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.readers
    ADD CONSTRAINT readers_pkey PRIMARY KEY (service, queue);


--
-- Name: recurring recurring_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.recurring
    ADD CONSTRAINT recurring_pkey PRIMARY KEY (service, name);


--
-- Name: rejections rejections_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.rejections
    ADD CONSTRAINT rejections_pkey PRIMARY KEY (service, id);


--
-- Name: releases releases_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.releases
    ADD CONSTRAINT releases_pkey PRIMARY KEY (digest);


--
-- Name: saga_steps saga_steps_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.saga_steps
    ADD CONSTRAINT saga_steps_pkey PRIMARY KEY (saga_number, step);


--
-- Name: sagas sagas_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.sagas
    ADD CONSTRAINT sagas_pkey PRIMARY KEY (number);


--
-- Name: sagas sagas_saga_id_key; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.sagas
    ADD CONSTRAINT sagas_saga_id_key UNIQUE (saga, id);


--
-- Name: scheduled scheduled_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.scheduled
    ADD CONSTRAINT scheduled_pkey PRIMARY KEY (id);


--
-- Name: set_aside set_aside_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.set_aside
    ADD CONSTRAINT set_aside_pkey PRIMARY KEY (service, handler, queue, id);


--
-- Name: snapshots snapshots_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.snapshots
    ADD CONSTRAINT snapshots_pkey PRIMARY KEY (stream_id, aggregate);


--
-- Name: streams streams_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.streams
    ADD CONSTRAINT streams_pkey PRIMARY KEY (id);


--
-- Name: throttles throttles_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.throttles
    ADD CONSTRAINT throttles_pkey PRIMARY KEY (service, name, node);


--
-- Name: unpositioned_events unpositioned_events_pkey; Type: CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.unpositioned_events
    ADD CONSTRAINT unpositioned_events_pkey PRIMARY KEY (number);


--
-- Name: dead_letters_message; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX dead_letters_message ON stored.dead_letters USING btree (message_key);


--
-- Name: documents_expiry; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX documents_expiry ON stored.documents USING btree (expires_at) WHERE (expires_at IS NOT NULL);


--
-- Name: documents_member_90d3b661_town_47a3fb54; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX documents_member_90d3b661_town_47a3fb54 ON stored.documents USING btree (stored.document_text((data #>> ARRAY['town'::text])) COLLATE "C", id) WHERE ((type || ' by town'::text) = 'Member by town'::text);


--
-- Name: inbox_expiry; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX inbox_expiry ON stored.inbox USING btree (expires_at);


--
-- Name: loans_done; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX loans_done ON stored.loans USING btree (reader) WHERE (handled IS NOT NULL);


--
-- Name: loans_open; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX loans_open ON stored.loans USING btree (helper, reader, number) WHERE (handled IS NULL);


--
-- Name: queued_held; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX queued_held ON stored.queued USING btree (owner) WHERE (owner IS NOT NULL);


--
-- Name: queued_waiting; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX queued_waiting ON stored.queued USING btree (queue, id) WHERE (owner IS NULL);


--
-- Name: rejections_expiry; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX rejections_expiry ON stored.rejections USING btree (expires_at);


--
-- Name: rejections_kinds; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX rejections_kinds ON stored.rejections USING btree (service, handler, status, answered, rejected_at);


--
-- Name: sagas_expiry; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX sagas_expiry ON stored.sagas USING btree (expires_at) WHERE (expires_at IS NOT NULL);


--
-- Name: sagas_running; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX sagas_running ON stored.sagas USING btree (service, saga, number) WHERE (completed_at IS NULL);


--
-- Name: scheduled_due; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX scheduled_due ON stored.scheduled USING btree (due_at, id);


--
-- Name: scheduled_message; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX scheduled_message ON stored.scheduled USING btree (message_key);


--
-- Name: scheduled_owner; Type: INDEX; Schema: stored; Owner: -
--

CREATE INDEX scheduled_owner ON stored.scheduled USING btree (split_part(envelope, '"'::text, 8)) WHERE (split_part(envelope, '"'::text, 6) = 'owner'::text);


--
-- Name: queued broadcast; Type: TRIGGER; Schema: stored; Owner: -
--

CREATE TRIGGER broadcast BEFORE INSERT ON stored.queued FOR EACH ROW WHEN (starts_with(new.queue, '(broadcast) '::text)) EXECUTE FUNCTION stored.copy_to_subscribers();


--
-- Name: event_log require_gathered; Type: TRIGGER; Schema: stored; Owner: -
--

CREATE TRIGGER require_gathered BEFORE INSERT ON stored.event_log FOR EACH STATEMENT EXECUTE FUNCTION stored.require_gathered();


--
-- Name: documents revise; Type: TRIGGER; Schema: stored; Owner: -
--

CREATE TRIGGER revise BEFORE UPDATE OF body ON stored.documents FOR EACH ROW WHEN (((new.stamp = old.stamp) AND (new.revision = old.revision))) EXECUTE FUNCTION stored.revise_document();


--
-- Name: saga_steps saga_steps_saga_number_fkey; Type: FK CONSTRAINT; Schema: stored; Owner: -
--

ALTER TABLE ONLY stored.saga_steps
    ADD CONSTRAINT saga_steps_saga_number_fkey FOREIGN KEY (saga_number) REFERENCES stored.sagas(number) ON DELETE CASCADE;


--
-- PostgreSQL database dump complete
--


