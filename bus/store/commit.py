"""Turning changes into a unit of work (staging), and committing that."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import partial

from bus.codec.clone import clone
from bus.errors import ConcurrencyException, DuplicateNaturalKeyException, StreamArchivedException
from bus.model.aggregates import AggregateType
from bus.model.declarations import Lifecycle
from bus.model.events import Archived, StoredEvent
from bus.model.identity import checked
from bus.model.results import Outgoing
from bus.model.tags import tag_text, tagged_fields
from bus.model.unit import StreamState, StreamWrite, UnitOfWork
from bus.store.cache import StreamRef
from bus.store.changes import Changes, OpenStream
from bus.store.router import EVENT_STREAM, EVENT_TIME, EVENT_VERSION, lineage
from bus.store.store import Store
from bus.store.writes import KeyChange

Touched = dict[OpenStream, type]
"""The streams that get events, each with the class of the first."""


async def save(changes: Changes) -> None:
    """Stage and commit, for a caller who waits."""
    await commit(changes, await stage(changes), changes.store.config.postgres.timeout, partial(stage, changes))


async def commit(
    changes: Changes, unit: UnitOfWork, patience: float | None, stage_again: Callable[[], Awaitable[UnitOfWork]]
) -> None:
    """`stage_again` is used if another writer has moved a stream that this unit appends to without having read it."""
    store = changes.store
    if not store.indexes_are_declared:
        await store.declare_indexes()
    try:
        await store.storage.commit(unit, changes.transaction, patience)
    except ConcurrencyException as error:
        if not _only_appends_to(changes, error):
            raise
        # A plain append depends on no version. Lock the streams, and stage it again after their newest events.
        await changes.lock([StreamRef(None, stream_id) for stream_id in unit.streams])
        for stream in changes.streams.values():
            if not stream.decided_on and not stream.started_as:
                stream.version = None
        await store.storage.commit(unit := await stage_again(), changes.transaction, patience)
    if changes.transaction is None or not changes.transaction.callers:
        changes.transaction = None
        for (aggregate, stream_id), latest in unit.states.items():
            store.aggregates.cache.put(StreamRef(aggregate, stream_id), latest)


def _only_appends_to(changes: Changes, conflict: ConcurrencyException) -> bool:
    stream = changes.streams.get(conflict.stream_id or "")
    if stream is None or stream.decided_on:
        return False
    if stream.started_as:
        # With nothing else read, another attempt would only start the same stream again.
        conflict._hopeless = not (changes.writes or any(each.decided_on for each in changes.streams.values()))
    return not stream.started_as


async def stage(changes: Changes) -> UnitOfWork:
    """The changes stay as they are, so they can be staged again."""
    touched: Touched = {}
    for append in changes.appends:
        touched.setdefault(append.stream, type(append.event))
    await _load_what_is_lacking(changes, touched)

    unit = UnitOfWork(messages=changes.messages.copy(), dead_letters=changes.dead_letters.copy())
    for write in changes.writes:
        unit.add(write)
    for stream, events in _number_events(changes, unit).items():
        _stage_stream(changes, unit, stream, events, touched[stream])
    for stream in changes.streams.values():
        if stream.always_check and stream not in touched:
            version = stream.version or 0
            unit.streams[stream.id] = StreamWrite(stream.id, stream.owner, version, version, stream.archived)
    for message in unit.messages:
        unit.size += len(message.envelope.body)
    return unit


def _owner(changes: Changes, stream: OpenStream, first_event: type) -> AggregateType | None:
    """The aggregate whose snapshot and natural key go with the stream, whichever class it was loaded as."""
    catalog = changes.store.catalog
    recorded = stream.owner
    for aggregate in stream.handles:
        if aggregate.name == recorded:
            return aggregate
    owner = catalog.aggregate_named(recorded) or stream.started_as or stream.bound_to
    if owner := owner or next(iter(stream.handles), None):
        return owner
    guess = catalog.started_by(first_event)
    return guess if guess and guess.kept_in_commit else None


async def _load_what_is_lacking(changes: Changes, touched: Touched) -> None:
    if unloaded := [StreamRef(None, stream.id) for stream in touched if stream.version is None]:
        await changes.load(unloaded)
    refs = []
    for stream, first_event in touched.items():
        owner = _owner(changes, stream, first_event)
        # A new stream has no state to load, but the load also checks that its natural keys are complete.
        if owner and owner.kept_in_commit and (owner not in stream.states or (owner.key_field and stream.started_as)):
            refs.append(StreamRef(owner, stream.id))
    if refs:
        await changes.load(refs)


def _number_events(changes: Changes, unit: UnitOfWork) -> dict[OpenStream, list[StoredEvent]]:
    """Give each event its version and tags, in the order appended, which boundaries replay them in."""
    by_stream: dict[OpenStream, list[StoredEvent]] = {}
    if not changes.appends:
        return by_stream
    store = changes.store
    # The time is ours rather than the server's, so that the cached state has the one a replay will read.
    now = datetime.now(UTC)
    correlation_id, causation_id = lineage(changes.cause)
    for stream, event, name, data in changes.appends:
        events = by_stream.setdefault(stream, [])
        if stream.archived or (events and events[-1].type == Archived.__name__):
            raise StreamArchivedException(f"Stream {stream.id!r} is archived, so nothing more can be appended")
        version = (stream.version or 0) + len(events) + 1
        stored = StoredEvent(stream.id, version, name, data.decode(), now, causation_id, correlation_id)
        events.append(stored)
        tags = tags_of(store, store.catalog.read(stored).data) if store.catalog.events[type(event)] else None
        unit.events.append((stored, tags or None))
        unit.size += len(data)
        if store.router.forwards(type(event)) and store.router.has_destination(type(event)):
            headers = {EVENT_STREAM: stream.id, EVENT_VERSION: str(version), EVENT_TIME: now.isoformat()}
            forwarded = Outgoing(store.catalog.read(stored).data, headers=headers)
            addressed = store.router.address(forwarded, changes.cause, must_arrive=True)
            unit.messages += addressed if isinstance(addressed, list) else []
    return by_stream


def tags_of(store: Store, event: object) -> list[str]:
    fields = store.catalog.events.get(type(event))
    fields = list(tagged_fields(type(event))) if fields is None else fields
    texts = {tag_text(field.tag.name, each) for field in fields for each in field.values(event)}
    return [checked(text, "tag", store.limits.id_length) for text in texts]


def _stage_stream(
    changes: Changes, unit: UnitOfWork, stream: OpenStream, events: list[StoredEvent], first_event: type
) -> None:
    store = changes.store
    owner = _owner(changes, stream, first_event)
    version = events[-1].version
    name = stream.owner or (owner.name if owner else None)
    archive = events[-1].type == Archived.__name__
    unit.streams[stream.id] = StreamWrite(stream.id, name, version - len(events), version, archive)
    if not stream.states:
        for event in events:
            store.catalog.read(event)  # What cannot be read back must not be stored.
    weight = max(stream.weight, *(len(event.data) for event in events))
    for aggregate, before in stream.states.items():
        # Applied before the commit: an event that `apply` cannot take would make the stream unloadable.
        after = store.aggregates.fold(aggregate, clone(before), events)
        latest = unit.states[aggregate, stream.id] = StreamState(stream.id, version, after, name, archive, weight)
        if aggregate.lifecycle is Lifecycle.INLINE and (snapshot := store.aggregates.snapshot(aggregate, latest)):
            unit.add(snapshot)
        if aggregate is owner and (old := aggregate.key_of(before)) != (new := aggregate.key_of(after)):
            new = new and checked(new, "natural key", store.limits.id_length)
            change = KeyChange(aggregate.name, stream.id, old, new)
            if new and (change.kind, change.identity()) in unit.writes:
                raise DuplicateNaturalKeyException(
                    f"The natural key {aggregate.name} {new!r} is given to two streams in one commit"
                )
            unit.add(change)
