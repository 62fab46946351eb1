"""The service that wrote the dumps in this folder. Its names and stored shapes must not change."""

from typing import Annotated

import asyncpg
from msgspec import Struct

from bus import (
    BoundaryModel,
    Envelope,
    Event,
    Events,
    EventTagQuery,
    Lifecycle,
    NaturalKey,
    Reply,
    StartStream,
    Tag,
    UpdatedAggregate,
    WriteAggregate,
    on_error,
    projection,
    snapshot,
)

Reader = Annotated[str, Tag("reader")]
mended = False
"""While it is False, a Chore fails."""
chores = []


class Shelved(Struct):
    isbn: str
    title: str


class Lent(Struct):
    reader: Reader


@snapshot(Lifecycle.INLINE)
class Book(Struct):
    isbn: Annotated[str, NaturalKey()]
    title: str
    loans: int = 0

    @classmethod
    def create(cls, event: Shelved):
        return cls(event.isbn, event.title)

    def apply(self, event: Lent):
        self.loans += 1


class Loans(Struct):
    count: int = 0

    def apply(self, event: Lent):
        self.count += 1


class Shelve(Struct):
    book_id: str
    isbn: str
    title: str


class Lend(Struct):
    isbn: str
    reader: str


class Remind(Struct):
    reader: str


class CountLoans(Struct):
    reader: str


class Chore(Struct):
    name: str


def handle_shelve(command: Shelve) -> StartStream:
    return StartStream(Book, command.book_id, Shelved(command.isbn, command.title))


def handle_lend(command: Lend, book: Annotated[Book, WriteAggregate()]):
    return Events([Lent(command.reader)]), Remind(command.reader), UpdatedAggregate()


class CountLoansHandler:
    def load(self, command: CountLoans) -> EventTagQuery:
        return EventTagQuery.for_tag("reader", command.reader)

    def handle(self, command: CountLoans, loans: Annotated[Loans, BoundaryModel()]):
        return Reply(loans.count)


@on_error(TimeoutError, schedule=[100 * 365 * 86400 / 4])
def handle_chore(command: Chore, envelope: Envelope):
    if not mended:
        raise TimeoutError if command.name == "retried" else ValueError
    chores.append((command.name, envelope.attempts, envelope.headers.get("note")))


@projection(Lifecycle.ASYNC)
class LoanList:
    async def setup(self, connection: asyncpg.Connection):
        await connection.execute("CREATE TABLE IF NOT EXISTS loan_list (book text, reader text)")

    async def apply(self, event: Event[Lent], connection: asyncpg.Connection):
        await connection.execute("INSERT INTO loan_list VALUES ($1, $2)", event.stream_id, event.data.reader)
