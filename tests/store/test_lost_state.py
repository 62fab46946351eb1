"""A version never stands for a state: what was rolled back, or lost in a failover, is never built on."""

import asyncio
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct

from bus import (
    Bus,
    ConcurrencyException,
    Lifecycle,
    ProblemDetails,
    ProblemException,
    Reply,
    Session,
    WriteAggregate,
    snapshot,
)
from tests.support.bank import Account, Credited, Opened, append, history, latest, open_account, start
from tests.support.servers_postgres import PgBouncer, PostgresServer
from tests.support.waiting import eventually


@snapshot(Lifecycle.INLINE)
class Saved(Struct):
    balance: int = 0

    def apply(self, event: Credited):
        self.balance += event.amount


class TryOut(Struct):
    pass


async def handle_try_out(command: TryOut, bus: Bus, session: Session, connection: asyncpg.Connection):
    async with bus.session(connection=connection) as inner:
        inner.events.append("s", Credited(5000))
        await inner.save_changes()
    assert (await session.events.fetch_latest(Saved, "s")).balance == 5100
    return ProblemDetails(detail="No")


async def test_what_a_refused_handler_wrote_and_read_back_is_forgotten(bus, service, db):
    await start(bus, Saved, "s", Credited(100))
    with pytest.raises(ProblemException):
        await bus.invoke(TryOut())
    async with service().client() as other:
        await append(other, "s", Credited(1))
    await append(bus, "s", Credited(0))
    assert (await latest(bus, "s", Saved)).balance == 101
    assert await db.fetchval("SELECT state::text FROM snapshots") == '{"balance":101}'


class Note(Struct):
    account_id: str
    write: bool = True


def handle(command: Note, account: Annotated[Account, WriteAggregate()]):
    """Stores the balance that it saw, as an amount."""
    return Credited(account.balance) if command.write else None, Reply(account.balance)


async def lose_all_but_the_first_event(db):
    await db.execute("""
        DELETE FROM events WHERE version > 1; DELETE FROM unpositioned_events WHERE version > 1;
        UPDATE streams SET version = 1; SELECT setval('event_numbers', 1)
    """)


@pytest.mark.parametrize("later", [0, 1, 2], ids=["behind", "level", "ahead"])
@pytest.mark.parametrize("way", ["cached", "loaded", "cached query"])
async def test_a_warm_cache_is_not_trusted_after_a_restore(bus, service, db, later, way):
    await open_account(bus, balance=1)
    await append(bus, "a", Credited(1000))
    assert (await latest(bus)).balance == 1001
    await lose_all_but_the_first_event(db)
    async with service().client() as other:
        await append(other, "a", *[Credited(10)] * later)
    writes = way != "cached query"
    assert await bus.invoke(Note("a", writes), message_id="m" if way == "loaded" else None) == 1 + 10 * later
    assert await history(bus) == [Opened(1), *[Credited(10)] * later, *[Credited(1 + 10 * later)] * writes]


async def test_a_commit_is_refused_if_its_version_now_holds_other_events(bus, service, db):
    await start(bus, Account, "a", Opened(1), Credited(1000))
    async with bus.session() as session, service().client() as other:
        (await session.events.fetch_for_writing(Account, "a")).append(Credited(-1000))
        await lose_all_but_the_first_event(db)
        await append(other, "a", Credited(10))
        with pytest.raises(ConcurrencyException, match="rolled back"):
            await session.save_changes()
    assert (await latest(bus)).balance == 11


def url_of(url, database):
    return f"{url.rpartition('/')[0]}/{database}"


async def test_a_live_worker_follows_its_pooler_to_a_copy_that_is_behind(service, schema):
    with PostgresServer() as server:
        admin = await asyncpg.connect(server.url)
        await admin.execute("CREATE DATABASE first")
        async with service(postgres={"url": url_of(server.url, "first")}).client() as bus:
            await open_account(bus, balance=1)
        await admin.execute("CREATE DATABASE behind TEMPLATE first")
        async with service(postgres={"url": url_of(server.url, "behind")}).client() as other:
            await append(other, "a", Credited(10))
            with PgBouncer(url_of(server.url, "first")) as pooler:
                async with service(postgres={"url": pooler.url}).worker() as bus:
                    assert await bus.invoke(Note("a")) == 1
                    await asyncio.to_thread(pooler.point_at, "behind", server.bin / "psql")
                    await bus.send(Note("a"))

                    async def noted():
                        return (await history(other))[2:]

                    assert await eventually(noted) == [Credited(11)]
        await asyncio.wait_for(admin.close(), 10)
