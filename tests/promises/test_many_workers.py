"""Promise 5 with several workers: a queue keeps its order while they join, stop and are killed, and all do work."""

import asyncio
import contextlib
import json
import random
import signal
from uuid import uuid4

import pytest
from structlog.testing import capture_logs

from bus.worker.worker import Worker
from handlers.orders.mark_item_ready import MarkItemReady
from handlers.orders.place_order import PlaceOrder
from tests.promises.outages import consumers, readiness
from tests.support.rig import MIXED, adds
from tests.support.tallies import COMMANDS, Add, AddSlowly
from tests.support.waiting import eventually

FIT = "nodes WHERE is_fit"


def shuffled(count, streams=12, start=0, **fields):
    chance = random.Random(start)
    numbers = range(start, start + count)
    return [COMMANDS[chance.choice(MIXED)](f"t-{chance.randrange(streams)}", n, **fields) for n in numbers]


async def reader_of(rig, workers):
    """The process that reads the queue."""

    async def found():
        sql = "SELECT node::text FROM readers JOIN nodes ON id = node WHERE queue = $1 AND $1 = ANY (consumed)"
        rows = await rig.fetch(sql, rig.commands)
        return rows and next((each for each in workers if each.logged("Worker ready")[0]["worker"] == rows[0][0]), None)

    return await eventually(found)


async def started(rig, count):
    workers = [await rig.service.start() for _ in range(count)]
    await rig.has(count, FIT)
    return workers


async def test_three_workers_ship_every_order_while_one_is_killed_and_one_joins(rig, broker, service):
    rig = rig(broker=broker)
    orders = service(
        ["handlers.orders"],
        listen=[{"queue": rig.commands}],
        route=[{"message": name, "queue": rig.commands} for name in ("PlaceOrder", "MarkItemReady")],
        **({"rabbitmq": {"url": broker}} if broker else {}),
    )
    workers = [await orders.start() for _ in range(3)]

    async def place(numbers):
        async with orders.client() as bus, bus.session() as session:
            for n in numbers:
                session.send(PlaceOrder(f"o-{n}", "Ada", ["tea", "cup"]))
                session.send(MarkItemReady(f"o-{n}", "tea"))
                session.send(MarkItemReady(f"o-{n}", "cup"))
            await session.save_changes()

    reader, placing = await reader_of(rig, workers), asyncio.create_task(place(range(400)))
    await rig.has(50, "events", or_more=True)
    reader.kill()
    joining = orders.spawn()
    await placing
    await place(range(400, 500))
    await joining.ready()

    await rig.has(500, "events WHERE type = 'OrderShipped'")
    assert await rig.count("rejections") == 0


@pytest.mark.parametrize("victim", ["reader", "helper"])
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
async def test_effects_and_notices_keep_their_order_when_a_worker_goes(rig, broker, victim, how):
    rig = rig(broker=broker, listen={"prefetch": 40})
    workers, gate = await started(rig, 3), rig.gate()
    reader = await reader_of(rig, workers)
    await rig.send(commands := adds(60, streams=12))

    async def all_hold_one():
        await rig.send(more := [AddSlowly(f"t-{len(commands) - 60}", len(commands), gate.path)])
        commands.extend(more)
        await gate.reached(len(commands) - 60)
        return len(set(gate.arrivals)) == len(workers)

    await eventually(all_hold_one)
    await rig.send(later := shuffled(200, start=len(commands)))
    commands += later

    gone = reader if victim == "reader" else next(each for each in workers if each is not reader)
    gone.popen.send_signal(how)
    gate.open()

    await rig.completed(commands, in_order=True)
    assert await gone.exited() == (0 if how == signal.SIGTERM else -how)


async def test_order_holds_past_a_frozen_reader_that_thaws(rig):
    rig = rig(listen={"prefetch": 20}, rabbitmq={"heartbeat": 60})  # So the broker goes on holding its deliveries.
    workers, gate = await started(rig, 2), rig.gate()
    reader = await reader_of(rig, workers)
    await rig.send(commands := [AddSlowly("t-0", -1, gate.path), *adds(150, streams=2)])
    await gate.reached()
    reader.popen.send_signal(signal.SIGSTOP)
    try:
        await rig.has(1, f"readers WHERE queue = '{rig.commands}' AND term > 1")
        gate.open()
    finally:
        reader.popen.send_signal(signal.SIGCONT)

    await rig.completed(commands, in_order=True)
    await eventually(lambda: reader.logged("Another worker has taken over a queue"))


