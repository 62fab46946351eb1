"""Promise 5: a stream's commands, and what they send, keep their order."""

import asyncio
import random
import signal

from tests.support.rig import MIXED, adds
from tests.support.tallies import COMMANDS, Add, AddSlowly
from tests.support.waiting import eventually


def shuffled(count):
    chance = random.Random(5)
    return [COMMANDS[chance.choice(MIXED)](f"t-{chance.randrange(6)}", n) for n in range(count)]


async def test_effects_and_notices_keep_arrival_order(rig, broker):
    rig = rig(broker=broker, listen={"prefetch": 40})
    await rig.send(commands := shuffled(200))
    await rig.service.start()
    await rig.completed(commands, in_order=True)


async def test_order_holds_while_the_broker_connection_keeps_breaking(rig, rabbitmq_proxy):
    rig = rig(rabbitmq={"url": rabbitmq_proxy.url()}, listen={"prefetch": 40})
    await rig.send(commands := shuffled(240))
    worker = await rig.service.start()
    for done in (20, 80, 140):
        await rig.has(done, "events", or_more=True)
        rabbitmq_proxy.cut()
    await rig.completed(commands, in_order=True)
    await eventually(lambda: worker.logged("Not consuming"))


async def test_a_single_active_consumer_keeps_order_through_a_handover(rig):
    rig = rig(listen={"single_active_consumer": True}, service={"drain_timeout": 30})
    first = await rig.service.start()
    second = await rig.service.start()
    gate = rig.gate()
    # Few enough wait behind the slow one that they stay on the broker.
    commands = [AddSlowly("slow", -3, gate.path), Add("slow", -2), *shuffled(40)]
    await rig.send(commands)
    await rig.has(40, "events")
    assert gate.arrivals == [first.popen.pid]

    first.popen.send_signal(signal.SIGTERM)
    await eventually(lambda: first.logged("Worker stopping"))
    await rig.send(later := [Add("slow", -1), *adds(50, start=100)])
    gate.open()

    assert await first.exited() == 0
    await rig.completed(commands + later, in_order=True)
    assert await second.stop() == 0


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
