"""A request that cannot be read is told of all its bad fields at once."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Annotated, Generic, Literal, TypeVar
from uuid import UUID, uuid4

import pydantic
import pytest
from msgspec import Meta, Struct

from bus import WriteAggregate
from bus.http import asgi_app, get, post
from handlers.accounts.account import Account
from tests.support.fixtures import calling

T = TypeVar("T")
calls = []
Positive = Annotated[int, Meta(gt=0)]


class Line(Struct, rename="camel", forbid_unknown_fields=True):
    unit_price: Decimal
    count: Positive = 1

    def __post_init__(self):
        calls.append("line")
        if self.count == 13:
            raise ValueError("13 is unlucky")


class Card(Struct, tag=True):
    number: Annotated[str, Meta(min_length=4)]
    cvc: int


class Cash(Struct, tag=True): ...


class Box(Struct, Generic[T]):
    content: T


class Basket(Struct):
    shop: UUID
    name: str
    lines: Annotated[list[Line], Meta(max_length=100_000)] = []
    payment: Card | Cash | None = None
    extras: dict[str, Positive] = {}
    box: Box[int] | None = None
    size: tuple[int, str] = (0, "")


@dataclass
class Place:
    street: str
    floor: Positive


@dataclass
class Move:
    when: int
    places: list[Place] = field(default_factory=list)


class Part(pydantic.BaseModel):
    weight: float = pydantic.Field(gt=0)
    kind: Literal["a", "b"]


class Parcel(pydantic.BaseModel):
    depot: int = pydantic.Field(lt=10)
    code: str = pydantic.Field(min_length=3)
    either: int | list[int] = 0
    parts: list[Part]
    a: bool
    b: bool


class Search(Struct):
    shelf: int
    limit: Positive = 10


class Pay(Struct):
    account_id: str
    amount: int


@post("/baskets/{shop}")
def basket(body: Basket, rush: bool, copies: Positive = 1) -> None: ...
@post("/moves")
def move(body: Move) -> None: ...
@post("/parcels/{depot}")
def parcel(body: Parcel) -> None: ...
@get("/search")
def search(query: Search, page: int = 0) -> int: ...
@post("/pay")
def pay(body: Pay, account: Annotated[Account, WriteAggregate()]) -> None: ...


@pytest.fixture(autouse=True)
def _unhurried(monkeypatch):
    """The search for faults also ends by the clock, which would cut it short on a busy machine."""
    monkeypatch.setattr("bus.codec.faults._MOST_SECONDS", 60)


def places(response):
    assert (response.status_code, response.headers["content-type"]) == (400, "application/problem+json")
    assert all(each["detail"].endswith(".") for each in response.json()["errors"])
    return [f"{each['in']} {each['field']}".strip() for each in response.json()["errors"]]


async def test_every_part_of_a_request_is_reported(web):
    body = {
        "lines": [
            {"unit_price": "1.50"},
            {"unitPrice": "x", "count": 0, "colour": 1},
            {},
            {"UnitPrice": 1, "count": 13},
        ],
        "payment": {"type": "Card", "number": "1"},
        "extras": {"gift wrap": -1, "fine": "2"},
        "box": {"content": "many"},
        "size": ["wide", 1],
    }
    response = await web.post("/baskets/no-id?copies=0", json=body, headers={"idempotency-key": "", "if-match": "3"})
    assert places(response) == [
        *("header Idempotency-Key", "header If-Match", "query rush", "query copies"),
        *("body lines[1].unitPrice", "body lines[1].count", "body lines[1].colour", "body lines[2].unitPrice"),
        *("body lines[3]", "body payment.number", "body payment.cvc", "body extras['gift wrap']"),
        *("body box.content", "body size[0]", "body size[1]", "path shop", "body name"),
    ]
    assert "13 is unlucky" in response.text and "truncated" not in response.json()
    assert "Idempotency-Key" in response.json()["detail"]


async def test_dataclasses_models_queries_and_ids(web):
    moved = await web.post("/moves", json={"when": "soon", "places": [{"floor": 0}, 3]})
    assert places(moved) == ["body when", "body places[0].floor", "body places[0].street", "body places[1]"]

    body = {"code": "x", "either": {}, "parts": [{"weight": 0, "kind": "c"}, {"weight": "heavy"}], "a": 7}
    assert sorted(places(await web.post("/parcels/11", json=body))) == [
        *("body a", "body b", "body code", "body either", "body parts[0].kind", "body parts[0].weight"),
        *("body parts[1].kind", "body parts[1].weight", "path depot"),
    ]
    assert places(await web.get("/search?limit=0&page=1&page=2")) == ["query page", "query limit", "query shelf"]
    assert places(await web.post("/pay", json={"account_id": ""})) == ["body amount", "body account_id"]
    assert places(await web.post("/pay?account_id=a", json={"account_id": "b"})) == ["body account_id", "body amount"]


@pytest.mark.parametrize(
    "body", [b"{", b"[1]", b"\xff\xfe\xfd", b'{"name": NaN}', b'{"a":' + b"[" * 900 + b"]" * 900 + b"}"]
)
async def test_a_body_that_is_no_object_is_one_fault_beside_those_of_the_url(service, body):
    async with service().client() as bus, calling(asgi_app(bus)) as web:
        assert sorted(places(await web.post("/baskets/x", content=body))) == ["body", "path shop", "query rush"]


async def test_the_search_is_bounded_and_a_good_request_gets_none(web):
    async def send(lines):
        calls.clear()
        return await web.post(f"/baskets/{uuid4()}?rush=1", json={"name": "n", "lines": lines})

    many = await send([{}] * 5000)
    assert (len(places(many)), many.json()["truncated"]) == (50, True)

    late = await send([{"unitPrice": 1}] * 30_000 + [{}])
    assert (
        places(late) == ["body"] and late.json()["truncated"] and "lines[30000]" in late.json()["errors"][0]["detail"]
    )
    assert len(calls) <= 4 * 30_000 + 10_000

    assert (await send([{"unitPrice": 1}])).status_code == 204
    assert calls == ["line"]
