"""A statement that is slow, large or refused is not an outage, and a worker that can do no work says so."""

import asyncio
import contextlib
import re
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct

from bus import ConfigurationException, Events, OutcomeUnknownException, Session, UnavailableException, WriteAggregate
from bus.postgres.outages import TooSlow
from bus.postgres.side_connection import SideConnection
from bus.postgres.tables import queued
from bus.worker.worker import Worker
from tests.promises.outages import clear_text, consumers, impatient, no_attempt_failed, readiness
from tests.support.proxy import TcpProxy
from tests.support.rig import MIXED, adds
from tests.support.servers_postgres import PgBouncer, PostgresServer
from tests.support.tallies import Add, Added, AddLocked, AddSlowly, AddWithSql, Tally
from tests.support.waiting import eventually
from tests.worker.test_memory import alarm

pytestmark = pytest.mark.new_schema

calls = []
SHORT = 3
"""A postgres.timeout within which even a busy server can be asked why a statement takes so long."""


@pytest.fixture(autouse=True)
async def roles(db):
    """Being autouse, it ends after the test's workers are killed. One that still ran would deadlock with the drop."""
    made = []
    yield made
    for name in made:
        await db.execute(f"SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE usename = '{name}'")
        await db.execute(f"DROP OWNED BY {name} CASCADE; DROP ROLE {name}")


@pytest.fixture
async def role(postgres_url, schema, db, roles):
    """The URL of a role that owns the test's schema and has the same name."""
    await db.execute(f"CREATE ROLE {schema} LOGIN PASSWORD 'secret'; CREATE SCHEMA {schema} AUTHORIZATION {schema}")
    roles.append(schema)
    return re.sub(r"//[^@]*@", f"//{schema}:secret@", postgres_url)


async def slow_down(rig, table, when, seconds=30):
    body = f"BEGIN PERFORM pg_sleep({seconds}); RETURN NEW; END"
    await rig.fetch(f"CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql AS '{body}'")
    await rig.fetch(f"CREATE TRIGGER nap BEFORE INSERT ON {table} FOR EACH ROW WHEN ({when}) EXECUTE FUNCTION nap()")


@pytest.mark.parametrize("kind", [Add, AddLocked])
async def test_a_commit_that_the_role_has_no_time_for_becomes_a_dead_letter_and_stops_no_other(rig, role, db, kind):
    rig = rig(postgres={"url": role})
    async with rig.service.client():
        await slow_down(rig, "events", "NEW.stream_id = 'slow'")
    await db.execute(f"ALTER ROLE {rig.schema} SET statement_timeout = '500ms'")
    others = adds(60, kinds=MIXED)
    await rig.send([*others[:30], kind("slow", 1000), *others[30:]])
    await rig.service.start()

    await rig.completed(others, in_order=True, dead=1)
    [(error_type, error)] = await rig.fetch("SELECT error_type, error FROM dead_letters")
    assert error_type == "StatementTooSlow" and "statement timeout" in error


async def test_a_commit_that_outlasts_postgres_timeout_gets_more_time_and_takes_effect_once(rig):
    rig = rig()
    async with rig.service.client():
        await slow_down(rig, "events", "NEW.stream_id = 'slow'", seconds=1.2)
    others = adds(40)
    await rig.send(commands := [*others[:20], Add("slow", 1000), *others[20:]])
    worker = await rig.variant(postgres={"timeout": 1}).start()

    await rig.completed(commands, in_order=True)
    assert no_attempt_failed(worker)


async def test_a_commit_that_has_waited_for_its_stream_gets_more_time_too(rig):
    rig = rig(broker=None)
    async with rig.service.client() as bus, rig.variant(postgres={"timeout": 0.6, "lock_timeout": 0.5}).worker():
        await bus.invoke(Add("slow", 0))
        await slow_down(rig, "events", "NEW.stream_id = 'slow'", seconds=1.3)
        async with bus.session() as session:
            await session.events.fetch_for_exclusive_writing(Tally, "slow")
            await bus.send(Add("slow", 1))
            await rig.has(1, "pg_locks WHERE locktype = 'advisory' AND NOT granted", or_more=True)
        await rig.has(2, "(SELECT FROM events UNION ALL SELECT FROM dead_letters) outcomes")
    assert await rig.effects() == [("slow", 0), ("slow", 1)]


