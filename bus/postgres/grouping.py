"""Sending requests that are ready together as one statement.

There is no timer: a lone request goes at once, and those that arrive meanwhile form the next group.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeAlias, TypeVar

from bus.loops import cancel, spawn
from bus.postgres.outages import Outage, TooSlow

Asked = TypeVar("Asked")
Answered = TypeVar("Answered")
_Request: TypeAlias = tuple[Asked, asyncio.Future[Answered]]

GROUP_SIZE = 200
_WORTH_HALVING = 32
_SLOW = 1.0


class Grouper(Generic[Asked, Answered]):
    def __init__(
        self,
        run: Callable[[list[Asked]], Awaitable[list[Answered]]],
        admission: Callable[[], Callable[[Asked], bool]] | None = None,
        *,
        in_order: bool = False,
    ) -> None:
        """`admission` makes, for each group, a test of whether a request may join it or must wait.

        Unless they must stay `in_order`, later groups go past one that is slow.
        """
        self._run = run
        self._admission = admission
        self._most_tasks = 1 if in_order else 2
        self._waiting: deque[_Request[Asked, Answered]] = deque()
        self._suspects: deque[_Request[Asked, Answered]] = deque()
        """The members of a group that was too slow. Each goes alone, which finds the culprit in one round."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._prompt = 0
        """How many of the tasks are not held up."""

    def submit(self, request: Asked) -> "asyncio.Future[Answered]":
        future: asyncio.Future[Answered] = asyncio.get_running_loop().create_future()
        self._waiting.append((request, future))
        if not self._prompt:
            self._start()
        return future

    async def close(self) -> None:
        self._most_tasks = 0
        await cancel(*self._tasks)
        for _, future in (*self._suspects, *self._waiting):
            future.cancel()

    def _start(self) -> None:
        self._tasks = {task for task in self._tasks if not task.done()}
        if len(self._tasks) < (self._most_tasks or 1):
            self._prompt += 1
            self._tasks.add(spawn(self._drain()))

    async def _drain(self) -> None:
        # Split a big group, so that Python prepares one half while PostgreSQL runs the other.
        size = len(self._waiting) // 2 if len(self._waiting) >= _WORTH_HALVING else GROUP_SIZE
        try:
            while (self._suspects or self._waiting) and self._prompt == 1:
                if group := [self._suspects.popleft()] if self._suspects else self._next_group(min(size, GROUP_SIZE)):
                    await self._settle_or_step_aside(group)
                size = GROUP_SIZE
        finally:
            self._prompt -= 1

    async def _settle_or_step_aside(self, group: list[_Request[Asked, Answered]]) -> None:
        is_aside = False

        def step_aside() -> None:
            nonlocal is_aside
            is_aside = True
            self._prompt -= 1
            if self._most_tasks:
                self._start()

        timer = asyncio.get_running_loop().call_later(_SLOW, step_aside)
        try:
            await self._settle(group)
        except asyncio.CancelledError:
            for _, future in group:
                future.cancel()
            raise
        finally:
            timer.cancel()
            self._prompt += is_aside

    def _next_group(self, size: int) -> list[_Request[Asked, Answered]]:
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

    async def _settle(self, group: list[_Request[Asked, Answered]]) -> None:
        try:
            results = await self._run([request for request, _ in group])
        except TooSlow as slow:
            if len(group) == 1:
                self._fail(group, slow)
            else:
                self._suspects.extend(group)
        except Outage as outage:
            # Those still waiting learn of it now, rather than after a timeout for each group ahead.
            self._fail(group, outage)
            self._fail([*self._suspects, *self._waiting], outage.another(sent=False))
            self._suspects.clear()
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

    def _fail(self, group: list[_Request[Asked, Answered]], error: Exception) -> None:
        for _, future in group:
            if not future.done():
                future.set_exception(error.another(sent=error.sent) if isinstance(error, Outage) else error)
