"""PostgreSQL stops, crashes, turns read-only or loses an answer."""

import asyncio
import json

import pytest

from bus import OutcomeUnknownException, UnavailableException
from tests.support.proxy import TcpProxy
from tests.support.rig import MIXED, adds
from tests.support.tallies import Add, AddLocked, AddSlowly, AddWithSql
from tests.support.waiting import eventually

# What goes out last in each kind of commit: the group's arguments, or the transaction's end.
COMMITS = pytest.mark.parametrize(("kind", "sign"), [(Add, rb"stream:lost"), (AddLocked, rb"COMMIT;")])


def no_attempt_failed(*workers):
    return not any(worker.logged(event) for worker in workers for event in ("Retrying", "Scheduled a retry"))


def clear_text(proxy):
    url = proxy.url()
    return f"{url}{'&' if '?' in url else '?'}sslmode=disable"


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


async def test_a_handler_that_breaks_its_own_connection_is_not_retried_for_ever(rig):
    rig = rig()
    async with rig.service.worker():
        await rig.send([AddWithSql("t", 1, text="SELECT pg_terminate_backend(pg_backend_pid())"), Add("t", 2)])
        await rig.completed([Add("t", 2)], dead=1)
    [(error,)] = await rig.fetch("SELECT error FROM dead_letters")
    assert "broke 5 times running" in error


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
    rig = rig(postgres={"url": postgres_proxy.url(), "timeout": 2})
    command = Add("t", 1)
    async with rig.service.client() as bus:
        blocker = await rig.connect()
        await blocker.execute("BEGIN; LOCK outbox IN SHARE MODE")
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


class ForgetfulProxy(TcpProxy):
    def forget(self):
        """End a silence as a firewall that lost its table does: the server never hears of what was held back."""
        self._silenced, self._flowing = self._flowing, asyncio.Event()
        self.restore()


async def test_a_lock_is_freed_when_the_network_loses_the_close(rig, postgres_url):
    with ForgetfulProxy(postgres_url) as proxy:
        rig = rig(postgres={"url": proxy.url(), "timeout": 1.5, "lock_timeout": 0.2})
        gate, worker = rig.gate(), await rig.service.start()
        await rig.send(commands := [AddLocked("t", 1, gate.path)])
        await gate.reached()
        proxy.silence()
        gate.open()
        await eventually(lambda: worker.logged("Waiting for PostgreSQL"))
        proxy.forget()

        await rig.completed(commands)
        [(record,)] = await rig.fetch("SELECT record FROM inbox WHERE record IS NOT NULL")
        assert json.loads(record)["id"] == "m-1" and no_attempt_failed(worker)


async def test_a_database_that_defaults_to_serializable_works(rig, own_postgres):
    rig = rig(database=own_postgres.url, postgres={"url": own_postgres.url.replace("postgres@", "strict@")})
    await rig.fetch("CREATE ROLE strict SUPERUSER LOGIN")
    await rig.fetch("ALTER ROLE strict SET default_transaction_isolation = serializable")
    async with rig.service.worker():
        await rig.send(commands := adds(8, streams=2, kinds=MIXED))
        await rig.completed(commands, in_order=True)
