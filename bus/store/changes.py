"""What one unit of work has read and means to write, until it is staged."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from bus.codec.clone import clone
from bus.errors import BusException, ConcurrencyException, InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.envelope import Envelope
from bus.model.results import Outgoing
from bus.model.streams import EventStream
from bus.model.unit import DeadLetter, InboxKey, Message, StreamState, Write, stream_lock
from bus.postgres.loader import StoredMark
from bus.postgres.transaction import Transaction
from bus.store.cache import StreamRef
from bus.store.store import Store
from bus.telemetry.logs import log


class OpenStream:
    def __init__(self, stream_id: str) -> None:
        self.id = stream_id
        self.version: int | None = None
        """None until it is loaded."""
        self.owner: str | None = None
        """The name of the aggregate that it is recorded under."""
        self.archived = False
        self.weight = 0
        self.states: dict[AggregateType, Any] = {}
        """At `version`. Shared with the cache, so never changed and never handed out."""
        self.handles: dict[AggregateType, EventStream[Any]] = {}
        self.started_as: AggregateType | None = None
        self.bound_to: AggregateType | None = None
        """The aggregate of the tag that led a boundary's event here."""
        self.decided_on = False
        """Whether user code has seen its state, which makes a change by another writer a conflict."""
        self.always_check = False

    def copy_of(self, aggregate: AggregateType, state: Any, version: int) -> Any:
        """A private copy of a state. None means that the aggregate is missing."""
        if state is not None:
            return clone(state)
        if version and not aggregate.creators and not self.belongs_to_another(aggregate):
            return aggregate.blank(self.id, version)
        return None

    def state_as(self, aggregate: AggregateType) -> StreamState:
        return StreamState(self.id, self.version or 0, self.states[aggregate], self.owner, self.archived, self.weight)

    def belongs_to_another(self, aggregate: AggregateType) -> bool:
        return self.owner is not None and self.owner not in aggregate.names


class Append(NamedTuple):
    stream: OpenStream
    event: object
    name: str
    data: bytes


