"""A unit of work in the user's hands: in a handler, or from `bus.session()`."""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from datetime import datetime, timedelta
from typing import Any, TypeVar, cast

from bus.errors import ConfigurationException, InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.events import Event
from bus.model.results import Outgoing
from bus.model.streams import EventStream
from bus.model.tag_query import EventTagQuery
from bus.model.unit import Message
from bus.store.cache import StreamRef
from bus.store.cancellations import cancel
from bus.store.changes import Changes
from bus.store.commit import save
from bus.store.documents import DocumentStore
from bus.store.open_stream import OpenStream
from bus.store.own_commits import watch_own_commits
from bus.store.past import past_state
from bus.store.spellings import is_unclear
from bus.store.tagged_events import TaggedEvents

T = TypeVar("T")

in_handler: ContextVar["Session | None"] = ContextVar("bus.session", default=None)
"""The session of the running handler, which a send through the Bus joins, however deep in a service."""


def expect_own_changes() -> None:
    """The running handler is committing another unit of work, so it may read a stream again to see the result."""
    if (current := in_handler.get()) is not None:
        current._changes.rereads_conflict = False
        watch_own_commits(current._changes)


class ScheduledMessage:
    def __init__(self, changes: Changes, messages: list[Message]) -> None:
        self.message_id = messages[0].envelope.message_id
        self._messages = messages
        self._token = messages[0].token or 0
        self._changes = changes

    async def cancel(self) -> bool:
        """Take the message back. False if it has already come due, or was cancelled before."""
        changes = self._changes
        if not changes.closed:
            taken = [changes.messages.pop(id(message), None) for message in self._messages]
            return any(taken)
        return await changes.store.storage.cancel_scheduled(self.message_id, self._token, changes.transaction)


class EventStore:
    """An `id` may be a natural key: of the key's own class, or any value with `natural_key=True`."""

    def __init__(self, session: "Session") -> None:
        self._session = session

    @property
    def _changes(self) -> Changes:
        return self._session._changes

    async def fetch_for_writing(
        self,
        aggregate: type[T],
        id: object,
        expected_version: int | None = None,
        *,
        always_enforce_consistency: bool = False,
        natural_key: bool = False,
    ) -> EventStream[T | None]:
        """The latest state, with any unsaved events. The commit is refused if the stream has changed by then."""
        kind, ref = self._ref(aggregate, id, natural_key)
        changes, stream = await self._open(kind, ref)
        handle = changes.for_writing(stream, kind, None if ref.by_key else id, expected_version)
        if always_enforce_consistency:
            changes.check_at_commit(ref, stream)
        return handle

    async def fetch_for_exclusive_writing(
        self, aggregate: type[T], id: object, expected_version: int | None = None, *, natural_key: bool = False
    ) -> EventStream[T | None]:
        """Lock the stream, whether it exists or not, until the unit of work ends; then fetch it."""
        changes, (_, ref) = self._changes, self._ref(aggregate, id, natural_key)
        changes.require_open()
        if named := await changes.named_by(ref):
            await changes.lock([named])
        return await self.fetch_for_writing(aggregate, id, expected_version, natural_key=natural_key)

    async def write_to_aggregate(
        self,
        aggregate: type[T],
        id: object,
        decide: Callable[[EventStream[T | None]], Awaitable[None] | None],
        *,
        expected_version: int | None = None,
        natural_key: bool = False,
    ) -> None:
        """Fetch for writing, call `decide` with the stream, and save."""
        stream = await self.fetch_for_writing(aggregate, id, expected_version, natural_key=natural_key)
        if inspect.isawaitable(result := decide(stream)):
            await result
        await self._session.save_changes()

    async def fetch_latest(self, aggregate: type[T], id: object, *, natural_key: bool = False) -> T | None:
        """The latest state, with this session's unsaved events applied."""
        kind, ref = self._ref(aggregate, id, natural_key)
        changes, stream = await self._open(kind, ref, only_reading=True)
        if stream is None or not stream.version:
            watch_own_commits(changes)  # The usual next step is to invoke the command that starts it.
        return cast("T | None", changes.for_reading(stream, kind))

    async def fetch_at(
        self,
        aggregate: type[T],
        id: object,
        *,
        version: int | None = None,
        time: datetime | None = None,
        natural_key: bool = False,
    ) -> T | None:
        """The stored state at a version, or at a time. None if the stream had not begun, or has no such version."""
        kind, ref = self._ref(aggregate, id, natural_key)
        return cast("T | None", await past_state(self._changes, kind, ref, version, time))

    def query(self, query: EventTagQuery) -> TaggedEvents:
        """The stored events that match, oldest first. Await it for a list, or use `async for`. It guards no commit."""
        return TaggedEvents(self._changes, query)

    async def fetch_stream(self, id: object) -> list[Event[Any]]:
        """The stored events of a stream, oldest first; none if it does not exist."""
        changes, store = self._changes, self._changes.store
        await changes.settle_ids()
        if is_unclear(store, id, text := store.ref(None, id).id):
            text = await changes.stream_meant(id)
        head, events = await store.aggregates.events(text, changes.transaction)
        if changes is not self._changes:
            return await self.fetch_stream(id)
        changes.open_at(None, head, only_reading=True).decided_on = True
        return events

    def start_stream(self, aggregate: type, id: object, *events: object) -> None:
        """The commit raises ConcurrencyException if the stream exists."""
        self._changes.start(self._changes.store.catalog.aggregate(aggregate), id, events)

    def append(self, id: object, *events: object) -> None:
        """Add to the end of a stream. If this session has read the stream, it must not have changed since."""
        changes = self._changes
        stream = changes.open_for_append(id)
        for event in events:
            changes.append(stream, event)

    def _ref(self, aggregate: type, id: object, natural_key: bool) -> tuple[AggregateType, StreamRef]:
        kind = self._changes.store.catalog.aggregate(aggregate)
        if natural_key and kind.key_field is None:
            raise ConfigurationException(
                f"{aggregate.__name__} has no natural key. Mark a field Annotated[..., NaturalKey()]."
            )
        return kind, self._changes.store.ref(kind, id, by_key=natural_key or kind.is_key(id))

    async def _open(
        self, kind: AggregateType, ref: StreamRef, *, only_reading: bool = False
    ) -> tuple[Changes, OpenStream | None]:
        """A stream that is already open for writing is shared, so that one unit sees one version of it."""
        changes, stream = self._changes, None
        await changes.settle_ids()
        if named := await changes.named_by(ref):
            stream = None if named.by_key else changes.streams.get(named.id)
            if stream is None or not (stream.handles or stream.started_as) or kind not in stream.states:
                [stream], _ = await changes.load([named], only_reading=only_reading)
        if changes is not self._changes:  # Another task has saved the session meanwhile.
            return await self._open(kind, ref, only_reading=only_reading)
        return changes, stream


