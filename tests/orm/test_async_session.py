"""A step's AsyncSession: its rows commit with the unit of work, whatever the step tells it."""

import asyncio
import json
import subprocess
import sys
from contextlib import suppress
from decimal import Decimal
from uuid import uuid4

import asyncpg
import pytest
from sqlalchemy import inspect, select, text
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm.exc import DetachedInstanceError
from structlog.testing import capture_logs

from bus import BusException, ConfigurationException, Execute, HandlerContinuation, Reply
from bus.http import asgi_app
from bus.testing import Harness
from tests.orm import shop
from tests.orm.shop import Colour, Delivered, Item, Label, Order, Restock, Run, Shelve, scripts
from tests.support.fixtures import calling
from tests.support.servers_postgres import PgBouncer
from tests.support.service import ROOT

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")


class Shop:
    def __init__(self, harness):
        self.harness, self.bus, self.query = harness, harness.bus, harness.query

    async def run(self, script, name=None):
        scripts[name := name or uuid4().hex] = script
        return await self.bus.invoke(Run(name))

    async def stored(self):
        """The items, and the streams that have an event."""
        items = await self.query("SELECT name FROM items ORDER BY 1")
        streams = await self.query("SELECT stream_id FROM events ORDER BY 1")
        return [name for (name,) in items], [name for (name,) in streams]


async def opened(harness):
    for sql in shop.definitions():
        await harness.query(sql)
    return Shop(harness)


@pytest.fixture
def config(service):
    return service([shop.__name__], postgres={"pool_size": 1}).config


@pytest.fixture
async def store(config, postgres_url):
    async with Harness(config, postgres_url=postgres_url) as harness:
        yield await opened(harness)


async def leave_it(db, item):
    db.add(item)


async def commit(db, item):
    db.add(item)
    await db.commit()
    await db.rollback()  # With nothing left to undo.


async def close(db, item):
    db.add(item)
    await db.close()
    await db.reset()


async def in_blocks(db, item):
    async with db, db.begin():
        db.add(item)


async def commit_its_connection(db, item):
    db.add(item)
    await db.flush()
    await db.commit()
    await db.bind.commit()


async def undo_a_savepoint(db, item):
    db.add(item)
    with suppress(IntegrityError):
        async with db.begin_nested():
            await db.execute(text("INSERT INTO parts (item) VALUES ('nothing')"))


async def leave_a_savepoint_open(db, item):
    await db.begin_nested()
    db.add(item)
    await db.flush()


async def test_its_rows_commit_with_the_events_and_never_without(store):
    ways = [leave_it, commit, close, in_blocks, commit_its_connection, undo_a_savepoint, leave_a_savepoint_open]
    with capture_logs() as logs:
        for way in ways:
            for ending in ("raise", "stop", "commit"):

                async def script(db, _, way=way, ending=ending):
                    await way(db, Item(name=f"{way.__name__} {ending}"))
                    if ending == "raise":
                        raise LookupError
                    return HandlerContinuation.STOP if ending == "stop" else None

                with suppress(LookupError):
                    await store.run(script, f"{way.__name__} {ending}")
    items, streams = await store.stored()
    assert sorted(items) == sorted(streams) == sorted(f"{way.__name__} commit" for way in ways)
    assert [line for line in logs if line["log_level"] == "error"] == []


async def test_nothing_commits_once_its_rows_are_undone(store):
    async def roll_back(db):
        await db.rollback()

    async def roll_back_flushed(db):
        await db.flush()
        await db.rollback()
        db.add(Item(name="afterwards"))

    async def fail_in_a_block(db):
        with suppress(LookupError):
            async with db:
                raise LookupError

    async def swallow_a_failed_flush(db):
        db.add(shop.Part(item="nothing"))
        with suppress(IntegrityError):
            await db.flush()

    async def roll_back_its_connection(db):
        await db.flush()
        await (await db.connection()).rollback()

    async def time_out(db):
        await db.flush()  # So that it is the query that times out, and not the start of the session.
        with suppress(TimeoutError):
            async with asyncio.timeout(0.05):
                await db.execute(text("SELECT pg_sleep(5)"))

    async def swallow_an_error(db):
        await db.flush()
        with suppress(DBAPIError):
            await db.execute(text("SELECT 1 / 0"))

    async def connect_again(db):
        await db.bind.engine.connect()

    async def ask_for_serializable(db):
        await db.connection(execution_options={"isolation_level": "SERIALIZABLE"})

    undoing = [roll_back, roll_back_flushed, fail_in_a_block, swallow_a_failed_flush, roll_back_its_connection]
    ways = dict.fromkeys([*undoing, time_out, AsyncSession.invalidate], "begin_nested")
    ways |= {
        swallow_an_error: "was caught.*begin_nested",
        connect_again: "opens no",
        ask_for_serializable: "READ COMMITTED",
    }
    for sql in ("COMMIT", " /* now */ end;", "-- a\nrollback", "ROLLBACK AND CHAIN"):
        ways[lambda db, sql=sql: db.execute(text(sql))] = "Leave COMMIT and ROLLBACK"
    for way, words in ways.items():

        async def script(db, connection, way=way):
            await connection.execute("INSERT INTO labels (text) VALUES ('beside')")
            db.add(Item(name="undone"))
            await way(db)

        with pytest.raises(BusException, match=words):
            await store.run(script)
    assert (await store.stored(), await store.query("SELECT * FROM labels")) == (([], []), [])


