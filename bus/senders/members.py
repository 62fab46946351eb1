"""The top level of a JSON wrapper. What it carries stays as bytes, so that no digit or repeated key is lost."""

from contextlib import suppress
from itertools import islice
from typing import Any

import msgspec
from msgspec import Raw

from bus.errors import InvalidMessageException

Members = dict[str, Raw]
"""By key in lower case."""

_decode = msgspec.json.Decoder(Members).decode
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


def members_of(body: bytes) -> Members:
    """Those that are null are left out."""
    try:
        return {key.lower(): raw for key, raw in _decode(body).items() if len(raw) != 4 or bytes(raw) != b"null"}
    except _UNREADABLE as error:
        raise InvalidMessageException(f"The wrapper is not a JSON object ({error}). Send one.") from None


def member(members: Members, key: str, kind: Any) -> Any:
    """None if it is missing or of another kind."""
    with suppress(KeyError, *_UNREADABLE):
        return msgspec.json.decode(members[key], type=kind)
    return None


def texts_of(members: Members) -> dict[str, str]:
    """The members that are strings or whole numbers, in no greater size or number than headers could have."""
    found = {key: member(members, key, str | int) for key, raw in islice(members.items(), 200) if len(raw) <= 8192}
    return {key: str(value) for key, value in found.items() if value is not None}
