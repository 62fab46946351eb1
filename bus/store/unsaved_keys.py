"""The natural keys that a unit of work has given and taken away, which the store cannot know of yet."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from bus.codec.clone import clone
from bus.model.aggregates import AggregateType
from bus.store.cache import StreamRef
from bus.store.open_stream import Append, OpenStream


class UnsavedKeys:
    """For one aggregate. It goes through each append once, since an import may look up thousands of keys."""

    def __init__(self, aggregate: AggregateType, apply: Callable[[OpenStream, Any, int], Any]) -> None:
        self._aggregate = aggregate
        self._apply = apply
        self._seen = 0
        self._states: dict[OpenStream, Any] = {}
        self.given: dict[str, list[str]] = {}
        """The ids of the streams that have been given each key. The commit refuses more than one."""
        self.freed: dict[str, OpenStream] = {}
        """The stored keys that have been given up, and by whom."""

    async def follow(
        self, appends: Sequence[Append], end: int, load: Callable[[list[StreamRef]], Awaitable[object]]
    ) -> None:
        """Take in the appends before place `end`."""
        aggregate, events = self._aggregate, dict[OpenStream, list[type]]()
        for append in appends[self._seen : end]:
            if append.stream not in self._states and aggregate.takes(type(append.event)):
                events.setdefault(append.stream, []).append(type(append.event))
        if unloaded := [StreamRef(None, stream.id) for stream in events if stream.head is None]:
            await load(unloaded)
        owned = [stream for stream in events if stream.owner(events[stream]) is aggregate]
        if unloaded := [StreamRef(aggregate, stream.id) for stream in owned if aggregate not in stream.states]:
            await load(unloaded)
        for stream in owned:
            self._states.setdefault(stream, clone(stream.states[aggregate]))
        while self._seen < end:  # Another task of the unit may have got further meanwhile.
            if (stream := appends[self._seen].stream) in self._states:
                self._take_in(stream, self._seen)
            self._seen += 1

    def _take_in(self, stream: OpenStream, place: int) -> None:
        key_of = self._aggregate.key_of
        old = key_of(self._states[stream])
        self._states[stream] = self._apply(stream, self._states[stream], place)
        if (new := key_of(self._states[stream])) == old:
            return
        if old and stream.id in self.given.get(old, ()):
            self.given[old].remove(stream.id)
        elif old:
            self.freed[old] = stream
        if new:
            self.given.setdefault(new, []).append(stream.id)
