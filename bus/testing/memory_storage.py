"""The store's Storage in memory, for a scenario. It keeps the guards of a commit, and has no queues or SQL."""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from bus.errors import BusException, ConcurrencyException
from bus.features.boundaries.load import BoundaryGuard
from bus.features.sagas.rows import SagaStep
from bus.handling.rejection import Rejection
from bus.model.document_fields import Key
from bus.model.document_rows import DocumentRow, DocumentWrite
from bus.model.events import StoredEvent
from bus.model.indexes import Index
from bus.model.search import Search
from bus.model.unit import InboxKey, StoredMark, UnitOfWork
from bus.postgres.committer import AlreadyHandled
from bus.postgres.loader import HEAD_ONLY, BoundaryRequest, BoundaryRows, LoadRequest, StreamRequest, StreamRows
from bus.postgres.patience import Waits
from bus.postgres.transaction import Transaction
from bus.store.cancellations import Cancellation, CancellationByOwner
from bus.store.writes import KeyChange, Snapshot
from bus.testing.memory_documents import documents_after, search_among


class MemoryStorage:
    has_other_writers = False

    def __init__(self) -> None:
        self.units: list[UnitOfWork] = []
        """The committed units. Loads read everything from them except the natural keys and the documents."""
        self.documents: dict[tuple[str, str], DocumentRow] = {}
        self.on_commit: Callable[[UnitOfWork], Awaitable[None]] | None = None
        self.waits = Waits(self._takes_writes)
        self._keys: dict[tuple[str | None, str | None], str] = {}

    async def fill(self, rows: Sequence[DocumentRow]) -> None:
        await self.load(LoadRequest(documents=rows))

    async def store(self, rows: Sequence[DocumentRow]) -> None:
        """With `fill`, this makes it a shelf for projections into documents."""
        self.documents |= {(row.type, row.id): row for row in rows}

    async def load(self, request: LoadRequest, within: Transaction | None = None) -> LoadRequest:
        """All of it in one page, since it is in memory already."""
        request.rows = [self._rows(each) for each in request.streams]
        request.matches = self._boundary(request.boundary) if request.boundary else None
        request.marks = {key: mark for key in request.inbox if (mark := self._mark(key))}
        for row in request.documents:
            found = self.documents.get((row.type, row.id)) or DocumentRow(row.type, row.id)
            row.revision, row.stamp, row.body = found.revision, found.stamp, found.body
            row.completed_at, row.notes = found.completed_at, found.notes
        return request

    async def share_lock(self, name: str, sender: object) -> None:
        """With no other writer, there is nobody to lock out."""

    async def commit(self, unit: UnitOfWork, within: object, patience: float | None) -> None:
        for mark in unit.marks:
            if stored := self._mark(InboxKey(mark.message, mark.subscriber)):
                raise AlreadyHandled(stored)
        for guard in unit.streams.values():
            head = self._rows(StreamRequest(guard.stream_id, after=HEAD_ONLY))
            if (head.version, head.stamp) != (guard.expected, guard.stamp):
                raise ConcurrencyException._of_stream(guard.stream_id, guard.expected, head.version, fixed=False)
        freed = {(w.aggregate, w.old_key) for w in unit.writes.values() if isinstance(w, KeyChange)}
        keys = {key: id for key, id in self._keys.items() if key not in freed}
        for write in unit.writes.values():
            if isinstance(write, BoundaryGuard):
                last = max((found := self._matches(write.tags, write.types)), default=0)
                if (last, found[last].timestamp if found else None) != (write.after, write.stamp):
                    raise write.refusal(" and ".join(write.tags))
            elif isinstance(write, KeyChange):
                if (write.aggregate, write.new_key) in (keys if write.stream_id else self._keys):
                    raise write.refusal(f"{write.aggregate} {write.new_key!r}")
                keys |= {(write.aggregate, write.new_key): write.stream_id} if write.new_key and write.stream_id else {}
            elif isinstance(write, Cancellation | CancellationByOwner):
                pass  # A scenario's past has no scheduled messages.
            elif not isinstance(write, Snapshot | Rejection | DocumentWrite | SagaStep):  # Loads here need no snapshot.
                raise BusException(f"A scenario cannot store a {write.kind}. Test it with bus_harness.")
        if writes := _document_writes([unit]):
            self.documents = documents_after(self.documents, writes, _document_writes(self.units))
        self.units.append(unit)
        self._keys = keys
        if self.on_commit is not None:
            await self.on_commit(unit)

    async def search(self, wanted: Search, within: Transaction | None) -> list[tuple[DocumentRow, Key]]:
        return search_among(self.documents, wanted)

    def _rows(self, request: StreamRequest) -> StreamRows:
        rows, id = StreamRows(), request.stream_id
        if request.natural_key is not None:
            id = self._keys.get((request.aggregate, request.natural_key), "")
        if not (events := [event for unit in self.units for event, _ in unit.events if event.stream_id == id]):
            return rows
        write = next(unit.streams[id] for unit in reversed(self.units) if id in unit.streams)
        rows.stream_id, rows.version, rows.aggregate, rows.archived = id, write.version, write.aggregate, write.archive
        events, rows.version = events[: request.until], min(rows.version, request.until or rows.version)
        rows.stamp, rows.first_event = events[-1].timestamp, events[0].type
        stamps = [event.timestamp for event in events if event.version == request.after]
        rows.after = request.after if id == request.stream_id and request.stamp in (None, *stamps) else 0
        rows.events = deque(events[rows.after :])
        return rows

    def _boundary(self, request: BoundaryRequest) -> BoundaryRows:
        rows, events = BoundaryRows(), dict[int, StoredEvent]()
        for place, item in enumerate(request.items):
            found = {n: e for n, e in self._matches(*item).items() if not request.until or n <= request.until[place]}
            rows.last_matches.append((max(found), found[max(found)].timestamp) if found else (0, None))
            events |= found
        rows.events.extend((number, events[number]) for number in sorted(events) if number > request.after)
        return rows

    def _matches(self, tags: list[str], types: list[str] | None) -> dict[int, StoredEvent]:
        return {
            number: event
            for number, (event, own) in enumerate((each for unit in self.units for each in unit.events), 1)
            if (types is None or event.type in types) and set(tags) <= set(own or ())
        }

    def _mark(self, key: InboxKey) -> StoredMark | None:
        marks = (mark for unit in self.units for mark in unit.marks if mark.keep and mark[:2] == key)
        return next((StoredMark(0, mark.record, mark.response) for mark in marks), None)

    async def begin(self) -> Transaction:
        raise BusException("This handler uses PostgreSQL itself, and a scenario has none. Test it with bus_harness.")

    async def cancel_scheduled(self, message_id: str, token: int, within: Transaction | None = None) -> bool:
        units = [unit for unit in self.units if any(message.token == token for message in unit.messages)]
        for unit in units:
            unit.messages = [message for message in unit.messages if message.token != token]
        return bool(units)

    async def declare_indexes(self, indexes: list[Index]) -> list[str]:
        return []

    async def explain(self, error: Exception) -> None:
        """No other service writes here."""

    async def subscriptions(self, service: str) -> dict[str, bool]:
        return {}

    def outage_behind(self, error: BaseException) -> None:
        return None

    async def _takes_writes(self) -> bool:
        return True


def _document_writes(units: list[UnitOfWork]) -> list[DocumentWrite]:
    return [write for unit in units for write in unit.writes.values() if isinstance(write, DocumentWrite)]
