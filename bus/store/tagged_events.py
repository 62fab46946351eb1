"""The stored events that match a query over tags."""

from collections import deque
from collections.abc import AsyncIterator, Generator
from functools import lru_cache
from typing import Any

from bus.errors import BusException, ConfigurationException, UnknownEventException
from bus.model.catalog import Catalog
from bus.model.events import Event, StoredEvent
from bus.model.identity import checked
from bus.model.indexes import tag_index_name
from bus.model.tag_query import EventTagQuery
from bus.postgres.loader import ROW_BYTES, BoundaryRequest, LoadRequest, TagRequest
from bus.store.changes import Changes
from bus.store.pages import Pace
from bus.store.store import Store
from bus.store.tag_matching import requests_for
from bus.store.tag_reader import BoundaryReader
from bus.text.spelling import did_you_mean


class TaggedEvents:
    """Await it for a list, or go through any number of them with `async for`."""

    def __init__(self, changes: Changes, query: EventTagQuery) -> None:
        if not isinstance(query, EventTagQuery):
            raise TypeError(f"query() got a {type(query).__name__}. Give it EventTagQuery.for_tag(name, value).")
        self._changes = changes
        self._query = query

    def __await__(self) -> Generator[Any, None, list[Event[Any]]]:
        return self._all().__await__()

    async def __aiter__(self) -> AsyncIterator[Event[Any]]:
        async for event, _ in self._with_sizes():
            yield event

    async def _all(self) -> list[Event[Any]]:
        events, room = [], self._changes.store.limits.memory
        async for event, size in self._with_sizes():
            if (room := room - size - ROW_BYTES) < 0:
                raise BusException(
                    "The events of this query do not fit in limits.memory. "
                    "Go through them with `async for event in session.events.query(...)`, or narrow the query."
                )
            events.append(event)
        return events

    async def _with_sizes(self) -> AsyncIterator[tuple[Event[Any], int]]:
        changes, store, pace = self._changes, self._changes.store, Pace()
        requests, indexes = await resolve(store, self._query)
        first = LoadRequest(boundary=BoundaryRequest(requests), indexes=indexes)
        taken = deque[StoredEvent]()
        reader = BoundaryReader(await store.storage.load(first, changes.transaction), taken.append)
        while True:
            while reader.step():
                if taken:
                    try:
                        event = store.catalog.read(stored := taken.pop())
                    except UnknownEventException as error:
                        await store.storage.explain(error)
                        raise
                    yield event, len(stored.data)
                if pace.is_due():
                    await pace.rest()
            if (request := reader.next_request()) is None:
                return
            request.alone = True
            reader.receive(await store.storage.load(request, changes.transaction))


async def resolve(store: Store, query: EventTagQuery) -> tuple[list[TagRequest], list[str]]:
    """What to ask the storage for, and the indexes that must be complete for the answer to be right."""
    catalog, items = store.catalog, query._items
    for item in items:
        for cls in item.types:
            catalog.add_event(cls)
    if not store.indexes_are_declared:
        await store.declare_indexes()
    by_tag = _indexes_by_tag(catalog, len(catalog.events))
    indexes: set[str] = set()
    for tag in {tag for item in items for tag in item.tags}:
        name = checked(tag, "tag", store.limits.id_length).partition(":")[0]
        if name not in by_tag:
            # It would match nothing, and every rule that rests on the boundary would pass.
            raise ConfigurationException(
                f"The query asks for the tag {name!r}, which no event has."
                + (did_you_mean(name, by_tag) or f' Mark a field Annotated[str, Tag("{name}")].')
            )
        indexes.update(by_tag[name])
    return requests_for(catalog, items), list(indexes)


@lru_cache(maxsize=16)
def _indexes_by_tag(catalog: Catalog, _known_events: int) -> dict[str, list[str]]:
    """The indexes that a query for each tag relies on. Made again whenever the catalog has learnt an event."""
    by_tag: dict[str, list[str]] = {}
    for cls, fields in catalog.events.items():
        for name in {field.tag.name for field in fields}:
            by_tag.setdefault(name, []).append(tag_index_name(catalog, cls))
    return by_tag
