"""Rebuilding what commits keep, and knowing at the end that no writer has left a hole in it meanwhile."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any
from uuid import uuid4

from bus.errors import BusException, DuplicateNaturalKeyException
from bus.features.projections.snapshots import STREAMS_AT_ONCE, names_of_others, owns, replay
from bus.model.aggregates import AggregateType
from bus.model.events import StoredEvent
from bus.model.identity import checked
from bus.model.indexes import Index
from bus.postgres.database import Patience
from bus.postgres.event_log import ReadSide
from bus.postgres.schema import outwait_appends
from bus.store.commit import tags_of
from bus.store.store import Store
from bus.telemetry.logs import log

Progress = Callable[[int, int], None]
_EVENTS_AT_ONCE = 200


@asynccontextmanager
async def completing(store: Store, side: ReadSide, lock: str, indexes: list[Index]) -> AsyncIterator[None]:
    """The one transaction of a rebuild. If it does not commit, the indexes are what they were."""
    database, token = store.database, uuid4()
    # A writer whose code lacks an index deletes its row, and the token with it.
    for index in indexes:
        await database.fetch("begin_index", index.name, index.event_types, token)
    # An append from before the token was set could commit after the scan, unseen by either.
    if not await outwait_appends(database, 1):
        log.warning("Waiting for open transactions that have appended events")
        await outwait_appends(database, None)
    async with side.transaction():
        await side.fetch_slowly("lock_rebuild", database.settings.schema, lock)
        yield
        kept = {name for (name,) in await side.fetch_slowly("complete_indexes", [i.name for i in indexes], token)}
        if lost := [index.name for index in indexes if index.name not in kept]:
            raise BusException(
                f"During the rebuild, a process stored events without the {lost[0]}, or began another rebuild of it. "
                "Stop any process that runs older code, then run `bus rebuild` again."
            )


async def rebuild_tags(store: Store, side: ReadSide, event: type, progress: Progress) -> None:
    [index] = [index for index in store.application.indexes if index.kind == "tags" and index.source is event]
    # Its stored names include those of subclasses, which are tagged by their own fields.
    async with completing(store, side, index.name, [index]):
        [(total,)] = await side.fetch_slowly("count_events", index.event_types)
        done = 0
        progress(0, total)
        await side.fetch_slowly("clear_tags", index.event_types)
        async for rows in side.scan("events_of_types", index.event_types, rows=_EVENTS_AT_ONCE):
            found = []
            for number, *columns in rows:
                stored = StoredEvent(*columns)
                tags = tags_of(store, store.catalog.read(stored).data)
                found += [(tag, number, stored.type, stored.stream_id, stored.version) for tag in tags]
            if found:
                await side.fetch_slowly("store_tags", *zip(*found, strict=True))
            done += len(rows)
            progress(done, max(done, total))
        await _retire_others(store, side, "tags of ", index)


async def rebuild_key(store: Store, side: ReadSide, aggregate: AggregateType, progress: Progress) -> None:
    """Keys are gathered apart while writers go on, who wait only for the last look and the corrections."""
    [index] = [index for index in store.application.indexes if index.kind == "key" and index.source is aggregate.cls]
    others = names_of_others(store.catalog, aggregate)
    async with completing(store, side, index.name, [index]):
        [(total,)] = await side.fetch_slowly("count_streams", others)
        done = 0
        progress(0, total)
        await side.fetch("create_found_keys")
        async for count in _find_keys(store, side, aggregate):
            done += count
            progress(done, max(done, total))
        locked, waiting = False, Patience(None)
        while not locked:
            await waiting.pause()
            async for _ in _find_keys(store, side, aggregate):
                pass
            locked = await side.try_lock("lock_natural_keys")
        async for _ in _find_keys(store, side, aggregate):
            pass
        for key, one, other, count in await side.fetch_slowly("shared_found_keys"):
            raise DuplicateNaturalKeyException(
                f"Streams {one!r} and {other!r} both have the natural key {aggregate.name}.{aggregate.key_field} = "
                f"{key!r} (shared keys in all: {count}). With code that does not declare the key, append an event "
                "that changes one of them; then run `bus rebuild` again."
            )
        await side.fetch_slowly("drop_wrong_keys", aggregate.name)
        await side.fetch_slowly("add_found_keys", aggregate.name)
        await _retire_others(store, side, f"natural key {aggregate.name}.", index)


async def _find_keys(store: Store, side: ReadSide, aggregate: AggregateType) -> AsyncIterator[int]:
    """Replay the streams that have changed since the last look, and say how many after each few."""
    catalog = store.catalog
    async for rows in side.scan("streams_without_found_key", names_of_others(catalog, aggregate), rows=STREAMS_AT_ONCE):
        found: dict[str, tuple[Any, ...]] = {id: (id, version, None) for id, _, _, version in rows}
        ids = [
            id
            for id, recorded, first, _ in rows
            # With neither known it could be this aggregate's, and the replay will name the unknown event.
            if owns(catalog, aggregate, recorded, first) or (recorded is None and catalog.class_for(first) is None)
        ]
        async for id, version, state in replay(store, aggregate, ids):
            key = aggregate.key_of(state)
            found[id] = (id, version, key and checked(key, f"natural key of stream {id!r}", store.limits.id_length))
        await side.fetch("store_found_keys", *zip(*found.values(), strict=True))
        yield len(rows)


async def _retire_others(store: Store, side: ReadSide, prefix: str, index: Index) -> None:
    await side.fetch_slowly(
        "retire_indexes", prefix, index.event_types, [each.name for each in store.application.indexes]
    )
