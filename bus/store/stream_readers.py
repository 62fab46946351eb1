"""Following one stream, page by page, up to the version that its first page found."""

from abc import ABC, abstractmethod
from typing import Any

from bus.codec.clone import clone
from bus.codec.strict import decode
from bus.errors import ConcurrencyException, InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.events import Event, StoredEvent
from bus.model.unit import StreamState
from bus.postgres.loader import LoadRequest, StreamRequest, StreamRows


def state_at(rows: StreamRows, state: Any = None, weight: int = 0) -> StreamState:
    id = rows.stream_id or ""
    return StreamState(id, rows.version, state, rows.aggregate, rows.archived, rows.stamp, rows.first_event, weight)


class _StreamReader(ABC):
    def __init__(self, catalog: Catalog, first: StreamRows) -> None:
        self._catalog = catalog
        self._id = first.stream_id or ""
        self._first = self._page = first
        self._version = first.after
        self._has_run_out = False

    @abstractmethod
    def _take(self, event: StoredEvent) -> None: ...

    def step(self) -> bool:
        if not self._page.events:
            return False
        self._take(event := self._page.events.popleft())
        self._version = event.version
        return True

    def drop_page(self) -> None:
        self._page.events.clear()
        self._page.snapshot = None

    def next_request(self) -> LoadRequest | None:
        if self._has_run_out or self._version >= self._first.version:
            return None
        return LoadRequest([self._request()])

    def _request(self) -> StreamRequest:
        return StreamRequest(self._id, after=self._version, until=self._first.version)

    def receive(self, answered: LoadRequest) -> None:
        first, [page] = self._first, answered.rows
        # After a failover or a restore, the rest could be of another history than the pages before.
        if (page.version, page.stamp) != (first.version, first.stamp):
            raise ConcurrencyException._of_stream(self._id, first.version, page.version, fixed=False)
        self._page, self._has_run_out = page, not page.events and page.snapshot is None


class EventReader(_StreamReader):
    def __init__(self, catalog: Catalog, first: StreamRows) -> None:
        super().__init__(catalog, first)
        self.events: list[Event[Any]] = []

    def _take(self, event: StoredEvent) -> None:
        self.events.append(self._catalog.read(event))


class StateReader(_StreamReader):
    """`base` is the cached state that the first request named."""

    def __init__(self, catalog: Catalog, aggregate: AggregateType, base: StreamState, first: StreamRows) -> None:
        super().__init__(catalog, first)
        self._aggregate = aggregate
        self._state: Any = base.state if first.after else None
        self._weight = base.weight if first.after else 0
        self._is_shared = bool(first.after)
        self._claim = base.claim

    def step(self) -> bool:
        page = self._page
        if page.snapshot is None:
            return super().step()
        try:
            self._state = decode(self._aggregate.cls, page.snapshot)
            self._version, self._weight, self._is_shared = page.snapshot_version, len(page.snapshot), False
        except InvalidMessageException:
            page.events.clear()  # They follow the snapshot, so the next page starts from before it.
        page.snapshot, page.snapshot_version = None, 0
        return True

    def _take(self, event: StoredEvent) -> None:
        if event.version != self._version + 1:
            raise self._incomplete()
        if self._is_shared:
            self._state, self._is_shared = clone(self._state, self._claim.custody.costs if self._claim else None), False
        self._state = self._aggregate.evolve(self._state, self._catalog.read(event), stream_id=event.stream_id)
        self._weight += len(event.data)

    def _request(self) -> StreamRequest:
        request = super()._request()
        if not self._page.snapshot_version:
            return request
        # If a writer has replaced the snapshot by now, the answer is the events instead.
        return request._replace(aggregate=self._aggregate.name, fingerprint=self._catalog.fingerprint(self._aggregate))

    def result(self) -> StreamState:
        if self._version < self._first.version:
            raise self._incomplete()
        return state_at(self._first, self._state, self._weight)

    def _incomplete(self) -> Exception:
        return InvalidMessageException(
            f"Stream {self._id!r} lacks events after version {self._version}. "
            "Restore the missing rows: state is never built from part of a stream."
        )
