"""kombu writes a Decimal, a UUID or a time as an object that names its type."""

import re
from uuid import UUID

TELLTALE = b'"__type__"'
# This cannot match inside a string, where each quote has a backslash before it.
_TAGGED = re.compile(
    rb'\{"__type__": ?"(?:decimal|datetime|date|time|uuid)", ?"__value__": ?'
    rb'(?:("[^"\\]{0,1000}")|\{"hex": ?"([0-9a-f]{32})"\})\}'
)


def untagged(body: bytes) -> bytes:
    return _TAGGED.sub(lambda found: found[1] or f'"{UUID(found[2].decode())}"'.encode(), body)
