"""A saga that is paused, by hand or by an error."""

import asyncio
import json
from datetime import timedelta
from types import SimpleNamespace
from typing import Self

import msgspec
import pytest
from msgspec import Struct

from bus import Timeout, on_error, saga
from bus.features.pauses import set_aside
from bus.worker.worker import Worker
from tests.features.sagas.looking import dead_letters, drained, state
from tests.support.bank import count
from tests.support.waiting import eventually

world = SimpleNamespace()


class Book(Struct):
    id: str


class Pay(Struct):
    id: str


class Lapsed(Struct):
    pass


@saga(by="id")
@on_error(ConnectionError, then="pause")
class Booking(Struct):
    id: str
    seen: list[str] = []

    @classmethod
    def start(cls, message: Book) -> tuple[Self, Timeout]:
        return cls(message.id), Timeout(Lapsed(), delay=timedelta(days=1))

    async def handle_pay(self, message: Pay) -> None:
        world.tried.append(self.id)
        if self.id in world.slow:
            await world.may_go.wait()
        if world.is_down or self.id in world.bad:
            raise ConnectionError
        self.seen.append("paid")

    def handle_lapsed(self, message: Lapsed) -> None:
        self.seen.append("lapsed")


@pytest.fixture
async def hotel(service, db, queue_name):
    """A worker whose payments come through a queue of their own, and so not through that of the timeouts."""
    vars(world).update(is_down=False, bad=set(), slow=set(), may_go=asyncio.Event(), tried=[])
    queue = queue_name()
    made = service(listen=[{"queue": queue, "prefetch": 2}], route=[{"message": "Pay", "queue": queue}])

    async def put(message, into=queue):
        envelope = json.dumps({"message_id": repr(message), "message_type": type(message).__name__})
        insert = "INSERT INTO queued (queue, envelope, body) VALUES ($1, $2, $3)"
        await db.execute(insert, into, envelope, msgspec.json.encode(message))

    async with Worker(made.client()) as worker:
        yield SimpleNamespace(bus=worker.bus, pausing=worker.intake.dispatcher.pausing, queue=queue, put=put)
        world.may_go.set()


async def has(db, number, rows):
    await eventually(lambda: db.fetchval(f"SELECT count(*) = {number} FROM {rows}"), 60)


async def seen(bus, ids):
    return [(await state(bus, id, Booking)).seen for id in ids]


@pytest.mark.parametrize("falls_due", ["in the pause", "in the draining"])
async def test_a_timeout_waits_for_the_messages_that_a_pause_held_in_another_queue(hotel, db, falls_due):
    ids, world.slow = "abcde", {"a", "b"}
    for id in ids:
        await hotel.bus.invoke(Book(id))
    await db.execute("INSERT INTO pauses (service, kind, name) VALUES ('test', 'handler', 'Booking')")
    await hotel.pausing.sync()
    for id in ids:
        await hotel.put(Pay(id))
    await has(db, 5, "set_aside")
    if falls_due == "in the pause":
        await db.execute("UPDATE scheduled SET due_at = now()")
        await has(db, 10, "set_aside")
    await db.execute("DELETE FROM pauses")
    await eventually(lambda: len(world.tried) == 2)  # They fill the window, so the other three stay set aside.
    await db.execute("UPDATE scheduled SET due_at = now()")
    await has(db, 8, "set_aside")

    await hotel.bus.send(Book("later"))  # It passes the timeouts in their queue.
    await eventually(lambda: state(hotel.bus, "later", Booking))
    assert await seen(hotel.bus, ids) == [[]] * 5

    world.may_go.set()
    await drained(db)
    assert await seen(hotel.bus, ids) == [["paid", "lapsed"]] * 5


async def test_a_timeout_waits_for_a_released_message_of_its_own_instance_only(hotel, db):
    """The two queues may have different readers, which share no lanes."""
    world.slow = {"a"}
    for id in "ab":
        await hotel.bus.invoke(Book(id))
    await db.execute("INSERT INTO pauses (service, kind, name) VALUES ('test', 'handler', 'Booking')")
    await hotel.pausing.sync()
    await hotel.put(Pay("a"))
    await has(db, 1, "set_aside")
    await db.execute("UPDATE scheduled SET due_at = now()")
    await has(db, 3, "set_aside")
    await db.execute("DELETE FROM pauses")

    await eventually(lambda: db.fetchval("SELECT count(*) = 1 FROM documents WHERE data::text LIKE '%lapsed%'"))
    assert await seen(hotel.bus, "ab") == [[], ["lapsed"]]
    assert await count(db, "set_aside") == 1
    line = set_aside.Line("test", "Booking", "test (local)")
    assert await set_aside.first(hotel.bus._node.database, line, [hotel.queue]) == []  # Nor is it a probe.

    world.may_go.set()
    await drained(db)
    assert await seen(hotel.bus, "a") == [["paid", "lapsed"]]


@pytest.mark.parametrize("starters_queue", ["the same", "another"])
async def test_a_method_that_needs_no_dependency_does_not_turn_an_outage_into_dead_letters(hotel, db, starters_queue):
    world.is_down = True
    await hotel.bus.invoke(Book("a"))
    await hotel.put(Pay("a"))
    await has(db, 1, "set_aside")
    started = 0

    async def has_tried_often():
        nonlocal started
        if not await count(db, "set_aside WHERE envelope LIKE '%\"Book\"%'"):
            started += 1
            await hotel.put(Book(str(started)), hotel.queue if starters_queue == "the same" else "test (local)")
        await db.execute("UPDATE pauses SET probe_at = least(probe_at, now())")
        is_enough = len(world.tried) > 8 and await count(db, "documents") > 5
        return is_enough or await count(db, "dead_letters")

    await eventually(has_tried_often, 120)
    world.is_down = False
    await db.execute("UPDATE pauses SET probe_at = now()")
    await drained(db)
    assert (await dead_letters(db), await seen(hotel.bus, "a")) == ([], [["paid"]])


async def test_a_message_that_fails_while_its_method_serves_others_is_a_dead_letter(hotel, db):
    world.bad = {"a"}
    await hotel.bus.invoke(Book("a"))
    await hotel.put(Pay("a"))
    await has(db, 1, "set_aside")
    await hotel.put(Book("b"))
    await hotel.put(Pay("b"))
    await has(db, 1, "dead_letters")
    await has(db, 0, "pauses")
    assert await seen(hotel.bus, "ab") == [[], ["paid"]]


async def test_an_early_message_at_the_head_does_not_keep_the_saga_from_resuming(hotel, db):
    await db.execute("INSERT INTO pauses (service, kind, name) VALUES ('test', 'handler', 'Booking')")
    await hotel.pausing.sync()
    await hotel.put(Pay("a"))
    await hotel.put(Book("a"))
    await has(db, 2, "set_aside")
    await db.execute("UPDATE pauses SET error = 'ConnectionError', probe_at = now()")
    await has(db, 0, "pauses")
    await drained(db)
    assert (await dead_letters(db), await seen(hotel.bus, "a")) == ([], [["paid"]])
