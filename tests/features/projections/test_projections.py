"""Projections into the user's tables, inline and async, and async snapshots."""

import asyncio
import json
import random
import signal

import asyncpg
import pytest
from structlog.testing import capture_logs

from bus import ConfigurationException, UnknownEventException
from bus.features.projections.declare import Projection
from tests.support.ledger import BASICS, amounts, append, caught_up, ledger, rebuild_all, recorder, working
from tests.support.proxy import TcpProxy
from tests.support.servers_postgres import PgBouncer
from tests.support.waiting import eventually

LAG = """SELECT (SELECT coalesce(max(position), 0) FROM event_log) - position
                + (SELECT count(*) FROM unpositioned_events) FROM checkpoints"""


def snapshotted(lifecycle):
    return BASICS.replace("class Counter(", f"@snapshot(Lifecycle.{lifecycle})\nclass Counter(")


async def test_the_example_keeps_balances(service, db):
    from handlers.accounts.deposit import Deposit
    from handlers.accounts.open_account import OpenAccount
    from handlers.accounts.transfer import Transfer

    async with working(service(["handlers"])) as worker:
        for command in (OpenAccount("a", "Ann"), OpenAccount("b", "Bo"), Deposit("a", 100), Transfer("a", "b", 30)):
            await worker.bus.invoke(command)
        await caught_up(worker)
    assert dict(await db.fetch("SELECT * FROM balances")) == {"a": 70, "b": 30}


async def test_live_inline_and_async_give_equal_state(service, db):
    pieces = recorder("INLINE", "now"), recorder("ASYNC", "later")
    made = ledger(service, *pieces, basics=snapshotted("ASYNC"))
    chance = random.Random(3)
    commands = [made.code.Add(f"s-{chance.randrange(6)}", amount) for amount in range(1, 151)]
    expected = {id: sum(c.amount for c in commands if c.id == id) for id in {c.id for c in commands}}
    async with working(made) as worker, working(made) as other:
        async with worker.bus.session() as session:  # Queued together, so that they run as chains.
            for command in commands[:120]:
                session.send(command)
            await session.save_changes()
        await eventually(lambda: db.fetchval("SELECT count(*) = 120 FROM events"))
        for command in commands[120:]:
            await other.bus.invoke(command)
        await caught_up(worker)

    live = ledger(service)
    async with live.client() as bus, bus.session() as session:
        assert {id: (await session.events.fetch_latest(live.code.Counter, id)).total for id in expected} == expected
    snapshots = await db.fetch("SELECT stream_id, state FROM snapshots")
    assert {id: json.loads(state)["total"] for id, state in snapshots} == expected
    stored = await db.fetch("SELECT stream_id, version, (data->>'amount')::int FROM events ORDER BY 1, 2")
    for table in ("now", "later"):
        rows = await db.fetch(f"SELECT stream, version, amount FROM {table} ORDER BY stream, n")
        assert [*map(tuple, rows)] == [*map(tuple, stored)]


async def test_a_late_commit_is_seen_and_neither_it_nor_a_rollback_holds_up_the_rest(service, db, postgres_url):
    made = ledger(service, recorder("ASYNC"))
    Added = made.code.Added
    late, undone, unrelated = held = [await asyncpg.connect(postgres_url) for _ in range(3)]
    try:
        async with working(made) as worker:
            for connection in held:
                await connection.execute("BEGIN; SELECT pg_current_xact_id()")
            await append(worker.bus, "late", Added(1), connection=late)
            await append(worker.bus, "undone", Added(2), connection=undone)
            await append(worker.bus, "prompt", Added(3))
            await caught_up(worker)
            assert await amounts(db) == [3]
            await undone.execute("ROLLBACK")
            await late.execute("COMMIT")
            await append(worker.bus, "late", Added(4))
            await caught_up(worker)
            assert unrelated.is_in_transaction()
    finally:
        await asyncio.gather(*(connection.close() for connection in held))
    assert await amounts(db) == [3, 1, 4]
    assert await db.fetchval("SELECT array_agg(position ORDER BY position) FROM event_log") == [1, 2, 3]


