"""What one release of a service knows, as other releases and other services see it."""

import hashlib

import msgspec
from msgspec import Struct


class KnownMessage(Struct, frozen=True):
    names: list[str]
    """Its name, then the former ones."""
    handlers: list[str]
    id_members: list[str]
    """The members that name its streams."""


class Release(Struct, frozen=True, kw_only=True):
    """It is stored as JSON, so a field may be added (with a default) but never renamed."""

    service: str
    messages: list[KnownMessage] = []
    events: list[str] = []
    """Every stored name that it can read."""

    @property
    def digest(self) -> str:
        return hashlib.blake2b(msgspec.json.encode(self), digest_size=12).hexdigest()
