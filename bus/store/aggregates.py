"""The latest state of aggregates: from the cache or a snapshot, and then whatever events are newer."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from typing import Any

from bus.codec.clone import clone, is_faithful
from bus.codec.strict import decode, encode
from bus.errors import ConcurrencyException, InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle
from bus.model.events import StoredEvent
from bus.model.indexes import key_index_name
from bus.model.unit import InboxKey, StoredMark, StreamState
from bus.postgres.loader import HEAD_ONLY, LoadRequest, StreamRequest, StreamRows
from bus.postgres.transaction import Transaction
from bus.store.cache import NO_STREAM, Cache, StreamRef
from bus.store.storage import Storage
from bus.store.writes import Snapshot
from bus.telemetry.logs import log


class Aggregates:
    def __init__(self, storage: Storage, catalog: Catalog, cache: Cache) -> None:
        self.cache = cache
        self._storage = storage
        self._catalog = catalog
        self._unfit: set[AggregateType] = set()

    async def read(
        self, refs: Sequence[StreamRef], inbox: Sequence[InboxKey] = (), within: Transaction | None = None
    ) -> tuple[list[StreamState], dict[InboxKey, StoredMark]]:
        """Each stream's latest state, and those of the inbox keys that are marked. If all are, no state is built."""
        bases = [self.cache.get(ref) for ref in refs]
        requests = [self._request(ref, base) for ref, base in zip(refs, bases, strict=True)]
        indexes = [key_index_name(ref.aggregate) for ref in refs if ref.aggregate and ref.aggregate.key_field]
        loaded = await self._storage.load(LoadRequest(requests, inbox, (), indexes), within)
        if loaded.marks and len(loaded.marks) == len(inbox):
            return [], loaded.marks
        found = []
        for ref, base, rows in zip(refs, bases, loaded.rows, strict=True):
            if rows.stream_id is None:
                latest = NO_STREAM if ref.by_key else StreamState(ref.id)
                if base.version:
                    self.cache.drop(ref)
            elif ref.aggregate is None:
                latest = _state_at(rows)
            else:
                is_current = rows.after == rows.version == base.version and rows.snapshot is None
                latest = base if is_current else await self._catch_up(ref.aggregate, base, rows, within)
                # A caller's transaction may see events of its own that it goes on to roll back.
                if within is None or not within.callers:
                    self.cache.put(StreamRef(ref.aggregate, latest.stream_id), latest, base)
                    if ref.by_key:
                        self.cache.put(ref, StreamState(latest.stream_id))
            found.append(latest)
        return found, loaded.marks

    async def replay(self, aggregate: AggregateType, ids: Sequence[str]) -> AsyncIterator[StreamState]:
        """Each stream's state from its first event on. It trusts no cache, snapshot or index."""
        for rows in (await self._storage.load(LoadRequest([StreamRequest(id) for id in ids]))).rows:
            yield await self._catch_up(aggregate, NO_STREAM, rows, None)

    async def events(self, stream_id: str, within: Transaction | None) -> tuple[StreamState, list[StoredEvent]]:
        events: list[StoredEvent] = []
        await self._read_pages(rows := await self._page(stream_id, 0, within), 0, events.extend, within)
        return _state_at(rows) if rows.stream_id else StreamState(stream_id), events

    def _request(self, ref: StreamRef, base: StreamState) -> StreamRequest:
        aggregate = ref.aggregate
        if aggregate is None:
            return StreamRequest(ref.id, after=HEAD_ONLY)
        fingerprint = None if aggregate.lifecycle is Lifecycle.LIVE else self._catalog.fingerprint(aggregate)
        if ref.by_key:
            return StreamRequest(base.stream_id, aggregate.name, ref.id, base.version, fingerprint, base.stamp)
        return StreamRequest(ref.id, aggregate.name, None, base.version, fingerprint, base.stamp)

    async def _catch_up(
        self, aggregate: AggregateType, base: StreamState, rows: StreamRows, within: Transaction | None
    ) -> StreamState:
        stream_id, version, weight = rows.stream_id or "", rows.after, 0
        state: Any = None
        if rows.snapshot is not None:
            try:
                state, weight = decode(aggregate.cls, rows.snapshot), len(rows.snapshot)
            except InvalidMessageException:
                version, rows.events = 0, []
        elif version:
            state = clone(base.state)

        def apply(events: list[StoredEvent]) -> None:
            nonlocal state, version, weight
            if events[-1].version != version + len(events):
                raise _incomplete(stream_id, version)
            state, version = self.fold(aggregate, state, events), events[-1].version
            weight = max(weight, *(len(event.data) for event in events))

        await self._read_pages(rows, version, apply, within)
        if version < rows.version:
            raise _incomplete(stream_id, version)
        return _state_at(rows, state, weight)

    async def _read_pages(
        self, first: StreamRows, after: int, take: Callable[[list[StoredEvent]], None], within: Transaction | None
    ) -> None:
        """Give `take` the events above `after`, a page at a time, starting with those that are loaded already."""
        events = first.events
        while after < first.version:
            events = events or (await self._page(first.stream_id or "", after, within)).events
            # A later page may run past the version that was read first, which is the one that the commit checks.
            if not (events := sorted(event for event in events if event.version <= first.version)):
                return
            if events[-1].version == first.version and events[-1].timestamp != first.stamp:
                raise ConcurrencyException._of_stream(events[-1].stream_id, first.version, first.version, fixed=False)
            take(events)
            after, events = events[-1].version, []

    async def _page(self, stream_id: str, after: int, within: Transaction | None) -> StreamRows:
        return (await self._storage.load(LoadRequest([StreamRequest(stream_id, after=after)]), within)).rows[0]

    def fold(self, aggregate: AggregateType, state: Any, events: Iterable[StoredEvent]) -> Any:
        """Always from the stored JSON, so that the result is what a replay elsewhere would give."""
        for event in events:
            state = aggregate.evolve(state, self._catalog.read(event), stream_id=event.stream_id)
        return state

    def snapshot(self, aggregate: AggregateType, latest: StreamState) -> Snapshot | None:
        """None if the state would not come back from JSON as it is; loads then replay the events."""
        if latest.state is None:
            return None
        try:
            text = encode(latest.state).decode()
            if is_faithful(latest.state, decode(aggregate.cls, text)):
                fingerprint = self._catalog.fingerprint(aggregate)
                return Snapshot(latest.stream_id, aggregate.name, fingerprint, latest.version, text, latest.stamp)
        except InvalidMessageException:
            pass
        if aggregate not in self._unfit:
            self._unfit.add(aggregate)
            log.warning(
                "Not storing a snapshot, because the state does not come back from JSON unchanged. "
                "Keep all state in declared fields, each holding its declared type",
                aggregate=aggregate.name,
            )
        return None


def _state_at(rows: StreamRows, state: Any = None, weight: int = 0) -> StreamState:
    id = rows.stream_id or ""
    return StreamState(id, rows.version, state, rows.aggregate, rows.archived, rows.stamp, rows.first_event, weight)


def _incomplete(stream_id: str, version: int) -> Exception:
    return InvalidMessageException(
        f"Stream {stream_id!r} lacks events after version {version}. "
        "Restore the missing rows: state is never built from part of a stream."
    )
