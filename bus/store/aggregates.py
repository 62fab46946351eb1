"""The latest state of aggregates: from the cache or a snapshot, and then whatever events are newer."""

from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any

from bus.codec.faithful import is_faithful
from bus.codec.strict import decode, encode
from bus.errors import InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle
from bus.model.document_rows import DocumentRow
from bus.model.events import Event, StoredEvent
from bus.model.indexes import key_index_name
from bus.model.unit import InboxKey, StoredMark, StreamState
from bus.postgres.loader import HEAD_ONLY, LoadRequest, StreamRequest
from bus.postgres.transaction import Transaction
from bus.store.cache import NO_STREAM, Cache, StreamRef
from bus.store.pages import Pages
from bus.store.storage import Storage
from bus.store.stream_readers import EventReader, StateReader, state_at
from bus.store.writes import Snapshot
from bus.telemetry.logs import log


class Aggregates:
    def __init__(self, storage: Storage, catalog: Catalog, cache: Cache) -> None:
        self.cache = cache
        self.pages = Pages(storage)
        self._storage = storage
        self._catalog = catalog
        self._unfit: set[AggregateType] = set()

    async def read(
        self,
        refs: Sequence[StreamRef],
        inbox: Sequence[InboxKey] = (),
        within: Transaction | None = None,
        documents: Sequence[DocumentRow] = (),
    ) -> tuple[list[StreamState], dict[InboxKey, StoredMark]]:
        """Each stream's latest state, and those of the inbox keys that are marked. If all are, no state is built.

        `documents` are filled in from the same snapshot.
        """
        begun, marks = await self._begin(refs, inbox, within, documents)
        found = []
        for ref, base, latest in begun:
            if isinstance(latest, StateReader):
                await self.pages.finish(latest, within)
                latest = latest.result()
            found.append(self._remember(ref, base, latest, within))
        return found, marks

    async def read_each(self, aggregate: AggregateType, ids: Sequence[str]) -> AsyncIterator[StreamState]:
        """As `read`, for a caller who needs only one state at a time."""
        begun, _ = await self._begin([StreamRef(aggregate, id) for id in ids], (), None)
        while begun:
            ref, base, latest = begun.pop(0)
            if isinstance(latest, StateReader):
                await self.pages.finish(latest, None)
                latest = latest.result()
            yield self._remember(ref, base, latest, None)

    async def _begin(
        self,
        refs: Sequence[StreamRef],
        inbox: Sequence[InboxKey],
        within: Transaction | None,
        documents: Sequence[DocumentRow] = (),
    ) -> tuple[list[tuple[StreamRef, StreamState, StreamState | StateReader]], dict[InboxKey, StoredMark]]:
        """Each stream with its cached state, and either its latest one or the reader that is on the way to it."""
        bases = [self.cache.get(ref) for ref in refs]
        requests = [self._request(ref, base) for ref, base in zip(refs, bases, strict=True)]
        indexes = [key_index_name(ref.aggregate) for ref in refs if ref.aggregate and ref.aggregate.key_field]
        loaded = await self._storage.load(LoadRequest(requests, inbox, None, indexes, documents=documents), within)
        if loaded.marks and len(loaded.marks) == len(inbox):
            return [], loaded.marks
        begun, readers = [], []
        for ref, base, rows in zip(refs, bases, loaded.rows, strict=True):
            latest: StreamState | StateReader
            if rows.stream_id is None:
                latest = NO_STREAM if ref.by_key else StreamState(ref.id)
            elif ref.aggregate is None:
                latest = state_at(rows)
            elif rows.after == rows.version == base.version:
                latest = base
            else:
                readers.append(latest := StateReader(self._catalog, ref.aggregate, base, rows))
            begun.append((ref, base, latest))
        if readers:
            await self.pages.begin(readers, within)
        return begun, loaded.marks

    def _remember(
        self, ref: StreamRef, base: StreamState, latest: StreamState, within: Transaction | None
    ) -> StreamState:
        if not latest.version:
            if base.version:
                self.cache.drop(ref)
        # A caller's transaction may see events of its own that it goes on to roll back.
        elif ref.aggregate is not None and (within is None or not within.callers):
            latest = self.cache.put(StreamRef(ref.aggregate, latest.stream_id), latest, base)
            if ref.by_key:
                self.cache.put(ref, StreamState(latest.stream_id))
        return latest

    async def replay(self, aggregate: AggregateType, ids: Sequence[str]) -> AsyncIterator[StreamState]:
        """Each stream's state from its first event on. It trusts no cache, snapshot or index."""
        loaded = await self._storage.load(LoadRequest([StreamRequest(id) for id in ids]))
        readers = deque(StateReader(self._catalog, aggregate, NO_STREAM, rows) for rows in loaded.rows)
        await self.pages.begin(readers, None)
        while readers:
            await self.pages.finish(readers[0], None)
            yield readers.popleft().result()

    async def events(self, stream_id: str, within: Transaction | None) -> tuple[StreamState, list[Event[Any]]]:
        [rows] = (await self._storage.load(LoadRequest([StreamRequest(stream_id)]), within)).rows
        await self.pages.begin([reader := EventReader(self._catalog, rows)], within)
        await self.pages.finish(reader, within)
        return state_at(rows) if rows.stream_id else StreamState(stream_id), reader.events

    def _request(self, ref: StreamRef, base: StreamState) -> StreamRequest:
        aggregate = ref.aggregate
        if aggregate is None:
            return StreamRequest(ref.id, after=HEAD_ONLY)
        fingerprint = None if aggregate.lifecycle is Lifecycle.LIVE else self._catalog.fingerprint(aggregate)
        if ref.by_key:
            return StreamRequest(base.stream_id, aggregate.name, ref.id, base.version, fingerprint, base.stamp)
        return StreamRequest(ref.id, aggregate.name, None, base.version, fingerprint, base.stamp)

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
