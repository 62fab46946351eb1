"""Documents that another release has stored, with more or fewer fields than today's classes."""

import json
from dataclasses import dataclass, field
from uuid import UUID, uuid4

import pytest
from msgspec import Struct
from pydantic import BaseModel, ConfigDict
from structlog.testing import capture_logs

from bus import InvalidMessageException, Lifecycle, document, projection
from tests.support.ledger import append


class Line(Struct):
    sku: str
    count: int = 1


class Stamp(Struct, frozen=True):
    mark: int


class Address(BaseModel):
    street: str


@dataclass
class Parcel:
    lines: list[Line]


@document
class Cart(Struct):
    id: str
    lines: list[Line] = []
    parcels: dict[str, Parcel] = {}
    address: Address | None = None
    stamps: frozenset[Stamp] = frozenset()
    revision: int = 0


@document
class Loose(BaseModel):
    model_config = ConfigDict(extra="allow")
    id: str


@dataclass
class Label:
    code: UUID = field(default_factory=uuid4)


@document
@dataclass
class Crate:
    id: str
    label: Label
    token: UUID = field(default_factory=uuid4)
    size: int = 1


class Picked(Struct):
    pass


@document
@projection(Lifecycle.INLINE)
class Picking(Struct):
    id: str
    line: Line

    @classmethod
    def create(cls, event: Picked):
        return cls("", Line("tea"))

    def apply(self, event: Picked) -> None:
        self.line.count += 1


def line(sku, count=1, **more):
    return {"sku": sku, "count": count, **more}


STAMPS = [{"mark": n, "ink": n} for n in (5, 3, 9, 1, 7)]
CART = {
    "lines": [line("tea", tax=1), line("cup", tax=2), line("cup", tax=3), line("pot", tax=4)],
    "parcels": {"p": {"lines": [line("jar", tax=5)], "weight": 1.5}},
    "address": {"street": "High", "floor": 2},
    "stamps": STAMPS,
}


@pytest.fixture
async def bus(service):
    async with service().client() as bus:
        yield bus


async def put(db, type, **body):
    await db.execute(
        "INSERT INTO documents (type, id, body) VALUES ($1, 'a', $2)", type, json.dumps({"id": "a"} | body)
    )


async def stored(db):
    return json.loads(await db.fetchval("SELECT body FROM documents"))


async def test_the_unknown_fields_of_an_inner_record_stay_with_it(bus, db):
    await put(db, "Cart", **CART)
    async with bus.session() as session:
        cart = await session.documents.load(Cart, "a")
        _, first, second, _ = cart.lines
        cart.lines = [Line("new"), Line("pot"), second, first]
        cart.parcels["p"].lines[0].count = 2
        for count in (8, 9):
            second.count = count
            session.documents.save(cart)
            await session.save_changes()
    body = await stored(db)
    assert body["lines"] == [line("new"), line("pot", tax=4), line("cup", 9, tax=3), line("cup", tax=2)]
    assert body["parcels"] == {"p": {"lines": [line("jar", 2, tax=5)], "weight": 1.5}}
    assert body["address"] == CART["address"]
    assert {each["mark"]: each["ink"] for each in body["stamps"]} == {n: n for n in (1, 3, 5, 7, 9)}


async def test_an_instance_from_elsewhere_keeps_those_of_equal_records(bus, db):
    await put(db, "Cart", **CART, note="top")
    async with bus.session() as session:
        session.documents.save(Cart("a", [Line("pot")], address=Address(street="Low"), revision=1))
        await session.save_changes()
    body = await stored(db)
    assert (body["lines"], body["address"], body["note"]) == ([line("pot", tax=4)], {"street": "Low"}, "top")


async def test_a_projection_keeps_them_too_and_a_misfit_names_the_rebuild(bus, db):
    await append(bus, "a", Picked())
    await db.execute("UPDATE documents SET body = $1", json.dumps({"id": "a", "line": line("tea", tax=1)}))
    await append(bus, "a", Picked())
    assert (await stored(db))["line"] == line("tea", 2, tax=1)
    await db.execute("UPDATE documents SET body = '{}'")
    async with bus.session() as session:
        with pytest.raises(InvalidMessageException, match="or run `bus rebuild Picking`"):
            await session.documents.load(Picking, "a")


async def test_an_extra_that_a_model_drops_does_not_come_back(bus, db):
    await put(db, "Loose", secret=1, other=2)
    async with bus.session() as session:
        loose = await session.documents.load(Loose, "a")
        del loose.secret
        session.documents.save(loose)
        await session.save_changes()
    assert await stored(db) == {"id": "a", "other": 2}


async def test_a_new_field_whose_default_varies_gets_one_warning(bus, db):
    await put(db, "Crate", label={})
    with capture_logs() as logs:
        for _ in range(2):
            async with bus.session() as session:
                await session.documents.load(Crate, "a")
    warned = [each["event"].split()[0] for each in logs if "changes from load to load" in each["event"]]
    assert warned == ["Crate.token", "Label.code"]
