"""Promise 4: a message that comes again, or a commit whose answer is lost, has no second effect."""

import asyncio
from datetime import timedelta

import pytest

from bus import OutcomeUnknownException
from tests.promises.outages import clear_text, impatient, no_attempt_failed
from tests.support.tallies import Add, AddLocked, AddSlowly
from tests.support.waiting import eventually

# What goes out last in each kind of commit: the group's arguments, or the transaction's end.
COMMITS = pytest.mark.parametrize(("kind", "sign"), [(Add, rb"stream:lost"), (AddLocked, rb"COMMIT;")])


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


@COMMITS
async def test_a_lost_answer_to_a_queued_commit_has_no_second_effect(rig, postgres_proxy, kind, sign):
    rig = rig(postgres={"url": clear_text(postgres_proxy)})
    commands = [kind("lost", 1), kind("lost", 2)]
    worker = await rig.service.start()
    cut = postgres_proxy.cut_after(sign)
    await rig.send(commands)

    await rig.completed(commands, in_order=True)
    assert cut.is_set() and no_attempt_failed(worker)


@COMMITS
async def test_invoke_reports_success_for_a_commit_whose_answer_was_lost(rig, postgres_proxy, kind, sign):
    rig = rig(postgres={"url": clear_text(postgres_proxy)})
    async with rig.service.client() as bus:
        cut = postgres_proxy.cut_after(sign)
        await bus.invoke(command := kind("lost", 1))
        assert cut.is_set()
        await rig.completed([command])


async def test_invoke_says_so_when_it_cannot_learn_the_outcome(rig, postgres_proxy):
    rig = rig(postgres={"url": postgres_proxy.url()})
    command = Add("t", 1)
    async with rig.service.client() as bus:
        blocker = await rig.connect()
        await blocker.execute("BEGIN; LOCK outbox IN SHARE MODE")
        with impatient(bus, 3):
            call = asyncio.create_task(bus.invoke(command, message_id="key"))
            await rig.has(1, f"pg_stat_activity WHERE {blocker.get_server_pid()} = ANY (pg_blocking_pids(pid))")
            postgres_proxy.refuse()
            with pytest.raises(OutcomeUnknownException, match="same message_id"):
                await call
        postgres_proxy.restore()
        await eventually(lambda: not bus._node.relay.senders)
        await blocker.close()  # The commit lands long after its sender gave up, and is still announced.
        await rig.completed([command])
        await bus.invoke(command, message_id="key")
        await rig.completed([command])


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
