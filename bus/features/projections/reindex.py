"""Rebuilding what commits keep, and knowing at the end that no writer has left a hole in it meanwhile."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from uuid import uuid4

from bus.errors import BusException, DuplicateNaturalKeyException
from bus.features.projections import queries, stream_queries
from bus.features.projections.snapshots import Progress, names_of_others, owns
from bus.handling.feature import Process
from bus.loops import Backoff
from bus.model.aggregates import AggregateType
from bus.model.identity import checked
from bus.model.indexes import Index
from bus.postgres.loader import Page
from bus.postgres.side_connection import SideConnection
from bus.postgres.tables.indexes import outwait_appends
from bus.store.pages import Pace
from bus.store.stage import tags_of
from bus.store.store import Store
from bus.telemetry.logs import log


@asynccontextmanager
async def completing(process: Process, side: SideConnection, lock: str, indexes: list[Index]) -> AsyncIterator[None]:
    """The one transaction of a rebuild. If it does not commit, the indexes are what they were."""
    database, token = process.database, uuid4()
    # A writer whose code lacks an index deletes its row, and the token with it.
    for index in indexes:
        await stream_queries.begin_index(database, index, token)
    # An append from before the token was set could commit after the scan, unseen by either.
    if not await outwait_appends(database, 1):
        log.warning("Waiting for open transactions that have appended events")
        await outwait_appends(database, None)
    async with side.transaction():
        await queries.lock_for_rebuild(side.untimed, lock)
        yield
        kept = await stream_queries.complete_indexes(side.untimed, [index.name for index in indexes], token)
        if lost := [index.name for index in indexes if index.name not in kept]:
            raise BusException(
                f"During the rebuild, a process stored events without the {lost[0]}, or began another rebuild of it. "
                "Stop any process that runs older code, then run `bus rebuild` again."
            )


async def rebuild_tags(process: Process, side: SideConnection, event: type, progress: Progress) -> None:
    store, indexes = process.store, process.application.indexes
    [index] = [index for index in indexes() if index.kind == "tags" and index.source is event]
    page = Page.under(store.limits.memory)
    # Its stored names include those of subclasses, which are tagged by their own fields.
    async with completing(process, side, index.name, [index]):
        done, total = 0, await stream_queries.clear_tags(side.untimed, index.event_types)
        progress(0, total)
        async for events in stream_queries.events_of_types(side, index.event_types, page.bytes):
            tagged, pace = [], Pace()
            for number, stored in events.items():
                tagged += [(tag, number, stored) for tag in tags_of(store, store.catalog.read(stored).data)]
                if pace.is_due():
                    await pace.rest()
            await stream_queries.store_tags(side.untimed, tagged)
            done += len(events)
            progress(done, max(done, total))
        await stream_queries.retire_indexes(side.untimed, "tags of ", index, indexes())


async def rebuild_key(process: Process, side: SideConnection, aggregate: AggregateType, progress: Progress) -> None:
    """The keys are gathered in a temporary table while writers go on. They wait only for the last pass."""
    store, indexes = process.store, process.application.indexes
    [index] = [index for index in indexes() if index.kind == "key" and index.source is aggregate.cls]
    others = names_of_others(store.catalog, aggregate)
    async with completing(process, side, index.name, [index]):
        done, total = 0, await stream_queries.count_streams(side.untimed, others)
        progress(0, total)
        await stream_queries.create_found_keys(side)
        async for count in _find_keys(store, side, aggregate):
            done += count
            progress(done, max(done, total))
        locked, backoff = False, Backoff()
        while not locked:
            await backoff.wait()
            async for _ in _find_keys(store, side, aggregate):
                pass
            locked = await stream_queries.try_lock_keys(side)
        async for _ in _find_keys(store, side, aggregate):
            pass
        for key, one, other, count in await stream_queries.shared_found_keys(side.untimed):
            raise DuplicateNaturalKeyException(
                f"Streams {one!r} and {other!r} both have the natural key {aggregate.name}.{aggregate.key_field} = "
                f"{key!r} (shared keys in all: {count}). With code that does not declare the key, append an event "
                "that changes one of them; then run `bus rebuild` again."
            )
        await stream_queries.use_found_keys(side.untimed, aggregate.name)
        await stream_queries.retire_indexes(side.untimed, f"natural key {aggregate.name}.", index, indexes())


async def _find_keys(store: Store, side: SideConnection, aggregate: AggregateType) -> AsyncIterator[int]:
    """Replay the streams that have changed since the last look, and say how many after each few."""
    catalog = store.catalog
    async for rows in stream_queries.streams_without_found_key(side, names_of_others(catalog, aggregate)):
        found: dict[str, tuple[str, int, str | None]] = {id: (id, version, None) for id, _, _, version in rows}
        ids = [
            id
            for id, recorded, first, _ in rows
            # With neither known it could be this aggregate's, and the replay will name the unknown event.
            if owns(catalog, aggregate, recorded, first) or (recorded is None and catalog.class_for(first) is None)
        ]
        async for latest in store.aggregates.replay(aggregate, ids):
            id, key = latest.stream_id, aggregate.key_of(latest.state)
            key = key and checked(key, f"natural key of stream {id!r}", store.limits.id_length)
            found[id] = id, latest.version, key
        await stream_queries.store_found_keys(side, found.values())
        yield len(rows)
