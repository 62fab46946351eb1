"""An envelope as two columns: its properties as JSON text, and its body untouched."""

import msgspec
from msgspec.structs import replace

from bus.model.envelope import Envelope

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Envelope).decode
STAMP = """CASE WHEN starts_with(envelope, '{"sender":"') THEN split_part(envelope, '"', 4) ELSE '' END"""
"""SQL for a row's `Sender.stamp`. It is empty if an older release stored the row."""


def stamped_columns(envelope: Envelope, stamp: str, owner: str | None = None) -> tuple[str, bytes]:
    """The sender is kept in the JSON, where older workers ignore it, and carry it along when they move the row."""
    properties, body = to_columns(envelope)
    owned = f'"owner":"{owner}",' if owner else ""
    return f'{{"sender":"{stamp}",{owned}{properties[1:]}', body


def to_columns(envelope: Envelope) -> tuple[str, bytes]:
    return _encode(replace(envelope, body=b"")).decode(), envelope.body


def from_columns(properties: str, body: bytes) -> Envelope:
    return replace(_decode(properties), body=body)
