"""Early, late and repeated messages, timeouts, and writers that race."""

import asyncio
from uuid import UUID

import pytest
from structlog.testing import capture_logs

from bus import BusException, ProblemException
from bus.features.sagas import queries
from bus.postgres.tables import documents
from bus.worker.worker import Worker
from tests.features.sagas.looking import dead_letters, drained, notes_reach, state
from tests.features.sagas.shop import (
    Billing,
    Book,
    Close,
    Deal,
    Loyalty,
    Note,
    Open,
    Overdue,
    Paid,
    Reenter,
    Rename,
    calls,
    gates,
)
from tests.support.waiting import eventually

TRIP = "0f8c1a52-7d3e-4b19-9a60-2c5e8b7d4f01"


async def test_early_messages_wait_in_order_for_a_starter_behind_them(deals, broker, queue_name, db):
    names = ("Open", "Note", "Close")
    queue = {"listen": [{"queue": queue_name()}], "route": [{"message": n, "queue": queue_name()} for n in names]}
    async with deals(**queue, rabbitmq={"url": broker} if broker else {}).worker() as bus:
        # A sender may give one id to different messages of an order.
        await bus.send(Note("d", 1), message_id="d")
        await bus.send(Note("d", 2, "x" * 200_000))
        await bus.send(Close("d"))
        await bus.send(Note("d", 3))
        await bus.send(Open("other"))
        await notes_reach(bus, "other", [0])
        assert await state(bus, "d") is None

        await bus.send(Open("d"), message_id="d")
        await notes_reach(bus, "d", [0, 1, 2, "late 3"])
    assert await dead_letters(db) == []


async def test_an_early_message_is_told_from_a_late_one(deals, db):
    async with deals(service={"wait_for_start": 0.3}).worker() as bus:
        await bus.invoke(Open("ended"))
        await bus.invoke(Close("ended"))
        with capture_logs() as logs:
            await bus.send(Close("ended"))
            await bus.send(Close("never"))
            await drained(db)
        with pytest.raises(ProblemException, match="The saga Deal never has not started"):
            await bus.invoke(Close("never"))

    [(kind, error)] = await dead_letters(db)
    assert kind == "StreamNotStarted" and "Deal never" in error
    ignored = [(each["saga_id"], each["reason"]) for each in logs if each["event"] == "A saga ignored a message"]
    assert ignored == [("ended", "the saga has completed")]


async def test_an_early_message_holds_up_no_stream_that_its_starter_needs(deals, db):
    async with deals().worker() as bus:
        await bus.send(Paid(TRIP))
        await bus.send(Paid(TRIP.upper()))
        await eventually(lambda: calls == [("paid",)] * 2)
        await bus.send(Paid(TRIP))
        await bus.send(Book(UUID(TRIP)))
        await drained(db)

        assert await state(bus, TRIP, Billing) == Billing(UUID(TRIP))
        # Each saga and handler has had each message once. With no id field, an id is whatever its text is.
        assert (await state(bus, TRIP, Loyalty), len(calls)) == (Loyalty(3), 3)
    entered = await db.fetch("SELECT data->>'what' FROM events ORDER BY number")
    assert [what for (what,) in entered] == ["book", "start", "paid", "paid", "paid"]


async def test_a_second_starter_neither_resets_nor_revives_and_a_repeat_is_not_late(deals):
    async with deals().client() as bus:
        await asyncio.gather(*(bus.invoke(Open("d")) for _ in range(3)))
        await bus.invoke(Note("d", 1), message_id="m")
        assert await bus.invoke(Open("d", 7), Deal) is None
        assert await bus.invoke(Close("d"), Deal) == Deal("d", [0, 1])
        await bus.invoke(Open("d", 8))
        await bus.invoke(Note("d", 1), message_id="m")
        await bus.invoke(Note("d", 2))

        assert await state(bus, "d") == Deal("d", [0, 1, "late 2"])


async def test_each_method_has_its_own_error_policy_and_a_failure_stores_nothing(deals):
    async with deals().client() as bus:
        await bus.invoke(Open("d"))
        with pytest.raises(LookupError):
            await bus.invoke(Note("d", -1))
        await bus.invoke(Close("d"))
        with pytest.raises(LookupError):
            await bus.invoke(Note("d", -2))

        assert calls == [("note", -1), ("note", -1), ("close", [0]), ("late", -2)]
        assert await state(bus, "d") == Deal("d", [0])


