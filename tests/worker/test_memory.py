"""What a process holds stays bounded, however much is waiting."""

import asyncio
import contextlib
import tracemalloc

import msgspec
import pytest

from bus.worker.worker import Worker
from tests.support.rig import adds
from tests.support.tallies import AddSlowly, Notice
from tests.support.waiting import eventually


class Watched(Worker):
    """Notes the most messages, and the most bytes of them, that it ever has in hand."""

    def __init__(self, service):
        super().__init__(service.client())
        self.most = self.most_bytes = 0
        dispatch, in_flight = self.intake.dispatcher.dispatch, self.intake.in_flight

        def note(held):
            self.most = max(self.most, len(in_flight))
            self.most_bytes = max(self.most_bytes, sum(len(each.envelope.body) for each in in_flight))
            dispatch(held)

        self.intake.dispatcher.dispatch = note

    async def turns(self, count):
        """Give it that many chances to take more."""
        for _ in range(count):
            self.intake.loop.wake()
            await self.node.database.fetch("SELECT 1")


async def test_a_backlog_of_200_000_rows_stays_in_its_table(rig):
    rig = rig(broker=None, listen={"prefetch": 20}, service={"drain_timeout": 0})
    gate = rig.gate()
    await rig.send([])
    await rig.fetch(
        """INSERT INTO queued (queue, envelope, body)
           SELECT $1, format('{"message_id":"%s","message_type":"AddSlowly"}', n),
                  convert_to(format('{"tally_id":"%s","n":1,"gate":"%s"}', n, $2::text), 'UTF8')
           FROM generate_series(1, 200000) n""",
        rig.commands,
        gate.path,
    )
    async with Watched(rig.service) as worker:
        await gate.reached(20)
        await worker.turns(20)
        gate.open()
        await rig.has(200, "events", or_more=True)
    assert worker.most == 20


async def test_a_backlog_behind_one_stream_is_taken_only_so_far(rig):
    rig = rig(listen={"prefetch": 2000})
    gate = rig.gate()
    commands = [AddSlowly("t-0", -1, gate.path), *adds(30, streams=1, text="x" * 10_000)]
    await rig.send(commands)
    async with Watched(rig.variant(limits={"memory": 50_000})) as worker:
        await rig.has(5, "queued", or_more=True)
        await worker.turns(20)
        gate.open()
        await rig.completed(commands, in_order=True)
    assert 50_000 < worker.most_bytes <= 2 * (50_000 + 10_100)


async def test_a_run_of_large_messages_is_taken_a_few_at_a_time(rig, broker, monkeypatch):
    monkeypatch.setattr("bus.worker.intake._STUCK", 60)  # Those that are slow to start would make room for more.
    rig = rig(broker=broker, limits={"memory": 1_000_000})
    gate = rig.gate()
    await rig.send(commands := adds(40, streams=40, kinds=["AddSlowly"], gate=gate.path, text="x" * 200_000))
    async with Watched(rig.service) as worker:
        await gate.reached(5)
        await worker.turns(20)
        gate.open()
        await rig.completed(commands)
    assert worker.most == 5


async def test_a_broker_that_drops_the_paused_connection_brings_no_more_into_memory(rig, own_rabbit):
    rig = rig(broker=own_rabbit.url, limits={"memory": 1_000_000}, rabbitmq={"heartbeat": 1})
    gate = rig.gate()
    commands = adds(40, streams=40, kinds=["AddSlowly"], gate=gate.path, text="x" * 600_000)
    rig.amqp.declare(rig.commands)
    for command in commands:
        rig.amqp.publish(rig.commands, "AddSlowly", msgspec.json.encode(command), message_id=str(command.n))
    async with Watched(rig.service) as worker:
        await gate.reached(2)
        await eventually(lambda: not worker.consumer.ready)
        await asyncio.sleep(0.5)  # Only time can show that it does not come back for more.
        assert worker.most == 2
        gate.open()
        await rig.completed(commands)
    assert worker.most <= 4


@contextlib.asynccontextmanager
async def alarm(server):
    await asyncio.to_thread(server.ctl, "set_vm_memory_high_watermark", "0")
    try:
        yield
    finally:
        await asyncio.to_thread(server.ctl, "set_vm_memory_high_watermark", "0.6")


@contextlib.asynccontextmanager
async def unreachable(proxy):
    proxy.refuse()
    yield
    proxy.restore()


@pytest.mark.parametrize("fault", ["down", "blocking"])
async def test_unsent_messages_wait_in_the_outbox_and_not_in_memory(rig, own_rabbit, rabbitmq_proxy, fault):
    url = rabbitmq_proxy.url(own_rabbit.url) if fault == "down" else own_rabbit.url
    rig = rig(broker=own_rabbit.url, limits={"memory": 300_000}, rabbitmq={"url": url, "timeout": 2})
    async with rig.service.worker() as bus:
        async with unreachable(rabbitmq_proxy) if fault == "down" else alarm(own_rabbit):
            tracemalloc.start()
            try:
                for n in range(150):
                    await bus.send(Notice("t", n, "x" * 100_000))
                held, _ = tracemalloc.get_traced_memory()
            finally:
                tracemalloc.stop()
            assert await rig.count("outbox") > 140
        await rig.has(0, "outbox")
    assert held < 4_000_000  # Of 15 MB.
    assert [n for *_, n in dict.fromkeys(await rig.notices())] == list(range(150))