class Changes:
    def __init__(self, store: Store, transaction: Transaction | None = None) -> None:
        self.store = store
        self.transaction = transaction
        self.cause: Envelope | None = None
        self.closed = False
        self.settled = False
        """Whether a send from its handler now gets a commit of its own: after the commit, or in `finally_`."""
        self.streams: dict[str, OpenStream] = {}
        self.appends: list[Append] = []
        self.writes: list[Write] = []
        self.messages: list[Message] = []
        self.dead_letters: list[DeadLetter] = []

    async def begin(self) -> Transaction:
        if self.transaction is None:
            begun = await self.store.storage.begin()
            if self.transaction is None:
                self.transaction = begun
            else:  # Another task of this unit was quicker.
                await begun.rollback()
        return self.transaction

    async def rollback(self) -> None:
        if self.transaction is not None and not self.transaction.callers:
            transaction, self.transaction = self.transaction, None
            await transaction.rollback()

    async def lock(self, refs: Sequence[StreamRef]) -> None:
        """All at once, since taking them one by one in the order of use could deadlock."""
        if not self.store.storage.has_other_writers:
            return
        transaction = await self.begin()
        ids = [ref.id for ref in refs if not ref.by_key]
        if keys := [ref for ref in refs if ref.by_key]:
            found, _ = await self.store.aggregates.read(keys, (), transaction)
            ids += [latest.stream_id for latest in found if latest.stream_id]
        await transaction.lock([stream_lock(stream_id) for stream_id in ids])

    async def load(
        self, refs: Sequence[StreamRef], inbox: Sequence[InboxKey] = ()
    ) -> tuple[list[OpenStream | None], dict[InboxKey, StoredMark]]:
        """Read streams and inbox marks in one round trip. An unknown natural key has no stream."""
        if not self.store.indexes_are_declared:
            await self.store.declare_indexes()
        found, marks = await self.store.aggregates.read(refs, inbox, self.transaction)
        pairs = zip(refs, found, strict=False)
        return [self.open_at(ref.aggregate, latest) if latest.stream_id else None for ref, latest in pairs], marks

    def open_at(self, aggregate: AggregateType | None, latest: StreamState) -> OpenStream:
        """Open a stream at a state that was loaded, cached, or left by the command before."""
        stream = self.open(latest.stream_id)
        if stream.version != latest.version:
            if stream.version is not None and self._is_pinned(stream):
                raise ConcurrencyException._of_stream(stream.id, stream.version, latest.version, fixed=False)
            stream.version, stream.owner, stream.archived = latest.version, latest.owner, latest.archived
            stream.states = {}
        if aggregate is not None:
            stream.states[aggregate], stream.weight = latest.state, latest.weight
        return stream

    def _is_pinned(self, stream: OpenStream) -> bool:
        """Whether a decision already rests on the version that was loaded."""
        appended = stream.decided_on and any(append.stream is stream for append in self.appends)
        return bool(appended or stream.handles or stream.started_as)

    def open(self, stream_id: str) -> OpenStream:
        if (stream := self.streams.get(stream_id)) is None:
            stream = self.streams[stream_id] = OpenStream(stream_id)
        return stream

    def for_writing(
        self, stream: OpenStream | None, aggregate: AggregateType, id: object, expected: int | None
    ) -> EventStream[Any]:
        """`id` is the stream's id as the user gave it, or None if the stream was sought by its key."""
        version = (stream.version or 0) if stream else 0
        if expected is not None and expected != version:
            name = stream.id if stream else f"(no {aggregate.name} has that key)"
            raise ConcurrencyException._of_stream(name, expected, version, fixed=True)
        if stream is None:
            return EventStream(None, 0, None, partial(_refuse_streamless, aggregate))
        if (handle := stream.handles.get(aggregate)) is None:
            state = stream.copy_of(aggregate, stream.states[aggregate], version)
            foreign = state is None and stream.belongs_to_another(aggregate)
            sink = partial(_refuse_foreign, stream, aggregate) if foreign else partial(self.append, stream)
            typed_id = aggregate.typed_id(stream.id) if id is None else id
            handle = stream.handles[aggregate] = EventStream(typed_id, version, state, sink)
            stream.decided_on = True
        return handle

    def for_reading(self, stream: OpenStream | None, aggregate: AggregateType) -> Any:
        if stream is None:
            return None
        # Appending to a stream that was read is deciding on it, so it gets the same guard.
        stream.decided_on = True
        return stream.copy_of(aggregate, stream.states[aggregate], stream.version or 0)

    def start(self, aggregate: AggregateType, id: object, events: Sequence[object]) -> OpenStream:
        if not events:
            raise InvalidMessageException(f"A new {aggregate.name} stream has no events. Give it at least one.")
        stream = self.open(self.store.ref(aggregate, id).id)
        appended = sum(append.stream is stream for append in self.appends)
        if actual := (stream.version or 0) + appended:
            raise ConcurrencyException._of_stream(stream.id, 0, actual, fixed=True)
        stream.version, stream.started_as, stream.states[aggregate] = 0, aggregate, None
        for event in events:
            self.append(stream, event)
        return stream

    def append(self, stream: OpenStream, event: object) -> None:
        """Encodes now, so that the error points at the caller and a later change to the object is not stored."""
        self.require_open()
        store = self.store
        if len(self.appends) >= store.limits.events_per_commit:
            raise _too_many("events", store.limits.events_per_commit)
        name, data, _ = store.catalog.write(event, lambda text: log.warning(text))
        store.router.check_size(name, data)
        self.appends.append(Append(stream, event, name, data))

    def publish(self, outgoing: Outgoing, *, must_arrive: bool = False) -> list[Message]:
        self.require_open()
        if len(self.messages) + len(self.dead_letters) >= self.store.limits.messages_per_commit:
            raise _too_many("messages", self.store.limits.messages_per_commit)
        addressed = self.store.router.address(outgoing, self.cause, must_arrive=must_arrive)
        if isinstance(addressed, DeadLetter):
            self.dead_letters.append(addressed)
            return []
        self.messages += addressed
        return addressed

    def publish_returned(self, messages: Iterable[object]) -> None:
        """Each is a bare message, or an Outgoing with its options."""
        for message in messages:
            self.publish(message if isinstance(message, Outgoing) else Outgoing(message))

    def discard(self) -> None:
        """Forget what was to be written, but not what was read."""
        self.appends, self.writes, self.messages, self.dead_letters = [], [], [], []

    def end(self) -> None:
        """Refuse further writes. The handles refer back to this object, so they are dropped to spare the collector."""
        self.closed = True
        for stream in self.streams.values():
            stream.handles.clear()

    def require_open(self) -> None:
        if self.closed:
            raise BusException(
                "This unit of work has ended, so this would never be stored. "
                "Write before the commit, or fetch the stream again after save_changes()."
            )


def _too_many(what: str, limit: int) -> Exception:
    return InvalidMessageException(
        f"One commit has more than {limit:,} {what}. Split the work, or raise limits.{what}_per_commit."
    )


def _refuse_streamless(aggregate: AggregateType, _event: object) -> None:
    raise BusException(
        f"No {aggregate.name} was found and no stream id is known, so there is nothing to append to. "
        f"Start one with StartStream({aggregate.cls.__name__}, id, ...)."
    )


def _refuse_foreign(stream: OpenStream, aggregate: AggregateType, _event: object) -> None:
    raise BusException(
        f"Stream {stream.id!r} is a {stream.owner}, not a {aggregate.name}. "
        "All aggregates share one set of ids, so give each kind a prefix, or use UUIDs."
    )
