"""Publishes and acks as AMQP frames, so that a whole batch is one write to the socket."""

import struct
from datetime import UTC

from bus.errors import InvalidMessageException
from bus.model.envelope import Destination, Envelope, former_names
from bus.rabbitmq.frames import decoding
from bus.senders import cloudevents

METHOD, HEADER, BODY, HEARTBEAT = 1, 2, 3, 8
FRAME_START = struct.Struct(">BHI")
FRAME_END = b"\xce"
FRAME_OVERHEAD = FRAME_START.size + len(FRAME_END)

_CONTENT_START = struct.Struct(">HHQH").pack
_ACK = struct.Struct(">BHIHHQ?c").pack
_ALWAYS_SENT = (
    decoding.CONTENT_TYPE
    | decoding.HEADERS
    | decoding.DELIVERY_MODE
    | decoding.MESSAGE_ID
    | decoding.TIMESTAMP
    | decoding.TYPE
)
_PERSISTENT = b"\x02"
# The broker closes the channel over a very long expiration. The expires-at header still carries the time.
_MAX_EXPIRATION = 2**32 - 1


def encode_ack(channel: int, tag: int, *, multiple: bool) -> bytes:
    return _ACK(METHOD, channel, 13, 60, 80, tag, multiple, FRAME_END)


def encode_route(destination: Destination, *, mandatory: bool = True) -> bytes:
    """The payload of the basic.publish frame, which is the same for a whole batch."""
    if destination.kind == "exchange":
        route = _short_string(destination.name, "exchange name") + _short_string(destination.routing_key, "routing key")
    else:
        route = b"\0" + _short_string(destination.name, "queue name")
    # A reply need not be routable: its requester may have left, and 3.10 returns a direct reply that it delivered.
    mandatory = mandatory and destination.kind != "reply"
    return struct.pack(">HHH", 60, 40, 0) + route + bytes([mandatory])


def encode_header(envelope: Envelope, now: float, frame_max: int) -> bytes:
    """The payload of the content header frame. Raises InvalidMessageException if AMQP cannot carry it."""
    flags = _ALWAYS_SENT
    headers = envelope.headers
    if envelope.causation_id is not None:
        headers = {**headers, decoding.CAUSATION_ID: envelope.causation_id}
    expiration = b""
    if (expires_at := envelope.expires_at) is not None:
        if expires_at.tzinfo is None:
            expires_at = expires_at.replace(tzinfo=UTC)
        headers = {**headers, decoding.EXPIRES_AT: expires_at.isoformat()}
        left = max(0, round((expires_at.timestamp() - now) * 1000))
        if left <= _MAX_EXPIRATION:
            flags |= decoding.EXPIRATION
            expiration = _short_string(str(left), "expiration")

    parts = [b"", _short_string(envelope.content_type or "application/json", "content type")]
    if envelope.content_encoding is not None:
        flags |= decoding.CONTENT_ENCODING
        parts.append(_short_string(envelope.content_encoding, "content encoding"))
    parts += _table(headers, former_names(envelope)), _PERSISTENT
    if envelope.correlation_id is not None:
        flags |= decoding.CORRELATION_ID
        parts.append(_short_string(envelope.raw_correlation_id or envelope.correlation_id, "correlation id"))
    if envelope.reply_to is not None:
        flags |= decoding.REPLY_TO
        parts.append(_short_string(envelope.reply_to, "reply address"))
    parts += (
        expiration,
        _short_string(envelope.message_id, "message id"),
        int(now).to_bytes(8),
        _short_string(envelope.message_type, "message type"),
    )
    if envelope.content_type == cloudevents.CONTENT_TYPE:
        # With a type, a reader that knows no CloudEvents would take the wrapper for the message.
        flags &= ~decoding.TYPE
        parts.pop()
    parts[0] = _CONTENT_START(60, 0, len(envelope.body), flags)
    header = b"".join(parts)
    # A header cannot span frames, and the broker answers an oversized frame by dropping the connection.
    if len(header) > frame_max - FRAME_OVERHEAD:
        raise InvalidMessageException(
            f"The headers and properties take {len(header)} bytes, but RabbitMQ allows "
            f"{frame_max - FRAME_OVERHEAD}. Move the data into the body."
        )
    return header


def add_publish(out: list[bytes], channel: int, route: bytes, header: bytes, body: bytes, frame_max: int) -> None:
    start = FRAME_START.pack
    out += start(METHOD, channel, len(route)), route, FRAME_END
    out += start(HEADER, channel, len(header)), header, FRAME_END
    step = frame_max - FRAME_OVERHEAD
    for at in range(0, len(body), step):
        piece = body[at : at + step]
        out += start(BODY, channel, len(piece)), piece, FRAME_END


def _table(headers: dict[str, str], further_keys: list[str]) -> bytes:
    parts: list[bytes] = []
    if further_keys:  # RabbitMQ routes by these too, gives each queue one copy, and removes the header.
        items = b"".join(b"S" + len(key).to_bytes(4) + key for key in map(str.encode, further_keys))
        parts += b"\x03BCC", b"A", len(items).to_bytes(4), items
    for name, value in headers.items():
        if name in ("CC", "BCC"):
            raise InvalidMessageException(f"RabbitMQ keeps the header {name} for routing. Rename it.")
        raw = value.encode("utf-8", "backslashreplace")
        parts += _short_string(name, "header name"), b"S", len(raw).to_bytes(4), raw
    table = b"".join(parts)
    return len(table).to_bytes(4) + table


def _short_string(value: str | bytes, what: str) -> bytes:
    raw = value if isinstance(value, bytes) else value.encode("utf-8", "backslashreplace")
    if len(raw) > 255:
        raise InvalidMessageException(
            f"The {what} {value[:40]!r}... takes {len(raw)} bytes, but AMQP allows 255. Shorten it."
        )
    return len(raw).to_bytes() + raw
