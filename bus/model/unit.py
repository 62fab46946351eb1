"""A unit of work: the guards and the writes of one commit, as a value."""

import hashlib
from collections.abc import Hashable, Sequence
from contextvars import Context
from datetime import datetime
from typing import Any, ClassVar, Literal, NamedTuple
from uuid import UUID

import msgspec
from msgspec import Struct

from bus.errors import ConcurrencyException
from bus.model.claims import Claim
from bus.model.envelope import Destination, Envelope
from bus.model.events import StoredEvent
from bus.model.execute import Execute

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
    """Left empty: whoever finds the entry has the id already. Older releases cannot read a record without it."""
    type: str
    outcome: Literal["handled", "stopped", "rejected"] = "handled"
    detail: str | None = None
    cause: str | None = None
    trace: str | None = None
    streams: list[tuple[str, int, int]] = []
    """Stream id, then the first and last version appended."""
    sent: list[tuple[str, str]] = []
    """Message id and type."""
    body: int | None = None
    """A checksum of the message, to notice when its id is used again for another."""


class StoredMark(NamedTuple):
    """An entry of the inbox."""

    token: int
    record: str | None
    response: bytes | None

    @property
    def handled(self) -> Handled | None:
        return msgspec.json.decode(self.record, type=Handled) if self.record else None


class InboxMark(NamedTuple):
    """Refuses the unit if the key is in the inbox, and puts it there for `keep` seconds (0: not at all)."""

    message: bytes
    subscriber: str
    keep: float
    record: str | None = None
    response: bytes | None = None


class StreamWrite(NamedTuple):
    """Refuses the unit unless the stream is at `expected` with this `stamp`, and moves it to `version`."""

    stream_id: str
    aggregate: str | None
    expected: int
    version: int
    archive: bool
    stamp: datetime | None


class StreamState(Struct, frozen=True):
    """A stream at one version. `state` is shared with the cache: never handed out, and changed only by its `claim`."""

    stream_id: str
    version: int = 0
    state: Any = None
    owner: str | None = None
    """The name of the aggregate that the stream is recorded under."""
    archived: bool = False
    stamp: datetime | None = None
    """The time of its last event. After a rollback or a restore, the same version can hold other events."""
    first_event: str | None = None
    """The stored name of its first event. Loaded only if `owner` does not settle whose stream it is."""
    weight: int = 0
    """The size of the JSON that it was built from. Its growth tells the cache when to weigh the state again."""
    claim: Claim | None = None
    """Whoever keeps `state` must keep this too. Only a large state has one."""

    def is_at(self, other: "StreamState") -> bool:
        return self.version == other.version and self.stamp == other.stamp


class Write(Struct, frozen=True):
    """Any row of a commit other than marks, streams, events and messages. Each subclass is a kind of write.

    The commit routine passes a kind's rows, as JSON, to the SQL functions `check_<kind>` and `write_<kind>`.
    """

    kind: ClassVar[str]
    ends_batch: ClassVar[bool] = False
    """Whether later decisions must wait until the commit has accepted it."""

    def identity(self) -> Hashable:
        """Within one commit, a write replaces an earlier one of the same kind and identity."""
        return id(self)

    def locks(self) -> list[str]:
        """The names of what it checks or changes. No other commit that names one of them runs at the same time."""
        return []

    def size(self) -> int:
        return 0

    @classmethod
    def refusal(cls, subject: str) -> Exception:
        """The error to raise when `check_<kind>` refuses the unit."""
        return ConcurrencyException(f"The {cls.kind} {subject} has changed since it was read")


class Message(NamedTuple):
    """A message to store: for now, or for `at`, or for `delay` seconds after the commit."""

    destination: Destination
    envelope: Envelope
    subscriber: str | None = None
    at: datetime | None = None
    delay: float | None = None
    token: int | None = None
    """What `cancel` knows a scheduled message by."""
    owner: str | None = None
    """A key in hex that scheduled messages share, to be cancelled together."""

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
    received_at: float | None = None
    """When the worker took it, by its monotonic clock. Messages do not always fail in the order that they arrive."""


class UnitOfWork(Struct, eq=False):
    marks: list[InboxMark] = []
    streams: dict[str, StreamWrite] = {}
    events: list[tuple[StoredEvent, list[str] | None]] = []
    """Each with its tags."""
    contexts: list[Context] = []
    """For each event, the context variables of the attempt that appended it."""
    messages: list[Message] = []
    dead_letters: list[DeadLetter] = []
    writes: dict[tuple[str, Hashable], Write] = {}
    """By kind and identity."""
    statements: list[Execute] = []
    callback_locks: Sequence[str] = ()
    """The names of what a write callback changes for it. The commit takes them along with its own."""
    states: dict[tuple[Any, str], StreamState] = {}
    """By aggregate type and stream, the state once this has committed. Not stored."""
    size: int = 0
    sender: UUID | None = None
    """The worker that is to publish its messages, if not this one: the reader of their command's queue."""
    took_transaction: bool = False
    """Set by a commit that could not go in a group."""
    parts: int = 0
    """How many units it has absorbed."""

    @property
    def empty(self) -> bool:
        return not (self.marks or self.streams or self.writes or self.messages or self.dead_letters or self.statements)

    @property
    def envelopes(self) -> list[Envelope]:
        return [message.envelope for message in self.messages] + [letter.envelope for letter in self.dead_letters]

    def add(self, write: Write) -> None:
        self.writes[write.kind, write.identity()] = write
        self.size += write.size()

    def absorb(self, later: "UnitOfWork") -> None:
        """Take in a unit that was decided on the state which this one leaves."""
        for stream_id, write in later.streams.items():
            earlier = self.streams.get(stream_id)
            self.streams[stream_id] = (
                write._replace(expected=earlier.expected, stamp=earlier.stamp) if earlier else write
            )
        self.marks += later.marks
        self.events += later.events
        self.contexts += later.contexts
        self.messages += later.messages
        self.dead_letters += later.dead_letters
        self.writes |= later.writes
        self.statements += later.statements
        self.parts += 1
        self.states |= later.states
        self.size += later.size
        self.sender = later.sender

    def locks(self) -> tuple[list[str], list[str]]:
        """The names of what it checks, and of what it only adds to. The commit holds a lock on each."""
        checked = [stream_lock(stream_id) for stream_id in self.streams]
        checked += [inbox_lock(mark) for mark in self.marks]
        for write in self.writes.values():
            checked += write.locks()
        added_to = [tag_lock(tag) for _, tags in self.events if tags for tag in tags]
        return checked, [*added_to, *self.callback_locks] if self.callback_locks else added_to


def tag_lock(tag: str) -> str:
    return "tag:" + tag


def stream_lock(stream_id: str) -> str:
    return "stream:" + stream_id


def inbox_lock(mark: InboxMark) -> str:
    return f"inbox:{mark.message.hex()}{mark.subscriber}"
