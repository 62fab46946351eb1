"""A worker's ordered readers: async projections, subscriptions and async snapshots."""

import asyncio
from contextlib import suppress
from time import monotonic

from bus.errors import BusException, UnavailableException
from bus.features.projections.apply import read_side, reset
from bus.features.projections.batch import BATCH, Batch
from bus.features.projections.declare import Projection
from bus.loops import Loop
from bus.postgres.event_log import position_all, position_some
from bus.store.store import Store
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, traceback_text

_POLL = 0.25
"""How long another process's events may go unnoticed. Commits send no NOTIFY."""
_GATHER = 0.05
"""The least time between two looks, so that under load a batch holds many commits."""
_FIRST_RETRY, _LAST_RETRY = 0.25, 30.0
_FINISH = 2.0


async def _declare_checkpoints(store: Store) -> None:
    database, projections = store.database, store.application.projections
    rows = await database.fetch("reader_checkpoints", [each.checkpoint for each in projections], store.node)
    known = {row["name"] for row in rows}
    for projection in projections:
        if projection.checkpoint is None:
            await database.fetch("drop_checkpoint", projection.title)  # From when it was async.
        elif projection.checkpoint not in known:
            position = await position_all(database) if projection.from_now else 0
            await database.fetch("add_checkpoint", projection.checkpoint, position)


class Readers:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._readers = {p.checkpoint: Reader(store, p) for p in store.application.projections if p.checkpoint}
        self._loop = Loop("Following the event log", self._look)
        self._looked_at = 0.0

    async def start(self) -> None:
        if self._store.application.projections:
            await _declare_checkpoints(self._store)
        if self._readers:
            for loop in (self._loop, *(reader.loop for reader in self._readers.values())):
                await loop.start()

    def wake(self) -> None:
        self._loop.wake()

    async def stop(self) -> None:
        await self._loop.stop()
        await asyncio.gather(*(reader.stop() for reader in self._readers.values()))

    async def caught_up(self) -> bool:
        """Whether every reader is past all that was committed before the call. Raises the error of a paused one."""
        if not self._readers:
            return True
        store = self._store
        head = await position_all(store.database)
        rows = await store.database.fetch("reader_checkpoints", list(self._readers), store.node)
        for name, _, error, _, free in rows:
            if error is not None and not free:
                raise BusException(f"The {name} is paused in another worker. {error}")
            if error is not None and (own := self._readers[name].error) is not None:
                raise own
        if len(rows) == len(self._readers) and all(row["position"] >= head for row in rows):
            return True
        self.wake()
        return False

    async def _look(self) -> float:
        store = self._store
        await asyncio.sleep(self._looked_at + _GATHER - monotonic())
        head, more = await position_some(store.database)
        rows = await store.database.fetch("reader_checkpoints", list(self._readers), store.node)
        for name, position, _, _, free in rows:
            if free and position < head:
                self._readers[name].offer(head, position)
        self._looked_at = 0.0 if more else monotonic()
        if gone := sorted(self._readers.keys() - {row["name"] for row in rows}):
            raise BusException(f"The checkpoints {gone} were deleted, so those readers stand still. Run `bus rebuild`.")
        return 0 if more else _POLL


class Reader:
    def __init__(self, store: Store, projection: Projection) -> None:
        self.loop = Loop(f"The {projection.title}", self._turn)
        self.error: Exception | None = None
        """Why it is paused."""
        self._store = store
        self._projection = projection
        self._side = read_side(store)
        self._head = 0
        self._limit = BATCH
        self._paused_at = 0
        self._backoff = self._retry_at = 0.0
        self._working = asyncio.Lock()

    def offer(self, head: int, position: int) -> None:
        self._head = head
        if position != self._paused_at:
            self._retry_at = 0.0  # A rebuild or an operator has moved it.
        self.loop.wake()

    async def stop(self) -> None:
        """A batch gets a moment to commit, since what a subscription does outside the database would be repeated."""
        with suppress(TimeoutError):
            async with asyncio.timeout(min(_FINISH, self._store.application.config.service.drain_timeout)):
                await self._working.acquire()
        await self.loop.stop()
        self._side.close()

    async def _turn(self) -> float:
        if not self._head or monotonic() < self._retry_at:
            return 3600  # Each look at the log wakes a reader that is behind.
        async with self._working:
            return 0 if await self._advance() else 3600

    async def _advance(self) -> bool:
        """Run one batch. True if another should follow at once."""
        store, side, name = self._store, self._side, self._projection.checkpoint
        batch, head, after = Batch(store, side, self._projection), self._head, -1
        try:
            async with side.transaction():
                claimed = await side.fetch("claim_checkpoint", name, store.node)
                if not claimed or (after := claimed[0]["position"]) >= head:
                    return False
                if after == 0 and self._projection.kind == "projection":
                    # Its tables may be full from when it was inline, or had another name.
                    await reset(store, side, self._projection)
                reached = await batch.run(after, head, self._limit)
                await side.fetch("move_checkpoint", name, reached, store.node)
        except UnavailableException:
            self._head = 0  # After a failover the log may be shorter.
            raise
        except Exception as error:
            if after < 0:
                raise
            if batch.size > 1:
                # All of it was rolled back. Commit what came before the culprit, halving if that is unknown.
                self._limit = batch.size - 1 if batch.current else batch.size // 2
                return True
            await self._pause(after, batch, error)
            return False
        if self.error is not None:
            log.info("A paused reader has resumed", reader=name)
        self.error, self._backoff, self._limit = None, 0.0, min(self._limit * 2, BATCH)
        return reached < head

    async def _pause(self, after: int, batch: Batch, error: Exception) -> None:
        store, name, reason = self._store, self._projection.checkpoint, batch.place + describe(error)
        if self.error is None or type(self.error) is not type(error) or self._paused_at != after:
            log.error("A reader is paused, and will retry", reader=name, error=reason, exception=traceback_text(error))
        self._backoff = min(max(self._backoff * 2, _FIRST_RETRY), _LAST_RETRY)
        self.error, self._paused_at, self._retry_at, self._limit = error, after, monotonic() + self._backoff, 1
        await store.database.fetch("pause_checkpoint", name, after, reason, store.node)
