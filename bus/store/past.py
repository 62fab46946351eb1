"""An aggregate as it was at an earlier version or time. It is never cached, and guards no commit."""

from datetime import datetime
from typing import Any

from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.postgres.loader import HEAD_ONLY, LoadRequest, StreamRequest, StreamRows
from bus.store.cache import NO_STREAM, StreamRef
from bus.store.changes import Changes
from bus.store.open_stream import OpenStream
from bus.store.stream_readers import StateReader


async def past_state(
    changes: Changes, aggregate: AggregateType, ref: StreamRef, version: int | None, time: datetime | None
) -> Any:
    _check(version, time)
    store, within, id = changes.store, changes.transaction, ref.id
    if ref.by_key:
        if not store.indexes_are_declared:
            await store.declare_indexes()
        [holder], _ = await store.aggregates.read([ref], (), within)
        id = holder.stream_id
    if not id or (version is not None and not 0 < version < HEAD_ONLY):
        return None
    [rows] = (await store.storage.load(LoadRequest([StreamRequest(id, until=version)]), within)).rows
    if rows.stream_id is None or rows.version < (version or 0):
        return None
    reader = _PastReader(store.catalog, aggregate, rows, time)
    await store.aggregates.pages.begin([reader], within)
    await store.aggregates.pages.finish(reader, within)
    if not (past := reader.result()).version:
        return None
    stream = OpenStream(id, store.catalog)
    stream.move_to(past, aggregate)
    return stream.copy_of(aggregate, past.state, past.version)


def _check(version: object, time: object) -> None:
    if (version is None) == (time is None):
        raise TypeError("fetch_at() needs either version= or time=. For the present state, use fetch_latest().")
    if version is not None and (type(version) is not int or version < 0):
        raise ValueError(f"fetch_at() got version={version!r}. Give a whole number; a stream's first event is 1.")
    if time is not None and (not isinstance(time, datetime) or time.utcoffset() is None):
        raise ValueError(f"fetch_at() got time={time!r}. Give a datetime with a time zone, such as datetime.now(UTC).")


class _PastReader(StateReader):
    """It ends at the first event after `time`, even if a writer with a slow clock has stamped a later one earlier."""

    def __init__(self, catalog: Catalog, aggregate: AggregateType, first: StreamRows, time: datetime | None) -> None:
        super().__init__(catalog, aggregate, NO_STREAM, first)
        self._time = time

    def step(self) -> bool:
        events = self._page.events
        if events and self._time is not None and events[0].timestamp > self._time:
            if events[0].version != self._version + 1:
                raise self._incomplete()
            events.clear()
            self._first.version = self._version
        return super().step()
