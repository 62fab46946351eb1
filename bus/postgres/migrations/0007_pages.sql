-- needs code: 4
-- Reading events in pages of bounded size. load_units and read_log stay for older workers.
--
-- A large value is stored apart from its row, and the cast to text is what fetches and unpacks it. A FOR loop reads up
-- to 50 rows ahead, so every query here leaves the value as json, and the loop casts only what it returns.

-- `until` holds a later page to the version, or the event number, that the first page found.
CREATE TYPE paged_stream AS (
    request integer, stream_id text, aggregate text, natural_key text, after bigint, fingerprint text,
    stamp timestamptz, until bigint
);
-- One item of a boundary's query. The items of a boundary have the same `request`, and are next to each other.
CREATE TYPE paged_tags AS (request integer, tags text[], types text[], after bigint, until bigint);

-- Only the stored size is known before a value is read, and a compressed one can be far larger. If such values have
-- used up the page, it stretches to twice its size for small ones, so that they do not wait for a page of their own.
CREATE FUNCTION fits_page(p_stored integer, p_share bigint, p_spent bigint, p_page bigint) RETURNS boolean
LANGUAGE sql IMMUTABLE AS $$
    SELECT p_stored <= p_share AND p_spent < CASE WHEN p_stored <= 2048 THEN 2 * p_page ELSE p_page END
$$;

-- A stream's row. While vacuum is held back, the index has an entry for most versions that the row has had, and a search
-- with = visits them all, the oldest first. This one starts at the other end, and stops at the version that it can see.
CREATE FUNCTION stream_row(p_id text)
RETURNS TABLE (id text, aggregate text, version bigint, archived boolean, writer xid, place tid)
LANGUAGE sql STABLE AS $$
    SELECT s.id, s.aggregate, s.version, s.archived, s.xmin, s.ctid FROM streams s
    WHERE s.id >= p_id AND s.id <= p_id ORDER BY s.id DESC LIMIT 1
$$;

-- A load seldom needs these two. As subqueries they would be set up for every load, used or not.
CREATE FUNCTION first_type(p_id text) RETURNS text LANGUAGE plpgsql STABLE AS $$ BEGIN
    RETURN (SELECT e.type FROM events e WHERE e.stream_id = p_id AND e.version = 1);
END $$;
CREATE FUNCTION stamp_at(p_id text, p_version bigint) RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$ BEGIN
    RETURN (SELECT e."timestamp" FROM events e WHERE e.stream_id = p_id AND e.version = p_version);
END $$;

-- Every request gets its head, and a share of p_rows and p_bytes, which may hold nothing. A request that is alone
-- gets at least one event or snapshot, however large.
--
-- STABLE gives every query in it one snapshot. Otherwise a command could find its id not yet in the
-- inbox, yet load the state that its own duplicate has just committed.
--
-- It waits for the standby if it finds an inbox mark or, with p_durable, an event of a transaction that is not known
-- to be there: those before p_durable_before are. After such a wait, a row of the kind 'durable' moves that bound.
CREATE FUNCTION load_page(
    p_streams paged_stream[], p_tags paged_tags[], p_boundaries integer, p_inbox inbox_request[], p_indexes text[],
    p_rows integer, p_bytes bigint, p_durable boolean, p_durable_before xid8
) RETURNS TABLE (
    kind text, request integer, stream_id text, version bigint, type text, data text,
    "timestamp" timestamptz, causation_id text, correlation_id text, number bigint
) LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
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

-- Names what to leave out rather than what to read, so that an event which the reader does not know reaches it.
-- If a limit cuts the page short, its last row says so.
CREATE FUNCTION log_page(p_after bigint, p_until bigint, p_unwanted text[], p_rows integer, p_bytes bigint)
RETURNS TABLE (
    "position" bigint, cut boolean, stream_id text, version bigint, type text, data text,
    "timestamp" timestamptz, causation_id text, correlation_id text
) LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
SET enable_sort = off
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

-- The given events in the given order, until p_bytes are used up. `place` counts the arguments from 1.
CREATE FUNCTION events_page(p_streams text[], p_versions bigint[], p_bytes bigint)
RETURNS TABLE (
    place bigint, number bigint, stream_id text, version bigint, type text, data text,
    "timestamp" timestamptz, causation_id text, correlation_id text
) LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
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
