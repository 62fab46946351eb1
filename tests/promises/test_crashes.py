"""Workers that are killed, frozen, stopped or brought down by a message."""

import signal

from tests.support.rig import MIXED, adds
from tests.support.tallies import Add, AddAndLinger, AddLocked, AddSlowly, Exit
from tests.support.waiting import eventually


async def test_a_kill_after_the_commit_and_before_the_ack_and_the_publish(rig):
    rig = rig(out={"declare": False})  # With its queue missing, the notice cannot leave yet.
    gate, first = rig.gate(), await rig.service.start()
    await rig.send(commands := [AddAndLinger("t", 1, gate.path)])
    await gate.reached()
    first.kill()
    assert (await rig.count("events"), await rig.count("outbox")) == (1, 1)

    rig.amqp.declare(rig.out)
    second = await rig.service.start()

    await eventually(lambda: second.logged("Ignored a duplicate"))
    await rig.completed(commands)
    assert len(gate.arrivals) == 1


async def test_a_kill_after_the_publish_repeats_the_message_with_its_id(rig):
    rig = rig(out={"declare": False})
    first = await rig.service.start()
    await rig.send(commands := [Add("t", 1)])
    await rig.has(1, "outbox WHERE error IS NOT NULL")
    blocker = await rig.connect()
    await blocker.execute("BEGIN; SELECT FROM outbox FOR KEY SHARE")  # Holds back the row's deletion.
    rig.amqp.declare(rig.out)
    blocked = f"pg_stat_activity WHERE {blocker.get_server_pid()} = ANY (pg_blocking_pids(pid))"
    await rig.has(1, blocked)
    first.kill()
    await rig.fetch(f"SELECT pg_terminate_backend(pid, 30000) FROM {blocked}")
    await blocker.close()

    await rig.service.start()

    await rig.completed(commands)
    once, again = await rig.notices()
    assert once == again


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


async def test_a_frozen_workers_deliveries_rows_outbox_and_lock_are_taken_over(rig):
    rig = rig(out={"declare": False})
    gate = rig.gate()
    frozen = await rig.service.start()
    commands = [Add("sent", 1), AddLocked("locked", 2, gate.path), AddSlowly("unacked", 3, gate.path)]
    await rig.send(commands)
    commands.append(AddSlowly("row", 4, gate.path))
    async with rig.variant(rabbitmq={"url": None}).client() as bus:
        await bus.send(commands[-1])
    await gate.reached(3)
    await rig.has(1, "outbox")
    frozen.popen.send_signal(signal.SIGSTOP)
    gate.open()
    rig.amqp.declare(rig.out)

    successor = await rig.service.start()
    await rig.completed(commands)
    assert successor.logged("A worker stopped answering")

    frozen.popen.send_signal(signal.SIGCONT)
    await eventually(lambda: len(frozen.logged("Ignored a duplicate")) >= 3)
    assert await successor.stop() == 0
    await rig.send(later := [AddLocked("locked", 5)])
    await rig.completed(commands + later)


async def test_a_message_that_ends_the_process_is_dead_lettered_without_its_neighbours(rig):
    rig = rig()
    gate = rig.gate()
    # They are in hand at each of the first two deaths, so they too fall under suspicion.
    neighbours = adds(20, kinds=["AddSlowly"], gate=gate.path)
    killer = rig.gate()
    killer.open()
    await rig.send([*neighbours, Exit("t", 99, killer.path)])
    exits = []

    async def settled():
        return await rig.count("dead_letters") and not await rig.count("queued")

    async def ended(worker):
        return worker.popen.poll() is not None or await settled()

    while not await settled():
        if len(exits) == 2:
            gate.open()
        assert len(exits) < 10
        worker = rig.service.spawn()
        await eventually(lambda worker=worker: ended(worker))
        exits.append(worker.popen.poll())

    await rig.completed(neighbours, dead=1)
    # More than four only if a death cut off the ack that followed its move to the table, leaving two copies.
    assert set(exits[:-1]) == {70} and len(exits[:-1]) >= 4 and exits[-1] is None
    [letter] = await rig.fetch("SELECT message_id, error_type FROM dead_letters")
    assert tuple(letter) == ("m-99", "WorkerCrashed")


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
