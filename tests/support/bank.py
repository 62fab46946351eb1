"""An aggregate for tests, and quick ways to set one up and look at what was stored."""

import json

from msgspec import Struct


class Opened(Struct):
    balance: int = 0


class Credited(Struct):
    amount: int


class Account(Struct):
    balance: int
    id: str = ""
    version: int = 0

    @classmethod
    def create(cls, event: Opened):
        return cls(event.balance)

    def apply(self, event: Credited):
        self.balance += event.amount


class Notice(Struct):
    text: str


ROUTE = [{"message": "Notice", "queue": "out"}]


async def start(bus, aggregate, id, *events):
    async with bus.session() as session:
        session.events.start_stream(aggregate, id, *events)
        await session.save_changes()


async def open_account(bus, id="a", balance=0):
    await start(bus, Account, id, Opened(balance))


async def append(bus, id, *events):
    async with bus.session() as session:
        session.events.append(id, *events)
        await session.save_changes()


async def latest(bus, id="a", aggregate=Account, **options):
    async with bus.session() as session:
        return await session.events.fetch_latest(aggregate, id, **options)


async def history(bus, id="a"):
    async with bus.session() as session:
        return [event.data for event in await session.events.fetch_stream(id)]


async def notices(db):
    return [
        json.loads(body)["text"]
        for (body,) in await db.fetch("SELECT body FROM queued WHERE queue = 'out' ORDER BY id")
    ]


async def count(db, table):
    return await db.fetchval(f"SELECT count(*) FROM {table}")
