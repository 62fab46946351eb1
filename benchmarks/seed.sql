-- {cards} cards of 20 events each, as the product would have stored them, with an inbox row for each event.
-- Cards take turns, so a stream's events lie far apart, as they do in a store that grew over time.
-- The ids are hashes, so that neighbours in an index are not neighbours in time.

SET LOCAL search_path = {schema};
SET LOCAL maintenance_work_mem = '256MB';

-- Building the big keys afterwards is much quicker than inserting into them at random.
CREATE TEMPORARY TABLE dropped_keys ON COMMIT DROP AS
SELECT conrelid::regclass AS owner, conname AS name, pg_get_constraintdef(oid) AS definition FROM pg_constraint
WHERE contype = 'p' AND conrelid IN ('events'::regclass, 'event_tags'::regclass, 'inbox'::regclass);
DO $$ BEGIN
    EXECUTE (SELECT string_agg(format('ALTER TABLE %s DROP CONSTRAINT %I', owner, name), ';') FROM dropped_keys);
END $$;

CREATE TEMPORARY VIEW seeded AS
SELECT n + 1 AS number, n / {cards} + 1 AS version, md5((n % {cards})::text) COLLATE "C" AS id,
       CASE WHEN n < {cards} THEN 'CardIssued' ELSE 'Charged' END AS type
FROM generate_series(0, 20 * {cards} - 1) n;

INSERT INTO streams (id, aggregate, version)
SELECT md5(n::text), 'Card', 20 FROM generate_series(0, {cards} - 1) n;

INSERT INTO natural_keys (aggregate, key, stream_id) SELECT 'Card', 'no-' || id, id FROM streams;

INSERT INTO events (stream_id, version, number, "timestamp", type, data, causation_id, correlation_id)
SELECT id, version, number, now(), type,
       ('{"card_id":"' || id || CASE WHEN version = 1 THEN '","number":"no-' || id || '"}'
                                     ELSE '","amount":1,"balance":' || version - 1 || '}' END)::json,
       'command-' || number, 'command-' || number
FROM seeded;

INSERT INTO event_tags (tag, number, type, stream_id, version)
SELECT 'card:' || id, number, type, id, version FROM seeded;

INSERT INTO event_log_start (is_gathered) VALUES (true);
INSERT INTO event_log (position, stream_id, version) SELECT number, id, version FROM seeded;

INSERT INTO inbox (message_key, subscriber, token, expires_at)
SELECT decode(md5('command-' || number), 'hex'), 'seed', number, now() + interval '7 days' FROM seeded;

-- 70% full, like an index that grew by random inserts.
DO $$ BEGIN
    EXECUTE (
        SELECT string_agg(format('ALTER TABLE %s ADD %s WITH (fillfactor = 70)', owner, definition), ';')
        FROM dropped_keys
    );
END $$;

SELECT setval('event_numbers', 20 * {cards});
DROP VIEW seeded;
