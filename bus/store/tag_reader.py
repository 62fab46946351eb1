"""Following a boundary, page by page, through the events that matched when its first page was read."""

from collections.abc import Callable

from bus.errors import ConcurrencyException
from bus.model.events import StoredEvent
from bus.postgres.loader import BoundaryRequest, BoundaryRows, LoadRequest


class BoundaryReader:
    def __init__(self, first: LoadRequest, take: Callable[[StoredEvent], None]) -> None:
        assert first.boundary is not None
        assert first.matches is not None
        self.last_matches = first.matches.last_matches
        self._take = take
        self._items, self._indexes = first.boundary.items, first.indexes
        self._page: BoundaryRows = first.matches
        self._number = 0

    def step(self) -> bool:
        if not self._page.events:
            return False
        self._number, event = self._page.events.popleft()
        if event is not None:
            self._take(event)
        return True

    def drop_page(self) -> None:
        self._page.events.clear()

    def next_request(self) -> LoadRequest | None:
        until = [number for number, _ in self.last_matches]
        if self._number >= max(until, default=0):
            return None
        return LoadRequest(boundary=BoundaryRequest(self._items, self._number, until), indexes=self._indexes)

    def receive(self, answered: LoadRequest) -> None:
        assert answered.matches is not None
        # After a failover or a restore, the rest could be of another history than the pages before.
        if answered.matches.last_matches != self.last_matches:
            tags = " and ".join(self._items[0].tags)
            raise ConcurrencyException(f"The events of the boundary with the tag {tags} changed while it was loaded")
        self._page = answered.matches
