"""A connection apart from the handlers' pool, so that no follower or rebuild makes a handler wait for one."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any
from uuid import UUID

import asyncpg

from bus.postgres.connections import abandon, forget_statements_after
from bus.postgres.database import Backend, Database
from bus.postgres.outages import Outage
from bus.postgres.statements import Connection, Statements, Untimed, qualified
from bus.postgres.transaction import LABEL, swallowed_error


class SideConnection(Statements):
    def __init__(self, database: Database, node: UUID, idle_limit: float) -> None:
        self.schema = database.schema
        self._database = database
        self._node = node
        self._idle_ms = str(min(round((idle_limit + database.settings.timeout) * 1000), 2**31 - 1))
        self._connection: Connection | None = None
        self._backend: Backend | None = None

    @property
    def connection(self) -> Connection:
        assert self._connection is not None
        return self._connection

    @property
    def untimed(self) -> Untimed:
        return Untimed(self.connection, self.schema)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """Whatever is raised inside, it raises Outage if the connection is gone, that being the true cause."""
        self._database.require_standby()
        if self._connection is None or self._connection.is_closed():
            self._connection = await self._database.connect()
        block = self.connection.transaction(isolation="read_committed")
        await self._database.control(self.connection, block.start, None)
        try:
            [(pid, began, _)] = await self.fetch(LABEL, self._node)
            self._backend = pid, began
            # The server ends the transaction if this process freezes and no other cuts it off.
            await self.fetch("SELECT set_config('idle_in_transaction_session_timeout', $1, true)", self._idle_ms)
            yield
            await self.fetch("SELECT 1")  # COMMIT of an aborted transaction rolls back in silence; this raises.
        except Exception as error:
            if isinstance(error, Outage) and self.connection.is_closed():  # It says why, which a ROLLBACK could not.
                self._database.abandoned += [self._backend] if self._backend else []
                raise
            await forget_statements_after(error, self.connection)
            await self._database.control(self.connection, block.rollback, self._backend)
            raise
        except BaseException:
            self.close()
            raise
        await self._database.control(self.connection, block.commit, self._backend)

    async def fetch(self, sql: str, *arguments: Any) -> list[Any]:
        try:
            return await self._database.fetch_on(self.connection, sql, arguments)
        except asyncpg.InFailedSQLTransactionError:
            raise swallowed_error() from None

    async def scan(self, sql: str, *arguments: Any, rows: int) -> AsyncIterator[list[Any]]:
        """A long result, some rows at a time."""
        cursor = await self.connection.cursor(qualified(sql, self.schema), *arguments)
        while found := await cursor.fetch(rows):
            yield found

    async def try_lock(self, sql: str) -> bool:
        """Run statements that take a lock. If they time out, the transaction goes on without it."""
        try:
            async with self.connection.transaction():
                await self.connection.execute(qualified(sql, self.schema))
        except asyncpg.LockNotAvailableError:
            return False
        return True

    def close(self) -> None:
        if self._connection is not None:
            abandon(self._connection)
