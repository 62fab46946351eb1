"""Keeping the event loop responsive while many costly commands are ready at once."""

import asyncio
from time import perf_counter

_SLICE = 0.04


class Slices:
    """A load wakes up to 200 commands together. Run back to back, they would leave the other workers without work."""

    def __init__(self) -> None:
        self._until = 0.0
        self._is_renewing = False

    async def wait(self) -> None:
        while perf_counter() > self._until:
            if not self._is_renewing:
                self._is_renewing = True
                asyncio.get_running_loop().call_soon(self._renew)
            await asyncio.sleep(0)

    def _renew(self) -> None:
        self._until, self._is_renewing = perf_counter() + _SLICE, False
