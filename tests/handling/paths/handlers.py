"""The handlers that every path runs. Each is also the endpoint named after its command."""

import asyncio
import threading
from contextvars import ContextVar
from datetime import timedelta
from types import SimpleNamespace
from typing import Annotated, Protocol

import asyncpg
from msgspec import UNSET, Struct, UnsetType
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from bus import (
    Archived,
    BoundaryModel,
    Bus,
    ConsistentAggregate,
    Envelope,
    EventBoundary,
    Events,
    EventStream,
    EventTagQuery,
    Execute,
    HandlerContinuation,
    OnMissing,
    Options,
    Outgoing,
    OutgoingMessages,
    ProblemDetails,
    ReadAggregate,
    Reply,
    Session,
    SideEffect,
    StartStream,
    Tag,
    UpdatedAggregate,
    WriteAggregate,
    aggregate_handler,
    blocking,
    on_error,
    throttle,
)
from bus.http import CreationResponse, post
from tests.handling.paths.domain import (
    Account,
    Announced,
    Booked,
    Filled,
    Flagged,
    Invoice,
    Labelled,
    Moved,
    Notice,
    Number,
    Numbered,
    Opened,
    Paid,
    Poll,
    Receipt,
    Scored,
    Spoilt,
    Stays,
    Tank,
    Unrouted,
    Voted,
)

running = SimpleNamespace(schema=None, calls=[], balances=[])
"""`calls` must be the same on every path. `balances` is each state that Move ran on, which shows the route taken."""

Writing = Annotated[Account, WriteAggregate()]


class Command(Struct):
    id: str
    amount: int = 0


def configure(options: Options):
    options.provide(Rates)
    options.provide(Audit, open_audit, per_message=True)
    options.middleware(Limit, messages=[Guarded])
    options.middleware(SignIn, messages=[Sign])
    options.forward_events(Flagged)


# Markers


class Move(Command):
    version: int | None = None


@post("/Move")
def handle_move(command: Move, account: Writing) -> tuple[Events, OutgoingMessages] | ProblemDetails:
    running.balances.append((command.id, account.balance))
    if (balance := account.balance + command.amount) < 0:
        return ProblemDetails(detail=f"Only {account.balance} left", status=402)
    return Events([Moved(command.amount)]), OutgoingMessages([Notice(command.id, balance)])


class Look(Command): ...


@post("/Look")
def handle_look(command: Look, account: Annotated[Account, ReadAggregate()]):
    return Reply(Receipt(account.balance)), Notice(command.id, account.balance)


class Lock(Command): ...


@post("/Lock")
def handle_lock(command: Lock, account: Annotated[Account, WriteAggregate(exclusive=True)]):
    return Moved(account.balance)


class LockAndScore(Command):
    points: int = 0


@post("/LockAndScore")
def handle_lock_and_score(
    command: LockAndScore, account: Annotated[Account, WriteAggregate(exclusive=True)]
) -> Events | ProblemDetails:
    if not command.points:
        return ProblemDetails(detail=f"Nothing to add to {account.balance}", status=422)
    return Events([Moved(account.balance), Scored(command.points)])


class Confirm(Command): ...


@post("/Confirm")
def handle_confirm(command: Confirm, account: Annotated[Account, ConsistentAggregate()]):
    return OutgoingMessages([Notice(command.id, account.balance)])


async def lose_a_race(command, account, bus, envelope):
    if envelope.attempts == 1:
        await bus.invoke(Plain(command.id, 100))
    return Events([Moved(command.amount)] if command.amount else []), Notice(command.id, account.balance)


class Race(Command): ...


@post("/Race")
async def handle_race(command: Race, account: Writing, bus: Bus, envelope: Envelope):
    return await lose_a_race(command, account, bus, envelope)


class RaceConsistently(Command): ...


@post("/RaceConsistently")
async def handle_race_consistently(
    command: RaceConsistently, account: Annotated[Account, ConsistentAggregate()], bus: Bus, envelope: Envelope
):
    return await lose_a_race(command, account, bus, envelope)


