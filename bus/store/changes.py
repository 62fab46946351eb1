"""What one unit of work has read and means to write, until it is staged."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from bus.codec.clone import clone
from bus.errors import BusException, ConcurrencyException, InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.envelope import Envelope
from bus.model.identity import checked, id_text
from bus.model.results import Outgoing
from bus.model.streams import EventStream
from bus.model.unit import BoundaryGuard, DeadLetter, InboxKey, Message, stream_lock
from bus.postgres.loader import Mark
from bus.postgres.transaction import Transaction
from bus.store.aggregates import Want
from bus.store.store import Store
from bus.telemetry.logs import log


class OpenStream:
    def __init__(self, stream_id: str) -> None:
        self.id = stream_id
        self.version: int | None = None
        """None until it is loaded."""
        self.aggregate: str | None = None
        self.archived = False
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

    def belongs_to_another(self, aggregate: AggregateType) -> bool:
        return self.aggregate is not None and self.aggregate not in aggregate.names


class Append(NamedTuple):
    stream: OpenStream
    event: object
    name: str
    data: bytes


class Workspace:
    def __init__(self, store: Store, transaction: Transaction | None = None) -> None:
        self.store = store
        self.transaction = transaction
        self.cause: Envelope | None = None
        self.closed = False
        self.settled = False
        """Whether a send from its handler can now stand alone: after the commit, or in `finally_`."""
        self.streams: dict[str, OpenStream] = {}
        self.appends: list[Append] = []
        self.boundaries: list[BoundaryGuard] = []
        self.messages: list[Message] = []
        self.dead_letters: list[DeadLetter] = []

    async def begin(self) -> Transaction:
        if self.transaction is None:
            begun = await Transaction.begin(self.store.database, self.store.node)
            if self.transaction is None:
                self.transaction = begun
            else:  # Another task of this unit was quicker.
                await begun.rollback()
        return self.transaction

    async def rollback(self) -> None:
        if self.transaction is not None and not self.transaction.callers:
            transaction, self.transaction = self.transaction, None
            await transaction.rollback()

    def want(self, aggregate: AggregateType | None, id: object, *, by_key: bool = False) -> Want:
        text = aggregate.stream_id(id) if aggregate and not by_key else id_text(id)
        what = "natural key" if by_key else "stream id"
        return Want(aggregate, checked(text, what, self.store.limits.id_length), by_key)

    async def lock(self, wants: Sequence[Want]) -> None:
        """All at once, since taking them one by one in the order of use could deadlock."""
        transaction = await self.begin()
        ids = [want.id for want in wants if not want.by_key]
        if keys := [want for want in wants if want.by_key]:
            found, _ = await self.store.states.read(keys, (), transaction)
            ids += [rows.stream_id for rows, _ in found if rows.stream_id]
        await transaction.lock([stream_lock(stream_id) for stream_id in ids])

    async def load(
        self, wants: Sequence[Want], inbox: Sequence[InboxKey] = ()
    ) -> tuple[list[OpenStream | None], dict[InboxKey, Mark]]:
        """Read streams and inbox marks in one round trip. An unknown natural key has no stream."""
        if not self.store.indexes_are_declared:
            await self.store.declare_indexes()
        found, marks = await self.store.states.read(wants, inbox, self.transaction)
        streams: list[OpenStream | None] = []
        for want, (rows, state) in zip(wants, found, strict=False):
            if want.by_key and rows.stream_id is None:
                streams.append(None)
                continue
            stream = self.open(rows.stream_id or want.id)
            if stream.version != rows.version:
                if stream.version is not None and self._is_pinned(stream):
                    raise ConcurrencyException._of_stream(stream.id, stream.version, rows.version, fixed=False)
                stream.states = {}
                stream.version, stream.aggregate, stream.archived = (
                    rows.version,
                    rows.aggregate,
                    rows.archived,
                )
            if want.aggregate is not None:
                stream.states[want.aggregate] = state
            streams.append(stream)
        return streams, marks

    def presume(self, aggregate: AggregateType, id: object) -> OpenStream | None:
        """Open a stream as the cache has it, which may be stale. None if the cache does not have it."""
        try:
            entry = self.store.states.cached(Want(aggregate, aggregate.stream_id(id)))
        except InvalidMessageException:
            return None  # The load will report it.
        if not entry.version:
            return None
        stream = self.open(entry.stream_id)
        stream.version, stream.aggregate, stream.archived = entry.version, entry.aggregate, entry.archived
        stream.states[aggregate] = entry.state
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
        stream = self.open(self.want(aggregate, id).id)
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
        store.application.router.check_size(name, data)
        self.appends.append(Append(stream, event, name, data))

    def publish(self, outgoing: Outgoing, *, must_arrive: bool = False) -> list[Message]:
        self.require_open()
        if len(self.messages) + len(self.dead_letters) >= self.store.limits.messages_per_commit:
            raise _too_many("messages", self.store.limits.messages_per_commit)
        addressed = self.store.application.router.address(outgoing, self.cause, must_arrive=must_arrive)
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
        self.appends, self.boundaries, self.messages, self.dead_letters = [], [], [], []

    def end(self) -> None:
        """The handles lead back here, and such circles would all be left to the garbage collector."""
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
        f"Stream {stream.id!r} is a {stream.aggregate}, not a {aggregate.name}. "
        "All aggregates share one set of ids, so give each kind a prefix, or use UUIDs."
    )
