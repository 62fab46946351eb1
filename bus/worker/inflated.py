"""Room for compressed messages. The intake counts the bytes that arrive, which may be a thousandth of those read."""

import asyncio

from bus.worker.in_flight import InFlight


class Inflated:
    def __init__(self, limit: int) -> None:
        self._free = limit
        self._held: dict[InFlight, int] = {}
        self._changed = asyncio.Event()
        self._closed = False

    async def admit(self, held: InFlight) -> None:
        """Wait until it fits beside the others, or is alone."""
        if (growth := held.envelope.payload_size - len(held.envelope.body)) <= 0:
            return
        while self._held and growth > self._free:
            if self._closed:
                raise asyncio.CancelledError
            self._changed.clear()
            await self._changed.wait()
        self._held[held] = growth
        self._free -= growth

    def release(self, held: InFlight) -> None:
        if held in self._held:
            self._free += self._held.pop(held)
            self._changed.set()

    def close(self) -> None:
        """A stopping worker starts nothing more, so those that wait for room are cancelled."""
        self._closed = True
        self._changed.set()
