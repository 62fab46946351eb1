"""The frames that we read and write ourselves, against pamqp and pika, and against junk."""

import asyncio
import random
import struct
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pamqp.frame
import pika.frame
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from pamqp.body import ContentBody
from pamqp.commands import Basic
from pamqp.commands import Channel as ChannelMethods
from pamqp.header import ContentHeader
from pamqp.heartbeat import Heartbeat

from bus.errors import InvalidMessageException
from bus.model.envelope import Destination, Envelope
from bus.rabbitmq.frames.decoding import decode_envelope
from bus.rabbitmq.frames.encoding import add_publish, encode_ack, encode_header, encode_route
from bus.rabbitmq.frames.tap import Tap, TappedChannel

NOW = datetime(2030, 1, 2, 3, 4, 5, tzinfo=UTC)
quick = settings(max_examples=100, derandomize=True, database=None, deadline=None)
short = st.text(min_size=1, max_size=30)
envelopes = st.builds(
    Envelope,
    message_id=short,
    message_type=short,
    body=st.binary(max_size=40),
    correlation_id=st.none() | short,
    causation_id=st.none() | short,
    reply_to=st.none() | short,
    headers=st.dictionaries(short.map("h".__add__), st.text(max_size=30), max_size=3),
    content_type=short,
    content_encoding=st.none() | short,
    expires_at=st.none() | st.datetimes(timezones=st.just(UTC)),
)


def header_by_pika(**properties):
    return pika.frame.Header(1, 0, pika.BasicProperties(**properties)).marshal()[7:-1]


def header_with_table(table):
    return struct.pack(">HHQHI", 60, 0, 0, 0x2020, len(table)) + table + b"\x01T"


@quick
@given(envelopes)
def test_an_envelope_survives_the_wire_and_pamqp_reads_the_same(envelope):
    header = encode_header(envelope, NOW.timestamp(), 4096)
    assert decode_envelope(header, envelope.body, None) == envelope

    theirs = ContentHeader()
    theirs.unmarshal(header)
    properties = theirs.properties
    for name in "message_id message_type correlation_id reply_to content_type content_encoding".split():  # noqa: SIM905
        assert getattr(properties, name) == getattr(envelope, name)
    assert properties.headers.items() >= envelope.headers.items()
    assert properties.headers.get("causation-id") == envelope.causation_id
    assert (theirs.body_size, properties.delivery_mode, properties.timestamp) == (len(envelope.body), 2, NOW)


@pytest.mark.parametrize("size", [0, 1, 4088, 4089, 10_000])
def test_a_publish_is_byte_for_byte_what_pika_sends(size):
    body = random.Random(size).randbytes(size)
    envelope = Envelope(message_id="é", message_type="T", body=body, expires_at=NOW + timedelta(seconds=2))
    frames = []
    header = encode_header(envelope, NOW.timestamp(), 4096)
    add_publish(frames, 7, encode_route(Destination("exchange", "x", "k")), header, body, 4096)

    properties = pika.BasicProperties(
        content_type="application/json",
        headers={"expires-at": "2030-01-02T03:04:07+00:00"},
        delivery_mode=2,
        expiration="2000",
        message_id="é",
        timestamp=int(NOW.timestamp()),
        type="T",
    )
    expected = [
        pika.frame.Method(7, pika.spec.Basic.Publish(exchange="x", routing_key="k", mandatory=True)),
        pika.frame.Header(7, size, properties),
        *(pika.frame.Body(7, body[at : at + 4088]) for at in range(0, size, 4088)),
    ]
    assert b"".join(frames) == b"".join(frame.marshal() for frame in expected)


@pytest.mark.parametrize("multiple", [False, True])
def test_an_ack_is_what_pamqp_sends(multiple):
    assert encode_ack(3, 2**40, multiple=multiple) == pamqp.frame.marshal(Basic.Ack(2**40, multiple), 3)


def test_scalar_headers_become_text_and_the_rest_is_dropped():
    kept = {"s": "é", "yes": True, "n": -5, "big": 2**40, "d": Decimal("1.25"), "raw": b"a\xff", "t": NOW}
    dropped = {
        "table": {"a": 1},
        "list": [1],
        "none": None,
        "x-delivery-count": 2,
        "x-first-death-queue": "q",
    }
    header = header_by_pika(headers=dropped | kept, priority=3, expiration="5", type="T", app_id="app")
    envelope = decode_envelope(header, b"", "q")
    assert envelope.message_type == "T"
    assert envelope.headers == {
        "s": "é",
        "yes": "true",
        "n": "-5",
        "big": str(2**40),
        "d": "1.25",
        "raw": "a\\xff",
        "t": NOW.isoformat(),
    }


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (b"b\xff", "-1"),
        (b"B\xff", "255"),
        (b"s\xff\xfe", "-2"),
        (b"u\xff\xfe", "65534"),
        (b"i\xff\xff\xff\xff", "4294967295"),
        (b"f" + struct.pack(">f", 0.1), "0.1"),
        (b"d" + struct.pack(">d", 0.1), "0.1"),
        (b"T" + struct.pack(">Q", 1_700_000_000_000_000), "1700000000000000"),
    ],
)
def test_field_types_of_other_clients(field, expected):
    envelope = decode_envelope(header_with_table(b"\x01a" + field + b"\x01zt\x00"), b"", None)
    assert envelope.headers == {"a": expected, "z": "false"}


