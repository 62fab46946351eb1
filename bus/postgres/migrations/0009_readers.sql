-- needs code: 4

-- What a worker tells the others. Workers of earlier formats leave these as they are.
ALTER TABLE nodes
    ADD COLUMN release text,
    ADD COLUMN queues text[] NOT NULL DEFAULT '{}', -- Those that it would read.
    ADD COLUMN consumed text[] NOT NULL DEFAULT '{}',
    ADD COLUMN is_fit boolean NOT NULL DEFAULT false,
    -- A claim that a worker has given up on can still arrive, and would take rows that the worker never sees.
    -- So a worker numbers its rounds, and after a lost answer it shuts out the earlier ones.
    ADD COLUMN round bigint NOT NULL DEFAULT 0;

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

-- Which worker reads each queue. A new `term` begins whenever that changes.
CREATE TABLE readers (
    service text NOT NULL,
    queue text COLLATE "C" NOT NULL,
    node uuid NOT NULL,
    term bigint NOT NULL DEFAULT 1,
    previous uuid, -- The reader before, whose rows and unsent messages fall to this one.
    has_let_go boolean NOT NULL DEFAULT true, -- Whether the last worker to consume is known to hold no deliveries.
    PRIMARY KEY (service, queue)
);

-- Commands that a reader has asked another worker to run. The reader still holds them, so a crash may empty this table.
CREATE UNLOGGED TABLE loans (
    reader uuid NOT NULL,
    number bigint NOT NULL,
    helper uuid NOT NULL,
    commands bytea NOT NULL,
    handled integer, -- Set when the helper is done: how many of the commands it has settled, counting from the first.
    PRIMARY KEY (reader, number)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000, vacuum_truncate = false);
CREATE INDEX loans_open ON loans (helper, reader, number) WHERE handled IS NULL;
CREATE INDEX loans_done ON loans (reader) WHERE handled IS NOT NULL;

-- Gives a queue's new reader the rows of the one before. With p_consumes, that reader is about to subscribe.
CREATE FUNCTION inherit_queue(p_service text, p_queue text, p_term bigint, p_consumes boolean) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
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
