import asyncio
import contextvars
from typing import Annotated, NewType
from uuid import UUID, uuid4

import pytest
from msgspec import Struct

from bus import (
    ConcurrencyException,
    DuplicateNaturalKeyException,
    HandlerContinuation,
    NaturalKey,
    ProblemException,
    Reply,
    Session,
    UpdatedAggregate,
    WriteAggregate,
)
from tests.support.bank import append, latest, start
from tests.support.statements import names, record_statements


class Number(Struct, frozen=True):
    value: str


class Numbered(Struct):
    number: Number | None


class Added(Struct):
    pass


class Order(Struct):
    id: UUID | None = None
    number: Annotated[Number | None, NaturalKey()] = None
    lines: int = 0

    def apply_number(self, event: Numbered):
        self.number = event.number

    def apply_line(self, event: Added):
        self.lines += 1


class Add(Struct):
    which: Number
    version: int | None = None


class AddLocked(Add):
    pass


def handle(command: Add, order: Annotated[Order, WriteAggregate()]):
    return Added(), UpdatedAggregate()


def handle_locked(command: AddLocked, order: Annotated[Order, WriteAggregate(exclusive=True)]):
    return Added(), UpdatedAggregate()


class Look(Struct):
    stop: bool = False


looks = []
"""What each attempt at a Look is to do with its session."""


async def handle_look(command: Look, session: Session):
    found = await looks.pop(0)(session.events)
    return HandlerContinuation.STOP if command.stop else Reply(found)


def by_another(writing):
    """Outside the running handler's context, so that the write is not the handler's own."""
    return asyncio.create_task(writing, context=contextvars.Context())


Email = NewType("Email", str)


class Joined(Struct):
    email: Email


class Member(Struct):
    email: Annotated[Email, NaturalKey()]
    id: str = ""

    @classmethod
    def create(cls, event: Joined):
        return cls(event.email)


ONE, TWO = Number("1"), Number("2")


async def place(bus, number):
    await start(bus, Order, id := uuid4(), Numbered(number))
    return id


@pytest.mark.parametrize("command", [Add, AddLocked])
async def test_a_command_finds_its_stream_by_key_and_its_version_is_checked(bus, command):
    id = await place(bus, ONE)
    assert await bus.invoke(command(ONE, 1)) == Order(id, ONE, 1)
    with pytest.raises(ConcurrencyException):
        await bus.invoke(command(ONE, 1))
    with pytest.raises(ProblemException, match="Order 2 was not found"):
        await bus.invoke(command(TWO))


async def test_the_key_is_resolved_in_the_loads_own_round_trip(bus, service):
    await place(bus, ONE)
    async with service().client() as fresh:
        ran = record_statements(fresh._node.database)
        await fresh.invoke(Add(ONE))
        assert names(ran) == ["load_page", "commit_units"]


async def test_a_changed_key_frees_the_old_one_however_it_was_appended(bus, service):
    first = await place(bus, ONE)
    await bus.invoke(Add(ONE))
    async with service().client() as other:
        await append(other, first, Numbered(TWO))
        second = await place(other, ONE)
    assert (await latest(bus, ONE, Order), await latest(bus, TWO, Order)) == (Order(second, ONE), Order(first, TWO, 1))
    await append(bus, first, Numbered(None))
    assert await latest(bus, TWO, Order) is None


async def test_a_taken_key_is_refused_and_nothing_is_stored(bus):
    await place(bus, ONE)
    second = await place(bus, TWO)
    with pytest.raises(DuplicateNaturalKeyException, match="Order '1'"):
        await append(bus, second, Added(), Numbered(ONE))
    assert await latest(bus, TWO, Order) == Order(second, TWO)


async def test_two_streams_can_swap_keys_in_one_commit_but_not_share_one(bus):
    first, second = await place(bus, ONE), await place(bus, TWO)
    async with bus.session() as session:
        session.events.append(first, Numbered(TWO))
        session.events.append(second, Numbered(ONE))
        await session.save_changes()
        for id in (first, second):
            session.events.append(id, Numbered(Number("3")))
        with pytest.raises(DuplicateNaturalKeyException):
            await session.save_changes()
    assert [(await latest(bus, key, Order)).id for key in (ONE, TWO)] == [second, first]


async def test_of_writers_racing_for_one_key_exactly_one_wins(bus, service):
    async with service().client() as second, service().client() as third:
        results = await asyncio.gather(*(place(c, ONE) for c in (bus, second, third) * 4), return_exceptions=True)
    [winner] = [result for result in results if not isinstance(result, DuplicateNaturalKeyException)]
    assert (await latest(bus, ONE, Order)).id == winner


