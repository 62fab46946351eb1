"""The store's Storage in memory, for a scenario. It keeps the guards of a commit, and has no queues or SQL."""

from bus.errors import BusException, ConcurrencyException
from bus.features.boundaries.load import BoundaryGuard
from bus.model.events import StoredEvent
from bus.model.indexes import Index
from bus.model.unit import InboxKey, UnitOfWork
from bus.postgres.committer import AlreadyHandled
from bus.postgres.loader import LoadRequest, StoredMark, StreamRequest, StreamRows
from bus.postgres.transaction import Transaction
from bus.store.writes import KeyChange, Snapshot


class MemoryStorage:
    has_other_writers = False
    outages = 0

    def __init__(self) -> None:
        self.units: list[UnitOfWork] = []
        """The committed units. Loads read everything from them except the natural keys."""
        self._keys: dict[tuple[str | None, str | None], str] = {}

    async def load(self, request: LoadRequest, within: Transaction | None = None) -> LoadRequest:
        request.rows = [self._rows(each) for each in request.streams]
        request.matches = [self._matches(each.tags, each.types) for each in request.boundaries]
        request.marks = {key: mark for key in request.inbox if (mark := self._mark(key))}
        return request

    async def commit(self, unit: UnitOfWork, within: Transaction | None, patience: float | None) -> None:
        for mark in unit.marks:
            if stored := self._mark(InboxKey(mark.message, mark.subscriber)):
                raise AlreadyHandled(stored.response)
        for stream_id, _, expected, *_ in unit.streams.values():
            if (actual := self._rows(StreamRequest(stream_id)).version) != expected:
                raise ConcurrencyException._of_stream(stream_id, expected, actual, fixed=False)
        freed = {(w.aggregate, w.old_key) for w in unit.writes.values() if isinstance(w, KeyChange)}
        keys = {key: id for key, id in self._keys.items() if key not in freed}
        for write in unit.writes.values():
            if isinstance(write, BoundaryGuard):
                if max(self._matches(write.tags, write.types), default=0) > write.after:
                    raise write.refusal(" and ".join(write.tags))
            elif isinstance(write, KeyChange):
                if (write.aggregate, write.new_key) in keys:
                    raise write.refusal(f"{write.aggregate} {write.new_key!r}")
                keys |= {(write.aggregate, write.new_key): write.stream_id} if write.new_key else {}
            elif not isinstance(write, Snapshot):  # A snapshot only saves time, so loads here do without.
                raise BusException(f"A scenario cannot store a {write.kind}. Test it with bus_harness.")
        self.units.append(unit)
        self._keys = keys

    def _rows(self, request: StreamRequest) -> StreamRows:
        rows, id = StreamRows(), request.stream_id
        if request.natural_key is not None:
            id = self._keys.get((request.aggregate, request.natural_key), "")
        for write in (unit.streams[id] for unit in self.units if id in unit.streams):
            if write.version > write.expected:
                rows.stream_id, rows.aggregate, _, rows.version, rows.archived = write
                rows.after = request.after if id == request.stream_id else 0
        rows.events = [e for u in self.units for e, _ in u.events if e.stream_id == id and e.version > rows.after]
        return rows

    def _matches(self, tags: list[str], types: list[str] | None) -> dict[int, StoredEvent]:
        return {
            number: event
            for number, (event, own) in enumerate((each for unit in self.units for each in unit.events), 1)
            if (types is None or event.type in types) and set(tags) <= set(own or ())
        }

    def _mark(self, key: InboxKey) -> StoredMark | None:
        marks = (mark for unit in self.units for mark in unit.marks if mark.keep and mark[:2] == key)
        return next((StoredMark(0, mark.response) for mark in marks), None)

    async def begin(self) -> Transaction:
        raise _needs_postgres()

    async def cancel_scheduled(self, message_id: str) -> bool:
        raise _needs_postgres()

    async def declare_indexes(self, indexes: list[Index]) -> list[str]:
        return []

    async def takes_writes(self) -> bool:
        return True


def _needs_postgres() -> Exception:
    return BusException("This handler uses PostgreSQL itself, and a scenario has none. Test it with bus_harness.")
