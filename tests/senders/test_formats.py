"""Messages composed from each format's description, or captured, sent through RabbitMQ to a worker."""

import base64
import gzip
import json
import zlib
from decimal import Decimal
from typing import Any

import pytest
from msgspec import Struct

from bus import Envelope, InvalidMessageException, Reply
from bus.model.envelope import decode_message
from bus.postgres.tables.dead_letters import LetterFilter, replay_letters
from bus.worker.worker import Worker
from tests.support.waiting import eventually

calls = []
failing = set()
TRACE = "00-6e0c63257de34c92bf9efcd03927272e-51b2a9d07c3e8f14-01"
PURGE = {"olderThanDays": 90, "dryRun": True}
BARE = json.dumps(PURGE).encode()
MASSTRANSIT = {"content_type": "application/vnd.masstransit+json"}
STRUCTURED = {"content_type": "Application/CloudEvents+JSON; charset=utf-8"}
PAST, FUTURE = "2020-01-01T00:00:00Z", "2100-01-01T00:00:00Z"


class Purge(Struct):
    older_than_days: int = 0
    dry_run: bool = False


class Audit(Struct):
    message_type: list[str]
    message: dict[str, Any]


class Relayed(Struct):
    specversion: str
    data: dict[str, Any]


class Note(Struct):
    message_type: str = ""
    message: str = ""


class Quote(Struct):
    price: Decimal


def handle(message: Purge, envelope: Envelope):
    if envelope.attempts in failing:
        raise ValueError
    calls.append((message, envelope))


def handle_audit(message: Audit, envelope: Envelope):
    calls.append((message, envelope))


def handle_relayed(message: Relayed, envelope: Envelope):
    calls.append((message, envelope))


def handle_note(message: Note, envelope: Envelope):
    calls.append((message, envelope))


def handle_quote(message: Quote, envelope: Envelope):
    calls.append((message, envelope))
    return Reply(str(message.price))


def masstransit(id="m", **more):
    types = ["urn:message:Ops:Unknown", "urn:message:Ops:Purge"]
    return json.dumps({"messageId": id, "messageType": types, "message": PURGE} | more).encode()


def event(id="7", **more):
    members = {"specversion": "1.0", "id": id, "source": "/ops", "type": "com.ops.purge", "data": PURGE} | more
    return json.dumps({key: value for key, value in members.items() if value is not None}).encode()


def binary(prefix, id, source="/ops"):
    attributes = {"specversion": "1.0", "id": id, "source": source, "type": "com.ops.purge"}
    return {"headers": {prefix + key: value for key, value in attributes.items()}}


def nservicebus(id, intent, type="Ops.Purge", **more):
    names = {"MessageId": id, "MessageIntent": intent, "EnclosedMessageTypes": f"{type}, Ops, Version=1.0.0.0"}
    return {f"NServiceBus.{key}": value for key, value in (names | more).items()}


def amqp_value(body, code=b"\xa1"):
    return b"\x00Sw" + code + bytes([len(body)]) + body


# These two are what Qpid Proton 0.39 became on RabbitMQ 3.10.8.
PROTON_SUBJECT = {"x-amqp-1.0-properties": b"\x00Ss\xc0\r\x04\xa1\x01a@@\xa1\x05Purge"}
PROTON_EVENT = {
    "x-amqp-1.0-app-properties": b"\x00St\xd1\x00\x00\x00f\x00\x00\x00\x08\xa1\x17cloudEvents_specversion\xa1\x031.0"
    b"\xa1\x0ecloudEvents_id\xa1\x017\xa1\x12cloudEvents_source\xa1\x02/s\xa1\x10cloudEvents_type\xa1\x05Purge",
    "x-amqp-1.0-properties": b"\x00SsE",
}
REBUS = {"rbs2-msg-type": "Ops.Purge, Ops", "rbs2-content-encoding": "gzip"}
SPRING = {"headers": {"__TypeId__": "com.ops.Purge"}}

