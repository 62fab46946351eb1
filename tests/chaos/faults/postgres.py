"""Faults of the primary and its standby."""

import asyncio
import contextlib
import time

import asyncpg

from tests.chaos.faults.family import Family
from tests.support.waiting import eventually

_BRIEF = (1, 3)
_PAST_THE_TIMEOUT = (12, 13)
"""Seconds. The default of postgres.timeout is 10."""
_WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND backend_type = 'client backend'"


class PostgresFaults(Family):
    KINDS = (
        "restart_postgres",
        "kill_postgres",
        "failover",
        "switchover",
        "lose_standby",
        "lose_standby_then_failover",
        "cancel_commits_then_failover",
        "terminate_commits_then_failover",
        "restart_alone_then_failover",
        "fill_disk",
        "refuse_connections",
    )

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._pair = self.topology.postgres
        self._waiting = 0

    async def restart_postgres(self):
        await self._outage(self._pair.primary.stop)

    async def kill_postgres(self):
        await self._outage(self._pair.primary.kill)

    async def failover(self):
        async with self.watch.timing("a promotion"):
            await self.change_servers(self._pair.failover)
        await asyncio.to_thread(self._pair.rejoin)

    async def switchover(self):
        async with self.watch.timing("a switchover"):
            await self.change_servers(self._pair.switchover)

    async def lose_standby(self):
        await self._cut_standby(self.chance.choice([_BRIEF, _BRIEF, _PAST_THE_TIMEOUT]))
        await asyncio.to_thread(self._pair.restore_standby)

    async def lose_standby_then_failover(self):
        await self._cut_standby(_PAST_THE_TIMEOUT)
        await self.failover()

    async def cancel_commits_then_failover(self):
        await self._end_waits_then_failover("pg_cancel_backend")

    async def terminate_commits_then_failover(self):
        await self._end_waits_then_failover("pg_terminate_backend")

    async def restart_alone_then_failover(self):
        await self._cut_standby((0.5, 1))
        await asyncio.to_thread(self._pair.primary.restart, self.chance.choice(["fast", "immediate"]))
        await self.last(2, 4)  # For the workers to come back, and see commits that the standby lacks.
        await self.failover()

    async def fill_disk(self):
        self._pair.primary.fill_disk()
        await self.last(2, 5)
        self._pair.primary.free_disk()

    async def refuse_connections(self):
        """Other clients take every free connection, and then those that the workers lose."""
        crowd, until = [], time.monotonic() + self.chance.uniform(2, 4)
        try:
            await self._crowd_in(crowd)
            await self._sql(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
                f"WHERE usename = '{self.watch.role}' AND pid % 2 = 0"
            )
            while time.monotonic() < until:
                await self._crowd_in(crowd)
                await asyncio.sleep(0.05)
        finally:
            for connection in crowd:
                connection.terminate()
        await eventually(self._crowd_has_left)

    async def prepare(self, kind):
        if kind == "refuse_connections" and not await self._sql("SELECT 1 FROM pg_roles WHERE rolname = 'crowd'"):
            await self._sql("CREATE ROLE crowd LOGIN")

    def figures(self):
        logs = "".join(server.log.read_text(errors="replace") for server in self._pair.servers)
        lines = [line for line in logs.splitlines() if f" {self.watch.role} " in line]
        return {
            "commits seen waiting for the standby": self._waiting,
            "writes refused by a full disk": sum(" 53100 ERROR" in line for line in lines),
            "connections refused": sum(" 53300 FATAL" in line for line in lines),
        }

    async def _outage(self, end):
        await asyncio.to_thread(end)
        await self.last(0, 1)
        await asyncio.to_thread(self._pair.primary.start)
        await asyncio.to_thread(self._pair.restore_standby)

    async def _cut_standby(self, seconds):
        self._pair.cut_standby()
        await self.last(*seconds)
        self._waiting += int(await self._sql(f"SELECT count(*) {_WAITING}"))

    async def _end_waits_then_failover(self, function):
        """A commit whose wait is ended stays on the primary, where all can see it, and the standby lacks it."""
        await self._cut_standby((0.5, 1))
        for _ in range(4):  # Again, for whatever the workers do about it.
            patience = time.monotonic() + 2
            while not await self._sql(f"SELECT {function}(pid) {_WAITING}") and time.monotonic() < patience:
                await asyncio.sleep(0.1)
            await self.last(0.3, 0.6)
        await self.failover()

    async def _crowd_in(self, crowd):
        with contextlib.suppress(asyncpg.TooManyConnectionsError):
            while True:  # Until max_connections.
                crowd.append(await asyncpg.connect(self._pair.primary.url, user="crowd", ssl=False))

    async def _crowd_has_left(self):
        return not await self._sql("SELECT 1 FROM pg_stat_activity WHERE usename = 'crowd'")

    async def _sql(self, statement):
        return await asyncio.to_thread(self._pair.primary.sql, statement)
