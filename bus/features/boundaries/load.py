"""Loading a dynamic consistency boundary, and finding the stream for an event that is appended to one."""

from functools import partial
from typing import Any

from bus.errors import ConfigurationException
from bus.model.aggregates import AggregateType
from bus.model.envelope import new_id
from bus.model.identity import checked
from bus.model.streams import EventBoundary
from bus.model.tags import EventTagQuery
from bus.model.unit import BoundaryGuard
from bus.postgres.loader import BoundaryRequest, Load
from bus.store.changes import Workspace
from bus.text.spelling import did_you_mean


async def load_boundary(
    workspace: Workspace, model: AggregateType, query: EventTagQuery, *, blank_if_empty: bool
) -> EventBoundary[Any]:
    store = workspace.store
    catalog = store.catalog
    for item in query._items:
        for cls in item.types:
            catalog.add_event(cls)
    if not store.indexes_are_declared:
        await store.declare_indexes()
    indexes: set[str] = set()
    for tag in {tag for item in query._items for tag in item.tags}:
        name = checked(tag, "tag", store.limits.id_length).partition(":")[0]
        if name not in store.tag_indexes:
            # It would match nothing, and every rule that rests on the boundary would pass.
            raise ConfigurationException(
                f"The query asks for the tag {name!r}, which no event has."
                + (did_you_mean(name, store.tag_indexes) or f' Mark a field Annotated[str, Tag("{name}")].')
            )
        indexes.update(store.tag_indexes[name])
    requests = [
        BoundaryRequest(list(item.tags), catalog.stored_names(item.types) if item.types else None)
        for item in query._items
    ]
    load = await store.loader.load(Load(boundaries=requests, indexes=list(indexes)), workspace.transaction)

    # A guard for each item: only among the events of one tag is the order of numbers the order of commits.
    for request, matches in zip(requests, load.matches, strict=True):
        workspace.boundaries.append(BoundaryGuard(*request, max(matches, default=0)))
    events = {number: event for matches in load.matches for number, event in matches.items()}
    state = None
    for number in sorted(events):
        state = model.evolve(state, catalog.read(events[number]), stream_id=None)
    if state is None and (events or blank_if_empty):
        state = model.blank(None, 0)
    return EventBoundary(state, partial(_append, workspace))


def _append(workspace: Workspace, event: object) -> None:
    """To the stream of the first tag that is bound to an aggregate, or else to a stream of its own."""
    application = workspace.store.application
    application.catalog.stored_name(type(event))
    fields = application.catalog.events[type(event)]
    if not fields:
        raise ConfigurationException(
            f"{type(event).__name__} has no tag, so no boundary would ever see it. "
            'Mark a field Annotated[str, Tag("name")]; if it is a message, return it in OutgoingMessages.'
        )
    for field in fields:
        if (aggregate := application.tag_aggregate(field.tag)) and (values := field.values(event)):
            stream = workspace.open(workspace.want(aggregate, values[0]).id)
            stream.bound_to = aggregate
            workspace.append(stream, event)
            return
    stream = workspace.open(new_id())
    stream.version = 0
    workspace.append(stream, event)
