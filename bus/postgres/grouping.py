"""Sending requests that are ready together as one statement.

There is no timer: a lone request goes at once, and those that arrive meanwhile form the next group.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from bus.loops import cancel, spawn
from bus.postgres.outages import Outage

Asked = TypeVar("Asked")
Answered = TypeVar("Answered")

GROUP_SIZE = 200
_WORTH_HALVING = 32


class Grouper(Generic[Asked, Answered]):
    def __init__(
        self,
        run: Callable[[list[Asked]], Awaitable[list[Answered]]],
        admission: Callable[[], Callable[[Asked], bool]] | None = None,
    ) -> None:
        """`admission` makes, for each group, a test of whether a request may join it or must wait."""
        self._run = run
        self._admission = admission
        self._waiting: deque[tuple[Asked, asyncio.Future[Answered]]] = deque()
        self._task: asyncio.Task[None] | None = None

    def submit(self, request: Asked) -> "asyncio.Future[Answered]":
        future: asyncio.Future[Answered] = asyncio.get_running_loop().create_future()
        self._waiting.append((request, future))
        if self._task is None:
            self._task = spawn(self._drain())
        return future

    async def close(self) -> None:
        await cancel(self._task)

    async def _drain(self) -> None:
        group: list[tuple[Asked, asyncio.Future[Answered]]] = []
        # Split a big group, so that Python prepares one half while PostgreSQL runs the other.
        size = len(self._waiting) // 2 if len(self._waiting) >= _WORTH_HALVING else GROUP_SIZE
        try:
            while self._waiting:
                if group := self._next_group(min(size, GROUP_SIZE)):
                    await self._settle(group)
                size = GROUP_SIZE
        except asyncio.CancelledError:
            for _, future in (*group, *self._waiting):
                future.cancel()
            raise
        finally:
            self._task = None

    def _next_group(self, size: int) -> list[tuple[Asked, asyncio.Future[Answered]]]:
        admits = self._admission() if self._admission else None
        group, passed_over = [], []
        for _ in range(min(size, len(self._waiting))):
            entry = self._waiting.popleft()
            if entry[1].cancelled():
                continue
            if admits is None or admits(entry[0]):
                group.append(entry)
            else:
                passed_over.append(entry)
        # At the back, so that many requests for one tag do not hide the others behind them.
        self._waiting.extend(passed_over)
        return group

    async def _settle(self, group: list[tuple[Asked, asyncio.Future[Answered]]]) -> None:
        try:
            results = await self._run([request for request, _ in group])
        except Outage as outage:
            # Those still waiting learn of it now, rather than after a timeout for each group ahead.
            self._fail(group, outage)
            self._fail(list(self._waiting), Outage(str(outage)))
            self._waiting.clear()
        except Exception as error:
            if len(group) == 1:
                self._fail(group, error)
            else:
                # Nothing was written. Halving finds the culprit and lets the others through.
                await self._settle(group[: len(group) // 2])
                await self._settle(group[len(group) // 2 :])
        else:
            for (_, future), result in zip(group, results, strict=True):
                if not future.done():
                    future.set_result(result)

    def _fail(self, group: list[tuple[Asked, asyncio.Future[Answered]]], error: Exception) -> None:
        for _, future in group:
            if not future.done():
                own = Outage(str(error), sent=error.sent) if isinstance(error, Outage) else error
                future.set_exception(own)
