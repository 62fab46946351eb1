"""The aggregates and events of the service under test.

Every event has a number `n` of its own, and a state is the list of those numbers. So a state that rests on a
wrong event never equals the right one by chance.
"""

from dataclasses import dataclass, field
from typing import Annotated, NewType, Self
from uuid import UUID

import asyncpg
from msgspec import Struct

from bus import Event, Lifecycle, NaturalKey, Options, Tag, broadcast, document, projection, snapshot

TallyId = NewType("TallyId", int)
Seat = Annotated[str, Tag("seat")]


class InvoiceId(Struct, frozen=True):
    value: UUID


class InvoiceNumber(Struct, frozen=True):
    value: str


class Numbered(Struct, kw_only=True):
    n: int
    saw: list[int] | None = None
    """The state that a pure handler decided on, which has no other way to tell."""


class Opened(Numbered):
    seats: list[Seat] = []


class Noted(Numbered):
    pass


class Claimed(Numbered):
    seats: list[Seat]
    account: Annotated[UUID | None, Tag("account", aggregate="Account")] = None


class Issued(Numbered):
    number: InvoiceNumber | None = None


class Amended(Numbered):
    pass


class Counted(Numbered):
    pass


class Built(Numbered):
    pass


class Painted(Numbered):
    pass


class Ignored(Numbered):
    """No aggregate applies it."""


class Notice(Struct):
    n: int


@broadcast
class Bulletin(Struct):
    """It has no route, and one other service subscribes to it."""

    n: int


class SometimesLarge(Struct, dict=True):
    """Two streams in three are large enough to take events in place. The padding is in no JSON."""

    def __post_init__(self) -> None:
        if self.marks and self.marks[0] % 30:  # Commands are numbered in tens.
            self.padding = (0,) * 48


class Account(SometimesLarge):
    marks: list[int]
    id: UUID | None = None
    version: int = 0

    @classmethod
    def create(cls, event: Opened | Claimed) -> Self:
        return cls([event.n])

    def apply(self, event: Opened | Claimed | Noted) -> None:
        self.marks.append(event.n)


@snapshot(Lifecycle.INLINE)
class Invoice(SometimesLarge):
    marks: list[int]
    number: Annotated[InvoiceNumber | None, NaturalKey()]
    id: InvoiceId | None = None
    version: int = 0

    @classmethod
    def create(cls, event: Issued) -> Self:
        return cls([event.n], event.number)

    def apply_issued(self, event: Issued) -> None:
        self.marks.append(event.n)
        self.number = event.number

    def apply_amended(self, event: Amended) -> None:
        self.marks.append(event.n)


@dataclass
class Tally:
    """It has no `create`, so any of its events starts it."""

    marks: list[int] = field(default_factory=list)
    id: TallyId | None = None
    version: int = 0

    def apply(self, event: Counted) -> None:
        self.marks.append(event.n)


class Room(Struct):
    """Its id is text, which must be kept as it is even where it looks like a UUID."""

    marks: list[int]
    id: str = ""
    version: int = 0

    @classmethod
    def create(cls, event: Built) -> Self:
        return cls([event.n])

    def apply(self, event: Built | Painted) -> "Room":
        return Room([*self.marks, event.n])


class Seating(Struct):
    marks: list[int] = []

    def apply(self, event: Opened | Claimed) -> None:
        self.marks.append(event.n)


@projection(Lifecycle.INLINE)
class Remarks:
    async def setup(self, connection: asyncpg.Connection) -> None:
        await connection.execute("CREATE TABLE IF NOT EXISTS remarks (stream_id text, version bigint, n bigint)")

    async def apply(self, event: Event[Noted | Amended], connection: asyncpg.Connection) -> None:
        await connection.execute(
            "INSERT INTO remarks VALUES ($1, $2, $3)", event.stream_id, event.version, event.data.n
        )


@document
@projection(Lifecycle.INLINE)
class SeatHistory(Struct):
    id: str
    marks: list[int] = []

    @staticmethod
    def identity(event: Claimed) -> list[str]:
        return event.seats

    def apply(self, event: Claimed) -> None:
        self.marks.append(event.n)


@document
@projection(Lifecycle.INLINE)
class TallyCopy(Struct):
    id: str
    marks: list[int] = []

    def apply(self, event: Counted) -> None:
        self.marks.append(event.n)


def configure(options: Options) -> None:
    options.forward_events(Painted)


AGGREGATES = {"account": Account, "invoice": Invoice, "tally": Tally, "room": Room}
STARTERS = {"account": Opened, "invoice": Issued, "tally": Counted, "room": Built}
FOLLOWERS = {"account": Noted, "invoice": Amended, "tally": Counted, "room": Painted}
