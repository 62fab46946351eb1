"""RabbitMQ stops, goes silent, refuses, or takes its messages back."""

import asyncio
from datetime import timedelta

import pytest

from bus.worker.worker import Worker
from tests.support.rig import adds
from tests.support.tallies import Add, AddSlowly, Notice
from tests.support.waiting import eventually


async def test_three_outages_running_each_drain_in_commit_order(rig, own_rabbit):
    rig = rig(broker=own_rabbit.url)
    worker = await rig.service.start()
    outages = [
        (lambda: own_rabbit.ctl("stop_app"), lambda: own_rabbit.ctl("start_app")),
        (own_rabbit.stop, own_rabbit.start),
        # Last, because RabbitMQ 3.10 may not recover a quorum queue that it declared a moment before a kill.
        (own_rabbit.kill, own_rabbit.start),
    ]
    commands = []
    for down, up in outages:
        rig.leave_broker()
        await asyncio.to_thread(down)
        try:
            commands += (batch := adds(100, streams=3, start=len(commands)))
            async with rig.variant(rabbitmq={"url": None}).client() as bus, bus.session() as session:
                for command in batch:
                    session.send(command)
                await session.save_changes()
            await rig.has(100, "outbox")
        finally:
            await asyncio.to_thread(up)
        await rig.completed(commands, in_order=True)

    await rig.send(later := adds(10, start=300))
    await rig.completed(commands + later, in_order=True)
    assert await worker.stop() == 0


async def test_a_silent_broker_and_a_deleted_queue_are_outlived_and_readiness_tells(rig, rabbitmq_proxy):
    rig = rig(rabbitmq={"url": rabbitmq_proxy.url(), "heartbeat": 1})
    commands = adds(30)
    async with Worker(rig.service.client()) as worker:
        await eventually(lambda: not worker.not_ready)
        rabbitmq_proxy.silence()
        await rig.send(commands[:10])
        await eventually(lambda: worker.not_ready == ["not consuming from RabbitMQ"])
        rabbitmq_proxy.restore()
        await rig.completed(commands[:10])
        await eventually(lambda: not worker.not_ready)

        rig.amqp.channel.queue_delete(rig.commands)
        rig.amqp.declare(rig.commands)  # Before the worker's turn on the loop, so it finds another kind of queue.
        await rig.send(commands[10:])
        await rig.completed(commands)
        await eventually(lambda: not worker.not_ready)


async def test_a_worker_that_listens_to_nothing_is_not_ready_without_its_broker(service, rabbitmq_proxy):
    async with Worker(service(["tests.support.tallies"], rabbitmq={"url": rabbitmq_proxy.url()}).client()) as worker:
        await eventually(lambda: not worker.not_ready)
        rabbitmq_proxy.refuse()
        await eventually(lambda: worker.not_ready == ["not consuming from RabbitMQ"])
        rabbitmq_proxy.restore()
        await eventually(lambda: not worker.not_ready)


@pytest.mark.parametrize("fault", ["missing queue", "missing exchange", "unbound exchange", "full queue"])
async def test_a_destination_that_refuses_keeps_its_messages_and_spares_the_others(rig, queue_name, fault):
    exchange = queue_name("exchange")
    rig = rig(out={"exchange": exchange} if "exchange" in fault else {"declare": False})
    channel = rig.amqp.channel
    if fault == "unbound exchange":
        channel.exchange_declare(exchange, "fanout")
    if fault == "full queue":
        rig.amqp.declare(rig.out, **{"x-max-length": 0, "x-overflow": "reject-publish"})
    async with rig.service.worker() as bus:
        await bus.send(first := Add("a", 1))
        await rig.has(1, "outbox WHERE error IS NOT NULL")
        await bus.send(second := Add("b", 2))  # Through the same relay and connection, to the command queue.
        await rig.has(2, "events")

        channel.queue_delete(rig.out)
        rig.amqp.declare(rig.out)
        channel.exchange_declare(exchange, "fanout")
        channel.queue_bind(rig.out, exchange)
        await rig.completed([first, second])


async def test_a_handler_and_a_delay_outlast_the_consumer_timeout(rig, own_rabbit):
    def set_timeout(timeout, tick):
        settings = {"consumer_timeout": timeout, "channel_tick_interval": tick}
        own_rabbit.ctl("eval", ", ".join(f"application:set_env(rabbit, {k}, {v})" for k, v in settings.items()) + ".")

    rig = rig(broker=own_rabbit.url)
    slow, slower = rig.gate(), rig.gate()
    commands = [AddSlowly("a", 1, slow.path), AddSlowly("b", 2, slower.path), Add("c", 3)]
    await asyncio.to_thread(set_timeout, 1000, 100)
    try:
        # With `hold` above the broker's timeout, it takes the delivery back and sends it again.
        careless = await rig.service.start()
        await rig.send(commands[:1])
        await eventually(lambda: careless.logged("Consuming again"))
        slow.open()
        await eventually(lambda: careless.logged("Ignored a duplicate"))
        assert await careless.stop() == 0

        async with rig.variant(rabbitmq={"hold": 0.05}).worker() as bus:
            await bus.send(commands[1])
            await rig.has(1, "queued")
            await bus.schedule(commands[2], delay=timedelta(seconds=1.5))
            await rig.has(2, "events")
            slower.open()
            await rig.completed(commands)
    finally:
        await asyncio.to_thread(set_timeout, 1_800_000, 60_000)
    assert len(slow.arrivals) == len(slower.arrivals) == 1


async def test_a_worker_sends_what_a_client_left(rig, rabbitmq_proxy):
    rig = rig()
    rabbitmq_proxy.refuse()
    async with rig.variant(rabbitmq={"url": rabbitmq_proxy.url()}).client() as bus:
        for n in range(20):
            await bus.send(Notice("t", n))
    assert await rig.count("outbox") == 20

    async with rig.service.worker():
        await rig.has(0, "outbox")

    assert [n for *_, n in await rig.notices()] == list(range(20))
