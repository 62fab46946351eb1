"""Aggregates in handlers: how they are built, found and checked."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Annotated, NewType
from uuid import UUID, uuid4

import pytest
from msgspec import Struct

from bus import (
    Archived,
    BusException,
    ConcurrencyException,
    ConsistentAggregate,
    Envelope,
    Event,
    EventStream,
    Identity,
    InvalidMessageException,
    OnMissing,
    ProblemDetails,
    ProblemException,
    ReadAggregate,
    Reply,
    RequiredDataMissingException,
    Session,
    StreamArchivedException,
    UnknownEventException,
    UpdatedAggregate,
    WriteAggregate,
    aggregate_handler,
    consistent_aggregate_handler,
)
from tests.support.bank import Account, Credited, Opened, append, history, latest, open_account, start
from tests.support.statements import names, record_statements

calls = []


class Noted(Struct):
    text: str = ""


class Tick(Struct):
    pass


class Tock(Struct):
    pass


@dataclass(frozen=True)
class Counter:
    id: UUID | None = None
    version: int = 0
    count: int = 0
    last: tuple[str, int, datetime, str | None] | None = None

    def apply(self, event: Event[Tick | Tock]):
        return replace(
            self, count=self.count + 1, last=(event.stream_id, event.version, event.timestamp, event.causation_id)
        )


class Plain:
    def __init__(self):
        self.notes = []

    def apply_note(self, event: Noted):
        self.notes.append(event.text)


class Count(Struct):
    counter_id: str


def handle_count(command: Count, counter: Annotated[Counter | None, WriteAggregate()]):
    return Tick(), Noted(), Tock(), Noted(), UpdatedAggregate()


async def test_an_aggregate_may_be_frozen_and_sees_each_events_place(bus, service):
    id = uuid4()
    counter = await bus.invoke(Count(str(id).upper()), message_id="cause")
    async with service().client() as fresh, fresh.session() as session:
        events = await session.events.fetch_stream(id)
        assert await session.events.fetch_latest(Counter, id) == counter
    assert counter == Counter(id, 4, 2, (str(id), 3, events[2].timestamp, "cause"))
    assert [(e.version, e.correlation_id) for e in events] == [(n, "cause") for n in (1, 2, 3, 4)]


async def test_a_plain_class_with_an_int_id_is_built_with_no_arguments(bus):
    await start(bus, Plain, 7, Tick())
    assert (await latest(bus, 7, Plain)).notes == []
    await append(bus, 7, Noted("\0 and ' and 😀"))
    assert (await latest(bus, "7", Plain)).notes == ["\0 and ' and 😀"]


async def test_a_stream_longer_than_a_page_is_read_whole(bus, service):
    await start(bus, Account, "a", Opened(), *(Credited(n) for n in range(4500)))
    async with service().client() as fresh:
        assert await latest(fresh) == Account(sum(range(4500)), "a", 4501)
        assert len(await history(fresh)) == 4501


async def test_state_is_never_built_from_part_of_a_stream(bus, db, service):
    await start(bus, Account, "a", Opened(), Noted(), Credited(1))
    await db.execute("UPDATE events SET type = 'os.system' WHERE version = 2")
    async with service().client() as fresh:
        with pytest.raises(UnknownEventException, match="'os.system' at version 2"):
            await latest(fresh)
        await db.execute("DELETE FROM events WHERE version = 2")
        with pytest.raises(InvalidMessageException, match="part of a stream"):
            await latest(fresh)


async def test_what_could_not_be_read_back_cannot_be_appended(bus):
    class Local(Struct):
        pass

    await open_account(bus)
    with pytest.raises(UnknownEventException, match="could not read it back"):
        await append(bus, "a", Local())
    with pytest.raises(InvalidMessageException, match="amount"):
        await append(bus, "a", Credited("five"))
    with pytest.raises(BusException, match="Account cannot start from Credited"):
        await start(bus, Account, "b", Credited(1))
    assert (len(await history(bus)), await history(bus, "b")) == (1, [])


@pytest.mark.parametrize(("id", "reason"), [("", "empty"), ("a\0", "NUL"), ("é" * 501, "1,002 bytes"), (1.5, "float")])
async def test_a_bad_id_is_refused_with_its_reason(bus, id, reason):
    with pytest.raises(InvalidMessageException, match=reason):
        await open_account(bus, id)


TicketId = NewType("TicketId", UUID)


@dataclass(frozen=True)
class SeatId:
    value: int


@dataclass
class Ticket:
    id: TicketId
    notes: list[str] = field(default_factory=list)

    def apply(self, event: Noted):
        self.notes.append(event.text)


class Seat(Struct):
    id: SeatId | None = None

    def apply(self, event: Noted): ...


class ByMarker(Struct):
    account_id: str
    real: Annotated[str, Identity()]


class ById(Struct):
    id: str


class Computed(Struct):
    bank: str
    number: int

    @property
    def account_id(self) -> str:
        return f"{self.bank}/{self.number}"


class ByNewType(Struct):
    other: UUID
    which: TicketId


class ByWrapper(Struct):
    where: SeatId


def handle_found(command: ByMarker | ById | Computed, account: Annotated[Account, ReadAggregate()]):
    return Reply(account.id)


def handle_ticket(command: ByNewType, ticket: Annotated[Ticket, WriteAggregate(required=False)]):
    return Noted("n"), UpdatedAggregate()


def handle_seat(command: ByWrapper, seat: Annotated[EventStream[Seat | None], WriteAggregate()]):
    seat.append(Noted())
    calls.append((seat.id, seat.version, seat.aggregate, seat.events))
    return UpdatedAggregate()


async def test_the_identity_is_found_by_each_convention(bus):
    await open_account(bus, "b/1")
    for command in (ByMarker("decoy", "b/1"), ById("b/1"), Computed("b", 1)):
        assert await bus.invoke(command) == "b/1"
    id = uuid4()
    assert await bus.invoke(ByNewType(uuid4(), id)) == Ticket(id, ["n"])
    assert await bus.invoke(ByWrapper(SeatId(4))) == Seat(SeatId(4))
    assert calls == [(SeatId(4), 0, None, [Noted()])]


class Default(Struct):
    account_id: str


class As400(Default):
    pass


class As404(Default):
    pass


class Raising(Default):
    pass


class Worded(Default):
    pass


class MissingHandler:
    def handle(self, command: Default, account: Annotated[Account, WriteAggregate()]): ...

    def handle_400(
        self,
        command: As400,
        account: Annotated[Account, ReadAggregate(on_missing=OnMissing.PROBLEM_400, missing_message="No {id} {x}")],
    ): ...

    @aggregate_handler(on_missing=OnMissing.PROBLEM_404)
    def handle_404(self, command: As404, account: EventStream[Account]): ...

    def handle_raise(
        self, command: Raising, account: Annotated[Account, WriteAggregate(on_missing=OnMissing.RAISE)]
    ): ...


class WordedAggregateHandler:
    def before(self, account: Account):
        calls.append("before")

    def validate(self, account: Account | None):
        return ProblemDetails(detail="My own words", status=410) if account is None else None

    def handle(self, command: Worded, account: Account): ...


@pytest.mark.parametrize(
    ("command", "status", "detail"),
    [
        (Default("x"), 404, "Account x was not found"),
        (As400("x"), 400, "No x {x}"),
        (As404("x"), 404, "Account x was not found"),
        (Worded("x"), 410, "My own words"),
    ],
)
async def test_a_missing_stream_stops_the_message(bus, command, status, detail):
    with pytest.raises(ProblemException) as raised:
        await bus.invoke(command)
    assert (raised.value.problem.status, raised.value.problem.detail, calls) == (status, detail, [])


async def test_a_missing_stream_can_raise(bus):
    with pytest.raises(RequiredDataMissingException, match="Account x"):
        await bus.invoke(Raising("x"))


class Versioned(Struct):
    account_id: str
    version: int | None = None


class VersionedHandler:
    def finally_(self, envelope: Envelope):
        calls.append(envelope.attempts)

    def handle(self, command: Versioned, account: Annotated[Account | None, WriteAggregate()]):
        return Opened() if account is None else Credited(1)


async def test_an_expected_version_is_checked_at_load_and_not_retried_once_passed(bus):
    for version in (0, 1, None):
        await bus.invoke(Versioned("a", version))
    for version in (0, 2):
        calls.clear()
        with pytest.raises(ConcurrencyException) as raised:
            await bus.invoke(Versioned("a", version))
        error = raised.value
        assert (error.stream_id, error.expected_version, error.actual_version, calls) == ("a", version, 3, [1])


async def test_a_version_that_the_stream_may_yet_reach_is_retried(service):
    rule = {"exception": "ConcurrencyException", "retry": ["1ms", "1ms"]}
    async with service(on_error=[rule]).client() as bus:
        with pytest.raises(ConcurrencyException):
            await bus.invoke(Versioned("a", 5))
    assert calls == [1, 2, 3]


async def test_another_aggregates_stream_is_missing_and_cannot_be_written(bus):
    await start(bus, Plain, "a", Noted())
    with pytest.raises(ProblemException, match="not found"):
        await bus.invoke(Default("a"))
    with pytest.raises(BusException, match="is a Plain, not a Account"):
        await bus.invoke(Versioned("a"))


class Lax(Default):
    pass


class ByOption(Default):
    pass


class ByClass(Default):
    pass


class ByDecorator(Default):
    pass


class Manual(Default):
    pass


class Create(Default):
    pass


class RacedHandler:
    """Another writer gets in between each first attempt's load and its commit."""

    async def after(self, command: Default, envelope: Envelope):
        calls.append(envelope.attempts)
        if envelope.attempts == 1:
            await append(RacedHandler.rival, "a", Opened() if isinstance(command, Create) else Credited(100))

    def handle(self, command: Lax, account: Annotated[Account, WriteAggregate()]): ...

    def handle_option(
        self, command: ByOption, account: Annotated[Account, WriteAggregate(always_enforce_consistency=True)]
    ): ...

    def handle_class(self, command: ByClass, account: Annotated[EventStream[Account], ConsistentAggregate()]): ...

    @consistent_aggregate_handler
    def handle_decorator(self, command: ByDecorator, account: Account): ...

    async def load(self, command: Manual, session: Session) -> Account | None:
        return await session.events.fetch_latest(Account, command.account_id)

    def handle_manual(self, command: Manual, account: Account, session: Session):
        session.events.append(account.id, Credited(account.balance + 1))

    def handle_create(self, command: Create, account: Annotated[Account | None, WriteAggregate()]):
        return Opened(7) if account is None else Credited(7)