async def test_a_followers_statement_that_outlasts_postgres_timeout_is_slow_and_no_outage(service):
    async with service(postgres={"timeout": SHORT}).client() as bus:
        database = bus._node.database
        with contextlib.closing(SideConnection(database, bus._node.id, 60)) as side, pytest.raises(TooSlow):
            async with side.transaction():
                await side.fetch("SELECT pg_sleep(30)")
        assert database.outages == 0


async def test_an_error_after_an_unanswered_commit_does_not_claim_that_nothing_was_committed(rig):
    rig = rig(broker=None)
    async with rig.service.client() as bus:
        await rig.fetch("CREATE SEQUENCE tries")
        # The first sending outlasts the timeout, and the second divides by zero.
        await slow_down(rig, "events", "true", seconds=f"30 / (2 - nextval(''{rig.schema}.tries''))")
        with impatient(bus, SHORT), pytest.raises(OutcomeUnknownException, match="division by zero"):
            await bus.invoke(Add("t", 1))


async def test_commits_go_past_one_that_is_still_running(rig, db):
    rig = rig(broker=None, postgres={"timeout": 100})
    async with rig.service.client() as bus:
        await bus.invoke(Add("held", 1))
        async with db.transaction():
            await db.execute("SELECT FROM streams WHERE id = 'held' FOR UPDATE")
            held = asyncio.create_task(bus.invoke(Add("held", 2)))
            await rig.has(1, f"pg_stat_activity WHERE {db.get_server_pid()} = ANY (pg_blocking_pids(pid))")
            await bus.invoke(Add("free", 3))
            assert not held.done()
        await held
    assert await rig.effects() == [("free", 3), ("held", 1), ("held", 2)]


@pytest.mark.parametrize("kind", [Add, AddLocked])
async def test_a_stream_that_is_too_slow_to_load_is_read_in_smaller_pages(rig, role, db, kind):
    rig = rig(postgres={"url": role})
    async with rig.service.client() as bus, bus.session() as session:
        session.events.start_stream(Tally, "long", *[Added(0)] * 300)
        await session.save_changes()
    # Each event takes 2 ms to read, so all of them at once take longer than the role has.
    await db.execute(f"""ALTER TABLE events ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY slow ON events USING (stream_id <> 'long' OR pg_sleep(0.002) IS NOT NULL);
        ALTER ROLE {rig.schema} SET statement_timeout = '500ms'""")
    await rig.send([kind("long", 1000), *adds(20)])
    worker = await rig.service.start()

    await rig.has(321, "events")
    assert no_attempt_failed(worker) and await rig.count("dead_letters") == 0


@pytest.mark.parametrize("limit", ["postgres.timeout", "statement_timeout", "lock_timeout"])
async def test_a_locked_table_is_blamed_on_no_message(rig, role, db, limit):
    rig = rig(postgres={"url": role, "timeout": 1.5 if limit == "postgres.timeout" else 10}, ops={"port": 0})
    if limit != "postgres.timeout":
        await db.execute(f"ALTER ROLE {rig.schema} SET {limit} = '500ms'")
    worker, commands = await rig.service.start(), adds(20, kinds=["Add", "AddSlowly"])
    async with db.transaction():
        await db.execute("LOCK TABLE events IN SHARE MODE")
        for each in commands:
            rig.amqp.publish(rig.commands, type(each).__name__, {"tally_id": each.tally_id, "n": each.n})
        await readiness(worker, 503, "has locked the table events")
        # A backend outlives its connection by a moment. One that was left waiting for the lock would stay.
        await rig.has(0, f"(SELECT FROM pg_stat_activity WHERE usename = '{rig.schema}' OFFSET 10) too_many")

    await rig.completed(commands, in_order=True)
    await readiness(worker, 200, "ready")
    assert no_attempt_failed(worker)


