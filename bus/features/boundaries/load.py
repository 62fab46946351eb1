"""Loading a dynamic consistency boundary, and finding the stream for an event that is appended to one."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from bus.codec.clone import clone
from bus.errors import ConcurrencyException, ConfigurationException
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.envelope import new_id
from bus.model.events import StoredEvent
from bus.model.markers import Tag
from bus.model.streams import EventBoundary
from bus.model.tag_query import EventTagQuery
from bus.model.unit import StreamState, UnitOfWork, Write, tag_lock
from bus.postgres.loader import BoundaryRequest, LoadRequest, TagRequest
from bus.store.changes import Changes
from bus.store.tag_reader import BoundaryReader
from bus.store.tagged_events import resolve


class BoundaryGuard(Write, frozen=True):
    """Refuses the unit if an event numbered above `after` has all the tags and one of the types."""

    kind = "boundary"

    tags: list[str]
    types: list[str] | None
    after: int
    stamp: datetime | None
    """That of event `after`, which must still be there: after a restore, other events take the same numbers."""

    def locks(self) -> list[str]:
        return [tag_lock(self.tags[0])]  # A matching event has every one of the tags, so one lock is enough.

    @classmethod
    def refusal(cls, subject: str) -> Exception:
        return ConcurrencyException(f"An event tagged {subject} was committed since the load")


class LoadedBoundary(EventBoundary[Any]):
    def __init__(
        self,
        state: Any,
        fold: Callable[[list[StoredEvent]], Any],
        query: list[TagRequest],
        sink: Callable[[object], None],
    ) -> None:
        super().__init__(state, sink)
        self._fold, self._query = fold, query

    def state_after(self, unit: UnitOfWork) -> Any:
        """It goes on from a copy, since the handler may have changed the state that it was given."""
        return self._fold([event for event, tags in unit.events if self._matches(event, tags or [])])

    def _matches(self, event: StoredEvent, tags: list[str]) -> bool:
        return any(set(wanted) <= set(tags) and (types is None or event.type in types) for wanted, types in self._query)


async def load_boundary(
    model: AggregateType, changes: Changes, query: EventTagQuery, *, blank_if_empty: bool
) -> EventBoundary[Any]:
    catalog = changes.store.catalog
    requests, indexes = await resolve(changes.store, query)
    state: Any = None

    def apply(event: StoredEvent) -> None:
        nonlocal state
        state = model.evolve(state, catalog.read(event), stream_id=None)

    last_matches = await _read(changes, BoundaryRequest(requests), indexes, apply)
    until = [number for number, _ in last_matches]
    fold = partial(_fold, model, catalog, blank_if_empty or any(until))
    kept: list[StoredEvent] = []
    try:
        spare = clone(state)
    except Exception:  # It holds something like a lock, so only the events can give a second one.
        spare = None
        await _read(changes, BoundaryRequest(requests, until=until), indexes, kept.append)

    # A guard for each item: only among the events of one tag is the order of numbers the order of commits.
    for request, last in zip(requests, last_matches, strict=True):
        changes.writes.append(BoundaryGuard(*request, *last))
    return LoadedBoundary(
        fold(state, []), lambda events: fold(clone(spare), kept + events), requests, partial(_append, changes)
    )


async def _read(
    changes: Changes, request: BoundaryRequest, indexes: list[str], take: Callable[[StoredEvent], None]
) -> list[tuple[int, datetime | None]]:
    """Give `take` each event in order. Returns the number and stamp of each item's last match."""
    store, within = changes.store, changes.transaction
    reader = BoundaryReader(await store.storage.load(LoadRequest(boundary=request, indexes=indexes), within), take)
    await store.aggregates.pages.begin([reader], within)
    await store.aggregates.pages.finish(reader, within)
    return reader.last_matches


def _fold(model: AggregateType, catalog: Catalog, never_none: bool, state: Any, events: list[StoredEvent]) -> Any:
    for event in events:
        state = model.evolve(state, catalog.read(event), stream_id=None)
    return model.blank(None, 0) if state is None and (events or never_none) else state


def aggregate_of(tag: Tag, catalog: Catalog) -> AggregateType | None:
    if isinstance(tag.aggregate, type):
        return catalog.aggregate(tag.aggregate)
    by_class = (a for a in catalog.aggregates.values() if a.cls.__name__ == tag.aggregate)
    return catalog.aggregate_named(tag.aggregate) or next(by_class, None)


def _append(changes: Changes, event: object) -> None:
    """To the stream of the first tag that is bound to an aggregate, or else to a stream of its own."""
    catalog = changes.store.catalog
    catalog.stored_name(type(event))
    fields = catalog.events[type(event)]
    if not fields:
        raise ConfigurationException(
            f"{type(event).__name__} has no tag, so no boundary would ever see it. "
            'Mark a field Annotated[str, Tag("name")]; if it is a message, return it in OutgoingMessages.'
        )
    for field in fields:
        if (aggregate := aggregate_of(field.tag, catalog)) and (values := field.values(event)):
            stream = changes.open(changes.store.ref(aggregate, values[0]).id)
            stream.bound_to = aggregate
            changes.append(stream, event)
            return
    stream = changes.open(new_id())
    stream.move_to(StreamState(stream.id), None)
    stream.is_ownerless = True
    changes.append(stream, event)
