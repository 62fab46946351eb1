"""Exclusive handlers and inline projections share transactions, and each still has what it would have alone."""

import asyncio
import contextlib
from collections import Counter
from typing import Annotated

import asyncpg
import psycopg
import pytest
from msgspec import Struct

from bus import BusException, Event, Lifecycle, OutgoingMessages, Reply, WriteAggregate, projection
from bus.handling import attempt
from bus.postgres import shared_locks
from bus.postgres.outages import Outage
from tests.support.ledger import append
from tests.support.servers_postgres import PgBouncer
from tests.support.statements import names, record_statements
from tests.support.waiting import eventually


class World:
    def __init__(self):
        self.runs, self.applied = Counter(), Counter()
        self.during_step = lambda command: None


world = World()


class Added(Struct):
    saw: int


class Noted(Struct):
    sql: list[str]


class Paid(Struct):
    pass


class Tally(Struct):
    count: int = 0

    def apply(self, event: Added) -> None:
        self.count += 1


class Add(Struct):
    id: str
    sql: list[str] = []
    """For the projection to run."""


class Pay(Struct):
    id: str


class Payment(Struct):
    saw: int


class AddWithSql(Struct):
    id: str


def handle(
    command: Add, tally: Annotated[Tally | None, WriteAggregate(exclusive=True)]
) -> tuple[Added, Noted | None, Reply]:
    world.runs[command.id] += 1
    world.during_step(command)
    count = tally.count if tally else 0
    return Added(count), Noted(command.sql) if command.sql else None, Reply(count)


def handle_pay(command: Pay, tally: Annotated[Tally | None, WriteAggregate(exclusive=True)]) -> OutgoingMessages:
    return OutgoingMessages([Payment(tally.count if tally else 0)])


async def handle_with_sql(
    command: AddWithSql, tally: Annotated[Tally | None, WriteAggregate()], connection: asyncpg.Connection
) -> Added:
    world.runs[command.id] += 1
    assert connection.is_in_transaction()
    return Added(tally.count if tally else 0)


@projection(Lifecycle.INLINE)
class Notes:
    async def setup(self, connection: asyncpg.Connection) -> None:
        columns = "id text, xact bigint DEFAULT txid_current(), earlier bigint"
        await connection.execute(f"CREATE TABLE IF NOT EXISTS notes ({columns})")

    async def apply(self, event: Event[Noted], connection: asyncpg.Connection) -> None:
        world.applied[event.stream_id] += 1
        for sql in event.data.sql:
            with (
                contextlib.suppress(asyncpg.PostgresError) if sql.startswith("/*caught*/") else contextlib.nullcontext()
            ):
                await connection.execute(sql)
        if not event.data.sql or not event.data.sql[-1].startswith("/*caught*/"):
            await connection.execute("INSERT INTO notes (id, earlier) SELECT $1, count(*) FROM notes", event.stream_id)


@projection(Lifecycle.INLINE)
class Payments:
    async def setup(self, connection: asyncpg.Connection) -> None:
        await connection.execute("CREATE TABLE IF NOT EXISTS payments (); CREATE TABLE IF NOT EXISTS lines (n bigint)")

    async def apply(self, event: Paid, connection: asyncpg.Connection) -> None:
        await connection.execute("INSERT INTO payments DEFAULT VALUES")


@projection(Lifecycle.INLINE)
class PaymentsSoFar:
    async def apply(self, event: Paid, connection: asyncpg.Connection) -> None:
        await connection.execute("INSERT INTO lines SELECT count(*) FROM payments")


@pytest.fixture(autouse=True)
def _new_world(monkeypatch):
    world.__init__()
    # Time enough on any machine. The tests of these limits set their own.
    monkeypatch.setattr(shared_locks, "_TO_DECIDE", 60)
    monkeypatch.setattr(shared_locks, "GROUP_LOCK_WAIT", 30)
    monkeypatch.setattr("bus.postgres.shared_transactions._GROUP_TIME", 60)
    monkeypatch.setattr("bus.postgres.grouping._SLOW", 60)
    monkeypatch.setattr("bus.features.projections.inline._GROUP_SLACK", 60)
    monkeypatch.setattr(attempt, "_FRESH", 60)


def together(work):
    return asyncio.gather(*work, return_exceptions=True)


async def transactions(db):
    return await db.fetchval("SELECT count(DISTINCT xmin::text) FROM events")


async def column(db, sql):
    return [value for (value,) in await db.fetch(sql)]


async def test_exclusive_handlers_hold_their_locks_while_they_run_and_commit_together(bus, db, postgres_url, schema):
    free = []
    with psycopg.connect(postgres_url, autocommit=True) as rival:
        sql = "SELECT pg_try_advisory_xact_lock(hashtextextended(%s, 0))"
        world.during_step = lambda command: free.extend(rival.execute(sql, [f"{schema}stream:{command.id}"]).fetchone())
        assert await together(bus.invoke(Add(f"t-{n}", ["SELECT 1"] * (n % 2))) for n in range(30)) == [0] * 30
        assert free == [False] * 30
        world.during_step(Add("t-0"))
        assert free[-1]
    assert await transactions(db) <= 10
    assert await db.fetchval("SELECT count(*) FROM notes") == 15


