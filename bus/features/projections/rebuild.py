"""Making snapshots, projections, natural keys and tags again from the events."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Literal, NamedTuple

from bus.codec.annotations import location
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.features.projections import document_queries, queries
from bus.features.projections.apply import reset, side_connection
from bus.features.projections.batch import BATCH, LogBatch
from bus.features.projections.declare import Projection
from bus.features.projections.reindex import completing, rebuild_key, rebuild_tags
from bus.features.projections.snapshots import Progress, rebuild_snapshots
from bus.handling.feature import Process
from bus.model.declarations import Lifecycle, names_of
from bus.planning.application import Application
from bus.postgres.side_connection import SideConnection
from bus.text.tracebacks import describe

_RESERVED = 10.0
"""How long after its last batch workers take a projection back from a rebuild that died."""
_ROUNDS = 10
"""How often a rebuild of documents goes after the events that came meanwhile, before it has their writers wait."""


class Rebuildable(NamedTuple):
    name: str
    """Of the aggregate, event or projection. An aggregate's snapshots and its key have the same."""
    kind: Literal["snapshots", "projection", "key", "tags", "subscription"]
    source: type


def targets(application: Application, *, subscriptions: bool = False) -> list[Rebuildable]:
    """A rebuilt subscription sends everything again, so those are listed only on request."""
    aggregates, events = application.catalog.aggregates.values(), application.catalog.events
    kinds = ("projection", "subscription") if subscriptions else ("projection",)
    return [
        *(Rebuildable(a.name, "key", a.cls) for a in aggregates if a.key_field),
        *(Rebuildable(names_of(cls)[0], "tags", cls) for cls, fields in events.items() if fields),
        *(Rebuildable(a.name, "snapshots", a.cls) for a in aggregates if a.lifecycle is not Lifecycle.LIVE),
        *(Rebuildable(p.name, p.kind, p.cls) for p in application.each(Projection) if p.kind in kinds),
    ]


async def rebuild(process: Process, target: Rebuildable, progress: Progress) -> None:
    """Workers may run meanwhile."""
    side, catalog = side_connection(process), process.store.catalog
    try:
        if target.kind == "snapshots":
            await rebuild_snapshots(process, catalog.aggregate(target.source), progress)
        elif target.kind == "key":
            await rebuild_key(process, side, catalog.aggregate(target.source), progress)
        elif target.kind == "tags":
            await rebuild_tags(process, side, target.source, progress)
        else:
            projection = next(p for p in process.application.each(Projection) if p.cls is target.source)
            if projection.documents is not None:
                return await _rebuild_documents(process, side, projection, progress)
            if projection.kind == "projection" and projection.reset is None:
                raise ConfigurationException(
                    f"{location(projection.cls)} cannot be rebuilt, since its events would count twice. "
                    "Add `async def reset(self, connection: asyncpg.Connection)`, which deletes its rows."
                )
            await (_rebuild_async if projection.checkpoint else _rebuild_inline)(process, side, projection, progress)
    except BusException:
        raise
    except Exception as error:
        raise BusException(f"Rebuilding the {target.kind} of {target.name} failed: {describe(error)}") from error
    finally:
        side.close()


async def _rebuild_documents(
    process: Process, side: SideConnection, projection: Projection, progress: Progress
) -> None:
    """Into a copy, while the old ones are read and kept up to date. One commit then puts the copy in their place."""
    database, catalog, title = process.database, process.store.catalog, projection.title
    position = 0

    async def catch_up() -> int:
        """Returns how far it was behind."""
        nonlocal position
        behind = (head := await queries.position_all(database)) - position
        progress(position, head)
        while position < head:
            async with _batch(process, side, projection) as batch:
                position = await batch.run(position, head)
            progress(position, head)
        return behind

    await document_queries.refuse_saved(database, projection.name, at_a_glance=True)
    if projection.checkpoint:
        await queries.add_checkpoint(database, title, 0)
    indexes = projection.indexes(catalog)
    async with completing(process, side, f"copy of {title}", indexes) if indexes else side.transaction():
        await document_queries.create_copy(side.untimed)
        for _ in range(_ROUNDS):
            if await catch_up() <= BATCH:
                break
        # Both kinds of writer, since processes with older code may run it under the other lifecycle.
        await queries.hold_checkpoint(side.untimed, title)
        await queries.lock_for_rebuild(side.untimed, title)
        await catch_up()
        await document_queries.switch_to_copy(side.untimed, projection.name)
        if projection.checkpoint:
            await queries.reserve_checkpoint(side, title, position, 0)
            await document_queries.note_taken(side, title, catalog.stored_names(projection.event_classes))
        else:
            await queries.drop_checkpoint(side, title)


async def _rebuild_inline(process: Process, side: SideConnection, projection: Projection, progress: Progress) -> None:
    """In one transaction, with its writers held off, so that nobody sees it partly built."""
    await queries.position_all(process.database)  # Most of that work, while the writers can still go on.
    async with completing(process, side, projection.title, projection.indexes(process.store.catalog)):
        # If it was async, a worker with that code must not go on applying events to the new rows.
        await queries.hold_checkpoint(side.untimed, projection.title)
        await reset(process.host, side, projection)
        await queries.drop_checkpoint(side, projection.title)
        position, head = 0, await queries.position_all(process.database)
        progress(0, head)
        while position < head:
            async with _batch(process, side, projection) as batch:
                position = await batch.run(position, head)
            progress(position, head)


async def _rebuild_async(process: Process, side: SideConnection, projection: Projection, progress: Progress) -> None:
    """In batches that commit with the checkpoint, so that workers can finish what an interruption leaves."""
    name = str(projection.checkpoint)
    position, head = 0, await queries.position_all(process.database)
    try:
        if not await queries.checkpoints(process.database, [name], process.id):
            # In the transaction of the reset, or a worker could start from 0 on the old rows.
            async with side.transaction():
                await reset(process.host, side, projection)
                await queries.add_checkpoint(side, name, 0)
        async with side.transaction():
            await queries.hold_checkpoint(side.untimed, name)
            await reset(process.host, side, projection)
            await queries.reserve_checkpoint(side, name, 0, _RESERVED)
        progress(0, head)
        while position < head:
            async with _batch(process, side, projection) as batch, side.transaction():
                [position] = await queries.hold_checkpoint(side.untimed, name)
                if position < head:
                    position = await batch.run(position, head)
                    await queries.reserve_checkpoint(side, name, position, _RESERVED)
            progress(min(position, head), head)
    finally:
        side.close()
        with suppress(UnavailableException, TimeoutError):  # The reservation runs out by itself.
            async with asyncio.timeout(1):
                await queries.free_checkpoint(process.database, name)


@asynccontextmanager
async def _batch(process: Process, side: SideConnection, projection: Projection) -> AsyncIterator[LogBatch]:
    batch = LogBatch(process, side, projection, into_copy=projection.documents is not None)
    try:
        yield batch
    except UnavailableException:
        raise
    except Exception as error:
        raise BusException(
            f"The {projection.title} failed. {batch.place}{describe(error)}. Correct it, and run `bus rebuild` again."
        ) from error
