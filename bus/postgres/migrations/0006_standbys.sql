-- needs code: 4

-- A commit whose wait for the synchronous standby was cut short, by a cancellation or a restart, is visible although
-- a failover would undo it. So a statement whose result leads to an ack, an answer or a publish calls this. It writes
-- to the log, which makes the statement's own commit wait until the standby has all that came before.
-- It runs with its owner's rights, so that existing roles need no new grant. Unlike a row, a sequence leaves no garbage.
CREATE SEQUENCE standby_probe;
CREATE FUNCTION await_standby() RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF current_setting('synchronous_standby_names') <> '' THEN
        SET LOCAL synchronous_commit TO DEFAULT; -- The caller may have turned it off for its own writes.
        PERFORM setval('standby_probe', 1);
    END IF;
    RETURN true;
END $$;

-- A claim that a worker has given up on can still arrive, and would take rows that the worker never sees.
-- So a worker numbers its rounds, and after a lost answer it shuts out the earlier ones.
DO $$
DECLARE
    usual text := current_setting('lock_timeout');
BEGIN
    PERFORM set_config('lock_timeout', '100ms', true);
    LOOP
        BEGIN
            ALTER TABLE nodes ADD COLUMN round bigint NOT NULL DEFAULT 0,
                -- A worker's code, the queues that it would read, and whether it can work. Older workers leave them.
                ADD COLUMN release text, ADD COLUMN queues text[] NOT NULL DEFAULT '{}',
                ADD COLUMN consumed text[] NOT NULL DEFAULT '{}', ADD COLUMN is_fit boolean NOT NULL DEFAULT false;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
    PERFORM set_config('lock_timeout', usual, true);
END $$;

CREATE FUNCTION is_current_round(p_node uuid, p_round bigint) RETURNS boolean LANGUAGE plpgsql
SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(current_schema() || ' claims of ' || p_node, 0));
    RETURN NOT EXISTS (SELECT FROM nodes n WHERE n.id = p_node AND n.round > p_round);
END $$;

-- Begins a round, and gives back the rows that the worker owns but is not working on.
CREATE FUNCTION release_queued(p_node uuid, p_round bigint, p_keep bigint[]) RETURNS void LANGUAGE plpgsql
SET search_path FROM CURRENT AS $$
BEGIN
    IF is_current_round(p_node, p_round) THEN
        UPDATE nodes n SET round = p_round WHERE n.id = p_node;
        UPDATE queued SET owner = NULL WHERE owner = p_node AND id NOT IN (SELECT unnest(p_keep));
    END IF;
END $$;

-- A queue with a term gives rows only to the reader of that term. One with none gives them to anybody.
CREATE FUNCTION claim_queued(
    p_node uuid, p_round bigint, p_done bigint[], p_service text, p_queues text[], p_terms bigint[], p_counts integer[],
    p_bytes bigint
) RETURNS SETOF queued LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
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