async def test_a_reader_that_is_cut_off_from_the_broker_gives_its_queue_away(rig, rabbitmq_proxy):
    rig = rig(listen={"prefetch": 20}, ops={"port": 0})
    reader = await rig.variant(rabbitmq={"url": rabbitmq_proxy.url()}).start()
    standby = await rig.service.start()
    await readiness(standby, 200, "ready")
    await rig.send(commands := shuffled(300))
    await rig.has(10, "events", or_more=True)
    rabbitmq_proxy.refuse()
    await rig.send(later := shuffled(30, start=300))

    await rig.completed(commands + later, in_order=True)
    assert reader.logged("Giving a queue")


async def test_a_reader_inherits_in_order_what_workers_with_other_broker_addresses_wrote(rig, rabbitmq_proxy):
    rig, reader = rig(), uuid4()
    addresses = [rig.variant(rabbitmq={"url": url}) for url in (rig.rabbitmq_url, rabbitmq_proxy.url())]
    stamps = [each.client()._new_node().release.sender.stamp for each in addresses]
    assert stamps[0] != stamps[1]
    async with Worker(rig.service.client()) as heir:
        await rig.fetch("INSERT INTO nodes VALUES ($1, 'test', true, '', NULL, now() + '1 day')", reader)
        for n in range(6):
            envelope = {"sender": stamps[n % 2], "message_id": f"n-{n}", "message_type": "Notice"}
            row = (
                reader,
                f"queue:{rig.out}",
                json.dumps(envelope, separators=(",", ":")),
                b'{"tally_id":"t","n":%d}' % n,
            )
            await rig.fetch("INSERT INTO outbox (owner, destination, envelope, body) VALUES ($1, $2, $3, $4)", *row)
        await heir.maintenance.catch_up({reader: False})
        assert await rig.count(f"outbox WHERE owner = '{reader}'") == 0
        await rig.has(0, "outbox")
    assert [n for _, _, n in await rig.notices()] == list(range(6))


async def test_the_new_reader_sends_what_the_old_one_left_before_anything_newer(rig, rabbitmq_url):
    rig = rig(out={"declare": False})
    workers = await started(rig, 3)
    await rig.send(commands := shuffled(60))
    await rig.has(60, "outbox")  # Their queue is missing.
    (await reader_of(rig, workers)).kill()
    await rig.send(later := shuffled(60, start=60))
    await rig.has(120, "outbox")

    assert await rig.count("(SELECT DISTINCT owner FROM outbox) o") == 1
    rig.amqp.declare(rig.out)
    await rig.completed(commands + later, in_order=True)


async def test_a_worker_that_was_given_one_queue_leaves_the_givers_messages_to_the_next_reader_of_the_other(rig):
    rig = rig(out={"declare": False})
    async with Worker(rig.service.client()) as giver, Worker(rig.service.client()) as other:
        await eventually(lambda: any(turn.is_ours for turn in other.readers.turns.values()))
        await rig.send(adds(1))
        await rig.has(1, "outbox")
        # The giver is gone, and nobody has taken the queue that it kept.
        for part in (other.readers.loop, giver.readers.loop, giver.node.heartbeat):
            await part.stop()

        await other.maintenance.adopt_orphans()
        await other.maintenance.catch_up(other.readers.predecessors)
        assert await rig.fetch("SELECT owner FROM outbox") == [(giver.node.id,)]

        await other.readers.start()
        assert await rig.fetch("SELECT owner FROM outbox") == [(other.node.id,)]


async def test_a_joining_worker_is_given_a_queue_under_load_and_nothing_is_redelivered(
    rig, broker, queue_name, monkeypatch
):
    monkeypatch.setattr("bus.worker.readers._PAUSE", 30)  # Or a slow machine would put the move off.
    rig = rig(broker=broker, listen={"prefetch": 20})
    service = rig.variant()
    # Listed first, so that the busy queue is the one that moves.
    idle = "".join(f'[[listen]]\nqueue = "{queue_name(name)}"\n' for name in "ab")
    service.config.write_text(idle + service.config.read_text())
    commands = []
    async with contextlib.AsyncExitStack() as exits:
        await exits.enter_async_context(service.worker())
        await rig.has(1, f"nodes WHERE '{rig.commands}' = ANY (consumed)")  # Until then it cannot be paused.
        await exits.enter_async_context(service.worker())

        async def moved():
            await rig.send(more := shuffled(40, start=len(commands)))
            commands.extend(more)
            return await rig.count(f"readers WHERE queue = '{rig.commands}' AND term > 1")

        await eventually(moved)
        await rig.send(later := shuffled(40, start=len(commands)))
        await rig.completed(commands + later, in_order=True)
        assert [tuple(row) for row in await rig.fetch("SELECT count(*) FROM readers GROUP BY node")] == [(2,), (2,)]


