"""Pausing a handler while what it calls is down, and pausing by hand."""

import asyncio
import contextlib
import json
import random
from collections import Counter
from types import SimpleNamespace
from typing import Annotated

import msgspec
import pytest
from msgspec import Struct

from bus import ProblemDetails, WriteAggregate, on_error
from bus.features.pauses import queries, set_aside
from bus.worker.worker import Worker
from tests.support.bank import count
from tests.support.waiting import eventually

calls = []
gateway = SimpleNamespace()


class Charge(Struct):
    card_id: str
    n: int


class Note(Charge):
    pass


class Mail(Struct):
    n: int


class Both(Struct):
    n: int


class Charged(Struct):
    n: int


class Card:
    def apply(self, event: Charged) -> None:
        pass


async def call_gateway(n):
    calls.append(n)
    if n in gateway.hanging:
        await gateway.may_answer.wait()
    await asyncio.sleep(0.002)  # Costly enough to be lent.
    if gateway.is_down or n in gateway.bad:
        raise ConnectionRefusedError("no answer from postgresql://user:secret@gateway")


def answer_hanging_calls():
    gateway.hanging = set()
    gateway.may_answer.set()
    gateway.may_answer.clear()


@on_error(ConnectionError, retry=[0.001], then="pause")
class ChargeHandler:
    def validate(self, command: Charge) -> ProblemDetails | None:
        return ProblemDetails(detail="No") if command.n < 0 else None

    async def handle(self, command: Charge, card: Annotated[Card | None, WriteAggregate()]) -> Charged:
        await call_gateway(command.n)
        return Charged(command.n)


class NoteHandler:
    def handle(self, command: Note, card: Annotated[Card | None, WriteAggregate()]) -> Charged:
        return Charged(command.n)


@on_error(ConnectionError, schedule=[0.01], then="pause")
class MailHandler:
    async def handle(self, command: Mail | Both) -> None:
        await call_gateway(command.n)
        gateway.mailed.append(command.n)


class AuditHandler:
    def handle(self, command: Both) -> None:
        gateway.audited.append(command.n)


class Shop:
    def __init__(self, service, db):
        self.service, self.db, self.workers = service, db, []
        self.exits = contextlib.AsyncExitStack()

    async def start(self, number=1):
        for _ in range(number):
            self.workers.append(await Worker(self.service.client()).__aenter__())
        await eventually(lambda: all(len(w.intake.dispatcher.lender.equals) == number - 1 for w in self.workers))

    async def stop(self):
        while self.workers:
            await self.workers.pop().__aexit__()

    async def send(self, commands):
        async with self.service.client() as bus, bus.session() as session:
            for command in commands:
                session.send(command, message_id=f"m-{command.n}")
            await session.save_changes()

    async def has(self, number, table):
        async def counted():
            assert await count(self.db, table) == number
            return True

        await eventually(counted, 60)

    async def probe(self, times=1):
        """Have so many intervals pass."""
        for _ in range(times):
            [before] = await eventually(lambda: self.db.fetchrow("UPDATE pauses SET probe_at = now() RETURNING probes"))
            await self.has(0, f"pauses WHERE probes = {before}")

    async def done(self, commands, dead=()):
        """Each took effect once, in its stream's order, and nothing is left."""
        expected = sorted(((c.card_id, c.n) for c in commands if c.n not in dead), key=lambda pair: pair[0])
        await self.has(len(expected), "events")
        # In one look, since a message goes to and fro between the tables.
        await self.has(0, "(SELECT FROM set_aside UNION ALL SELECT FROM pauses UNION ALL SELECT FROM queued) t")
        rows = await self.db.fetch("SELECT stream_id, data FROM events ORDER BY stream_id, version")
        assert [(stream, json.loads(data)["n"]) for stream, data in rows] == expected
        letters = await self.db.fetch("SELECT message_id, error_type FROM dead_letters")
        assert sorted(map(tuple, letters)) == sorted((f"m-{n}", "ConnectionRefusedError") for n in dead)
        await eventually(lambda: not any(w.intake.dispatcher.pausing.is_draining for w in self.workers))


