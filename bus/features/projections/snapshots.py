"""Storing an aggregate's snapshots apart from its commits: as it follows the log, or in a rebuild."""

from collections.abc import Callable

from bus.features.projections import stream_queries
from bus.handling.feature import Process
from bus.loops import Backoff
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle
from bus.postgres.statements import Statements
from bus.store.cache import StreamRef
from bus.store.store import Store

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
        states, _ = await store.aggregates.read([StreamRef(aggregate, id) for id in ids])
        snapshots = [snapshot for each in states if (snapshot := store.aggregates.snapshot(aggregate, each))]
        await stream_queries.store_snapshots(db, snapshots, inline=False)


async def rebuild_snapshots(process: Process, aggregate: AggregateType, progress: Progress) -> None:
    database, aggregates, catalog = process.database, process.store.aggregates, process.store.catalog
    others, inline = names_of_others(catalog, aggregate), aggregate.lifecycle is Lifecycle.INLINE
    async with database.dedicated() as db:
        total = await stream_queries.count_streams(db, others)
    done, last = 0, ""
    progress(0, total)
    while found := await stream_queries.streams_after(database, others, last):
        ids = [id for id, owner, first, _ in found if owns(catalog, aggregate, owner, first)]
        states = aggregates.replay(aggregate, ids)
        snapshots = [snapshot async for each in states if (snapshot := aggregates.snapshot(aggregate, each))]
        backoff = Backoff()
        while snapshots := await stream_queries.store_snapshots(database, snapshots, inline=inline):
            await backoff.wait()
        done, last = done + len(found), found[-1][0]
        progress(done, max(done, total))
