"""Keeping a queue's order while something must be awaited to tell the lanes of one of its messages."""

from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Hashable
from typing import Any

from bus.worker.in_flight import InFlight


class Arrivals:
    """Those behind such a message in its queue wait, and no others do."""

    def __init__(
        self,
        enter: Callable[[InFlight], bool],
        enter_slowly: Callable[[InFlight], Awaitable[None]],
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        """`enter` returns False, having done nothing, for a message that needs `enter_slowly`."""
        self._enter, self._enter_slowly, self._spawn = enter, enter_slowly, spawn
        self._lines: dict[Hashable, deque[InFlight]] = {}

    def add(self, held: InFlight) -> None:
        queue = held.lender or held.source
        if queue in self._lines:
            self._lines[queue].append(held)
        elif not self._enter(held):
            self._lines[queue] = deque([held])
            self._spawn(self._work_through(queue))

    async def _work_through(self, queue: Hashable) -> None:
        line = self._lines[queue]
        while line:
            if not self._enter(held := line.popleft()):
                await self._enter_slowly(held)
        del self._lines[queue]  # Not after a cancellation, or later messages could overtake those left here.
