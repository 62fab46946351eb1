"""The parts of an AMQP 1.0 message that RabbitMQ passes on still in that protocol's encoding."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from bus.errors import InvalidMessageException

ENCODED_BODY = "amqp-1.0"
"""The `type` that RabbitMQ gives a message whose body it left encoded."""
PLACEHOLDERS = (ENCODED_BODY, "binary")
"""Types that RabbitMQ makes up. Version 3.10 gives the second to a body of data."""
PROPERTIES, APPLICATION_PROPERTIES = "x-amqp-1.0-properties", "x-amqp-1.0-app-properties"
SUBJECT, EXPIRY = "x-amqp-1.0-subject", "x-amqp-1.0-absolute-expiry-time"

_PLACES = {0: "x-message-id", 3: SUBJECT, 5: "x-correlation-id", 8: EXPIRY}
_DATA, _VALUE, _FOOTER = 0x75, 0x77, 0x78
# The first hex digit of a type's code gives the width of its value, or from 0xA on the width of its length.
_WIDTHS = {0x4: 0, 0x5: 1, 0x6: 2, 0x7: 4, 0x8: 8, 0x9: 16, 0xA: 1, 0xB: 4, 0xC: 1, 0xD: 4, 0xE: 1, 0xF: 4}
_MALFORMED = (LookupError, ValueError, OverflowError, OSError)


def headers_in(name: str, section: bytes) -> dict[str, str]:
    """What one of the two headers above holds, as headers. Nothing if it is malformed."""
    with suppress(*_MALFORMED):
        _, code, content, _ = _section(section, 0)
        items, at = [], _WIDTHS[code >> 4]
        while at < len(content):
            code, raw, at = _value(content, at)
            items.append(_text(code, raw))
        pairs: Any = zip(items[::2], items[1::2], strict=False)
        if name == PROPERTIES:
            pairs = ((_PLACES.get(place), item) for place, item in enumerate(items))
        return {key: value for key, value in pairs if key and value is not None}
    return {}


def body_in(sections: bytes) -> bytes:
    parts, at = [], 0
    with suppress(*_MALFORMED):
        while at < len(sections):
            kind, code, raw, at = _section(sections, at)
            if kind in (_DATA, _VALUE) and code >> 4 in (0xA, 0xB):
                parts.append(raw)
            elif kind != _FOOTER and (kind, code) != (_VALUE, 0x40):  # That pair is a body of null.
                break
        else:
            return b"".join(parts)
    raise InvalidMessageException("The AMQP 1.0 body is neither text nor bytes. Send JSON, as a string or as data.")


def _section(data: bytes, at: int) -> tuple[int, int, bytes, int]:
    if data[at] != 0:
        raise ValueError("not a section")
    _, kind, at = _value(data, at + 1)
    return int.from_bytes(kind[-8:]), *_value(data, at)


def _value(data: bytes, at: int) -> tuple[int, bytes, int]:
    """A value's type code, its bytes, and where the next starts."""
    code, start = data[at], at + 1
    end = start + _WIDTHS[code >> 4]
    if code >= 0xA0:
        start, end = end, end + int.from_bytes(data[start:end])
    if end > len(data):
        raise ValueError("cut short")
    return code, data[start:end], end


def _text(code: int, raw: bytes) -> str | None:
    """Spelt as RabbitMQ 4 spells it."""
    if code >> 4 in (0xA, 0xB):
        return raw.decode("utf-8", "backslashreplace")
    if code in (0x43, 0x44, 0x50, 0x52, 0x53, 0x60, 0x70, 0x80):
        return str(int.from_bytes(raw))
    if code in (0x51, 0x54, 0x55, 0x61, 0x71, 0x81):
        return str(int.from_bytes(raw, signed=True))
    if code == 0x83 and any(raw):  # Some clients write a time that is not set as zero.
        with suppress(*_MALFORMED):
            return datetime.fromtimestamp(int.from_bytes(raw, signed=True) / 1000, UTC).isoformat()
    return UUID(bytes=raw).urn if code == 0x98 else None