@pytest.fixture
async def shop(service, db, queue_name):
    vars(gateway).update(is_down=False, bad=set(), hanging=set(), may_answer=asyncio.Event(), mailed=[], audited=[])
    made = []

    def make(broker=None, **listen):
        queue = queue_name()
        sections = {"rabbitmq": {"url": broker}} if broker else {}
        routes = [{"messages": ["Charge", "Note", "Mail", "Both"], "queue": queue}]
        listens = [{"queue": queue, "prefetch": 20} | listen]
        made.append(Shop(service(listen=listens, route=routes, service={"drain_timeout": 0.1}, **sections), db))
        made[-1].queue = queue
        return made[-1]

    yield make
    for each in made:
        await each.stop()


def charges(number, start=0, cards=7):
    return [Charge(f"card-{n % cards}", n) for n in range(start, start + number)]


async def test_an_outage_leaves_no_dead_letter_holds_up_nobody_and_drains_in_order(shop, broker):
    shop, gateway.is_down = shop(broker), True
    await shop.start(2)
    commands = charges(600)  # Beyond the ten windows that a worker can hold.
    await shop.send([*commands, note := Note("other", 9000)])

    await shop.has(1, "events")
    await shop.probe(2)
    await shop.has(600, "set_aside")
    await eventually(lambda: not any(each.intake.in_flight for each in shop.workers))
    # The first of each card, twice, and up to two tries in each interval.
    assert len(calls) <= 2 * 7 + 2 * await shop.db.fetchval("SELECT probes FROM pauses")
    assert "secret" not in await shop.db.fetchval("SELECT error FROM pauses")

    gateway.is_down = False
    await shop.db.execute("UPDATE pauses SET probe_at = now()")
    await shop.has(0, "pauses")
    for start in range(600, 700, 20):
        await shop.send(later := charges(20, start))
        commands += later
    await shop.done([*commands, note])


async def test_a_call_that_was_running_at_the_pause_keeps_its_place_through_a_restart(shop, broker):
    shop, gateway.hanging, gateway.bad = shop(broker), {0}, {1}
    await shop.start()
    await shop.send(commands := charges(60, cards=2))
    await eventually(lambda: count(shop.db, "set_aside WHERE body LIKE '%:59}'"))
    await shop.stop()

    gateway.hanging = gateway.bad = set()
    await shop.start()
    await shop.done(commands)


async def test_order_holds_while_the_dependency_flaps_and_workers_come_and_go(shop, broker):
    shop, chance, commands = shop(broker), random.Random(1), []
    await shop.start(2)
    for turn in range(3):
        gateway.is_down = True
        await shop.send(more := charges(80, len(commands)))
        commands += more
        await shop.has(1, "pauses")
        gateway.is_down, done = False, await count(shop.db, "events")
        if turn % 2:
            await shop.workers.pop(0).__aexit__()
            shop.workers.append(await Worker(shop.service.client()).__aenter__())
        done += chance.randint(2, 30)
        await eventually(lambda done=done: count(shop.db, f"(SELECT FROM events OFFSET {done}) e"))
    await shop.done(commands)


@pytest.mark.parametrize(
    ("bad", "size", "cards"), [({3}, 10, 10), ({3}, 60, 7), ({2, 5}, 10, 10), ({0, 1, 2}, 60, 7)], ids=str
)
async def test_a_message_that_alone_keeps_failing_is_a_dead_letter(shop, bad, size, cards):
    shop, gateway.bad, gateway.hanging = shop(), bad, set(range(cards))
    await shop.send(commands := charges(size, cards=cards))
    await shop.start()
    # Answered together, so that the successes come after the failures, and show that the gateway is up.
    await eventually(lambda: len(calls) == cards)
    answer_hanging_calls()
    await shop.done(commands, dead=bad)


async def test_a_bad_message_in_one_queue_does_not_hold_up_the_handlers_other_queue_for_ever(shop):
    shop, gateway.bad = shop(), {0}
    await shop.start()
    await shop.send(commands := charges(1))
    await shop.has(1, "set_aside")

    async def has_been_blamed():
        if not await count(shop.db, "set_aside WHERE queue = 'test (local)'"):
            commands.append(command := Charge("other", len(commands)))
            envelope = json.dumps({"message_id": f"m-{command.n}", "message_type": "Charge"})
            insert = "INSERT INTO queued (queue, envelope, body) VALUES ('test (local)', $1, $2)"
            await shop.db.execute(insert, envelope, msgspec.json.encode(command))
        await shop.db.execute("UPDATE pauses SET probe_at = least(probe_at, now() + interval '0.2 s')")
        return await count(shop.db, "dead_letters")

    await eventually(has_been_blamed, 120)
    await shop.done(commands, dead={0})


