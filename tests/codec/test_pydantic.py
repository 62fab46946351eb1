"""Pydantic models as messages, events and HTTP bodies."""

import json
from decimal import Decimal
from typing import Annotated

import jsonschema_rs
from msgspec import Struct
from pydantic import BaseModel, Field, field_validator

from bus import Events, OutgoingMessages, ReadAggregate, Reply, WriteAggregate
from bus.http import get, post
from tests.support.waiting import eventually


class Line(BaseModel):
    sku: str = Field(alias="SKU")
    price: Decimal = Field(gt=0)

    @field_validator("sku")
    @classmethod
    def upper(cls, sku):
        return sku.upper()


class AddLine(BaseModel):
    basket_id: int = Field(gt=0)
    line: Line


class LineAdded(BaseModel):
    line: Line


class Total(BaseModel):
    amount: Decimal


class Basket(Struct):
    lines: list[Line] = []

    def apply(self, event: LineAdded):
        self.lines.append(event.line)


@post("/baskets/{basket_id}")
def handle(
    command: AddLine, basket: Annotated[Basket | None, WriteAggregate()]
) -> tuple[Events, OutgoingMessages, Reply]:
    total = Total(amount=sum(line.price for line in [*(basket.lines if basket else ()), command.line]))
    return Events([LineAdded(line=command.line)]), OutgoingMessages([total]), Reply(total)


@get("/baskets/{basket_id}")
def lines(basket: Annotated[Basket, ReadAggregate()]) -> list[Line]:
    return basket.lines


async def test_models_go_through_a_queue_the_store_and_out_again(service, rabbitmq_url, queue_name, amqp, db):
    shop = service(
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue_name("in")}],
        route=[{"message": "Total", "queue": queue_name("out")}],
    )
    amqp.declare(queue_name("out"))
    async with shop.worker() as bus:
        amqp.publish(queue_name("in"), "AddLine", {"basketId": 1, "line": {"sku": "tea", "price": 0}})
        amqp.publish(queue_name("in"), "AddLine", {"basketId": "1", "Line": {"SKU": "tea", "price": 1.10}})
        await eventually(lambda: amqp.received(queue_name("out")))
        total = await bus.invoke(AddLine(basket_id=1, line=Line(SKU="cup", price="2.25")), Total)
        assert total == Total(amount="3.35")
        assert "line.price" in await eventually(lambda: db.fetchval("SELECT error FROM dead_letters"))

    assert [body for _, body in amqp.received(queue_name("out"))] == [{"amount": "1.1"}, {"amount": "3.35"}]
    assert json.loads(await db.fetchval("SELECT data FROM events WHERE version = 2"))["line"]["sku"] == "CUP"
    async with shop.client() as fresh, fresh.session() as session:
        basket = await session.events.fetch_latest(Basket, 1)
    assert basket.lines == [Line(SKU="TEA", price="1.1"), Line(SKU="CUP", price="2.25")]


async def test_models_are_bodies_and_responses(web):
    added = await web.post(
        "/baskets/7",
        content='{"line": {"SKU": "tea", "price": 1.10000000000000000001}}',
        headers={"idempotency-key": "k"},
    )
    assert added.json() == {"amount": "1.10000000000000000001"}
    for path, price, named in [("/baskets/7", -1, "line.price"), ("/baskets/0", 1, "basket_id")]:
        refused = await web.post(path, json={"line": {"sku": "tea", "price": price}})
        assert refused.status_code == 400 and named in refused.json()["detail"]

    document = (await web.get("/openapi.json")).json()
    operations = document["paths"]["/baskets/{basket_id}"]

    def accepts(part, value):
        schema = part["content"]["application/json"]["schema"] | {"components": document["components"]}
        return jsonschema_rs.is_valid(schema, value)

    assert accepts(operations["get"]["responses"]["200"], (await web.get("/baskets/7")).json())
    assert accepts(operations["post"]["requestBody"], {"line": {"sku": "tea", "price": 1}})
    assert not accepts(operations["post"]["requestBody"], {"line": {"sku": "tea"}})
