"""Work that must not hold up the event loop: `@blocking` steps, and decoding, encoding or copying large values."""

import asyncio
import gc
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any, TypeVar

from bus.codec.size import LARGE

T = TypeVar("T")
_HUGE = 1024 * 1024
_NEVER = 2**30
_tuning = threading.Lock()


class Threads:
    """Threads apart from the loop's own, so that they cannot hold up name lookups.

    They are daemon threads rather than an executor, which at exit would wait for a step that never returns.
    """

    def __init__(self, count: int, name: str) -> None:
        self._free = asyncio.Semaphore(count)
        self._name = name

    async def start(self, work: Callable[[], Any], context: Context) -> "asyncio.Future[Any]":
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

        threading.Thread(target=context.run, args=(run,), name=self._name, daemon=True).start()
        return future


class Aside:
    """Two threads for large values, so that a huge one holds up only others of its kind.

    More would gain nothing, since one thread runs Python at a time, and each would take turns from the loop.
    """

    def __init__(self) -> None:
        self._large = Threads(1, "bus large value")
        self._huge = Threads(1, "bus huge value")

    async def run(self, size: int, work: Callable[..., T], *arguments: Any) -> T:
        """`size` is about how many bytes of JSON the work goes through. If cancelled, the work still runs out."""
        threads = self._huge if size > _HUGE else self._large
        result: T = await (await threads.start(partial(_in_short_stretches, work, arguments), copy_context()))
        return result

    async def if_large(self, size: int, work: Callable[..., T], *arguments: Any) -> T:
        """Small work is done at once. The busiest paths compare with LARGE themselves, which spares a coroutine."""
        return await self.run(size, work, *arguments) if size > LARGE else work(*arguments)


def _in_short_stretches(work: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """A thread shuts out the loop for as long as one call into C lasts, and the longest are garbage collections.

    So full collections, which would go through millions of new objects again and again, wait until the work is done.
    """
    if not _tuning.acquire(blocking=False):
        return work(*arguments)
    thresholds = gc.get_threshold()
    gc.set_threshold(min(thresholds[0], 10_000), 1, _NEVER)
    gc.callbacks.append(_let_others_run)
    try:
        return work(*arguments)
    finally:
        gc.callbacks.remove(_let_others_run)
        gc.set_threshold(*thresholds)
        _tuning.release()


def _let_others_run(_phase: str, _details: dict[str, int]) -> None:
    """Threads switch only in Python code. Python 3.11 collects in the middle of a parser's call, and so comes here."""
