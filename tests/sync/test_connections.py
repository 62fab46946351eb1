"""SyncBus inside a transaction of psycopg's or SQLAlchemy's."""

import asyncio
import sqlite3
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta

import psycopg
import psycopg2
import psycopg2.extras
import pytest
from msgspec import Struct
from opentelemetry import trace
from sqlalchemy import NullPool, create_engine, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session, scoped_session, sessionmaker
from structlog.testing import capture_logs

from bus import BusException, Envelope, InvalidMessageException, NoRouteException, UnavailableException, broadcast
from bus.sync import SyncBus
from tests.support.servers_postgres import PgBouncer
from tests.support.tallies import Notice
from tests.support.waiting import eventually

AWKWARD = "\"a\\\" 'b' %s :c (,) {é€𝄞} NULL"
calls = []


class Stray(Struct):
    pass


@broadcast
class News(Struct):
    text: str


def handle(message: News, envelope: Envelope) -> None:
    calls.append((message.text, envelope))


def engine(url, driver):
    return create_engine(url.replace("postgresql:", f"postgresql+{driver}:"), poolclass=NullPool)


CONNECTIONS = {
    "psycopg": lambda url: psycopg.connect(url, row_factory=psycopg.rows.dict_row, client_encoding="latin1"),
    "psycopg2": lambda url: psycopg2.connect(url, cursor_factory=psycopg2.extras.RealDictCursor),
    "Session": lambda url: Session(engine(url, "psycopg")),
    "scoped_session": lambda url: scoped_session(sessionmaker(engine(url, "psycopg2"))),
    "Connection": lambda url: engine(url, "psycopg").connect(),
}


def execute(connection, sql):
    connection.cursor().execute(sql) if hasattr(connection, "cursor") else connection.execute(text(sql))


@pytest.fixture
def exits():
    with ExitStack() as exits:
        yield exits


@pytest.fixture
def connect(exits, postgres_url, schema):
    return lambda url=postgres_url, **options: exits.enter_context(closing(psycopg.connect(url, **options)))


async def arrived(rig, expected):
    async def all_there():
        assert [name for _, name, _ in await rig.notices()] == expected
        return True

    await eventually(all_there)
    await rig.has(0, "outbox")


async def test_a_message_commits_or_rolls_back_with_the_transaction(rig, broker, postgres_url):
    rig, expected = rig(broker=broker), []
    if broker:
        rig.amqp.declare(rig.out)
    with SyncBus.from_config(rig.service.config) as bus:
        for kind, connect in CONNECTIONS.items():
            with closing(connect(postgres_url)) as connection:
                bus.send(Notice("rolled back", 0), connection=connection)
                bus.schedule(Notice("rolled back", 0), delay=timedelta(0), connection=connection)
                bus.publish(Stray(), connection=connection)
                connection.rollback()

                bus.send(Notice(f"{kind} {AWKWARD}", 0), connection=connection)
                execute(connection, "SAVEPOINT part")
                bus.send(Notice("undone", 0), connection=connection)
                execute(connection, "ROLLBACK TO part")
                bus.publish(Notice(f"{kind} second", 0), connection=connection)
                bus.send(Notice(f"{kind} outside", 0))
                await arrived(rig, expected := [*expected, f"{kind} outside"])
                connection.commit()
                bus.send(Notice(f"{kind} later", 0))
                new = [f"{kind} {AWKWARD}", f"{kind} second"]
                # A queue in PostgreSQL, which nobody reads here, lists them as they were written.
                expected = [*expected, *new] if broker else [*expected[:-1], *new, expected[-1]]
                await arrived(rig, expected := [*expected, f"{kind} later"])
    assert (await rig.count("scheduled"), await rig.count("dead_letters")) == (0, 0)


