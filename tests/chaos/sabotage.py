"""Ways to break a promise from outside the product, to show that the checker notices.

Run as a module, this is `bus` with a worker that publishes before it commits.
"""

import os
import sys

import pika

from bus.cli import main
from bus.postgres.committer import Committer

CAUGHT_BY = {
    "deduplication": "exactly_once",
    "version-check": "versions_without_gaps",
    "publish-after-commit": "no_other_message_arrived",
    "wait-for-standby": "exactly_once",
    "order": "in_the_queues_order",
    "saga-completion": "sagas_ended_once",
}
_VERSION_GUARD = "coalesce(s.version, 0) <> w.expected OR w.stamp"


async def damage_schema(db, sabotage):
    if sabotage == "deduplication":
        await db.execute("""
            CREATE FUNCTION forget() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
            CREATE TRIGGER forget BEFORE INSERT ON inbox FOR EACH ROW EXECUTE FUNCTION forget()
        """)
    elif sabotage == "saga-completion":
        # A saga forgets that it has ended, so a late message can end it again.
        await db.execute("""
            CREATE FUNCTION revive() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN NEW.completed_at := NULL; RETURN NEW; END';
            CREATE TRIGGER revive BEFORE UPDATE ON documents FOR EACH ROW EXECUTE FUNCTION revive()
        """)
    elif sabotage == "wait-for-standby":
        # The workers then take a commit that they can see for one that the standby has.
        await db.execute("DROP FUNCTION await_standby")
        await db.execute("CREATE FUNCTION await_standby() RETURNS boolean LANGUAGE sql AS 'SELECT true'")
    elif sabotage == "version-check":
        routine = await db.fetchval("SELECT pg_get_functiondef('commit_units'::regproc)")
        if _VERSION_GUARD not in routine:
            raise LookupError(f"commit_units no longer says {_VERSION_GUARD!r}. Update this sabotage.")
        await db.execute(routine.replace(_VERSION_GUARD, "false AND w.stamp"))
        # The primary key is the second line of defence.
        await db.execute("ALTER TABLE events DROP CONSTRAINT events_pkey; CREATE INDEX ON events (stream_id, version)")


def worker_module(sabotage):
    return __name__ if sabotage == "publish-after-commit" else "bus"


def _publish_early():
    first_host = os.environ["BUS_RABBITMQ_URL"].rstrip("/").split(",")[0]
    channel = pika.BlockingConnection(pika.URLParameters(f"{first_host}/?heartbeat=0")).channel()
    commit = Committer.commit

    async def publish_then_commit(self, unit, *arguments, **options):
        for message in unit.messages:
            if message.for_outbox:
                properties = pika.BasicProperties(message_id=message.envelope.message_id)
                channel.basic_publish("", message.destination.name, message.envelope.body, properties)
        return await commit(self, unit, *arguments, **options)

    Committer.commit = publish_then_commit


if __name__ == "__main__":
    _publish_early()
    sys.exit(main())
