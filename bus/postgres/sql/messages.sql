-- The outbox, the queues in PostgreSQL, and scheduled messages.

-- name: read_outbox
-- A page, cut short once it holds $5 bytes. octet_length does not read a body that is stored out of line.
SELECT id, envelope, body FROM (
    SELECT *, sum(octet_length(body)) OVER (ORDER BY id) - octet_length(body) AS bytes_before
    FROM (
        SELECT id, envelope, body FROM {schema}.outbox
        WHERE owner = $1 AND destination = $2 AND id > $3 ORDER BY id LIMIT $4
    ) page
) sized WHERE bytes_before < $5 ORDER BY id;

-- name: delete_sent
SELECT {schema}.delete_sent($1, $2, $3);

-- name: note_refusals
UPDATE {schema}.outbox o SET error = r.error
FROM unnest($3::bigint[], $4::text[]) r (id, error)
WHERE o.owner = $1 AND o.destination = $2 AND o.id = r.id AND o.error IS DISTINCT FROM r.error;

-- name: outbox_destinations
-- Steps through the index from one owner and destination to the next, so a backlog is not read.
WITH RECURSIVE pairs AS (
    (SELECT owner, destination, created_at FROM {schema}.outbox ORDER BY owner, destination, id LIMIT 1)
    UNION ALL
    SELECT following.* FROM pairs, LATERAL (
        SELECT o.owner, o.destination, o.created_at FROM {schema}.outbox o
        WHERE (o.owner, o.destination) > (pairs.owner, pairs.destination)
        ORDER BY o.owner, o.destination, o.id LIMIT 1
    ) following
)
SELECT owner, destination, extract(epoch FROM now() - created_at)::float8 AS age,
       NOT EXISTS (SELECT FROM {schema}.nodes n WHERE n.id = pairs.owner) AS orphaned
FROM pairs;

-- name: adopt_outbox
WITH adopted AS (
    UPDATE {schema}.outbox SET owner = $1
    WHERE owner = $2 AND destination = $3 AND id = ANY (ARRAY(
        SELECT id FROM {schema}.outbox WHERE owner = $2 AND destination = $3 ORDER BY id LIMIT $4
    ))
    RETURNING 1
)
SELECT count(*) FROM adopted;

-- name: exchange_queued
SELECT * FROM {schema}.exchange_queued($1, $2, $3, $4, $5);

-- name: park
INSERT INTO {schema}.queued (owner, queue, lost, envelope, body)
SELECT $1, $2, p.* FROM unnest($3::integer[], $4::text[], $5::bytea[]) p
RETURNING id;

-- name: release_queued
-- What this process holds but is not working on: after a lost answer, or when it stops.
UPDATE {schema}.queued SET owner = NULL WHERE owner = $1 AND id <> ALL ($2::bigint[]);

-- name: count_crash
UPDATE {schema}.queued SET crashes = $2 WHERE id = $1;

-- name: promote_scheduled
WITH due AS (
    DELETE FROM {schema}.scheduled WHERE id = ANY (ARRAY(
        SELECT id FROM {schema}.scheduled
        WHERE due_at <= now() AND ($3 OR destination LIKE 'table:%')
        ORDER BY due_at, id LIMIT $2 FOR UPDATE SKIP LOCKED
    ))
    RETURNING *
), queued AS (
    INSERT INTO {schema}.queued (queue, subscriber, envelope, body)
    SELECT substr(destination, 7), subscriber, envelope, body
    FROM due WHERE destination LIKE 'table:%' ORDER BY due_at, id
), sent AS (
    INSERT INTO {schema}.outbox (owner, destination, envelope, body)
    SELECT $1, destination, envelope, body FROM due WHERE destination NOT LIKE 'table:%' ORDER BY due_at, id
)
SELECT destination, count(*) FROM due GROUP BY destination;

-- name: next_due
SELECT extract(epoch FROM min(due_at) - now())::float8 FROM {schema}.scheduled;

-- name: cancel_scheduled
DELETE FROM {schema}.scheduled WHERE message_key = $1 AND subscriber IS NULL RETURNING id;

-- name: wake
SELECT pg_notify($1, '');
