"""Commits keep nothing for the log until it has a reader, and the first reader still gets every event, in order."""

import asyncio

import asyncpg
import pytest

from bus.postgres.tables.status import status
from tests.support.bank import count
from tests.support.ledger import amounts, append, caught_up, ledger, recorder, working
from tests.support.waiting import eventually

STEP = "SELECT * FROM position_events(5000)"
LOGGED = """SELECT (data->>'amount')::int FROM event_log JOIN events USING (stream_id, version) ORDER BY position"""
SLOW = [f"slow-{n}" for n in range(10)]


async def append_to_each(bus, event):
    async with bus.session() as session:
        for stream in SLOW:
            session.events.append(stream, event)
        await session.save_changes()


async def logged(db):
    while (await db.fetchrow(STEP))["more"]:
        pass
    return [amount for (amount,) in await db.fetch(LOGGED)]


async def test_a_projection_that_comes_later_gets_every_event_in_the_order_of_the_commits(service, db):
    early = ledger(service)
    async with early.client() as bus:
        for amount, stream in enumerate("cbacba"):
            await bus.invoke(early.code.Add(stream, amount))
        await db.execute("INSERT INTO checkpoints (name) VALUES ('projection Seen')")
        assert await count(db, "unpositioned_events") == 0
        assert [reader.lag for reader in (await status(bus._node.database)).checkpoints] == [6]

        async with working(ledger(service, recorder("ASYNC"))) as worker:
            await caught_up(worker)
            await bus.invoke(early.code.Add("a", 6))
            await caught_up(worker)
    assert await amounts(db) == [*range(7)]


async def test_events_that_commit_on_either_side_of_the_gathering_are_logged_once(service, db):
    made = ledger(service)
    Added = made.code.Added
    async with made.client() as bus:
        await append(bus, "m", *map(Added, range(1500)))
        await append(bus, "a", *map(Added, range(1500, 2000)))
        assert tuple(await db.fetchrow(STEP)) == (0, True)
        for amount, stream in enumerate("amz", 2000):  # Behind it, where it is, and ahead of it.
            await append(bus, stream, Added(amount))
    assert await logged(db) == [*range(2003)]


async def test_the_gathering_waits_for_a_commit_under_way_and_holds_up_no_other(service, db, postgres_url, schema):
    made = ledger(service)
    Added = made.code.Added
    blocker = await asyncpg.connect(postgres_url, server_settings={"search_path": schema})
    waits_for = "SELECT count(*) FROM pg_locks WHERE NOT granted AND $1 = ANY (pg_blocking_pids(pid))"
    try:
        async with made.client() as bus:
            await append_to_each(bus, Added(0))
            # It also moves the rows, and a group that updates them by their places must not lose its update.
            await blocker.execute("BEGIN; UPDATE streams SET aggregate = aggregate")
            slow = asyncio.create_task(append_to_each(bus, Added(1)))
            await eventually(lambda: db.fetchval(waits_for, blocker.get_server_pid()))
            step = asyncio.create_task(db.fetchrow(STEP))
            await append(bus, "other", Added(10))
            assert tuple(await step) == (0, True)
            await blocker.execute("COMMIT")
            await slow
    finally:
        await blocker.close()
    assert sorted(await logged(db)) == [0] * 10 + [1] * 10 + [10]
    assert dict(await db.fetch("SELECT id, version FROM streams")) == dict.fromkeys(SLOW, 2) | {"other": 1}


async def test_a_callers_open_transaction_does_not_hold_up_the_first_reader(service, db, postgres_url):
    made = ledger(service)
    late = await asyncpg.connect(postgres_url)
    try:
        async with made.client() as bus, late.transaction():
            await append(bus, "late", made.code.Added(1), connection=late)
            await append(bus, "prompt", made.code.Added(2))
            assert tuple(await db.fetchrow(STEP)) == (1, False)
    finally:
        await late.close()
    assert await logged(db) == [2, 1]


async def test_the_log_takes_nothing_that_could_hide_an_event(service, db):
    made = ledger(service)
    async with made.client() as bus:
        await append(bus, "a", made.code.Added(1))
        await db.execute("SELECT setval('event_numbers', 1, false)")
        await append(bus, "b", made.code.Added(2))
    with pytest.raises(asyncpg.RaiseError, match="has not begun"):
        await db.execute("INSERT INTO event_log VALUES (1, 'b', 1)")
    with pytest.raises(asyncpg.UniqueViolationError):
        await db.execute(STEP)
