"""A returned statement joins the group commit, and whatever goes wrong with it stays with its own message."""

import asyncio
import contextlib
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct

from bus import (
    BusException,
    Event,
    EventStream,
    Execute,
    Lifecycle,
    Session,
    StreamLockedException,
    WriteAggregate,
    projection,
    subscription,
)
from bus.testing import Scenario
from tests.support.ledger import append, rebuild_all
from tests.support.servers_postgres import PgBouncer
from tests.support.waiting import eventually

TABLES = """
CREATE TABLE notes (
    n serial, id text, xact bigint DEFAULT txid_current(), setting text DEFAULT current_setting('TimeZone')
);
CREATE TABLE totals (id text PRIMARY KEY, total int);
CREATE TABLE children (parent text REFERENCES totals DEFERRABLE INITIALLY DEFERRED);
CREATE TABLE typed (amount numeric, at timestamptz, words text[], text text);
INSERT INTO totals VALUES ('x', 0), ('y', 0);
"""
NOTE = "INSERT INTO @notes (id) VALUES ($1)"
BUMP = "UPDATE @totals SET total = total + 1 WHERE id = $1"


class Ran(Struct):
    pass


class Scored(Struct):
    points: int


class Job(Struct):
    runs: int = 0

    def apply(self, event: Ran) -> None:
        self.runs += 1


class Run(Struct):
    id: str
    statements: list[list[str]]


def handle(command: Run, job: Annotated[EventStream[Job], WriteAggregate(required=False)]) -> list[Execute]:
    job.append(Ran())
    return [Execute(*each) for each in command.statements]


class Typed(Struct):
    table: str


def handle_typed(command: Typed) -> Execute:
    values = Decimal("0.10"), datetime(2030, 1, 2, tzinfo=UTC), ["a", "b"], "'; DROP TABLE typed; --"
    return Execute(f"/* why */ -- and\ninsert into {command.table} VALUES ($1, $2, $3, $4 || '{{schema}}')", *values)


class Overtaken(Struct):
    id: str
    sql: str


rivals = []


async def handle_overtaken(command: Overtaken, session: Session) -> Execute:
    stream = await session.events.fetch_for_writing(Job, command.id)
    stream.append(Ran())
    if rivals:
        await append(rivals.pop(), command.id, Ran())
    return Execute(command.sql, f"at {stream.version}")


class Keeps:
    table = ""

    def reset(self) -> Execute:
        return Execute(f"DELETE FROM {self.table}")

    def apply(self, event: Event[Scored]) -> Execute:
        return Execute(f"INSERT INTO {self.table} VALUES ($1, 100 / $2::int)", event.stream_id, event.data.points)

    async def setup(self, connection: asyncpg.Connection) -> None:
        columns = "id text, share int, xact bigint DEFAULT txid_current()"
        await connection.execute(f"CREATE TABLE IF NOT EXISTS {self.table} ({columns})")


@projection(Lifecycle.INLINE)
class Now(Keeps):
    table = "now"


@projection(Lifecycle.ASYNC)
class Later(Keeps):
    table = "later"


@subscription(start="beginning")
class Told(Keeps):
    table = "told"


@pytest.fixture
def run(schema):
    """Makes a command. In its statements, `@` stands for the schema."""
    return lambda id, *statements: Run(id, [[sql.replace("@", f"{schema}."), *rest] for sql, *rest in statements])


@pytest.fixture
def opened(service, db):
    @contextlib.asynccontextmanager
    async def opened(*, worker=False, **postgres):
        made = service(postgres=postgres, on_error=[{"exception": "StreamLockedException"}])
        async with made.worker() if worker else made.client() as bus:
            if not await db.fetchval("SELECT to_regclass('notes')"):
                await db.execute(TABLES)
            yield bus

    return opened


@pytest.fixture
def unhurried(monkeypatch):
    """A group that is slow breaks up or is overtaken, and on a busy machine any group can be slow."""
    for limit in ("shared_transactions._GROUP_TIME", "shared_transactions.GROUP_LOCK_WAIT", "grouping._SLOW"):
        monkeypatch.setattr(f"bus.postgres.{limit}", 30)


def together(bus, commands):
    return asyncio.gather(*map(bus.invoke, commands), return_exceptions=True)


async def column(db, sql):
    return [value for (value,) in await db.fetch(sql)]


async def test_many_messages_and_their_statements_share_a_transaction(opened, run, db, unhurried):
    async with opened() as bus:
        commands = [run(f"j-{n}", (NOTE, f"{n} first"), (BUMP, "x"), (NOTE, f"{n} last")) for n in range(30)]
        assert await together(bus, commands) == [None] * 30
    assert await db.fetchval("SELECT count(DISTINCT xact) FROM notes") <= 10
    assert await db.fetchval("SELECT total FROM totals WHERE id = 'x'") == 30
    notes = await column(db, "SELECT id FROM notes ORDER BY n")
    assert [note.replace("first", "last") for note in notes[::2]] == notes[1::2]  # No other's come between.
    with_events = "SELECT count(*) FROM notes n JOIN events e ON e.xmin = n.xmin"
    assert await db.fetchval(with_events + " AND e.stream_id = 'j-' || split_part(n.id, ' ', 1)") == 60


