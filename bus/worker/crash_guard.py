"""Finding the message that keeps killing its worker, without blaming those that were beside it."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from bus.errors import BusException, UnavailableException
from bus.loops import Backoff
from bus.postgres.database import Database
from bus.postgres.tables import queued
from bus.worker.in_flight import InFlight, QueuedJob


class WorkerCrashed(BusException):
    pass


class CrashGuard:
    """Suspects run one at a time. A crash is recorded before each runs, and taken back if the worker survives.

    If one crashes the worker again, its next attempt runs alone.
    """

    def __init__(self, database: Database, limit: int) -> None:
        self._database = database
        self._limit = limit
        self._turn = asyncio.Lock()
        self._others = 0
        self._no_others = asyncio.Event()
        self._others_may_run = asyncio.Event()
        self._others_may_run.set()

    def runs_alone(self, job: QueuedJob) -> bool:
        return job.held.suspect

    async def enter(self, job: QueuedJob) -> None:
        held, call = job.held, job.call
        if not held.suspect:
            while not self._others_may_run.is_set():
                await self._others_may_run.wait()
            self._others += 1
            return
        if held.crashes >= self._limit:
            call.envelope = replace(call.envelope, attempts=call.envelope.attempts + held.lost)
            raise WorkerCrashed(
                f"Its worker died {held.lost} times while holding it, the last {held.crashes} while watching it. "
                "Look for a step that exits, crashes or exhausts memory, then replay it."
            )
        await self._turn.acquire()
        try:
            if held.crashes:
                self._others_may_run.clear()
                while self._others:
                    self._no_others.clear()
                    await self._no_others.wait()
            await self._count(held, held.crashes + 1, Backoff())
        except BaseException:
            self._end_turn()
            raise

    async def leave(self, job: QueuedJob, error: BaseException | None) -> None:
        if not job.held.suspect:
            self._others -= 1
            if not self._others:
                self._no_others.set()
            return
        try:
            with suppress(UnavailableException):  # It did not kill the process, even if that is now being stopped.
                await self._count(job.held, job.held.crashes, Backoff(0))
        finally:
            self._end_turn()

    def _end_turn(self) -> None:
        self._others_may_run.set()
        self._turn.release()

    async def _count(self, held: InFlight, crashes: int, backoff: Backoff) -> None:
        await backoff.retry(partial(queued.set_crashes, self._database, held.row, crashes), UnavailableException)
