"""What one unit of work reads of a stream agrees with what it read and wrote before."""

import asyncio
import contextlib
import contextvars
from typing import Annotated

import pytest
from msgspec import Struct

from bus import (
    Bus,
    ConcurrencyException,
    Envelope,
    ProblemDetails,
    ProblemException,
    ReadAggregate,
    Session,
    WriteAggregate,
)
from tests.support.bank import Account, Credited, Opened, append, history, latest, open_account

calls = []
rivals = []


async def by_latest(events):
    return (await events.fetch_latest(Account, "a")).balance


async def by_history(events):
    return sum(getattr(each.data, "amount", 0) or each.data.balance for each in await events.fetch_stream("a"))


async def for_writing(events):
    (await events.fetch_for_writing(Account, "a")).append(Credited(-100))


async def for_exclusive_writing(events):
    (await events.fetch_for_exclusive_writing(Account, "a")).append(Credited(-100))


async def to_aggregate(events):
    await events.write_to_aggregate(Account, "a", lambda stream: stream.append(Credited(-100)))


async def appending(events):
    events.append("a", Credited(-100))


async def after_reading_again(events):
    await by_latest(events)
    await by_history(events)
    await appending(events)


READS = {each.__name__: each for each in (by_latest, by_history)}
WRITES = {
    each.__name__: each for each in (for_writing, for_exclusive_writing, to_aggregate, appending, after_reading_again)
}


class Withdraw(Struct):
    account_id: str
    read: str
    write: str


class Seen(Struct):
    balance: int


async def let_a_rival_withdraw():
    if rivals:
        await rivals.pop().execute(
            """WITH moved AS (UPDATE streams SET version = 2) INSERT INTO events
               VALUES ('a', 2, nextval('event_numbers'), now(), 'Credited', '{"amount": -100}')"""
        )


class WithdrawHandler:
    async def load(self, command: Withdraw, session: Session) -> Seen:
        seen = Seen(await READS[command.read](session.events))
        await let_a_rival_withdraw()
        return seen

    async def handle(self, command: Withdraw, seen: Seen, session: Session):
        calls.append(seen.balance)
        return ProblemDetails(detail="Empty") if seen.balance < 100 else await WRITES[command.write](session.events)


class WithdrawMarked(Struct):
    account_id: str
    write: str


async def handle_marked(command: WithdrawMarked, account: Annotated[Account, ReadAggregate()], session: Session):
    await let_a_rival_withdraw()
    return ProblemDetails(detail="Empty") if account.balance < 100 else await WRITES[command.write](session.events)


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("read", [*READS, "marker"])
async def test_a_handler_does_not_overdraw_on_a_balance_that_has_changed(bus, db, read, write):
    await open_account(bus, balance=100)
    rivals.append(db)
    with pytest.raises(ProblemException, match="Empty"):
        await bus.invoke(WithdrawMarked("a", write) if read == "marker" else Withdraw("a", read, write))
    assert await history(bus) == [Opened(100), Credited(-100)]


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("read", READS)
async def test_a_session_does_not_either(bus, read, write):
    await open_account(bus, balance=100)
    async with bus.session() as session:
        assert await READS[read](session.events) == 100
        await append(bus, "a", Credited(-100))
        with pytest.raises(ConcurrencyException):
            await WRITES[write](session.events)
            await session.save_changes()
    assert await history(bus) == [Opened(100), Credited(-100)]


@pytest.mark.parametrize("read", READS)
async def test_a_session_that_only_reads_sees_each_change(bus, read):
    await open_account(bus, balance=100)
    async with bus.session() as session:
        for balance in (101, 102):
            await append(bus, "a", Credited(1))
            assert await READS[read](session.events) == balance


class Compare(Struct):
    own: bool


async def handle_compare(command: Compare, session: Session, bus: Bus, envelope: Envelope):
    before = await by_latest(session.events)
    await (append(bus, "a", Credited(-100)) if command.own else let_a_rival_withdraw())
    calls.append((envelope.attempts, before, await by_latest(session.events)))


@pytest.mark.parametrize(("own", "seen"), [(False, (2, 0, 0)), (True, (1, 100, 0))])
async def test_a_handler_sees_no_change_between_two_reads_unless_it_committed_that_itself(bus, db, own, seen):
    await open_account(bus, balance=100)
    rivals[:] = [] if own else [db]
    await bus.invoke(Compare(own))
    assert calls == [seen]


async def test_a_fetch_for_writing_counts_what_the_session_has_appended(bus):
    async with bus.session() as session:
        session.events.start_stream(Account, "a", Opened(100))
        for _ in range(2):
            stream = await session.events.fetch_for_writing(Account, "a")
            if stream.aggregate.balance >= 100:
                stream.append(Credited(-100))
        assert (stream.version, stream.aggregate.version, stream.events) == (2, 2, [])
        await session.save_changes()
    assert (await latest(bus)).balance == 0


class Charge(Struct):
    account_id: str


def handle_charge(command: Charge, account: Annotated[Account, WriteAggregate()]) -> Credited:
    return Credited(-1)


class Settle(Struct):
    by_invoke: bool


async def handle_settle(command: Settle, session: Session, bus: Bus, envelope: Envelope):
    await by_latest(session.events)
    await let_a_rival_withdraw()
    for _ in range(2):
        await (bus.invoke(Charge("a")) if command.by_invoke else append(bus, "a", Credited(-1)))
    stream = await session.events.fetch_for_writing(Account, "a")
    stream.append(Credited(-stream.aggregate.balance))
    calls.append(envelope.attempts)


@pytest.mark.parametrize("by_invoke", [False, True])
async def test_a_handlers_own_commits_are_no_conflict_though_a_rivals_among_them_is(bus, db, by_invoke):
    await open_account(bus, balance=100)
    rivals.append(db)
    await bus.invoke(Settle(by_invoke))
    await bus.invoke(Settle(by_invoke))
    assert calls == [2, 1]
    assert (await history(bus))[-4:] == [Credited(4), Credited(-1), Credited(-1), Credited(2)]


@pytest.mark.parametrize("shown_by", ["a read", "a conflict"])
async def test_a_session_may_write_on_a_change_that_it_has_been_shown(bus, shown_by):
    await open_account(bus, balance=100)
    async with bus.session() as session:
        await by_latest(session.events)
        await append(bus, "a", Credited(1))
        if shown_by == "a read":
            await by_latest(session.events)
        else:
            with pytest.raises(ConcurrencyException):
                await for_writing(session.events)
        await to_aggregate(session.events)
    assert (await latest(bus)).balance == 1


@pytest.mark.parametrize("own", [False, True])
async def test_a_session_may_write_to_a_missing_stream_that_it_has_had_started(bus, own):
    async with bus.session() as session:
        assert await session.events.fetch_latest(Account, "a") is None
        await asyncio.create_task(open_account(bus, balance=100), context=None if own else contextvars.Context())
        with contextlib.nullcontext() if own else pytest.raises(ConcurrencyException):
            await to_aggregate(session.events)
    assert (await latest(bus)).balance == (0 if own else 100)


async def test_a_fetch_that_another_tasks_save_overtakes_belongs_to_the_next_unit(bus):
    await open_account(bus, balance=100)
    async with bus.session() as session:
        fetching = asyncio.create_task(session.events.fetch_for_writing(Account, "a"))
        await asyncio.sleep(0)
        await session.save_changes()
        (await fetching).append(Credited(-100))
        await append(bus, "a", Credited(-100))
        with pytest.raises(ConcurrencyException):
            await session.save_changes()
    assert (await latest(bus)).balance == 0
