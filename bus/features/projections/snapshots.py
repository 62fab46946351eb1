"""Storing an aggregate's snapshots apart from its commits: as it follows the log, or in a rebuild."""

from collections.abc import AsyncIterator, Callable

from bus.features.projections import stream_queries
from bus.handling.feature import Process
from bus.loops import Backoff
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle
from bus.model.unit import StreamState
from bus.postgres.loader import Page
from bus.postgres.statements import Statements
from bus.store.pages import Pace
from bus.store.store import Store
from bus.store.writes import Snapshot

Progress = Callable[[int, int], None]
"""Told how much is done, and of how much."""


def names_of_others(catalog: Catalog, aggregate: AggregateType) -> list[str]:
    """A stream recorded under one of these is not this aggregate's."""
    return [name for other in catalog.aggregates.values() for name in other.names if name not in aggregate.names]


def owns(catalog: Catalog, aggregate: AggregateType, recorded: str | None, first_event: str) -> bool:
    return recorded in aggregate.names or catalog.owner(recorded, catalog.class_for(first_event) or object) is aggregate


async def update_snapshots(store: Store, db: Statements, aggregate: AggregateType, after: int, until: int) -> None:
    """For the streams that have events in a stretch of the log."""
    for found in await stream_queries.streams_in_log(db, names_of_others(store.catalog, aggregate), after, until):
        ids = [id for id, owner, first, _ in found if owns(store.catalog, aggregate, owner, first)]
        async for snapshots in _in_pages(store, aggregate, store.aggregates.read_each(aggregate, ids)):
            await stream_queries.store_snapshots(db, snapshots, inline=False)


async def _in_pages(
    store: Store, aggregate: AggregateType, states: AsyncIterator[StreamState]
) -> AsyncIterator[list[Snapshot]]:
    """The snapshots of these states, so many at a time as fill a page."""
    snapshots, size, page, pace = [], 0, Page.under(store.limits.memory), Pace()
    async for latest in states:
        if snapshot := store.aggregates.snapshot(aggregate, latest):
            snapshots.append(snapshot)
            size += len(snapshot.state)
        if size >= page.bytes:
            yield snapshots
            snapshots, size = [], 0
        if pace.is_due():
            await pace.rest()
    yield snapshots


async def rebuild_snapshots(process: Process, aggregate: AggregateType, progress: Progress) -> None:
    database, aggregates, catalog = process.database, process.store.aggregates, process.store.catalog
    others, inline = names_of_others(catalog, aggregate), aggregate.lifecycle is Lifecycle.INLINE
    async with database.dedicated() as db:
        total = await stream_queries.count_streams(db, others)
    done, last = 0, ""
    progress(0, total)
    while found := await stream_queries.streams_after(database, others, last):
        ids = [id for id, owner, first, _ in found if owns(catalog, aggregate, owner, first)]
        async for snapshots in _in_pages(process.store, aggregate, aggregates.replay(aggregate, ids)):
            backoff = Backoff()
            while snapshots := await stream_queries.store_snapshots(database, snapshots, inline=inline):
                await backoff.wait()
        done, last = done + len(found), found[-1][0]
        progress(done, max(done, total))
