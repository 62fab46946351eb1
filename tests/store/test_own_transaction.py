"""`bus.session(connection=...)`: the caller's rows, the events and the messages have one fate."""

import contextlib

import asyncpg
import pytest
from fastapi import Depends, FastAPI, HTTPException
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

from bus import BusException, ConcurrencyException
from bus.http import asgi_app
from examples.fastapi_app import create_app
from handlers.accounts.account import Account, AccountOpened, Deposited
from handlers.orders.ship_order import NotifyCustomer
from tests.support import tabs
from tests.support.fixtures import calling
from tests.support.waiting import eventually


class Undo(Exception):
    pass


class Asyncpg:
    def __init__(self, connection):
        self.connection = connection
        self.execute = connection.execute
        self.transaction = self.savepoint = connection.transaction


class SqlAlchemy:
    def __init__(self, session):
        self.connection = session
        self.transaction, self.savepoint = session.begin, session.begin_nested

    async def execute(self, sql):
        await self.connection.execute(text(sql))


@pytest.fixture
async def engine(postgres_url, schema):
    engine = create_async_engine(
        "postgresql+asyncpg://",
        async_creator=lambda: asyncpg.connect(postgres_url, server_settings={"search_path": schema}),
    )
    yield engine
    await engine.dispose()


@pytest.fixture
def shop(service, rabbitmq_url, queue_name, amqp):
    amqp.declare(queue_name())
    return service(
        ["handlers"], rabbitmq={"url": rabbitmq_url}, route=[{"message": "NotifyCustomer", "queue": queue_name()}]
    )


@pytest.fixture
async def bus(shop, db):
    """A client and no worker, so whatever leaves was sent by the client, not found by a sweep."""
    async with shop.client() as client:
        await db.execute("CREATE TABLE ledger (amount int)")
        async with client.session() as session:
            session.events.start_stream(Account, "a", AccountOpened("owner"))
            await session.save_changes()
        yield client


@pytest.fixture(params=["asyncpg", "sqlalchemy"])
async def caller(request, bus, engine, postgres_url, schema):
    if request.param == "sqlalchemy":
        async with AsyncSession(engine) as session:
            yield SqlAlchemy(session)
    else:
        connection = await asyncpg.connect(postgres_url, server_settings={"search_path": schema})
        yield Asyncpg(connection)
        await connection.close()


@pytest.fixture
def notices(amqp, queue_name):
    return lambda: [body["text"] for _, body in amqp.received(queue_name())]


async def deposit(bus, caller, amount):
    """The bus writes first, before SQLAlchemy has had a reason to send BEGIN."""
    async with bus.session(connection=caller.connection) as session:
        (await session.events.fetch_for_writing(Account, "a")).append(Deposited(amount))
        session.send(NotifyCustomer("owner", str(amount)))
        await session.save_changes()
        seen = await session.events.fetch_latest(Account, "a")
    await caller.execute(f"INSERT INTO ledger VALUES ({amount})")
    return seen.balance


async def totals(bus, db):
    async with bus.session() as session:
        account = await session.events.fetch_latest(Account, "a")
    return account.balance, await db.fetchval("SELECT coalesce(sum(amount), 0) FROM ledger")


async def test_nothing_shows_before_the_commit_and_all_does_after(bus, caller, db, notices):
    async with caller.transaction():
        assert await deposit(bus, caller, 5) == 5
        await bus.send(NotifyCustomer("owner", "sent later"))
        await eventually(notices)
        assert (notices(), await totals(bus, db)) == (["sent later"], (0, 0))
    await eventually(lambda: notices() == ["sent later", "5"])
    assert await totals(bus, db) == (5, 5)


async def test_a_rollback_leaves_nothing_behind_not_even_in_the_cache(bus, caller, db, notices):
    with contextlib.suppress(Undo):
        async with caller.transaction():
            assert await deposit(bus, caller, 1000) == 1000
            raise Undo
    # Another event takes the same version, so a cached state would pass for current.
    async with caller.transaction():
        assert await deposit(bus, caller, 7) == 7
    assert await eventually(notices) == ["7"]
    assert await totals(bus, db) == (7, 7)


