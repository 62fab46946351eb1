"""Background loops, which outlast any failure, and all waiting between tries."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from time import monotonic
from typing import Any, TypeVar

import tenacity

from bus.errors import UnavailableException
from bus.model.unit import UnitOfWork
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, traceback_text

T = TypeVar("T")
IDLE = 3600.0
"""What a turn returns when the loop has nothing to do until it is woken."""


class Backoff:
    """Waits that double from `first` up to `longest`, for `seconds` in all or, with None, for ever.

    With `at_once`, the second try comes with no wait. That try is allowed even if the time is already up.
    """

    def __init__(
        self, seconds: float | None = None, *, first: float = 0.05, longest: float = 1.0, at_once: bool = True
    ) -> None:
        # Random within the upper half, so that processes which failed together do not all come back together.
        growing = tenacity.wait_exponential(first / (4 if at_once else 2), longest / 2)
        jittered = growing + tenacity.wait_random_exponential(growing.multiplier, longest / 2)
        stop = tenacity.stop_never if seconds is None else tenacity.stop_after_delay(seconds)
        self._retrying = tenacity.AsyncRetrying(
            wait=tenacity.wait_chain(tenacity.wait_none(), jittered) if at_once else jittered,
            stop=stop & tenacity.stop_after_attempt(2),
        )
        self._state = tenacity.RetryCallState(self._retrying, None, (), {})

    async def retry(self, work: Callable[[], Awaitable[T]], on: type[Exception] | tuple[type[Exception], ...]) -> T:
        """Await `work()` until it raises none of these errors. When the time is up, the last one is raised."""
        while True:
            try:
                return await work()
            except on:
                if not await self.wait():
                    raise

    def next_wait(self) -> float | None:
        """Count a failed try. Returns the seconds until the next one, or None if the time is up."""
        self._state.set_result(None)
        seconds = None if self._retrying.stop(self._state) else self._retrying.wait(self._state)
        self._state.prepare_for_next_attempt()
        return seconds

    async def wait(self) -> bool:
        """For a loop that decides by itself whether a try has failed. False if the time is up."""
        if (seconds := self.next_wait()) is not None:
            await asyncio.sleep(seconds)
        return seconds is not None


def spawn(work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
    """A task that inherits no handler's unit of work, trace or log fields."""
    return asyncio.get_running_loop().create_task(work, context=Context())


async def cancel(*tasks: "asyncio.Task[Any] | None") -> None:
    if running := [task for task in tasks if task is not None]:
        for task in running:
            task.cancel()
        await asyncio.wait(running)


class Loop:
    """Calls `turn` again after the seconds that it returns, or sooner when woken.

    A worker wakes it after each of its own commits for which `wakes_on` is true.
    """

    def __init__(
        self, name: str, turn: Callable[[], Awaitable[float]], wakes_on: Callable[[UnitOfWork], object] | None = None
    ) -> None:
        self.wakes_on = wakes_on
        self._name = name
        self._turn = turn
        self._woken = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._is_running = False
        self._failing: tuple[float, str] | None = None

    def trouble(self, seconds: float) -> str | None:
        """What is wrong, if every turn has failed for that long."""
        return self._failing[1] if self._failing and monotonic() - self._failing[0] > seconds else None

    async def start(self) -> None:
        self._is_running = True  # First, since an eager task factory runs the task at once.
        self._task = spawn(self._run())

    def wake(self) -> None:
        self._woken.set()

    async def stop(self) -> None:
        task, self._task, self._is_running = self._task, None, False
        await cancel(task)

    async def caught_up(self) -> bool:
        """Whether it has done all that earlier commits call for. The test kit waits for this."""
        return True

    async def _run(self) -> None:
        last_failure, backoff = "", None
        while self._is_running:  # Even if the user's code swallowed the cancellation.
            self._woken.clear()
            try:
                pause, backoff, self._failing = await self._turn(), None, None
            except Exception as error:
                reason = getattr(error, "reason", None) if isinstance(error, UnavailableException) else None
                since = self._failing[0] if self._failing else monotonic()
                self._failing = since, reason or f"{self._name} fails ({type(error).__name__})"
                # An outage is logged once, where it is noticed.
                if not isinstance(error, UnavailableException) and describe(error) != last_failure:
                    last_failure = describe(error)
                    log.error(f"{self._name} failed; retrying", error=last_failure, exception=traceback_text(error))
                backoff = backoff or Backoff(first=0.25, longest=0.5, at_once=False)
                await backoff.wait()
                continue
            if pause <= 0 or self._woken.is_set() or not self._is_running:
                await asyncio.sleep(0)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._woken.wait()