async def test_arguments_are_passed_as_values_of_their_types(opened, schema, db):
    async with opened() as bus:
        await bus.invoke(Typed(f"{schema}.typed"))
    assert tuple(await db.fetchrow("SELECT * FROM typed")) == (
        Decimal("0.10"),
        datetime(2030, 1, 2, tzinfo=UTC),
        ["a", "b"],
        "'; DROP TABLE typed; --{schema}",
    )


async def test_it_does_not_run_for_a_conflict_or_a_duplicate(opened, schema, db):
    async with opened() as bus, opened() as other:
        rivals.append(other)
        for _ in range(2):
            await bus.invoke(Overtaken("j", NOTE.replace("@", f"{schema}.")), message_id="once")
    assert list(map(tuple, await db.fetch("SELECT n, id FROM notes"))) == [(1, "at 1")]


BAD = [
    (("INSERT INTO @totals VALUES ('x', 0)",), asyncpg.UniqueViolationError),
    (("INSERT INTO @nowhere VALUES (1)",), asyncpg.UndefinedTableError),
    (("INSERT INTO @children VALUES ('orphan')",), asyncpg.ForeignKeyViolationError),
    (("UPDATE @totals SET total = $1", "many"), asyncpg.DataError),
    ((NOTE,), asyncpg.InterfaceError),
    ((NOTE, "\0"), asyncpg.CharacterNotInRepertoireError),
    (("DELETE FROM @children; COMMIT",), asyncpg.PostgresSyntaxError),
    (("COMMIT",), BusException),
    (("/* /* */ INSERT */ ROLLBACK",), BusException),
    (("-- INSERT\rEND",), BusException),
    (("set local synchronous_commit = off",), BusException),
    (("DO $$ BEGIN END $$",), BusException),
    (("",), BusException),
]


async def test_a_bad_statement_fails_only_its_own_message(opened, run, db):
    commands = []
    for n, (statement, _) in enumerate(BAD):
        commands += [run(f"good-{n}", (NOTE, "good")), run(f"bad-{n}", (NOTE, "bad"), statement)]
    async with opened() as bus:
        results = await together(bus, commands)
    assert results[::2] == [None] * len(BAD)
    assert [type(error) for error in results[1::2]] == [error for _, error in BAD]
    assert await column(db, "SELECT id FROM notes") == ["good"] * len(BAD)
    assert await column(db, "SELECT left(id, 4) FROM streams") == ["good"] * len(BAD)


async def test_a_setting_reaches_no_other_message_and_not_the_commit(opened, run, db):
    zone = "set_config('TimeZone', 'Asia/Tokyo', false)"
    setters = [f"SELECT {zone}", f"INSERT INTO @typed (text) VALUES ({zone})", "CALL @move()"]
    async with opened(pool_size=1) as bus:
        await db.execute("CREATE PROCEDURE move() LANGUAGE sql AS $$ SET TimeZone = 'Asia/Tokyo' $$")
        for n, sql in enumerate(setters):
            others = [run(f"j-{n}-{m}", (BUMP, "x"), (NOTE, "other")) for m in range(4)]
            assert await together(bus, [run(f"s-{n}", (sql,), (NOTE, "own")), *others]) == [None] * 5
    assert await column(db, "SELECT id FROM notes WHERE setting = 'Asia/Tokyo'") == ["own"] * 3


async def test_messages_that_wait_for_a_row_hold_up_no_others(opened, run, db):
    async with opened(pool_size=2, lock_timeout=60) as bus:
        async with db.transaction():
            await db.execute("SELECT FROM totals WHERE id = 'x' FOR UPDATE")
            held = together(bus, [run(f"held-{n}", (BUMP, "x")) for n in range(6)])
            others = [run(f"j-{n}", (BUMP, "y") if n % 2 else (NOTE, "")) for n in range(6)]
            assert await together(bus, others) == [None] * 6
            assert not held.done()
        assert await held == [None] * 6
    assert await column(db, "SELECT total FROM totals ORDER BY id") == [6, 3]


async def test_a_row_that_stays_locked_fails_only_the_command_that_needs_it(opened, run, db):
    async with opened(worker=True, lock_timeout=0.3) as bus:
        await db.execute("BEGIN; SELECT FROM totals WHERE id = 'x' FOR UPDATE")
        with pytest.raises(StreamLockedException, match=r"postgres\.lock_timeout"):
            await bus.invoke(run("j", (BUMP, "x")))
        async with bus.session() as session:  # For one stream, so that they come as a batch.
            for n, row in enumerate("yyyxy"):
                session.send(run("j", (BUMP, row)), message_id=f"m-{n}")
            await session.save_changes()
        await eventually(lambda: db.fetchval("SELECT total = 4 FROM totals WHERE id = 'y'"))
        assert await column(db, "SELECT message_id FROM dead_letters") == ["m-3"]
        await db.execute("ROLLBACK")