async def test_it_is_like_any_other_send(service, connect, db):
    publisher, connection = service(limits={"body_size": 300_000}), connect()
    other = service(service={"name": "other"})
    context = trace.SpanContext(0xABC, 1, is_remote=False, trace_flags=trace.TraceFlags(1))
    async with publisher.worker(), other.worker():
        with SyncBus.from_config(publisher.config) as bus, capture_logs() as logs:
            with pytest.raises(NoRouteException):
                bus.send(Stray(), connection=connection)
            with pytest.raises(InvalidMessageException, match="body_size"):
                bus.send(News("x" * 300_000), connection=connection)
            with trace.use_span(trace.NonRecordingSpan(context)):
                bus.publish(News("x" * 200_000), message_id=AWKWARD, headers={"note": AWKWARD}, connection=connection)
            bus.publish(Stray(), connection=connection)
            bus.schedule(News("soon"), delay=timedelta(microseconds=10), connection=connection)
            at = datetime.now(UTC) + timedelta(days=1)
            later = bus.schedule(News("later"), at=at, connection=connection)
            with pytest.raises(BusException, match="still open"):
                bus.cancel(later)
            connection.commit()

            await eventually(lambda: len(calls) == 4)
            assert await db.fetchval("SELECT due_at FROM scheduled") == at
            assert bus.cancel(later)
            await eventually(lambda: "Dead-lettered a message" in [line["event"] for line in logs])
    assert sorted(len(text) for text, _ in calls) == [4, 4, 200_000, 200_000]
    for envelope in (envelope for news, envelope in calls if news != "soon"):
        assert (envelope.message_id, envelope.headers["note"]) == (AWKWARD, AWKWARD)
        assert f"{0xABC:032x}" in envelope.headers["traceparent"]
    assert await db.fetchval("SELECT string_agg(message_type, ',') FROM dead_letters") == "Stray"


async def test_an_unfit_connection_is_refused_and_autocommit_commits(rig, connect, exits, postgres_url, db):
    rig = rig(broker=None)
    bus = exits.enter_context(SyncBus.from_config(rig.service.config))

    def refused(connection, words, error=BusException):
        with pytest.raises(error, match=words):
            bus.send(Notice("refused", 0), connection=connection)

    bus.send(Notice("autocommit", 0), connection=connect(autocommit=True))
    await arrived(rig, ["autocommit"])

    refused(elsewhere := connect(dbname="template1"), "the database 'template1', not")
    elsewhere.close()
    for level in ("REPEATABLE READ", "SERIALIZABLE"):
        (connection := connect()).execute(f"SET TRANSACTION ISOLATION LEVEL {level}")
        refused(connection, f"this transaction is {level}")
        connection.execute("SELECT 'still usable'")
    connection.rollback()
    connection.execute("SET TRANSACTION READ ONLY")
    refused(connection, "read-only", psycopg.errors.ReadOnlySqlTransaction)
    refused(connection, "aborted", psycopg.errors.InFailedSqlTransaction)
    connection.close()
    refused(connection, "closed", psycopg.OperationalError)
    refused(exits.enter_context(Session(create_engine("sqlite://", poolclass=NullPool))), "leads to sqlite")

    async with await psycopg.AsyncConnection.connect(postgres_url) as asynchronous:
        session = AsyncSession(create_async_engine("postgresql+asyncpg://"))
        lite = exits.enter_context(closing(sqlite3.connect(":memory:")))
        for unfit in (asynchronous, db, session, lite, engine(postgres_url, "psycopg"), postgres_url, False):
            refused(unfit, r"^connection= got a [\w.]+\. Pass django", TypeError)
    await arrived(rig, ["autocommit"])


async def test_a_twin_on_another_server_is_refused_and_a_restart_is_not(rig, connect, own_postgres):
    twin, rig = rig(broker=None), rig(database=own_postgres.url, broker=None)
    async with twin.service.client():
        pass
    with SyncBus.from_config(rig.service.config) as bus:
        with pytest.raises(BusException, match="leads to (a replica or another server|the database)"):
            bus.send(Notice("lost", 0), connection=connect(autocommit=True))
        await asyncio.to_thread(own_postgres.stop)
        await asyncio.to_thread(own_postgres.start)
        connection = connect(own_postgres.url, autocommit=True)

        def sent():
            with suppress(UnavailableException):  # A connection of the bus's may be from before the restart.
                return bus.send(Notice("kept", 0), connection=connection) is None

        await eventually(sent)
    assert (await rig.count("queued"), await twin.count("queued")) == (1, 0)


async def test_behind_pgbouncer(rig, connect, postgres_url):
    with PgBouncer(postgres_url, {"default_pool_size": 4, "server_round_robin": 1}) as pooler:
        rig, connection = rig(broker=None, postgres={"url": pooler.url}), connect(pooler.url)
        with SyncBus.from_config(rig.service.config) as bus:
            for _ in range(8):  # More often than psycopg needs to prepare a statement.
                bus.send(Notice("pooled", 0), connection=connection)
                connection.commit()
        assert connection.execute("SELECT count(*) FROM pg_prepared_statements").fetchone() == (0,)
    await arrived(rig, ["pooled"] * 8)
