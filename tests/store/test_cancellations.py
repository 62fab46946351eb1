"""Taking scheduled messages back in a commit."""

import asyncio
import json
from datetime import timedelta

import pytest
from msgspec import Struct
from structlog.testing import capture_logs

from bus import ConcurrencyException, InvalidMessageException, Outgoing, named
from bus.model.envelope import Destination, Envelope
from bus.model.unit import Message, UnitOfWork
from bus.postgres.envelopes import from_columns
from bus.store.cancellations import cancel_owned, schedule_owned
from tests.support.bank import Account, Opened, open_account
from tests.support.waiting import eventually

HOUR = timedelta(hours=1)


@named('re"mind\\', aliases=["Nudge"])
class Remind(Struct):
    n: int = 0


class Expire(Struct):
    n: int = 0


def handle(message: Remind | Expire) -> None:
    pass


async def left(db):
    return [json.loads(row["body"])["n"] for row in await db.fetch("SELECT body FROM scheduled ORDER BY id")]


async def cancel(bus, cls, message_id, connection=None):
    async with bus.session(connection) as session:
        session.cancel(cls, message_id)
        await session.save_changes()


async def test_it_takes_every_scheduling_of_that_class_and_id_and_no_other(bus, db):
    odd = 'a\0","message_type":"Expire"'
    await bus.schedule(Remind(1), delay=HOUR, message_id=odd, headers={"message_type": "Expire", "x": "\0"})
    await bus.schedule(Remind(2), delay=HOUR, message_id=odd)
    await bus.schedule(Expire(3), delay=HOUR, message_id=odd)
    await bus.schedule(Remind(4), delay=HOUR, message_id="other")

    def stored(n, handler=None, token=None):
        envelope = Envelope(message_id=odd, message_type="Nudge", body=b'{"n":%d}' % n)
        return Message(Destination("table", "test (local)"), envelope, handler, delay=3600, token=token)

    # Under its former name; then a retry and a broadcast that has stepped aside, which have both been delivered.
    await bus._store.storage.commit(UnitOfWork(messages=[stored(5, token=1), stored(6, "h"), stored(7)]), None, 5)
    await cancel(bus, Remind, odd)
    await cancel(bus, Remind, "unknown")
    assert await left(db) == [3, 4, 6, 7]


async def test_it_commits_with_the_rest_and_in_the_order_of_the_calls(bus, db):
    await open_account(bus)
    await bus.schedule(Remind(1), delay=HOUR, message_id="r")
    async with bus.session() as session:
        session.cancel(Remind, "r")
        session.events.start_stream(Account, "a", Opened())
        with pytest.raises(ConcurrencyException):
            await session.save_changes()
        assert await left(db) == [1]
        session.schedule(Remind(2), delay=HOUR, message_id="r")
        session.cancel(Remind, "r")
        session.schedule(Remind(3), delay=HOUR, message_id="r")
        await session.save_changes()
    with capture_logs() as logs:
        async with bus.session() as session:
            session.cancel(Remind, "r")
            for cls, message_id in [(Remind(), "r"), ("Remind", "r"), (int, "r"), (Remind, None), (Remind, 7)]:
                with pytest.raises(InvalidMessageException, match="class and the id|must be a str"):
                    session.cancel(cls, message_id)
    assert "unsaved changes" in logs[0]["event"]
    with pytest.raises(ZeroDivisionError):
        async with db.transaction():
            await cancel(bus, Remind, "r", db)
            assert await left(db) == []
            raise ZeroDivisionError
    assert await left(db) == [3]


async def test_a_neighbours_message_is_taken_only_if_it_is_meant_for_us(service, db):
    routed = service(service={"name": "test2"}, route=[{"message": "Expire", "queue": "ours"}])
    async with service(listen=[{"queue": "ours"}]).client() as ours, routed.client() as theirs:
        await theirs.schedule(Remind(1), delay=HOUR, message_id="m")
        await theirs.schedule(Expire(2), delay=HOUR, message_id="m")
        async with theirs.session() as session:
            schedule_owned(session._changes, Outgoing(Remind(3), delay=HOUR), "o")
            await session.save_changes()
        async with ours.session() as session:
            session.cancel(Remind, "m")
            session.cancel(Expire, "m")
            cancel_owned(session._changes, "o")
            await session.save_changes()
    assert await left(db) == [1, 3]


@pytest.mark.parametrize("move_commits", [True, False])
async def test_a_message_that_is_being_moved_ends_up_queued_or_cancelled(bus, db, schema, move_commits):
    await bus.schedule(Remind(1), delay=timedelta(0), message_id="r")
    move = db.transaction()
    await move.start()
    await db.execute(
        "WITH due AS (DELETE FROM scheduled RETURNING *) "
        "INSERT INTO queued (queue, envelope, body) SELECT 'q', envelope, body FROM due"
    )
    cancelling = asyncio.create_task(cancel(bus, Remind, "r"))
    held_up = "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"
    await eventually(lambda: db.fetchval(held_up))
    await (move.commit() if move_commits else move.rollback())
    await cancelling
    assert (await left(db), await db.fetchval("SELECT count(*) FROM queued")) == ([], move_commits)


@pytest.mark.new_schema  # In one that is used again, the plan depends on earlier tests' statistics.
async def test_all_of_one_owner_go_together_and_both_ways_use_an_index(bus, db):
    async with bus.session() as session:
        for n, owner in enumerate(["a", "b", "a"]):
            schedule_owned(session._changes, Outgoing(Remind(n), delay=HOUR), owner)
        await session.save_changes()
    # The counts of the open transaction show how the commit has read the table.
    async with db.transaction(), bus.session(db) as session:
        schedule_owned(session._changes, Outgoing(Remind(3), delay=HOUR), "a")
        cancel_owned(session._changes, "a")
        session.cancel(Remind, "none")
        await session.save_changes()
        sql = "SELECT seq_scan, idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relid = 'scheduled'::regclass"
        assert tuple(await db.fetchrow(sql)) == (0, 2)
    assert await left(db) == [1]
    assert from_columns(*await db.fetchrow("SELECT envelope, body FROM scheduled")).message_type == 're"mind\\'