async def check_types(store):
    values = {"price": Decimal("0.10"), "colour": Colour.GREEN, "token": uuid4()}
    values |= {"plain": {"é": [1, None]}, "binary": '{"a": "text that looks like JSON"}', "several": [{"a": 1}, "2"]}

    async def write(db, connection):
        db.add_all([Item(name="a", **values), Item(name="b", **values)])
        await db.flush()
        assert json.loads(await connection.fetchval("SELECT plain FROM items")) == values["plain"]
        await connection.execute("UPDATE items SET stock = 7")

    async def read(db, connection):
        for item in [await db.get(Item, "a"), *[each async for each in await db.stream_scalars(select(Item))]]:
            assert {name: getattr(item, name) for name in values} == values
        assert await db.scalar(text("SELECT plain FROM items")) == values["plain"]
        assert await db.scalar(select(Item.plain["é"])) == [1, None]
        assert await connection.fetchval("SELECT $1::jsonb", "[1]") == "[1]"
        statements = await connection.fetch("SELECT statement FROM pg_prepared_statements")
        return Reply((item.stock, [sql for (sql,) in statements if "items." in sql]))

    await store.run(write)
    assert await store.run(read) == (7, [])


async def test_column_types_beside_the_plain_connection(store):
    await check_types(store)


async def test_behind_pgbouncer(config, postgres_url):
    with PgBouncer(postgres_url, {"default_pool_size": 4, "server_round_robin": 1}) as pooler:
        async with Harness(config, postgres_url=pooler.url) as harness:
            await check_types(await opened(harness))


async def test_side_effects_services_and_projections_take_it(store, postgres_url):
    with capture_logs() as logs:
        await store.harness.send(Order("by a side effect"))
        await store.harness.send(Shelve("by a service"))
        await store.harness.given("a", Delivered("1"))
    assert [line for line in logs if line["log_level"] == "error"] == []

    # The caller's connection has SQLAlchemy's own codecs, so its JSON must not be decoded twice.
    engine = create_async_engine(postgres_url.replace("postgresql:", "postgresql+asyncpg:"))
    async with AsyncSession(engine) as db, db.begin(), store.bus.session(connection=db) as session:
        session.events.append("b", Delivered("1"))
        await session.save_changes()
    await engine.dispose()
    connection = await asyncpg.connect(postgres_url)
    await connection.set_type_codec("jsonb", encoder=json.dumps, decoder=json.loads, schema="pg_catalog")
    with pytest.raises(BusException, match="JSON codecs"):
        async with store.bus.session(connection=connection) as session:
            session.events.append("c", Delivered("1"))
            await session.save_changes()
    await connection.close()

    await store.harness.settle()
    assert (await store.stored())[0] == [
        "async a",
        "async b",
        "by a service",
        "by a side effect",
        "inline a",
        "inline b",
    ]
    assert await store.query("SELECT plain::text FROM items WHERE name LIKE 'inline%'") == [('["1"]',)] * 2


async def test_a_session_of_the_bus_can_join_it(store):
    async def script(db, _):
        async with store.bus.session(connection=db) as session:
            session.events.append("joined", shop.Happened())
            await session.save_changes()

    await store.run(script, "outer")
    assert await store.stored() == ([], ["joined", "outer"])


@pytest.mark.parametrize("trouble", ["stale at the end", "stale in the step", "locked", "lost", "read-only"])
async def test_a_conflict_or_an_outage_brings_another_attempt_with_a_fresh_session(store, trouble):
    await store.run(lambda db, _: leave_it(db, Item(name="tea")), "first")
    sessions = []

    async def script(db, connection):
        sessions.append(db)
        item = await db.get(Item, "tea")
        if len(sessions) == 1:
            if trouble == "lost":
                await store.query("SELECT pg_terminate_backend($1, 5000)", connection.get_server_pid())
            elif trouble == "read-only":
                await connection.execute("SET TRANSACTION READ ONLY")
            elif trouble == "locked":
                await db.execute(text("DO $$ BEGIN RAISE lock_not_available; END $$"))
            else:
                await store.query("UPDATE items SET version = 2, stock = 10")
        item.stock += 1
        if trouble == "stale in the step":
            await db.flush()

    await store.run(script, "second")
    assert len(sessions) == len(set(sessions)) == 2
    assert await store.query("SELECT stock FROM items") == [(11 if "stale" in trouble else 1,)]
    assert await store.stored() == (["tea"], ["first", "second"])


