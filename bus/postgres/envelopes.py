"""An envelope as two columns: its properties as JSON text, and its body untouched."""

import msgspec
from msgspec.structs import replace

from bus.model.envelope import Envelope

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Envelope).decode


def to_columns(envelope: Envelope) -> tuple[str, bytes]:
    return _encode(replace(envelope, body=b"")).decode(), envelope.body


def from_columns(properties: str, body: bytes) -> Envelope:
    return replace(_decode(properties), body=body)
