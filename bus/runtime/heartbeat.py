"""Telling the other processes that this one is alive, on a connection that also hears their wake-ups."""

from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from uuid import UUID

from bus.errors import UnavailableException
from bus.loops import Loop
from bus.postgres.database import Database
from bus.postgres.outages import Outage, Refused
from bus.postgres.statements import Connection
from bus.postgres.tables import nodes

BEAT = 1.0
LEASE = 10.0
_NOT_YET = "not connected to PostgreSQL yet"


class Heartbeat:
    def __init__(self, database: Database, node: UUID, service: str) -> None:
        self.on_wake: Callable[[str], None] | None = None
        """Set by a worker, before `start`."""
        self._database = database
        self._identity = (node, service)
        self._connection: Connection | None = None
        self._beat_at = 0.0
        self._failure: str | None = None
        self._steady_since = float("-inf")
        self._loop = Loop("The heartbeat", self._beat)

    @property
    def trouble(self) -> str | None:
        """Why the last beat is overdue or has failed."""
        is_recent = self._beat_at and monotonic() - self._beat_at < 5 * BEAT
        return self._failure or (None if is_recent else "PostgreSQL is unreachable" if self._beat_at else _NOT_YET)

    @property
    def alive(self) -> bool:
        return self.trouble is None

    @property
    def may_declare_dead(self) -> bool:
        """After an outage every lease has run out, and the others need a moment to renew theirs."""
        return self.alive and monotonic() - self._steady_since > 3 * BEAT

    async def start(self) -> None:
        await self._beat()
        await self._loop.start()

    async def stop(self) -> None:
        await self._loop.stop()
        connection, self._connection, self._failure = self._connection, None, "starting or stopping"
        if connection is not None:
            connection.terminate()
        if self._beat_at and self._database.reachable:
            with suppress(UnavailableException):
                await nodes.leave(self._database, self._identity[0])

    async def _beat(self) -> float:
        database, wake = self._database, self.on_wake
        connection = self._connection
        try:
            database.require_standby()
            if connection is not None and connection.is_closed():
                raise database.lost(ConnectionResetError("the connection has closed"), sent=False)
            if connection is None:
                with suppress(Refused):  # If the server takes no more connections, one that we have will do.
                    connection = await database.connect()
                if connection is not None and wake is not None and not database.pooled:
                    await database.listen(connection, wake)
            await nodes.beat(database, connection, *self._identity, is_worker=wake is not None)
        except BaseException as error:
            self._failure = error.reason if isinstance(error, Outage) else f"No heartbeat ({type(error).__name__})"
            is_sound = isinstance(error, Refused) and connection is not None and not connection.is_closed()
            self._connection = connection if is_sound else None
            if connection is not None and not is_sound:
                connection.terminate()
            raise
        if self._beat_at and not self.alive:
            self._steady_since = monotonic()
        self._connection, self._beat_at, self._failure = connection, monotonic(), None
        return BEAT
