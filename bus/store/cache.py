"""The most recently used states of aggregates."""

from collections import OrderedDict

from msgspec import Struct
from msgspec.structs import replace

from bus.model.aggregates import AggregateType
from bus.model.unit import StreamState


class StreamRef(Struct, frozen=True, gc=False):
    """A stream by its id or its natural key. Without an aggregate, only its version is read."""

    aggregate: AggregateType | None
    id: str
    by_key: bool = False


NO_STREAM = StreamState("")


class Cache:
    """An entry may be behind its stream, or of events that were lost. Loads and commits check its stamp."""

    def __init__(self, size: int, max_weight: int) -> None:
        self._entries: OrderedDict[StreamRef, StreamState] = OrderedDict()
        self._size = size
        self._max_weight = max_weight
        self._weight = 0

    def get(self, ref: StreamRef) -> StreamState:
        """The entry of a natural key only names the stream."""
        entry = self._entries.get(ref, NO_STREAM)
        return self.get(StreamRef(ref.aggregate, entry.stream_id)) if ref.by_key else entry

    def put(self, ref: StreamRef, entry: StreamState, replacing: StreamState | None = None) -> None:
        """A later version stays, unless it is the one that a load has checked and is `replacing`."""
        if (old := self._entries.pop(ref, None)) is not None:
            self._weight -= old.weight
            if old.version > entry.version and old is not replacing:
                entry = old
            elif old.weight > entry.weight:
                entry = replace(entry, weight=old.weight)
        self._entries[ref] = entry
        self._weight += entry.weight
        while len(self._entries) > self._size or self._weight > self._max_weight:
            self._weight -= self._entries.popitem(last=False)[1].weight

    def drop(self, ref: StreamRef) -> None:
        self._weight -= self._entries.pop(ref, NO_STREAM).weight

    def clear(self) -> None:
        self._entries.clear()
        self._weight = 0
