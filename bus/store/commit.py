"""From a workspace to a unit of work, and that unit into the database."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from bus.codec.clone import clone
from bus.errors import ConcurrencyException, StreamArchivedException
from bus.features.projections.inline import commit_projected, projections_of
from bus.model.aggregates import AggregateType
from bus.model.declarations import Lifecycle
from bus.model.events import Archived, StoredEvent
from bus.model.identity import checked
from bus.model.results import Outgoing
from bus.model.tags import tag_text, tagged_fields
from bus.model.unit import KeyChange, StreamWrite, UnitOfWork
from bus.store.aggregates import Cached, Want
from bus.store.changes import OpenStream, Workspace
from bus.store.router import EVENT_STREAM, EVENT_TIME, EVENT_VERSION, lineage
from bus.store.store import Store

Touched = dict[OpenStream, type]
"""The streams that get events, each with the class of the first."""


async def save(
    workspace: Workspace, patience: float | None, finish: Callable[[UnitOfWork], None] | None = None
) -> None:
    """Stage and commit. `finish` may add to the unit in between."""
    locked = False
    while True:
        unit = await stage(workspace)
        if finish is not None:
            finish(unit)
        try:
            await commit(workspace, unit, patience)
            return
        except ConcurrencyException as error:
            stream = workspace.streams.get(error.stream_id or "")
            if stream is None or stream.decided_on or locked:
                raise
            if stream.started_as:
                # With nothing else read, another attempt would only start the same stream again.
                others = workspace.boundaries or any(s.decided_on for s in workspace.streams.values())
                error._hopeless = not others
                raise
        # A plain append rests on no version, so it moves to the new end, where the lock keeps it.
        await workspace.lock([Want(None, stream_id) for stream_id in unit.streams])
        locked = True
        for stream in workspace.streams.values():
            if not stream.decided_on and not stream.started_as:
                stream.version = None


async def commit(workspace: Workspace, unit: UnitOfWork, patience: float | None) -> None:
    store, transaction = workspace.store, workspace.transaction
    if not store.indexes_are_declared:
        await store.declare_indexes()
    if projections_of(store, unit):
        await commit_projected(store, transaction, unit, patience)
    elif transaction is not None:
        await store.committer.commit_within(transaction, unit, patience)
    elif not unit.empty:
        await store.committer.commit(unit, patience)
    if transaction is not None:
        if transaction.callers:
            return
        workspace.transaction = None
    for (aggregate, stream_id), state in unit.states.items():
        write = unit.streams[stream_id]
        entry = Cached(stream_id, write.version, state, unit.largest_event, write.aggregate, write.archive)
        store.states.cache.put(Want(aggregate, stream_id), entry)


async def stage(workspace: Workspace) -> UnitOfWork:
    """The workspace stays as it is, so it can be staged again."""
    touched: Touched = {}
    for append in workspace.appends:
        touched.setdefault(append.stream, type(append.event))
    await _load_what_is_lacking(workspace, touched)

    unit = UnitOfWork()
    unit.boundaries += workspace.boundaries
    unit.messages += workspace.messages
    unit.dead_letters += workspace.dead_letters
    for stream, events in _number_events(workspace, unit).items():
        _stage_stream(workspace, unit, stream, events, touched[stream])
    for stream in workspace.streams.values():
        if stream.always_check and stream not in touched:
            version = stream.version or 0
            unit.streams[stream.id] = StreamWrite(stream.id, stream.aggregate, version, version, stream.archived)
    for message in unit.messages:
        unit.size += len(message.envelope.body)
    return unit


def advance(workspace: Workspace, unit: UnitOfWork) -> None:
    """Make the workspace what it would be had it been loaded after the unit's commit."""
    workspace.discard()
    for stream in workspace.streams.values():
        stream.handles, stream.always_check, stream.started_as = {}, False, None
        if (write := unit.streams.get(stream.id)) and write.version > write.expected:
            stream.version, stream.aggregate, stream.archived = write.version, write.aggregate, write.archive
            stream.states = {aggregate: unit.states[aggregate, stream.id] for aggregate in stream.states}