async def test_a_reader_whose_term_is_over_releases_nothing(shop):
    shop = shop()
    await shop.start()
    [worker] = shop.workers
    await shop.db.execute("INSERT INTO pauses (service, kind, name) VALUES ('test', 'handler', 'ChargeHandler')")
    await worker.intake.dispatcher.pausing.sync()
    await shop.send(commands := charges(3, cards=1))
    await shop.has(3, "set_aside")
    line, term = set_aside.Line("test", "ChargeHandler", shop.queue), worker.intake.term_of(shop.queue)
    assert await set_aside.release(worker.node.database, line, term - 1, 1, 10) == 0
    # One that is released behind the reader's back returns to its place.
    assert await set_aside.release(worker.node.database, line, term, 1, 1) == 1
    await shop.db.execute("DELETE FROM pauses")
    await shop.done(commands)


async def test_with_nothing_to_show_that_the_dependency_is_up_a_message_waits_until_it_is_skipped(shop, cli):
    shop, gateway.bad = shop(), {0}
    await shop.start()
    await shop.send(commands := charges(3, cards=1))
    await shop.has(3, "set_aside")
    await shop.send([Charge("refused", -1)])  # A refusal never reaches the dependency.
    await shop.probe(5)
    assert (set(calls), await count(shop.db, "dead_letters")) == ({0}, 0)

    await asyncio.to_thread(cli, shop.service, "resume", "ChargeHandler", "--skip")
    await shop.done(commands, dead={0})


@pytest.mark.parametrize("order", ["stream", "none"])
async def test_only_the_failing_handler_of_a_message_waits_and_stored_retries_come_first(shop, broker, order):
    shop, gateway.is_down = shop(broker, order=order), True
    await shop.start(2)
    await shop.send([Both(n) for n in range(100)])
    await eventually(lambda: len(gateway.audited) >= 100, 60)
    await shop.has(1, "pauses")
    # A call whose outcome its reader has yet to hear of may be repeated.
    await eventually(lambda: not any(each.intake.dispatcher.lender.out for each in shop.workers))
    gateway.is_down = False
    await shop.db.execute("UPDATE pauses SET probe_at = now()")
    await eventually(lambda: len(gateway.mailed) >= 100, 60)
    await shop.done([])
    assert Counter(gateway.mailed) == Counter(gateway.audited) == Counter(range(100))


@pytest.mark.parametrize("fails", [False, True])
async def test_a_lent_call_that_ends_during_the_pause_leaves_no_copy_to_run_again(shop, fails):
    shop, gateway.hanging, gateway.is_down = shop(), {0}, fails
    await shop.start(2)
    for worker in shop.workers:
        lender = worker.intake.dispatcher.lender
        lender.helper_for = lambda *_, helper=lender.equals[0]: helper
    await shop.send([Mail(0)])
    await eventually(lambda: calls)
    await shop.db.execute("INSERT INTO pauses (service, kind, name) VALUES ('test', 'handler', 'MailHandler')")
    await shop.has(1, "set_aside")
    for worker in shop.workers:  # As if the helper had not heard of the pause, so that it stores a retry.
        worker.intake.dispatcher.pausing.is_exempt = lambda *_: False

    answer_hanging_calls()

    await shop.has(0, f"set_aside WHERE queue = '{shop.queue}'")
    gateway.is_down = False
    await shop.db.execute("DELETE FROM pauses")
    await eventually(lambda: gateway.mailed)
    await shop.done([])
    assert gateway.mailed == [0]


async def test_a_backlog_drains_after_its_queue_is_removed(shop, service):
    shop, gateway.is_down = shop(), True
    await shop.start()
    await shop.send(commands := charges(30))
    await shop.has(30, "set_aside")
    await shop.stop()
    shop.service, gateway.is_down = service(), False
    await shop.db.execute(f"UPDATE queued SET queue = 'test (local)' WHERE queue = '{shop.queue}'")
    await shop.start()
    await shop.done(commands)


