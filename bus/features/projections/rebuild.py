"""Making snapshots, projections, natural keys and tags again from the events."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Literal, NamedTuple

from bus.codec.annotations import location
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.features.projections.apply import read_side, reset
from bus.features.projections.batch import Batch
from bus.features.projections.declare import Projection
from bus.features.projections.reindex import Progress, completing, rebuild_key, rebuild_tags
from bus.features.projections.snapshots import STREAMS_AT_ONCE, names_of_others, owns, replay, store_snapshots
from bus.model.aggregates import AggregateType
from bus.model.declarations import Lifecycle, names_of
from bus.planning.application import Application
from bus.postgres.database import Patience
from bus.postgres.event_log import ReadSide, position_all
from bus.runtime.wiring import Node
from bus.store.store import Store
from bus.text.tracebacks import describe

_RESERVED = 10.0
"""How long after its last batch workers take a projection back from a rebuild that died."""


class Target(NamedTuple):
    name: str
    """Of the aggregate, event or projection. An aggregate's snapshots and its key have the same."""
    kind: Literal["snapshots", "projection", "key", "tags", "subscription"]
    source: type


def targets(application: Application, *, subscriptions: bool = False) -> list[Target]:
    """A rebuilt subscription sends everything again, so those are listed only on request."""
    aggregates, events = application.catalog.aggregates.values(), application.catalog.events
    kinds = ("projection", "subscription") if subscriptions else ("projection",)
    return [
        *(Target(a.name, "key", a.cls) for a in aggregates if a.key_field),
        *(Target(names_of(cls)[0], "tags", cls) for cls, fields in events.items() if fields),
        *(Target(a.name, "snapshots", a.cls) for a in aggregates if a.lifecycle is not Lifecycle.LIVE),
        *(Target(p.name, p.kind, p.cls) for p in application.projections if p.kind in kinds),
    ]


async def rebuild(node: Node, target: Target, progress: Progress) -> None:
    """`progress` is told how much is done, and of how much. Workers may run meanwhile."""
    store = node.store
    side = read_side(store)
    try:
        if target.kind == "snapshots":
            await _rebuild_snapshots(store, side, store.catalog.aggregate(target.source), progress)
        elif target.kind == "key":
            await rebuild_key(store, side, store.catalog.aggregate(target.source), progress)
        elif target.kind == "tags":
            await rebuild_tags(store, side, target.source, progress)
        else:
            projection = next(p for p in store.application.projections if p.cls is target.source)
            if projection.kind == "projection" and projection.reset is None:
                raise ConfigurationException(
                    f"{location(projection.cls)} cannot be rebuilt, since its events would count twice. "
                    "Add `async def reset(self, connection: asyncpg.Connection)`, which deletes its rows."
                )
            await (_rebuild_async if projection.checkpoint else _rebuild_inline)(store, side, projection, progress)
    except BusException:
        raise
    except Exception as error:
        raise BusException(f"Rebuilding the {target.kind} of {target.name} failed: {describe(error)}") from error
    finally:
        side.close()


async def _rebuild_snapshots(store: Store, side: ReadSide, aggregate: AggregateType, progress: Progress) -> None:
    database, catalog = store.database, store.catalog
    others = names_of_others(catalog, aggregate)
    async with side.transaction():
        [(total,)] = await side.fetch_slowly("count_streams", others)
    done, last = 0, ""
    progress(0, total)
    while rows := await database.fetch("page_streams", others, last, STREAMS_AT_ONCE):
        ids = [id for id, recorded, first in rows if owns(catalog, aggregate, recorded, first)]
        snapshots = [
            snapshot
            async for id, version, state in replay(store, aggregate, ids)
            if state is not None and (snapshot := store.states.snapshot(aggregate, id, version, state))
        ]
        waiting = Patience(None)
        while snapshots := await store_snapshots(store, database, aggregate, snapshots):
            await waiting.pause()
        done, last = done + len(rows), rows[-1]["id"]
        progress(done, max(done, total))


async def _rebuild_inline(store: Store, side: ReadSide, projection: Projection, progress: Progress) -> None:
    """In one transaction, with its writers held off, so that nobody sees it partly built."""
    async with completing(store, side, projection.title, projection.indexes(store.catalog)):
        # If it was async, a worker with that code must not go on applying events to the new rows.
        await side.fetch_slowly("hold_checkpoint", projection.title)
        await reset(store, side, projection)
        await side.fetch("drop_checkpoint", projection.title)
        position, head = 0, await position_all(store.database)
        progress(0, head)
        while position < head:
            async with _batch(store, side, projection) as batch:
                position = await batch.run(position, head)
            progress(position, head)


async def _rebuild_async(store: Store, side: ReadSide, projection: Projection, progress: Progress) -> None:
    """In batches that commit with the checkpoint, so that workers can finish what an interruption leaves."""
    name = projection.checkpoint
    position, head = 0, await position_all(store.database)
    try:
        if not await store.database.fetch("reader_checkpoints", [name], store.node):
            # In the transaction of the reset, or a worker could start from 0 on the old rows.
            async with side.transaction():
                await reset(store, side, projection)
                await side.fetch("add_checkpoint", name, 0)
        async with side.transaction():
            await side.fetch_slowly("hold_checkpoint", name)
            await reset(store, side, projection)
            await side.fetch("reserve_checkpoint", name, 0, _RESERVED)
        progress(0, head)
        while position < head:
            async with _batch(store, side, projection) as batch, side.transaction():
                [(position,)] = await side.fetch_slowly("hold_checkpoint", name)
                if position < head:
                    position = await batch.run(position, head)
                    await side.fetch("reserve_checkpoint", name, position, _RESERVED)
            progress(min(position, head), head)
    finally:
        side.close()
        with suppress(UnavailableException, TimeoutError):  # The reservation runs out by itself.
            async with asyncio.timeout(1):
                await store.database.fetch("free_checkpoint", name)


@asynccontextmanager
async def _batch(store: Store, side: ReadSide, projection: Projection) -> AsyncIterator[Batch]:
    batch = Batch(store, side, projection)
    try:
        yield batch
    except UnavailableException:
        raise
    except Exception as error:
        raise BusException(
            f"The {projection.title} failed. {batch.place}{describe(error)}. Correct it, and run `bus rebuild` again."
        ) from error
