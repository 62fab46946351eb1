"""Tables level off, the hot statements keep to their indexes, and a command costs few round trips."""

import asyncio
from collections import Counter
from datetime import timedelta
from functools import partial
from itertools import count
from uuid import uuid4

import pytest

from bus.errors import ConfigurationException
from bus.model.unit import InboxKey, InboxMark
from bus.postgres.loader import BoundaryRequest, Loader, LoadRequest, Page, StreamRequest, TagRequest
from bus.postgres.tables import inbox, outbox, queued, scheduled
from bus.worker.worker import Worker
from tests.support.rig import adds
from tests.support.statements import record_statements
from tests.support.tallies import Add
from tests.support.waiting import eventually

BIG = 10_000
FILL = f"""
    INSERT INTO nodes VALUES ('{{other}}', 'other', false, '', NULL, now() + '1 day');
    CREATE TEMP TABLE n AS SELECT n, 'old-' || n AS id, uuid_send(md5(n::text)::uuid) AS key
    FROM generate_series(1, {BIG}) n;
    INSERT INTO streams SELECT id, 'Tally', 1 FROM n;
    INSERT INTO events SELECT id, 1, -n, now(), 'Added', '[]' FROM n;
    INSERT INTO event_tags SELECT id, -n, 'Added', id, 1 FROM n;
    INSERT INTO snapshots SELECT id, 'Tally', '', 1, '[]' FROM n;
    INSERT INTO natural_keys SELECT 'Tally', id, id FROM n;
    INSERT INTO inbox SELECT key, '', 0, now(), now() + '1 day' FROM n;
    INSERT INTO outbox (owner, destination, envelope, body) SELECT '{{other}}', 'queue:other', '', '' FROM n;
    INSERT INTO queued (queue, envelope, body) SELECT 'other', '', '' FROM n;
    INSERT INTO scheduled (due_at, message_key, destination, envelope, body)
    SELECT now() + '1 day', key, 'table:other', '', '' FROM n;
"""


async def test_the_tables_empty_under_traffic_and_a_large_inbox_goes_in_small_batches(rig, monkeypatch):
    rig = rig(service={"deduplication_window": 0.3})
    await rig.send([])
    await rig.fetch(
        "INSERT INTO inbox SELECT uuid_send(md5(n::text)::uuid), 'old', 0, now(), now() "
        "FROM generate_series(1, 10000) n"
    )
    worker, commands, served_meanwhile = Worker(rig.service.client()), [], 0
    ran, expire, batches = record_statements(worker.node.database), inbox.expire, count()

    async def in_step(*arguments):
        """Or the cleaning could be over before the worker has finished starting."""
        wanted = min(next(batches), 3)
        await eventually(lambda: served_meanwhile >= wanted)
        return await expire(*arguments)

    monkeypatch.setattr(inbox, "expire", in_step)
    async with worker:
        while await rig.count("inbox WHERE subscriber = 'old'"):
            commands += [Add("now", served_meanwhile), Add(f"later-{served_meanwhile}", 0)]
            await worker.bus.invoke(commands[-2])
            await worker.bus.schedule(commands[-1], delay=timedelta(milliseconds=20))
            served_meanwhile += 1
        await rig.completed(commands)
        await rig.has(0, "scheduled")
        await rig.has(0, "inbox WHERE subscriber <> ''")
    assert served_meanwhile >= 3
    assert max(rows[0][0] for name, rows in ran if name == "inbox") == 1000


