-- needs code: 4

-- The state of @document classes and of sagas.
CREATE TABLE documents (
    type text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    revision bigint NOT NULL DEFAULT 1,
    -- New with each write. A revision alone comes round again, after a delete or a lost commit.
    stamp bigint NOT NULL DEFAULT (random() * 4e18)::bigint,
    -- What is loaded. Not jsonb, which refuses \u0000, reorders keys and rewrites numbers.
    body json NOT NULL,
    -- What is searched. Escaped backslashes are respelt first, so that only a real NUL is replaced.
    data jsonb NOT NULL GENERATED ALWAYS AS (
        replace(replace(body::text, E'\\\\', E'\\u005c'), E'\\u0000', '�')::jsonb
    ) STORED,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    updated_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    completed_at timestamptz, -- When a saga ended.
    expires_at timestamptz, -- Workers delete the row after this.
    PRIMARY KEY (type, id)
) WITH (fillfactor = 80);
CREATE INDEX documents_expiry ON documents (expires_at) WHERE expires_at IS NOT NULL;

-- An UPDATE by hand counts as a revision, so a handler that loaded the document before it cannot undo it.
CREATE FUNCTION revise_document() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    NEW.revision := OLD.revision + 1;
    NEW.stamp := (random() * 4e18)::bigint;
    NEW.updated_at := clock_timestamp();
    RETURN NEW;
END $$;
CREATE TRIGGER revise BEFORE UPDATE OF body ON documents FOR EACH ROW
WHEN (NEW.stamp = OLD.stamp AND NEW.revision = OLD.revision) EXECUTE FUNCTION revise_document();

-- Whether a read must wait for the standby before it is answered. A read-only session cannot: waiting takes a write.
CREATE FUNCTION reads_await_standby() RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT current_setting('synchronous_standby_names') <> ''
        AND NOT pg_is_in_recovery() AND NOT current_setting('default_transaction_read_only')::boolean
$$;

CREATE TYPE wanted_document AS (request integer, type text, id text);

-- It has the columns of load_page, and is STABLE, so a UNION of the two reads in one round trip and one snapshot.
CREATE FUNCTION load_documents(p_wanted wanted_document[], p_durable boolean, p_durable_before xid8)
RETURNS TABLE (
    kind text, request integer, stream_id text, version bigint, type text, data text,
    "timestamp" timestamptz, causation_id text, correlation_id text, number bigint
) LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_bitmapscan = off
AS $$
#variable_conflict use_column
DECLARE
    watchful boolean := p_durable AND reads_await_standby();
    is_recent boolean := false;
    writer xid;
BEGIN
    kind := 'document';
    FOR request, version, data, "timestamp", number, writer IN
        SELECT w.request, coalesce(d.revision, 0), d.body::text, d.completed_at, d.stamp, d.writer
        FROM unnest(p_wanted) w LEFT JOIN LATERAL (
            SELECT d.revision, d.body, d.completed_at, d.stamp, d.xmin AS writer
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

-- With no `expected_stamp` the document must not exist. With no `body` it is deleted.
CREATE TYPE unit_document AS (
    unit integer, type text, id text, expected bigint, expected_stamp bigint, revision bigint, stamp bigint,
    body text, keep float8, unique_indexes text[], moves boolean
);

CREATE FUNCTION check_document(p_rows json) RETURNS verdict[] LANGUAGE plpgsql AS $$ BEGIN RETURN ARRAY(
    WITH changes AS (SELECT * FROM json_populate_recordset(NULL::unit_document, p_rows))
    SELECT (c.unit, 'document', json_build_array(c.type, c.id, c.expected, coalesce(d.revision, 0)), NULL, NULL)::verdict
    FROM changes c LEFT JOIN LATERAL (
        SELECT d.revision, d.stamp FROM documents d WHERE d.type = c.type AND d.id = c.id OFFSET 0
    ) d ON true
    WHERE d.stamp IS DISTINCT FROM c.expected_stamp OR coalesce(d.revision, 0) <> c.expected
    UNION ALL
    -- Without its index, nothing would refuse a duplicate.
    SELECT (c.unit, 'document', json_build_array(c.type, wanted), NULL, NULL)::verdict
    FROM changes c, unnest(c.unique_indexes) wanted
    WHERE (SELECT i.indisvalid FROM pg_index i WHERE i.indexrelid = to_regclass(quote_ident(wanted))) IS NOT TRUE
); END $$;

CREATE FUNCTION write_document(p_rows json, p_refused integer[]) RETURNS void LANGUAGE plpgsql AS $$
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
            INSERT INTO documents (type, id, revision, stamp, body, created_at, completed_at, expires_at) VALUES (
                c.type, c.id, c.revision, c.stamp, c.body::json, coalesce(gone.created_at, clock_timestamp()),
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
