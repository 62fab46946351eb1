"""From the bytes that arrived to the message's own JSON.

An envelope keeps the body as it came. Its `content_encoding` lists the layers around the JSON, innermost first, as
in "masstransit, gzip". A release that does not know a layer refuses that encoding, so it cannot misread a stored one.
"""

import re

from msgspec.structs import replace

from bus.codec.lenient import declared_charset
from bus.model.envelope import Envelope
from bus.senders import amqp1, cloudevents, kombu, masstransit
from bus.senders.compression import compression_of, inflate
from bus.senders.members import members_of
from bus.text.unicode import decode_text

KOMBU = "kombu"
COMPRESSIONS = frozenset({"gzip", "x-gzip", "deflate", "zlib"})
_LAYERS = {*COMPRESSIONS, amqp1.ENCODED_BODY, cloudevents.NAME, masstransit.NAME, KOMBU}


def payload_of(envelope: Envelope, limit: int) -> Envelope:
    """A recognised envelope with the inflated, unwrapped JSON as its body. For reading: store only the original.

    It raises InvalidMessageException, also past `limit` bytes. Call it off the event loop if `size_of` is large.
    """
    if envelope.content_encoding is None:
        return envelope
    layers, charset = layers_of(envelope)
    if not layers:
        return envelope
    envelope = replace(envelope, content_encoding=charset)
    for layer in reversed(layers):
        envelope = without(layer, envelope, limit)
    return envelope


def layers_of(envelope: Envelope) -> tuple[list[str], str | None]:
    """The layers, and the rest of the content encoding. Spring writes "gzip:UTF-8" or "gzip, UTF-8"."""
    words = [word.strip() for word in re.split("[,:]", envelope.content_encoding or "")]
    if not (layers := [word.lower() for word in words if word.lower() in _LAYERS]):
        return [], envelope.content_encoding
    return layers, ", ".join(word for word in words if word.lower() not in _LAYERS) or None


def may_inflate(envelope: Envelope) -> bool:
    """Whether reading it may be far more work than its length suggests."""
    if envelope.content_encoding is None and envelope.body.startswith(b"{"):
        return False
    if envelope.message_type == amqp1.ENCODED_BODY or compression_of(envelope.body):
        return True
    return not COMPRESSIONS.isdisjoint(layers_of(envelope)[0])


def without(layer: str, envelope: Envelope, limit: int) -> Envelope:
    if layer in COMPRESSIONS:
        return replace(envelope, body=inflate(envelope.body, limit))
    if layer == amqp1.ENCODED_BODY:
        return replace(envelope, body=amqp1.body_in(envelope.body))
    if layer == KOMBU:
        return replace(envelope, body=kombu.untagged(envelope.body))
    content = cloudevents.content if layer == cloudevents.NAME else masstransit.content
    body, content_type = content(members_of(utf_8(envelope)))
    return replace(envelope, body=body, content_type=content_type, content_encoding=None)


def utf_8(envelope: Envelope) -> bytes:
    charset = declared_charset(envelope.content_type, envelope.content_encoding)
    if charset is None and envelope.body.startswith(b'{"'):
        return envelope.body
    return decode_text(envelope.body, charset=charset).encode()