@pytest.mark.parametrize("pooled", [False, True])
async def test_processes_that_contend_for_streams_run_each_command_once(service, db, postgres_url, pooled):
    with PgBouncer(postgres_url, {"default_pool_size": 20}) if pooled else contextlib.nullcontext() as pooler:
        made = service(postgres={"lock_timeout": 60, "url": pooler.url if pooled else postgres_url})
        async with made.client() as one, made.client() as other:
            saw = await together(bus.invoke(Add(f"t-{n % 3}")) for n in range(30) for bus in (one, other))
    assert sorted(saw) == sorted([*range(20)] * 3)
    assert world.runs == {"t-0": 20, "t-1": 20, "t-2": 20}


async def test_a_stream_that_somebody_else_has_locked_holds_up_only_its_own_command(service):
    made = service(postgres={"lock_timeout": 60})
    async with made.client() as bus, made.client() as other, other.session() as session:
        (await session.events.fetch_for_exclusive_writing(Tally, "t-0")).append(Added(0))
        held, *rest = [asyncio.create_task(bus.invoke(Add(f"t-{n}"))) for n in range(5)]
        assert await together(rest) == [0] * 4
        assert not world.runs["t-0"]
        await session.save_changes()
        assert await held == 1


async def test_a_handler_that_is_late_for_its_group_runs_once_under_a_lock_of_its_own(bus, db, monkeypatch):
    monkeypatch.setattr(shared_locks, "_TO_DECIDE", 0)
    assert await together(bus.invoke(Add(f"t-{n}")) for n in range(5)) == [0] * 5
    assert list(world.runs.values()) == [1] * 5
    assert await transactions(db) == 5


@pytest.mark.parametrize("command", [Add("good"), Pay("good")])
async def test_after_a_neighbours_failure_lets_a_rival_in_it_decides_again(service, db, monkeypatch, command):
    made = service(on_error=[{"exception": "ConcurrencyException"}], route=[{"message": "Payment", "queue": "out"}])
    async with made.client() as bus, made.client() as other:
        commit, rivals = shared_locks.SharedLock.commit, [Added(0)]

        async def overtaken(lock, entry):
            try:
                return await commit(lock, entry)
            except shared_locks.LockLapsed:
                if lock.name == "stream:good" and rivals:
                    await append(other, "good", rivals.pop())
                raise

        monkeypatch.setattr(shared_locks.SharedLock, "commit", overtaken)
        bad, good = await together([bus.invoke(Add("bad", ["SELECT 1 / 0"])), bus.invoke(command)])
    assert (type(bad), rivals) == (asyncpg.DivisionByZeroError, [])
    sent = await column(db, "SELECT body FROM queued")
    assert (good, sent) == ((1, []) if type(command) is Add else (None, [b'{"saw":1}']))


async def test_an_outage_reaches_those_who_wait_for_a_shared_lock_without_another_try(bus, monkeypatch):
    tries = []

    async def borrow(depth):
        tries.append(depth)
        raise Outage("It is down")

    monkeypatch.setattr(bus._store.storage._database, "borrow", borrow)
    found = await together(bus._store.storage.share_lock(f"stream:t-{n % 2}", None) for n in range(4))
    assert ([type(each) for each in found], len(tries)) == ([Outage] * 4, 1)


async def test_a_failed_or_cancelled_handler_keeps_no_other_from_committing(bus, db):
    def during_step(command):
        if command.id == "t-1":
            tasks[2].cancel()
            raise LookupError

    world.during_step = during_step
    tasks = [asyncio.create_task(bus.invoke(Add(f"t-{n}"))) for n in range(4)]
    assert [type(each) for each in await together(tasks)] == [int, LookupError, asyncio.CancelledError, int]
    world.during_step = lambda command: None
    assert await bus.invoke(Add("t-1")) == 0


@pytest.mark.parametrize("sign", [rb"COMMIT;", rb"commit_units", rb"pg_try_advisory_xact_lock\(", rb"CLOSE bus_group"])
async def test_a_lost_answer_has_no_second_effect(service, db, postgres_proxy, sign):
    url = postgres_proxy.url()
    async with service(postgres={"url": url + ("&" if "?" in url else "?") + "sslmode=disable"}).client() as bus:
        cut = postgres_proxy.cut_after(sign)
        assert await together(bus.invoke(Add(f"t-{n}", ["SELECT 1"])) for n in range(5)) == [0] * 5
    assert cut.is_set()
    assert await column(db, "SELECT id FROM notes ORDER BY id") == [f"t-{n}" for n in range(5)]
    assert await db.fetchval("SELECT count(*) FROM events") == 10


async def test_a_projection_with_the_connection_runs_in_the_group_and_finds_the_earlier_rows(bus, db):
    await asyncio.gather(*(append(bus, f"t-{n}", Noted([])) for n in range(30)))
    assert await db.fetchval("SELECT count(DISTINCT xact) FROM notes") == await transactions(db) <= 10
    counts = "SELECT count(*) - count(DISTINCT earlier) FROM notes GROUP BY xact"
    assert set(await column(db, counts)) == {0}