async def test_a_failing_event_pauses_only_its_projection_with_all_before_it_applied(service, db):
    other = recorder("ASYNC", "Other").replace("in refused", "in ()").replace("tried.append(amount)", "")
    made = ledger(service, recorder("ASYNC"), other)
    code = made.code
    code.refused.add(4)
    paused = "SELECT error FROM checkpoints WHERE name = 'projection Seen'"
    with capture_logs() as lines:
        async with working(made) as worker:
            await append(worker.bus, "s", *map(code.Added, range(1, 7)))
            error = await eventually(lambda: db.fetchval(paused))
            assert error == "At Added, version 4 of stream 's' (position 4): TimeoutError: no 4"
            assert await amounts(db) == [1, 2, 3]
            assert await db.fetchval(LAG + " WHERE error IS NOT NULL") == 3
            with pytest.raises(TimeoutError, match="no 4"):
                await worker.caught_up()
            await eventually(lambda: db.fetchval("SELECT count(*) = 6 FROM other"))
            await eventually(lambda: code.tried.count(4) >= 3)

            code.refused.clear()
            await eventually(lambda: db.fetchval("SELECT count(*) = 6 FROM seen"))
    assert await amounts(db) == [1, 2, 3, 4, 5, 6]
    assert await db.fetchval(paused) is None
    assert [line["error"] for line in lines if line["log_level"] == "error"] == [error]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("await connection.execute('INSERT INTO kept VALUES (1)')", "UniqueViolationError"),
        ("await asyncio.gather(connection.execute('SELECT 1 / 0'), return_exceptions=True)", "caught and not raised"),
    ],
)
async def test_a_failure_that_shows_only_later_is_traced_to_its_event(service, db, fault, reason):
    source = f"""
        @projection(Lifecycle.ASYNC)
        class Kept:
            async def setup(self, connection: asyncpg.Connection) -> None:
                await connection.execute("CREATE TABLE IF NOT EXISTS kept (n int UNIQUE INITIALLY DEFERRED)")

            async def apply(self, event: Added, connection: asyncpg.Connection) -> None:
                await connection.execute("INSERT INTO kept VALUES ($1)", event.amount)
                if event.amount == 7:
                    {fault}
        """
    made = ledger(service, source)
    async with working(made) as worker:
        await append(worker.bus, "s", *map(made.code.Added, range(1, 21)))
        error = await eventually(lambda: db.fetchval("SELECT error FROM checkpoints"))
    assert "version 7 of" in error and reason in error
    assert await db.fetchval("SELECT array_agg(n ORDER BY n) FROM kept") == [1, 2, 3, 4, 5, 6]


async def test_an_unknown_event_pauses_and_a_known_unwanted_one_is_passed(service, db):
    newer = ledger(service, "class Novel(Struct):\n    amount: int")
    async with newer.client() as bus:
        code = newer.code
        await append(bus, "s", code.Added(1), code.Noted(), code.Added(2), code.Novel(3), code.Added(4))
    async with working(ledger(service, recorder("ASYNC"))) as worker:
        with pytest.raises(UnknownEventException, match="'Novel' at version 4"):
            await caught_up(worker)
    assert await amounts(db) == [1, 2]

    upcast = "@upcaster('Novel')\ndef renamed(old: dict) -> Added:\n    return Added(old['amount'])"
    async with working(ledger(service, recorder("ASYNC"), upcast)) as worker:
        await caught_up(worker)
    assert await amounts(db) == [1, 2, 3, 4]


async def test_catching_up_crosses_many_pages_and_lag_stays_true(service, db):
    made = ledger(service, recorder("ASYNC"))
    async with working(made):
        pass
    async with made.client() as bus:
        await append(bus, "a", *map(made.code.Added, range(600)))
        for stream in "bc":
            await append(bus, stream, *[made.code.Noted()] * 5500)
        await append(bus, "d", made.code.Added(600))
    assert await db.fetchval(LAG) == 11_601
    async with working(made) as worker:
        await caught_up(worker)
    assert await amounts(db) == list(range(601))
    assert await db.fetchval(LAG) == 0


async def test_an_outage_in_the_middle_of_a_batch_is_no_failure(service, db, postgres_url):
    with TcpProxy(postgres_url) as proxy, capture_logs() as lines:
        made = ledger(service, recorder("ASYNC"), postgres={"url": proxy.url()})
        gate = made.code.gates[2] = asyncio.Event()
        async with working(made) as worker:
            await append(worker.bus, "s", *map(made.code.Added, (1, 2, 3)))
            await eventually(lambda: 2 in made.code.tried)
            proxy.refuse()
            gate.set()
            await eventually(lambda: not worker.node.database.reachable)
            proxy.restore()
            await eventually(lambda: db.fetchval("SELECT position = 3 FROM checkpoints"))
    assert await amounts(db) == [1, 2, 3]
    assert [line for line in lines if line["log_level"] == "error"] == []


