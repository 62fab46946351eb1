"""Turning changes into a unit of work: versions, tags, new states, snapshots and natural keys."""

from contextvars import copy_context
from datetime import UTC, datetime

from bus.codec.size import LARGE, rough_size
from bus.errors import (
    BusException,
    ConcurrencyException,
    DuplicateNaturalKeyException,
    InvalidMessageException,
    StreamArchivedException,
    UnavailableException,
)
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.claims import Claim, Custody
from bus.model.declarations import Lifecycle
from bus.model.events import Archived, StoredEvent
from bus.model.identity import checked
from bus.model.results import Outgoing
from bus.model.tags import tag_text, tagged_fields
from bus.model.unit import StreamState, StreamWrite, UnitOfWork
from bus.store.cache import StreamRef
from bus.store.changes import Changes
from bus.store.documents import stage_documents
from bus.store.open_stream import OpenStream
from bus.store.router import EVENT_STREAM, EVENT_TIME, EVENT_VERSION, lineage
from bus.store.store import Store
from bus.store.writes import KeyChange

_Owners = dict[OpenStream, AggregateType | None]


async def stage(changes: Changes, *, in_place: bool = False) -> UnitOfWork:
    """The changes can be staged again.

    With `in_place`, a large state that nobody else holds takes its events with no copy, and leaves its open stream.
    That is for a caller who will `commit` the unit, which gives the cache the new state.
    """
    if changes.has_used_up_states:
        await _load_used_up(changes)
    unit = UnitOfWork(messages=list(changes.messages.values()), dead_letters=changes.dead_letters.copy())
    if changes.appends:
        owners = _known_owners(changes) or await _load_owners(changes)
        if in_place:
            for stream in owners:
                # Only a stream's sole state, since their order decides which one `UpdatedAggregate` answers with.
                if stream.claims and len(stream.states) == 1:
                    _use_up(changes, stream)
        if (size := changes.state_bytes + changes.appended_bytes) <= LARGE:
            _stage_events(changes, unit, owners)
        else:
            heads = [stream.head for stream in owners]
            await changes.store.aside.run(size, _stage_events, changes, unit, owners)
            if any(stream.head is not head for stream, head in zip(owners, heads, strict=True)):
                return await stage(changes)  # Another task of the unit has loaded one of them meanwhile.
    if changes.has_documents:
        await stage_documents(changes, unit)
    for write in changes.writes:
        unit.add(write)
    for statement in changes.statements:
        unit.statements.append(statement)
        unit.size += rough_size(statement.arguments)
    for stream in changes.streams.values():
        if stream.always_check and not stream.unsaved and (head := stream.head):
            version = head.version
            unit.streams[stream.id] = StreamWrite(stream.id, head.owner, version, version, head.archived, head.stamp)
    for message in unit.messages:
        unit.size += len(message.envelope.body)
    return unit


def _use_up(changes: Changes, stream: OpenStream) -> None:
    if changes.transaction and changes.transaction.callers:
        return  # The cache never learns whether that commits.
    cache = changes.store.aggregates.cache
    for aggregate, claim in stream.claims.items():
        if aggregate in stream.states and cache.give_up(StreamRef(aggregate, stream.id), claim):
            stream.used_up[aggregate] = stream.states.pop(aggregate)
            changes.has_used_up_states = True


async def _load_used_up(changes: Changes) -> None:
    refs = [StreamRef(aggregate, stream.id) for stream in changes.streams.values() for aggregate in stream.used_up]
    for stream in changes.streams.values():
        stream.used_up = {}
    changes.has_used_up_states = False
    await changes.load(refs)


def _stage_events(changes: Changes, unit: UnitOfWork, owners: _Owners) -> None:
    for stream, events in _number_events(changes, unit).items():
        _stage_stream(changes.store, unit, stream, events, owners[stream])


def _known_owners(changes: Changes) -> _Owners | None:
    """The usual case, which needs no load: each stream was fetched for writing as the aggregate that it records."""
    owners: _Owners = {}
    for append in changes.appends:
        if (owner := append.stream.fetched_as_recorded()) is None:
            return None
        owners[append.stream] = owner
    return owners


async def _load_owners(changes: Changes) -> _Owners:
    """Find whose each written stream is, and load that aggregate: however an event is appended, it must fit."""
    await changes.settle_ids()
    appended: dict[OpenStream, list[type]] = {}
    for append in changes.appends:
        appended.setdefault(append.stream, []).append(type(append.event))
    if unloaded := [StreamRef(None, stream.id) for stream in appended if stream.head is None]:
        await changes.load(unloaded)
    asked: set[StreamRef] = set()
    while True:  # A load can find that another writer has started the stream meanwhile, as another aggregate.
        owners = {stream: _unless_a_view(stream.owner(events), stream) for stream, events in appended.items()}
        lacking = [StreamRef(owner, s.id) for s, owner in owners.items() if owner and not _has_state(changes, s, owner)]
        if not (refs := [ref for ref in lacking if ref not in asked]):
            break
        asked.update(refs)
        await _load_states(changes, refs)
    for stream, events in appended.items():
        if not (owners[stream] or stream.version or stream.is_ownerless):
            _refuse_bad_start(changes.store.catalog, stream, events[0])
    return owners


def _unless_a_view(owner: AggregateType | None, stream: OpenStream) -> AggregateType | None:
    """A class that merely applies the events has no say in a stream whose id it could not even be asked for."""
    if owner and not (owner.creators or owner.has_handlers or owner.kept_in_commit or owner is stream.chosen):
        try:
            owner.typed_id(stream.id)
        except InvalidMessageException:
            return None
    return owner


