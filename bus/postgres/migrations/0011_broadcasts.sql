-- needs code: 4

-- The broadcast messages that each service takes, or once took.
CREATE TABLE broadcast_subscribers (
    message text COLLATE "C" NOT NULL,
    service text COLLATE "C" NOT NULL,
    kept_until timestamptz, -- Workers that handle the message keep moving it on. NULL once the subscription has ended.
    PRIMARY KEY (message, service)
);

-- Without RabbitMQ, a broadcast is one row for the queue "(broadcast) <names>". This stores a copy for each subscriber
-- in its place. Being a trigger, it also serves a scheduled message that comes due, whichever release moves it.
CREATE FUNCTION copy_to_subscribers() RETURNS trigger LANGUAGE plpgsql
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET jit = off
AS $$
BEGIN
    INSERT INTO queued (queue, envelope, body)
    SELECT s.service || '.broadcast', NEW.envelope, NEW.body FROM broadcast_subscribers s
    WHERE s.message = ANY (string_to_array(substr(NEW.queue, length('(broadcast) ') + 1), chr(10)))
      AND s.kept_until IS NOT NULL
    GROUP BY s.service;
    RETURN NULL;
END $$;

CREATE TRIGGER broadcast BEFORE INSERT ON queued FOR EACH ROW
WHEN (starts_with(NEW.queue, '(broadcast) ')) EXECUTE FUNCTION copy_to_subscribers();
