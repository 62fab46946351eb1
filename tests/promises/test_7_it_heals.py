"""Promise 7: after a crash or an outage, work resumes with no operator."""

import asyncio
import signal

import pytest

from bus import UnavailableException
from bus.model.unit import message_key
from bus.worker.worker import Worker
from tests.promises.outages import no_attempt_failed
from tests.support.proxy import TcpProxy
from tests.support.rig import MIXED, adds
from tests.support.tallies import Add, AddLocked, AddSlowly, AddWithSql, Notice
from tests.support.waiting import eventually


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


async def test_a_silent_broker_and_a_deleted_queue_are_outlived_and_readiness_tells(rig, rabbitmq_proxy):
    rig = rig(rabbitmq={"url": rabbitmq_proxy.url(), "heartbeat": 1})
    commands = adds(30)
    async with Worker(rig.service.client()) as worker:
        await eventually(lambda: not worker.not_ready)
        rabbitmq_proxy.silence()
        await rig.send(commands[:10])
        await eventually(lambda: any(why.startswith("not consuming from RabbitMQ: ") for why in worker.not_ready))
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
        await eventually(lambda: any(why.startswith("not consuming from RabbitMQ: ") for why in worker.not_ready))
        rabbitmq_proxy.restore()
        await eventually(lambda: not worker.not_ready)


async def test_ten_seconds_without_postgres_cost_no_attempt(rig, own_postgres):
    rig = rig(database=own_postgres.url, listen={"prefetch": 50})
    gate = rig.gate()
    await rig.send(commands := [AddLocked("held", -1, gate.path), *adds(200, kinds=MIXED)])
    worker = await rig.service.start()
    await gate.reached()
    await rig.has(20, "events", or_more=True)

    await asyncio.to_thread(own_postgres.stop)
    gate.open()
    await asyncio.sleep(10)  # The outage itself: longer than the lease and than every timeout.
    await asyncio.to_thread(own_postgres.start)

    await rig.completed(commands, in_order=True)
    assert no_attempt_failed(worker)
    assert await worker.stop() == 0


async def test_queues_in_postgres_survive_its_crash(rig, own_postgres):
    rig = rig(database=own_postgres.url, broker=None, listen={"prefetch": 50})
    await rig.send(commands := adds(200, kinds=MIXED))
    worker = await rig.service.start()
    await rig.has(20, "events", or_more=True)

    await asyncio.to_thread(own_postgres.restart, "immediate")

    await rig.completed(commands, in_order=True)
    assert no_attempt_failed(worker)


async def test_a_server_left_read_only_is_an_outage(rig, own_postgres):
    rig = rig(database=own_postgres.url)
    worker = await rig.service.start()
    await rig.fetch("CREATE TABLE own (n int)")
    gate = rig.gate()
    insert = f"INSERT INTO {rig.schema}.own VALUES (1)"
    commands = [AddSlowly("a", 0, gate.path), AddWithSql("a", 1, text=insert), AddLocked("b", 2, gate.path)]
    await rig.send(commands)
    await gate.reached(2)

    async def set_read_only(value):
        await rig.fetch(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
        await rig.fetch("SELECT pg_reload_conf()")

    await set_read_only("on")
    try:
        await eventually(lambda: worker.logged("Waiting for PostgreSQL"))
        commands += [AddWithSql("c", 3, text=insert), AddLocked("d", 4, gate.path)]
        for command in commands[3:]:
            body = {"tally_id": command.tally_id, "n": command.n, "text": command.text, "gate": command.gate}
            rig.amqp.publish(rig.commands, type(command).__name__, body)
        gate.open()
        await gate.reached(9)  # More than a handler gets that breaks its own transaction.
    finally:
        await set_read_only("off")

    await rig.completed(commands)
    assert await rig.count("own") == 2
    assert no_attempt_failed(worker)


async def test_a_worker_waits_for_postgres_at_start_and_sigterm_ends_the_wait(rig, postgres_proxy):
    rig = rig(broker=None, postgres={"url": postgres_proxy.url()})
    postgres_proxy.refuse()
    patient, stopped = rig.service.spawn(), rig.service.spawn()
    await eventually(lambda: patient.logged("Waiting for PostgreSQL") and stopped.logged("Waiting for PostgreSQL"))
    with pytest.raises(UnavailableException, match="Cannot reach PostgreSQL"):
        await rig.service.client().__aenter__()

    assert await stopped.stop() == 0
    postgres_proxy.restore()

    await patient.ready()
    await rig.send(commands := adds(3))
    await rig.completed(commands)


class ForgetfulProxy(TcpProxy):
    def forget(self):
        """End a silence as a firewall that lost its table does: the server never hears of what was held back."""
        self._silenced, self._flowing = self._flowing, asyncio.Event()
        self.restore()


async def test_a_lock_is_freed_when_the_network_loses_the_close(rig, postgres_url):
    with ForgetfulProxy(postgres_url) as proxy:
        rig = rig()
        service = rig.variant(postgres={"url": proxy.url(), "timeout": 1.5, "lock_timeout": 0.2})
        gate, worker = rig.gate(), await service.start()
        await rig.send(commands := [AddLocked("t", 1, gate.path)])
        await gate.reached()
        proxy.silence()
        gate.open()
        await eventually(lambda: worker.logged("Waiting for PostgreSQL"))
        proxy.forget()

        await rig.completed(commands)
        [(key,)] = await rig.fetch("SELECT message_key FROM inbox WHERE record IS NOT NULL")
        assert key == message_key("m-1") and no_attempt_failed(worker)
