-- needs code: 4

-- A commit whose wait for the synchronous standby was cut short, by a cancellation or a restart, is visible although
-- a failover would undo it. So a statement whose result leads to an ack, an answer or a publish calls this. It writes
-- to the log, which makes the statement's own commit wait until the standby has all that came before.
-- It runs with its owner's rights, so that existing roles need no new grant. Unlike a row, a sequence leaves no garbage.
CREATE SEQUENCE standby_probe;
CREATE FUNCTION await_standby() RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF current_setting('synchronous_standby_names') <> '' THEN
        -- The caller may have turned it off for its own writes. One that asked for more than the default keeps that.
        IF current_setting('synchronous_commit') = 'off' THEN
            SET LOCAL synchronous_commit TO DEFAULT;
        END IF;
        PERFORM setval('standby_probe', 1);
    END IF;
    RETURN true;
END $$;