async def test_no_statement_reads_a_big_table_even_if_planned_while_it_was_empty(rig, own_postgres):
    rig = rig(database=own_postgres.url)
    await rig.send([])
    tables = [name for (name,) in await rig.fetch("SELECT tablename FROM pg_tables WHERE schemaname = $1", rig.schema)]
    for table in tables:
        await rig.fetch(f"ALTER TABLE {table} SET (autovacuum_enabled = off)")
        await rig.fetch(f"VACUUM ANALYZE {table}")

    async def exercise(node, rounds):
        db, key = node.database, bytes(16)
        mine = (db, node.id, "queue:none")
        streams, tags = [StreamRequest("", "Tally", "key", 0, "print")], BoundaryRequest([TagRequest(["a", "b"], None)])

        async def load():
            with pytest.raises(ConfigurationException):  # It has read everything by the time it finds no index "i".
                await Loader(db, Page(1000, 10)).load(LoadRequest(streams, [InboxKey(key, "")], tags, ["i"]))

        for query in (
            load,
            partial(
                queued.exchange, db, queued.Claimant(node.id, 0), [0], "test", [queued.Wanted("none", None, 10)], 1000
            ),
            partial(queued.release, db, queued.Claimant(uuid4(), 0), []),
            partial(queued.release_orphans, db),
            partial(queued.set_crashes, db, 0, 0),
            partial(outbox.delete_sent, *mine, [0]),
            partial(outbox.read, *mine, 0, 500, 1000),
            partial(outbox.note_refusals, *mine, {0: "reason"}),
            partial(
                outbox.adopt,
                db,
                node.id,
                outbox.Backlog(uuid4(), "queue:none", 0, 0, "", None, None),
                1000,
                first=True,
                any_sender=False,
            ),
            partial(outbox.destinations, db),
            partial(scheduled.promote, db, node.id, 1000, [scheduled.Due("", "queue:none", 0)]),
            partial(scheduled.due, db),
            partial(scheduled.seconds_until_next, db),
            partial(scheduled.cancel, db, "none", 0),
            partial(inbox.expire, db, 1000),
            partial(inbox.tokens_of, db, InboxMark(key, "", 0)),
        ):
            for _ in range(rounds):  # Five at once, so that every connection gets its plan.
                await asyncio.gather(*(query() for _ in range(5)))

    async with rig.service.client() as bus:
        await bus._node.relay._sweeper.stop()  # It would count the filler's rows while they are uncommitted.
        await exercise(bus._node, 8)
        for n in range(8):
            await bus.invoke(Add("early", n))
        filler = await rig.connect()
        await filler.execute(FILL.format(other=uuid4()))
        await filler.close()
        await exercise(bus._node, 1)
        for command in adds(20):
            await bus.invoke(command, message_id=str(command.n))

    await rig.has(0, "pg_stat_activity WHERE application_name = 'bus'")  # A backend reports as it exits.
    read = await rig.fetch(
        """SELECT relname, seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = t.relid)
           FROM pg_stat_user_tables t WHERE schemaname = $1""",
        rig.schema,
    )
    assert dict(read)["streams"] > 0
    assert {table: rows for table, rows in read if rows and rows >= BIG} == {}


async def test_a_lone_command_takes_a_load_and_a_commit_and_a_backlog_shares_them(rig):
    rig = rig()
    await rig.send(commands := adds(500, streams=500))
    worker = Worker(rig.service.client())
    ran = record_statements(worker.node.database)

    def is_read(rows):
        return any("body" in row for row in rows)

    def on_the_path():
        counts = Counter(
            name
            for name, rows in ran
            # The search for unsent messages reads the outbox too, but never a body.
            if name in ("load_page", "commit_units", "delete_sent") or (name == "outbox" and is_read(rows))
        )
        ran.clear()
        return counts

    async with worker:
        await worker.node.relay._sweeper.stop()  # It would read a message whose commit is slow to be reported.
        await rig.completed(commands)
        await eventually(lambda: not worker.node.relay.senders)
        assert on_the_path().total() < len(commands)  # Against three each.

        rig.amqp.publish(rig.commands, "Add", {"tally_id": "t-0", "n": 500})
        await rig.completed([*commands, Add("t-0", 500)])
        await eventually(lambda: not worker.node.relay.senders)
        assert on_the_path() == {"load_page": 1, "commit_units": 1, "delete_sent": 1}
