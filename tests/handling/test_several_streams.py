"""Several streams in one commit, optimistic or exclusive."""

import asyncio
import random
from contextlib import AsyncExitStack
from typing import Annotated

import pytest
from msgspec import Struct

from bus import ConcurrencyException, EventStream, StreamLockedException, UpdatedAggregate, WriteAggregate
from tests.support.bank import Account, Credited, Opened, append, history, latest, open_account, start
from tests.support.statements import names, record_statements
from tests.support.waiting import eventually

calls = []


class Transfer(Struct):
    from_id: str
    to_id: str
    version: int | None = None
    to_version: int | None = None


class Locked(Transfer):
    pass


class HalfLocked(Transfer):
    pass


def move(source, target):
    calls.append(source is target)
    source.append(Credited(-1))
    target.append(Credited(1))


def handle(
    command: Transfer,
    source: Annotated[EventStream[Account], WriteAggregate("from_id")],
    target: Annotated[EventStream[Account], WriteAggregate("to_id", version_source="to_version")],
):
    move(source, target)


def handle_locked(
    command: Locked,
    source: Annotated[EventStream[Account], WriteAggregate("from_id", exclusive=True)],
    target: Annotated[EventStream[Account], WriteAggregate("to_id", exclusive=True)],
):
    move(source, target)


def handle_half_locked(
    command: HalfLocked,
    source: Annotated[EventStream[Account], WriteAggregate("from_id", exclusive=True)],
    target: Annotated[EventStream[Account], WriteAggregate("to_id")],
):
    move(source, target)


class Sold(Struct):
    pass


class Stock(Struct):
    sold: int = 0

    def apply(self, event: Sold):
        self.sold += 1


class Buy(Struct):
    account_id: str
    stock_id: str


def handle_buy(
    command: Buy,
    account: Annotated[EventStream[Account], WriteAggregate()],
    stock: Annotated[EventStream[Stock], WriteAggregate()],
):
    account.append(Credited(-1))
    stock.append(Sold())
    return UpdatedAggregate(Stock)


async def balances(bus, ids="ab"):
    return [(await latest(bus, id)).balance for id in ids]


async def test_both_streams_load_in_one_round_trip_and_commit_in_another(bus):
    await open_account(bus)
    await start(bus, Stock, "s", Sold())
    ran = record_statements(bus._node.database)
    assert await bus.invoke(Buy("a", "s")) == Stock(2)
    assert names(ran) == ["load_page", "commit_units"]


@pytest.mark.parametrize(("command", "stale"), [(Transfer("a", "b", 1, 1), "b"), (Locked("b", "a", 1), "b")])
async def test_each_stream_has_its_own_expected_version(bus, command, stale):
    await open_account(bus, "a")
    await start(bus, Account, "b", Opened(), Credited(0))
    with pytest.raises(ConcurrencyException) as raised:
        await bus.invoke(command)
    assert raised.value.stream_id == stale
    await bus.invoke(Transfer("a", "b", 1, 2))
    assert await balances(bus) == [-1, 1]


@pytest.mark.parametrize("command", [Transfer, Locked])
async def test_one_stream_named_twice_is_shared(bus, command):
    await open_account(bus)
    await bus.invoke(command("a", "a"))
    assert (calls, (await history(bus))[1:]) == ([True], [Credited(-1), Credited(1)])


async def test_an_exclusive_writer_waits_and_sees_the_holders_events_even_on_a_new_stream(bus, service, db):
    async def second():
        async with other.session() as session:
            stream = await session.events.fetch_for_exclusive_writing(Account, "new")
            stream.append(Credited(stream.aggregate.balance))
            await session.save_changes()

    async with service().client() as other, bus.session() as session:
        stream = await session.events.fetch_for_exclusive_writing(Account, "new")
        waiting = asyncio.create_task(second())
        label = f"bus {other._node.id}"
        query = "SELECT 1 FROM pg_stat_activity WHERE application_name = $1 AND wait_event = 'advisory'"
        await eventually(lambda: db.fetchval(query, label))
        stream.append(Opened(3))
        await session.save_changes()
        await waiting
    assert (await latest(bus, "new")).balance == 6


async def test_a_wait_past_lock_timeout_fails_that_writer_alone(bus, service):
    for id in "abcd":
        await open_account(bus, id)
    async with service(postgres={"lock_timeout": "200ms"}).client() as other:
        async with bus.session() as session:
            await session.events.fetch_for_exclusive_writing(Account, "a")
            blocked = [
                other.invoke(Locked("a", "b")),
                other.invoke(Transfer("a", "b")),
                append(other, "a", Credited(1)),
            ]
            *errors, _ = await asyncio.gather(*blocked, other.invoke(Transfer("c", "d")), return_exceptions=True)
            assert [type(error) for error in errors] == [StreamLockedException] * 3
        await other.invoke(Locked("a", "b"))
    assert await balances(bus, "abcd") == [-1, 1, -1, 1]


async def test_opposite_transfers_of_every_kind_never_deadlock_and_conserve_the_total(bus, service):
    for id in "abc":
        await open_account(bus, id)
    chance = random.Random(3)
    work = [
        [chance.choice([Transfer, Locked, HalfLocked])(*chance.sample("abc", 2)) for _ in range(25)] for _ in range(6)
    ]
    # A deadlock would surface as StreamLockedException, which is given no second chance here.
    rules = [{"exception": "ConcurrencyException", "retry": ["5ms"] * 500}, {"exception": "StreamLockedException"}]

    async def run(client, commands):
        for command in commands:
            await client.invoke(command)

    async with AsyncExitStack() as exits:
        writers = service(on_error=rules, postgres={"lock_timeout": "60s"})
        clients = [await exits.enter_async_context(writers.client()) for _ in work]
        await asyncio.gather(*map(run, clients, work))
    done = [command for commands in work for command in commands]
    assert await balances(bus, "abc") == [sum((c.to_id == id) - (c.from_id == id) for c in done) for id in "abc"]