async def test_a_key_that_is_plain_text_at_run_time_is_named_as_one(bus):
    await append(bus, "m-1", Joined(Email("a@example.com")))
    assert await latest(bus, "a@example.com", Member) is None
    assert (await latest(bus, "a@example.com", Member, natural_key=True)).id == "m-1"


async def test_an_append_by_key_does_not_follow_the_key_to_a_stream_that_was_not_read(bus):
    first = await place(bus, ONE)
    async with bus.session() as session:
        await session.events.fetch_latest(Order, ONE)
        await append(bus, first, Numbered(TWO))
        second = await place(bus, ONE)
        session.events.append(ONE, Added())
        with pytest.raises(ConcurrencyException, match="natural key '1'"):
            await session.save_changes()
    assert await latest(bus, ONE, Order) == Order(second, ONE, 0)


async def test_a_handler_is_retried_if_a_key_is_taken_between_two_of_its_fetch_streams(bus):
    async def twice(events):
        before = await events.fetch_stream(ONE)
        if not before:
            await by_another(place(bus, ONE))
        return [len(before), len(await events.fetch_stream(ONE))]

    looks[:] = [twice, twice]
    assert await bus.invoke(Look()) == [1, 1]


async def test_a_stop_keeps_the_check_that_a_key_is_still_free(bus):
    seen = []

    async def look(events):
        seen.append((await events.fetch_for_writing(Order, ONE, always_enforce_consistency=True)).version)
        if seen == [0]:
            await by_another(place(bus, ONE))

    looks[:] = [look, look]
    await bus.invoke(Look(stop=True))
    assert seen == [0, 1]


async def test_freeing_a_key_does_not_pass_the_check_that_it_was_still_free(bus):
    async with bus.session() as session:
        await session.events.fetch_for_writing(Order, ONE, always_enforce_consistency=True)
        session.events.append(await place(bus, ONE), Numbered(TWO))
        with pytest.raises(ConcurrencyException):
            await session.save_changes()
    assert await latest(bus, TWO, Order) is None


@pytest.mark.parametrize("taken", [ONE, TWO])
async def test_a_taken_key_is_a_conflict_only_if_that_very_key_was_found_free(bus, taken):
    async with bus.session() as session:
        assert await session.events.fetch_latest(Order, ONE) is None
        await place(bus, taken)
        for key in (ONE, TWO):
            session.events.start_stream(Order, uuid4(), Numbered(key))
        with pytest.raises(DuplicateNaturalKeyException) as refusal:
            await session.save_changes()
    assert isinstance(refusal.value, ConcurrencyException) == (taken == ONE)


@pytest.mark.parametrize("by_append", [False, True])
async def test_a_key_follows_the_sessions_unsaved_events(bus, by_append):
    old, new = await place(bus, ONE), uuid4()
    async with bus.session() as session:
        events = session.events
        events.append(ONE, Numbered(TWO))
        assert by_append or await events.fetch_latest(Order, ONE) is None
        events.start_stream(Order, new, Numbered(ONE))
        for key in (ONE, TWO, TWO):
            if by_append:
                events.append(key, Added())
            else:
                (await events.fetch_for_exclusive_writing(Order, key)).append(Added())
        await session.save_changes()
    assert [await latest(bus, key, Order) for key in (ONE, TWO)] == [Order(new, ONE, 1), Order(old, TWO, 2)]


async def test_a_handler_finds_by_key_what_it_has_itself_had_started(bus):
    async def get_or_create(events):
        assert await events.fetch_latest(Order, ONE) is None
        await place(bus, ONE)
        (await events.fetch_for_writing(Order, ONE)).append(Added())

    looks[:] = [get_or_create]
    await bus.invoke(Look())
    assert (await latest(bus, ONE, Order)).lines == 1


@pytest.mark.parametrize("rival", [False, True])
async def test_a_key_that_the_session_gave_up_is_free_unless_another_has_taken_it(bus, rival):
    old = await place(bus, ONE)
    async with bus.session() as session:
        session.events.append(old, Numbered(TWO))
        assert await session.events.fetch_latest(Order, Number("3")) is None
        if rival:
            await by_another(append(bus, old, Numbered(None)))
            new = await by_another(place(bus, ONE))
        stream = await session.events.fetch_for_writing(Order, ONE, always_enforce_consistency=True)
        assert stream.aggregate == (Order(new, ONE) if rival else None)
        await session.save_changes()
    assert (await latest(bus, TWO, Order)).id == old
