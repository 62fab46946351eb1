"""The events of all streams in one order, and the transactions of those who read them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

import asyncpg

from bus.model.events import StoredEvent
from bus.postgres.database import Connection, Database, Row, abandon
from bus.postgres.outages import is_outage
from bus.postgres.transaction import swallowed_error

_POSITIONED_AT_ONCE = 5000
_SPAN = 10_000
"""Positions looked at per page, which bounds a statement's time when nearly all are unwanted."""
_PAGE_BYTES = 4 * 1024 * 1024


async def position_some(database: Database) -> tuple[int, bool]:
    """The last position, and whether more events may be waiting for one."""
    [(head, more)] = await database.fetch("position_events", _POSITIONED_AT_ONCE)
    return head, more


async def position_all(database: Database) -> int:
    """A position at or past that of every event committed before the call."""
    while True:
        head, more = await position_some(database)
        if not more:
            return head


class Page(NamedTuple):
    events: list[tuple[int, StoredEvent]]
    end: int
    """The position up to which it holds every wanted event."""


class ReadSide:
    """A connection apart from the handlers' pool, so that no reader or rebuild makes a handler wait for one."""

    def __init__(self, database: Database, node: UUID, idle_limit: float) -> None:
        self.database = database
        self._node = node
        self._idle_ms = str(min(round((idle_limit + database.settings.timeout) * 1000), 2**31 - 1))
        self._connection: Connection | None = None
        self._backend: tuple[int, datetime] | None = None

    @property
    def connection(self) -> Connection:
        assert self._connection is not None
        return self._connection

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """Whatever is raised inside, it raises Outage if the connection is gone, that being the true cause."""
        if self._connection is None or self._connection.is_closed():
            self._connection = await self.database.connect()
        block = self.connection.transaction(isolation="read_committed")
        await self._bounded(block.start())
        try:
            [(pid, began, _)] = await self.fetch("label_transaction", self._node)
            self._backend = pid, began
            await self.fetch("limit_idle_transaction", self._idle_ms)
            yield
            # COMMIT of an aborted transaction rolls back without an error; this raises instead.
            await self.fetch("check_transaction")
        except Exception:
            await self._bounded(block.rollback())
            raise
        except BaseException:
            self.close()
            raise
        await self._bounded(block.commit())

    async def _bounded(self, work: Any) -> None:
        try:
            async with asyncio.timeout(self.database.settings.timeout):
                await work
        except BaseException as error:
            self.close()
            if is_outage(error):
                if self._backend is not None:
                    self.database.abandoned.append(self._backend)
                raise self.database.lost(error, sent=True) from None
            raise

    async def fetch(self, name: str, *arguments: Any) -> list[Row]:
        try:
            return await self.database.fetch_on(self.connection, name, arguments)
        except asyncpg.InFailedSQLTransactionError:
            raise swallowed_error() from None

    async def fetch_slowly(self, name: str, *arguments: Any) -> list[Row]:
        """For a statement that reads a whole table or waits for a lock, which no timeout should cut short."""
        return await self.connection.fetch(self.database.sql[name], *arguments)

    async def scan(self, name: str, *arguments: Any, rows: int) -> AsyncIterator[list[Row]]:
        """A long result, some rows at a time."""
        cursor = await self.connection.cursor(self.database.sql[name], *arguments)
        while found := await cursor.fetch(rows):
            yield found

    async def try_lock(self, name: str) -> bool:
        """Run statements that take a lock. If they time out, the transaction goes on without it."""
        try:
            async with self.connection.transaction():
                await self.connection.execute(self.database.sql[name])
        except asyncpg.LockNotAvailableError:
            return False
        return True

    async def page(self, after: int, head: int, unwanted: list[str], rows: int) -> Page:
        until = min(head, after + _SPAN)
        found = await self.fetch("read_log", after, until, unwanted, rows, _PAGE_BYTES)
        events = [(position, StoredEvent(*columns)) for position, _, *columns in found]
        return Page(events, found[-1]["position"] if found and found[-1]["cut"] else until)

    def close(self) -> None:
        if self._connection is not None:
            abandon(self._connection)


def lost_a_lock(error: BaseException) -> bool:
    return isinstance(error, asyncpg.DeadlockDetectedError | asyncpg.LockNotAvailableError)