def _owner(workspace: Workspace, stream: OpenStream, first_event: type) -> AggregateType | None:
    """The aggregate whose snapshot and natural key go with the stream, whichever class it was loaded as."""
    catalog = workspace.store.catalog
    recorded = stream.aggregate
    for aggregate in stream.handles:
        if aggregate.name == recorded:
            return aggregate
    owner = catalog.aggregate_named(recorded) or stream.started_as or stream.bound_to
    if owner := owner or next(iter(stream.handles), None):
        return owner
    guess = catalog.started_by(first_event)
    return guess if guess and guess.kept_in_commit else None


async def _load_what_is_lacking(workspace: Workspace, touched: Touched) -> None:
    if unloaded := [Want(None, stream.id) for stream in touched if stream.version is None]:
        await workspace.load(unloaded)
    wants = []
    for stream, first_event in touched.items():
        owner = _owner(workspace, stream, first_event)
        # A new stream has no state to load, but the load also checks that its natural keys are complete.
        if owner and owner.kept_in_commit and (owner not in stream.states or (owner.key_field and stream.started_as)):
            wants.append(Want(owner, stream.id))
    if wants:
        await workspace.load(wants)


def _number_events(workspace: Workspace, unit: UnitOfWork) -> dict[OpenStream, list[StoredEvent]]:
    """Give each event its version and tags, in the order appended, which boundaries replay them in."""
    by_stream: dict[OpenStream, list[StoredEvent]] = {}
    if not workspace.appends:
        return by_stream
    store = workspace.store
    application = store.application
    # The time is ours rather than the server's, so that the cached state has the one a replay will read.
    now = datetime.now(UTC)
    correlation_id, causation_id = lineage(workspace.cause)
    for stream, event, name, data in workspace.appends:
        events = by_stream.setdefault(stream, [])
        if stream.archived or (events and events[-1].type == Archived.__name__):
            raise StreamArchivedException(f"Stream {stream.id!r} is archived, so nothing more can be appended")
        version = (stream.version or 0) + len(events) + 1
        stored = StoredEvent(stream.id, version, name, data.decode(), now, causation_id, correlation_id)
        events.append(stored)
        tags = tags_of(store, store.catalog.read(stored).data) if store.catalog.events[type(event)] else None
        unit.events.append((stored, tags or None))
        unit.size += len(data)
        unit.largest_event = max(unit.largest_event, len(data))
        if application.forwards(type(event)) and application.router.has_destination(type(event)):
            headers = {EVENT_STREAM: stream.id, EVENT_VERSION: str(version), EVENT_TIME: now.isoformat()}
            forwarded = Outgoing(store.catalog.read(stored).data, headers=headers)
            addressed = application.router.address(forwarded, workspace.cause, must_arrive=True)
            unit.messages += addressed if isinstance(addressed, list) else []
    return by_stream


def tags_of(store: Store, event: object) -> list[str]:
    fields = store.catalog.events.get(type(event))
    fields = list(tagged_fields(type(event))) if fields is None else fields
    texts = {tag_text(field.tag.name, each) for field in fields for each in field.values(event)}
    return [checked(text, "tag", store.limits.id_length) for text in texts]


def _stage_stream(
    workspace: Workspace, unit: UnitOfWork, stream: OpenStream, events: list[StoredEvent], first_event: type
) -> None:
    store = workspace.store
    owner = _owner(workspace, stream, first_event)
    version = events[-1].version
    name = stream.aggregate or (owner.name if owner else None)
    archive = events[-1].type == Archived.__name__
    unit.streams[stream.id] = StreamWrite(stream.id, name, version - len(events), version, archive)
    if not stream.states:
        for event in events:
            store.catalog.read(event)  # What cannot be read back must not be stored.
    for aggregate, before in stream.states.items():
        # Applied before the commit: an event that `apply` cannot take would make the stream unloadable.
        after: Any = store.states.fold(aggregate, clone(before), events)
        unit.states[aggregate, stream.id] = after
        is_inline = aggregate.lifecycle is Lifecycle.INLINE and after is not None
        if is_inline and (snapshot := store.states.snapshot(aggregate, stream.id, version, after)):
            unit.snapshots[stream.id, aggregate.name] = snapshot
            unit.size += len(snapshot.state)
        if aggregate is owner and aggregate.key_field:
            old, new = aggregate.key_of(before), aggregate.key_of(after)
            if old != new:
                new = new and checked(new, "natural key", store.limits.id_length)
                unit.change_key(KeyChange(aggregate.name, stream.id, old, new))