class Upsert(Command): ...


@post("/Upsert")
def handle_upsert(command: Upsert, account: Annotated[Account | None, WriteAggregate()]) -> Events:
    return Events([Moved(account.balance)] if account else [Opened(), Moved(command.amount)])


class Insist(Command): ...


@post("/Insist")
def handle_insist(command: Insist, account: Annotated[Account, WriteAggregate(on_missing=OnMissing.RAISE)]):
    return Moved(1)


class Expect(Command): ...


@post("/Expect")
def handle_expect(command: Expect, account: Annotated[Account, WriteAggregate(on_missing=OnMissing.WAIT)]):
    return Moved(1)


class Complain(Command): ...


@post("/Complain")
def handle_complain(
    command: Complain,
    account: Annotated[Account, WriteAggregate(on_missing=OnMissing.PROBLEM_400, missing_message="No {id} here")],
):
    return Moved(1)


class Transfer(Struct):
    source: str
    target: str
    amount: int


@post("/Transfer")
def handle_transfer(
    command: Transfer,
    source: Annotated[EventStream[Account], WriteAggregate("source")],
    target: Annotated[EventStream[Account], WriteAggregate("target")],
) -> None:
    source.append(Moved(-command.amount))
    target.append(Moved(command.amount))


class Append(Command): ...


@post("/Append")
def handle_append(command: Append, stream: Annotated[EventStream[Account], WriteAggregate()]) -> Notice:
    stream.append(Moved(command.amount))
    return Notice(command.id, f"after version {stream.version}")


class Implied(Command): ...


@post("/Implied")
@aggregate_handler
def handle_implied(command: Implied, account: Account) -> Moved:
    return Moved(account.balance)


class Pay(Struct):
    number: Number


@post("/Pay")
def handle_pay(command: Pay, invoice: Annotated[Invoice, WriteAggregate()]):
    return Paid(), Reply(invoice.payments)


class Renumber(Struct):
    id: str
    to: str


@post("/Renumber")
def handle_renumber(command: Renumber, invoice: Annotated[Invoice, WriteAggregate()]) -> Numbered:
    return Numbered(Number(command.to))


class Book(Struct):
    room: str
    guest: Annotated[str, Tag("guest")]


class BookHandler:
    def load(self, command: Book) -> EventTagQuery:
        return EventTagQuery.for_tag("guest", command.guest)

    def validate(self, stays: Stays) -> ProblemDetails | None:
        return ProblemDetails(detail="Two stays at most", status=409) if stays.count >= 2 else None

    @post("/Book")
    def handle(self, command: Book, stays: Annotated[Stays, BoundaryModel()]) -> Booked:
        return Booked(command.room, command.guest)


class Rebook(Struct):
    room: str
    guest: Annotated[str, Tag("guest")]


class RebookHandler:
    def load(self, command: Rebook) -> EventTagQuery:
        return EventTagQuery.for_tag("guest", command.guest)

    @post("/Rebook")
    def handle(
        self,
        command: Rebook,
        stays: Annotated[EventBoundary[Stays], BoundaryModel(required=True, missing_message="A stranger")],
    ):
        stays.append(Booked(command.room, command.guest))
        return Reply(stays.aggregate.count)


class BookForTwo(Struct):
    room: str
    guest: Annotated[str, Tag("guest")]
    companion: str


class BookForTwoHandler:
    def load(self, command: BookForTwo) -> EventTagQuery:
        return EventTagQuery.for_tag("guest", command.guest)

    def validate(self, stays: Stays) -> ProblemDetails | None:
        return None if stays.count else ProblemDetails(detail=f"{stays.count} stays are too few", status=409)

    @post("/BookForTwo")
    def handle(self, command: BookForTwo, stays: Annotated[Stays | None, BoundaryModel()]):
        stays.count = -999  # On the handler's own copy, so it must show nowhere.
        return Booked(command.room, command.guest), Booked(command.room, command.companion), UpdatedAggregate()