@pytest.mark.parametrize("limit", ["postgres.timeout", "lock_timeout"])
async def test_a_locked_table_is_not_blamed_on_a_handler_that_holds_a_transaction(rig, role, db, limit):
    rig = rig(broker=None, postgres={"url": role, "lock_timeout": 0.1})
    if limit == "lock_timeout":
        await db.execute(f"ALTER ROLE {rig.schema} SET lock_timeout = '100ms'")
    async with rig.service.client() as bus, db.transaction():
        await db.execute("LOCK TABLE events IN SHARE MODE")
        with impatient(bus, SHORT), pytest.raises(UnavailableException, match="has locked the table events"):
            await bus.invoke(AddLocked("t", 1))


async def test_a_worker_is_ready_after_an_outage_while_a_slow_handler_still_runs(rig, postgres_url):
    with TcpProxy(postgres_url) as proxy:
        rig = rig(postgres={"url": proxy.url(), "timeout": 1})
        gate = rig.gate()
        async with Worker(rig.service.client()) as worker:
            await eventually(lambda: consumers(rig))
            proxy.refuse()
            rig.amqp.publish(rig.commands, "AddSlowly", {"tally_id": "t", "n": 1, "gate": gate.path})
            await eventually(lambda: worker.node.store.storage.waits.reasons)
            proxy.restore()
            await gate.reached()
            await eventually(lambda: not worker.not_ready)
            gate.open()


async def test_a_worker_that_cannot_clear_its_outbox_is_unready(rig, role, db):
    rig = rig(postgres={"url": role})
    async with Worker(rig.service.client()) as worker:
        await db.execute(f"REVOKE DELETE ON outbox FROM {rig.schema}")
        rig.amqp.publish(rig.commands, "Add", {"tally_id": "t", "n": 1})
        await eventually(lambda: f"Cannot read or clear the outbox for {rig.out}" in worker.not_ready)
        await db.execute(f"GRANT DELETE ON outbox TO {rig.schema}")
        await eventually(lambda: not worker.not_ready)


async def test_commits_resume_though_no_connection_is_left_to_ask_about_the_standby(rig, role, db):
    rig = rig(broker=None, postgres={"url": role})
    async with rig.service.client() as bus:
        await bus.invoke(Add("t", 1))
        await db.execute(f"ALTER ROLE {rig.schema} CONNECTION LIMIT 0")
        bus._node.database.server.lacks_standby = True
        await bus.invoke(Add("t", 2))
    assert await rig.effects() == [("t", 1), ("t", 2)]


async def test_a_full_disk_is_blamed_on_no_handler(rig):
    with PostgresServer(fillable=True) as server:
        rig = rig(database=server.url, ops={"port": 0})
        worker = await rig.service.start()
        await rig.fetch("CREATE TABLE own (n int)")
        insert = f"INSERT INTO {rig.schema}.own VALUES (1)"
        await eventually(lambda: consumers(rig))
        server.fill_disk()
        commands = adds(6, kinds=["AddWithSql"], text=insert) + adds(40, start=10, kinds=MIXED[:3])
        for each in commands:
            body = {"tally_id": each.tally_id, "n": each.n, "text": each.text}
            rig.amqp.publish(rig.commands, type(each).__name__, body)

        await readiness(worker, 503, "has a full disk")
        server.free_disk()
        await rig.completed(commands, in_order=True)
        await readiness(worker, 200, "ready")
        assert await rig.count("own") == 6 and no_attempt_failed(worker)
        await worker.stop()


async def test_a_missing_grant_is_blamed_on_no_handler(rig, role, db):
    rig = rig(postgres={"url": role}, ops={"port": 0})
    worker = await rig.service.start()
    await db.execute(f"REVOKE INSERT ON events FROM {rig.schema}")
    await rig.send(commands := adds(40, kinds=MIXED))

    await readiness(worker, 503, "denies this role")
    await db.execute(f"GRANT INSERT ON events TO {rig.schema}")
    await rig.completed(commands, in_order=True)
    assert no_attempt_failed(worker)


