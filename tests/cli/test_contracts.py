"""The AsyncAPI and OpenAPI documents describe the bytes that are really sent."""

import pytest
from jsonschema import Draft7Validator, Draft202012Validator

from bus.http import asgi_app
from tests.support import shapes
from tests.support.fixtures import calling
from tests.support.waiting import eventually


def mistakes(draft, document, schema, body):
    for each in (schema, *document["components"]["schemas"].values()):
        draft.check_schema(each)
    validator = draft({"allOf": [schema], "components": document["components"]}, format_checker=draft.FORMAT_CHECKER)
    return [f"{error.json_path}: {error.message}" for error in validator.iter_errors(body)]


def followed(document, node):
    while "$ref" in node:
        path, node = node["$ref"].split("/")[1:], document
        for key in path:
            node = node[key]
    return node


@pytest.mark.parametrize("camel_case", [False, True])
async def test_asyncapi_accepts_what_is_sent(cli, service, rabbitmq_url, amqp, queue_name, camel_case):
    amqp.declare(queue := queue_name())
    names = [type(value).__name__ for value in shapes.VALUES]
    routes = [{"message": name, "queue": queue, "camel_case": camel_case} for name in names]
    sender = service([shapes.__name__], rabbitmq={"url": rabbitmq_url}, route=routes)
    async with sender.worker() as bus:
        for value in shapes.VALUES:
            await bus.send(value)
        await eventually(lambda: amqp.depth(queue) == len(names))
    sent = {properties.type: body for properties, body in amqp.received(queue)}

    document = cli(sender, "describe", "--asyncapi").json

    messages = [followed(document, each["messages"][0]) for each in document["operations"].values()]
    payloads = {message["name"]: message["payload"] for message in messages}
    found = {name: mistakes(Draft7Validator, document, payloads[name], sent[name]) for name in names}
    assert found == {name: [] for name in names}
    for name in ("Tuples", "Model"):
        for wrong in ([1.5], [1.5, "a"], [1.5, 2.5, 3.5]):
            body = sent[name] | {"onePair" if camel_case else "one_pair": wrong}
            assert mistakes(Draft7Validator, document, payloads[name], body)


def test_asyncapi_keeps_apart_a_queue_and_an_exchange_of_one_name(cli, service):
    places = [{"queue": "a.b"}, {"exchange": "a", "routing_key": "b"}, {"exchange": "a.b"}]
    routed = service([shapes.__name__], route=[{"message": "Tuples"} | place for place in places])

    document = cli(routed, "describe", "--asyncapi").json

    channels = [followed(document, each["channel"]) for each in document["operations"].values()]
    assert [channel["address"] for channel in channels] == ["a.b", "b", None]


async def test_openapi_accepts_what_is_answered_and_names_each_operation_once(service):
    async with service([shapes.__name__]).client() as bus, calling(asgi_app(bus)) as web:
        document = (await web.get("/openapi.json")).json()
        gets = {path: each["get"] for path, each in document["paths"].items() if "get" in each}
        for path, operation in gets.items():
            schema = operation["responses"]["200"]["content"]["application/json"]["schema"]
            assert mistakes(Draft202012Validator, document, schema, (await web.get(path)).json()) == []

    assert {path: operation["operationId"] for path, operation in gets.items()} == {
        "/order-items": "get_order_items",
        "/order/items": "get_order_items_3",
        "/order/items/2": "get_order_items_2",
        "/order_items": "get_order_items_4",
    }
    body = document["paths"]["/models/{as_digits}"]["post"]["requestBody"]["content"]["application/json"]["schema"]
    assert "one_pair" in body["required"]
    assert "as_digits" not in body["properties"]