# What a handler returns


class Plain(Command): ...


@post("/Plain")
def handle_plain(command: Plain, account: Writing) -> Moved:
    return Moved(command.amount)


class Effect(SideEffect):
    def __init__(self, about):
        self.about = about

    def execute(self):
        running.calls.append((self.about, "effect"))


class SqlEffect(Effect):
    async def execute(self, connection: asyncpg.Connection):
        await write_note(connection, self.about, "effect")


def added(id):
    events, messages = Events(), OutgoingMessages()
    events += Moved(1)
    events += [Moved(2)]
    messages += Notice(id, "added")
    return events, messages


FORMS = {
    "None": lambda id: None,
    "+=": added,
    "Events": lambda id: Events([Moved(1), Moved(2)]),
    "tuple": lambda id: (Moved(1), Moved(2)),
    "list": lambda id: [Moved(1), None, Moved(2)],
    "Events and a plain message": lambda id: (Notice(id, "plain"), Events([Moved(1)])),
    "OutgoingMessages": lambda id: (Moved(1), OutgoingMessages([Notice(id, 1), Notice(id, 2)])),
    "delay": lambda id: (Moved(1), Outgoing(Notice(id, "later"), delay=timedelta(hours=2))),
    "unrouted": lambda id: (Moved(1), OutgoingMessages([Unrouted(id)])),
    "Reply": lambda id: (Moved(1), Reply(Receipt(7))),
    "UpdatedAggregate": lambda id: (Moved(1), UpdatedAggregate()),
    "only UpdatedAggregate": lambda id: UpdatedAggregate(),
    "problem": lambda id: (Moved(1), ProblemDetails(detail="No", status=403), OutgoingMessages([Notice(id, "no")])),
    "STOP": lambda id: (Moved(1), HandlerContinuation.STOP, OutgoingMessages([Notice(id, "stop")])),
    "CONTINUE": lambda id: (Moved(1), HandlerContinuation.CONTINUE),
    "Archived": lambda id: Archived("closed"),
    "spoilt": lambda id: (Moved(1), Spoilt(), OutgoingMessages([Notice(id, "spoilt")])),
    "forwarded": lambda id: Flagged(id),
    "broadcast": lambda id: (Moved(1), OutgoingMessages([Announced(id)])),
    "tagged": lambda id: Labelled(id),
    "projected": lambda id: Scored(3),
    "badly projected": lambda id: (Moved(1), Scored(-1), OutgoingMessages([Notice(id, "scored")])),
}

IMPURE_FORMS = {
    "SideEffect": lambda id: (Moved(1), Effect(id)),
    "SideEffect with SQL": lambda id: (Moved(1), SqlEffect(id)),
    "StartStream": lambda id: (Moved(1), StartStream(Account, f"{id}2", Opened(), Moved(2))),
}


class Return(Struct):
    id: str
    form: str


@post("/Return")
def handle_return(command: Return, account: Writing):
    return FORMS[command.form](command.id)


class Surprise(Struct):
    id: str
    form: str


@post("/Surprise")
def handle_surprise(command: Surprise, account: Writing):
    """Its signature looks pure. It is apart from Return, which a bus that has found this out might stop batching."""
    return IMPURE_FORMS[command.form](command.id)


class Affect(Command): ...


@post("/Affect")
def handle_affect(command: Affect, account: Writing) -> tuple[Moved, Effect]:
    return Moved(account.balance), Effect(command.id)


class Generate(Command): ...


@post("/Generate")
def handle_generate(command: Generate, account: Writing):
    yield Moved(account.balance)
    yield OutgoingMessages([Notice(command.id, account.balance)])
    if command.amount:
        raise LookupError
    yield Moved(1)


class GenerateSlowly(Command): ...