@pytest.mark.parametrize("refusal", ["CONNECTION LIMIT 0", "NOLOGIN"])
async def test_a_worker_that_gets_no_more_connections_works_on_those_it_has(rig, role, db, refusal):
    rig = rig(postgres={"url": role}, ops={"port": 0})
    worker = await rig.service.start()
    await rig.send(commands := adds(1, kinds=["AddLocked"]))
    await rig.completed(commands)
    backends = f"SELECT pid FROM pg_stat_activity WHERE usename = '{rig.schema}'"
    # Not one that only asks how the server is, or is about to, since that closes by itself.
    before = set(await rig.fetch(f"{backends} AND query <> '' AND query NOT LIKE '%SyncRep%'"))

    await db.execute(f"ALTER ROLE {rig.schema} {refusal}")
    await rig.send(more := adds(120, start=1, kinds=MIXED))
    await rig.completed(commands := commands + more, in_order=True)
    assert set(await rig.fetch(backends)) >= before

    await db.execute(f"SELECT pg_terminate_backend(pid) FROM ({backends}) b")
    await readiness(worker, 503, "connections")
    await db.execute(f"ALTER ROLE {rig.schema} CONNECTION LIMIT -1 LOGIN")
    await readiness(worker, 200, "ready")
    assert no_attempt_failed(worker)


async def test_a_worker_whose_handlers_can_get_no_connection_is_unready(rig, role, db):
    rig = rig(postgres={"url": role}, ops={"port": 0})
    worker = await rig.service.start()
    await db.execute(f"ALTER ROLE {rig.schema} CONNECTION LIMIT 0")
    await rig.send(commands := [AddWithSql("t", 1)])

    await readiness(worker, 503, "takes no more connections")
    await db.execute(f"ALTER ROLE {rig.schema} CONNECTION LIMIT -1")
    await rig.completed(commands)


async def test_a_worker_whose_messages_the_broker_refuses_is_unready(rig):
    rig = rig(ops={"port": 0}, out={"declare": False})
    rig.amqp.channel.queue_declare(rig.out, durable=True, arguments={"x-max-length": 0, "x-overflow": "reject-publish"})
    worker = await rig.service.start()
    await rig.send(commands := adds(3))

    await readiness(worker, 503, f"RabbitMQ takes no messages for {rig.out}")
    rig.amqp.channel.queue_delete(rig.out)
    await readiness(worker, 200, "ready")  # A missing queue is one route's mistake, and BusOutboxStuck reports it.
    rig.amqp.channel.queue_declare(rig.out, durable=True)
    await rig.completed(commands)


async def test_a_worker_is_unready_while_an_alarm_blocks_the_broker(rig, own_rabbit):
    rig = rig(broker=own_rabbit.url)
    async with Worker(rig.service.client()) as worker, alarm(own_rabbit):
        await worker.bus.invoke(Add("t", 1))
        await eventually(lambda: worker.not_ready == [f"RabbitMQ takes no messages for {rig.out}"])
        await asyncio.to_thread(own_rabbit.ctl, "set_vm_memory_high_watermark", "0.6")
        await eventually(lambda: not worker.not_ready)


class Outer(Struct):
    n: int
    depth: int


class Inner(Struct):
    tally_id: str


async def handle_outer(command: Outer, connection: asyncpg.Connection) -> None:
    bus, all_hold = calls
    with contextlib.suppress(asyncio.BrokenBarrierError):
        await all_hold.wait()
        await all_hold.abort()
    await bus.invoke(Outer(command.n, command.depth - 1) if command.depth else Inner(f"t-{command.n}"))


async def handle_inner(command: Inner, tally: Annotated[Tally | None, WriteAggregate(exclusive=True)]) -> Events:
    return Events([Added(1)])


@pytest.mark.parametrize("depth", [0, 2])
async def test_handlers_that_hold_every_connection_can_invoke_one_that_needs_another(service, db, depth):
    async with service(postgres={"pool_size": 3}).client() as bus:
        calls[:] = bus, asyncio.Barrier(3)
        async with asyncio.timeout(30):
            await asyncio.gather(*(bus.invoke(Outer(n, depth)) for n in range(12)))
    assert await db.fetchval("SELECT count(*) FROM events") == 12


async def test_a_handler_does_not_wait_for_its_own_connection_when_the_server_gives_no_other(service, role, db, schema):
    async with service(postgres={"url": role}).client() as bus:
        calls[:] = bus, asyncio.Barrier(1)
        await bus.invoke(Inner("first"))
        await db.execute(f"ALTER ROLE {schema} CONNECTION LIMIT 0")
        with impatient(bus, 1.5), pytest.raises(UnavailableException, match="takes no more connections"):
            await asyncio.wait_for(bus.invoke(Outer(1, 0)), 30)


