"""With a synchronous standby, nothing is acked, answered or published before the standby has it."""

import asyncio
import itertools
import time
from contextlib import closing
from functools import partial

import psycopg
import pytest

from bus import OutcomeUnknownException, UnavailableException
from bus.features.pauses import set_aside
from bus.model.envelope import Envelope
from bus.model.unit import InboxMark
from bus.postgres.tables import inbox
from bus.sync import SyncBus
from tests.promises.outages import consumers, impatient, no_attempt_failed, readiness
from tests.support.proxy import TcpProxy
from tests.support.rig import MIXED, adds
from tests.support.servers_replicated import ReplicatedPostgres
from tests.support.tallies import Add, AddLocked, AddSlowly, Notice, Tally
from tests.support.waiting import eventually

pytestmark = [pytest.mark.xdist_group("standby"), pytest.mark.new_schema]
WAITING = "pg_stat_activity WHERE wait_event = 'SyncRep'"
NO_ANSWER = (UnavailableException, OutcomeUnknownException)


@pytest.fixture(scope="module")
def _pair():
    with ReplicatedPostgres() as pair:
        yield pair


@pytest.fixture
def pair(_pair):
    yield _pair
    if not _pair.standby.running or _pair.standby.sql("SELECT pg_is_in_recovery()") != "t":
        _pair.rejoin()
    _pair.restore_standby()


@pytest.fixture
def on_pair(rig, pair):
    def make(**sections):
        sections["postgres"] = {"url": pair.url, "lock_timeout": 0.5} | sections.get("postgres", {})
        return rig(database=f"{pair.url}?target_session_attrs=primary", ops={"port": 0}, **sections)

    return make


async def start(rig, timeout=1.5):
    """A worker that soon gives up on a statement."""
    worker = await rig.variant(postgres={"timeout": timeout}).start()
    await eventually(lambda: not rig.rabbitmq_url or consumers(rig))
    return worker


def publish(rig, commands):
    for each in commands:
        body = {"tally_id": each.tally_id, "n": each.n}
        rig.amqp.publish(rig.commands, type(each).__name__, body, message_id=f"m-{each.n}")


async def expose(rig, how):
    """End every wait for the standby, as an operator might. Those commits become visible on the primary alone."""
    await rig.fetch(f"SELECT pg_{how}_backend(pid) FROM {WAITING}")


async def test_a_missing_standby_stops_the_work_and_uses_few_connections(on_pair, pair):
    rig = on_pair()
    worker = await start(rig, timeout=3)
    await asyncio.to_thread(pair.cut_standby)
    publish(rig, commands := adds(200, streams=50, kinds=MIXED[::-1]))

    await readiness(worker, 503, "waits for its synchronous standby")
    await eventually(lambda: worker.logged("Waiting for PostgreSQL"))
    # Transactions that began before the worker noticed are still joining those that wait.
    await rig.has(0, f"{WAITING} AND query_start > now() - interval '2 s'")
    most = await rig.count(WAITING)
    async with rig.variant(rabbitmq={"url": None}).client() as bus:
        for n in range(3):  # Each takes longer than postgres.timeout, and meanwhile the worker tries again too.
            with impatient(bus, 1.5), pytest.raises(UnavailableException, match="synchronous standby"):
                await bus.invoke(Add("other", 1000 + n))
    assert await rig.count(WAITING) == most <= 18
    assert (await rig.count("events"), await rig.notices()) == (0, [])

    await asyncio.to_thread(pair.restore_standby)
    await rig.completed(commands, in_order=True)
    await readiness(worker, 200, "ready")
    assert no_attempt_failed(worker)


async def test_statements_that_waited_behind_hanging_commits_share_one_connection(on_pair, pair):
    async with on_pair().variant(rabbitmq={"url": None}).client() as bus:
        database = bus._node.database
        await asyncio.to_thread(pair.cut_standby)
        with impatient(bus, 6):
            commits = [database.fetch("SELECT {schema}.await_standby()") for _ in range(7)]
            read = "SELECT statement_timestamp(), pg_sleep(0.05), clock_timestamp()"
            results = await asyncio.gather(*commits, *(database.fetch(read) for _ in range(10)), return_exceptions=True)
        await asyncio.to_thread(pair.restore_standby)
    assert all(isinstance(each, UnavailableException) for each in results[:7])
    spans = sorted((began, ended) for [(began, _, ended)] in results[7:])
    assert [one for one, next_one in itertools.pairwise(spans) if one[1] > next_one[0]] == []