@post("/GenerateSlowly")
async def handle_generate_slowly(command: GenerateSlowly, account: Writing):
    yield Moved(account.balance)
    await asyncio.sleep(0)
    yield Moved(1)


class Open(Command): ...


@post("/Open")
def handle_open(command: Open) -> tuple[StartStream, Notice]:
    return StartStream(Account, command.id, Opened(), Moved(command.amount)), Notice(command.id, "opened")


class Fill(Command): ...


@post("/Fill")
def handle_fill(command: Fill, tank: Annotated[Tank | None, WriteAggregate()]):
    if tank:
        tank.fills.append(-1)  # On the handler's own copy, so it must show nowhere.
    return Filled(command.amount), UpdatedAggregate()


class TopUp(Command): ...


@post("/TopUp")
def handle_top_up(command: TopUp, tank: Annotated[Tank, WriteAggregate()]) -> Filled:
    return Filled(command.amount)


# Failures


class Fail(Command): ...


@post("/Fail")
def handle_fail(command: Fail, stream: Annotated[EventStream[Account], WriteAggregate()]):
    """Fails while the balance is under the amount."""
    balance, stream.aggregate.balance = stream.aggregate.balance, -999
    stream.append(Moved(1000))
    if balance < command.amount:
        raise LookupError


class Stumble(Command): ...


@post("/Stumble")
@on_error(TimeoutError, retry=[0.001])
def handle_stumble(command: Stumble, account: Writing, envelope: Envelope) -> Moved:
    command.amount += 1  # Each attempt has a fresh message.
    if envelope.attempts == 1:
        raise TimeoutError
    return Moved(command.amount)


class Dial(Command): ...


_dialled = set()


@post("/Dial")
@on_error(ConnectionError, then="pause")
def handle_dial(command: Dial, account: Writing, envelope: Envelope) -> Moved:
    # Not by `envelope.attempts`, since a failure while the handler is paused uses none.
    if command.amount == 2 and (key := (running.schema, envelope.message_id)) not in _dialled:
        _dialled.add(key)
        raise ConnectionError
    return Moved(command.amount)


class Overreach(Command): ...


def make_amends(command: Overreach, error: LookupError, account: Writing) -> Moved:
    return Moved(-error.args[0])


@post("/Overreach")
@on_error(LookupError, when=lambda error: error.args[0] > 1, then=make_amends)
def handle_overreach(command: Overreach, account: Writing) -> Moved:
    raise LookupError(command.amount)


class Trickle(Command): ...


@post("/Trickle")
@throttle(concurrency=1, rate="1000/s")
def handle_trickle(command: Trickle, account: Writing) -> Moved:
    return Moved(account.balance)


# Steps, middleware and services


class Fee(Struct):
    cents: int


class Charge(Command): ...


class ChargeHandler:
    """Pure, so its steps run inside a batch and on cached state."""

    def before(self, command: Charge) -> OutgoingMessages:
        return OutgoingMessages([Notice(command.id, "before")])

    def load(self, command: Charge) -> Fee | None:
        return Fee(command.amount) if command.amount else None

    def validate(self, account: Account, fee: Fee) -> ProblemDetails | None:
        return ProblemDetails(detail="Too dear") if fee.cents > account.balance else None

    @post("/Charge")
    def handle(self, command: Charge, account: Writing, fee: Fee) -> Moved:
        return Moved(-fee.cents)

    def after(self, command: Charge) -> OutgoingMessages:
        return OutgoingMessages([Notice(command.id, "after")])


class Vet(Command): ...


class VetHandler:
    def before(self, command: Vet) -> list[ProblemDetails]:
        return [ProblemDetails(detail="Negative", status=422)] if command.amount < 0 else []

    def validate(self, command: Vet, account: Account) -> list[str]:
        return ["Too much"] if command.amount > account.balance else []

    @post("/Vet")
    def handle(self, command: Vet, account: Annotated[Account | None, WriteAggregate()]) -> Moved:
        return Moved(1)

    def finally_(self, command: Vet, account: Account):
        running.calls.append((command.id, f"finally_ {account.balance}"))


