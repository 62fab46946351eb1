"""Promise 3: a message is handled, stored for later or kept as a dead letter, whatever happens."""

import pytest

from tests.promises.bodies import body
from tests.support.rig import MIXED, adds
from tests.support.tallies import Add, AddLocked, AddSlowly
from tests.support.waiting import eventually


async def test_undecodable_messages_become_dead_letters_with_their_bytes(rig):
    rig = rig()
    await rig.service.start()
    bad = {
        "not UTF-8": ("Add", b'{"tally_id": "caf\xe9", "n": 1}'),
        "broken": ("Add", b'{"tally_id": "t", "n": '),
        "unknown": ("Subtract", b'{"n": 1}'),
        "deep": ("Add", b'{"tally_id": "t", "n": 1, "extra": ' + b"[" * 5000 + b"]" * 5000 + b"}"),
    }
    for message_id, (kind, raw) in bad.items():
        rig.amqp.publish(rig.commands, kind, raw, message_id=message_id)
    rig.amqp.publish(rig.commands, "Add", body(7))

    await rig.completed([Add("t", 7)], dead=4)
    letters = await rig.fetch("SELECT message_id, message_type, body FROM dead_letters")
    assert {message_id: (kind, raw) for message_id, kind, raw in letters} == bad


async def test_a_failing_message_with_no_id_has_a_bounded_number_of_attempts(rig):
    rig = rig()
    gate, workers = rig.gate(), [await rig.service.start(), await rig.service.start()]
    rig.amqp.publish(rig.commands, "Fail", body(1, gate=gate.path))

    await rig.completed([], dead=1)

    assert [await worker.stop() for worker in workers] == [0, 0]
    assert len(gate.arrivals) == 4  # The first, one retry in place and two from the schedule.
    assert await rig.count("dead_letters WHERE attempts = 4") == 1
    assert (await rig.count("scheduled"), rig.amqp.depth(rig.commands)) == (0, 0)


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


async def test_a_kill_under_load_loses_and_repeats_nothing(rig, broker):
    rig = rig(broker=broker, listen={"prefetch": 50})
    gate = rig.gate()
    await rig.send(commands := [AddLocked("held", -1, gate.path), *adds(200, kinds=MIXED)])
    first = await rig.service.start()
    await gate.reached()
    await rig.has(20, "events", or_more=True)
    first.kill()
    gate.open()

    await rig.service.start()

    await rig.completed(commands)


async def test_sigterm_under_load_acks_what_is_done_and_returns_the_rest(rig, broker):
    rig = rig(broker=broker, listen={"prefetch": 50})
    gate = rig.gate()
    commands = [AddSlowly("t-0", -1, gate.path), *adds(160, kinds=MIXED)]
    await rig.send(commands)
    first = await rig.variant(service={"drain_timeout": 1}).start()
    await gate.reached()
    await rig.has(20, "events", or_more=True)

    assert await first.stop() == 0

    async def accounted_for():
        waiting = await rig.count(f"queued WHERE owner IS NULL AND lost = 0 AND queue <> '{rig.out}'")
        waiting += rig.amqp.depth(rig.commands) if broker else 0
        return waiting + await rig.count("events") == len(commands)

    await eventually(accounted_for)
    assert await rig.count("events") < len(commands)
    gate.open()
    second = await rig.service.start()
    await rig.completed(commands, in_order=True)
    assert not second.logged("Ignored a duplicate")


async def test_25_restarts_do_not_reach_the_brokers_delivery_limit(rig):
    rig = rig(service={"drain_timeout": 0})
    rig.amqp.declare(rig.commands, **{"x-queue-type": "quorum", "x-delivery-limit": 20})
    gate = rig.gate()
    await rig.send(commands := adds(5, kinds=["AddSlowly"], gate=gate.path))
    for restart in range(1, 26):
        async with rig.service.worker():
            await gate.reached(5 * restart)

    gate.open()
    async with rig.service.worker():
        await rig.completed(commands)