async def append(session: Session, n):
    session.events.append("t", Added(n))
    await session.save_changes()


async def test_exclusive_writers_that_take_turns_do_not_starve_a_plain_append(service, db, schema):
    async def hold_in_turn(bus):
        while not done.is_set():
            async with bus.session() as session:
                await session.events.fetch_for_exclusive_writing(Tally, "t")
                # Until another waits in line, so that the lock is never free.
                async with one_at_a_time:
                    await eventually(lambda: done.is_set() or db.fetchval(waiting))

    done, one_at_a_time = asyncio.Event(), asyncio.Lock()
    waiting = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
    async with service(postgres={"lock_timeout": 20}).client() as bus:
        async with bus.session() as session:
            session.events.start_stream(Tally, "t", Added(0))
            await session.save_changes()
        writers = [asyncio.create_task(hold_in_turn(bus)) for _ in range(3)]
        try:
            await eventually(lambda: bus._node.database._pool._slots[0].lent == 3)
            async with bus.session() as session:
                await append(session, 1)
        finally:
            done.set()
            await asyncio.gather(*writers)
    assert await db.fetchval("SELECT count(*) FROM events") == 2


_MEMORY = (64 * 1024 * 1024).to_bytes(8)
"""The last argument of a poll."""


class DelayingProxy(TcpProxy):
    """Once armed, it holds back the next poll, and delivers it on demand, although its client has gone."""

    is_armed = is_answered = False

    async def _pump(self, link, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65536):
                if writer is link.server and self.is_armed and b"late-queue" in data and _MEMORY in data:
                    self.is_armed, self._held, self._late = False, asyncio.Event(), link
                    await self._held.wait()
                    writer.write(data)
                    await eventually(lambda: self.is_answered)
                    return
                self.is_answered |= writer is link.client and link is getattr(self, "_late", None)
                writer.write(data)

    def deliver(self):
        self._loop.call_soon_threadsafe(self._held.set)


async def test_a_poll_that_arrives_after_its_timeout_claims_nothing(rig, postgres_url):
    with DelayingProxy(postgres_url) as proxy:
        rig = rig(broker=None, listen={"prefetch": 1})
        rig.commands = "late-queue"
        gate, service = rig.gate(), rig.variant(postgres={"url": clear_text(proxy), "timeout": 1})
        await service.start()
        proxy.is_armed = True
        await rig.has(1, "nodes WHERE round > 0")
        await rig.send(commands := [AddSlowly("a", 0, gate.path), Add("b", 1), Add("b", 2)])
        await gate.reached()

        proxy.deliver()
        await eventually(lambda: proxy.is_answered)
        assert await rig.count("queued WHERE owner IS NOT NULL") == 1
        gate.open()
        await rig.completed(commands, in_order=True)


async def test_statements_of_an_earlier_round_do_nothing(rig):
    rig = rig(broker=None)
    await rig.send(adds(3))
    async with rig.service.client() as bus:
        database, early = bus._node.database, queued.Claimant(bus._node.id, 0)
        await rig.fetch("INSERT INTO nodes (id, service, is_worker, host) VALUES ($1, '', true, '')", early.owner)
        late, room = early._replace(round=1), [queued.Wanted(rig.commands, None, 1)]
        await queued.release(database, late, [])

        assert await queued.exchange(database, early, [], "test", room, 1000) == []
        [row] = await queued.exchange(database, late, [], "test", room, 1000)
        await queued.release(database, early, [])
    assert await rig.fetch("SELECT id FROM queued WHERE owner IS NOT NULL") == [(row.id,)]


@pytest.mark.parametrize("keys", [{"pgbouncer": False}, {"query": "?search_path=elsewhere"}])
async def test_a_setting_that_the_pooler_refuses_is_a_mistake_and_no_outage(service, postgres_url, keys):
    with PgBouncer(postgres_url) as pooler:
        keys = dict(keys)
        url = pooler.url.partition("?")[0] + keys.pop("query", "")
        worker = service(postgres={"url": url, **keys})
        with pytest.raises(ConfigurationException, match="unsupported startup parameter.*ALTER ROLE"):
            await worker.worker().__aenter__()
