"""The latest state of aggregates: from the cache or a snapshot, and then whatever events are newer."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from bus.codec.clone import clone, is_faithful
from bus.codec.strict import decode, encode
from bus.errors import InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle
from bus.model.events import StoredEvent
from bus.model.indexes import key_index_name
from bus.model.unit import InboxKey, Snapshot
from bus.postgres.database import Database
from bus.postgres.loader import HEAD_ONLY, Load, Loader, Mark, StreamRequest, StreamRows
from bus.postgres.transaction import Transaction
from bus.telemetry.logs import log


class Want(Struct, frozen=True, gc=False):
    """A stream by its id or its natural key. Without an aggregate, only its version is read."""

    aggregate: AggregateType | None
    id: str
    by_key: bool = False


class Cached(Struct, frozen=True):
    """`state` is shared, so it is never changed and never handed out."""

    stream_id: str
    version: int
    state: Any
    weight: int = 0
    aggregate: str | None = None
    archived: bool = False


_NOTHING = Cached("", 0, None)


class Cache:
    """The most recently used states. An entry is only ever behind, never wrong, so nothing invalidates it."""

    def __init__(self, size: int, max_weight: int) -> None:
        self._entries: OrderedDict[Want, Cached] = OrderedDict()
        self._size = size
        self._max_weight = max_weight
        self._weight = 0

    def get(self, want: Want) -> Cached:
        return self._entries.get(want, _NOTHING)

    def put(self, want: Want, entry: Cached) -> None:
        """An entry weighs as much as the largest event or snapshot in it: a rough but free measure."""
        if (old := self._entries.pop(want, None)) is not None:
            self._weight -= old.weight
            if old.stream_id == entry.stream_id and old.version >= entry.version:
                entry = old
            elif old.weight > entry.weight:
                entry = replace(entry, weight=old.weight)
        self._entries[want] = entry
        self._weight += entry.weight
        while len(self._entries) > self._size or self._weight > self._max_weight:
            self._weight -= self._entries.popitem(last=False)[1].weight

    def clear(self) -> None:
        self._entries.clear()
        self._weight = 0


class States:
    def __init__(self, database: Database, loader: Loader, catalog: Catalog, cache: Cache) -> None:
        self.cache = cache
        self._database = database
        self._loader = loader
        self._catalog = catalog
        self._outages = database.outages
        self._unfit: set[AggregateType] = set()

    async def read(
        self, wants: Sequence[Want], inbox: Sequence[InboxKey], within: Transaction | None
    ) -> tuple[list[tuple[StreamRows, Any]], dict[InboxKey, Mark]]:
        """Each stream's head and shared state, and those of the inbox keys that are marked."""
        bases = [self.cached(want) for want in wants]
        requests = [self._request(want, base) for want, base in zip(wants, bases, strict=True)]
        indexes = [key_index_name(w.aggregate) for w in wants if w.aggregate and w.aggregate.key_field]
        load = await self._loader.load(Load(requests, inbox, (), indexes), within)
        if load.marks and len(load.marks) == len(inbox):
            return [], load.marks
        found = []
        for want, base, rows in zip(wants, bases, load.rows, strict=True):
            state = None
            if want.aggregate is not None and rows.stream_id is not None:
                if rows.after == rows.version == base.version and rows.snapshot is None:
                    entry = base
                else:
                    entry = await self._catch_up(want.aggregate, base, rows, within)
                state = entry.state
                # A caller's transaction may see events of its own that it goes on to roll back.
                if within is None or not within.callers:
                    self.cache.put(Want(want.aggregate, entry.stream_id), entry)
                    if want.by_key:
                        self.cache.put(want, Cached(entry.stream_id, 0, None))
            elif base.version and not want.by_key:
                self.cache.clear()  # The database has lost a stream: it was restored or emptied.
            found.append((rows, state))
        return found, load.marks

    async def version(self, stream_id: str) -> int:
        return (await self._loader.load(Load([StreamRequest(stream_id, after=HEAD_ONLY)]))).rows[0].version

    def cached(self, want: Want) -> Cached:
        """Of version 0 if there is none."""
        if self._outages != self._database.outages:
            # A failover may have lost commits, and other events may since have taken their versions.
            self._outages = self._database.outages
            self.cache.clear()
        entry = self.cache.get(want)
        return self.cache.get(Want(want.aggregate, entry.stream_id)) if want.by_key else entry

    def _request(self, want: Want, base: Cached) -> StreamRequest:
        aggregate = want.aggregate
        if aggregate is None:
            return StreamRequest(want.id, after=HEAD_ONLY)
        fingerprint = None if aggregate.lifecycle is Lifecycle.LIVE else self._catalog.fingerprint(aggregate)
        if want.by_key:
            return StreamRequest(base.stream_id, aggregate.name, want.id, base.version, fingerprint)
        return StreamRequest(want.id, aggregate.name, None, base.version, fingerprint)

    async def _catch_up(
        self, aggregate: AggregateType, base: Cached, rows: StreamRows, within: Transaction | None
    ) -> Cached:
        stream_id, version, events, weight = rows.stream_id or "", rows.after, rows.events, 0
        state: Any = None
        if rows.snapshot is not None:
            try:
                state, weight = decode(aggregate.cls, rows.snapshot), len(rows.snapshot)
            except InvalidMessageException:
                version, events = 0, []
        elif version > rows.version:
            self.cache.clear()  # The database is behind the cache: it was restored.
            version = 0
        elif version:
            state = clone(base.state)
        while True:
            # Later pages may run past the head that was read, and the guard is for that head.
            events = [event for event in sorted(events) if event.version <= rows.version]
            if events and events[-1].version != version + len(events):
                raise incomplete_stream(stream_id, version)
            state = self.fold(aggregate, state, events)
            version += len(events)
            weight = max([weight, *(len(event.data) for event in events)])
            if version >= rows.version:
                return Cached(stream_id, rows.version, state, weight, rows.aggregate, rows.archived)
            if not (events := await self._page(stream_id, version, within)):
                raise incomplete_stream(stream_id, version)

    def fold(self, aggregate: AggregateType, state: Any, events: Iterable[StoredEvent]) -> Any:
        """Always from the stored JSON, so that the result is what a replay elsewhere would give."""
        for event in events:
            state = aggregate.evolve(state, self._catalog.read(event), stream_id=event.stream_id)
        return state

    async def _page(self, stream_id: str, after: int, within: Transaction | None) -> list[StoredEvent]:
        load = await self._loader.load(Load([StreamRequest(stream_id, after=after)]), within)
        return load.rows[0].events

    async def events(self, stream_id: str, within: Transaction | None) -> list[StoredEvent]:
        events: list[StoredEvent] = []
        while True:
            after = events[-1].version if events else 0
            [rows] = (await self._loader.load(Load([StreamRequest(stream_id, after=after)]), within)).rows
            events += sorted(rows.events)
            if not rows.events or events[-1].version >= rows.version:
                return events

    def snapshot(self, aggregate: AggregateType, stream_id: str, version: int, state: Any) -> Snapshot | None:
        """None if the state would not come back from JSON as it is; loads then replay the events."""
        try:
            text = encode(state).decode()
            if is_faithful(state, decode(aggregate.cls, text)):
                return Snapshot(stream_id, aggregate.name, self._catalog.fingerprint(aggregate), version, text)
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


def incomplete_stream(stream_id: str, version: int) -> Exception:
    return InvalidMessageException(
        f"Stream {stream_id!r} lacks events after version {version}. "
        "Restore the missing rows: state is never built from part of a stream."
    )