class Session:
    """Events, documents and messages are buffered, and stored together or not at all."""

    def __init__(self, changes: Changes, *, owned_by_handler: bool = False) -> None:
        self._changes = changes
        self._owned_by_handler = owned_by_handler

    @property
    def events(self) -> EventStore:
        return EventStore(self)

    @property
    def documents(self) -> DocumentStore:
        return DocumentStore(lambda: self._changes)

    def publish(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> None:
        """Send after the commit. With no route and no handler it is kept as a dead letter."""
        self._changes.publish(Outgoing(message, message_id=message_id, headers=headers, expires_in=expires_in))

    def send(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> None:
        """Like `publish`, but raises NoRouteException if it has nowhere to go."""
        outgoing = Outgoing(message, message_id=message_id, headers=headers, expires_in=expires_in)
        self._changes.publish(outgoing, must_arrive=True)

    def schedule(
        self,
        message: object,
        *,
        delay: timedelta | None = None,
        at: datetime | None = None,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> ScheduledMessage:
        """Like `send`, but not before `delay` after the commit, or `at`."""
        if delay is None and at is None:
            raise InvalidMessageException("schedule() needs a time. Give delay= or at=.")
        outgoing = Outgoing(message, delay=delay, at=at, message_id=message_id, headers=headers, expires_in=expires_in)
        return ScheduledMessage(self._changes, self._changes.publish(outgoing, must_arrive=True))

    def cancel(self, message_type: type, message_id: str) -> None:
        """Take back, in the commit, what was scheduled with this class and id. It does nothing once that is queued."""
        cancel(self._changes, message_type, message_id)

    async def save_changes(self) -> None:
        """Commit, and start afresh whether that succeeded or not.

        In a handler it does nothing: the bus commits when the handler has finished.
        """
        if self._owned_by_handler:
            return
        changes = self._changes
        changes.require_open()
        changes.closed = True
        if changes.appends:
            expect_own_changes()
        callers = changes.transaction if changes.transaction and changes.transaction.callers else None
        self._changes = Changes(changes.store, callers)
        if changes.has_documents:
            self._changes.documents.earlier = changes.documents.earlier
        try:
            await save(changes)
        finally:
            if changes.has_documents:
                changes.documents.end()
            await changes.rollback()
