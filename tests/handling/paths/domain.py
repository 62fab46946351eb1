"""The events, aggregates, projection and outgoing messages of the service that every path runs."""

from typing import Annotated, NewType

import asyncpg
from msgspec import Struct

from bus import Event, Lifecycle, NaturalKey, Tag, broadcast, document, projection, snapshot


class Notice(Struct):
    about: str
    text: object


@broadcast
class Announced(Struct):
    """It has no route. Another service subscribes to it."""

    about: str


class Unrouted(Struct):
    about: str


class Receipt(Struct):
    balance: int


class Opened(Struct, omit_defaults=True):
    large: bool = False


class Moved(Struct):
    amount: int


class Spoilt(Struct):
    """Account cannot apply it."""


class Flagged(Struct):
    """It is forwarded."""

    about: str


class Scored(Struct):
    """It has an inline projection."""

    points: int


class Labelled(Struct):
    label: Annotated[str, Tag("label")]


class Account(Struct, dict=True):
    balance: int = 0
    version: int = 0

    @classmethod
    def create(cls, event: Opened):
        account = cls()
        if event.large:  # Enough objects for events to be applied in place. They are in no response.
            account.padding = (0,) * 100
        return account

    def apply(self, event: Moved):
        self.balance += event.amount

    def apply_spoilt(self, event: Spoilt):
        self.balance = -999
        raise ArithmeticError


class Filled(Struct):
    litres: int


@snapshot(Lifecycle.INLINE)
class Tank(Struct):
    fills: list[int] = []

    def apply(self, event: Filled):
        self.fills.append(event.litres)


Number = NewType("Number", str)


class Numbered(Struct):
    number: Number


class Paid(Struct):
    pass


class Invoice(Struct):
    number: Annotated[Number, NaturalKey()]
    payments: int = 0

    @classmethod
    def create(cls, event: Numbered):
        return cls(event.number)

    def apply(self, event: Numbered):
        self.number = event.number

    def apply_paid(self, event: Paid):
        self.payments += 1


class Booked(Struct):
    room: Annotated[str, Tag("room", aggregate="Room")]
    guest: Annotated[str, Tag("guest")]


class Room(Struct):
    guests: int = 0

    def apply(self, event: Booked):
        self.guests += 1


class Stays(Struct):
    count: int = 0

    def apply(self, event: Booked):
        self.count += 1


@projection(Lifecycle.INLINE)
class Scores:
    async def setup(self, connection: asyncpg.Connection):
        """Handlers write their own rows to the same table."""
        await connection.execute("CREATE TABLE IF NOT EXISTS notes (id serial, about text, note text)")

    async def apply(self, event: Event[Scored], connection: asyncpg.Connection):
        note = f"{event.data.points} points at version {event.version}"
        await connection.execute("INSERT INTO notes (about, note) VALUES ($1, $2)", event.stream_id, note)
        if event.data.points < 0:
            raise OverflowError


class Voted(Struct):
    """It feeds a document, whatever its stream."""

    poll: str
    votes: int


@document
@projection(Lifecycle.INLINE)
class Poll(Struct):
    id: str
    votes: list[int] = []
    revision: int = 0

    @staticmethod
    def identity(event: Voted):
        return event.poll

    def apply(self, event: Voted):
        if event.votes < 0:
            raise OverflowError
        self.votes.append(event.votes)


STARTED_BY = {Opened: Account, Filled: Tank, Numbered: Invoice, Booked: Room}
