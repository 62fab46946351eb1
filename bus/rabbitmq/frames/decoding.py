"""From a delivery's content header to an Envelope, whatever the sender put in it.

pamqp raises on a name that is not UTF-8 or a timestamp in microseconds. That drops the connection, the
broker delivers the same message again, and the queue never moves. Nothing here raises.
"""

import struct
from datetime import UTC, datetime
from decimal import Decimal

from bus.model.envelope import Envelope, new_id
from bus.senders import amqp1
from bus.senders.facts import time_in
from bus.senders.headers import ROUTING_KEY, message_id

CAUSATION_ID = "causation-id"
EXPIRES_AT = "expires-at"

# The flag of each property in wire order, and the size of those that have a fixed one.
CONTENT_TYPE, CONTENT_ENCODING, HEADERS, DELIVERY_MODE, PRIORITY = 0x8000, 0x4000, 0x2000, 0x1000, 0x0800
CORRELATION_ID, REPLY_TO, EXPIRATION, MESSAGE_ID, TIMESTAMP, TYPE = 0x400, 0x200, 0x100, 0x80, 0x40, 0x20
_ORDER = [1 << bit for bit in range(15, 4, -1)]
_SIZES = {DELIVERY_MODE: 1, PRIORITY: 1, TIMESTAMP: 8}

_FORMATS = {"b": "b", "B": "B", "s": "h", "u": "H", "I": "i", "i": "I", "l": "q", "L": "q", "d": "d"}
_NUMBERS = {ord(kind): struct.Struct(">" + code) for kind, code in _FORMATS.items()}
_LENGTH = struct.Struct(">I").unpack_from

# The broker adds these headers about one delivery. They are dropped, being wrong if the message is sent on.
_BROKER_HEADERS = ("x-death", "x-first-death-", "x-last-death-", "x-delivery-count", "x-acquired-count")
_NO_TYPE = {"", *amqp1.PLACEHOLDERS}
_AMQP_1_SECTIONS = {amqp1.PROPERTIES, amqp1.APPLICATION_PROPERTIES}


def decode_text(raw: bytes) -> str:
    return raw.decode("utf-8", "backslashreplace")


def decode_routing_key(method: bytes) -> str:
    """`method` is the payload of a basic.deliver frame."""
    at = 5 + method[4] + 9  # Past the consumer tag, the delivery tag and a flag.
    at += 1 + method[at]  # Past the exchange.
    return decode_text(method[at + 1 : at + 1 + method[at]])


def decode_envelope(header: bytes, body: bytes, queue: str | None, deliver: bytes = b"") -> Envelope:
    """`header` and `deliver` are the payloads of its frames. If the header is cut short, what came before counts."""
    found: dict[int, str] = {}
    raw: dict[int, bytes] = {}
    headers: dict[str, str] = {}
    flags = int.from_bytes(header[12:14])
    at = 14
    try:
        for flag in _ORDER:
            if not flags & flag:
                continue
            if flag in _SIZES:
                at += _SIZES[flag]
            elif flag == HEADERS:
                start = at + 4
                at = start + _LENGTH(header, at)[0]
                headers = _decode_table(header[start:at])
            else:
                start = at + 1
                at = start + header[at]
                if at <= len(header):
                    raw[flag] = header[start:at]
                    found[flag] = raw[flag].decode("utf-8", "backslashreplace")
    except (IndexError, struct.error):
        pass
    if deliver and found.get(TYPE, "") in _NO_TYPE:
        headers[ROUTING_KEY] = decode_routing_key(deliver)
    return Envelope(
        message_id=found.get(MESSAGE_ID) or (headers and message_id(headers)) or new_id(),
        message_type=found.get(TYPE, ""),
        body=body,
        correlation_id=found.get(CORRELATION_ID) or None,
        causation_id=headers.pop(CAUSATION_ID, None) or None,
        reply_to=found.get(REPLY_TO) or None,
        content_type=found.get(CONTENT_TYPE) or None,
        content_encoding=found.get(CONTENT_ENCODING) or None,
        expires_at=time_in(headers.pop(EXPIRES_AT)) if EXPIRES_AT in headers else None,
        headers=headers,
        queue=queue,
        raw_correlation_id=_if_binary(raw.get(CORRELATION_ID) or raw.get(MESSAGE_ID, b"")) if REPLY_TO in raw else None,
    )


def _if_binary(raw: bytes) -> bytes | None:
    """None if the bytes survive as text in PostgreSQL."""
    return raw if b"\0" in raw or decode_text(raw).encode() != raw else None


def _decode_table(table: bytes) -> dict[str, str]:
    headers: dict[str, str] = {}
    at = 0
    try:
        while at < len(table):
            end = at + 1 + table[at]
            name = decode_text(table[at + 1 : end])
            value, at = _decode_value(table, table[end], end + 1)
            if value is not None and at <= len(table) and not name.startswith(_BROKER_HEADERS):
                headers[name] = value
                if name in _AMQP_1_SECTIONS:  # Read here, since as text its bytes cannot be told apart.
                    headers = amqp1.headers_in(name, table[end + 5 : at]) | headers
    except (IndexError, ValueError, struct.error):
        pass  # The next field cannot be found, but the table's length still leads to the next property.
    return headers


def _decode_value(table: bytes, kind: int, at: int) -> tuple[str | None, int]:
    """A field as text, or None if it is not a scalar, and where the next field starts."""
    if kind in b"SxAF":
        end = at + 4 + _LENGTH(table, at)[0]
        return (decode_text(table[at + 4 : end]) if kind in b"Sx" else None), end
    if number := _NUMBERS.get(kind):
        return str(number.unpack_from(table, at)[0]), at + number.size
    match chr(kind):
        case "t":
            return ("true" if table[at] else "false"), at + 1
        case "f":
            return format(struct.unpack_from(">f", table, at)[0], ".7g"), at + 4
        case "D":
            scale, digits = struct.unpack_from(">Bi", table, at)
            return str(Decimal(f"{digits}e-{scale}")), at + 5
        case "T":
            (seconds,) = struct.unpack_from(">Q", table, at)
            try:
                return datetime.fromtimestamp(seconds, UTC).isoformat(), at + 8
            except (ValueError, OverflowError, OSError):
                return str(seconds), at + 8
        case "V" | "\0":
            return None, at
    raise ValueError("unknown field type")
