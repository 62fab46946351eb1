"""The most recently used states of aggregates."""

from collections import OrderedDict

from msgspec import Struct

from bus.model.aggregates import AggregateType
from bus.model.unit import StreamState
from bus.store.weighing import weigh


class StreamRef(Struct, frozen=True, gc=False):
    """A stream by its id or its natural key. Without an aggregate, only its version is read."""

    aggregate: AggregateType | None
    id: str
    by_key: bool = False


NO_STREAM = StreamState("")
_GLANCE = 32
"""How many of a state's objects are weighed at every change. Most states have no more."""
_VERSIONS_UNWEIGHED = 32
"""To weigh the whole of a larger one at every change would cost as much as the command."""


class _Weighing(Struct, frozen=True, gc=False):
    """The last time that the whole state was weighed."""

    size: int
    at_a_glance: int
    version: int
    json: int


class _Entry(Struct, frozen=True):
    latest: StreamState
    size: int = 0
    weighing: _Weighing | None = None


_NO_ENTRY = _Entry(NO_STREAM)


class Cache:
    """An entry may be behind its stream, or of events that were lost. Loads and commits check its stamp."""

    def __init__(self, size: int, max_bytes: int) -> None:
        self._entries: OrderedDict[StreamRef, _Entry] = OrderedDict()
        self._size = size
        self._max_bytes = max_bytes
        self._bytes = 0

    def get(self, ref: StreamRef) -> StreamState:
        """The entry of a natural key only names the stream."""
        latest = self._entries.get(ref, _NO_ENTRY).latest
        return self.get(StreamRef(ref.aggregate, latest.stream_id)) if ref.by_key else latest

    def put(self, ref: StreamRef, latest: StreamState, replacing: StreamState | None = None) -> None:
        """A later version stays, unless it is the one that a load has checked and is `replacing`."""
        if not self._size:
            return
        entry = self._entries.pop(ref, _NO_ENTRY)
        self._bytes -= entry.size
        old = entry.latest
        if old is not latest and (old.version <= latest.version or old is replacing):
            entry = self._weighed(latest, entry.weighing)
        if entry.size > self._max_bytes:
            return  # It would push out all the others, and then itself.
        self._entries[ref] = entry
        self._bytes += entry.size
        while len(self._entries) > self._size or self._bytes > self._max_bytes:
            self._bytes -= self._entries.popitem(last=False)[1].size

    def _weighed(self, latest: StreamState, last: _Weighing | None) -> _Entry:
        at_a_glance, is_whole = weigh(latest.state, self._max_bytes, _GLANCE)
        if is_whole:
            return _Entry(latest, at_a_glance)
        if last is not None and 0 < latest.version - last.version < _VERSIONS_UNWEIGHED:
            change = abs(latest.weight - last.json) + abs(at_a_glance - last.at_a_glance)
            if change < last.size // 8:
                return _Entry(latest, last.size + change, last)
        size, _ = weigh(latest.state, self._max_bytes)
        return _Entry(latest, size, _Weighing(size, at_a_glance, latest.version, latest.weight))

    def drop(self, ref: StreamRef) -> None:
        self._bytes -= self._entries.pop(ref, _NO_ENTRY).size

    def clear(self) -> None:
        self._entries.clear()
        self._bytes = 0