@pytest.mark.parametrize("how", ["cancel", "terminate", "restart"])
async def test_commits_that_only_the_primary_has_are_not_acked_or_published(on_pair, pair, how):
    rig = on_pair()
    worker = await start(rig)
    await asyncio.to_thread(pair.cut_standby)
    publish(rig, commands := adds(24, streams=6, kinds=MIXED) + adds(4, start=100, streams=1000, kinds=["AddLocked"]))

    async def exposed(rounds):
        await eventually(lambda: rig.count(WAITING))
        await (asyncio.to_thread(pair.primary.restart, "immediate") if how == "restart" else expose(rig, how))
        rounds.append(await rig.count("events") > 0)
        return rounds.count(True) >= (2 if how == "restart" else 12)

    rounds = []
    await eventually(lambda: exposed(rounds), 60)
    await eventually(lambda: rig.count(WAITING))
    assert await rig.notices() == []

    await asyncio.to_thread(pair.failover)
    await rig.completed(commands, in_order=True)
    assert no_attempt_failed(worker)


async def only_on_primary(rig, pair, bus, work):
    """Let `work` commit on the primary alone. It must not report success."""
    await asyncio.to_thread(pair.cut_standby)
    before = await rig.count("inbox WHERE record IS NOT NULL OR expires_at > now()")
    assert await unanswered(rig, bus, work)
    assert await rig.count("inbox WHERE record IS NOT NULL OR expires_at > now()") > before


async def unanswered(rig, bus, work):
    """It must fail, however often its own waits for the standby are cancelled."""
    task = asyncio.create_task(work)

    async def ended():
        await expose(rig, "cancel")
        return task.done()

    with impatient(bus, 1.5):
        await eventually(ended)
    return isinstance(task.exception(), NO_ANSWER)


async def total(bus, stream):
    async with bus.session() as session:
        return (await session.events.fetch_latest(Tally, stream)).total


@pytest.mark.parametrize("kind", [Add, AddLocked])
async def test_a_repeat_or_a_read_is_not_answered_from_such_a_commit(on_pair, pair, kind):
    rig = on_pair(broker=None)
    async with rig.service.client() as bus:
        await bus.invoke(Add("old", 5))
        assert await total(bus, "old") == 5
        await only_on_primary(rig, pair, bus, bus.invoke(kind("t", 1), message_id="once"))

        assert await unanswered(rig, bus, bus.invoke(kind("t", 1), message_id="once"))
        assert await unanswered(rig, bus, total(bus, "t"))
        assert await total(bus, "old") == 5

        await asyncio.to_thread(pair.failover)
        assert await rig.count("events") == 1
        await bus.invoke(kind("t", 1), message_id="once")
        assert await total(bus, "t") == 1


async def test_a_message_that_is_set_aside_on_the_primary_alone_does_not_count_as_stored(on_pair, pair):
    rig = on_pair(broker=None)
    returning = [set_aside.Entry(7, "Handler", [], True, Envelope(message_id="m", message_type="Add", body=b"{}"))]
    async with rig.service.client() as bus:
        store = partial(set_aside.add, bus._node.database, set_aside.Line("test", "Handler", "queue"), returning)
        await asyncio.to_thread(pair.cut_standby)
        assert await unanswered(rig, bus, store())
        assert await rig.count("set_aside") == 1
        assert await unanswered(rig, bus, store())


async def test_a_queued_message_that_only_the_primary_has_is_not_handled(on_pair, pair):
    rig = on_pair(broker=None)
    gate, worker = rig.gate(), await start(rig)

    async def claimed():
        await expose(rig, "cancel")
        return gate.arrivals or await rig.count("nodes WHERE round > 0")

    async with rig.service.client() as bus:
        await only_on_primary(rig, pair, bus, bus.send(AddSlowly("t", 1, gate.path)))
        await eventually(claimed)
        await asyncio.to_thread(pair.failover)
    await readiness(worker, 200, "ready")
    await rig.send(commands := adds(2))
    await rig.completed(commands)
    assert gate.arrivals == []


