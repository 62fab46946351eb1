"""Holding a throttled handler's calls until PostgreSQL grants them a start."""

import asyncio
from collections import deque
from functools import partial
from itertools import count
from time import monotonic
from types import FunctionType
from typing import Any

from bus.codec.annotations import location
from bus.features.throttles.queries import take_starts
from bus.handling.feature import Process
from bus.handling.lanes import Job
from bus.loops import IDLE, Loop
from bus.model.declarations import noted
from bus.model.throttles import Throttle
from bus.planning.application import Application

_POLL = 0.05
"""For a place that another worker frees."""
_REPORT_EVERY = 1.0


class _Line:
    def __init__(self) -> None:
        self.waiting: deque[tuple[Job, asyncio.Future[None]]] = deque()
        self.running: set[Job] = set()
        self.reported = 0
        """How many PostgreSQL counts as running here."""
        self.ask_at = self.asked_at = 0.0


class ThrottleGate(Loop):
    def __init__(self, process: Process, throttles: set[Throttle]) -> None:
        super().__init__("Sharing the throttles among the workers", self._ask)
        self._process = process
        self._lines = {throttle: _Line() for throttle in throttles}
        self._requests = count(1)
        self._swept_at = 0.0

    def runs_alone(self, job: Job) -> bool:
        return job.call.plan.throttle is not None

    async def enter(self, job: Job) -> None:
        if (throttle := job.call.plan.throttle) is not None:
            line = self._lines[throttle]
            await self._wait(line, job, is_retry=False)
            if throttle.interval:  # Each attempt calls what the rate protects.
                job.call.wait_to_retry = partial(self._wait, line, job, is_retry=True)

    async def leave(self, job: Job, error: BaseException | None) -> None:
        if (throttle := job.call.plan.throttle) is not None:
            job.call.wait_to_retry = None
            self._free(self._lines[throttle], job)

    async def _wait(self, line: _Line, job: Job, *, is_retry: bool) -> None:
        start: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if not line.waiting:
            self.wake()
        if is_retry:
            self._free(line, job)
        (line.waiting.appendleft if is_retry else line.waiting.append)((job, start))
        try:
            await start
        except BaseException:
            self._free(line, job)
            raise

    def _free(self, line: _Line, job: Job) -> None:
        line.running.discard(job)
        self.wake()

    async def _ask(self) -> float:
        if monotonic() - self._swept_at > _POLL:
            self._sweep()
        for throttle, line in self._lines.items():
            now, running = monotonic(), len(line.running) if throttle.concurrency else 0
            is_full = running == throttle.concurrency
            is_overdue = running and now - line.asked_at > _REPORT_EVERY
            if (line.waiting and now >= line.ask_at and not is_full) or running != line.reported or is_overdue:
                await self._grant(throttle, line, running)
        lines = self._lines.values()
        if any(line.waiting for line in lines):
            return min([_POLL, *(line.ask_at - monotonic() for line in lines if line.ask_at > monotonic())])
        return _REPORT_EVERY if any(line.reported for line in lines) else IDLE

    def _sweep(self) -> None:
        """A call that will not be attempted goes through at once, and uses up no start."""
        self._swept_at = monotonic()
        for line in self._lines.values():
            for job, start in line.waiting:
                if job.is_withdrawn and job.call.wait_to_retry is None:
                    _begin(start)
            line.waiting = deque(each for each in line.waiting if not each[1].done())

    async def _grant(self, throttle: Throttle, line: _Line, running: int) -> None:
        process, wanted = self._process, len(line.waiting)
        line.reported = -1  # Unknown, should the answer be lost.
        asker = process.application.config.service.name, throttle, process.id, next(self._requests)
        granted, delay = await take_starts(process.database, *asker, running, wanted)
        line.asked_at, line.reported = monotonic(), running + granted if throttle.concurrency else 0
        for place in range(min(granted, len(line.waiting))):
            job, start = line.waiting.popleft()
            if not start.done():
                line.running.add(job)
                asyncio.get_running_loop().call_later(delay + place * throttle.interval, _begin, start)
        # It asks a little before the next start is due, and often enough to be seen waiting.
        until_next = delay + granted * throttle.interval - _POLL
        line.ask_at = line.asked_at + (min(max(until_next, 0 if granted else _POLL), 0.25) if granted < wanted else 0)


def _begin(start: asyncio.Future[None]) -> None:
    if not start.done():
        start.set_result(None)


def throttle_gate(process: Process) -> ThrottleGate | None:
    throttles = {plan.throttle for plan in process.application.plans if plan.throttle}
    return ThrottleGate(process, throttles) if throttles else None


def check_throttles(application: Application, members: list[Any], _mistakes: list[str]) -> None:
    used = {plan.throttle for plan in application.plans}
    methods = [method for member in members if isinstance(member, type) for method in vars(member).values()]
    for each in (*members, *methods):
        # Any other attribute of a class may raise when it is looked into, as pydantic's placeholders do.
        if not issubclass(type(each), type | FunctionType | staticmethod | classmethod):
            continue
        if (throttle := noted(each, "throttle")) and throttle not in used:
            application.warnings.append(
                f"{location(getattr(each, '__func__', each))} has @throttle, which limits nothing there. "
                "It holds for a handler's queued messages, not for a step, an endpoint or a projection."
            )
