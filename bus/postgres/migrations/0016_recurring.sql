-- needs code: 4

-- How far each recurring message has come. Its ticks are not stored until they are due.
CREATE TABLE recurring (
    service text COLLATE "C" NOT NULL,
    name text COLLATE "C" NOT NULL,
    names text[] NOT NULL, -- All that it has had, so that a worker which knows only a former one still finds it.
    -- Drawn anew at each change. A count would repeat after a restore, or once the row had been deleted.
    revision bigint NOT NULL DEFAULT (random() * 9e18)::bigint,
    definition text NOT NULL, -- The one in force, as schedule|zone|missed.
    definitions text[] NOT NULL, -- All that it has had, in the order that they first appeared.
    has_ended boolean NOT NULL DEFAULT false,
    done_until timestamptz NOT NULL, -- Every tick up to this time has been sent or passed over.
    next_due timestamptz NOT NULL,
    seen_at timestamptz NOT NULL, -- When a worker that has this definition last looked after it.
    asked_at timestamptz, -- When an operator asked for an extra tick, until that is sent.
    last_due timestamptz,
    last_id text,
    last_key bytea,
    last_outcome text,
    PRIMARY KEY (service, name)
) WITH (fillfactor = 50, vacuum_truncate = false);

-- The worst that has become of a message in this service, or NULL if there is no record of it.
CREATE FUNCTION outcome_of(p_service text, p_key bytea) RETURNS text LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET enable_seqscan = off SET jit = off AS $$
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

-- The row is locked here, since the other statements that change it take no advisory lock.
CREATE FUNCTION check_tick(p_rows json) RETURNS verdict[] LANGUAGE plpgsql AS $$ BEGIN RETURN ARRAY(
    SELECT (t.unit, 'tick', t.name, NULL, NULL)::verdict
    FROM json_to_recordset(p_rows) t (unit integer, service text, name text, revision bigint)
    WHERE t.revision IS DISTINCT FROM (
        SELECT r.revision FROM recurring r WHERE r.service = t.service AND r.name = t.name FOR UPDATE SKIP LOCKED
    )
); END $$;
CREATE FUNCTION write_tick(p_rows json, p_refused integer[]) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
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