@pytest.mark.parametrize(
    ("command", "attempts", "balance"),
    [
        (Lax, [1], 100),
        (ByOption, [1, 2], 100),
        (ByClass, [1, 2], 100),
        (ByDecorator, [1, 2], 100),
        (Manual, [1, 2], 201),
    ],
)
async def test_the_version_is_checked_again_at_commit(bus, service, command, attempts, balance):
    await open_account(bus)
    async with service().client() as RacedHandler.rival:
        await bus.invoke(command("a"))
    assert (calls, (await latest(bus)).balance) == (attempts, balance)


async def test_losing_the_race_to_create_a_stream_is_a_conflict(bus, service):
    async with service().client() as RacedHandler.rival:
        await bus.invoke(Create("a"))
    assert await history(bus) == [Opened(), Credited(7)]


class Spend(Struct):
    account_id: str
    amount: int
    version: int | None = None


def handle_spend(command: Spend, account: Annotated[Account, WriteAggregate()]):
    calls.append(account.balance)
    if command.amount > account.balance:
        return ProblemDetails(detail="Not enough")
    return Credited(-command.amount), UpdatedAggregate()


@pytest.mark.parametrize(
    ("command", "seen"), [(Spend("a", 1), [10, 110]), (Spend("a", 50), [10, 110]), (Spend("a", 1, version=2), [110])]
)
async def test_a_decision_on_a_stale_cache_is_dropped_and_counts_as_no_failure(service, command, seen):
    async with service(on_error=[{"exception": "ConcurrencyException"}]).client() as bus, service().client() as rival:
        await open_account(bus, balance=10)
        await append(rival, "a", Credited(100))
        assert await bus.invoke(command) == Account(110 - command.amount, "a", 3)
    assert calls == seen


async def test_on_a_current_cache_invoke_takes_one_round_trip_and_decides_once(bus):
    await open_account(bus, balance=10)
    ran = record_statements(bus._node.database)
    await bus.invoke(Spend("a", 1))
    with pytest.raises(ProblemException):
        await bus.invoke(Spend("a", 50))
    assert (names(ran), calls) == (["commit_units", "load_page"], [10, 9])
    await append(bus, "a", Archived())
    with pytest.raises(StreamArchivedException):
        await bus.invoke(Spend("a", 1))
