"""What one release of a service knows, as other releases and other services see it."""

import hashlib

import msgspec
from msgspec import Struct

from bus.model.sender import Broker, Sender


class KnownMessage(Struct, frozen=True):
    names: list[str]
    """Its name, then the former ones."""
    handlers: list[str]
    id_members: list[str]
    """The members that name its streams."""
    needs_stream: bool = False
    """Whether each of its handlers requires a stream that exists, and so starts none."""


class KnownEvent(Struct, frozen=True):
    module: str
    fields: list[str]
    """Their stored keys."""
    is_written: bool
    """Whether an aggregate with streams of its own applies it. Otherwise it may be a copy, for reading another's."""

    def clashes_with(self, other: "KnownEvent") -> bool:
        ours, theirs = set(self.fields), set(other.fields)
        if self.is_written and other.is_written:
            return ours != theirs or self.module != other.module
        return not ((ours <= theirs and not self.is_written) or (theirs <= ours and not other.is_written))


class KnownAggregate(Struct, frozen=True):
    events: list[str]
    id_members: list[str]
    """The members of messages that name the streams it writes."""


class Release(Struct, frozen=True, kw_only=True):
    """It is stored as JSON, so a field may be added (with a default) but never renamed."""

    service: str
    messages: list[KnownMessage] = []
    events: list[str] = []
    """Every stored name that it can read."""
    shapes: dict[str, KnownEvent] = {}
    """The events that something applies, by stored name."""
    aggregates: dict[str, KnownAggregate] = {}
    """Those with streams of their own."""
    documents: dict[str, KnownEvent] = {}
    """The shape of each document class, as if it were an event that this service writes."""
    projections: dict[str, list[str]] = {}
    """The events that each takes, by its title."""
    sagas: list[str] = []
    broker: Broker = Broker()
    queues: list[str] = []
    """Those that it listens to."""
    routes: list[str] = []
    """The destinations of its routes, in their stored form."""
    broadcasts: list[list[str]] = []
    """The names of each @broadcast class that it has, and so may publish."""
    subscribed: list[str] = []
    exchange: str = ""
    """The one for those broadcasts."""

    @property
    def sender(self) -> Sender:
        return Sender(self.service, self.broker)

    def is_stranger_to(self, other: "Release") -> bool:
        """Whether both handle messages, and none in common."""
        ours, theirs = ({name for each in release.messages for name in each.names} for release in (self, other))
        return bool(ours and theirs) and ours.isdisjoint(theirs)

    @property
    def digest(self) -> str:
        return hashlib.blake2b(msgspec.json.encode(self), digest_size=12).hexdigest()
