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
    notes text, -- What a saga keeps beside its state.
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

-- With no `expected_stamp` the document must not exist. With no `body` it is deleted.
CREATE TYPE unit_document AS (
    unit integer, type text, id text, expected bigint, expected_stamp bigint, revision bigint, stamp bigint,
    body text, keep float8, notes text, unique_values json, moves boolean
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
    FROM changes c, json_object_keys(c.unique_values) wanted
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

-- The keys that a stored value is compared by, as in bus/model/document_fields.py. NULL sorts last. So does a value
-- of another kind, which a release with another class may have stored.
CREATE FUNCTION document_text(p_value text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce('0' || p_value, '1')
$$;

CREATE FUNCTION document_number(p_value text) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN
    IF length(p_value) < 5000 AND p_value ~ '^-?[0-9]+([.][0-9]+)?([eE][+-]?[0-9]{1,4})?$' THEN
        RETURN p_value::numeric;
    END IF;
    RETURN 'Infinity';
END $$;

-- Seconds since 1970, or of a duration. It is parsed by hand, since a cast would depend on the session's time zone.
CREATE FUNCTION document_time(p_value text) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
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
END $$;

-- Runs a query of bus/postgres/document_sql.py, with the caller's rights. Here it is planned afresh each time, and
-- under these settings on any connection. Its rows may rest on any recent commit, so with p_durable it waits.
CREATE FUNCTION search_documents(p_query text, p_values text, p_durable boolean)
RETURNS TABLE (id text, revision bigint, stamp bigint, body text, completed_at timestamptz, key text)
LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET jit = off SET enable_seqscan = off SET enable_bitmapscan = off
AS $$ BEGIN
    RETURN QUERY EXECUTE p_query USING p_values::jsonb;
    IF p_durable AND reads_await_standby() THEN
        PERFORM await_standby();
    END IF;
END $$;