@pytest.mark.parametrize("change", ["switchover", "silent primary", "old primary left running"])
async def test_work_moves_to_the_new_primary(on_pair, pair, change):
    with TcpProxy(pair.primary.url) as proxy:
        url = f"postgresql://postgres@127.0.0.1:{proxy.port},127.0.0.1:{pair.standby.port}/postgres"
        rig = on_pair(postgres={"url": url, "timeout": 60})  # So no statement's timeout can be what moves it.
        worker = await rig.service.start()
        publish(rig, commands := adds(40, kinds=MIXED))
        await rig.completed(commands)

        if change == "switchover":
            await asyncio.to_thread(pair.switchover)
        else:
            if change == "silent primary":
                proxy.silence()
            await asyncio.to_thread(pair.cut_standby)
            await asyncio.to_thread(pair.promote)
        rig.postgres_url = pair.primary.url
        await rig.close()
        began = time.monotonic()
        publish(rig, more := adds(40, start=40, kinds=MIXED))

        await rig.completed(commands + more, in_order=True)
        assert time.monotonic() - began < 45 and no_attempt_failed(worker)
        assert worker.logged("Moving to another PostgreSQL host")


async def test_an_old_primary_is_not_read_while_the_new_one_is_away(on_pair, pair):
    rig = on_pair(broker=None)
    async with rig.service.client() as bus:
        await bus.invoke(Add("t", 1))
        await asyncio.to_thread(pair.cut_standby)
        await asyncio.to_thread(pair.promote)
        await bus._node.database.server.examine()
        await bus.invoke(Add("t", 2))
        await asyncio.to_thread(pair.primary.stop)
        try:
            with impatient(bus, 3), pytest.raises(UnavailableException, match="is an old primary"):
                await total(bus, "t")
        finally:
            await asyncio.to_thread(pair.primary.start)


async def test_a_silent_first_host_does_not_hide_the_second(on_pair, pair):
    with TcpProxy(pair.standby.url) as proxy:
        proxy.silence()
        url = f"postgresql://postgres@127.0.0.1:{proxy.port},127.0.0.1:{pair.primary.port}/postgres"
        rig = on_pair(broker=None, postgres={"url": url, "timeout": 5})
        async with rig.service.client() as bus:
            await bus.invoke(Add("t", 1))
    assert await rig.effects() == [("t", 1)]


@pytest.mark.parametrize("hosts", [1, 2])
async def test_check_fails_where_no_host_takes_writes(on_pair, pair, hosts):
    async with on_pair(broker=None).service.client():
        pass
    url = f"postgresql://postgres@{','.join([f'127.0.0.1:{pair.standby.port}'] * hosts)}/postgres"
    check = on_pair(broker=None, postgres={"url": url}).service.spawn("check", "--json")
    assert await check.exited() == 1
    assert "takes no writes" in check.output


async def test_a_client_can_read_from_a_standby(on_pair, pair):
    rig = on_pair(broker=None)
    async with rig.service.client() as bus:
        await bus.invoke(Add("t", 7))
    for url in (pair.standby.url, f"{pair.url}?target_session_attrs=standby"):
        await eventually(lambda: pair.standby.sql(f"SELECT 1 FROM {rig.schema}.events"))
        async with rig.variant(postgres={"url": url}).client() as bus:
            assert await total(bus, "t") == 7
            # Or a commit that it has yet to replay would pass for one that failed.
            assert not await inbox.is_unlocked(bus._node.database, InboxMark(b"lost", "", 1))


@pytest.mark.parametrize(("asked", "used"), [("remote_apply", "remote_apply"), ("off", "on")])
async def test_waiting_for_the_standby_never_weakens_a_callers_transaction(on_pair, asked, used):
    rig = on_pair(broker=None)
    async with rig.service.client():
        await rig.fetch(f"SET synchronous_commit = {asked}")
        assert await rig.fetch("SELECT current_setting('synchronous_commit') WHERE await_standby()") == [(used,)]


async def test_a_message_in_a_blocking_transaction_waits_for_the_standby(on_pair, pair):
    rig = on_pair()
    rig.amqp.declare(rig.out)
    with SyncBus.from_config(rig.service.config) as bus, closing(psycopg.connect(pair.primary.url)) as connection:
        connection.execute("SET synchronous_commit = local")  # So its commit is visible on the primary alone.
        bus.send(Notice("t", 1), connection=connection)
        await asyncio.to_thread(pair.cut_standby)
        with impatient(inner := bus._background._bus, 1.5):
            connection.commit()
            await eventually(lambda: [each for each in list(inner._node.relay.senders.values()) if each.trouble])
        assert (await rig.count("outbox"), await rig.notices()) == (1, [])
        await asyncio.to_thread(pair.restore_standby)
        await eventually(rig.notices)
