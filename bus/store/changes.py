"""What one unit of work has read and means to write, until it is staged."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any

from bus.codec.size import LARGE, rough_size
from bus.errors import BusException, ConcurrencyException, InvalidMessageException, past_limit
from bus.model.aggregates import AggregateType
from bus.model.declarations import Lifecycle
from bus.model.document_rows import DocumentRow, document_lock
from bus.model.envelope import Envelope
from bus.model.events import StoredEvent
from bus.model.execute import Execute
from bus.model.results import Outgoing
from bus.model.streams import EventStream
from bus.model.unit import DeadLetter, InboxKey, Message, StoredMark, StreamState, Write, stream_lock
from bus.postgres.lock_table import explain_full_lock_table
from bus.postgres.shared_locks import SharedLock
from bus.postgres.transaction import Transaction
from bus.store.cache import StreamRef
from bus.store.key_lookups import KeyLookups
from bus.store.open_documents import OpenDocuments
from bus.store.open_stream import Append, OpenStream, Reading
from bus.store.router import lineage
from bus.store.spellings import as_keys, is_unclear, stream_spelt
from bus.store.store import Store
from bus.store.unsaved_keys import UnsavedKeys
from bus.store.writes import KeyChange
from bus.telemetry.logs import warn

_WORTH_KEEPING = 8
"""Fewer unsaved events than this are applied again sooner than a state is copied."""
_BYTES_PER_OBJECT = 16


class Changes:
    def __init__(self, store: Store, transaction: Transaction | None = None) -> None:
        self.store = store
        self.transaction = transaction
        self.shared_lock: SharedLock | None = None
        self.cause: Envelope | None = None
        self.closed = False
        self.settled = False
        """Whether a send from its handler now gets a commit of its own: after the commit, or in `finally_`."""
        self.is_attempt = False
        """Whether it is a handler's, which is run again after a conflict and so never has to accept a rival's news."""
        self.rereads_conflict = False
        """Whether it is a conflict merely to read a stream again and find it changed."""
        self.streams: dict[str, OpenStream] = {}
        self._unclear: list[tuple[OpenStream, object, int]] = []
        """Stand-ins for streams that were appended to by an id which only the store can make sense of.

        Each has that id, and the place of its first event in `appends`.
        """
        self.appends: list[Append] = []
        self.appended_bytes = 0
        self.state_bytes = 0
        """The rough size of the large states that it has opened, leaving out what their copies share."""
        self.has_used_up_states = False
        self.writes: list[Write] = []
        self.statements: list[Execute] = []
        self.messages: dict[int, Message] = {}
        """In order, and by `id`, so that one can be taken back without a search."""
        self.dead_letters: list[DeadLetter] = []
        self.has_documents = False
        """Whether `documents` has been made. Most units never need it."""

    @cached_property
    def documents(self) -> OpenDocuments:
        self.has_documents = True
        return OpenDocuments()

    @property
    def changes_documents(self) -> bool:
        return self.has_documents and any(self.documents.changed())

    @cached_property
    def keys(self) -> KeyLookups:
        return KeyLookups()

    async def begin(self) -> Transaction:
        if self.transaction is None:
            begun = await self.store.storage.begin()
            if self.transaction is None:
                self.transaction = begun
            else:  # Another task of this unit was quicker.
                await begun.rollback()
        return self.transaction

    async def rollback(self, cause: BaseException | None = None) -> None:
        if self.transaction is not None and not self.transaction.callers:
            transaction, self.transaction = self.transaction, None
            await transaction.rollback(cause)

    def release_shared_lock(self) -> None:
        if self.shared_lock is not None:
            self.shared_lock.release()

    async def lock(self, refs: Sequence[StreamRef], documents: Sequence[tuple[str, str]] = ()) -> None:
        """All at once, since taking them one by one in the order of use could deadlock."""
        if not self.store.storage.has_other_writers:
            return
        self.release_shared_lock()
        transaction = await self.begin()
        ids = [ref.id for ref in refs if not ref.by_key]
        if keys := [ref for ref in refs if ref.by_key]:
            found, _ = await self.store.aggregates.read(keys, (), transaction)
            ids += [latest.stream_id for latest in found if latest.stream_id]
        try:
            await transaction.lock([*map(stream_lock, ids), *(document_lock(*each) for each in documents)])
        except Exception as error:
            explain_full_lock_table(error)
            raise

    async def load(
        self,
        refs: Sequence[StreamRef],
        inbox: Sequence[InboxKey] = (),
        *,
        only_reading: bool = False,
        documents: Sequence[DocumentRow] = (),
    ) -> tuple[list[OpenStream | None], dict[InboxKey, StoredMark]]:
        """Read streams, inbox marks and documents in one round trip. An unknown natural key has no stream."""
        if not self.store.indexes_are_declared:
            await self.store.declare_indexes()
        found, marks = await self.store.aggregates.read(refs, inbox, self.transaction, documents)
        streams = []
        for ref, latest in zip(refs, found, strict=False):
            if ref.by_key:
                self._note_key(ref, latest.stream_id, only_reading)
            streams.append(self.open_at(ref.aggregate, latest, only_reading=only_reading) if latest.stream_id else None)
        return streams, marks

    def _note_key(self, key: StreamRef, holder: str, only_reading: bool) -> None:
        self.keys.note(
            key, holder, for_writing=not only_reading, must_agree=self.rereads_conflict, takes_news=not self.is_attempt
        )

    async def named_by(self, ref: StreamRef, end: int | None = None) -> StreamRef | None:
        """A natural key that unsaved events have given becomes its stream's id, and one that they gave up, None.

        Only the appends before place `end` count.
        """
        if not ref.by_key or not self.appends or (aggregate := ref.aggregate) is None:
            return ref
        if end is None:
            await self.settle_ids()
        if (keys := self.keys.unsaved.get(aggregate)) is None:
            keys = self.keys.unsaved[aggregate] = UnsavedKeys(aggregate, partial(self._with_unsaved, aggregate))
        await keys.follow(self.appends, len(self.appends) if end is None else end, self.load)
        if holders := keys.given.get(ref.id):
            return StreamRef(aggregate, holders[-1])
        if (former := keys.freed.get(ref.id)) is None:
            return ref
        [stored], _ = await self.store.aggregates.read([ref], (), self.transaction)
        if stored.stream_id != former.id:  # Another writer has moved the key meanwhile.
            return ref
        self.open_at(aggregate, stored).decided_on = True
        return None

    def open_at(
        self, aggregate: AggregateType | None, latest: StreamState, *, only_reading: bool = False
    ) -> OpenStream:
        """Open a stream at a state that was loaded, cached, or left by the command before."""
        stream = self.open(latest.stream_id)
        if (stream.decided_on or stream.started_as) and stream.head and not stream.head.is_at(latest):
            is_known = stream.is_known_at(latest.version, latest.stamp) and not (stream.handles or stream.unsaved)
            if not self.is_attempt:
                stream.news = (latest.version, latest.stamp)
            if only_reading and not self.rereads_conflict and not stream.unsaved:
                # The reader gets the news, while an append is still checked against what was read first.
                stream = OpenStream(stream.id, self.store.catalog)
            elif not is_known:
                raise ConcurrencyException._of_stream(stream.id, stream.version, latest.version, fixed=False)
        stream.move_to(latest, aggregate)
        if latest.weight > LARGE:  # Heavy events may still leave a small state, which is quicker copied on the loop.
            self.state_bytes += _size_to_handle(aggregate, latest)
        return stream

    def open(self, stream_id: str) -> OpenStream:
        if (stream := self.streams.get(stream_id)) is None:
            stream = self.streams[stream_id] = OpenStream(stream_id, self.store.catalog)
        return stream

    def open_for_append(self, id: object) -> OpenStream:
        text = self.store.ref(None, id).id
        if not is_unclear(self.store, id, text):
            return self.open(text)
        self._unclear.append((stand_in := OpenStream(text, self.store.catalog), id, len(self.appends)))
        return stand_in

    async def settle_ids(self) -> None:
        """Move what was appended to a stand-in to the stream that was meant."""
        while self._unclear:
            stand_in, id, start = entry = self._unclear[0]
            events = [type(self.appends[place].event) for place, _, _ in stand_in.unsaved]
            stream = self.open(await self.stream_meant(id, events, start))
            if self._unclear and self._unclear[0] is entry:  # Unless another task of this unit was quicker.
                if events and stream.started_as and stream.unsaved and stream.unsaved[0][0] > start:
                    raise ConcurrencyException._of_stream(stream.id, 0, len(events), fixed=True)
                del self._unclear[0]
                for place, name, data in stand_in.unsaved:
                    self.appends[place] = self.appends[place]._replace(stream=stream)
                    insort(stream.unsaved, (place, name, data))

    async def stream_meant(self, id: object, events: Sequence[type] = (), place: int | None = None) -> str:
        """For an id that `is_unclear`. `events` are those to be appended at `place`; a reader gives neither."""
        only_reading = place is None
        for key in (keys := as_keys(self.store, id)):
            if (named := await self.named_by(key, place)) is None:
                continue
            if not named.by_key:
                return named.id
            [found], _ = await self.store.aggregates.read([key], (), self.transaction)
            self._note_key(key, found.stream_id, only_reading)
            if found.stream_id:
                return found.stream_id
        meant, missing = await stream_spelt(self.store, id, events, self.streams, self.transaction)
        if (
            keys
            and events
            and not self.store.catalog.starters(events[0])
            and any(h.stream_id == meant for h in missing)
        ):
            raise BusException(
                f"No stream has the natural key {keys[0].id!r}, so there is nothing to append to. "
                "Check the key, or start the stream first."
            )
        if only_reading:  # To find nothing is to have read each of these, and a later append may go to any.
            for head in missing:
                self.open_at(None, head, only_reading=True).decided_on = True
        return meant

    def for_writing(
        self, stream: OpenStream | None, aggregate: AggregateType, id: object, expected: int | None
    ) -> EventStream[Any]:
        """`id` is the stream's id as the user gave it, or None if the stream was sought by its key."""
        stored = stream.version if stream else 0
        version = stored + len(stream.unsaved) if stream else 0
        if expected is not None and expected not in (stored, version):
            name = stream.id if stream else f"(no {aggregate.name} has that key)"
            raise ConcurrencyException._of_stream(name, expected, stored, fixed=True)
        if stream is None:
            return EventStream(None, 0, None, partial(_refuse_streamless, aggregate))
        # After an append it takes a new handle, or the next decision would overlook that event.
        if (handle := stream.handles.get(aggregate)) is None or handle.version != version:
            state = self.for_reading(stream, aggregate)
            other = stream.other_owner(aggregate) if state is None else None
            sink = partial(_refuse_foreign, stream, other, aggregate) if other else partial(self.append, stream)
            typed_id = aggregate.typed_id(stream.id) if id is None else id
            handle = stream.handles[aggregate] = EventStream(typed_id, version, state, sink)
        return handle

    def for_reading(self, stream: OpenStream | None, aggregate: AggregateType) -> Any:
        """A private copy of the state, with this unit's unsaved events applied."""
        if stream is None:
            return None
        # Appending to a stream that was read is deciding on it, so it gets the same guard.
        stream.decided_on = True
        if not stream.unsaved:
            return stream.copy_of(aggregate, stream.states[aggregate], stream.version)
        # It goes on from the last reading, or a loop that fetches and appends would apply every event at every turn.
        last = stream.readings.pop(aggregate, None)
        if last and last.head is stream.head and stream.unsaved[last.applied - 1 : last.applied] == [last.event]:
            state, applied = last.state, last.applied
        else:
            state, applied = stream.copy_of(aggregate, stream.states[aggregate], stream.version), 0
        if applied < len(stream.unsaved):
            state = self._fold(aggregate, stream, state, applied, len(stream.unsaved))
        if len(stream.unsaved) < _WORTH_KEEPING:
            return state
        stream.readings[aggregate] = Reading(stream.head, len(stream.unsaved), stream.unsaved[-1], state)
        return stream.clone(aggregate, state)

    def _with_unsaved(self, aggregate: AggregateType, stream: OpenStream, state: Any, place: int) -> Any:
        """The state after just the event at `place` in `appends`."""
        skipped = bisect_left(stream.unsaved, (place,))
        return self._fold(aggregate, stream, state, skipped, skipped + 1)

    def _fold(self, aggregate: AggregateType, stream: OpenStream, state: Any, skipped: int, end: int) -> Any:
        now, (correlation_id, causation_id) = datetime.now(UTC), lineage(self.cause)
        events = [
            StoredEvent(stream.id, version, name, data.decode(), now, causation_id, correlation_id)
            for version, (_, name, data) in enumerate(stream.unsaved[skipped:end], stream.version + skipped + 1)
        ]
        return self.store.aggregates.fold(aggregate, state, events)

    def check_at_commit(self, ref: StreamRef, stream: OpenStream | None) -> None:
        """Even if nothing is appended. For a natural key that led nowhere, that it still does."""
        if stream is not None:
            stream.always_check = True
        elif ref.aggregate is not None:
            keys = self.keys.unsaved.get(ref.aggregate)
            former = keys.freed.get(ref.id) if keys else None
            if not (former and former.decided_on):  # If it is, it keeps the key until this commit, which checks it.
                self.writes.append(KeyChange(ref.aggregate.name, None, None, ref.id))

    def start(self, aggregate: AggregateType, id: object, events: Sequence[object]) -> OpenStream:
        if not events:
            raise InvalidMessageException(f"A new {aggregate.name} stream has no events. Give it at least one.")
        stream = self.open(self.store.ref(aggregate, id).id)
        if actual := stream.version + len(stream.unsaved):
            raise ConcurrencyException._of_stream(stream.id, 0, actual, fixed=True)
        stream.move_to(StreamState(stream.id), aggregate)
        stream.started_as = aggregate
        for event in events:
            self.append(stream, event)
        return stream

    def append(self, stream: OpenStream, event: object) -> None:
        """Encodes now, so that the error points at the caller and a later change to the object is not stored."""
        self.require_open()
        store = self.store
        if len(self.appends) >= store.limits.events_per_commit:
            raise _too_many("events", store.limits.events_per_commit)
        name, data, _ = store.catalog.write(event, warn)
        store.router.check_size(name, data)
        self.appended_bytes += len(data)
        stream.unsaved.append((len(self.appends), name, data))
        self.appends.append(Append(stream, event, name, data))

    def publish(self, outgoing: Outgoing, *, must_arrive: bool = False) -> list[Message]:
        self.require_open()
        if len(self.messages) + len(self.dead_letters) >= self.store.limits.messages_per_commit:
            raise _too_many("messages", self.store.limits.messages_per_commit)
        addressed = self.store.router.address(outgoing, self.cause, must_arrive=must_arrive)
        self.require_open()  # Again, since a large message is encoded in a thread while the unit goes on.
        if isinstance(addressed, DeadLetter):
            self.dead_letters.append(addressed)
            return []
        self.add_messages(addressed)
        return addressed

    def add_messages(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.messages[id(message)] = message

    def publish_returned(self, messages: Iterable[object]) -> None:
        """Each is a bare message, or an Outgoing with its options."""
        for message in messages:
            self.publish(message if isinstance(message, Outgoing) else Outgoing(message))

    def discard(self) -> None:
        """Forget what was to be written, but not what was read."""
        # What was read inside a transaction may be undone with it.
        keeps_checks = self.transaction is None
        self.appends, self.messages, self.dead_letters, self._unclear = [], {}, [], []
        self.statements.clear()
        self.keys.unsaved.clear()
        if self.has_documents:
            self.documents.discard()
        self.writes = [w for w in self.writes if keeps_checks and isinstance(w, KeyChange) and w.stream_id is None]
        for stream in self.streams.values():
            stream.unsaved, stream.readings = [], {}
            stream.always_check = stream.always_check and keeps_checks

    def end(self) -> None:
        """Refuse further writes. The handles refer back to this object, so they are dropped to spare the collector."""
        self.closed = True
        self.release_shared_lock()
        for stream in self.streams.values():
            stream.handles.clear()
        if self.has_documents:
            self.documents.end()

    def require_open(self) -> None:
        if self.closed:
            raise BusException(
                "This unit of work has ended, so this would never be stored. "
                "Write before the commit, or fetch the stream again after save_changes()."
            )


def _size_to_handle(aggregate: AggregateType | None, latest: StreamState) -> int:
    """To measure a state costs as much as to copy it, so it goes by the last copy unless a snapshot must be made."""
    costs = latest.claim and latest.claim.custody.costs
    if costs and costs.effort is not None and aggregate and aggregate.lifecycle is not Lifecycle.INLINE:
        return costs.effort * _BYTES_PER_OBJECT + abs(latest.weight - costs.weight)
    return rough_size(getattr(latest.state, "__dict__", None) or latest.state)


def _too_many(what: str, limit: int) -> Exception:
    text = f"One commit has more than {limit:,} {what}. Split the work, or raise limits.{what}_per_commit."
    return past_limit(f"{what}_per_commit", InvalidMessageException(text))


def _refuse_streamless(aggregate: AggregateType, _event: object) -> None:
    raise BusException(
        f"No {aggregate.name} was found and no stream id is known, so there is nothing to append to. "
        f"Start one with StartStream({aggregate.cls.__name__}, id, ...)."
    )


def _refuse_foreign(stream: OpenStream, owner: str, aggregate: AggregateType, _event: object) -> None:
    raise BusException(
        f"Stream {stream.id!r} is a {owner}, not a {aggregate.name}. "
        "All aggregates share one set of ids, so give each kind a prefix, or use UUIDs."
    )