def _has_state(changes: Changes, stream: OpenStream, owner: AggregateType) -> bool:
    if owner.key_field:  # Even a new stream is loaded, since that checks that the natural keys are complete.
        return owner in stream.states and not stream.started_as
    if owner not in stream.states and stream.head:
        known = changes.store.aggregates.cache.get(StreamRef(owner, stream.id)) if stream.version else stream.head
        if known.is_at(stream.head):
            stream.move_to(known, owner)
    return owner in stream.states


async def _load_states(changes: Changes, refs: list[StreamRef]) -> None:
    """A stream that this code already fails to replay can still be appended to, unless the commit needs its state."""
    try:
        await changes.load(refs)
    except (ConcurrencyException, UnavailableException):
        raise
    except Exception:
        if len(refs) > 1:
            for ref in refs:
                await _load_states(changes, [ref])
        elif refs[0].aggregate and refs[0].aggregate.kept_in_commit:
            raise


def _refuse_bad_start(catalog: Catalog, stream: OpenStream, event: type) -> None:
    starters = catalog.starters(event)
    if starters and starters[0].kept_in_commit:
        raise BusException(
            f"Stream {stream.id!r} could be a {' or a '.join(each.name for each in starters)}, since "
            f"{event.__name__} starts each. Say which, with start_stream."
        )
    takers = [a for a in catalog.takers(event) if any(k in a.appliers for k in event.__mro__[:-1])]
    if takers and not starters:
        raise BusException(
            f"{takers[0].cls.__name__} cannot start from {event.__name__}, and stream {stream.id!r} does not exist. "
            "Check the id, or start the stream first. A stream that is no aggregate's must begin with an event "
            "that none applies."
        )


def _number_events(changes: Changes, unit: UnitOfWork) -> dict[OpenStream, list[StoredEvent]]:
    """Give each event its version and tags, in the order appended, which boundaries replay them in."""
    by_stream: dict[OpenStream, list[StoredEvent]] = {}
    store = changes.store
    catalog, router = store.catalog, store.router
    # The time is ours rather than the server's, so that the cached state has the one a replay will read.
    now = datetime.now(UTC)
    correlation_id, causation_id = lineage(changes.cause)
    unit.contexts = [copy_context()] * len(changes.appends)
    for stream, event, name, data in changes.appends:
        events = by_stream.setdefault(stream, [])
        if (stream.head and stream.head.archived) or (events and events[-1].type == Archived.__name__):
            raise StreamArchivedException(f"Stream {stream.id!r} is archived, so nothing more can be appended")
        version = stream.version + len(events) + 1
        stored = StoredEvent(stream.id, version, name, data.decode(), now, causation_id, correlation_id)
        events.append(stored)
        # As it will be read: an upcaster may add tags, and an event that it cannot take must not be stored.
        is_read = catalog.events[type(event)] or catalog.upcasts(name)
        unit.events.append((stored, (tags_of(store, catalog.read(stored).data) or None) if is_read else None))
        unit.size += len(data)
        if router.forwards(type(event)) and router.has_destination(type(event)):
            headers = {EVENT_STREAM: stream.id, EVENT_VERSION: str(version), EVENT_TIME: now.isoformat()}
            forwarded = Outgoing(catalog.read(stored).data, headers=headers)
            addressed = router.address(forwarded, changes.cause, must_arrive=True)
            unit.messages += addressed if isinstance(addressed, list) else []
    return by_stream


def tags_of(store: Store, event: object) -> list[str]:
    fields = store.catalog.events.get(type(event))
    fields = list(tagged_fields(type(event))) if fields is None else fields
    texts = {tag_text(field.tag.name, each) for field in fields for each in field.values(event)}
    return [checked(text, "tag", store.limits.id_length) for text in texts]


def _stage_stream(
    store: Store, unit: UnitOfWork, stream: OpenStream, events: list[StoredEvent], owner: AggregateType | None
) -> None:
    head, last = stream.head or StreamState(stream.id), events[-1]
    name = head.owner
    # An owner that was only worked out from the first event can be worked out again, by code that knows more.
    if name is None and owner and (owner.kept_in_commit or owner is stream.chosen):
        name = owner.name
    archive, first = last.type == Archived.__name__, head.first_event if head.version else events[0].type
    unit.streams[stream.id] = StreamWrite(stream.id, name, head.version, last.version, archive, head.stamp)
    weight = head.weight + sum([len(event.data) for event in events])
    kept = stream.states.copy()
    for aggregate, before in (stream.used_up | kept if stream.used_up else kept).items():
        old = aggregate.key_of(before) if aggregate is owner else None
        # Applied before the commit: an event that `apply` cannot take would make the stream unloadable.
        after = store.aggregates.fold(
            aggregate, stream.clone(aggregate, before) if aggregate in kept else before, events
        )
        claim = Claim(Custody(held.custody.costs)) if (held := stream.claims.get(aggregate)) else None
        latest = StreamState(stream.id, last.version, after, name, archive, last.timestamp, first, weight, claim)
        unit.states[aggregate, stream.id] = latest
        if aggregate.lifecycle is Lifecycle.INLINE and (snapshot := store.aggregates.snapshot(aggregate, latest)):
            unit.add(snapshot)
        if aggregate is owner and old != (new := aggregate.key_of(after)):
            new = new and checked(new, "natural key", store.limits.id_length)
            change = KeyChange(aggregate.name, stream.id, old, new)
            if new and (change.kind, change.identity()) in unit.writes:
                raise DuplicateNaturalKeyException(
                    f"The natural key {aggregate.name} {new!r} is given to two streams in one commit"
                )
            unit.add(change)
