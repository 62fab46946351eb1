"""A service that keeps rows with SQLAlchemy. `Run` plays whatever script a test has put in `scripts`."""

import enum
from collections.abc import AsyncIterator
from datetime import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID, uuid4

import asyncpg
from msgspec import Struct
from sqlalchemy import ARRAY, JSON, ForeignKey, create_mock_engine, func
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedAsDataclass, mapped_column, relationship

from bus import Event, Execute, Lifecycle, Options, Session, SideEffect, projection
from bus.http import post

scripts = {}


class Base(DeclarativeBase): ...


class Colour(enum.Enum):
    RED = 1
    GREEN = 2


class Item(Base):
    __tablename__ = "items"
    name: Mapped[str] = mapped_column(primary_key=True)
    stock: Mapped[int] = mapped_column(default=0)
    version: Mapped[int] = mapped_column()
    token: Mapped[UUID] = mapped_column(default=uuid4)
    price: Mapped[Decimal | None]
    colour: Mapped[Colour | None]
    plain: Mapped[Any] = mapped_column(JSON, nullable=True)
    binary: Mapped[Any] = mapped_column(JSONB, nullable=True)
    several: Mapped[Any] = mapped_column(ARRAY(JSONB, dimensions=1), nullable=True)
    parts: Mapped[list["Part"]] = relationship()
    __mapper_args__ = {"version_id_col": version}


class Part(Base):
    __tablename__ = "parts"
    id: Mapped[int] = mapped_column(primary_key=True)
    item: Mapped[str] = mapped_column(ForeignKey("items.name"))


class Label(MappedAsDataclass, Base):
    __tablename__ = "labels"
    id: Mapped[int] = mapped_column(primary_key=True, init=False)
    text: Mapped[str]
    changed: Mapped[datetime] = mapped_column(init=False, server_default=func.now(), onupdate=func.now())


def definitions():
    statements = []
    engine = create_mock_engine("postgresql+asyncpg://", lambda sql, *_, **__: statements.append(sql))
    Base.metadata.create_all(engine, checkfirst=False)
    return [str(sql.compile(dialect=engine.dialect)) for sql in statements]


class Happened(Struct):
    pass


class Run(Struct):
    name: str


class RunHandler:
    @post("/run")
    async def handle(self, command: Run, db: AsyncSession, connection: asyncpg.Connection, session: Session):
        session.events.append(command.name, Happened())
        return await scripts[command.name](db, connection)

    async def after_commit(self, command: Run) -> None:
        if late := scripts.get(f"after {command.name}"):
            await late()


class Shelf:
    def __init__(self, db):
        self.db = db


async def open_shelf(db: AsyncSession) -> AsyncIterator[Shelf]:
    async with db.begin():
        yield Shelf(db)
    await db.commit()


def configure(options: Options) -> None:
    options.provide(Shelf, open_shelf, per_message=True)


class Stock(SideEffect):
    def __init__(self, name):
        self.name = name

    def execute(self, db: AsyncSession) -> None:
        db.add(Item(name=self.name))


class Shelve(Struct):
    name: str


def handle_shelve(command: Shelve, shelf: Shelf, db: AsyncSession) -> None:
    assert shelf.db is db
    shelf.db.add(Item(name=command.name))


class Order(Struct):
    name: str


def handle_order(command: Order) -> Stock:
    return Stock(command.name)


class Restock(Struct):
    count: int


def handle_restock(command: Restock) -> Execute:
    return Execute("UPDATE items SET stock = stock + $1", command.count)


class Delivered(Struct):
    contents: str


@projection(Lifecycle.INLINE)
class Deliveries:
    async def apply(self, event: Event[Delivered], db: AsyncSession) -> None:
        db.add(item := Item(name=f"inline {event.stream_id}", binary=event.data.contents))
        await db.flush()
        await db.refresh(item)
        item.plain = [item.binary]


@projection(Lifecycle.ASYNC)
class LaterDeliveries:
    def apply(self, event: Event[Delivered], db: AsyncSession) -> None:
        db.add(Item(name=f"async {event.stream_id}"))