# By the id that it must get: the `type` property, the body and the other properties.
PURGES = {
    "mt-1": (None, masstransit("mt-1"), MASSTRANSIT),
    "mt-2": ("Purge", masstransit("mt-2"), MASSTRANSIT),
    "mt-3": ("Purge", masstransit("mt-3"), {"content_type": "application/json"}),
    "mt-4": ("Quote", masstransit("mt-4"), {}),
    "mt-5": ("Purge", gzip.compress(masstransit("mt-5")), {}),
    "mt-6": ("Purge", masstransit("mt-6").decode().encode("utf-16"), {}),
    "mt-7": ("Purge", masstransit("mt-7", padding="x" * 200_000), {}),
    "mt-8": (None, BARE, {"headers": {"MT-MessageType": "urn:message:A:B;urn:message:Ops:Purge", "MessageId": "mt-8"}}),
    "/ops 1": (None, event("1"), STRUCTURED),
    "/ops 2": ("Purge", event("2", type="unheard.of"), STRUCTURED | {"message_id": "other"}),
    "/ops 3": ("Purge", event("3"), {"content_type": "application/json"}),
    "/ops 4": (None, event("4", data=None, data_base64=base64.b64encode(BARE).decode()), STRUCTURED),
    "/ops 5": (None, BARE, binary("ce-", "5") | {"message_id": "other"}),
    "/ops 6": (None, BARE, binary("cloudEvents_", 6)),
    "/ops a b": (None, BARE, binary("cloudEvents:", "a b")),
    "/ops%20a b": (None, BARE, binary("ce-", "b", "/ops a")),
    "as-released": ("Purge", BARE, binary("ce-", "8") | {"message_id": "as-released"}),
    "nsb": (None, BARE, {"headers": nservicebus("nsb", "Send")}),
    "rebus": (None, gzip.compress(BARE), {"headers": REBUS | {"rbs2-msg-id": "rebus"}}),
    "spring": (None, gzip.compress(BARE), SPRING | {"message_id": "spring", "content_encoding": "gzip:UTF-8"}),
    "members": ("Purge", gzip.compress(BARE[:9]) + gzip.compress(BARE[9:]), {"message_id": "members"}),
    "bare": ("Purge", zlib.compress(BARE, wbits=-15), {"message_id": "bare", "content_encoding": "deflate"}),
    "a": ("amqp-1.0", amqp_value(BARE), {"message_id": "a", "headers": PROTON_SUBJECT}),
    "b": ("binary", BARE, {"message_id": "b", "headers": PROTON_SUBJECT}),
    "c": ("amqp-1.0", amqp_value(gzip.compress(BARE), b"\xa0"), {"message_id": "c", "headers": PROTON_SUBJECT}),
    "/s 7": ("binary", BARE, {"headers": PROTON_EVENT}),
    "\\xff\0": ("Purge", BARE, {"headers": {"x-message-id": b"\xff\0"}}),
    "long" * 100: ("Purge", BARE, {"headers": {"x-message-id": "long" * 100}}),
}


@pytest.fixture
def inbound(service, rabbitmq_url, amqp, queue_name):
    """Makes a service, whose `publish` sends to its queue."""
    failing.clear()
    amqp.declare(queue := queue_name())

    def make(listen=None, **sections):
        made = service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue} | (listen or {})], **sections)
        made.publish = lambda type, body, properties: amqp.publish(queue, type, body, **properties)
        made.queue = queue
        return made

    return make


async def until_done(made):
    """Send a last message, and wait until the worker has finished it and all before it."""
    made.publish("Note", {"message": "last"}, {})
    await eventually(lambda: Note(message="last") in [message for message, _ in calls] and not made.in_hand)
    calls[:] = [call for call in calls if call[0] != Note(message="last")]


async def run(made, messages):
    async with Worker(made.client()) as worker:
        made.in_hand = worker.intake.in_flight
        for message in messages:
            made.publish(*message)
        await until_done(made)


