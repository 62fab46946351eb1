-- needs code: 4
-- The event log begins with its first reader, and a commit finds a stream's row without visiting its old versions.
-- Both routines keep their arguments, so older workers call them too.

-- With no row here, nobody has read the log yet, and a commit may leave its events out of unpositioned_events. The
-- first reader adds the row, and then gathers every stored event into that table, in the order of their key.
CREATE TABLE event_log_start (
    is_only_row boolean PRIMARY KEY DEFAULT true CHECK (is_only_row),
    is_gathered boolean NOT NULL,
    stream_id text COLLATE "C" NOT NULL DEFAULT '', -- With `version`, the last event that has been gathered.
    version bigint NOT NULL DEFAULT 0
);

-- A call of the earlier position_events can be under way as this migration commits, and it knows nothing of gathering.
CREATE FUNCTION require_gathered() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$ BEGIN
    IF NOT EXISTS (SELECT FROM event_log_start WHERE is_only_row AND is_gathered) THEN
        RAISE EXCEPTION 'The event log has not begun, so it would miss events. Call position_events to fill it.';
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER require_gathered BEFORE INSERT ON event_log EXECUTE FUNCTION require_gathered();

INSERT INTO event_log_start (is_gathered)
SELECT true WHERE (SELECT max(position) FROM event_log) IS NOT NULL OR EXISTS (SELECT FROM checkpoints);

-- One step of the gathering, for a caller that has the log's lock. True once no event is left out.
CREATE FUNCTION gather_events() RETURNS boolean LANGUAGE plpgsql SET lock_timeout = '1s' AS $$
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

-- Gives the next positions to events that have committed. One that commits late gets a later position, so
-- there is no gap to wait for. Within a stream or a tag, `number` is commit order, and so is the log.
CREATE OR REPLACE FUNCTION position_events(p_limit integer, OUT head bigint, OUT more boolean) LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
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

-- Writes every unit whose guards hold, and returns a verdict for each guard that does not.
-- The caller sees to it that no unit checks what an earlier unit of the group changes.
CREATE OR REPLACE FUNCTION commit_units(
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
END $$;