async def test_commands_for_two_streams_keep_their_order_in_both(rig, service, db):
    source = """
        import asyncio
        from typing import Annotated
        from msgspec import Struct
        from bus import EventStream, WriteAggregate
        from tests.support.tallies import Added, Tally

        class Move(Struct):
            one: str
            other: str
            n: int

        async def handle(
            move: Move,
            one: Annotated[EventStream[Tally], WriteAggregate("one", required=False)],
            other: Annotated[EventStream[Tally], WriteAggregate("other", required=False)],
        ) -> None:
            await asyncio.sleep(0.002 * (move.n % 3))
            one.append(Added(move.n))
            other.append(Added(move.n))
    """
    rig, chance = rig(), random.Random(1)
    made = service(source=source, rabbitmq={"url": rig.rabbitmq_url}, listen=[{"queue": rig.commands}])
    async with made.worker(), made.worker(), made.worker():
        await rig.has(3, FIT)
        for n in range(200):
            one, other = chance.sample(range(30), 2)
            rig.amqp.publish(rig.commands, "Move", {"one": f"t-{one}", "other": f"t-{other}", "n": n})
        await rig.has(400, "events")
    assert (effects := await rig.effects()) == sorted(effects)


async def test_helpers_widen_the_window(rig, broker):
    rig = rig(broker=broker, listen={"prefetch": 3})
    async with Worker(rig.service.client()) as reader, rig.service.worker(), rig.service.worker():
        await eventually(lambda: len(reader.intake.dispatcher.lender.equals) == 2)
        gate = rig.gate()
        await rig.send(commands := adds(20, streams=20, kinds=["AddSlowly"], gate=gate.path))
        await gate.reached(9)
        assert await rig.count("loans") == 6
        gate.open()
        await rig.completed(commands, in_order=True)


async def test_commands_whose_loans_vanish_are_run_by_the_reader(rig):
    rig = rig()
    async with rig.service.worker(), rig.service.worker():
        await rig.has(2, FIT)
        gate, commands = rig.gate(), []

        async def lent():
            await rig.send(more := [AddSlowly(f"t-{len(commands)}", len(commands), gate.path)])
            commands.extend(more)
            await gate.reached(len(commands))
            return await rig.fetch("DELETE FROM loans RETURNING 1")  # As a failover behind a pooler does.

        await eventually(lent)
        gate.open()
        await rig.send(later := [Add(each.tally_id, 100 + each.n) for each in commands])
        await rig.completed(commands + later, in_order=True)


async def test_a_long_outage_of_postgres_leaves_one_consumer(rig, postgres_proxy, monkeypatch):
    monkeypatch.setattr("bus.worker.readers._OUT_OF_TOUCH", 2.5)
    monkeypatch.setattr("bus.rabbitmq.turns._STANDBY_LOOK", 0.2)
    rig = rig(postgres={"url": postgres_proxy.url()})
    async with rig.service.worker(), rig.service.worker():
        await rig.has(1, "readers WHERE term > 1")  # So each has seen the other.
        await rig.has(1, "readers JOIN nodes ON id = node WHERE queue = ANY (consumed)")
        postgres_proxy.refuse()
        await eventually(lambda: consumers(rig) == 0)
        await rig.send(commands := shuffled(60))
        with pytest.raises(AssertionError, match="Waited"):
            await eventually(lambda: consumers(rig), timeout=2)
        monkeypatch.undo()  # The reader needs its usual time to connect again.
        postgres_proxy.restore()
        await rig.completed(commands, in_order=True)
        assert await eventually(lambda: consumers(rig)) == 1


async def test_with_order_none_every_worker_consumes(rig):
    rig = rig(listen={"order": "none"})
    async with rig.service.worker(), rig.service.worker():
        await eventually(lambda: consumers(rig) == 2)
        await rig.send(commands := adds(40, streams=40))
        await rig.completed(commands)


async def test_a_worker_on_another_broker_does_not_stand_by_for_ever(rig, own_rabbit, monkeypatch):
    monkeypatch.setattr("bus.rabbitmq.turns._STANDBY_LOOK", 0.2)
    first, second = rig(), rig(broker=own_rabbit.url)
    with capture_logs() as logs:
        async with first.service.worker(), second.service.worker():
            second.amqp.publish(second.commands, "Add", {"tally_id": "t", "n": 1})
            await second.completed([Add("t", 1)])
    assert any("must have another broker" in line["event"] for line in logs)


async def test_a_queue_that_requeues_at_the_back_is_warned_of(rig):
    rig = rig(listen={"prefetch": 2})
    rig.amqp.declare(rig.commands, **{"x-queue-type": "quorum"})
    await rig.send(commands := adds(6))
    rig.amqp.channel.basic_nack(rig.amqp.channel.basic_get(rig.commands)[0].delivery_tag)
    worker = await rig.service.start()
    await rig.completed(commands)
    numbers = [json.loads(data)["n"] for (data,) in await rig.fetch("SELECT data FROM events ORDER BY number")]
    assert numbers.index(0) < 2 or worker.logged("Messages came back to a queue behind later ones")