async def test_after_the_commit_its_objects_can_be_read_but_not_changed(store):
    kept, seen = [], []

    async def script(db, _):
        db.add(item := Item(name="tea"))
        kept.extend([db, item])
        return Reply(item)

    async def late():
        db, item = kept
        seen.append(item.version)
        for use in (lambda: db.add(Item(name="late")), lambda: item.parts, lambda: setattr(item, "stock", 5)):
            with pytest.raises(BusException, match="has ended"):
                use()
        with pytest.raises(BusException, match="has ended"):
            await db.execute(text("DELETE FROM items"))
        seen.append("refused")

    scripts["after late"] = late
    item = await store.run(script, "late")
    assert (seen, item.name, inspect(item).detached) == ([1, "refused"], "tea", True)
    with pytest.raises(DetachedInstanceError):
        _ = item.parts
    assert await store.query("SELECT name, stock FROM items") == [("tea", 0)]


async def test_rows_as_http_responses(store):
    async def dataclass(db, _):
        db.add(label := Label("old"))
        await db.flush()
        label.text = "new"
        return Reply(label)

    async def other(db, _):
        db.add(item := Item(name="tea"))
        return Reply(item)

    scripts.update(dataclass=dataclass, other=other)
    async with calling(asgi_app(store.bus)) as web:
        body = (await web.post("/run", json={"name": "dataclass"})).json()
        assert (body["id"], body["text"], bool(body["changed"])) == (1, "new", True)
        with capture_logs() as logs:
            assert (await web.post("/run", json={"name": "other"})).status_code == 500
    assert "Item cannot be encoded" in str(logs)
    assert await store.stored() == ([], ["dataclass"])


async def test_an_error_does_not_show_the_values(store):
    with pytest.raises(IntegrityError) as caught:
        await store.run(lambda db, _: leave_it(db, shop.Part(id=1234567, item="nothing")))
    assert "1234567" not in str(caught.value)


_HEAD = """
from msgspec import Struct
from sqlalchemy.ext.asyncio import AsyncSession
from bus import Options
class Ask(Struct): ...
"""


@pytest.mark.parametrize(
    "source",
    [
        """
def configure(options: Options) -> None:
    options.provide(AsyncSession, lambda: "mine", per_message=True)
def handle(command: Ask, db: AsyncSession) -> str:
    return db
""",
        """
def load(command: Ask) -> AsyncSession:
    return "mine"
def handle(command: Ask, db: AsyncSession) -> str:
    return db
""",
        """
def handle(command: Ask, db: AsyncSession | None = None) -> str:
    return db or "mine"
""",
    ],
    ids=["provided", "returned", "default"],
)
async def test_a_session_of_the_users_own_comes_first(service, source):
    async with service(source=_HEAD + source).client() as bus:
        [plan] = bus._application.plans
        assert (await bus.invoke(plan.message_type()), plan.needs_transaction) == ("mine", False)


def test_where_it_cannot_be_taken(service):
    source = """
def make(db: AsyncSession) -> int: ...
def configure(options: Options) -> None:
    options.provide(int, make)
def handle(command: Ask) -> None: ...
def after_commit(db: AsyncSession) -> None: ...
"""
    with pytest.raises(ConfigurationException, match="(?s)per_message=True.*the unit of work has ended"):
        service(source=_HEAD + source).client()


def test_the_synchronous_session_is_told_apart_from_the_buses(service):
    source = "from sqlalchemy.orm import Session\ndef handle(command: Ask, db: Session) -> None: ..."
    with pytest.raises(ConfigurationException, match="SQLAlchemy's synchronous Session"):
        service(source=_HEAD + source).client()


async def test_harnesses_do_not_share_the_users_tables(store, config, postgres_url):
    async with Harness(config, postgres_url=postgres_url) as harness:
        other = await opened(harness)
        for each, name in ((store, "one"), (other, "two")):
            await each.run(lambda db, _, name=name: leave_it(db, Item(name=name)), name)
        assert [await store.stored(), await other.stored()] == [(["one"], ["one"]), (["two"], ["two"])]


async def test_a_returned_statement_sees_the_tests_tables_and_the_sessions_rows(store):
    async def script(db, _):
        db.add(Item(name="tea"))
        return Execute("UPDATE items SET stock = $1", 5)

    await store.run(script)
    await store.bus.invoke(Restock(2))  # With no connection of its own, so in a group's transaction.
    assert await store.query("SELECT name, stock FROM items") == [("tea", 7)]


@pytest.mark.new_schema
async def test_the_harness_falls_back_on_the_usual_tables_and_warns_of_those_it_hides(config, postgres_url, schema, db):
    await db.execute(f"CREATE SCHEMA {schema}; CREATE TABLE events (); CREATE TABLE rates AS SELECT 5 AS rate")

    async def script(db, _):
        return Reply(await db.scalar(text("SELECT rate FROM rates")))

    with capture_logs() as logs:
        async with Harness(config, postgres_url=f"{postgres_url}?search_path={schema}") as harness:
            assert await Shop(harness).run(script) == 5
    assert [line["tables"] for line in logs if "tables" in line] == [[f"{schema}.events"]]


def test_a_service_that_uses_none_of_the_libraries_imports_none():
    script = """import sys, bus.sync, bus.testing, bus.cli
bus.Bus.from_config("config.toml")
print({"sqlalchemy", "django", "psycopg", "psycopg2"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "set()\n"