async def test_a_projection_sees_no_later_commands_rows_of_another(bus, db):
    await asyncio.gather(*(append(bus, f"t-{n}", Paid()) for n in range(6)))
    assert await transactions(db) < 6
    assert await column(db, "SELECT n FROM lines ORDER BY n") == [1, 2, 3, 4, 5, 6]


async def test_what_a_projection_sets_reaches_no_other_command(bus, db):
    await db.execute("ALTER TABLE notes ADD zone text DEFAULT current_setting('TimeZone')")
    setting = ["SET LOCAL TimeZone = 'Asia/Tokyo'"]
    await asyncio.gather(*(append(bus, f"t-{n}", Noted(setting if n == 1 else [])) for n in range(6)))
    assert await transactions(db) < 6
    assert await column(db, "SELECT id FROM notes WHERE zone = 'Asia/Tokyo'") == ["t-1"]


@pytest.mark.parametrize("group_time", [60, 0])
async def test_a_projection_has_no_lock_timeout_of_the_buss_in_a_group_or_out_of_it(bus, db, monkeypatch, group_time):
    monkeypatch.setattr("bus.postgres.shared_transactions._GROUP_TIME", group_time)
    await db.execute("ALTER TABLE notes ADD patience text DEFAULT current_setting('lock_timeout')")
    await append(bus, "t", Noted([]))
    assert await column(db, "SELECT patience FROM notes") == ["0"]


@pytest.mark.parametrize(
    ("sql", "error", "text"),
    [
        (["SELECT 1 / 0"], asyncpg.DivisionByZeroError, "division"),
        (["COMMIT"], BusException, "Leave COMMIT"),
        (["COMMIT AND CHAIN"], BusException, "Leave COMMIT"),
        (["/*caught*/ COMMIT"], BusException, "Leave COMMIT"),
        (["/*caught*/ ROLLBACK; BEGIN"], BusException, "Leave COMMIT"),
        (["/*caught*/ SELECT 1 / 0"], BusException, "caught and not raised again"),
    ],
)
async def test_a_projection_that_breaks_the_transaction_fails_only_its_own_message(bus, db, sql, error, text):
    results = await together(append(bus, f"t-{n}", Noted(sql if n == 2 else [])) for n in range(5))
    assert isinstance(results[2], error) and text in str(results[2])
    stored = ["t-0", "t-1", "t-3", "t-4"]
    assert await column(db, "SELECT stream_id FROM events ORDER BY 1") == stored
    assert await column(db, "SELECT id FROM notes ORDER BY 1") == stored


async def test_a_projection_cannot_make_the_groups_commit_less_durable(bus):
    ran = []
    commit = asyncpg.transaction.Transaction.commit

    async def watching(block):
        ran.append(await block._connection.fetchval("SHOW synchronous_commit"))
        await commit(block)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(asyncpg.transaction.Transaction, "commit", watching)
        await append(bus, "t", Noted(["SET LOCAL synchronous_commit = off"]))
    assert ran == ["on"]


async def test_a_full_disk_in_a_groups_projection_is_waited_out(bus, db):
    await db.execute("CREATE SEQUENCE tries")
    fails_at_first = "DO $$ BEGIN IF nextval('tries') < 3 THEN RAISE disk_full; END IF; END $$"
    await append(bus, "t", Noted([fails_at_first]))
    assert (await column(db, "SELECT id FROM notes"), world.applied) == (["t"], {"t": 3})


async def test_a_slow_projection_goes_back_to_transactions_side_by_side(bus, db, monkeypatch):
    monkeypatch.setattr("bus.features.projections.inline._GROUP_SLACK", 0)
    monkeypatch.setattr("bus.features.projections.inline._APART_IF_SLOW", 3600)
    await append(bus, "first", Noted(["SELECT pg_sleep(0.01)"]))
    await asyncio.gather(*(append(bus, f"t-{n}", Noted([])) for n in range(5)))
    assert await transactions(db) == 6


async def test_handlers_that_take_a_connection_load_together(bus):
    ran = record_statements(bus._store.storage._database)
    await asyncio.gather(*(bus.invoke(AddWithSql(f"t-{n}")) for n in range(20)))
    assert names(ran).count("load_page") <= 5
    assert names(ran).count("commit_units") == 20


async def test_a_handler_that_waited_long_for_its_connection_decides_on_fresh_state(service, db, monkeypatch):
    monkeypatch.setattr(attempt, "_FRESH", 0)
    async with service(postgres={"pool_size": 1}).client() as bus:
        ran = record_statements(bus._store.storage._database)
        only_connection = await bus._store.storage._database.borrow(0)
        waiting = asyncio.create_task(bus.invoke(AddWithSql("t")))
        await eventually(lambda: "load_page" in names(ran))
        await append(bus, "t", Added(0))
        await bus._store.storage._database.give_back(only_connection)
        await waiting
    assert await column(db, "SELECT (data->>'saw')::int FROM events ORDER BY version") == [0, 1]
    assert world.runs == {"t": 1}
