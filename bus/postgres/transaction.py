"""An open transaction: the bus's own, for a handler that needs one, or the caller's."""

import asyncio
from collections.abc import Callable
from datetime import datetime
from typing import Any
from uuid import UUID

import asyncpg

from bus.errors import BusException, StreamLockedException
from bus.postgres.database import Connection, Database, Row, abandon
from bus.postgres.outages import is_outage


class Transaction:
    def __init__(self, database: Database, connection: Connection, block: Any = None) -> None:
        self.connection = connection
        self.callers = block is None
        self._database = database
        self._block = block
        self._backend: tuple[int, datetime] | None = None
        self._still_open: Callable[[], bool] | None = None
        self._turn = asyncio.Lock()

    @classmethod
    async def begin(cls, database: Database, node: UUID) -> "Transaction":
        connection = await database.borrow()
        try:
            async with asyncio.timeout(database.settings.timeout):
                block = connection.transaction(isolation="read_committed")
                await block.start()
                [(pid, began, _)] = await connection.fetch(database.sql["label_transaction"], node)
        except BaseException as error:
            abandon(connection)
            await database.give_back(connection)
            if is_outage(error):
                raise database.lost(error, sent=False) from None
            raise
        self = cls(database, connection, block)
        self._backend = pid, began
        return self

    @classmethod
    async def join(cls, database: Database, given: Any) -> "Transaction":
        """`given` is an asyncpg connection, or SQLAlchemy's AsyncSession or AsyncConnection on asyncpg."""
        outer = None
        if hasattr(given, "sync_session"):
            given = await given.connection()
        if hasattr(given, "get_raw_connection"):
            # SQLAlchemy sends BEGIN only with its first statement; without this ours would commit alone.
            await given.exec_driver_sql("SELECT 1")
            outer = given.sync_connection.get_transaction()
            given = (await given.get_raw_connection()).driver_connection
        if not isinstance(given, asyncpg.Connection):
            raise TypeError(
                f"connection= got a {type(given).__module__}.{type(given).__name__}. "
                "Pass an asyncpg connection, or a SQLAlchemy AsyncSession on postgresql+asyncpg."
            )
        self = cls(database, given)
        # Once it has ended, a pool may have lent the connection to another request.
        if outer is not None:
            self._still_open = lambda: outer.is_active
        elif given.is_in_transaction():
            self._still_open = given.is_in_transaction
        return self

    async def fetch(self, name: str, *arguments: Any) -> list[Row]:
        database = self._database
        try:
            async with self._turn:
                if self._still_open is not None and not self._still_open():
                    raise BusException(
                        "The transaction that this session joined has ended. "
                        "Open bus.session(connection=...) inside it."
                    )
                if self.callers:  # Not ours to time out or to close.
                    return await self.connection.fetch(database.sql[name], *arguments)
                return await database.fetch_on(
                    self.connection, name, arguments, extra_time=database.settings.lock_timeout
                )
        except asyncpg.InFailedSQLTransactionError:
            raise swallowed_error() from None
        except (asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError) as error:
            raise StreamLockedException(
                f"Another transaction holds what this one needs ({error.message}). "
                "Try again, or raise postgres.lock_timeout."
            ) from None
        except asyncpg.PostgresError as error:
            if error.sqlstate == "BUS01":  # Raised by commit_group, in words meant for the caller.
                raise BusException(str(error)) from None
            raise

    async def lock(self, names: list[str]) -> None:
        self.require_open()
        await self.fetch("take_locks", names, self.wait_ms)

    @property
    def wait_ms(self) -> int:
        return max(1, round(self._database.settings.lock_timeout * 1000))

    def require_open(self) -> None:
        try:
            ended = not self.connection.is_closed() and not self.connection.is_in_transaction()
        except asyncpg.InterfaceError:
            return  # Broken, as its next statement will report.
        if ended:
            raise BusException(
                "The connection is not in a transaction. Begin one before using the session."
                if self.callers
                else "A step ended the unit's transaction. Leave COMMIT and ROLLBACK to the bus."
            )

    async def commit(self) -> None:
        await self._end(self._block.commit)

    async def rollback(self) -> None:
        """Raises Outage if the connection is gone, which is then the true cause of whatever failed."""
        if self._block is not None:
            await self._end(self._block.rollback)

    async def _end(self, finish: Any) -> None:
        self._block = None
        try:
            async with asyncio.timeout(self._database.settings.timeout):
                await finish()
        except BaseException as error:
            abandon(self.connection)
            if is_outage(error):
                if self._backend is not None:
                    self._database.abandoned.append(self._backend)
                raise self._database.lost(error, sent=True) from None
            raise
        finally:
            await self._database.give_back(self.connection)


def swallowed_error() -> BusException:
    return BusException(
        "An SQL error was caught and not raised again, and PostgreSQL has aborted the transaction. "
        "Let it propagate, or wrap the statement in `async with connection.transaction()`."
    )
