"""Keeping a queue's order while one of its messages is being read off the event loop."""

from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from bus.codec.size import LARGE
from bus.senders.payload import may_inflate
from bus.worker.in_flight import InFlight


class Arrivals:
    """A message's lanes are not known until it is read. So those behind it in its queue wait, and no others do."""

    def __init__(
        self,
        enter: Callable[[InFlight], None],
        enter_large: Callable[[InFlight], Awaitable[None]],
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        self._enter, self._enter_large, self._spawn = enter, enter_large, spawn
        self._lines: dict[str | None, deque[InFlight]] = {}

    def add(self, held: InFlight) -> None:
        queue = held.envelope.queue
        if queue in self._lines:
            self._lines[queue].append(held)
        elif _may_be_large(held):
            self._lines[queue] = deque([held])
            self._spawn(self._work_through(queue))
        else:
            self._enter(held)

    async def _work_through(self, queue: str | None) -> None:
        line = self._lines[queue]
        while line:
            if _may_be_large(held := line.popleft()):
                await self._enter_large(held)
            else:
                self._enter(held)
        del self._lines[queue]  # Not after a cancellation, or later messages could overtake those left here.


def _may_be_large(held: InFlight) -> bool:
    return len(held.envelope.body) > LARGE or may_inflate(held.envelope)
