"""The threads of `@blocking` steps, apart from the loop's own so that they cannot hold up name lookups."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Any

_THREADS = 32


class Threads:
    """Daemon threads rather than an executor, which at exit would wait for a step that never returns."""

    def __init__(self) -> None:
        self._free = asyncio.Semaphore(_THREADS)

    async def start(self, work: Callable[[], Any]) -> "asyncio.Future[Any]":
        """Returns once the work has a thread, so that the wait for one is not counted as handler time."""
        await self._free.acquire()
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Any] = loop.create_future()

        def finish(settle: Callable[[Any], None], value: Any) -> None:
            self._free.release()
            if not future.done():
                settle(value)

        def run() -> None:
            outcome: tuple[Callable[[Any], None], Any]
            try:
                outcome = future.set_result, work()
            except StopIteration as error:  # A future cannot carry it.
                outcome = future.set_exception, RuntimeError(f"A step raised {error!r}")
            except BaseException as error:
                outcome = future.set_exception, error
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(finish, *outcome)

        threading.Thread(target=copy_context().run, args=(run,), name="bus step", daemon=True).start()
        return future
