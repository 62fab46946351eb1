"""Telling the other processes that this one is alive, on a connection that also hears their wake-ups."""

from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from uuid import UUID

from bus.errors import UnavailableException
from bus.loops import Loop
from bus.postgres.database import Database
from bus.postgres.statements import Connection
from bus.postgres.tables import nodes

BEAT = 1.0
LEASE = 10.0


class Heartbeat:
    def __init__(self, database: Database, node: UUID, service: str) -> None:
        self.on_wake: Callable[[], None] | None = None
        """Set by a worker, before `start`."""
        self._database = database
        self._identity = (node, service)
        self._connection: Connection | None = None
        self._beat_at = 0.0
        self._steady_since = float("-inf")
        self._loop = Loop("The heartbeat", self._beat)

    @property
    def alive(self) -> bool:
        """Whether PostgreSQL has answered lately."""
        return self._connection is not None and monotonic() - self._beat_at < 5 * BEAT

    @property
    def may_declare_dead(self) -> bool:
        """After an outage every lease has run out, and the others need a moment to renew theirs."""
        return self.alive and monotonic() - self._steady_since > 3 * BEAT

    async def start(self) -> None:
        await self._beat()
        await self._loop.start()

    async def stop(self) -> None:
        await self._loop.stop()
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.terminate()
        if self._beat_at and self._database.reachable:
            with suppress(UnavailableException):
                await nodes.leave(self._database, self._identity[0])

    async def _beat(self) -> float:
        database, wake = self._database, self.on_wake
        connection = self._connection
        try:
            if connection is None:
                connection = await database.connect()
                if wake is not None and not database.pooled:
                    await database.listen(connection, wake)
            await nodes.beat(database, connection, *self._identity, is_worker=wake is not None)
        except BaseException:
            self._connection = None
            if connection is not None:
                connection.terminate()
            raise
        if self._beat_at and not self.alive:
            self._steady_since = monotonic()
        self._connection, self._beat_at = connection, monotonic()
        return BEAT
