-- needs code: 4

-- The messages and events that each release of each service knows.
CREATE TABLE releases (
    digest text PRIMARY KEY,
    service text NOT NULL,
    declared text NOT NULL,
    declared_at timestamptz NOT NULL DEFAULT now()
);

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
