-- The two routines of ordered readers. Like the commit, they are held to their indexes.

-- Gives the next positions to events that have committed. One that commits late gets a later position, so
-- there is no gap to wait for. Within a stream or a tag, `number` is commit order, and so is the log.
CREATE FUNCTION position_events(p_limit integer, OUT head bigint, OUT more boolean) LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
AS $$
DECLARE
    moved integer := 0;
BEGIN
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

-- Names what to leave out rather than what to read, so that an event which the reader does not know reaches it.
-- If a limit cuts the page short, its last row says so.
CREATE FUNCTION read_log(p_after bigint, p_until bigint, p_unwanted text[], p_rows integer, p_bytes bigint)
RETURNS TABLE (
    "position" bigint, cut boolean, stream_id text, version bigint, type text, data text,
    "timestamp" timestamptz, causation_id text, correlation_id text
) LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
SET enable_sort = off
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
