"""The real CloudEvents SDK, kombu and FastStream."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import kombu
import pytest
from cloudevents.core.bindings import rabbitmq as binding
from cloudevents.core.v1.event import CloudEvent
from faststream.rabbit import RabbitBroker
from jsonschema import Draft7Validator
from msgspec import Struct

from bus import Envelope, Reply
from bus.cli.asyncapi import document
from tests.support.waiting import eventually

calls = []
ORDER = {"order_id": UUID(int=5), "total": Decimal("12.50"), "at": datetime(2026, 3, 9, tzinfo=UTC)}
AS_TEXT = {key: str(value) for key, value in ORDER.items()}


class Placed(Struct):
    order_id: UUID
    total: Decimal
    at: datetime


def handle(event: Placed, envelope: Envelope):
    calls.append((event, envelope))
    return Reply(str(event.total))


@pytest.fixture
def queue(amqp, queue_name):
    amqp.declare(queue_name())
    return queue_name()


async def test_the_sdk_in_both_modes(service, rabbitmq_url, amqp, queue, db):
    async with service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue}]).worker():
        for source in ("/a", "/b"):
            for mode in (binding.to_binary_event, binding.to_structured_event):
                for id in (mode.__name__, "in both"):
                    attributes = {"id": id, "source": source, "type": "com.shop.placed"}
                    sent = mode(CloudEvent(attributes | {"datacontenttype": "application/json"}, AS_TEXT))
                    amqp.publish(queue, None, sent.body, headers=sent.headers, content_type=sent.content_type)
        await eventually(lambda: db.fetchval("SELECT count(*) >= 6 FROM inbox WHERE record IS NOT NULL"))
    ids = [f"{source} {id}" for source in ("/a", "/b") for id in ("in both", "to_binary_event", "to_structured_event")]
    assert sorted(envelope.message_id for _, envelope in calls) == ids
    assert [event for event, _ in calls] == [Placed(**ORDER)] * 6


async def test_kombu_and_faststream_with_their_defaults(service, rabbitmq_url, queue):
    async with service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue, "message": "Placed"}]).worker():
        with kombu.Connection(rabbitmq_url, transport_options={"confirm_publish": True}) as connection:
            for body in (AS_TEXT, ORDER):
                for compression in (None, "gzip"):
                    connection.Producer().publish(body, routing_key=queue, compression=compression)
        async with RabbitBroker(rabbitmq_url) as sender:
            await sender.publish(ORDER, queue)
        await eventually(lambda: len(calls) == 5)
    assert [event for event, _ in calls] == [Placed(**ORDER)] * 5


@pytest.mark.parametrize("camel_case", [False, True])
async def test_the_sdk_reads_what_is_sent_and_asyncapi_describes_it(service, rabbitmq_url, amqp, queue, camel_case):
    route = {"message": "Placed", "queue": queue, "format": "cloudevents", "camel_case": camel_case}
    async with service(rabbitmq={"url": rabbitmq_url}, route=[route], service={"name": "my shop"}).worker() as bus:
        await bus.send(Placed(**ORDER), message_id="p-1", expires_in=timedelta(hours=1))
        [(properties, body)] = await eventually(lambda: amqp.received(queue))
        components = document(bus._application)["components"]
    sent = binding.RabbitMQMessage(properties.headers, properties.content_type, json.dumps(body).encode())
    event = binding.from_rabbitmq_event(sent)
    assert (event.get_id(), event.get_source(), event.get_type()) == ("p-1", "/my%20shop", "Placed")
    assert event.get_data()["orderId" if camel_case else "order_id"] == AS_TEXT["order_id"]
    assert properties.type is None

    [described] = [each for each in components["messages"].values() if "contentType" in each]
    assert described["contentType"] == properties.content_type
    assert "expirytime" in body and body.keys() <= described["payload"]["properties"].keys()
    validator = Draft7Validator(described["payload"] | {"components": components})
    validator.validate(body)
    assert not validator.is_valid(body["data"]) and not validator.is_valid(body | {"data": {}})


async def test_the_bus_reads_its_own_cloudevents(service, broker, queue):
    sections = {"rabbitmq": {"url": broker}} if broker else {}
    route = {"message": "Placed", "queue": queue, "format": "cloudevents"}
    async with service(listen=[{"queue": queue}], route=[route], **sections).worker() as bus:
        await bus.send(Placed(**ORDER), message_id="p-1")
        [(event, envelope)] = await eventually(lambda: calls)
    assert (event, envelope.message_id) == (Placed(**ORDER), "/test p-1")


async def test_a_remote_invoke_may_be_a_cloudevent(service, rabbitmq_url, queue):
    route = {"message": "Placed", "queue": queue, "format": "cloudevents"}
    caller = service(source="pass", rabbitmq={"url": rabbitmq_url}, route=[route])
    async with service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue}]).worker(), caller.client() as bus:
        assert await bus.invoke(Placed(**ORDER), message_id="p-1") == "12.50"
    assert [envelope.message_id for _, envelope in calls] == ["/test p-1"]
