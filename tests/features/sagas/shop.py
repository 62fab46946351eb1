"""Sagas for the tests. A message says what its method is to do."""

from datetime import timedelta
from typing import Annotated, Self
from uuid import UUID

from msgspec import Struct

from bus import (
    Bus,
    Completed,
    Envelope,
    Identity,
    Outgoing,
    ProblemDetails,
    Session,
    Timeout,
    WriteAggregate,
    on_error,
    saga,
)

calls = []
gates = {}
"""By number, an event that `Note` waits for."""


class Open(Struct):
    deal_id: str
    n: int = 0
    overdue_in: float | None = None


class Note(Struct):
    deal_id: str
    n: int
    padding: str = ""


class Close(Struct):
    deal_id: str
    n: int = 0


class Overdue(Struct):
    deal_id: str = "not the sender"


class Ask(Struct):
    deal_id: str


class Question(Struct): ...


class Forwarded(Struct): ...


class Answer(Struct):
    deal_id: str | None = None


class Aliased(Struct):
    deal_id: str
    real: Annotated[str, Identity()]


class Reenter(Struct):
    deal_id: str


class Rename(Struct):
    deal_id: str


class Delegate(Struct):
    deal_id: str
    parts: list[str]


class BeginPart(Struct):
    part_id: str


class PartDone(Struct): ...


class Ping(Struct): ...


class Pong(Struct): ...


@saga(by="deal_id")
class Deal(Struct):
    deal_id: str
    notes: list[object] = []

    @classmethod
    def start(cls, message: Open) -> tuple[Self, Timeout | None]:
        is_timed = message.overdue_in is not None
        timeout = Timeout(Overdue(), delay=timedelta(seconds=message.overdue_in)) if is_timed else None
        return cls(message.deal_id, [message.n]), timeout

    def validate(self, message: Note) -> ProblemDetails | None:
        return ProblemDetails(detail="Unlucky", status=422) if message.n == 13 else None

    @on_error(LookupError, retry=[0])
    async def handle_note(self, message: Note) -> None:
        self.notes.append(message.n)
        calls.append(("note", message.n))
        if message.n in gates:
            await gates[message.n].wait()
        if message.n < 0:
            raise LookupError

    async def handle_close(self, message: Close) -> Completed:
        calls.append(("close", list(self.notes)))
        if message.n in gates:
            await gates[message.n].wait()
        return Completed()

    def handle_overdue(self, message: Overdue) -> None:
        self.notes.append("overdue")

    def handle_ask(self, message: Ask) -> Question:
        return Question()

    def handle_others(self, message: Answer | Aliased | PartDone | Pong) -> None:
        self.notes.append(type(message).__name__)

    async def handle_reenter(self, message: Reenter, bus: Bus) -> None:
        await bus.invoke(Note(self.deal_id, 1))

    def handle_rename(self, message: Rename) -> None:
        self.deal_id = "another"

    def handle_delegate(self, message: Delegate) -> list[BeginPart]:
        return [BeginPart(part) for part in message.parts]

    def late_note(self, message: Note) -> None:
        self.notes.append(f"late {message.n}")
        calls.append(("late", message.n))
        if message.n < 0:
            raise LookupError

    def late_overdue(self, message: Overdue) -> None:
        self.notes.append("late overdue")


@saga(by="part_id")
class Part(Struct):
    part_id: str

    @classmethod
    def start(cls, message: BeginPart) -> tuple[Self, Ping]:
        return cls(message.part_id), Ping()

    def handle(self, message: Pong) -> tuple[PartDone, Completed]:
        return PartDone(), Completed()


def handle_question(message: Question, envelope: Envelope) -> Outgoing:
    calls.append(("question", envelope.headers["saga-id"]))
    return Outgoing(Forwarded(), delay=timedelta(0))


async def handle_forwarded(message: Forwarded, bus: Bus) -> None:
    await bus.invoke(Answer())


def handle_ping(message: Ping) -> Pong:
    return Pong()


def handle_overdue(message: Overdue) -> None:
    calls.append(("an ordinary handler got the timeout",))


# Two sagas and a handler for one message, and a saga that shares a stream with the command which leads to it.


class Book(Struct):
    trip_id: UUID


class Booked(Struct):
    trip_id: UUID


class Paid(Struct):
    trip_id: str


class Entered(Struct):
    what: str


class Trip(Struct):
    def apply(self, event: Entered) -> None: ...


Writing = Annotated[Trip | None, WriteAggregate()]


def handle_book(command: Book, trip: Writing, session: Session) -> Entered:
    session.send(Booked(command.trip_id))
    return Entered("book")


def handle_paid(message: Paid) -> None:
    calls.append(("paid",))


@saga(by="trip_id")
class Billing(Struct):
    trip_id: UUID

    @classmethod
    def start(cls, message: Booked, trip: Writing) -> tuple[Self, Entered]:
        return cls(message.trip_id), Entered("start")

    def handle(self, message: Paid, trip: Writing) -> Entered:
        return Entered("paid")


@saga(by="trip_id")
class Loyalty(Struct, frozen=True):
    points: int

    @classmethod
    def start(cls, message: Booked | Paid) -> Self:
        return cls(1)

    def handle(self, message: Booked | Paid) -> "Loyalty":
        return Loyalty(self.points + 1)
