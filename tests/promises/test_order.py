"""Promises 5 and 6: a stream's commands keep their order, and a stuck stream keeps to itself."""

import random
import signal

import pytest

from tests.support.rig import MIXED, adds
from tests.support.tallies import COMMANDS, Add, AddSlowly, Tally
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


@pytest.mark.parametrize("cause", ["slow", "locked"])
async def test_a_stuck_stream_with_two_windows_behind_it_holds_up_no_other(rig, broker, cause):
    rig = rig(broker=broker, listen={"prefetch": 10}, postgres={"lock_timeout": 100})
    gate = rig.gate()
    head = AddSlowly("stuck", 0, gate.path) if cause == "slow" else Add("stuck", 0)
    commands = [head, *(Add("stuck", n) for n in range(1, 25)), *adds(50, start=100)]
    async with rig.service.worker() as bus:
        async with bus.session() as session:
            if cause == "locked":
                await session.events.fetch_for_exclusive_writing(Tally, "stuck")
            await rig.send(commands)
            await rig.has(50, "events")
            assert await rig.count("events WHERE stream_id = 'stuck'") == 0
        gate.open()
        await rig.completed(commands, in_order=True)


async def test_large_messages_behind_a_slow_stream_hold_up_no_other(rig):
    rig = rig(limits={"memory": 100_000}, rabbitmq={"hold": 600})
    gate = rig.gate()
    large = [Add("stuck", n, text="x" * 30_000) for n in range(1, 6)]
    commands = [AddSlowly("stuck", 0, gate.path), *large, *adds(20, start=100)]
    await rig.send(commands)
    async with rig.service.worker():
        await rig.has(20, "events")
        gate.open()
        await rig.completed(commands, in_order=True)
