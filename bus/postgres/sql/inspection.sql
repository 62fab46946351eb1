-- What an operator looks at, and replaying or discarding dead letters.

-- name: inspect_status
-- One statement, so that a message which moves between two tables is counted exactly once.
SELECT json_build_object(
    'queues', ARRAY(
        SELECT json_build_object(
            'name', queue, 'depth', count(*), 'held', count(owner),
            'oldest_age', greatest(extract(epoch FROM now() - min(created_at)), 0)
        ) FROM {schema}.queued GROUP BY queue ORDER BY queue
    ),
    'outbox', ARRAY(
        SELECT json_build_object(
            'destination', shown, 'depth', depth, 'oldest_age', greatest(extract(epoch FROM now() - oldest), 0),
            'error', CASE WHEN refused IS NOT NULL THEN (SELECT error FROM {schema}.outbox WHERE id = refused) END
        ) FROM (
            -- Every caller has a reply address of its own, so they are counted together.
            SELECT CASE WHEN destination LIKE 'reply:%' THEN 'reply:*' ELSE destination END AS shown,
                   count(*) AS depth, min(created_at) AS oldest, max(id) FILTER (WHERE error IS NOT NULL) AS refused
            FROM {schema}.outbox GROUP BY 1
        ) destinations ORDER BY shown
    ),
    'scheduled', (SELECT count(*) FROM {schema}.scheduled),
    'next_due', (SELECT extract(epoch FROM min(due_at) - now()) FROM {schema}.scheduled),
    'dead_letters', (SELECT count(*) FROM {schema}.dead_letters),
    'checkpoints', ARRAY(
        SELECT json_build_object(
            'name', name, 'position', position, 'error', error,
            'idle', greatest(extract(epoch FROM now() - updated_at), 0),
            'lag', greatest((SELECT max(l.position) FROM {schema}.event_log l) - position, 0)
                   + (SELECT count(*) FROM {schema}.unpositioned_events)
        ) FROM {schema}.checkpoints ORDER BY name
    ),
    'incomplete_indexes', ARRAY(SELECT name FROM {schema}.indexes WHERE NOT complete ORDER BY name),
    'workers', ARRAY(
        SELECT json_build_object(
            'id', id, 'service', service, 'host', host, 'silent', greatest(extract(epoch FROM now() - seen_at), 0)
        ) FROM {schema}.nodes WHERE is_worker AND seen_at > now() - make_interval(secs => $1)
        ORDER BY service, host, id
    )
)::text;

-- name: letter_filter
-- A part of the three statements below, so that a replay or a discard takes what was listed and counted.
($1::bigint[] IS NULL OR id = ANY ($1)) AND ($2::bytea IS NULL OR message_key = $2)
  AND ($3::text IS NULL OR message_type = $3) AND ($4::text IS NULL OR subscriber = $4)
  AND ($5::text IS NULL OR queue = $5)
  AND ($6::text IS NULL OR strpos(lower(error_type || ': ' || error), lower($6)) > 0)
  AND ($7::timestamptz IS NULL OR failed_at >= $7) AND ($8::timestamptz IS NULL OR failed_at < $8)
  AND id <= $9

-- name: inspect_dead_letters
SELECT id, failed_at, message_id, message_type, queue, subscriber, attempts, error_type, error
FROM {schema}.dead_letters
WHERE {letter_filter}
ORDER BY id DESC LIMIT $10;

-- name: inspect_dead_letter_groups
SELECT message_type, error_type, count(*) AS letters, max(id)
FROM {schema}.dead_letters
WHERE {letter_filter}
GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2;

-- name: take_dead_letters
-- The next batch above id $10, cut short at $12 bytes. With $13 it is queued again, oldest first.
WITH batch AS MATERIALIZED (
    SELECT id FROM (
        SELECT id, sum(size) OVER (ORDER BY id) - size AS bytes_before FROM (
            SELECT id, octet_length(body) AS size FROM {schema}.dead_letters
            WHERE {letter_filter} AND id > $10
            ORDER BY id LIMIT $11 FOR UPDATE
        ) page
    ) sized WHERE bytes_before < $12
), taken AS (
    DELETE FROM {schema}.dead_letters WHERE id = ANY (ARRAY(SELECT id FROM batch))
    RETURNING id, replay_to, subscriber, envelope, body
), replayed AS (
    INSERT INTO {schema}.queued (queue, subscriber, envelope, body)
    SELECT replay_to, subscriber, envelope, body FROM taken WHERE $13 ORDER BY id
)
SELECT count(*), max(id) FROM taken;

-- name: last_dead_letter
SELECT coalesce(max(id), 0) FROM {schema}.dead_letters;

-- name: inspect_dead_letter
SELECT id, failed_at, message_id, message_type, queue, subscriber, attempts, error_type, error,
       traceback, envelope, body
FROM {schema}.dead_letters WHERE id = $1;

-- name: inspect_stream
SELECT aggregate, version, archived FROM {schema}.streams WHERE id = $1;

-- name: inspect_events
-- A page, cut short once it holds $5 bytes.
SELECT stream_id, version, type, data, "timestamp", causation_id, correlation_id FROM (
    SELECT *, sum(octet_length(data)) OVER (ORDER BY version) - octet_length(data) AS bytes_before
    FROM (
        SELECT stream_id, version, type, data::text, "timestamp", causation_id, correlation_id
        FROM {schema}.events WHERE stream_id = $1 AND version > $2 AND version <= $3 ORDER BY version LIMIT $4
    ) page
) sized WHERE bytes_before < $5 ORDER BY version;

-- name: inspect_fates
-- Everything known of some messages, in one snapshot.
SELECT 'inbox' AS kind, message_key, subscriber, handled_at AS at, record AS text,
       NULL::bigint AS id, NULL AS detail
FROM {schema}.inbox WHERE message_key = ANY ($1)
UNION ALL
SELECT 'dead', message_key, subscriber, failed_at, envelope, id, error_type || ': ' || error
FROM {schema}.dead_letters WHERE message_key = ANY ($1)
UNION ALL
SELECT 'scheduled', message_key, subscriber, due_at, envelope, NULL, destination
FROM {schema}.scheduled WHERE message_key = ANY ($1)
ORDER BY at LIMIT $2;

-- name: has_events_of
SELECT EXISTS (SELECT FROM {schema}.events WHERE type = ANY ($1));