def assert_each_purged_once():
    assert sorted(envelope.message_id for _, envelope in calls) == sorted(PURGES)
    assert [message for message, _ in calls] == [Purge(90, True)] * len(PURGES)


async def test_each_format_is_read_and_takes_effect_once(inbound, db):
    await run(inbound(), [*PURGES.values()] * 2)
    assert await db.fetch("SELECT error FROM dead_letters") == []
    assert_each_purged_once()


async def test_a_retry_and_a_replay_keep_the_bytes_and_the_id(inbound, db):
    failing.update({1, 2})
    made = inbound(on_error=[{"exception": "ValueError", "schedule": [0]}])
    async with made.worker() as bus:
        for message in PURGES.values():
            made.publish(*message)
        await eventually(lambda: db.fetchval("SELECT count(*) = $1 FROM dead_letters WHERE attempts = 2", len(PURGES)))
        kept = [row["body"] for row in await db.fetch("SELECT body FROM dead_letters")]
        assert sorted(kept) == sorted(body for _, body, _ in PURGES.values())
        failing.clear()
        await replay_letters(bus._node.database, LetterFilter())
        await eventually(lambda: len(calls) == len(PURGES))
    await run(made, PURGES.values())
    assert_each_purged_once()


async def test_a_parked_delivery_is_read_the_same(inbound, amqp):
    made = inbound()
    amqp.channel.confirm_delivery()
    for message in PURGES.values():
        made.publish(*message)
    tags = [amqp.channel.basic_get(made.queue)[0].delivery_tag for _ in PURGES]
    amqp.channel.basic_nack(tags[-1], multiple=True)  # A redelivery is parked before it runs.
    await run(made, PURGES.values())
    assert_each_purged_once()


async def test_a_release_that_knows_no_wrappers_refuses_a_stored_one(inbound):
    await run(inbound(), [PURGES["mt-3"], PURGES["/ops 3"]])
    assert len(calls) == 2
    for _, envelope in calls:
        with pytest.raises(InvalidMessageException, match="content encoding"):
            decode_message(Purge, envelope, 100)


async def test_a_message_that_looks_like_a_wrapper_is_left_whole(inbound):
    note = masstransit("4", messageType=["urn:message:Ops:Note"], message={"message": "hi", "messageType": "x"})
    sent = [
        ("Audit", masstransit(), {"message_id": "1"}),
        ("Relayed", event(), {"message_id": "2"}),
        ("Relayed", event(), STRUCTURED | {"message_id": "3"}),
        ("Note", note, MASSTRANSIT),
        ("Note", {"message": 'urn:message: "specversion"'}, {"message_id": "5"}),
    ]
    await run(inbound(), sent)
    assert {envelope.message_id: message for message, envelope in calls} == {
        "1": Audit(["urn:message:Ops:Unknown", "urn:message:Ops:Purge"], PURGE),
        "2": Relayed("1.0", PURGE),
        "3": Relayed("1.0", PURGE),
        "4": Note("x", "hi"),
        "5": Note(message='urn:message: "specversion"'),
    }


async def test_correlation_trace_and_expiry_carry_over(inbound, db):
    def lasting(id, sent):
        more = {"CorrelationId": "c", "TimeToBeReceived": "1.00:00:00", "TimeSent": f"{sent}-01-01 00:00:00:000000 Z"}
        return None, BARE, {"headers": nservicebus(id, "Send", **more) | {"traceparent": TRACE}}

    sent = [lasting("old", 2020), lasting("new", 2100)]
    for id, time in (("old", PAST), ("new", FUTURE)):
        more = {"correlationId": "c", "expirationTime": time, "headers": {"MT-Activity-Id": TRACE}}
        sent.append((None, masstransit(f"mt-{id}", **more), MASSTRANSIT))
        sent.append((None, event(id, correlationid="c", expirytime=time, traceparent=TRACE), STRUCTURED))
    await run(inbound(), sent)
    seen = {e.message_id: (e.correlation_id, e.headers["traceparent"], e.expires_at.year) for _, e in calls}
    assert seen == dict.fromkeys(["new", "mt-new", "/ops new"], ("c", TRACE, 2100))
    assert await db.fetch("SELECT error FROM dead_letters") == []


