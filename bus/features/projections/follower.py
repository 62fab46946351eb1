"""A worker's followers of the event log: async projections, subscriptions and async snapshots."""

import asyncio
from contextlib import suppress
from time import monotonic

from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.features.projections import document_queries, queries
from bus.features.projections.apply import reset, side_connection
from bus.features.projections.batch import BATCH, LogBatch
from bus.features.projections.declare import Projection
from bus.handling.feature import Process
from bus.loops import IDLE, Backoff, Loop
from bus.postgres.outages import TooSlow
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, traceback_text

_POLL = 0.25
"""How long another process's events may go unnoticed. Commits send no NOTIFY."""
_GATHER = 0.05
"""The least time between two looks, so that under load a batch holds many commits."""
_FINISH = 2.0


class Followers(Loop):
    """Watches the log, and wakes each follower that is behind."""

    def __init__(self, process: Process) -> None:
        super().__init__("Following the event log", self._look, wakes_on=lambda unit: unit.events)
        self._process = process
        self._projections = process.application.each(Projection)
        self._followers = {p.checkpoint: Follower(process, p, p.checkpoint) for p in self._projections if p.checkpoint}
        self._looked_at = 0.0
        self._head = 0

    async def start(self) -> None:
        database = self._process.database
        known = {each.name for each in await self._checkpoints()} if self._followers else set()
        for projection in self._projections:
            if projection.documents:
                await document_queries.refuse_saved(database, projection.name, at_a_glance=True)
            if projection.checkpoint is None:
                await queries.drop_checkpoint(database, projection.title)  # From when it was async.
            elif projection.checkpoint not in known:
                position = await queries.position_all(database) if projection.from_now else 0
                await queries.add_checkpoint(database, projection.checkpoint, position)
            if projection.checkpoint and projection.documents:
                await self._require_complete(projection)
        for follower in self._followers.values():
            await follower.loop.start()
        if self._followers:
            await super().start()

    async def _require_complete(self, projection: Projection) -> None:
        database, names = self._process.database, self._process.store.catalog.stored_names(projection.event_classes)
        async with database.dedicated() as db:  # For a name that is new to it, this may read every event.
            missed = await document_queries.passed_over(db, projection.title, names)
        if missed:
            raise ConfigurationException(
                f"The {projection.title} now takes {missed[0]}, but has gone past stored events of that name, so its "
                f"documents would be wrong. Stop the older workers, then run `bus rebuild {projection.name}`."
            )
        await document_queries.note_taken(database, projection.title, names)

    async def stop(self) -> None:
        await super().stop()
        await asyncio.gather(*(follower.stop() for follower in self._followers.values()))

    async def caught_up(self) -> bool:
        """Raises the error of a follower that is paused."""
        if not self._followers:
            return True
        head = await queries.position_all(self._process.database)
        found = await self._checkpoints()
        for name, _, error, free in found:
            if error is not None and not free:
                raise BusException(f"The {name} is paused in another worker. {error}")
            if error is not None and (own := self._followers[name].error) is not None:
                raise own
        if len(found) == len(self._followers) and all(each.position >= head for each in found):
            return True
        self.wake()
        return False

    async def _checkpoints(self) -> list[queries.Checkpoint]:
        return await queries.checkpoints(self._process.database, list(self._followers), self._process.id)

    async def _look(self) -> float:
        await asyncio.sleep(self._looked_at + _GATHER - monotonic())
        head, more = await queries.position_some(self._process.database, self._head)
        self._head = head
        found = await self._checkpoints()
        for name, position, _, free in found:
            if free and position < head:
                self._followers[name].offer(head, position)
        self._looked_at = 0.0 if more else monotonic()
        if gone := sorted(self._followers.keys() - {each.name for each in found}):
            raise BusException(f"The checkpoints {gone} were deleted, so those readers stand still. Run `bus rebuild`.")
        return 0 if more else _POLL


class Follower:
    def __init__(self, process: Process, projection: Projection, checkpoint: str) -> None:
        self.loop = Loop(f"The {projection.title}", self._turn)
        self.error: Exception | None = None
        """Why it is paused."""
        self._process = process
        self._projection = projection
        self._name = checkpoint
        self._side = side_connection(process)
        self._head = 0
        self._limit = BATCH
        self._paused_at = 0
        self._retry_at = 0.0
        self._backoff: Backoff | None = None
        self._working = asyncio.Lock()

    def offer(self, head: int, position: int) -> None:
        self._head = head
        if position != self._paused_at:
            self._retry_at = 0.0  # A rebuild or an operator has moved it.
        self.loop.wake()

    async def stop(self) -> None:
        """A batch gets a moment to commit, since what a subscription does outside the database would be repeated."""
        with suppress(TimeoutError):
            async with asyncio.timeout(min(_FINISH, self._process.application.config.service.drain_timeout)):
                await self._working.acquire()
        await self.loop.stop()
        self._side.close()

    async def _turn(self) -> float:
        if not self._head or monotonic() < self._retry_at:
            return IDLE  # Each look at the log wakes a follower that is behind.
        async with self._working:
            return 0 if await self._advance() else IDLE

    async def _advance(self) -> bool:
        """Run one batch. True if another should follow at once."""
        process, side, name = self._process, self._side, self._name
        batch, head, after = LogBatch(process, side, self._projection), self._head, -1
        try:
            async with side.transaction():
                claimed = await queries.claim_checkpoint(side, name, process.id)
                # After a restore the log is shorter, and passing its end would skip the events that come next.
                head = min(head, await queries.last_position(side))
                if claimed is None or (after := claimed) >= head:
                    return False
                if after == 0 and self._projection.kind == "projection":
                    # Its tables may be full from when it was inline, or had another name.
                    await reset(process.host, side, self._projection)
                reached = await batch.run(after, head, self._limit)
                await queries.move_checkpoint(side, name, reached, process.id)
        except Exception as error:
            outage = process.store.storage.outage_behind(error) or error
            if isinstance(outage, UnavailableException) and not isinstance(outage, TooSlow):
                self._head = 0  # After a failover the log may be shorter.
                raise outage from None
            if after < 0:
                raise
            if not batch.size and isinstance(outage, TooSlow) and self._limit > 1:
                self._limit //= 2
                return True
            if batch.size > 1:
                # All of it was rolled back. Commit what came before the culprit, halving if that is unknown.
                self._limit = batch.size - 1 if batch.current else batch.size // 2
                return True
            await self._pause(after, batch, error)
            return False
        if self.error is not None:
            log.info("A paused reader has resumed", reader=name)
        self.error, self._backoff, self._limit = None, None, min(self._limit * 2, BATCH)
        return reached < head

    async def _pause(self, after: int, batch: LogBatch, error: Exception) -> None:
        name, reason = self._name, batch.place + describe(error)
        if self.error is None or type(self.error) is not type(error) or self._paused_at != after:
            log.error("A reader is paused, and will retry", reader=name, error=reason, exception=traceback_text(error))
        self._backoff = self._backoff or Backoff(first=0.25, longest=30, at_once=False)
        self._retry_at = monotonic() + (self._backoff.next_wait() or 0)
        self.error, self._paused_at, self._limit = error, after, 1
        await queries.pause_checkpoint(self._process.database, name, after, reason, self._process.id)
