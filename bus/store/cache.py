"""The most recently used states of aggregates.

A command needs a state three times over: for its handler, to apply its events to, and for everybody else until it has
committed. A small state is simply copied twice. A large one is copied for the handler, and then given up to the
command. Until the commit, and if that fails, loads go on from an earlier state.
"""

from collections import OrderedDict
from weakref import WeakSet

from msgspec import Struct
from msgspec.structs import replace

from bus.model.aggregates import AggregateType
from bus.model.claims import Claim, CopyCosts, Custody
from bus.model.unit import StreamState
from bus.store.weighing import weigh


class StreamRef(Struct, frozen=True, gc=False):
    """A stream by its id or its natural key. Without an aggregate, only its version is read."""

    aggregate: AggregateType | None
    id: str
    by_key: bool = False


NO_STREAM = StreamState("")
_GLANCE = 32
"""How many of a state's objects are weighed at every change. Most states have no more; the others are large."""
_VERSIONS_UNWEIGHED = 32
"""At least. To weigh the whole of a large state at every change would cost more than the command."""
_OBJECTS_PER_EVENT = 8
_MOST_EVENTS_BEHIND = 256
"""With the one above, it keeps the cost of catching up from an earlier state near that of a few copies."""


class _Weighing(Struct, frozen=True, gc=False):
    """The last time that the whole state was weighed."""

    size: int
    objects: int
    at_a_glance: int
    version: int
    json: int


class _Entry(Struct, frozen=True):
    latest: StreamState
    size: int = 0
    weighing: _Weighing | None = None
    custody: Custody | None = None
    """Only if it is large, and all who hold it have a claim."""


_NO_ENTRY = _Entry(NO_STREAM)


class Cache:
    """An entry may be behind its stream, or of events that were lost. Loads and commits check its stamp."""

    def __init__(self, size: int, max_bytes: int) -> None:
        self._entries: OrderedDict[StreamRef, _Entry] = OrderedDict()
        self._earlier: OrderedDict[StreamRef, _Entry] = OrderedDict()
        self._size = size
        self._max_bytes = max_bytes
        self._bytes = self._earlier_bytes = 0

    def get(self, ref: StreamRef) -> StreamState:
        """The entry of a natural key only names the stream."""
        entry = self._entries.get(ref, _NO_ENTRY)
        if ref.by_key:
            return self.get(StreamRef(ref.aggregate, entry.latest.stream_id))
        return entry.latest if entry.custody is None else replace(entry.latest, claim=Claim(entry.custody))

    def put(self, ref: StreamRef, latest: StreamState, replacing: StreamState | None = None) -> StreamState:
        """A later version stays, unless it is the one that a load has checked and is `replacing`.

        A caller who goes on to use the state must keep what this returns in place of `latest`.
        """
        if not self._size or (latest.claim and latest.claim.custody.is_used_up):
            return latest
        if latest.claim and latest.claim.custody.claims is None:
            latest.claim.custody.claims = WeakSet()  # It is no longer its batch's alone.
        entry = self._entries.pop(ref, _NO_ENTRY)
        self._bytes -= entry.size
        if not _holds(entry, latest) and (entry.latest.version <= latest.version or _holds(entry, replacing)):
            old, entry = entry, self._weighed(latest, entry.weighing)
            # One that came from the cache, and was pushed out meanwhile, may have holders that nobody knows of.
            if entry.weighing and not (replacing and replacing.state is latest.state):
                entry, latest = self._in_custody(ref, entry, old)
        if entry.size > self._max_bytes:  # It would push out all the others, and then itself.
            self._drop_earlier(ref)
            return latest
        self._entries[ref] = entry
        self._bytes += entry.size
        while len(self._entries) > self._size or self._bytes + self._earlier_bytes > self._max_bytes:
            self.drop(next(iter(self._entries)))
        return latest

    def give_up(self, ref: StreamRef, claim: Claim) -> bool:
        """Whether the claim's holder may change the state. If so, nobody else will get it."""
        custody = claim.custody
        if custody.claims is not None:
            entry, earlier = self._entries.get(ref, _NO_ENTRY), self._earlier.get(ref, _NO_ENTRY).latest
            if entry.custody is not custody or len(custody.claims) > 1 or not _is_near(earlier, entry):
                return False
            self._entries[ref] = _Entry(earlier, entry.size, entry.weighing)
        custody.is_used_up = True
        return True

    def _in_custody(self, ref: StreamRef, entry: _Entry, old: _Entry) -> tuple[_Entry, StreamState]:
        latest = entry.latest
        source = latest.claim.custody if latest.claim else old.custody
        custody = Custody(source.costs if source else CopyCosts())
        custody.claims = WeakSet()
        self._drop_earlier(ref)
        # Earlier states get a quarter of the memory. A stream that loses its own only has to copy once more.
        share = self._max_bytes // 4
        is_useful = 0 < old.latest.version < latest.version and not _is_near(NO_STREAM, entry)
        if is_useful and old.size <= share and old.size + entry.size <= self._max_bytes:
            self._earlier[ref] = _Entry(old.latest, old.size)
            self._earlier_bytes += old.size
            while self._earlier_bytes > share:
                self._drop_earlier(next(iter(self._earlier)))
        return replace(entry, latest=replace(latest, claim=None), custody=custody), replace(
            latest, claim=Claim(custody)
        )

    def _weighed(self, latest: StreamState, last: _Weighing | None) -> _Entry:
        at_a_glance, is_whole, _ = weigh(latest.state, self._max_bytes, _GLANCE)
        if is_whole:
            return _Entry(latest, at_a_glance)
        if last is not None and 0 < latest.version - last.version < max(_VERSIONS_UNWEIGHED, last.objects // _GLANCE):
            # New events are taken to need as much memory for each byte as the earlier ones did.
            grown = abs(latest.weight - last.json) * max(last.size, last.json) // max(last.json, 1)
            if (change := grown + abs(at_a_glance - last.at_a_glance)) < last.size // 8:
                return _Entry(latest, last.size + change, last)
        size, _, objects = weigh(latest.state, self._max_bytes)
        return _Entry(latest, size, _Weighing(size, objects, at_a_glance, latest.version, latest.weight))

    def drop(self, ref: StreamRef) -> None:
        self._bytes -= self._entries.pop(ref, _NO_ENTRY).size
        self._drop_earlier(ref)

    def _drop_earlier(self, ref: StreamRef) -> None:
        self._earlier_bytes -= self._earlier.pop(ref, _NO_ENTRY).size

    def clear(self) -> None:
        self._entries.clear()
        self._earlier.clear()
        self._bytes = self._earlier_bytes = 0


def _holds(entry: _Entry, state: StreamState | None) -> bool:
    return state is entry.latest or bool(state and state.claim and state.claim.custody is entry.custody)


def _is_near(earlier: StreamState, entry: _Entry) -> bool:
    latest, objects = entry.latest, entry.weighing.objects if entry.weighing else 0
    most = min(objects // _OBJECTS_PER_EVENT, _MOST_EVENTS_BEHIND)
    # The weight of a state that began as a snapshot leaves out the events before that, but so would a load.
    return latest.version - earlier.version <= most and latest.weight - earlier.weight <= entry.size