async def test_bad_input_is_a_dead_letter_that_says_why(inbound, db):
    refused = {
        "inflates past the limit of 100,000": ("Purge", gzip.compress(b" " * 100_001), {}),
        "cut short": ("Purge", gzip.compress(BARE)[:-4], {}),
        "cannot be inflated": ("Purge", gzip.compress(BARE) + b"junk", {}),
        "has no `message`": ("Purge", masstransit(message=None), MASSTRANSIT),
        "has no source": ("Purge", event(source=None), STRUCTURED),
        "not Base64": (None, event(data=None, data_base64="?"), STRUCTURED),
        "not a JSON object": ("Purge", b"[1]", STRUCTURED),
        "one message at a time": ("Purge", b"[]", {"content_type": "application/cloudevents-batch+json"}),
        "neither text nor bytes": ("amqp-1.0", b"\x00Sw\xc1\x01\x00", {"headers": PROTON_SUBJECT}),
        "`type_header`": (None, BARE, {"headers": {"x-amqp-1.0-properties": b"\x00Ss\xc0\xff"}}),
        "no handler for 'Other'": ("Other", b"{ }", SPRING),
    }
    await run(inbound(limits={"body_size": 100_000}), refused.values())
    errors = {row["body"]: row["error"] for row in await db.fetch("SELECT body, error FROM dead_letters")}
    assert not calls
    for words, (_, body, _) in refused.items():
        assert words in errors[body]


async def test_the_listener_names_a_type_that_the_message_does_not(inbound):
    sent = [
        (None, BARE, {}),
        (None, BARE, {"headers": {"__TypeId__": "java.util.HashMap"}}),
        (None, b'{"price": 0.10000000000000000001}', {"headers": {"kind": "quote"}}),
        ("Note", {}, {"headers": {"kind": "quote"}}),
    ]
    await run(inbound({"message": "Purge", "type_header": "kind"}), sent)
    handled = sorted((message for message, _ in calls), key=repr)  # They share no stream, so they have no order.
    assert handled == [Note(), Purge(90, True), Purge(90, True), Quote(Decimal("0.10000000000000000001"))]


async def test_a_routing_key_that_is_a_whole_name_is_the_type(inbound, amqp, queue_name, db):
    made = inbound()
    amqp.channel.exchange_declare(exchange := queue_name("exchange"), "fanout")
    amqp.channel.queue_bind(made.queue, exchange)
    for key in ("purge", "invoices.purge"):
        amqp.channel.basic_publish(exchange, key, BARE)
    await run(made, [])
    assert [message for message, _ in calls] == [Purge(90, True)]
    assert await db.fetchval("SELECT count(*) FROM dead_letters") == 1


async def test_nservicebus_gets_only_a_real_response_to_a_command(inbound, amqp, queue_name, db):
    amqp.declare(replies := queue_name("replies"))

    def sent(id, intent, type, body):
        return type, body, {"reply_to": replies, "message_id": id, "headers": nservicebus(id, intent, type)}

    unanswered = [
        sent("1", "Publish", "Ops.Purge", BARE),
        sent("2", "Send", "Ops.Purge", BARE),
        sent("3", "Publish", "Ops.Quote", {"price": 1}),
        sent("4", "Send", "Ops.Unknown", {}),
    ]
    made = inbound()
    await run(made, unanswered * 2)
    async with made.worker():
        made.publish(*sent("5", "Send", "Ops.Quote", {"price": 2}))
        await eventually(lambda: amqp.received(replies))
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM outbox"))
    assert [(properties.correlation_id, body) for properties, body in amqp.received(replies)] == [("5", "2")]
