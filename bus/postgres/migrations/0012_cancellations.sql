-- needs code: 4

-- A message's owner follows its sender in the envelope's JSON, where older workers ignore it.
CREATE INDEX scheduled_owner ON scheduled (split_part(envelope, '"', 8)) WHERE split_part(envelope, '"', 6) = 'owner';

-- As JSON text. The JSON operators are no use here, since they fail on an envelope with \u0000 in a header.
CREATE FUNCTION type_in(p_envelope text) RETURNS text LANGUAGE sql IMMUTABLE
AS $$ SELECT substring(p_envelope FROM E'"message_type":("(?:[^"\\\\]|\\\\.)*")') $$;

-- The commit stores its own scheduled messages after this has run, so it can replace one under the same id.
-- A row that a worker is moving to its queue is locked. The DELETE waits, and so takes it if that move fails.
-- Both functions loop, since a join that was planned while the table was empty would read all of it.
CREATE FUNCTION check_cancellation(json) RETURNS verdict[] LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE FUNCTION write_cancellation(p_rows json, p_refused integer[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    c record;
BEGIN
    FOR c IN
        SELECT * FROM json_to_recordset(p_rows) r (unit integer, key text, types text[], sender text, destinations text[])
        WHERE r.unit <> ALL (p_refused)
    LOOP
        DELETE FROM scheduled s WHERE s.message_key = decode(c.key, 'hex') AND type_in(s.envelope) = ANY (c.types)
            AND (starts_with(s.envelope, '{"sender":"' || c.sender) OR s.destination = ANY (c.destinations))
            -- Not one that has been delivered and waits for another try. Format 4 wrote neither a token nor a sender.
            AND s.subscriber IS NULL AND (s.token IS NOT NULL OR NOT starts_with(s.envelope, '{"sender":"'));
    END LOOP;
END $$;

CREATE FUNCTION check_cancellation_by_owner(json) RETURNS verdict[] LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE FUNCTION write_cancellation_by_owner(p_rows json, p_refused integer[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    wanted text;
BEGIN
    FOR wanted IN SELECT r.owner FROM json_to_recordset(p_rows) r (unit integer, owner text) WHERE r.unit <> ALL (p_refused)
    LOOP
        DELETE FROM scheduled s WHERE split_part(s.envelope, '"', 6) = 'owner' AND split_part(s.envelope, '"', 8) = wanted;
    END LOOP;
END $$;
