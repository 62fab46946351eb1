-- The two routines on the way of every relayed or queued message. Their tables swing between empty
-- and very large, so, like the commit, they are held to their indexes.

-- These commits do not wait for the disk: if a crash undoes one, a message is delivered again, no more.
CREATE FUNCTION delete_sent(p_node uuid, p_destination text, p_ids bigint[]) RETURNS void LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    DELETE FROM outbox WHERE owner = p_node AND destination = p_destination AND id = ANY (p_ids);
END $$;

-- Deletes the messages that are done, and claims up to p_counts[i] more from p_queues[i].
CREATE FUNCTION exchange_queued(
    p_node uuid, p_done bigint[], p_queues text[], p_counts integer[], p_bytes bigint
) RETURNS SETOF queued LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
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