@pytest.mark.parametrize("kind", ["handler", "queue"])
async def test_a_pause_by_hand_outlasts_a_restart_and_keeps_order(shop, broker, cli, kind):
    shop = shop(broker)
    name = "NoteHandler" if kind == "handler" else shop.queue
    await shop.start()
    commands = [Note(f"card-{n % 3}", n) for n in range(150)]

    async def still_waits(stored):
        """A stored message comes through the local queue, which goes on."""
        await shop.db.execute(
            "INSERT INTO queued (queue, envelope, body) VALUES ('test (local)', $1, $2)",
            json.dumps({"message_id": f"mail-{stored}", "message_type": "Mail"}),
            json.dumps({"n": stored}).encode(),
        )
        await eventually(lambda: stored in gateway.mailed)
        await shop.has(stored if kind == "handler" else 0, "set_aside")
        await eventually(lambda: not shop.workers[0].not_ready)
        assert await count(shop.db, "events") == 50

    await shop.send(commands[:50])
    await shop.has(50, "events")
    assert (await asyncio.to_thread(cli, shop.service, "pause", name)).out == f"Paused the {kind} {name}\n"
    [worker] = shop.workers
    pausing = worker.intake.dispatcher.pausing
    await eventually(lambda: name in {*pausing.handlers, *pausing.queues})
    await eventually(lambda: not worker.consumer or kind == "handler" or not worker.consumer.consumes(name))
    await shop.send(commands[50:100])
    await still_waits(50)
    await shop.stop()
    await shop.start()
    await shop.send(commands[100:])
    await still_waits(100)
    [paused] = (await asyncio.to_thread(cli, shop.service, "status", "--json")).json["pauses"]
    assert (paused["kind"], paused["name"], paused["waiting"]) == (kind, name, 100 * (kind == "handler"))
    assert "paused by an operator" in (await asyncio.to_thread(cli, shop.service, "status")).out

    await asyncio.to_thread(cli, shop.service, "resume", name)
    await shop.done(commands)


async def test_a_queue_that_is_paused_under_load_keeps_its_order(shop, rabbitmq_url):
    shop = shop(rabbitmq_url)
    gateway.hanging = range(200, 900)  # However long a pause takes to arrive, messages are left for it to hold.
    await shop.send(commands := charges(900))
    await shop.start()
    [worker] = shop.workers
    done = 0
    for next_stop in (400, 600, 900):
        await eventually(lambda done=done: count(shop.db, f"(SELECT FROM events OFFSET {done}) e"))
        await shop.db.execute("INSERT INTO pauses (service, kind, name) VALUES ('test', 'queue', $1)", shop.queue)
        await worker.intake.dispatcher.pausing.sync()
        await eventually(lambda: not worker.consumer.consumes(shop.queue))
        answer_hanging_calls()
        await eventually(lambda: not worker.intake.in_flight)
        done = await count(shop.db, "events")
        assert done < next_stop
        gateway.hanging = range(next_stop, 900)
        await shop.db.execute("DELETE FROM pauses")
        await worker.intake.dispatcher.pausing.sync()
    await shop.done(commands)


async def test_invoke_is_not_paused_and_pauses_nothing(shop, cli):
    shop, gateway.is_down = shop(), True
    await shop.start()
    with pytest.raises(ConnectionError):
        await shop.workers[0].bus.invoke(Charge("a", 1))
    assert (calls, await count(shop.db, "pauses")) == ([1, 1], 0)
    await asyncio.to_thread(cli, shop.service, "pause", "NoteHandler")
    await shop.workers[0].bus.invoke(Note("a", 2))
    assert await count(shop.db, "events") == 1


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["pause", "ChargHandler"], "Did you mean 'ChargeHandler'?"),
        (["pause", "NoteHandler.handle_a_note_for_the_card"], "Did you mean 'NoteHandler'?"),
        (["pause", "ChargeHandler", "--kind", "queue"], "is no queue of test"),
        (["resume", "ChargeHandler"], "is no handler or queue that is paused"),
    ],
)
def test_a_wrong_name_is_refused(service, cli, arguments, said):
    cli(service := service(), "migrate")
    assert said in cli(service, *arguments, code=1).err


async def test_a_probe_that_is_not_due_is_not_claimed(bus):
    assert await queries.claim_probe(bus._node.database, "test", "ChargeHandler") is None
