"""A unit of work: the guards and the writes of one commit, as a value."""

import hashlib
from datetime import datetime
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from bus.errors import DuplicateNaturalKeyException
from bus.model.envelope import Destination, Envelope
from bus.model.events import StoredEvent

REROUTE = "(routing)"
"""In place of a subscriber, on a message that had no route: replaying it looks for one again."""


def message_key(message_id: str) -> bytes:
    """An id of any length and content, as 16 bytes that an index can hold."""
    return hashlib.blake2b(message_id.encode(errors="surrogatepass"), digest_size=16).digest()


class InboxKey(NamedTuple):
    message: bytes
    subscriber: str


class Handled(Struct, omit_defaults=True):
    """What the inbox remembers of a message: enough to show the tree of what it caused."""

    id: str
    type: str
    outcome: Literal["handled", "stopped", "rejected"] = "handled"
    detail: str | None = None
    cause: str | None = None
    trace: str | None = None
    streams: list[tuple[str, int, int]] = []
    """Stream id, then the first and last version appended."""
    sent: list[tuple[str, str]] = []
    """Message id and type."""


class InboxMark(NamedTuple):
    """Refuses the unit if the key is in the inbox, and puts it there for `keep` seconds (0: not at all)."""

    message: bytes
    subscriber: str
    keep: float
    record: str | None = None
    response: bytes | None = None


class StreamWrite(NamedTuple):
    """Refuses the unit unless the stream is at `expected`, and moves it to `version`."""

    stream_id: str
    aggregate: str | None
    expected: int
    version: int
    archive: bool


class BoundaryGuard(NamedTuple):
    """Refuses the unit if an event numbered above `after` has all the tags and one of the types."""

    tags: list[str]
    types: list[str] | None
    after: int


class KeyChange(NamedTuple):
    aggregate: str
    stream_id: str
    old: str | None
    new: str | None


class Snapshot(NamedTuple):
    stream_id: str
    aggregate: str
    fingerprint: str
    version: int
    state: str


class Message(NamedTuple):
    """A message to store: for now, or for `at`, or for `delay` seconds after the commit."""

    destination: Destination
    envelope: Envelope
    subscriber: str | None = None
    at: datetime | None = None
    delay: float | None = None

    @property
    def scheduled(self) -> bool:
        return self.at is not None or self.delay is not None

    @property
    def for_outbox(self) -> bool:
        return self.at is None and self.delay is None and self.destination.kind != "table"


class DeadLetter(NamedTuple):
    envelope: Envelope
    replay_to: str
    subscriber: str | None
    error_type: str
    error: str
    traceback: str | None = None


class UnitOfWork:
    def __init__(self) -> None:
        self.marks: list[InboxMark] = []
        self.streams: dict[str, StreamWrite] = {}
        self.boundaries: list[BoundaryGuard] = []
        self.events: list[tuple[StoredEvent, list[str] | None]] = []
        self.keys: dict[tuple[str, str], KeyChange] = {}
        self.snapshots: dict[tuple[str, str], Snapshot] = {}
        self.messages: list[Message] = []
        self.dead_letters: list[DeadLetter] = []
        self.states: dict[tuple[Any, str], Any] = {}
        """By aggregate type and stream, the state once this has committed. Not stored."""
        self.size = self.largest_event = 0

    @property
    def empty(self) -> bool:
        return not (self.marks or self.streams or self.boundaries or self.messages or self.dead_letters)

    @property
    def envelopes(self) -> list[Envelope]:
        return [message.envelope for message in self.messages] + [letter.envelope for letter in self.dead_letters]

    def change_key(self, change: KeyChange) -> None:
        if change.new and any((c.aggregate, c.new) == (change.aggregate, change.new) for c in self.keys.values()):
            raise DuplicateNaturalKeyException(
                f"The natural key {change.aggregate} {change.new!r} is given to two streams in one commit"
            )
        self.keys[change.aggregate, change.stream_id] = change

    def absorb(self, later: "UnitOfWork") -> None:
        """Take in a unit that was decided on the state which this one leaves."""
        for stream_id, write in later.streams.items():
            earlier = self.streams.get(stream_id)
            self.streams[stream_id] = write._replace(expected=earlier.expected) if earlier else write
        self.marks += later.marks
        self.boundaries += later.boundaries
        self.events += later.events
        self.messages += later.messages
        self.dead_letters += later.dead_letters
        self.keys |= later.keys
        self.snapshots |= later.snapshots
        self.states |= later.states
        self.size += later.size
        self.largest_event = max(self.largest_event, later.largest_event)

    def locks(self) -> tuple[list[str], list[str]]:
        """The names of what it checks, and of what it only adds to. The commit holds a lock on each."""
        checked = [stream_lock(stream_id) for stream_id in self.streams]
        checked += [inbox_lock(mark) for mark in self.marks]
        if self.keys:
            for change in self.keys.values():
                checked += [f"key:{change.aggregate}:{key}" for key in (change.old, change.new) if key]
        if self.boundaries:
            # An event that matches an item has every one of its tags, so any one of them is lock enough.
            checked += [f"tag:{guard.tags[0]}" for guard in self.boundaries]
        return checked, [f"tag:{tag}" for _, tags in self.events if tags for tag in tags]


def stream_lock(stream_id: str) -> str:
    return "stream:" + stream_id


def inbox_lock(mark: InboxMark) -> str:
    return f"inbox:{mark.message.hex()}{mark.subscriber}"