@pytest.mark.parametrize(
    ("slow", "quick", "notes"),
    [
        (Note("d", 1), Note("d", 2), [0, 2, 1]),
        (Note("d", 1), Close("d"), [0, "late 1"]),
        (Close("d", 1), Note("d", 2), [0, 2]),
    ],
)
async def test_no_update_is_lost_to_another_process_even_at_completion(deals, slow, quick, notes):
    async with deals().client() as one, deals().client() as other:
        await one.invoke(Open("d"))
        gates[1] = asyncio.Event()
        deciding = asyncio.create_task(one.invoke(slow))
        await eventually(lambda: calls)
        await other.invoke(quick)
        gates[1].set()
        await deciding

        assert (await state(one, "d")).notes == notes
        assert len(calls) == 3  # The default policy ran the loser again.


async def test_messages_that_another_worker_runs_keep_their_order(deals, db):
    service = deals()
    async with Worker(service.client()) as reader, service.worker():
        lender = reader.intake.dispatcher.lender
        [helper] = await eventually(lambda: lender.equals)
        lender.helper_for = lambda job, *_: helper if getattr(job.call.message, "n", 0) % 3 != 2 else None
        async with reader.bus.session() as session:
            for n in range(20, 40):
                session.send(Note("d", n + 1))
                if n == 25:
                    session.send(Open("d"))
            await session.save_changes()

        await notes_reach(reader.bus, "d", [0, *range(21, 41)])
        assert next(lender._numbers) > 1


async def test_a_timeout_goes_to_its_own_instance_alone_and_completion_removes_it(deals, db):
    async with deals(route=[{"message": "Overdue", "queue": "elsewhere"}]).worker() as bus:
        for id, seconds in (("soon", 0), ("ended", 3600), ("running", 3600)):
            await bus.invoke(Open(id, overdue_in=seconds))
        await bus.invoke(Close("ended"))
        await notes_reach(bus, "soon", [0, "overdue"])
        await drained(db)

    assert await db.fetchval("SELECT array_agg(envelope::json->'headers'->>'saga-id') FROM scheduled") == ["running"]
    assert calls == [("close", [0])]


async def test_a_timeout_on_its_way_reaches_neither_late_nor_a_successor(deals, db):
    again = "INSERT INTO queued (queue, subscriber, envelope, body) SELECT 'test (local)', $1, $2, $3"
    async with deals(service={"deduplication_window": 0.2}).worker() as bus:
        database = bus._node.database
        await bus.invoke(Open("d", overdue_in=3600))
        timeout = await db.fetchrow("SELECT subscriber, envelope, body FROM scheduled")

        async def deliver():
            await db.execute("DELETE FROM inbox")
            await db.execute(again, *timeout)
            await drained(db)

        await db.execute("UPDATE documents SET completed_at = now(), expires_at = now() + interval '1 h'")
        await deliver()
        assert await state(bus, "d") == Deal("d", [0])
        await db.execute("DELETE FROM documents")
        await deliver()
        await bus.invoke(Open("d", 1))
        await deliver()
        assert await state(bus, "d") == Deal("d", [1])
        assert (await dead_letters(db), await db.fetchval("SELECT count(*) FROM scheduled")) == ([], 0)

        await bus.invoke(Open("running"))
        await bus.invoke(Close("d"))

        async def only_the_running_one_is_left():
            await documents.expire(database, 10), await queries.expire(database, 10)
            tables = "SELECT id FROM documents UNION ALL SELECT id FROM sagas UNION ALL SELECT outcome FROM saga_steps"
            return [each for (each,) in await db.fetch(tables)] == ["running", "running", "started"]

        await eventually(only_the_running_one_is_left)


async def test_a_copy_of_a_timeouts_headers_makes_no_timeout(deals):
    async with deals().client() as bus:
        await bus.invoke(Open("d"))
        await bus.invoke(Overdue("d"), headers={"saga-id": "x", "saga-timeout": "another instance"})
        assert await state(bus, "d") == Deal("d", [0, "overdue"])


async def test_the_state_changes_only_by_its_own_messages_and_keeps_its_id(deals):
    async with deals().client() as bus:
        await bus.invoke(Open("d"))
        with pytest.raises(BusException, match="invoked from one of its own steps"):
            await bus.invoke(Reenter("d"))
        with pytest.raises(BusException, match="left `deal_id` as 'another'"):
            await bus.invoke(Rename("d"))
        async with bus.session() as session:
            with pytest.raises(BusException, match="written only by its saga"):
                session.documents.save(Deal("d"))

        assert (await state(bus, "d"), calls) == (Deal("d", [0]), [])