async def test_a_stuck_reader_takes_no_connection_from_handlers(service, db):
    made = ledger(service, recorder("ASYNC"), recorder("INLINE", "now", "Noted"), postgres={"pool_size": 1})
    gate = made.code.gates[1] = asyncio.Event()
    async with working(made) as worker:
        await append(worker.bus, "s", made.code.Added(1))
        await eventually(lambda: made.code.tried)
        await asyncio.wait_for(append(worker.bus, "t", made.code.Noted()), 20)
        assert (await amounts(db), await amounts(db, "now")) == ([], [0])
        gate.set()


async def test_two_workers_through_pgbouncer(service, db, postgres_url):
    bouncer = PgBouncer(postgres_url)
    try:
        pieces = recorder("ASYNC"), recorder("INLINE", "now")
        made = ledger(service, *pieces, postgres={"url": bouncer.start().url})
        async with working(made) as one, working(made) as other:
            for amount in range(20):
                await (one, other)[amount % 2].bus.invoke(made.code.Add("s", amount))
            await caught_up(one)
    finally:
        bouncer.close()
    assert await amounts(db) == await amounts(db, "now") == list(range(20))


async def test_another_process_takes_over_from_one_frozen_inside_a_batch(service, db):
    freezing = recorder("ASYNC").replace(
        "tried.append(amount)",
        "if amount == 3 and 'FREEZE' in os.environ and not tried:\n"
        "            tried.append(amount)\n"
        f"            os.kill(os.getpid(), {signal.SIGSTOP.value})",
    )
    made = ledger(service, freezing)
    first = await made.start(env={"FREEZE": "1"})
    async with made.client() as bus:
        await append(bus, "s", made.code.Added(1))
        await eventually(lambda: amounts(db))
        second = await made.start()
        await append(bus, "s", *map(made.code.Added, (2, 3, 4)))
        await eventually(lambda: db.fetchval("SELECT count(*) = 4 FROM seen"))

        first.popen.send_signal(signal.SIGCONT)
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM nodes"))
        assert await second.stop() == 0
        await append(bus, "s", made.code.Added(5))
        await eventually(lambda: db.fetchval("SELECT position = 5 FROM checkpoints"))
    one, two = first.popen.pid, second.popen.pid
    rows = await db.fetch("SELECT amount, pid FROM seen ORDER BY n")
    assert [*map(tuple, rows)] == [(1, one), (2, two), (3, two), (4, two), (5, one)]
    assert not first.logged("A reader is paused")


async def test_an_inline_failure_stores_nothing_even_if_the_caller_commits(service, db, schema):
    made = ledger(service, recorder("INLINE"))
    code = made.code
    code.refused.add(2)
    async with made.client() as bus:
        with pytest.raises(TimeoutError, match="no 2"):
            await bus.invoke(code.Add("s", 2))
        with pytest.raises(TimeoutError, match="no 2"):
            await append(bus, "s", code.Added(2), connection=db)
        async with db.transaction():
            await db.execute("SET LOCAL search_path = public")
            await append(bus, "s", code.Added(1), connection=db)
            with pytest.raises(TimeoutError, match="no 2"):
                await append(bus, "s", code.Added(3), code.Added(2), connection=db)
            assert await db.fetchval("SHOW search_path") == "public"
        with pytest.raises(ZeroDivisionError):
            async with db.transaction():
                await append(bus, "s", code.Added(4), connection=db)
                assert await amounts(db) == [1, 4]
                raise ZeroDivisionError
    assert await amounts(db) == [1]
    assert await db.fetchval("SELECT count(*) FROM events") == 1


async def test_an_inline_projection_shares_a_handlers_transaction_and_takes_services(service, db):
    source = """
        class Rate(Struct):
            factor: int

        class Both(Struct):
            pass

        def configure(options: Options) -> None:
            options.provide(Rate, lambda: Rate(10))

        async def handle_both(command: Both, connection: asyncpg.Connection, session: Session) -> None:
            tried.append(await connection.fetchval("SELECT pg_current_xact_id()"))
            session.events.append("s", Added(2))

        @projection(Lifecycle.INLINE)
        class Scaled:
            def __init__(self, rate: Rate) -> None:
                self.rate = rate

            async def apply(self, event: Added | Noted, connection: asyncpg.Connection) -> None:
                tried.append(await connection.fetchval("SELECT pg_current_xact_id()"))
                tried.append(event.amount * self.rate.factor)
        """
    made = ledger(service, source)
    async with made.client() as bus:
        await bus.invoke(made.code.Both())
    handlers, projections, scaled = made.code.tried
    assert (projections, scaled) == (handlers, 20)


