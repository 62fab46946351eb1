"""Finding an aggregate's streams, replaying them from their first event, and storing their snapshots."""

from collections.abc import AsyncIterator, Sequence
from typing import Any

from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle
from bus.model.unit import Snapshot, stream_lock
from bus.postgres.database import Statements
from bus.postgres.loader import Load, StreamRequest
from bus.store.aggregates import incomplete_stream
from bus.store.store import Store

STREAMS_AT_ONCE = 50


def names_of_others(catalog: Catalog, aggregate: AggregateType) -> list[str]:
    """A stream recorded under one of these is not this aggregate's."""
    return [name for other in catalog.aggregates.values() for name in other.names if name not in aggregate.names]


def owns(catalog: Catalog, aggregate: AggregateType, recorded: str | None, first_event: str) -> bool:
    return recorded in aggregate.names or catalog.owner(recorded, catalog.class_for(first_event) or object) is aggregate


async def replay(store: Store, aggregate: AggregateType, ids: Sequence[str]) -> AsyncIterator[tuple[str, int, Any]]:
    """Each stream's id, version and state. It trusts no cache, snapshot or index."""
    load = await store.loader.load(Load([StreamRequest(stream_id) for stream_id in ids]))
    for stream_id, rows in zip(ids, load.rows, strict=True):
        state, version, head = None, 0, rows.version
        while True:
            events = sorted(rows.events)
            if not events or events[-1].version != version + len(events):
                raise incomplete_stream(stream_id, version)
            state, version = store.states.fold(aggregate, state, events), events[-1].version
            if version >= head:
                break
            [rows] = (await store.loader.load(Load([StreamRequest(stream_id, after=version)]))).rows
        yield stream_id, version, state


async def store_snapshots(
    store: Store, statements: Statements, aggregate: AggregateType, snapshots: list[Snapshot]
) -> list[Snapshot]:
    """Never replaces a newer one. Gives back those inline ones whose streams a writer holds."""
    if not snapshots:
        return []
    snapshots = sorted(snapshots)  # One order for a reader and a rebuild, which may run at once.
    locks = [stream_lock(snapshot.stream_id) for snapshot in snapshots]
    schema = store.database.settings.schema if aggregate.lifecycle is Lifecycle.INLINE else None
    held = {row[0] for row in await statements.fetch("store_snapshots", *zip(*snapshots, strict=True), locks, schema)}
    return [snapshot for snapshot in snapshots if snapshot.stream_id in held]
