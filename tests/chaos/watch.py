"""Watches the workers from outside: whether they get on, how soon they resume, and how many connections they hold."""

import asyncio
import contextlib
import time
from collections import Counter, defaultdict

import asyncpg

STALL = 90
"""Seconds with no progress after which a run gives up waiting, and lets the checker say what is missing."""
_PROBE_AFTER = 15
"""Seconds with no progress after which it checks that the broker serves its queues at all."""
RESUME_PATIENCE = 45
"""Seconds after which it stops waiting for a worker to resume, and mends the servers."""
_CONNECTION_LOST = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)


class Watch:
    def __init__(self, postgres, role, broker, workers, receipts, deadline, say):
        self.role, self.broker = role, broker
        self.resumed = defaultdict(list)
        """By what happened, the seconds until work resumed, each time."""
        self.most_connections = self.wedged = 0
        self.peak = ""
        self.has_one_reader = False
        self._postgres, self._workers, self._receipts = postgres, workers, receipts
        self._deadline, self._say = deadline, say
        self._projected = None

    async def run(self):
        query = f"""SELECT array_agg(coalesce(wait_event, 'running')), (SELECT min(position) FROM checkpoints)
            FROM pg_stat_activity WHERE usename = '{self.role}'"""
        while True:
            with contextlib.suppress(*_CONNECTION_LOST):
                async with self.database() as db:
                    while True:
                        waits, self._projected = await db.fetchrow(query)
                        if waits and len(waits) > self.most_connections:
                            self.most_connections = len(waits)
                            self.peak = f"at {time.strftime('%X')}, waiting for {dict(Counter(waits))}"
                        await asyncio.sleep(0.25)
            await asyncio.sleep(0.25)

    @contextlib.asynccontextmanager
    async def database(self):
        """The superuser's connection to the primary, in the run's schema, which is named like its role."""
        db = await asyncpg.connect(self._postgres.primary.url, server_settings={"search_path": self.role})
        try:
            yield db
        finally:
            db.terminate()

    async def wait_for(self, condition, pause):
        """False if the workers stall first."""
        progress, moved, probed = None, time.monotonic(), False
        while not await condition():
            self._require_workers()
            if (now := (len(self._receipts.commands), self._projected)) != progress:
                progress, moved = now, time.monotonic()
            if not probed and time.monotonic() > moved + _PROBE_AFTER:
                probed = True
                if await self._restart_broker_if_wedged():
                    moved = time.monotonic()
            if time.monotonic() > min(moved + STALL, self._deadline):
                return False
            await asyncio.sleep(pause)
        return True

    @contextlib.asynccontextmanager
    async def timing(self, what):
        """Time from the start of the block until each worker has handled a command since its end, and told so.

        With one reader, any worker will do: the others get commands only while that one is busy.
        """
        began, awake = time.monotonic(), [worker for worker in self._workers if not worker.frozen]
        yield
        ended, probed = time.time(), False
        while late := [worker.name for worker in awake if self._receipts.newest.get(worker.name, 0) < ended]:
            if self.has_one_reader and len(late) < len(awake):
                late = []
                break
            self._require_workers()
            if time.monotonic() > began + RESUME_PATIENCE:
                self._say(f"No sign of {' or '.join(late)} since {what}, though the broker serves other clients")
                break
            if not probed and time.monotonic() > began + _PROBE_AFTER:
                probed = True
                if await self._restart_broker_if_wedged():
                    return
            await asyncio.sleep(0.02)
        self.resumed[what].append(time.monotonic() - began)
        if not late:
            self._say(f"{'':15}work resumed after {self.resumed[what][-1]:.1f} s")

    async def _restart_broker_if_wedged(self):
        if wedged := await self.broker.is_wedged():
            self._say("The broker does not serve its queues to other clients either, so it is restarted")
            self.wedged += 1
            await self.broker.restart()
        return wedged

    def _require_workers(self):
        for worker in self._workers:
            worker.require_alive()