class HasAmount(Protocol):
    amount: int


class HasBalance(Protocol):
    balance: int


class HasFactor(Protocol):
    factor: int


class HasCents(Protocol):
    cents: int


class Fit(Command): ...


class FitHandler:
    def load(self, message: HasAmount, state: HasBalance, rates: HasFactor) -> Fee:
        return Fee(message.amount * state.balance * rates.factor)

    @post("/Fit")
    def handle(self, command: Fit, account: Writing, fee: HasCents) -> Moved:
        return Moved(fee.cents)


class Walk(Struct):
    id: str
    stop_in: str = ""
    fail_in: str = ""


class WalkHandler:
    def step(self, command, name):
        running.calls.append((command.id, name))
        if command.fail_in == name:
            raise LookupError
        return HandlerContinuation.STOP if command.stop_in == name else None

    def before(self, command: Walk):
        return self.step(command, "before")

    async def load(self, command: Walk):
        return self.step(command, "load")

    def validate(self, command: Walk):
        return self.step(command, "validate")

    @post("/Walk")
    def handle(self, command: Walk, account: Writing):
        return self.step(command, "handle"), Moved(1)

    def after(self, command: Walk):
        return self.step(command, "after")

    def after_commit(self, command: Walk) -> OutgoingMessages:
        self.step(command, "after_commit")
        return OutgoingMessages([Notice(command.id, "committed")])

    def finally_(self, command: Walk, error: BaseException | None):
        self.step(command, f"finally_ {type(error).__name__}" if error else "finally_")


class Guarded(Command): ...


class Limit:
    def before(self, command: Guarded) -> ProblemDetails | None:
        self.amount = command.amount
        return ProblemDetails(detail="Over the limit", status=422) if command.amount > 100 else None

    def after(self, command: Guarded) -> OutgoingMessages:
        return OutgoingMessages([Notice(command.id, f"middleware saw {self.amount}")])


@post("/Guarded")
def handle_guarded(command: Guarded, account: Writing):
    return Moved(command.amount), OutgoingMessages([Notice(command.id, "handler")])


user = ContextVar("user", default="nobody")


class Sign(Struct):
    id: str
    user: str = ""


class SignIn:
    def before(self, command: Sign) -> None:
        if command.user:
            user.set(command.user)


@post("/Sign")
def handle_sign(command: Sign, account: Writing):
    return OutgoingMessages([Notice(command.id, user.get())])


class Amend(Struct):
    id: str
    note: str | UnsetType | None = UNSET


@post("/Amend")
def handle_amend(command: Amend, account: Writing) -> tuple[CreationResponse[int], OutgoingMessages]:
    text = "absent" if command.note is UNSET else str(command.note)
    return CreationResponse("/notes", account.balance), OutgoingMessages([Notice(command.id, text)])


class Rates:
    factor = 3

    def __init__(self, bus: Bus):
        self.bus = bus


class Audit:
    about = None


async def open_audit():
    audit = Audit()
    try:
        yield audit
    finally:
        running.calls.append((audit.about, "audit closed"))


class Convert(Command): ...


@post("/Convert")
async def handle_convert(command: Convert, account: Writing, rates: Rates, audit: Audit) -> Moved:
    assert audit.about is None
    audit.about = command.id
    await rates.bus.publish(Notice(command.id, command.amount))
    if command.amount < 0:
        raise LookupError
    return Moved(command.amount * rates.factor)


class Await(Command): ...


@post("/Await")
async def handle_await(command: Await, account: Writing) -> Moved:
    await asyncio.sleep(0)
    return Moved(account.balance)


class Block(Command): ...


class BlockHandler:
    def before(self, command: Block) -> None:
        self.loop_thread = threading.current_thread()

    @post("/Block")
    @blocking
    def handle(self, command: Block, account: Writing):
        return Moved(account.balance), Reply(threading.current_thread() is not self.loop_thread)


