"""Past states, and the events that match a query."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import pytest
from msgspec import Struct

from bus import (
    BusException,
    ConfigurationException,
    EventTagQuery,
    Lifecycle,
    NaturalKey,
    Reply,
    Session,
    Tag,
    snapshot,
)
from bus.testing import Scenario
from tests.support.ledger import append
from tests.support.statements import record_statements

START = datetime(2030, 1, 1, tzinfo=UTC)


class Opened(Struct):
    name: Annotated[str, Tag("name")]


class Paid(Struct):
    amount: int
    payer: Annotated[str, Tag("payer")] = "ann"
    memo: str = ""


@snapshot(Lifecycle.INLINE)
class Tab(Struct):
    name: Annotated[str, NaturalKey()]
    paid: list[int] = []
    version: int = 0

    @classmethod
    def create(cls, event: Opened):
        return cls(event.name)

    def apply(self, event: Paid):
        self.paid.append(event.amount)


class Look(Struct):
    pass


async def handle(command: Look, session: Session):
    events = await session.events.query(EventTagQuery.for_tag("payer", "ann"))
    return Reply([(await session.events.fetch_at(Tab, "t", version=2)).paid, [e.data.amount for e in events]])


async def test_the_state_at_each_version_and_time(service, db):
    async with service(limits={"memory": 65536}).client() as bus:  # So that it takes several pages.
        await append(bus, "t", Opened("bar"), *map(Paid, range(2, 31)))
        await db.execute("UPDATE events SET timestamp = $1::timestamptz + version * interval '1 hour'", START)
        await db.execute("UPDATE events SET timestamp = $1 WHERE version = 25", START)  # A writer's clock was slow.
        async with bus.session() as session:
            fetch_at = session.events.fetch_at
            for version in (1, 2, 11, 30):
                expected = Tab("bar", list(range(2, version + 1)), version)
                at = START + timedelta(hours=version)
                assert await fetch_at(Tab, "t", version=version) == expected
                assert await fetch_at(Tab, "bar", version=version, natural_key=True) == expected
                assert await fetch_at(Tab, "t", time=at) == expected
                assert await fetch_at(Tab, "t", time=at + timedelta(minutes=59)) == expected
            for id, when in [("t", {"version": 0}), ("t", {"version": 31}), ("t", {"version": 10**30})]:
                assert await fetch_at(Tab, id, **when) is None
            assert await fetch_at(Tab, "t", time=START) is None
            assert await fetch_at(Tab, "other", version=1) is None
            assert await fetch_at(Tab, "other", version=1, natural_key=True) is None

            # It has left no old state in the cache, and no guard in the session.
            await append(bus, "t", Paid(31))
            session.events.append("t", Paid(32))
            await session.save_changes()
            assert (await session.events.fetch_latest(Tab, "t")).paid == list(range(2, 33))


async def test_bad_arguments_are_refused(bus):
    async with bus.session() as session:
        for when in ({}, {"version": 1, "time": START}):
            with pytest.raises(TypeError, match="either version= or time="):
                await session.events.fetch_at(Tab, "t", **when)
        for version in (-1, "3", True, 1.5):
            with pytest.raises(ValueError, match="whole number"):
                await session.events.fetch_at(Tab, "t", version=version)
        for time in (START.replace(tzinfo=None), START.date(), "2030-01-01"):
            with pytest.raises(ValueError, match="time zone"):
                await session.events.fetch_at(Tab, "t", time=time)
        with pytest.raises(TypeError, match="EventTagQuery"):
            await session.events.query("payer")
        with pytest.raises(ConfigurationException, match="Did you mean 'payer'"):
            await session.events.query(EventTagQuery.for_tag("payers", "ann"))


async def test_a_query_gives_each_match_once_in_order_and_guards_nothing(bus):
    await append(bus, "a", Opened("bar"), Paid(1), Paid(2, "bo"))
    await append(bus, "b", Opened("pub"), Paid(3))
    query = EventTagQuery.for_tag("payer", "ann").or_tag("name", "bar").or_tag("payer", "ann").of_types(Paid)
    async with bus.session() as session:
        found = await session.events.query(query)
        assert [(e.stream_id, e.version, e.data) for e in found] == [
            ("a", 1, Opened("bar")),
            ("a", 2, Paid(1)),
            ("b", 2, Paid(3)),
        ]
        assert await session.events.query(EventTagQuery.for_tag("payer", "nobody")) == []
        await append(bus, "b", Paid(4))
        session.events.append("a", Paid(5))
        await session.save_changes()


async def test_more_than_fits_in_memory_is_refused_as_a_list_and_comes_in_pages(service):
    async with service(limits={"memory": 65536}).client() as bus, bus.session() as session:
        await append(bus, "t", Opened("bar"), *(Paid(n, memo="x" * 1000) for n in range(70)))
        query, seen = EventTagQuery.for_tag("payer", "ann"), []
        with pytest.raises(BusException, match="async for"):
            await session.events.query(query)
        ran = record_statements(bus._node.database)
        async for event in session.events.query(query):
            if not seen:
                assert sum(len(rows) for _, rows in ran) < 10
                await append(bus, "t", Paid(-1))  # Later than the call, so a busy tag cannot keep it going.
            seen.append(event.data.amount)
        assert seen == list(range(70))


def test_both_work_in_a_scenario(service):
    scenario = Scenario(service().config).given("t", Opened("bar"), Paid(1), Paid(2))
    assert scenario.when(Look()).response == [[1], [1, 2]]