async def test_statements_that_deadlock_between_processes_all_commit(opened, run, db):
    pause = ("INSERT INTO @typed (text) SELECT '' FROM pg_sleep(0.05)",)
    async with opened(lock_timeout=30) as one, opened(lock_timeout=30) as other:
        await asyncio.gather(
            one.invoke(run("a", (BUMP, "x"), pause, (BUMP, "y"))),
            other.invoke(run("b", (BUMP, "y"), pause, (BUMP, "x"))),
        )
    assert await column(db, "SELECT total FROM totals") == [2, 2]


async def test_a_slow_statement_goes_on_alone_while_the_others_commit(opened, run, db):
    until_told = """CREATE FUNCTION until_told() RETURNS text LANGUAGE plpgsql SET search_path FROM CURRENT AS $$ BEGIN
        WHILE NOT EXISTS (SELECT FROM typed) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN 'slow'; END $$"""
    async with opened(timeout=60) as bus:
        await db.execute(until_told)
        slow = asyncio.create_task(bus.invoke(run("slow", ("INSERT INTO @notes (id) VALUES (@until_told())",))))
        assert await together(bus, [run(f"j-{n}", (NOTE, "quick")) for n in range(5)]) == [None] * 5
        assert not slow.done()
        await db.execute("INSERT INTO typed DEFAULT VALUES")
        await slow
    assert await column(db, "SELECT id FROM notes ORDER BY id") == ["quick"] * 5 + ["slow"]


async def test_a_statement_that_always_breaks_its_transaction_becomes_a_dead_letter(opened, run, db):
    fatal = ("INSERT INTO @typed (text) VALUES (pg_terminate_backend(pg_backend_pid()))",)
    async with opened(worker=True) as bus:
        async with bus.session() as session:
            for command in (run("a", (NOTE, "a")), run("fatal", fatal), run("b", (NOTE, "b"))):
                session.send(command)
            await session.save_changes()
        assert "broke 5 times" in await eventually(lambda: db.fetchval("SELECT error FROM dead_letters"))
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM notes"))


@pytest.mark.parametrize("sign", [rb"COMMIT;", rb"SET CONSTRAINTS", rb"INSERT INTO \w+\.notes"])
async def test_a_lost_answer_has_no_second_effect(opened, run, db, postgres_proxy, sign):
    url = postgres_proxy.url()
    async with opened(url=url + ("&" if "?" in url else "?") + "sslmode=disable") as bus:
        cut = postgres_proxy.cut_after(sign)
        results = await together(bus, [run(f"j-{n}", (NOTE, str(n))) for n in range(5)])
    assert cut.is_set()
    assert results == [None] * 5
    assert await column(db, "SELECT id FROM notes ORDER BY id") == list("01234")


async def test_through_pgbouncer(opened, run, db, postgres_url):
    with PgBouncer(postgres_url, {"default_pool_size": 2, "server_round_robin": 1}) as pooler:
        async with opened(url=pooler.url) as bus:
            await bus.invoke(run("s", ("SELECT set_config('TimeZone', 'Asia/Tokyo', false)",)))
            results = await together(bus, [run(f"j-{n}", (NOTE, "") if n else BAD[0][0]) for n in range(10)])
    assert [type(each) for each in results] == [asyncpg.UniqueViolationError] + [type(None)] * 9
    assert await db.fetchval("SELECT count(*) FROM notes WHERE setting <> 'Asia/Tokyo'") == 9


async def test_a_column_may_change_its_type_while_the_statement_is_prepared(opened, run, db):
    async with opened() as bus:
        await db.execute("CREATE TABLE altered (value int)")
        with pytest.raises(asyncpg.DataError):
            await bus.invoke(command := run("j", ("INSERT INTO @altered VALUES ($1)", "text")))
        await db.execute("ALTER TABLE altered ALTER value TYPE text")
        await bus.invoke(command)
    assert await column(db, "SELECT value FROM altered") == ["text"]


async def test_projections_and_subscriptions_may_return_it_and_inline_ones_stay_in_the_group(opened, db, unhurried):
    async with opened(worker=True) as bus:
        appends = (append(bus, f"s-{n}", Scored(n), Scored(100)) for n in range(20))
        results = await asyncio.gather(*appends, return_exceptions=True)
        assert [type(each) for each in results] == [asyncpg.DivisionByZeroError] + [type(None)] * 19
        assert await db.fetchval("SELECT count(DISTINCT xact) FROM now") <= 10
        await bus.caught_up(Later, timeout=30)
        await bus.caught_up(Told, timeout=30)
        await rebuild_all(bus)
    expected = sorted((f"s-{n}", share) for n in range(1, 20) for share in (100 // n, 1))
    for table in ("now", "later", "told"):
        assert sorted(map(tuple, await db.fetch(f"SELECT id, share FROM {table}"))) == expected


def test_a_scenario_lists_the_statements(service):
    outcome = Scenario(service().config).when(Run("j", [["DELETE FROM notes WHERE id = $1", "a"]])).then(Ran())
    assert outcome.statements == [Execute("DELETE FROM notes WHERE id = $1", "a")]
