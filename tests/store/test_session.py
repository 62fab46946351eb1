"""`bus.session()` and `session.events`."""

import asyncio
import threading

import pytest
from msgspec import Struct

from bus import Archived, BusException, ConcurrencyException, NoRouteException, StreamArchivedException
from tests.support.bank import (
    ROUTE,
    Account,
    Credited,
    Notice,
    Opened,
    append,
    history,
    latest,
    notices,
    open_account,
    start,
)


@pytest.fixture
async def bus(service):
    async with service(route=ROUTE).client() as client:
        await open_account(client)
        yield client


async def test_nothing_is_stored_until_save_changes(bus, db):
    for save in (False, True):
        async with bus.session() as session:
            stream = await session.events.fetch_for_writing(Account, "a", expected_version=1)
            stream.append(Credited(1))
            session.publish(Notice("n"))
            assert (await session.events.fetch_latest(Account, "a"), stream.aggregate.balance) == (
                Account(1, "a", 2),
                0,
            )
            if save:
                await session.save_changes()
        assert ((await latest(bus)).balance, len(await notices(db))) == (save, save)


async def test_a_conflict_stores_nothing_and_the_session_can_try_again(bus, db):
    async with bus.session() as session:
        stream = await session.events.fetch_for_writing(Account, "a")
        stream.append(Credited(1))
        session.events.start_stream(Account, "b", Opened())
        session.publish(Notice("lost"))
        await append(bus, "a", Credited(10))
        with pytest.raises(ConcurrencyException, match="Expected stream 'a' at version 1, but it is at version 2"):
            await session.save_changes()
        with pytest.raises(BusException, match="fetch the stream again"):
            stream.append(Credited(1))
        await session.events.write_to_aggregate(Account, "a", lambda s: s.append(Credited(s.aggregate.balance)))
    assert ((await latest(bus)).balance, await latest(bus, "b"), await notices(db)) == (20, None, [])


async def test_a_wrong_expected_version_fails_at_the_fetch(bus):
    async with bus.session() as session:
        with pytest.raises(ConcurrencyException, match="not to exist"):
            await session.events.fetch_for_writing(Account, "a", expected_version=0)
        missing = await session.events.fetch_for_writing(Account, "b", expected_version=0)
        assert (missing.id, missing.version, missing.aggregate) == ("b", 0, None)


async def test_a_stream_cannot_be_started_twice(bus):
    with pytest.raises(ConcurrencyException, match="not to exist"):
        await open_account(bus)


async def test_plain_appends_never_conflict(bus, service):
    patient = service(postgres={"lock_timeout": 60})  # They take turns, which is slow on a busy machine.
    async with patient.client() as one, patient.client() as other:
        await asyncio.gather(*(append(each, "a", Credited(1), Credited(2)) for each in (one, other) * 15))
    assert (await history(bus))[1:] == [Credited(1), Credited(2)] * 30


async def test_an_archived_stream_can_be_read_but_not_appended_to(bus):
    with pytest.raises(StreamArchivedException):
        await append(bus, "a", Archived("closed"), Credited(1))
    await append(bus, "a", Credited(1), Archived("closed"))
    with pytest.raises(StreamArchivedException):
        await append(bus, "a", Credited(1))
    assert await latest(bus) == Account(1, "a", 3)


async def test_send_needs_somewhere_to_go(bus):
    with pytest.raises(NoRouteException, match=r'Add a \[\[route\]\] with message = "Credited"'):
        await bus.send(Credited(1))
    with pytest.raises(NoRouteException):
        await bus.invoke(Credited(1))


async def test_a_closed_bus_says_how_to_open_it(service):
    with pytest.raises(BusException, match="async with"):
        await service().client().send(Notice("n"))


class Guarded(Struct, dict=True):
    total: int = 0

    def __post_init__(self):
        self.lock = threading.Lock()

    def apply(self, event: Credited):
        with self.lock:
            self.total += event.amount


async def test_state_may_hold_something_that_cannot_be_copied_if_it_makes_that_itself(bus):
    await start(bus, Guarded, "g", Credited(1), Credited(2))
    assert (await latest(bus, "g", Guarded)).total == 3
