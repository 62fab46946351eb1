"""An AsyncSession whose transaction is the bus's. Nothing that it is told commits a part of the unit of work."""

import dataclasses
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any

from sqlalchemy import NullPool, event, inspect
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, create_async_engine
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.orm.exc import StaleDataError

from bus.errors import BusException, ConcurrencyException, StreamLockedException
from bus.postgres.orm.lent import LentConnection
from bus.postgres.outages import lost_a_lock
from bus.postgres.statements import Connection

_lending: ContextVar[LentConnection | None] = ContextVar("lending", default=None)


def new_engine() -> AsyncEngine:
    """It has no connections. It lasts as long as the process, because it keeps the compiled statements."""

    async def connect() -> LentConnection:
        if (lent := _lending.get()) is None:
            raise BusException("The engine of a step's AsyncSession opens no connections. Use the session itself.")
        return lent

    # Errors go to the log and to dead letters, where the values of a row do not belong.
    return create_async_engine("postgresql+asyncpg://", async_creator=connect, poolclass=NullPool, hide_parameters=True)


class _Session(Session):
    lent: LentConnection

    def commit(self) -> None:
        if not self.lent.has_ended:  # A service may commit as it closes, which is after the bus has.
            self.lent.require_usable()
            super().commit()

    def close(self) -> None:
        """Closing would drop the pending rows, while the events and messages that go with them committed."""

    reset = close

    def invalidate(self) -> None:
        self.lent.is_undone = True


@event.listens_for(_Session, "after_soft_rollback")
def _note_rollback(session: _Session, transaction: SessionTransaction) -> None:
    """The connection does not hear of a rollback that drops only rows which were never flushed."""
    if transaction.parent is None:
        session.lent.is_undone = True


@event.listens_for(_Session, "after_transaction_create")
def _refuse_late_use(session: _Session, transaction: SessionTransaction) -> None:
    """Adding an object, or setting an attribute of one, begins a transaction, which by now nobody would commit."""
    if session.lent.has_ended:
        transaction.close()
        session.lent.require_usable()


class UnitSession(AsyncSession):
    def __init__(self, lent: LentConnection, bind: Any) -> None:
        # Expired objects could not be read in the response or in `after_commit`.
        super().__init__(bind, sync_session_class=_Session, expire_on_commit=False)
        assert isinstance(self.sync_session, _Session)
        self._lent = self.sync_session.lent = lent

    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if error is not None and not self._lent.has_ended:
            await self.rollback()

    async def write_out(self) -> None:
        """The last use before the bus commits."""
        self._lent.require_usable()
        await self.flush()
        # A dataclass can be the response, and by then it could not load a value that the server has just changed.
        for row in list(self.identity_map.values()):
            if dataclasses.is_dataclass(type(row)):
                state: Any = inspect(row)
                if expired := state.expired_attributes & set(state.mapper.column_attrs.keys()):
                    await self.refresh(row, expired)
        if self.in_transaction():
            await self.commit()

    def end(self, error: BaseException | None) -> None:
        """Refuse further use. If `error` means that another writer won, raise what the bus knows that by."""
        self._lent.has_ended = True
        if isinstance(error, StaleDataError):
            raise ConcurrencyException("Another writer has changed or deleted a row since it was read") from error
        if isinstance(error, DBAPIError) and error.orig and (cause := error.orig.__cause__) and lost_a_lock(cause):
            raise StreamLockedException(
                f"Another transaction holds rows that this one needs ({cause.args[0]}). Try again."
            ) from error


@asynccontextmanager
async def session_on(engine: AsyncEngine, connection: Connection) -> AsyncIterator[UnitSession]:
    """Unless it has been ended sooner, it is written out as the block ends."""
    lent, bind = LentConnection(connection), None
    if lent.is_closed():  # For a service that is first used after the commit.
        lent.has_ended = True
    else:
        token = _lending.set(lent)
        try:
            bind = await engine.connect()
        finally:
            _lending.reset(token)
        lent.is_undone = False  # An engine rolls back after its first questions to the server.
    session = UnitSession(lent, bind)
    try:
        yield session
        if not lent.has_ended:
            await session.write_out()
    except BaseException as error:
        if not lent.has_ended:
            session.end(error)
        raise
    finally:
        lent.has_ended = True
        if bind is not None:
            await bind.invalidate()  # First, so that closing sends nothing for a savepoint that is still open.
            await session.run_sync(Session.close)
            await bind.close()