@pytest.mark.new_schema
async def test_eight_start_at_once_and_setup_waits_for_migrate_when_that_is_off(service, db, schema):
    async with ledger(service).client():
        pass
    async with ledger(service, recorder("ASYNC"), postgres={"migrate": False}).client() as bus:
        assert await db.fetchval("SELECT to_regclass('seen')") is None
        await bus._node.set_up()
        assert await amounts(db) == []

    views = f"{schema} Views"
    made = ledger(service, recorder("INLINE", "apart").replace("INLINE)", f"INLINE, schema={views!r})"))

    async def start(amount):
        async with made.client() as bus:
            await append(bus, f"s-{amount}", made.code.Added(amount))

    try:
        await asyncio.gather(*map(start, range(8)))
        assert sorted(await amounts(db, f'"{views}".apart')) == list(range(8))
    finally:
        await db.execute(f'DROP SCHEMA IF EXISTS "{views}" CASCADE')


async def test_changing_the_lifecycle_counts_no_event_twice(service, db):
    for amount, lifecycle in enumerate(["ASYNC", "INLINE", "ASYNC"]):
        made = ledger(service, recorder(lifecycle))
        if lifecycle == "INLINE":
            async with made.client() as bus:
                await rebuild_all(bus)
        async with working(made) as worker:
            await append(worker.bus, "s", made.code.Added(amount))
            await caught_up(worker)
        assert await amounts(db) == list(range(amount + 1))


async def test_an_async_snapshot_is_used_and_never_replaces_a_newer_one(service, db):
    made = ledger(service, basics=snapshotted("ASYNC"))
    code = made.code
    async with working(made) as worker:
        await worker.bus.invoke(code.Add("s", 1))
        await caught_up(worker)
        await db.execute("""UPDATE snapshots SET state = '{"total": 100}'""")
        async with made.client() as bus, bus.session() as session:
            assert (await session.events.fetch_latest(code.Counter, "s")).total == 100

        await db.execute("UPDATE snapshots SET version = 3, fingerprint = 'newer code'")
        await worker.bus.invoke(code.Add("s", 1))
        await caught_up(worker)
    assert tuple(await db.fetchrow("SELECT version, fingerprint FROM snapshots")) == (3, "newer code")


def test_projections_are_described_and_not_taken_for_aggregates(service):
    source = """
        class Listening:
            def apply(self, event: Noted) -> None: ...

        @subscription(start="now")
        @named("notes")
        class NoteHandler(Listening):
            pass
        """
    made = ledger(service, recorder("INLINE"), source, basics=snapshotted("ASYNC"))
    application, code = made.client()._application, made.code
    assert [(p.name, p.kind, p.checkpoint, p.event_classes) for p in application.each(Projection)] == [
        ("Seen", "projection", None, [code.Added]),
        ("notes", "subscription", "subscription test/notes", [code.Noted]),
        ("Counter", "snapshots", "snapshots Counter", [code.Added]),
    ]
    assert list(application.catalog.aggregates) == [code.Counter]


def test_all_mistakes_are_reported_together(service):
    source = """
        @projection(Lifecycle.ASYNC)
        class Empty:
            pass

        @projection(Lifecycle.ASYNC)
        @named("Empty", aliases=["Former"])
        class Wrong:
            def apply_text(self, event: str) -> None: ...
            def apply_sync(self, event: Added, connection: asyncpg.Connection) -> None: ...
            async def apply_again(self, event: Added, bus: Bus, session: Session, other: Counter) -> None: ...
            def apply_note(self, event: Noted) -> Add: ...
            async def set_up(self, connection: asyncpg.Connection) -> None: ...

        @subscription(start="now")
        def alone(event: Added) -> None: ...

        def handle_nothing(command): ...
        """
    with pytest.raises(ConfigurationException) as raised:
        ledger(service, source)
    expected = [
        "handle_nothing does not say which message",
        "Empty is a projection that takes no events",
        "Keep the first that it ran under",
        "apply_text does not say which events",
        "Make it `async def`",
        "takes `bus`, but a projection sends nothing",
        "takes `session`, which needs a message",
        "takes `other`, of type Counter, which nothing supplies",
        "takes Added, as Wrong.apply_sync does",
        "apply_note returns a message",
        "Did you mean `setup`?",
        "Two projections or subscriptions have the name 'Empty'",
        "alone is a function",
    ]
    for mistake, text in zip(raised.value.mistakes, expected, strict=True):
        assert text in mistake and ".py:" in mistake