async def test_a_savepoint_takes_back_only_its_own_part(bus, caller, db, notices):
    async with caller.transaction():
        await deposit(bus, caller, 1)
        with contextlib.suppress(Undo):
            async with caller.savepoint():
                await deposit(bus, caller, 1000)
                raise Undo
        assert await deposit(bus, caller, 2) == 3
    await eventually(lambda: len(notices()) >= 2)
    assert (notices(), await totals(bus, db)) == (["1", "2"], (3, 3))


async def test_a_conflict_raises_and_leaves_the_transaction_usable(bus, caller, db, notices):
    async with caller.transaction():
        async with bus.session(connection=caller.connection) as session:
            (await session.events.fetch_for_writing(Account, "a")).append(Deposited(1000))
            session.send(NotifyCustomer("owner", "lost"))
            async with bus.session() as rival:
                rival.events.append("a", Deposited(10))
                await rival.save_changes()
            with pytest.raises(ConcurrencyException):
                await session.save_changes()
        assert await deposit(bus, caller, 1) == 11
    assert await eventually(notices) == ["1"]
    assert await totals(bus, db) == (11, 1)


async def test_a_stricter_isolation_level_is_refused(bus, caller, db):
    for level in ("REPEATABLE READ", "SERIALIZABLE"):
        with pytest.raises(BusException, match=f"{level}. Begin it at READ COMMITTED"):
            async with caller.transaction():
                await caller.execute(f"SET TRANSACTION ISOLATION LEVEL {level}")
                await deposit(bus, caller, 1)
    assert await totals(bus, db) == (0, 0)


async def test_a_session_that_outlives_the_transaction_does_not_commit_alone(bus, caller, db):
    async with contextlib.AsyncExitStack() as exits:
        async with caller.transaction():
            session = await exits.enter_async_context(bus.session(connection=caller.connection))
        session.events.append("a", Deposited(1))
        with pytest.raises(BusException, match="transaction"):
            await session.save_changes()
    assert await totals(bus, db) == (0, 0)


@pytest.mark.new_schema
async def test_the_fastapi_example(shop, engine, db, schema, notices):
    await db.execute(f"CREATE SCHEMA {schema}")
    app = create_app(shop.client(), engine, "token")

    def checkout(order_id, voucher):
        return web.post("/checkout", json={"order_id": order_id, "customer": "c", "items": ["tea"], "voucher": voucher})

    async with app.router.lifespan_context(app), calling(app) as web:
        assert (await checkout("o-0", "A")).status_code == 401
        for path in ("/api/orders/o-1", "/api/openapi.json", "/api/elsewhere"):
            refused = await web.get(path)
            assert (refused.status_code, refused.headers["www-authenticate"]) == (401, "Bearer")
        order = {"order_id": "o-0", "customer": "c", "items": ["tea"]}
        assert (await web.post("/api/orders", json=order)).status_code == 401

        web.headers["authorization"] = "Bearer token"
        attempts = [("o-1", "A"), ("o-2", "A"), ("o-1", "B"), ("o-3", "B")]
        assert [(await checkout(*attempt)).status_code for attempt in attempts] == [204, 409, 409, 204]
        assert [(await web.get(f"/api/orders/o-{n}")).status_code for n in range(4)] == [404, 200, 404, 200]
        await eventually(lambda: len(notices()) >= 2)

    assert notices() == ["Order o-1 has been placed", "Order o-3 has been placed"]
    assert dict(await db.fetch("SELECT code, order_id FROM used_vouchers")) == {"A": "o-1", "B": "o-3"}


async def test_a_mount_bypasses_dependencies_and_so_takes_its_own_check(service):
    def nobody():
        raise HTTPException(401)

    app = FastAPI(dependencies=[Depends(nobody)])
    async with service([tabs.__name__]).client() as bus, calling(app) as web:
        app.mount("/open", asgi_app(bus))
        app.mount("/shut", asgi_app(bus, authenticate=lambda request: False))

        assert (await web.post("/shut/tabs", json={"table": "t1"})).status_code == 403
        created = await web.post("/open/tabs", json={"table": "t1"})
        assert created.json()["url"] == created.headers["location"]
        assert (await web.get(created.headers["location"])).json()["table"] == "t1"
        assert (await web.get("/open/openapi.json")).json()["servers"] == [{"url": "/open"}]
