"""What a scenario's handler runs on: the given events to load, and a list that takes what it would commit."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NoReturn, cast
from uuid import uuid4

from bus.codec.strict import encode
from bus.errors import BusException, ConcurrencyException
from bus.model.events import Archived, StoredEvent
from bus.model.identity import id_text
from bus.model.unit import UnitOfWork
from bus.planning.application import Application
from bus.postgres.loader import BoundaryRequest, Load, StreamRequest, StreamRows
from bus.runtime.client import Bus
from bus.store.aggregates import Cache, States, Want
from bus.store.changes import Workspace
from bus.store.commit import tags_of
from bus.store.store import Store


class _NoDatabase:
    outages = 0

    def __init__(self, application: Application) -> None:
        self.settings = application.config.postgres

    def __getattr__(self, _name: str) -> NoReturn:
        raise BusException("This handler uses PostgreSQL itself, and a scenario has none. Test it with bus_harness.")


class GivenStore(Store):
    """Nothing is ever added to the given events, so there is no inbox, no queue and no second writer."""

    def __init__(self, bus: Bus, given: list[tuple[object, object]]) -> None:
        application = bus._application
        database: Any = _NoDatabase(application)
        super().__init__(application, database, uuid4(), cast("Any", None), {Bus: bus})
        self.units: list[UnitOfWork] = []
        self.loader = self.committer = cast("Any", self)
        self.states = States(database, self.loader, self.catalog, Cache(0, 0))
        self._streams: dict[str, list[StoredEvent]] = {}
        self._history = [self._stored(id_text(id), event) for id, event in given]

    def _stored(self, stream_id: str, event: object) -> StoredEvent:
        stream = self._streams.setdefault(stream_id, [])
        name, data = self.catalog.stored_name(type(event)), encode(event).decode()
        stream.append(StoredEvent(stream_id, len(stream) + 1, name, data, datetime.now(UTC), None, None))
        return stream[-1]

    @property
    def indexes_are_declared(self) -> bool:
        return False

    async def declare_indexes(self) -> list[str]:
        self.tag_indexes = {field.tag.name: [] for fields in self.catalog.events.values() for field in fields}
        return []

    async def load(self, load: Load, _within: object = None) -> Load:
        load.rows = [self._rows(request) for request in load.streams]
        load.matches = [self._matches(request) for request in load.boundaries]
        return load

    def _rows(self, request: StreamRequest) -> StreamRows:
        rows = StreamRows()
        stream_id = request.stream_id if request.natural_key is None else self._stream_with_key(request)
        if events := self._streams.get(stream_id):
            rows.stream_id, rows.version, rows.events = stream_id, len(events), events[request.after :]
            rows.archived = events[-1].type == Archived.__name__
        return rows

    def _stream_with_key(self, request: StreamRequest) -> str:
        aggregate = self.catalog.aggregate_named(request.aggregate)
        for stream_id, events in self._streams.items():
            is_one = aggregate and aggregate.takes(type(self.catalog.read(events[0]).data))
            if (
                aggregate
                and is_one
                and aggregate.key_of(self.states.fold(aggregate, None, events)) == request.natural_key
            ):
                return stream_id
        return ""

    def _matches(self, request: BoundaryRequest) -> dict[int, StoredEvent]:
        return {
            number: event
            for number, event in enumerate(self._history, 1)
            if (request.types is None or event.type in request.types)
            and set(request.tags) <= set(tags_of(self, self.catalog.read(event).data))
        }

    async def commit(self, unit: UnitOfWork, _patience: object) -> None:
        for write in unit.streams.values():  # Only the commit notices a stream that is started twice.
            if (actual := len(self._streams.get(write.stream_id, ()))) != write.expected:
                raise ConcurrencyException._of_stream(write.stream_id, write.expected, actual, fixed=True)
        self.units.append(unit)

    async def close(self) -> None:
        await self.services.close()


class GivenWorkspace(Workspace):
    async def lock(self, wants: Sequence[Want]) -> None:
        """There is no other writer to keep out."""
