"""Loops that run for as long as the process does, and outlast any failure."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any

from bus.model.errors import UnavailableException
from bus.model.failures import describe, traceback_text
from bus.telemetry.logs import log


def spawn(work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
    """A task that inherits no handler's unit of work, trace or log fields."""
    return asyncio.get_running_loop().create_task(work, context=Context())


async def cancel(*tasks: "asyncio.Task[None] | None") -> None:
    if running := [task for task in tasks if task is not None]:
        for task in running:
            task.cancel()
        await asyncio.wait(running)


class Loop:
    """Calls `turn` again after the seconds that it returns, or sooner when woken."""

    def __init__(self, name: str, turn: Callable[[], Awaitable[float]]) -> None:
        self._name = name
        self._turn = turn
        self._woken = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def start(self, *, after: float = 0) -> None:
        self._task = spawn(self._run(after))

    def wake(self) -> None:
        self._woken.set()

    async def stop(self) -> None:
        task, self._task = self._task, None
        await cancel(task)

    async def _run(self, after: float) -> None:
        if after:
            await asyncio.sleep(after)
        last_failure = ""
        while True:
            self._woken.clear()
            try:
                pause = await self._turn()
            except Exception as error:
                # An outage is logged once, where it is noticed.
                if not isinstance(error, UnavailableException) and describe(error) != last_failure:
                    last_failure = describe(error)
                    log.error(f"{self._name} failed; retrying", error=last_failure, exception=traceback_text(error))
                await asyncio.sleep(0.5)
                continue
            if pause <= 0 or self._woken.is_set():
                await asyncio.sleep(0)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._woken.wait()
