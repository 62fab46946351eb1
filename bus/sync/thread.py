"""A Bus in a thread and an event loop of its own."""

import asyncio
import contextvars
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from bus.runtime.client import Bus

T = TypeVar("T")


class _ExitSafeExecutor(ThreadPoolExecutor):
    """Runs a call inline once the pool has stopped: that is before `atexit`, where the relay may still need DNS."""

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        try:
            return super().submit(function, *arguments, **keywords)
        except RuntimeError:
            future: Future[T] = Future()
            try:
                future.set_result(function(*arguments, **keywords))
            except Exception as error:
                future.set_exception(error)
            return future


class BackgroundBus:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._opening: asyncio.Task[Bus] | None = None
        self._calls: set[asyncio.Task[Any]] = set()
        self._closing = asyncio.Event()
        self._closed: Future[None] = Future()
        self._loop = asyncio.new_event_loop()
        self._loop.set_default_executor(_ExitSafeExecutor(thread_name_prefix="bus"))
        # A daemon thread, because Python joins other threads before it runs the `atexit` hook that stops this one.
        self.thread = threading.Thread(target=self._run, name="bus", daemon=True)
        self.thread.start()

    def submit(self, work: Callable[[Bus], Awaitable[T]]) -> Future[T]:
        """`work` runs in a copy of the caller's context, so the caller's trace goes with it."""
        return asyncio.run_coroutine_threadsafe(self._call(work), self._loop)

    def close(self) -> None:
        """Calls that were submitted before this finish first."""
        self._loop.call_soon_threadsafe(self._closing.set)
        self.thread.join()
        self._closed.result()

    def _run(self) -> None:
        try:
            self._loop.run_until_complete(self._until_closed())
            self._closed.set_result(None)
        except BaseException as error:
            self._closed.set_exception(error)
        finally:
            self._loop.close()

    async def _until_closed(self) -> None:
        await self._closing.wait()
        await asyncio.sleep(0)  # A call submitted just before has a task, but may not have begun.
        await asyncio.gather(*self._calls, return_exceptions=True)
        await self._bus.__aexit__()

    async def _call(self, work: Callable[[Bus], Awaitable[T]]) -> T:
        task = asyncio.current_task()
        assert task is not None
        self._calls.add(task)
        try:
            # Callers share one attempt to connect, so that in an outage their timeouts do not add up.
            if self._opening is None or (self._opening.done() and self._opening.exception()):
                # An empty context keeps the bus's background tasks out of the first caller's trace.
                self._opening = self._loop.create_task(self._bus.__aenter__(), context=contextvars.Context())
            return await work(await self._opening)
        finally:
            self._calls.discard(task)
