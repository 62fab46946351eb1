"""`session.events.append` gets the checks that a handler's events get, and reaches the same streams."""

import asyncio
from dataclasses import dataclass
from typing import Annotated
from uuid import UUID

import asyncpg
import pytest
from msgspec import Struct

from bus import Archived, BusException, DuplicateNaturalKeyException, NaturalKey
from bus.features.projections.rebuild import rebuild, targets
from tests.support.bank import Account, Credited, Opened, append, count, history, latest, open_account, start

ID = UUID("0a1b2c3d-0000-4000-8000-00000000abcd")


class Remarked(Struct):
    pass


class Placed(Struct):
    pass


class Divided(Struct):
    by: int


class Order(Struct):
    id: UUID | None = None
    share: float = 1

    @classmethod
    def create(cls, event: Placed):
        return cls()

    def apply(self, event: Divided):
        self.share /= event.by


class Raised(Struct):
    pass


class Ticket(Struct):
    id: int = 0

    @classmethod
    def create(cls, event: Raised):
        return cls()

    def apply(self, event: Raised): ...


@dataclass(frozen=True)
class Plate:
    text: str


class Registered(Struct):
    plate: Plate
    engine: UUID


class Car(Struct):
    plate: Annotated[Plate, NaturalKey()]

    @classmethod
    def create(cls, event: Registered):
        return cls(event.plate)


class Built(Struct):
    serial: UUID


class Engine(Struct):
    serial: Annotated[UUID, NaturalKey()]

    @classmethod
    def create(cls, event: Built):
        return cls(event.serial)


@dataclass(frozen=True)
class Wrapped:
    text: str


async def test_an_event_that_cannot_start_its_aggregate_is_refused(bus, db):
    with pytest.raises(BusException, match="Account cannot start from Credited, and stream 'a' does not exist"):
        await append(bus, "a", Credited(1))
    assert await count(db, "events") == 0
    await append(bus, "audit", Remarked(), Credited(1))
    await append(bus, "audit", Credited(2))
    assert len(await history(bus, "audit")) == 3


@pytest.mark.parametrize("begun_by", ["start_stream", "append", "the same commit"])
async def test_an_event_that_apply_cannot_take_is_refused(bus, service, begun_by):
    if begun_by != "the same commit":
        await (append(bus, ID, Placed()) if begun_by == "append" else start(bus, Order, ID, Placed()))
    async with service().client() as cold:
        with pytest.raises(ZeroDivisionError):
            await append(cold, ID, *[Placed()] * (begun_by == "the same commit"), Divided(0))
    assert Divided(0) not in await history(bus, ID)


async def test_a_stream_that_already_fails_to_load_can_still_be_closed(bus, service, db):
    await open_account(bus)
    await db.execute("UPDATE events SET type = 'Unknown'")
    async with service().client() as cold:
        await append(cold, "a", Archived("spoilt"))
    assert await db.fetchval("SELECT archived FROM streams")


@pytest.mark.parametrize("spelling", [str(ID).upper(), ID.hex, f"{{{ID}}}", f"urn:uuid:{ID}", Wrapped(ID.hex.upper())])
async def test_every_spelling_of_an_id_reaches_one_stream(bus, db, spelling):
    async with bus.session() as session:
        session.events.append(spelling, Placed())
        session.events.append(ID, Divided(2))
        session.events.append(spelling, Remarked())
        assert (await session.events.fetch_latest(Order, spelling)).share == 0.5
        await session.save_changes()
    await append(bus, spelling, Divided(2))
    await append(bus, spelling, Archived())
    assert await history(bus, spelling) == [Placed(), Divided(2), Remarked(), Divided(2), Archived()]
    assert await db.fetchval("SELECT array_agg(id) FROM streams") == [str(ID)]


async def test_text_ids_that_look_like_another_aggregates_stay_apart(bus, db):
    await append(bus, "007", Raised())
    await append(bus, "007", Opened())
    await append(bus, "007", Credited(1))
    await append(bus, "0007", Remarked())
    await open_account(bus, "8")
    await append(bus, "08", Remarked())
    assert dict(await db.fetch("SELECT id, version FROM streams")) == {"7": 2, "007": 2, "8": 1, "08": 1}


async def test_a_natural_key_names_its_stream_everywhere(bus):
    await start(bus, Car, "c", Registered(Plate("X-1"), ID))
    await append(bus, Plate("X-1"), Archived())
    assert await history(bus, Plate("X-1")) == await history(bus, "c") == [Registered(Plate("X-1"), ID), Archived()]
    await append(bus, "e", Remarked(), Built(ID))
    assert await latest(bus, ID.hex.upper(), Engine, natural_key=True) == Engine(ID)


async def test_appends_race_safely_on_connections_with_no_transaction(bus, postgres_url):
    await open_account(bus)

    async def credit(connection):
        for _ in range(10):
            async with bus.session(connection=connection) as session:
                session.events.append("a", Credited(1))
                await session.save_changes()
        await connection.close()

    await asyncio.gather(*[credit(await asyncpg.connect(postgres_url)) for _ in range(4)])
    assert (await latest(bus, aggregate=Account)).balance == 40


INVOICES = """
from typing import Annotated
from msgspec import Struct
from bus import NaturalKey

class Issued(Struct):
    number: str

class Renumbered(Struct):
    number: str

class Noted(Struct):
    pass

class Notes(Struct):
    def apply(self, event: Issued | Renumbered | Noted): ...

class Invoice(Struct):
    number: {number}

    @classmethod
    def create(cls, event: Issued):
        return cls(event.number)

    def apply(self, event: Renumbered):
        self.number = event.number
"""


def code_of(bus):
    return type(
        "Code",
        (),
        {cls.__name__: cls for cls in (*bus._application.catalog.events, *bus._application.catalog.aggregates)},
    )


@pytest.mark.parametrize("through_a_view", [False, True])
async def test_a_key_declared_later_is_kept_on_a_stream_that_append_began(service, db, through_a_view):
    async with service(source=INVOICES.format(number="str")).client() as bus, bus.session() as session:
        await append(bus, "i", code_of(bus).Issued("1"))
        if through_a_view:
            (await session.events.fetch_for_writing(code_of(bus).Notes, "i")).append(code_of(bus).Noted())
            await session.save_changes()
    async with service(source=INVOICES.format(number="Annotated[str, NaturalKey()]")).client() as bus:
        code = code_of(bus)
        for target in targets(bus._application):
            await rebuild(bus._node, target, lambda *_: None)
        await append(bus, "i", code.Renumbered("2"))
        with pytest.raises(DuplicateNaturalKeyException):
            await append(bus, "j", code.Issued("2"))
    assert dict(await db.fetch("SELECT key, stream_id FROM natural_keys")) == {"2": "i"}


async def test_a_natural_key_that_leads_nowhere_does_not_become_a_stream(bus, db):
    with pytest.raises(BusException, match="No stream has the natural key 'X-1'"):
        await append(bus, Plate("X-1"), Archived())
    assert await count(db, "streams") == 0
    await append(bus, Plate("X-1"), Registered(Plate("X-1"), ID))
    assert await history(bus, "X-1") == [Registered(Plate("X-1"), ID)]


class Logged(Struct):
    pass


class Summary(Struct):
    id: UUID | None = None

    def apply(self, event: Logged): ...


async def test_a_class_that_only_applies_an_event_does_not_dictate_its_streams_id(bus):
    for _ in range(2):
        await append(bus, "log", Logged())
    assert await history(bus, "log") == [Logged(), Logged()]