# SQL and sessions


async def write_note(connection, about, note):
    await connection.execute(f"INSERT INTO {running.schema}.notes (about, note) VALUES ($1, $2)", about, note)


class Note(Struct):
    id: str
    ending: str


@post("/Note")
async def handle_note(command: Note, account: Writing, connection: asyncpg.Connection):
    await write_note(connection, command.id, f"{command.ending} at {account.balance}")
    if command.ending == "raise":
        raise LookupError
    return HandlerContinuation.STOP if command.ending == "stop" else Moved(1)


class ReturnNote(Note): ...


class ReturnNoteHandler:
    def before(self, command: ReturnNote, account: Writing):
        insert = f"INSERT INTO {running.schema}.notes (about, note) VALUES ($1, $2 || 1 / $3::int)"
        return Execute(insert, command.id, f"{command.ending} at {account.balance}/", int(command.ending != "fail"))

    @post("/ReturnNote")
    def handle(self, command: ReturnNote, account: Writing):
        return HandlerContinuation.STOP if command.ending == "stop" else Moved(1)


class Vote(Command): ...


@post("/Vote")
def handle_vote(command: Vote, account: Writing):
    return Voted(command.id, command.amount)


class CountVotes(Command): ...


@post("/CountVotes")
async def handle_count_votes(command: CountVotes, account: Writing, session: Session):
    poll = await session.documents.load(Poll, command.id)
    if command.amount < 0:
        session.documents.save(poll)
    return Reply([poll.votes, poll.revision])


class LookBack(Command): ...


@post("/LookBack")
async def handle_look_back(command: LookBack, session: Session):
    past = await session.events.fetch_at(Account, command.id, version=command.amount)
    labels = await session.events.query(EventTagQuery.for_tag("label", command.id))
    return Reply([past and past.balance, [event.version for event in labels]])


class Row(DeclarativeBase): ...


class NoteRow(Row):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True)
    about: Mapped[str]
    note: Mapped[str]


class NoteByOrm(Struct):
    id: str
    ending: str


@post("/NoteByOrm")
async def handle_note_by_orm(command: NoteByOrm, account: Writing, db: AsyncSession):
    await db.connection(execution_options={"schema_translate_map": {None: running.schema}})
    db.add(NoteRow(about=command.id, note=f"{command.ending} at {account.balance}"))
    if command.ending != "commit":
        await db.commit()
    if command.ending == "raise":
        raise LookupError
    return HandlerContinuation.STOP if command.ending == "stop" else Moved(1)


class UseSession(Command): ...


@post("/UseSession")
async def handle_use_session(command: UseSession, session: Session):
    stream = await session.events.fetch_for_writing(Account, command.id)
    stream.append(Moved(command.amount))
    session.publish(Notice(command.id, command.amount))
    session.schedule(Notice(command.id, "later"), delay=timedelta(hours=1))
    await session.save_changes()
    if command.amount < 0:
        raise LookupError
    return Reply((await session.events.fetch_latest(Account, command.id)).balance)


class Postpone(Command): ...


@post("/Postpone")
def handle_postpone(command: Postpone, session: Session):
    session.cancel(Notice, command.id)
    if command.amount < 0:
        raise LookupError
    session.schedule(Notice(command.id, command.amount), delay=timedelta(hours=command.amount), message_id=command.id)
    return HandlerContinuation.CONTINUE if command.amount else HandlerContinuation.STOP


class AppendBlindly(Command): ...


@post("/AppendBlindly")
def handle_append_blindly(command: AppendBlindly, session: Session) -> None:
    session.events.append(command.id, Filled(command.amount))


class LockInSession(Command): ...


@post("/LockInSession")
async def handle_lock_in_session(command: LockInSession, session: Session) -> None:
    stream = await session.events.fetch_for_exclusive_writing(Account, command.id)
    stream.append(Moved(stream.aggregate.balance))