def test_an_unknown_field_type_costs_only_the_rest_of_the_table():
    envelope = decode_envelope(header_with_table(b"\x01at\x01\x01b?junk"), b"", None)
    assert (envelope.headers, envelope.message_type) == ({"a": "true"}, "T")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2030-01-02T03:04:05Z", NOW),
        ("2030-01-02T04:04:05.0000000+01:00", NOW),
        ("2030-01-02T03:04:05", NOW),
        ("soon", None),
        ("9999-12-31T23:59:59-12:00", None),
    ],
)
def test_expiry_times(text, expected):
    assert decode_envelope(header_by_pika(headers={"expires-at": text}), b"", None).expires_at == expected


def test_no_damage_to_a_header_raises():
    chance = random.Random(1)
    headers = {"s": "text", "n": 7, "d": Decimal("1.5"), "t": NOW, "f": {"a": [1]}, "expires-at": str(NOW)}
    whole = header_by_pika(headers=headers, message_id="id", type="T", correlation_id="c", timestamp=1)
    for _ in range(10_000):
        damaged = bytearray(whole[: chance.randint(1, len(whole) * 2)])
        for _ in range(chance.randint(1, 5)):
            byte = chance.choice([chance.randrange(256), chance.choice(b"tbBsuIilfdDSATFVx")])
            damaged[chance.randrange(len(damaged))] = byte
        envelope = decode_envelope(bytes(damaged), b"body", "q")
        assert envelope.message_id and envelope.body == b"body"
        assert all(isinstance(value, str) for value in envelope.headers.values())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"message_id": "é" * 128}, "message id .* 256 bytes"),
        ({"correlation_id": "c" * 256}, "correlation id"),
        ({"headers": {"h" * 256: ""}}, "header name"),
        ({"headers": {"h": "v" * 5000}}, "Move the data into the body"),
        ({"headers": {"CC": "someone"}}, "Rename"),
    ],
)
def test_what_amqp_cannot_carry_is_refused_with_the_fix(change, reason):
    with pytest.raises(InvalidMessageException, match=reason):
        encode_header(replace(Envelope(message_id="1", message_type="T"), **change), 0, 4096)


class Recorder(TappedChannel):
    def __init__(self, number):
        super().__init__()
        self.number, self.seen = number, []

    def on_delivery(self, tag, redelivered, header, body):
        self.seen.append((tag, redelivered, body))

    def on_confirm(self, tag, multiple, accepted):
        self.seen.append((tag, multiple, accepted))


async def test_the_tap_sorts_interleaved_frames_however_the_stream_is_cut():
    others = [(Heartbeat(), 0), (Basic.QosOk(), 2)]
    frames = [
        (Basic.Deliver("tag", 1, True, "", "q"), 1),
        (Basic.Deliver("", 9, False, "x", ""), 2),
        (ContentHeader(body_size=4), 1),
        (ContentBody(b"a\xce"), 1),
        others[0],
        (ContentHeader(body_size=0), 2),
        (Basic.Deliver("unknown channel", 1, False, "", "q"), 3),
        (ContentHeader(body_size=0), 3),
        (ContentBody(b"cd"), 1),
        others[1],
        (Basic.Ack(5, True), 2),
        (Basic.Nack(6, False, True), 2),
    ]
    stream = b"".join(pamqp.frame.marshal(*frame) for frame in frames)
    for step in range(1, len(stream) + 1):
        tap = Tap()
        tap.channels = {1: Recorder(1), 2: Recorder(2)}
        for at in range(0, len(stream), step):
            tap.data_received(stream[at : at + step])
        tap.reader.feed_eof()
        assert tap.channels[1].seen == [(1, True, b"a\xcecd")]
        assert tap.channels[2].seen == [(9, False, b""), (5, True, True), (6, False, False)]
        assert await tap.reader.read() == b"".join(pamqp.frame.marshal(*frame) for frame in others)


async def test_a_close_reason_cut_inside_a_character_is_still_readable():
    tap = Tap()
    channel = tap.channels[1] = Recorder(1)
    tap.data_received(pamqp.frame.marshal(ChannelMethods.Close(404, "no ~", 60, 40), 1).replace(b"~", b"\xc3"))
    assert (channel.alive, channel.code, channel.reason) == (False, 404, "no \\xc3")
    assert pamqp.frame.unmarshal(await tap.reader.read(100))[2].reply_text == "no ?"


async def test_another_protocol_ends_the_connection_at_once():
    tap = Tap()
    tap.data_received(b"HTTP/1.1 400 Bad Request\r\n")
    await asyncio.wait_for(tap.lost, 1)
    assert "check the port" in tap.reason
