"""The document that every path stores, and its handlers."""

from typing import Annotated

from msgspec import Struct

from bus import (
    Bus,
    Delete,
    Entity,
    Envelope,
    Events,
    HandlerContinuation,
    Indexed,
    Insert,
    Reply,
    Save,
    Session,
    WriteAggregate,
    document,
)
from bus.http import post
from tests.handling.paths.domain import Account, Moved, Notice


@document
class Shelf(Struct):
    id: str
    label: Annotated[str | None, Indexed(unique=True)] = None
    books: int = 0
    revision: int = 0


Loaded = Annotated[Shelf, Entity()]
Maybe = Annotated[Shelf | None, Entity()]


class Build(Struct):
    id: str
    label: str | None = None
    new_id: str | None = None


@post("/Build")
def handle_build(command: Build, _in_line: Maybe):
    return Insert(Shelf(command.new_id or command.id, command.label)), Notice(command.id, "built")


class Shelve(Struct):
    id: str
    books: int


@post("/Shelve")
def handle_shelve(command: Shelve, shelf: Loaded):
    shelf.books += command.books
    if command.books < 0:
        raise LookupError
    return Save(shelf), Reply(shelf) if command.books else HandlerContinuation.STOP


class Scrap(Struct):
    id: str


@post("/Scrap")
def handle_scrap(command: Scrap, shelf: Loaded):
    return Delete(shelf)


class BuyBook(Struct):
    id: str
    price: int


@post("/BuyBook")
def handle_buy_book(command: BuyBook, shelf: Loaded, account: Annotated[Account, WriteAggregate()]):
    shelf.books += 1
    return Save(shelf), Events([Moved(-command.price)]), Notice(command.id, account.balance)


class Relabel(Struct):
    id: str
    old: str
    new: str


@post("/Relabel")
async def handle_relabel(command: Relabel, _in_line: Maybe, session: Session):
    found = await session.documents.find(Shelf, {"label": command.old})
    for shelf in found.items:
        shelf.label = command.new
        session.documents.save(shelf)
    return Reply(len(found.items))


class Jostle(Struct):
    id: str


@post("/Jostle")
async def handle_jostle(command: Jostle, shelf: Loaded, bus: Bus, envelope: Envelope):
    if envelope.attempts == 1:
        await bus.invoke(Shelve(command.id, 100))
    shelf.books += 1
    return Save(shelf), Notice(command.id, shelf.books)
